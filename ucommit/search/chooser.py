"""Make the relaxed optimum binary, by the method that the user has named."""

from __future__ import annotations

import numpy as np

from ucommit.model.plan import Plan
from ucommit.search.commitment import Commitment
from ucommit.search.paper import PaperMethod
from ucommit.settings import Settings
from ucommit.study import Floats


class Chooser:
    """Runs a method from each of its starts, and keeps the best plan."""

    def __init__(self, commitment: Commitment, settings: Settings, notes: list[str]) -> None:
        self.commitment = commitment
        self.settings = settings
        self._paper = PaperMethod(commitment, settings, notes)

    def best(self, root: Plan | None) -> Plan | None:
        """Return the cheapest plan of all starts, or else that of the priority list."""
        commitment = self.commitment
        if root is None:
            return commitment.first
        settings = self.settings
        rng = np.random.default_rng(settings.seed)
        starts = (
            [rng] * settings.starts if settings.starts and settings.method != "milp" else [None]
        )
        plans = [self._from_start(root, own) for own in starts]
        if commitment.relaxation.is_copper_plate and settings.method != "paper":
            plans.append(commitment.first)
        return self._improved(root, plans) or commitment.first or commitment.avoiding(root, ())

    def binary(self, root: Plan) -> Plan | None:
        """Return one plan from a master that has learnt more, which the paper's SDP cannot."""
        if self.settings.method == "milp":
            return self.commitment.by_integers(root)
        return self._improved(root, [self.commitment.reweighted(root)])

    def ranks(self, plan: Plan) -> dict[str, Floats]:
        """Return, by hour, the ranks of the SDP that a plan came from, if it did."""
        return self._paper.ranks.get(plan.on.tobytes(), {})

    def _from_start(self, root: Plan, rng: np.random.Generator | None) -> Plan | None:
        if self.settings.method == "milp":
            return self.commitment.by_integers(root)
        if self.settings.method == "paper":
            return self._paper.run(root, rng)
        return self.commitment.reweighted(root, rng)

    def _improved(self, root: Plan, plans: list[Plan | None]) -> Plan | None:
        best = min(filter(None, plans), key=lambda own: own.estimate, default=None)
        if best is None and self.commitment.first is not None:
            best = self.commitment.fixed(self.commitment.first.on)
        if best is None or self.settings.method != "reweighted":
            return best
        return self.commitment.improved(root, best)
