"""Raise the bound with an explicit relaxed state for each of a few outages.

Such states keep the rules on voltages and converters, and their ranges can be narrowed. That closes
a gap furthest, but each probe solves a whole state, so it suits small grids.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relax.arrays import Ints
from relax.bounds.candidates import broken_by, can_relax
from relax.bounds.delta_branching import DeltaBranching
from relax.bounds.states import StateProof
from relax.bounds.task import Proving
from relax.convex.guard import UnsoundError, report_fault
from relax.convex.relaxations.registry import is_proven
from relax.intact.convex import relaxation_of
from relax.results.certificate import Bound
from relax.run.clock import Clock


@dataclass(frozen=True)
class ExplicitProver:
    """Gives relaxed states to the outages that bind, and narrows their ranges.

    Attributes:
        outages, narrowings: The number of states, and the most rounds of narrowing.
        room: The most states that fit in memory.
        further_outages: If a gap is left, so many more join, and the proof goes on with
            semidefinite states and by branching. None to stop there.
    """

    outages: int
    narrowings: int
    room: int
    further_outages: int | None = None

    def describe(self) -> str:
        """Return what it does, as a sentence."""
        text = f"Bound: relax the states of up to {self.outages} outages, and narrow their ranges."
        if self.further_outages is None:
            return text
        return f"{text} While the gap is open, add outages, use SDP states, and branch on Δ."

    def run(self, proving: Proving) -> None:
        """Work until the cutoff is proved, the budget is spent, or no step pays."""
        steps = _Steps(proving, proving.states, self.room)
        steps.join(proving.task.binding, self.outages)
        if proving.states.ranges.outages:
            steps.narrow(self.narrowings)
        if self.further_outages is not None and proving.is_open:
            steps.join(proving.task.binding, self.further_outages)
            steps.narrow_thoroughly()
            steps.branch()


@dataclass(frozen=True)
class DeltaRangeProver:
    """Bounds the problem in which each relaxed outage's Δ stays near that of the dispatch.

    Attributes:
        reach_mw: How far below and above.
        outages, narrowings, room: As for :class:`ExplicitProver`.
    """

    reach_mw: tuple[float, float]
    outages: int
    narrowings: int
    room: int

    def describe(self) -> str:
        """Return what it does, as a sentence."""
        return f"Conditional bound: relax up to {self.outages} outages, with Δ in its given range."

    def run(self, proving: Proving) -> Bound:
        """Return the conditional bound. What holds without the condition is kept too."""
        task = proving.task
        states = task.states_below(task.objective)
        steps = _Steps(proving, states, self.room)
        steps.join(task.binding, self.outages, controls=self.narrowings > 0)
        if self.narrowings:
            steps.narrow(self.narrowings)
        else:
            steps.solve()

        reach = np.array(self.reach_mw)[:, None] / task.run.network.base_mva
        joined = states.ranges.outages
        assumed = {}
        for k, proven in joined.items():
            if (point := task.guard.dispatch([k])) is not None:
                low, high = proven.signal(point, k) + reach
                assumed[k] = (low, high)
        bound = states.solve(assumed, Clock()).bound
        ranges = [{"outage": k, "low": low, "high": high} for k, (low, high) in assumed.items()]
        proof = states.with_steps({"assumed": ranges, "proof": bound.proof})
        return Bound(bound.value + task.unavoidable(joined), task.certificate(states=proof))


class _Steps:
    """The steps that both of those take. Each stops at the cutoff, or with the budget."""

    def __init__(self, proving: Proving, states: StateProof, room: int) -> None:
        self.proving = proving
        self.states = states
        self.task = proving.task
        self.run = self.task.run
        self.settings = self.run.settings.proof
        self._room = room
        self._value = self.task.intact_bound.value
        self._branching: DeltaBranching | None = None
        self._refused: set[int] = set()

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
            if k in joined or k in self._refused or not can_relax(self.task.evaluator, k):
                continue
            name = self.task.evaluator.outages[k].name
            self.run.progress.stage(f"lower bound: relaxing the state after {name}")
            try:
                self.states.add(k, float(self.task.least_penalty[k]), controls)
            except UnsoundError as error:
                self._refused.add(k)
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

    def narrow_thoroughly(self) -> None:
        """Narrow ranges on semidefinite states. Other outages join only when that stalls."""
        states = self.states
        states.relaxation = relaxation_of(self.run, "sdp")
        idle = 0
        while self.proving.can_go_on and idle < self.settings.idle_narrowings:
            if idle or not states.ranges.outages:
                joined = states.ranges.outages
                broken = broken_by(self.task.evaluator, self.task.outages, states.point, joined)
                self.join(broken, self.settings.added_outages, controls=False)
            states.tighten()
            idle = 0 if self.solve() else idle + 1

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
