"""The relaxed commitment problem, decomposed by hour.

The master holds the units, the batteries and the risk exactly, and the network as cuts. Every cut
and every omission only relaxes it, so its proven bound is one on the exact problem at any time.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from relax.extension import Clock, ConvexProblem
from ucommit.model.devices import add_storage
from ucommit.model.fleet import Fleet
from ucommit.model.hour import ELASTIC_PRICE, Cut, HourProblem
from ucommit.model.linear import Builder, rows
from ucommit.model.risk import Shortage
from ucommit.model.units import add_units
from ucommit.study import Flags, Floats, Study

#: A cut can be broken at this many typical prices, so that the master always has a solution.
_SLACK_PRICE = 3 * ELASTIC_PRICE
#: Each hour takes this many cuts from other hours at a time, and drops one after so many idle
#: solves.
_BORROWED, _PATIENCE = 2, 6
#: A commitment this near to 0 or 1 counts as binary.
BINARY = 1e-4


@dataclass(frozen=True, eq=False)
class Plan:
    """A solution of the master. Each array is by hour.

    Attributes:
        value: Its objective in $, without any weights on the commitment.
        excess: What the network and the left-out samples were found to add to that, if asked.
        bound: A proven bound on the master's optimum, or -inf.
        slack: By how much it breaks each hour's cuts.
        prices: Of each entry of an injection, in $/h per unit.
    """

    u: Floats
    p: Floats
    q: Floats
    charge: Floats
    discharge: Floats
    resources: Floats
    value: float
    bound: float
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
        is_proven_empty: The last solve proved that the master has no solution.
        report: Called after each solve with the name of the step and its plan.
    """

    def __init__(
        self, study: Study, form: str, solver: str | None, clock: Clock, workers: int
    ) -> None:
        self.study, self.solver, self.clock, self.workers = study, solver, clock, workers
        self.fleet = Fleet.of(study)
        self.shortage = Shortage(study, self.fleet.scale)
        self.use(form)
        self.normals, self.levels = np.zeros((0, self.network.size)), np.zeros(0)
        self.idle: dict[tuple[int, int], int] = {}
        self.security: list[tuple[int, float, Floats]] = []
        self.may = np.ones((2, study.hours, len(study.storage.name)), bool)
        self.report: Callable[[str, Plan], None] = lambda step, plan: None
        self.is_proven_empty = False
        self.loads = np.hstack([study.p_load, study.q_load])
        self._devices = rows(np.r_[study.storage.place, study.resources.place], self.network.size)

    def use(self, form: str) -> None:
        """Make the cuts from now on with this form of the network."""
        with self.clock.phase("build"):
            self.network = HourProblem(self.study, self.fleet, form, self.solver)

    def start(self) -> None:
        """Make first cuts, with every unit free to run from zero and the devices as expected."""
        fleet, study, u = self.fleet, self.study, self.fleet.upper * 1.0
        devices = np.hstack([np.zeros(self.may[0].shape), study.resources.expected])
        fixed = devices @ self._devices - self.loads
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
            before, plan = plan, self.examine(solved)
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
        fleet, hours = self.fleet, list(range(self.study.hours))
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
        fixed = (
            np.hstack([plan.discharge - plan.charge, plan.resources]) @ self._devices - self.loads
        )
        cuts = self._cut(hours, fixed, plan.u, plan.p, windows)
        paid = _SLACK_PRICE * fleet.scale * plan.slack
        excess = sum(
            max(cut.cost - fleet.cost(plan.u[t], plan.p[t]).sum() - paid[t], 0.0)
            for t, cut in cuts.items()
        )
        loss_price = self.study.loss_weight * self.study.network.base_mva
        worth = plan.prices[:, self.shortage.places] - loss_price
        return replace(plan, excess=excess + self.shortage.hold_tail(plan.resources, worth))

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
        self.normals = np.vstack([self.normals, *(cut.normal for cut in cuts.values())])
        self.levels = np.r_[self.levels, [cut.level for cut in cuts.values()]]
        return cuts

    def _borrow(self, plan: Plan) -> float:
        """Give each hour the cuts of the pool that it breaks most. Return about what they cost."""
        devices = np.hstack([plan.discharge - plan.charge, plan.resources]) @ self._devices
        injection = np.hstack([plan.p, plan.q]) @ self.network.feeds.T + devices - self.loads
        broken = self.levels - injection @ self.normals.T - plan.slack[:, None]
        for hour, worst in enumerate(np.argsort(-broken, axis=1)[:, :_BORROWED]):
            self.idle |= {(hour, int(cut)): 0 for cut in worst if broken[hour, cut] > 1e-6}
        return float(broken.max(axis=1, initial=0.0).sum() * self.fleet.scale)

    def _solve(
        self, lower: Flags, upper: Flags, weights: Floats | None, integer: bool
    ) -> Plan | None:
        study, fleet, model, hours = self.study, self.fleet, Builder(), self.study.hours
        units = add_units(model, study, fleet, lower, upper, integer)
        charge, discharge = add_storage(model, study, self.may)
        resources = model.variable(study.resources.lower, study.resources.upper)
        self.shortage.add(model, resources)
        slack = model.variable(np.zeros(hours), 1e3 * self.network.room, stated="lower")
        model.pay(_SLACK_PRICE * fleet.scale, slack)
        # Losses are all that is injected. The units' part of them is in their costs.
        loss_price = study.loss_weight * study.network.base_mva
        for sign, power in ((1, discharge), (-1, charge), (1, resources)):
            model.pay(sign * loss_price, power)
        served = np.r_[study.network.buses.in_service, study.network.dc_buses.in_service]
        constant = -loss_price * study.p_load[:, served].sum()

        hour, cut = np.array(list(self.idle), int).reshape(-1, 2).T
        normals, count = self.normals[cut], len(fleet)
        total = rows(hour, hours) @ slack if hour.size else None
        for columns, sign, power in (
            (self.network.columns[:count], 1, units.p),
            (self.network.columns[count:], 1, units.q),
            (study.storage.place, 1, discharge),
            (study.storage.place, -1, charge),
            (study.resources.place, 1, resources),
        ):
            if columns.size and total is not None:
                total = total + _within_hours(sign * normals[:, columns], hour, hours) @ power
        if total is not None:
            model.constraints.append(
                total >= self.levels[cut] + (normals * self.loads[hour]).sum(axis=1)
            )
        read = [units.u, units.p, units.q, charge, discharge, resources, slack]
        duals = model.constraints[-1:] if total is not None and not integer else []
        self._add_security(model, units.u)

        steering = cp.Constant(0.0) if weights is None else weights.ravel() @ units.u
        objective = (sum(model.costs) + steering) / fleet.scale
        found = self._run(model, objective, [*(own for own in read if own.size), *duals], integer)
        if found is None:
            return None
        value, bound, answers = found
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
            value=value * fleet.scale
            + constant
            - (0.0 if weights is None else float((weights * u).sum())),
            bound=bound * fleet.scale + constant
            if weights is None and not self.security
            else -np.inf,
            slack=used.ravel().clip(0),
            prices=fleet.scale * (rows(hour, hours).T @ (multipliers[:, None] * normals)),
        )

    def _add_security(self, model: Builder, u: cp.Expression) -> None:
        if self.security:
            hour, cost, saving = map(np.array, zip(*self.security, strict=True))
            hours, scale = self.study.hours, self.fleet.scale
            charge = model.variable(np.zeros(hours), cost.max() / scale + 1, stated="lower")
            model.constraints.append(
                rows(hour, hours) @ charge + _within_hours(saving / scale, hour, hours) @ u
                >= cost / scale
            )
            model.pay(scale, charge)

    def _run(
        self, model: Builder, objective: cp.Expression, read: list[cp.Expression], integer: bool
    ) -> tuple[float, float, list[Floats]] | None:
        """Return the value, a proven bound, and what was to be read, even past the time limit."""
        if integer:
            problem = cp.Problem(cp.Minimize(objective), model.constraints)
            problem.solve(
                cp.HIGHS, mip_rel_gap=5e-4, time_limit=float(np.clip(self.clock.remaining, 10, 1e6))
            )
            return (
                None
                if read[0].value is None
                else (problem.value, -np.inf, [np.array(own.value, float) for own in read])
            )
        proof = ConvexProblem(
            objective, model.constraints, ranges=model.ranges, solver=self.solver
        ).solve(read=read)
        self.is_proven_empty = proof.status == "infeasible"
        if proof.status != "solved":
            return None
        return proof.value, -np.inf if proof.bound is None else proof.bound, list(proof.read)


def _within_hours(values: Floats, hour: np.ndarray, hours: int) -> sp.csr_array:
    """Return the matrix whose row ``k`` has ``values[k]`` on the variables of ``hour[k]``."""
    count, width = values.shape
    columns = hour[:, None] * width + np.arange(width)
    return sp.csr_array(
        (values.ravel(), columns.ravel(), np.arange(count + 1) * width), (count, hours * width)
    )
