"""A piecewise-linear model of the total violation, as a function of the set points.

Cuts from nonconvex subproblems are true only near where they were made, so the model is built anew
each round, from the best point so far and from the last few points tried.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from relax.arrays import Flags, Floats, Ints, best_of_each
from relax.security.assessment import Assessment, Assessor

#: Each limit gets its own cuts for this many of the worst outages. Dense rows slow a master down.
_OUTAGES_PER_LIMIT = 3
_MOST_SEPARATE_TERMS = 400


@dataclass(frozen=True, eq=False)
class Cuts:
    """Total violation ≈ ``Σ σ``, where ``σ ≥ 0`` and ``σ[term] ≥ constant + gradient @ set points``.

    Attributes:
        gradient: Shape (cuts, set points).
        outage: The outage behind each cut, or -1 for a sum over several.
    """

    gradient: Floats
    constant: Floats
    term: Ints
    outage: Ints

    @classmethod
    def none(cls, set_points: int) -> Cuts:
        """Return the model of no violation at all."""
        return cls(np.zeros((0, set_points)), np.zeros(0), np.zeros(0, int), np.zeros(0, int))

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


def build_cuts(
    assessor: Assessor, centre: Assessment, others: Sequence[Assessment], reach: float, skip: Collection[int] = ()
) -> Cuts:
    """Linearise the limits that are violated or near at ``centre``, or violated at ``others``.

    A term is one limit in one outage. The violated terms that are not kept apart are added up by
    limit, which loses little because their gradients are nearly parallel.

    Args:
        reach: See :func:`~relax.powerflow.sensitivity.set_point_gradients`.
        skip: Outages that the master models exactly.
    """
    builder = _Builder(assessor, centre, reach, skip)
    separate = builder.worst_terms(centre, -np.inf)
    for other in others:
        separate = np.union1d(separate, builder.worst_terms(other, 0.0))
    builder.add_centre(separate)
    for other in others:
        builder.add_other(other, separate)
    return builder.cuts()


class _Builder:
    def __init__(self, assessor: Assessor, centre: Assessment, reach: float, skip: Collection[int]) -> None:
        self.assessor, self.centre, self.reach, self.skip = assessor, centre, reach, list(skip)
        self.entries = assessor.intact.set_points
        self.outage_count = len(assessor.outages)
        self.parts: list[tuple[Floats, Floats, Ints, Ints]] = []

    def keys(self, point: Assessment) -> Ints:
        """Name the term of each row by one number."""
        return point.row // 2 * self.outage_count + point.outage

    def modelled(self, point: Assessment) -> Flags:
        return ~np.isin(point.outage, [*self.skip, *self.centre.unsolved])

    def worse_sides(self, point: Assessment, wanted: Flags) -> Ints:
        rows = np.flatnonzero(wanted & self.modelled(point))
        return rows[best_of_each(self.keys(point)[rows], point.excess[rows])]

    def worst_terms(self, point: Assessment, above: float) -> Ints:
        """Pick, for each limit, the outages in which it is worst and those nearest to binding."""
        rows = self.worse_sides(point, point.excess > above)
        limit, excess = point.row[rows] // 2, point.excess[rows]
        rank = np.minimum(_rank_within(limit, -excess), _rank_within(limit, np.abs(excess)))
        nearness = excess / self.assessor.limits.size(limit)
        order = np.lexsort((-nearness, rank))
        return self.keys(point)[rows[order[rank[order] < _OUTAGES_PER_LIMIT][:_MOST_SEPARATE_TERMS]]]

    def gradients(self, point: Assessment, rows: Ints, target: Ints, count: int) -> Floats:
        """Add the gradient of each of ``rows`` into row ``target`` of the answer."""
        total = np.zeros((count, len(self.entries)))
        for k in np.unique(point.outage[rows]):
            own = point.outage[rows] == k
            np.add.at(total, target[own], self.assessor.gradients(point, k, point.row[rows[own]], self.reach))
        return total

    def add_centre(self, separate: Ints) -> None:
        centre, keys = self.centre, self.keys(self.centre)
        is_separate = np.isin(keys, separate)
        own = np.flatnonzero(is_separate & self.modelled(centre))
        pooled = self.worse_sides(centre, ~is_separate & (centre.excess > 0))
        limits, pool = np.unique(centre.row[pooled] // 2, return_inverse=True)
        rows, target = np.r_[own, pooled], np.r_[np.arange(len(own)), len(own) + pool]
        count = len(own) + len(limits)
        gradient = self.gradients(centre, rows, target, count)
        value = np.bincount(target, centre.excess[rows], count)
        pool_keys = -1 - self.outage_count - limits
        self.parts.append((gradient, value, np.r_[keys[own], pool_keys], np.r_[centre.outage[own], np.full(len(limits), -1)]))
        for k, least in centre.unsolved.items():
            if k not in self.skip:
                self.parts.append((least.gradient[None, self.entries], np.array([least.violation]), np.array([-1 - k]), np.array([k])))

    def add_other(self, other: Assessment, separate: Ints) -> None:
        """Add cuts from another point, lowered where needed so that they hold at the centre."""
        centre, keys = self.centre, self.keys(other)
        rows = self.worse_sides(other, np.isin(keys, separate) & (other.excess > 0))
        step = (centre.base - other.base)[self.entries]
        gradient = self.gradients(other, rows, np.arange(len(rows)), len(rows))
        value = other.excess[rows] + gradient @ step
        known = self.worse_sides(centre, np.isin(self.keys(centre), keys[rows]))
        truth = np.minimum(value, 0.0)
        truth[np.searchsorted(keys[rows], self.keys(centre)[known])] = centre.excess[known]
        # Reflecting an overestimate, not just removing it, keeps a wrong slope from blocking descent.
        self.parts.append((gradient, truth - np.abs(truth - value), keys[rows], other.outage[rows]))
        for k, least in other.unsolved.items():
            if k not in self.skip:
                slope = least.gradient[self.entries]
                # This cut covers the whole outage, so only its excess over the centre is new.
                added = least.violation - centre.violation[k] * (k not in centre.unsolved) + slope @ step
                limit = centre.violation[k] * (k in centre.unsolved)
                self.parts.append((slope[None], np.array([limit - abs(limit - added)]), np.array([-1 - k]), np.array([k])))

    def cuts(self) -> Cuts:
        gradient, value, key, outage = (np.concatenate(part) for part in zip(*self.parts, strict=True))
        gradient[np.abs(gradient) < 1e-9] = 0.0
        constant = value - gradient @ self.centre.base[self.entries]
        return Cuts(gradient, constant, np.unique(key, return_inverse=True)[1], outage)


def _rank_within(group: Ints, score: Floats) -> Ints:
    """Count, for each item, those of its group with a lower score."""
    order = np.lexsort((score, group))
    rank = np.empty(len(order), int)
    rank[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return rank
