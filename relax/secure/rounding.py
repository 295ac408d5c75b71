"""Put a secure dispatch and its corrective actions on their steps, and win back what that costs."""

from dataclasses import replace

import numpy as np

from relax.arrays import Floats
from relax.contingency.evaluation import OutOfTimeError
from relax.nonlinear.steps import hold, round_controls, try_other_steps
from relax.secure.loop import Loop
from relax.secure.masters.exact import ExactMaster
from relax.secure.recourse import stepped_actions
from relax.secure.trial import Trial, better

_POLISH_ROUNDS = 10


def round_secure(loop: Loop, exact: ExactMaster, best: Trial) -> Trial | None:
    """Put a secure dispatch and its actions on their steps. Only the search obeys a time limit."""
    continuous = best

    def solve() -> Floats | None:
        nonlocal best
        trial = _step_near(loop, exact, best)
        best = trial or best
        return None if trial is None else trial.proposal.x

    def improves() -> bool:
        nonlocal best
        if (
            loop.clock.remaining <= 0
            or best.penalised_objective - continuous.penalised_objective
            < loop.settings.fine_gain * abs(best.penalised_objective)
        ):
            return False
        try:
            trial = _step_near(loop, exact, best)
        except OutOfTimeError:
            return False
        before = best
        best = better(
            best, trial and _with_stepped_actions(loop, exact, _polish(loop, exact, trial))
        )
        return best is not before

    with loop.clock.overtime():
        if round_controls(exact.model, best.proposal.x, solve) is None:
            return None
    best = _with_stepped_actions(loop, exact, _polish(loop, exact, best))
    try_other_steps(
        exact.model,
        continuous.proposal.x,
        best.proposal.x,
        improves,
        loop.evaluator.settings.restarts.other_steps,
    )
    loop.go_on_from(best)
    return best


def improve_on_steps(loop: Loop, exact: ExactMaster, start: Trial) -> Trial:
    """Improve on a dispatch whose controls and moves are on their steps, and keep them there."""
    entries = np.flatnonzero(exact.model.circuit.steps)
    hold(exact.model, entries, start.proposal.x[entries])
    return better(start, _with_stepped_actions(loop, exact, _polish(loop, exact, start)))


def _step_near(loop: Loop, exact: ExactMaster, centre: Trial) -> Trial | None:
    return loop.step(exact, centre, loop.settings.polish_radius) or loop.step(exact, centre, 1.0)


def _polish(loop: Loop, exact: ExactMaster, start: Trial) -> Trial:
    loop.go_on_from(start)
    try:
        return loop.improve(
            exact,
            start,
            radius=loop.settings.polish_radius,
            rounds=_POLISH_ROUNDS,
            tolerance=loop.settings.fine_gain,
        )[0]
    except OutOfTimeError:
        return better(start, loop.best)


def _with_stepped_actions(loop: Loop, exact: ExactMaster, trial: Trial) -> Trial:
    """Put each outage's discrete actions on nearby steps, and let the rest make up for that."""
    if not loop.evaluator.solver.controls.step.any():
        return trial
    with loop.clock.overtime():
        actions = stepped_actions(loop.evaluator, trial.evaluation)
        stepped = loop.restart(loop.evaluator.active, replace(trial.proposal, actions=actions))
        stepped = loop.correct(stepped, loop.settings.fine_gain, hold_steps=True)
    return _polish(loop, replace(exact, hold_steps=True), stepped)
