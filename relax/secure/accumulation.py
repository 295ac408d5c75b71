"""Rounds with no trust region, for methods that only ever add cuts."""

from collections.abc import Sequence

import numpy as np

from relax.secure.loop import Loop
from relax.secure.masters.protocol import Master
from relax.secure.trial import Trial, better, is_settled


def accumulate(loop: Loop, masters: Sequence[Master], start: Trial) -> tuple[Trial, str]:
    """Step from each point to the next, better or not, until new cuts change nothing.

    Return the best point of the last master, which is exact, and why its rounds ended.
    """
    best = latest = loop.correct(loop.announce(masters[-1], start), loop.settings.coarse_gain)
    status = "solved"
    for master in () if is_settled(best) else masters:
        previous = -np.inf
        status = "iteration_limit"
        for _ in range(loop.settings.accumulating_rounds):
            if loop.clock.remaining <= 0:
                return best, "time_limit"
            trial = loop.step(master, latest, 1.0, best.penalised_objective)
            if trial is None:
                status = "time_limit" if loop.clock.remaining <= 0 else "failed"
                break
            latest = loop.correct(trial, loop.settings.coarse_gain)
            modelled = trial.proposal.objective
            best = better(best, latest) if master is masters[-1] else best
            if min(
                latest.penalised_objective - modelled, abs(modelled - previous)
            ) < loop.settings.fine_gain * abs(modelled):
                status = "solved"
                break
            previous = modelled
    return best, status
