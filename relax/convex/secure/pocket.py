"""Prove that no dispatch secures an outage, from the part of the grid around it.

The part is cut out, and the nodes on its rim may take or give any power. Its generators are free
within their limits. So every state after the outage, whatever the dispatch and the response, is a
state of the part, and what its relaxation cannot avoid no dispatch can.
"""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from relax.arrays import Flags, Ints, scatter
from relax.clock import Clock
from relax.convex.block import Model
from relax.convex.compiled import Compiled
from relax.convex.model import Choices
from relax.convex.secure.soft import SoftState, add_relaxed_state, widened
from relax.convex.solver import solve_conic
from relax.convex.tightening import proved
from relax.defaults import SECURE_TOLERANCE
from relax.network.circuit import Circuit
from relax.network.outages import Outage
from relax.network.pricing import Pricing

#: The balances of this many nodes are kept: those fewest branches away from the lost elements.
_NODES = 150
#: A range for each bus mismatch, in per unit. Any above the tolerance would be valid.
_MOST_MISMATCH = 10.0


@dataclass(frozen=True, eq=False)
class Pocket:
    """The part of an outage state near the lost elements, with the whole dc side.

    Attributes:
        rim: The nodes whose balances are left out.
    """

    circuit: Circuit
    rim: Ints

    @classmethod
    def around(cls, intact: Circuit, outage: Outage) -> "Pocket":
        """Cut it out of the state after the outage."""
        state = intact.after(outage)
        inner, lines, units = _nearest(intact, outage), state.branches, state.units
        touching = lines.in_service & (inner[lines.from_bus] | inner[lines.to_bus])
        is_dc_line = np.arange(len(units)) >= len(state.network.generators)
        inner[len(state.network.buses) :] = True
        kept = inner.copy()
        kept[np.r_[lines.from_bus[touching], lines.to_bus[touching]]] = True
        kept[np.r_[state.converters.bus, units.bus[is_dc_line]]] = True
        part = state.energised(np.r_[kept, state.dc_buses.in_service])
        # A generator on the rim adds nothing to its free power, and may have no finite range.
        part = replace(part, units=part.units.keeping(inner[units.bus] | is_dc_line))
        return cls(part, np.flatnonzero(part.nodes.in_service & ~inner))

    def is_unsecurable(self, choices: Choices, sdp: bool = False) -> bool:
        """Say whether every state is proved to be out of tolerance, in a limit or in balance.

        Args:
            sdp: Use the SDP relaxation. Unlike the SOC one, it knows how flow divides in a mesh.
        """
        model, at = Model(), self.circuit.layout
        rows = np.r_[at.va, at.vm, at.dc_vm, at.converter_p_dc]
        rows = rows[self.circuit.live[rows]]
        surplus, short = (
            model.variable(np.zeros(len(rows)), np.full(len(rows), _MOST_MISMATCH)) for _ in "+-"
        )
        drawn = scatter(rows, at.size) @ (surplus - short) + self._exchange(model)
        wide = widened(self.circuit, Pricing(1.0), SECURE_TOLERANCE)
        add_relaxed_state(model, wide, choices if sdp else None, drawn)
        return _least(model, cp.sum(surplus + short), choices) > 2 * SECURE_TOLERANCE

    def least_violation(self, known: float, choices: Choices, sdp: bool = False) -> float:
        """Return a proven lower bound on the total violation and mismatch, in per unit.

        Args:
            known: The total of some state. No state with more needs to be covered.
        """
        model, pricing = Model(), Pricing(1.0)
        wide = widened(self.circuit, pricing, known)
        drawn = self._exchange(model)
        soft = SoftState(model, self.circuit, wide, pricing, known, choices if sdp else None, drawn)
        return float(np.clip(_least(model, soft.charge, choices), 0.0, known))

    def _exchange(self, model: Model) -> cp.Expression | float:
        """Return the power that leaves through the rim, by equation row."""
        at, free = self.circuit.layout, np.full(2 * len(self.rim), np.inf)
        rows = np.r_[at.va[self.rim], at.vm[self.rim]]
        return scatter(rows, at.size) @ model.variable(-free, free) if rows.size else 0.0


def _nearest(intact: Circuit, outage: Outage) -> Flags:
    """Flag the nodes nearest to the lost elements, or to any converter if those are all dc."""
    lines, count, lost = intact.branches, len(intact.nodes), outage.rows("branch")
    dc_lines = outage.rows("dc_line")
    units = np.r_[outage.rows("generator"), intact.line_from[dc_lines], intact.line_to[dc_lines]]
    ends = np.r_[
        lines.from_bus[lost],
        lines.to_bus[lost],
        intact.units.bus[units.astype(int)],
        intact.converters.bus[outage.rows("converter")],
    ]
    ends = ends if ends.size else np.r_[intact.converters.bus, 0]
    closed = (lines.from_bus[lines.in_service], lines.to_bus[lines.in_service])
    graph = sp.csr_matrix((np.ones(len(closed[0])), closed), shape=(count, count))
    hops = dijkstra(graph, directed=False, indices=ends, unweighted=True, min_only=True)
    return np.isin(np.arange(count), np.argsort(hops, kind="stable")[:_NODES])


def _least(model: Model, objective: cp.Expression, choices: Choices) -> float:
    return proved(solve_conic(Compiled(model, objective).conic, Clock(), choices.solver))
