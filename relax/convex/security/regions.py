"""The regions of a search by branching, and the hull of the AGC rule over each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from relax.arrays import Floats, Ints
from relax.convex.security.agc import Agc
from relax.convex.security.states import OutageRanges

_ANY = (-np.inf, np.inf)
#: A range of less width, in per unit, is taken as a point.
_POINT = 1e-12


@dataclass(frozen=True)
class Region:
    """A part of the solutions. Each range is its lowest and its highest value, in per unit.

    Attributes:
        delta: By outage and balancing group.
        set_points: By entry of the intact state.
    """

    delta: Mapping[tuple[int, int], tuple[float, float]] = field(default_factory=dict)
    set_points: Mapping[int, tuple[float, float]] = field(default_factory=dict)

    def halves(self, split: Mapping[str, Any]) -> list[Region]:
        """Split it ``at`` a value of an ``entry``, or of the Δ of an ``outage`` and a ``group``."""
        name = "set_points" if "entry" in split else "delta"
        key = split["entry"] if "entry" in split else (split["outage"], split["group"])
        known = getattr(self, name)
        low, high = known.get(key, _ANY)
        sides = ((low, min(high, split["at"])), (max(low, split["at"]), high))
        return [replace(self, **{name: {**known, key: side}}) for side in sides]

    def delta_range(self, k: int, agc: Agc) -> Floats:
        """Return the range of each group's Δ after outage ``k``, with shape (2, groups)."""
        ends = np.array([agc.delta.lower, agc.delta.upper])
        for (outage, group), (low, high) in self.delta.items():
            if outage == k:
                ends[:, group] = max(ends[0, group], low), min(ends[1, group], high)
        return ends

    def set_point_box(self, proven: OutageRanges) -> Floats:
        """Return the range of each AGC member's set point, as power fed: shape (2, members)."""
        agc = proven.agc
        box = np.array(proven.set_point_box())
        for entry, ends in self.set_points.items():
            for member in np.flatnonzero((agc.entry == entry) & ~proven.is_corrective):
                low, high = np.sort(agc.sign[member] * np.array(ends))
                box[:, member] = max(box[0, member], low), min(box[1, member], high)
        return box


@dataclass(frozen=True, eq=False)
class Facets:
    """``by_before·p⁰ + by_after·p + by_delta·Δ ≤ limit``, each for one AGC ``member``."""

    member: Ints
    by_before: Floats
    by_after: Floats
    by_delta: Floats
    limit: Floats


def hull_facets(agc: Agc, delta: Floats, box: Floats) -> list[Facets]:
    """Return planes that enclose ``p = clip(p⁰ + αΔ)``.

    Args:
        delta, box: The ranges of each group's Δ, and of each member's ``p⁰``.
    """
    has_sign = ((delta[0] >= 0) | (delta[1] <= 0))[agc.group]
    return [
        *_one_way(agc, np.flatnonzero(has_sign), delta, box),
        *_both_ways(agc, np.flatnonzero(~has_sign), delta),
    ]


def _one_way(agc: Agc, member: Ints, delta: Floats, box: Floats) -> list[Facets]:
    """Return the convex hull of the rule, for members whose Δ keeps one sign.

    For a rise, ``p = min(p⁰ + αΔ, P_max)`` is concave. So its hull lies below ``p⁰ + αΔ``, and
    above the two planes through three corners of the box, which meet on its rising diagonal. A
    fall is the mirror image.
    """
    group = agc.group[member]
    side = np.where(delta[0, group] >= 0, 1.0, -1.0)
    share = side * agc.share[member]
    limit = np.where(side > 0, agc.most[member], -agc.least[member])
    starts = np.sort(side * box[:, member], axis=0)
    pushes = np.sort(share * delta[:, group], axis=0)
    corners = np.minimum(starts[:, None] + pushes[None], limit)
    by_start = (corners[1] - corners[0]) / (starts[1] - starts[0]).clip(_POINT)
    by_push = (corners[:, 1] - corners[:, 0]) / (pushes[1] - pushes[0]).clip(_POINT)
    facets = [Facets(member, -side, side, -share, np.zeros(len(member)))]
    for start, push in ((1, 0), (0, 1)):
        height = by_start[push] * starts[start] + by_push[start] * pushes[push]
        height -= corners[start, push]
        facets.append(Facets(member, side * by_start[push], -side, share * by_push[start], height))
    return facets


def _both_ways(agc: Agc, member: Ints, delta: Floats) -> list[Facets]:
    """Keep ``p - p⁰`` between the chords of ``min(αΔ, 0)`` and ``max(αΔ, 0)``."""
    low, high = delta[:, agc.group[member]]
    share = agc.share[member] / (high - low)
    ones = np.ones(len(member))
    height = -share * low * high
    return [
        Facets(member, -ones, ones, -share * high, height),
        Facets(member, ones, -ones, -share * low, height),
    ]
