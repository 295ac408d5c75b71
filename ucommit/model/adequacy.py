"""The reserve for the loss of a unit, and for a part of the grid that an outage cuts off.

After an outage, a connected part can give no more than the capacity of its running units. One that
takes no part in AGC gives what it gave before. Losses are never negative, so

    violation ≥ net load - Σ p_max·u - Σ p

This also holds if the part goes dark, because a schedule is charged for load that an idle unit
would have kept lit.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from relax import Network, Outage
from relax.extension import TABLE_OF_KIND, RefutedError
from ucommit.model.injections import Injections
from ucommit.model.parts import connected_parts
from ucommit.model.violation_cuts import ViolationCut
from ucommit.outages import Outages
from ucommit.study import Flags, Floats, Ints

#: The checker counts no mismatch below this at a bus, in per unit.
_UNCOUNTED = 1e-6


class Adequacy:
    """Those cuts, for each part that an outage splits off or takes a unit from."""

    def __init__(self, injections: Injections, outages: Outages) -> None:
        self.injections = injections
        self.outages = outages
        network = injections.study.network
        self._is_live = np.r_[network.buses.in_service, network.dc_buses.in_service]
        self._is_covered = outages.has_one_price and outages.has_no_negative_losses
        names = outages.by_name if self._is_covered else {}
        intact = connected_parts(network)
        self._waiting = [cut for name in names for cut in self._cuts_of(name, intact)]

    def __call__(self, points: Floats) -> list[ViolationCut]:
        """Return the cuts that are broken at some hour's point for the first time."""
        heights = (cut.constant + points[cut.hours] @ cut.slopes for cut in self._waiting)
        broken = [cut for cut, own in zip(self._waiting, heights, strict=True) if own.max() > 0]
        self._waiting = [cut for cut in self._waiting if cut not in broken]
        return broken

    def verify(self, proof: Mapping[str, Any]) -> ViolationCut:
        """Make a cut again from its ``proof``."""
        name = proof["outage"]
        if not (self._is_covered and name in self.outages.by_name):
            raise RefutedError("a cut is for an outage that the study does not have")
        part = connected_parts(_after(self.injections.study.network, self.outages.by_name[name]))
        return self._cut(name, part == part[proof["place"]])

    def _cuts_of(self, name: str, intact: Ints) -> list[ViolationCut]:
        outage = self.outages.by_name[name]
        part = connected_parts(_after(self.injections.study.network, outage))
        place = self.injections.fleet.place
        is_smaller = np.bincount(part)[part] < np.bincount(intact)[intact]
        weakened = np.union1d(part[place[is_smaller[place]]], part[place[self._lost(outage)]])
        cuts = [self._cut(name, part == number) for number in weakened]
        return [cut for cut in cuts if cut.hours.any()]

    def _cut(self, name: str, inside: Flags) -> ViolationCut:
        injections = self.injections
        fleet = injections.fleet
        network = injections.study.network
        proof = {"outage": name, "place": int(inside.argmax())}
        inside = inside & self._is_live
        is_left = inside[fleet.place] & ~self._lost(self.outages.by_name[name])
        may_move = (network.generators.participation > 0) | (
            "generators" in network.corrective.reach
        )
        may_move = np.r_[may_move, np.ones(len(network.dc_generators), bool)]
        slopes = np.r_[
            fleet.p_max.clip(0) * (is_left & may_move),
            is_left & ~may_move,
            inside,
            np.zeros(len(network.buses)),
        ]
        has_source = (fleet.upper & (fleet.most > 0)) @ is_left
        return ViolationCut(name, -_UNCOUNTED * inside.sum(), -slopes, has_source, proof=proof)

    def _lost(self, outage: Outage) -> Flags:
        return self.injections.fleet.lost_in(outage, self.injections.study)


def _after(network: Network, outage: Outage) -> Network:
    kinds = {kind for kind, _ in outage.elements}
    tables = {
        TABLE_OF_KIND[kind]: getattr(network, TABLE_OF_KIND[kind]).without(outage.rows(kind))
        for kind in kinds
    }
    return replace(network, **tables)
