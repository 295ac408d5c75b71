"""A relaxed state whose limits and balances may be violated at a price."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from relax.arrays import Floats, Ints, scatter
from relax.circuit.circuit import Circuit
from relax.circuit.pricing import Pricing
from relax.convex.builder import Model, combine, stack, take
from relax.convex.exact import LiftedState
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.soc import end_currents, flow_scale, sending_entries

#: The checker counts no violation below this, in per unit.
_UNCOUNTED = 1e-6


def widened(circuit: Circuit, pricing: Pricing, budget: float) -> Circuit:
    """Move each soft limit out as far as a charge of ``budget`` could pay for.

    Angle limits, valve limits and the circle of an LCC do not hold after an outage, so they go.
    """
    most = pricing.largest_violation(budget)
    ac = circuit.branches
    dc = circuit.dc_branches
    nodes = circuit.nodes
    stations = circuit.converters

    def voltages(table: Any, margin: float) -> Any:
        return table.replace(vm_min=(table.vm_min - margin).clip(0), vm_max=table.vm_max + margin)

    interfaces = circuit.interfaces
    lowest = np.minimum(nodes.vm_min[ac.from_bus], nodes.vm_min[ac.to_bus])
    lowest = (lowest - most * (not pricing.is_go)).clip(1e-3)
    return replace(
        circuit,
        nodes=nodes if pricing.is_go else voltages(nodes, most),
        dc_buses=voltages(circuit.dc_buses, most),
        branches=ac.replace(
            rating=ac.rating + most / np.where(ac.rates_current, lowest, 1.0),
            angle_min=-np.inf,
            angle_max=np.inf,
        ),
        dc_branches=dc.replace(rating=dc.rating + most),
        interfaces=interfaces.replace(p_min=interfaces.p_min - most, p_max=interfaces.p_max + most),
        units=circuit.units.replace(s_max=circuit.units.s_max + most),
        converters=stations.replace(
            current_max=stations.current_max + most,
            s_max=stations.s_max + most,
            is_lcc=False,
            modulation_max=np.inf,
            has_q_capability=False,
        ),
    )


class SoftState:
    """The relaxation of ``wide``, charged for what it exceeds the limits of ``circuit`` by.

    Attributes:
        charge: At most the true charge of any exact state that this one stands for.
        shortage: At least the active power that its buses take from nowhere.
    """

    def __init__(
        self,
        model: Model,
        circuit: Circuit,
        wide: Circuit,
        pricing: Pricing,
        budget: float,
        relaxation: Relaxation,
        drawn: cp.Expression | float = 0.0,
    ) -> None:
        """Add it to a model.

        Args:

            drawn: Power drawn beyond the load at no charge, by equation row.
        """
        self.model = model
        self.circuit = circuit
        self.pricing = pricing
        self.budget = budget
        self.most = pricing.largest_violation(budget)
        self.charge = cp.Constant(0.0)
        at = circuit.layout
        rows = np.r_[at.va, at.vm, at.dc_vm, at.converter_p_dc]
        rows = rows[circuit.live[rows]]
        surplus = self._excess(len(rows), lambda state: -self._unbalanced(state)[rows])
        short = self._excess(len(rows), lambda state: self._unbalanced(state)[rows])
        self.shortage = np.isin(rows, at.vm, invert=True) * 1.0 @ short
        self.drawn = drawn
        unbalanced = scatter(rows, at.size) @ (surplus - short)
        self.formulation = relaxation.add(model, wide, unbalanced + drawn)
        self._ratings()
        self._ranges()
        self._interfaces()

    def _unbalanced(self, state: LiftedState) -> Floats:
        free = state.value(self.drawn) if isinstance(self.drawn, cp.Expression) else self.drawn
        return state.on(self.circuit).mismatch + free

    def _excess(self, count: int, amounts: Callable[[LiftedState], Floats]) -> cp.Expression:
        """Return violations, as sums of blocks, and charge for them.

        Args:
            amounts: Gives by how much an exact state exceeds each limit.
        """
        pricing = self.pricing
        total = cp.Constant(np.zeros(count))

        def exact_block(k: int, state: LiftedState) -> Floats:
            excess = amounts(state)
            return pricing.blocks(np.where(excess > _UNCOUNTED, excess, 0.0))[:, k]

        for k, room in enumerate(pricing.blocks(np.array(self.most))):
            if room > 0 and count:
                block = self.model.variable(
                    "violations",
                    np.zeros(count),
                    np.full(count, room),
                    exact=partial(exact_block, k),
                    scale=min(room, 1),
                )
                total = total + block
                self.charge = self.charge + pricing.slopes[k] * cp.sum(block)
        return total

    def _ratings(self) -> None:
        """State ``|s| ≤ rating·factor + σ``, and the limit on ``|I|²`` that follows from it."""
        model = self.model
        form = self.formulation
        branches = self.circuit.branches
        assert form.lifting is not None
        at = self.circuit.layout
        nodes = form.circuit.nodes
        x = form.x
        rows = np.flatnonzero(branches.in_service & np.isfinite(branches.rating))
        if not rows.size:
            return
        rating = branches.rating[rows]

        excess = self._excess(len(rows), lambda state: state.on(self.circuit).overload[rows])
        of_current = branches.rates_current[rows]
        unit = flow_scale(rating)
        vm = cp.Constant(np.ones(len(nodes)))
        if of_current.any():
            vm = model.variable(
                "soft ratings",
                np.zeros(len(nodes)),
                np.where(nodes.in_service, nodes.vm_max, 1.0),
                exact=lambda state: state.on(self.circuit).x[at.vm],
            )
            model.product_cone("soft ratings", take(x, at.vm), cp.Constant(np.ones(len(nodes))), vm)
        w_from = combine((branches.tap**-2, take(x, sending_entries(self.circuit))))
        w = (w_from, take(x, at.vm[branches.to_bus]))
        currents = end_currents(form.circuit, form.flows, form.lifting.current_squared, w)
        for end, (bus, tap) in enumerate(
            (
                (branches.from_bus[rows], self.circuit.tap_range[1][rows]),
                (branches.to_bus[rows], np.ones(len(rows))),
            )
        ):
            allowed = combine((rating * of_current, take(vm, bus))) + rating * ~of_current + excess
            flows = (combine((1 / unit, take(f, rows))) for f in form.flows[2 * end : 2 * end + 2])
            model.cone("soft ratings", combine((1 / unit, allowed)), *flows)
            # |I| ≤ a + bσ, and (a + bσ)² lies below its chord on 0 ≤ σ ≤ most.
            b = tap / nodes.vm_min[bus].clip(0.1)
            a = rating * np.where(of_current, tap, b)
            chord = combine((1, take(currents[end], rows)), (-b * (2 * a + b * self.most), excess))
            limit = np.where(nodes.vm_min[bus] >= 0.1, a**2, np.inf)
            model.at_most("soft current limits", combine((unit**-2, chord)), limit / unit**2)

    def _ranges(self) -> None:
        """Charge for voltages, converter currents, dc flows and capability circles."""
        model = self.model
        form = self.formulation
        circuit = self.circuit
        at = circuit.layout
        lower, upper = circuit.bounds
        dc = circuit.dc_branches
        if self.pricing.is_go:
            return

        def outside(entries: Ints, state: LiftedState) -> Floats:
            x = state.on(circuit).x[entries]
            return np.maximum(lower[entries] - x, x - upper[entries])

        voltages = np.r_[at.vm, at.dc_vm][circuit.live[np.r_[at.vm, at.dc_vm]]]
        w = take(form.x, voltages)
        excess = self._excess(len(voltages), partial(outside, voltages))
        low, high = lower[voltages], upper[voltages]
        model.at_most("soft voltages", combine((-1, w), (-2 * low, excess)), -(low**2))
        above = combine((1, w), (-2 * high.clip(max=1e3) - self.most, excess))
        model.at_most("soft voltages", above, high**2)
        currents = at.converter_current
        if len(currents):
            excess = self._excess(len(currents), partial(outside, currents))
            model.at_most(
                "soft converter currents", take(form.x, currents) - excess, upper[currents]
            )
        if len(dc):
            excess = self._excess(
                len(dc), lambda state: state.on(circuit).dc_flows.max(axis=0) - dc.rating
            )
            flows = stack(*(flow - excess for flow in form.dc_flows))
            model.at_most("soft dc ratings", flows, np.tile(dc.rating, 2))
        p, q, radius = circuit.circles
        if radius.size:
            excess = self._excess(
                len(radius), lambda state: np.hypot(*state.on(circuit).x[[p, q]]) - radius
            )
            model.cone("soft circles", radius + excess, take(form.x, p), take(form.x, q))

    def _interfaces(self) -> None:
        """State ``p_min - σ ≤ flow ≤ p_max + σ`` for each interface."""
        limits = self.circuit.interfaces
        if not len(limits):
            return
        flow = self.circuit.interface_weights @ self.formulation.flows[0]

        def outside(state: LiftedState) -> Floats:
            exact = self.circuit.interface_weights @ state.on(self.circuit).flows[0].real
            return np.maximum(limits.p_min - exact, exact - limits.p_max)

        excess = self._excess(len(limits), outside)
        self.model.at_most("soft interface limits", flow - excess, limits.p_max)
        self.model.at_most("soft interface limits", -flow - excess, -limits.p_min)
