"""Let the outages that matter most change their regimes, and polish the dispatch."""

from dataclasses import dataclass, replace

import numpy as np

from relax.arrays import sum_by
from relax.secure.descent import Descent
from relax.secure.problem import Trial
from relax.secure.search import Outcome, Search, Stage


@dataclass(frozen=True)
class ExplicitStates:
    """After another stage, jumps with some outage states in the master, and then polishes.

    Attributes:
        outages, radius: The most states in a jump, which may be none, and its trust region.
        passes, gain: It does so up to this often, while a pass gains this part of the objective.
    """

    inner: Stage
    outages: int
    radius: float
    polish: Descent
    passes: int
    gain: float

    def describe(self) -> list[str]:
        """Return what it does."""
        jump = f"jump with {self.outages} explicit outage states, and " if self.outages else ""
        text = f"Up to {self.passes} times, {jump}polish: {self.polish}."
        return [*self.inner.describe(), text]

    def run(self, search: Search, start: Trial) -> Outcome:
        """Return the best exact point."""
        outcome = self.inner.run(search, start)
        for _ in range(0 if start.is_settled else self.passes):
            if stop := search.run.budget.stop:
                return replace(outcome, stop=stop)
            before = outcome.best.penalised_objective
            outcome = self._pass(search, outcome.best)
            outcome = replace(outcome, best=search.correct(outcome.best, self.polish.gain))
            if before - outcome.best.penalised_objective < self.gain * abs(before):
                break
        return outcome

    def _pass(self, search: Search, best: Trial) -> Outcome:
        exact = search.masters.exact
        before = best.penalised_objective
        jump = None
        if explicit := self._chosen(best):
            jump = search.step(exact.with_explicit(explicit), best, self.radius, before)
        hoped = min(jump.penalised_objective, jump.proposal.objective) if jump else before
        if jump is None or hoped >= before * (1 - self.polish.gain):
            return search.descend(self.polish, exact, best.or_better(jump))
        # The other outages' cuts may be off after so long a step, so it is polished, then judged.
        polished = search.descend(self.polish, exact, jump, before)
        return replace(polished, best=best.or_better(polished.best))

    def _chosen(self, best: Trial) -> list[int]:
        """Choose the outages with no solution, and then those whose cuts bind."""
        cuts = best.proposal.cuts
        point = best.evaluation
        rows = cuts.outage >= 0
        score = sum_by(cuts.outage[rows], best.proposal.multipliers[rows], len(point.violation))
        score = score + point.violation
        score[list(point.unsolved)] += 1e3
        ranked = np.argsort(-score, kind="stable")[: self.outages]
        return sorted(ranked[score[ranked] > 1e-7].tolist())
