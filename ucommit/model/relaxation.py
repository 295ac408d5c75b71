"""The relaxed commitment problem, decomposed by hour.

The master holds the units, the batteries and the risk exactly, and the network as cuts. Every cut
and every omission only relaxes it, so its proven bound is one on the exact problem at any time.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from relax.extension import Bound, Clock, Proof
from ucommit.model.cvar import ConditionalValueAtRisk
from ucommit.model.fleet import Fleet
from ucommit.model.hour import Cut, HourProblem, Injections
from ucommit.model.linear import Master, rows
from ucommit.model.master import SLACK_PRICE, HourCuts, MasterProblem, within_hours
from ucommit.settings import Settings
from ucommit.study import Flags, Floats, Study

#: Each hour takes this many cuts from other hours at a time, and drops one after so many idle
#: solves.
_BORROWED = 2
_PATIENCE = 6
#: A commitment this near to 0 or 1 counts as binary.
BINARY = 1e-4


@dataclass(frozen=True, eq=False)
class Plan:
    """A solution of the master. Each array is by hour.

    Attributes:
        reserve: What each unit holds back.
        value: Its objective in $, without any weights on the commitment.
        excess: What the network and the left-out samples were found to add to that, if asked.
        bound: A proven bound on the master's optimum, which may be -inf.
        slack: By how much it breaks each hour's cuts.
        prices: Of each entry of an injection, in $/h per unit.
    """

    u: Floats
    p: Floats
    q: Floats
    charge: Floats
    discharge: Floats
    resources: Floats
    reserve: Floats
    value: float
    bound: Bound
    slack: Floats
    prices: Floats
    excess: float = 0.0

    @property
    def fractional(self) -> Flags:
        """Which commitments are not binary."""
        return (self.u > BINARY) & (self.u < 1 - BINARY)

    @property
    def on(self) -> Flags:
        """The commitment, rounded."""
        return self.u > 0.5

    @property
    def estimate(self) -> float:
        """What it would cost on the relaxed network."""
        return self.value + self.excess


class NoSolutionError(Exception):
    """The network cannot serve an hour, whatever the units do."""

    def __init__(self, hour: int) -> None:
        self.hour = hour


class Relaxation:
    """The master, its pool of cuts, and the subproblem that adds to that.

    Attributes:
        security: Local cuts on what outages cost: an hour, a cost, and what each unit saves.
        may: See :func:`~ucommit.model.devices.add_storage`.
        margin: Reserve to plan beyond the study's, by hour, as exact losses use some of it up.
        emptiness: If the last solve proved that the master has no solution, that proof.
        report: Called after each solve with the name of the step and its plan.
    """

    def __init__(self, study: Study, settings: Settings, clock: Clock, workers: int) -> None:
        self.study = study
        self.solver = settings.solver
        self.clock = clock
        self.workers = workers
        self.effort = settings.effort
        self.fleet = Fleet.of(study)
        self.cvar = ConditionalValueAtRisk(study, self.fleet.scale, self.effort)
        self.injections = Injections(study, self.fleet)
        self.use(settings.form)
        self.cuts: list[Cut] = []
        self.normals = np.zeros((0, self.network.size))
        self.levels = np.zeros(0)
        self.idle: dict[tuple[int, int], int] = {}
        self.security: list[tuple[int, float, Floats]] = []
        self.may = np.ones((2, study.hours, len(study.storage.name)), bool)
        self.margin = np.zeros(study.hours)
        self.report: Callable[[str, Plan], None] = lambda step, plan: None
        self.emptiness: Bound | None = None
        self.notes: list[str] = []

    def use(self, form: Any) -> None:
        """Make the cuts from now on with this form of the network."""
        with self.clock.phase("build"):
            self.network = HourProblem(self.injections, form, self.solver, self.effort)

    def start(self) -> None:
        """Make first cuts, with every unit free to run from zero and the devices as expected."""
        fleet = self.fleet
        study = self.study
        u = self.fleet.upper * 1.0
        fixed = self.injections.without_units(np.zeros(self.may[0].shape), study.resources.expected)
        windows = [(own * fleet.p_min.clip(max=0), own * fleet.p_max.clip(0)) for own in u]
        # Every cut serves every hour, so a few hours across the range of load are enough.
        order = np.argsort(fixed[:, : study.p_load.shape[1]].sum(axis=1))
        hours = np.unique(order[np.linspace(0, study.hours - 1, 6).astype(int)])
        middle = u * (fleet.p_min + fleet.p_max) / 2
        self._cut(hours.tolist(), fixed, u, middle, windows)
        self.idle = {
            (hour, cut): 0 for hour in range(study.hours) for cut in range(len(self.levels))
        }

    def converge(
        self,
        step: str,
        lower: Flags,
        upper: Flags,
        tolerance: float,
        weights: Floats | None = None,
        integer: bool = False,
        rounds: int = 30,
    ) -> Plan | None:
        """Solve and add cuts until they add less than ``tolerance`` of the objective."""
        plan = None
        for _ in range(rounds):
            if (solved := self.solve(lower, upper, weights, integer)) is None:
                break
            before = plan
            plan = self.examine(solved)
            self.report(step, plan)
            small = tolerance * max(abs(plan.value), self.fleet.scale * 1e-3)
            # Cuts that change neither figure are as high as the subproblem can prove.
            stalled = before is not None and small / 20 > max(
                abs(plan.value - before.value), abs(plan.excess - before.excess)
            )
            if plan.excess <= small or stalled or self.clock.remaining <= 0:
                break
        return plan

    def examine(self, plan: Plan) -> Plan:
        """Dispatch each hour of a plan on the network, and keep the cuts."""
        fleet = self.fleet
        hours = list(range(self.study.hours))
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
        cuts = self._cut(hours, fixed, plan.u, plan.p, windows)
        paid = SLACK_PRICE * fleet.scale * plan.slack
        excess = sum(
            max(cut.cost - fleet.cost(plan.u[t], plan.p[t]).sum() - paid[t], 0.0)
            for t, cut in cuts.items()
        )
        loss_price = self.study.loss_weight * self.study.network.base_mva
        worth = plan.prices[:, self.cvar.samples.places] - loss_price
        return replace(plan, excess=excess + self.cvar.samples.hold_tail(plan.resources, worth))

    def solve(
        self, lower: Flags, upper: Flags, weights: Floats | None = None, integer: bool = False
    ) -> Plan | None:
        """Solve the master, with the pool's cuts that it breaks. None if it has no solution.

        Args:
            weights: A price on each commitment, in $.
        """
        for attempt in range(1 if integer else 3):
            with self.clock.phase("solve"):
                plan = self._solve(lower, upper, weights, integer)
            if plan is None or self._borrow(plan) < 1e-4 * abs(plan.value) * (1 + 4 * attempt):
                break
        return plan

    def cannot_serve(self, hour: int) -> bool:
        """Say whether some cut is proved to exclude every injection that an hour could have."""
        study = self.study
        fleet = self.fleet
        injections = self.injections
        may_run = np.tile(fleet.upper[hour], 2)
        least = np.r_[
            np.r_[fleet.p_min, fleet.q_min].clip(max=0) * may_run,
            -study.storage.power,
            study.resources.lower[hour],
        ]
        most = np.r_[
            np.r_[fleet.p_max, fleet.q_max].clip(0) * may_run,
            study.storage.power,
            study.resources.upper[hour],
        ]
        slopes = self.normals[:, np.r_[injections.columns, injections.devices]]
        highest = np.maximum(slopes * least, slopes * most).sum(axis=1)
        return bool(np.any(highest - self.normals @ injections.loads[hour] < self.levels - 1e-6))

    def _cut(
        self,
        hours: list[int],
        fixed: Floats,
        u: Floats,
        p: Floats,
        windows: list[tuple[Floats, Floats]],
    ) -> dict[int, Cut]:
        def solve(hour: int) -> Cut | str:
            if self.clock.remaining <= 0:
                return "time_limit"
            return self.network.cut(
                fixed[hour], u[hour], p[hour], windows[hour], self.clock.remaining
            )

        with self.clock.phase("cuts"), ThreadPoolExecutor(self.workers) as pool:
            answers = dict(zip(hours, pool.map(solve, hours), strict=True))
        if short := [hour for hour, answer in answers.items() if answer == "infeasible"]:
            raise NoSolutionError(short[0])
        cuts = {hour: cut for hour, cut in answers.items() if isinstance(cut, Cut)}
        self.idle |= {(hour, len(self.levels) + k): 0 for k, hour in enumerate(cuts)}
        self.cuts += cuts.values()
        self.notes += self.network.problem.notes
        self.normals = np.vstack([self.normals, *(cut.normal for cut in cuts.values())])
        self.levels = np.r_[self.levels, [cut.level for cut in cuts.values()]]
        return cuts

    def _borrow(self, plan: Plan) -> float:
        """Give each hour the cuts of the pool that it breaks most. Return about what they cost."""
        injection = self.injections.of(plan.p, plan.q, plan.discharge - plan.charge, plan.resources)
        broken = self.levels - injection @ self.normals.T - plan.slack[:, None]
        for hour, worst in enumerate(np.argsort(-broken, axis=1)[:, :_BORROWED]):
            self.idle |= {(hour, int(cut)): 0 for cut in worst if broken[hour, cut] > 1e-6}
        return float(broken.max(axis=1, initial=0.0).sum() * self.fleet.scale)

    def _solve(
        self, lower: Flags, upper: Flags, weights: Floats | None, integer: bool
    ) -> Plan | None:
        fleet = self.fleet
        hours = self.study.hours
        hour, cut = np.array(list(self.idle), int).reshape(-1, 2).T
        normals = self.normals[cut]
        cuts = HourCuts(hour, normals, self.levels[cut])
        master = MasterProblem(
            self.injections, self.cvar, cuts, lower, upper, self.may, integer, self.margin
        )
        read = master.decisions
        duals = [] if master.cut_rows is None or integer else [master.cut_rows]
        self._add_security(master.model, read[0])
        wanted = [*(own for own in read if own.size), *duals]
        found = self._run(master, weights, wanted, integer)
        proof: dict[str, Any] = {"hour": hour, "cut": cut, "risk": self.cvar.samples.snapshot()}
        proof["certificate"] = found.certificate
        is_relaxation = not self.security and bool(self.may.all()) and not self.margin.any()
        is_empty = found.status == "infeasible" and is_relaxation and weights is None
        self.emptiness = Bound(np.inf, proof) if is_empty else None
        if found.status != "solved":
            return None
        bound = Bound(-np.inf)
        if found.bound is not None and is_relaxation and weights is None:
            bound = Bound(master.in_dollars(found.bound), proof)
        answers = list(found.read)
        u, p, q, *rest, used = (
            answers.pop(0).reshape(hours, -1) if own.size else np.zeros((hours, 0)) for own in read
        )
        multipliers = answers[0] if duals else np.zeros(len(hour))
        if duals:
            aged = zip(self.idle.items(), multipliers > 1e-6, strict=True)
            self.idle = {
                key: 0 if binds else idle + 1
                for (key, idle), binds in aged
                if binds or idle < _PATIENCE
            }
        u = u.clip(lower, upper)
        return Plan(
            u,
            p.clip(u * fleet.p_min, u * fleet.p_max),
            q,
            *rest,  # type: ignore[arg-type, misc]
            value=master.in_dollars(found.value)
            - (0.0 if weights is None else float((weights * u).sum())),
            bound=bound,
            slack=used.ravel().clip(0),
            prices=fleet.scale * (rows(hour, hours).T @ (multipliers[:, None] * normals)),
        )

    def _add_security(self, model: Master, u: cp.Expression) -> None:
        if self.security:
            hour, cost, saving = map(np.array, zip(*self.security, strict=True))
            hours = self.study.hours
            scale = self.fleet.scale
            charge = model.variable(
                "outages", np.zeros(hours), np.full(hours, cost.max() / scale + 1)
            )
            covered = rows(hour, hours) @ charge + within_hours(saving / scale, hour, hours) @ u
            model.limit("outages", -covered, -cost / scale)
            model.pay(scale, charge)

    def _run(
        self, master: MasterProblem, weights: Floats | None, read: list[Any], integer: bool
    ) -> Proof:
        """Solve the master, even past the time limit."""
        if not integer:
            convex = master.problem(self.solver, weights)
            found = convex.solve(read=read)
            self.notes += convex.notes
            return found
        problem = cp.Problem(cp.Minimize(master.objective(weights)), master.model.constraints)
        seconds = float(np.clip(self.clock.remaining, 10, 1e6))
        problem.solve(cp.HIGHS, mip_rel_gap=5e-4, time_limit=seconds)
        if read[0].value is None:
            return Proof("failed", np.nan, None, ())
        return Proof(
            "solved", problem.value, None, tuple(np.array(own.value, float) for own in read)
        )
