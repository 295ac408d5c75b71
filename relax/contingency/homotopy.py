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

from relax.arrays import Floats, sum_by
from relax.circuit.response import Response
from relax.contingency.solver import OutageSolver
from relax.contingency.witness import LeastViolation, unmoved
from relax.powerflow.newton import Flow, System
from relax.powerflow.sensitivity import set_point_gradients

_HALVINGS = 4


def partial_outage(solver: OutageSolver, k: int, base: Floats) -> Flow | LeastViolation:
    """Return the state of outage ``k`` with the least feed that was found to have a solution."""
    response = solver.response(k)
    intact = solver.intact
    controls = solver.controls
    witness = unmoved(solver.equations, response.circuit, base)
    at = intact.layout
    carried = _carried(solver, response, base)
    compiled = solver.batched and not np.delete(carried, np.r_[at.va, at.vm]).any()
    x = witness.x
    solves = 1.0
    fails = 0.0
    for _ in range(_HALVINGS):
        share = (solves + fails) / 2
        if compiled:
            raw = solver.engine.solve(
                [solver.outages[k]], base, (0.0, 0.0, 0.0), True, drawn=-share * carried
            )
            found = raw.states[0] if raw.solved()[0] else None
        else:
            flow = System(solver.equations, response, base, -share * carried).solve(x)
            found = flow.x if flow else None
        x, solves, fails = (x, solves, share) if found is None else (found, share, fails)
    system = System(solver.equations, response, base, -solves * carried)
    if (flow := system.solve(x)) is None:
        return replace(witness, gradient=_carried_gradient(solver, response, base, carried))
    if solver.pricing.is_go:
        flow.action = np.r_[np.zeros(len(controls.shifted)), -solves * carried[controls.unbalanced]]
        return flow
    excess = solver.limits.excess(response, flow)
    limit = np.flatnonzero(excess.max(axis=1) > 0)
    rows = 2 * limit + excess[limit].argmax(axis=1)
    gradient = _carried_gradient(solver, response, base, carried)
    with suppress(RuntimeError):
        total = np.ones((1, len(rows))) @ solver.limits.gradient(response, flow, rows)
        gradient = gradient + set_point_gradients(system, flow, total)[0]
    mismatch = solves * float(np.abs(carried).sum())
    violation = solver.pricing.mismatch_weight * mismatch + float(excess.ravel()[rows].sum())
    return LeastViolation(flow.x, mismatch, violation, gradient)


def margin_to_collapse(
    solver: OutageSolver, k: int, base: Floats, partial: LeastViolation
) -> tuple[System, Flow, sp.csr_array]:
    """Return the system of a partial outage, its state, and the slope there of its violation.

    Near collapse, one voltage ``v`` moves most with the feed ``s``. A change that raises ``v`` by
    ``dv`` lets the feed fall by ``dv/(∂v/∂s)`` before the state is as near to collapse as it was.

    Raises:
        RuntimeError: The state is singular, or no voltage depends on the feed.
    """
    response = solver.response(k)
    carried = _carried(solver, response, base)
    total = np.abs(carried).sum()
    system = System(solver.equations, response, base, -partial.mismatch / (total or 1) * carried)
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
