"""Commit the units that outages need, and let those outages raise the bound."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ucommit.model.fleet import Fleet
from ucommit.model.outage_cuts import OutageProblems, PenaltyCut
from ucommit.model.plan import Plan
from ucommit.search.driver import Candidate, Driver
from ucommit.study import Flags, Floats

#: With no price to go by, any one unit is hoped to secure an hour if at most this many are off.
_FEW_OFF = 8
#: The relaxed commitment gets at most so many rounds of cuts from outages at a time.
_CUT_ROUNDS = 12


@dataclass
class Security:
    """The outages of one run.

    Attributes:
        options: Those of :func:`relax.screen`.
        problems: The relaxed states after outages, once a schedule has given them a budget.
        watched: The hour and the name of each outage that some schedule has left insecure.
    """

    driver: Driver
    options: Mapping[str, Any]
    problems: OutageProblems | None = None
    watched: list[tuple[int, str]] = field(default_factory=list)

    def secured(self, best: Candidate) -> Candidate:
        """Feed what the outages cost back to the master, until the commitment repeats.

        The schedule that runs every unit is tried first, so the answer is never worse than that,
        unless the time is up before.
        """
        driver = self.driver
        commitment = driver.commitment
        relaxation = driver.relaxation
        fleet = relaxation.fleet
        tried = {best.plan.on.tobytes(): best}
        every_unit = fleet.legalised(fleet.upper)
        if every_unit.tobytes() not in tried:
            plan = commitment.fixed(every_unit)
            if plan and plan.estimate < best.objective and relaxation.clock.remaining > 0:
                tried[every_unit.tobytes()] = driver.realise(plan)
        new = list(tried.values())
        best = min(new, key=lambda candidate: candidate.objective)
        most_stops = len(fleet)
        for _ in range(relaxation.effort.security_rounds):
            if not driver.is_open(best):
                break
            for candidate in new:
                self._learn_from(candidate, best.objective)
            root = self._root()
            if not (plan := root and driver.strategy.method.again(commitment, root)):
                break
            on, stops = _with_few_stops(fleet, best.plan, plan.on, most_stops)
            if not (trial := self._trial(on, tried)):
                break
            new = [trial]
            if trial.objective >= best.objective:
                most_stops = max(stops // 3, 1)
            mixed = self._trial(_cheaper_hours(fleet, best, trial), tried)
            best = best.or_cheaper(trial).or_cheaper(mixed or trial)
        return best

    def _trial(self, on: Flags, tried: dict[bytes, Candidate]) -> Candidate | None:
        """Dispatch a commitment with its outages, unless that has been done."""
        if on.tobytes() in tried or not (plan := self.driver.commitment.fixed(on)):
            return None
        if self.driver.relaxation.clock.remaining <= 0:
            return None
        tried[on.tobytes()] = self.driver.realise(plan)
        return tried[on.tobytes()]

    def bounded(self, best: Candidate) -> Candidate:
        """Prove the bound with only those cuts that hold everywhere, and branch on it."""
        driver = self.driver
        master = driver.relaxation.master
        master.steers = False
        if not (driver.is_open(best) and any(cut.proof for cut in master.penalties)):
            return best
        self._root()
        return driver.branched(best, driver.strategy.branching)

    def _root(self) -> Plan | None:
        """Solve the relaxation, and cut it until the watched outages add little."""
        commitment = self.driver.commitment
        root = commitment.root()
        for _ in range(_CUT_ROUNDS):
            if root is None or self._cut(root.u) <= commitment.tolerance * abs(root.value):
                break
            root = commitment.root() or root
        return root

    def _learn_from(self, candidate: Candidate, ceiling: float) -> None:
        """Watch a schedule's dearest outages, and cut at its commitment."""
        if candidate.audit is None or candidate.audit.violations:
            return
        relaxation = self.driver.relaxation
        bound = self.driver.commitment.bound
        if self.problems is None and np.isfinite(bound):
            budget = max(ceiling - bound, 1.0)
            relaxation.master.penalty_budget = budget
            self.problems = OutageProblems(
                relaxation.study, relaxation.fleet, self.options, budget, relaxation.solver
            )
        insecure = [
            (row.penalty, int(row.hour) - 1, row.name)
            for table in candidate.audit.outages
            for row in table[table["status"] != "secure"].itertuples()
        ]
        for _, hour, name in sorted(insecure, reverse=True):
            names = {name, *(known for _, known in self.watched)}
            is_new = (hour, name) not in self.watched
            has_room = len(names) <= relaxation.effort.bound_outages
            if is_new and has_room and self.problems and self.problems.covers(hour, name):
                self.watched.append((hour, name))
        self._cut(candidate.dispatch.on * 1.0)
        self._steer(candidate)

    def _cut(self, u: Floats) -> float:
        """Cut each watched outage at a commitment. Return what that adds to its penalty, in $."""
        relaxation = self.driver.relaxation
        penalties = relaxation.master.penalties
        problems = self.problems
        if problems is None or not relaxation.proves:
            return 0.0
        form = self.driver.strategy.stronger_form or relaxation.form

        def solve(pair: tuple[int, str]) -> PenaltyCut | None:
            relaxation.tick()
            seconds = relaxation.clock.remaining
            return problems.cut(*pair, form, u[pair[0]], seconds) if seconds > 0 else None

        with relaxation.clock.phase("cuts"), ThreadPoolExecutor(relaxation.workers) as pool:
            cuts = [cut for cut in pool.map(solve, self.watched) if cut]
        added = 0.0
        for cut in cuts:
            same = (old for old in penalties if (old.hour, old.outage) == (cut.hour, cut.outage))
            gain = cut.at(u) - max([0.0, *(old.at(u) for old in same)])
            if gain > 0:
                penalties.append(cut)
                added += gain
        return added

    def _steer(self, candidate: Candidate) -> None:
        """Tell the master what security adds to each hour's cost, and which idle units would help.

        An hour's prices come from the Benders loop, and so include the multipliers of the cuts of
        its outages. Where they exceed the master's, a unit's capacity is worth that premium. Like
        those cuts, this one is only locally true.
        """
        relaxation = self.driver.relaxation
        fleet = relaxation.fleet
        plan = candidate.plan
        mva = relaxation.study.network.base_mva
        for hour, solved in candidate.dispatch.hours.items():
            result = solved.result
            extra = (result.objective or 0.0) - fleet.cost(plan.u[hour], plan.p[hour]).sum()
            proved = [cut for cut in relaxation.master.penalties if cut.proof and cut.hour == hour]
            by_outage = {cut.outage: cut for cut in sorted(proved, key=lambda cut: cut.at(plan.u))}
            explained = [cut for cut in by_outage.values() if cut.at(plan.u) > 0]
            rest = extra - sum(cut.at(plan.u) for cut in explained)
            if rest <= 1e-3 * abs(plan.value) / len(plan.u):
                continue
            prices = np.nan_to_num(np.r_[result.buses["price"], result.dc_buses["price"]]) * mva
            idle = fleet.upper[hour] & ~candidate.dispatch.on[hour]
            premium = (prices - plan.prices[hour, : len(prices)])[fleet.place].clip(0)
            saving = premium * fleet.p_max.clip(0) + sum(cut.saving.clip(0) for cut in explained)
            saving *= idle
            if not result.secure and saving.sum() < 0.1 * rest and idle.sum() <= _FEW_OFF:
                saving = idle * extra
            relaxation.master.penalties.append(
                PenaltyCut(hour, None, extra, saving.clip(max=extra))
            )


def _with_few_stops(fleet: Fleet, best: Plan, wanted: Flags, most: int) -> tuple[Flags, int]:
    """Go from the best commitment towards another, but take hours from only so many units.

    The master cannot see all that a unit does for security. Those that cost most for their
    capacity are stopped first. Also return how many they are.
    """
    stopped = np.flatnonzero((best.on & ~wanted).any(axis=0))
    idling = fleet.cost(np.ones(len(fleet)), fleet.p_min) / fleet.p_max.clip(1e-6)
    kept = stopped[np.argsort(-idling[stopped], kind="stable")[most:]]
    on = wanted.copy()
    on[:, kept] |= best.on[:, kept]
    return fleet.legalised(on), len(stopped) - len(kept)


def _cheaper_hours(fleet: Fleet, best: Candidate, trial: Candidate) -> Flags:
    """Take each hour's commitment from whichever of two schedules costs less in that hour."""
    if best.audit is None or trial.audit is None:
        return best.plan.on
    old, new = (
        np.array(
            [either.dispatch.hours[hour].result.objective for hour in range(len(either.plan.u))],
            float,
        )
        for either in (best, trial)
    )
    return fleet.legalised(np.where((new < old)[:, None], trial.plan.on, best.plan.on))
