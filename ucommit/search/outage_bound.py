"""Raise the bound of a secure schedule with proven cuts on its outages."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from ucommit.model.plan import Plan
from ucommit.model.relaxed_outages import RelaxedOutages
from ucommit.model.violation_cuts import HourAndOutage, ViolationCut
from ucommit.outages import Outages
from ucommit.search.branching import branch
from ucommit.search.driver import Candidate, Driver

#: The relaxed states allow violations of at least this much, in per unit, as the master's first
#: solutions are far from secure.
_LEAST_VIOLATION = 0.5
#: An outage whose multiplier has never passed this part of the penalty is not tried.
_BINDING = 1e-4
#: A round takes every so many hours of an outage, as each cut serves the hours beside it too.
_STRIDE = 3
#: An outage's hour is left alone after so many cuts that the master had met already.
_PATIENCE = 2
#: A cut is worth having if it is broken by this, in per unit.
_BROKEN = 1e-4


@dataclass
class OutageBound:
    """The work on one run's bound.

    Attributes:
        importance: As :class:`Security` has it.
    """

    driver: Driver
    outages: Outages
    importance: Mapping[HourAndOutage, float]

    def raised(self, best: Candidate) -> RelaxedOutages:
        """Cut, and then branch. Return the subproblems that the cuts came from."""
        driver = self.driver
        commitment = driver.commitment
        relaxation = driver.relaxation
        master = relaxation.master
        budget = max(best.objective - commitment.bound, _LEAST_VIOLATION * self.outages.price)
        relaxed = RelaxedOutages(relaxation.injections, self.outages, budget, relaxation.solver)
        master.penalty_budget = budget
        master.violations.weights *= master.violations.is_proved
        if not driver.is_open(best):
            return relaxed

        driver.use_stronger_form()
        with relaxation.budget.within(relaxation.effort.outage_seconds):
            self._cut_until_settled(relaxed, best)
        if driver.is_open(best) and not commitment.sifts:
            cutoff = best.objective - commitment.target * abs(best.objective) * (1 - 1e-3)
            with commitment.within(driver.strategy.branching):
                regions = relaxation.effort.most_regions
                commitment.bounds.append(
                    branch(relaxation, cutoff, regions, commitment.tolerance)[0]
                )
        return relaxed

    def _cut_until_settled(self, relaxed: RelaxedOutages, best: Candidate) -> None:
        commitment = self.driver.commitment
        relaxation = self.driver.relaxation
        patience = dict.fromkeys(self._watched(relaxed), _PATIENCE)
        root = commitment.root()
        values = []
        while root and patience and self.driver.is_open(best) and not relaxation.budget.stop:
            stride = min(_STRIDE, relaxation.study.hours)
            pairs = [pair for pair in patience if pair[0] % stride == len(values) % stride]
            for pair, is_broken in zip(pairs, self._cut(relaxed, root, pairs), strict=True):
                patience[pair] = _PATIENCE if is_broken else patience[pair] - 1
            patience = {pair: left for pair, left in patience.items() if left}
            values.append(root.value)
            root = relaxation.converge("relaxed", relaxation.free, commitment.tolerance, rounds=1)
            root = root and commitment.tightened(root)
            print(
                "BOUND",
                len(pairs),
                len(patience),
                root.value,
                relaxation.budget.spent,
                relaxation.clock.elapsed,
                flush=True,
            )
            if root is None:
                return
            commitment.keep_bound(root.bound)
            if len(values) >= stride and root.value - values[-stride] < commitment.tolerance * abs(
                root.value
            ):
                return

    def _watched(self, relaxed: RelaxedOutages) -> list[HourAndOutage]:
        """Return the hours in which the most important outages have bound, and are kept."""
        set_aside = self.driver.relaxation.master.violations.set_aside
        pairs = [
            (hour, name)
            for (hour, name), price in self.importance.items()
            if price > _BINDING and (hour, name) not in set_aside and relaxed.hours_of(name)[hour]
        ]
        totals: Counter[str] = Counter()
        for pair in pairs:
            totals[pair[1]] += self.importance[pair] ** 0.5
        names = dict(totals.most_common(self.driver.relaxation.effort.bound_outages))
        print("WATCH", totals.most_common(40))
        return sorted(pair for pair in pairs if pair[1] in names)

    def _cut(self, relaxed: RelaxedOutages, root: Plan, pairs: list[HourAndOutage]) -> list[bool]:
        """Cut some outages at the relaxed optimum. Say for each whether that breaks its cut."""
        relaxation = self.driver.relaxation
        pool = relaxation.master.violations
        points = relaxation.injections.points_of(root)

        def solve(pair: HourAndOutage) -> ViolationCut | None:
            relaxation.tick()
            seconds = relaxation.clock.remaining
            return (
                relaxed.cut(pair[1], relaxation.form, points[pair[0]], seconds)
                if seconds > 0
                else None
            )

        with relaxation.clock.phase("cuts"), ThreadPoolExecutor(relaxation.workers) as threads:
            cuts = list(threads.map(solve, pairs))
        relaxation.budget.spend(sum(relaxed.work_of(name, relaxation.form) for _, name in pairs))
        known = pool.proven_violations(points)
        is_broken = [
            cut is not None
            and cut.constant + cut.slopes @ points[pair[0]] > known.get(pair, 0.0) + _BROKEN
            for pair, cut in zip(pairs, cuts, strict=True)
        ]
        pool.add([cut for cut, is_kept in zip(cuts, is_broken, strict=True) if cut and is_kept])
        return is_broken
