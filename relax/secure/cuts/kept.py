"""The cuts of Waseem and Manshadi (2021), of which none is ever dropped."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relax.arrays import best_of_each
from relax.contingency.evaluation import ContingencyEvaluator
from relax.secure.cuts.planes import Cuts
from relax.secure.cuts.protocol import CutRequest


@dataclass(frozen=True)
class KeepEveryCut:
    """Add a cut on the total violation of each violated outage in each round, and keep them all.

    As in the paper they are taken to hold everywhere, although a cut from a nonconvex subproblem is
    true only where it was made.
    """

    name = "keep"
    is_globally_valid = True

    def start(self, evaluator: ContingencyEvaluator) -> KeptCuts:
        """Return a generator with no cuts yet."""
        return KeptCuts(evaluator)


class KeptCuts:
    """The cuts so far."""

    def __init__(self, evaluator: ContingencyEvaluator) -> None:
        self.evaluator = evaluator
        self.entries = evaluator.intact.set_points
        self.gradient = np.zeros((0, len(self.entries) + len(evaluator.intact.load_rows)))
        self.constant = np.zeros(0)
        self.outage = np.zeros(0, int)

    def cuts(self, request: CutRequest) -> Cuts:
        """Add the centre's cuts to all earlier ones."""
        centre = request.centre
        rows = np.flatnonzero(centre.excess > 0)
        term = centre.limit[rows] * len(centre.violation) + centre.outage[rows]
        rows = rows[best_of_each(term, centre.excess[rows])]
        outages, target = np.unique(centre.outage[rows], return_inverse=True)
        _, slope = self.evaluator.solver.charges(centre.row[rows], centre.excess[rows])
        solved = self.evaluator.gradients(centre, rows, target, 0.0, slope)
        gradient = np.vstack([solved, *(least.gradient for least in centre.unsolved.values())])
        outages = np.r_[outages, np.array(list(centre.unsolved), int)]
        rise = gradient[:, : len(self.entries)] @ centre.base[self.entries]
        self.gradient = np.vstack([self.gradient, gradient])
        self.constant = np.r_[self.constant, centre.violation[outages] - rise]
        self.outage = np.r_[self.outage, outages]
        by_set_point, by_load = np.hsplit(self.gradient, [len(self.entries)])
        never = np.zeros(len(self.outage), bool)
        return Cuts(by_set_point, by_load, self.constant, self.outage, self.outage, never, never)
