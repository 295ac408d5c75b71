"""Raise the bound with an explicit relaxed state for each of a few outages.

Such states keep the rules on voltages and converters, and their ranges can be narrowed. That closes
a gap furthest, but each probe solves a whole state, so it suits small grids.
"""

from __future__ import annotations

import numpy as np

from relax.arrays import Ints
from relax.contingency.evaluation import ContingencyEvaluator
from relax.convex.guard import Guard, UnsoundError, report_fault
from relax.convex.relaxations.registry import is_proven
from relax.convex.security.branching import DeltaTree
from relax.intact.convex import relaxation_of
from relax.results.certificate import Bound
from relax.run.clock import Clock
from relax.run.context import Run
from relax.secure.bound.candidates import broken_by, can_relax
from relax.secure.bound.floor import new_proof
from relax.secure.bound.record import Record


class ExplicitSearch:
    """The steps of that proof. Each stops at the cutoff or at the time limit.

    Args:
        cutoff: In $/h. The ranges hold for the solutions below it.
    """

    def __init__(
        self, run: Run, evaluator: ContingencyEvaluator, guard: Guard, record: Record, cutoff: float
    ) -> None:
        self.run = run
        self.evaluator = evaluator
        self.guard = guard
        self.record = record
        self.settings = run.settings.proof
        task = record.task
        self.proof = new_proof(run, evaluator, task.relaxation, guard, cutoff, task.floor.value)
        self._value = task.floor.value
        self._tree: DeltaTree | None = None
        self._refused: set[int] = set()

    def join(self, candidates: Ints, count: int, controls: bool = True) -> None:
        """Give a relaxed state to the first few of some outages that have none.

        Args:
            controls: Narrow the controls of each as it joins.
        """
        joined = self.proof.ranges.outages
        most = min(len(joined) + count, self.settings.most_nodes // len(self.run.circuit.nodes))
        for k in candidates.tolist():
            if len(joined) >= most or self.run.clock.remaining <= 0:
                break
            if k in joined or k in self._refused or not can_relax(self.evaluator, k):
                continue
            name = self.evaluator.outages[k].name
            self.run.progress.stage(f"lower bound: relaxing the state after {name}")
            try:
                self.proof.add(k, float(self.record.task.least_penalty[k]), controls)
            except UnsoundError as error:
                self._refused.add(k)
                is_ours = is_proven(self.proof.relaxation)
                report_fault(self.run.notes, f"The relaxed state after {name}", error, is_ours)

    def solve(self) -> bool:
        """Solve the relaxation. Say whether that was progress."""
        if self.run.clock.remaining <= 0:
            return False
        self._tree = DeltaTree(self.proof, self.proof.solve())
        return self._raise_to(self._tree.bound)

    def narrow(self, rounds: int) -> None:
        """Narrow the ranges up to so many times, while that is progress."""
        for _ in range(rounds):
            if self._can_go_on():
                self.proof.tighten(errors=False)
                if not self.solve():
                    return

    def narrow_thoroughly(self) -> None:
        """Narrow ranges on semidefinite states. Other outages join only when that stalls."""
        idle = 0
        self.proof.relaxation = relaxation_of(self.run, "sdp")
        while self._can_go_on() and idle < self.settings.idle_narrowings:
            if idle or not self.proof.ranges.outages:
                broken = broken_by(self.evaluator, self.proof.point, self.proof.ranges.outages)
                self.join(broken, self.settings.added_outages, controls=False)
            self.proof.tighten()
            idle = 0 if self.solve() else idle + 1

    def branch(self) -> None:
        """Split the ranges of Δ while that pays."""
        idle = 0
        while (
            self._tree is not None
            and self._can_go_on()
            and idle < self.settings.idle_splits
            and self._tree.split()
        ):
            idle = 0 if self._raise_to(self._tree.bound) else idle + 1

    def conditional(self, reach_mw: tuple[float, float]) -> Bound:
        """Bound the problem in which each relaxed outage's Δ stays near that of the dispatch."""
        reach = np.array(reach_mw)[:, None] / self.run.network.base_mva
        joined = self.proof.ranges.outages
        assumed = {}
        for k, proven in joined.items():
            if (point := self.guard.dispatch([k])) is not None:
                low, high = proven.signal(point, k) + reach
                assumed[k] = (low, high)
        bound = self.proof.solve(assumed, Clock()).bound
        ranges = [{"outage": k, "low": low, "high": high} for k, (low, high) in assumed.items()]
        states = self.proof.with_steps({"assumed": ranges, "proof": bound.proof})
        value = bound.value + self.record.unavoidable(joined)
        return Bound(value, self.record.with_floor(states=states))

    def _can_go_on(self) -> bool:
        return self.record.is_open and self.run.clock.remaining > 0

    def _raise_to(self, bound: Bound) -> bool:
        joined = self.proof.ranges.outages
        before = self._value
        self._value = max(before, bound.value)
        self.record.offer("states", bound, joined)
        self.record.report(self.record.value, 0, len(joined))
        return self._value - before > self.settings.progress * (self.proof.cutoff - before)
