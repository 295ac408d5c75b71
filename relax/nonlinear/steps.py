"""Progressive rounding of shunt steps, then of ratios and shifts, as in Platbrood et al. (2014)."""

from collections.abc import Callable

import numpy as np

from relax.arrays import Floats, Ints
from relax.circuit.circuit import Circuit
from relax.nonlinear.intact import Held

#: The other step is tried only for a control that rounding moved by this part of a step.
_MOVED = 0.05


def round_controls(
    circuit: Circuit, x: Floats, solve: Callable[[Held], Floats | None]
) -> Floats | None:
    """Fix each discrete control on a step, and let the others make up for it.

    The controls of each class that are nearest to a step go first. A batch that leaves no feasible
    point is halved, and a single control then tries the step on its other side.

    Args:
        solve: Solves with some controls fixed. None on failure.

    Returns:
        The last state, or None if some control had no feasible step.
    """
    at = circuit.layout
    held: dict[int, float] = {}

    def position(batch: Ints) -> Floats:
        return (x[batch] - circuit.bounds[0][batch]) / circuit.steps[batch]

    def fix(batch: Ints, counts: Floats) -> bool:
        nonlocal x, held
        more = held | dict(zip(batch.tolist(), _on_step(circuit, batch, counts), strict=True))
        if (solved := solve(more)) is None:
            return False
        x = solved
        held = more
        return True

    def settle(batch: Ints) -> bool:
        if not batch.size or fix(batch, nearest := np.round(position(batch))):
            return True
        if batch.size == 1:
            return fix(batch, nearest + np.where(position(batch) > nearest, 1, -1))
        return all(map(settle, np.array_split(batch, 2)))

    for entries in (at.shunt_b, np.r_[at.tap, at.shift]):
        stepped = entries[circuit.steps[entries] > 0]
        distance = np.abs(position(stepped) - np.round(position(stepped)))
        if not all(map(settle, np.array_split(stepped[np.argsort(distance, kind="stable")], 2))):
            return None
    return x


def try_other_steps(
    circuit: Circuit,
    continuous: Floats,
    rounded: Floats,
    improves: Callable[[Held], bool],
    most: int,
) -> None:
    """Move each control that rounding moved far to the step on its other side, if that pays.

    Args:
        continuous, rounded: The state before rounding and after.
        improves: Solves with some controls fixed, and keeps a better point.
        most: The number of controls to try, those that rounding moved most.
    """
    steps = circuit.steps
    entries = np.flatnonzero(steps)
    held = held_on_steps(circuit, rounded)
    moved = (continuous - rounded)[entries] / steps[entries]
    for k in np.argsort(-np.abs(moved), kind="stable")[:most]:
        entry = entries[k : k + 1]
        count = np.round((rounded[entry] - circuit.bounds[0][entry]) / steps[entry])
        other = _on_step(circuit, entry, count + np.sign(moved[k]))
        if abs(moved[k]) > _MOVED and not np.allclose(other, rounded[entry]):
            changed = held | {int(entry[0]): float(other[0])}
            held = changed if improves(changed) else held


def held_on_steps(circuit: Circuit, x: Floats) -> dict[int, float]:
    """Return every discrete control, fixed where a rounded state has it."""
    entries = np.flatnonzero(circuit.steps)
    return dict(zip(entries.tolist(), x[entries].tolist(), strict=True))


def _on_step(circuit: Circuit, entries: Ints, counts: Floats) -> Floats:
    lower, upper = (limit[entries] for limit in circuit.bounds)
    step = circuit.steps[entries]
    most = np.floor((upper - lower) / step + 1e-6)
    return np.minimum(lower + counts.clip(0, most) * step, upper)
