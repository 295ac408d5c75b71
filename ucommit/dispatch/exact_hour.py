"""Solve one hour of a schedule on the exact equations.

The running units and the resources are free, each at its own cost. Ipopt takes far longer to give
up on an hour than to solve it, and its failure names no unit. So the hour is also given dear power
from its batteries and from beyond the ramps, which its neighbours then have to make room for, and
still dearer power from the units that are off. It is done only if it uses none of that.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import relax
from relax import Network, Result
from relax.extension import Clock, limited_opf, make_table
from ucommit.dispatch.flexibility import Corners
from ucommit.model.parts import energised_places
from ucommit.study import Flags, Floats, Ints

#: Dear power up to this much from an element, in per unit, is the solver's rounding.
_UNUSED = 2e-7
#: As parts of the price of standby power: that of power which other hours must make room for, and
#: that of reserve, which a new plan has to find.
BORROWING = 1 / 3
_LACKING_RESERVE = 2 / 3
#: An hour that draws on idle units is solved again with their power so many times dearer.
_INSISTING = 100.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Device:
    """A resource or a battery that may inject other than planned, by the cost of what it does."""

    place: int
    planned: float
    curve: Corners


@dataclass(frozen=True, eq=False, kw_only=True)
class HourTask:
    """One hour, in per unit.

    Attributes:
        network: With the hour's commitment and ramps, and the planned injections off its loads.
        may_start: The units that could be committed.
        reserve_holders, most_output: The units whose total output is limited by the reserve.
        price: Of standby power, in $/h per unit.
    """

    network: Network
    resources: list[Device]
    batteries: list[Device]
    may_start: Flags
    reserve_holders: Flags
    most_output: float
    price: float


@dataclass(frozen=True, eq=False)
class Hour:
    """What became of a task. The powers are in per unit, and empty if Ipopt found no point.

    Attributes:
        result: For the hour's own network. If it failed, its ``shortfalls`` may name idle units.
        p, storage, resources: What each unit of the fleet, battery and resource gives.
        needs_room: It fails only for the other hours, and those powers are the ones that it needs.
        is_cut_short: The time was up before it had been secured.
    """

    result: Result
    p: Floats
    storage: Floats
    resources: Floats
    needs_room: bool = False
    is_cut_short: bool = False

    @property
    def is_solved(self) -> bool:
        """Whether it has a feasible point."""
        return bool(self.result.ac_feasible)

    @property
    def draws_on_idle_units(self) -> bool:
        """Whether it has a point, but only with power from units that are off."""
        return bool(self.p.size) and not (self.is_solved or self.needs_room)


def solve_hour(task: HourTask, security: dict[str, Any] | None, clock: Clock) -> Hour:
    """Dispatch an hour, and then secure it for as long as there is time.

    Args:
        security: The options of :func:`relax.scopf`, or None for the intact grid alone.
    """
    intact = _intact(task, task.price)
    if intact.draws_on_idle_units:
        # A little reactive power may have been cheaper than a large move of what is free.
        insisting = _intact(task, _INSISTING * task.price)
        intact = insisting if insisting.p.size else intact
    if security is None or not intact.is_solved:
        return intact

    # A secure dispatch knows nothing of the reserve, so it must not curtail that away.
    secure = _secured(task, task.resources, intact, security, clock)
    output = secure.p[: len(task.reserve_holders)] @ task.reserve_holders
    if output > task.most_output + _UNUSED and any(own.curve for own in task.resources):
        held = [_held_at(own, x) for own, x in zip(task.resources, intact.resources, strict=True)]
        secure = _secured(task, held, intact, security, clock)
    return secure


def as_planned(
    network: Network, p: Floats, storage: Floats, resources: Floats, price: float
) -> Hour:
    """Return the power flow of an hour on one bus, where the plan's outputs are exact already.

    Args:
        price: The plan's, in $/h per unit.
    """
    buses = network.buses
    vm = np.clip(1.0, buses.vm_min, buses.vm_max)
    units = network.generators.replace(p=p, vm=vm[0])
    result = relax.power_flow(replace(network, buses=buses.replace(vm=vm), generators=units))
    if result.ac_feasible:
        result = replace(result, buses=result.buses.assign(price=price / network.base_mva))
    return Hour(result, _outputs(network, result), storage, resources)


def _intact(task: HourTask, standby_price: float) -> Hour:
    network = task.network
    units = network.generators
    count = len(units)
    is_lit = energised_places(network)
    standby = task.may_start[:count] & ~units.in_service & is_lit[units.bus]
    backed, held = _backed(network, standby, standby_price, BORROWING * task.price)
    flexible = _WithDevices(backed, [*task.resources, *task.batteries], is_lit)

    weights = np.zeros(len(flexible.network.generators))
    weights[: len(backed.generators)] = np.r_[task.reserve_holders, task.reserve_holders[held]]
    result = limited_opf(flexible.network, weights, task.most_output, _LACKING_RESERVE * task.price)
    if not result.ac_feasible:
        return Hour(result, *np.zeros((3, 0)))

    p = _outputs(network, result)
    beyond_ramps = (
        result.generators["p_mw"].to_numpy()[count : len(backed.generators)] / network.base_mva
    )
    resources, storage = np.split(flexible.injections(result), [len(task.resources)])
    planned = np.array([own.planned for own in task.batteries])
    borrowed = np.abs(np.r_[beyond_ramps, storage - planned])
    table = result.generators.iloc[:count]
    used = np.hypot(table["p_mw"], table["q_mvar"])[standby]
    if used.max() > _UNUSED * network.base_mva:
        return Hour(_drawn_on(result, used), p, storage, resources)
    if borrowed.max(initial=0.0) > _UNUSED:
        lacking = borrowed.sum() * network.base_mva
        message = f"The ramps and the batteries leave {lacking:.6g} MW too little room."
        p[:count][held] += beyond_ramps
        failed = replace(result, ac_feasible=False, message=message)
        return Hour(failed, p, storage, resources, needs_room=True)

    p[:count] *= units.in_service
    return Hour(_for_network(network, result), p, planned, resources)


def _secured(
    task: HourTask, resources: list[Device], intact: Hour, security: dict[str, Any], clock: Clock
) -> Hour:
    """Return the secure dispatch, or the intact one if there is no time or no point for it."""
    if (seconds := clock.remaining) <= 0:
        return replace(intact, is_cut_short=True)

    flexible = _WithDevices(task.network, resources, energised_places(task.network))
    limit = seconds if np.isfinite(seconds) else None
    result = relax.scopf(
        flexible.network, master="ac", bound=None, workers=1, time_limit=limit, **security
    )
    is_cut_short = result.status == "time_limit"
    if not result.ac_feasible:
        return replace(intact, is_cut_short=is_cut_short)
    p = _outputs(task.network, result)
    hour = Hour(_for_network(task.network, result), p, intact.storage, flexible.injections(result))
    return replace(hour, is_cut_short=is_cut_short)


def _held_at(device: Device, injection: float) -> Device:
    return replace(device, curve=((injection, 0.0),))


class _WithDevices:
    """A network in which each device that can move is a generator.

    That generator can only take power back, from a load that has the device at its most. So it is
    no source that could keep an island lit after an outage, just as the device is none.
    """

    def __init__(self, network: Network, devices: list[Device], is_lit: Flags) -> None:
        count = len(network.buses)
        places = np.array([own.place for own in devices], int)
        planned = np.array([own.planned for own in devices])
        curves = [own.curve if is_lit[own.place] else () for own in devices]
        self._most = np.array(
            [own[-1][0] if own else x for own, x in zip(curves, planned, strict=True)]
        )
        self._mva = network.base_mva

        moves = np.array([len(own) > 1 for own in curves], bool)
        self._ac = np.flatnonzero(moves & (places < count))
        self._dc = np.flatnonzero(moves & (places >= count))
        load = np.r_[network.buses.p_load, network.dc_buses.p_load]
        load -= np.bincount(places, self._most - planned, len(load))

        def columns(rows: Ints) -> dict[str, Any]:
            shifted = [tuple((x - self._most[k], y) for x, y in curves[k]) for k in rows]
            costs = [_curve(network, own) for own in shifted]
            least = [own[0][0] for own in shifted]
            return {"p_min": least, "p_max": 0.0, "p_cost": costs, "is_internal": True}

        self.network = replace(
            network,
            buses=network.buses.replace(p_load=load[:count]),
            dc_buses=network.dc_buses.replace(p_load=load[count:]),
            generators=network.generators.append(
                len(self._ac), bus=places[self._ac], q_min=0.0, q_max=0.0, **columns(self._ac)
            ),
            dc_generators=network.dc_generators.append(
                len(self._dc), dc_bus=places[self._dc] - count, **columns(self._dc)
            ),
        )

    def injections(self, result: Result) -> Floats:
        """Return what each device injects in a result for that network."""
        injections = self._most.copy()
        for rows, table in ((self._ac, result.generators), (self._dc, result.dc_generators)):
            injections[rows] += table["p_mw"].to_numpy()[len(table) - len(rows) :] / self._mva
        return injections


def _curve(network: Network, corners: Corners) -> Any:
    return replace(network.generators.p_cost[0], polynomial=(), points=corners)


def _backed(
    network: Network, standby: Flags, price: float, twin_price: float
) -> tuple[Network, Flags]:
    """Put the standby units in service, and add a twin for the range that a unit's ramps bar.

    Also return which units have a twin.
    """
    units = network.generators
    dear, less_dear = (
        np.array(_curve(network, ((-1.0, y), (0.0, 0.0), (1.0, y)))) for y in (price, twin_price)
    )
    changes = {k: getattr(units, k).clip(max=0) for k in ("p_min", "q_min")}
    changes |= {k: getattr(units, k).clip(0) for k in ("p_max", "q_max")}
    changes |= {"p_cost": dear, "q_cost": dear, "window_min": -np.inf, "window_max": np.inf}
    backed = units.without_curves(standby).replace(
        in_service=units.in_service | standby,
        **{k: np.where(standby, new, getattr(units, k)) for k, new in changes.items()},
    )
    below = (units.p_min - units.window_min).clip(max=0)
    above = (units.p_max - units.window_max).clip(0)
    if (held := units.in_service & (above - below > _UNUSED)).any():
        backed = backed.append(
            int(held.sum()),
            bus=units.bus[held],
            p_min=below[held],
            p_max=above[held],
            q_min=0.0,
            q_max=0.0,
            p_cost=less_dear,
        )
    return replace(network, generators=backed), held


def _drawn_on(result: Result, used: pd.Series) -> Result:
    """Mark a result as failed for the apparent power, in MVA, that it took from idle units."""
    worst = result.generators.loc[used[used > 0.1 * used.max()].sort_values().index[::-1]]
    names = [f"generator {k}" for k in worst["id"]]
    columns = {k: worst[k].to_numpy() for k in ("p_mw", "q_mvar")}
    return replace(
        result,
        ac_feasible=False,
        message=f"{used.sum():.6g} MVA is needed from units that are off, most from {names[0]}.",
        shortfalls=make_table("shortfalls", {"element": names, **columns}),
    )


def _outputs(network: Network, result: Result) -> Floats:
    """Return the active power of a network's own units, which may be the first of a result's."""
    ac = result.generators["p_mw"].iloc[: len(network.generators)]
    dc = result.dc_generators["p_mw"].iloc[: len(network.dc_generators)]
    return np.r_[ac, dc] / network.base_mva


def _for_network(network: Network, result: Result) -> Result:
    """Take out of a result's tables the generators that were added or put in service for it."""
    units = network.generators
    table = result.generators.iloc[: len(units)]
    shares = units.participation * units.in_service
    table = table.assign(
        in_service=units.in_service,
        participation=shares / (shares.sum() or 1.0),
        **{key: table[key].where(units.in_service, 0.0) for key in ("p_mw", "q_mvar")},
    )
    dc_table = result.dc_generators.iloc[: len(network.dc_generators)]
    return replace(result, generators=table, dc_generators=dc_table)
