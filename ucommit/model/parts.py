"""The connected parts of a grid, and the hours in which each may be left without voltage.

The checker lets a part go dark if no unit runs in it and none of its buses has a net load. Its
injections are then all zero, which its energised network may not allow.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from relax import Network
from ucommit.model.fleet import Fleet
from ucommit.model.linear import rows
from ucommit.study import NO_LOAD, Flags, Floats, Ints, Study


@dataclass(frozen=True, eq=False)
class Parts:
    """Each connected part that can be dark in some hour has a number. All the others are part 0.

    Attributes:
        of_place: The part of each bus, and then of each dc bus.
        may_be_dark: Shape (hours, parts).
    """

    of_place: Ints
    may_be_dark: Flags

    @classmethod
    def of(cls, study: Study, fleet: Fleet) -> Parts:
        """Find them."""
        network = study.network
        devices = np.r_[study.storage.place, study.resources.place]
        at_places = rows(devices, study.p_load.shape[1])
        power = np.tile(study.storage.power, (study.hours, 1))
        least = np.hstack([-power, study.resources.lower]) @ at_places
        most = np.hstack([power, study.resources.upper]) @ at_places

        is_needed = (study.p_load < least - 2 * NO_LOAD) | (study.p_load > most + 2 * NO_LOAD)
        is_needed[:, : len(network.buses)] |= study.q_load != 0
        is_needed &= np.r_[network.buses.in_service, network.dc_buses.in_service]
        hour, unit = np.nonzero(fleet.lower[:, : len(network.generators)])
        is_needed[hour, fleet.place[unit]] = True
        is_needed[:, _always_energised(network)] = True

        connected = connected_parts(network)
        onto_parts = connected[:, None] == np.arange(connected.max() + 1)
        may_be_dark = ~(is_needed @ onto_parts)
        has_injection = is_needed.any(axis=0) | study.p_load.any(axis=0)
        has_injection[np.r_[devices, fleet.place[fleet.upper.any(axis=0)]]] = True
        has_injection &= np.r_[network.buses.in_service, network.dc_buses.in_service]

        apart = np.flatnonzero(may_be_dark.any(axis=0) & (has_injection @ onto_parts))
        number = np.zeros(onto_parts.shape[1], int)
        number[apart] = 1 + np.arange(len(apart))
        never = np.zeros((study.hours, 1), bool)
        return cls(number[connected], np.hstack([never, may_be_dark[:, apart]]))

    def __len__(self) -> int:
        return self.may_be_dark.shape[1]

    def levels_in(self, hour: Ints | int, part: Ints | int, level: Floats | float) -> Floats:
        """Return the level of a cut in an hour: at most 0 where its part may be dark."""
        return np.where(self.may_be_dark[hour, part], np.minimum(level, 0.0), level)


def connected_parts(network: Network) -> Ints:
    """Number the parts that branches, stations and dc lines join: by bus, and then by dc bus."""
    count = len(network.buses)
    ac, dc = network.branches, network.dc_branches
    lines, stations = network.dc_lines, network.converters
    links = (
        np.array([ac.from_bus, ac.to_bus])[:, ac.in_service],
        np.array([lines.from_bus, lines.to_bus])[:, lines.in_service],
        np.array([stations.bus, count + stations.dc_bus])[:, stations.in_service],
        count + np.array([dc.from_bus, dc.to_bus])[:, dc.in_service],
    )
    ends = np.hstack(links)
    size = count + len(network.dc_buses)
    graph = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
    return connected_components(graph, directed=False)[1]


def energised_places(network: Network) -> Flags:
    """Flag the buses, and then the dc buses, whose part has a load or a running unit."""
    buses = network.buses
    units = network.generators
    is_needed = np.r_[(buses.p_load != 0) | (buses.q_load != 0), network.dc_buses.p_load != 0]
    is_needed &= np.r_[buses.in_service, network.dc_buses.in_service]
    is_needed[np.r_[units.bus[units.in_service], _always_energised(network)]] = True
    connected = connected_parts(network)
    return np.isin(connected, connected[is_needed])


def _always_energised(network: Network) -> Ints:
    """Return the places of the dc lines and the dc generators, which are never switched off."""
    lines = network.dc_lines
    sources = network.dc_generators
    has_power = sources.in_service & ((sources.p_max > 0) | (sources.p_min < 0))
    return np.r_[lines.from_bus[lines.in_service], len(network.buses) + sources.dc_bus[has_power]]
