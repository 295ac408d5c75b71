"""Linear approximations. They are not relaxations, so their values bound nothing.

In the "dc" one voltages are 1 pu, reactive power is left out, and a branch obeys MATPOWER's
``x·tap·p = va_from - va_to - shift``. The linearised ac one, "lac", has ``w = 2·vm - 1`` for the
square of a voltage, and branches that lose nothing:

    x p - r q = va_from - va_to - shift        2 (r p + x q) = w_from/tap² - w_to

In both, dc branches are lossless transport links, and a converter loses ``loss_a + loss_b·I``.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from relax.arrays import scatter
from relax.circuit.circuit import Circuit
from relax.convex.builder import Model, apply, combine, stack, take
from relax.convex.formulation import Formulation
from relax.convex.relaxations.soc import add_interface_limits


@dataclass(frozen=True)
class Dc:
    """The linear model without voltages and reactive power."""

    def add(
        self, model: Model, circuit: Circuit, drawn: cp.Expression | float = 0.0
    ) -> Formulation:
        """Add one state to a model. ``drawn`` is power drawn beyond the load, by equation row."""
        return _add_linear(model, circuit, False, drawn)


@dataclass(frozen=True)
class LinearAc:
    """The linear model with voltages and reactive power."""

    def add(
        self, model: Model, circuit: Circuit, drawn: cp.Expression | float = 0.0
    ) -> Formulation:
        """Add one state to a model. ``drawn`` is power drawn beyond the load, by equation row."""
        return _add_linear(model, circuit, True, drawn)


def _add_linear(
    model: Model, circuit: Circuit, reactive: bool, drawn: cp.Expression | float
) -> Formulation:
    at = circuit.layout
    branches = circuit.branches
    dc = circuit.dc_branches
    x = _add_state(model, circuit, reactive)
    w = combine((2, take(x, at.vm))) - 1
    w_from, w_to = combine((branches.tap**-2, take(w, branches.from_bus))), take(w, branches.to_bus)
    rating = np.where(branches.in_service, branches.rating, 0.0)
    p = model.variable("ratings", -rating, rating)
    q = (
        model.variable("ratings", -rating, rating)
        if reactive
        else cp.Constant(np.zeros(len(branches)))
    )
    near, far = circuit.end_shunts * branches.in_service
    flows = (
        combine((1, p), (near.real, w_from)),
        combine((1, q), (-near.imag * reactive, w_from)),
        combine((-1, p), (far.real, w_to)),
        combine((-1, q), (-far.imag * reactive, w_to)),
    )
    add_interface_limits(model, circuit, flows[0])
    on = np.flatnonzero(branches.in_service)
    if on.size:
        angle = take(x, at.va[branches.from_bus[on]]) - take(x, at.va[branches.to_bus[on]])
        variable = apply(scatter(circuit.network.taps.branch, len(branches)), take(x, at.shift))
        across = combine((branches.x * branches.tap, p), (-branches.r, q))
        model.equal(
            "angle drop",
            angle - take(across + branches.shift * ~circuit.is_adjustable + variable, on),
        )
        model.at_most("angle limits", angle, branches.angle_max[on])
        model.at_most("angle limits", -angle, -branches.angle_min[on])
    current = take(x, at.converter_current)
    power = take(x, at.converter_p)
    if reactive:
        model.equal(
            "voltage drop",
            take(combine((2 * branches.r, p), (2 * branches.x, q), (-1, w_from), (1, w_to)), on),
        )
        model.equal("power factors", apply(circuit.power_factors, x))
        curves, limit = circuit.capability_curves
        model.at_most("capability curves", apply(curves, x), limit)
        rated = on[np.isfinite(rating[on])]
        for end in (flows[:2], flows[2:]):
            model.cone("ratings", rating[rated], *(take(flow, rated) for flow in end))
        model.cone("converter current", current, power, take(x, at.converter_q))
    else:
        model.at_most(
            "converter current",
            stack(combine((1, power), (-1, current)), combine((-1, power), (-1, current))),
        )

    dc_p = take(x, at.dc_current)
    dc_flows = (dc_p, combine((-1, dc_p)))
    filters = combine((circuit.converters.in_service, take(w, circuit.filter_node)))
    matrix, constant = circuit.linear_part
    equations = (
        matrix @ x
        + constant
        + drawn
        + apply(circuit.shunt_terms, stack(w, filters, take(x, at.shunt_b)))
        + apply(circuit.flow_terms, stack(*flows))
        + apply(scatter(at.dc_vm[np.r_[dc.from_bus, dc.to_bus]], at.size), stack(*dc_flows))
    )
    unstated = [at.converter_current, at.dc_current, *([] if reactive else [at.vm, at.station_q])]
    rows = np.setdiff1d(circuit.equations, np.concatenate(unstated))
    model.equal("power balance", take(equations, rows))
    return Formulation(circuit, x, flows, dc_flows, model.constraints[-1], rows, None)


def _add_state(model: Model, circuit: Circuit, reactive: bool) -> cp.Expression:
    at = circuit.layout
    dc = circuit.dc_branches
    lower, upper = (limit.copy() for limit in circuit.bounds)
    absent = [] if reactive else [at.vm, at.q, at.shunt_b, at.converter_q, at.station_q]
    fixed = np.concatenate([at.va[circuit.references], at.dc_vm, *absent])
    lower[fixed] = upper[fixed] = circuit.idle[fixed]
    lower[at.tap] = upper[at.tap] = circuit.idle[at.tap].clip(lower[at.tap], upper[at.tap])
    limited, _, radius = circuit.circles
    lower[limited] = lower[limited].clip(-radius)
    upper[limited] = upper[limited].clip(max=radius)
    upper[at.dc_current] = np.where(dc.in_service, dc.rating, 0.0)
    lower[at.dc_current] = -upper[at.dc_current]
    # No angle is further from its reference than all branches together can turn it. That range
    # lets a dual ray prove the model infeasible.
    angles = np.setdiff1d(at.va[circuit.nodes.in_service], fixed)
    upper[angles] = _largest_angle(circuit)
    lower[angles] = -upper[angles]
    return model.variable("limits", lower, upper, enforce=~np.isin(np.arange(at.size), angles))


def _largest_angle(circuit: Circuit) -> float:
    branches = circuit.branches
    taps = circuit.network.taps
    on = branches.in_service
    by_rating = (np.abs(branches.x) * branches.tap + np.abs(branches.r))[on] * branches.rating[on]
    by_limit = np.maximum(-branches.angle_min, branches.angle_max)[on]
    shifts = np.abs(np.r_[branches.shift[on], taps.shift_min, taps.shift_max]).sum()
    return float(np.minimum(by_rating, by_limit).sum() + shifts)
