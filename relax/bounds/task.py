"""What is to be proved about a secure dispatch, and the proof of it as it grows."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from relax.arrays import Floats, Ints
from relax.bounds.states import StateProof
from relax.contingency.evaluation import ContingencyEvaluator
from relax.convex.guard import Guard
from relax.convex.relaxations.protocol import Relaxation
from relax.intact.target_gap import cutoff_for
from relax.results.certificate import Bound
from relax.run.context import Run


@dataclass(frozen=True, eq=False)
class Task:
    """What is to be proved, and what is known already.

    Attributes:
        intact_bound: A bound with no outages, in $/h.
        objective: The checked cost plus penalty of the dispatch.
        least_penalty: What each outage is proved to cost at any dispatch.
        outages: Those that the objective covers.
        binding: Those that shaped the search, the most important first.
        dispatch: Its intact state.
        report: Hears of each step: the bound in $/h, the cuts, and the explicit outage states.
    """

    run: Run
    evaluator: ContingencyEvaluator
    guard: Guard
    relaxation: Relaxation
    intact_bound: Bound
    objective: float
    least_penalty: Floats
    outages: Ints
    binding: Ints
    dispatch: Floats
    report: Callable[[float, int, int], None]

    def unavoidable(self, relaxed: Collection[int]) -> float:
        """Return what all but some outages are proved to cost, in $/h."""
        return float(np.delete(self.least_penalty, list(relaxed)).sum())

    def states_below(self, cutoff: float) -> StateProof:
        """Return a proof with no steps yet, whose ranges hold below a cutoff in $/h."""
        least = self.intact_bound.value
        return StateProof.of(self.run, self.evaluator, self.relaxation, self.guard, cutoff, least)

    def certificate(self, **parts: Any) -> dict[str, Any]:
        """Return the certificate of some proof that rests on the bound without outages."""
        intact = {"value": self.intact_bound.value, "proof": self.intact_bound.proof}
        return {"kind": "secure", "floor": intact, **parts}


class Proving:
    """What the provers share: the best bound of any of them, and the ranges proved so far.

    Args:
        gap: The one to aim for, in percent.

    Attributes:
        bound: In $/h, with its certificate.
        states: The ranges that hold below the bound which has that gap.
        outages_used: The number of outages whose relaxed states prove ``bound``.
    """

    def __init__(self, task: Task, gap: float) -> None:
        self.task = task
        least = task.intact_bound.value + task.unavoidable(())
        self.bound = Bound(least, task.certificate(states=None))
        self.outages_used = 0
        self.aim_for(gap)

    @property
    def is_open(self) -> bool:
        """Whether the gap is still wider than the one to aim for."""
        return self.bound.value < self.states.cutoff

    @property
    def can_go_on(self) -> bool:
        """Whether it is, and the budget allows another step."""
        return self.is_open and not self.task.run.budget.stop

    def aim_for(self, gap: float) -> None:
        """Move the cutoff to another gap, in percent. The ranges start afresh."""
        self.states = self.task.states_below(cutoff_for(self.task.objective, gap))

    def offer(self, kind: str, bound: Bound, relaxed: Collection[int]) -> bool:
        """Take a bound on the cost and the penalties of some outages. Say if it is the best.

        Args:
            kind: The key of its proof in the certificate.
        """
        value = bound.value + self.task.unavoidable(relaxed)
        if value <= self.bound.value:
            return False
        self.bound = Bound(value, self.task.certificate(**{kind: bound.proof}))
        self.outages_used = len(relaxed)
        return True
