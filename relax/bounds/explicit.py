"""Raise the bound with an explicit relaxed state for each of a few outages.

Such states keep the rules on voltages and converters, and their ranges can be narrowed. That closes
a gap furthest, but each probe solves a whole state, so it suits small grids.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relax.bounds.delta_branching import DeltaBranching
from relax.bounds.state_steps import StateSteps
from relax.bounds.task import Proving
from relax.results.certificate import Bound
from relax.run.clock import Clock


@dataclass(frozen=True)
class ExplicitProver:
    """Gives relaxed states to the outages that bind, and narrows their ranges.

    Attributes:
        outages, narrowings: The number of states, and the most rounds of narrowing.
        room: The most states that fit in memory.
    """

    outages: int
    narrowings: int
    room: int

    def describe(self) -> str:
        """Return what it does, as a sentence."""
        return f"Bound: relax the states of up to {self.outages} outages, and narrow their ranges."

    def run(self, proving: Proving) -> None:
        """Do so, unless the proof has states already."""
        joined = proving.states.ranges.outages
        if joined:
            return
        steps = StateSteps(proving, proving.states, self.room)
        steps.join(proving.task.binding, self.outages)
        if joined:
            steps.narrow(self.narrowings)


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
        steps = StateSteps(proving, states, self.room)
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


def bound_secure_cost(proving: Proving) -> None:
    """Solve the states once more, with no charge for what lies within the tolerance."""
    task = proving.task
    if task.tolerance and proving.states.ranges.outages and task.run.clock.remaining > 0:
        tolerant = proving.states.tolerant()
        proving.offer_secure("states", DeltaBranching(tolerant, tolerant.solve()).bound)
