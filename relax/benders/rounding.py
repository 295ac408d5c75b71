"""Progressive rounding of shunt steps, then of ratios and shifts, as in Platbrood et al."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from relax.arrays import Floats, Ints
from relax.benders.exact import ExactMaster
from relax.benders.loop import Loop, Trial
from relax.benders.methods import FINE, POLISH_RADIUS
from relax.nonlinear.intact import ExactModel
from relax.security.assessment import OutOfTimeError

_POLISH_ROUNDS = 10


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
    circuit, at, program = model.circuit, model.circuit.layout, model.program
    (lower, upper), index = circuit.bounds, model.state.index[0]

    def position(own: Ints) -> Floats:
        return (x[own] - lower[own]) / circuit.steps[own]

    def fix(own: Ints, counts: Floats) -> bool:
        nonlocal x
        most = np.floor((upper - lower)[own] / circuit.steps[own] + 1e-6)
        value = np.minimum(lower[own] + counts.clip(0, most) * circuit.steps[own], upper[own])
        program.lower[index[own]] = program.upper[index[own]] = value
        if (solved := solve()) is None:
            program.lower[index[own]], program.upper[index[own]] = lower[own], upper[own]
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


def round_secure(loop: Loop, exact: ExactMaster, best: Trial) -> Trial | None:
    """Put a secure dispatch on its steps, and then its moves. This runs past any time limit."""

    def solve() -> Floats | None:
        nonlocal best
        trial = loop.step(exact, best, POLISH_RADIUS) or loop.step(exact, best, 1.0)
        best = trial or best
        return None if trial is None else trial.proposal.x

    with loop.clock.overtime():
        if round_controls(exact.model, best.proposal.x, solve) is None:
            return None
    loop.best = best
    try:
        best, _ = loop.improve(
            exact, best, radius=POLISH_RADIUS, rounds=_POLISH_ROUNDS, tolerance=FINE
        )
    except OutOfTimeError:
        best = loop.best
    levers, point = loop.assessor.solver.levers, best.assessment
    if not levers.step.any():
        return best
    with loop.clock.overtime():
        moves = {k: levers.on_steps(point.base, move) for k, move in point.moves.items()}
        stepped = loop.restart(loop.assessor.active, replace(best.proposal, moves=moves))
        return loop.correct(stepped, FINE, hold_steps=True)
