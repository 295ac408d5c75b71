"""Choose the outages to set aside, so that as many as possible of the others are secure.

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
from relax.bounds.unsecurable import prove_early
from relax.convex.security.subnetwork import Unsecurable
from relax.defaults import SECURE_TOLERANCE
from relax.secure.aside.points import SecuringPoints
from relax.secure.cuts.renewed import RenewCuts
from relax.secure.cuts.sparse import RenewSparseCuts
from relax.secure.descent import Descent
from relax.secure.problem import SecureProblem, Trial
from relax.secure.proposal import Proposal
from relax.secure.search import Outcome, Search

CutRule = RenewCuts | RenewSparseCuts


class Selection:
    """The passes that decide what is set aside.

    Args:
        master, cuts: The name of the master that takes their steps, and the rule for its cuts.
        tries_alone: A stuck outage gets a search of its own. Otherwise all are retried together.
        is_lazy: Between the passes' sweeps, solve only the outages that are near their limits.

    Attributes:
        points, unsecurable: What has been found, and what has been proved, about each outage.
    """

    def __init__(
        self,
        search: Search,
        start: Trial,
        master: str,
        cuts: CutRule,
        tries_alone: bool,
        is_lazy: bool,
    ) -> None:
        self.run = search.run
        self.settings = self.run.settings.set_aside
        self.problem = start.problem
        self.points = SecuringPoints(len(self.problem.outages))
        self.unsecurable: dict[int, Unsecurable] = {}
        self._search = search
        self._start = start
        self._master = search.masters.get(master) or search.masters.exact
        self._cuts = cuts
        self._tries_alone = tries_alone
        self._is_lazy = is_lazy
        self._is_aside = np.zeros(len(self.problem.outages), bool)
        self._working = np.zeros(0, int)
        usual = self.run.settings.search
        self._descent = Descent(usual.first_radius, self.settings.rounds, usual.coarse_gain)

    @property
    def kept(self) -> Ints:
        """The outages that are to be secured."""
        return np.flatnonzero(~self._is_aside)

    def choose(self) -> Proposal:
        """Set outages aside until the rest are secure. Return a point that secures those."""
        report = self._search.report
        search = replace(
            self.side_search(), report=lambda step: report(replace(step, master="reweighted"))
        )
        start = search.announce(self._start)
        self.points.observe(start)
        worst_first = np.argsort(-start.evaluation.violation[start.insecure], kind="stable")
        self._leave_if_proved(start.insecure[worst_first[: self.settings.early_proofs]])
        point = self._shed(search, start.proposal)
        if self._is_aside.any():
            self.run.progress.stage("trying again the outages that were set aside")
            point = self._try_again(point)
        return point

    def side_search(self) -> Search:
        """Return a search with renewed cuts, whose rounds are not reported."""
        cuts = self._cuts.start(self.problem.evaluator)
        return self._search.aside(cuts, report=lambda step: None, observe=self.points.observe)

    def _shed(self, search: Search, point: Proposal) -> Proposal:
        strikes = np.zeros(len(self._is_aside), int)
        latest = search.evaluate(self.problem.only(self.kept), point)
        radius = self._descent.radius
        # On a large grid, the rounds that it takes to shrink the region again are dear.
        warm_radius = self.run.settings.search.warm_radius
        least_radius = warm_radius if self._tries_alone else self.settings.least_radius
        for _ in range(self.settings.passes):
            if not latest.insecure.size or self.run.budget.stop:
                break
            before = latest.evaluation.violation
            outcome = self._descend(search, latest, radius)
            latest = outcome.best
            if self.run.budget.stop:
                break
            radius = max(outcome.radius, least_radius)
            stuck = self._stuck(before, outcome)
            hopeless = self._hopeless(stuck, latest.proposal)
            # Once those have left, the others may be secure after all.
            strikes[stuck] += not (hopeless.size and self._tries_alone)
            self._is_aside[hopeless] = True
            self._is_aside[stuck[strikes[stuck] > 1]] = True
            weights = self._reweighted(latest.evaluation.violation * (strikes > 0))
            latest = search.evaluate(
                self.problem.only(self.kept).weighted(weights), latest.proposal
            )
        return latest.proposal

    def _stuck(self, before: Floats, outcome: Outcome) -> Ints:
        """Return the insecure outages that a pass has hardly helped, or can help no further."""
        insecure = outcome.best.insecure
        change = outcome.best.evaluation.violation[insecure] / before[insecure].clip(1e-9)
        was_insecure = before[insecure] > SECURE_TOLERANCE
        is_slow = (change > 1 - self.settings.progress) & was_insecure
        has_settled = outcome.stop.status == "solved"
        return insecure[is_slow | (has_settled & (was_insecure | (not self._is_lazy)))]

    def _reweighted(self, violation: Floats) -> Floats:
        epsilon = self.settings.smoothing
        return (epsilon / (violation + epsilon)).clip(self.settings.least_weight)

    def _descend(self, search: Search, start: Trial, radius: float) -> Outcome:
        """Take a few rounds. The best point is returned with every outage of the problem."""
        problem = start.problem
        if self._is_lazy:
            near = np.r_[self._working, start.evaluation.critical]
            self._working = np.intersect1d(near, problem.outages)
            start = search.evaluate(problem.only(self._working), start.proposal)
        outcome = search.descend(replace(self._descent, radius=radius), self._master, start)
        best = outcome.best
        if len(best.insecure) <= self.settings.corrected_outages:
            best = search.correct(best, self._descent.gain)
        with self.run.clock.overtime():
            return replace(outcome, best=search.evaluate(problem, best.proposal))

    def _hopeless(self, stuck: Ints, point: Proposal) -> Ints:
        """Return the outages that no dispatch has been found to secure, even alone."""
        unseen = self.points.never_secured(stuck)
        if self._tries_alone:
            for k in np.setdiff1d(unseen, self._leave_if_proved(unseen)).tolist():
                self._try_alone(k, point, is_thorough=True)
        return unseen[:0] if self.run.budget.stop else self.points.never_secured(unseen)

    def _leave_if_proved(self, outages: Ints) -> Ints:
        proved = prove_early(self.run, self.problem.evaluator, self.unsecurable, outages)
        self._is_aside[proved] = True
        return proved

    def _try_alone(self, k: int, point: Proposal, is_thorough: bool) -> None:
        """Look for a dispatch that secures one outage, whatever becomes of the others.

        Args:
            is_thorough: Start with its state explicit, so that its controls may change regime.
        """
        self.run.progress.stage(f"securing {self.problem.evaluator.outages[k].name} alone")
        search = self.side_search()
        exact = search.masters.exact
        best = search.evaluate(self.problem.only(np.array([k])), point)
        if is_thorough:
            best = best.or_better(search.step(exact.with_explicit([k]), best, 1.0))
        if self.points.securing(k) is None:
            search.descend(replace(self._descent, gain=self.settings.progress / 10), exact, best)

    def _try_again(self, point: Proposal) -> Proposal:
        """Keep each outage that can be secured with all that are kept already."""
        proved = [k for k, proof in self.unsecurable.items() if proof.is_proved]
        waiting = np.setdiff1d(np.flatnonzero(self._is_aside), np.array(proved, int))
        least = self.settings.least_weight
        if not self._tries_alone:
            return self._rejoin(waiting, self._with(waiting, least, 1.0), point)
        for k in waiting.tolist():
            if self.points.securing(k) is None and not self.run.budget.stop:
                self._try_alone(k, point, is_thorough=False)
            if self.points.securing(k) is not None:
                group = np.array([k])
                point = self._rejoin(group, self._with(group, 1.0, least), point)
        return point

    def _with(self, group: Ints, weight: float, of_kept: float) -> SecureProblem:
        """Return the problem of the outages that are kept and of a group, each with its weight."""
        weights = np.full(len(self._is_aside), of_kept)
        weights[group] = weight
        return self.problem.only(np.union1d(self.kept, group)).weighted(weights)

    def _rejoin(self, group: Ints, problem: SecureProblem, point: Proposal) -> Proposal:
        """Search with a group added. Keep the outcome if it secures more than ``point`` does."""
        if not group.size or self.run.budget.stop:
            return point
        search = self.side_search()
        latest = search.evaluate(problem, point)
        most = len(latest.insecure)
        self._is_aside[np.setdiff1d(group, latest.insecure)] = False
        for _ in range(self.settings.retry_passes if self._tries_alone else 1):
            if not latest.insecure.size:
                break
            outcome = self._descend(search, latest, self._descent.radius)
            latest = outcome.best
            if outcome.stop.status == "solved":
                break
        # A kept outage that is only a little off is mended by the search that follows.
        insecure = latest.insecure
        is_lost = latest.evaluation.violation[insecure] > self.settings.smoothing
        lost = insecure[np.isin(insecure, group) | is_lost | self._tries_alone]
        if len(lost) >= most:
            return point
        self._is_aside[problem.outages] = False
        self._is_aside[lost] = True
        return latest.proposal
