"""Decide which elements restore the power balance of each ac island and each dc grid."""

from dataclasses import dataclass

import numpy as np

from relax.arrays import Flags, Floats, Ints, best_of_each
from relax.circuit.circuit import Circuit
from relax.network.tables import Control

#: Stands in for an infinite rating when shares are set, in per unit.
_LARGEST_RATING = 100.0


@dataclass(frozen=True, eq=False)
class Balancing:
    """Groups of elements that follow ``x = clip(x⁰ + share·Δ)``, with one Δ per group.

    Every live ac island has a group. So does every dc grid but those that droop, or voltage
    control at several buses, keeps in balance.

    Attributes:
        island: The island of each group, as numbered by ``Circuit.island``.
        holds_voltage: Which groups are the voltage controllers of one dc bus.
        entry, group, share: Per member: its state entry, its group and its share. Shares add up
            to 1 in size within a group, and are negative where the entry takes power out.
        bus: Per member: its node, or the node count plus its dc bus.
    """

    island: Ints
    holds_voltage: Flags
    entry: Ints
    group: Ints
    share: Floats
    bus: Ints


def assign_balancing(circuit: Circuit, single_slack: bool) -> Balancing:
    """Give each island to its own responding sources, or else to the links that feed it.

    Islands are settled outwards from those that balance themselves. A converter or dc line can
    serve only one of its two sides, so it serves the side that is settled later.
    """
    at = circuit.layout
    units = circuit.units
    stations = circuit.converters
    sources = circuit.dc_generators
    island = circuit.island
    offset = len(circuit.nodes)
    lower, upper = circuit.bounds
    sending = circuit.line_from
    receiving = circuit.line_to

    # One row per way in which an element could feed a bus, with the bus it would draw on.
    own_bus = np.r_[units.bus[: len(circuit.network.generators)], offset + sources.dc_bus]
    generators = at.p[: len(circuit.network.generators)]
    ac_side = stations.bus
    dc_side = offset + stations.dc_bus
    entry = np.r_[generators, at.dc_p, at.converter_p, at.converter_p, at.p[sending], at.p[sending]]
    bus = np.r_[own_bus, dc_side, ac_side, units.bus[sending], units.bus[receiving]]
    far_bus = np.r_[own_bus, ac_side, dc_side, units.bus[receiving], units.bus[sending]]
    counts = [len(own_bus), len(stations), len(stations), len(sending), len(sending)]
    sign = np.repeat([1.0, 1.0, -1.0, 1.0, -1.0], counts)
    mode = np.full(len(entry), Control.POWER)
    mode[len(generators) : sum(counts[:2])] = np.r_[sources.control, stations.dc_control]
    weight = np.minimum(np.maximum(np.abs(lower), np.abs(upper))[entry], _LARGEST_RATING)
    weight[: len(generators)] = _participation(circuit, single_slack)
    able = circuit.live[entry] & (weight > 0) & ((upper > lower)[entry] | single_slack)
    local = np.arange(len(entry)) < len(own_bus)
    here = island[bus]
    there = island[far_bus]
    is_dc = bus >= offset

    alive = np.unique(island[np.r_[circuit.nodes.in_service, circuit.dc_buses.in_service]])
    serves = able & local & (~is_dc | (mode != Control.POWER))
    settled = np.zeros(island.max() + 1, bool)
    settled[here[serves]] = True
    while True:
        joining = able & ~settled[here] & settled[there]
        if not joining.any():
            joining = able & ~settled[here] & local
        if not joining.any():
            break
        serves |= joining
        settled[here[joining]] = True

    # On a dc grid, whatever controls the voltage does the balancing. The rest
    # help only if none does.
    taken = np.isin(entry, entry[serves & ~is_dc])
    regulates = circuit.live[entry] & is_dc & ~taken & (mode != Control.POWER)
    holding_buses = np.unique(bus[regulates & (mode == Control.VOLTAGE)])
    self_balancing = np.bincount(island[holding_buses], minlength=len(settled)) > 1
    self_balancing[here[regulates & (mode >= Control.DROOP)]] = True
    member: Flags = np.where(np.isin(here, here[regulates]), regulates & able, serves)
    member &= ~self_balancing[here]

    grouped = alive[~self_balancing[alive]]
    group = np.searchsorted(grouped, here[member])
    share = weight[member] / np.bincount(group, weight[member])[group]
    holds_voltage = np.isin(grouped, here[regulates])
    return Balancing(
        grouped, holds_voltage, entry[member], group, sign[member] * share, bus[member]
    )


def _participation(circuit: Circuit, single_slack: bool) -> Floats:
    """Return the generators' AGC weights, or 1 for the one slack unit of each island."""
    units = circuit.units
    count = len(circuit.network.generators)
    if not single_slack:
        return units.participation[:count]
    running = np.flatnonzero(units.in_service[:count])
    at_reference = np.isin(units.bus[running], circuit.references)
    score = np.where(at_reference, np.inf, units.p_max[running].clip(max=1e9))
    weights = np.zeros(count)
    weights[running[best_of_each(circuit.island[units.bus[running]], score)]] = 1.0
    return weights
