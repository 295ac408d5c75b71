"""The nonlinear feasibility subproblem of one outage."""

import threading

import numpy as np

from relax.arrays import Floats
from relax.circuit.corrective_controls import CorrectiveControls
from relax.circuit.response import Response
from relax.contingency.witness import LeastViolation, unmoved
from relax.nonlinear.complementarity import Complementarity
from relax.nonlinear.outages import OutageStart, OutageStates
from relax.nonlinear.program import Program
from relax.powerflow.equations import Equations
from relax.run.clock import Clock

_STAGES = (1e-3, 1e-6, 1e-8)
_ITERATIONS = 150
#: Neither casadi's expressions nor MUMPS may be used from two threads, as a Dask worker would.
_ONE_AT_A_TIME = threading.Lock()


def least_violation(
    equations: Equations,
    controls: CorrectiveControls,
    response: Response,
    base: Floats,
    clock: Clock,
    weight: float = 1.0,
) -> LeastViolation:
    """Minimise an outage's violation under the exact equations, with the set points fixed.

    If Ipopt fails, the answer is the state that it started from.
    """
    start = unmoved(equations, response.circuit, base)
    with _ONE_AT_A_TIME:
        return (
            _minimise(controls, OutageStart(response, start.x, True, weight), base, clock) or start
        )


def _minimise(
    controls: CorrectiveControls, start: OutageStart, base: Floats, clock: Clock
) -> LeastViolation | None:
    intact = controls.intact
    program = Program()
    set_points = program.variables(base, base, base).index
    states = OutageStates(program, controls, set_points, [start], 1.0)
    rules = Complementarity([states])
    relaxed = rules.relax(clock, _STAGES, _ITERATIONS)
    solution = rules.settle(clock, relaxed) if relaxed.status == "solved" else relaxed
    if solution.status != "solved":
        return None
    # With regimes fixed, a rule at its kink can take any multiplier. Before, it cannot.
    by_base = (program.linear_rows.T @ relaxed.row_prices)[set_points[intact.set_points]]
    return LeastViolation(
        x=solution.values[states.states.index[0]],
        mismatch=float(np.abs(states.mismatch(solution)).sum()),
        violation=solution.objective,
        gradient=np.r_[by_base, states.load_prices(relaxed)],
        action=states.actions(solution)[0] if len(controls) else None,
    )
