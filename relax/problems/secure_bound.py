"""Spend effort on the lower bound of a security-constrained dispatch."""

from typing import Any

import numpy as np

from relax.arrays import Floats, Ints
from relax.benders.loop import Trial
from relax.clock import Clock
from relax.convex.secure.bound import SecureBound
from relax.network.costs import Costs
from relax.problems.convex_opf import choices_of
from relax.problems.run import Run
from relax.security.assessment import Assessor, OutOfTimeError
from relax.security.filters import violation_matrix, worst_of_each_limit

#: With no target, outages are copied while they have this many nodes in all, and at most this many.
_USUAL_NODES, _USUAL_OUTAGES = 3000, 8
#: With no target, none is copied once the intact grid alone proves this gap, in percent.
_SMALL_GAP = 0.1
_MOST_NODES, _ADDED_PER_ROUND = 40_000, 3
#: Up to this many nodes, the rounds use semidefinite states and narrow the set points too.
_SMALL_GRID = 150
#: The rounds stop after this many in a row that each close less than this part of what is left.
_PATIENCE, _PROGRESS = 3, 0.01


def prove_bound(
    run: Run, assessor: Assessor, best: Trial, importance: Floats, floor: float, objective: float
) -> dict[str, Any]:
    """Return a result's ``lower_bound`` and ``conditional_bound``.

    Args:
        importance: How much each outage shaped the search.
        floor: A proven bound on the cost of the intact grid alone, in $/h.
        objective: The checked cost plus penalty of the dispatch.
    """
    target, assumed = run.options["target_gap"], run.options["delta_range"]
    solver, nodes = assessor.solver, len(run.circuit.nodes)
    cutoff = objective - abs(objective) * (target or 0.0) / 100 * (1 - 1e-6)
    proof = SecureBound(
        solver.levers, choices_of(run), cutoff, floor, run.clock, assessor.workers.count
    )
    proof.sdp, bound = run.options["bound"] == "sdp", floor

    def copy(candidates: Ints, count: int) -> int:
        fresh = [
            k for k in candidates.tolist() if k not in proof.outages and _can_copy(assessor, k)
        ]
        for k in fresh[: min(count, _MOST_NODES // nodes - len(proof.outages))]:
            if run.clock.remaining > 0:
                run.progress.stage(f"lower bound: copying {solver.outages[k].name}")
                proof.add(k, solver.response(k))
        return len(fresh[:count])

    def solve() -> float:
        proven = max(bound, proof.solve()) if run.clock.remaining > 0 else bound
        run.progress.stage(
            f"lower bound: gap {100 * (objective - proven) / (abs(objective) or 1):.3g} %"
        )
        return proven

    wanted = cutoff if target else objective - abs(objective) * _SMALL_GAP / 100
    room = max(min(_USUAL_NODES // nodes, _USUAL_OUTAGES), 3 * bool(target or assumed))
    order = np.argsort(-importance, kind="stable")[: 4 * room]
    if (bound < wanted or assumed) and copy(order[importance[order] > 0], room):
        bound = solve()
    idle = 0
    while target and bound < cutoff and idle < _PATIENCE and run.clock.remaining > 0:
        before, small = bound, nodes <= _SMALL_GRID
        proof.sdp |= small
        if not copy(_broken_by(assessor, proof), _ADDED_PER_ROUND) or small:
            proof.tighten(set_points=small)
        bound = solve()
        idle = 0 if bound - before > _PROGRESS * (cutoff - before) else idle + 1
    if proof.outages:
        run.notes.append(f"The lower bound uses relaxed copies of {len(proof.outages)} outages.")
    if target and bound < cutoff:
        run.notes.append(f"The target gap of {target:g} % was not reached.")
    conditional = _conditional(run, assessor, best, proof, bound, objective) if assumed else None
    return {"lower_bound": bound, "conditional_bound": conditional}


def intact_bound(run: Run, assessor: Assessor, relaxed: float | None) -> float | None:
    """Return a bound without outages, given that of the intact grid with its limits hard.

    No charge is negative, so that is one already. Under GO's objective the intact limits are soft,
    and the relaxation is solved again, for solutions up to a generous cutoff.
    """
    levers = assessor.solver.levers
    if relaxed is None or not levers.pricing.official:
        return relaxed
    least = Costs.of(run.circuit).least(*run.circuit.bounds)
    cutoff = relaxed + 0.01 * abs(relaxed)
    return max(SecureBound(levers, choices_of(run), cutoff, least, run.clock, 1).solve(), least)


def _can_copy(assessor: Assessor, k: int) -> bool:
    """The official rules treat a grid that splits unlike ours do, so that case is left out."""
    state, intact = assessor.solver.response(k).circuit, assessor.intact
    return not assessor.solver.pricing.official or state.island.max() == intact.island.max()


def _broken_by(assessor: Assessor, proof: SecureBound) -> Ints:
    """Return the outages worst for each limit at the relaxation's set points, the worst first."""
    if proof.point is None:
        return np.zeros(0, int)
    try:
        found = assessor.assess(proof.point, stoppable=True)
    except OutOfTimeError:
        return np.zeros(0, int)
    unsolved = {k: least.violation for k, least in found.unsolved.items()}
    count, flows = len(found.violation), ~assessor.solver.is_steep(found.row)
    matrix = violation_matrix(
        count, found.outage[flows], found.row[flows], found.excess[flows], unsolved
    )
    worst = worst_of_each_limit(matrix)
    worst = worst[matrix[worst].sum(axis=1) > 1e-3]
    return worst[np.argsort(-matrix[worst].sum(axis=1), kind="stable")]


def _conditional(
    run: Run, assessor: Assessor, best: Trial, proof: SecureBound, bound: float, objective: float
) -> dict[str, Any]:
    """Bound the problem in which each copied outage's Δ stays near its value at the dispatch."""
    (low, high), solver, point = run.options["delta_range"], assessor.solver, best.assessment
    ranges = {}
    for k, x in assessor.states(point, np.array(list(proof.outages), int)).items():
        flow = solver.system(k, point.base, point.moves.get(k)).solve(x)
        reach = np.array([low, high])[:, None] / run.network.base_mva
        ranges[k] = tuple(flow.delta + reach if flow else np.array([[-np.inf], [np.inf]]))
    twin = proof.assuming(ranges)
    twin.clock = Clock()
    condition = f"each outage's Δ is within {low:g} to {high:g} MW of its value at this dispatch"
    return {"value": max(bound, twin.solve()), "condition": condition}
