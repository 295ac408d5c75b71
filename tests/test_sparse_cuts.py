"""Sparse cuts, against finite differences and against the answers of the dense ones."""

import numpy as np
import pytest

import relax
from relax import Outage, OutageSettings, Settings
from relax.circuit.states import state_of
from relax.contingency import slopes
from relax.contingency.slopes import COLLAPSE, slopes_at
from relax.nonlinear.program import Program
from relax.powerflow.newton import System
from relax.results.points import base_point
from relax.secure.problem import SecureProblem
from tests.grids import evaluator_for, read
from tests.test_cuts import setting
from tests.test_large_grid_steps import collapsing
from tests.test_set_aside import OPTIONS, RIVALS


def intact_step(evaluator, base, move):
    """Return the intact state that some other set points lead to."""
    moved = base.copy()
    moved[evaluator.intact.set_points] += move
    solver = evaluator.solver
    return System(solver.equations, solver.intact_response, moved).solve().x


@pytest.mark.parametrize("terms", [4, 200])
def test_both_forms_give_the_change_of_every_limit_along_the_intact_equations(
    monkeypatch, demo, terms
):
    monkeypatch.setattr(slopes, "_TERMS_OF_A_ROW", (terms, terms))
    evaluator, base = setting(demo.scale_ratings(0.6))
    point = evaluator.evaluate(base)
    order = np.argsort(point.outage, kind="stable")
    outage, row = point.outage[order], point.row[order]
    found = slopes_at(evaluator, point, outage, row, 0.0)

    move = 1e-6 * np.random.default_rng(0).normal(size=len(evaluator.intact.set_points))
    ends = [intact_step(evaluator, base, side * move) for side in (1, -1)]
    change = np.zeros(len(row))
    for k in np.unique(outage).tolist():
        response = evaluator.solver.response(k)
        up, down = (evaluator.limits.excess(response, evaluator.solver.flow(k, x)) for x in ends)
        change[outage == k] = up.ravel()[row[outage == k]] - down.ravel()[row[outage == k]]
    step = ends[0] - ends[1]
    assert np.abs(change).max() > 1e-6
    assert found.sparse @ step + found.dropped @ step == pytest.approx(change, abs=3e-8)
    set_points = step[evaluator.intact.set_points]
    assert found.dense[:, : len(set_points)] @ set_points == pytest.approx(change, abs=3e-8)
    if terms == 200:
        assert found.sparse @ step == pytest.approx(change, abs=3e-8)
    else:
        assert np.median(np.diff(found.sparse.indptr)) <= 4 * terms + 4
        assert (
            np.abs(found.sparse.toarray()[:, evaluator.intact.layout.va].sum(axis=1)).max() < 1e-9
        )


def test_the_margin_to_collapse_falls_with_the_power_that_must_be_carried():
    network = collapsing(150)
    evaluator = evaluator_for(network, [Outage("one", (("branch", 1),))])
    evaluator.solver.settings = OutageSettings(subproblem_up_to_nodes=0)
    base = state_of(evaluator.intact, base_point(network, relax.opf(network, bound=None)))
    point = evaluator.evaluate(base)
    assert list(point.unsolved) == [0]
    found = slopes_at(evaluator, point, np.array([0]), np.array([COLLAPSE]), 0.0)
    local = list(evaluator.intact.set_points).index(evaluator.intact.layout.p[1])
    # Each MW made at the load is about one that need not be fed, and that counts ten times.
    assert -25 < found.dense[0, local] < -4


def test_they_secure_a_grid_from_collapse():
    settings = Settings(outages=OutageSettings(subproblem_up_to_nodes=0))
    options = {"contingencies": "branches", "bound": None, "master": "ac", "cuts": "sparse"}
    result = relax.scopf(collapsing(150), settings=settings, **options)
    assert result.secure
    assert result.objective == pytest.approx(100 * 10 + 50 * 30, rel=0.02)


@pytest.mark.parametrize("master", ["ac", "soc"])
def test_they_reach_the_dispatch_and_the_prices_of_the_dense_cuts(demo, demo_scopf, master):
    result = relax.scopf(demo, cuts="sparse", master=master, bound=None)
    assert result.secure
    assert result.objective == pytest.approx(demo_scopf.objective, rel=1e-3)
    assert result.buses.price.tolist() == pytest.approx(demo_scopf.buses.price.tolist(), rel=0.02)


def test_they_set_the_same_outages_aside():
    dense, sparse = (
        relax.scopf(read(RIVALS), cuts=cuts, bound=None, **OPTIONS) for cuts in ("renew", "sparse")
    )
    assert sparse.contingencies.set_aside.tolist() == dense.contingencies.set_aside.tolist()
    assert sparse.cost == pytest.approx(dense.cost, rel=1e-3)


def test_solving_only_the_mended_outages_gives_what_a_whole_sweep_does(monkeypatch, demo):
    pairs = []
    with_actions = SecureProblem.with_actions

    def beside_a_sweep(problem, trial, actions):
        mended = with_actions(problem, trial, actions)
        whole = problem.evaluator.evaluate(trial.proposal.x, actions=actions)
        pairs.append((trial.evaluation, mended.evaluation, whole))
        return mended

    monkeypatch.setattr(SecureProblem, "with_actions", beside_a_sweep)
    result = relax.scopf(demo, cuts="sparse", master="ac", corrective="converters", bound=None)
    assert relax.check(demo, result).passed
    assert any(mended.violation.sum() < before.violation.sum() for before, mended, _ in pairs)
    for _, mended, whole in pairs:
        assert mended.violation == pytest.approx(whole.violation, abs=1e-7)


@pytest.mark.external
def test_they_are_the_default_of_a_large_grid_and_reach_the_score_of_a_go_case(data):
    settings = Settings(search=relax.SearchSettings(sparse_above_nodes=0))
    usual = relax.scopf(data / "go/bus14", bound=None)
    result = relax.scopf(data / "go/bus14", bound=None, settings=settings)
    assert (usual.provenance["options"]["cuts"], result.provenance["options"]["cuts"]) == (
        "renew",
        "sparse",
    )
    assert result.objective == pytest.approx(usual.objective, rel=1e-3)
    assert relax.check(data / "go/bus14", result).passed


def test_a_stiff_variable_stops_where_its_spring_balances_its_slope():
    program = Program()
    program.variables(-10, 10, [1.0, 1.0], [-3.0, -3.0])
    program.stiffness[0] = 2.0
    assert program.solve().values == pytest.approx([2.5, 10], abs=1e-6)
