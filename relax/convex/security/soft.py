"""A relaxed state whose limits and balances may be violated at a price."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np

from relax.arrays import Floats, Ints, scatter
from relax.checker.go_objective import HARD_TOLERANCE
from relax.circuit.circuit import Circuit
from relax.circuit.pricing import Pricing
from relax.convex.builder import Model, combine, stack, take
from relax.convex.exact import LiftedState
from relax.convex.relaxations.node_currents import limit_node_currents
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.soc import end_currents, flow_scale, sending_entries

#: The checker counts no violation below this, in per unit.
_UNCOUNTED = 1e-6
#: Rows are divided by no less than this, so that an uncounted violation does not break them.
_LEAST_UNIT = 0.05


def widened(circuit: Circuit, pricing: Pricing, budget: float) -> Circuit:
    """Move each soft limit out as far as a charge of ``budget`` could pay for.

    Angle limits, valve limits and the circle of an LCC do not hold after an outage, so they go.
    GO's limits on ac voltages are hard, and move by the tolerance that its rules allow.
    """
    most = pricing.largest_violation(budget)
    ac_margin = HARD_TOLERANCE if pricing.is_go else most
    ac = circuit.branches
    dc = circuit.dc_branches
    nodes = circuit.nodes
    stations = circuit.converters

    def voltages(table: Any, margin: float) -> Any:
        return table.replace(vm_min=(table.vm_min - margin).clip(0), vm_max=table.vm_max + margin)

    interfaces = circuit.interfaces
    lowest = np.minimum(nodes.vm_min[ac.from_bus], nodes.vm_min[ac.to_bus])
    lowest = (lowest - ac_margin).clip(1e-3)
    drawn = np.zeros(len(circuit.island)) if circuit.most_drawn is None else circuit.most_drawn
    return replace(
        circuit,
        most_drawn=drawn + np.hypot(most, most),
        nodes=voltages(nodes, ac_margin),
        dc_buses=voltages(circuit.dc_buses, most),
        branches=ac.replace(
            rating=ac.rating + most / np.where(ac.rates_current, lowest, 1.0),
            angle_min=-np.inf,
            angle_max=np.inf,
        ),
        dc_branches=dc.replace(rating=dc.rating + most),
        interfaces=interfaces.replace(p_min=interfaces.p_min - most, p_max=interfaces.p_max + most),
        units=circuit.units.replace(s_max=circuit.units.s_max + most).without_curves(),
        converters=stations.replace(
            current_max=stations.current_max + most,
            s_max=stations.s_max + most,
            is_lcc=False,
            modulation_max=np.inf,
            has_q_capability=False,
        ),
    )


@dataclass(frozen=True)
class Allowance:
    """What is not charged for, in per unit: so much of each violation, and of the total mismatch.

    The size enters only the constants of a model, so one dual vector fits every size.
    """

    size: float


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
        allowance: Allowance | None = None,
    ) -> None:
        """Add it to a model.

        Args:
            drawn: Power drawn beyond the load at no charge, by equation row.
        """
        self.model = model
        self.circuit = circuit
        self.pricing = pricing
        self.budget = budget
        self.allowance = allowance
        self.most = pricing.largest_violation(budget)
        blocks = zip(pricing.starts, pricing.slopes, strict=True)
        self.blocks = [(start, slope) for start, slope in blocks if start < self.most]
        self.charge = cp.Constant(0.0)
        at = circuit.layout
        rows = np.r_[at.va, at.vm, at.dc_vm, at.converter_p_dc]
        rows = rows[circuit.live[rows]]
        self.drawn = drawn
        mismatch, size = self._mismatch(rows)
        self.shortage = np.isin(rows, at.vm, invert=True) / 2 @ (size + mismatch)
        onto_rows = scatter(rows, at.size)
        self.formulation = relaxation.add(model, wide, drawn - onto_rows @ mismatch)
        if not isinstance(drawn, cp.Expression) and not np.any(drawn):
            limit_node_currents(model, self.formulation, onto_rows @ size, self.most)
        self._ratings()
        self._ranges()
        self._interfaces()

    def _unbalanced(self, state: LiftedState) -> Floats:
        free = state.value(self.drawn) if isinstance(self.drawn, cp.Expression) else self.drawn
        return state.on(self.circuit).mismatch + free

    def _mismatch(self, rows: Ints) -> tuple[cp.Expression, cp.Expression]:
        """Return the power that some balances take from nowhere, and at least its size."""
        most = np.full(len(rows), self.most)
        mismatch = self.model.variable(
            "violations",
            -most,
            most,
            exact=lambda state: self._unbalanced(state)[rows],
            enforce=False,
            scale=min(self.most, 1),
        )
        charges = self._charges(mismatch, (1.0, -1.0))
        total = cp.sum(charges)
        self.charge = self.charge + (self._beyond_allowance(total) if self.allowance else total)
        return mismatch, charges / self.pricing.slopes[0]

    def _beyond_allowance(self, total: cp.Expression) -> cp.Expression:
        """Return at least the part of a total that is charged for."""
        assert self.allowance is not None
        free = self.allowance.size
        unit = min(self.most, 1)
        beyond = self.model.variable(
            "violations",
            np.zeros(1),
            np.full(1, self.most),
            exact=lambda state: (state.value(total) - free).clip(0),
            scale=unit,
        )
        weight = 1 / max(unit, _LEAST_UNIT)
        self.model.at_most("violations", weight * (total - beyond), weight * free)
        return beyond[0]

    def _excess(self, count: int, amounts: Callable[[LiftedState], Floats]) -> cp.Expression:
        """Return at least some violations, and charge for them.

        Args:
            amounts: Gives by how much an exact state exceeds each limit.
        """
        unit = min(self.most, 1)
        free = self.allowance.size if self.allowance else 0.0
        excess = self.model.variable(
            "violations",
            np.zeros(count),
            np.full(count, self.most),
            exact=lambda state: _counted((amounts(state) - free).clip(0)),
            enforce=False,
            scale=unit,
        )
        self.model.at_most("violations", -excess / unit)
        if len(self.blocks) > 1:
            self.charge = self.charge + cp.sum(self._charges(excess, (1.0,)))
        elif count:
            self.charge = self.charge + self.pricing.slopes[0] * cp.sum(excess)
        return excess + free if free else excess

    def _charges(self, amounts: cp.Expression, signs: tuple[float, ...]) -> cp.Expression:
        """Return the charge on each amount, which lies above the line of each block."""
        pricing = self.pricing
        count = amounts.size
        unit = min(self.most, 1)
        charges = self.model.variable(
            "violations",
            np.zeros(count),
            np.full(count, pricing.charge(np.array(self.most))),
            exact=lambda state: pricing.charge(np.abs(_counted(state.value(amounts)))),
            enforce=False,
            scale=unit,
        )
        for (start, slope), sign in product(self.blocks, signs):
            weight = 1 / (max(slope, 1.0) * max(unit, _LEAST_UNIT))
            line = combine((weight * sign * slope, amounts), (-weight, charges))
            height = slope * start - pricing.charge(np.array(start))
            self.model.at_most("violations", line, weight * height)
        return charges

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


def _counted(amounts: Floats) -> Floats:
    return np.where(np.abs(amounts) > _UNCOUNTED, amounts, 0.0)
