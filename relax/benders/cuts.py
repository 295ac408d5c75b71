"""A piecewise-linear model of the total violation, as a function of the set points.

Cuts from nonconvex subproblems are true only near where they were made, so the model is built anew
each round at the best point so far. Older cuts stay only while they agree with it.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, fields, replace

import numpy as np

from relax.arrays import Flags, Floats, Ints, best_of_each, rank_within, sum_by
from relax.network.circuit import Circuit
from relax.network.levers import Levers
from relax.security.assessment import Assessment, Assessor

#: Each limit gets its own cuts for this many of the worst outages. Dense rows slow a master down.
_OUTAGES_PER_LIMIT = 3
_MOST_SEPARATE_TERMS, _MOST_SUMS = 400, 250
#: Each outage that is differentiated costs a factorisation. They have about this many nodes in all.
_DIFFERENTIATED_NODES, _FEWEST_DIFFERENTIATED = 200_000, 60
#: A slope is left out if its set point's whole range has less than this part of the largest effect.
_NEGLIGIBLE = 1e-3
#: A remembered cut is dropped after this many rounds without a multiplier.
_PATIENCE = 4
_CUTS_PER_TERM = 6


@dataclass(frozen=True, eq=False)
class Cuts:
    """Violation ≈ the charges on ``σ ≥ 0``, with ``σ[term] ≥ constant + gradient @ set points``.

    A separate cut also has a term in its outage's move; see :meth:`by_lever`.

    Attributes:
        gradient: Shape (cuts, set points).
        by_load: Each cut's derivative by the loads, which is its part in the prices.
        outage: The outage behind each cut, or -1 for a sum over several.
        separate: The cut is of one limit in one outage. Any other is of a charge already.
        steep: Its limit is hard, and is charged at the last slope.
    """

    gradient: Floats
    by_load: Floats
    constant: Floats
    term: Ints
    outage: Ints
    separate: Flags
    steep: Flags

    @classmethod
    def none(cls, circuit: Circuit) -> Cuts:
        """Return the model of no violation at all."""
        gradient, by_load = (
            np.zeros((0, len(rows))) for rows in (circuit.set_points, circuit.load_rows)
        )
        numbers, flags = np.zeros(0, int), np.zeros(0, bool)
        return cls(gradient, by_load, np.zeros(0), numbers, numbers, flags, flags)

    def __len__(self) -> int:
        return len(self.constant)

    @property
    def term_count(self) -> int:
        """The number of terms ``σ``."""
        return int(self.term.max(initial=-1)) + 1

    def by_lever(self, levers: Levers) -> Floats:
        """Return each cut's derivative by the move of its own outage."""
        return (np.hstack([self.gradient, self.by_load]) @ levers.chain) * self.separate[:, None]


@dataclass(frozen=True, eq=False)
class _Planes:
    """Cuts with lasting names. ``key`` names the term, and ``idle`` counts rounds without use."""

    gradient: Floats
    constant: Floats
    key: Ints
    idle: Ints

    def where(self, chosen: Flags) -> _Planes:
        return _Planes(
            self.gradient[chosen], self.constant[chosen], self.key[chosen], self.idle[chosen]
        )

    @staticmethod
    def join(*parts: _Planes) -> _Planes:
        return _Planes(
            *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(_Planes))
        )


class CutPool:
    """Makes each round's cuts, and remembers those that earlier rounds found useful.

    A term is one limit in one outage, or the whole of an outage that has no power flow solution.
    The violated terms that are not kept apart are added up by limit, which loses little because
    their gradients are nearly parallel. Remembered cuts tell the master about kinks and curvature
    that the centre's own derivatives cannot show.
    """

    def __init__(self, assessor: Assessor) -> None:
        self.assessor, self.entries = assessor, assessor.intact.set_points
        self.width = len(self.entries) + len(assessor.intact.load_rows)
        self.count = max(len(assessor.outages), 1)
        nodes, (lower, upper) = len(assessor.intact.nodes), assessor.intact.bounds
        self.budget = max(_DIFFERENTIATED_NODES // nodes, _FEWEST_DIFFERENTIATED)
        self.span = (upper - lower)[self.entries].clip(max=10.0)
        none = np.zeros(0, int)
        self._remembered = _Planes(np.zeros((0, self.width)), np.zeros(0), none, none)
        self._offered = self._remembered

    def cuts(self, centre: Assessment, reach: float, skip: Collection[int] = ()) -> Cuts:
        """Linearise the limits that are violated or near at the centre, and add remembered cuts.

        Args:
            reach: See :func:`~relax.powerflow.sensitivity.set_point_gradients`.
            skip: Outages that the master models exactly.
        """
        old = self._remembered.where(~np.isin(self._remembered.key % self.count, list(skip)))
        old = old.where(~(np.isin(old.key % self.count, list(centre.unsolved)) & (old.key >= 0)))
        keys, wanted = self._keys(centre), ~np.isin(centre.outage, list(skip))
        separate = np.isin(keys, np.r_[self._worst_terms(centre, wanted), old.key])
        own = np.flatnonzero(separate & wanted)
        pooled = self._worse_sides(centre, ~separate & wanted & (centre.excess > 0))
        charge, slope = self.assessor.solver.charges(centre.row[pooled], centre.excess[pooled])
        limits, pool = np.unique(centre.row[pooled] // 2, return_inverse=True)
        if len(limits) > _MOST_SUMS:
            # The limits of least charge share sums with their neighbours in the numbering.
            small = rank_within(0 * limits, -sum_by(pool, charge, len(limits))) >= _MOST_SUMS // 2
            group = (
                np.arange(np.count_nonzero(small)) * (_MOST_SUMS // 2) // np.count_nonzero(small)
            )
            limits[small] = limits[small][np.searchsorted(group, group)]
            limits, pool = np.unique(limits[pool], return_inverse=True)
        rows, target = np.r_[own, pooled], np.r_[np.arange(len(own)), len(own) + pool]
        within = np.r_[centre.outage[own], self._stand_ins(centre, own, pooled)]
        weight, used = np.r_[np.ones(len(own)), slope], within >= 0
        gradient = self.assessor.gradients(
            centre, rows[used], target[used], reach, weight[used], within[used]
        )
        gradient = np.pad(gradient, ((0, len(own) + len(limits) - len(gradient)), (0, 0)))
        value = sum_by(target, np.r_[centre.excess[own], charge], len(gradient))
        sums = self._planes(
            gradient[len(own) :], value[len(own) :], -1 - self.count - limits, centre
        )
        fresh = _Planes.join(
            self._planes(gradient[: len(own)], value[: len(own)], keys[own], centre),
            self._whole_outages(centre, skip),
        )
        self._offered = _Planes.join(old, fresh)
        planes = _Planes.join(self._lowered(old, fresh, centre), fresh, sums)
        outage = np.where(planes.key < -self.count, -1, planes.key % self.count)
        gradient, by_load = np.hsplit(planes.gradient, [len(self.entries)])
        return Cuts(
            gradient,
            by_load,
            planes.constant,
            np.unique(planes.key, return_inverse=True)[1],
            outage,
            planes.key >= 0,
            (planes.key >= 0) & self.assessor.solver.is_steep(planes.key // self.count * 2),
        )

    def record(self, multipliers: Floats, trial: Assessment, reach: float) -> None:
        """Keep the last round's cuts that were of use, and add those that a trial violates."""
        offered = self._offered
        used = multipliers[: len(offered.key)] > 1e-6
        is_old = offered.idle > 0
        kept = replace(offered, idle=np.where(used, 1, offered.idle + 1)).where(
            used | (is_old & (offered.idle < _PATIENCE))
        )
        violated = trial.excess > 0
        rows = self._worse_sides(
            trial, violated & np.isin(self._keys(trial), self._worst_terms(trial, violated))
        )
        gradient = self.assessor.gradients(trial, rows, np.arange(len(rows)), reach)
        new = _Planes.join(
            self._planes(gradient, trial.excess[rows], self._keys(trial)[rows], trial),
            self._whole_outages(trial, ()),
        )
        planes = _Planes.join(replace(new, idle=new.idle + 1), kept)
        self._remembered = planes.where(
            rank_within(planes.key, np.arange(len(planes.key)) + 0.0) < _CUTS_PER_TERM
        )

    def _keys(self, point: Assessment) -> Ints:
        """Name each row's term by one number, which leaves the outage as its remainder."""
        return point.row // 2 * self.count + point.outage

    def _planes(self, gradient: Floats, value: Floats, key: Ints, point: Assessment) -> _Planes:
        gradient = np.where(np.abs(gradient) < 1e-9, 0.0, gradient)
        if self.budget < self.count:
            effect = np.abs(gradient[:, : len(self.span)]) * self.span
            largest = effect.max(axis=1, keepdims=True, initial=0.0)
            gradient[:, : len(self.span)] *= effect >= _NEGLIGIBLE * largest
        return _Planes(
            gradient, value - self._rise(gradient, key, point), key, np.zeros(len(key), int)
        )

    def _rise(self, gradient: Floats, key: Ints, point: Assessment) -> Floats:
        rise = gradient[:, : len(self.entries)] @ point.base[self.entries]
        chain = self.assessor.solver.levers.chain
        for k in np.flatnonzero((key >= 0) & np.isin(key % self.count, list(point.moves))):
            rise[k] += gradient[k] @ (chain @ point.moves[key[k] % self.count])
        return rise

    def _whole_outages(self, point: Assessment, skip: Collection[int]) -> _Planes:
        chosen = np.array([k for k in point.unsolved if k not in skip], int)
        gradient = np.reshape(
            [point.unsolved[k].gradient for k in chosen], (len(chosen), self.width)
        )
        return self._planes(gradient, point.violation[chosen], chosen - self.count, point)

    def _worse_sides(self, point: Assessment, wanted: Flags) -> Ints:
        rows = np.flatnonzero(wanted)
        return rows[best_of_each(self._keys(point)[rows], point.excess[rows])]

    def _worst_terms(self, point: Assessment, wanted: Flags) -> Ints:
        """Pick, for each limit, the outages in which it is worst and those nearest to binding."""
        rows = self._worse_sides(point, wanted)
        limit, excess = point.row[rows] // 2, point.excess[rows]
        rank = np.minimum(rank_within(limit, -excess), rank_within(limit, np.abs(excess)))
        size = self.assessor.limits.size(limit)
        order = np.lexsort((-excess / size, rank))
        # An outage with a move is held at its limits by it, so no other speaks for it.
        kept = (rank < _OUTAGES_PER_LIMIT) | (
            np.isin(point.outage[rows], list(point.moves)) & (excess > -0.02 * size)
        )
        rows = rows[order[kept[order]][:_MOST_SEPARATE_TERMS]]
        first = np.sort(np.unique(point.outage[rows], return_index=True)[1])[: self.budget]
        return self._keys(point)[rows[np.isin(point.outage[rows], point.outage[rows[first]])]]

    def _stand_ins(self, point: Assessment, own: Ints, pooled: Ints) -> Ints:
        """Return the outage to differentiate each pooled row in, or -1 to take it as constant.

        Beyond the budget, a row borrows from an outage that is differentiated anyway: the worst one
        for the same limit or, as a voltage responds much alike in all of them, any.
        """
        outage, known = point.outage[pooled], np.unique(point.outage[own])
        if len(np.union1d(known, outage)) <= self.budget or not known.size:
            return outage
        among = np.flatnonzero(np.isin(point.outage, known))
        among = among[best_of_each(point.row[among], point.excess[among])]
        lender = np.full(point.row.max() + 1, -1)
        lender[self.assessor.limits.is_voltage(np.arange(len(lender)) // 2)] = known[-1]
        lender[point.row[among]] = point.outage[among]
        return np.where(np.isin(outage, known), outage, lender[point.row[pooled]])

    def _lowered(self, old: _Planes, fresh: _Planes, centre: Assessment) -> _Planes:
        """Lower the remembered cuts that overstate their term at the centre."""
        names, term = np.unique(np.r_[old.key, fresh.key], return_inverse=True)
        truth = np.full(len(names), -np.inf)
        np.maximum.at(
            truth,
            term[len(old.key) :],
            fresh.constant + self._rise(fresh.gradient, fresh.key, centre),
        )
        truth = np.where(np.isinf(truth), 0.0, truth)[term[: len(old.key)]]
        # Lowering by twice the error keeps a wrong slope through the centre from blocking descent.
        return replace(
            old,
            constant=old.constant
            - 2 * (old.constant + self._rise(old.gradient, old.key, centre) - truth).clip(0),
        )
