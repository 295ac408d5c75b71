"""AGC and the reactive limits of one lane."""

import numpy as np

from relax.arrays import Floats
from relax.powerflow.batched.compiler import compiled
from relax.powerflow.batched.data import (
    HOLDS_VOLTAGE,
    UNREGULATED,
    Elements,
    Pattern,
    SetPoints,
    Tail,
    Work,
)

#: A regime changes only for a fault above this, in per unit, so that rounding cannot flip it.
SWITCH_TOLERANCE = 1e-9


@compiled
def share_imbalance(grid: Elements, points: SetPoints, work: Work, lane: int) -> float:
    """Split each island's ``extra`` by the clipped rule, and add the result to ``work.wanted``.

    Where one unit more would go is written into ``work.spread``. Return the participation of the
    units that can still move, by which a change of that is noticed.
    """
    island = work.island[lane]
    reference = work.reference[lane]
    responds = work.unit_responds[lane]
    extra = work.extra[lane]
    weight = work.island_sums[0]
    left = work.island_sums[1]
    free = work.island_sums[2]
    demand = work.island_sums[3]
    node = grid.unit_node
    alpha = grid.participation
    unit_p = work.unit_p[lane]
    shortfall = work.shortfall[lane]
    wanted = work.wanted
    spread = work.spread
    scheduled = points.p
    sides = 0
    for j in range(work.islands[lane]):
        weight[j] = work.agc_weight[0, lane, j]
        left[j] = abs(extra[j])
        free[j] = work.agc_weight[1, lane, j]
        demand[j] = 0.0
        sides |= (reference[j] >= 0) << (extra[j] >= 0)
    # In the order in which they stop, units that cannot take their share give all that they have.
    for side in range(2):
        if not sides >> side & 1:
            continue
        sign = 2.0 * side - 1.0
        stops = points.stops[side]
        for u in points.stop_order[side]:
            j = island[node[u]]
            if not responds[u] or reference[j] < 0 or (extra[j] >= 0) != (side == 1):
                continue
            inverse = 1.0 / weight[j]
            size = left[j] * inverse
            if stops[u] < size:
                size = stops[u]
                left[j] -= alpha[u] * size
                weight[j] -= alpha[u]
                free[j] -= 1.0
            else:
                spread[2 * node[u], lane] += alpha[u] * inverse
            unit_p[u] = scheduled[u] + sign * alpha[u] * size
            wanted[2 * node[u], lane] += sign * alpha[u] * size
    any_spent = False
    moving = 0.0
    for j in range(work.islands[lane]):
        moving += weight[j] * (reference[j] >= 0 and free[j] > 0)
        spent = reference[j] >= 0 and free[j] == 0
        shortfall[j] = np.copysign(left[j], extra[j]) if spent else 0.0
        any_spent |= spent
    if any_spent:
        for i in range(len(island)):
            demand[island[i]] += max(grid.load[i].real, 0.0)
        for i in range(len(island)):
            j = island[i]
            if reference[j] >= 0 and free[j] == 0:
                part = (
                    max(grid.load[i].real, 0.0) / demand[j]
                    if demand[j] > 0
                    else 1.0 * (i == reference[j])
                )
                work.wanted[2 * i, lane] += part * shortfall[j]
                work.spread[2 * i, lane] += part
    return moving


@compiled
def reactive_duty(grid: Elements, work: Work, lane: int, site: int) -> float:
    """Return the reactive power that a node's regulating units supply."""
    row = 2 * grid.regulated[site] + 1
    regime = work.regime[lane, site]
    if regime == HOLDS_VOLTAGE:
        return work.power[row, lane] - work.wanted[row, lane]
    return work.q_range[lane, (regime + 1) // 2, site]


@compiled
def switch_regimes(
    grid: Elements, points: SetPoints, work: Work, lane: int, worst_only: bool
) -> bool:
    """Fix nodes that have passed a reactive limit, and free those that pull away from one."""
    regimes = work.regime[lane]
    low = work.q_range[lane, 0]
    high = work.q_range[lane, 1]
    faults = work.island_sums[0]
    power = work.power
    wanted = work.wanted
    scheduled = work.scheduled
    magnitude = work.magnitude
    worst = 0.0
    for site, node in enumerate(grid.regulated):
        faults[site] = 0.0
        if regimes[site] == HOLDS_VOLTAGE:
            duty = power[2 * node + 1, lane] - wanted[2 * node + 1, lane]
            faults[site] = max(duty - high[site], low[site] - duty)
        elif regimes[site] != UNREGULATED:
            faults[site] = (
                10.0 * regimes[site] * (magnitude[node, lane] - points.x[grid.node_entry[1, node]])
            )
        worst = max(worst, faults[site])
    threshold = max(SWITCH_TOLERANCE, 0.7 * worst * worst_only)
    for site, node in enumerate(grid.regulated):
        if faults[site] > threshold:
            row = 2 * node + 1
            old = regimes[site]
            new = 0 if old else 1 if power[row, lane] - wanted[row, lane] > high[site] else -1
            change = (high[site] if old + new > 0 else low[site]) * (1.0 if new else -1.0)
            scheduled[row, lane] += change
            wanted[row, lane] += change
            regimes[site] = new
            work.active[row, lane] = abs(new)
            work.stale[node] = True
    return worst > threshold


@compiled
def power_change(
    pattern: Pattern,
    tail: Tail,
    work: Work,
    lane: int,
    node: int,
    vector: Floats,
    tail_step: Floats,
) -> float:
    """Return the first-order change, along a step, in the active power leaving a node."""
    own = complex(work.voltage[2 * node, lane], work.voltage[2 * node + 1, lane])
    change = (
        work.power[2 * node, lane] * vector[2 * node + 1, lane]
        - work.power[2 * node + 1, lane] * vector[2 * node, lane]
    )
    for k in range(pattern.y_start[node], pattern.y_start[node + 1]):
        j = pattern.y_column[k]
        far = complex(work.voltage[2 * j, lane], work.voltage[2 * j + 1, lane])
        term = own * (complex(work.y[2 * k, lane], work.y[2 * k + 1, lane]) * far).conjugate()
        change += term.imag * vector[2 * j, lane] + term.real * vector[2 * j + 1, lane]
    if node >= pattern.interior:
        for k in range(len(tail_step)):
            change += tail.linear[2 * (node - pattern.interior), k] * tail_step[k]
    return change
