"""Read a solution of the bounding master: where it breaks AGC, and which split mends that best."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.convex.security.master import BoundingMaster
from relax.convex.security.regions import Region
from relax.convex.security.subproblem import ValidCut

#: A range of Δ, and one of a set point, is split no nearer to an end than this part of its width.
_DELTA_MARGIN = 0.2
_SET_POINT_MARGIN = 0.02
#: Δ is split at this many times its size at the dispatch, but at no less than this in per unit.
_FAR = 3.0
_LEAST_FAR = 0.1
#: A split of one set point mends only one side, so it counts for this part of its fault.
_SET_POINT_CREDIT = 0.5
#: A redispatch of one per unit costs about this many times the scale of the costs.
_REDISPATCH = 3.0
#: A range of less width, in per unit, is not split.
_NARROW = 1e-5


@dataclass(frozen=True, eq=False)
class Solution:
    """The values of a master's ``shown`` at the optimum of a region."""

    master: BoundingMaster
    region: Region
    shown: Floats

    def y(self, k: int | None) -> Floats:
        """Return the powers that tie a state to the master."""
        return self.shown[self.master.coupled[k]]

    def obeying(self, k: int | None, delta: Floats | None = None) -> Floats:
        """Return them with AGC's members on their rule, by default with the same total power."""
        y = self.y(k)
        if k is not None:
            agc = self.master.ranges.outages[k].agc
            before, after, _ = self._response(k)
            if delta is None:
                delta = agc.balancing_signal(before, after, self.region.delta_range(k, agc))
            y[len(y) - len(after) :] = agc.ruled(before, delta)
        return y

    def worth(self, cut: ValidCut, height: float) -> float:
        """Estimate what it would cost to obey a cut that has some height, in $/h."""
        ranges = self.master.ranges
        redispatch = _REDISPATCH * ranges.costs.scale / np.abs(cut.slope).max(initial=1e-9)
        excess = height - self.shown[self.master.charge[cut.outage]]
        return float(excess * min(ranges.price_of(cut.outage), redispatch))

    def split(self, k: int, cut: ValidCut, usual: Floats) -> Mapping[str, Any] | None:
        """Return the split that keeps an outage's members from evading a cut, if there is one.

        Args:
            usual: Each group's Δ at the dispatch.
        """
        proven = self.master.ranges.outages[k]
        agc = proven.agc
        before, after, delta = self._response(k)
        if not len(after):
            return None
        slope = cut.slope[len(cut.slope) - len(after) :]
        ruled = agc.ruled(before, delta)
        faults = (slope * (ruled - after)).clip(0)
        ends = self.region.delta_range(k, agc)
        group = int(np.argmax(agc.totals @ (faults + 1e-6 * np.abs(ruled - after))))
        low, high = ends[:, group]
        on_delta = {"outage": k, "group": group}
        far = max(_FAR * abs(usual[group]), _LEAST_FAR)
        for at in (0.0, far, -far):
            if low < at < high:
                return on_delta | {"at": at}

        # With Δ fixed, the hull leaves a member anywhere between its rule and the rule's chord.
        box = self.region.set_point_box(proven)
        width = box[1] - box[0]
        first, last = (agc.ruled(end, delta) for end in box)
        chord = first + (last - first) * (before - box[0]) / width.clip(_NARROW)
        fixed = np.clip(after, np.minimum(chord, ruled), np.maximum(chord, ruled))
        by_delta = (slope * (fixed - after)).clip(0)
        by_set_point = (faults - by_delta) * (width > _NARROW) * ~proven.is_corrective
        member = int(by_set_point.argmax())
        mended = (agc.totals @ by_delta)[group] * (high - low > _NARROW)
        if _SET_POINT_CREDIT * by_set_point[member] > mended:
            push = agc.share[member] * delta[agc.group[member]]
            kink = (agc.most if push > 0 else agc.least)[member] - push
            at = _inside(kink, box[0, member], box[1, member], _SET_POINT_MARGIN)
            return {"entry": int(agc.entry[member]), "at": float(agc.sign[member] * at)}
        if high - low <= _NARROW:
            return None
        return on_delta | {"at": _inside(delta[group], low, high, _DELTA_MARGIN)}

    def _response(self, k: int) -> tuple[Floats, Floats, Floats]:
        places = self.master.responding[k]
        return self.shown[places.before], self.shown[places.after], self.shown[places.delta]


def _inside(at: float, low: float, high: float, margin: float) -> float:
    return float(np.clip(at, low + margin * (high - low), high - margin * (high - low)))
