"""The nonlinear feasibility subproblem of one outage."""

from dataclasses import dataclass

import numpy as np

from relax.arrays import Floats
from relax.clock import Clock
from relax.network.circuit import Circuit
from relax.network.response import Response
from relax.nonlinear.outages import MISMATCH_WEIGHT, OutageStart, OutageStates
from relax.nonlinear.program import Program
from relax.powerflow.equations import Equations

_STAGES = (1e-3, 1e-6)


@dataclass(frozen=True)
class LeastViolation:
    """The best state that Ipopt found for an outage.

    Attributes:
        mismatch: The total power by which its buses are out of balance, in per unit.
        violation: Its limit violations plus ``MISMATCH_WEIGHT`` times the mismatch.
        gradient: The derivative of ``violation`` by each entry of the intact state.
    """

    x: Floats
    mismatch: float
    violation: float
    gradient: Floats


def least_violation(equations: Equations, response: Response, base: Floats, clock: Clock) -> LeastViolation:
    """Minimise an outage's violation under the exact equations, with the set points fixed.

    If Ipopt fails, the answer is the intact state with the lost elements removed. That obeys every
    response rule, and is out of balance by what they carried.
    """
    circuit = response.circuit
    unmoved = np.where(circuit.live, base, circuit.idle)
    if clock.remaining > 0:
        program = Program()
        set_points = program.variables(base, base, base).index
        states = OutageStates(program, equations.intact, set_points, [OutageStart(response, unmoved, True)], 1.0)
        solution = states.solve(clock, _STAGES)
        if solution.status == "solved":
            return LeastViolation(
                x=solution.values[states.states.index[0]],
                mismatch=float(solution.values[states.mismatch].sum()),
                violation=solution.objective,
                gradient=(program.linear_rows.T @ solution.row_prices)[set_points],
            )
    mismatch = _imbalance(equations, circuit, unmoved)
    return LeastViolation(unmoved, mismatch, MISMATCH_WEIGHT * mismatch, np.zeros(len(base)))


def _imbalance(equations: Equations, circuit: Circuit, x: Floats) -> float:
    return float(np.abs(equations.residual(circuit, x)[circuit.equations]).sum())
