"""The ac network across all lanes: power, Jacobian, block LU and the voltage update.

The unknowns are each node's angle and the logarithm of its voltage. With ``a + jb`` the term
``V_i·conj(Y_ij V_j)``, the block of row ``i`` and column ``j`` is ``[[b, a], [-a, b]]``.
"""

import numpy as np

from relax.arrays import Floats, Ints
from relax.powerflow.batched.compiler import compiled
from relax.powerflow.batched.data import Elements, Pattern, SetPoints, Work
from relax.powerflow.batched.lanes import any_above, larger, load, store


@compiled
def compute_power(pattern: Pattern, work: Work) -> None:
    """Set ``work.power`` to ``V·conj(Y V)``."""
    y = work.y
    voltage = work.voltage
    power = work.power
    start = pattern.y_start
    column = pattern.y_column
    for i in range(len(start) - 1):
        e = load(voltage, 2 * i)
        f = load(voltage, 2 * i + 1)
        real = imaginary = e * 0.0
        for k in range(start[i], start[i + 1]):
            g, b = load(y, 2 * k), load(y, 2 * k + 1)
            far_e = load(voltage, 2 * column[k])
            far_f = load(voltage, 2 * column[k] + 1)
            real = real + (g * far_e - b * far_f)
            imaginary = imaginary + (g * far_f + b * far_e)
        store(power, 2 * i, e * real + f * imaginary)
        store(power, 2 * i + 1, f * real - e * imaginary)


@compiled
def compute_residual(points: SetPoints, entry: Ints, work: Work) -> None:
    """Put the right-hand side in ``work.step``, and each lane's largest entry in ``sizes[0]``."""
    step = work.step
    active = work.active
    wanted = work.wanted
    power = work.power
    x = points.x
    magnitude = work.magnitude
    worst = total = load(magnitude, 0) * 0.0
    for i in range(len(magnitude)):
        p = load(active, 2 * i) * (load(wanted, 2 * i) - load(power, 2 * i))
        free = load(active, 2 * i + 1)
        held = x[entry[i]] / load(magnitude, i) - 1.0
        q = free * (load(wanted, 2 * i + 1) - load(power, 2 * i + 1)) + (1.0 - free) * held
        store(step, 2 * i, p)
        store(step, 2 * i + 1, q)
        worst = larger(worst, larger(larger(p, 0.0 - p), larger(q, 0.0 - q)))
        total = total + (p + q)
    # A comparison hides a NaN, and a sum does not.
    store(work.sizes, 0, worst + total * 0.0)


@compiled
def mark_stale(work: Work, row: int) -> None:
    """Mark the nodes at which some lane's residual is above its entry in a row of ``sizes``."""
    step = work.step
    stale = work.stale
    limit = load(work.sizes, row)
    for i in range(len(stale)):
        p = load(step, 2 * i)
        q = load(step, 2 * i + 1)
        stale[i] |= any_above(p * p + q * q, limit * limit)


@compiled
def factorise(pattern: Pattern, work: Work, shared: Floats, is_first: bool) -> None:
    """Build and factor the stale rows of the Jacobian, leaving the tail's as a Schur complement.

    Each row holds its L blocks, the inverse of its pivot, and its U blocks divided by the pivot. A
    changed row reaches only the rows on its path up the elimination tree, and the others stay.

    Args:
        shared: The factors of the intact state.
        is_first: Give the rows that are not stale those factors again.
    """
    lu = work.factors
    slot = work.slot
    y = work.y
    voltage = work.voltage
    stale = work.stale
    touched = work.touched
    start = pattern.start
    diagonal = pattern.diagonal
    column = pattern.column
    interior = pattern.interior
    y_start = pattern.y_start
    y_column = pattern.y_column
    y_slot = pattern.y_slot
    active = work.active
    power = work.power
    for i in range(len(diagonal)):
        own = 4 * diagonal[i]
        if not stale[i] and i < interior:
            if is_first and touched[i]:
                touched[i] = False
                for k in range(4 * start[i], 4 * start[i + 1]):
                    store(lu, k, shared[k])
            continue
        stale[i] = False
        touched[i] = True
        if diagonal[i] + 1 < start[i + 1]:
            stale[column[diagonal[i] + 1]] = True
        for k in range(start[i], start[i + 1]):
            slot[column[k]] = 4 * k
            for part in range(4):
                store(lu, 4 * k + part, 0.0)
        e = load(voltage, 2 * i)
        f = load(voltage, 2 * i + 1)
        has_p, has_q = load(active, 2 * i), load(active, 2 * i + 1)
        for k in range(y_start[i], y_start[i + 1]):
            g = load(y, 2 * k)
            h = load(y, 2 * k + 1)
            far_e = load(voltage, 2 * y_column[k])
            far_f = load(voltage, 2 * y_column[k] + 1)
            real, imaginary = g * far_e - h * far_f, g * far_f + h * far_e
            a = e * real + f * imaginary
            b = f * real - e * imaginary
            at = 4 * y_slot[k]
            store(lu, at, has_p * b)
            store(lu, at + 1, has_p * a)
            store(lu, at + 2, 0.0 - has_q * a)
            store(lu, at + 3, has_q * b)
        p, q = load(power, 2 * i), load(power, 2 * i + 1)
        store(lu, own, load(lu, own) - has_p * q + (1.0 - has_p))
        store(lu, own + 1, load(lu, own + 1) + has_p * p)
        store(lu, own + 2, load(lu, own + 2) + has_q * p)
        store(lu, own + 3, load(lu, own + 3) + has_q * q + (1.0 - has_q))

        for k in range(start[i], diagonal[i]):
            row = column[k]
            if row >= interior:
                break
            a = load(lu, 4 * k)
            b = load(lu, 4 * k + 1)
            c = load(lu, 4 * k + 2)
            d = load(lu, 4 * k + 3)
            for j in range(diagonal[row] + 1, start[row + 1]):
                u0 = load(lu, 4 * j)
                u1 = load(lu, 4 * j + 1)
                u2 = load(lu, 4 * j + 2)
                u3 = load(lu, 4 * j + 3)
                at = slot[column[j]]
                store(lu, at, load(lu, at) - a * u0 - b * u2)
                store(lu, at + 1, load(lu, at + 1) - a * u1 - b * u3)
                store(lu, at + 2, load(lu, at + 2) - c * u0 - d * u2)
                store(lu, at + 3, load(lu, at + 3) - c * u1 - d * u3)
        if i < interior:
            u0 = load(lu, own)
            u1 = load(lu, own + 1)
            u2 = load(lu, own + 2)
            u3 = load(lu, own + 3)
            inverse = 1.0 / (u0 * u3 - u1 * u2)
            a = u3 * inverse
            b = 0.0 - u1 * inverse
            c = 0.0 - u2 * inverse
            d = u0 * inverse
            store(lu, own, a)
            store(lu, own + 1, b)
            store(lu, own + 2, c)
            store(lu, own + 3, d)
            for at in range(own + 4, 4 * start[i + 1], 4):
                u0 = load(lu, at)
                u1 = load(lu, at + 1)
                u2 = load(lu, at + 2)
                u3 = load(lu, at + 3)
                store(lu, at, a * u0 + b * u2)
                store(lu, at + 1, a * u1 + b * u3)
                store(lu, at + 2, c * u0 + d * u2)
                store(lu, at + 3, c * u1 + d * u3)


@compiled
def _eliminate(lu: Floats, column: Ints, vector: Floats, i: int, first: int, last: int) -> None:
    """Subtract blocks ``first`` to ``last`` of a row, times the vector, from its entry ``i``."""
    p, q = load(vector, 2 * i), load(vector, 2 * i + 1)
    for k in range(first, last):
        angle = load(vector, 2 * column[k])
        size = load(vector, 2 * column[k] + 1)
        p = p - (load(lu, 4 * k) * angle + load(lu, 4 * k + 1) * size)
        q = q - (load(lu, 4 * k + 2) * angle + load(lu, 4 * k + 3) * size)
    store(vector, 2 * i, p)
    store(vector, 2 * i + 1, q)


@compiled
def solve_forward(pattern: Pattern, lu: Floats, vector: Floats) -> None:
    """Apply ``L⁻¹`` in place. The tail's entries become the Schur complement's right-hand side."""
    start = pattern.start
    diagonal = pattern.diagonal
    column = pattern.column
    interior = pattern.interior
    for i in range(interior):
        _eliminate(lu, column, vector, i, start[i], diagonal[i])
        p = load(vector, 2 * i)
        q = load(vector, 2 * i + 1)
        own = 4 * diagonal[i]
        store(vector, 2 * i, load(lu, own) * p + load(lu, own + 1) * q)
        store(vector, 2 * i + 1, load(lu, own + 2) * p + load(lu, own + 3) * q)
    for i in range(interior, len(diagonal)):
        last = start[i]
        while column[last] < interior:
            last += 1
        _eliminate(lu, column, vector, i, start[i], last)


@compiled
def solve_backward(pattern: Pattern, lu: Floats, vector: Floats) -> None:
    """Apply ``U⁻¹`` in place, once the tail's entries are solved."""
    start = pattern.start
    diagonal = pattern.diagonal
    column = pattern.column
    for i in range(pattern.interior - 1, -1, -1):
        _eliminate(lu, column, vector, i, diagonal[i] + 1, start[i + 1])


@compiled
def measure_step(work: Work) -> None:
    """Put each lane's largest voltage step in ``sizes[1]``, and its angle range in ``sizes[2]``."""
    step = work.step
    size = high = low = load(work.magnitude, 0) * 0.0
    for i in range(len(work.magnitude)):
        angle = load(step, 2 * i)
        change = load(step, 2 * i + 1)
        size = larger(size, larger(change, 0.0 - change))
        high = larger(high, angle)
        low = larger(low, 0.0 - angle)
    store(work.sizes, 1, size)
    store(work.sizes, 2, high + low)


@compiled
def take_step(work: Work) -> None:
    """Move by ``sizes[3]`` times the step. Put the extreme voltages in ``sizes[1]`` and ``[2]``.

    The rotation is the rational ``(1 + jt)/(1 - jt)`` with ``t`` half the angle. It keeps the
    magnitude exactly and needs no sine, and Newton's method does not mind its third-order error.
    """
    step = work.step
    voltage = work.voltage
    magnitude = work.magnitude
    length = load(work.sizes, 3)
    high = length * 0.0
    low = high - 10.0
    for i in range(len(magnitude)):
        t = 0.5 * length * load(step, 2 * i)
        scale = 1.0 + length * load(step, 2 * i + 1)
        e = load(voltage, 2 * i)
        f = load(voltage, 2 * i + 1)
        size = load(magnitude, i) * scale
        factor = scale / (1.0 + t * t)
        cosine = (1.0 - t * t) * factor
        sine = 2.0 * t * factor
        store(voltage, 2 * i, e * cosine - f * sine)
        store(voltage, 2 * i + 1, e * sine + f * cosine)
        store(magnitude, i, size)
        high, low = larger(high, size), larger(low, 0.0 - size)
    store(work.sizes, 1, 0.0 - low)
    store(work.sizes, 2, high)


@compiled
def compute_loading(grid: Elements, work: Work) -> None:
    """Set ``work.loading`` as if every branch were closed."""
    voltage = work.voltage
    magnitude = work.magnitude
    y = grid.branch_y
    ends = grid.ends
    for b, rating in enumerate(grid.rating):
        if rating == np.inf:
            continue
        e = load(voltage, 2 * ends[0, b])
        f = load(voltage, 2 * ends[0, b] + 1)
        far_e = load(voltage, 2 * ends[1, b])
        far_f = load(voltage, 2 * ends[1, b] + 1)
        worst = e * 0.0
        for end in range(2):
            near = y[2 * end, b]
            far = y[2 * end + 1, b]
            real = near.real * e - near.imag * f + far.real * far_e - far.imag * far_f
            imaginary = near.real * f + near.imag * e + far.real * far_f + far.imag * far_e
            squared = real * real + imaginary * imaginary
            if not grid.rates_current[b]:
                size = load(magnitude, ends[end, b])
                squared = squared * size * size
            worst = larger(worst, squared)
        store(work.loading, b, worst * (1.0 / (rating * rating)))
