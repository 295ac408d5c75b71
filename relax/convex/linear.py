"""The linear ("dc") approximation. It is not a relaxation, so its value bounds nothing.

Voltages are 1 pu, reactive power is left out, and a branch obeys MATPOWER's
``x·tap·p = va_from - va_to - shift``. Dc branches are lossless transport links. A converter loses
``loss_a + loss_b·I`` with ``|p| ≤ I``.
"""

import cvxpy as cp
import numpy as np

from relax.arrays import scatter
from relax.convex.block import Formulation, Model, apply, combine, stack, take
from relax.network.circuit import Circuit


def add_linear(model: Model, circuit: Circuit) -> Formulation:
    """Add the linear model of the intact state."""
    at, branches, dc = circuit.layout, circuit.branches, circuit.dc_branches
    lower, upper = (limit.copy() for limit in circuit.bounds)
    fixed = np.r_[
        at.va[circuit.references], at.vm, at.q, at.shunt_b, at.converter_q, at.station_q, at.dc_vm
    ]
    lower[fixed] = upper[fixed] = circuit.idle[fixed]
    lower[at.tap] = upper[at.tap] = circuit.idle[at.tap].clip(lower[at.tap], upper[at.tap])
    limited, _, radius = circuit.circles
    lower[limited], upper[limited] = lower[limited].clip(-radius), upper[limited].clip(max=radius)
    upper[at.dc_current] = np.where(dc.in_service, dc.rating, 0.0)
    lower[at.dc_current] = -upper[at.dc_current]
    x = model.variable(lower, upper)
    rating = np.where(branches.in_service, branches.rating, 0.0)
    p, nothing = model.variable(-rating, rating), cp.Constant(np.zeros(len(branches)))

    on = np.flatnonzero(branches.in_service)
    if on.size:
        angle = take(x, at.va[branches.from_bus[on]]) - take(x, at.va[branches.to_bus[on]])
        shift = branches.shift * ~circuit.is_adjustable + apply(
            scatter(circuit.network.taps.branch, len(branches)), take(x, at.shift)
        )
        model.equal(angle - take(combine((branches.x * branches.tap, p)) + shift, on))
        model.at_most(angle, branches.angle_max[on])
        model.at_most(-angle, -branches.angle_min[on])
    for sign in (1.0, -1.0):
        model.at_most(combine((sign, take(x, at.converter_p)), (-1, take(x, at.converter_current))))

    g_from, g_to = np.array([branches.g_from, branches.g_to]) * branches.in_service
    flows, dc_p = (p + g_from, nothing, combine((-1, p)) + g_to, nothing), take(x, at.dc_current)
    dc_flows = (dc_p, combine((-1, dc_p)))
    matrix, constant = circuit.linear_part
    equations = (
        matrix @ x
        + constant
        + scatter(at.va, at.size) @ circuit.nodes.g_shunt
        + apply(circuit.flow_terms, stack(*flows))
        + apply(scatter(at.dc_vm[np.r_[dc.from_bus, dc.to_bus]], at.size), stack(*dc_flows))
    )
    rows = np.setdiff1d(
        circuit.equations, np.r_[at.vm, at.station_q, at.converter_current, at.dc_current]
    )
    model.equal(take(equations, rows))
    return Formulation(circuit, x, flows, dc_flows, model.constraints[-1], rows, None)
