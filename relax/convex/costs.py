"""The cost of generation as a convex expression that never exceeds the true cost."""

import cvxpy as cp
import numpy as np
from numpy.polynomial import Polynomial

from relax.arrays import Floats
from relax.circuit.circuit import Circuit
from relax.circuit.costs import Costs
from relax.convex.builder import Model, combine, take
from relax.convex.exact import LiftedState
from relax.convex.formulation import Formulation
from relax.errors import InputError

_SUPPORT_LINES = 128


def add_cost(model: Model, formulation: Formulation, costs: Costs) -> cp.Expression:
    """Return the cost of a state in $/h divided by ``costs.scale``."""
    x = formulation.x
    lower, upper = formulation.circuit.bounds
    total = add_cost_of_powers(model, formulation.circuit, x, costs)
    if len(costs.voltage_entries) and formulation.lifting is not None:
        # (vm - 1)² = w - 2 vm + 1, and the objective pushes vm up to √w.
        w = take(x, costs.voltage_entries)
        weight = costs.voltage_weight / costs.scale
        vm = model.variable(
            "voltage deviation",
            lower[costs.voltage_entries],
            upper[costs.voltage_entries],
            exact=lambda state: state.state.x[costs.voltage_entries],
        )
        model.product_cone("voltage deviation", w, cp.Constant(np.ones(w.size)), vm)
        total = total + weight @ (w - 2 * vm + 1)
    return total


def add_cost_of_powers(
    model: Model, circuit: Circuit, x: cp.Expression, costs: Costs
) -> cp.Expression:
    """Return that cost without any term on voltages, which is never negative.

    Convex quadratics and piecewise-linear curves are exact. Any other polynomial is replaced by
    lines that lie below it over the unit's range.
    """
    lower, upper = circuit.bounds
    terms = costs.coefficients / costs.scale
    quadratic = (terms[2] >= 0) & ~terms[3:].any(axis=0)
    entry = costs.entries[quadratic]
    constant, linear, square = terms[:3, quadratic]
    total = cp.Constant(constant.sum())
    if linear.any():
        total = total + linear @ take(x, entry)
    curved = square > 0
    if curved.any():
        # An alias with its own box keeps cvxpy from adding a variable that the certificate cannot
        # bound.
        size = np.sqrt(square[curved])
        own = entry[curved]
        scaled = combine((size, take(x, own)))
        copy = model.alias("quadratic cost", scaled, size * lower[own], size * upper[own])
        total = total + cp.sum_squares(copy)

    curve_entry = list(costs.curve_entries)
    curve = [costs.curve]
    slope = [costs.slope / costs.scale]
    intercept = [costs.intercept / costs.scale]
    for k in np.flatnonzero(~quadratic):
        own = costs.entries[k]
        if not np.isfinite(upper[own] - lower[own]):
            raise InputError(
                f"{circuit.network.origin.source}: a cost curve that is not a convex "
                "quadratic can be relaxed only if its generator has finite limits."
            )
        slopes, intercepts = support_lines(Polynomial(terms[:, k]), lower[own], upper[own])
        curve.append(np.full(len(slopes), len(curve_entry)))
        curve_entry.append(own)
        slope.append(slopes)
        intercept.append(intercepts)
    if curve_entry:
        owner = np.concatenate(curve)
        slopes = np.concatenate(slope)
        intercepts = np.concatenate(intercept)
        entry = np.array(curve_entry)[owner]
        ends = np.where(slopes != 0, [lower[entry], upper[entry]], 0.0) * slopes + intercepts
        least, most = np.full((2, len(curve_entry)), -np.inf)
        np.maximum.at(least, owner, ends.min(axis=0))
        np.maximum.at(most, owner, ends.max(axis=0))
        rises = combine((slopes, take(x, entry)))

        def highest_line(state: LiftedState) -> Floats:
            heights = np.full(len(curve_entry), -np.inf)
            np.maximum.at(heights, owner, state.value(rises) + intercepts)
            return heights

        height = model.variable("cost curves", least, most, exact=highest_line, enforce=False)
        model.at_most("cost curves", rises - take(height, owner), -intercepts)
        total = total + cp.sum(height)
    return total


def support_lines(cost: Polynomial, lower: float, upper: float) -> tuple[Floats, Floats]:
    """Return the slopes and intercepts of lines that touch a polynomial from below on a range."""
    slopes = cost.deriv()(np.linspace(lower, upper, _SUPPORT_LINES))
    if upper > lower:
        slopes = np.unique(np.r_[slopes, (cost(upper) - cost(lower)) / (upper - lower)])
    intercepts = np.empty(len(slopes))
    for k, slope in enumerate(slopes):
        tilted = (cost - Polynomial([0.0, slope])).trim()
        turning = tilted.deriv().roots().real.clip(lower, upper)
        intercepts[k] = tilted(np.r_[lower, upper, turning]).min()
    return slopes, intercepts
