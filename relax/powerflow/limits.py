"""The soft limits of an outage state: by how much each is exceeded, and the gradient of that."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from relax.arrays import Flags, Floats, Ints, assemble, sum_by
from relax.circuit.circuit import Circuit
from relax.circuit.response import Response
from relax.network.tables import Buses
from relax.powerflow.equations import Equations
from relax.powerflow.newton import Flow

#: The yardsticks, in per unit, by which a voltage and a reserve count as near their limits.
VOLTAGE_SIZE = 0.1
RESERVE_SIZE = 3.0
#: A limit that an outage moves by less than this, in per unit, is left to the intact state's own.
NOTICEABLE_CHANGE = 1e-6


class Limits:
    """Numbers the two sides of every soft limit as rows ``2·limit`` and ``2·limit + 1``.

    The limits are those of ac branches and dc branches, whose sides are the two ends; node
    voltages, dc voltages and converter currents, whose sides are below and above; capability
    circles, which have only the second side; interfaces, below and above; and the reserve
    of each balancing group, downwards and upwards, numbered by the first node of its island. A
    limit's violation is that of its worse side.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        intact = equations.intact
        at = intact.layout
        self.entries = np.r_[at.vm, at.dc_vm, at.converter_current]
        self.lower, self.upper = (limit[self.entries] for limit in intact.bounds)
        self.lower[: len(at.vm)], self.upper[: len(at.vm)] = intact.nodes.emergency_vm
        voltages = len(at.vm) + len(at.dc_vm)
        self.lower[voltages:] = -np.inf
        ratings = np.r_[intact.branches.emergency_rating, intact.dc_branches.emergency_rating]
        self.first_dc = len(intact.branches)
        self.first_entry = len(ratings)
        self.first_circle = self.first_entry + len(self.entries)
        self.first_interface = self.first_circle + len(intact.circles[0])
        self.first_group = self.first_interface + len(intact.interfaces)
        ranges = np.abs([intact.interfaces.p_min, intact.interfaces.p_max])
        self.ratings = ratings
        self._size = np.r_[
            np.where(np.isfinite(ratings), ratings, 1.0),
            np.full(voltages, VOLTAGE_SIZE),
            self.upper[voltages:],
            intact.circles[2],
            np.where(np.isfinite(ranges), ranges, 0.0).max(axis=0).clip(1.0),
        ]

    def size(self, limit: Ints) -> Floats:
        """Return the yardstick, in per unit, by which each limit counts as near or far."""
        return np.r_[self._size, RESERVE_SIZE][np.minimum(limit, self.first_group)]

    def is_voltage(self, limit: Ints) -> Flags:
        """Say which limits are those of an ac node's voltage."""
        return (limit >= self.first_entry) & (
            limit < self.first_entry + len(self.equations.intact.nodes)
        )

    def element(self, limit: int) -> str:
        """Name the element that a limit belongs to."""
        intact = self.equations.intact
        index = limit - self.first_entry
        nodes = len(intact.nodes)
        dc_buses = len(intact.dc_buses)
        if limit < self.first_dc:
            return f"branch {limit + 1}"
        if index < 0:
            return f"dc branch {limit - self.first_dc + 1}"
        if index < nodes:
            return intact.node_name(index)
        if index < nodes + dc_buses:
            return f"dc bus {intact.dc_buses.id[index - nodes]}"
        if limit < self.first_circle:
            return f"converter {index - nodes - dc_buses + 1}"
        if limit < self.first_interface:
            entry = intact.circles[0][limit - self.first_circle]
            at = intact.layout
            noun, first = ("generator", at.p) if entry in at.p else ("converter", at.converter_p)
            return f"circle of {noun} {entry - first[0] + 1}"
        if limit < self.first_group:
            return f"interface {limit - self.first_interface + 1}"
        node = limit - self.first_group
        place = intact.node_name(node) if node < nodes else self.element(self.first_entry + node)
        return f"reserve at {place}"

    def describe(self, row: int, excess: float) -> tuple[str, str]:
        """Name the element of a rating, a voltage or a current, and say what it violates."""
        intact = self.equations.intact
        limit, side = divmod(row, 2)
        element = self.element(limit)
        if limit < self.first_entry:
            unit = "MVA" if limit < self.first_dc else "MW"
            what = f"overloaded by {excess * intact.network.base_mva:.6g} {unit}"
        else:
            is_voltage = limit < self.first_circle - len(intact.converters)
            way = "above its maximum" if side else "below its minimum"
            what = f"{'voltage' if is_voltage else 'current'} {way} by {excess:.6g} pu"
        return element, f"{element}: {what}"

    def group_names(self, response: Response) -> Ints:
        """Return the first node, or node count plus first dc bus, of each group's island."""
        return np.unique(response.circuit.island, return_index=True)[1][response.balancing.island]

    def intact_excess(self, base: Floats) -> Floats:
        """Return the rows of all but the reserves, in the intact state."""
        intact = self.equations.intact
        return self._equipment(intact, intact.emergency_nodes, base).ravel()

    def excess(self, response: Response, flow: Flow) -> Floats:
        """Return how far each side is beyond its limit, in per unit, with shape (limits, 2).

        It is negative inside the limit, and -inf for a limit that does not apply.
        """
        balancing = response.balancing
        names = self.group_names(response)
        reserves = np.full((len(response.circuit.island), 2), -np.inf)
        for side, limit in enumerate(response.member_limits()):
            room = sum_by(balancing.group, np.abs(limit - flow.x[balancing.entry]), len(names))
            reserves[names, side] = (2 * side - 1) * flow.shortfall - room
        circuit = response.circuit
        return np.vstack([self._equipment(circuit, circuit.nodes, flow.x), reserves])

    def _equipment(self, circuit: Circuit, nodes: Buses, x: Floats) -> Floats:
        lower = np.r_[nodes.vm_min, self.lower[len(nodes) :]]
        upper = np.r_[nodes.vm_max, self.upper[len(nodes) :]]
        power = self.equations.flows(circuit, x)
        interfaces = circuit.interfaces
        across = self.equations.intact.interface_weights @ power[0].real
        flows = np.hstack([np.abs(power), self.equations.dc_flows(x)])
        value = np.where(circuit.live[self.entries], x[self.entries], np.nan)
        scale = np.hstack([circuit.rating_factors(x), np.ones((2, len(circuit.dc_branches)))])
        p, q, radius = self.equations.intact.circles
        beyond = [-np.inf * radius, np.hypot(x[p], x[q]) - radius]
        excess = np.hstack(
            [
                flows - self.ratings * scale,
                [lower - value, value - upper],
                beyond,
                [interfaces.p_min - across, across - interfaces.p_max],
            ]
        ).T
        return np.where(np.isnan(excess), -np.inf, excess)

    def gradient(self, response: Response, flow: Flow, rows: Ints) -> sp.csr_array:
        """Differentiate some rows by the Newton unknowns ``[x, Δ, shortfall]``."""
        circuit = response.circuit
        x = flow.x
        balancing = response.balancing
        at = circuit.layout
        groups = response.group_count
        limit, side = np.divmod(rows, 2)
        outward = 2.0 * side - 1.0
        kind = np.searchsorted(
            [
                self.first_dc,
                self.first_entry,
                self.first_circle,
                self.first_interface,
                self.first_group,
            ],
            limit,
            side="right",
        )
        ac, dc, entry, circle, interface, group = (np.flatnonzero(kind == k) for k in range(6))
        parts = np.array(self.equations.intact.circles[:2])[:, limit[circle] - self.first_circle]

        power = self.equations.flows(circuit, x)[side[ac], limit[ac]]
        slopes = self.equations.flow_derivatives(circuit, x)[side[ac], limit[ac]]
        along = np.exp(-1j * np.angle(power))[:, None]
        own_end = self.equations.flow_entries[limit[ac], 2 + side[ac]]
        by_voltage = np.where(circuit.branches.rates_current[limit[ac]], self.ratings[limit[ac]], 0)
        line = limit[dc] - self.first_dc
        end = at.dc_vm[
            np.where(side[dc], circuit.dc_branches.to_bus[line], circuit.dc_branches.from_bus[line])
        ]
        own_group = (
            np.argmax(limit[group, None] - self.first_group == self.group_names(response), axis=1)
            if group.size
            else group
        )
        row, member = np.nonzero(own_group[:, None] == balancing.group)
        return assemble(
            (len(rows), at.size + 2 * groups),
            (ac[:, None], self.equations.flow_entries[limit[ac]], (along * slopes).real),
            *self.equations.tap_terms(x, ac, limit[ac], (along * slopes).real),
            (circle, parts, x[parts] / np.hypot(*x[parts]).clip(1e-9)),
            *self._interface_terms(circuit, x, interface, rows[interface]),
            (ac, own_end, -by_voltage),
            (dc, end, -outward[dc] * x[at.dc_current[line]]),
            (dc, at.dc_current[line], -outward[dc] * x[end]),
            (entry, self.entries[limit[entry] - self.first_entry], outward[entry]),
            (group, at.size + groups + own_group, outward[group]),
            (
                group[row],
                balancing.entry[member],
                outward[group[row]] * np.sign(balancing.share[member]),
            ),
        )

    def _interface_terms(
        self, circuit: Circuit, x: Floats, places: Ints, rows: Ints
    ) -> list[tuple[Any, ...]]:
        """Return the entries of the gradients of some interfaces' rows, at these places."""
        if not rows.size:
            return []
        limit, side = np.divmod(rows, 2)
        weights = self.equations.intact.interface_weights[limit - self.first_interface].tocoo()
        branch = weights.col
        factor = weights.data * (2.0 * side[weights.row] - 1.0)
        slopes = factor[:, None] * self.equations.flow_derivatives(circuit, x)[0, branch].real
        own = places[weights.row]
        return [
            (own[:, None], self.equations.flow_entries[branch], slopes),
            *self.equations.tap_terms(x, own, branch, slopes),
        ]


def limit_of(row: Ints) -> Ints:
    """Return the limit that each row is a side of."""
    return row // 2
