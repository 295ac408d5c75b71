"""Lay a circuit out for the kernels: the elimination order, the factors' pattern, the elements."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from relax.arrays import Complexes, Floats, Ints, assemble, scatter
from relax.circuit.circuit import Circuit
from relax.circuit.response import Policy, duty_ranges, regulating_units
from relax.network.tables import BusType
from relax.powerflow.batched.data import Elements, Pattern, SetPoints, Work
from relax.powerflow.batched.lanes import LANES
from relax.powerflow.limits import Limits


class Plan:
    """What the kernels need to know about a circuit's ac grid.

    Attributes:
        order: The circuit's node at each place in the elimination order. ``place`` inverts it.
    """

    def __init__(self, intact: Circuit, policy: Policy, limits: Limits) -> None:
        self.intact = intact
        self.policy = policy
        branches = intact.branches
        stations = intact.converters
        count = len(intact.nodes)
        terminals = intact.units.bus[len(intact.network.generators) :]
        last = np.unique(np.r_[stations.bus, intact.filter_node, intact.converter_node, terminals])
        links = assemble(
            (count, count),
            ([branches.from_bus, branches.to_bus], [branches.to_bus, branches.from_bus], 1.0),
        )
        links = sp.csr_array(sp.diags_array(links.sum(axis=1) + 1.0) - links)
        self.order = np.r_[_fill_reducing_order(links, np.setdiff1d(np.arange(count), last)), last]
        self.place = np.argsort(self.order)
        self.pattern = _pattern(links[self.order][:, self.order], count - len(last))
        self.elements = self._elements(limits)
        self._own_slots = self.slots(np.arange(count), np.arange(count))
        self._onto_nodes = scatter(intact.shunts.bus, count)

    def slots(self, rows: Ints, columns: Ints) -> Ints:
        """Return where the admittances between some of the circuit's nodes are stored."""
        return _find(
            self.pattern.y_start, self.pattern.y_column, self.place[rows], self.place[columns]
        )

    def elements_at(self, base: Floats) -> Elements:
        """Return the elements, with the variable taps where an intact state has them."""
        if not len(self.intact.network.taps):
            return self.elements
        y = self.intact.admittances_at(base) * self.intact.branches.in_service
        return self.elements._replace(branch_y=y)

    def set_points(self, base: Floats, excess: Floats) -> SetPoints:
        """Prepare one intact state, whose limits have this excess."""
        intact = self.intact
        grid = self.elements_at(base)
        at = self.intact.layout
        stations = intact.converters
        shunts = intact.shunts
        y: Complexes = np.zeros(len(self.pattern.y_column), complex)
        np.add.at(y, grid.branch_slot, grid.branch_y)
        for nodes, admittance in (
            (slice(None), intact.nodes.g_shunt + 1j * intact.nodes.b_shunt),
            (intact.filter_node, 1j * stations.filter_b * stations.in_service),
            (shunts.bus, 1j * base[at.shunt_b]),
        ):
            np.add.at(y, self._own_slots[nodes], admittance)
        responding = np.flatnonzero(grid.participation[: grid.generator_count] > 0)
        p = base[at.p].copy()
        stops = np.zeros((2, len(at.p)))
        if not grid.single_slack:
            p[responding] = p[responding].clip(*grid.unit_limits[:2, responding])
        stops[:, responding] = (
            np.abs(grid.unit_limits[:2] - p)[:, responding] / grid.participation[responding]
        )
        voltage = (base[at.vm] * np.exp(1j * base[at.va]))[self.order]
        order = np.ascontiguousarray(
            responding[np.argsort(stops[:, responding], axis=1, kind="stable")], np.uint32
        )
        return SetPoints(np.array(base), voltage, y, p, stops, order, np.array(excess))

    def node_changes(
        self, count: int, shifts: Floats | None, drawn: Floats | None
    ) -> tuple[Any, ...]:
        """Return the fields ``change_*`` for so many outages. Each has a row in the arrays."""
        at = self.intact.layout
        shape = (count, 0 if shifts is None and drawn is None else len(at.va))
        power = (
            np.zeros(shape, complex) if drawn is None else drawn[:, at.va] + 1j * drawn[:, at.vm]
        )
        susceptance = (
            np.zeros(shape) if shifts is None else shifts[:, at.shunt_b] @ self._onto_nodes.T
        )
        outage, node = np.nonzero((power != 0) | (susceptance != 0))
        return (
            np.searchsorted(outage, np.arange(count + 1)),
            self.place[node],
            self._own_slots[node],
            power[outage, node],
            susceptance[outage, node],
        )

    def work(self, tail_size: int) -> Work:
        """Allocate scratch space for one thread."""
        grid = self.elements
        nodes = len(self.order)
        units = len(grid.unit_node)
        sites = len(grid.regulated)

        def lanes(rows: int) -> Floats:
            # A vector that straddles two cache lines is slower to load.
            spare = np.zeros((rows + 2) * LANES)
            first = -spare.ctypes.data // 8 % (2 * LANES)
            return spare[first : first + rows * LANES].reshape(rows, LANES)

        vectors: dict[str, Any] = {
            name: lanes(2 * nodes)
            for name in ("voltage", "active", "power", "scheduled", "wanted", "step", "spread")
        }
        vectors["response"] = lanes(2 * nodes)
        by_node: dict[str, Any] = {
            name: np.zeros((LANES, nodes), np.int64)
            for name in ("island", "traits", "demand", "reference", "slack")
        }
        return Work(
            y=lanes(2 * len(self.pattern.y_column)),
            factors=lanes(4 * len(self.pattern.column)),
            magnitude=lanes(nodes),
            sizes=lanes(9),
            loading=lanes(len(grid.rating)),
            touched=np.ones(nodes, bool),
            visited=np.zeros(nodes + 1, np.int64),
            has_intact_islands=np.zeros(LANES, bool),
            agc_weight=np.zeros((2, LANES, nodes)),
            reference_share=np.zeros((LANES, nodes)),
            slot=np.zeros(nodes, np.uint32),
            stale=np.zeros(nodes, bool),
            queue=np.zeros(nodes, np.int64),
            batch=np.zeros(LANES, np.int64),
            status=np.zeros(LANES, np.int64),
            branch_on=np.zeros((LANES, len(grid.rating)), bool),
            unit_on=np.zeros((LANES, units), bool),
            unit_responds=np.zeros((LANES, units), bool),
            islands=np.zeros(LANES, np.int64),
            island_sums=np.zeros((4 + LANES, nodes)),
            extra=np.zeros((LANES, nodes)),
            shortfall=np.zeros((LANES, nodes)),
            unit_p=np.zeros((LANES, units)),
            regime=np.zeros((LANES, sites), np.int64),
            q_range=np.zeros((LANES, 2, sites)),
            tail_x=np.zeros((LANES, tail_size)),
            tail_regime=np.zeros((LANES, tail_size), np.int64),
            tail_residual=np.zeros((LANES, tail_size)),
            tail_step=np.zeros((2, LANES, tail_size)),
            tail_matrix=np.zeros((LANES + 1, tail_size, tail_size)),
            tail_pivot=np.zeros((LANES, tail_size), np.int64),
            **vectors,
            **by_node,
        )

    def _elements(self, limits: Limits) -> Elements:
        intact = self.intact
        order = self.order
        place = self.place
        policy = self.policy
        at = intact.layout
        nodes = intact.nodes
        branches = intact.branches
        units = intact.units
        ends = place[[branches.from_bus, branches.to_bus]]
        closed = np.flatnonzero(branches.in_service)
        near, far = ends[:, closed].ravel(), ends[::-1, closed].ravel()
        by_node = np.argsort(near, kind="stable")
        sites, unit_site = np.unique(place[units.bus], return_inverse=True)
        responds = units.in_service & ((units.p_max > units.p_min) | policy.single_slack)
        foot, span = duty_ranges(units.q_min, units.q_max)
        corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
        return Elements(
            node_entry=np.array([at.va[order], at.vm[order]]),
            bus_count=len(intact.network.buses),
            node_on=nodes.in_service[order],
            load=((nodes.p_load + 1j * nodes.q_load) * nodes.in_service)[order],
            vm_limits=np.array([limit[order] for limit in nodes.emergency_vm]),
            reference_score=np.where(nodes.type[order] == BusType.REFERENCE, 1e15 - order, -1.0),
            ends=np.ascontiguousarray(ends, np.uint32),
            branch_on=branches.in_service.copy(),
            branch_y=intact.admittances * branches.in_service,
            branch_slot=self.slots(*order[ends[corners.T]]),
            rating=branches.emergency_rating.copy(),
            rates_current=branches.rates_current.copy(),
            link_start=np.searchsorted(near[by_node], np.arange(len(nodes) + 1)).astype(np.uint32),
            link_node=far[by_node].astype(np.uint32),
            link_branch=np.tile(closed, 2)[by_node].astype(np.uint32),
            generator_count=len(intact.network.generators),
            unit_node=place[units.bus].astype(np.uint32),
            unit_entry=np.array([at.p, at.q]),
            unit_on=units.in_service.copy(),
            unit_limits=np.array([units.p_min, units.p_max, units.q_min, units.q_max]),
            unit_share=np.array([foot, span.clip(1e-12)]),
            unit_regulates=regulating_units(intact, policy),
            participation=responds * (1.0 if policy.single_slack else units.participation),
            regulated=sites.astype(np.uint32),
            unit_site=unit_site.astype(np.uint32),
            limit_rows=np.array([limits.first_dc, limits.first_entry, limits.first_group]),
            q_limits=bool(policy.q_limits),
            single_slack=bool(policy.single_slack),
        )


def _fill_reducing_order(links: sp.csr_array, nodes: Ints) -> Ints:
    """Order some nodes by SuperLU's minimum degree rule."""
    if len(nodes) < 2:
        return nodes
    factors = splu(
        links[nodes][:, nodes].tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
    )
    return nodes[np.argsort(factors.perm_c)]


def _pattern(links: sp.csr_array, interior: int) -> Pattern:
    """Find the fill: a node passes its later neighbours on to the first of them."""
    links.sort_indices()
    count = links.shape[0]
    upper = sp.triu(links, 1, format="lil")
    later = [set(row) for row in upper.rows]
    for own in later:
        if own:
            parent = min(own)
            later[parent] |= own - {parent}
    rows = np.repeat(np.arange(count), [len(own) for own in later])
    columns = np.array([column for own in later for column in own], int)
    every = np.arange(count)
    filled = assemble(
        (count, count), (rows, columns, 1.0), (columns, rows, 1.0), (every, every, 1.0)
    )
    filled.sort_indices()
    slots = _find(
        filled.indptr, filled.indices, np.repeat(every, np.diff(links.indptr)), links.indices
    )
    diagonal = _find(filled.indptr, filled.indices, every, every)
    # Unsigned indices spare the compiled loops a test for negative ones.
    arrays = (links.indptr, links.indices, slots, filled.indptr, diagonal, filled.indices)
    return Pattern(interior, *(array.astype(np.uint32) for array in arrays))


def _find(start: Ints, column: Ints, rows: Ints, columns: Ints) -> Ints:
    count = len(start) - 1
    keys = np.repeat(np.arange(count), np.diff(start.astype(int))) * count + column
    return np.ascontiguousarray(np.searchsorted(keys, rows * count + columns))
