"""Choose the outages to set aside on a large grid, by steps that grow ever shorter.

Near collapse, the violation of an outage jumps when its power flow fails. A descent that accepts
only gains would shrink its region to nothing on outages that cannot be secured anyway. So every
step is taken here, as in a subgradient method, and the region shrinks by a schedule. An outage that
the steps do not help collects strikes. From the first it may have a corrective action, and at the
second it is set aside. Actions for all would let the long steps lean on very many linearisations.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relax.arrays import Flags, Floats, Ints, sum_by
from relax.defaults import SECURE_TOLERANCE
from relax.secure.aside.selection import Selection
from relax.secure.problem import Trial
from relax.secure.proposal import Proposal
from relax.secure.search import Search

#: The radius starts at the first figure, and each round multiplies it by the second, down to the
#: third. When outages leave it returns to the last, as the dispatch has been bent for them.
_FIRST_RADIUS = 0.4
_SHRINKING = 0.8
_LEAST_RADIUS = 0.02
_RADIUS_AFTER_LEAVING = 0.1
#: An outage with a smaller excess, in per unit, is as good as secure.
_SLIGHT = 2 * SECURE_TOLERANCE
#: A master has given a limit up if its multiplier is above this part of the penalty.
_GIVEN_UP = 0.95
#: That is a strike. A step that merely fails to help is this part of one, unless it is longer than
#: the second figure and leaves less than the third, in per unit, which its curvature explains.
_WEAK_STRIKE = 0.4
_SHORT_RADIUS = 0.05
_CURVATURE = 0.02
_STRIKES = 2
#: The worse half of the outages that are out leave in a round, but no fewer than this. The others
#: may only have been in conflict with them.
_FEWEST_LEAVING = 5
#: The descent that follows can mend an excess of this many per unit.
_MENDABLE = 0.01


class Shedding:
    """Those steps. Most of them solve only the outages that have been suspects."""

    name = "shedding"

    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._settings = selection.run.settings
        count = len(selection.is_aside)
        self._strikes = np.zeros(count)
        self._least = np.full(count, np.inf)
        self._is_passive = np.ones(count, bool)

    def run(self, search: Search, point: Proposal) -> Proposal:
        """Return the best point at which all outages that are kept were solved."""
        selection = self._selection
        between_sweeps = self._settings.set_aside.rounds
        best = latest = self._kept_at(search, point, selection.kept)
        suspects = np.zeros(0, int)
        radius = _FIRST_RADIUS
        for number in range(self._settings.set_aside.passes * between_sweeps):
            if search.run.budget.stop or latest.is_settled:
                break
            suspects = np.union1d(suspects, latest.evaluation.suspects)
            is_sweep = number % between_sweeps == 0 or not latest.insecure.size
            outages = selection.kept if is_sweep else suspects
            trial = self._step(search, latest, outages, radius)
            if trial is None:
                radius /= 2
                continue

            self._count_strikes(latest, trial, radius)
            leaving = self._leaving(trial)
            selection.is_aside[leaving] = True
            cost_before = latest.proposal.cost
            latest = self._kept_at(search, trial.proposal, outages)
            if is_sweep:
                best = self._kept_at(search, best.proposal, outages).or_better(latest)
                if self._has_settled(cost_before, latest):
                    break
            radius = max(radius, _RADIUS_AFTER_LEAVING) if leaving.size else radius
            radius = max(_SHRINKING * radius, _LEAST_RADIUS)
        return best.proposal

    def _kept_at(self, search: Search, point: Proposal, outages: Ints) -> Trial:
        """Evaluate those of some outages that are kept."""
        selection = self._selection
        problem = selection.problem.only(np.intersect1d(outages, selection.kept))
        return search.evaluate(replace(problem, passive=np.flatnonzero(self._is_passive)), point)

    def _step(self, search: Search, centre: Trial, outages: Ints, radius: float) -> Trial | None:
        """Take a round, and evaluate some outages at its end. None if it was given up."""
        master = search.masters.exact
        proposal = search.propose(master, centre, radius)
        if proposal is None:
            return None
        problem = centre.problem.only(np.intersect1d(outages, self._selection.kept))
        return search.venture(master, replace(centre, problem=problem), proposal, radius)

    def _count_strikes(self, centre: Trial, trial: Trial, radius: float) -> None:
        """Judge each outage that had a cut, by the least excess that it had before."""
        before = _worst_excess(centre)
        after = _worst_excess(trial)
        had_cut, is_given_up = _treatment(trial.proposal, len(after))
        tried = had_cut & (before > _SLIGHT)
        self._least[tried] = np.minimum(self._least, before)[tried]
        is_stuck = after > (1 - self._settings.set_aside.progress) * self._least
        is_telling = (after > _CURVATURE) | (radius < _SHORT_RADIUS)
        strikes = self._strikes + np.where(is_given_up, 1.0, _WEAK_STRIKE * is_telling)
        self._strikes[tried] = (strikes * is_stuck)[tried]
        self._strikes[after <= _SLIGHT] = 0.0
        self._least[after <= _SLIGHT] = np.inf
        self._is_passive &= self._strikes < 1

    def _leaving(self, trial: Trial) -> Ints:
        out = np.flatnonzero((self._strikes >= _STRIKES) & ~self._selection.is_aside)
        worst_first = out[np.argsort(-_worst_excess(trial)[out], kind="stable")]
        return worst_first[: max(len(out) // 2, _FEWEST_LEAVING)]

    def _has_settled(self, cost_before: float, latest: Trial) -> bool:
        cost = latest.proposal.cost
        is_still = abs(cost - cost_before) <= self._settings.search.coarse_gain * abs(cost)
        return is_still and _worst_excess(latest).max(initial=0.0) < _MENDABLE


def _worst_excess(trial: Trial) -> Floats:
    """Return each outage's, in per unit. Having no power flow counts for more than one."""
    point = trial.evaluation
    worst = np.zeros(len(point.violation))
    np.maximum.at(worst, point.outage, point.excess)
    unsolved = list(point.unsolved)
    worst[unsolved] = 1 + point.violation[unsolved]
    return worst


def _treatment(proposal: Proposal, count: int) -> tuple[Flags, Flags]:
    """Flag the outages that a master had a cut for, and those with a limit that it gave up."""
    cuts = proposal.cuts
    of_term = sum_by(cuts.term, proposal.multipliers, cuts.term_count)[cuts.term]
    outages = np.arange(count)
    return np.isin(outages, cuts.outage), np.isin(outages, cuts.outage[of_term > _GIVEN_UP])
