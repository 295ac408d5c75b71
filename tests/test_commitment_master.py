"""The linear master, its cuts and its search, against pglib-uc's own model and enumeration."""

import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import relax
import ucommit
from benchmarks.pglib_uc_model import PublishedModel
from relax.convex import linear_solver
from relax.extension import Clock
from tests.grids import gen
from tests.test_commitment import checked, on_table, quadratic, tiny, two_buses
from ucommit.model.relaxation import Relaxation
from ucommit.model.rounding import separate

HOURS = 10


def unit(rng, is_on):
    least = int(rng.integers(10, 40))
    outputs = least + np.cumsum([0, *rng.integers(10, 30, 3)])
    slopes = rng.uniform(10, 30) + np.cumsum(rng.uniform(1, 8, 3))
    costs = rng.uniform(200, 900) + np.cumsum([0, *(slopes * np.diff(outputs))])
    down = int(rng.integers(1, 4))
    lags = down + np.cumsum([0, *rng.integers(1, 3, 2)])
    return {
        "must_run": 0,
        "power_output_minimum": least,
        "power_output_maximum": int(outputs[-1]),
        "ramp_up_limit": int(rng.integers(12, 50)),
        "ramp_down_limit": int(rng.integers(12, 50)),
        "ramp_startup_limit": least + int(rng.choice([0, 5, 30])),
        "ramp_shutdown_limit": least + int(rng.choice([0, 5, 30])),
        "time_up_minimum": int(rng.integers(1, 6)),
        "time_down_minimum": down,
        "power_output_t0": (least + 10) * is_on,
        "unit_on_t0": is_on,
        "time_up_t0": 2 * is_on,
        "time_down_t0": down * (1 - is_on),
        "startup": [{"lag": int(lag), "cost": 40.0 * 3**k} for k, lag in enumerate(lags)],
        "piecewise_production": [
            {"mw": int(p), "cost": cost} for p, cost in zip(outputs, costs, strict=True)
        ],
    }


def instance(seed):
    rng = np.random.default_rng(seed)
    demand = 210 + 90 * np.sin(1.1 * np.arange(HOURS))
    spill = {"power_output_minimum": [-150] * HOURS, "power_output_maximum": [30] * HOURS}
    return {
        "time_periods": HOURS,
        "demand": demand.round().tolist(),
        "reserves": [15] * HOURS,
        "thermal_generators": {f"unit {k}": unit(rng, int(k < 5)) for k in range(8)},
        "renewable_generators": {"spill": spill},
    }


def loaded(data, folder):
    (folder / "day.json").write_text(json.dumps(data))
    return ucommit.load(folder / "day.json")


def with_effort(**thresholds):
    return ucommit.Settings(effort=ucommit.EffortSettings(**thresholds))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_bound_and_schedule_close_on_the_optimum_of_the_published_model(tmp_path, seed):
    data = instance(seed)
    best = PublishedModel(data).solve(1e-9, 60)[0]
    result = checked(loaded(data, tmp_path), target_gap=0.1, time_limit=60)
    on = on_table(result).T
    assert np.count_nonzero(np.diff(on)) >= 2
    assert result.lower_bound <= best * (1 + 1e-9)
    assert result.gap_percent <= 0.1
    p = result.commitment["p_mw"].to_numpy().reshape(on.shape)
    assert PublishedModel(data).cost_of(on, p) == pytest.approx(result.objective, rel=1e-5)


def test_the_relaxation_is_tighter_than_that_of_the_published_model(tmp_path):
    data = instance(0)
    published = PublishedModel(data)
    published.highs.setOptionValue("solve_relaxation", True)
    first = checked(loaded(data, tmp_path), target_gap=20).iterations.iloc[0]
    assert first["master"] == "relaxed"
    assert first["bound"] > 1.001 * published.solve(0, 60)[0]


def test_sifting_proves_the_bound_of_the_whole_relaxation(tmp_path):
    study = loaded(instance(1), tmp_path)
    whole = checked(study, target_gap=20).iterations["bound"].iloc[0]
    sifted = checked(study, target_gap=0.01, settings=with_effort(sift_above=0))
    assert "sifting" in set(sifted.iterations["master"])
    assert sifted.lower_bound == pytest.approx(whole, rel=1e-4)


def test_a_run_with_no_time_still_gives_a_checked_schedule(tmp_path, capsys):
    result = checked(loaded(instance(2), tmp_path), time_limit=1e-9, progress=True)
    assert result.status == "time_limit"
    assert "the schedule is feasible" in capsys.readouterr().err


def test_the_mixed_integer_master_keeps_its_best_answer():
    result = checked(tiny(2), method="milp")
    binary = result.iterations.query("master == 'binary'")
    assert result.objective <= binary["objective"].min() * 1.002


def test_a_reserve_that_no_schedule_can_hold_is_proved_infeasible(tmp_path):
    data = instance(0) | {"reserves": [5000] * HOURS}
    assert ucommit.solve(loaded(data, tmp_path)).status == "infeasible"


def test_no_rounded_cut_excludes_a_commitment_that_has_an_exact_dispatch():
    sizes = (45, 60, 60, 25, 80)
    units = [gen(1 + k % 2, p_range=(5, size), q_range=(-4, 4)) for k, size in enumerate(sizes)]
    costs = [quadratic(0, 10 + k, 300) for k in range(5)]
    study = ucommit.load(two_buses(units, costs, rating=45), load=[1.3])
    relaxation = Relaxation(study, ucommit.Settings(), Clock(), 1)
    relaxation.start()
    root = relaxation.converge("relaxed", relaxation.free, 1e-4)
    points = [root.u, *np.random.default_rng(0).uniform(0, 1, (20, 1, 5))]
    cuts = [cut for u in points for cut in separate(relaxation.pool, u)]
    assert any(cut.weights @ root.u[0] < cut.level - 0.01 for cut in cuts)
    network = study.network_at(1)
    feasible = 0
    for on in product([False, True], repeat=5):
        if np.dot(on, sizes) >= 130:
            own = replace(network, generators=network.generators.replace(in_service=on))
            if relax.opf(own, bound=None).ac_feasible:
                feasible += 1
                assert all(cut.weights @ on >= cut.level - 1e-9 for cut in cuts)
    assert feasible >= 5


def test_an_outage_with_no_solution_commits_a_unit_and_enters_the_bound():
    # If the cheap unit is lost, the small one cannot serve the load without the third.
    units = [gen(2, p_range=(0, 80)), gen(2, p_range=(5, 60)), gen(2, p_range=(5, 100))]
    units += [gen(2, p_range=(5, 10))] * 9
    costs = [quadratic(0, 10, 0), quadratic(0, 11, 0), quadratic(0, 30, 500)]
    study = ucommit.load(two_buses(units, costs + [quadratic(0, 90, 900)] * 9), load=[1.1])
    plain = checked(study)
    secure = checked(study, n_1=True, contingencies="generators")
    assert on_table(plain)[0].tolist() == [True] * 2 + [False] * 10
    assert on_table(secure)[0].tolist() == [True] * 3 + [False] * 9
    assert secure.secure
    assert secure.lower_bound > plain.objective + 400
    options = secure.provenance["options"] | {"security": None}
    unsecured = replace(secure, provenance=secure.provenance | {"options": options})
    assert ucommit.check(study, unsecured).bound_verified is False


@pytest.fixture(scope="module")
def two_hours():
    return ucommit.load("demo", load=[0.7, 0.9], uncertain_load=None, renewables=None)


def test_the_papers_sdp_reports_its_ranks_and_is_below_the_exact_cost(two_hours):
    result = checked(two_hours, method="paper", trace_weight=0)
    first = result.iterations.query("master == 'reweighted'")["objective"].iloc[0]
    assert first <= result.objective
    assert len(result.hours["rank"]) == 2
    assert ((result.hours["rank"] == 1) == (result.hours["eigenvalue_ratio"] <= 1e-4)).all()
    assert any("rank one in" in note for note in result.notes)


@pytest.mark.slow
def test_the_trace_term_makes_the_converters_matrices_rank_one(two_hours):
    without, published = (
        checked(two_hours, method="paper", trace_weight=weight) for weight in (0, None)
    )
    assert (without.hours["converter_rank"] == 2).all()
    assert (published.hours["converter_rank"] == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["demo", "ieee30-acdc"])
def test_a_built_in_study_switches_units_and_trades_risk_against_cost(name):
    result = checked(ucommit.load(name), target_gap=3)
    assert np.count_nonzero(np.diff(on_table(result), axis=0)) >= 2
    assert 0 < (result.shortages["cost"] > 1).mean() < 0.9
    assert not any("Leaning on reserve" in note for note in result.notes)


@pytest.mark.slow
def test_a_start_that_only_the_master_finds_cheap_enough_does_not_end_a_search():
    result = checked(ucommit.load("demo"))
    # The start also has the peaker on for one hour, which costs 164 $ more.
    assert not on_table(result)[:, 3].any()
    assert result.gap_percent < 0.15


@pytest.mark.slow
def test_a_result_of_the_first_release_is_checked_against_the_study_as_it_was():
    result = ucommit.solve(ucommit.load("ieee30-acdc-paper"), target_gap=10)
    versions = result.provenance["versions"] | {"acdc-relax": "0.1.0"}
    earlier = replace(result, provenance=result.provenance | {"versions": versions})
    assert ucommit.check("ieee30-acdc", earlier)
    assert not ucommit.check("ieee30-acdc", result)


def test_a_simplex_that_stalls_is_relieved_by_another_method(monkeypatch):
    expected = ucommit.solve(tiny(0), workers=1)
    monkeypatch.setattr(linear_solver, "_iteration_limit", lambda highs: 3)
    result = ucommit.solve(tiny(0), workers=1)
    assert result.objective == pytest.approx(expected.objective, rel=3e-3)
    assert result.gap_percent < 0.5
