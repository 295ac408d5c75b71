"""Bound the currents of branches that have no rating, from what their buses can take.

A certificate multiplies the solver's residual by the range of each variable. The voltages across
a breaker allow 1e5 pu of current, which leaves nothing of the bound. Kirchhoff's laws allow far
less, at every exact point.
"""

from __future__ import annotations

import numpy as np

from relax.arrays import Floats, Ints, sum_by
from relax.circuit.circuit import Circuit
from relax.network.topology import components

#: A range below this many per unit of current costs a bound nothing, and is left as it is.
_WIDE = 100.0
#: Stands in for an unlimited current, so that it can be added and taken off again.
_UNLIMITED = 1e12
#: Covers the checker's tolerance on the balances, and the rounding of those sums, in per unit.
_MARGIN = 0.01
#: Branches of at most each of these impedances, in per unit, are taken together as one busbar.
_BUSBARS = (np.inf, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
#: A limit passes along at most so many branches in a row.
_PASSES = 8


def series_current_limit(circuit: Circuit, drawn: Floats) -> Floats:
    """Narrow ``circuit.current_limit`` where it is wide.

    Args:
        drawn: The most power that may be drawn beyond the load, by node and then by dc bus.
    """
    given = circuit.current_limit
    if not np.any(given > _WIDE):
        return given

    injected = _injected(circuit, drawn[: len(circuit.nodes)])
    limit = given
    for _ in range(_PASSES):
        before = limit
        limit = np.minimum(limit, _by_nodes(circuit, injected, limit))
        for impedance in _BUSBARS:
            limit = np.minimum(limit, _by_busbars(circuit, injected, limit, impedance))
        if not np.any((before > _WIDE) & (limit < before / 2)):
            break
    return np.where(given > _WIDE, limit, given)


def dc_grid_current_limit(circuit: Circuit, given: Floats, drawn: Floats) -> Floats:
    """Narrow the limits of the dc currents where they are wide.

    Current runs from higher voltage to lower, so none circulates. No branch with resistance then
    carries more than is fed into its grid.
    """
    if not np.any(given > _WIDE):
        return given

    buses = circuit.dc_buses
    stations = circuit.converters
    at = circuit.layout
    size = np.abs(circuit.bounds).max(axis=0).clip(max=_UNLIMITED)
    current = size[at.converter_current]
    loss = abs(stations.loss_a) + abs(stations.loss_b) * current + abs(stations.loss_c) * current**2
    voltage = circuit.nodes.vm_max[circuit.converter_node].clip(max=_UNLIMITED)
    taken = np.minimum(size[at.converter_p], current * voltage)
    drawn = drawn[len(circuit.nodes) :]
    # A converter's own balance may be out by as much as that of its dc bus.
    converted = np.where(stations.in_service, taken + loss + drawn[stations.dc_bus], 0.0)

    power = abs(buses.p_load) + drawn + sum_by(stations.dc_bus, converted, len(buses))
    power += sum_by(circuit.dc_generators.dc_bus, size[at.dc_p], len(buses))
    grid = circuit.island[len(circuit.nodes) :]
    fed = _all_but_largest(grid, _current(power, buses.vm_min))
    limit = _finite(fed[circuit.dc_branches.from_bus])
    return np.where((given > _WIDE) & (circuit.dc_branches.r > 0), np.minimum(given, limit), given)


def _injected(circuit: Circuit, drawn: Floats) -> Floats:
    """Return the most current that each node takes or gives other than through its branches."""
    nodes = circuit.nodes
    stations = circuit.converters
    lines = circuit.network.dc_lines
    at = circuit.layout
    count = len(nodes)

    size = np.abs(circuit.bounds).max(axis=0).clip(max=_UNLIMITED)
    p = size[at.p]
    p[circuit.line_to] = p[circuit.line_from] * abs(1 - lines.loss_linear) + abs(lines.loss_fixed)
    apparent = np.minimum(np.hypot(p, size[at.q]), circuit.units.s_max) * circuit.units.in_service
    power = (
        np.hypot(nodes.p_load, nodes.q_load) + drawn + sum_by(circuit.units.bus, apparent, count)
    )

    admittance = np.hypot(nodes.g_shunt, nodes.b_shunt)
    admittance += sum_by(circuit.shunts.bus, size[at.shunt_b], count)
    admittance += sum_by(circuit.filter_node, abs(stations.filter_b) * stations.in_service, count)
    converted = sum_by(circuit.converter_node, size[at.converter_current], count)
    total = _current(power, nodes.vm_min) + admittance * nodes.vm_max.clip(max=_UNLIMITED)
    return (total + converted).clip(max=_UNLIMITED)


def _ends(circuit: Circuit, limit: Floats) -> tuple[Ints, Floats, Floats]:
    """Return each branch's nodes, and there the most current of its shunts and of its series part.

    All have the shape (2, branches).
    """
    branches = circuit.branches
    nodes = np.array([branches.from_bus, branches.to_bus])
    per_tap = np.array([1 / circuit.tap_range[0], np.ones(len(branches))])
    voltage = circuit.nodes.vm_max[nodes].clip(max=_UNLIMITED) * per_tap
    charging = abs(circuit.end_shunts) * voltage * branches.in_service
    return nodes, per_tap * charging, per_tap * limit.clip(max=_UNLIMITED)


def _by_nodes(circuit: Circuit, injected: Floats, limit: Floats) -> Floats:
    """Apply the current law: a branch carries no more than all else at one of its nodes."""
    nodes, charging, series = _ends(circuit, limit)
    total = injected + sum_by(nodes.ravel(), (charging + series).ravel(), len(injected))
    sending, receiving = total[nodes] - series
    return _finite(np.minimum(sending * circuit.tap_range[1], receiving))


def _by_busbars(circuit: Circuit, injected: Floats, limit: Floats, impedance: float) -> Floats:
    """Bound the currents in each connected set of plain branches, which may have loops.

    Let ``J`` carry the same injections along a tree, so that no branch of it has more than their
    total ``T``. By Tellegen's theorem ``Σ z·|I|² = Σ z·I·conj(J)``. Every ``z`` lies in one
    quadrant, so ``Σ |z|·|I|² ≤ 2·Σ |z|·|J|²``, and each branch has ``|I| ≤ T·√(2·Σ|z| / |z|)``.
    """
    branches = circuit.branches
    size = np.hypot(branches.r, branches.x)
    is_plain = (branches.tap == 1) & (branches.shift == 0) & ~circuit.is_adjustable
    is_passive = (branches.r >= 0) & (branches.x >= 0)
    inside = branches.in_service & is_plain & is_passive & (size <= impedance)
    busbar = components(len(injected), branches.from_bus, branches.to_bus, inside)

    nodes, charging, series = _ends(circuit, limit)
    entering = injected + sum_by(
        nodes.ravel(), (charging + series * ~inside).ravel(), len(injected)
    )
    total = _all_but_largest(busbar, entering)[branches.from_bus]
    own = busbar[branches.from_bus]
    share = size / sum_by(own, size * inside, len(injected))[own].clip(min=size)
    return np.where(inside, _finite(total) * np.sqrt(2 / share), np.inf)


def _all_but_largest(part: Ints, currents: Floats) -> Floats:
    """Return, by node, its part's total but for the largest, which the others must balance."""
    count = part.max(initial=0) + 1
    largest = np.zeros(count)
    np.maximum.at(largest, part, currents)
    return (sum_by(part, currents, count) - largest)[part]


def _current(power: Floats, least_voltage: Floats) -> Floats:
    return np.where(
        least_voltage > 0, power / least_voltage.clip(1e-9), _UNLIMITED * (power > 0)
    ).clip(max=_UNLIMITED)


def _finite(current: Floats) -> Floats:
    """Add the margin, and take for unlimited whatever an unlimited current has gone into."""
    return np.where(current < _UNLIMITED / 1e4, current + _MARGIN, np.inf)
