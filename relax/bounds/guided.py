"""Narrow semidefinite outage states where the exact equations show that the relaxation cheats.

Each round solves the outages exactly at the relaxed dispatch. An outage that is secure there cannot
raise the bound, however tight its relaxed state becomes. So the round goes to the most violated
ones, and within each to the branches that burn the most.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from relax.arrays import Floats, Ints
from relax.bounds.candidates import broken_at, can_relax, evaluated_at
from relax.bounds.state_steps import StateSteps
from relax.bounds.task import Proving
from relax.contingency.evaluation import Evaluation
from relax.convex.tightening import worth_of_burning
from relax.intact.convex import relaxation_of

#: A round narrows this many outages. Few are best, as each moves the relaxed dispatch.
_OUTAGES_PER_ROUND = 2
#: Each narrowing of an outage multiplies its priority by the first figure. The second is the part
#: of that handicap's exponent which lasts a round.
_HANDICAP = 0.3
_RECENCY = 0.7
#: The priority of an outage that has no state, and does not bind at the dispatch.
_STRANGER = 0.5
#: An outage that is secure at the relaxed dispatch counts as violated by this, in per unit.
_LEAST_VIOLATION = 1e-6
#: The errors of an outage's rules are narrowed once it has had this many rounds without them.
_ROUNDS_BEFORE_ERRORS = 2
#: The set points are probed on all states at once, which is dear, so only in every so many rounds.
_SET_POINT_INTERVAL = 3
#: The intact grid's branches are probed in every round while it has this part of the open gap.
_INTACT_SHARE = 0.3


@dataclass(frozen=True)
class GuidedProver:
    """Goes on from the states that an earlier prover has left.

    Attributes:
        room: The most states that fit in memory.
        branches: When narrowing stalls, split the ranges of Δ.
    """

    room: int
    branches: bool

    def describe(self) -> str:
        """Return what it does, as a sentence."""
        ending = ", and then branch on Δ" if self.branches else ""
        return f"Bound: narrow SDP states of the outages that the relaxed dispatch breaks{ending}."

    def run(self, proving: Proving) -> None:
        """Work until the cutoff is proved, the budget is spent, or no step pays."""
        task = proving.task
        states = proving.states
        states.relaxation = relaxation_of(task.run, "sdp")
        steps = StateSteps(proving, states, self.room)
        rounds = _Rounds(steps)
        steps.solve()
        idle = 0
        while proving.can_go_on and idle < steps.settings.idle_narrowings:
            found = evaluated_at(task.evaluator, task.outages, states.point)
            if found is None:
                break
            rounds.narrow(found, has_stalled=idle > 0)
            idle = 0 if steps.solve() else idle + 1
        if self.branches:
            steps.branch()


class _Rounds:
    """Chooses what each round narrows."""

    def __init__(self, steps: StateSteps) -> None:
        self.steps = steps
        self.task = steps.task
        self._number = 0
        self._narrowings: Counter[int] = Counter()
        self._recent: Floats = np.zeros(len(self.task.evaluator.outages))

    def narrow(self, found: Evaluation, has_stalled: bool) -> None:
        """Take one round, given the exact outage states at the relaxed dispatch."""
        states = self.steps.states
        evaluator = self.task.evaluator
        chosen = self._most_violated(found)
        self.steps.join(chosen, len(chosen), controls=False)

        self._number += 1
        is_due = has_stalled or self._number % _SET_POINT_INTERVAL == 0
        if is_due or self._is_intact_loose():
            states.tighten_intact(worth_of_burning(evaluator.intact, self.task.prices))
        if is_due:
            states.tighten_set_points()

        self._recent *= _RECENCY
        self._recent[chosen] += 1
        for k in chosen.tolist():
            if k in states.ranges.outages:
                errors = self._narrowings[k] >= _ROUNDS_BEFORE_ERRORS
                states.tighten_outage(k, errors)
                self._narrowings[k] += 1

    def _most_violated(self, found: Evaluation) -> Ints:
        evaluator = self.task.evaluator
        known = np.union1d(list(self.steps.states.ranges.outages), self.task.binding)
        listed = np.union1d(known, broken_at(evaluator, found)).astype(int).tolist()
        usable = [k for k in listed if k not in self.steps.refused and can_relax(evaluator, k)]
        outages = np.array(usable, int)
        priority = (found.violation + _LEAST_VIOLATION)[outages] * _HANDICAP ** self._recent[
            outages
        ]
        priority[~np.isin(outages, known)] *= _STRANGER
        return outages[np.argsort(-priority, kind="stable")[:_OUTAGES_PER_ROUND]]

    def _is_intact_loose(self) -> bool:
        bound = self.steps.proving.bound.value
        optimum = self.task.intact_optimum
        return optimum is not None and optimum - bound > _INTACT_SHARE * (
            self.task.objective - bound
        )
