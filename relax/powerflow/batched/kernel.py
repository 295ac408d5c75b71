"""Newton's method on a batch of outages, in lock step."""

import numpy as np

from relax.arrays import Floats, Ints
from relax.powerflow.batched import ac, controls, islands, measure
from relax.powerflow.batched import tail as dense
from relax.powerflow.batched.compiler import compiled, entry_point
from relax.powerflow.batched.data import (
    DEAD,
    DIVERGED,
    RUNNING,
    SOLVED,
    Elements,
    Outages,
    Pattern,
    SetPoints,
    Sweep,
    Tail,
    TailRules,
    Work,
)
from relax.powerflow.batched.lanes import LANES, any_above, load, store
from relax.powerflow.newton import HIGHEST_VOLTAGE, LOWEST_VOLTAGE, STALL_TOLERANCE, VOLTAGE_STEP

TOLERANCE = 1e-8
#: The widest spread of angle changes that one step may make, in radians.
_ANGLE_RANGE = 1.5
#: The factors are kept while each step cuts the residual by at least this ratio.
_FAST = 0.03
#: Where the factors are out of date, a residual is left. So only the rows whose residual is above
#: this part of the largest are rebuilt, unless that has been too slow so many times.
_STALE = 0.01
_SLOW_STEPS = 2
#: The response to AGC is solved for again if the participation that can move changes by this part.
_NEW_RESPONSE = 0.01
#: Rows of ``work.sizes`` past those that the ac routines use.
_LENGTH = 3
_PREVIOUS = 4
_SINCE_SWITCH = 5
_STALE_ABOVE = 6
_MOVING = 7
_SIGNAL = 8


@entry_point
def solve_outages(
    pattern: Pattern,
    grid: Elements,
    tail: Tail,
    rules: TailRules,
    outages: Outages,
    points: SetPoints,
    work: Work,
    shared: Floats,
    chosen: Ints,
    careful: bool,
    out: Sweep,
) -> None:
    """Solve the ``chosen`` outages, and write each one's row of ``out``.

    Args:
        shared: Room for the factors and the masks of the intact state.
        careful: Change few regimes at a time, and only once converged. This is for a second try.
    """
    for k, y in enumerate(points.y):
        store(work.y, 2 * k, y.real)
        store(work.y, 2 * k + 1, y.imag)
    batch = work.batch
    size = len(work.factors)
    batch.fill(-1)
    # For a single batch, the intact state's factors would cost more than they save.
    is_shared = len(chosen) > LANES
    for first in range(-LANES * is_shared, len(chosen), LANES):
        for lane in range(LANES * (first >= 0)):
            batch[lane] = chosen[min(first + lane, len(chosen) - 1)]
        _start(pattern, grid, tail, rules, outages, points, work, batch)
        if first < 0 or not is_shared:
            work.stale.fill(True)
        if first < 0:
            ac.compute_power(pattern, work)
            ac.factorise(pattern, work, shared, first >= 0)
            for k in range(len(shared)):
                shared[k] = work.factors[k, 0] if k < size else work.active[k - size, 0]
            continue
        for row in range(len(work.active) * is_shared):
            change = load(work.active, row) - shared[size + row]
            work.stale[row // 2] |= any_above(change * change, 0.0)
        _iterate(pattern, grid, tail, rules, outages, points, work, shared, batch, careful)
        ac.compute_loading(grid, work)
        for lane, k in enumerate(batch):
            if first + lane < len(chosen):
                out.status[k] = work.status[lane]
                if work.status[lane] == SOLVED:
                    measure.measure_ac(grid, points, work, lane, out, k)
                    measure.measure_tail(
                        grid, tail, rules, outages.variant[k], points, work, lane, out, k
                    )
                    if len(out.states):
                        measure.write_state(grid, tail, points, work, lane, out, k)
            islands.patch_admittances(grid, tail, rules, outages, k, points, work, lane, first >= 0)


@compiled
def _start(
    pattern: Pattern,
    grid: Elements,
    tail: Tail,
    rules: TailRules,
    outages: Outages,
    points: SetPoints,
    work: Work,
    batch: Ints,
) -> None:
    """Put every lane at the intact state, with its outage applied."""
    for i, voltage in enumerate(points.voltage):
        store(work.voltage, 2 * i, voltage.real)
        store(work.voltage, 2 * i + 1, voltage.imag)
        store(work.magnitude, i, points.x[grid.node_entry[1, i]])
        store(work.scheduled, 2 * i, -grid.load[i].real)
        store(work.scheduled, 2 * i + 1, -grid.load[i].imag)
        store(work.active, 2 * i, 1.0)
        store(work.active, 2 * i + 1, 1.0)
        work.stale[i] = False
    for lane, k in enumerate(batch):
        variant = outages.variant[k] if k >= 0 else 0
        islands.trace_islands(grid, outages, k, work, lane)
        islands.assign_roles(pattern, grid, rules, variant, points, work, lane)
        if k >= 0:
            islands.patch_admittances(grid, tail, rules, outages, k, points, work, lane, k < 0)
            for at in range(outages.change_start[k], outages.change_start[k + 1]):
                node = outages.change_node[at]
                work.scheduled[2 * node, lane] -= outages.change_power[at].real
                work.scheduled[2 * node + 1, lane] -= outages.change_power[at].imag
        for row in range(work.tail_x.shape[1]):
            known = row < len(tail.entry)
            dead = rules.kind[variant, row] == DEAD and row >= 2 * (
                len(points.voltage) - pattern.interior
            )
            work.tail_x[lane, row] = points.x[tail.entry[row]] if known and not dead else 0.0
            work.tail_regime[lane, row] = rules.lower[variant, row] == rules.upper[variant, row]
        work.status[lane] = RUNNING
        work.sizes[_PREVIOUS, lane] = np.inf
        work.sizes[_SINCE_SWITCH, lane] = 0.0


@compiled
def _iterate(
    pattern: Pattern,
    grid: Elements,
    tail: Tail,
    rules: TailRules,
    outages: Outages,
    points: SetPoints,
    work: Work,
    shared: Floats,
    batch: Ints,
    careful: bool,
) -> None:
    has_tail = len(tail.entry) > 0
    has_agc = not grid.single_slack
    sizes = work.sizes
    slow_steps = 0
    for count in range(120 if careful else 20):
        ac.compute_power(pattern, work)
        for row in range(len(work.wanted)):
            store(work.wanted, row, load(work.scheduled, row))
            store(work.spread, row, 0.0)
        responds_anew = count == 0
        for lane in range(LANES):
            if has_agc and work.status[lane] == RUNNING:
                moving = controls.share_imbalance(grid, points, work, lane)
                if count == 0 or abs(moving - sizes[_MOVING, lane]) > _NEW_RESPONSE * moving:
                    sizes[_MOVING, lane] = moving
                    responds_anew = True
            if has_tail:
                dense.draw_from_nodes(pattern, tail, work, lane)
        ac.compute_residual(points, grid.node_entry[1], work)

        refresh = count < 2
        switched = False
        running = False
        any_slow = False
        for lane in range(LANES):
            sizes[_STALE_ABOVE, lane] = np.inf
            if work.status[lane] != RUNNING:
                continue
            variant = outages.variant[batch[lane]]
            size = sizes[0, lane]
            for j in range(work.islands[lane] * has_agc):
                balance = 2 * work.reference[lane, j]
                if balance >= 0:
                    size = max(size, abs(work.wanted[balance, lane] - work.power[balance, lane]))
            if has_tail:
                own = dense.evaluate_tail(
                    pattern, grid, tail, rules, variant, work, lane, count < 0
                )
                size = max(size, own) + 0.0 * own
            changed = False
            if count and size < (1e-4 if careful else 0.5):
                changed = grid.q_limits and controls.switch_regimes(
                    grid, points, work, lane, careful
                )
                changed |= dense.switch_tail(rules, variant, work, lane)
            slow = size > _FAST * sizes[_PREVIOUS, lane]
            stalled = size > 0.5 * sizes[_PREVIOUS, lane] and size < STALL_TOLERANCE
            sizes[_PREVIOUS, lane] = np.inf if changed else size
            sizes[_SINCE_SWITCH, lane] = 0.0 if changed else sizes[_SINCE_SWITCH, lane] + 1
            if count and not changed and (size < TOLERANCE or stalled):
                work.status[lane] = SOLVED
            elif not np.isfinite(size + sizes[0, lane]) or sizes[_SINCE_SWITCH, lane] > 15:
                work.status[lane] = DIVERGED
            else:
                running = True
                switched = switched or changed
                refresh |= changed or slow or size > 1e-2
                any_slow |= slow
                if count and (count < 2 or slow or size > 1e-2):
                    sizes[_STALE_ABOVE, lane] = _STALE * size
        if not running:
            return
        slow_steps += any_slow
        is_thorough = careful or (any_slow and slow_steps > _SLOW_STEPS)
        if refresh and is_thorough:
            work.stale.fill(True)
        elif refresh and count:
            ac.mark_stale(work, _STALE_ABOVE)
        if switched:
            ac.compute_residual(points, grid.node_entry[1], work)
        if refresh:
            ac.factorise(pattern, work, shared, count == 0)
        for lane in range(LANES * has_tail):
            if work.status[lane] == RUNNING:
                dense.evaluate_tail(
                    pattern, grid, tail, rules, outages.variant[batch[lane]], work, lane, refresh
                )
                if refresh:
                    dense.factorise_tail(pattern, tail, work, lane)
        _step(pattern, tail, work, has_agc, responds_anew or is_thorough or any_slow)
    for lane in range(LANES):
        if work.status[lane] == RUNNING:
            work.status[lane] = DIVERGED


@compiled
def _solve(pattern: Pattern, work: Work, vector: Floats, which: int) -> None:
    ac.solve_forward(pattern, work.factors, vector)
    for lane in range(LANES * (work.tail_x.shape[1] > 0)):
        if work.status[lane] == RUNNING:
            dense.solve_tail(pattern, work, lane, vector, work.tail_step[which, lane], 1.0 - which)
    ac.solve_backward(pattern, work.factors, vector)


@compiled
def _step(pattern: Pattern, tail: Tail, work: Work, has_agc: bool, responds_anew: bool) -> None:
    """Solve for the Newton step, shorten it if it is wild, and take it.

    Each island's Δ borders the matrix: a second solve gives the effect of one unit more from AGC,
    and the balance at the reference node, which the matrix leaves out, says how much is needed.
    """
    step = work.step
    response = work.response
    sizes = work.sizes
    more = work.island_sums[4:]
    solves_twice = has_agc and responds_anew
    for row in range(len(response) * solves_twice):
        store(response, row, load(work.spread, row))
    for lane in range(LANES * solves_twice):
        for j in range(work.islands[lane]):
            balance = 2 * work.reference[lane, j]
            if balance >= 0:
                work.reference_share[lane, j] = response[balance, lane]
                response[balance, lane] = 0.0
    for which in range(1 + solves_twice):
        _solve(pattern, work, response if which else step, which)
    for lane in range(LANES * has_agc):
        sizes[_SIGNAL, lane] = 0.0
        if work.status[lane] != RUNNING:
            continue
        island = work.island[lane]
        own = more[lane]
        mean = 0.0
        count = 0
        for j in range(work.islands[lane]):
            node = work.reference[lane, j]
            if node < 0:
                own[j] = 0.0
                continue
            lacking = work.power[2 * node, lane] - work.wanted[2 * node, lane]
            lacking += controls.power_change(
                pattern, tail, work, lane, node, step, work.tail_step[0, lane]
            )
            own[j] = lacking / (
                work.reference_share[lane, j]
                - controls.power_change(
                    pattern, tail, work, lane, node, response, work.tail_step[1, lane]
                )
            )
            mean = mean + own[j]
            count = count + 1
        # With one signal, all lanes take their response together below.
        if count == 1 and (work.islands[lane] == 1 or not work.tail_x.shape[1]):
            sizes[_SIGNAL, lane] = mean
        else:
            for i, j in enumerate(island):
                step[2 * i, lane] += own[j] * response[2 * i, lane]
                step[2 * i + 1, lane] += own[j] * response[2 * i + 1, lane]
        # The tail feels AGC only through its voltages. That cannot be told apart by island, so
        # with several it is left to the next step.
        for row in range(work.tail_x.shape[1] * (count == 1)):
            work.tail_step[0, lane, row] += mean * work.tail_step[1, lane, row]
    signal = load(sizes, _SIGNAL)
    for row in range(len(step) * has_agc):
        store(step, row, load(step, row) + signal * load(response, row))

    ac.measure_step(work)
    for lane in range(LANES):
        length = 1.0 / max(1.0, sizes[1, lane] / VOLTAGE_STEP, sizes[2, lane] / _ANGLE_RANGE)
        sizes[_LENGTH, lane] = length
        if work.status[lane] != RUNNING:
            for row in range(len(step)):
                step[row, lane] = 0.0
            sizes[_LENGTH, lane] = 0.0
            continue
        for j in range(work.islands[lane] * has_agc):
            work.extra[lane, j] += length * more[lane, j]
        for row in range(len(step) - 2 * pattern.interior, work.tail_x.shape[1]):
            work.tail_x[lane, row] += length * work.tail_step[0, lane, row]
    ac.take_step(work)
    for lane in range(LANES):
        if (
            work.status[lane] == RUNNING
            and not LOWEST_VOLTAGE < sizes[1, lane] <= sizes[2, lane] < HIGHEST_VOLTAGE
        ):
            work.status[lane] = DIVERGED
