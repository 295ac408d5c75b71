"""Which outages are set aside, and what is known about each."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from relax.arrays import Ints
from relax.bounds.unsecurable import prove_early
from relax.convex.security.subnetwork import Unsecurable
from relax.secure.aside.points import SecuringPoints
from relax.secure.cuts.renewed import RenewCuts
from relax.secure.cuts.sparse import RenewSparseCuts
from relax.secure.problem import Trial
from relax.secure.proposal import Proposal
from relax.secure.search import Search

CutRule = RenewCuts | RenewSparseCuts


class Selection:
    """The outages of a problem, as a :class:`Chooser` divides them.

    Args:
        cuts: The rule for the cuts of its searches.

    Attributes:
        is_aside: One flag for each outage.
        points, unsecurable: What has been found, and what has been proved, about each outage.
    """

    def __init__(self, search: Search, start: Trial, cuts: CutRule) -> None:
        self.run = search.run
        self.problem = start.problem
        self.is_aside = np.zeros(len(self.problem.outages), bool)
        self.points = SecuringPoints(len(self.problem.outages))
        self.unsecurable: dict[int, Unsecurable] = {}
        self._search = search
        self._start = start
        self._cuts = cuts

    @property
    def kept(self) -> Ints:
        """The outages that are to be secured."""
        return np.flatnonzero(~self.is_aside)

    def choose(self, chooser: Chooser) -> Proposal:
        """Set outages aside until the rest are secure. Return a point that secures those."""
        report = self._search.report
        search = replace(
            self.side_search(), report=lambda step: report(replace(step, master=chooser.name))
        )
        start = search.announce(self._start)
        self.points.observe(start)
        worst_first = np.argsort(-start.evaluation.violation[start.insecure], kind="stable")
        early_proofs = self.run.settings.set_aside.early_proofs
        self.leave_if_proved(start.insecure[worst_first[:early_proofs]])
        return chooser.run(search, start.proposal)

    def side_search(self) -> Search:
        """Return a search with renewed cuts, whose rounds are not reported."""
        cuts = self._cuts.start(self.problem.evaluator)
        return self._search.aside(cuts, report=lambda step: None, observe=self.points.observe)

    def leave_if_proved(self, outages: Ints) -> Ints:
        """Set aside those of some outages that are proved unsecurable, and return them."""
        proved = prove_early(self.run, self.problem.evaluator, self.unsecurable, outages)
        self.is_aside[proved] = True
        return proved


class Chooser(Protocol):
    """Sets outages of a selection aside.

    Attributes:
        name: What its rounds are called in a result.
    """

    name: str

    def run(self, search: Search, point: Proposal) -> Proposal:
        """Return a point that secures the outages that are kept, or nearly."""
