"""Rounds for methods that only ever add cuts: first as published, and then in a trust region."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from relax.results.stops import Stop
from relax.run.tuning import SearchSettings
from relax.secure.descent import Descent
from relax.secure.masters.protocol import Master
from relax.secure.masters.registry import master_name
from relax.secure.problem import Trial
from relax.secure.search import Outcome, Search


@dataclass(frozen=True)
class Accumulating:
    """Gives a first master and then the exact one their unguarded rounds.

    If that leaves outages insecure, it descends with the same cuts.
    """

    master: Any
    settings: SearchSettings

    @property
    def safeguard(self) -> Descent:
        """That descent."""
        return Descent(self.settings.first_radius, self.settings.rounds, self.settings.coarse_gain)

    def describe(self) -> list[str]:
        """Return what it does."""
        masters = " and then the ".join(dict.fromkeys([master_name(self.master), "ac"]))
        rounds = self.settings.accumulating_rounds
        steps = [f"Add cuts for up to {rounds} rounds, with the {masters} master."]
        if passes := self.settings.safeguard_passes:
            steps.append(
                f"If outages are insecure, descend up to {passes} times: {self.safeguard}."
            )
        return steps

    def run(self, search: Search, start: Trial) -> Outcome:
        """Return the best point of the exact master."""
        exact = search.masters.exact
        first = search.masters.get(self.master) or exact
        best = latest = search.correct(search.announce(start), self.settings.coarse_gain)
        if best.is_settled:
            return Outcome(best, Stop.STATIONARY)
        if first is not exact:
            _, latest = self._unguarded(search, first, latest, best)
        outcome, _ = self._unguarded(search, exact, latest, best)
        return self._safeguarded(search, outcome)

    def _unguarded(
        self, search: Search, master: Master, latest: Trial, best: Trial
    ) -> tuple[Outcome, Trial]:
        """Step from each point to the next, better or not, until new cuts change nothing.

        The last point is returned too.
        """
        settings = self.settings
        budget = search.run.budget
        previous = -np.inf
        idle = 0
        for _ in range(settings.accumulating_rounds):
            incumbent = best.penalised_objective
            trial = None if budget.stop else search.step(master, latest, 1.0, incumbent)
            if trial is None:
                return Outcome(best, budget.stop or Stop.FAILED), latest
            latest = search.correct(trial, settings.coarse_gain)
            idle = 0 if latest.penalised_objective < incumbent else idle + 1
            best = best.or_better(latest)
            modelled = trial.proposal.objective
            least = settings.fine_gain * abs(modelled)
            if latest.penalised_objective - modelled < least:
                return Outcome(best, Stop.STATIONARY), latest
            if abs(modelled - previous) < least:
                return Outcome(best, Stop.STALLED), latest
            if settings.safeguard_passes and idle >= settings.idle_accumulating_rounds:
                break
            previous = modelled
        return Outcome(best, Stop.WORK_LIMIT), latest

    def _safeguarded(self, search: Search, outcome: Outcome) -> Outcome:
        """Descend with the method's own cuts, accepting only points that are truly better."""
        settings = self.settings
        best = outcome.best
        penalty = best.penalised_objective - best.proposal.cost
        is_slight = penalty <= settings.coarse_gain * abs(best.penalised_objective)
        if outcome.stop.status == "solved" and is_slight and not best.insecure.size:
            return outcome
        for _ in range(settings.safeguard_passes):
            before = outcome.best.penalised_objective
            outcome = search.descend(self.safeguard, search.masters.exact, outcome.best)
            outcome = replace(outcome, best=search.correct(outcome.best, settings.coarse_gain))
            if before - outcome.best.penalised_objective < settings.safeguard_gain * abs(before):
                break
        return outcome
