"""Change a commitment for what the exact equations have against it."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from relax import Result
from ucommit.model.fleet import Fleet
from ucommit.model.relaxation import Plan, Relaxation
from ucommit.search.dispatch import Dispatch, outputs
from ucommit.search.exact_hour import needs_wider_ramps
from ucommit.study import Flags, Floats, Study

#: With no price to go by, any one unit is hoped to secure an hour if at most this many are off.
_FEW_OFF = 8


def repaired(study: Study, fleet: Fleet, dispatch: Dispatch, count: int) -> Flags:
    """Commit what each failed hour drew on, or else switch ``count`` units near its trouble."""
    on = dispatch.on.copy()
    for hour in dispatch.failed:
        result = dispatch.hours[hour]
        if needs_wider_ramps(result):
            needed = fleet.needed_for(hour, outputs(study, result))
            on |= needed
            if np.any(needed & ~dispatch.on):
                continue
        table = result.shortfalls
        asked = np.isin([f"generator {k + 1}" for k in range(len(fleet))], table["element"])
        if (asked := asked & fleet.upper[hour]).any():
            on[hour] |= asked
            continue
        surplus = -table["p_mw"].sum() > table["q_mvar"].abs().sum()
        able = (
            on[hour] & ~fleet.lower[hour] & (fleet.p_min > 0)
            if surplus
            else ~on[hour] & fleet.upper[hour]
        )
        price = fleet.cost(np.ones(len(fleet)), fleet.p_max) / fleet.p_max.clip(1e-3)
        order = np.lexsort((-price if surplus else price, _hops(study, result)[fleet.place]))
        on[hour, order[able[order]][:count]] = not surplus
    return fleet.legalised(on)


def _hops(study: Study, result: Result) -> Floats:
    """Count the branches between each place and the bus of the largest shortfall."""
    buses = study.network.buses
    branches = study.network.branches
    places = study.p_load.shape[1]
    rows = {f"bus {number}": row for row, number in enumerate(buses.id.tolist())}
    worst = [rows[name] for name in result.shortfalls["element"] if name in rows]
    if not worst:
        return np.zeros(places)
    graph = sp.csr_array(
        (branches.in_service * 1.0, (branches.from_bus, branches.to_bus)), (places, places)
    )
    graph.eliminate_zeros()
    return shortest_path(graph, directed=False, unweighted=True, indices=worst[0])


def add_security_cuts(relaxation: Relaxation, plan: Plan, dispatch: Dispatch) -> None:
    """Tell the master what outages add to each hour's cost, and which idle units would lower it.

    An hour's prices come from the Benders loop, and so include the multipliers of the cuts of its
    outages. Where they exceed the master's, a unit's capacity is worth that premium. Like those
    cuts, this one is only locally true.
    """
    fleet = relaxation.fleet
    mva = relaxation.study.network.base_mva
    for hour, result in dispatch.hours.items():
        extra = (result.objective or 0.0) - fleet.cost(plan.u[hour], plan.p[hour]).sum()
        if extra <= 1e-3 * abs(plan.value) / len(plan.u):
            continue
        prices = np.nan_to_num(np.r_[result.buses["price"], result.dc_buses["price"]]) * mva
        idle = fleet.upper[hour] & ~dispatch.on[hour]
        saving = (
            idle
            * (prices - plan.prices[hour, : len(prices)])[fleet.place].clip(0)
            * fleet.p_max.clip(0)
        )
        if not result.secure and saving.sum() < 0.1 * extra and idle.sum() <= _FEW_OFF:
            saving = idle * extra
        relaxation.security.append((hour, extra, saving.clip(max=extra)))
