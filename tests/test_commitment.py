"""Unit commitment against enumeration and direct calculation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import relax
import ucommit
from relax.convex.solvers import with_clarabel
from tests.grids import bus, case, gen, line
from tests.odd_studies import enumerated


def two_buses(units, costs, load=100, rating=0):
    return case(
        [bus(1, kind=3), bus(2, load, load / 10)], units, [line(1, 2, rating=rating)] * 2, costs
    )


def quadratic(c2, c1, c0):
    return [2, 0, 0, 3, c2, c1, c0]


def checked(study, **options):
    result = ucommit.solve(study, workers=1, **options)
    assert result.ac_feasible, result
    assert ucommit.check(study, result)
    return result


def on_table(result):
    return result.commitment.pivot(index="hour", columns="generator", values="on").to_numpy()


def power_table(result):
    return result.commitment.pivot(index="hour", columns="generator", values="p_mw").to_numpy()


def tiny(seed):
    rng = np.random.default_rng(seed)
    units = [gen(at, p_range=(rng.uniform(10, 30), rng.uniform(60, 90))) for at in (1, 1, 2)]
    costs = [
        quadratic(rng.uniform(0, 0.1), rng.uniform(10, 30), rng.uniform(50, 300)) for _ in units
    ]
    table = {
        "generator": [1, 2, 3],
        "startup_cost": rng.uniform(0, 300, 3),
        "shutdown_cost": rng.uniform(0, 50, 3),
    }
    table |= {
        "min_up_h": rng.integers(1, 4, 3),
        "min_down_h": rng.integers(1, 3, 3),
        "initial_hours": [3, -2, rng.choice([1, -4])],
    }
    return ucommit.load(two_buses(units, costs), load=rng.uniform(0.6, 1.6, 4), units=table)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_within_half_a_percent_of_enumeration_with_the_bound_below(seed):
    study = tiny(seed)
    optimum = enumerated(study)
    result = checked(study)
    assert result.lower_bound <= optimum * (1 + 1e-7)
    assert optimum * (1 - 1e-6) <= result.objective <= optimum * 1.005
    assert checked(study, method="milp").objective <= optimum * 1.005


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options", [{"form": "sdp"}, {"form": "dc"}, {"form": "lac"}, {"method": "paper", "starts": 2}]
)
def test_other_forms_and_methods_give_checked_schedules(options):
    result = checked(tiny(0), **options)
    assert (result.lower_bound is None) == (options.get("form") in ("dc", "lac"))
    assert result.objective <= checked(tiny(0)).objective * 1.1


def test_a_case_where_plain_reweighting_stalls_ends_binary():
    # The second unit is needed for 2 MW, so no weight takes its commitment to 0, or up to 1.
    network = two_buses(
        [gen(2, p_range=(0, 98)), gen(2, p_range=(5, 100))],
        [quadratic(0, 10, 0), quadratic(0, 20, 500)],
    )
    study = ucommit.load(network, load=[1.0])
    published = checked(study, method="paper")
    assert published.iterations.query("master == 'reweighted'")["fractional"].min() == 1
    assert any("stalled" in note for note in published.notes)
    result = checked(study)
    assert on_table(result).all()
    assert result.objective == pytest.approx(95 * 10 + 5 * 20 + 500, rel=1e-4)


@pytest.mark.slow
def test_n_1_commits_an_extra_unit_where_an_outage_needs_it():
    units = [gen(1, p_range=(0, 200)), gen(2, p_range=(10, 100))]
    study = ucommit.load(
        two_buses(units, [quadratic(0, 10, 0), quadratic(0, 30, 200)], rating=70), load=[0.5, 1.0]
    )
    plain = checked(study)
    secure = checked(study, n_1=True, contingencies="branches")
    assert not on_table(plain)[:, 1].any()
    assert on_table(secure)[:, 1].tolist() == [False, True]
    assert secure.secure
    assert plain.objective < secure.lower_bound <= secure.objective


@pytest.mark.slow
def test_n_1_is_never_worse_than_running_every_unit():
    units = [gen(1, p_range=(0, 200)), gen(2, p_range=(10, 100))]
    network = two_buses(units, [quadratic(0, 10, 0), quadratic(0, 30, 200)], rating=70)
    unsteered = ucommit.Settings(effort=ucommit.EffortSettings(security_rounds=0))
    options = {"n_1": True, "contingencies": "branches", "settings": unsteered}
    every = ucommit.load(network, load=[1.0], units={"generator": [1, 2], "must_run": 1})
    free = checked(ucommit.load(network, load=[1.0]), **options)
    assert free.secure
    assert free.objective == pytest.approx(checked(every, **options).objective, rel=1e-6)


def test_an_hour_with_no_exact_solution_is_repaired():
    # The linear model sees no reactive power, and the only source of it is the dear unit.
    units = [gen(1, q_range=(-1, 1)), gen(2, p_range=(10, 100))]
    study = ucommit.load(
        two_buses(units, [quadratic(0, 10, 0), quadratic(0, 30, 200)]), load=[1.0, 1.0]
    )
    refused = ucommit.solve(study, form="dc", repair=False)
    assert (refused.status, refused.objective) == ("failed", None)
    assert on_table(checked(study, form="dc")).all()


def test_ramps_initial_state_and_odd_units_are_honoured():
    units = [
        gen(2, p_range=(0, 200)),
        gen(2, p_range=(0, 200)),
        gen(2, p_range=(15, 15)),
        gen(2, p_range=(5, 50)),
    ]
    costs = [
        quadratic(0, 10, 0),
        [1, 0, 0, 2, 0, 0, 200, 8000],
        quadratic(0, 5, 0),
        quadratic(0, 90, 0),
    ]
    costs = [row + [0] * (8 - len(row)) for row in costs]
    table = pd.DataFrame(
        {
            "generator": [1, 4],
            "ramp_up_mw": [20, None],
            "initial_mw": [30, None],
            "min_up_h": [None, 3],
            "initial_hours": [5, 1],
            "min_down_h": [9, None],
        }
    )
    result = checked(ucommit.load(two_buses(units, costs), load=[1.5] * 3, units=table))
    assert on_table(result)[:, 3].tolist() == [True, True, False]
    assert power_table(result) == pytest.approx(
        np.array([[50, 80, 15, 5], [70, 60, 15, 5], [90, 45, 15, 0]]), abs=0.02
    )


def test_a_unit_that_cannot_ramp_to_a_stop_stays_on_in_the_bound_too():
    network = two_buses(
        [gen(2), gen(2, p_range=(40, 60))], [quadratic(0, 10, 0), quadratic(0, 90, 0)]
    )
    units = {"generator": [2], "shutdown_ramp_mw": [30]}
    result = checked(ucommit.load(network, load=[1, 1], units=units))
    assert on_table(result).all()
    assert result.lower_bound == pytest.approx(2 * (40 * 90 + 60 * 10), rel=1e-3)


def test_cuts_converge_at_once_on_a_grid_of_some_size():
    result = checked(ucommit.load("matpower:case300", load=[0.8, 1.0]))
    assert len(result.iterations) <= 4
    assert result.gap_percent < 0.3


def test_a_battery_moves_cheap_energy_and_pays_its_losses():
    units = [gen(2, p_range=(0, 100)), gen(2)]
    storage = {
        "bus": [2],
        "power_mw": 20,
        "capacity_mwh": 100,
        "charge_efficiency": 0.9,
        "discharge_efficiency": 0.8,
    }
    result = checked(
        ucommit.load(
            two_buses(units, [quadratic(0, 10, 0), quadratic(0, 50, 0)]),
            load=[0.5, 1.5],
            storage=storage,
        )
    )
    assert result.storage["p_mw"].tolist() == pytest.approx([-20, 20 * 0.9 * 0.8], abs=1e-3)
    assert result.storage["energy_mwh"].tolist() == pytest.approx([18, 0], abs=1e-3)


LEVELS = np.linspace(0.8, 1.2, 10)


def uncertain(price=10, **risk):
    """One hour at one bus, whose load is one of ten levels, the first of them 80 MW."""
    history = pd.DataFrame({"demand": np.repeat(LEVELS, 24)})
    samples = {"probabilities": risk.pop("probabilities", [0.1] * 10)}
    network = two_buses([gen(2)], [quadratic(0, price, 0)])
    return ucommit.load(
        network,
        load=[1.0],
        uncertain_load={"file": history, "column": "demand"},
        samples=samples,
        risk=risk,
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("beta", [0.0, 0.5, 0.75, 0.9, 1.0])
def test_cvar_equals_a_direct_calculation_and_the_schedule_minimises_it(beta):
    def direct(presumed):
        # A hundred equal samples, so that every tail is a whole number of them.
        costs = np.sort(np.repeat(8 * (100 * LEVELS - presumed).clip(0), 10))[::-1]
        return costs[: max(round(100 * (1 - beta)), 1)].mean()

    result = checked(uncertain(price=5, beta=beta, weight=1.0).with_risk(price=8))
    presumed = -result.resources["p_mw"][0]
    assert result.hours["cvar"][0] == pytest.approx(direct(presumed), abs=1e-6)
    best = min(5 * level + direct(level) for level in 100 * LEVELS)
    assert result.lower_bound <= best * (1 + 1e-6)
    assert result.objective == pytest.approx(best, rel=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("beta", [0.0, 0.8, 1.0])
def test_holding_few_kinks_of_the_risk_reaches_the_same_optimum(beta):
    rng = np.random.default_rng(1)
    history = pd.DataFrame({name: rng.uniform(0.7, 1.3, 30 * 24) for name in "abc"})
    network = case(
        [bus(1, kind=3), bus(2, 40, 4), bus(3, 60, 6), bus(4, 30, 3)],
        [gen(1)],
        [line(1, 2), line(2, 3), line(1, 4)],
        [quadratic(0.05, 10, 0)],
    )
    loads = {"file": history, "column": list("abc"), "buses": [2, 3, 4]}
    study = ucommit.load(
        network, load=[1.0, 0.7], uncertain_load=loads, risk={"beta": beta, "price": 60}
    )
    whole = checked(study)
    few = checked(
        study, settings=ucommit.Settings(effort=ucommit.EffortSettings(all_kinks_up_to=0))
    )
    assert few.lower_bound <= whole.objective
    assert few.objective == pytest.approx(whole.objective, rel=1e-3)
    assert few.gap_percent < 0.2


def test_a_sample_of_no_probability_and_zero_costs():
    result = checked(uncertain(price=0, beta=1.0, probabilities=[0.2] * 5 + [0] * 5))
    assert result.objective == pytest.approx(0, abs=1e-3)
    assert -result.resources["p_mw"][0] == pytest.approx(100 * LEVELS[4], abs=1e-3)


def test_the_summary_says_how_short_a_schedule_is_and_warns_of_cheap_reserve(tmp_path):
    # Generation costs 10 $/MWh. The lowest load is presumed, and each other level is short.
    leaning = checked(uncertain().with_risk(price=8))
    summary = " ".join(repr(leaning).split())
    assert "in 90 % of the sample-hours; 20.0 MWh on average" in summary
    assert "at worst 40.0 MW in hour 1" in summary
    assert any("cheaper than generation, at up to 10 $/MWh" in note for note in leaning.notes)
    leaning.save(tmp_path)
    assert 'class="doubtful"' in (tmp_path / "report.html").read_text()
    careful = checked(uncertain().with_risk(price=500))
    assert "none in any sample" in repr(careful)
    assert not any("cheaper than generation" in note for note in careful.notes)


def test_one_sample_is_a_certain_forecast():
    study = uncertain().with_samples([3])
    assert checked(study).objective == pytest.approx(10 * 100 * LEVELS[3], rel=1e-4)


def test_robust_commitment_covers_its_budget():
    careless, careful = (checked(uncertain(budget=share)) for share in (0.0, 1.0))
    assert [-own.resources["p_mw"][0] for own in (careless, careful)] == pytest.approx(
        [80, 120], abs=1e-3
    )


def test_a_schedule_is_evaluated_on_samples_that_it_has_not_seen():
    study = uncertain()
    result = checked(study.with_samples(slice(5)))
    table = ucommit.evaluate(study.with_samples(slice(5, None)), result)
    assert table["mean"][0] == pytest.approx(100 * 100 * (LEVELS[5:] - LEVELS[4]).mean(), rel=1e-4)


def test_too_much_load_is_infeasible_and_says_where():
    result = ucommit.solve(
        ucommit.load(two_buses([gen(1, p_range=(0, 120))], [quadratic(0, 10, 0)]), load=[1, 2])
    )
    assert (result.status, result.objective) == ("infeasible", None)
    assert "hour 2" in result.message
    assert result.shortfalls["p_mw"].sum() == pytest.approx(80, abs=2)


def test_the_checker_rejects_tampering_and_other_limits():
    study = tiny(1)
    result = checked(study)
    assert not ucommit.check(study, replace(result, objective=result.objective - 1))
    for change, what in (
        ({"ramp_up": 1e-3, "ramp_down": 1e-3}, "ramps"),
        ({"min_up": 99, "min_down": 99}, "minimum time"),
    ):
        stricter = replace(
            study, units=replace(study.units, **{k: np.full(3, v) for k, v in change.items()})
        )
        assert any(what in v.what for v in ucommit.check(stricter, result).violations)
    states = result.states | {"hour 2": result.states["hour 1"]}
    assert any(
        v.state == "hour 2" for v in ucommit.check(study, replace(result, states=states)).violations
    )


@pytest.mark.slow
def test_the_papers_system_has_seven_stations_and_a_small_gap():
    study = ucommit.load("ieee30-acdc-paper")
    assert len(study.network.converters) == 7
    assert checked(study).gap_percent <= 0.3


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", [0, 1])
def test_a_saved_bound_is_proved_again_and_a_higher_one_is_not(monkeypatch, tmp_path, seed):
    study = tiny(seed)
    checked(study, target_gap=0.01).save(tmp_path)
    monkeypatch.setattr(with_clarabel, "solve", lambda *_: pytest.fail("a solver was called"))
    result = relax.load_result(tmp_path)
    assert ucommit.check(study, result).bound_verified is True
    bound = result.lower_bound * 1.001
    gap = 100 * (result.objective - bound) / result.objective
    verdict = ucommit.check(study, replace(result, lower_bound=bound, gap_percent=gap))
    assert (verdict.passed, verdict.bound_verified) == (False, False)
    verdict = ucommit.check(study, replace(result, certificate=None))
    assert (verdict.passed, verdict.bound_verified) == (True, None)
