"""Optimal power flow on a convex model, for its own sake or for its bound."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.checker.findings import TOLERANCE
from relax.circuit.adequacy import lacks_capacity
from relax.convex.builder import value
from relax.convex.compiled import Compiled
from relax.convex.formulation import Formulation
from relax.convex.guard import Guard, UnsoundError, report_fault
from relax.convex.model import ConvexModel
from relax.convex.penalties import rank_penalty
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.registry import (
    as_relaxation,
    condition_of,
    describe,
    is_approximation,
    is_proven,
    is_textbook,
    label_of,
)
from relax.convex.solver import FINE, Solver, choose_solver, solve_conic
from relax.convex.solvers.answer import Answer
from relax.convex.tightness import recover_state, residuals
from relax.convex.weak_ranges import has_ties, is_weak, weak_bound_cause
from relax.intact.infeasible import not_found, proved_infeasible
from relax.intact.tightness_tables import tightness_tables
from relax.report.result import Result
from relax.results.certificate import NO_BOUND, Bound
from relax.run.context import Run


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A solved convex model.

    Attributes:
        bound: A lower bound on the exact cost, in $/h.
        x, tightness: Its point as a state vector and its residuals, if the solver converged.
    """

    model: ConvexModel
    answer: Answer
    bound: Bound
    x: Floats | None
    tightness: dict[str, Any] | None


def solver_of(run: Run) -> Solver:
    """Return the conic solver that the run's options lead to, and record its name there."""
    name = choose_solver(run.settings.solver)
    run.resolve(solver=name)
    return Solver(name, run.workers, run.notes)


def relaxation_of(run: Run, form: Any) -> Relaxation:
    """Return the convex model that a name or a user's part stands for, with the run's settings."""
    return as_relaxation(form, **vars(run.settings) | vars(run.settings.proof))


def solve_convex(run: Run, form: Any, phase: str) -> Relaxed:
    """Build and solve a convex model of the intact state, charging the solve to ``phase``."""
    relaxation = relaxation_of(run, form)
    is_linear = is_approximation(relaxation)
    label = label_of(relaxation)
    run.progress.stage(label)
    solver = solver_of(run)
    with run.clock.phase("build"):
        model = ConvexModel.of(run.circuit, relaxation)
        compiled = Compiled(model.model, model.cost)
    run.budget.spend(compiled.conic.work)
    with run.clock.phase(phase):
        answer = compiled.solve(run.clock, solver)
        if not is_linear and is_weak(answer) and has_ties(run.circuit):
            again = solve_conic(compiled.conic, run.clock, retry=False, **FINE)
            answer = again if again.proved > answer.proved else answer
            compiled.write(answer, compiled.conic)
    bound = bound_of(model, answer)
    if answer.attempts > 1:
        run.notes.append(f"The {label} took more than one attempt: {answer.message}.")
    if not is_linear and answer.status != "infeasible":
        if bound.number is None:
            run.notes.append(f"The {label} gave no proven bound ({answer.message}).")
            if answer.status == "solved" and not is_proven(relaxation):
                run.notes.append(
                    "A proof needs a finite range for each variable of model.variable."
                )
        elif answer.status != "solved":
            run.notes.append(
                f"The {label} did not converge ({answer.message}). Its bound is valid but weak."
            )
        if cause := weak_bound_cause(run.circuit, model.model, compiled, answer):
            reached = answer.objective * model.costs.scale
            run.notes.append(
                f"The {label} has the value {reached:.8g}, and less than that is proved. The main "
                f"cause is {cause}."
            )
    return read_solution(run, model, answer, bound)


def bound_of(model: ConvexModel, answer: Answer) -> Bound:
    """Return what a solve of a model's own cost proves about the exact problem, in $/h."""
    if is_approximation(model.relaxation) or answer.bound is None or answer.dual is None:
        return NO_BOUND
    proof = {
        "kind": "intact",
        "relaxation": describe(model.relaxation),
        "dual": answer.dual.to_data(),
    }
    return Bound(answer.bound * model.costs.scale, proof)


def ray_of(model: ConvexModel, answer: Answer) -> dict[str, Any]:
    """Return the certificate of a solve which has proved that a model has no point."""
    assert answer.dual is not None
    return {"kind": "ray", "relaxation": describe(model.relaxation), "dual": answer.dual.to_data()}


def guarded(run: Run, relaxed: Relaxed, guard: Guard) -> Bound:
    """Return a relaxation's bound, or none if the relaxation excludes one of the guard's points."""
    convex = relaxed.model
    points = guard.points(())
    try:
        with run.clock.phase("check"):
            for point in points:
                guard.require_inside(convex.model, convex.cost * convex.costs.scale, point, ())
        guard.require_above(relaxed.bound.value, points, ())
        if points and relaxed.answer.status == "infeasible":
            raise UnsoundError("it has no point, though the checker has passed one")
    except UnsoundError as error:
        step = f"The bound of the {label_of(convex.relaxation)}"
        report_fault(run.notes, step, error, is_proven(convex.relaxation))
        return NO_BOUND
    return relaxed.bound


def as_conditional(relaxation: Any, bound: Bound) -> dict[str, Any] | None:
    """Return a result's ``conditional_bound`` for the bound of a user's relaxation."""
    if bound.number is None:
        return None
    return {"value": bound.number, "condition": condition_of(relaxation)}


def best_bound(run: Run, solved: Sequence[Relaxed], guard: Guard) -> Bound:
    """Return the highest sound bound of some relaxations, of which the last is the strongest."""
    bounds = [guarded(run, relaxed, guard) for relaxed in solved]
    best = max(range(len(solved)), key=lambda k: (bounds[k].value, k))
    if best < len(solved) - 1 and (solved[-1].x is None or bounds[-1].number is None):
        run.notes.append(
            f"The lower bound is the {solved[best].model.form.upper()} relaxation's, as the "
            f"{solved[-1].model.form.upper()} gave no better one."
        )
    return bounds[best]


def with_fallback(run: Run, strong: Relaxed) -> list[Relaxed]:
    """Return a relaxation, after the SOC one if it is another that the solver had trouble with."""
    is_done = strong.answer.status == "solved" and not is_weak(strong.answer)
    needs_none = strong.model.form == "soc" or not is_proven(strong.model.relaxation)
    needs_none |= is_textbook(strong.model.relaxation)
    if is_done or needs_none or strong.answer.status == "infeasible":
        return [strong]
    return [solve_convex(run, "soc", "bound"), strong]


def read_solution(run: Run, model: ConvexModel, answer: Answer, bound: Bound) -> Relaxed:
    """Collect the point and the tightness of the solution that a model's variables now hold."""
    if answer.status != "solved":
        return Relaxed(model, answer, bound, None, None)
    x = recover_state(model.formulation)
    return Relaxed(model, answer, bound, x, measure_tightness(run, model, x))


def measure_tightness(run: Run, model: ConvexModel, x: Floats) -> dict[str, Any] | None:
    """Return a result's ``tightness``, or None for the linear model."""
    if model.formulation.lifting is None:
        return None
    # Under GO's objective a point may be allowed and still miss the equations.
    is_exact = run.read(x, steps=False).findings.largest <= TOLERANCE
    return tightness_tables(run.circuit, model.relaxation, residuals(model.formulation), is_exact)


def recovered(run: Run, relaxed: Relaxed) -> Relaxed:
    """Return the solution with the run's rank penalty, if it has one."""
    kind = run.settings.recovery
    if kind in (None, "none") or relaxed.x is None:
        return relaxed
    return penalised(run, relaxed, str(kind), run.settings.recovery_weight)


def penalised(run: Run, relaxed: Relaxed, kind: str, weight: float | None) -> Relaxed:
    """Solve again with a rank penalty. The bound stays that of the first solve."""
    run.progress.stage(f"recovery with the {kind} penalty")
    model = relaxed.model
    with run.clock.phase("build"):
        penalty, weight = rank_penalty(model, kind, weight)
        run.record(recovery_weight=weight)
        compiled = Compiled(model.model, model.cost + penalty / model.costs.scale)
    if penalty.is_constant():
        run.notes.append(f"The {kind} penalty has nothing to act on in this case.")
    with run.clock.phase("solve"):
        answer = compiled.solve(run.clock, solver_of(run))
    if answer.status != "solved":
        run.notes.append(f"The solve with the {kind} penalty did not converge ({answer.message}).")
    return read_solution(run, model, answer, relaxed.bound)


def convex_result(run: Run, relaxed: Relaxed, priced: bool = True) -> Result:
    """Return the model's own point, which need not be feasible.

    Args:
        priced: The objective was the cost, so the multipliers are prices.
    """
    answer = relaxed.answer
    if is_approximation(relaxed.model.relaxation) and answer.claims_infeasible:
        return _linear_shortage(run, relaxed)
    relaxation = relaxed.model.relaxation
    if answer.status == "infeasible" and is_proven(relaxation):
        return proved_infeasible(run, relaxed.model.form, ray_of(relaxed.model, relaxed.answer))
    if answer.status == "infeasible":
        message = (
            f"The {label_of(relaxation)} has no point. That proves the problem infeasible only if "
            f"{condition_of(relaxation)}."
        )
        return run.result("failed", message=message)
    bounds: dict[str, Any] = {"lower_bound": relaxed.bound}
    if not is_proven(relaxation):
        bounds = {"conditional_bound": as_conditional(relaxation, relaxed.bound)}
    if relaxed.x is None:
        message = f"The conic solver stopped without converging ({answer.message})."
        return run.result(answer.status, message=message, **bounds)
    return run.with_state(
        "solved",
        relaxed.x,
        prices=relaxed.model.prices() if priced else None,
        flows=model_flows(relaxed.model.formulation),
        tightness=relaxed.tightness,
        **bounds,
    )


def model_flows(formulation: Formulation) -> tuple[Any, Floats]:
    """Return a solved model's power into both ends of the ac and of the dc branches."""
    p_from, q_from, p_to, q_to = map(value, formulation.flows)
    return np.array([p_from + 1j * q_from, p_to + 1j * q_to]), np.array(
        [value(f) for f in formulation.dc_flows]
    )


def _linear_shortage(run: Run, relaxed: Relaxed) -> Result:
    proof = None
    if relaxed.answer.status == "infeasible":
        proof = ray_of(relaxed.model, relaxed.answer)
    elif lacks_capacity(run.circuit):
        proof = {"kind": "capacity"}

    network = run.network
    load = network.buses.p_load[network.buses.in_service].sum() + network.dc_buses.p_load.sum()
    capacity = sum(
        units.p_max[units.in_service].sum() for units in (network.generators, network.dc_generators)
    )
    finding = (
        "The linear model is proved to have no feasible point"
        if proof
        else "The solver found no feasible point of the linear model, and gave no proof of that"
    )
    message = (
        f"{finding}. There are {load * network.base_mva:.6g} MW of load and "
        f"{capacity * network.base_mva:.6g} MW of capacity. The ac form says where power is short."
    )
    return run.result(
        "infeasible" if proof else "failed", proofs={"infeasible": proof}, message=message
    )


def without_point(run: Run, status: str, reason: str, solved: Sequence[Relaxed]) -> Result:
    """Return the result of an exact search that found nothing, after asking the SDP for a proof.

    Args:
        solved: The relaxations so far. With none, no bound was asked for, and none is tried.
    """
    if solved and status != "time_limit" and all(own.model.form != "sdp" for own in solved):
        solved = [*solved, solve_convex(run, "sdp", "bound")]
    proven = [own for own in solved if is_proven(own.model.relaxation)]
    for relaxed in proven:
        if relaxed.answer.status == "infeasible":
            return proved_infeasible(run, relaxed.model.form, ray_of(relaxed.model, relaxed.answer))
    return not_found(run, status, reason, [own.model.form for own in proven])
