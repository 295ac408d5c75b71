"""A quick stand-in for the subproblem on large grids: take away as much of an element as can be.

The intact state solves the outage's equations if each end of the lost element is fed what the
element carried. That feed is cut back as far as the power flow still converges. What remains is the
state's mismatch. It falls as the element is unloaded, and that and the limits that the state
violates show which way the set points should go.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats, Ints, sum_by
from relax.circuit.response import Response
from relax.contingency.solver import OutageSolver
from relax.contingency.witness import LeastViolation, unmoved
from relax.powerflow.newton import Flow, System
from relax.powerflow.sensitivity import set_point_gradients

_HALVINGS = 4


def partial_outages(
    solver: OutageSolver, outages: Ints, base: Floats
) -> list[Flow | LeastViolation]:
    """Return the state of each outage with the least feed that was found to have a solution."""
    responses = [solver.response(k) for k in outages.tolist()]
    carried = np.array([_carried(solver, response, base) for response in responses])
    states: list[Floats | None] = [None] * len(outages)
    solves = np.ones(len(outages))
    fails = np.zeros(len(outages))
    for _ in range(_HALVINGS):
        share = (solves + fails) / 2
        found = _fed_states(solver, outages, base, share[:, None] * carried, states)
        is_solved = np.array([x is not None for x in found])
        states = [old if new is None else new for old, new in zip(states, found, strict=True)]
        solves = np.where(is_solved, share, solves)
        fails = np.where(is_solved, fails, share)
    if (lost := np.flatnonzero(solves == 1)).size:
        whole = _fed_states(solver, outages[lost], base, carried[lost], [None] * len(lost))
        for position, x in zip(lost, whole, strict=True):
            states[position] = x
    feeds = solves[:, None] * carried
    return [_outcome(solver, *own, base) for own in zip(responses, states, feeds, strict=True)]


def _fed_states(
    solver: OutageSolver, outages: Ints, base: Floats, feeds: Floats, starts: list[Floats | None]
) -> list[Floats | None]:
    """Solve each outage with its row of ``feeds``. None where the power flow fails."""
    at = solver.intact.layout
    feeds_dc_side = np.delete(feeds, np.r_[at.va, at.vm], axis=1).any(axis=1)
    is_plain = feeds_dc_side | solver.changes_nodes[outages] | (not solver.batched)
    states: list[Floats | None] = [None] * len(outages)
    if (batched := np.flatnonzero(~is_plain)).size:
        listed = [solver.outages[k] for k in outages[batched]]
        raw = solver.engine.solve(listed, base, (0, 0, 0), True, drawn=-feeds[batched], tries=1)
        for position, x in zip(batched[raw.solved()], raw.states[raw.solved()], strict=True):
            states[position] = x
    for position in np.flatnonzero(is_plain):
        response = solver.response(outages[position])
        flow = System(solver.equations, response, base, -feeds[position]).solve(starts[position])
        states[position] = flow.x if flow else None
    return states


def _outcome(
    solver: OutageSolver, response: Response, x: Floats | None, feed: Floats, base: Floats
) -> Flow | LeastViolation:
    """Describe the state that solves with a feed. Under GO's prices, that feed is an action."""
    if x is None:
        return replace(unmoved(solver.equations, response.circuit, base), gradient=None)
    flow = System(solver.equations, response, base, -feed).flow_at(x)
    controls = solver.controls
    if solver.pricing.is_go:
        flow.action = np.r_[np.zeros(len(controls.shifted)), -feed[controls.unbalanced]]
        return flow
    excess = solver.limits.excess(response, flow).max(axis=1).clip(0).sum()
    mismatch = float(np.abs(feed).sum())
    return LeastViolation(
        flow.x, mismatch, solver.pricing.mismatch_weight * mismatch + excess, None
    )


def partial_gradient(solver: OutageSolver, k: int, base: Floats, partial: LeastViolation) -> Floats:
    """Differentiate the violation of a partial outage by the set points, then by the loads."""
    system, carried = _fed_system(solver, k, base, partial)
    response = system.response
    flow = system.flow_at(partial.x)
    excess = solver.limits.excess(response, flow)
    limit = np.flatnonzero(excess.max(axis=1) > 0)
    rows = 2 * limit + excess[limit].argmax(axis=1)
    gradient = _carried_gradient(solver, response, base, carried)
    with suppress(RuntimeError):
        total = np.ones((1, len(rows))) @ solver.limits.gradient(response, flow, rows)
        gradient = gradient + set_point_gradients(system, flow, total)[0]
    return gradient


def margin_to_collapse(
    solver: OutageSolver, k: int, base: Floats, partial: LeastViolation
) -> tuple[System, Flow, sp.csr_array]:
    """Return the system of a partial outage, its state, and the slope there of its violation.

    Near collapse, one voltage ``v`` moves most with the feed ``s``. A change that raises ``v`` by
    ``dv`` lets the feed fall by ``dv/(∂v/∂s)`` before the state is as near to collapse as it was.

    Raises:
        RuntimeError: The state is singular, or no voltage depends on the feed.
    """
    system, carried = _fed_system(solver, k, base, partial)
    total = np.abs(carried).sum()
    flow = system.flow_at(partial.x)
    by_feed = system.factorise(flow.x, flow.regime).solve(
        np.pad(carried, (0, system.size - len(base)))
    )
    voltages = solver.intact.layout.vm
    entry = voltages[np.argmax(np.abs(by_feed[voltages]))]
    if not by_feed[entry]:
        raise RuntimeError("no voltage depends on the feed")
    slope = -solver.pricing.mismatch_weight * total / by_feed[entry]
    return system, flow, sp.csr_array(([slope], ([0], [entry])), shape=(1, system.size))


def _fed_system(
    solver: OutageSolver, k: int, base: Floats, partial: LeastViolation
) -> tuple[System, Floats]:
    """Return the equations that a partial outage solves, and all that the lost elements carried."""
    response = solver.response(k)
    carried = _carried(solver, response, base)
    share = partial.mismatch / (np.abs(carried).sum() or 1)
    return System(solver.equations, response, base, -share * carried), carried


def _carried(solver: OutageSolver, response: Response, base: Floats) -> Floats:
    """Return what the lost elements put into each equation of the intact state."""
    state = response.circuit
    carried = np.zeros(len(base))
    residual = solver.equations.residual(state, np.where(state.live, base, state.idle))
    carried[state.equations] = residual[state.equations]
    return np.where(np.abs(carried) < 1e-6, 0.0, carried)


def _carried_gradient(
    solver: OutageSolver, response: Response, base: Floats, carried: Floats
) -> Floats:
    """Differentiate the charge on all that the lost elements carried in the intact state."""
    equations = solver.equations
    state = response.circuit
    system = System(equations, solver.intact_response, base)
    slopes = equations.jacobian(state, np.where(state.live, base, state.idle))
    by_entry = sum_by(equations.columns, np.sign(carried)[equations.rows] * slopes, system.size)
    # The intact equations hold, so taking them off leaves only the lost elements' part.
    slopes = equations.jacobian(solver.intact, base)
    by_entry[: len(base)] *= state.live
    by_entry -= sum_by(equations.columns, np.sign(carried)[equations.rows] * slopes, system.size)
    try:
        gradient = set_point_gradients(system, system.flow_at(base), by_entry[None])[0]
    except RuntimeError:
        return np.zeros(len(solver.intact.set_points) + len(solver.intact.load_rows))
    return solver.pricing.mismatch_weight * gradient
