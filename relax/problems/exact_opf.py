"""Optimal power flow on the exact equations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.network.states import scheduled_state
from relax.nonlinear.intact import ExactModel
from relax.problems.run import Run

#: The first try skips checking each linear solve. The checker examines the end point anyway.
_FAST: dict[str, Any] = {"fast_step_computation": "yes"}
#: A retry changes the barrier strategy and lets MUMPS scale, in case numerics were at fault.
_CAREFUL: dict[str, Any] = {
    "mu_strategy": "adaptive",
    "mumps_scaling": 77,
    "mumps_permuting_scaling": 7,
    "max_iter": 1000,
}
#: Keeps Ipopt near a start that is already good, instead of moving it to the middle of the limits.
_STAY_CLOSE: dict[str, Any] = {
    "mu_init": 1e-4,
    "bound_push": 1e-5,
    "bound_frac": 1e-5,
    "max_iter": 200,
}


@dataclass(frozen=True, eq=False)
class Exact:
    """A local solution. ``x`` is None unless the checker found Ipopt's point feasible."""

    status: str
    message: str
    x: Floats | None
    cost: float = np.inf
    prices: Floats | None = None


def solve_exact(run: Run, model: ExactModel, relaxed: Floats | None) -> Exact:
    """Run Ipopt from a flat start. If that fails, try the relaxation's point and the file's."""
    run.progress.stage("exact optimal power flow")
    outcomes = [_attempt(run, model, None, _FAST)]
    for start in (relaxed, scheduled_state(run.circuit)):
        if start is not None and outcomes[-1].status not in ("solved", "time_limit"):
            outcomes.append(_attempt(run, model, start, _CAREFUL))
    return min(reversed(outcomes), key=lambda outcome: (outcome.status != "solved", outcome.cost))


def restart_from(run: Run, model: ExactModel, best: Exact, relaxed: Floats) -> Exact:
    """Solve from a relaxation's point, which may lead to a better local optimum than ``best``."""
    run.progress.stage("exact solve from the relaxation's point")
    other = _attempt(run, model, relaxed, _STAY_CLOSE)
    gains = other.cost < best.cost - 1e-7 * abs(other.cost)
    return other if other.status == "solved" and gains else best


def _attempt(run: Run, model: ExactModel, start: Floats | None, options: dict[str, Any]) -> Exact:
    index = model.state.index[0]
    with run.clock.phase("build"):
        program = model.program.fork()
    if start is not None:
        program.start[index] = np.clip(start, program.lower[index], program.upper[index])
    with run.clock.phase("solve"):
        solution = program.solve(run.clock, **options)
    x, status = solution.values[index], solution.status
    if status in ("solved", "time_limit", "iteration_limit") and run.is_feasible(x):
        return Exact(
            status,
            solution.message,
            x,
            model.costs.total(x),
            model.prices(solution) if status == "solved" else None,
        )
    if status == "solved":
        return Exact("failed", "its point did not pass the checker", None)
    return Exact(status, solution.message, None)
