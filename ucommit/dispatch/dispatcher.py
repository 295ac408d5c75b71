"""Dispatch a binary schedule on the exact equations, hour by hour.

Each hour may use the room that the ramps and the reserve leave between its two neighbours. So the
even hours are solved side by side, and then the odd ones, and the ramps hold throughout. An hour
that needs more room, or its batteries, gets the other hours moved.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from relax import Network
from relax.extension import Workers
from ucommit.dispatch.exact_hour import BORROWING, as_planned, solve_hour
from ucommit.dispatch.flexibility import resource_curves, storage_range
from ucommit.dispatch.hour_task import Device, Hour, HourTask
from ucommit.dispatch.projection import obeying_ramps, obeying_storage
from ucommit.model.copper_plate import is_copper_plate
from ucommit.model.injections import Injections
from ucommit.model.linear import each_hour
from ucommit.model.plan import Plan
from ucommit.model.relaxation import Relaxation
from ucommit.schedule import Schedule
from ucommit.study import Flags, Floats, Study

_PASSES = 8
#: An hour asks its neighbours for this much more room than it lacked, as they will want some too.
_OVERSHOOT = 0.5
#: A unit that is off gives power at this many typical prices, and at least at so many times the
#: price of the dearest unit and of a shortage, so that each of those is used first.
_STANDBY_PRICE = 30.0
_STANDBY_RATIO = 9.0
#: A dearer shortage is priced at this many typical prices, as Ipopt would lose the costs beside it.
_DEAREST_SHORTAGE = 300.0
#: An hour is solved again for this much more room, as a part of its generation.
_WORTH_POLISHING = 5e-3
#: A power that has moved by less, in per unit, leaves its hour solved.
_STILL = 1e-7

Window = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class Dispatch:
    """Each hour's outcome, of which those in ``failed`` have no feasible point.

    Attributes:
        shed: The plan's, by hour and by bus of a dc network.
    """

    on: Flags
    shed: Floats
    hours: dict[int, Hour]
    failed: list[int]

    def by_hour(self, name: str) -> Floats:
        """Return the ``p``, the ``storage`` or the ``resources`` of every hour."""
        return np.array([getattr(self.hours[hour], name) for hour in range(len(self.on))])

    def points(self, injections: Injections) -> Floats:
        """Return each hour's, as the cuts on outages read them."""
        return injections.points(self.on, *map(self.by_hour, ("p", "storage", "resources")))

    def schedules(self, generators: int) -> list[Schedule]:
        """Return its one scenario."""
        return [self.schedule(generators)]

    def schedule(self, generators: int) -> Schedule:
        """Return it in the checker's terms."""
        results = [self.hours[hour].result for hour in range(len(self.on))]
        return Schedule(
            self.on[:, :generators],
            self.by_hour("storage"),
            self.by_hour("resources"),
            [result.state for result in results],
            shed=self.shed,
            actions=[result.actions for result in results],
        )


@dataclass(eq=False)
class Draft:
    """A plan on its way to a dispatch. Its powers are those of the hours that are done.

    Attributes:
        weight: What it costs to move each hour's powers.
        windows: The range of each unit's output that an hour was last solved with.
    """

    plan: Plan
    p: Floats
    storage: Floats
    resources: Floats
    moves_batteries: bool
    weight: Floats
    done: dict[int, Hour] = field(default_factory=dict)
    windows: dict[int, Window] = field(default_factory=dict)

    @classmethod
    def of(cls, study: Study, plan: Plan, moves_batteries: bool = True) -> Draft:
        """Return one with no hour done."""
        weight = np.ones(study.hours)
        storage = obeying_storage(study.storage, plan.discharge - plan.charge, weight)
        resources = plan.resources.clip(study.resources.lower, study.resources.upper)
        return cls(plan, plan.p.copy(), storage, resources, moves_batteries, weight)

    def accept(self, hour: int, solved: Hour) -> None:
        """Take an hour as done."""
        self.done[hour] = solved
        self.p[hour] = solved.p
        self.storage[hour] = solved.storage
        self.weight[hour] = max(self.weight[hour], 2.0)


class Dispatcher:
    """Remembers the hours that it has solved, so that a changed schedule costs only its changes."""

    def __init__(self, relaxation: Relaxation, workers: Workers[None]) -> None:
        self.relaxation = relaxation
        self.study = study = relaxation.study
        self.fleet = fleet = relaxation.fleet
        self.workers = workers
        self._known: dict[Hashable, Hour] = {}
        self._storage_range = storage_range(study.storage, study.hours)

        samples = relaxation.cvar.samples
        self._risk_price = min(samples.price * samples.is_charged, _DEAREST_SHORTAGE * fleet.scale)
        dearest = max(
            self._risk_price,
            fleet.marginal_cost(fleet.p_max).max(),
            np.abs(study.resources.price).max(initial=0.0),
        )
        self._standby_price = max(_STANDBY_PRICE * fleet.scale, _STANDBY_RATIO * dearest)

        added = study.loss_weight * study.network.base_mva
        self._priced = {
            name: [_with_added_price(curve, added) for curve in getattr(study.network, name).p_cost]
            for name in ("generators", "dc_generators")
        }

    def dispatch(self, plan: Plan) -> Dispatch:
        """Solve every hour. If the batteries cannot save one, it says which units it needs."""
        dispatch = self._dispatch(plan, moves_batteries=True)
        lacks_room = any(dispatch.hours[hour].needs_room for hour in dispatch.failed)
        if lacks_room and len(self.study.storage.name):
            return self._dispatch(plan, moves_batteries=False)
        return dispatch

    def _dispatch(self, plan: Plan, moves_batteries: bool) -> Dispatch:
        draft = Draft.of(self.study, plan, moves_batteries)
        keys = [self._key(draft, hour) for hour in range(self.study.hours)]
        self._recall(draft, keys)

        failed: dict[int, Hour] = {}
        for _ in range(_PASSES):
            self._make_room(draft)
            failed = self._solve_open_hours(draft)
            if hopeless := {t: own for t, own in failed.items() if self._is_stuck(plan.on, t, own)}:
                failed = hopeless
            if hopeless or not failed:
                break
            for hour, own in failed.items():
                self._ask_for_room(draft, hour, own)

        if not failed:
            self._polish(draft)
        self._known |= {keys[hour]: own for hour, own in draft.done.items()}
        return Dispatch(plan.on, plan.shed, draft.done | failed, sorted(failed))

    def _key(self, draft: Draft, hour: int) -> Hashable:
        """Return what an hour's dispatch is remembered by."""
        devices = np.r_[draft.storage[hour], draft.resources[hour]]
        return hour, draft.plan.on[hour].tobytes(), devices.tobytes()

    def _without_solving(self, draft: Draft, keys: Sequence[Hashable]) -> dict[int, Hour]:
        """Return the hours that are remembered. On one bus, the plan is a dispatch already."""
        if not is_copper_plate(self.study.network):
            return {t: self._known[key] for t, key in enumerate(keys) if key in self._known}
        plan = draft.plan
        return {
            t: as_planned(
                self._network(draft, t),
                plan.p[t],
                draft.storage[t].copy(),
                draft.resources[t],
                plan.prices[t, 0],
            )
            for t in range(self.study.hours)
        }

    def _recall(self, draft: Draft, keys: Sequence[Hashable]) -> None:
        """Take the hours that need no solve, unless they would now leave the reserve short."""
        plan = draft.plan
        if self.study.constraints is not None:
            # An hour's share of them depends on all the other hours.
            self._known.clear()
        found = self._without_solving(draft, keys)
        found = {hour: own for hour, own in found.items() if own.is_solved}
        p = np.array([found[t].p if t in found else own for t, own in enumerate(plan.p)])
        is_short = self.fleet.headroom(plan.on, p).sum(axis=1) < self.study.firm_reserve - 1e-5
        for hour, own in found.items():
            if not is_short[hour : hour + 2].any():
                draft.accept(hour, own)

    def _make_room(self, draft: Draft) -> None:
        """Obey the ramps and the batteries' energy. An hour that this moves is no longer done."""
        p = obeying_ramps(self.fleet, draft.plan.on, draft.p, draft.weight)
        storage = obeying_storage(self.study.storage, draft.storage, draft.weight)
        moved = np.abs(np.hstack([p - draft.p, storage - draft.storage])).max(axis=1)
        draft.done = {hour: own for hour, own in draft.done.items() if moved[hour] < _STILL}
        draft.p = p
        draft.storage = storage

    def _solve_open_hours(self, draft: Draft) -> dict[int, Hour]:
        """Solve the hours that are not done, and return those that fail."""
        failed = {}
        for parity in (0, 1):
            hours = [t for t in range(parity, self.study.hours, 2) if t not in draft.done]
            for hour, outcome in zip(hours, self._solve(draft, hours), strict=True):
                if outcome.is_solved:
                    draft.accept(hour, outcome)
                else:
                    failed[hour] = outcome
        return failed

    def _ask_for_room(self, draft: Draft, hour: int, failed: Hour) -> None:
        lacking = failed.p - failed.p.clip(*self._window(draft, hour))
        draft.p[hour] = failed.p + _OVERSHOOT * lacking
        draft.storage[hour] += (1 + _OVERSHOOT) * (failed.storage - draft.storage[hour])
        draft.weight[hour] = 10 * max(draft.weight[hour], 2.0)

    def _polish(self, draft: Draft) -> None:
        """Solve again each even hour that was held by a ramp which its neighbours have eased."""
        even = sorted(set(draft.windows) & set(range(0, self.study.hours, 2)))
        hours = [t for t in even if self._is_eased(draft, t, draft.p[t], draft.windows[t])]
        for hour, outcome in zip(hours, self._solve(draft, hours), strict=True):
            if outcome.is_solved:
                draft.accept(hour, outcome)

    def _is_eased(self, draft: Draft, hour: int, p: Floats, window: Window) -> bool:
        """Say whether some outputs that a window has held would now have much more room."""
        low, high = window
        new_low, new_high = self._window(draft, hour)
        eased = (p < low + 1e-5) * (low - new_low) + (p > high - 1e-5) * (new_high - high)
        return bool(eased[draft.plan.on[hour]].sum() > _WORTH_POLISHING * np.abs(p).sum())

    def _solve(self, draft: Draft, hours: Sequence[int]) -> list[Hour]:
        draft.windows |= {hour: self._window(draft, hour) for hour in hours}
        return self._run([self._job(draft, hour) for hour in hours])

    def _job(self, draft: Draft, hour: int) -> tuple[Any, ...]:
        """Return the function that solves an hour, and then its arguments."""
        return solve_hour, self._task(draft, hour)

    def _run(self, jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
        outcomes = []
        for outcome in self.workers.map(_apply, jobs):
            self.relaxation.tick()
            outcomes.append(outcome)
        return outcomes

    def _task(self, draft: Draft, hour: int) -> HourTask:
        study = self.study
        fleet = self.fleet
        on = draft.plan.on
        count = len(study.network.generators)
        holders = on[hour] & fleet.offers_reserve
        available = draft.p[hour] + fleet.headroom(on, draft.p)[hour]
        reserve = study.firm_reserve[hour]

        planned = draft.resources[hour]
        curves = resource_curves(
            study, self.relaxation.cvar.samples, hour, planned, self._risk_price
        )
        resources = zip(study.resources.place, planned, curves, strict=True)
        weights, most = self._own_limits(draft, hour)
        return HourTask(
            network=_within(self._network(draft, hour), *draft.windows[hour]),
            resources=[Device(place=at, planned=x, curve=curve) for at, x, curve in resources],
            batteries=self._batteries(draft, hour),
            may_start=fleet.upper.max(axis=0),
            weights=np.vstack([holders[:count], weights]),
            most=np.r_[available @ holders - reserve if reserve > 0 else np.inf, most],
            price=self._standby_price,
        )

    def _own_limits(self, draft: Draft, hour: int) -> tuple[Floats, Floats]:
        """Return an hour's terms of the user's constraints. The hours share what room is left."""
        study = self.study
        count = len(study.network.generators)
        if (own := study.constraints) is None:
            return np.zeros((0, count)), np.zeros(0)
        by_output = own.on("output")
        on, p = draft.plan.on[:, :count], draft.p[:, :count]
        room = -own.excess(study.units.initial_hours > 0, on, p)
        by_hour = abs(by_output) @ each_hour(study.hours, np.ones((count, 1))) > 0
        weights = by_output[:, hour * count : (hour + 1) * count].toarray()
        rows = weights.any(axis=1)
        return weights[rows], weights[rows] @ p[hour] + room[rows] / by_hour.sum(axis=1)[rows]

    def _batteries(self, draft: Draft, hour: int) -> list[Device]:
        """Let each battery leave its plan at the price of power that other hours must give."""
        price = BORROWING * self._standby_price
        least, most = (own[hour] for own in self._storage_range)
        batteries = []
        for place, *ends, x in zip(
            self.study.storage.place, least, most, draft.storage[hour], strict=True
        ):
            corners = sorted({x, *(end for end in ends if abs(end - x) > 1e-5)})
            curve = tuple((own, price * abs(own - x)) for own in corners) * draft.moves_batteries
            batteries.append(Device(place=place, planned=x, curve=curve))
        return batteries

    def _window(self, draft: Draft, hour: int) -> Window:
        """Return the outputs that the ramps allow, and that leave the next hour its reserve."""
        on = draft.plan.on
        p = draft.p
        low, high = self.fleet.window(on, p, hour)
        later = hour + 1
        if later == self.study.hours or self.study.firm_reserve[later] <= 0:
            return low, high

        headroom = self.fleet.headroom(on, p)[later]
        wanted = self.relaxation.effort.kept_reserve * self.study.firm_reserve[later]
        available = p[later] + min(wanted / max(headroom.sum(), 1e-9), 1.0) * headroom
        floor = np.where(on[later] & on[hour], available - self.fleet.ramps[0], -np.inf)
        return np.maximum(low, np.minimum(floor, p[hour])), high

    def _is_stuck(self, on: Flags, hour: int, failed: Hour) -> bool:
        """Say whether only another commitment can help an hour."""
        return not failed.needs_room or bool(np.any(self.fleet.needed_for(hour, failed.p) & ~on))

    def _network(self, draft: Draft, hour: int) -> Network:
        on = draft.plan.on[hour, : len(self.study.network.generators)]
        network = self.study.network_with(hour, on, draft.storage[hour], draft.resources[hour])
        return replace(
            network, **{k: getattr(network, k).replace(p_cost=v) for k, v in self._priced.items()}
        )


def _apply(_: None, solve: Callable[..., Any], *arguments: Any) -> Any:
    return solve(*arguments)


def _within(network: Network, low: Floats, high: Floats) -> Network:
    units = network.generators
    low, high = (own[: len(units)].clip(units.p_min, units.p_max) for own in (low, high))
    return replace(network, generators=units.replace(window_min=low, window_max=high))


def _with_added_price(curve: Any, price: float) -> Any:
    if curve.points:
        return replace(curve, points=tuple((x, y + price * x) for x, y in curve.points))
    constant, linear, square = (*curve.polynomial, 0.0, 0.0, 0.0)[:3]
    return replace(curve, polynomial=(constant, linear + price, square))
