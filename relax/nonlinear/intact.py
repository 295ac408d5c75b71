"""The intact state with its hard limits, and the cost of generation."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np
import scipy.sparse as sp

from relax.arrays import Flags, Floats, Ints, assemble, scatter
from relax.circuit.circuit import Circuit
from relax.circuit.costs import Costs
from relax.circuit.phasors import Phasors
from relax.circuit.pricing import Pricing
from relax.circuit.states import flat_state
from relax.nonlinear.physics import States, add_states
from relax.nonlinear.program import Program, Solution, Variables, pick

#: On the square of reactive power that has no limit, in typical marginal costs. It is too small
#: to change a dispatch.
_SHARING_WEIGHT = 1e-7
#: A smaller violation of a soft limit, in per unit, is the rounding of the solver.
_PAID = 1e-6

#: By entry of the intact state, the value that it is fixed at.
Held = Mapping[int, float]


class ExactModel:
    """The exact optimal power flow. The objective is in $/h divided by ``costs.scale``.

    Args:
        soft: GO Challenge 1's pricing, under which the balances and ratings may be violated.
    """

    def __init__(self, circuit: Circuit, soft: Pricing | None = None) -> None:
        self.circuit = circuit
        self.soft = soft
        self.costs = Costs.of(circuit)
        self.program = Program()
        self.state = add_intact_state(self.program, circuit, flat_state(circuit), soft is None)
        #: For each variable that pays for a violation: itself, its block, and that violation.
        self._slack = np.zeros((3, 0), int)
        if soft is not None:
            self._add_soft_limits(soft)
        self._rows_before_cost = len(self.program.row_lower)
        add_generation_cost(self.program, self.state, self.costs)

    def holding(self, held: Held) -> ExactModel:
        """Return the model with some entries of its state fixed."""
        if not held:
            return self
        twin = copy.copy(self)
        twin.program = self.program.fork()
        index = self.state.index[0][list(held)]
        twin.program.lower[index] = twin.program.upper[index] = list(held.values())
        return twin

    def objective(self, x: Floats) -> float:
        """Return the cost of a state, with the penalty on what it violates, in $/h."""
        if self.soft is None:
            return self.costs.total(x)
        charge = self.soft.base_weight * self.soft.charge(self._violations(x)).sum()
        return self.costs.total(x) + self.soft.price * float(charge)

    def as_hard_as(self, x: Floats) -> ExactModel:
        """Return the model with each soft limit hard, unless a state pays for it or nearly does.

        The blocks of the penalty are most of a GO model's variables, and the price of the last
        makes Ipopt scale the cost of generation down to where it loses its digits.
        """
        if self.soft is None:
            return self
        variable, block, violation = self._slack
        is_needed = self._violations(x)[violation] > np.array(self.soft.starts)[block] / 2 + _PAID
        twin = copy.copy(self)
        twin.program = self.program.fork()
        twin.program.upper[variable[~is_needed]] = 0.0
        return twin

    def _violations(self, x: Floats) -> Floats:
        """Return the mismatch of each balance, and then the overload of each branch."""
        at = self.circuit.layout
        state = Phasors(self.circuit, x)
        rows = np.r_[at.va, at.vm]
        return np.r_[np.abs(state.mismatch[rows]) * self.circuit.live[rows], state.overload]

    def _add_soft_limits(self, pricing: Pricing) -> None:
        """Let each balance and each rating be violated, at a price that rises block by block."""
        program = self.program
        at = self.circuit.layout
        price = pricing.base_weight * pricing.price / self.costs.scale

        def blocks(violations: Ints) -> list[Variables]:
            added = [
                program.variables(0.0, width, np.zeros(len(violations)), price * slope)
                for width, slope in zip(pricing.widths, pricing.slopes, strict=True)
            ]
            listed = [
                [part.index, np.full(len(violations), k), violations]
                for k, part in enumerate(added)
            ]
            self._slack = np.hstack([self._slack, *listed])
            return added

        balances = self.state.row[0][np.r_[at.va, at.vm]]
        stated = np.flatnonzero(balances >= 0)
        rows = balances[stated]
        for sign in (1.0, -1.0):
            for block in blocks(stated):
                program.add_terms(rows, sign * sp.eye_array(len(rows)), block.index)
        branches = self.circuit.branches
        rated = np.flatnonzero(branches.in_service & np.isfinite(branches.rating))
        rating = ca.DM(branches.rating[rated])
        excess = sum(block.symbol for block in blocks(len(balances) + rated))
        for squared, factor in zip(self.state.flow_squared, self.state.rating_factor, strict=True):
            allowed = rating * pick(factor, rated) + excess
            beyond = (pick(squared, rated) - allowed**2) / (2 * rating)
            program.name_limits("branches", rated, program.constrain(-np.inf, 0.0, beyond))

    def prices(self, solution: Solution) -> Floats:
        """Return the marginal cost of each equation, in $/h per unit, or NaN for an absent one."""
        rows = self.state.row[0]
        return np.append(solution.row_prices, np.nan)[rows] * self.costs.scale

    def duals(self, solution: Solution) -> Floats:
        """Return the multipliers of its rows and then of its state's limits, in $/h per unit."""
        of_rows = solution.row_prices[: len(self.program.row_lower)]
        return np.r_[of_rows, solution.bound_prices[self.state.index[0]]] * self.costs.scale

    def limit_gradient(self, x: Floats, of_rows: Floats) -> Floats:
        """Return ``Σ μ·∇g`` at a state, over the rows that are no equation and no cost."""
        index = self.state.index[0]
        program = self.program.fork()
        program.start[index] = x
        rows = np.setdiff1d(np.arange(self._rows_before_cost), self.state.row[0])
        gradient: Floats = of_rows[rows] @ program.linearised()[1][rows]
        return gradient[index]


def add_intact_state(
    program: Program, circuit: Circuit, start: Floats, with_ratings: bool = True
) -> States:
    """Add the exact equations with voltage, power, current, flow and angle limits."""
    at = circuit.layout
    branches = circuit.branches
    dc = circuit.dc_branches
    lower, upper = (limit.copy() for limit in circuit.bounds)
    lower[at.va[circuit.references]] = upper[at.va[circuit.references]] = 0.0
    units = circuit.units
    lower[at.p] = np.where(units.in_service, np.maximum(lower[at.p], units.window_min), 0.0)
    upper[at.p] = np.where(units.in_service, np.minimum(upper[at.p], units.window_max), 0.0)
    state = add_states(program, circuit, [circuit], lower[None], upper[None], start[None])

    rated = np.flatnonzero(branches.in_service & np.isfinite(branches.rating) & with_ratings)
    for squared, factor in zip(state.flow_squared, state.rating_factor, strict=True):
        # Halving by the rating gives the row the units of the flow itself near its limit.
        rating = branches.rating[rated]
        halved = pick(squared / factor**2, rated) / ca.DM(2 * rating)
        program.name_limits("branches", rated, program.constrain(-np.inf, rating / 2, halved))
    rated = np.flatnonzero(dc.in_service & np.isfinite(dc.rating))
    for flow in state.dc_flow:
        # With a loss that is never negative, the sending end carries more than the other.
        rows = program.constrain(-np.inf, dc.rating[rated], pick(flow, rated))
        program.name_limits("dc_branches", rated, rows)

    interfaces = circuit.interfaces
    rows = program.constrain(interfaces.p_min, interfaces.p_max, state.interface_flow)
    program.name_limits("interfaces", np.arange(len(rows)), rows)
    p_entry, q_entry, radius = circuit.circles
    program.constrain(-np.inf, radius**2, pick(state.x, p_entry) ** 2 + pick(state.x, q_entry) ** 2)

    limited = _angle_may_bind(circuit if with_ratings else _unrated(circuit))
    ends = [scatter(at.va[bus[limited]], at.size).T for bus in (branches.from_bus, branches.to_bus)]
    program.constrain(
        branches.angle_min[limited],
        branches.angle_max[limited],
        linear=[(ends[0] - ends[1], state.index[0])],
    )

    program.constrain(0.0, 0.0, linear=[(circuit.power_factors, state.index[0])])
    curves, limit = circuit.capability_curves
    program.constrain(-np.inf, limit, linear=[(curves, state.index[0])])
    _add_valve_limits(program, circuit, state)
    _share_unlimited_reactive_power(program, circuit, state)

    # An LCC works on a circle: p = S cos φ and q = S sin φ, with S its rating and 0 ≤ φ ≤ π.
    lcc = np.flatnonzero(circuit.converters.in_service & circuit.converters.is_lcc)
    size = circuit.converters.rating[lcc] ** 2
    p, q = pick(state.x, at.converter_p[lcc]), pick(state.x, at.converter_q[lcc])
    program.constrain(size, size, p**2 + q**2)
    return state


def _share_unlimited_reactive_power(program: Program, circuit: Circuit, state: States) -> None:
    """Keep units without reactive limits on one bus from trading power without end.

    Nothing else decides their shares, and Ipopt would diverge or meet a singular matrix.
    """
    units = circuit.units
    unlimited = np.flatnonzero(circuit.holds_voltage & np.isinf(units.q_max - units.q_min))
    _, bus, count = np.unique(units.bus[unlimited], return_inverse=True, return_counts=True)
    if (entries := circuit.layout.q[unlimited[count[bus] > 1]]).size:
        program.add_cost(_SHARING_WEIGHT * ca.sumsqr(pick(state.x, entries)))


def _add_valve_limits(program: Program, circuit: Circuit, state: States) -> None:
    """Add the modulation index and the reactive capability of Bahrami and Wong, (6) and (3)."""
    at = circuit.layout
    stations = circuit.converters
    capable, slope, limit = circuit.q_capability
    own = np.flatnonzero(stations.in_service & np.isfinite(stations.modulation_max))
    rows = np.arange(len(own) + len(capable))
    matrix = assemble(
        (len(rows), at.size),
        (
            rows,
            np.r_[at.vm[circuit.converter_node[own]], at.converter_q[capable]],
            np.where(rows < len(own), 1, -1),
        ),
        (
            rows,
            np.r_[at.dc_vm[stations.dc_bus[own]], at.vm[circuit.filter_node[capable]]],
            np.r_[-stations.modulation_max[own], slope],
        ),
    )
    program.constrain(-np.inf, np.r_[np.zeros(len(own)), limit], linear=[(matrix, state.index[0])])


def _unrated(circuit: Circuit) -> Circuit:
    return replace(circuit, branches=circuit.branches.replace(rating=np.inf))


def _angle_may_bind(circuit: Circuit) -> Flags:
    """Flag the branches whose angle limits do not already follow from their ratings.

    The voltage across a branch is at most ``|z|·I``, so its angle is within ``asin(|z|·I/vm)`` of
    the shift. Most limits are implied in this way, and each one left out speeds up every step.
    """
    branches = circuit.branches
    nodes = circuit.nodes
    lowest = np.maximum(
        nodes.vm_min[branches.from_bus] / branches.tap, nodes.vm_min[branches.to_bus]
    ).clip(1e-9)
    sine = np.hypot(branches.r, branches.x) * circuit.current_limit / lowest
    reach = np.where((sine < 1) & ~circuit.is_adjustable, np.arcsin(sine.clip(max=1)), np.inf)
    binds = (branches.shift - reach < branches.angle_min) | (
        branches.shift + reach > branches.angle_max
    )
    return branches.in_service & binds


def add_generation_cost(program: Program, state: States, costs: Costs) -> None:
    """Add the cost of the intact state, divided by ``costs.scale``, to the objective."""
    scale = costs.scale
    index = state.index[0]
    if len(costs.entries):
        power = pick(state.x, costs.entries)
        value = ca.MX(len(costs.entries), 1)
        for coefficient in costs.coefficients[::-1] / scale:
            value = value * power + ca.DM(coefficient)
        program.add_cost(ca.sum1(value))
    if len(costs.voltage_entries):
        deviation = (pick(state.x, costs.voltage_entries) - 1) ** 2
        program.add_cost(ca.dot(ca.DM(costs.voltage_weight / scale), deviation))
    height = program.variables(
        -np.inf, np.inf, costs.curve_values(program.start[index]) / scale, 1.0
    )
    program.constrain(
        costs.intercept / scale,
        np.inf,
        linear=[
            (scatter(costs.curve, len(height.index)).T, height.index),
            (sp.diags_array(-costs.slope / scale), index[costs.curve_entries[costs.curve]]),
        ],
    )


def trust_box(model: ExactModel, centre: Floats, radius: float) -> tuple[Floats, Floats]:
    """Return the range of each set point: ``radius`` times its own range, either way."""
    entries = model.circuit.set_points
    index = model.state.index[0][entries]
    lower, upper = model.program.lower[index], model.program.upper[index]
    if radius >= 1:
        return lower, upper
    span = upper - lower
    finite = np.isfinite(span)
    step = radius * np.where(finite, span, span[finite].max(initial=1.0))
    point = centre[entries].clip(lower, upper)
    return np.maximum(point - step, lower), np.minimum(point + step, upper)
