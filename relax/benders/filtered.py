"""Search on some of the outages, and bring in the others as they are found violated."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from relax.arrays import Ints, best_of_each
from relax.benders.exact import ExactMaster
from relax.benders.loop import Loop, Proposal, Trial
from relax.benders.methods import COARSE, better
from relax.security.assessment import Assessment, OutOfTimeError
from relax.security.filters import Filter, static_order, violation_matrix

Search = Callable[[Loop, ExactMaster, Trial], tuple[Trial, str]]


def solve_filtered(
    loop: Loop, exact: ExactMaster, start: Proposal, search: Search, chosen: Filter
) -> tuple[Trial, str]:
    """Search on the outages that a filter picks, adding more until none of the rest is violated.

    Return the best point with every outage evaluated, and why the search ended.

    Args:
        start: The optimum of the intact grid alone.
    """
    assessor = loop.assessor
    every, working = assessor.active, np.zeros(0, int)
    best = latest = loop.restart(every, start)
    order, status = (
        static_order(assessor.intact, assessor.outages, start.x, chosen.ranking),
        "solved",
    )
    # A start that is no optimum may hide the outages that bind, so no filter can judge by it.
    if chosen.kind == "none" or start.prices is None:
        return _until_time_is_up(search, loop, exact, best)
    sweeps = _Sweeps(loop, exact, every, best)
    loop.review = sweeps.review if chosen.kind == "violated" else loop.review
    while status == "solved":
        found = latest.assessment
        left = order[~np.isin(order, working)]
        violated = left[found.violation[left] > 0]
        if not violated.size:
            break
        unsolved = {k: least.violation for k, least in found.unsolved.items()}
        picked = chosen.pick(
            left, violation_matrix(len(every), found.outage, found.row, found.excess, unsolved)
        )
        # The static ranking can miss every violated outage, so after the first pass those all join.
        working = np.union1d(working, violated if chosen.kind == "top" and working.size else picked)
        working = np.union1d(working, _nearest(found)) if chosen.kind == "violated" else working
        partial, status = _until_time_is_up(
            search, loop, exact, loop.restart(working, latest.proposal)
        )
        working = assessor.active
        latest = sweeps.sweep(partial)
    loop.review = lambda trial: trial
    return sweeps.best, status


@dataclass
class _Sweeps:
    """Evaluations of every outage, in a search that works on only some.

    Attributes:
        best: Of the points that were swept.
    """

    loop: Loop
    exact: ExactMaster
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
            self.loop.announce(self.exact, self.last)
        self.loop.assessor.active, self.best = self.every, better(self.best, self.last)
        return self.last

    def review(self, trial: Trial) -> Trial:
        """Sweep now and then, before the search has gone far on a view that hides violations."""
        self.since += 1
        if self.since < self.interval or trial.proposal.tightness is not None:
            return trial
        working, whole = self.loop.assessor.active, self.sweep(trial)
        found = whole.assessment
        joining = np.r_[np.flatnonzero(found.violation > 0), _nearest(found)]
        self.loop.assessor.active = np.union1d(working, joining)
        hid_little = whole.merit - trial.merit < COARSE * abs(trial.merit)
        self.since, self.interval = 0, self.interval * (2 if hid_little else 1)
        return whole


def _nearest(point: Assessment) -> Ints:
    """Return the outage that comes nearest to each limit, as it is the next to violate it."""
    return point.outage[best_of_each(point.row, point.excess)]


def _until_time_is_up(
    search: Search, loop: Loop, exact: ExactMaster, start: Trial
) -> tuple[Trial, str]:
    try:
        return search(loop, exact, start)
    except OutOfTimeError:
        return better(start, loop.best), "time_limit"
