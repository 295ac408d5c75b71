"""Spend effort on the lower bound of a security-constrained dispatch."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from relax.arrays import Floats, Ints, best_of_each
from relax.benders.loop import Trial
from relax.clock import Clock
from relax.convex.guard import Guard, UnsoundError, report_fault
from relax.convex.relaxations.registry import Relaxation
from relax.convex.secure.bound import Relaxed, SecureBound
from relax.convex.secure.branching import DeltaTree
from relax.network.costs import Costs
from relax.problems.convex_opf import relaxation_of, solver_of
from relax.problems.run import Run
from relax.results.certificate import NO_BOUND, Bound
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


@dataclass(frozen=True, eq=False)
class Bounds:
    """What is proved about a secure dispatch, in $/h.

    Attributes:
        conditional: Holds if each relaxed outage's Δ is near its value at the dispatch.
        is_cut_short: The time was up before the work on them had ended.
    """

    lower: Bound
    conditional: Bound | None
    is_cut_short: bool


def prove_bound(
    run: Run,
    assessor: Assessor,
    guard: Guard,
    best: Trial,
    importance: Floats,
    floor: Bound,
    least_penalty: Floats,
    objective: float,
) -> Bounds:
    """Raise the bound of the intact grid with relaxed states of some outages.

    Args:
        importance: How much each outage shaped the search.
        floor: A proven bound with no outages, in $/h.
        least_penalty: What each outage is proved to cost at any dispatch.
        objective: The checked cost plus penalty of the dispatch.
    """
    target = run.options["target_gap"]
    assumed = run.options["delta_range"]
    nodes = len(run.circuit.nodes)
    effort = _Effort(run, assessor, guard, floor, least_penalty, objective)
    wanted = effort.proof.cutoff if target else objective - abs(objective) * _SMALL_GAP / 100
    fewest, most = _ASKED_OUTAGES if target or assumed else _USUAL_OUTAGES
    room = int(np.clip(_FIRST_NODES // nodes, fewest, most))
    conditional = None
    try:
        is_needed = effort.value < wanted or assumed
        if is_needed and effort.copy(_binding(assessor, best, importance), room):
            effort.solve()
        conditional = effort.conditional(assumed) if assumed else None
        if target and nodes <= _SMALL_GRID:
            effort.narrow()
        if target:
            effort.branch()
    except UnsoundError as error:
        report_fault(run.notes, "A step of the lower bound", error)
    if target and effort.is_open():
        run.notes.append(f"The target gap of {target:g} % was not reached.")
    if effort.states_used:
        run.notes.append(
            f"The lower bound uses the relaxed states of {effort.states_used} of the outages."
        )
    if conditional is not None:
        conditional = Bound(max(conditional.value, effort.value), conditional.proof)
    is_cut_short = effort.value < wanted and run.clock.remaining <= 0
    return Bounds(effort.bound, conditional, is_cut_short)


class _Effort:
    """The steps that raise the bound. Each stops at the target or at the time limit.

    Attributes:
        value: The best bound so far, in $/h.
        states_used: The number of outages whose relaxed states prove it.
    """

    def __init__(
        self,
        run: Run,
        assessor: Assessor,
        guard: Guard,
        floor: Bound,
        least_penalty: Floats,
        objective: float,
    ) -> None:
        self.run = run
        self.assessor = assessor
        self.guard = guard
        self.floor = floor
        self.least_penalty = least_penalty
        self.objective = objective
        self.value = floor.value + float(least_penalty.sum())
        self.states_used = 0
        self._states: Any = None
        self._tree: DeltaTree | None = None
        self._refused: set[int] = set()
        # A hair inside the target, so that rounding does not leave the gap just above it.
        cutoff = objective - abs(objective) * (run.options["target_gap"] or 0.0) / 100 * (1 - 1e-6)
        relaxation = relaxation_of(run, run.options["bound"])
        self.proof = _new_proof(run, assessor, relaxation, guard, cutoff, floor.value)

    @property
    def bound(self) -> Bound:
        """The best bound so far, with its certificate."""
        return Bound(self.value, self._with_floor(self._states))

    @property
    def unavoidable(self) -> float:
        """What the outages that have no copy are proved to cost, in $/h."""
        return float(np.delete(self.least_penalty, list(self.proof.ranges.outages)).sum())

    def is_open(self) -> bool:
        """Say whether the target is still to be reached."""
        return self.value < self.proof.cutoff

    def copy(self, candidates: Ints, count: int) -> int:
        """Copy the first few of some outages that are not copied yet. Return how many."""
        copied = self.proof.ranges.outages
        before = len(copied)
        most = min(before + count, _MOST_NODES // len(self.run.circuit.nodes))
        for k in candidates.tolist():
            if len(copied) >= most or self.run.clock.remaining <= 0:
                break
            if k in copied or k in self._refused or not _can_copy(self.assessor, k):
                continue
            name = self.assessor.outages[k].name
            self.run.progress.stage(f"lower bound: relaxing the state after {name}")
            try:
                self.proof.add(k, float(self.least_penalty[k]))
            except UnsoundError as error:
                self._refused.add(k)
                report_fault(self.run.notes, f"The relaxed state after {name}", error)
        return len(copied) - before

    def solve(self) -> bool:
        """Solve the relaxation. Say whether that was progress."""
        return self.run.clock.remaining > 0 and self._plant(self.proof.solve())

    def narrow(self) -> None:
        """Narrow ranges on semidefinite states. Other outages join only when that stalls."""
        idle = 0
        self.proof.relaxation = relaxation_of(self.run, "sdp")
        while self.is_open() and idle < _PATIENCE and self.run.clock.remaining > 0:
            if idle or not self.proof.ranges.outages:
                self.copy(_broken_by(self.assessor, self.proof), _ADDED_PER_ROUND)
            self.proof.tighten()
            idle = 0 if self.solve() else idle + 1

    def branch(self) -> None:
        """Split the ranges of Δ while that pays."""
        idle = 0
        while (
            self._tree is not None
            and self.is_open()
            and idle < _SPLITS_IN_VAIN
            and self.run.clock.remaining > 0
            and self._tree.split()
        ):
            idle = 0 if self._raise_to(self._tree.bound) else idle + 1

    def conditional(self, reach_mw: tuple[float, float]) -> Bound:
        """Bound the problem in which each relaxed outage's Δ stays near that of the dispatch."""
        reach = np.array(reach_mw)[:, None] / self.run.network.base_mva
        assumed = {}
        for k, known in self.proof.ranges.outages.items():
            if (point := self.guard.dispatch([k])) is not None:
                low, high = known.signal(point, k) + reach
                assumed[k] = (low, high)
        bound = self.proof.solve(assumed, Clock()).bound
        ranges = [{"outage": k, "low": low, "high": high} for k, (low, high) in assumed.items()]
        states = self.proof.with_steps({"assumed": ranges, "proof": bound.proof})
        return Bound(bound.value + self.unavoidable, self._with_floor(states))

    def _plant(self, root: Relaxed) -> bool:
        self._tree = DeltaTree(self.proof, root)
        return self._raise_to(self._tree.bound)

    def _raise_to(self, bound: Bound) -> bool:
        before = self.value
        if bound.value + self.unavoidable > before:
            self.value = bound.value + self.unavoidable
            self._states = bound.proof
            self.states_used = len(self.proof.ranges.outages)
        gap = 100 * (self.objective - self.value) / (abs(self.objective) or 1)
        self.run.progress.stage(f"lower bound: gap {gap:.3g} %")
        return self.value - before > _PROGRESS * (self.proof.cutoff - before)

    def _with_floor(self, states: Any) -> dict[str, Any]:
        floor = {"value": self.floor.value, "proof": self.floor.proof}
        return {"kind": "secure", "floor": floor, "states": states}


def soft_floor(run: Run, assessor: Assessor, guard: Guard) -> Bound:
    """Return a bound without outages under GO's objective, whose intact limits are soft.

    The violations get their ranges from a cutoff just above the guard's points.
    """
    least = Costs.of(run.circuit).least(*run.circuit.bounds)
    cutoff = guard.ceiling + guard.margin(guard.ceiling)
    relaxation = relaxation_of(run, run.options["bound"])
    proof = _new_proof(run, assessor, relaxation, guard, cutoff, least)
    try:
        bound = proof.solve().bound
    except UnsoundError as error:
        report_fault(run.notes, "The bound of the intact grid", error)
        return NO_BOUND
    return Bound(max(bound.value, least), {"kind": "soft", "cutoff": cutoff, "proof": bound.proof})


def _new_proof(
    run: Run, assessor: Assessor, relaxation: Relaxation, guard: Guard, cutoff: float, floor: float
) -> SecureBound:
    solver = assessor.solver
    return SecureBound(
        solver.levers,
        solver.response,
        relaxation,
        cutoff,
        floor,
        guard,
        solver_of(run),
        run.clock,
        assessor.workers.count,
    )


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
