"""Search on some of the outages, and bring in the others as they are found violated."""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from relax.arrays import Ints, best_of_each
from relax.contingency.evaluation import Evaluation, OutOfTimeError
from relax.contingency.filters import Candidates, ContingencyFilter, picked_by
from relax.contingency.ranking import static_order
from relax.secure.loop import Loop
from relax.secure.methods.registry import Method
from relax.secure.trial import Proposal, Trial, better, is_settled


def solve_filtered(
    loop: Loop, start: Proposal, method: Method, chosen: ContingencyFilter | None
) -> tuple[Trial, str]:
    """Search on the outages that a filter picks, adding more until none of the rest is violated.

    Return the best point with every outage evaluated, and why the search ended.

    Args:
        start: The optimum of the intact grid alone.
    """
    evaluator = loop.evaluator
    every = evaluator.active
    latest = loop.restart(every, start)
    # A start that is no optimum may hide the outages that bind, so no filter can judge by it.
    if chosen is None or start.prices is None:
        return _until_time_is_up(method, loop, latest)
    order = static_order(evaluator.intact, evaluator.outages, start.x, evaluator.settings.ranking)
    watches = getattr(chosen, "watches", False)
    sweeps = _Sweeps(loop, every, latest)
    working = np.zeros(0, int)
    status = "solved"
    is_first = True
    with loop.reviewed_by(sweeps.review) if watches else nullcontext():
        while status == "solved":
            found = latest.evaluation
            left = order[~np.isin(order, working)]
            violated = left[found.violation[left] > 0]
            if not violated.size and (not is_first or is_settled(latest)):
                break
            picked = picked_by(
                chosen, Candidates(evaluator.outages, left, found.violation_matrix(), is_first)
            )
            if not np.isin(picked, left if is_first else violated).any():
                picked = violated
            working = np.union1d(
                working, np.r_[picked, nearest_outages(found)] if watches else picked
            )
            partial, status = _until_time_is_up(
                method, loop, loop.restart(working, latest.proposal)
            )
            working = evaluator.active
            is_first = False
            latest = sweeps.sweep(partial)
    return sweeps.best, status


@dataclass
class _Sweeps:
    """Evaluations of every outage, in a search that works on only some.

    Attributes:
        best: Of the points that were swept.
    """

    loop: Loop
    every: Ints
    best: Trial
    last: Trial | None = None
    interval: int = 2
    since: int = 0

    def sweep(self, trial: Trial) -> Trial:
        """Evaluate every outage at a point, and leave them all active."""
        if self.last is not trial:
            # Past the limit, an outage with no power flow would be charged for all that it lost.
            with self.loop.clock.overtime():
                self.last = self.loop.restart(self.every, trial.proposal)
            self.loop.announce(self.loop.masters.exact, self.last)
        self.loop.evaluator.active = self.every
        self.best = better(self.best, self.last)
        return self.last

    def review(self, trial: Trial) -> Trial:
        """Sweep now and then, before the search has gone far on a view that hides violations."""
        self.since += 1
        if self.since < self.interval or not trial.proposal.is_exact:
            return trial
        working = self.loop.evaluator.active
        whole = self.sweep(trial)
        found = whole.evaluation
        joining = np.r_[np.flatnonzero(found.violation > 0), nearest_outages(found)]
        self.loop.evaluator.active = np.union1d(working, joining)
        hid_little = (
            whole.penalised_objective - trial.penalised_objective
            < self.loop.settings.coarse_gain * abs(trial.penalised_objective)
        )
        self.since = 0
        self.interval = self.interval * (2 if hid_little else 1)
        return whole


def nearest_outages(point: Evaluation) -> Ints:
    """Return the outage that comes nearest to each limit, as it is the next to violate it."""
    return point.outage[best_of_each(point.row, point.excess)]


def _until_time_is_up(method: Method, loop: Loop, start: Trial) -> tuple[Trial, str]:
    try:
        return method.search(loop, start)
    except OutOfTimeError:
        return better(start, loop.best), "time_limit"
