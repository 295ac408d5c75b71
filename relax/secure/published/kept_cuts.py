"""The cuts of Waseem and Manshadi, of which none is ever dropped."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakSet

import numpy as np

from relax.arrays import Floats, best_of_each
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation
from relax.secure.cuts.planes import Cuts
from relax.secure.cuts.protocol import CutRequest


@dataclass(frozen=True)
class KeepEveryCut:
    """Add a cut on the total violation of each violated outage in each round, and keep them all.

    As in the paper they are taken to hold everywhere, although a cut from a nonconvex subproblem is
    true only where it was made. Once the search has fallen back on a trust region, a cut that the
    centre proves false is lowered.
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
        self._is_local = False
        self._added: WeakSet[Evaluation] = WeakSet()

    def cuts(self, request: CutRequest) -> Cuts:
        """Add the centre's cuts to all earlier ones."""
        centre = request.centre
        self._is_local |= request.radius < 1
        self._add(centre, request.radius if self._is_local else 0.0)
        by_set_point, by_load = np.hsplit(self.gradient, [len(self.entries)])
        if self._is_local:
            claimed = self.constant + by_set_point @ centre.base[self.entries]
            # Lowering by twice the error keeps a wrong slope from blocking descent.
            self.constant = self.constant - 2 * (claimed - centre.violation[self.outage]).clip(0)
        never = np.zeros(len(self.outage), bool)
        return Cuts(by_set_point, by_load, self.constant, self.outage, self.outage, never, never)

    def record(self, multipliers: Floats, trial: Evaluation, radius: float) -> None:
        """Add the cuts of a point in a trust region, which is no centre if it is rejected."""
        if self._is_local:
            self._add(trial, radius)

    def _add(self, point: Evaluation, reach: float) -> None:
        if point in self._added:
            return
        self._added.add(point)
        rows = np.flatnonzero(point.excess > 0)
        term = point.limit[rows] * len(point.violation) + point.outage[rows]
        rows = rows[best_of_each(term, point.excess[rows])]
        outages, target = np.unique(point.outage[rows], return_inverse=True)
        _, slope = self.evaluator.solver.charges(point.row[rows], point.excess[rows])
        solved = self.evaluator.gradients(point, rows, target, reach, slope)
        unsolved = np.array(list(point.unsolved), int)
        gradient = np.vstack([solved, self.evaluator.unsolved_gradients(point, unsolved)])
        outages = np.r_[outages, unsolved]
        rise = gradient[:, : len(self.entries)] @ point.base[self.entries]
        self.gradient = np.vstack([self.gradient, gradient])
        self.constant = np.r_[self.constant, point.violation[outages] - rise]
        self.outage = np.r_[self.outage, outages]
