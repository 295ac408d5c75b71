"""A bound has to hold whatever the solver did."""

from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import relax
from relax.circuit.expansion import expand
from relax.contingency.earlier import dispatch_of
from relax.convex import solver
from relax.convex.certificate import proven_bound, proves_infeasible
from relax.convex.compiled import Compiled
from relax.convex.cvxpy_internals import Translation
from relax.convex.model import ConvexModel
from relax.convex.narrowing import Prover
from relax.convex.relaxations.registry import as_relaxation
from relax.convex.solvers import with_clarabel
from relax.convex.tightening import IntactRanges, tighten, worth_of_burning
from relax.intact.checked_points import intact_guard
from relax.intact.target_gap import semidefinite_models
from relax.run.budget import Budget
from relax.run.clock import Clock
from relax.run.context import Run
from tests.grids import random_grid


def compiled(network, form):
    model = ConvexModel.of(expand(network), as_relaxation(form))
    return Compiled(model.model, model.cost), model.costs.scale


@pytest.fixture(scope="module")
def solved_sdp(demo):
    problem, scale = compiled(demo, "sdp")
    return problem.conic, problem.solve(Clock()), scale


@pytest.mark.parametrize("form", ["soc", "sdp"])
def test_a_solve_stopped_early_still_gives_a_valid_bound(demo, demo_opf, form):
    problem, scale = compiled(demo, form)
    answers = [problem.solve(Clock(), max_iter=count) for count in (1, 3, 6, 9)]
    assert {answer.status for answer in answers[:3]} == {"iteration_limit"}
    assert all(answer.bound * scale <= demo_opf.objective for answer in answers)
    assert answers[-1].bound * scale > 0.8 * demo_opf.objective


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(-9, 1), st.floats(0.5, 1.5))
def test_no_dual_vector_proves_too_much(solved_sdp, demo_opf, seed, digits, stretch):
    conic, answer, scale = solved_sdp
    noise = np.random.default_rng(seed).normal
    x, z = (
        vector + noise(0, 10.0**digits, len(vector)) for vector in (answer.x, answer.z * stretch)
    )
    assert proven_bound(conic, x, z) * scale <= demo_opf.objective
    assert not proves_infeasible(conic, z)


def test_without_a_box_there_is_no_bound(solved_sdp):
    conic, answer, _ = solved_sdp
    assert (
        proven_bound(replace(conic, upper=np.full(len(conic.c), np.inf)), answer.x, answer.z)
        is None
    )


def breaking(monkeypatch, should_fail):
    run = with_clarabel.solve

    def unreliable(conic, choices):
        answer = run(conic, choices | ({"max_iter": 1} if should_fail(conic, choices) else {}))
        return (
            replace(answer, status="failed", message="NumericalError")
            if should_fail(conic, choices)
            else answer
        )

    monkeypatch.setattr(with_clarabel, "solve", unreliable)


def test_a_failure_is_retried_with_other_settings(monkeypatch, demo, demo_opf):
    breaking(monkeypatch, lambda conic, choices: "max_step_fraction" not in choices)
    result = relax.opf(demo)
    assert result.lower_bound == pytest.approx(demo_opf.lower_bound, rel=1e-5)
    assert any("more than one attempt" in note for note in result.notes)


@pytest.mark.parametrize("options", [{"bound": "sdp"}, {"form": "sdp"}])
def test_a_failed_sdp_falls_back_to_the_soc_bound_and_says_so(monkeypatch, demo, demo_opf, options):
    breaking(monkeypatch, lambda conic, choices: conic.psd.size)
    result = relax.opf(demo, **options)
    assert result.lower_bound == demo_opf.lower_bound
    assert any("bound is the SOC relaxation's" in note for note in result.notes)


@pytest.mark.parametrize(("name", "form"), [("scs", "soc"), ("scs", "sdp"), ("highs", "dc")])
def test_another_solver_by_name(name, form):
    ours, theirs = (
        relax.opf("pglib:case3_lmbd", form=form, solver=own) for own in ("clarabel", name)
    )
    assert (theirs.provenance["options"]["solver"], theirs.notes) == (name.upper(), ())
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-2)
    np.testing.assert_allclose(theirs.buses.price, ours.buses.price, rtol=0.05)
    assert theirs.lower_bound == (
        None if form == "dc" else pytest.approx(ours.lower_bound, rel=2e-2)
    )


@pytest.mark.parametrize(
    ("name", "message"),
    [("clarabell", "Did you mean 'CLARABEL'"), ("highs", "cannot solve this kind")],
)
def test_an_unusable_solver_is_refused(demo, name, message):
    with pytest.raises(relax.InputError, match=message):
        relax.opf(demo, solver=name)


def test_a_solver_that_is_stopped_by_its_time_limit_has_not_solved(monkeypatch):
    # A millisecond is left whenever the clock is read, however fast the machine is.
    monkeypatch.setattr(Clock, "remaining", 1e-3)
    result = relax.opf("pglib:case300_ieee", form="soc", solver="scs", time_limit=60)
    assert (result.status, result.objective) == ("time_limit", None)


def test_a_solver_that_is_stopped_just_before_its_end_has_not_solved(solved_sdp):
    # In its last few iterations Clarabel meets its looser tolerances, and would say so.
    conic, whole, _ = solved_sdp
    for count in range(1, 60):
        answer = with_clarabel.solve(conic, {"max_iter": count})
        if np.array_equal(answer.x, whole.x):
            break
        assert answer.status == "iteration_limit"
    assert count > 5


def test_the_parts_of_cvxpy_that_are_not_documented_still_work():
    first, second = cp.Variable(2), cp.Variable(3)
    floor = second >= [1, 2, 3]
    problem = cp.Problem(cp.Minimize(cp.sum(first) + 2 * cp.sum(second) + 7), [first >= 4, floor])
    translation = Translation(problem)
    start = translation.first_column[second.id]
    assert translation.offset == 7
    assert translation.data["c"][start : start + 3].tolist() == [2, 2, 2]
    translation.write(np.arange(5.0), np.arange(5.0), 0.0)
    assert second.value.tolist() == [start, start + 1, start + 2]
    assert floor.dual_value.tolist() == [2, 3, 4]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "target"), [("case3_lmbd__api", 0.05), ("case24_ieee_rts__sad", 1)]
)
def test_tightening_reaches_a_gap_that_the_sdp_does_not(name, target):
    assert relax.opf(f"pglib:{name}", bound="sdp").gap_percent > 2 * target
    result = relax.opf(f"pglib:{name}", target_gap=target)
    assert result.status == "solved"
    assert 0 <= result.gap_percent <= target


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pglib:case3_lmbd__api", "pglib:case5_pjm", 1, 7])
def test_tightening_never_proves_a_cutoff_above_a_feasible_cost(name):
    network = relax.load(name) if isinstance(name, str) else random_grid(name)
    result = relax.opf(network)
    cost = result.objective
    bounds = []
    run = Run("opf", network)
    guard = intact_guard(run, [dispatch_of(run, result)])

    class Rounds(Clock):
        remaining = property(lambda self: 100.0 * (len(bounds) < 8))

    under = partial(IntactRanges, run.circuit)
    prover = Prover(under, 1.001 * cost, guard, solver.Solver(), Budget(Rounds()), 2)
    worth = worth_of_burning(run.circuit, None)
    proved = tighten(prover, semidefinite_models(run), worth, run.settings.proof, bounds.append)
    assert proved.value <= cost
    assert bounds[-1] >= bounds[0] > 0.9 * cost


def test_a_target_that_the_soc_meets_costs_nothing_more():
    assert relax.opf("pglib:case14_ieee", target_gap=1).tightness["form"] == "soc"


@pytest.mark.parametrize(
    "options",
    [
        {"target_gap": 0},
        {"target_gap": 1, "form": "soc"},
        {"max_clique": 2},
        {"recovery": "loss", "form": "dc"},
        {"recovery_weight": 1},
        {"workers": 0},
    ],
)
def test_options_that_make_no_sense_are_refused(demo, options):
    with pytest.raises(relax.InputError):
        relax.opf(demo, **options)
