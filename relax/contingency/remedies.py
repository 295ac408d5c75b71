"""Find the least extra rating, reactive support or load shedding that secures an outage.

The dispatch stays as it is, and a remedy acts only after the outage. With ``y`` the power injected
at each bus, and ``g`` the excess of the limits in the power flow with that injection, each step
solves

    min Σ y + M·Σ s          g + ∇g·(y - y⁰) ≤ s          s ≥ 0

inside a trust region. The answer is a local one, and counts only if the checker passes it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from relax.arrays import Floats, Ints, assemble
from relax.checker.contingency import Terms
from relax.checker.remedies import Remedy, remedied, secures
from relax.circuit.neighbourhood import hops_from
from relax.circuit.states import point_of
from relax.contingency.solver import OutageSolver
from relax.contingency.verdicts import terms_at
from relax.defaults import EXTRA_RATING, LOAD_SHEDDING, REACTIVE_SUPPORT, SECURE_TOLERANCE
from relax.powerflow.limits import limit_of
from relax.powerflow.newton import Flow, System
from relax.powerflow.sensitivity import load_gradients

#: ``M``: one per unit of excess is worth this many per unit of injection.
_EXCESS_WEIGHT = 1e4
#: A step states this many limits, the worst first, and this many new buses for each.
_ROWS = 40
_BUSES_PER_ROW = 25
#: A step that promises less than this part of the objective ends the search.
_LEAST_GAIN = 0.01
#: Shedding all of a load could de-energise its island, which would be another outage.
_MOST_SHED = 0.999
_SMALLEST = 1e-6


@dataclass(frozen=True, eq=False)
class _Injections:
    """The columns of one kind of remedy.

    Attributes:
        bus, sign: The row of each one's bus, and the sign of the amount that is reported.
        drawn: Shape (equations, columns): the power that one unit of each draws.
        upper: The most of each, in per unit.
    """

    name: str
    bus: Ints
    sign: Floats
    drawn: sp.csr_array
    upper: Floats


@dataclass(frozen=True, eq=False)
class _State:
    """The power flow with some injection, and the excess of each side of each limit."""

    system: System
    flow: Flow
    excess: Floats

    @property
    def violation(self) -> float:
        return float(self.excess.clip(0).sum())


def find_remedies(
    solver: OutageSolver, k: int, base: Floats, action: Floats | None, steps: int
) -> list[dict[str, Any]]:
    """Return rows of a result's ``remedies``: each kind that was found to secure an outage."""
    terms = terms_at(solver, base)
    plain = _solve(solver, k, base, action, np.zeros(len(base)))
    hops = hops_from(solver.intact, solver.outages[k])
    found = [] if plain is None else [_extra_ratings(solver, plain)]
    for columns in (_reactive_support(solver, k), _load_shedding(solver, k)):
        starts = _starts(columns, hops) if plain is None else ()
        y = _least(solver, k, base, action, columns, plain, starts, steps)
        found.append([] if y is None else _rows(solver, columns, y))
    return [
        {"contingency": solver.outages[k].name, **row}
        for remedy in found
        if remedy and is_remedy(solver, terms, k, base, action, remedy)
        for row in remedy
    ]


def is_remedy(
    solver: OutageSolver, terms: Terms, k: int, base: Floats, action: Floats | None, remedy: Remedy
) -> bool:
    """Solve an outage with a remedy applied, and return the checker's verdict on that state."""
    before = terms.network.buses
    after = remedied(terms.network, remedy)
    at = solver.intact.layout
    drawn = np.zeros(at.size)
    drawn[at.va[: len(before)]] = after.buses.p_load - before.p_load
    drawn[at.vm[: len(before)]] = after.buses.q_load - before.q_load
    state = _solve(solver, k, base, action, drawn)
    if state is None:
        return False
    circuit = state.system.response.circuit
    point = point_of(circuit, np.where(circuit.live, state.flow.x, solver.intact.idle))
    taken = [] if action is None else solver.controls.actions(base, action)
    return secures(terms, solver.outages[k], after, point, taken)


def _solve(
    solver: OutageSolver, k: int, base: Floats, action: Floats | None, drawn: Floats
) -> _State | None:
    moved, _ = solver.controls.apply(base, action)
    response = solver.response(k)
    system = System(solver.equations, response, moved, drawn)
    if solver.batched:
        outages = [solver.outages[k]]
        raw = solver.engine.solve(outages, moved, (0.0, 0.0, 0.0), True, drawn=drawn[None])
        flow = system.flow_at(raw.states[0]) if raw.solved()[0] else None
    else:
        flow = system.solve()
    if flow is None:
        return None
    return _State(system, flow, solver.limits.excess(response, flow).ravel())


def _extra_ratings(solver: OutageSolver, state: _State) -> list[dict[str, Any]]:
    """Return the overloads of the ac and dc branches, which help only if nothing else is wrong."""
    limits = solver.limits
    intact = solver.intact
    factors = state.system.response.circuit.rating_factors(state.flow.x)
    factors = np.hstack([factors, np.ones((2, len(intact.dc_branches)))]).T
    needed = (state.excess.reshape(-1, 2)[: limits.first_entry] / factors).max(axis=1)
    return [
        {
            "remedy": EXTRA_RATING,
            "kind": "branch" if limit < limits.first_dc else "dc_branch",
            "element": limit + 1 - limits.first_dc * (limit >= limits.first_dc),
            "amount": float(needed[limit]) * intact.network.base_mva,
        }
        for limit in np.flatnonzero(needed > SECURE_TOLERANCE / 2).tolist()
    ]


def _lit_buses(solver: OutageSolver, k: int) -> Ints:
    count = len(solver.intact.network.buses)
    return np.flatnonzero(solver.response(k).circuit.nodes.in_service[:count])


def _reactive_support(solver: OutageSolver, k: int) -> _Injections:
    at = solver.intact.layout
    bus = np.tile(_lit_buses(solver, k), 2)
    sign = np.repeat([1.0, -1.0], len(bus) // 2)
    drawn = assemble((at.size, len(bus)), (at.vm[bus], np.arange(len(bus)), -sign))
    return _Injections(REACTIVE_SUPPORT, bus, sign, drawn, np.full(len(bus), np.inf))


def _load_shedding(solver: OutageSolver, k: int) -> _Injections:
    at = solver.intact.layout
    buses = solver.intact.network.buses
    bus = _lit_buses(solver, k)
    bus = bus[buses.p_load[bus] > 0]
    own = np.arange(len(bus))
    factor = buses.q_load[bus] / buses.p_load[bus]
    drawn = assemble((at.size, len(bus)), (at.va[bus], own, -1.0), (at.vm[bus], own, -factor))
    return _Injections(LOAD_SHEDDING, bus, np.ones(len(bus)), drawn, _MOST_SHED * buses.p_load[bus])


def _starts(columns: _Injections, hops: Floats) -> Iterator[Floats]:
    """Yield ever larger injections near the lost elements, for an outage with no power flow."""
    rank = np.argsort(np.argsort(hops[columns.bus] + 1e6 * (columns.sign < 0), kind="stable"))
    if columns.name == LOAD_SHEDDING:
        for count, share in ((5, 0.9), (25, 0.7), (125, 0.5), (np.inf, 0.3)):
            yield share * columns.upper * (rank < count)
    else:
        for count, size in ((2, 0.2), (10, 0.2), (10, 1.0)):
            yield size * (rank < count) * (columns.sign > 0)


def _least(
    solver: OutageSolver,
    k: int,
    base: Floats,
    action: Floats | None,
    columns: _Injections,
    state: _State | None,
    starts: Iterable[Floats],
    steps: int,
) -> Floats | None:
    """Return the least injection that was found to keep every limit, or None."""
    y: Floats = np.zeros(len(columns.bus))
    for y in starts:
        if (state := _solve(solver, k, base, action, columns.drawn @ y)) is not None:
            break
    if state is None or not y.size:
        return None
    best = None
    radius = 1.0
    model = None
    for step in range(steps + 1):
        if state.excess.max() < SECURE_TOLERANCE / 2 and (best is None or y.sum() < best.sum()):
            best = y
        model = model or (_linearised(solver, state, columns) if step < steps else None)
        now = y.sum() + _EXCESS_WEIGHT * state.violation
        planned = _step(*model, y, columns.upper, radius) if model and step < steps else None
        if planned is None or now - planned[1] < _LEAST_GAIN * now:
            break
        new = planned[0]
        trial = _solve(solver, k, base, action, columns.drawn @ new)
        # A step that overshoots a little is taken too, as the next one mends it.
        is_near = trial is not None and trial.violation < 10 * SECURE_TOLERANCE
        if trial is not None and (is_near or new.sum() + _EXCESS_WEIGHT * trial.violation < now):
            y = new
            state = trial
            model = None
        else:
            radius = np.abs(new - y).max() / 3
    return best


def _linearised(
    solver: OutageSolver, state: _State, columns: _Injections
) -> tuple[Floats, Floats] | None:
    """Return the excess of the limits that are violated or near, and its slope by each column."""
    limits = solver.limits
    share = state.excess / limits.size(limit_of(np.arange(len(state.excess))))
    rows = np.argsort(-share, kind="stable")[:_ROWS]
    rows = rows[np.isfinite(share[rows])]
    with suppress(RuntimeError):
        partial = limits.gradient(state.system.response, state.flow, rows)
        return state.excess[rows], load_gradients(state.system, state.flow, partial) @ columns.drawn
    return None


def _step(
    excess: Floats, slopes: Floats, y: Floats, upper: Floats, radius: float
) -> tuple[Floats, float] | None:
    """Return the injection that the linear program chooses, and its objective."""
    helpful = np.argsort(slopes[excess > -SECURE_TOLERANCE], axis=1)[:, :_BUSES_PER_ROW]
    own = np.union1d(helpful, np.flatnonzero(y))
    count = len(excess)
    low = np.r_[(y[own] - radius).clip(0), np.zeros(count)]
    high = np.r_[np.minimum(y[own] + radius, upper[own]), np.full(count, np.inf)]
    answer = linprog(
        np.r_[np.ones(len(own)), np.full(count, _EXCESS_WEIGHT)],
        np.hstack([slopes[:, own], -np.eye(count)]),
        slopes[:, own] @ y[own] - excess,
        bounds=np.column_stack([low, high]),
    )
    if not answer.success:
        return None
    new = np.zeros(len(y))
    new[own] = answer.x[: len(own)]
    return new * (new > _SMALLEST), float(answer.fun)


def _rows(solver: OutageSolver, columns: _Injections, y: Floats) -> list[dict[str, Any]]:
    network = solver.intact.network
    return [
        {
            "remedy": columns.name,
            "kind": "bus",
            "element": int(network.buses.id[columns.bus[k]]),
            "amount": float(columns.sign[k] * y[k]) * network.base_mva,
        }
        for k in np.flatnonzero(y)
    ]
