"""Terms that push a relaxed solution towards rank one. A penalised value is never a bound."""

import cvxpy as cp
import numpy as np
from numpy.polynomial import polynomial

from relax.convex.builder import stack, take
from relax.convex.formulation import Formulation
from relax.convex.model import ConvexModel

#: The default weights of the loss and reactive terms, as fractions of a typical marginal cost.
_LOSS_SHARE = 1.0
_REACTIVE_SHARE = 0.1


def active_loss(formulation: Formulation) -> cp.Expression:
    """Return the power lost in branches, stations and dc branches, in per unit."""
    at = formulation.circuit.layout
    p_from, _, p_to, _ = formulation.flows
    converters = take(formulation.x, np.r_[at.converter_p, at.converter_p_dc])
    return cp.sum(stack(cp.Constant(np.zeros(1)), p_from, p_to, converters, *formulation.dc_flows))


def rank_penalty(
    relaxation: ConvexModel, kind: str, weight: float | None
) -> tuple[cp.Expression, float]:
    """Return a penalty in $/h, and the weight that it was given.

    Args:
        kind: ``loss`` charges each MW lost. ``reactive`` charges each Mvar that generators and
            converters supply. ``trace`` is Bahrami and Wong's ``ε Σ tr(I_k)``, with
            ``tr(I_k) = 5/4·I_max² - 3/2·I_max·I + 5/4·L`` for each converter.
        weight: In $/h per MW or Mvar, or ε in $/h. None for a default that suits the case's costs.
    """
    formulation = relaxation.formulation
    circuit = relaxation.formulation.circuit
    at = circuit.layout
    mva = circuit.network.base_mva
    typical = relaxation.costs.scale
    assert formulation.lifting is not None
    if kind == "loss":
        weight = weight or _LOSS_SHARE * typical / mva
        return weight * mva * active_loss(formulation), weight
    if kind == "reactive":
        weight = weight or _REACTIVE_SHARE * typical / mva
        signs = np.zeros(at.size)
        signs[at.q] = 1.0
        signs[at.converter_q] = -1.0
        return weight * mva * (signs @ formulation.x), weight
    stations = circuit.converters
    on = np.flatnonzero(circuit.converters.in_service)
    if not on.size:
        return cp.Constant(0.0), weight or 0.0
    limit = stations.current_max[on]
    weight = weight or trace_weight(
        stations.loss_b[on].max(), _highest_marginal_cost(relaxation), limit.min()
    )
    current = take(formulation.x, at.converter_current[on])
    squared = take(formulation.lifting.converter_current_squared, on)
    return weight * (
        1.25 * (limit**2).sum() - 1.5 * limit @ current + 1.25 * cp.sum(squared)
    ), weight


def trace_weight(loss_b: float, marginal_cost: float, current_max: float) -> float:
    """Return ε by equation (32) of Bahrami and Wong.

    It takes the largest linear loss coefficient, the highest marginal cost of power and the
    smallest current limit, all in per unit.
    """
    return float(loss_b * marginal_cost * (current_max + 1) / (3 * current_max**2))


def _highest_marginal_cost(relaxation: ConvexModel) -> float:
    costs = relaxation.costs
    upper = relaxation.formulation.circuit.bounds[1]
    at_limit = polynomial.polyval(
        upper[costs.entries].clip(max=100), polynomial.polyder(costs.coefficients), tensor=False
    )
    return float(np.r_[at_limit, costs.slope].max(initial=0.0))
