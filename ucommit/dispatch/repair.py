"""Change a commitment for what the exact equations have against it."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from relax import Result
from ucommit.dispatch.dispatcher import Dispatch
from ucommit.model.fleet import Fleet
from ucommit.study import Flags, Floats, Study


def repaired(study: Study, fleet: Fleet, dispatch: Dispatch, count: int) -> Flags:
    """Commit what each failed hour drew on, or else switch ``count`` units near its trouble."""
    on = dispatch.on.copy()
    for hour in dispatch.failed:
        failed = dispatch.hours[hour]
        result = failed.result
        if failed.needs_room:
            needed = fleet.needed_for(hour, failed.p)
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
