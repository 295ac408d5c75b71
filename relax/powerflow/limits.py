"""The soft limits of an outage state: by how much each is exceeded, and the gradient of that."""

import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats, Ints, assemble, sum_by
from relax.network.response import Response
from relax.powerflow.equations import Equations
from relax.powerflow.newton import Flow


class Limits:
    """Numbers the two sides of every soft limit as rows ``2·limit`` and ``2·limit + 1``.

    The limits are those of ac branches and dc branches, whose sides are the two ends; node
    voltages, dc voltages and converter currents, whose sides are below and above; and the reserve
    of each balancing group, downwards and upwards. A limit's violation is that of its worse side.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations, intact = equations, equations.intact
        at = intact.layout
        self.entries = np.r_[at.vm, at.dc_vm, at.converter_current]
        self.lower, self.upper = (limit[self.entries] for limit in intact.bounds)
        voltages = len(at.vm) + len(at.dc_vm)
        self.lower[voltages:] = -np.inf
        ratings = np.r_[intact.branches.emergency_rating, intact.dc_branches.emergency_rating]
        self.first_dc, self.first_entry = len(intact.branches), len(ratings)
        self.first_group = self.first_entry + len(self.entries)
        self.ratings = ratings
        self._size = np.r_[ratings, np.full(voltages, 0.1), self.upper[voltages:]]

    def size(self, limit: Ints) -> Floats:
        """Return the yardstick, in per unit, by which each limit counts as near or far."""
        return np.r_[self._size, 3.0][np.minimum(limit, self.first_group)]

    def excess(self, response: Response, flow: Flow) -> Floats:
        """Return how far each side is beyond its limit, in per unit, with shape (limits, 2).

        It is negative inside the limit, and -inf for a limit that does not apply.
        """
        circuit, x, balancing = response.circuit, flow.x, response.balancing
        flows = np.hstack([np.abs(self.equations.flows(circuit, x)), self.equations.dc_flows(x)])
        value = np.where(circuit.live[self.entries], x[self.entries], np.nan)
        rooms = [
            sum_by(balancing.group, np.abs(limit - x[balancing.entry]), response.group_count)
            for limit in response.member_limits()
        ]
        excess: Floats = np.hstack(
            [
                flows - self.ratings,
                [self.lower - value, value - self.upper],
                [-flow.shortfall - rooms[0], flow.shortfall - rooms[1]],
            ]
        ).T
        excess[np.isnan(excess)] = -np.inf
        return excess

    def gradient(self, response: Response, flow: Flow, rows: Ints) -> sp.csr_array:
        """Differentiate some rows by the Newton unknowns ``[x, Δ, shortfall]``."""
        circuit, x, balancing = response.circuit, flow.x, response.balancing
        at, groups = circuit.layout, response.group_count
        limit, side = np.divmod(rows, 2)
        outward = 2.0 * side - 1.0
        kind = np.searchsorted(
            [self.first_dc, self.first_entry, self.first_group], limit, side="right"
        )
        ac, dc, entry, group = (np.flatnonzero(kind == k) for k in range(4))

        power = self.equations.flows(circuit, x)[side[ac], limit[ac]]
        slopes = self.equations.flow_derivatives(circuit, x)[side[ac], limit[ac]]
        along = np.exp(-1j * np.angle(power))[:, None]
        line = limit[dc] - self.first_dc
        end = at.dc_vm[
            np.where(side[dc], circuit.dc_branches.to_bus[line], circuit.dc_branches.from_bus[line])
        ]
        own_group = limit[group] - self.first_group
        row, member = np.nonzero(own_group[:, None] == balancing.group)
        return assemble(
            (len(rows), at.size + 2 * groups),
            (ac[:, None], self.equations.flow_entries[limit[ac]], (along * slopes).real),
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
