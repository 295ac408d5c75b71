"""Remember what the exact points of a search have shown about each outage."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relax.arrays import Floats, Ints
from relax.secure.problem import Trial
from relax.secure.proposal import Proposal


@dataclass(frozen=True, eq=False)
class SecuringPoint:
    """An exact point that secures some outages.

    Attributes:
        insecure, violation: The outages that it was found not to secure, and by how much.
    """

    proposal: Proposal
    insecure: Ints
    violation: Floats


class SecuringPoints:
    """For each outage, the point that secures it and the most others."""

    def __init__(self, count: int) -> None:
        self._best = np.full(count, None, object)
        self._secured = np.zeros(count, int)
        self._seen: list[tuple[Ints, int, float]] = []

    def observe(self, trial: Trial) -> None:
        """Take a point that has been evaluated."""
        if not trial.proposal.is_exact:
            return
        point = trial.evaluation
        insecure = trial.insecure
        secure = np.setdiff1d(point.outages, insecure)
        better = secure[self._secured[secure] <= len(secure)]
        proposal = trial.proposal.without_cuts(point.actions)
        self._best[better] = SecuringPoint(proposal, insecure, point.violation[insecure])
        self._secured[better] = len(secure)
        self._seen.append((point.outages, len(secure), proposal.cost))

    def securing(self, k: int) -> SecuringPoint | None:
        """Return the best point that secures an outage, if any does."""
        return self._best[k]

    def never_secured(self, outages: Ints) -> Ints:
        """Return those of some outages that no point has secured."""
        return outages[self._secured[outages] == 0]

    def trade_off(self, kept: Ints) -> list[tuple[int, float]]:
        """Return the outages secured and the cost in $/h, wherever all of ``kept`` were solved."""
        return [(count, cost) for solved, count, cost in self._seen if np.isin(kept, solved).all()]
