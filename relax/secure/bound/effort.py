"""Spend effort on the lower bound of a security-constrained dispatch."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from relax.arrays import Floats, Ints, best_of_each
from relax.circuit.costs import Costs
from relax.contingency.evaluation import ContingencyEvaluator, OutOfTimeError
from relax.contingency.ranking import violation_matrix, worst_of_each_limit
from relax.convex.guard import Guard, UnsoundError, report_fault
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.registry import is_proven
from relax.convex.security.bound import Relaxed, SecureBound
from relax.convex.security.branching import DeltaTree
from relax.intact.convex import relaxation_of, solver_of
from relax.results.certificate import NO_BOUND, Bound
from relax.run.clock import Clock
from relax.run.context import Run
from relax.secure.trial import Trial


@dataclass(frozen=True, eq=False)
class Task:
    """What is to be proved, and what is known already.

    Attributes:
        floor: A bound with no outages, in $/h.
        objective: The checked cost plus penalty of the dispatch.
        least_penalty: What each outage is proved to cost at any dispatch.
        importance: How much each outage shaped the search.
        target_gap, delta_range: As for :func:`relax.scopf`.
    """

    relaxation: Relaxation
    floor: Bound
    objective: float
    least_penalty: Floats
    importance: Floats
    target_gap: float | None
    delta_range: tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class Bounds:
    """What is proved about a secure dispatch, in $/h.

    Attributes:
        conditional: Holds if each relaxed outage's Δ is near its value at the dispatch.
        is_cut_short: The time was up before the work on them had ended.
        states_used: The number of outages whose relaxed states prove ``lower``.
    """

    lower: Bound
    conditional: Bound | None
    is_cut_short: bool
    states_used: int


def prove_bound(
    run: Run, evaluator: ContingencyEvaluator, guard: Guard, best: Trial, task: Task
) -> Bounds:
    """Raise the bound of the intact grid with relaxed states of some outages."""
    settings = run.settings.proof
    target = task.target_gap
    assumed = task.delta_range
    nodes = len(run.circuit.nodes)
    effort = _BoundSearch(run, evaluator, guard, task)
    near_enough = task.objective - abs(task.objective) * settings.small_gap / 100
    wanted = effort.proof.cutoff if target else near_enough
    room = min(settings.first_nodes // nodes, settings.usual_outages)
    if target or assumed:
        asked = (settings.fewest_asked_outages, settings.most_asked_outages)
        room = int(np.clip(settings.first_nodes // nodes, *asked))
    conditional = None
    try:
        is_needed = effort.value < wanted or assumed
        if is_needed and effort.join(_binding(evaluator, best, task.importance), room):
            effort.solve()
        conditional = effort.conditional(assumed) if assumed else None
        if target and nodes <= settings.narrow_up_to_nodes:
            effort.narrow()
        if target:
            effort.branch()
    except UnsoundError as error:
        report_fault(run.notes, "A step of the bound", error, is_proven(task.relaxation))
    if target and effort.is_open():
        run.notes.append(f"The target gap of {target:g} % was not reached.")
    if conditional is not None:
        conditional = Bound(max(conditional.value, effort.value), conditional.proof)
    is_cut_short = effort.value < wanted and run.clock.remaining <= 0
    return Bounds(effort.bound, conditional, is_cut_short, effort.states_used)


class _BoundSearch:
    """The steps that raise the bound. Each stops at the target or at the time limit.

    Attributes:
        value: The best bound so far, in $/h.
        states_used: The number of outages whose relaxed states prove it.
    """

    def __init__(self, run: Run, evaluator: ContingencyEvaluator, guard: Guard, task: Task) -> None:
        self.run = run
        self.evaluator = evaluator
        self.guard = guard
        self.settings = run.settings.proof
        self.floor = floor = task.floor
        self.least_penalty = task.least_penalty
        self.objective = objective = task.objective
        self.value = floor.value + float(task.least_penalty.sum())
        self.states_used = 0
        self._states: Any = None
        self._tree: DeltaTree | None = None
        self._refused: set[int] = set()
        # A hair inside the target, so that rounding does not leave the gap just above it.
        cutoff = objective - abs(objective) * (task.target_gap or 0.0) / 100 * (1 - 1e-6)
        self.proof = new_proof(run, evaluator, task.relaxation, guard, cutoff, floor.value)

    @property
    def bound(self) -> Bound:
        """The best bound so far, with its certificate."""
        return Bound(self.value, self._with_floor(self._states))

    @property
    def unavoidable(self) -> float:
        """What the outages that have no relaxed state are proved to cost, in $/h."""
        return float(np.delete(self.least_penalty, list(self.proof.ranges.outages)).sum())

    def is_open(self) -> bool:
        """Say whether the target is still to be reached."""
        return self.value < self.proof.cutoff

    def join(self, candidates: Ints, count: int) -> int:
        """Give a relaxed state to the first few of some outages that have none. Return how many."""
        joined = self.proof.ranges.outages
        before = len(joined)
        most = min(before + count, self.settings.most_nodes // len(self.run.circuit.nodes))
        for k in candidates.tolist():
            if len(joined) >= most or self.run.clock.remaining <= 0:
                break
            if k in joined or k in self._refused or not can_relax(self.evaluator, k):
                continue
            name = self.evaluator.outages[k].name
            self.run.progress.stage(f"lower bound: relaxing the state after {name}")
            try:
                self.proof.add(k, float(self.least_penalty[k]))
            except UnsoundError as error:
                self._refused.add(k)
                report_fault(
                    self.run.notes,
                    f"The relaxed state after {name}",
                    error,
                    is_proven(self.proof.relaxation),
                )
        return len(joined) - before

    def solve(self) -> bool:
        """Solve the relaxation. Say whether that was progress."""
        return self.run.clock.remaining > 0 and self._plant(self.proof.solve())

    def narrow(self) -> None:
        """Narrow ranges on semidefinite states. Other outages join only when that stalls."""
        idle = 0
        self.proof.relaxation = relaxation_of(self.run, "sdp")
        while (
            self.is_open() and idle < self.settings.idle_narrowings and self.run.clock.remaining > 0
        ):
            if idle or not self.proof.ranges.outages:
                self.join(_broken_by(self.evaluator, self.proof), self.settings.added_outages)
            self.proof.tighten()
            idle = 0 if self.solve() else idle + 1

    def branch(self) -> None:
        """Split the ranges of Δ while that pays."""
        idle = 0
        while (
            self._tree is not None
            and self.is_open()
            and idle < self.settings.idle_splits
            and self.run.clock.remaining > 0
            and self._tree.split()
        ):
            idle = 0 if self._raise_to(self._tree.bound) else idle + 1

    def conditional(self, reach_mw: tuple[float, float]) -> Bound:
        """Bound the problem in which each relaxed outage's Δ stays near that of the dispatch."""
        reach = np.array(reach_mw)[:, None] / self.run.network.base_mva
        assumed = {}
        for k, proven in self.proof.ranges.outages.items():
            if (point := self.guard.dispatch([k])) is not None:
                low, high = proven.signal(point, k) + reach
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
        return self.value - before > self.settings.progress * (self.proof.cutoff - before)

    def _with_floor(self, states: Any) -> dict[str, Any]:
        floor = {"value": self.floor.value, "proof": self.floor.proof}
        return {"kind": "secure", "floor": floor, "states": states}


def soft_floor(
    run: Run, evaluator: ContingencyEvaluator, relaxation: Relaxation, guard: Guard
) -> Bound:
    """Return a bound without outages under GO's objective, whose intact limits are soft.

    The violations get their ranges from a cutoff just above the guard's points.
    """
    least = Costs.of(run.circuit).least(*run.circuit.bounds)
    cutoff = guard.ceiling + guard.margin(guard.ceiling)
    proof = new_proof(run, evaluator, relaxation, guard, cutoff, least)
    try:
        bound = proof.solve().bound
    except UnsoundError as error:
        report_fault(run.notes, "The bound of the intact grid", error, is_proven(relaxation))
        return NO_BOUND
    return Bound(max(bound.value, least), {"kind": "soft", "cutoff": cutoff, "proof": bound.proof})


def new_proof(
    run: Run,
    evaluator: ContingencyEvaluator,
    relaxation: Relaxation,
    guard: Guard,
    cutoff: float,
    floor: float,
) -> SecureBound:
    """Return a proof with no steps yet, of a bound between ``floor`` and ``cutoff``."""
    solver = evaluator.solver
    return SecureBound(
        solver.controls,
        solver.response,
        relaxation,
        cutoff,
        floor,
        guard,
        solver_of(run),
        run.clock,
        run.workers,
    )


def _binding(evaluator: ContingencyEvaluator, best: Trial, importance: Floats) -> Ints:
    """Return the outages that bind or are charged at the dispatch, the most important first."""
    point = best.evaluation
    rows = np.flatnonzero((point.excess > -1e-4) & ~evaluator.solver.is_hard(point.row))
    worst = point.outage[rows[best_of_each(point.limit[rows], point.excess[rows])]]
    charged = np.flatnonzero(point.violation > 0.02 * point.violation.sum() + 1e-4)
    found = np.union1d(worst, charged)
    found = found[importance[found] >= 1e-3 * importance[found].max(initial=0.0)]
    return found[np.argsort(-importance[found], kind="stable")]


def can_relax(evaluator: ContingencyEvaluator, k: int) -> bool:
    """The official rules treat a grid that splits unlike ours do, so that case is left out."""
    state = evaluator.solver.response(k).circuit
    intact = evaluator.intact
    return not evaluator.solver.pricing.is_go or state.island.max() == intact.island.max()


def _broken_by(evaluator: ContingencyEvaluator, proof: SecureBound) -> Ints:
    """Return the outages worst for each limit at the relaxation's set points, the worst first."""
    if proof.point is None:
        return np.zeros(0, int)
    try:
        found = evaluator.evaluate(proof.point, stoppable=True)
    except OutOfTimeError:
        return np.zeros(0, int)
    unsolved = {k: least.violation for k, least in found.unsolved.items()}
    count = len(found.violation)
    flows = ~evaluator.solver.is_hard(found.row)
    matrix = violation_matrix(
        count, found.outage[flows], found.row[flows], found.excess[flows], unsolved
    )
    worst = worst_of_each_limit(matrix)
    worst = worst[matrix[worst].sum(axis=1) > 1e-3]
    return worst[np.argsort(-matrix[worst].sum(axis=1), kind="stable")]
