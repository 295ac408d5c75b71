"""Expand a network into the circuit of its intact state."""

from typing import TypeVar

import numpy as np

from relax.arrays import Ints, sum_by
from relax.circuit.circuit import Circuit, within_station_limits
from relax.circuit.layout import Layout
from relax.errors import InputError, listing
from relax.network.model import Network
from relax.network.tables import Buses, BusType, Generators, Table

_T = TypeVar("_T", bound=Table)


def expand(network: Network) -> Circuit:
    """Turn stations into nodes and branches, and the ends of dc lines into generators.

    Parts of the grid with neither a generator nor a load are switched off.
    """
    if not network.buses.in_service.any():
        raise InputError(f"{network.origin.source}: it has no bus yet. Add some with add_bus.")
    stations = _neutral_when_off(network.converters)
    transformers = np.flatnonzero(stations.has_transformer)
    reactors = np.flatnonzero(stations.has_reactor)
    filter_node = stations.bus.copy()
    filter_node[transformers] = len(network.buses) + np.arange(len(transformers))
    converter_node = filter_node.copy()
    converter_node[reactors] = len(network.buses) + len(transformers) + np.arange(len(reactors))
    owner = np.r_[transformers, reactors]

    nodes = _station_nodes(network, owner, filter_node, converter_node)
    branches = _neutral_when_off(network.branches).append(
        len(owner),
        in_service=stations.in_service[owner],
        from_bus=np.r_[stations.bus[transformers], filter_node[reactors]],
        to_bus=np.r_[filter_node[transformers], converter_node[reactors]],
        r=np.r_[stations.transformer_r[transformers], stations.reactor_r[reactors]],
        x=np.r_[stations.transformer_x[transformers], stations.reactor_x[reactors]],
        tap=np.r_[stations.tap[transformers], np.ones(len(reactors))],
    )
    # Nothing flows in a branch that is out of service, but its admittance must still be a number.
    branches = branches.replace(x=np.where(branches.in_service, branches.x, 1.0))
    units = _units(network)
    circuit = Circuit(
        network=network,
        layout=Layout.of(
            nodes=len(nodes),
            units=len(units),
            shunts=len(network.shunts),
            converters=len(stations),
            dc_buses=len(network.dc_buses),
            dc_branches=len(network.dc_branches),
            dc_generators=len(network.dc_generators),
            taps=len(network.taps),
        ),
        nodes=nodes,
        branches=branches,
        units=units,
        shunts=_neutral_when_off(network.shunts),
        converters=stations,
        dc_buses=_neutral_when_off(network.dc_buses),
        dc_branches=_neutral_when_off(network.dc_branches),
        dc_generators=_neutral_when_off(network.dc_generators),
        interfaces=network.interfaces,
        filter_node=filter_node,
        converter_node=converter_node,
        station_branch=len(network.branches) + np.arange(len(owner)),
        station_of_branch=owner,
    )
    has_source, has_load = circuit.supply()
    part = circuit.connected_parts()
    has_unit = np.isin(part, part[units.bus[units.in_service]])
    return circuit.energised(has_source | has_load | has_unit)


def topology_notes(circuit: Circuit) -> list[str]:
    """Describe the choices made about unused buses and angle references."""
    network = circuit.network
    nodes = circuit.nodes
    notes = []
    for given, used in ((network.buses, nodes), (network.dc_buses, circuit.dc_buses)):
        unused = given.id[given.in_service & ~used.in_service[: len(given)]]
        if unused.size:
            notes.append(
                f"Left out, with no path to a generator or load: {given.noun} {listing(unused)}."
            )
    island = circuit.island[: len(nodes)]
    chosen = circuit.references
    marked = sum_by(island, nodes.type == BusType.REFERENCE, len(nodes))[island[chosen]]
    for problem, where in (
        ("no reference bus", marked == 0),
        ("several reference buses", marked > 1),
    ):
        if where.any():
            buses = listing(nodes.id[chosen[where]])
            notes.append(f"Angle reference chosen for each ac island with {problem}: bus {buses}.")
    return notes


def _neutral_when_off(table: _T) -> _T:
    """Reset the values of rows out of service, which validation has not looked at."""
    if table.in_service.all():
        return table
    defaults = type(table).of(len(table)).columns()
    return table.replace(
        **{
            name: np.where(table.in_service, values, defaults[name])
            for name, values in table.columns().items()
            if values.dtype.kind in "fO"
        }
    )


def _station_nodes(network: Network, owner: Ints, filter_node: Ints, converter_node: Ints) -> Buses:
    """Append the nodes inside stations. Where nodes coincide, all of their limits apply."""
    stations = network.converters
    buses = _neutral_when_off(network.buses)
    nodes = buses.append(
        len(owner),
        vm=buses.vm[stations.bus[owner]],
        va=buses.va[stations.bus[owner]],
        vm_min=np.where(stations.in_service[owner], 0.0, 1.0),
        vm_max=np.where(stations.in_service[owner], np.inf, 1.0),
    )
    normal, emergency = (
        within_station_limits(np.array(limits), stations, filter_node, converter_node)
        for limits in ((nodes.vm_min, nodes.vm_max), nodes.emergency_vm)
    )
    low, high = normal
    above = np.subtract(emergency[1], high, out=np.zeros(len(nodes)), where=np.isfinite(high))
    return nodes.replace(
        vm_min=low, vm_max=high, margin_below=low - emergency[0], margin_above=above
    )


def _units(network: Network) -> Generators:
    """Append both ends of each dc line to the generators, counting power into the buses."""
    lines = _neutral_when_off(network.dc_lines)
    sending = _neutral_when_off(network.generators).append(
        len(lines),
        in_service=lines.in_service,
        role=lines.role,
        bus=lines.from_bus,
        p=-lines.p,
        q=lines.q_from,
        vm=lines.vm_from,
        p_min=-lines.p_max,
        p_max=-lines.p_min,
        q_min=lines.q_from_min,
        q_max=lines.q_from_max,
        p_cost=[curve.mirrored() for curve in lines.p_cost],
    )
    return sending.append(
        len(lines),
        in_service=lines.in_service,
        role=lines.role,
        bus=lines.to_bus,
        p=lines.p * (1 - lines.loss_linear) - lines.loss_fixed,
        q=lines.q_to,
        vm=lines.vm_to,
        p_min=-np.inf,
        q_min=lines.q_to_min,
        q_max=lines.q_to_max,
    )
