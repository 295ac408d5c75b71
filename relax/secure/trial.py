"""A master's proposal, and that proposal with its outages evaluated."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from relax.arrays import Floats, Ints
from relax.circuit.corrective_controls import CorrectiveActions
from relax.contingency.evaluation import Evaluation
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

    @property
    def is_intact_optimum(self) -> bool:
        """Whether it is an exact master's optimum that no outage has shaped."""
        return self.prices is not None and not (len(self.cuts) or self.explicit_nodes)

    def without_cuts(self, actions: CorrectiveActions) -> Proposal:
        """Return the point with some actions, and without the cuts, which take much memory."""
        none = np.zeros(0, int)
        return replace(self, cuts=self.cuts[none], multipliers=np.zeros(0), actions=actions)


@dataclass(frozen=True, eq=False)
class Trial:
    """A proposal with every outage evaluated, and its cost plus penalty in $/h."""

    proposal: Proposal
    evaluation: Evaluation
    penalised_objective: float


def is_settled(start: Trial) -> bool:
    """Say whether a start is the intact grid's optimum, and no outage has anything against it."""
    proposal = start.proposal
    return proposal.is_intact_optimum and start.penalised_objective == proposal.cost


def better(best: Trial, other: Trial | None) -> Trial:
    """Return the trial of lower penalised objective."""
    return other if other and other.penalised_objective < best.penalised_objective else best
