"""Choose the outages to set aside on a small grid, so that the most of the others are secure.

The count of insecure outages is approached by reweighted l1, after Candès, Wakin and Boyd (2008).
With ``v_k`` the violation of outage ``k`` and ``v'_k`` its value after the last pass, a pass takes
a few rounds on

    cost + price · Σ w_k·v_k          w_k = ε/(v'_k + ε)

so that an outage that stays far from secure gives way to those that are near.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relax.arrays import Floats, Ints
from relax.defaults import SECURE_TOLERANCE
from relax.secure.aside.selection import Selection
from relax.secure.descent import Descent
from relax.secure.problem import SecureProblem, Trial
from relax.secure.proposal import Proposal
from relax.secure.search import Outcome, Search


class Reweighting:
    """Those passes, and a search of its own for each outage that they leave stuck.

    Args:
        is_lazy: Between the passes' sweeps, solve only the outages that are near their limits.
    """

    name = "reweighted"

    def __init__(self, selection: Selection, is_lazy: bool) -> None:
        self._selection = selection
        self._run = selection.run
        self._problem = selection.problem
        self._points = selection.points
        self._settings = self._run.settings.set_aside
        self._is_lazy = is_lazy
        self._working = np.zeros(0, int)
        usual = self._run.settings.search
        self._descent = Descent(usual.first_radius, self._settings.rounds, usual.coarse_gain)

    def run(self, search: Search, point: Proposal) -> Proposal:
        """Return a point that secures the outages that are kept."""
        point = self._shed(search, point)
        if self._selection.is_aside.any():
            self._run.progress.stage("trying again the outages that were set aside")
            point = self._try_again(point)
        return point

    def _shed(self, search: Search, point: Proposal) -> Proposal:
        strikes = np.zeros(len(self._selection.is_aside), int)
        latest = search.evaluate(self._problem.only(self._selection.kept), point)
        radius = self._descent.radius
        for _ in range(self._settings.passes):
            if not latest.insecure.size or self._run.budget.stop:
                break
            before = latest.evaluation.violation
            outcome = self._descend(search, latest, radius)
            latest = outcome.best
            if self._run.budget.stop:
                break
            radius = max(outcome.radius, self._run.settings.search.warm_radius)
            stuck = self._stuck(before, outcome)
            hopeless = self._hopeless(stuck, latest.proposal)
            # Once those have left, the others may be secure after all.
            strikes[stuck] += not hopeless.size
            self._selection.is_aside[hopeless] = True
            self._selection.is_aside[stuck[strikes[stuck] > 1]] = True
            weights = self._reweighted(latest.evaluation.violation * (strikes > 0))
            latest = search.evaluate(
                self._problem.only(self._selection.kept).weighted(weights), latest.proposal
            )
        return latest.proposal

    def _stuck(self, before: Floats, outcome: Outcome) -> Ints:
        """Return the insecure outages that a pass has hardly helped, or can help no further."""
        insecure = outcome.best.insecure
        change = outcome.best.evaluation.violation[insecure] / before[insecure].clip(1e-9)
        was_insecure = before[insecure] > SECURE_TOLERANCE
        is_slow = (change > 1 - self._settings.progress) & was_insecure
        has_settled = outcome.stop.status == "solved"
        return insecure[is_slow | (has_settled & (was_insecure | (not self._is_lazy)))]

    def _reweighted(self, violation: Floats) -> Floats:
        epsilon = self._settings.smoothing
        return (epsilon / (violation + epsilon)).clip(self._settings.least_weight)

    def _descend(self, search: Search, start: Trial, radius: float) -> Outcome:
        """Take a few rounds. The best point is returned with every outage of the problem."""
        problem = start.problem
        if self._is_lazy:
            near = np.r_[self._working, start.evaluation.critical]
            self._working = np.intersect1d(near, problem.outages)
            start = search.evaluate(problem.only(self._working), start.proposal)
        outcome = search.descend(replace(self._descent, radius=radius), search.masters.exact, start)
        best = outcome.best
        if len(best.insecure) <= self._settings.corrected_outages:
            best = search.correct(best, self._descent.gain)
        with self._run.clock.overtime():
            return replace(outcome, best=search.evaluate(problem, best.proposal))

    def _hopeless(self, stuck: Ints, point: Proposal) -> Ints:
        """Return the outages that no dispatch has been found to secure, even alone."""
        unseen = self._points.never_secured(stuck)
        for k in np.setdiff1d(unseen, self._selection.leave_if_proved(unseen)).tolist():
            self._try_alone(k, point, is_thorough=True)
        return unseen[:0] if self._run.budget.stop else self._points.never_secured(unseen)

    def _try_alone(self, k: int, point: Proposal, is_thorough: bool) -> None:
        """Look for a dispatch that secures one outage, whatever becomes of the others.

        Args:
            is_thorough: Start with its state explicit, so that its controls may change regime.
        """
        self._run.progress.stage(f"securing {self._problem.evaluator.outages[k].name} alone")
        search = self._selection.side_search()
        exact = search.masters.exact
        best = search.evaluate(self._problem.only(np.array([k])), point)
        if is_thorough:
            best = best.or_better(search.step(exact.with_explicit([k]), best, 1.0))
        if self._points.securing(k) is None:
            search.descend(replace(self._descent, gain=self._settings.progress / 10), exact, best)

    def _try_again(self, point: Proposal) -> Proposal:
        """Keep each outage that can be secured with all that are kept already."""
        proved = [k for k, proof in self._selection.unsecurable.items() if proof.is_proved]
        waiting = np.setdiff1d(np.flatnonzero(self._selection.is_aside), np.array(proved, int))
        for k in waiting.tolist():
            if self._points.securing(k) is None and not self._run.budget.stop:
                self._try_alone(k, point, is_thorough=False)
            if self._points.securing(k) is not None:
                point = self._rejoin(k, point)
        return point

    def _with(self, k: int) -> SecureProblem:
        """Return the problem of the outages that are kept and of another, which outweighs them."""
        weights = np.full(len(self._problem.outages), self._settings.least_weight)
        weights[k] = 1.0
        return self._problem.only(np.union1d(self._selection.kept, [k])).weighted(weights)

    def _rejoin(self, k: int, point: Proposal) -> Proposal:
        """Search with an outage added. Keep the outcome if it secures more than ``point`` does."""
        if self._run.budget.stop:
            return point
        is_aside = self._selection.is_aside
        problem = self._with(k)
        search = self._selection.side_search()
        latest = search.evaluate(problem, point)
        most = len(latest.insecure)
        is_aside[k] &= k in latest.insecure
        for _ in range(self._settings.retry_passes):
            if not latest.insecure.size:
                break
            outcome = self._descend(search, latest, self._descent.radius)
            latest = outcome.best
            if outcome.stop.status == "solved":
                break
        if len(latest.insecure) >= most:
            return point
        is_aside[problem.outages] = False
        is_aside[latest.insecure] = True
        return latest.proposal
