"""Raise the bound of a secure schedule with proven cuts on its outages.

The cuts that steered the search prove nothing, but they say which outages the relaxed optimum
violates. Those get a cut from their relaxed state.
"""

from __future__ import annotations

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from heapq import nlargest

import numpy as np

from ucommit.model.plan import Plan
from ucommit.model.relaxed_outages import RelaxedOutages
from ucommit.model.violation_cuts import HourAndOutage, ViolationCut
from ucommit.outages import Outages
from ucommit.search.branching import branch
from ucommit.search.driver import Candidate, Driver
from ucommit.study import Floats

#: The relaxed states allow violations of at least this much, in per unit, as the master's first
#: solutions are far from secure.
_LEAST_VIOLATION = 0.5
#: A round takes every so many hours, as each cut serves the hours beside it too.
_STRIDE = 3
#: It takes so many outages in each of them.
_OUTAGES_PER_HOUR = 6
#: An outage is as urgent as its expected violation, up to this many per unit. That is divided by
#: the number of its tries in the hour, in which one that proved nothing counts so many times.
_URGENT = 0.02
_FAILED_TRY = 8
#: A cut is worth having if it is broken by this, in per unit.
_BROKEN = 1e-4


class OutageBound:
    """The work on the bound of one schedule, whose outages have been checked."""

    def __init__(self, driver: Driver, outages: Outages, best: Candidate) -> None:
        self.driver = driver
        self.best = best
        self.commitment = driver.commitment
        self.relaxation = relaxation = driver.relaxation
        self.cuts = relaxation.master.violations
        budget = max(best.objective - self.commitment.bound, _LEAST_VIOLATION * outages.price)
        self.relaxed = RelaxedOutages(relaxation.injections, outages, budget, relaxation.solver)
        self._secure = best.dispatch.points(relaxation.injections)
        self._tries: Counter[HourAndOutage] = Counter()
        self._proving: set[str] = set()

    def raised(self) -> RelaxedOutages:
        """Cut, and then branch. Return the subproblems that the cuts came from."""
        driver = self.driver
        relaxation = self.relaxation
        commitment = self.commitment
        relaxation.master.penalty_budget = self.relaxed.budget
        self.cuts.keep_to_proofs()
        if driver.is_open(self.best):
            commitment.root()
        if not driver.is_open(self.best):
            return self.relaxed

        driver.use_stronger_form()
        with relaxation.budget.within(relaxation.effort.outage_seconds):
            self._cut_until_settled()
        if driver.is_open(self.best) and not commitment.sifts:
            with commitment.within(driver.strategy.branching):
                regions = relaxation.effort.most_regions
                cutoff = driver.cutoff(self.best)
                commitment.bounds.append(
                    branch(relaxation, cutoff, regions, commitment.tolerance)[0]
                )
        return self.relaxed

    def _cut_until_settled(self) -> None:
        commitment = self.commitment
        relaxation = self.relaxation
        stride = min(_STRIDE, relaxation.study.hours)
        values: list[float] = []
        root = commitment.root()
        while root and self.driver.is_open(self.best) and not relaxation.budget.stop:
            values.append(root.value)
            gain = root.value - values[max(len(values) - 1 - 2 * _STRIDE, 0)]
            if len(values) > 2 * _STRIDE and gain < commitment.tolerance * abs(root.value):
                return
            hours = range(len(values) % stride, relaxation.study.hours, stride)
            self._cut(root, hours)
            root = relaxation.converge("relaxed", relaxation.free, commitment.tolerance, rounds=1)
            if root:
                commitment.keep_bound(root.bound)
                root = commitment.tightened(root)

    def _cut(self, root: Plan, hours: range) -> None:
        """Cut the most urgent outages of some hours."""
        relaxation = self.relaxation
        points = relaxation.injections.points_of(root)
        known = self.cuts.proven_violations(points)
        pairs = self._most_urgent(points, hours, known)

        def solve(pair: HourAndOutage) -> ViolationCut | None:
            hour, name = pair
            relaxation.tick()
            if (seconds := relaxation.clock.remaining) <= 0:
                return None
            return self.relaxed.cut(
                name, relaxation.form, points[hour], self._secure[hour], seconds
            )

        with relaxation.clock.phase("cuts"), ThreadPoolExecutor(relaxation.workers) as threads:
            cuts = list(threads.map(solve, pairs))
        for (hour, name), cut in zip(pairs, cuts, strict=True):
            relaxation.budget.spend(self.relaxed.work_of(name, relaxation.form))
            height = -np.inf if cut is None else cut.constant + cut.slopes @ points[hour]
            is_broken = height > known.get((hour, name), 0.0) + _BROKEN
            self._tries[hour, name] += 1 if is_broken else _FAILED_TRY
            if cut and is_broken:
                self.cuts.add([cut])
                self._proving.add(name)

    def _most_urgent(
        self, points: Floats, hours: range, known: dict[HourAndOutage, float]
    ) -> list[HourAndOutage]:
        """Return the outages whose expected violation most exceeds the one that is proved."""
        has_room = len(self._proving) < self.relaxation.effort.bound_outages
        by_hour: dict[int, dict[str, float]] = {hour: {} for hour in hours}
        for (hour, name), expected in self.cuts.expected_violations(points).items():
            unproved = min(expected - known.get((hour, name), 0.0), _URGENT)
            is_open = (has_room or name in self._proving) and self.relaxed.hours_of(name)[hour]
            if hour in hours and is_open and unproved > _BROKEN:
                by_hour[hour][name] = unproved / (1 + self._tries[hour, name])
        return [
            (hour, name)
            for hour, urgency in by_hour.items()
            for name in nlargest(_OUTAGES_PER_HOUR, urgency, key=urgency.__getitem__)
        ]
