"""The second-order cone relaxation, in branch flow coordinates.

With ``w = vm²``, ``s`` the power into a series impedance ``z`` and ``ℓ`` its squared current:

    w_to = w_from/tap² - 2 Re(conj(z) s) + |z|² ℓ          |s|² ≤ ℓ w_from/tap²

The inequality is the relaxation. These coordinates are equivalent to voltage products, but they
avoid the small differences of large numbers on which interior point solvers stall.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from relax.arrays import Floats, Ints, scatter
from relax.circuit.circuit import Circuit
from relax.circuit.kirchhoff import dc_grid_current_limit, series_current_limit
from relax.circuit.phasors import Phasors
from relax.convex.builder import Model, apply, combine, stack, take
from relax.convex.formulation import Formulation, Lifting
from relax.convex.pairs import Pairs
from relax.convex.relaxations.dc_grid import (
    add_converters,
    add_dc_branches,
    dc_current_limit,
    dc_flow_limit,
)


@dataclass(frozen=True)
class Soc:
    """The second-order cone relaxation, with its angle cuts and lifted cuts."""

    def add(
        self, model: Model, circuit: Circuit, drawn: cp.Expression | float = 0.0
    ) -> Formulation:
        """Add one state to a model. ``drawn`` is power drawn beyond the load, by equation row."""
        return add_soc(model, circuit, drawn)


def add_soc(
    model: Model, circuit: Circuit, drawn: cp.Expression | float, limits_currents: bool = True
) -> Formulation:
    """Add one state. Without ``limits_currents``, a rating of power limits only the power."""
    at = circuit.layout
    branches = circuit.branches
    most_drawn = _most_drawn(circuit, drawn)
    current = series_current_limit(circuit, most_drawn)
    dc_current = dc_grid_current_limit(circuit, dc_current_limit(circuit), most_drawn)
    x = _add_state(model, circuit, dc_current)
    w = take(x, at.vm)
    w_from = combine((branches.tap**-2, take(x, sending_entries(circuit))))
    w_to = take(w, branches.to_bus)
    _add_tap_ranges(model, circuit, x)

    unit = flow_scale(branches.rating)
    v_max = np.where(branches.in_service, circuit.nodes.vm_max[branches.from_bus], 0.0)
    power = current * v_max / circuit.tap_range[0]
    p, q = (
        model.variable("series power", -power, power, exact=part, enforce=False, scale=unit)
        for part in (
            lambda state: state.on(circuit).series_power.real,
            lambda state: state.on(circuit).series_power.imag,
        )
    )
    squared = model.variable(
        "series current",
        np.zeros(len(branches)),
        current**2,
        exact=lambda state: np.abs(state.on(circuit).current) ** 2,
        enforce=False,
        scale=unit**2,
    )
    r = branches.r
    reactance = branches.x
    near, far = circuit.end_shunts * branches.in_service
    flows = (
        combine((1, p), (near.real, w_from)),
        combine((1, q), (-near.imag, w_from)),
        combine((-1, p), (r, squared), (far.real, w_to)),
        combine((-1, q), (reactance, squared), (-far.imag, w_to)),
    )
    pairs = Pairs.of(branches, np.hypot(r, reactance), circuit.is_adjustable)
    drop = combine(
        (1, w_to), (-1, w_from), (2 * r, p), (2 * reactance, q), (-(r**2) - reactance**2, squared)
    )
    model.equal("voltage drop", take(drop, pairs.branch))
    sides = (w_from, combine((unit**-2, squared)), combine((1 / unit, p)), combine((1 / unit, q)))
    model.product_cone("branch cones", *(take(side, pairs.leader) for side in sides))
    rated = np.flatnonzero(
        branches.in_service & np.isfinite(branches.rating) & ~branches.rates_current
    )
    inner = np.intersect1d(circuit.station_branch, pairs.branch)
    model.at_most("station currents", take(sides[1], inner), (current / unit)[inner] ** 2)
    _add_current_cuts(model, circuit, flows, squared, (w_from, w_to), limits_currents)
    for end in (flows[:2], flows[2:]):
        model.cone(
            "ratings",
            (branches.rating / unit)[rated],
            *(take(combine((1 / unit, f)), rated) for f in end),
        )

    add_interface_limits(model, circuit, flows[0])
    model.equal("power factors", apply(circuit.power_factors, x))
    curves, limit = circuit.capability_curves
    model.at_most("capability curves", apply(curves, x), limit)
    circle_p, circle_q, radius = circuit.circles
    model.cone("capability circles", radius, take(x, circle_p), take(x, circle_q))

    real, imaginary = _add_products(model, circuit, pairs, w_from, p, q)
    _add_angle_cuts(model, circuit, pairs, w, real, imaginary)
    converter_squared = add_converters(model, circuit, x, flows, squared)
    dc_flows, dc_squared = add_dc_branches(model, circuit, x, dc_current)
    shunt_w = take(w, circuit.shunts.bus)
    shunt_q = take(x, at.shunt_b)
    lower, upper = (limit[at.shunt_b] for limit in circuit.bounds)
    model.at_most("shunt ranges", combine((lower, shunt_w), (-1, shunt_q)))
    model.at_most("shunt ranges", combine((1, shunt_q), (-upper, shunt_w)))

    matrix, constant = circuit.linear_part
    filters = combine((circuit.converters.in_service, take(w, circuit.filter_node)))
    dc_ends = at.dc_vm[np.r_[circuit.dc_branches.from_bus, circuit.dc_branches.to_bus]]
    equations = (
        matrix @ x
        + constant
        + drawn
        + apply(circuit.flow_terms, stack(*flows))
        + apply(circuit.shunt_terms, stack(w, filters, shunt_q))
        + apply(scatter(at.converter_p_dc, at.size, circuit.converters.loss_c), converter_squared)
        + apply(scatter(dc_ends, at.size), stack(*dc_flows))
    )
    rows = np.setdiff1d(circuit.equations, np.r_[at.converter_current, at.dc_current])
    model.equal("power balance", take(equations, rows))
    lifting = Lifting(pairs, real, imaginary, p, q, squared, w_from, converter_squared, dc_squared)
    return Formulation(circuit, x, flows, dc_flows, model.constraints[-1], rows, lifting)


def _most_drawn(circuit: Circuit, drawn: cp.Expression | float) -> Floats:
    if circuit.most_drawn is not None:
        return circuit.most_drawn
    is_drawn = isinstance(drawn, cp.Expression) or np.any(drawn)
    return np.full(len(circuit.island), np.inf if is_drawn else 0.0)


def add_interface_limits(model: Model, circuit: Circuit, p_from: cp.Expression) -> None:
    """Keep the flow of each interface within its limits."""
    if len(circuit.interfaces):
        flow = circuit.interface_weights @ p_from
        model.at_most("interface limits", flow, circuit.interfaces.p_max)
        model.at_most("interface limits", -flow, -circuit.interfaces.p_min)


def flow_scale(rating: Floats) -> Floats:
    """Return a typical flow for each branch, in per unit."""
    return np.where(np.isfinite(rating), np.clip(rating / 3, 0.1, 30.0), 1.0)


def sending_entries(circuit: Circuit) -> Ints:
    """Return the entry that holds each branch's ``w_from``, as its own ``tap`` would see it.

    For a variable ratio ``t`` that is the ratio's own entry, which holds ``w·(tap/t)²``.
    """
    entries = circuit.layout.vm[circuit.branches.from_bus]
    entries[circuit.network.taps.branch] = circuit.layout.tap
    return entries


def _tap_gains(circuit: Circuit) -> tuple[Ints, Floats, Floats]:
    """Return the voltage entry of each variable ratio, and the least and the most ``(tap/t)²``."""
    at = circuit.layout
    taps = circuit.network.taps
    least, most = (circuit.idle[at.tap] / [taps.tap_max, taps.tap_min]) ** 2
    return at.vm[circuit.branches.from_bus[taps.branch]], least, most


def _add_tap_ranges(model: Model, circuit: Circuit, x: cp.Expression) -> None:
    voltage, least, most = _tap_gains(circuit)
    w = take(x, voltage)
    seen = take(x, circuit.layout.tap)
    model.at_most("tap ranges", combine((least, w), (-1, seen)))
    model.at_most("tap ranges", combine((1, seen), (-most, w)))


def _add_state(model: Model, circuit: Circuit, dc_current: Floats) -> cp.Expression:
    at = circuit.layout
    lower, upper = (limit.copy() for limit in circuit.bounds)
    enforce = np.ones(at.size, bool)
    lower[at.va] = upper[at.va] = 0.0
    for limit in (lower, upper):
        limit[np.r_[at.vm, at.dc_vm]] **= 2
    w_max = upper[at.vm]
    lower[at.shunt_b] = lower[at.shunt_b].clip(max=0) * w_max[circuit.shunts.bus]
    upper[at.shunt_b] = upper[at.shunt_b].clip(min=0) * w_max[circuit.shunts.bus]
    upper[at.dc_current] = dc_flow_limit(circuit, dc_current)
    lower[at.dc_current] = -upper[at.dc_current]
    voltage, least, most = _tap_gains(circuit)
    lower[at.tap] = least * lower[voltage]
    upper[at.tap] = most * upper[voltage]
    enforce[np.r_[at.shunt_b, at.dc_current, at.tap]] = False

    pooled, holder = pooled_reactive_power(circuit)
    spare = pooled[pooled != holder]
    lower[spare] = upper[spare] = 0.0
    return model.variable(
        "limits", lower, upper, exact=lambda state: lifted_state(state.on(circuit)), enforce=enforce
    )


def pooled_reactive_power(circuit: Circuit) -> tuple[Ints, Ints]:
    """Return the entries ``q`` that are pooled, and for each the entry that holds its pool's sum.

    Units on one bus with free, unlimited reactive power could trade any amount of it, which no box
    would hold. So the first holds the sum, and the others are zero. These entries are then not the
    units' own outputs, and no constraint may read one of them alone.
    """
    units = circuit.units
    costless = np.array([not (any(c.polynomial) or c.points) for c in units.q_cost], bool)
    unlimited = np.isinf(units.q_min) & np.isinf(units.q_max) & np.isinf(units.s_max)
    rows = np.flatnonzero(units.in_service & costless & unlimited & ~units.has_curve)
    _, first, pool, size = np.unique(
        units.bus[rows], return_index=True, return_inverse=True, return_counts=True
    )
    shares = size[pool] > 1
    return circuit.layout.q[rows[shares]], circuit.layout.q[rows[first[pool]][shares]]


def lifted_state(exact: Phasors) -> Floats:
    """Return an exact state as the vector :attr:`Formulation.x`."""
    circuit = exact.circuit
    at = circuit.layout
    x = exact.x.copy()
    x[at.va] = 0.0
    x[np.r_[at.vm, at.dc_vm]] **= 2
    x[at.shunt_b] *= x[at.vm[circuit.shunts.bus]]
    x[at.dc_current] = exact.dc_flows[0]
    x[at.tap] = (
        np.abs(exact.sending_voltage[circuit.network.taps.branch] * circuit.idle[at.tap]) ** 2
    )
    pooled, holder = pooled_reactive_power(circuit)
    x[pooled] = 0.0
    np.add.at(x, holder, exact.x[pooled])
    return x


def _add_current_cuts(
    model: Model,
    circuit: Circuit,
    flows: tuple[cp.Expression, ...],
    squared: cp.Expression,
    w: tuple[cp.Expression, cp.Expression],
    of_power: bool,
) -> None:
    """Limit the current at each rated end: ``|I|² ≤ rating²/w``, by its chord in ``w``.

    The cone lets ``ℓ`` exceed ``|s|²/w``, so a limit on ``|s|`` alone does not limit it. A rating
    of current needs no chord, and with the cone it implies the limit on ``|s|``.
    """
    branches = circuit.branches
    nodes = circuit.nodes
    unit = flow_scale(circuit.branches.rating)
    ends = zip((branches.from_bus, branches.to_bus), (branches.tap, 1.0), w, strict=True)
    for (bus, tap, w_end), at_end in zip(
        ends, end_currents(circuit, flows, squared, w), strict=True
    ):
        low, high = (
            (np.where(branches.rates_current, 1.0, limit[bus]) / tap) ** 2
            for limit in (nodes.vm_min, nodes.vm_max)
        )
        rated = branches.in_service & np.isfinite(branches.rating) & (low > 0)
        rated &= of_power | branches.rates_current
        rows = np.flatnonzero(rated & ~(circuit.is_adjustable & (bus is branches.from_bus)))
        weight = unit[rows] ** -2
        rating = branches.rating[rows]
        low = low[rows]
        high = high[rows]
        slope = rating**2 / (low * high) * ~branches.rates_current[rows]
        chord = combine((weight, take(at_end, rows)), (weight * slope, take(w_end, rows)))
        model.at_most("current limits", chord, weight * (rating**2 / low + slope * low))


def end_currents(
    circuit: Circuit,
    flows: tuple[cp.Expression, ...],
    squared: cp.Expression,
    w: tuple[cp.Expression, cp.Expression],
) -> list[cp.Expression]:
    """Return ``|I|² = ℓ + 2 Re(y s) - |y|² w`` at both ends, behind the tap, for shunts ``y``."""
    return [
        combine((1, squared), (2 * y.real, p), (-2 * y.imag, q), (-(np.abs(y) ** 2), w_end))
        for y, p, q, w_end in zip(circuit.end_shunts, flows[::2], flows[1::2], w, strict=True)
    ]


def _add_products(
    model: Model,
    circuit: Circuit,
    pairs: Pairs,
    w_from: cp.Expression,
    p: cp.Expression,
    q: cp.Expression,
) -> tuple[cp.Expression, cp.Expression]:
    """Return each pair's ``V_first·conj(V_second)``, and make parallel branches agree on it.

    For one branch the product is ``tap·exp(j shift)·(w_from/tap² - conj(z) s)``.
    """
    branches = circuit.branches
    ratio = branches.tap * np.exp(1j * branches.shift)
    by_p = -ratio * (branches.r - 1j * branches.x)
    real = combine((ratio.real, w_from), (by_p.real, p), (-by_p.imag, q))
    imaginary = combine((ratio.imag, w_from), (by_p.imag, p), (by_p.real, q))
    follows = pairs.branch != pairs.leader[pairs.pair]
    own = pairs.branch[follows]
    leader = pairs.leader[pairs.pair[follows]]
    weight = 1 / np.abs(by_p[own]).clip(1e-3, 1)
    for part, turn in ((real, 1.0), (imaginary, pairs.turn[follows])):
        model.equal(
            "parallel branches",
            combine((weight * turn, take(part, own)), (-weight, take(part, leader))),
        )
    return take(real, pairs.leader), take(imaginary, pairs.leader)


def _add_angle_cuts(
    model: Model,
    circuit: Circuit,
    pairs: Pairs,
    w: cp.Expression,
    real: cp.Expression,
    imaginary: cp.Expression,
) -> None:
    """Add the angle limits and the two lifted nonlinear cuts, which bound ``|W|`` from below.

    Both need an angle range of at most 180 degrees. With the cone they imply the usual boxes on
    the voltage product.
    """
    low, high = pairs.angle_limits(circuit.branches)
    v_min, v_max = circuit.nodes.vm_min, circuit.nodes.vm_max
    narrow = np.flatnonzero((high - low <= np.pi) & ~circuit.is_adjustable[pairs.leader])
    real = take(real, narrow)
    imaginary = take(imaginary, narrow)
    low = low[narrow]
    high = high[narrow]
    model.at_most("angle limits", combine((np.cos(high), imaginary), (-np.sin(high), real)))
    model.at_most("angle limits", combine((-np.cos(low), imaginary), (np.sin(low), real)))

    i, j = pairs.first[narrow], pairs.second[narrow]
    bounded = np.isfinite(v_max[i] * v_max[j])
    v_max = np.where(np.isfinite(v_max), v_max, 1.0)
    middle = (low + high) / 2
    cosine = np.cos((high - low) / 2)
    sum_i, sum_j = v_min[i] + v_max[i], v_min[j] + v_max[j]
    spread = v_max[i] * v_max[j] - v_min[i] * v_min[j]
    for v, sign in ((v_max, 1.0), (v_min, -1.0)):
        cut = combine(
            (cosine * v[j] / sum_i, take(w, i)),
            (cosine * v[i] / sum_j, take(w, j)),
            (-np.cos(middle), real),
            (-np.sin(middle), imaginary),
        )
        model.at_most(
            "lifted cuts",
            cut,
            np.where(bounded, sign * cosine * v[i] * v[j] * spread / (sum_i * sum_j), np.inf),
        )
