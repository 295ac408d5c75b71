"""Remember what the exact points of a search have shown about each outage."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relax.arrays import Flags, Floats, Ints
from relax.defaults import SECURE_TOLERANCE
from relax.secure.trial import Proposal, Trial


@dataclass(frozen=True, eq=False)
class Witness:
    """An exact point that secures some outages.

    Attributes:
        insecure, violation: The outages that it was found not to secure, and by how much.
    """

    proposal: Proposal
    insecure: Ints
    violation: Floats


class Ledger:
    """Is shown every trial of a run.

    Attributes:
        set_aside: Flags the outages that are not being secured.
        trade_off: For each exact point at which all the others were solved: how many outages it is
            known to secure, and its cost in $/h.
    """

    def __init__(self, count: int) -> None:
        self.set_aside: Flags = np.zeros(count, bool)
        self.trade_off: list[tuple[int, float]] = []
        self._witness = np.full(count, None, object)
        self._secured = np.zeros(count, int)

    @property
    def kept(self) -> Ints:
        """The outages that are to be secured."""
        return np.flatnonzero(~self.set_aside)

    def observe(self, trial: Trial) -> None:
        """Make a point the witness of each outage that it secures, unless another secures more."""
        if not trial.proposal.is_exact:
            return
        point = trial.evaluation
        insecure = point.beyond(SECURE_TOLERANCE)
        secure = np.setdiff1d(point.outages, insecure)
        better = secure[self._secured[secure] <= len(secure)]
        proposal = trial.proposal.without_cuts(point.actions)
        self._witness[better] = Witness(proposal, insecure, point.violation[insecure])
        self._secured[better] = len(secure)
        if np.isin(self.kept, point.outages).all():
            self.trade_off.append((len(secure), trial.proposal.cost))

    def witness(self, k: int) -> Witness | None:
        """Return the best point that secures an outage, if any does."""
        return self._witness[k]

    def never_secured(self, outages: Ints) -> Ints:
        """Return those of some outages that no point has secured."""
        return outages[self._secured[outages] == 0]
