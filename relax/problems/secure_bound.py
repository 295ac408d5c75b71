"""Spend effort on the lower bound of a security-constrained dispatch."""

from typing import Any

import numpy as np

from relax.arrays import Floats, Ints, best_of_each
from relax.benders.loop import Trial
from relax.clock import Clock
from relax.convex.secure.bound import SecureBound
from relax.convex.secure.branching import DeltaTree
from relax.network.costs import Costs
from relax.problems.convex_opf import choices_of
from relax.problems.run import Run
from relax.security.assessment import Assessor, OutOfTimeError
from relax.security.filters import violation_matrix, worst_of_each_limit

#: The first copies have this many nodes in all. Their number has wider limits if more is asked for.
_FIRST_NODES, _USUAL_OUTAGES, _ASKED_OUTAGES = 3000, (0, 3), (3, 8)
#: With no target, none is copied once the intact grid alone proves this gap, in percent.
_SMALL_GAP = 0.1
_MOST_NODES, _ADDED_PER_ROUND = 40_000, 3
#: Up to this many nodes, ranges are narrowed on semidefinite states before Δ is split.
_SMALL_GRID = 150
#: Narrowing and splitting stop after so many steps that each close less than this part of the gap.
_PATIENCE, _SPLITS_IN_VAIN, _PROGRESS = 3, 12, 0.01


def prove_bound(
    run: Run,
    assessor: Assessor,
    best: Trial,
    importance: Floats,
    floor: float,
    least_penalty: Floats,
    objective: float,
) -> dict[str, Any]:
    """Return a result's ``lower_bound`` and ``conditional_bound``.

    Args:
        importance: How much each outage shaped the search.
        floor: A proven bound with no outages, in $/h.
        least_penalty: What each outage is proved to cost at any dispatch.
        objective: The checked cost plus penalty of the dispatch.
    """
    target, assumed, nodes = (
        run.options["target_gap"],
        run.options["delta_range"],
        len(run.circuit.nodes),
    )
    effort = _Effort(run, assessor, floor, least_penalty, objective)
    wanted = effort.proof.cutoff if target else objective - abs(objective) * _SMALL_GAP / 100
    fewest, most = _ASKED_OUTAGES if target or assumed else _USUAL_OUTAGES
    room = int(np.clip(_FIRST_NODES // nodes, fewest, most))
    if (effort.bound < wanted or assumed) and effort.copy(
        _binding(assessor, best, importance), room
    ):
        effort.solve()
    conditional = _conditional(run, assessor, best, effort.proof) if assumed else None
    unavoidable = effort.unavoidable
    if target:
        if nodes <= _SMALL_GRID:
            effort.narrow()
        effort.branch()
        if effort.is_open():
            run.notes.append(f"The target gap of {target:g} % was not reached.")
    if count := len(effort.proof.outages):
        run.notes.append(f"The lower bound uses relaxed copies of {count} outages.")
    if conditional:
        conditional["value"] = max(conditional["value"] + unavoidable, effort.bound)
    return {"lower_bound": effort.bound, "conditional_bound": conditional}


class _Effort:
    """The steps that raise the bound. Each stops at the target or at the time limit."""

    def __init__(
        self, run: Run, assessor: Assessor, floor: float, least_penalty: Floats, objective: float
    ) -> None:
        self.run, self.assessor, self.objective = run, assessor, objective
        self.least_penalty, self.bound = least_penalty, floor + float(least_penalty.sum())
        # A hair inside the target, so that rounding does not leave the gap just above it.
        cutoff = objective - abs(objective) * (run.options["target_gap"] or 0.0) / 100 * (1 - 1e-6)
        levers, workers = assessor.solver.levers, assessor.workers.count
        self.proof = SecureBound(levers, choices_of(run), cutoff, floor, run.clock, workers)
        self.proof.sdp = run.options["bound"] == "sdp"

    @property
    def unavoidable(self) -> float:
        """What the outages that have no copy are proved to cost, in $/h."""
        return float(np.delete(self.least_penalty, list(self.proof.outages)).sum())

    def is_open(self) -> bool:
        return self.bound < self.proof.cutoff

    def copy(self, candidates: Ints, count: int) -> int:
        """Copy the first few of some outages that are not copied yet. Return how many."""
        proof, solver, before = self.proof, self.assessor.solver, len(self.proof.outages)
        most = min(before + count, _MOST_NODES // len(self.run.circuit.nodes))
        for k in candidates.tolist():
            if len(proof.outages) >= most or self.run.clock.remaining <= 0:
                break
            if k not in proof.outages and _can_copy(self.assessor, k):
                self.run.progress.stage(f"lower bound: copying {solver.outages[k].name}")
                proof.add(k, solver.response(k), self.least_penalty[k] / solver.pricing.price)
        return len(proof.outages) - before

    def solve(self) -> bool:
        """Solve the relaxation. Say whether that was progress."""
        return self.run.clock.remaining > 0 and self._raise_to(self.proof.solve())

    def narrow(self) -> None:
        """Narrow ranges on semidefinite states. Other outages join only when that stalls."""
        idle, self.proof.sdp = 0, True
        while self.is_open() and idle < _PATIENCE and self.run.clock.remaining > 0:
            if idle or not self.proof.outages:
                self.copy(_broken_by(self.assessor, self.proof), _ADDED_PER_ROUND)
            self.proof.tighten(set_points=True)
            idle = 0 if self.solve() else idle + 1

    def branch(self) -> None:
        """Split the ranges of Δ while that pays."""
        if self.is_open() and self.proof.outages and self.run.clock.remaining > 0:
            tree, idle = DeltaTree(self.proof), 0
            while (
                self.is_open()
                and idle < _SPLITS_IN_VAIN
                and self.run.clock.remaining > 0
                and tree.split()
            ):
                idle = 0 if self._raise_to(tree.bound) else idle + 1

    def _raise_to(self, bound: float) -> bool:
        before, self.bound = self.bound, max(self.bound, bound + self.unavoidable)
        gap = 100 * (self.objective - self.bound) / (abs(self.objective) or 1)
        self.run.progress.stage(f"lower bound: gap {gap:.3g} %")
        return self.bound - before > _PROGRESS * (self.proof.cutoff - before)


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


def _binding(assessor: Assessor, best: Trial, importance: Floats) -> Ints:
    """Return the outages that bind or are charged at the dispatch, the most important first."""
    point = best.assessment
    rows = np.flatnonzero((point.excess > -1e-4) & ~assessor.solver.is_steep(point.row))
    worst = point.outage[rows[best_of_each(point.row[rows] // 2, point.excess[rows])]]
    charged = np.flatnonzero(point.violation > 0.02 * point.violation.sum() + 1e-4)
    found = np.union1d(worst, charged)
    found = found[importance[found] > 1e-3 * importance[found].max(initial=0.0)]
    return found[np.argsort(-importance[found], kind="stable")]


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


def _conditional(run: Run, assessor: Assessor, best: Trial, proof: SecureBound) -> dict[str, Any]:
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
    return {"value": twin.relax().solve().bound, "condition": condition}
