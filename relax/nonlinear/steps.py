"""Progressive rounding of shunt steps, then of ratios and shifts, as in Platbrood et al. (2014)."""

from collections.abc import Callable

import numpy as np

from relax.arrays import Floats, Ints
from relax.nonlinear.intact import ExactModel


def round_controls(
    model: ExactModel, x: Floats, solve: Callable[[], Floats | None]
) -> Floats | None:
    """Fix each discrete control on a step, and let the others make up for it.

    The controls of each class that are nearest to a step go first. A batch that leaves no feasible
    point is halved, and a single control then tries the step on its other side.

    Args:
        solve: Solves with the limits that ``model.program`` has now. None on failure.

    Returns:
        The last state, or None if some control had no feasible step.
    """
    circuit = model.circuit
    at = circuit.layout
    lower, upper = circuit.bounds

    def position(own: Ints) -> Floats:
        return (x[own] - lower[own]) / circuit.steps[own]

    def fix(own: Ints, counts: Floats) -> bool:
        nonlocal x
        hold(model, own, _on_step(model, own, counts))
        if (solved := solve()) is None:
            index = model.state.index[0][own]
            model.program.lower[index] = lower[own]
            model.program.upper[index] = upper[own]
        x = x if solved is None else solved
        return solved is not None

    def settle(own: Ints) -> bool:
        if not own.size or fix(own, nearest := np.round(position(own))):
            return True
        if own.size == 1:
            return fix(own, nearest + np.where(position(own) > nearest, 1, -1))
        return all(map(settle, np.array_split(own, 2)))

    for entries in (at.shunt_b, np.r_[at.tap, at.shift]):
        own = entries[circuit.steps[entries] > 0]
        order = np.argsort(np.abs(position(own) - np.round(position(own))), kind="stable")
        if not all(map(settle, np.array_split(own[order], 2))):
            return None
    return x


def try_other_steps(
    model: ExactModel, continuous: Floats, rounded: Floats, improves: Callable[[], bool], most: int
) -> None:
    """Move each control that rounding moved far to the step on its other side, if that pays.

    Args:
        continuous, rounded: The state before rounding and after.
        improves: Solves with the limits that ``model.program`` has now, and keeps a better point.
        most: The number of controls to try, those that rounding moved most.
    """
    steps = model.circuit.steps
    entries = np.flatnonzero(steps)
    moved = (continuous - rounded)[entries] / steps[entries]
    for k in np.argsort(-np.abs(moved), kind="stable")[:most]:
        own = entries[k : k + 1]
        count = np.round((rounded[own] - model.circuit.bounds[0][own]) / steps[own])
        other = _on_step(model, own, count + np.sign(moved[k]))
        if abs(moved[k]) > 0.05 and not np.allclose(other, rounded[own]):
            hold(model, own, other)
            if not improves():
                hold(model, own, rounded[own])


def hold(model: ExactModel, entries: Ints, values: Floats) -> None:
    """Fix some entries of the intact state in every later solve of a model."""
    index = model.state.index[0][entries]
    model.program.lower[index] = model.program.upper[index] = values


def _on_step(model: ExactModel, own: Ints, counts: Floats) -> Floats:
    lower, upper = (limit[own] for limit in model.circuit.bounds)
    step = model.circuit.steps[own]
    most = np.floor((upper - lower) / step + 1e-6)
    return np.minimum(lower + counts.clip(0, most) * step, upper)
