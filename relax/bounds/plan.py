"""Run the provers that a strategy has chosen, in turn."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import floor, inf, log10
from typing import Protocol

from relax.bounds.explicit import DeltaRangeProver, bound_secure_cost
from relax.bounds.semidefinite import IntactProver
from relax.bounds.task import Proving, Task
from relax.convex.guard import UnsoundError, report_fault
from relax.convex.relaxations.registry import is_proven
from relax.results.certificate import Bound


class BoundProver(Protocol):
    """A way to raise the bound."""

    def describe(self) -> str:
        """Return what it does, as a sentence."""

    def run(self, proving: Proving) -> None:
        """Offer whatever it proves."""


@dataclass(frozen=True)
class WhileWide:
    """Provers that are worth their time only on a wide gap.

    Attributes:
        gap, work: They stop at this gap in percent, or after so many nominal seconds.
    """

    provers: tuple[BoundProver, ...]
    gap: float
    work: float = inf

    def describe(self) -> str:
        """Return what it does, as a sentence."""
        sentences = (own.describe().removeprefix("Bound: ") for own in self.provers)
        steps = ", then ".join(sentence.removesuffix(".") for sentence in sentences)
        limit = f", for up to {self.work:.0f} nominal seconds" if self.work < inf else ""
        return f"Bound, while the gap is above {self.gap:g} %{limit}: {steps}."

    def run(self, proving: Proving) -> None:
        """Run them in turn, unless the penalty exceeds the cost. They prove little about that."""
        task = proving.task
        if task.objective - task.cost > abs(task.cost):
            return
        with proving.content_with(self.gap), task.run.budget.within(self.work):
            _run_in_turn(self.provers, proving)


@dataclass(frozen=True)
class Target:
    """The further work towards a target gap.

    Attributes:
        gap, work: In percent, and the most in nominal seconds.
    """

    provers: tuple[BoundProver, ...]
    gap: float
    work: float


@dataclass(frozen=True)
class ProofPlan:
    """The work on one lower bound.

    Attributes:
        provers: They aim for a share of the gap that the intact grid leaves.
        again_within: If they get there within so many nominal seconds, they aim for a small gap.
        intact: Raises the bound of the intact grid before them.
        target: Follows them, so that it never ends with less than they prove.
        conditional: Proves the bound under a range of Δ, if that is wanted.
    """

    provers: tuple[BoundProver, ...]
    again_within: float = inf
    intact: IntactProver | None = None
    target: Target | None = None
    conditional: DeltaRangeProver | None = None

    def describe(self) -> list[str]:
        """Return a sentence for each step."""
        steps = [own.describe() for own in (self.intact, self.conditional, *self.provers) if own]
        if self.target:
            steps.append(f"Until the gap is {self.target.gap:g} %:")
            steps += [f"  {prover.describe()}" for prover in self.target.provers]
        return steps

    def run(self, task: Task) -> tuple[Proving, Bound | None]:
        """Raise the bound of the intact grid. Also return the conditional bound."""
        settings = task.run.settings.proof
        budget = task.run.budget
        task = self.intact.run(task) if self.intact else task
        share = _two_digits(settings.usual_share * task.gap_of(task.intact_bound.value))
        proving = Proving(task, max(share, settings.small_gap))
        conditional = None
        if self.conditional:
            with _guarded(task):
                conditional = self.conditional.run(proving)

        before = budget.spent
        _raise_bound(self.provers, proving)
        if not proving.is_open and budget.spent - before <= self.again_within:
            # No proof passes its cutoff, so one that has reached it may be able to prove more.
            proving.aim_for(settings.small_gap)
            _raise_bound(self.provers, proving)
        if self.target:
            budget.has_run_out = False
            proving.aim_for(self.target.gap)
            with budget.within(self.target.work):
                _raise_bound(self.target.provers, proving)
        if conditional is not None:
            conditional = Bound(max(conditional.value, proving.bound.value), conditional.proof)
        return proving, conditional


def _two_digits(gap: float) -> float:
    """Round a gap down to two significant digits."""
    unit = 10.0 ** (floor(log10(gap)) - 1) if gap > 0 else 1.0
    return unit * floor(gap / unit)


def _raise_bound(provers: Sequence[BoundProver], proving: Proving) -> None:
    steps = len(proving.states.prover.steps)
    _run_in_turn(provers, proving)
    if len(proving.states.prover.steps) > steps:
        with _guarded(proving.task):
            bound_secure_cost(proving)


def _run_in_turn(provers: Sequence[BoundProver], proving: Proving) -> None:
    for prover in provers:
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
