"""Converters, dc grids and dc lines of one lane, as a dense system with partial pivoting."""

import numpy as np

from relax.arrays import Floats
from relax.circuit.circuit import CURRENT_SMOOTHING
from relax.powerflow.batched.compiler import compiled
from relax.powerflow.batched.controls import SWITCH_TOLERANCE
from relax.powerflow.batched.data import (
    DEAD,
    PHYSICS,
    RULE,
    Elements,
    Pattern,
    Tail,
    TailRules,
    Work,
)


@compiled
def _dot(row: Floats, x: Floats) -> float:
    total = 0.0
    for k in range(len(x)):
        total += row[k] * x[k]
    return total


@compiled
def draw_from_nodes(pattern: Pattern, tail: Tail, work: Work, lane: int) -> None:
    """Copy the tail nodes' voltages in, and take the tail's power from ``work.wanted``."""
    x = work.tail_x[lane]
    first = pattern.interior
    for i in range(len(work.magnitude) - first):
        x[2 * i + 1] = work.magnitude[first + i, lane]
    for row in range(2 * (len(work.magnitude) - first)):
        work.wanted[2 * first + row, lane] -= _dot(tail.linear[row], x)


@compiled
def evaluate_tail(
    pattern: Pattern,
    grid: Elements,
    tail: Tail,
    rules: TailRules,
    variant: int,
    work: Work,
    lane: int,
    differentiate: bool,
) -> float:
    """Set the residual of the tail's own rows, and their Jacobian if asked. Return its size."""
    x = work.tail_x[lane]
    residual = work.tail_residual[lane]
    kind = rules.kind[variant]
    first = 2 * pattern.interior
    nodal = 2 * (len(work.magnitude) - pattern.interior)
    # Without derivatives the same statements write to a spare matrix.
    matrix = work.tail_matrix[lane if differentiate else -1]
    for row in range(nodal, len(x)):
        residual[row] = 0.0
        if kind[row] == PHYSICS:
            residual[row] = (
                _dot(tail.linear[row], x) + _dot(rules.gain[variant, row], x) + tail.constant[row]
            )
        for k in range(len(x) * differentiate):
            matrix[row, k] = tail.linear[row, k] + rules.gain[variant, row, k]

    for c in range(len(tail.loss_c)):
        p = tail.converters[0, c]
        q = tail.converters[1, c]
        loss = tail.converters[2, c]
        current = tail.converters[3, c]
        size = tail.converters[5, c] + 1
        filter_size = tail.converters[6, c] + 1
        station_q = tail.station_q[c]
        power = np.sqrt(x[p] ** 2 + x[q] ** 2 + CURRENT_SMOOTHING**2)
        residual[loss] += tail.loss_c[c] * x[current] ** 2
        residual[current] += power - x[size] * x[current]
        residual[station_q] -= tail.filter_b[c] * x[filter_size] ** 2
        matrix[loss, current] += 2 * tail.loss_c[c] * x[current]
        matrix[current, p] = x[p] / power
        matrix[current, q] = x[q] / power
        matrix[current, current] = -x[size]
        matrix[current, size] = -x[current]
        matrix[station_q, filter_size] -= 2 * tail.filter_b[c] * x[filter_size]
    for k in range(tail.inner.shape[1]):
        branch = tail.inner[0, k]
        station = tail.inner[3, k]
        p_row, q_row = tail.converters[4, station], tail.station_q[station]
        for end in range(2):
            near, far = tail.inner[1 + end, k], tail.inner[2 - end, k]
            own_voltage = complex(
                work.voltage[first + near, lane], work.voltage[first + near + 1, lane]
            )
            far_voltage = complex(
                work.voltage[first + far, lane], work.voltage[first + far + 1, lane]
            )
            own = grid.branch_y[3 * end, branch].conjugate() * x[near + 1] ** 2
            mutual = own_voltage * (grid.branch_y[1 + end, branch] * far_voltage).conjugate()
            residual[p_row] += (own + mutual).real
            residual[q_row] += (own + mutual).imag
            for column, slope in (
                (near, 1j * mutual),
                (far, -1j * mutual),
                (near + 1, (2 * own + mutual) / x[near + 1]),
                (far + 1, mutual / x[far + 1]),
            ):
                matrix[p_row, column] += slope.real
                matrix[q_row, column] += slope.imag
    for k in range(tail.dc.shape[1]):
        current = tail.dc[0, k]
        matrix[current, current] -= 1e-12
        for end in range(2):
            voltage = tail.dc[1 + end, k]
            sign = 1.0 - 2 * end
            residual[voltage] += sign * x[voltage] * x[current]
            matrix[voltage, voltage] += sign * x[current]
            matrix[voltage, current] += sign * x[voltage]

    worst = 0.0
    for row in range(nodal, len(x)):
        regime = work.tail_regime[lane, row]
        obeyed = kind[row] == RULE and regime == 0
        # While a group has a shortfall, that row pins the group's signal instead.
        pinned = row - 1 if rules.shortfall_of[variant, row] else row
        if obeyed:
            residual[row] = _dot(rules.gain[variant, row], x) - rules.target[variant, row]
        elif kind[row] != PHYSICS:
            limit = rules.upper[variant, row] if regime > 0 else rules.lower[variant, row]
            residual[row] = 0.0 if kind[row] == DEAD or pinned != row else x[row] - limit
        if kind[row] != PHYSICS:
            for k in range(len(x) * differentiate):
                matrix[row, k] = rules.gain[variant, row, k] if obeyed else 1.0 * (k == pinned)
        worst = max(worst, abs(residual[row])) + 0.0 * residual[row]
    return worst


@compiled
def switch_tail(rules: TailRules, variant: int, work: Work, lane: int) -> bool:
    """Change the regime of each rule that has passed a limit, or pulls away from one."""
    x = work.tail_x[lane]
    regime = work.tail_regime[lane]
    changed = False
    member = rules.member[variant]
    for row in range(len(x)):
        low, high = rules.lower[variant, row], rules.upper[variant, row]
        group = rules.shortfall_of[variant, row]
        if group:
            relieved = regime[row] * x[row] < -SWITCH_TOLERANCE
            free = False
            direction = 0
            for k in range(row):
                if abs(member[k]) == group:
                    regime[k] *= not relieved
                    free = free or regime[k] == 0
                    direction = regime[k] * np.sign(member[k])
            changed |= regime[row] != (0 if free else direction)
            regime[row] = 0 if free else direction
        elif regime[row] == 0:
            regime[row] = (
                1
                if x[row] > high + SWITCH_TOLERANCE
                else -1
                if x[row] < low - SWITCH_TOLERANCE
                else 0
            )
            changed |= regime[row] != 0
        elif (
            low < high
            and regime[row] * (_dot(rules.gain[variant, row], x) - rules.target[variant, row])
            > SWITCH_TOLERANCE
        ):
            regime[row] = 0
            changed = True
    return changed


@compiled
def factorise_tail(pattern: Pattern, tail: Tail, work: Work, lane: int) -> None:
    """Join the nodes' Schur complement to the tail's rows, and factor the whole in place."""
    matrix = work.tail_matrix[lane]
    pivot = work.tail_pivot[lane]
    first = pattern.interior
    size = len(pivot)
    nodal = 2 * (len(work.magnitude) - first)
    for row in range(nodal):
        for k in range(size):
            matrix[row, k] = tail.linear[row, k] * work.active[2 * first + row, lane]
        for k in range(pattern.start[first + row // 2], pattern.start[first + row // 2 + 1]):
            column = 2 * (pattern.column[k] - first)
            for part in range(2 * (column >= 0)):
                matrix[row, column + part] = work.factors[4 * k + 2 * (row % 2) + part, lane]
    # The nodes' unknown is the logarithm of the voltage.
    for row in range(nodal, size):
        for k in range(1, nodal, 2):
            matrix[row, k] *= work.tail_x[lane, k]
    # Eliminating from the last column keeps the converters' sparse rows sparse for longer.
    for k in range(size - 1, -1, -1):
        best = k
        for row in range(k):
            if abs(matrix[row, k]) > abs(matrix[best, k]):
                best = row
        pivot[k] = best = best if abs(matrix[k, k]) < 0.1 * abs(matrix[best, k]) else k
        for column in range(size * (best != k)):
            matrix[k, column], matrix[best, column] = matrix[best, column], matrix[k, column]
        for row in range(k):
            if matrix[row, k] != 0:
                matrix[row, k] = factor = matrix[row, k] / matrix[k, k]
                for column in range(k):
                    matrix[row, column] -= factor * matrix[k, column]


@compiled
def solve_tail(
    pattern: Pattern, work: Work, lane: int, vector: Floats, step: Floats, weight: float
) -> None:
    """Solve for the tail, with ``-weight`` times its residual and the nodes' part of ``vector``."""
    matrix = work.tail_matrix[lane]
    pivot = work.tail_pivot[lane]
    first = 2 * pattern.interior
    nodal = len(vector) - first
    for row in range(len(step)):
        step[row] = (
            vector[first + row, lane] if row < nodal else -weight * work.tail_residual[lane, row]
        )
    for k in range(len(step) - 1, -1, -1):
        step[k], step[pivot[k]] = step[pivot[k]], step[k]
    for row in range(len(step) - 1, -1, -1):
        step[row] -= _dot(matrix[row, row + 1 :], step[row + 1 :])
    for row in range(len(step)):
        step[row] = (step[row] - _dot(matrix[row, :row], step[:row])) / matrix[row, row]
    for row in range(nodal):
        vector[first + row, lane] = step[row]
