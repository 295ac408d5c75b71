"""Which elements are connected and which buses are lit, in the intact grid or after an outage."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relax.arrays import Flags, Ints
from relax.network.model import Network
from relax.network.outages import TABLE_OF_KIND, Outage
from relax.network.topology import components


@dataclass(frozen=True, eq=False)
class Grid:
    """The switching state of a network.

    Attributes:
        on: For each kind of element, which rows are in service, not lost, and not dark.
        island, dc_island: The synchronous island of each bus, and the dc grid of each dc bus. The
            two share one numbering.
    """

    lit: Flags
    dc_lit: Flags
    on: dict[str, Flags]
    island: Ints
    dc_island: Ints

    @classmethod
    def of(cls, network: Network, outage: Outage | None) -> Grid:
        """Trace the connections.

        After an outage a part stays lit only if it has both a source and a load. In the intact
        grid every part with a generator, a dc line or a load has to be accounted for.
        """
        on = {
            kind: getattr(network, name).in_service.copy() for kind, name in TABLE_OF_KIND.items()
        }
        for kind, element in outage.elements if outage else ():
            on[kind][element - 1] = False
        buses = network.buses
        count = len(network.buses)
        units = network.generators
        dc_units = network.dc_generators
        ends = {
            "branch": (network.branches.from_bus, network.branches.to_bus),
            "dc_branch": (count + network.dc_branches.from_bus, count + network.dc_branches.to_bus),
            "converter": (network.converters.bus, count + network.converters.dc_bus),
            "dc_line": (network.dc_lines.from_bus, network.dc_lines.to_bus),
        }

        def joined_by(*kinds: str) -> Ints:
            first, second = (np.concatenate([ends[kind][k] for kind in kinds]) for k in (0, 1))
            closed = np.concatenate([on[kind] for kind in kinds])
            return components(count + len(network.dc_buses), first, second, closed)

        island = joined_by("branch", "dc_branch")
        part = joined_by(*ends) if len(network.converters) or len(network.dc_lines) else island
        place = np.r_[units.bus, count + dc_units.dc_bus]
        running = np.r_[on["generator"], on["dc_generator"]]
        fed = np.isin(part, part[place[running & (np.r_[units.p_max, dc_units.p_max] > 0)]])
        consumes = np.r_[
            buses.in_service & ((buses.p_load != 0) | (buses.q_load != 0)),
            network.dc_buses.p_load != 0,
        ]
        consumes[place[running & (np.r_[units.p_min, dc_units.p_min] < 0)]] = True
        loaded = np.isin(part, part[consumes])
        if outage:
            lit = fed & loaded
        else:
            terminals = [bus[on["dc_line"]] for bus in ends["dc_line"]]
            has_unit = np.isin(part, part[np.concatenate([units.bus[on["generator"]], *terminals])])
            lit = fed | loaded | has_unit
        lit &= np.r_[buses.in_service, network.dc_buses.in_service]
        for kind, (first, second) in ends.items():
            on[kind] &= lit[first] & lit[second]
        on["generator"] &= lit[units.bus]
        on["dc_generator"] &= lit[count + dc_units.dc_bus]
        on["shunt"] = network.shunts.in_service & lit[network.shunts.bus]
        return cls(lit[:count], lit[count:], on, island[:count], island[count:])
