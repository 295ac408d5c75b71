"""Collect the points of a run that the checker passes, for the guard on its proofs."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from relax.checker.contingency import Terms, judge_outage
from relax.checker.findings import Grade
from relax.circuit.states import point_of, state_of
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation
from relax.convex.exact import ExactPoint, ExactState
from relax.convex.guard import Guard
from relax.intact.checked_points import checked_state
from relax.run.context import Run


class Evaluated(Protocol):
    """An exact point of a search."""

    @property
    def evaluation(self) -> Evaluation:
        """Its outages."""

    @property
    def penalised_objective(self) -> float:
        """Its cost plus penalty, in $/h."""


def secure_guard(
    run: Run,
    evaluator: ContingencyEvaluator,
    best: Sequence[Evaluated],
    others: Sequence[Evaluated] = (),
) -> Guard:
    """Return a guard with some points of a search. An outage is judged when it is first asked for.

    Args:
        best: The points that the raised cutoff is to lie above, the dispatch first.
        others: More points, which are tested wherever they happen to lie below it.
    """
    points = [_SecurePoint(run, evaluator, trial) for trial in (*best, *others)]

    def with_outages(outages: Collection[int]) -> list[ExactPoint]:
        found = (point.with_outages(outages) for point in points)
        return [point for point in found if point is not None]

    ceiling = max(trial.penalised_objective for trial in best)
    names = [outage.name for outage in evaluator.outages]
    price = evaluator.solver.pricing.price
    return Guard(with_outages, ceiling, price, run.notes, names, points[0].with_outages)


class _SecurePoint:
    """One trial, with the checker's verdict on each of its states that has been asked for."""

    def __init__(self, run: Run, evaluator: ContingencyEvaluator, trial: Evaluated) -> None:
        self.evaluator = evaluator
        self.evaluation = trial.evaluation
        reading = run.read(trial.evaluation.base, steps=False)
        self.intact = checked_state(run, reading)
        self.terms = Terms(run.network, reading, run.settings.penalty, len(evaluator.outages))
        self._states: dict[int, ExactState | None] = {}

    def with_outages(self, outages: Collection[int]) -> ExactPoint | None:
        """Return the point, or None unless it has a state for each outage that obeys the rules."""
        states = {}
        for k in outages:
            if k not in self._states:
                self._states[k] = self._judged(k)
            if (state := self._states[k]) is None:
                return None
            states[k] = state
        return None if self.intact is None else ExactPoint(self.intact, states)

    def _judged(self, k: int) -> ExactState | None:
        solver = self.evaluator.solver
        base = self.evaluation.base
        x = self.evaluator.states(self.evaluation, np.array([k])).get(k)
        if x is None:
            return None
        circuit = solver.response(k).circuit
        point = point_of(circuit, x)
        action = self.evaluation.actions.get(k)
        actions = [] if action is None else solver.controls.actions(base, action)
        row, reading = judge_outage(self.terms, solver.outages[k], point, actions)
        breaks_hard_limit = solver.pricing.is_go and row["status"] == "no_solution"
        if breaks_hard_limit or reading.findings.total(Grade.RULE) > 0:
            return None
        state = ExactState(state_of(circuit, point), row["penalty"] + row["redispatch_cost"])
        return (
            state if action is None else replace(state, shifts=solver.controls.shifts(base, action))
        )
