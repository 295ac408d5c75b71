"""Linearise the limits after outages in the loads, the outputs and the commitment.

Let ``a`` and ``c`` be the derivatives of a limit's excess by the active and the reactive load at a
unit's bus. They are the adjoint that a Benders cut is made of. A unit that gives ``p' + jq'`` after
the outage adds ``-a·p' - c·q'`` to that excess, whether or not it runs now. With the commitment
``u``, the intact output ``p`` and the AGC signal Δ,

    p' = p + α·Δ·u      or ``p_max·u`` if that share would use up its headroom
    q' = q·u            where ``q`` is what it gives now, or if idle its best within its range

The other set points stay where they are, which suits a limit on a flow. A voltage, however, is at
its limit only because some other limit pulls the set points the opposite way. So such rivals get
one cut together, in which each is weighted by its multiplier, and room in one makes up for another.

These cuts hold only near the point where they were made. They steer, and prove nothing.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from relax.arrays import Flags, Floats, Ints, best_of_each, rank_within, scatter
from relax.circuit.circuit import Circuit
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation, complete
from relax.contingency.homotopy import margin_to_collapse
from relax.contingency.slopes import COLLAPSE
from relax.defaults import SECURE_TOLERANCE
from relax.powerflow.limits import Limits, limit_of
from relax.powerflow.sensitivity import adjoints

#: A flow gets a cut in so many of its worst outages, and an outage for so many of its limits.
_OUTAGES_PER_LIMIT = 2
_LIMITS_PER_OUTAGE = 3
#: A voltage with a smaller multiplier, as a part of the penalty, does not bind.
_BINDING = 1e-3
#: Two voltages are rivals if the cosine of their gradients by the set points is below this.
_RIVALS = -0.3
#: A limit costs more than its multiplier as it is pressed further, and counts so many times that.
_STEEPENING = 2.0
#: A unit that is this near to a limit, in per unit, is at it.
_AT_LIMIT = 1e-5


@dataclass(frozen=True, eq=False)
class CommitmentCuts:
    """A violation in per unit is at least ``excess``, plus the slopes times the changes.

    Attributes:
        outage: The position in the list of the outage that each cut is mostly about.
        is_flow: It is about a flow or a reserve, and so holds further from its point.
        by_p_load: By the load at each bus, and then at each dc bus.
        by_q_load: By the reactive load at each bus.
        by_output, by_commitment: By each generator's active power, and by its being on.
    """

    outage: Ints
    excess: Floats
    is_flow: Flags
    by_p_load: Floats
    by_q_load: Floats
    by_output: Floats
    by_commitment: Floats


def commitment_cuts(
    evaluator: ContingencyEvaluator, point: Evaluation, multipliers: Mapping[int, float]
) -> CommitmentCuts:
    """Return cuts for the flows that are violated or near, and for the voltages that bind.

    Args:
        multipliers: Those of the last master, by ``limit·outages + outage``.
    """
    solver = evaluator.solver
    network = solver.intact.network
    outage, row, excess, weight = _worth_a_cut(solver.limits, point, multipliers)
    widths = [len(network.buses) + len(network.dc_buses), len(network.buses)]
    widths += [len(network.generators)] * 2
    slopes = np.zeros((len(row), sum(widths) + len(solver.intact.set_points)))
    states = complete(solver, outage, point.base, point.actions, point.states)
    for k in np.unique(outage).tolist():
        # At a singular point there is no derivative.
        with suppress(KeyError, RuntimeError):
            own = outage == k
            slopes[own] = _slopes(evaluator, point, k, row[own], excess[own], states)

    slopes, by_set_points = np.hsplit(slopes, [sum(widths)])
    weight *= slopes.any(axis=1)
    is_flow = _is_flow(solver.limits, row)
    flows = np.flatnonzero(is_flow & (weight > 0))
    voltages = np.flatnonzero(~is_flow & (weight > 0))
    sums = sp.vstack(
        [
            scatter(flows, len(row)).T,
            _of_each_outage(outage, is_flow & (excess > 0)),
            _of_rivals(solver.intact, by_set_points[voltages], weight[voltages])
            @ scatter(voltages, len(row)).T,
        ]
    ).toarray()
    leader = np.argmax(sums * (1 + excess.clip(0)), axis=1) if len(row) else row
    parts = np.hsplit(sums @ slopes, np.cumsum(widths)[:-1])
    return CommitmentCuts(outage[leader], sums @ excess, is_flow[leader], *parts)


def _worth_a_cut(
    limits: Limits, point: Evaluation, multipliers: Mapping[int, float]
) -> tuple[Ints, Ints, Floats, Floats]:
    """Return the outage, the row, the excess and the weight of each limit that gets a cut."""
    keys = point.limit * len(point.violation) + point.outage
    rows = best_of_each(keys, point.excess)
    excess = point.excess[rows]
    nearness = excess / limits.size(point.limit[rows])
    is_flow = _is_flow(limits, point.row[rows])
    weight = np.array([multipliers.get(key, 0.0) for key in keys[rows].tolist()])
    weight = np.where(is_flow | (excess > SECURE_TOLERANCE), 1.0, weight.clip(max=1))

    is_worst = rank_within(point.limit[rows], -nearness) < _OUTAGES_PER_LIMIT
    is_wanted = np.where(is_flow, is_worst | (excess > 0), weight > _BINDING)
    is_wanted &= rank_within(2 * point.outage[rows] + is_flow, -nearness) < _LIMITS_PER_OUTAGE
    unsolved = np.array(list(point.unsolved), int)
    return (
        np.r_[point.outage[rows[is_wanted]], unsolved],
        np.r_[point.row[rows[is_wanted]], np.full(len(unsolved), COLLAPSE)],
        np.r_[excess[is_wanted], point.violation[unsolved]],
        np.r_[weight[is_wanted], np.ones(len(unsolved))],
    )


def _is_flow(limits: Limits, row: Ints) -> Flags:
    limit = limit_of(row)
    return ((limit < limits.first_entry) | (limit >= limits.first_interface)) & (row != COLLAPSE)


def _of_each_outage(outage: Ints, is_violated: Flags) -> sp.csr_array:
    """Return the matrix that adds up the violated limits of each outage that has several."""
    sums = (np.unique(outage)[:, None] == outage) & is_violated
    return sp.csr_array(1.0 * sums[sums.sum(axis=1) > 1])


def _of_rivals(intact: Circuit, gradients: Floats, weight: Floats) -> sp.csr_array:
    """Return the matrix that adds up each group of rivals, with their weights."""
    at = intact.layout
    by_voltage = gradients[:, np.isin(intact.set_points, np.r_[at.vm, at.dc_vm])]
    directions = by_voltage / np.linalg.norm(by_voltage, axis=1, keepdims=True).clip(1e-9)
    count, group = connected_components(sp.csr_array(directions @ directions.T < _RIVALS))
    heaviest = np.zeros(count)
    np.maximum.at(heaviest, group, weight)
    return scatter(group, count, weight * np.minimum(_STEEPENING, 1 / heaviest)[group])


def _slopes(
    evaluator: ContingencyEvaluator,
    point: Evaluation,
    k: int,
    row: Ints,
    excess: Floats,
    states: dict[int, Floats],
) -> Floats:
    """Return the slopes of some rows of an outage, and then their gradients by the set points."""
    solver = evaluator.solver
    if k in point.unsolved:
        system, flow, functions = margin_to_collapse(solver, k, point.base, point.unsolved[k])
    else:
        system = solver.system(k, point.base, point.actions.get(k))
        flow = system.flow_at(states[k])
        functions = solver.limits.gradient(system.response, flow, row)

    intact = solver.intact
    at = intact.layout
    buses = len(intact.network.buses)
    found = adjoints(system, flow, functions)
    by_load = -found.balances.T
    side = np.where(limit_of(row) >= solver.limits.first_group, row % 2, -1)
    lost = solver.outages[k].rows("generator")
    state = system.response.circuit
    by_output, by_commitment = _unit_slopes(intact, state, point.base, flow.x, by_load, side, lost)
    # With its unit off, an outage does not happen.
    by_commitment[:, lost] += excess.clip(0)[:, None]
    by_loads = by_load[:, np.r_[at.va[:buses], at.dc_vm, at.vm[:buses]]]
    return np.hstack([by_loads, by_output, by_commitment, found.by_base[intact.set_points].T])


def _unit_slopes(
    intact: Circuit,
    state: Circuit,
    base: Floats,
    x: Floats,
    by_load: Floats,
    side: Ints,
    lost: list[int],
) -> tuple[Floats, Floats]:
    """Return the slopes of some cuts by the generators' outputs and by their commitment.

    Args:
        base, x: The intact state, and the one after the outage.
        side: For a cut on an island's reserve, 0 if that is downwards and 1 if upwards. Else -1.
    """
    units = intact.network.generators
    at = intact.layout
    before, p, q = base[at.p[: len(units)]], x[at.p[: len(units)]], x[at.q[: len(units)]]
    is_there = ~np.isin(np.arange(len(units)), lost)
    runs = state.units.in_service[: len(units)]
    responds = is_there & (units.participation > 0) & (units.p_max > units.p_min)
    a, c = (by_load[:, rows[units.bus]] * is_there for rows in (at.va, at.vm))

    island = state.island[units.bus]
    implied = np.where(runs & responds, (p - before) / units.participation.clip(1e-9), 0.0)
    up, down = np.zeros((2, state.island.max() + 1))
    np.maximum.at(up, island, implied)
    np.minimum.at(down, island, implied)
    move = np.where(runs, p - before, responds * units.participation * (up + down)[island])

    limit = np.where(move > 0, units.p_max, units.p_min)
    reaches = np.where(
        runs, np.abs(p - limit) < _AT_LIMIT, np.abs(move) > units.p_max - units.p_min
    )
    is_clipped = responds & reaches & (np.abs(move) > _AT_LIMIT)
    active = np.where(is_clipped, limit, move)

    is_reserve = (side[:, None] >= 0) & responds
    active = np.where(is_reserve, np.where(side[:, None], units.p_max, units.p_min), active)
    best = np.where(c > 0, units.q_max, units.q_min).clip(-1e3, 1e3)
    return -a * ~(is_clipped | is_reserve), -a * active - c * np.where(runs, q, best)
