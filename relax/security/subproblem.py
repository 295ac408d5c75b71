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

_STAGES = (1e-3, 1e-6, 1e-8)


@dataclass(frozen=True)
class LeastViolation:
    """The best state that Ipopt found for an outage.

    Attributes:
        mismatch: The total power by which its buses are out of balance, in per unit.
        violation: Its limit violations plus ``MISMATCH_WEIGHT`` times the mismatch.
        gradient: The derivative of ``violation`` by the circuit's set points, then by its loads.
    """

    x: Floats
    mismatch: float
    violation: float
    gradient: Floats


def least_violation(
    equations: Equations, response: Response, base: Floats, clock: Clock
) -> LeastViolation:
    """Minimise an outage's violation under the exact equations, with the set points fixed.

    If Ipopt fails, the answer is the intact state with the lost elements removed. That obeys every
    response rule, and is out of balance by what they carried.
    """
    circuit, intact = response.circuit, equations.intact
    unmoved = np.where(circuit.live, base, circuit.idle)
    if clock.remaining > 0:
        program = Program()
        set_points = program.variables(base, base, base).index
        states = OutageStates(
            program, intact, set_points, [OutageStart(response, unmoved, True)], 1.0
        )
        relaxed = states.relax(clock, _STAGES, 150)
        solution = states.settle(clock, relaxed) if relaxed.status == "solved" else relaxed
        if solution.status == "solved":
            # With regimes fixed, a rule at its kink can take any multiplier. Before, it cannot.
            by_base = (program.linear_rows.T @ relaxed.row_prices)[set_points[intact.set_points]]
            return LeastViolation(
                x=solution.values[states.states.index[0]],
                mismatch=float(solution.values[states.mismatch].sum()),
                violation=solution.objective,
                gradient=np.r_[by_base, states.load_prices(relaxed)],
            )
    mismatch = _imbalance(equations, circuit, unmoved)
    return LeastViolation(
        unmoved,
        mismatch,
        MISMATCH_WEIGHT * mismatch,
        np.zeros(len(intact.set_points) + len(intact.load_rows)),
    )


def _imbalance(equations: Equations, circuit: Circuit, x: Floats) -> float:
    return float(np.abs(equations.residual(circuit, x)[circuit.equations]).sum())
