"""Switch one lane to an outage: its islands, what goes dark, and who holds what."""

import numpy as np

from relax.arrays import Ints
from relax.powerflow.batched.compiler import compiled, entry_point
from relax.powerflow.batched.data import (
    DEAD,
    HOLDS_VOLTAGE,
    UNREGULATED,
    Elements,
    Outages,
    Pattern,
    SetPoints,
    Tail,
    TailRules,
    Work,
)

#: Bits of an island's traits.
_SOURCE = 1
_LOAD = 2
_RESPONDS = 4
_REGULATES = 8
DARK = -1
TAIL_BALANCED = -2
#: The search for a way round a lost branch gives up after this many nodes.
_NEARBY = 300


@compiled
def trace_islands(grid: Elements, outages: Outages, k: int, work: Work, lane: int) -> None:
    """Remove outage ``k``'s elements, or none if it is -1, then label and describe the islands."""
    branch_on = work.branch_on[lane]
    unit_on = work.unit_on[lane]
    island = work.island[lane]
    traits = work.traits[lane]
    for b in range(len(branch_on)):
        branch_on[b] = grid.branch_on[b]
    for u in range(len(unit_on)):
        unit_on[u] = grid.unit_on[u]
        work.unit_responds[lane, u] = k < 0 or not len(outages.responds) or outages.responds[k, u]
    if k >= 0:
        for at in range(outages.branch_start[k], outages.branch_start[k + 1]):
            branch_on[outages.branches[at]] = False
        for at in range(outages.unit_start[k], outages.unit_start[k + 1]):
            unit_on[outages.units[at]] = False
    is_whole = k < 0 or _splits_nothing(grid, outages, k, work, lane)
    if not (is_whole and work.has_intact_islands[lane]):
        _label_islands(grid, work, lane)
    work.has_intact_islands[lane] = is_whole
    for j in range(work.islands[lane]):
        traits[j] = work.demand[lane, j]
    for u in range(len(unit_on)):
        if unit_on[u]:
            found = _REGULATES * grid.unit_regulates[u]
            if u < grid.generator_count:
                found |= _SOURCE * (grid.unit_limits[1, u] > 0) | _LOAD * (
                    grid.unit_limits[0, u] < 0
                )
                found |= _RESPONDS * (grid.participation[u] > 0 and work.unit_responds[lane, u])
            traits[island[grid.unit_node[u]]] |= found


@compiled
def _splits_nothing(grid: Elements, outages: Outages, k: int, work: Work, lane: int) -> bool:
    """Say whether a short search finds another way between the ends of each lost branch."""
    branch_on = work.branch_on[lane]
    queue = work.queue
    visited = work.visited
    for lost in range(outages.branch_start[k], outages.branch_start[k + 1]):
        visited[-1] += 1
        search = visited[-1]
        goal = grid.ends[1, outages.branches[lost]]
        queue[0] = grid.ends[0, outages.branches[lost]]
        visited[queue[0]] = search
        head = 0
        size = 1
        while head < min(size, _NEARBY) and visited[goal] != search:
            node = queue[head]
            head += 1
            for at in range(grid.link_start[node], grid.link_start[node + 1]):
                far = grid.link_node[at]
                if visited[far] != search and branch_on[grid.link_branch[at]]:
                    visited[far] = search
                    queue[size] = far
                    size += 1
        if visited[goal] != search:
            return False
    return True


@compiled
def _label_islands(grid: Elements, work: Work, lane: int) -> None:
    branch_on = work.branch_on[lane]
    island = work.island[lane]
    queue = work.queue
    link_start = grid.link_start
    link_node = grid.link_node
    link_branch = grid.link_branch
    demand = grid.load
    island.fill(-1)
    count = 0
    for root in range(len(island)):
        if island[root] >= 0:
            continue
        island[root] = count
        queue[0] = root
        head = 0
        size = 1
        found = 0
        while head < size:
            node = queue[head]
            head += 1
            found |= _LOAD * (demand[node] != 0)
            for at in range(link_start[node], link_start[node + 1]):
                far = link_node[at]
                if island[far] < 0 and branch_on[link_branch[at]]:
                    island[far] = count
                    queue[size] = far
                    size += 1
        work.demand[lane, count] = found
        count += 1
    work.islands[lane] = count


@entry_point
def tail_signatures(
    interior: int, grid: Elements, outages: Outages, work: Work, signatures: Ints
) -> None:
    """Describe how the tail's nodes are placed in the intact grid, then after each outage.

    An outage whose row equals the first leaves every converter in the role that it had.
    """
    island = work.island[0]
    for k in range(-1, len(signatures) - 1):
        trace_islands(grid, outages, k, work, 0)
        for i in range(interior, len(island)):
            first = interior
            while island[first] != island[i]:
                first += 1
            signatures[k + 1, i - interior] = 32 * first + work.traits[0, island[i]]
        for u in range(len(grid.unit_node)):
            if grid.unit_node[u] >= interior and work.unit_on[0, u] and grid.unit_regulates[u]:
                signatures[k + 1, grid.unit_node[u] - interior] |= 16


@compiled
def patch_admittances(
    grid: Elements,
    tail: Tail,
    rules: TailRules,
    outages: Outages,
    k: int,
    points: SetPoints,
    work: Work,
    lane: int,
    restore: bool,
) -> None:
    """Give a lane the admittances of outage ``k``, or else those of the intact grid again."""
    for at in range(outages.branch_start[k], outages.branch_start[k + 1]):
        branch = outages.branches[at]
        for part in range(4):
            slot = grid.branch_slot[part, branch]
            y = complex(work.y[2 * slot, lane], work.y[2 * slot + 1, lane])
            y = points.y[slot] if restore else y - grid.branch_y[part, branch]
            work.y[2 * slot, lane] = y.real
            work.y[2 * slot + 1, lane] = y.imag
            work.stale[grid.ends[part % 2, branch]] = True
    for at in range(outages.change_start[k], outages.change_start[k + 1]):
        slot = outages.change_slot[at]
        moved = work.y[2 * slot + 1, lane] + outages.change_b[at]
        work.y[2 * slot + 1, lane] = points.y[slot].imag if restore else moved
        work.stale[outages.change_node[at]] = True
    for c in range(len(tail.filter_b)):
        if rules.kind[outages.variant[k], tail.converters[0, c]] == DEAD:
            row = 2 * tail.filter_slot[c] + 1
            work.y[row, lane] = (
                points.y[tail.filter_slot[c]].imag
                if restore
                else work.y[row, lane] - tail.filter_b[c]
            )


@compiled
def assign_roles(
    pattern: Pattern,
    grid: Elements,
    rules: TailRules,
    variant: int,
    points: SetPoints,
    work: Work,
    lane: int,
) -> None:
    """Choose references and slack units, and set a lane's schedule, masks and reactive ranges."""
    island = work.island[lane]
    reference = work.reference[lane]
    slack = work.slack[lane]
    unit_on = work.unit_on[lane]
    score = work.island_sums[0]
    count = work.islands[lane]
    for j in range(count):
        reference[j] = 0 if work.traits[lane, j] & (_SOURCE | _LOAD) == _SOURCE | _LOAD else DARK
        score[j] = -np.inf
        slack[j] = -1
        work.extra[lane, j] = work.shortfall[lane, j] = 0.0
        work.agc_weight[0, lane, j] = work.agc_weight[1, lane, j] = 0.0
    for i in range(pattern.interior, len(island)):
        own = i - pattern.interior
        reference[island[i]] = (
            DARK
            if not rules.lit[variant, own]
            else TAIL_BALANCED
            if rules.forms_grid[variant, own]
            else 0
        )

    # As in the plain solver: a marked bus, else the one with the most capacity.
    capacity = work.island_sums[1]
    capacity.fill(0.0)
    for u in range(len(unit_on)):
        capacity[grid.unit_node[u]] += unit_on[u] * min(max(grid.unit_limits[1, u], 0.0), 1e6)
    for i in range(len(island)):
        j = island[i]
        merit = (
            grid.reference_score[i]
            if grid.reference_score[i] > 0
            else capacity[i] - 1e-12 * grid.node_entry[0, i]
        )
        if reference[j] >= 0 and merit > score[j]:
            score[j] = merit
            reference[j] = i
    if grid.single_slack:
        score.fill(-np.inf)
        for u in range(grid.generator_count):
            j = island[grid.unit_node[u]]
            merit = (
                np.inf if grid.unit_node[u] == reference[j] else min(grid.unit_limits[1, u], 1e9)
            )
            if unit_on[u] and reference[j] >= 0 and merit > score[j]:
                score[j] = merit
                slack[j] = u

    regime = work.regime[lane]
    q_range = work.q_range[lane]
    regime.fill(UNREGULATED)
    q_range.fill(0.0)
    for i in range(len(island)):
        role = reference[island[i]]
        if role == DARK:
            work.active[2 * i, lane] = work.active[2 * i + 1, lane] = 0.0
    for u in range(len(unit_on)):
        node = grid.unit_node[u]
        site = grid.unit_site[u]
        role = reference[island[node]]
        unit_on[u] &= role != DARK
        work.unit_responds[lane, u] &= unit_on[u]
        work.unit_p[lane, u] = points.p[u] * unit_on[u]
        if not unit_on[u]:
            continue
        work.scheduled[2 * node, lane] += points.p[u] * (u < grid.generator_count)
        if grid.unit_regulates[u] or (role == node and not grid.q_limits):
            regime[site] = HOLDS_VOLTAGE
            work.active[2 * node + 1, lane] = 0.0
            q_range[0, site] += grid.unit_limits[2, u]
            q_range[1, site] += grid.unit_limits[3, u]
        else:
            work.scheduled[2 * node + 1, lane] += points.x[grid.unit_entry[1, u]]
    for u in points.stop_order[0]:
        if work.unit_responds[lane, u]:
            work.agc_weight[0, lane, island[grid.unit_node[u]]] += grid.participation[u]
            work.agc_weight[1, lane, island[grid.unit_node[u]]] += 1.0
    for j in range(count):
        if slack[j] >= 0:
            reference[j] = grid.unit_node[slack[j]]
        if reference[j] >= 0:
            work.active[2 * reference[j], lane] = 0.0
