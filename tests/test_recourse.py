"""Risk with recourse, against the extensive form, and what is built on it."""

import sys
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import relax
import ucommit
from relax.extension import Clock
from tests.test_commitment import checked, on_table
from tests.two_stage import drawn, extensive_form, study_of
from ucommit.cli import main
from ucommit.io.commitments import with_commitment
from ucommit.model.fleet import Fleet
from ucommit.recourse.scenario import dispatch_scenario
from ucommit.scenarios import Scenarios

EXACT = {"target_gap": 0.001}


@pytest.fixture(scope="module")
def on_a_network():
    study = study_of(drawn(1), has_network=True)
    return study, checked(study)


@pytest.mark.parametrize(
    ("seed", "aversion"),
    [
        pytest.param(seed, aversion, marks=[pytest.mark.slow] * (seed > 0))
        for seed in range(8)
        for aversion in (0, 0.5, 1)
    ],
)
def test_the_objective_is_that_of_the_extensive_form(seed, aversion):
    data = drawn(seed)
    result = checked(study_of(data, aversion=aversion), **EXACT)
    optimum = extensive_form(data, aversion)
    assert result.objective == pytest.approx(optimum, rel=2e-5)
    assert result.lower_bound <= optimum * (1 + 1e-9)


def test_load_is_shed_where_that_is_cheaper_than_a_start():
    data = drawn(0)
    data["load"] += 120
    result = checked(study_of(data), **EXACT)
    assert result.scenarios["unserved_mwh"].max() > 1
    assert result.objective == pytest.approx(extensive_form(data, 0.5), rel=2e-5)


def test_a_beta_of_one_charges_for_the_worst_scenario():
    result = checked(study_of(drawn(2), aversion=1, beta=1))
    assert result.objective == pytest.approx(result.scenarios["cost"].max())


def test_every_hour_of_every_scenario_is_a_checked_state(on_a_network, tmp_path):
    study, result = on_a_network
    assert len(result.states) == 4 * 6
    assert extensive_form(drawn(1), 0.5) < result.lower_bound <= result.objective
    result.save(tmp_path, certificate=True)
    assert ucommit.check(study.with_risk(model="paper"), tmp_path)
    assert "The renewables in the scenarios" in (tmp_path / "report.html").read_text()


def test_the_check_finds_a_fault_in_any_scenario(on_a_network):
    study, result = on_a_network
    state = result.states["hour 3 of scenario 4"]
    moved = state | {"generator_p_mw": np.add(state["generator_p_mw"], 1).tolist()}
    found = ucommit.check(
        study, replace(result, states=result.states | {"hour 3 of scenario 4": moved})
    )
    assert "hour 3 of scenario 4" in {own.state for own in found.violations}

    cheaper = result.scenarios.assign(cost=result.scenarios["cost"] - [0, 0, 5, 0])
    assert not ucommit.check(study, replace(result, scenarios=cheaper))
    assert not ucommit.check(study, replace(result, lower_bound=result.objective))
    with pytest.raises(relax.InputError, match="no schedule of the 2 scenarios"):
        ucommit.check(study.with_samples([0, 1]), result)


def test_wind_beyond_its_own_scenario_is_a_violation(on_a_network):
    study, result = on_a_network
    calmer = replace(
        study.resources, samples=study.resources.samples * [[[1]], [[0.5]], [[1]], [[1]]]
    )
    found = ucommit.check(replace(study, resources=calmer), result)
    assert any(own.state.endswith("scenario 2") for own in found.violations)


def test_the_number_of_workers_changes_nothing(on_a_network):
    study, result = on_a_network
    other = ucommit.solve(study, workers=2)
    assert (other.objective, other.lower_bound) == (result.objective, result.lower_bound)


def test_what_recourse_cannot_be_combined_with_is_refused():
    study = study_of(drawn(0), has_network=True)
    for options in ({"n_1": True}, {"method": "paper"}):
        with pytest.raises(relax.InputError, match="cannot be combined"):
            ucommit.solve(study, **options)
    with pytest.raises(relax.InputError, match="budget"):
        study.with_risk(budget=0.5)


def test_reduction_keeps_the_best_single_sample_and_all_the_probability():
    study = study_of(drawn(3, scenarios=9))
    samples = study.resources.samples.reshape(9, -1)

    def distance(kept):
        nearest = np.linalg.norm(samples[:, None] - kept.reshape(len(kept), -1), axis=2).min(1)
        return study.resources.probability @ nearest

    least = {
        count: min(distance(samples[list(rows)]) for rows in combinations(range(9), count))
        for count in (1, 3)
    }
    assert distance(study.reduced(1).resources.samples) == pytest.approx(least[1])
    assert distance(study.reduced(3).resources.samples) < 1.3 * least[3]
    assert study.reduced(3).resources.probability.sum() == pytest.approx(1)
    with pytest.raises(relax.InputError, match="cannot be reduced to 10"):
        study.reduced(10)


def test_a_sample_is_the_forecast_plus_a_past_error():
    past = pd.DataFrame({"actual": np.repeat([0.2, 0.9, 0.0], 24), "expected": 0.4})
    farm = {"bus": 1, "capacity_mw": 100, "file": past, "column": "actual"}
    tomorrow = {"forecast_file": pd.DataFrame({"wind": np.linspace(0.3, 0.7, 24)})}
    farm |= tomorrow | {"past_forecast": "expected", "forecast": "wind"}
    samples = ucommit.load("matpower:case9", renewables=[farm]).resources.samples
    assert samples[:, [0, -1], 0] == pytest.approx(np.array([[0.1, 0.5], [0.8, 1], [0, 0.3]]))
    with pytest.raises(relax.InputError, match="or none of them"):
        ucommit.load("matpower:case9", renewables=[farm | {"forecast": ""}])


def test_a_redispatch_costs_what_the_extensive_form_does_with_that_commitment():
    data = drawn(1)
    on = np.tile([1, 1, 0, 0], (6, 1))
    found = ucommit.redispatch(study_of(data, model="paper"), on, workers=1)
    assert found.objective == pytest.approx(extensive_form(data, 0.5, fixed=on), rel=1e-6)
    assert found.mean_cost == pytest.approx(extensive_form(data, 0, fixed=on), rel=1e-6)
    assert found.cvar == pytest.approx(extensive_form(data, 1, fixed=on), rel=1e-6)
    assert found.unserved_mwh > 0


def test_an_hour_sheds_load_for_the_reserve_that_its_exact_losses_take(on_a_network):
    study = Scenarios.of(on_a_network[0]).studies[0]
    on = np.ones((study.hours, len(study.network.generators)), bool)

    def dispatched(reserve):
        held = with_commitment(replace(study, reserve=reserve), on)
        # Without repairs no other plan is made, so only the hour itself can help.
        settings = ucommit.Settings(repair=False, form="dc")
        return dispatch_scenario(None, held, on, settings, [], Clock(None)).candidate

    free = dispatched(np.zeros(study.hours))
    headroom = Fleet.of(study).headroom(on, free.dispatch.by_hour("p")).sum(axis=1)
    tight = dispatched(headroom + 0.001)
    assert not tight.audit.violations
    assert tight.dispatch.by_hour("resources")[:, study.resources.is_shedding].sum() > 0.0005


def test_a_scenario_that_a_commitment_cannot_serve_is_named():
    data = drawn(1)
    data["load"][3] = 20
    found = ucommit.redispatch(study_of(data), np.ones((6, 4), int), workers=1)
    assert np.isnan(found.mean_cost)
    assert "No feasible dispatch" in repr(found)


def test_the_values_of_the_stochastic_solution_and_of_information():
    data = drawn(2, scenarios=3)
    value = ucommit.stochastic_value(study_of(data, aversion=0), workers=1, **EXACT)
    optimum = extensive_form(data, 0)
    alone = [data | {"wind": wind[None], "probability": np.ones(1)} for wind in data["wind"]]
    foresight = data["probability"] @ [extensive_form(own, 0) for own in alone]
    of_mean = extensive_form(data, 0, fixed=on_table(value.deterministic))
    assert value.evpi == pytest.approx(optimum - foresight, abs=0.5)
    assert value.vss == pytest.approx(of_mean - optimum, abs=0.5)
    assert value.evpi_range[0] - 1e-3 <= optimum - foresight <= value.evpi_range[1] + 1e-3
    assert min(value.evpi, value.vss) > 1


@pytest.mark.parametrize(
    ("model", "swept"),
    [("recourse", {"aversion": [1, 0, 0.5]}), ("paper", {"beta": [0, 0.5, 0.9]})],
)
def test_a_frontier_has_no_dominated_point(model, swept):
    found = ucommit.frontier(study_of(drawn(5), model=model), workers=1, **swept)
    table = found.table
    assert table["objective"].tolist() == pytest.approx(
        [own.objective for own in found.results], rel=3e-3
    )
    assert (table["lower_bound"] <= table["objective"] + 1e-6).all()
    assert (table["objective"].diff().dropna() >= -1e-6).all()
    for one, other in combinations(table.itertuples(), 2):
        assert (one.cost - other.cost) * (one.cvar - other.cvar) <= 1e-6
    assert len(found.plot().lines[0].get_xdata()) == 3


@pytest.mark.slow
def test_a_cluster_gives_the_same_schedule(on_a_network):
    study, result = on_a_network
    options = {"n_workers": 1, "processes": False, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(protocol="tcp://", **options) as cluster:
        other = ucommit.solve(study, scheduler=cluster.scheduler_address)
    assert other.objective == result.objective


def test_the_commands_solve_check_and_redispatch(monkeypatch, capsys, tmp_path):
    def run(line):
        monkeypatch.setattr(sys, "argv", ["ucommit", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code or 0, "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"wind": np.repeat([0.1, 0.8], 24)}).to_csv("wind.csv", index=False)
    Path("farms.csv").write_text("bus,capacity_mw,file,column\n5,100,wind.csv,wind\n")
    Path("s.toml").write_text('case = "matpower:case9"\nload = [0.7, 1]\nrenewables = "farms.csv"')
    assert run("solve s.toml --risk-model recourse --aversion 1 --workers 1 --out run")[0] == 0
    assert run("check s.toml run")[0] == 0
    status, text = run("redispatch s.toml run/commitment.csv --workers 1")
    assert (status, "All 2 scenarios are AC feasible" in text) == (0, True)
    assert "has no part in the model 'paper'" in run("solve s.toml --aversion 1")[1]
