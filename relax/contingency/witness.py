"""A state for an outage whose power flow has no known solution."""

from dataclasses import dataclass

import numpy as np

from relax.arrays import Floats
from relax.circuit.circuit import Circuit
from relax.defaults import MISMATCH_WEIGHT
from relax.powerflow.equations import Equations


@dataclass(frozen=True)
class LeastViolation:
    """The best state found. It obeys the response rules, but its buses are out of balance.

    Attributes:
        mismatch: The total of that imbalance, in per unit.
        violation: The charge on its limit violations and on that mismatch.
        gradient: The derivative of ``violation`` by the circuit's set points, then by its loads.
            It is None for a partial outage, where it is dear and seldom wanted.
        action: That of the controls, if there are any.
        is_unfinished: The time was up before the search for it had ended.
    """

    x: Floats
    mismatch: float
    violation: float
    gradient: Floats | None
    action: Floats | None = None
    is_unfinished: bool = False


def unmoved(equations: Equations, circuit: Circuit, base: Floats) -> LeastViolation:
    """Return the intact state less the lost elements: out of balance by what those carried."""
    x = np.where(circuit.live, base, circuit.idle)
    intact = equations.intact
    mismatch = float(np.abs(equations.residual(circuit, x)[circuit.equations]).sum())
    flat = np.zeros(len(intact.set_points) + len(intact.load_rows))
    return LeastViolation(x, mismatch, MISMATCH_WEIGHT * mismatch, flat)
