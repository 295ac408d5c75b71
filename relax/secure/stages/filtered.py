"""Search on some of the outages, and bring in the others as they are found violated."""

from dataclasses import dataclass, replace

import numpy as np

from relax.contingency.filters import Candidates, ContingencyFilter, picked_by
from relax.contingency.ranking import static_order
from relax.results.stops import Stop
from relax.run.parts import part_name
from relax.secure.problem import Trial
from relax.secure.search import Outcome, Search, Stage

#: A filter that watches has every outage evaluated after so many accepted steps, at first.
_FIRST_INTERVAL = 2


@dataclass(frozen=True)
class Filtered:
    """Runs another stage on the outages that a filter picks, until none of the rest is violated.

    Attributes:
        hidden_share: A sweep that adds less than this part of the objective doubles the interval.
    """

    inner: Stage
    filter: ContingencyFilter
    hidden_share: float

    def describe(self) -> list[str]:
        """Return what it does."""
        text = f"On the outages that the filter '{part_name(self.filter)}' picks, until no other is"
        return [f"{text} violated:", *(f"  {line}" for line in self.inner.describe())]

    def run(self, search: Search, start: Trial) -> Outcome:
        """Return the best point at which every outage of the problem was evaluated."""
        problem = start.problem
        evaluator = problem.evaluator
        ranking = search.run.settings.ranking
        order = static_order(evaluator.intact, evaluator.outages, start.proposal.x, ranking)
        order = order[np.isin(order, problem.outages)]
        watches = getattr(self.filter, "watches", False)
        best = latest = start
        interval = _FIRST_INTERVAL
        accepted = 0
        has_reviewed = False

        def sweep(trial: Trial) -> Trial:
            nonlocal best, latest
            if trial.evaluation is not latest.evaluation:
                # Past the limit, an outage with no power flow would pay for all that it lost.
                with search.run.clock.overtime():
                    latest = search.announce(search.evaluate(problem, trial.proposal))
                best = best.or_better(latest)
            return latest

        def review(trial: Trial) -> Trial:
            """Sweep now and then, before the search has gone far on a view that hides much."""
            nonlocal interval, accepted, has_reviewed
            accepted += 1
            if accepted < interval or not trial.proposal.is_exact:
                return trial
            whole = sweep(trial)
            hidden = whole.penalised_objective - trial.penalised_objective
            interval *= 2 if hidden < self.hidden_share * abs(trial.penalised_objective) else 1
            accepted = 0
            # The start may violate nearly every outage, which says little about later points.
            known = trial.problem.outages if has_reviewed else whole.evaluation.suspects
            has_reviewed = True
            joined = problem.only(np.union1d(known, whole.evaluation.critical))
            return search.evaluate(joined, trial.proposal)

        watched = replace(search, review=review) if watches else search
        working = np.zeros(0, int)
        is_first = True
        stop = Stop.STATIONARY
        while stop.status == "solved":
            found = latest.evaluation
            left = order[~np.isin(order, working)]
            violated = left[found.violation[left] > 0]
            if not violated.size and (not is_first or latest.is_settled):
                break
            candidates = Candidates(evaluator.outages, left, found.violation_matrix(), is_first)
            picked = picked_by(self.filter, candidates)
            if not np.isin(picked, left if is_first else violated).any():
                picked = violated
            # A start that is no optimum may violate none of the outages that bind there.
            if watches or latest.proposal.prices is None:
                picked = np.r_[picked, found.nearest]
            working = np.intersect1d(np.r_[working, picked], problem.outages)
            outcome = self.inner.run(
                watched, search.evaluate(problem.only(working), latest.proposal)
            )
            working = outcome.best.problem.outages
            stop = outcome.stop
            is_first = False
            sweep(outcome.best)
        return Outcome(best, stop)
