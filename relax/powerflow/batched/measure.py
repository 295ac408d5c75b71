"""Reduce a solved lane to figures and limit rows, so that its voltages need not be kept."""

import numpy as np

from relax.arrays import Ints
from relax.powerflow.batched import data
from relax.powerflow.batched.compiler import compiled
from relax.powerflow.batched.controls import reactive_duty
from relax.powerflow.batched.data import (
    DEAD,
    UNREGULATED,
    Elements,
    SetPoints,
    Sweep,
    Tail,
    TailRules,
    Work,
)
from relax.powerflow.batched.islands import DARK
from relax.powerflow.limits import NOTICEABLE_CHANGE, RESERVE_SIZE, VOLTAGE_SIZE


@compiled
def _append(out: Sweep, k: int, row: int, excess: float) -> None:
    at = out.found_count[0]
    out.found[0, at] = k
    out.found[1, at] = row
    out.found[2, at] = excess
    out.found_count[0] += 1


@compiled
def _record(
    out: Sweep, points: SetPoints, k: int, limit: int, first: float, second: float, size: float
) -> None:
    """Count one limit from the excess of its two sides, and report those that are near."""
    figures = out.figures[k]
    excess = max(first, second)
    figures[data.VIOLATION] += max(excess - out.tolerances[0], 0.0)
    if excess > out.tolerances[1]:
        figures[data.TOTAL] += excess
        if excess > figures[data.WORST]:
            figures[data.WORST] = excess
            out.worst_row[k] = 2 * limit + (second > first)
    for side, own in enumerate((first, second)):
        row = 2 * limit + side
        moved = row >= len(points.excess) or abs(own - points.excess[row]) > NOTICEABLE_CHANGE
        if own > out.tolerances[0] or (moved and own > -out.tolerances[2] * size):
            _append(out, k, row, own)


@compiled
def measure_ac(
    grid: Elements, points: SetPoints, work: Work, lane: int, out: Sweep, k: int
) -> None:
    """Measure a lane's branches, nodes and AGC reserves into row ``k``."""
    figures = out.figures[k]
    near = out.tolerances[2]
    voltage = work.voltage
    island = work.island[lane]
    reference = work.reference[lane]
    branch_on = work.branch_on[lane]
    y = grid.branch_y
    ends = grid.ends
    ratings = grid.rating
    limits = grid.vm_limits
    entry = grid.node_entry[0]
    magnitude = work.magnitude
    loading = -1.0
    shares = work.loading
    for b in range(len(ratings)):
        if shares[b, lane] < min(loading, 0.999 * (1 - near) ** 2):
            continue
        i = ends[0, b]
        j = ends[1, b]
        rating = ratings[b]
        if rating == np.inf or not branch_on[b] or reference[island[i]] == DARK:
            continue
        here = complex(voltage[2 * i, lane], voltage[2 * i + 1, lane])
        there = complex(voltage[2 * j, lane], voltage[2 * j + 1, lane])
        into_from, into_to = y[0, b] * here + y[1, b] * there, y[2, b] * here + y[3, b] * there
        # Squared currents and powers, with each end's rating in the same terms.
        first, second = into_from.real**2 + into_from.imag**2, into_to.real**2 + into_to.imag**2
        v_from = magnitude[i, lane]
        v_to = magnitude[j, lane]
        of_current = grid.rates_current[b]
        if not of_current:
            first, second = first * v_from**2, second * v_to**2
        share = max(first, second) / rating**2
        loading = max(loading, share)
        if share > (1 - near) ** 2:
            first, second = np.sqrt(first) - rating, np.sqrt(second) - rating
            if of_current:
                first, second = first * v_from, second * v_to
            _record(out, points, k, b, first, second, rating)
    figures[data.LOADING] = np.sqrt(loading) if loading >= 0 else -1.0

    lowest = np.inf
    highest = -np.inf
    for i in range(len(island)):
        if reference[island[i]] == DARK:
            if grid.node_on[i] and entry[i] < grid.bus_count:
                _append(out, k, -1 - entry[i], 0.0)
            figures[data.LOST_LOAD] += grid.node_on[i] * max(grid.load[i].real, 0.0)
            continue
        size = magnitude[i, lane]
        if entry[i] < grid.bus_count:
            lowest = min(lowest, size)
            highest = max(highest, size)
        if max(limits[0, i] - size, size - limits[1, i]) > -near * VOLTAGE_SIZE:
            _record(
                out,
                points,
                k,
                grid.limit_rows[1] + entry[i],
                limits[0, i] - size,
                size - limits[1, i],
                VOLTAGE_SIZE,
            )
    figures[data.VM_MIN] = lowest
    figures[data.VM_MAX] = highest

    if grid.single_slack:
        return
    down = work.island_sums[0]
    up = work.island_sums[1]
    name = work.island_sums[2]
    for j in range(work.islands[lane]):
        down[j] = 0.0
        up[j] = 0.0
        name[j] = np.inf
    for i in range(len(island)):
        name[island[i]] = min(name[island[i]], entry[i])
    for u in points.stop_order[0]:
        if work.unit_responds[lane, u]:
            down[island[grid.unit_node[u]]] += work.unit_p[lane, u] - grid.unit_limits[0, u]
            up[island[grid.unit_node[u]]] += grid.unit_limits[1, u] - work.unit_p[lane, u]
    for j in range(work.islands[lane]):
        if reference[j] >= 0:
            short = work.shortfall[lane, j]
            worst = figures[data.WORST]
            worst_row = out.worst_row[k]
            limit = grid.limit_rows[2] + int(name[j])
            _record(out, points, k, limit, -short - down[j], short - up[j], RESERVE_SIZE)
            if short != 0:
                # The checker sees a shortfall as the mismatch of each bus that it is spread over.
                node, share = _most_loaded(grid, island, j, reference[j])
                mismatch = share * abs(short)
                figures[data.SHORTFALL] += abs(short)
                figures[data.WORST] = max(worst, mismatch)
                out.worst_row[k] = -1 - entry[node] if mismatch > worst else worst_row


@compiled
def _most_loaded(grid: Elements, island: Ints, j: int, reference: int) -> tuple[int, float]:
    """Return the node that takes the largest share of an island's shortfall, and that share."""
    node = reference
    most = 0.0
    total = 0.0
    for i in range(len(island)):
        demand = max(grid.load[i].real, 0.0) * (island[i] == j)
        total += demand
        if demand > most:
            node = i
            most = demand
    return node, most / total if total > 0 else 1.0


@compiled
def measure_tail(
    grid: Elements,
    tail: Tail,
    rules: TailRules,
    variant: int,
    points: SetPoints,
    work: Work,
    lane: int,
    out: Sweep,
    k: int,
) -> None:
    """Measure a lane's dc branches, dc voltages, converter currents and their reserves."""
    x = work.tail_x[lane]
    kind = rules.kind[variant]
    member = rules.member[variant]
    for b, rating in enumerate(tail.dc_rating):
        current = tail.dc[0, b]
        if kind[current] != DEAD and rating < np.inf:
            first, second = x[current] * x[tail.dc[1, b]], -x[current] * x[tail.dc[2, b]]
            out.figures[k, data.LOADING] = max(
                out.figures[k, data.LOADING], max(first, second) / rating
            )
            _record(out, points, k, grid.limit_rows[0] + b, first - rating, second - rating, rating)
    for s, row in enumerate(tail.soft):
        low, high = tail.soft_range[0, s], tail.soft_range[1, s]
        if kind[row] != DEAD:
            _record(
                out,
                points,
                k,
                tail.soft_limit[s],
                low - x[row],
                x[row] - high,
                VOLTAGE_SIZE if low > -np.inf else high,
            )
    for leader, name in enumerate(member):
        down = 0.0
        up = 0.0
        short = 0.0
        is_first = name != 0
        for row in range(len(member) * is_first):
            short += x[row] * (rules.shortfall_of[variant, row] == abs(name))
            if abs(member[row]) == abs(name):
                is_first &= row >= leader
                above = rules.upper[variant, row] - x[row]
                below = x[row] - rules.lower[variant, row]
                down += below if member[row] > 0 else above
                up += above if member[row] > 0 else below
        if is_first:
            out.figures[k, data.DC_SHORTFALL] += abs(short) * (abs(short) > 1e-12)
            _record(
                out,
                points,
                k,
                grid.limit_rows[2] + abs(name) - 1,
                -short - down,
                short - up,
                RESERVE_SIZE,
            )


@compiled
def write_state(
    grid: Elements, tail: Tail, points: SetPoints, work: Work, lane: int, out: Sweep, k: int
) -> None:
    """Write a lane as a state vector. The voltage of a dark node is written as NaN."""
    x = out.states[k]
    island = work.island[lane]
    reference = work.reference[lane]
    unit_on = work.unit_on[lane]
    for row, entry in enumerate(tail.entry):
        x[entry] = work.tail_x[lane, row]
    for i in range(len(island)):
        turn = (
            complex(work.voltage[2 * i, lane], work.voltage[2 * i + 1, lane])
            * points.voltage[i].conjugate()
        )
        x[grid.node_entry[0, i]] = points.x[grid.node_entry[0, i]] + np.arctan2(
            turn.imag, turn.real
        )
        x[grid.node_entry[1, i]] = (
            np.nan if reference[island[i]] == DARK else work.magnitude[i, lane]
        )
    foot = work.island_sums[0]
    span = work.island_sums[1]
    foot.fill(0.0)
    span.fill(0.0)
    for last in (False, True):
        for u, node in enumerate(grid.unit_node):
            site = grid.unit_site[u]
            j = island[node]
            shares = unit_on[u] and work.regime[lane, site] != UNREGULATED
            shares &= grid.unit_regulates[u] or (reference[j] == node and not grid.q_limits)
            if not last:
                foot[site] += shares * grid.unit_share[0, u]
                span[site] += shares * grid.unit_share[1, u]
                continue
            q = points.x[grid.unit_entry[1, u]] * unit_on[u]
            if shares:
                q = grid.unit_share[0, u] + grid.unit_share[1, u] / span[site] * (
                    reactive_duty(grid, work, lane, site) - foot[site]
                )
            x[grid.unit_entry[1, u]] = q
            if u < grid.generator_count:
                unbalanced = work.power[2 * node, lane] - work.wanted[2 * node, lane]
                x[grid.unit_entry[0, u]] = work.unit_p[lane, u] + (
                    unbalanced if work.slack[lane, j] == u else 0.0
                )
