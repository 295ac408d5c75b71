"""Adapters for the parts that users wrote against release 0.2.0, where the problem was mutable."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from relax.arrays import Floats, Ints
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation, OutOfTimeError
from relax.errors import InputError
from relax.results.stops import Stop
from relax.run.parts import part_name
from relax.secure.cuts.planes import Cuts
from relax.secure.cuts.protocol import CutRequest
from relax.secure.descent import Descent
from relax.secure.masters.protocol import Master
from relax.secure.problem import SecureProblem, Trial
from relax.secure.proposal import Proposal
from relax.secure.rounds import Round
from relax.secure.search import Outcome, Search, Stage


class ActiveEvaluator(ContingencyEvaluator):
    """An evaluator that shows the outages of a problem as ``active``, and their ``weights``."""

    def __init__(
        self, whole: ContingencyEvaluator, active: Ints | None = None, weights: Floats | None = None
    ) -> None:
        super().__init__(whole.workers, whole.tick, whole.settings)
        self.active = np.arange(len(self.outages)) if active is None else active
        self.weights = np.ones(len(self.outages)) if weights is None else weights

    @classmethod
    def of(cls, problem: SecureProblem) -> ActiveEvaluator:
        """Return the one of a problem."""
        return cls(problem.evaluator, problem.outages, problem.weights)

    def charge(self, point: Evaluation) -> float:
        """Return the weighted sum of the violations."""
        return self.weighted_violation(point, self.weights)

    def evaluate(self, base: Floats, *arguments: Any, **options: Any) -> Evaluation:
        """Solve some outages, by default the active ones."""
        if len(arguments) < 4 and options.get("outages") is None:
            options["outages"] = self.active
        return super().evaluate(base, *arguments, **options)


def as_released_round(step: Round) -> Round:
    """Return a round as a callback sees it."""
    return replace(step, evaluator=ActiveEvaluator.of(step.trial.problem))


class CheckedCuts:
    """A method's cut generator, which is shown such an evaluator and has its cuts checked."""

    def __init__(self, method: Any, evaluator: ContingencyEvaluator) -> None:
        self._generator = method.cut_generator(ActiveEvaluator(evaluator))
        self.record = getattr(self._generator, "record", None)

    def cuts(self, request: CutRequest) -> Cuts:
        """Return the generator's cuts."""
        shown = ActiveEvaluator(request.evaluator, request.centre.outages, request.weights)
        cuts = self._generator.cuts(replace(request, evaluator=shown))
        subject = f"The cut generator '{part_name(self._generator)}'"
        if not isinstance(cuts, Cuts):
            raise InputError(
                f"{subject} must return Cuts, such as request.linearise(rows), not a "
                f"{type(cuts).__name__}."
            )
        if not (np.isfinite(cuts.gradient).all() and np.isfinite(cuts.constant).all()):
            raise InputError(f"{subject} made a cut that is not finite.")
        return cuts


class BuiltInMethod:
    """Gives a method of the package its ``search``, for a subclass to override or to call."""

    def search(self, loop: Loop, start: Trial) -> tuple[Trial, str]:
        """Improve on an exact point. Return the best exact point, and a status."""
        outcome = loop.stage_of(self).run(loop.search, start)
        return outcome.best, outcome.stop.status


@dataclass(frozen=True)
class UsersMethod:
    """The stage that calls ``search(loop, start)`` of a user's method.

    Attributes:
        stage_of: Returns the stage of one of the package's methods.
    """

    method: Any
    stage_of: Callable[[Any], Stage]

    def describe(self) -> list[str]:
        """Return what it does."""
        return [f"Search by the user's method '{part_name(self.method)}'."]

    def run(self, search: Search, start: Trial) -> Outcome:
        """Return the method's point, as one of the problem that it was given."""
        loop = Loop(search, start, self.stage_of)
        try:
            best, status = self.method.search(loop, start)
        except OutOfTimeError:
            best = loop.best
            status = "time_limit"
        if not np.isin(start.problem.outages, best.problem.outages).all():
            best = search.evaluate(start.problem, best.proposal)
        return Outcome(best, Stop.of(status))


class Loop:
    """What that method is given. Each of its moves is described in :class:`Search`."""

    def __init__(self, search: Search, start: Trial, stage_of: Callable[[Any], Stage]) -> None:
        self.search = search
        self.stage_of = stage_of
        self.problem = start.problem
        self.best = start
        self.evaluator = ActiveEvaluator.of(start.problem)
        self.masters = search.masters
        self.generator = search.generator
        self.clock = search.run.clock
        self.settings = search.run.settings.search
        self.price = start.problem.price
        self.propose = search.propose

    def step(
        self, master: Master, centre: Trial | None, radius: float, beat: float = np.inf
    ) -> Trial | None:
        """Run one round."""
        trial = self.search.step(master, centre or self.problem, radius, beat)
        return trial and self._seen(trial)

    def evaluate(
        self, master: Master, proposal: Proposal, radius: float, beat: float = np.inf
    ) -> Trial:
        """Evaluate a proposal, and report the round."""
        if trial := self.search.take(master, self.problem, proposal, radius, beat):
            return self._seen(trial)
        raise OutOfTimeError

    def improve(
        self,
        master: Master,
        best: Trial,
        *,
        radius: float,
        rounds: int,
        tolerance: float,
        repair: bool = True,
        beat: float = np.inf,
    ) -> tuple[Trial, str]:
        """Run the trust-region loop."""
        descent = Descent(radius, rounds, tolerance, repair)
        outcome = self.search.descend(descent, master, best, beat)
        return self._seen(outcome.best), outcome.stop.status

    def restart(self, outages: Ints, proposal: Proposal) -> Trial:
        """Work on these outages from now on, starting from a point."""
        self.problem = self.problem.only(outages)
        self.evaluator.active = outages
        self.best = self.search.evaluate(self.problem, proposal)
        return self.best

    def correct(self, trial: Trial, tolerance: float, hold_steps: bool = False) -> Trial:
        """Improve each outage's action."""
        return self._seen(self.search.correct(trial, tolerance, hold_steps))

    def announce(self, master: Master, trial: Trial) -> Trial:
        """Report a point that no round led to."""
        self.search.report(Round(master.name, trial, self.evaluator))
        return trial

    def _seen(self, trial: Trial) -> Trial:
        self.best = self.best.or_better(trial) if trial.proposal.is_exact else self.best
        return trial
