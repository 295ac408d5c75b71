"""Raise the bound with the bounding Benders loop, which takes outages in by their cuts."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from relax.arrays import Ints
from relax.contingency.evaluation import ContingencyEvaluator
from relax.convex.guard import Guard
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.registry import label_of
from relax.convex.security.benders import BoundingLoop
from relax.convex.security.coupling import dispatch_entries
from relax.convex.security.problem import RelaxedScopf
from relax.intact.convex import solver_of
from relax.run.context import Run
from relax.secure.bound.candidates import broken_by, can_relax
from relax.secure.bound.record import Record


class PricedSearch:
    """Plays rounds of that loop until the cutoff is proved, the time is up, or it stalls."""

    def __init__(
        self, run: Run, evaluator: ContingencyEvaluator, guard: Guard, record: Record
    ) -> None:
        self.run = run
        self.evaluator = evaluator
        self.record = record
        self.settings = run.settings.proof
        solver = evaluator.solver
        task = record.task
        self.loop = BoundingLoop(
            partial(RelaxedScopf, solver.controls, solver.response, task.floor.value),
            record.cutoff,
            task.relaxation,
            guard,
            solver_of(run),
            evaluator.workers,
            self.settings,
        )
        self._join(task.binding, self.settings.first_priced)

    def search(self, relaxations: Sequence[Relaxation]) -> None:
        """Go on with each of some relaxations in turn, and with more outages where one stalls."""
        joining_pays = True
        for relaxation in relaxations:
            if not self._can_go_on():
                return
            self.run.progress.stage(f"lower bound: cuts from the {label_of(relaxation)}")
            self.loop.use(relaxation)
            self._play()
            if joining_pays or relaxation is relaxations[-1]:
                joining_pays = self._widen()

    def _widen(self) -> bool:
        """Let more outages join while that is progress. Say whether it ever was."""
        has_paid = False
        while self._can_go_on() and self._join(self._broken(), self.settings.added_outages):
            if not self._play():
                break
            has_paid = True
        return has_paid

    def _play(self) -> bool:
        """Play until the last few rounds have gained too little. Say whether any gained enough."""
        loop = self.loop
        settings = self.settings
        joined = loop.ranges.outages
        window = settings.idle_rounds + len(joined) // max(settings.priced_states, 1)
        values = [loop.value]
        while self._can_go_on() and loop.round():
            before = self.record.value
            self.record.offer("cuts", loop.bound(), joined)
            if self.record.value > before:
                self.record.report(self.record.value, len(loop.pool), 0)
            values.append(loop.value)
            if len(values) > window and not self._is_progress(values[-1 - window]):
                break
        return self._is_progress(values[0])

    def _is_progress(self, earlier: float) -> bool:
        room = self.record.cutoff - self.loop.value
        return self.loop.value - earlier > self.settings.round_progress * room

    def _join(self, candidates: Ints, count: int) -> bool:
        """Price the first few of some outages that are new. Say whether there were any."""
        joined = self.loop.ranges.outages
        before = len(joined)
        for k in candidates.tolist():
            if len(joined) < before + count and k not in joined and can_relax(self.evaluator, k):
                self.loop.add(k, float(self.record.task.least_penalty[k]))
        return len(joined) > before

    def _broken(self) -> Ints:
        """Return the outages that the exact equations find broken at the master's powers."""
        powers = self.loop.dispatch
        if powers is None:
            return self.record.task.binding
        x = self.record.task.dispatch.copy()
        x[dispatch_entries(self.loop.ranges)] = powers
        return broken_by(self.evaluator, x, self.loop.ranges.outages)

    def _can_go_on(self) -> bool:
        return self.record.is_open and self.run.clock.remaining > 0
