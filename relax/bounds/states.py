"""Relaxed states of some outages, with the steps that narrow their ranges."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

import numpy as np

from relax.arrays import Floats
from relax.contingency.evaluation import ContingencyEvaluator
from relax.convex.builder import value
from relax.convex.flow_ranges import LooseBranches, branch_looseness
from relax.convex.guard import Guard, UnsoundError
from relax.convex.narrowing import Assumed, Problem, Prover, Step
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.security.problem import (
    CONTROLS,
    ERRORS,
    JOIN,
    JOIN_CONTROLS,
    SET_POINTS,
    SUPPLY,
    RelaxedScopf,
)
from relax.convex.solver import QUICK, ROUGH
from relax.convex.solvers.answer import Answer
from relax.convex.tightness import recover_state
from relax.intact.convex import solver_of
from relax.results.certificate import Bound
from relax.run.budget import Budget
from relax.run.clock import Clock
from relax.run.context import Run

#: The branches of each state that a round probes, if they burn more than this in per unit.
_BRANCHES_PER_ROUND = 10
_LEAST_BURNT = 1e-5
_PROBES_AT_A_TIME = 4


@dataclass(frozen=True, eq=False)
class SolvedStates:
    """A solved relaxation. All but the bound are empty unless the solver converged.

    Attributes:
        bound: With the proof of that solve alone, and not of the steps before it.
        point: Its intact state.
        looseness: What each branch of each state burns. The intact state's key is None.
        delta, off_rule: For each outage, by group: Δ, and how far the members are from their rule.
    """

    bound: Bound
    point: Floats | None = None
    looseness: dict[int | None, Floats] = field(default_factory=dict)
    delta: dict[int, Floats] = field(default_factory=dict)
    off_rule: dict[int, Floats] = field(default_factory=dict)


class StateProof:
    """A proof in progress. Any step raises :class:`UnsoundError` if it excludes a checked point.

    Attributes:
        relaxation: That of every state. It may be changed between steps.
        point: The intact state of the last solve that converged.
    """

    def __init__(self, prover: Prover, relaxation: Relaxation) -> None:
        self.prover = prover
        self.ranges = cast(RelaxedScopf, self.prover.ranges)
        self.relaxation = relaxation
        self._first_cutoff = self.ranges.cutoff
        self.point: Floats | None = None
        self._looseness: dict[int | None, Floats] = {}
        self._loose: dict[int | None, LooseBranches] = defaultdict(
            lambda: LooseBranches(_BRANCHES_PER_ROUND, _LEAST_BURNT)
        )

    @classmethod
    def of(
        cls,
        run: Run,
        evaluator: ContingencyEvaluator,
        relaxation: Relaxation,
        guard: Guard,
        cutoff: float,
        intact_bound: float,
        tolerance: float = 0.0,
    ) -> StateProof:
        """Return a proof with no steps yet, of a bound between two figures in $/h."""
        solver = evaluator.solver
        under = partial(
            RelaxedScopf, solver.controls, solver.response, intact_bound, tolerance=tolerance
        )
        prover = Prover(under, cutoff, guard, solver_of(run), run.budget, run.workers)
        return cls(prover, relaxation)

    @property
    def cutoff(self) -> float:
        """In $/h. No higher bound can be proved."""
        return self.ranges.cutoff

    def lower_cutoff(self, cutoff: float) -> None:
        """Aim lower from now on, which lets the ranges become narrower."""
        self.ranges.cutoff = min(self.cutoff, cutoff)

    def add(self, k: int, least_penalty: float = 0.0, controls: bool = False) -> None:
        """Give an outage a relaxed state, and prove a first range for its Δ.

        If that is unsound, the outage is taken out again, and the proof can go on without it.

        Args:
            least_penalty: What it is proved to cost at any dispatch, in $/h.
            controls: Narrow its controls at once, which saves building its model again.
        """
        if not controls and all(step["kind"] != SUPPLY for step in self.prover.steps):
            self._narrow(Step(SUPPLY, self.relaxation))
        kind = JOIN_CONTROLS if controls else JOIN
        try:
            self._narrow(Step(kind, self.relaxation, k, least_charge=least_penalty))
        except UnsoundError:
            for ranges in (self.ranges, cast(RelaxedScopf, self.prover.raised)):
                ranges.outages.pop(k, None)
            raise

    def fork(self, budget: Budget) -> StateProof:
        """Return a copy of the proof that goes on under another budget."""
        shared = (self.prover.guard, self.prover.solver, self.relaxation, self.ranges.controls)
        memo: dict[int, Any] = {id(part): part for part in (*shared, self.ranges.response)}
        return copy.deepcopy(self, memo | {id(self.prover.budget): budget})

    def tolerant(self) -> StateProof:
        """Return the same proof for the objective that charges nothing within the tolerance."""
        twin = copy.copy(self)
        twin.prover = copy.copy(self.prover)
        twin.prover.ranges = twin.ranges = self.ranges.tolerant()
        twin.prover.raised = cast(RelaxedScopf, self.prover.raised).tolerant()
        return twin

    def tighten(self, errors: bool = True) -> None:
        """Narrow the ranges of the set points, and then those of every outage.

        Args:
            errors: Also narrow the errors of the rules, which takes half as long again.
        """
        self.tighten_set_points()
        for k in self.ranges.outages:
            self.tighten_outage(k, errors)

    def tighten_set_points(self) -> None:
        """Narrow the set points, over the model with every outage."""
        if not self.prover.budget.stop:
            self._narrow(Step(SET_POINTS, self.relaxation))

    def tighten_intact(self, worth: Floats) -> None:
        """Narrow the branches of the intact grid whose burning is worth most, if any burn."""
        if (branches := self._loosest(None, worth)) and not self.prover.budget.stop:
            self._narrow(Step(SUPPLY, self.relaxation, None, branches))

    def tighten_outage(self, k: int, errors: bool) -> None:
        """Narrow an outage's Δ and controls, and the branches that burn the most."""
        if not self.prover.budget.stop:
            kind = ERRORS if errors else CONTROLS
            self._narrow(Step(kind, self.relaxation, k, self._loosest(k)))

    def solve(self, assumed: Assumed | None = None, clock: Clock | None = None) -> SolvedStates:
        """Solve the relaxation with all that is known now, and with any assumed ranges of Δ."""
        problem = self.problem(assumed or {})
        relaxed = self.read(problem, self.run(problem, clock))
        if not assumed and relaxed.point is not None:
            self.point = relaxed.point
            self._looseness |= relaxed.looseness
        return relaxed

    def problem(self, assumed: Assumed) -> Problem:
        """Build that relaxation."""
        return self.prover.problem(self.relaxation, assumed)

    def run(self, problem: Problem, clock: Clock | None = None) -> Answer | None:
        """Run the solver on it. Other threads may call this, and no other method."""
        return self.prover.run(problem, clock, **QUICK)

    def read(self, problem: Problem, answer: Answer | None) -> SolvedStates:
        """Say what an answer proves, and where its point is loose."""
        bound = Bound(*self.prover.accept(problem, answer))
        if problem.built is None or answer is None or answer.status != "solved":
            return SolvedStates(bound)
        states = problem.built.formulations
        looseness = {k: branch_looseness(state) for k, state in states.items()}
        relaxed = SolvedStates(bound, recover_state(states[None]), looseness)
        for k, response in problem.built.responses.items():
            before, after, relaxed.delta[k] = map(value, response)
            agc = self.ranges.outages[k].agc
            relaxed.off_rule[k] = agc.off_rule(before, after, relaxed.delta[k])
        return relaxed

    def with_steps(self, ending: Mapping[str, Any]) -> dict[str, Any]:
        """Return the certificate of the steps so far, followed by a solve or by a tree of them."""
        tolerance = {"tolerance": self.ranges.tolerance} if self.ranges.tolerance else {}
        steps = list(self.prover.steps)
        return {"cutoff": self._first_cutoff, **tolerance, "steps": steps, **ending}

    def _loosest(self, k: int | None, worth: Floats | float = 1.0) -> tuple[int, ...]:
        """Return the branches to probe. A new state is taken to burn as the others do."""
        others = [burnt for key, burnt in self._looseness.items() if key is not None]
        if k not in self._looseness and not others:
            return ()
        looseness = self._looseness[k] if k in self._looseness else np.mean(others, axis=0)
        return self._loose[k].choose(worth * looseness)

    def _narrow(self, step: Step) -> None:
        self.prover.narrow(step, _PROBES_AT_A_TIME, **QUICK | ROUGH)
