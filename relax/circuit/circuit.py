"""The network as the models see it: stations and dc lines expanded into ordinary elements."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from relax.arrays import Complexes, Flags, Floats, Ints, assemble, best_of_each, scatter, sum_by
from relax.circuit.layout import Layout
from relax.network import tables
from relax.network.interfaces import Interfaces
from relax.network.model import Network
from relax.network.outages import Outage
from relax.network.tables import FILTER_VOLTAGE_MARGIN, BusType
from relax.network.topology import components

#: The exact models use ``I² vm² = p² + q² + CURRENT_SMOOTHING²``, which has a derivative at an idle
#: converter. It adds at most ``loss_b`` times this to the loss, far below the checker's tolerance.
CURRENT_SMOOTHING = 1e-5


@dataclass(frozen=True, eq=False)
class Circuit:
    """One state of a network: the intact grid, or the grid after an outage.

    Each table starts with the network's own rows. An outage only clears ``in_service`` flags and
    swaps in the emergency limits, so all states of a network share one :class:`Layout`.

    Attributes:
        nodes: Buses, then the filter and converter nodes inside stations.
        branches: Branches, then station transformers and reactors.
        units: Generators, then the from ends and the to ends of dc lines.
        filter_node, converter_node: The node of each station's filter and converter.
        station_branch, station_of_branch: Rows of ``branches`` inside stations, and their station.
        most_drawn: The most apparent power that a convex model may draw beyond the load, for each
            node and then each dc bus. None if a model that draws any gives no limit.
    """

    network: Network
    layout: Layout
    nodes: tables.Buses
    branches: tables.Branches
    units: tables.Generators
    shunts: tables.SwitchedShunts
    converters: tables.Converters
    dc_buses: tables.DcBuses
    dc_branches: tables.DcBranches
    dc_generators: tables.DcGenerators
    interfaces: Interfaces
    filter_node: Ints
    converter_node: Ints
    station_branch: Ints
    station_of_branch: Ints
    most_drawn: Floats | None = None

    @property
    def line_from(self) -> Ints:
        """Rows of ``units`` that are the from ends of dc lines."""
        return len(self.network.generators) + np.arange(len(self.network.dc_lines))

    @property
    def line_to(self) -> Ints:
        """Rows of ``units`` that are the to ends of dc lines."""
        return self.line_from + len(self.network.dc_lines)

    @cached_property
    def island(self) -> Ints:
        """The synchronous ac island of each node, followed by the dc grid of each dc bus."""
        ac = self.branches
        dc = self.dc_branches
        offset = len(self.nodes)
        return components(
            offset + len(self.dc_buses),
            np.r_[ac.from_bus, offset + dc.from_bus],
            np.r_[ac.to_bus, offset + dc.to_bus],
            np.r_[ac.in_service, dc.in_service],
        )

    @cached_property
    def references(self) -> Ints:
        """One node per live ac island: its first reference bus, else that of its most capacity."""
        nodes = self.nodes
        units = self.units
        capacity = sum_by(units.bus, units.in_service * np.clip(units.p_max, 0, 1e6), len(nodes))
        score = np.where(nodes.type == BusType.REFERENCE, np.inf, capacity)
        chosen = best_of_each(self.island[: len(nodes)], score)
        return chosen[nodes.in_service[chosen]]

    @cached_property
    def live(self) -> Flags:
        """Which entries of a state belong to elements in service. The others keep ``idle``."""
        tables_in_order: list[tables.Table] = [self.nodes] * 2 + [self.units] * 2 + [self.shunts]
        tables_in_order += [self.converters] * 6
        tables_in_order += [self.dc_buses, self.dc_branches, self.dc_generators]
        tables_in_order += [self.network.taps] * 2
        return np.concatenate([table.in_service for table in tables_in_order])

    @cached_property
    def idle(self) -> Floats:
        """The state with every voltage at 1 pu, the file's taps, and no power anywhere."""
        x = np.zeros(self.layout.size)
        x[self.layout.vm] = x[self.layout.dc_vm] = 1.0
        x[self.layout.tap] = self.branches.tap[self.network.taps.branch]
        x[self.layout.shift] = self.branches.shift[self.network.taps.branch]
        return x

    @cached_property
    def equations(self) -> Ints:
        """Rows of the physical equations of the elements in service."""
        at = self.layout
        converter_rows = (at.converter_p_dc, at.converter_current, at.station_p, at.station_q)
        rows = np.concatenate(
            [at.va, at.vm, at.p[self.line_to], *converter_rows, at.dc_vm, at.dc_current]
        )
        return rows[self.live[rows]]

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The lower and upper limit of each entry of a state."""
        at = self.layout
        units = self.units
        stations = self.converters
        lower, upper = np.full(at.size, -np.inf), np.full(at.size, np.inf)
        for entries, low, high in (
            (at.vm, self.nodes.vm_min, self.nodes.vm_max),
            (at.p, units.p_min, units.p_max),
            (at.q, units.q_min, units.q_max),
            (at.shunt_b, self.shunts.b_min, self.shunts.b_max),
            (at.converter_p, stations.p_min, stations.p_max),
            (at.converter_q, stations.q_min, stations.q_max),
            (at.converter_current, 0.0, stations.current_max),
            (at.dc_vm, self.dc_buses.vm_min, self.dc_buses.vm_max),
            (at.dc_p, self.dc_generators.p_min, self.dc_generators.p_max),
            (at.tap, self.network.taps.tap_min, self.network.taps.tap_max),
            (at.shift, self.network.taps.shift_min, self.network.taps.shift_max),
        ):
            lower[entries] = low
            upper[entries] = high
        return np.where(self.live, lower, self.idle), np.where(self.live, upper, self.idle)

    @cached_property
    def q_capability(self) -> tuple[Ints, Floats, Floats]:
        """The converters with ``-converter_q + slope·vm_filter ≤ limit``: rows, slopes, limits."""
        stations = self.converters
        rows = np.flatnonzero(stations.in_service & stations.has_q_capability)
        susceptance = np.abs((1 / (stations.reactor_r[rows] + 1j * stations.reactor_x[rows])).imag)
        return rows, susceptance * stations.vm_max[rows], susceptance * stations.vm_max[rows] ** 2

    @cached_property
    def steps(self) -> Floats:
        """The step of each entry above its lower limit, or 0 if it is continuous."""
        at = self.layout
        taps = self.network.taps
        steps = np.zeros(self.layout.size)
        steps[np.r_[at.shunt_b, at.tap, at.shift]] = np.r_[
            self.shunts.b_step, taps.tap_step, taps.shift_step
        ]
        return steps * (self.bounds[1] > self.bounds[0])

    @cached_property
    def holds_voltage(self) -> Flags:
        """Which units have reactive power to hold their bus's voltage with."""
        units = self.units
        return units.in_service & (units.q_max > units.q_min) & (units.q_per_p == 0)

    @cached_property
    def power_factors(self) -> sp.csr_array:
        """The matrix whose rows ``q - q_per_p·p`` vanish, one for each unit with a power factor."""
        at = self.layout
        own = np.flatnonzero(self.units.in_service & (self.units.q_per_p != 0))
        rows = np.arange(len(own))
        ratio = self.units.q_per_p[own]
        return assemble((len(own), at.size), (rows, at.q[own], 1.0), (rows, at.p[own], -ratio))

    @cached_property
    def capability_curves(self) -> tuple[sp.csr_array, Floats]:
        """``(A, b)`` such that ``A x ≤ b`` keeps the units inside their sloped curves."""
        at = self.layout
        units = self.units
        limit = np.r_[units.curve_q_max, -units.curve_q_min]
        slope = np.r_[-units.curve_slope_above, units.curve_slope_below]
        sides = np.flatnonzero(np.tile(units.in_service, 2) & np.isfinite(limit))
        is_below, unit = np.divmod(sides, max(len(units), 1))
        rows = np.arange(len(sides))
        entries = (rows, at.q[unit], 1.0 - 2 * is_below), (rows, at.p[unit], slope[sides])
        return assemble((len(sides), at.size), *entries), limit[sides]

    @cached_property
    def interface_weights(self) -> sp.csr_array:
        """Turns the active power into each branch's from end into the flow of each interface."""
        return self.interfaces.matrix(len(self.branches))

    @cached_property
    def circles(self) -> tuple[Ints, Ints, Floats]:
        """The entries ``p`` and ``q`` whose apparent power is limited, and that limit."""
        at = self.layout
        radius = np.r_[self.units.s_max, self.converters.s_max]
        p, q = np.r_[at.p, at.converter_p], np.r_[at.q, at.converter_q]
        limited = np.isfinite(radius) & self.live[p]
        return p[limited], q[limited], radius[limited]

    @cached_property
    def linear_part(self) -> tuple[sp.csr_array, Floats]:
        """``(A, c)`` such that each physical equation reads ``A x + c + (its other terms) = 0``.

        Balance rows count power leaving the bus. The other terms are those that each model states
        in its own way: branch flows, shunts, and the converter's current and quadratic loss. The
        pair holds for every state of the network, as elements out of service carry no power.
        """
        at = self.layout
        stations = self.converters
        lines = self.network.dc_lines
        delivered = at.p[self.line_to]
        dc = self.dc_branches
        # Ohm's law is stated in units of current, unless there is no resistance to divide by.
        conductance = dc.poles / np.where(dc.r > 0, dc.r, dc.poles)
        matrix = assemble(
            (at.size, at.size),
            (at.va[self.units.bus], at.p, -1.0),
            (at.vm[self.units.bus], at.q, -1.0),
            (at.va[self.converter_node], at.converter_p, 1.0),
            (at.vm[self.converter_node], at.converter_q, 1.0),
            (delivered, delivered, 1.0),
            (delivered, at.p[self.line_from], 1.0 - lines.loss_linear),
            (at.converter_p_dc, at.converter_p, -1.0),
            (at.converter_p_dc, at.converter_p_dc, -1.0),
            (at.converter_p_dc, at.converter_current, stations.loss_b),
            (at.station_p, at.station_p, -1.0),
            (at.station_p, at.converter_p, 1.0),
            (at.station_q, at.station_q, -1.0),
            (at.station_q, at.converter_q, 1.0),
            (at.dc_vm[stations.dc_bus], at.converter_p_dc, 1.0),
            (at.dc_vm[self.dc_generators.dc_bus], at.dc_p, -1.0),
            (at.dc_current, at.dc_vm[dc.from_bus], conductance),
            (at.dc_current, at.dc_vm[dc.to_bus], -conductance),
            (at.dc_current, at.dc_current, -1.0 * (dc.r > 0)),
        )
        constant = np.zeros(at.size)
        constant[at.va] = self.nodes.p_load
        constant[at.vm] = self.nodes.q_load
        constant[delivered] = lines.loss_fixed
        constant[at.converter_p_dc] = stations.loss_a
        constant[at.dc_vm] = self.dc_buses.p_load
        return matrix, constant

    @cached_property
    def flow_terms(self) -> sp.csr_array:
        """Maps ``[p_from, q_from, p_to, q_to]``, power into all branches, onto equation rows."""
        at = self.layout
        branches = self.branches
        inner = self.station_branch
        flows = np.arange(4 * len(branches)).reshape(4, -1)
        ends = [row[bus] for bus in (branches.from_bus, branches.to_bus) for row in (at.va, at.vm)]
        stations = [row[self.station_of_branch] for row in (at.station_p, at.station_q)] * 2
        return assemble((at.size, flows.size), (ends, flows, 1.0), (stations, flows[:, inner], 1.0))

    @cached_property
    def shunt_terms(self) -> sp.csr_array:
        """Maps squared voltages onto equation rows, giving the power of every shunt.

        The columns are ``vm²`` of each node, ``vm²`` of each filter (0 if its station is out of
        service), and ``b·vm²`` of each switched shunt.
        """
        at = self.layout
        counts = [len(self.nodes), len(self.converters), len(self.shunts)]
        nodes, filters, switched = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        return assemble(
            (at.size, sum(counts)),
            (at.va, nodes, self.nodes.g_shunt),
            (at.vm, nodes, -self.nodes.b_shunt),
            ([at.vm[self.filter_node], at.station_q], filters, -self.converters.filter_b),
            (at.vm[self.shunts.bus], switched, -1.0),
        )

    @cached_property
    def admittances(self) -> Complexes:
        """``[y_ff, y_ft, y_tf, y_tt]`` of each branch, so that ``I_f = y_ff V_f + y_ft V_t``."""
        branches = self.branches
        series = 1 / (branches.r + 1j * branches.x)
        ratio = branches.tap * np.exp(1j * branches.shift)
        y_ff, y_tt = series + self.end_shunts
        return np.array([y_ff / branches.tap**2, -series / ratio.conj(), -series / ratio, y_tt])

    def admittances_at(self, x: Floats) -> Complexes:
        """Return ``admittances`` with the variable taps where a state has them."""
        at = self.layout
        rows = self.network.taps.branch
        if not rows.size:
            return self.admittances
        y = self.admittances.copy()
        shift = x[at.shift] - self.idle[at.shift]
        ratio = x[at.tap] / self.idle[at.tap] * np.exp(1j * shift)
        y[:3, rows] /= [np.abs(ratio) ** 2, ratio.conj(), ratio]
        return y

    @cached_property
    def tap_range(self) -> tuple[Floats, Floats]:
        """The lowest and the highest ratio of each branch."""
        taps = self.network.taps
        low, high = np.array([self.branches.tap] * 2)
        low[taps.branch] = taps.tap_min
        high[taps.branch] = taps.tap_max
        return low, high

    @cached_property
    def is_adjustable(self) -> Flags:
        """Which branches have a variable ratio or shift."""
        return np.isin(np.arange(len(self.branches)), self.network.taps.branch)

    @cached_property
    def end_shunts(self) -> Complexes:
        """The shunt admittance on each side of each series impedance, shape (2, branches)."""
        branches = self.branches
        behind_tap = (branches.g_from + 1j * branches.b_from) * branches.tap**2
        return np.array([behind_tap, branches.g_to + 1j * branches.b_to]) + 0.5j * branches.b

    def rating_factors(self, x: Floats) -> Floats:
        """Return what scales the rating at each end: the voltage if it is of current, else 1."""
        branches = self.branches
        voltage = x[self.layout.vm[[branches.from_bus, branches.to_bus]]]
        return np.where(branches.rates_current, voltage, 1.0)

    @cached_property
    def current_limit(self) -> Floats:
        """Bound each series current, by the voltages across the branch and by its rating."""
        branches = self.branches
        nodes = self.nodes
        low = np.array(
            [nodes.vm_min[branches.from_bus] / self.tap_range[1], nodes.vm_min[branches.to_bus]]
        )
        high = np.array(
            [nodes.vm_max[branches.from_bus] / self.tap_range[0], nodes.vm_max[branches.to_bus]]
        )
        with np.errstate(divide="ignore"):
            charging = np.abs(self.end_shunts) * np.where(self.end_shunts != 0, high, 0.0)
            per_tap = np.array([1 / self.tap_range[1], np.ones(len(branches))])
            divisor = np.where(branches.rates_current, per_tap, low)
            by_rating = (branches.rating / divisor + charging).min(axis=0)
        limit: Floats = np.minimum(high.sum(axis=0) / np.hypot(branches.r, branches.x), by_rating)
        # The current through a station is the converter's, plus at most the filter's.
        stations = self.converters
        inner = self.station_branch
        own = self.station_of_branch
        through = stations.current_max + np.abs(stations.filter_b) * nodes.vm_max[self.filter_node]
        limit[inner] = np.minimum(limit[inner], through[own])
        return np.where(branches.in_service, limit, 0.0)

    @cached_property
    def set_points(self) -> Ints:
        """Entries of the intact state that are free to vary and that outage states depend on."""
        at = self.layout
        stations = self.converters
        held = np.r_[self.units.bus[self.holds_voltage], stations.bus[stations.in_service]]
        powers = (at.converter_p, at.converter_p_dc, at.station_p, at.station_q, at.dc_p)
        passive = (at.shunt_b, at.tap, at.shift, at.q[self.units.is_frozen])
        entries = np.unique(np.concatenate([at.vm[held], at.p, at.dc_vm, *passive, *powers]))
        entries = np.setdiff1d(entries, at.p[self.line_to])
        lower, upper = self.bounds
        return entries[upper[entries] > lower[entries]]

    @property
    def load_rows(self) -> Ints:
        """The balances that outages are differentiated by: active ac, dc, and for GO reactive."""
        at = self.layout
        return np.concatenate([at.va, at.dc_vm, *([at.vm] if self.network.go_rules else [])])

    def fit_angles(self, rows: Ints, difference: Floats, injection: Floats | float = 0.0) -> Floats:
        """Return the node angles, 0 at references, that best give some branches these differences.

        Each branch is weighted by its admittance. With each node's ``injection`` of active power,
        this is a dc power flow.
        """
        branches = self.branches
        count = len(self.nodes)
        weight = 1 / np.hypot(branches.r, branches.x)[rows]
        incidence = scatter(branches.from_bus[rows], count) - scatter(branches.to_bus[rows], count)
        grounded = ~self.nodes.in_service
        grounded[self.references] = True
        laplacian = incidence @ sp.diags_array(weight) @ incidence.T + sp.diags_array(
            grounded * 1.0
        )
        driving = incidence @ (weight * difference) + injection
        return np.atleast_1d(spsolve(laplacian.tocsc(), driving))

    def node_name(self, node: int) -> str:
        """Name a node as users know it."""
        if node < len(self.network.buses):
            return f"bus {self.nodes.id[node]}"
        if node in self.converter_node:
            return f"converter {np.flatnonzero(self.converter_node == node)[0] + 1}"
        return f"filter of converter {np.flatnonzero(self.filter_node == node)[0] + 1}"

    def after(self, outage: Outage) -> Circuit:
        """Return the state after an outage, with emergency limits.

        A part of the grid that is cut off goes dark if it has no source or no load.
        """
        lost_lines = outage.rows("dc_line")
        lost_units = np.r_[
            outage.rows("generator"), self.line_from[lost_lines], self.line_to[lost_lines]
        ]

        ac = self.branches
        dc = self.dc_branches
        units = self.units.without(lost_units)
        if self.network.go_rules:
            units = units.replace(participation=units.participation * self.in_area_of(outage))
        state = replace(
            self,
            nodes=outage.loaded(self.emergency_nodes_after(outage), self.network.base_mva),
            branches=ac.without(outage.rows("branch")).replace(rating=ac.emergency_rating),
            dc_branches=dc.without(outage.rows("dc_branch")).replace(rating=dc.emergency_rating),
            units=units,
            converters=self.converters.without(outage.rows("converter")),
            dc_generators=self.dc_generators.without(outage.rows("dc_generator")),
        )
        has_source, has_load = state.supply()
        return state.energised(has_source & has_load)

    @cached_property
    def emergency_nodes(self) -> tables.Buses:
        """The nodes with the voltage limits that apply after an outage."""
        low, high = self.nodes.emergency_vm
        return self.nodes.replace(vm_min=low, vm_max=high, margin_below=0.0, margin_above=0.0)

    def emergency_nodes_after(self, outage: Outage) -> tables.Buses:
        """Return those nodes, without the limits that a lost station had passed on to its bus."""
        nodes = self.emergency_nodes
        lost = outage.rows("converter")
        if not lost:
            return nodes

        buses = self.converters.bus[lost]
        limits = np.array([nodes.vm_min, nodes.vm_max])
        limits[:, buses] = np.array(self.network.buses.emergency_vm)[:, buses]
        stations = self.converters.without(lost)
        low, high = within_station_limits(limits, stations, self.filter_node, self.converter_node)
        if np.allclose([low, high], [nodes.vm_min, nodes.vm_max], rtol=0, atol=1e-12):
            return nodes
        return nodes.replace(vm_min=low, vm_max=high)

    def in_area_of(self, outage: Outage) -> Flags:
        """Flag the units in the areas that the lost elements touch. All, if those touch none."""
        lines = outage.rows("branch")
        stations = outage.rows("converter")
        touched = np.r_[
            self.branches.from_bus[lines],
            self.branches.to_bus[lines],
            self.units.bus[outage.rows("generator")],
            self.converters.bus[stations],
        ]
        area = self.nodes.area
        return np.isin(area[self.units.bus], area[touched] if touched.size else area)

    def connected_parts(self) -> Ints:
        """Number the parts that branches, stations and dc lines join: by node, then by dc bus."""
        island = self.island
        units = self.units
        stations = self.converters
        return components(
            island.max() + 1,
            island[np.r_[stations.bus, units.bus[self.line_from]]],
            island[np.r_[len(self.nodes) + stations.dc_bus, units.bus[self.line_to]]],
            np.r_[stations.in_service, units.in_service[self.line_from]],
        )[island]

    def supply(self) -> tuple[Flags, Flags]:
        """Say for each node, then each dc bus, whether any path joins it to a source, and to load.

        A source is a generator with a positive ``p_max``. Load is any bus demand, or a generator
        that can consume.
        """
        offset = len(self.nodes)
        units = self.units
        dc_units = self.dc_generators
        system = self.connected_parts()
        generators = slice(len(self.network.generators))
        place = np.r_[units.bus[generators], offset + dc_units.dc_bus]
        running = np.r_[units.in_service[generators], dc_units.in_service]
        sources = place[running & (np.r_[units.p_max[generators], dc_units.p_max] > 0)]
        pumps = place[running & (np.r_[units.p_min[generators], dc_units.p_min] < 0)]
        demand = np.r_[
            (self.nodes.p_load != 0) | (self.nodes.q_load != 0), self.dc_buses.p_load != 0
        ]
        loads = np.r_[np.flatnonzero(demand), pumps]
        return np.isin(system, system[sources]), np.isin(system, system[loads])

    def energised(self, lit: Flags) -> Circuit:
        """Switch off all but the ``lit`` nodes and dc buses, and the insides of lost stations."""
        ac = lit[: len(self.nodes)] & self.nodes.in_service
        dc = lit[len(self.nodes) :]
        stations = self.converters.in_service & ac[self.converters.bus]
        inner = np.r_[self.filter_node[~stations], self.converter_node[~stations]]
        ac[inner[inner >= len(self.network.buses)]] = False
        branches = self.branches
        dc_branches = self.dc_branches

        return replace(
            self,
            nodes=self.nodes.keeping(ac),
            branches=branches.keeping(ac[branches.from_bus] & ac[branches.to_bus]),
            units=self.units.keeping(ac[self.units.bus]),
            shunts=self.shunts.keeping(ac[self.shunts.bus]),
            converters=self.converters.keeping(stations),
            dc_buses=self.dc_buses.keeping(dc),
            dc_branches=dc_branches.keeping(dc[dc_branches.from_bus]),
            dc_generators=self.dc_generators.keeping(dc[self.dc_generators.dc_bus]),
        )


def within_station_limits(
    limits: Floats, stations: tables.Converters, filter_node: Ints, converter_node: Ints
) -> Floats:
    """Narrow the voltage range of each node, shape (2, nodes), to those of the running stations.

    A station without a transformer has its filter on its bus, which then takes both ranges.
    """
    low, high = limits.copy()
    on = stations.in_service
    for node, margin in ((filter_node, FILTER_VOLTAGE_MARGIN), (converter_node, 1.0)):
        np.maximum.at(low, node[on], stations.vm_min[on] / margin)
        np.minimum.at(high, node[on], stations.vm_max[on] * margin)
    return np.array([low, high])
