"""Progressive rounding of shunt steps, then of ratios and shifts, as in Platbrood et al.

Rounding is followed by a search, which wins back what it can of the cost of rounding.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from relax.arrays import Floats, Ints
from relax.benders.exact import ExactMaster
from relax.benders.loop import Loop, Trial
from relax.benders.methods import FINE, POLISH_RADIUS, better
from relax.benders.recourse import stepped_moves
from relax.nonlinear.intact import ExactModel
from relax.security.assessment import OutOfTimeError

_POLISH_ROUNDS = 10
#: The search tries the other step of at most this many controls, those that rounding moved most.
_OTHER_STEPS = 8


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
    model: ExactModel, continuous: Floats, rounded: Floats, improves: Callable[[], bool]
) -> None:
    """Move each control that rounding moved far to the step on its other side, if that pays.

    Args:
        continuous, rounded: The state before rounding and after.
        improves: Solves with the limits that ``model.program`` has now, and keeps a better point.
    """
    steps = model.circuit.steps
    entries = np.flatnonzero(steps)
    moved = (continuous - rounded)[entries] / steps[entries]
    for k in np.argsort(-np.abs(moved), kind="stable")[:_OTHER_STEPS]:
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


def round_secure(loop: Loop, exact: ExactMaster, best: Trial) -> Trial | None:
    """Put a secure dispatch and its moves on their steps. Only the search obeys a time limit."""
    continuous = best

    def solve() -> Floats | None:
        nonlocal best
        trial = _step_near(loop, exact, best)
        best = trial or best
        return None if trial is None else trial.proposal.x

    def improves() -> bool:
        nonlocal best
        if loop.clock.remaining <= 0 or best.merit - continuous.merit < FINE * abs(best.merit):
            return False
        try:
            trial = _step_near(loop, exact, best)
        except OutOfTimeError:
            return False
        before = best
        best = better(best, trial and _with_stepped_moves(loop, exact, _polish(loop, exact, trial)))
        return best is not before

    with loop.clock.overtime():
        if round_controls(exact.model, best.proposal.x, solve) is None:
            return None
    best = _with_stepped_moves(loop, exact, _polish(loop, exact, best))
    try_other_steps(exact.model, continuous.proposal.x, best.proposal.x, improves)
    loop.best = best
    return best


def improve_on_steps(loop: Loop, exact: ExactMaster, start: Trial) -> Trial:
    """Improve on a dispatch whose controls and moves are on their steps, and keep them there."""
    entries = np.flatnonzero(exact.model.circuit.steps)
    hold(exact.model, entries, start.proposal.x[entries])
    return better(start, _with_stepped_moves(loop, exact, _polish(loop, exact, start)))


def _step_near(loop: Loop, exact: ExactMaster, centre: Trial) -> Trial | None:
    return loop.step(exact, centre, POLISH_RADIUS) or loop.step(exact, centre, 1.0)


def _polish(loop: Loop, exact: ExactMaster, start: Trial) -> Trial:
    loop.best = start
    try:
        return loop.improve(
            exact, start, radius=POLISH_RADIUS, rounds=_POLISH_ROUNDS, tolerance=FINE
        )[0]
    except OutOfTimeError:
        return loop.best


def _with_stepped_moves(loop: Loop, exact: ExactMaster, trial: Trial) -> Trial:
    """Put each outage's discrete moves on nearby steps, and let the rest make up for that."""
    if not loop.assessor.solver.levers.step.any():
        return trial
    with loop.clock.overtime():
        moves = stepped_moves(loop.assessor, trial.assessment)
        stepped = loop.restart(loop.assessor.active, replace(trial.proposal, moves=moves))
        stepped = loop.correct(stepped, FINE, hold_steps=True)
    return _polish(loop, replace(exact, hold_steps=True), stepped)
