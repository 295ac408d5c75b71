"""Run the provers that a strategy has chosen, in turn."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from relax.bounds.benders import BendersProver
from relax.bounds.explicit import DeltaRangeProver, ExplicitProver
from relax.bounds.task import Proving, Task
from relax.checker.claims import gap_percent
from relax.convex.guard import UnsoundError, report_fault
from relax.convex.relaxations.registry import is_proven
from relax.results.certificate import Bound


@dataclass(frozen=True)
class ProofPlan:
    """The work on one lower bound.

    Attributes:
        target_gap: In percent. Without one the provers aim for a share of the gap that they find.
        work: The most for all of them, in nominal seconds.
        conditional: Proves the bound under a range of Δ, if that is wanted.
    """

    provers: tuple[ExplicitProver | BendersProver, ...]
    target_gap: float | None
    work: float
    conditional: DeltaRangeProver | None = None

    def describe(self) -> list[str]:
        """Return a sentence for each step."""
        return [prover.describe() for prover in (self.conditional, *self.provers) if prover]

    def run(self, task: Task) -> tuple[Proving, Bound | None]:
        """Raise the bound of the intact grid. Also return the conditional bound."""
        settings = task.run.settings.proof
        gap = gap_percent(task.objective, task.intact_bound.value + task.unavoidable(())) or 0.0
        aim = self.target_gap or max(settings.usual_share * gap, settings.small_gap)
        proving = Proving(task, aim)
        conditional = None
        with task.run.budget.within(self.work):
            if self.conditional:
                with _guarded(task):
                    conditional = self.conditional.run(proving)
            self._raise_bound(proving)
            if not self.target_gap and not proving.is_open:
                # No proof passes its cutoff, so one that has reached it may be able to prove more.
                proving.aim_for(settings.small_gap)
                self._raise_bound(proving)
        if conditional is not None:
            conditional = Bound(max(conditional.value, proving.bound.value), conditional.proof)
        return proving, conditional

    def _raise_bound(self, proving: Proving) -> None:
        for prover in self.provers:
            if proving.can_go_on:
                with _guarded(proving.task):
                    prover.run(proving)


@contextmanager
def _guarded(task: Task) -> Iterator[None]:
    """End the block at a step that excludes a checked point, and keep what came before."""
    try:
        yield
    except UnsoundError as error:
        report_fault(task.run.notes, "A step of the bound", error, is_proven(task.relaxation))
