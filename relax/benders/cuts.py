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
from relax.security.assessment import Assessment, Assessor

#: Each limit gets its own cuts for this many of the worst outages. Dense rows slow a master down.
_OUTAGES_PER_LIMIT = 3
_MOST_SEPARATE_TERMS = 400
#: A remembered cut is dropped after this many rounds without a multiplier.
_PATIENCE = 4
_CUTS_PER_TERM = 6


@dataclass(frozen=True, eq=False)
class Cuts:
    """Violation ≈ ``Σ σ``, with ``σ ≥ 0`` and ``σ[term] ≥ constant + gradient @ set points``.

    Attributes:
        gradient: Shape (cuts, set points).
        by_load: Each cut's derivative by the active loads, which is its part in the prices.
        outage: The outage behind each cut, or -1 for a sum over several.
    """

    gradient: Floats
    by_load: Floats
    constant: Floats
    term: Ints
    outage: Ints

    @classmethod
    def none(cls, circuit: Circuit) -> Cuts:
        """Return the model of no violation at all."""
        gradient, by_load = (
            np.zeros((0, len(rows))) for rows in (circuit.set_points, circuit.load_rows)
        )
        return cls(gradient, by_load, np.zeros(0), np.zeros(0, int), np.zeros(0, int))

    def __len__(self) -> int:
        return len(self.constant)

    @property
    def term_count(self) -> int:
        """The number of terms ``σ``."""
        return int(self.term.max(initial=-1)) + 1

    def terms(self, set_points: Floats) -> Floats:
        """Return the least ``σ`` that the cuts allow at a point."""
        values = np.zeros(self.term_count)
        np.maximum.at(values, self.term, self.constant + self.gradient @ set_points)
        return values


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
        self._remembered = self._planes(
            np.zeros((0, self.width)), np.zeros(0), np.zeros(0, int), assessor.intact.idle
        )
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
        limits, pool = np.unique(centre.row[pooled] // 2, return_inverse=True)
        rows, target = np.r_[own, pooled], np.r_[np.arange(len(own)), len(own) + pool]
        gradient = self._gradients(centre, rows, target, reach)
        value = sum_by(target, centre.excess[rows], len(gradient))
        sums = self._planes(
            gradient[len(own) :], value[len(own) :], -1 - self.count - limits, centre.base
        )
        fresh = _Planes.join(
            self._planes(gradient[: len(own)], value[: len(own)], keys[own], centre.base),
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
        gradient = self._gradients(trial, rows, np.arange(len(rows)), reach)
        new = _Planes.join(
            self._planes(gradient, trial.excess[rows], self._keys(trial)[rows], trial.base),
            self._whole_outages(trial, ()),
        )
        planes = _Planes.join(replace(new, idle=new.idle + 1), kept)
        self._remembered = planes.where(
            rank_within(planes.key, np.arange(len(planes.key)) + 0.0) < _CUTS_PER_TERM
        )

    def _keys(self, point: Assessment) -> Ints:
        """Name each row's term by one number, which leaves the outage as its remainder."""
        return point.row // 2 * self.count + point.outage

    def _planes(self, gradient: Floats, value: Floats, key: Ints, base: Floats) -> _Planes:
        gradient = np.where(np.abs(gradient) < 1e-9, 0.0, gradient)
        return _Planes(gradient, value - self._rise(gradient, base), key, np.zeros(len(key), int))

    def _rise(self, gradient: Floats, base: Floats) -> Floats:
        return gradient[:, : len(self.entries)] @ base[self.entries]

    def _whole_outages(self, point: Assessment, skip: Collection[int]) -> _Planes:
        chosen = np.array([k for k in point.unsolved if k not in skip], int)
        gradient = np.reshape(
            [point.unsolved[k].gradient for k in chosen], (len(chosen), self.width)
        )
        return self._planes(gradient, point.violation[chosen], chosen - self.count, point.base)

    def _worse_sides(self, point: Assessment, wanted: Flags) -> Ints:
        rows = np.flatnonzero(wanted)
        return rows[best_of_each(self._keys(point)[rows], point.excess[rows])]

    def _worst_terms(self, point: Assessment, wanted: Flags) -> Ints:
        """Pick, for each limit, the outages in which it is worst and those nearest to binding."""
        rows = self._worse_sides(point, wanted)
        limit, excess = point.row[rows] // 2, point.excess[rows]
        rank = np.minimum(rank_within(limit, -excess), rank_within(limit, np.abs(excess)))
        order = np.lexsort((-excess / self.assessor.limits.size(limit), rank))
        return self._keys(point)[
            rows[order[rank[order] < _OUTAGES_PER_LIMIT][:_MOST_SEPARATE_TERMS]]
        ]

    def _gradients(self, point: Assessment, rows: Ints, target: Ints, reach: float) -> Floats:
        """Add the gradient of each of ``rows`` into row ``target`` of the answer."""
        return self.assessor.gradients(point, point.outage[rows], point.row[rows], target, reach)

    def _lowered(self, old: _Planes, fresh: _Planes, centre: Assessment) -> _Planes:
        """Lower the remembered cuts that overstate their term at the centre."""
        names, term = np.unique(np.r_[old.key, fresh.key], return_inverse=True)
        truth = np.full(len(names), -np.inf)
        np.maximum.at(
            truth, term[len(old.key) :], fresh.constant + self._rise(fresh.gradient, centre.base)
        )
        truth = np.where(np.isinf(truth), 0.0, truth)[term[: len(old.key)]]
        # Lowering by twice the error keeps a wrong slope through the centre from blocking descent.
        return replace(
            old,
            constant=old.constant
            - 2 * (old.constant + self._rise(old.gradient, centre.base) - truth).clip(0),
        )
