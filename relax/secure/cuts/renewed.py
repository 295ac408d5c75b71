"""The default cuts, which are renewed in each round.

Cuts from nonconvex subproblems are true only near where they were made, so the model is built anew
each round at the best point so far. Older cuts stay only while they agree with it.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, fields, replace

import numpy as np

from relax.arrays import Flags, Floats, Ints, best_of_each, rank_within, sum_by
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation
from relax.powerflow.limits import limit_of
from relax.secure.cuts.planes import Cuts
from relax.secure.cuts.protocol import CutRequest
from relax.secure.cuts.terms import most_differentiated, term_keys, worse_sides, worst_terms

#: A slope is left out if its set point's whole range has less than this part of the largest effect.
_NEGLIGIBLE = 1e-3
_ALL = -1


@dataclass(frozen=True, eq=False)
class _Planes:
    """Cuts, each with the term that it bounds.

    Attributes:
        limit: ``_ALL`` in the cut of an outage that has no power flow.
        outage: ``_ALL`` in a sum over outages.
        idle: The rounds for which it has not been of use.
    """

    gradient: Floats
    constant: Floats
    limit: Ints
    outage: Ints
    idle: Ints

    @property
    def is_separate(self) -> Flags:
        return (self.limit != _ALL) & (self.outage != _ALL)

    def where(self, chosen: Flags) -> _Planes:
        return _Planes(*(getattr(self, part.name)[chosen] for part in fields(self)))

    @staticmethod
    def join(*parts: _Planes) -> _Planes:
        return _Planes(
            *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(_Planes))
        )


@dataclass(frozen=True)
class RenewCuts:
    """Linearise the limits anew at the best point in each round, and keep older cuts that agree."""

    name = "renew"

    def start(self, evaluator: ContingencyEvaluator) -> RenewedCuts:
        """Return a generator with no memory yet."""
        return RenewedCuts(evaluator)


class RenewedCuts:
    """Makes each round's cuts, and remembers those that earlier rounds found useful.

    A term is one limit in one outage, or the whole of an outage that has no power flow solution.
    The violated terms that are not kept apart are added up by limit, which loses little because
    their gradients are nearly parallel. Remembered cuts tell the master about kinks and curvature
    that the centre's own derivatives cannot show.
    """

    def __init__(self, evaluator: ContingencyEvaluator) -> None:
        self.evaluator = evaluator
        self.entries = evaluator.intact.set_points
        self.settings = evaluator.settings.cut_pool
        self.width = len(self.entries) + len(evaluator.intact.load_rows)
        self.count = max(len(evaluator.outages), 1)
        lower, upper = evaluator.intact.bounds
        self.budget = most_differentiated(evaluator)
        self.span = (upper - lower)[self.entries].clip(max=10.0)
        none = np.zeros(0, int)
        self._remembered = _Planes(np.zeros((0, self.width)), np.zeros(0), none, none, none)
        self._offered = self._remembered

    def cuts(self, request: CutRequest) -> Cuts:
        """Linearise the limits that are violated or near at the centre, and add remembered cuts."""
        centre = request.centre
        reach = request.radius
        skip = request.explicit
        most_sums = self.settings.sums
        modelled = np.setdiff1d(centre.outages, list(skip))
        old = self._remembered.where(np.isin(self._remembered.outage, modelled))
        old = old.where(~(np.isin(old.outage, list(centre.unsolved)) & old.is_separate))
        keys = term_keys(centre)
        wanted = ~np.isin(centre.outage, list(skip))
        separate = np.isin(keys, np.r_[worst_terms(self.evaluator, centre, wanted), self._key(old)])
        apart = np.flatnonzero(separate & wanted)
        pooled = worse_sides(centre, ~separate & wanted & (centre.excess > 0))
        penalty, slope = self.evaluator.solver.charges(centre.row[pooled], centre.excess[pooled])
        weights = np.ones(self.count) if request.weights is None else request.weights
        penalty = penalty * weights[centre.outage[pooled]]
        slope = slope * weights[centre.outage[pooled]]
        limits, pool = np.unique(centre.limit[pooled], return_inverse=True)
        if len(limits) > most_sums:
            # The limits of least penalty share sums with their neighbours in the numbering.
            small = rank_within(0 * limits, -sum_by(pool, penalty, len(limits))) >= most_sums // 2
            group = np.arange(np.count_nonzero(small)) * (most_sums // 2) // np.count_nonzero(small)
            limits[small] = limits[small][np.searchsorted(group, group)]
            limits, pool = np.unique(limits[pool], return_inverse=True)
        rows = np.r_[apart, pooled]
        target = np.r_[np.arange(len(apart)), len(apart) + pool]
        within = np.r_[centre.outage[apart], self._stand_ins(centre, apart, pooled)]
        weight = np.r_[np.ones(len(apart)), slope]
        used = within >= 0
        gradient = self.evaluator.gradients(
            centre, rows[used], target[used], reach, weight[used], within[used]
        )
        gradient = np.pad(gradient, ((0, len(apart) + len(limits) - len(gradient)), (0, 0)))
        value = sum_by(target, np.r_[centre.excess[apart], penalty], len(gradient))
        count = len(apart)
        sums = self._planes(gradient[count:], value[count:], limits, _ALL, centre)
        terms = (centre.limit[apart], centre.outage[apart])
        fresh = _Planes.join(
            self._planes(gradient[:count], value[:count], *terms, centre),
            self._whole_outages(centre, skip),
        )
        self._offered = _Planes.join(old, fresh)
        planes = _Planes.join(self._lowered(old, fresh, centre), fresh, sums)
        scale = np.where(planes.outage == _ALL, 1.0, weights[planes.outage])
        gradient, by_load = np.hsplit(planes.gradient * scale[:, None], [len(self.entries)])
        return Cuts(
            gradient,
            by_load,
            planes.constant * scale,
            self._key(planes),
            planes.outage,
            planes.is_separate,
            planes.is_separate & self.evaluator.solver.is_hard(2 * planes.limit),
        )

    def record(self, multipliers: Floats, trial: Evaluation, reach: float) -> None:
        """Keep the last round's cuts that were of use, and add those that a trial violates."""
        offered = self._offered
        used = multipliers[: len(offered.idle)] > 1e-6
        is_old = offered.idle > 0
        kept = replace(offered, idle=np.where(used, 1, offered.idle + 1)).where(
            used | (is_old & (offered.idle < self.settings.idle_rounds))
        )
        violated = trial.excess > 0
        rows = worse_sides(
            trial,
            violated & np.isin(term_keys(trial), worst_terms(self.evaluator, trial, violated)),
        )
        gradient = self.evaluator.gradients(trial, rows, np.arange(len(rows)), reach)
        new = _Planes.join(
            self._planes(
                gradient, trial.excess[rows], trial.limit[rows], trial.outage[rows], trial
            ),
            self._whole_outages(trial, ()),
        )
        planes = _Planes.join(replace(new, idle=new.idle + 1), kept)
        age = rank_within(self._key(planes), np.arange(len(planes.idle)) + 0.0)
        self._remembered = planes.where(age < self.settings.cuts_per_term)

    def _key(self, planes: _Planes) -> Ints:
        """Number the term of each cut. The sums get the numbers below those of any outage."""
        of_outage = planes.limit * self.count + planes.outage
        return np.where(planes.outage == _ALL, -1 - self.count - planes.limit, of_outage)

    def _planes(
        self,
        gradient: Floats,
        value: Floats,
        limit: Ints | int,
        outage: Ints | int,
        point: Evaluation,
    ) -> _Planes:
        gradient = np.where(np.abs(gradient) < 1e-9, 0.0, gradient)
        if self.budget < self.count:
            effect = np.abs(gradient[:, : len(self.span)]) * self.span
            largest = effect.max(axis=1, keepdims=True, initial=0.0)
            gradient[:, : len(self.span)] *= effect >= _NEGLIGIBLE * largest
        zeros = np.zeros(len(value), int)
        planes = _Planes(gradient, value, limit + zeros, outage + zeros, zeros)
        return replace(planes, constant=value - self._rise(planes, point))

    def _rise(self, planes: _Planes, point: Evaluation) -> Floats:
        """Return the height of each cut at a point, less its constant."""
        rise = planes.gradient[:, : len(self.entries)] @ point.base[self.entries]
        chain = self.evaluator.solver.controls.chain
        for row in np.flatnonzero(planes.is_separate & np.isin(planes.outage, list(point.actions))):
            rise[row] += planes.gradient[row] @ (chain @ point.actions[planes.outage[row]])
        return rise

    def _whole_outages(self, point: Evaluation, skip: Collection[int]) -> _Planes:
        chosen = np.array([k for k in point.unsolved if k not in skip], int)
        gradient = self.evaluator.unsolved_gradients(point, chosen)
        return self._planes(gradient, point.violation[chosen], _ALL, chosen, point)

    def _stand_ins(self, point: Evaluation, apart: Ints, pooled: Ints) -> Ints:
        """Return the outage to differentiate each pooled row in, or -1 to take it as constant.

        Beyond the budget, a row borrows from an outage that is differentiated anyway: the worst one
        for the same limit or, as a voltage responds much alike in all of them, any.
        """
        outage = point.outage[pooled]
        known = np.unique(point.outage[apart])
        if len(np.union1d(known, outage)) <= self.budget or not known.size:
            return outage
        among = np.flatnonzero(np.isin(point.outage, known))
        among = among[best_of_each(point.row[among], point.excess[among])]
        lender = np.full(point.row.max() + 1, -1)
        lender[self.evaluator.limits.is_voltage(limit_of(np.arange(len(lender))))] = known[-1]
        lender[point.row[among]] = point.outage[among]
        return np.where(np.isin(outage, known), outage, lender[point.row[pooled]])

    def _lowered(self, old: _Planes, fresh: _Planes, centre: Evaluation) -> _Planes:
        """Lower the remembered cuts that overstate their term at the centre."""
        names, term = np.unique(np.r_[self._key(old), self._key(fresh)], return_inverse=True)
        of_old, of_fresh = np.split(term, [len(old.idle)])
        truth = np.full(len(names), -np.inf)
        np.maximum.at(truth, of_fresh, fresh.constant + self._rise(fresh, centre))
        truth = np.where(np.isinf(truth), 0.0, truth)[of_old]
        error = (old.constant + self._rise(old, centre) - truth).clip(0)
        # Lowering by twice the error keeps a wrong slope through the centre from blocking descent.
        return replace(old, constant=old.constant - 2 * error)
