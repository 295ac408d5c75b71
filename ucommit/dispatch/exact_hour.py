"""Solve one hour of a schedule on the exact equations.

The running units and the resources are free, each at its own cost. Ipopt takes far longer to give
up on an hour than to solve it, and its failure names no unit. So the hour is also given dear power
from its batteries and from beyond the ramps, which its neighbours then have to make room for, and
still dearer power from the units that are off. It is done only if it uses none of that.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

import relax
from relax import Network, Result
from relax.extension import limited_opf, make_table
from ucommit.dispatch.hour_task import (
    Hour,
    HourTask,
    WithDevices,
    cost_curve,
    for_network,
    outputs_of,
)
from ucommit.model.parts import energised_places
from ucommit.study import Flags, Floats

#: Dear power up to this much from an element, in per unit, is the solver's rounding.
_UNUSED = 2e-7
#: As parts of the price of standby power: that of power which other hours must make room for, and
#: that of reserve, which a new plan has to find.
BORROWING = 1 / 3
_LACKING_RESERVE = 2 / 3
#: An hour that draws on idle units is solved again with their power so many times dearer.
_INSISTING = 100.0


def solve_hour(task: HourTask) -> Hour:
    """Dispatch an hour on the intact grid."""
    intact = _intact(task, task.price)
    if not intact.draws_on_idle_units:
        return intact
    # A little reactive power may have been cheaper than a large move of what is free.
    insisting = _intact(task, _INSISTING * task.price)
    return insisting if insisting.p.size else intact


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
    return Hour(result, outputs_of(network, result), storage, resources)


def _intact(task: HourTask, standby_price: float) -> Hour:
    network = task.network
    units = network.generators
    count = len(units)
    is_lit = energised_places(network)
    standby = task.may_start[:count] & ~units.in_service & is_lit[units.bus]
    backed, held = _backed(network, standby, standby_price, BORROWING * task.price)
    flexible = WithDevices(backed, [*task.resources, *task.batteries], is_lit)

    weights = np.zeros((len(task.most), len(flexible.network.generators)))
    weights[:, : len(backed.generators)] = np.hstack([task.weights, task.weights[:, held]])
    result = limited_opf(flexible.network, weights, task.most, _LACKING_RESERVE * task.price)
    if not result.ac_feasible:
        return Hour(result, *np.zeros((3, 0)))

    p = outputs_of(network, result)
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
    return Hour(for_network(network, result), p, planned, resources)


def _backed(
    network: Network, standby: Flags, price: float, twin_price: float
) -> tuple[Network, Flags]:
    """Put the standby units in service, and add a twin for the range that a unit's ramps bar.

    Also return which units have a twin.
    """
    units = network.generators
    dear, less_dear = (
        np.array(cost_curve(network, ((-1.0, y), (0.0, 0.0), (1.0, y))))
        for y in (price, twin_price)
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
