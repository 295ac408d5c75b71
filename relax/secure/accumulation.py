"""Rounds for methods that only ever add cuts: first as published, and then in a trust region."""

from collections.abc import Sequence

import numpy as np

from relax.defaults import SECURE_TOLERANCE
from relax.secure.loop import Loop
from relax.secure.masters.protocol import Master
from relax.secure.trial import Trial, better, is_settled


def accumulate(loop: Loop, masters: Sequence[Master], start: Trial) -> tuple[Trial, str]:
    """Give each master its unguarded rounds, and go on with care if outages are left insecure.

    Return the best point of the last master, which is exact, and why its rounds ended.
    """
    exact = masters[-1]
    best = latest = loop.correct(loop.announce(exact, start), loop.settings.coarse_gain)
    if is_settled(best):
        return best, "solved"
    for guide in masters[:-1]:
        _, latest, _ = _unguarded(loop, guide, latest, best)
    best, _, status = _unguarded(loop, exact, latest, best)
    return _safeguarded(loop, exact, best, status)


def _unguarded(loop: Loop, master: Master, latest: Trial, best: Trial) -> tuple[Trial, Trial, str]:
    """Step from each point to the next, better or not, until new cuts change nothing.

    Return the best point, the last one, and why the rounds ended.
    """
    settings = loop.settings
    previous = -np.inf
    idle = 0
    for _ in range(settings.accumulating_rounds):
        if loop.clock.remaining <= 0:
            return best, latest, "time_limit"
        trial = loop.step(master, latest, 1.0, best.penalised_objective)
        if trial is None:
            return best, latest, "time_limit" if loop.clock.remaining <= 0 else "failed"
        latest = loop.correct(trial, settings.coarse_gain)
        idle = 0 if latest.penalised_objective < best.penalised_objective else idle + 1
        best = better(best, latest)
        modelled = trial.proposal.objective
        change = min(latest.penalised_objective - modelled, abs(modelled - previous))
        if change < settings.fine_gain * abs(modelled):
            return best, latest, "solved"
        if settings.safeguard_passes and idle >= settings.idle_accumulating_rounds:
            break
        previous = modelled
    return best, latest, "iteration_limit"


def _safeguarded(loop: Loop, master: Master, best: Trial, status: str) -> tuple[Trial, str]:
    """Descend with the method's own cuts, accepting only points that are truly better."""
    settings = loop.settings
    penalty = best.penalised_objective - best.proposal.cost
    is_slight = penalty <= settings.coarse_gain * abs(best.penalised_objective)
    if status == "solved" and is_slight and not best.evaluation.beyond(SECURE_TOLERANCE).size:
        return best, status
    for _ in range(settings.safeguard_passes):
        before = best.penalised_objective
        best, status = loop.improve(
            master,
            best,
            radius=settings.first_radius,
            rounds=settings.rounds,
            tolerance=settings.coarse_gain,
        )
        best = loop.correct(best, settings.coarse_gain)
        if before - best.penalised_objective < settings.safeguard_gain * abs(before):
            break
    return best, status
