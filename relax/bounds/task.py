"""What is to be proved about a secure dispatch, and the proof of it as it grows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from relax.arrays import Floats, Ints
from relax.bounds.states import StateProof
from relax.checker.claims import gap_percent
from relax.contingency.evaluation import ContingencyEvaluator
from relax.convex.guard import Guard, UnsoundError
from relax.convex.relaxations.protocol import Relaxation
from relax.intact.target_gap import cutoff_for
from relax.results.certificate import Bound
from relax.run.context import Run


@dataclass(frozen=True, eq=False)
class Task:
    """What is to be proved, and what is known already.

    Attributes:
        intact_bound: A bound with no outages, in $/h.
        objective, cost: The checked cost of the dispatch, with its penalty and without.
        is_secure: The checker finds it secure in the outages that the objective covers.
        least_penalty: What each outage is proved to cost at any dispatch.
        outages: Those that the objective covers.
        binding: Those that shaped the search, the most important first.
        dispatch, prices: Its intact state, and the multipliers of its balances if they are known.
        intact_optimum: The exact optimum without outages, if it is known. It is a local one.
        tolerance: In per unit. Unless it is 0, the outage states also bound the cost of the
            dispatches that are secure within it.
        report: Hears of each step: the bound in $/h, the cuts, and the explicit outage states.
        head_start: By how much ``intact_bound`` exceeds what ``relaxation`` proves of it.
    """

    run: Run
    evaluator: ContingencyEvaluator
    guard: Guard
    relaxation: Relaxation
    intact_bound: Bound
    objective: float
    cost: float
    is_secure: bool
    least_penalty: Floats
    outages: Ints
    binding: Ints
    dispatch: Floats
    prices: Floats | None
    intact_optimum: float | None
    tolerance: float
    report: Callable[[float, int, int], None]
    head_start: float = 0.0

    def gap_of(self, bound: float) -> float:
        """Return the gap that a bound without outages leaves, in percent."""
        return gap_percent(self.objective, bound + self.unavoidable(())) or 0.0

    def unavoidable(self, relaxed: Collection[int]) -> float:
        """Return what all but some outages are proved to cost, in $/h."""
        return float(np.delete(self.least_penalty, list(relaxed)).sum())

    def states_below(self, cutoff: float) -> StateProof:
        """Return a proof with no steps yet, whose ranges hold below a cutoff in $/h."""
        least = self.intact_bound.value
        return StateProof.of(
            self.run, self.evaluator, self.relaxation, self.guard, cutoff, least, self.tolerance
        )

    def certificate(self, **parts: Any) -> dict[str, Any]:
        """Return the certificate of some proof that rests on the bound without outages."""
        intact = {"value": self.intact_bound.value, "proof": self.intact_bound.proof}
        return {"kind": "secure", "floor": intact, **parts}


class Proving:
    """What the provers share: the best bound of any of them, and the ranges proved so far.

    Args:
        gap: The one to aim for, in percent.

    Attributes:
        bound, secure_bound: On cost plus penalty, and on the cost of being secure. Each is in $/h,
            with its certificate.
        states: The ranges that hold below the bound which has that gap.
        outages_used: The number of outages whose relaxed states prove ``bound``.
    """

    def __init__(self, task: Task, gap: float) -> None:
        self.task = task
        least = task.intact_bound.value + task.unavoidable(())
        self.bound = Bound(least, task.certificate(states=None))
        self.secure_bound = Bound(task.intact_bound.value, task.certificate(states=None))
        self.outages_used = 0
        self._enough = np.inf
        self.states = task.states_below(cutoff_for(task.objective, gap))

    @property
    def is_open(self) -> bool:
        """Whether the gap is still wider than the one to aim for."""
        return self.bound.value < self.states.cutoff

    @property
    def can_go_on(self) -> bool:
        """Whether it is, and the budget allows another step."""
        return self.is_open and self.bound.value < self._enough and not self.task.run.budget.stop

    @contextmanager
    def content_with(self, gap: float) -> Iterator[None]:
        """Let no step start inside the block once the gap is this small, in percent."""
        self._enough = cutoff_for(self.task.objective, gap)
        try:
            yield
        finally:
            self._enough = np.inf

    def aim_for(self, gap: float) -> None:
        """Move the cutoff to another gap, in percent. For a smaller one the ranges start afresh."""
        cutoff = cutoff_for(self.task.objective, gap)
        if cutoff > self.states.cutoff:
            self.states = self.task.states_below(cutoff)
        self.states.lower_cutoff(cutoff)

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

    def offer_secure(self, kind: str, bound: Bound) -> None:
        """Take a bound on the cost of being secure.

        Raises:
            UnsoundError: The dispatch is secure, and costs less.
        """
        cost = self.task.cost
        if self.task.is_secure and bound.value > cost + self.task.guard.margin(cost):
            raise UnsoundError(f"it gives {bound.value:.8g}, above a secure cost of {cost:.8g}")
        certificate = self.task.certificate(**{kind: bound.proof})
        self.secure_bound = self.secure_bound.or_better(Bound(bound.value, certificate))
