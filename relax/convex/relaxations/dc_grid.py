"""Conic relaxations of converters and dc branches."""

import cvxpy as cp
import numpy as np

from relax.arrays import Floats, Ints
from relax.circuit.circuit import Circuit
from relax.convex.builder import Model, combine, take
from relax.convex.pairs import Pairs


def add_converters(
    model: Model,
    circuit: Circuit,
    x: cp.Expression,
    flows: tuple[cp.Expression, ...],
    branch_squared: cp.Expression,
) -> cp.Expression:
    """Relax ``|s| = vm·I`` and ``L = I²``, and return ``L``.

    The constraints are ``|s|² ≤ w·L``, ``|s| ≤ vm_max·I`` and ``I² ≤ L ≤ I_max·I``. Without the
    second, the solver would set ``I`` to 0 and escape the linear loss.
    """
    at = circuit.layout
    stations = circuit.converters
    on = np.flatnonzero(stations.in_service)
    limit = stations.current_max * stations.in_service
    unit = (stations.rating / 3).clip(0.1)
    squared = model.variable(
        "converter current",
        np.zeros(len(stations)),
        limit**2,
        exact=lambda state: state.on(circuit).x[at.converter_current] ** 2,
        enforce=False,
        scale=unit**2,
    )
    p, q, current = (
        take(combine((1 / unit, take(x, entries))), on)
        for entries in (at.converter_p, at.converter_q, at.converter_current)
    )
    scaled = take(combine((unit**-2, squared)), on)
    w = take(x, at.vm[circuit.converter_node[on]])
    v_max = circuit.nodes.vm_max[circuit.converter_node[on]]
    model.product_cone("converter cones", w, scaled, p, q)
    model.cone("converter cones", combine((v_max, current)), p, q)
    model.product_cone("converter cones", scaled, cp.Constant(np.ones(len(on))), current)
    model.at_most("converter current", combine((unit[on] / limit[on], scaled), (-1, current)))

    _add_valve_limits(model, circuit, x)

    # An LCC always carries its rated apparent power.
    lcc = np.flatnonzero(stations.is_lcc[on])
    size = (stations.rating / unit)[on[lcc]]
    model.cone("LCC circle", size, take(p, lcc), take(q, lcc))
    model.at_most("LCC circle", -take(current, lcc), -size / v_max[lcc])
    model.product_cone("LCC circle", take(w, lcc), take(scaled, lcc), cp.Constant(size))

    # A reactor carries the converter's current. A transformer carries the filter's too:
    # L = ℓ - 2 b q_to + b² w, at the filter node.
    alive = stations.in_service[circuit.station_of_branch]
    branch = circuit.station_branch[alive]
    own = circuit.station_of_branch[alive]
    b = stations.filter_b[own] * (circuit.branches.to_bus[branch] == circuit.filter_node[own])
    identity = combine(
        (-1, take(squared, own)),
        (1, take(branch_squared, branch)),
        (-2 * b, take(flows[3], branch)),
        (b**2, take(x, at.vm[circuit.filter_node[own]])),
    )
    model.equal("station currents", combine((unit[own] ** -2, identity)))
    return squared


def _add_valve_limits(model: Model, circuit: Circuit, x: cp.Expression) -> None:
    """Add the modulation index, and the reactive capability with ``√w`` replaced by its chord."""
    at = circuit.layout
    stations = circuit.converters
    own: Ints = np.flatnonzero(stations.in_service & np.isfinite(stations.modulation_max))
    w = take(x, at.vm[circuit.converter_node[own]])
    dc_w = take(x, at.dc_vm[stations.dc_bus[own]])
    model.at_most("modulation index", combine((1, w), (-(stations.modulation_max[own] ** 2), dc_w)))
    own, slope, limit = circuit.q_capability
    node = circuit.filter_node[own]
    low, high = circuit.nodes.vm_min[node], circuit.nodes.vm_max[node]
    chord = combine(
        (-1, take(x, at.converter_q[own])), (slope / (low + high), take(x, at.vm[node]))
    )
    model.at_most("reactive capability", chord, limit - slope * low * high / (low + high))


def dc_current_limit(circuit: Circuit) -> Floats:
    """Bound the current of each dc branch, by the voltages across it and by its rating."""
    dc = circuit.dc_branches
    buses = circuit.dc_buses
    low, high = buses.vm_min[[dc.from_bus, dc.to_bus]], buses.vm_max[[dc.from_bus, dc.to_bus]]
    with np.errstate(divide="ignore", invalid="ignore"):
        by_voltage = (high - low[::-1]).max(axis=0) * dc.poles / dc.r
        return np.where(dc.in_service, np.fmin(by_voltage, dc.rating / low.max(axis=0)), 0.0)


def dc_flow_limit(circuit: Circuit, current: Floats) -> Floats:
    """Bound the power into each dc branch at its from bus, given a bound on its current."""
    dc = circuit.dc_branches
    by_current = current * np.where(dc.in_service, circuit.dc_buses.vm_max[dc.from_bus], 0.0)
    return np.minimum(by_current, dc.rating)


def add_dc_branches(
    model: Model, circuit: Circuit, x: cp.Expression, most_current: Floats
) -> tuple[tuple[cp.Expression, cp.Expression], cp.Expression]:
    """Relax each dc branch like an ac one. Return the power into both ends, and ``ℓ``."""
    at = circuit.layout
    dc = circuit.dc_branches
    resistance = dc.r / dc.poles
    unit = np.where(np.isfinite(dc.rating), (dc.rating / 3).clip(0.1), 1.0)
    limit = np.where(resistance > 0, most_current, 0.0)
    squared = model.variable(
        "dc current",
        np.zeros(len(dc)),
        limit**2,
        exact=lambda state: state.on(circuit).x[at.dc_current] ** 2 * (resistance > 0),
        scale=unit**2,
    )
    w_from = take(x, at.dc_vm[dc.from_bus])
    w_to = take(x, at.dc_vm[dc.to_bus])
    p = take(x, at.dc_current)
    p_to = combine((-1, p), (resistance, squared))
    pairs = Pairs.of(dc, resistance)
    model.equal(
        "dc voltage drop",
        take(
            combine((1, w_to), (-1, w_from), (2 * resistance, p), (-(resistance**2), squared)),
            pairs.branch,
        ),
    )
    lossy = pairs.leader[resistance[pairs.leader] > 0]
    sides = (w_from, combine((unit**-2, squared)), combine((1 / unit, p)))
    model.product_cone("dc cones", *(take(side, lossy) for side in sides))
    for flow in (p, p_to):
        model.at_most("dc ratings", take(flow, pairs.branch), dc.rating[pairs.branch])

    product = combine((1, w_from), (-resistance, p))
    own = pairs.branch[(pairs.branch != pairs.leader[pairs.pair]) & (resistance[pairs.branch] > 0)]
    leader = pairs.leader[pairs.pair[np.searchsorted(pairs.branch, own)]]
    model.equal(
        "parallel dc branches",
        combine(
            (1 / resistance[own], take(product, own)), (-1 / resistance[own], take(product, leader))
        ),
    )
    return (p, p_to), squared
