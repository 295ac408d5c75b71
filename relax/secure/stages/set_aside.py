"""The stage that ``unsecurable="set-aside"`` adds to a search."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relax.secure.aside.reweighting import Reweighting
from relax.secure.aside.selection import CutRule, Selection
from relax.secure.aside.shedding import Shedding
from relax.secure.problem import Trial
from relax.secure.search import Outcome, Search, Stage


@dataclass(frozen=True, eq=False, kw_only=True)
class AsideOutcome(Outcome):
    """The problem of ``best`` has the outages that are kept. ``selection`` knows why."""

    selection: Selection


@dataclass(frozen=True)
class SetAside:
    """Chooses the outages to keep, and has another stage secure those.

    Attributes:
        sheds: Choose by :class:`Shedding`, which needs sparse cuts, and not by reweighting.
        cuts, is_lazy: As for :class:`Selection` and :class:`Reweighting`.
    """

    inner: Stage
    sheds: bool
    cuts: CutRule
    is_lazy: bool

    def describe(self) -> list[str]:
        """Return what it does."""
        how = (
            "ever shorter steps on sparse cuts"
            if self.sheds
            else "reweighting, and retry each alone"
        )
        return [f"Choose the outages to set aside by {how}.", *self.inner.describe()]

    def run(self, search: Search, start: Trial) -> AsideOutcome:
        """Return the cheapest dispatch that was found to secure the outages that are kept."""
        run = search.run
        run.progress.stage("choosing the outages to set aside")
        selection = Selection(search, start, self.cuts)
        chooser = Shedding(selection) if self.sheds else Reweighting(selection, self.is_lazy)
        point = selection.choose(chooser)
        kept = selection.kept
        while True:
            # Outages that are now set aside may have shaped its prices and multipliers.
            if len(kept) < len(start.problem.outages) and point is not start.proposal:
                point = start.problem.unpriced(point)
            generator = search.new_generator(start.problem.evaluator)
            fresh = replace(search, generator=generator, observe=selection.points.observe)
            run.progress.stage("securing the outages that are kept")
            outcome = self.inner.run(fresh, fresh.evaluate(start.problem.only(kept), point))
            insecure = outcome.best.insecure
            is_final = outcome.stop.status != "solved" or run.budget.stop or run.circuit.steps.any()
            if is_final or not insecure.size:
                return AsideOutcome(**vars(outcome), selection=selection)
            # The penalty of the few that are left insecure must not bend the dispatch either.
            kept = np.setdiff1d(kept, insecure)
            point = outcome.best.proposal
