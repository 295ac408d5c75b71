"""The relaxed commitment problem, decomposed by hour.

The master holds the units, the batteries and the risk exactly, and the network as cuts. Every cut
and every omission only relaxes it, so its proven bound is one on the exact problem at any time.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from relax.extension import Budget, Clock, is_approximation
from ucommit.model.copper_plate import balance_cuts, is_copper_plate
from ucommit.model.cvar import ConditionalValueAtRisk
from ucommit.model.fleet import Fleet
from ucommit.model.hour import ELASTIC_PRICE, Cut, HourProblem, Refusal
from ucommit.model.injections import Injections
from ucommit.model.master import SLACK_PRICE
from ucommit.model.master_solver import MasterSolver
from ucommit.model.network_cuts import NetworkCuts
from ucommit.model.plan import BINARY, Plan, Region
from ucommit.settings import Settings
from ucommit.study import NO_LOAD, Floats, Study

#: An hour is not solved again if the master is known to miss less than this part of its cost.
_SETTLED = 1e-4
#: What it counts for to give a subproblem its figures and read its cut, in nominal seconds.
_STATING_WORK = 0.003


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
        self.study = study
        self.solver = settings.solver
        self.clock = clock
        self.budget = Budget(clock)
        self.workers = workers
        self.effort = settings.effort
        self.tick = tick
        self.fleet = Fleet.of(study)
        self.cvar = ConditionalValueAtRisk(study, self.fleet.scale, self.effort)
        self.injections = Injections(study, self.fleet)
        self.pool = NetworkCuts(self.injections)
        self.master = MasterSolver(self.pool, self.cvar, self.budget, tick)
        self.is_copper_plate = is_copper_plate(study.network)
        self.form = settings.form
        self.report: Callable[[str, Plan], None] = lambda step, plan: None
        self.notes: list[str] = []
        #: What an hour costs on the network, by its commitment, its devices and its ramps.
        self._costs: dict[bytes, float] = {}

    @property
    def proves(self) -> bool:
        """Whether the form of the network is a relaxation, and no approximation."""
        return not is_approximation(self.form)

    @property
    def free(self) -> Region:
        """Every commitment that the study allows."""
        return self.fleet.lower, self.fleet.upper

    @cached_property
    def networks(self) -> list[HourProblem]:
        """The subproblem of each part of the grid."""
        with self.clock.phase("build"):
            return [
                HourProblem(self.injections, self.form, self.solver, self.effort, part)
                for part in self.injections.live_parts
            ]

    def use(self, form: Any) -> None:
        """Make the cuts from now on with this form of the network."""
        self.form = form
        self._costs.clear()
        vars(self).pop("networks", None)

    def start(self) -> None:
        """Make first cuts, with every unit free to run from zero and the devices as expected."""
        cuts = balance_cuts() if self.is_copper_plate else self._first_cuts()
        for cut in cuts:
            self.pool.add(cut, range(self.study.hours))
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
        fleet = self.fleet
        study = self.study
        u = fleet.upper * 1.0
        idle = np.zeros((study.hours, len(study.storage.name)))
        fixed = self.injections.without_units(idle, study.resources.expected)
        windows = [(own * fleet.p_min.clip(max=0), own * fleet.p_max.clip(0)) for own in u]
        # Every cut serves every hour, so a few hours across the range of load are enough.
        order = np.argsort(fixed[:, : study.p_load.shape[1]].sum(axis=1))
        hours = np.unique(order[np.linspace(0, study.hours - 1, 6).astype(int)])
        middle = u * (fleet.p_min + fleet.p_max) / 2
        found = self._cut(hours.tolist(), fixed, u, middle, windows)
        return [cut for cuts in found.values() for cut in cuts]

    def _network_excess(self, plan: Plan) -> float:
        fleet = self.fleet
        windows = []
        for hour, (u, p) in enumerate(zip(plan.u, plan.p, strict=True)):
            low, high = fleet.window(plan.u > BINARY, plan.p, hour)
            is_on = u > 1 - BINARY
            windows.append(
                (
                    np.where(is_on, low, np.minimum(u * fleet.p_min, p)),
                    np.where(is_on, high, np.maximum(u * fleet.p_max, p)),
                )
            )
        fixed = self.injections.without_units(plan.discharge - plan.charge, plan.resources)
        keys = [
            np.r_[u, own, *window].round(5).tobytes()
            for u, own, window in zip(plan.u, fixed, windows, strict=True)
        ]
        paid = SLACK_PRICE * fleet.scale * plan.slack
        paid += [fleet.cost(u, p).sum() for u, p in zip(plan.u, plan.p, strict=True)]
        missed = np.array([self._costs.get(key, np.inf) for key in keys]) - paid
        hours = np.flatnonzero(missed > _SETTLED * np.abs(paid)).tolist()
        missed[hours] = 0.0
        for hour, cuts in self._cut(hours, fixed, plan.u, plan.p, windows).items():
            for cut in cuts:
                if cut.price > ELASTIC_PRICE / 2 * fleet.scale and not plan.fractional[hour].any():
                    self.pool.refusals.append(len(self.pool.cuts))
                self.pool.add(cut, [hour])
            self._costs[keys[hour]] = sum(cut.cost for cut in cuts)
            missed[hour] = self._costs[keys[hour]] - paid[hour]
        return float(missed.clip(0).sum())

    def _cut(
        self,
        hours: list[int],
        fixed: Floats,
        u: Floats,
        p: Floats,
        windows: list[tuple[Floats, Floats]],
    ) -> dict[int, list[Cut]]:
        """Return, for each hour whose subproblems were solved, a cut from each energised part."""
        may_be_dark = self.injections.parts.may_be_dark

        def is_dark(hour: int, network: HourProblem) -> bool:
            injected = np.r_[u[hour][network.inside[self.fleet.place]], fixed[hour][network.inside]]
            return bool(may_be_dark[hour, network.part] and np.all(np.abs(injected) <= NO_LOAD))

        def solve(task: tuple[int, HourProblem]) -> Cut | Refusal | None:
            hour, network = task
            if self.clock.remaining <= 0:
                return None
            self.tick()
            return network.cut(fixed[hour], u[hour], p[hour], windows[hour], self.clock.remaining)

        tasks = [(t, own) for t in hours for own in self.networks if not is_dark(t, own)]
        with self.clock.phase("cuts"), ThreadPoolExecutor(self.workers) as pool:
            answers = list(pool.map(solve, tasks))
        self.budget.spend(sum(_STATING_WORK + network.problem.work for _, network in tasks))
        self.notes += [note for network in self.networks for note in network.problem.notes]

        cuts: dict[int, list[Cut]] = {}
        for (hour, network), answer in zip(tasks, answers, strict=True):
            if isinstance(answer, Refusal) and not may_be_dark[hour, network.part]:
                raise NoSolutionError(hour, answer)
            if isinstance(answer, Cut):
                cuts.setdefault(hour, []).append(answer)
        return cuts
