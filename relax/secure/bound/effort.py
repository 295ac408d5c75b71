"""Spend effort on the lower bound of a security-constrained dispatch."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from relax.checker.claims import gap_percent
from relax.contingency.evaluation import ContingencyEvaluator
from relax.convex.guard import Guard, UnsoundError, report_fault
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.registry import is_proven
from relax.intact.target_gap import semidefinite_models
from relax.results.certificate import Bound
from relax.run.context import Run
from relax.secure.bound.explicit import ExplicitSearch
from relax.secure.bound.priced import PricedSearch
from relax.secure.bound.record import Record, Task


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
    run: Run,
    evaluator: ContingencyEvaluator,
    guard: Guard,
    task: Task,
    report: Callable[[float, int, int], None] = lambda bound, cuts, states: None,
) -> Bounds:
    """Raise the bound of the intact grid with relaxed states of some outages.

    Args:
        report: As for :class:`Record`.
    """
    settings = run.settings.proof
    target = task.target_gap
    floor_gap = gap_percent(task.objective, task.floor.value + task.least_penalty.sum()) or 0.0
    record = Record(
        task, target or max(settings.usual_share * floor_gap, settings.small_gap), report
    )
    allowance = max(settings.usual_effort * run.clock.elapsed, settings.least_seconds)
    effort = _Effort(run, evaluator, guard, record, run.clock.elapsed + allowance)
    conditional = None
    if task.delta_range:
        with effort.guarded():
            conditional = effort.conditional(task.delta_range)
    effort.raise_bound()
    if not target and not record.is_open:
        # No proof passes its cutoff, so one that has reached it may be able to prove more.
        record.aim_for(settings.small_gap)
        effort.raise_bound()
    if target and record.is_open:
        run.notes.append(f"The target gap of {target:g} % was not reached.")
    if conditional is not None:
        conditional = Bound(max(conditional.value, record.value), conditional.proof)
    is_cut_short = record.is_open and run.clock.remaining <= 0
    return Bounds(record.bound, conditional, is_cut_short, record.outages_used)


@dataclass(frozen=True, eq=False)
class _Effort:
    """With no target, the bounding loop ends when the run has taken ``usual_end`` seconds."""

    run: Run
    evaluator: ContingencyEvaluator
    guard: Guard
    record: Record
    usual_end: float

    def raise_bound(self) -> None:
        """Take the proofs that suit the grid's size, the most promising first."""
        settings = self.run.settings.proof
        nodes = len(self.run.circuit.nodes)
        proofs = [self._by_cuts, self._by_states]
        if nodes <= settings.explicit_up_to_nodes:
            proofs.reverse()
        tries_both = self.record.task.target_gap and nodes <= settings.narrow_up_to_nodes
        for prove in proofs[: 2 if tries_both else 1]:
            if self.record.is_open and self.run.clock.remaining > 0:
                with self.guarded():
                    prove()

    def conditional(self, reach_mw: tuple[float, float]) -> Bound:
        """Return the bound with each explicit outage's Δ near its value at the dispatch."""
        task = self.record.task
        search = self._explicit(task.objective)
        is_small = len(self.run.circuit.nodes) <= self.run.settings.proof.explicit_up_to_nodes
        search.join(task.binding, self._asked_outages(), controls=is_small)
        if is_small:
            search.narrow(self.run.settings.proof.usual_narrowings)
        else:
            search.solve()
        return search.conditional(reach_mw)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """End the block at a step that excludes a checked point, and keep what came before."""
        try:
            yield
        except UnsoundError as error:
            is_ours = is_proven(self.record.task.relaxation)
            report_fault(self.run.notes, "A step of the bound", error, is_ours)

    def _by_states(self) -> None:
        settings = self.run.settings.proof
        task = self.record.task
        search = self._explicit(self.record.cutoff)
        search.join(task.binding, settings.usual_outages)
        if search.proof.ranges.outages:
            search.narrow(
                settings.asked_narrowings if task.target_gap else settings.usual_narrowings
            )
        if task.target_gap and self.record.is_open:
            search.join(task.binding, self._asked_outages() - settings.usual_outages)
            search.narrow_thoroughly()
            search.branch()

    def _by_cuts(self) -> None:
        task = self.record.task
        clock = self.run.clock
        if task.target_gap or len(task.binding):
            with clock.within(np.inf if task.target_gap else self.usual_end - clock.elapsed):
                search = PricedSearch(self.run, self.evaluator, self.guard, self.record)
                search.search(self._relaxations())

    def _relaxations(self) -> list[Relaxation]:
        """Return the run's own relaxation, and with a target those that are stronger."""
        task = self.record.task
        if not task.target_gap:
            return [task.relaxation]
        stronger = [own for own in semidefinite_models(self.run) if own != task.relaxation]
        return [task.relaxation, *stronger]

    def _explicit(self, cutoff: float) -> ExplicitSearch:
        return ExplicitSearch(self.run, self.evaluator, self.guard, self.record, cutoff)

    def _asked_outages(self) -> int:
        settings = self.run.settings.proof
        room = settings.first_nodes // len(self.run.circuit.nodes)
        return int(np.clip(room, settings.fewest_asked_outages, settings.most_asked_outages))
