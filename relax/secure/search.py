"""The moves that the stages of a search are made of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from relax.arrays import Floats, Ints, sum_by
from relax.contingency.evaluation import CollapseError, ContingencyEvaluator, OutOfTimeError
from relax.results.stops import Stop
from relax.run.context import Run
from relax.secure.cuts.planes import Cuts
from relax.secure.cuts.protocol import CutGenerator, CutRequest
from relax.secure.descent import Descent
from relax.secure.masters.protocol import Master, MasterProblem
from relax.secure.masters.registry import Masters
from relax.secure.problem import SecureProblem, Trial
from relax.secure.proposal import Proposal
from relax.secure.recourse import best_actions, mended_actions
from relax.secure.rounds import Round

#: A step of a descent is given up once so many more outages have no power flow. Each is slow.
_NEW_FAILURES = 50
#: So many of the best points are kept, for the guard on the proofs.
_LEADERS = 3
#: Each round leaves this part of an outage's importance.
_MEMORY = 0.7


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a stage ends with.

    Attributes:
        radius: That of its last trust region.
        is_off_steps: No steps of the discrete controls were feasible, so ``best`` is no answer.
    """

    best: Trial
    stop: Stop
    radius: float = 1.0
    is_off_steps: bool = False


class Stage(Protocol):
    """A part of a strategy."""

    def describe(self) -> list[str]:
        """Return what it does, and then what any stage inside it does."""

    def run(self, search: Search, start: Trial) -> Outcome:
        """Improve on an exact point, in the problem that the point belongs to."""


@dataclass(eq=False)
class SearchLog:
    """What the rounds have shown, for the result and its proofs.

    Attributes:
        importance: The multipliers of each outage's cuts, summed with more weight on later rounds.
        leaders: The best few exact points, the best first.
        regions: For each outage that has had a compressed state, the rows of the buses it kept.
    """

    importance: Floats
    leaders: list[Trial] = field(default_factory=list)
    regions: dict[int, Ints] = field(default_factory=dict)

    def add_point(self, trial: Trial) -> None:
        """Take a point that has been evaluated."""
        if trial.proposal.is_exact:
            others = [known for known in self.leaders if known.proposal.x is not trial.proposal.x]
            ranked = sorted([*others, trial], key=lambda known: known.penalised_objective)
            self.leaders = ranked[:_LEADERS]

    def add_step(self, proposal: Proposal) -> None:
        """Take a master's solution."""
        cuts = proposal.cuts
        rows = (cuts.outage >= 0) & ~cuts.hard
        new = sum_by(cuts.outage[rows], proposal.multipliers[rows], len(self.importance))
        self.importance = _MEMORY * self.importance + new
        self.regions |= proposal.regions


@dataclass(frozen=True, eq=False)
class Search:
    """The masters and the cuts that a stage works with, and who hears of its rounds.

    Attributes:
        new_generator: Makes a cut generator with no memory, like ``generator`` at first.
        checked: Returns the objective of a point as the checker counts it.
        report, observe: Called with each round, and with each point that is evaluated.
        review: Is given each point that a descent accepts, and may evaluate more outages there.
    """

    run: Run
    masters: Masters
    new_generator: Callable[[ContingencyEvaluator], CutGenerator]
    generator: CutGenerator
    checked: Callable[[Trial], float]
    log: SearchLog
    report: Callable[[Round], None]
    observe: Callable[[Trial], None] = lambda trial: None
    review: Callable[[Trial], Trial] = lambda trial: trial

    def aside(self, generator: CutGenerator, **changes: Any) -> Search:
        """Return a search for a side question, with other cuts and a log of its own."""
        log = SearchLog(np.zeros_like(self.log.importance))
        return replace(self, generator=generator, log=log, **changes)

    def evaluate(self, problem: SecureProblem, proposal: Proposal, **options: Any) -> Trial:
        """Return a point as one of a problem."""
        trial = problem.evaluate(proposal, **options)
        self.log.add_point(trial)
        self.observe(trial)
        return trial

    def announce(self, trial: Trial) -> Trial:
        """Report a point that no round led to."""
        self.report(Round(self.masters.exact.name, trial, trial.problem.evaluator))
        return trial

    def propose(self, master: Master, centre: Trial | None, radius: float) -> Proposal | None:
        """Solve a master with the cuts of a centre. None if it failed."""
        if centre is None:
            no_cuts = Cuts.none(self.masters.circuit)
            return master.propose(MasterProblem(no_cuts, None, radius, self.masters))
        problem = centre.problem
        request = CutRequest(
            problem.evaluator,
            centre.evaluation,
            radius,
            master.explicit,
            problem.weights,
            problem.passive,
        )
        with self.run.clock.phase("cuts"):
            cuts = self.generator.cuts(request)
        solve = partial(master.propose, MasterProblem(cuts, centre, radius, self.masters))
        if (identity := getattr(master, "identity", None)) is None:
            return solve()

        # The cuts are large, and a resumed run makes them again anyway.
        def solve_without_cuts() -> Proposal | None:
            proposal = solve()
            return proposal and replace(proposal, cuts=cuts[:0])

        inputs = (identity, cuts.constant, centre.proposal.x, radius, dict(problem.held))
        proposal = problem.checkpoint.remembered(inputs, solve_without_cuts, (Proposal, Cuts))
        return proposal and replace(proposal, cuts=cuts)

    def take(
        self,
        master: Master,
        centre: Trial | SecureProblem,
        proposal: Proposal,
        radius: float,
        incumbent: float = np.inf,
        most_failures: float = np.inf,
    ) -> Trial | None:
        """Evaluate a proposal, and report the round. None if that was given up.

        Args:
            centre: Where the step set out from. A first round has only its problem.
            incumbent: The round is reported as accepted if its objective is below this.
        """
        problem = centre.problem if isinstance(centre, Trial) else centre
        try:
            trial = self.evaluate(problem, proposal, stoppable=True, most_failures=most_failures)
        except (CollapseError, OutOfTimeError):
            return None
        self.log.add_step(proposal)
        record = getattr(self.generator, "record", None)
        if record and len(proposal.cuts) and not self.run.budget.stop:
            with self.run.clock.phase("cuts"):
                record(proposal.multipliers, trial.evaluation, radius)
        before = centre.penalised_objective if isinstance(centre, Trial) else np.nan
        self.report(
            Round(
                master.name,
                trial,
                problem.evaluator,
                accepted=trial.penalised_objective < incumbent,
                explicit_outages=len(master.explicit),
                radius=radius,
                predicted_gain=before - proposal.objective,
                actual_gain=before - trial.penalised_objective,
            )
        )
        return trial

    def venture(
        self,
        master: Master,
        centre: Trial,
        proposal: Proposal,
        radius: float,
        incumbent: float = np.inf,
    ) -> Trial | None:
        """Do as :meth:`take` does, but give the step up if too many more outages collapse."""
        most_failures = 2 * len(centre.evaluation.unsolved) + _NEW_FAILURES
        return self.take(master, centre, proposal, radius, incumbent, most_failures)

    def step(
        self,
        master: Master,
        centre: Trial | SecureProblem,
        radius: float,
        incumbent: float = np.inf,
    ) -> Trial | None:
        """Run one round. None if the master failed, or the time ran out."""
        proposal = self.propose(master, centre if isinstance(centre, Trial) else None, radius)
        return None if proposal is None else self.take(master, centre, proposal, radius, incumbent)

    def descend(
        self, descent: Descent, master: Master, start: Trial, incumbent: float = np.inf
    ) -> Outcome:
        """Run the trust-region loop with a master."""
        ended = descent.run(_Rounds(self, master, descent.gain), start, self.run.budget, incumbent)
        best = ended.best
        if best.proposal.prices is None and ended.last_step and ended.stop is Stop.STATIONARY:
            step = ended.last_step
            priced = replace(best.proposal, prices=step.prices, duals=step.duals)
            best = replace(best, proposal=priced)
        return Outcome(best, ended.stop, ended.radius)

    def correct(self, trial: Trial, gain: float, hold_steps: bool = False) -> Trial:
        """Improve each outage's action, where all can gain this fraction of the objective.

        Args:
            hold_steps: Leave the discrete controls where they are.
        """
        problem = trial.problem
        point = trial.evaluation
        violated = np.count_nonzero(point.violation)
        if not len(problem.evaluator.solver.controls) or not violated:
            return trial
        worthwhile = gain * abs(trial.penalised_objective) / problem.price / violated
        with self.run.clock.phase("cuts"):
            actions = problem.checkpoint.remembered(
                (point.base, point.actions, point.violation, worthwhile, hold_steps),
                partial(best_actions, problem.evaluator, point, worthwhile, hold_steps),
            )
        return self._better_of(
            trial, self.evaluate(problem, replace(trial.proposal, actions=actions))
        )

    def mend(self, trial: Trial, gain: float) -> Trial:
        """Improve the action of each outage that alone can gain this fraction of the objective."""
        problem = trial.problem
        point = trial.evaluation
        worthwhile = gain * abs(trial.penalised_objective) / problem.price
        if not len(problem.evaluator.solver.controls) or not np.any(point.violation > worthwhile):
            return trial
        with self.run.clock.phase("cuts"):
            actions = problem.checkpoint.remembered(
                (point.base, point.actions, point.violation, worthwhile),
                partial(mended_actions, problem.evaluator, point, worthwhile),
            )
        mended = problem.with_actions(trial, actions)
        self.log.add_point(mended)
        self.observe(mended)
        return self._better_of(trial, mended)

    def _better_of(self, trial: Trial, moved: Trial) -> Trial:
        """Report a round in which only actions have moved."""
        better = trial.or_better(moved)
        actual = trial.penalised_objective - better.penalised_objective
        self.report(Round("moves", better, trial.problem.evaluator, actual > 0, actual_gain=actual))
        return better


@dataclass(frozen=True, eq=False)
class _Rounds:
    """One master's rounds, as the trust-region loop sees them."""

    search: Search
    master: Master
    gain: float

    def propose(self, centre: Trial, radius: float) -> Proposal | None:
        return self.search.propose(self.master, centre, radius)

    def take(self, centre: Trial, step: Proposal, radius: float, incumbent: float) -> Trial | None:
        trial = self.search.venture(self.master, centre, step, radius, incumbent)
        # On a large grid, a step of one outage's action costs a small part of a round.
        return self.search.mend(trial, self.gain) if trial and step.cuts.sparse else trial

    def allows(self, point: Trial) -> bool:
        return point.proposal.is_exact or not self.master.is_exact

    def review(self, point: Trial) -> Trial:
        return self.search.review(point)
