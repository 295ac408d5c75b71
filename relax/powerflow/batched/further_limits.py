"""Measure capability circles and interfaces from the states that the kernel has solved.

Few networks have either, and then only a few, so the kernel does without them.
"""

import numpy as np

from relax.arrays import Complexes, Floats
from relax.powerflow.batched import data
from relax.powerflow.limits import NOTICEABLE_CHANGE, Limits


def has_further_limits(limits: Limits) -> bool:
    """Say whether a network has a limit that the kernel does not measure."""
    return limits.first_group > limits.first_circle


def with_further_limits(
    out: data.Sweep,
    limits: Limits,
    outages: data.Outages,
    admittances: Complexes,
    intact_excess: Floats,
) -> data.Sweep:
    """Count them in a sweep that has kept its states, as the kernel counts the other limits."""
    allowance, tolerance, near = out.tolerances
    solved = np.flatnonzero(out.solved())
    excess = _excess(limits, out.states, outages, admittances)[solved]
    worse = excess.max(axis=2)
    counted = worse * (worse > tolerance)
    out.figures[solved, data.VIOLATION] += (worse - allowance).clip(0).sum(axis=1)
    out.figures[solved, data.TOTAL] += counted.sum(axis=1)

    rows = np.arange(2 * limits.first_circle, 2 * limits.first_group)
    excess = excess.reshape(len(solved), len(rows))
    is_worst = counted.max(axis=1) > out.figures[solved, data.WORST]
    out.figures[solved[is_worst], data.WORST] = counted[is_worst].max(axis=1)
    out.worst_row[solved[is_worst]] = rows[excess[is_worst].argmax(axis=1)]

    has_moved = ~np.isclose(excess, intact_excess[rows], rtol=0, atol=NOTICEABLE_CHANGE)
    is_near = excess > -near * limits.size(rows // 2)
    position, column = np.nonzero((excess > allowance) | (has_moved & is_near))
    found = [solved[position], rows[column], excess[position, column]]
    return out._replace(found=np.hstack([out.found, found]))


def _excess(limits: Limits, x: Floats, outages: data.Outages, admittances: Complexes) -> Floats:
    """Return how far each side is beyond its limit, with shape (outages, limits, 2)."""
    intact = limits.equations.intact
    p, q, radius = intact.circles
    outside = np.hypot(x[:, p], x[:, q]) - radius
    across = _interface_flows(limits, x, outages, admittances)
    first = np.hstack([np.full_like(outside, -np.inf), intact.interfaces.p_min - across])
    second = np.hstack([outside, across - intact.interfaces.p_max])
    return np.stack([first, second], axis=2)


def _interface_flows(
    limits: Limits, x: Floats, outages: data.Outages, admittances: Complexes
) -> Floats:
    weights = limits.equations.intact.interface_weights
    members = np.unique(weights.indices)
    va_from, va_to, vm_from, vm_to = (
        x[:, entries] for entries in limits.equations.flow_entries[members].T
    )
    own, mutual = admittances[:2, members].conj()
    power = own * vm_from**2 + mutual * vm_from * vm_to * np.exp(1j * (va_from - va_to))
    # A dark node has NaN for its voltage.
    active = np.nan_to_num(power.real)
    outage = np.repeat(np.arange(len(x)), np.diff(outages.branch_start))
    lost, member = np.nonzero(outages.branches[:, None] == members)
    active[outage[lost], member] = 0.0
    flows: Floats = active @ weights[:, members].T
    return flows
