"""Points that obey the exact equations, which every relaxation must contain."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from relax.arrays import Floats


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
