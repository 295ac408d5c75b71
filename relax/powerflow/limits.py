"""The soft limits of an outage state: by how much each is exceeded, and the gradient of that."""

import numpy as np
import scipy.sparse as sp

from relax.arrays import Flags, Floats, Ints, assemble, sum_by
from relax.network.circuit import Circuit
from relax.network.response import Response
from relax.powerflow.equations import Equations
from relax.powerflow.newton import Flow

#: The yardsticks, in per unit, by which a voltage and a reserve count as near their limits.
VOLTAGE_SIZE, RESERVE_SIZE = 0.1, 3.0
#: A limit that an outage moves by less than this, in per unit, is left to the intact state's own.
NOTICEABLE_CHANGE = 1e-6


class Limits:
    """Numbers the two sides of every soft limit as rows ``2·limit`` and ``2·limit + 1``.

    The limits are those of ac branches and dc branches, whose sides are the two ends; node
    voltages, dc voltages and converter currents, whose sides are below and above; capability
    circles, which have only the second side; and the reserve
    of each balancing group, downwards and upwards, numbered by the first node of its island. A
    limit's violation is that of its worse side.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations, intact = equations, equations.intact
        at = intact.layout
        self.entries = np.r_[at.vm, at.dc_vm, at.converter_current]
        self.lower, self.upper = (limit[self.entries] for limit in intact.bounds)
        self.lower[: len(at.vm)], self.upper[: len(at.vm)] = intact.nodes.emergency_vm
        voltages = len(at.vm) + len(at.dc_vm)
        self.lower[voltages:] = -np.inf
        ratings = np.r_[intact.branches.emergency_rating, intact.dc_branches.emergency_rating]
        self.first_dc, self.first_entry = len(intact.branches), len(ratings)
        self.first_circle = self.first_entry + len(self.entries)
        self.first_group = self.first_circle + len(intact.circles[0])
        self.ratings = ratings
        self._size = np.r_[
            np.where(np.isfinite(ratings), ratings, 1.0),
            np.full(voltages, VOLTAGE_SIZE),
            self.upper[voltages:],
            intact.circles[2],
        ]

    def size(self, limit: Ints) -> Floats:
        """Return the yardstick, in per unit, by which each limit counts as near or far."""
        return np.r_[self._size, RESERVE_SIZE][np.minimum(limit, self.first_group)]

    def is_voltage(self, limit: Ints) -> Flags:
        """Say which limits are those of an ac node's voltage."""
        return (limit >= self.first_entry) & (
            limit < self.first_entry + len(self.equations.intact.nodes)
        )

    def describe(self, row: int, excess: float) -> tuple[str, str]:
        """Name the element of a row that is not a reserve, and say what it violates."""
        intact, (limit, side) = self.equations.intact, divmod(row, 2)
        mva, index = intact.network.base_mva, limit - self.first_entry
        nodes, dc_buses = len(intact.nodes), len(intact.dc_buses)
        what = f"{'above its maximum' if side else 'below its minimum'} by {excess:.6g} pu"
        if limit < self.first_dc:
            element, what = f"branch {limit + 1}", f"overloaded by {excess * mva:.6g} MVA"
        elif index < 0:
            element, what = (
                f"dc branch {limit - self.first_dc + 1}",
                f"overloaded by {excess * mva:.6g} MW",
            )
        elif index < nodes + dc_buses:
            element = (
                intact.node_name(index)
                if index < nodes
                else f"dc bus {intact.dc_buses.id[index - nodes]}"
            )
            what = f"voltage {what}"
        else:
            element, what = f"converter {index - nodes - dc_buses + 1}", f"current {what}"
        return element, f"{element}: {what}"

    def group_names(self, response: Response) -> Ints:
        """Return the first node, or node count plus first dc bus, of each group's island."""
        return np.unique(response.circuit.island, return_index=True)[1][response.balancing.island]

    def intact_excess(self, base: Floats) -> Floats:
        """Return the rows of all but the reserves, in the intact state."""
        return self._equipment(self.equations.intact, base).ravel()

    def excess(self, response: Response, flow: Flow) -> Floats:
        """Return how far each side is beyond its limit, in per unit, with shape (limits, 2).

        It is negative inside the limit, and -inf for a limit that does not apply.
        """
        balancing, names = response.balancing, self.group_names(response)
        reserves = np.full((len(response.circuit.island), 2), -np.inf)
        for side, limit in enumerate(response.member_limits()):
            room = sum_by(balancing.group, np.abs(limit - flow.x[balancing.entry]), len(names))
            reserves[names, side] = (2 * side - 1) * flow.shortfall - room
        return np.vstack([self._equipment(response.circuit, flow.x), reserves])

    def _equipment(self, circuit: Circuit, x: Floats) -> Floats:
        flows = np.hstack([np.abs(self.equations.flows(circuit, x)), self.equations.dc_flows(x)])
        value = np.where(circuit.live[self.entries], x[self.entries], np.nan)
        scale = np.hstack([circuit.rating_factors(x), np.ones((2, len(circuit.dc_branches)))])
        p, q, radius = self.equations.intact.circles
        beyond = [-np.inf * radius, np.hypot(x[p], x[q]) - radius]
        excess = np.hstack(
            [flows - self.ratings * scale, [self.lower - value, value - self.upper], beyond]
        ).T
        return np.where(np.isnan(excess), -np.inf, excess)

    def gradient(self, response: Response, flow: Flow, rows: Ints) -> sp.csr_array:
        """Differentiate some rows by the Newton unknowns ``[x, Δ, shortfall]``."""
        circuit, x, balancing = response.circuit, flow.x, response.balancing
        at, groups = circuit.layout, response.group_count
        limit, side = np.divmod(rows, 2)
        outward = 2.0 * side - 1.0
        kind = np.searchsorted(
            [self.first_dc, self.first_entry, self.first_circle, self.first_group],
            limit,
            side="right",
        )
        ac, dc, entry, circle, group = (np.flatnonzero(kind == k) for k in range(5))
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
