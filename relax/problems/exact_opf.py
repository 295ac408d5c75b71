"""Optimal power flow on the exact equations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.checker.findings import TOLERANCE
from relax.network.states import scheduled_state
from relax.nonlinear.intact import ExactModel
from relax.problems.run import Run

#: A second try changes the barrier strategy and lets MUMPS scale, in case
#: the numerics were at fault.
_CAREFUL: dict[str, Any] = {
    "mu_strategy": "adaptive",
    "mumps_scaling": 77,
    "mumps_permuting_scaling": 7,
    "max_iter": 1000,
}


@dataclass(frozen=True, eq=False)
class Exact:
    """A local solution. ``x`` is None unless the checker found Ipopt's point feasible."""

    status: str
    message: str
    x: Floats | None
    prices: Floats | None


def solve_exact(run: Run, model: ExactModel, relaxed: Floats | None) -> Exact:
    """Run Ipopt from a flat start. If that fails, try the relaxation's point and the file's."""
    run.progress.stage("exact optimal power flow")
    index = model.state.index[0]
    starts = [
        model.program.start[index],
        *([] if relaxed is None else [relaxed]),
        scheduled_state(run.circuit),
    ]
    outcomes = []
    for attempt, start in enumerate(starts):
        with run.clock.phase("build"):
            program = model.program.fork()
        program.start[index] = np.clip(start, program.lower[index], program.upper[index])
        with run.clock.phase("solve"):
            solution = program.solve(run.clock.remaining, **(_CAREFUL if attempt else {}))
        x, converged = solution.values[index], solution.status == "solved"
        feasible = run.read(x).findings.largest <= TOLERANCE
        if feasible and converged:
            return Exact("solved", solution.message, x, model.prices(solution))
        status = "failed" if converged else solution.status
        message = "its point did not pass the checker" if converged else solution.message
        outcomes.append(
            Exact(status, message, x if feasible and status.endswith("limit") else None, None)
        )
        if status == "time_limit":
            break
    return next((outcome for outcome in outcomes if outcome.x is not None), outcomes[-1])
