"""A relaxed state whose limits and balances may be violated at a price."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from relax.arrays import scatter
from relax.convex.block import Formulation, Model, combine, stack, take
from relax.convex.model import Choices
from relax.convex.sdp import add_sdp
from relax.convex.soc import add_soc, end_currents, flow_scale, sending_entries
from relax.network.circuit import Circuit
from relax.network.pricing import Pricing


def widened(circuit: Circuit, pricing: Pricing, budget: float) -> Circuit:
    """Move each soft limit out as far as a charge of ``budget`` could pay for.

    Angle limits, valve limits and the circle of an LCC do not hold after an outage, so they go.
    """
    most = pricing.largest_violation(budget)
    ac, dc, nodes, stations = (
        circuit.branches,
        circuit.dc_branches,
        circuit.nodes,
        circuit.converters,
    )

    def voltages(table: Any, margin: float) -> Any:
        return table.replace(vm_min=(table.vm_min - margin).clip(0), vm_max=table.vm_max + margin)

    lowest = np.minimum(nodes.vm_min[ac.from_bus], nodes.vm_min[ac.to_bus])
    lowest = (lowest - most * (not pricing.official)).clip(1e-3)
    return replace(
        circuit,
        nodes=nodes if pricing.official else voltages(nodes, most),
        dc_buses=voltages(circuit.dc_buses, most),
        branches=ac.replace(
            rating=ac.rating + most / np.where(ac.rates_current, lowest, 1.0),
            angle_min=-np.inf,
            angle_max=np.inf,
        ),
        dc_branches=dc.replace(rating=dc.rating + most),
        units=circuit.units.replace(s_max=circuit.units.s_max + most),
        converters=stations.replace(
            current_max=stations.current_max + most,
            s_max=stations.s_max + most,
            is_lcc=False,
            modulation_max=np.inf,
            has_q_capability=False,
        ),
    )


def add_relaxed_state(
    model: Model, circuit: Circuit, choices: Choices | None, drawn: cp.Expression | float = 0.0
) -> Formulation:
    """Add the SDP relaxation of a state with these choices, or with None the SOC relaxation."""
    if choices is None:
        return add_soc(model, circuit, drawn)
    return add_sdp(model, circuit, choices.max_clique, drawn=drawn)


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
        choices: Choices | None,
        drawn: cp.Expression | float = 0.0,
    ) -> None:
        """Add it to a model.

        Args:
            choices: Those of an SDP, or None for the SOC relaxation.
            drawn: Power drawn beyond the load at no charge, by equation row.
        """
        self.model, self.circuit, self.pricing, self.budget = model, circuit, pricing, budget
        self.most, self.charge = pricing.largest_violation(budget), cp.Constant(0.0)
        at = circuit.layout
        rows = np.r_[at.va, at.vm, at.dc_vm, at.converter_p_dc]
        rows = rows[circuit.live[rows]]
        surplus, short = self._excess(len(rows)), self._excess(len(rows))
        self.shortage = np.isin(rows, at.vm, invert=True) * 1.0 @ short
        drawn = scatter(rows, at.size) @ (surplus - short) + drawn
        self.formulation = add_relaxed_state(model, wide, choices, drawn)
        self._ratings()
        self._ranges()

    def _excess(self, count: int) -> cp.Expression:
        """Return violations, as sums of blocks, and charge for them."""
        pricing, total = self.pricing, cp.Constant(np.zeros(count))
        for room, slope in zip(pricing.blocks(np.array(self.most)), pricing.slopes, strict=True):
            if room > 0 and count:
                block = self.model.variable(
                    np.zeros(count), np.full(count, room), scale=min(room, 1)
                )
                total, self.charge = total + block, self.charge + slope * cp.sum(block)
        return total

    def _ratings(self) -> None:
        """State ``|s| ≤ rating·factor + σ``, and the limit on ``|I|²`` that follows from it."""
        model, form, branches = self.model, self.formulation, self.circuit.branches
        assert form.lifting is not None
        at, nodes, x = self.circuit.layout, form.circuit.nodes, form.x
        rows = np.flatnonzero(branches.in_service & np.isfinite(branches.rating))
        if not rows.size:
            return
        excess, rating = self._excess(len(rows)), branches.rating[rows]
        of_current, unit = branches.rates_current[rows], flow_scale(rating)
        vm = cp.Constant(np.ones(len(nodes)))
        if of_current.any():
            vm = model.variable(np.zeros(len(nodes)), np.where(nodes.in_service, nodes.vm_max, 1.0))
            model.product_cone(take(x, at.vm), cp.Constant(np.ones(len(nodes))), vm)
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
            model.cone(combine((1 / unit, allowed)), *flows)
            # |I| ≤ a + bσ, and (a + bσ)² lies below its chord on 0 ≤ σ ≤ most.
            b = tap / nodes.vm_min[bus].clip(0.1)
            a = rating * np.where(of_current, tap, b)
            chord = combine((1, take(currents[end], rows)), (-b * (2 * a + b * self.most), excess))
            limit = np.where(nodes.vm_min[bus] >= 0.1, a**2, np.inf)
            model.at_most(combine((unit**-2, chord)), limit / unit**2)

    def _ranges(self) -> None:
        """Charge for voltages, converter currents, dc flows and capability circles."""
        model, form, circuit = self.model, self.formulation, self.circuit
        at, (lower, upper), dc = circuit.layout, circuit.bounds, circuit.dc_branches
        if self.pricing.official:
            return
        voltages = np.r_[at.vm, at.dc_vm][circuit.live[np.r_[at.vm, at.dc_vm]]]
        w, excess = take(form.x, voltages), self._excess(len(voltages))
        low, high = lower[voltages], upper[voltages]
        model.at_most(combine((-1, w), (-2 * low, excess)), -(low**2))
        model.at_most(combine((1, w), (-2 * high.clip(max=1e3) - self.most, excess)), high**2)
        if len(at.converter_current):
            excess = self._excess(len(at.converter_current))
            model.at_most(take(form.x, at.converter_current) - excess, upper[at.converter_current])
        if len(dc):
            excess = self._excess(len(dc))
            model.at_most(stack(*(flow - excess for flow in form.dc_flows)), np.tile(dc.rating, 2))
        p, q, radius = circuit.circles
        if radius.size:
            model.cone(radius + self._excess(len(radius)), take(form.x, p), take(form.x, q))
