"""Collect the points of a run that the checker passes, for the guard on its proofs."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from relax.arrays import Floats
from relax.benders.loop import Trial
from relax.checker.contingency import Terms, judge_outage
from relax.checker.findings import Grade
from relax.checker.official import base_penalty
from relax.checker.physics import Reading, generation_cost
from relax.convex.exact import ExactPoint, ExactState
from relax.convex.guard import Guard
from relax.network.costs import Costs
from relax.network.states import point_of, state_of
from relax.problems.run import Run
from relax.security.assessment import Assessor

#: In the intact grid, a violation is taken to be worth at most this many typical marginal costs.
_DEAREST_LIMIT = 100.0


def intact_guard(run: Run, states: Sequence[Floats | None]) -> Guard:
    """Return a guard with those of some intact states that the checker passes."""
    checked = [_intact_state(run, run.read(x, steps=False)) for x in states if x is not None]
    points = [ExactPoint(state) for state in checked if state is not None]
    ceiling = max((point.objective() for point in points), default=0.0)
    price = _DEAREST_LIMIT * Costs.of(run.circuit).scale
    return Guard(lambda outages: points, ceiling, price, run.notes)


def secure_guard(
    run: Run, assessor: Assessor, best: Sequence[Trial], others: Sequence[Trial] = ()
) -> Guard:
    """Return a guard with some points of a search. An outage is judged when it is first asked for.

    Args:
        best: The points that the raised cutoff is to lie above, the dispatch first.
        others: More points, which are tested wherever they happen to lie below it.
    """
    points = [_SecurePoint(run, assessor, trial) for trial in (*best, *others)]

    def with_outages(outages: Collection[int]) -> list[ExactPoint]:
        found = (point.with_outages(outages) for point in points)
        return [point for point in found if point is not None]

    ceiling = max(trial.merit for trial in best)
    names = [outage.name for outage in assessor.outages]
    price = assessor.solver.pricing.price
    return Guard(with_outages, ceiling, price, run.notes, names, points[0].with_outages)


def _intact_state(run: Run, reading: Reading) -> ExactState | None:
    if not run.allows(reading):
        return None
    charge = generation_cost(run.network, reading)
    charge += base_penalty(run.network, reading.point) if run.is_official else 0.0
    return ExactState(state_of(run.circuit, reading.point), charge)


class _SecurePoint:
    """One trial, with the checker's verdict on each of its states that has been asked for."""

    def __init__(self, run: Run, assessor: Assessor, trial: Trial) -> None:
        self.assessor = assessor
        self.assessment = trial.assessment
        reading = run.read(trial.proposal.x, steps=False)
        self.intact = _intact_state(run, reading)
        self.terms = Terms(run.network, reading, run.options["penalty"], len(assessor.outages))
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
        solver = self.assessor.solver
        base = self.assessment.base
        x = self.assessor.states(self.assessment, np.array([k])).get(k)
        if x is None:
            return None
        circuit = solver.response(k).circuit
        point = point_of(circuit, x)
        move = self.assessment.moves.get(k)
        actions = [] if move is None else solver.levers.actions(base, move)
        row, reading = judge_outage(self.terms, solver.outages[k], point, actions)
        breaks_hard_limit = solver.pricing.official and row["status"] == "no_solution"
        if breaks_hard_limit or reading.findings.total(Grade.RULE) > 0:
            return None
        state = ExactState(state_of(circuit, point), row["penalty"] + row["redispatch_cost"])
        return state if move is None else replace(state, shifts=solver.levers.shifts(base, move))
