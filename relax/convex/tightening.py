"""Raise a bound by proving that no dispatch costs less than a cutoff.

Suppose that one does. Then it lies in the relaxation, at a cost below the cutoff, and minimising
and maximising a flow or a voltage over that set gives a range that it obeys. Narrow ranges give
cuts that the relaxation lacks. With them, each round proves

    optimum ≥ min(cutoff, the relaxation's bound with the cuts)

and an empty set proves the cutoff itself. A cutoff at the wanted bound, not at the best known
cost, keeps the set thin and so the ranges narrow. Every range comes from the certificate.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats, Ints
from relax.clock import Clock
from relax.convex.block import Formulation, Model, combine, stack, take, value
from relax.convex.compiled import Compiled
from relax.convex.conic import Conic
from relax.convex.model import Choices, ConvexModel
from relax.convex.soc import flow_scale
from relax.convex.solver import Answer, solve_conic
from relax.network.circuit import Circuit

#: A range needs few digits, and the certificate keeps it valid however few there are.
ROUGH = {"tol_gap_abs": 1e-3, "tol_gap_rel": 1e-3, "tol_feas": 1e-5}
#: Few branches a round is best: each round's cuts narrow the next round's ranges.
_BRANCHES_PER_ROUND = 3
#: How much of the preference for branches that have not been probed lately lasts a round.
_RECENCY = 0.7


class Ranges:
    """Ranges of each branch's series flows ``p`` and ``q``, then of each node's ``w``."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit, branches, nodes = circuit, circuit.branches, circuit.nodes
        v_max = np.where(branches.in_service, nodes.vm_max[branches.from_bus], 0.0)
        power = circuit.current_limit * v_max / circuit.tap_range[0]
        self.lower, self.upper = (
            np.r_[-power, -power, nodes.vm_min**2],
            np.r_[power, power, nodes.vm_max**2],
        )
        self.unit = np.r_[np.tile(flow_scale(branches.rating), 2), np.full(len(nodes), 0.1)]
        self.probed = np.zeros(len(branches), bool)

    def of_branches(self, rows: Ints) -> Ints:
        """Return the quantities of some branches' cones, with shape (3, rows): p, q and w."""
        count = len(self.circuit.branches)
        return np.array([rows, count + rows, 2 * count + self.circuit.branches.from_bus[rows]])

    def quantities(self, formulation: Formulation) -> cp.Expression:
        """Return all quantities as expressions of a relaxation."""
        assert formulation.lifting is not None
        return stack(
            formulation.lifting.p,
            formulation.lifting.q,
            take(formulation.x, self.circuit.layout.vm),
        )

    def narrowed_circuit(self) -> Circuit:
        """Return the circuit with these voltage limits, which sharpens the cuts it already has."""
        w = slice(2 * len(self.circuit.branches), None)
        return replace(
            self.circuit,
            nodes=self.circuit.nodes.replace(
                vm_min=np.sqrt(self.lower[w]), vm_max=np.sqrt(self.upper[w])
            ),
        )

    def add_cuts(self, model: Model, formulation: Formulation) -> None:
        """Bound ``ℓ = (p² + q²)/w`` from above on the probed branches, by its concave envelope.

        Chords give ``p² + q² ≤ S``, linear in ``p`` and ``q``, with ``S_min ≤ S ≤ S_max`` on the
        ranges. With the chord ``h`` of ``1/w``, both ``S/w_min + S_min·(h - 1/w_min)`` and
        ``S/w_max + S_max·(h - 1/w_max)`` are at least ``S/w``.
        """
        rows = np.flatnonzero(self.probed)
        if not rows.size:
            return
        assert formulation.lifting is not None
        every, index = self.quantities(formulation), self.of_branches(rows)
        (p, q, w), low, high = (
            (take(every, own) for own in index),
            self.lower[index],
            self.upper[index],
        )
        unit, squared_tap = self.unit[rows], self.circuit.branches.tap[rows] ** 2
        for k, flow in enumerate((p, q)):
            model.at_most(combine((1 / unit, flow)), high[k] / unit)
            model.at_most(combine((-1 / unit, flow)), -low[k] / unit)
        chord = combine((low[0] + high[0], p), (low[1] + high[1], q)) - (low[:2] * high[:2]).sum(
            axis=0
        )
        ends = np.array([low[:2], high[:2]]) ** 2
        w_min, w_max = np.maximum(low[2], 1e-4), high[2]
        inverse = combine((-1 / (w_min * w_max), w)) + 1 / w_min + 1 / w_max
        squared = take(formulation.lifting.current_squared, rows)
        for w_end, size in (
            (w_min, ends.min(axis=0).sum(axis=0)),
            (w_max, ends.max(axis=0).sum(axis=0)),
        ):
            cut = (
                combine((1 / squared_tap, squared), (-1 / w_end, chord), (-size, inverse))
                + size / w_end
            )
            model.at_most(combine((unit**-2, cut)), np.where(low[2] >= 1e-4, 0.0, np.inf))


def tighten(
    circuit: Circuit,
    choices: Choices,
    cutoff: float,
    clock: Clock,
    workers: int,
    report: Callable[[float], None],
) -> float:
    """Return a proven bound of at most ``cutoff``, in $/h. It is -inf if time allowed none.

    Args:
        report: Called with the bound after each round.
    """
    ranges, best = Ranges(circuit), -np.inf
    recent = np.zeros(len(circuit.branches))
    while clock.remaining > 0:
        relaxation = ConvexModel(ranges.narrowed_circuit(), "sdp", choices)
        ranges.add_cuts(relaxation.model, relaxation.formulation)
        answer = Compiled(relaxation.model, relaxation.cost).solve(clock, choices.solver)
        best = max(best, min(proved(answer) * relaxation.costs.scale, cutoff))
        report(best)
        if best >= cutoff or answer.status != "solved":
            break
        looseness = branch_looseness(relaxation.formulation)
        rows = np.argsort(-looseness / (1 + recent))[:_BRANCHES_PER_ROUND]
        rows = rows[looseness[rows] > 0]
        if not rows.size:
            break
        recent = _RECENCY * recent + np.isin(np.arange(len(recent)), rows)
        _probe(ranges, rows, relaxation, cutoff, clock, workers)
        if np.any(ranges.lower > ranges.upper):
            best = cutoff
            report(best)
            break
    return best


def proved(answer: Answer) -> float:
    """Return what an answer proves about a minimum, which over an empty set is infinite."""
    return (
        np.inf
        if answer.status == "infeasible"
        else -np.inf
        if answer.bound is None
        else answer.bound
    )


def _probe(
    ranges: Ranges, rows: Ints, relaxation: ConvexModel, cutoff: float, clock: Clock, workers: int
) -> None:
    """Narrow the ranges of some branches' cones, over the solved relaxation below the cutoff."""
    wanted, model = np.unique(ranges.of_branches(rows)), relaxation.model
    unit = ranges.unit[wanted]
    scaled = combine((1 / unit, take(ranges.quantities(relaxation.formulation), wanted)))
    now, edges = value(scaled), np.array([ranges.lower[wanted], ranges.upper[wanted]]) / unit
    probe = cp.Variable(len(wanted))
    model.boxes[probe.id] = (edges[0], edges[1])
    model.equal(probe, scaled)
    compiled = Compiled(model, relaxation.cost)
    region, columns = (
        below_cutoff(compiled.conic, cutoff / relaxation.costs.scale),
        compiled.columns(probe),
    )

    def extreme(side: int, k: int) -> float:
        sign, slope = 1.0 - 2 * side, np.zeros(len(region.c))
        slope[columns[k]] = sign
        if clock.remaining <= 0:
            return -sign * np.inf
        answer = solve_conic(
            replace(region, c=slope), clock, relaxation.choices.solver, retry=False, **ROUGH
        )
        return sign * proved(answer) * unit[k]

    # The relaxation's own optimum is in the set, so an edge that it touches cannot move.
    sides, which = np.nonzero(np.abs(edges - now) > 1e-3)
    # Clarabel releases the interpreter lock, so threads use every core.
    with ThreadPoolExecutor(workers) as pool:
        found = np.array(list(pool.map(extreme, sides, which)))
    np.maximum.at(ranges.lower, wanted[which[sides == 0]], found[sides == 0])
    np.minimum.at(ranges.upper, wanted[which[sides == 1]], found[sides == 1])
    ranges.probed[rows] = True


def branch_looseness(formulation: Formulation) -> Floats:
    """Return the apparent power that each branch burns beyond what its flow explains."""
    branches, lifting = formulation.circuit.branches, formulation.lifting
    assert lifting is not None
    w = (
        value(take(formulation.x, formulation.circuit.layout.vm))[branches.from_bus]
        / branches.tap**2
    )
    excess = value(lifting.current_squared) - (value(lifting.p) ** 2 + value(lifting.q) ** 2) / w
    leads = np.isin(np.arange(len(branches)), lifting.pairs.leader)
    leads &= ~formulation.circuit.is_adjustable
    return leads * excess * np.hypot(branches.r, branches.x)


def below_cutoff(conic: Conic, cutoff: float) -> Conic:
    """Turn the objective into the constraint that it is at most ``cutoff``. ``P`` is diagonal.

    With ``t = cutoff - offset - c·x`` and ``k`` a typical ``t``, the constraint ``½ xᵀP x ≤ t`` is
    the cone ``‖(t/k - 1, √(2P/k) x)‖ ≤ t/k + 1``.
    """
    room, slope = cutoff - conic.offset, sp.csr_array(conic.c[None])
    curvature = conic.P.diagonal()
    curved = np.flatnonzero(curvature)
    k = max(abs(cutoff) / 10, 1e-6)
    roots = sp.csr_array(
        (-np.sqrt(2 * curvature[curved] / k), (np.arange(len(curved)), curved)),
        (len(curved), len(curvature)),
    )
    linear = conic.zero + conic.nonnegative
    rows = sp.csr_array(conic.A)
    if curved.size:
        added, limit = (
            sp.vstack([slope / k, slope / k, roots]),
            np.r_[room / k + 1, room / k - 1, np.zeros(len(curved))],
        )
        changes: dict[str, Any] = {"soc": np.r_[len(limit), conic.soc]}
    else:
        added, limit, changes = slope, np.array([room]), {"nonnegative": conic.nonnegative + 1}
    return replace(
        conic,
        P=sp.csc_array(conic.P.shape),
        offset=0.0,
        A=sp.vstack([rows[:linear], added, rows[linear:]], format="csc"),
        b=np.r_[conic.b[:linear], limit, conic.b[linear:]],
        **changes,
    )
