"""The steps that the provers with explicit outage states have in common."""

from __future__ import annotations

from relax.arrays import Ints
from relax.bounds.candidates import can_relax
from relax.bounds.delta_branching import DeltaBranching
from relax.bounds.states import StateProof
from relax.bounds.task import Proving
from relax.convex.guard import UnsoundError, report_fault
from relax.convex.relaxations.registry import is_proven
from relax.results.certificate import Bound


class StateSteps:
    """Works on one proof. Each step stops at the cutoff, or with the budget.

    Args:
        room: The most states that fit in memory.

    Attributes:
        refused: The outages whose states the guard has rejected.
    """

    def __init__(self, proving: Proving, states: StateProof, room: int) -> None:
        self.proving = proving
        self.states = states
        self.task = proving.task
        self.run = self.task.run
        self.settings = self.run.settings.proof
        self.refused: set[int] = set()
        self._room = room
        self._value = self.task.intact_bound.value
        self._branching: DeltaBranching | None = None

    def join(self, candidates: Ints, count: int, controls: bool = True) -> None:
        """Give a relaxed state to the first few of some outages that have none.

        Args:
            controls: Narrow the controls of each as it joins.
        """
        joined = self.states.ranges.outages
        most = min(len(joined) + count, self._room)
        for k in candidates.tolist():
            if len(joined) >= most or self.run.budget.stop:
                break
            if k in joined or k in self.refused or not can_relax(self.task.evaluator, k):
                continue
            name = self.task.evaluator.outages[k].name
            self.run.progress.stage(f"lower bound: relaxing the state after {name}")
            try:
                self.states.add(k, float(self.task.least_penalty[k]), controls)
            except UnsoundError as error:
                self.refused.add(k)
                is_ours = is_proven(self.states.relaxation)
                report_fault(self.run.notes, f"The relaxed state after {name}", error, is_ours)

    def solve(self) -> bool:
        """Solve the relaxation, even if the narrowing has used up the work. Say if that gained."""
        if self.run.clock.remaining <= 0:
            return False
        self._branching = DeltaBranching(self.states, self.states.solve())
        return self._raise_to(self._branching.bound)

    def narrow(self, rounds: int) -> None:
        """Narrow the ranges up to so many times, while that is progress."""
        for _ in range(rounds):
            if self.proving.can_go_on:
                self.states.tighten(errors=False)
                if not self.solve():
                    return

    def branch(self) -> None:
        """Split the ranges of Δ while that pays."""
        branching = self._branching
        idle = 0
        while branching and self.proving.can_go_on and idle < self.settings.idle_splits:
            if not branching.split():
                return
            idle = 0 if self._raise_to(branching.bound) else idle + 1

    def _raise_to(self, bound: Bound) -> bool:
        joined = self.states.ranges.outages
        before = self._value
        self._value = max(before, bound.value)
        self.proving.offer("states", bound, joined)
        self.task.report(self.proving.bound.value, 0, len(joined))
        return self._value - before > self.settings.progress * (self.states.cutoff - before)
