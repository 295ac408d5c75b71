"""What is to be proved about a secure dispatch, and the best that has been."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from relax.arrays import Floats, Ints
from relax.convex.relaxations.protocol import Relaxation
from relax.intact.target_gap import cutoff_for
from relax.results.certificate import Bound


@dataclass(frozen=True, eq=False)
class Task:
    """What is to be proved, and what is known already.

    Attributes:
        floor: A bound with no outages, in $/h.
        objective: The checked cost plus penalty of the dispatch.
        least_penalty: What each outage is proved to cost at any dispatch.
        binding: The outages that shaped the search, the most important first.
        dispatch: Its intact state.
        target_gap, delta_range: As for :func:`relax.scopf`.
    """

    relaxation: Relaxation
    floor: Bound
    objective: float
    least_penalty: Floats
    binding: Ints
    dispatch: Floats
    target_gap: float | None
    delta_range: tuple[float, float] | None


class Record:
    """The best bound so far, of any of the searches.

    Args:
        gap: The one to aim for, in percent.
        report: Hears of each step: the bound in $/h, the cuts, and the explicit outage states.

    Attributes:
        value, cutoff: The bound, and the one that has that gap, in $/h.
        outages_used: The number of outages whose relaxed states prove it.
    """

    def __init__(self, task: Task, gap: float, report: Callable[[float, int, int], None]) -> None:
        self.task = task
        self.report = report
        self.cutoff = cutoff_for(task.objective, gap)
        self.value = task.floor.value + self.unavoidable(())
        self.outages_used = 0
        self._proof: dict[str, Any] = self.with_floor(states=None)

    @property
    def bound(self) -> Bound:
        """That bound, with its certificate."""
        return Bound(self.value, self._proof)

    @property
    def is_open(self) -> bool:
        """Whether the gap is still wider than the one to aim for."""
        return self.value < self.cutoff

    def aim_for(self, gap: float) -> None:
        """Move the cutoff to another gap, in percent."""
        self.cutoff = cutoff_for(self.task.objective, gap)

    def unavoidable(self, relaxed: Collection[int]) -> float:
        """Return what all but some outages are proved to cost, in $/h."""
        return float(np.delete(self.task.least_penalty, list(relaxed)).sum())

    def offer(self, kind: str, bound: Bound, relaxed: Collection[int]) -> None:
        """Keep a bound on the cost and the charges of some outages, if it gives a better one.

        Args:
            kind: The key of its proof in the certificate.
        """
        value = bound.value + self.unavoidable(relaxed)
        if value > self.value:
            self.value = value
            self.outages_used = len(relaxed)
            self._proof = self.with_floor(**{kind: bound.proof})

    def with_floor(self, **parts: Any) -> dict[str, Any]:
        """Return the certificate of some proof that rests on the bound without outages."""
        floor = {"value": self.task.floor.value, "proof": self.task.floor.proof}
        return {"kind": "secure", "floor": floor, **parts}
