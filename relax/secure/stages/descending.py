"""Benders decomposition after Waseem and Manshadi, with a trust region for local cuts."""

from dataclasses import dataclass, replace
from typing import Any

from relax.results.stops import Stop
from relax.secure.descent import Descent
from relax.secure.masters.protocol import Master
from relax.secure.masters.registry import master_name
from relax.secure.problem import Trial
from relax.secure.search import Outcome, Search


@dataclass(frozen=True)
class Descending:
    """Lets a first master guide the exact one, and descends from there.

    Attributes:
        master: The first master. If it is exact, it leads the descent itself.
        guide_rounds: The rounds that it gets otherwise.
        warm_radius: Takes the place of the descent's own, at a start that other rounds have led to.
        corrects: End by improving each outage's action on its own.
    """

    master: Any
    guide_rounds: int
    descent: Descent
    warm_radius: float
    corrects: bool = True

    def describe(self) -> list[str]:
        """Return what it does."""
        name = master_name(self.master)
        if not self.guide_rounds:
            return [f"Descend with the {name} master: {self.descent}."]
        return [
            f"From a cold start, take up to {self.guide_rounds + 1} rounds with the {name} master.",
            f"Descend with an exact master: {self.descent}.",
        ]

    def run(self, search: Search, start: Trial) -> Outcome:
        """Return the best exact point."""
        exact = search.masters.exact
        first = search.masters.get(self.master) or exact
        is_warm = start.proposal.prices is None or len(start.proposal.cuts) > 0
        guide = None if first.is_exact or is_warm else self._guided(search, first, start)
        best = search.announce(start)
        if best.is_settled:
            return Outcome(best, Stop.STATIONARY)
        if guide and guide.proposal.is_exact:
            best = best.or_better(guide)
        if guide and not search.run.budget.stop:
            near = search.step(exact, guide, self.descent.radius, best.penalised_objective)
            best = best.or_better(near)
        descent = replace(self.descent, radius=self.warm_radius) if is_warm else self.descent
        outcome = search.descend(descent, first if first.is_exact else exact, best)
        if not self.corrects:
            return outcome
        return replace(outcome, best=search.correct(outcome.best, descent.gain))

    def _guided(self, search: Search, master: Master, start: Trial) -> Trial | None:
        """Return where a few rounds of a master that need not be exact lead."""
        guide = None if search.run.budget.stop else search.step(master, start.problem, 1.0)
        if guide is None or guide.penalised_objective <= guide.proposal.cost:
            return guide
        descent = replace(self.descent, rounds=self.guide_rounds, repairs=False)
        return search.descend(descent, master, guide).best
