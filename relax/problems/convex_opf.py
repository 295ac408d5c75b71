"""Optimal power flow on a convex model, for its own sake or for its bound."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.convex.block import Formulation, value
from relax.convex.compiled import Compiled
from relax.convex.model import Choices, ConvexModel
from relax.convex.penalties import rank_penalty
from relax.convex.solver import Answer, choose_solver
from relax.convex.tightening import tighten
from relax.convex.tightness import recover_state, residuals
from relax.problems.infeasible import explain_failure
from relax.problems.options import LINEAR
from relax.problems.run import Run
from relax.problems.tables import tightness_tables
from relax.results.result import Result


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A solved convex model.

    Attributes:
        bound: A proven lower bound on the exact cost, in $/h.
        x, tightness: Its point as a state vector and its residuals, if the solver converged.
    """

    model: ConvexModel
    answer: Answer
    bound: float | None
    x: Floats | None
    tightness: dict[str, Any] | None


def choices_of(run: Run) -> Choices:
    """Read the run's options for convex models, and record the solver that they lead to."""
    options = run.options
    options["solver"] = choose_solver(options.get("solver"))
    return Choices(options["solver"], options.get("max_clique"), options.get("dense", False))


def solve_convex(run: Run, form: str, phase: str) -> Relaxed:
    """Build and solve a convex model of the intact state, charging the solve to ``phase``."""
    label = "linear model" if form in LINEAR else f"{form.upper()} relaxation"
    run.progress.stage(label)
    with run.clock.phase("build"):
        model = ConvexModel(run.circuit, form, choices_of(run))
        compiled = Compiled(model.model, model.cost)
    with run.clock.phase(phase):
        answer = compiled.solve(run.clock, model.choices.solver)
    bound = (
        answer.bound * model.costs.scale
        if form not in LINEAR and answer.bound is not None
        else None
    )
    if ", then " in answer.message:
        run.notes.append(f"The {label} took more than one attempt: {answer.message}.")
    if form not in LINEAR and answer.status != "infeasible":
        if bound is None:
            run.notes.append(f"The {label} gave no proven bound ({answer.message}).")
        elif answer.status != "solved":
            run.notes.append(
                f"The {label} did not converge ({answer.message}). Its bound is valid but weak."
            )
    return read_solution(run, model, answer, bound)


def read_solution(run: Run, model: ConvexModel, answer: Answer, bound: float | None) -> Relaxed:
    """Collect the point and the tightness of the solution that a model's variables now hold."""
    if answer.status != "solved":
        return Relaxed(model, answer, bound, None, None)
    x = recover_state(model.formulation)
    return Relaxed(model, answer, bound, x, measure_tightness(run, model, x))


def measure_tightness(run: Run, model: ConvexModel, x: Floats) -> dict[str, Any] | None:
    """Return a result's ``tightness``, or None for the linear model."""
    if model.formulation.lifting is None:
        return None
    return tightness_tables(
        run.circuit, model.form, residuals(model.formulation), run.is_feasible(x)
    )


def with_fallback(run: Run, strong: Relaxed, weak: Relaxed | None = None) -> Relaxed:
    """Return an SDP solution, with the SOC relaxation's bound if the solver left its own lower."""
    if (
        strong.answer.status in ("solved", "infeasible")
        and strong.bound is not None
        and weak is None
    ):
        return strong
    weak = weak or solve_convex(run, "soc", "bound")
    if weak.bound is None or (strong.bound is not None and strong.bound >= weak.bound):
        return strong
    if strong.x is None or strong.bound is None:
        run.notes.append("The lower bound is the SOC relaxation's, as the SDP gave no better one.")
    return replace(strong, bound=weak.bound)


def penalised(run: Run, relaxed: Relaxed, kind: str, weight: float | None) -> Relaxed:
    """Solve again with a rank penalty. The bound stays that of the first solve."""
    run.progress.stage(f"recovery with the {kind} penalty")
    model = relaxed.model
    with run.clock.phase("build"):
        penalty, run.options["recovery_weight"] = rank_penalty(model, kind, weight)
        compiled = Compiled(model.model, model.cost + penalty / model.costs.scale)
    if penalty.is_constant():
        run.notes.append(f"The {kind} penalty has nothing to act on in this case.")
    with run.clock.phase("solve"):
        answer = compiled.solve(run.clock, model.choices.solver)
    if answer.status != "solved":
        run.notes.append(f"The solve with the {kind} penalty did not converge ({answer.message}).")
    return read_solution(run, model, answer, relaxed.bound)


def tightened_bound(run: Run, cost: float, target_gap: float, workers: int) -> float:
    """Try to prove that nothing is cheaper than ``cost`` by more than ``target_gap`` percent."""

    def report(bound: float) -> None:
        run.progress.stage(f"bound tightening: gap {100 * (cost - bound) / (abs(cost) or 1):.3g} %")

    # A hair inside the target, so that rounding does not leave the gap just above it.
    cutoff = cost - abs(cost) * target_gap / 100 * (1 - 1e-6)
    with run.clock.phase("bound"):
        return tighten(run.circuit, choices_of(run), cutoff, run.clock, workers, report)


def convex_result(run: Run, relaxed: Relaxed, priced: bool = True) -> Result:
    """Return the model's own point, which need not be feasible.

    Args:
        priced: The objective was the cost, so the multipliers are prices.
    """
    answer = relaxed.answer
    if relaxed.model.form in LINEAR and "infeasible" in answer.message.lower():
        return run.result("infeasible", message=_linear_shortage(run))
    if answer.status == "infeasible":
        return explain_failure(run, answer.status, answer.message, proven=True)
    if relaxed.x is None:
        message = f"The conic solver stopped without converging ({answer.message})."
        return run.result(answer.status, message=message, lower_bound=relaxed.bound)
    return run.with_state(
        "solved",
        relaxed.x,
        prices=relaxed.model.prices() if priced else None,
        flows=model_flows(relaxed.model.formulation),
        lower_bound=relaxed.bound,
        tightness=relaxed.tightness,
    )


def model_flows(formulation: Formulation) -> tuple[Any, Floats]:
    """Return a solved model's power into both ends of the ac and of the dc branches."""
    p_from, q_from, p_to, q_to = map(value, formulation.flows)
    return np.array([p_from + 1j * q_from, p_to + 1j * q_to]), np.array(
        [value(f) for f in formulation.dc_flows]
    )


def _linear_shortage(run: Run) -> str:
    network = run.network
    load = network.buses.p_load[network.buses.in_service].sum() + network.dc_buses.p_load.sum()
    capacity = sum(
        units.p_max[units.in_service].sum() for units in (network.generators, network.dc_generators)
    )
    return (
        "The linear model has no feasible point, with "
        f"{load * network.base_mva:.6g} MW of load and "
        f"{capacity * network.base_mva:.6g} MW of capacity. The ac form says where power is short."
    )
