"""Objectives other than the cost, as other cost curves. Each returns the tables that change."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyadd

from relax.errors import InputError
from relax.network.curves import Curve
from relax.network.data import NetworkData


def other_objective(network: NetworkData, objective: str) -> dict[str, Any]:
    """Replace the costs by losses in MW, or by a sum of squares in MW² or in (% of 1 pu)²."""
    mva = network.base_mva
    buses = network.buses

    def curves(table: Any) -> list[Curve]:
        if objective == "redispatch":
            return [Curve((mva**2 * p**2, -2 * mva**2 * p, mva**2)) for p in table.p.tolist()]
        # Losses are generation less load, and the units in service share that constant.
        return [Curve((-mva * load / count, mva)) if objective == "losses" else Curve()] * len(
            table
        )

    load = buses.p_load[buses.in_service].sum() + network.dc_buses.p_load.sum()
    count = max(network.generators.in_service.sum() + network.dc_generators.in_service.sum(), 1)
    return {
        "generators": network.generators.replace(p_cost=curves(network.generators), q_cost=Curve()),
        "dc_generators": network.dc_generators.replace(p_cost=curves(network.dc_generators)),
        "dc_lines": network.dc_lines.replace(p_cost=Curve()),
        "buses": buses.replace(vm_weight=100.0**2 * (objective == "voltage")),
    }


def own_objective(
    network: NetworkData,
    by_row: Mapping[int, Sequence[float]],
    cost: float,
    losses: float,
    voltage: float,
) -> dict[str, Any]:
    """Add polynomials of some generators' outputs in MW to weighted costs, losses and voltages."""
    for name, weight in (("cost", cost), ("losses", losses), ("voltage", voltage)):
        if not 0 <= weight < np.inf:
            raise InputError(f"The weight of the {name} must be 0 or more, not {weight}.")
    of_losses = other_objective(network, "losses")
    changed: dict[str, Any] = {"buses": network.buses.replace(vm_weight=voltage)}
    for name in ("generators", "dc_generators", "dc_lines"):
        table = getattr(network, name)
        curves = [
            _plus(_times(own, cost), _times(lost, losses).polynomial)
            for own, lost in zip(table.p_cost, of_losses[name].p_cost, strict=True)
        ]
        changed[name] = table.replace(p_cost=curves)

    curves = list(changed["generators"].p_cost)
    for row, coefficients in by_row.items():
        own = np.asarray(coefficients, float)
        most = 2 if curves[row].points else 3
        if own.ndim != 1 or len(own) > most or not np.isfinite(own).all() or np.any(own[2:] < 0):
            raise InputError(
                f"{network.origin.source}: generator {row + 1} takes up to {most} coefficients of "
                f"a convex polynomial, not {coefficients!r}."
            )
        curves[row] = _plus(curves[row], own * network.base_mva ** np.arange(len(own)))
    of_q = [_times(own, cost) for own in network.generators.q_cost]
    return changed | {"generators": network.generators.replace(p_cost=curves, q_cost=of_q)}


def _times(curve: Curve, factor: float) -> Curve:
    if not factor:
        return Curve()
    points = tuple((x, factor * y) for x, y in curve.points)
    return Curve(tuple(factor * own for own in curve.polynomial), points)


def _plus(curve: Curve, polynomial: Any) -> Curve:
    """Add a polynomial, which must be linear if the curve has points."""
    if not len(polynomial):
        return curve
    if not curve.points:
        return Curve(tuple(polyadd(curve.polynomial or (0.0,), polynomial).tolist()))
    added = np.polynomial.Polynomial(polynomial)
    return Curve(points=tuple((x, y + float(added(x))) for x, y in curve.points))
