"""Points that obey the exact equations, which every relaxation must contain."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from relax.arrays import Floats
from relax.circuit.circuit import Circuit
from relax.circuit.phasors import Phasors


@dataclass(frozen=True, eq=False)
class ExactState:
    """One state that the checker has examined.

    Attributes:
        x: Its state vector.
        charge: Its part of the objective in $/h, as the checker counts it. That is the cost and any
            penalty of the intact state, or the penalty and the redispatch cost of an outage.
        shifts: After an outage, the change to each corrective set point. None if nothing moves.
    """

    x: Floats
    charge: float
    shifts: Floats | None = None


@dataclass(frozen=True, eq=False)
class ExactPoint:
    """A checked dispatch, with its states after some outages, by their positions in the list."""

    intact: ExactState
    outages: Mapping[int, ExactState] = field(default_factory=dict)

    def state(self, outage: int | None) -> ExactState:
        """Return the state after an outage, or for None the intact one."""
        return self.intact if outage is None else self.outages[outage]

    def objective(self, outages: Iterable[int] = ()) -> float:
        """Return the cost of the dispatch plus the charges of some outages, in $/h."""
        return self.intact.charge + sum(self.outages[k].charge for k in outages)


class LiftedState(Protocol):
    """What the ``exact`` function of a variable is given: its own state of an exact point."""

    @property
    def state(self) -> ExactState:
        """The exact state that the variable belongs to."""

    def on(self, circuit: Circuit) -> Phasors:
        """Return that state's voltages, currents and powers."""

    def value(self, expression: Any) -> Floats:
        """Return the value of any expression of the model at the point."""
