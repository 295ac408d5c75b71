"""The outages of branches on the dc model of an ac grid, as cuts from distribution factors.

These are the rows of the linear SCUC. The dc model is an approximation, so they prove nothing.
Converters and dc lines stay at the case's set points, and an island's reference bus takes up what
that leaves unbalanced.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relax import Network
from ucommit.model.injections import Injections
from ucommit.model.linear import rows
from ucommit.model.parts import connected_parts
from ucommit.model.shift_factors import INTACT, ShiftFactors
from ucommit.model.violation_cuts import ViolationCut
from ucommit.outages import Outages
from ucommit.study import Floats, Ints
from ucommit.transmission import Transmission

#: Each hour gets cuts for so many of its most overloaded branches at a time.
_BRANCHES_PER_HOUR = 10
#: A branch with less reactance counts as having this much, in per unit.
_LEAST_REACTANCE = 1e-6
#: MATPOWER's type of a reference bus.
_REFERENCE = 3


class DcOutages:
    """Finds the cuts that some points break. An outage that splits the grid has none."""

    def __init__(self, injections: Injections, outages: Outages) -> None:
        self.injections = injections
        network = injections.study.network
        branches = network.branches
        lines = np.flatnonzero(branches.in_service)
        lost = {
            name: int(np.searchsorted(lines, outage.rows("branch")[0]))
            for name, outage in outages.by_name.items()
            if len(outage.elements) == 1 and np.isin(outage.rows("branch"), lines).any()
        }
        grid = _transmission(network, injections.study.hours, lines, lost)
        kept = ~ShiftFactors(grid).splitting()
        self.grid = replace(
            grid, outages=np.array(grid.outages)[kept].tolist(), lost=grid.lost[kept]
        )
        self.factors = ShiftFactors(self.grid)

        shifted = self.grid.susceptance * np.pad(
            branches.shift[lines], (0, len(grid.lines) - len(lines))
        )
        count = len(network.buses)
        start, end = self.grid.ends
        steady = (
            _from_links(network)
            + np.bincount(start, shifted, count)
            - np.bincount(end, shifted, count)
        )
        self._steady_flows = self.factors.flows(steady[None])[0] - shifted

        fleet = injections.fleet
        columns = np.r_[len(fleet) + np.arange(len(fleet)), 2 * len(fleet) + np.arange(count)]
        places = np.r_[fleet.place, np.arange(count)]
        is_ac = places < count
        self._onto_buses = rows(columns[is_ac], injections.point_size).T @ rows(
            places[is_ac], count
        )
        self._made: set[tuple[int, int, int]] = set()

    def __call__(self, points: Floats) -> list[ViolationCut]:
        """Return new cuts for each hour's worst pairs of a branch and an outage."""
        flows = self.factors.flows(points @ self._onto_buses) + self._steady_flows
        excess, outage, is_forward = self.factors.worst_states(flows)
        worst = np.argsort(-excess, axis=1, kind="stable")[:, :_BRANCHES_PER_HOUR]
        broken = {
            (line, int(outage[hour, line]), int(is_forward[hour, line]))
            for hour, lines in enumerate(worst.tolist())
            for line in lines
            if excess[hour, line] > 0 and outage[hour, line] != INTACT
        }
        new = sorted(broken - self._made)
        self._made |= broken
        return [self._cut(*row) for row in new]

    def _cut(self, line: int, outage: int, is_forward: int) -> ViolationCut:
        factors = self.factors
        row = factors.limited[line]
        sign = 2.0 * is_forward - 1
        taken_over = (
            factors.outage_factors[line, outage] * self._steady_flows[self.grid.lost[outage]]
        )
        constant = sign * (self._steady_flows[row] + taken_over) - self.grid.emergency[0, row]
        slopes = self._onto_buses @ factors.by_injection(np.array([line]), np.array([outage]))[0]
        every_hour = np.ones(self.injections.study.hours, bool)
        return ViolationCut(self.grid.outages[outage], constant, sign * slopes, every_hour)


def _transmission(network: Network, hours: int, lines: Ints, lost: dict[str, int]) -> Transmission:
    """Return the dc model of some branches. Lines with no limit join the islands into one grid."""
    branches = network.branches
    count = len(network.buses)
    links = {
        name: getattr(network, name).replace(in_service=False)
        for name in ("converters", "dc_lines")
    }
    island = connected_parts(replace(network, **links))[:count]
    by_type = np.argsort(network.buses.type != _REFERENCE, kind="stable")
    references = by_type[np.unique(island[by_type], return_index=True)[1]]
    ties = np.array([references[1:], np.full(len(references) - 1, references[0])])

    reactance = (branches.x * branches.tap)[lines]
    reactance = np.where(np.abs(reactance) < _LEAST_REACTANCE, _LEAST_REACTANCE, reactance)
    limits = np.r_[branches.emergency_rating[lines], np.full(ties.shape[1], np.inf)]
    none = np.zeros(0, int)
    return Transmission(
        buses=[str(number) for number in network.buses.id],
        lines=[str(k) for k in range(len(limits))],
        outages=list(lost),
        load=np.zeros((hours, count)),
        unit_bus=none,
        storage_bus=none,
        resource_bus=none,
        ends=np.hstack([[branches.from_bus[lines], branches.to_bus[lines]], ties]),
        susceptance=np.r_[1 / reactance, np.ones(ties.shape[1])],
        normal=np.full((hours, len(limits)), np.inf),
        emergency=np.tile(limits, (hours, 1)),
        price=np.zeros((hours, len(limits))),
        lost=np.array(list(lost.values()), int),
    )


def _from_links(network: Network) -> Floats:
    """Return what the converters and the dc lines inject into each bus at their set points."""
    stations = network.converters
    lines = network.dc_lines
    sent = lines.p * lines.in_service
    power = np.r_[stations.p_set * stations.in_service, -sent, sent]
    return power @ rows(np.r_[stations.bus, lines.from_bus, lines.to_bus], len(network.buses))
