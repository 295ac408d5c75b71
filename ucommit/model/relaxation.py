"""The relaxed commitment problem, decomposed by hour.

The master holds the units, the batteries and the risk exactly, and the network as cuts. Every cut
and every omission only relaxes it, so its proven bound is one on the exact problem at any time.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from relax.extension import Budget, Clock, is_approximation, name_of
from ucommit.model.copper_plate import balance_cuts, is_copper_plate
from ucommit.model.cvar import ConditionalValueAtRisk
from ucommit.model.fleet import Fleet
from ucommit.model.hour import Cut, HourProblem, Operation, Refusal, elastic_price
from ucommit.model.injections import Injections
from ucommit.model.master import slack_price
from ucommit.model.master_solver import MasterSolver
from ucommit.model.network_cuts import NetworkCuts
from ucommit.model.operations import first_operations, movable, operations_of
from ucommit.model.plan import Plan, Region
from ucommit.settings import Settings
from ucommit.study import NO_LOAD, Flags, Floats, Study

#: An hour is not solved again if the master is known to miss less than this part of its cost.
_SETTLED = 1e-4
#: What it counts for to give a subproblem its figures and read its cut, in nominal seconds.
_STATING_WORK = 0.003
#: Every cut serves every hour, so the first ones are made in only so many. Another form of the
#: network is tried in so many hours of each of two scenarios.
_FIRST_HOURS = 6
_PROBED_HOURS = 4


class NoSolutionError(Exception):
    """The network cannot serve an hour, whatever the units do."""

    def __init__(self, hour: int, refusal: Refusal) -> None:
        self.hour = hour
        self.refusal = refusal


class Relaxation:
    """The master, its pool of cuts, and the subproblem that adds to that.

    Attributes:
        form: That of the network, which the next cuts are made with.
        report: Called after each solve with the name of the step and its plan.
    """

    def __init__(
        self,
        study: Study,
        settings: Settings,
        clock: Clock,
        workers: int,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        self.solver = settings.solver
        self.clock = clock
        self.budget = Budget(clock)
        self.workers = workers
        self.effort = settings.effort
        self.tick = tick
        self.fleet = Fleet.of(study)
        self.injections = Injections(study, self.fleet)
        self.study = self.injections.study
        self.cvar = ConditionalValueAtRisk(self.study, self.fleet.scale, self.effort)
        self.pool = NetworkCuts(self.injections)
        self.master = MasterSolver(self.pool, self.cvar, self.budget, tick)
        self.is_copper_plate = is_copper_plate(study.network)
        self.form = settings.form
        self.report: Callable[[str, Plan], None] = lambda step, plan: None
        self.notes: list[str] = []
        #: What an hour costs on the network, by its commitment, its devices and its ramps.
        self._costs: dict[bytes, float] = {}
        self._networks: dict[str, list[HourProblem]] = {}
        self._turns = 0

    @property
    def proves(self) -> bool:
        """Whether the form of the network is a relaxation, and no approximation."""
        return not is_approximation(self.form)

    @property
    def free(self) -> Region:
        """Every commitment that the study allows."""
        return self.fleet.lower, self.fleet.upper

    @property
    def networks(self) -> list[HourProblem]:
        """The subproblem of each part of the grid."""
        return self._networks_in(self.form)

    def use(self, form: Any) -> None:
        """Make the cuts from now on with this form of the network."""
        self.form = form
        self._costs.clear()

    def added_by(self, form: Any, plan: Plan) -> float:
        """Estimate from a few hours how much more a plan costs on another form, in $."""
        operations = operations_of(self.injections, plan)
        count = _PROBED_HOURS * min(len(self.injections.scenarios), 2)
        hours = _across_the_load(operations, self.study, (np.arange(count) + 0.5) / count)
        before, after = (
            self._cut(hours, operations, self._networks_in(own)) for own in (self.form, form)
        )
        added = [
            sum(cut.cost for cut in after[hour]) - sum(cut.cost for cut in before[hour])
            for hour in sorted(before.keys() & after.keys())
        ]
        return float(np.mean(added or 0.0)) * self.study.hours

    def start(self) -> None:
        """Make first cuts, with every unit free to run from zero and the devices as expected."""
        cuts = balance_cuts() if self.is_copper_plate else self._first_cuts()
        for cut in cuts:
            self.pool.add(cut, range(self.injections.states))
        self.master.keeps_cuts = self.is_copper_plate

    def converge(
        self, step: str, region: Region, tolerance: float, rounds: int = 30, is_soft: bool = False
    ) -> Plan | None:
        """Solve and add cuts until they add less than ``tolerance`` of the objective."""
        plan = None
        values = []
        is_fixed = np.array_equal(*region)
        for _ in range(rounds):
            if (solved := self.solve(region, is_soft=is_soft)) is None:
                break
            before: Plan | None = plan
            plan = self.examine(solved)
            self.report(step, plan)
            small = tolerance * max(abs(plan.value), self.fleet.scale * 1e-3)
            # Cuts that change neither figure are as high as the subproblem can prove.
            stalled = before is not None and small / 20 > max(
                abs(plan.value - before.value), abs(plan.excess - before.excess)
            )
            # Where capacity binds, a sliver of losses keeps the excess high, and hardly costs more.
            values.append(plan.value)
            stalled |= not is_fixed and len(values) > 4 and plan.value - values[-4] < small / 2
            if plan.excess <= small or stalled or self.budget.stop:
                break
        return plan

    def solve(
        self, region: Region, weights: Floats | None = None, is_soft: bool = False
    ) -> Plan | None:
        """Solve the master, with the pool's cuts that it breaks. None if no solution is found.

        Args:
            weights: A price on each commitment, in $.
            is_soft: The reserve may fall short, at a price.
        """
        plan = None
        for attempt in range(3):
            if (solved := self.master.solve(region, weights, is_soft)) is None:
                return plan if self.clock.remaining <= 0 else None
            plan = solved
            breach = self.pool.borrow(plan) * self.fleet.scale
            if breach < 1e-4 * abs(plan.value) * (1 + 4 * attempt):
                break
        return plan

    def examine(self, plan: Plan) -> Plan:
        """Dispatch each hour of a plan on the network, and keep the cuts."""
        excess = 0.0 if self.is_copper_plate else self._network_excess(plan)
        loss_price = self.study.loss_weight * self.study.network.base_mva
        worth = plan.prices[:, self.cvar.samples.places] - loss_price
        return replace(plan, excess=excess + self.cvar.samples.hold_tail(plan.resources, worth))

    def _first_cuts(self) -> list[Cut]:
        operations = first_operations(self.injections)
        hours = _across_the_load(operations, self.study, np.linspace(0, 1, _FIRST_HOURS))
        found = self._cut(hours, operations, self.networks)
        return [cut for cuts in found.values() for cut in cuts]

    def _networks_in(self, form: Any) -> list[HourProblem]:
        if (name := name_of(form)) not in self._networks:
            injections = self.injections
            has_offers = bool(movable(injections).any())
            with self.clock.phase("build"):
                self._networks[name] = [
                    HourProblem(injections, form, self.solver, self.effort, part, has_offers)
                    for part in injections.live_parts
                ]
        return self._networks[name]

    def _in_this_round(self, plan: Plan, is_open: Flags) -> Flags:
        """Flag the open states to solve, by scenario and hour.

        Each hour takes the scenario that weighs most in the objective, and others in turn. Their
        cuts serve the rest too.
        """
        scenarios = self.injections.scenarios
        work = self.study.hours * sum(_STATING_WORK + own.problem.work for own in self.networks)
        count = max(int(self.effort.round_seconds / work), 2)
        if count >= len(scenarios):
            return is_open
        scenario = np.arange(len(scenarios))[:, None]
        hour = np.arange(self.study.hours)
        self._turns += count - 1
        turn = (scenario + hour * (count - 1) - self._turns) % len(scenarios)
        turn[scenarios.weights(plan.running_costs).argmax()] = -1
        rank = np.argsort(np.argsort(np.where(is_open, turn, np.inf), 0, kind="stable"), 0)
        return is_open & (rank < count)

    def _network_excess(self, plan: Plan) -> float:
        fleet = self.fleet
        injections = self.injections
        operations = operations_of(injections, plan)
        keys = [
            np.r_[own.u, own.fixed, own.low, own.high, own.offers[1:].ravel()].round(5).tobytes()
            for own in operations
        ]
        paid = slack_price(injections) * plan.slack
        paid += [
            fleet.cost(own.u, own.p).sum() + own.offers[0] @ own.offers[2] for own in operations
        ]
        missed = np.array([self._costs.get(key, np.inf) for key in keys]) - paid
        is_open = (missed > _SETTLED * np.abs(paid)).reshape(-1, self.study.hours)
        is_solved = self._in_this_round(plan, is_open)
        hours = np.flatnonzero(is_solved).tolist()
        missed[hours] = 0.0
        scarcity = (injections.shedding_price or elastic_price(injections)) * fleet.scale
        for hour, cuts in self._cut(hours, operations, self.networks).items():
            is_binary = not plan.fractional[injections.hour_of[hour]].any()
            for cut in cuts:
                if is_binary and cut.price > scarcity / 2:
                    self.pool.refusals.append(len(self.pool.cuts))
                self.pool.add(cut, [hour])
            self._costs[keys[hour]] = sum(cut.cost for cut in cuts)
            missed[hour] = self._costs[keys[hour]] - paid[hour]
        missed = missed.clip(0).reshape(is_open.shape)
        typical = np.where(is_solved, missed, 0.0).sum(axis=0) / is_solved.sum(axis=0).clip(1)
        added = np.where(is_open & ~is_solved, typical, missed).sum(axis=1)
        if not self.study.has_recourse:
            return float(added.sum())
        measure = injections.scenarios.risk_measure
        return measure(plan.running_costs + added) - measure(plan.running_costs)

    def _cut(
        self, hours: list[int], operations: list[Operation], networks: list[HourProblem]
    ) -> dict[int, list[Cut]]:
        """Return, for each hour whose subproblems were solved, a cut from each energised part."""
        may_be_dark = self.injections.parts.may_be_dark

        def is_dark(hour: int, network: HourProblem) -> bool:
            own = operations[hour]
            inside = network.inside
            offered = own.offers[0, inside[self.study.resources.place]]
            injected = np.r_[own.u[inside[self.fleet.place]], own.fixed[inside], offered]
            return bool(may_be_dark[hour, network.part] and np.all(np.abs(injected) <= NO_LOAD))

        def solve(task: tuple[int, HourProblem]) -> Cut | Refusal | None:
            hour, network = task
            if self.clock.remaining <= 0:
                return None
            self.tick()
            return network.cut(operations[hour], self.clock.remaining)

        tasks = [(t, own) for t in hours for own in networks if not is_dark(t, own)]
        with self.clock.phase("cuts"), ThreadPoolExecutor(self.workers) as pool:
            answers = list(pool.map(solve, tasks))
        self.budget.spend(sum(_STATING_WORK + network.problem.work for _, network in tasks))
        self.notes += [note for network in networks for note in network.problem.notes]

        cuts: dict[int, list[Cut]] = {}
        for (hour, network), answer in zip(tasks, answers, strict=True):
            if isinstance(answer, Refusal) and not may_be_dark[hour, network.part]:
                raise NoSolutionError(int(self.injections.hour_of[hour]), answer)
            if isinstance(answer, Cut):
                cuts.setdefault(hour, []).append(answer)
        return cuts


def _across_the_load(operations: list[Operation], study: Study, places: Floats) -> list[int]:
    """Return the states at some places, from 0 for the highest net load to 1 for the lowest."""
    active = slice(study.p_load.shape[1])
    order = np.argsort([own.fixed[active].sum() + own.offers[0].sum() for own in operations])
    return np.unique(order[(places * (len(order) - 1)).astype(int)]).tolist()
