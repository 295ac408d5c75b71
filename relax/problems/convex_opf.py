"""Optimal power flow on a convex model, for its own sake or for its bound."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.convex.block import value
from relax.convex.model import ConvexModel
from relax.convex.solver import Answer, Compiled
from relax.convex.tightness import recover_state, residuals
from relax.problems.infeasible import explain_failure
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


def solve_convex(run: Run, form: str, phase: str) -> Relaxed:
    """Build and solve a convex model of the intact state, charging the solve to ``phase``."""
    run.progress.stage("linear model" if form == "dc" else f"{form.upper()} relaxation")
    with run.clock.phase("build"):
        model = ConvexModel(run.circuit, form)
        compiled = Compiled(model.model, model.cost)
    with run.clock.phase(phase):
        answer = compiled.solve(run.clock)
    is_relaxation, solved = form != "dc", answer.status == "solved"
    bound = answer.bound * model.costs.scale if is_relaxation and answer.bound is not None else None
    if is_relaxation and answer.status != "infeasible":
        if bound is None:
            run.notes.append(
                f"The {form.upper()} relaxation gave no proven bound ({answer.message})."
            )
        elif not solved:
            run.notes.append(
                f"The {form.upper()} solve ended early ({answer.message}). Its "
                "bound is valid but may be weak."
            )
    tightness = (
        tightness_tables(run.circuit, form, residuals(model.formulation))
        if is_relaxation and solved
        else None
    )
    return Relaxed(
        model, answer, bound, recover_state(model.formulation) if solved else None, tightness
    )


def convex_result(run: Run, relaxed: Relaxed) -> Result:
    """Return the model's own point, which need not be feasible."""
    answer, formulation = relaxed.answer, relaxed.model.formulation
    if relaxed.model.form == "dc" and "PrimalInfeasible" in answer.message:
        units, load = (
            run.circuit.units,
            run.circuit.nodes.p_load.sum() + run.circuit.dc_buses.p_load.sum(),
        )
        capacity = np.r_[
            units.p_max[: len(run.network.generators)], run.circuit.dc_generators.p_max
        ]
        running = np.r_[run.network.generators.in_service, run.network.dc_generators.in_service]
        mva = run.network.base_mva
        message = (
            f"The linear model has no feasible point, with {load * mva:.6g} MW of load and "
            f"{capacity[running].sum() * mva:.6g} MW of capacity. The ac "
            "form says where power is short."
        )
        return run.result("infeasible", message=message)
    if answer.status == "infeasible":
        return explain_failure(run, answer.status, answer.message, proven=True)
    if relaxed.x is None:
        message = f"The conic solver stopped without converging ({answer.message})."
        return run.result(answer.status, message=message, lower_bound=relaxed.bound)
    p_from, q_from, p_to, q_to = map(value, formulation.flows)
    flows = (
        np.array([p_from + 1j * q_from, p_to + 1j * q_to]),
        np.array([value(f) for f in formulation.dc_flows]),
    )
    return run.with_state(
        "solved",
        relaxed.x,
        prices=relaxed.model.prices(),
        flows=flows,
        lower_bound=relaxed.bound,
        tightness=relaxed.tightness,
    )
