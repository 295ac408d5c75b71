"""Commit the units that outages need.

Each dispatch gives the master cuts on its outages, and the master then chooses another commitment.
If that leaves an outage insecure, units are added for it, and each of them is then tried without.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import binary_dilation, label

from relax.extension import NOT_FOUND, SECURE_TOLERANCE
from ucommit.dispatch.hour_task import Hour
from ucommit.dispatch.secure_dispatcher import SecureDispatcher
from ucommit.model.dispatch_cuts import cuts_of, on_commitment_alone
from ucommit.model.plan import Plan
from ucommit.model.violation_cuts import HourAndOutage
from ucommit.search.driver import Candidate, Driver
from ucommit.study import Flags, Floats

#: If an outage must be secured, a cut that asks for other units weighs so many times its penalty.
_INSISTING = 100.0
#: Beyond this violation, in per unit, a cut says little about which unit is needed.
_MILD = 0.5
#: The rounds end after so many in a row that have gained nothing.
_IDLE_ROUNDS = 2
#: Units may be added so many hours before and after one that is insecure.
_REPAIR_HOURS = 8


@dataclass(frozen=True, eq=False)
class Secured:
    """A schedule, with what the search has made of its outages. Its audit leaves those out.

    Attributes:
        penalties: In $, of the outages that have one.
    """

    candidate: Candidate
    penalties: dict[HourAndOutage, float]
    insecure: frozenset[HourAndOutage]

    @property
    def on(self) -> Flags:
        """The commitment."""
        return self.candidate.dispatch.on


class Security:
    """The search of one run.

    Args:
        sets_aside: The fewest outages are to be insecure, whatever that costs.
        say: Shows progress.
    """

    def __init__(
        self,
        driver: Driver,
        dispatcher: SecureDispatcher,
        sets_aside: bool,
        say: Callable[[str], None],
    ) -> None:
        self.driver = replace(driver, dispatcher=dispatcher, feasible=[], notes=[])
        self.dispatcher = dispatcher
        self.commitment = driver.commitment
        self.commitment.searching = driver.strategy.securing
        self.relaxation = driver.relaxation
        self.cuts = driver.relaxation.master.violations
        self._sets_aside = sets_aside
        self._insistence = _INSISTING if sets_aside else 1.0
        self._say = say
        self._learnt: set[Hour] = set()

    def secured(self, plain: Candidate) -> Candidate:
        """Return the best schedule that is found, from the best one without outages."""
        relaxation = self.relaxation
        if self._sets_aside and self._has_time:
            self._say("... the outages that no commitment secures")
            with relaxation.clock.phase("dispatch"):
                self.dispatcher.set_aside_unsecurable(plain.plan)
            for hour, names in enumerate(self.dispatcher.set_aside):
                self.cuts.set_aside |= {(hour, name) for name in names}

        plan = self._chosen() if self.cuts.state_broken(plain.plan) else None
        best = self._dispatched(plan or plain.plan)
        if plan and np.isinf(best.candidate.objective):
            best = self._dispatched(plain.plan)
        if np.isinf(best.candidate.objective):
            return plain
        best, cheapest = self._by_rounds(best)
        best = self._better(best, self._repaired(cheapest))
        return self._without_hopeless(self._or_every_unit(best)).candidate

    def objective(self, secured: Secured) -> float:
        """Return a schedule's cost with the penalties of the outages that are kept, in $."""
        kept = (own for pair, own in secured.penalties.items() if self._is_kept(pair))
        return secured.candidate.objective + sum(kept)

    @property
    def _has_time(self) -> bool:
        return self.relaxation.clock.remaining > 0

    def _is_open(self, best: Secured) -> bool:
        objective = self.objective(best)
        is_wide = objective - self.commitment.bound > self.commitment.target * abs(objective)
        return self._has_time and (is_wide or (self._sets_aside and bool(self._insecure(best))))

    def _worthwhile(self, best: Secured) -> float:
        return 2 * self.commitment.tolerance * abs(self.objective(best))

    def _is_kept(self, pair: HourAndOutage) -> bool:
        return pair[1] not in self.dispatcher.set_aside[pair[0]]

    def _insecure(self, secured: Secured) -> list[HourAndOutage]:
        return sorted(filter(self._is_kept, secured.insecure))

    def _better(self, first: Secured, second: Secured) -> Secured:
        def rank(secured: Secured) -> tuple[bool, int, float]:
            objective = self.objective(secured)
            return np.isinf(objective), self._sets_aside * len(self._insecure(secured)), objective

        return min(first, second, key=rank)

    def _by_rounds(self, first: Secured) -> tuple[Secured, Secured]:
        """Choose and dispatch in turn. Return the best schedule, and the cheapest of all."""
        best = cheapest = first
        idle = 0
        for _ in range(self.relaxation.effort.security_rounds):
            if idle == _IDLE_ROUNDS or not self._is_open(best):
                break
            if (plan := self._chosen(cheapest)) is None:
                break
            enough = self.objective(cheapest) - self._worthwhile(cheapest)
            if plan.estimate > enough and not self._insecure(cheapest):
                break
            trial = self._dispatched(plan)
            has_fewer = len(self._insecure(trial)) < len(self._insecure(best))
            idle = 0 if has_fewer or self.objective(trial) < enough else idle + 1
            best = self._better(best, trial)
            cheapest = min(cheapest, trial, key=self.objective)
        return best, cheapest

    def _chosen(self, known: Secured | None = None) -> Plan | None:
        """Let the master choose a commitment with all that it has learnt."""
        commitment = self.commitment
        root = commitment.root()
        incumbent = None if known is None else commitment.fixed(known.on)
        return root and self.driver.strategy.method.again(commitment, root, incumbent)

    def _repaired(self, start: Secured) -> Secured:
        """Add units for the outages that are insecure. Then try to stop each of them."""
        best = latest = start
        for _ in range(self.relaxation.effort.repairs):
            if not (self._has_time and self._insecure(latest)):
                break
            if np.array_equal(on := self._with_more_units(latest), latest.on):
                break
            latest = self._changed(latest, on)
            best = self._better(best, latest)
        return self._without_spare(best, best.on & ~start.on)

    def _with_more_units(self, secured: Secured) -> Flags:
        """Return the cheapest commitment that adds what the insecure hours lack."""
        injections = self.relaxation.injections
        dispatch = secured.candidate.dispatch
        points = dispatch.points(injections)
        hours = sorted({hour for hour, _ in self._insecure(secured)})
        lacking = [
            cut
            for hour in hours
            if (found := dispatch.hours[hour].outages)
            for cut in on_commitment_alone(injections, hour, points[hour], found)
        ]
        on = secured.on
        near = binary_dilation(np.isin(np.arange(len(on)), hours), iterations=_REPAIR_HOURS)
        region = (on, on | (near[:, None] & self.relaxation.fleet.upper))
        with self.cuts.with_only(lacking, self._insistence):
            plan = self.commitment.best_in(region)
        return on if plan is None else plan.on

    def _without_spare(self, best: Secured, added: Flags) -> Secured:
        """Try each run of hours in which a unit was added without it, the dearest first."""
        fleet = self.relaxation.fleet
        runs, count = label(added, structure=[[0, 1, 0]] * 3)
        idling = fleet.cost(np.ones(len(fleet)), fleet.p_min)
        stakes = np.array([((runs == k + 1) * idling).sum() for k in range(count)])
        for k in np.argsort(-stakes, kind="stable")[: self.relaxation.effort.tried_stops] + 1:
            on = fleet.legalised(best.on & (runs != k))
            if self._has_time and count > 1 and not np.array_equal(on, best.on):
                best = self._better(best, self._changed(best, on))
        return best

    def _or_every_unit(self, best: Secured) -> Secured:
        """If outages are still insecure, try the schedule that runs every unit."""
        fleet = self.relaxation.fleet
        every_unit = fleet.legalised(fleet.upper)
        if not (self._has_time and self._insecure(best)) or np.array_equal(every_unit, best.on):
            return best
        with self.cuts.with_only():
            plan = self.commitment.fixed(every_unit)
        if plan is None or plan.fails.any():
            return best
        if not self._sets_aside and plan.estimate >= self.objective(best):
            return best
        return self._better(best, self._dispatched(plan))

    def _without_hopeless(self, best: Secured) -> Secured:
        """Set aside each hour's worst outage and dispatch again, until the others are secure."""
        while self._sets_aside and self._has_time and (insecure := self._insecure(best)):
            by_penalty = sorted(insecure, key=lambda pair: best.penalties.get(pair, 0.0))
            for hour, name in dict(by_penalty).items():
                self.dispatcher.set_aside[hour][name] = {"reason": NOT_FOUND, "conflicts_with": []}
                self.cuts.set_aside.add((hour, name))
            best = self._better(best, self._changed(best, best.on))
        return best

    def _changed(self, secured: Secured, on: Flags) -> Secured:
        """Dispatch another commitment. The hours that it does not touch stay as they are."""
        dispatch = secured.candidate.dispatch
        fleet = self.relaxation.fleet
        storage = dispatch.by_hour("storage")
        plan = replace(
            secured.candidate.plan,
            u=on * 1.0,
            p=dispatch.by_hour("p").clip(on * fleet.least, on * fleet.most),
            charge=(-storage).clip(0),
            discharge=storage.clip(0),
            resources=dispatch.by_hour("resources"),
        )
        return self._dispatched(plan)

    def _dispatched(self, plan: Plan) -> Secured:
        """Secure each hour of a plan, and give the master what that shows."""
        candidate = self.driver.realise(plan)
        dispatch = candidate.dispatch
        if dispatch.failed:
            return Secured(candidate, {}, frozenset())

        points = dispatch.points(self.relaxation.injections)
        # The hours' own searches do not see a blackout, but the proven cuts do.
        penalties = {
            pair: own * self.cuts.price for pair, own in self.cuts.proven_violations(points).items()
        }
        insecure = {
            pair for pair, own in penalties.items() if own > SECURE_TOLERANCE * self.cuts.price
        }
        for hour, solved in sorted(dispatch.hours.items()):
            if (found := solved.outages) is None:
                continue
            for k in np.flatnonzero(found.penalty).tolist():
                pair = hour, found.outages[k]
                penalties[pair] = max(penalties.get(pair, 0.0), found.penalty[k])
            insecure |= {(hour, found.outages[k]) for k in np.flatnonzero(found.is_insecure)}
            if solved not in self._learnt:
                violations = {
                    name: own / self.cuts.price for (t, name), own in penalties.items() if t == hour
                }
                self._learn_from(hour, solved, points[hour], violations)

        secured = Secured(candidate, penalties, frozenset(insecure))
        cost = self.objective(secured)
        self._say(f"... {cost:,.2f} $ with its outages; {len(self._insecure(secured))} insecure")
        return secured

    def _learn_from(
        self, hour: int, solved: Hour, point: Floats, violations: dict[str, float]
    ) -> None:
        found = solved.outages
        assert found is not None
        self._learnt.add(solved)
        self.cuts.observe(hour, point, violations)
        injections = self.relaxation.injections
        self.cuts.add(cuts_of(injections, hour, point, found))
        # Where a flow is violated or a power flow fails, the master has enough to learn.
        if found.cuts.excess.max(initial=0.0) < _MILD and not np.any(
            found.cuts.is_flow & (found.cuts.excess > SECURE_TOLERANCE)
        ):
            self.cuts.add(on_commitment_alone(injections, hour, point, found), self._insistence)
