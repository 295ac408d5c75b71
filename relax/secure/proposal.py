"""What a master proposes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from relax.arrays import Floats, Ints
from relax.circuit.circuit import Circuit
from relax.circuit.corrective_controls import CorrectiveActions
from relax.secure.cuts.planes import Cuts


@dataclass(frozen=True, eq=False)
class Proposal:
    """A master's solution.

    Attributes:
        x: The intact state.
        cost, objective: Its generation cost, and that plus the penalty the master expects, in $/h.
        prices: The marginal objective of each balance, in $/h per unit, outages included. None if
            the point is not an exact master's optimum.
        cuts, multipliers: The cuts it was given, and their multipliers as fractions of the penalty.
        tightness: A relaxed master's summary of its residuals.
        actions: What the controls do in each outage.
        explicit_nodes: The nodes of the outage states that the master held.
        regions: For each compressed state, the rows of the buses that it kept.
        is_exact: The checker has passed ``x``. No other point can be the answer.
        duals: Those of the intact state's limits, where there are ``prices``.
    """

    x: Floats
    cost: float
    objective: float
    prices: Floats | None
    cuts: Cuts
    multipliers: Floats
    tightness: dict[str, float] | None = None
    actions: CorrectiveActions = field(default_factory=dict)
    explicit_nodes: int = 0
    regions: dict[int, Ints] = field(default_factory=dict)
    is_exact: bool = True
    duals: Floats | None = None

    @classmethod
    def at(
        cls,
        circuit: Circuit,
        x: Floats,
        cost: float,
        prices: Floats | None = None,
        actions: CorrectiveActions | None = None,
    ) -> Proposal:
        """Return an exact state that no cut has shaped."""
        return cls(x, cost, cost, prices, Cuts.none(circuit), np.zeros(0), actions=actions or {})

    @property
    def is_intact_optimum(self) -> bool:
        """Whether it is an exact master's optimum that no outage has shaped."""
        return self.prices is not None and not (len(self.cuts) or self.explicit_nodes)

    def without_cuts(self, actions: CorrectiveActions) -> Proposal:
        """Return the point with some actions, and without the cuts, which take much memory."""
        none = np.zeros(0, int)
        return replace(self, cuts=self.cuts[none], multipliers=np.zeros(0), actions=actions)
