"""An outage state on a smaller network: its active region, and equivalents for the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from relax.arrays import Flags, Floats, Ints, assemble
from relax.circuit.circuit import Circuit
from relax.circuit.equivalent import Equivalent, rei_equivalent
from relax.circuit.expansion import expand
from relax.network.corrective import CLASSES
from relax.network.model import Network
from relax.network.topology import components

#: A part of at most this many nodes is no larger than its equivalent would be.
_SMALLEST_PART = 4
#: An equivalent branch of less admittance than this, in per unit, is replaced by its present flow.
_WEAKEST = 0.05
#: Layout blocks by the table whose rows they follow. The dc side is always kept whole.
_BLOCKS = {
    "nodes": ("va", "vm"),
    "units": ("p", "q"),
    "shunts": ("shunt_b",),
    "taps": ("tap", "shift"),
    "converters": (
        "converter_p",
        "converter_q",
        "converter_p_dc",
        "converter_current",
        "station_p",
        "station_q",
    ),
    "dc_buses": ("dc_vm",),
    "dc_branches": ("dc_current",),
    "dc_generators": ("dc_p",),
}


@dataclass(frozen=True, eq=False)
class Compressed:
    """A smaller circuit, with the outage already applied but not yet the emergency limits.

    Attributes:
        buses: The rows of the network's buses that it keeps.
        source: For each of its entries, the entry of the whole circuit, or -1 for a new one.
        x: The outage's state on it.
        on_base, offset: Its set points are ``on_base @ x⁰ + offset``, with ``x⁰`` the whole state.
    """

    circuit: Circuit
    buses: Ints
    source: Ints
    x: Floats
    on_base: sp.csr_array
    offset: Floats


def compress(state: Circuit, x: Floats, base: Floats, active: Flags) -> Compressed:
    """Keep the ``active`` buses of an outage state, and those that the dc side is joined to.

    Args:
        x: The state's solution, which the smaller circuit reproduces.
        base: The set points that it follows from.
    """
    network = state.network
    at = state.layout
    kept, part = _kept_nodes(state, active)
    equivalents = [
        rei_equivalent(state, x, ~kept & (part == k))
        for k in np.unique(part[~kept & state.nodes.in_service])
    ]
    rows, tables = _kept_tables(state, kept)
    builder = _Builder(state, x, base, rows, tables)
    for equivalent in equivalents:
        builder.add(equivalent)
    reach = {
        name: np.r_[
            own[rows[CLASSES[name]]],
            np.zeros(len(tables[CLASSES[name]]) - len(rows[CLASSES[name]])),
        ]
        for name, own in network.corrective.reach.items()
    }
    prices = {
        name: np.r_[
            np.broadcast_to(getattr(network.corrective, name), len(network.generators))[
                rows["generators"]
            ],
            np.zeros(len(builder.gathered)),
        ]
        for name in ("up", "down")
    }
    corrective = replace(network.corrective, reach=reach, **prices)
    circuit = expand(
        Network(network.base_mva, **tables, corrective=corrective, go_rules=network.go_rules)
    )

    new = len(builder.voltage)
    small = circuit.layout
    rows["nodes"] = np.r_[rows["buses"], np.full(new, -1), len(network.buses) : len(state.nodes)]
    rows["units"] = np.r_[
        rows["generators"], np.full(len(builder.gathered), -1), state.line_from, state.line_to
    ]
    source = np.full(small.size, -1)
    for table, blocks in _BLOCKS.items():
        own = rows[table].astype(int)
        for block in blocks:
            source[getattr(small, block)[own >= 0]] = getattr(at, block)[own[own >= 0]]

    start = x[source]
    nodes = np.flatnonzero(rows["nodes"] < 0)
    units = np.flatnonzero(rows["units"] < 0)
    start[small.va[nodes]] = builder.angle
    start[small.vm[nodes]] = np.abs(builder.voltage)
    start[small.p[units]] = np.real(builder.output)
    start[small.q[units]] = np.imag(builder.output)
    offset = start * (source < 0)
    offset[small.p[units]] = builder.held
    follows = np.flatnonzero(source >= 0)
    sums = [
        (entry, at.p[own], 1.0) for entry, own in zip(small.p[units], builder.gathered, strict=True)
    ]
    on_base = assemble((small.size, at.size), (follows, source[follows], 1.0), *sums)
    return Compressed(
        circuit, rows["buses"], source, np.where(circuit.live, start, circuit.idle), on_base, offset
    )


def _kept_nodes(state: Circuit, active: Flags) -> tuple[Flags, Ints]:
    """Return the nodes to keep, and a label for each connected part of the others."""
    network = state.network
    branches = state.branches
    count = len(state.nodes)
    kept = np.r_[active, np.ones(count - len(active), bool)]
    kept[np.r_[state.converters.bus, network.dc_lines.from_bus, network.dc_lines.to_bus]] = True
    monitored = state.interface_weights.indices
    kept[np.r_[branches.from_bus[monitored], branches.to_bus[monitored]]] = True
    outside = branches.in_service & ~kept[branches.from_bus] & ~kept[branches.to_bus]
    part = components(count, branches.from_bus, branches.to_bus, outside)
    kept |= (np.bincount(part)[part] <= _SMALLEST_PART) & state.nodes.in_service
    return kept, part


def _kept_tables(state: Circuit, kept: Flags) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the kept rows of each table, and the tables with their buses numbered anew."""
    network = state.network
    position = np.cumsum(kept) - 1
    area = np.ones(len(state.nodes), int)
    dc_lines = network.dc_lines.keeping(state.units.in_service[state.line_from])
    after = {
        "buses": (state.nodes.replace(area=area), ()),
        "generators": (state.units, ("bus",)),
        "branches": (state.branches, ("from_bus", "to_bus")),
        "shunts": (state.shunts, ("bus",)),
        "converters": (state.converters, ("bus",)),
        "dc_lines": (dc_lines, ("from_bus", "to_bus")),
        "dc_buses": (state.dc_buses, ()),
        "dc_branches": (state.dc_branches, ()),
        "dc_generators": (state.dc_generators, ()),
    }
    rows = {}
    tables = {}
    for name, (table, places) in after.items():
        inside = np.all([kept[getattr(table, place)] for place in places], axis=0)
        inside = kept if name == "buses" else np.broadcast_to(inside, len(table))
        rows[name] = np.flatnonzero(inside[: len(getattr(network, name))])
        own = table.only(rows[name])
        tables[name] = own.replace(**{place: position[getattr(own, place)] for place in places})
    rows["taps"] = np.flatnonzero(np.isin(network.taps.branch, rows["branches"]))
    taps = network.taps.only(rows["taps"])
    tables["taps"] = taps.replace(branch=np.searchsorted(rows["branches"], taps.branch))
    tables["interfaces"] = state.interfaces.renumbered(rows["branches"])
    return rows, tables


class _Builder:
    """Appends equivalents to the kept tables.

    Attributes:
        voltage, angle: Of each new node.
        gathered, output, held: For each new generator: the units that it stands for, its power,
            and what its set point adds to theirs for the moves of those that are at a limit.
    """

    def __init__(
        self, state: Circuit, x: Floats, base: Floats, rows: dict[str, Any], tables: dict[str, Any]
    ) -> None:
        self.state = state
        self.x = x
        self.base = base
        self.buses = rows["buses"]
        self.tables = tables
        self.voltage: list[complex] = []
        self.angle: list[float] = []
        self.gathered: list[Ints] = []
        self.output: list[complex] = []
        self.held: list[float] = []

    def add(self, equivalent: Equivalent) -> None:
        at = self.state.layout
        x = self.x
        buses = self.tables["buses"]
        count = len(equivalent.power)
        ends = np.r_[
            np.searchsorted(self.buses, equivalent.boundary), len(buses) + np.arange(count)
        ]
        angle = x[at.va[equivalent.boundary]]
        voltage = np.r_[x[at.vm[equivalent.boundary]] * np.exp(1j * angle), equivalent.voltage]
        near = angle[0] if angle.size else 0.0
        self.voltage += equivalent.voltage.tolist()
        self.angle += (near + np.angle(equivalent.voltage * np.exp(-1j * near))).tolist()

        # Shifters make the matrix a little lopsided. That, and the weak branches, become loads.
        y = equivalent.admittance
        first, second = np.nonzero(np.triu(np.abs(y + y.T) > 2 * _WEAKEST, 1))
        series = -(y + y.T)[first, second] / 2
        modelled = np.zeros(y.shape, complex)
        modelled[first, second] = modelled[second, first] = -series
        shunt = y.sum(axis=1)
        modelled += np.diag(shunt - modelled.sum(axis=1))
        load = voltage * ((y - modelled) @ voltage).conj()
        is_source = np.arange(count) < bool(equivalent.units.size)
        load[len(angle) :] -= equivalent.power * ~is_source

        size = np.abs(equivalent.voltage)
        buses = buses.append(count, vm_min=size, vm_max=size, margin_below=size, margin_above=2.0)
        added = {
            "p_load": load.real,
            "q_load": load.imag,
            "g_shunt": shunt.real,
            "b_shunt": shunt.imag,
        }
        self.tables["buses"] = buses.replace(
            **{k: getattr(buses, k) + np.bincount(ends, v, len(buses)) for k, v in added.items()}
        )
        impedance = 1 / series
        self.tables["branches"] = self.tables["branches"].append(
            len(series),
            from_bus=ends[first],
            to_bus=ends[second],
            r=impedance.real,
            x=impedance.imag,
        )
        if equivalent.units.size:
            self._add_generator(equivalent, int(ends[len(angle)]))

    def _add_generator(self, equivalent: Equivalent, bus: int) -> None:
        """The new unit holds its voltage, and responds like those of its units that still can."""
        units = self.state.units
        own = equivalent.units
        after, before = (values[self.state.layout.p[own]] for values in (self.x, self.base))
        stuck = (after > units.p_max[own] - 1e-7) | (after < units.p_min[own] + 1e-7)
        stuck |= units.participation[own] == 0
        self.gathered.append(own)
        self.output.append(equivalent.power[0])
        self.held.append(float((after - before)[stuck].sum()))
        self.tables["generators"] = self.tables["generators"].append(
            1, bus=bus, p_min=-np.inf, participation=units.participation[own][~stuck].sum()
        )
