"""The Benders loop: propose set points, evaluate every outage, renew the cuts, and repeat.

A proposal replaces the best point only if its true cost plus penalty is lower. The trust region
grows while the cuts predict that change well, and shrinks when they do not.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from relax.arrays import Ints
from relax.contingency.evaluation import CollapseError, ContingencyEvaluator, Evaluation
from relax.errors import InputError
from relax.run.settings import part_name
from relax.secure.cuts.planes import Cuts
from relax.secure.cuts.protocol import CutGenerator, CutRequest
from relax.secure.masters.protocol import Master, MasterProblem
from relax.secure.masters.registry import Masters
from relax.secure.recourse import best_actions
from relax.secure.rounds import Round
from relax.secure.trial import Proposal, Trial

#: A repair step may go this fraction of the way that the step it repairs went.
_REPAIR_RADIUS = 0.15
_SMALLEST_RADIUS = 1e-5
#: A long step leaves new violations to mend, so the radius halves each round towards a time limit.
_LAST_RADIUS = 0.005
#: A step is given up once so many more outages have no power flow. Each is slow to settle.
_NEW_FAILURES = 50
#: So many of the best points are kept, for the guard on the proofs.
_LEADERS = 3


class Loop:
    """Runs masters against one list of outages.

    Args:
        masters: Gives the masters of this search.
        generator: Makes each round's cuts.
        report: Called after each round, with the best exact point so far.
        observe: Called with every trial, also with those that belong to no round.
        known: What has been solved at each proposal. Loops on one list of outages may share it.
    """

    def __init__(
        self,
        evaluator: ContingencyEvaluator,
        masters: Masters,
        generator: CutGenerator,
        report: Callable[[Round, Trial | None], None],
        observe: Callable[[Trial], None] = lambda trial: None,
        known: MutableMapping[Proposal, Evaluation] | None = None,
    ) -> None:
        self.evaluator = evaluator
        self.masters = masters
        self.generator = generator
        self.clock = evaluator.clock
        self.settings = evaluator.settings.search
        #: The penalty, in $/h per unit of violation.
        self.price = evaluator.solver.pricing.price
        self._report = report
        self._observe = observe
        self._known = WeakKeyDictionary() if known is None else known
        #: The trust region that the last descent ended with.
        self.radius = self.settings.first_radius
        #: For each outage that has had a compressed state, the rows of the buses that it last kept.
        self.regions: dict[int, Ints] = {}
        #: The best exact point so far, for when the time runs out in the middle of a sweep.
        self.best: Trial | None = None
        #: The best few exact points that have been evaluated, the best first.
        self.leaders: list[Trial] = []
        self._review: Callable[[Trial], Trial] = lambda trial: trial
        #: The multipliers of each outage's cuts, summed with more weight on later rounds.
        self.importance = np.zeros(len(evaluator.outages))

    @contextmanager
    def reviewed_by(self, review: Callable[[Trial], Trial]) -> Iterator[None]:
        """Inside the block, let a function evaluate more outages at each accepted point."""
        usual = self._review
        self._review = review
        try:
            yield
        finally:
            self._review = usual

    def go_on_from(self, trial: Trial) -> None:
        """Take a point as the best so far, as the earlier ones are no longer allowed."""
        self.best = trial

    def step(
        self, master: Master, centre: Trial | None, radius: float, beat: float = np.inf
    ) -> Trial | None:
        """Play one round from a centre. None if the master failed."""
        proposal = self.propose(master, centre, radius)
        return self.evaluate(master, proposal, radius, beat) if proposal else None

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
        """Improve on a point that is feasible for the master. Return the best, and why it ended.

        Args:
            tolerance: Stop once the gain, expected or recent, is below this fraction of the
                penalised objective.
            repair: Follow a disappointing step by a short corrective one.
            beat: The penalised objective of a better point known elsewhere. It affects only the
                report.
        """
        objectives = [best.penalised_objective]
        begun = self.clock.elapsed
        for played in range(rounds):
            if self.clock.remaining <= 0:
                return best, "time_limit"
            if played:
                left = self.clock.remaining * played / (self.clock.elapsed - begun)
                radius = min(radius, _LAST_RADIUS * 2 ** min(left, 10))
            small = tolerance * max(abs(best.penalised_objective), 1e-9)
            proposal = self.propose(master, best, radius)
            if proposal is None:
                radius /= 4
                if radius < _SMALLEST_RADIUS:
                    return best, "failed"
                continue
            expected = best.penalised_objective - proposal.objective
            if best.proposal.prices is None and expected < small:
                best = replace(best, proposal=replace(best.proposal, prices=proposal.prices))
            if expected < small / 100:
                return best, "solved"
            try:
                most = 2 * len(best.evaluation.unsolved) + _NEW_FAILURES
                trial = self.evaluate(
                    master, proposal, radius, min(best.penalised_objective, beat), most
                )
            except CollapseError:
                radius /= 4
                continue
            if (
                repair
                and best.penalised_objective - trial.penalised_objective < 0.2 * expected
                and expected > small
            ):
                trial = self._repair(
                    master,
                    trial,
                    radius,
                    best.penalised_objective - 0.3 * expected,
                    min(best.penalised_objective, beat),
                )
            ratio = (best.penalised_objective - trial.penalised_objective) / expected
            if master.is_exact and not trial.proposal.is_exact:
                ratio = 0.0
            best = trial if ratio > 0 else best
            radius = min(radius * (2.0 if ratio > 0.7 else 1.0 if ratio > 0.2 else 0.4), 1.0)
            self.radius = radius
            objectives += [best.penalised_objective] * (ratio > 0)
            if (
                ratio > 0
                and (best := self._review(best)).penalised_objective > objectives[-1] + small
            ):
                objectives = [best.penalised_objective]
                continue
            stalled = len(objectives) > 3 and objectives[-4] - best.penalised_objective < 3 * small
            if expected < small or stalled or radius < _SMALLEST_RADIUS:
                return best, "solved"
        return best, "iteration_limit"

    def _repair(
        self, master: Master, trial: Trial, radius: float, goal: float, beat: float
    ) -> Trial:
        """Take a short step from a disappointing trial, if that promises to reach ``goal``.

        The penalty is so much dearer than generation that the slightest curvature of a binding
        limit spoils a good step. Shrinking the region instead would reduce the loop to a crawl.
        """
        radius *= _REPAIR_RADIUS
        proposal = self.propose(master, trial, radius)
        if proposal is None or proposal.objective > goal or self.clock.remaining <= 0:
            return trial
        repaired = self.evaluate(master, proposal, radius, min(beat, trial.penalised_objective))
        return repaired if repaired.penalised_objective < trial.penalised_objective else trial

    def propose(self, master: Master, centre: Trial | None, radius: float) -> Proposal | None:
        """Solve a master with the cuts of a centre. None if it failed."""
        cuts = Cuts.none(self.evaluator.intact)
        if centre is not None:
            request = CutRequest(self.evaluator, centre.evaluation, radius, master.explicit)
            with self.clock.phase("cuts"):
                cuts = _required(self.generator.cuts(request), self.generator)
        return master.propose(MasterProblem(cuts, centre, radius, self.masters))

    def restart(self, outages: Ints, proposal: Proposal) -> Trial:
        """Work on these outages from now on, starting from a point that is feasible."""
        self.evaluator.active = outages
        self.best = self._trial(proposal, stoppable=False)
        return self.best

    def correct(self, trial: Trial, tolerance: float, hold_steps: bool = False) -> Trial:
        """Improve each outage's action, where all can gain this fraction of the objective.

        Args:
            hold_steps: Leave the discrete controls where they are.
        """
        point = trial.evaluation
        charged = np.count_nonzero(point.violation)
        if not len(self.evaluator.solver.controls) or not charged:
            return trial
        with self.clock.phase("cuts"):
            worthwhile = tolerance * abs(trial.penalised_objective) / self.price / charged
            actions = best_actions(self.evaluator, point, worthwhile, hold_steps)
        better = self._trial(replace(trial.proposal, actions=actions), stoppable=False)
        better = better if better.penalised_objective < trial.penalised_objective else trial
        if better.proposal.is_exact and (
            self.best is None or better.penalised_objective < self.best.penalised_objective
        ):
            self.best = better
        self._report(Round("moves", better, self.evaluator, better is not trial), self.best)
        return better

    def announce(self, master: Master, trial: Trial) -> Trial:
        """Report a point that no round of this master led to."""
        self._report(Round(master.name, trial, self.evaluator), self.best)
        return trial

    def evaluate(
        self,
        master: Master,
        proposal: Proposal,
        radius: float,
        beat: float = np.inf,
        most_failures: float = np.inf,
    ) -> Trial:
        """Solve the outages at a proposal, and report it as accepted if it is below ``beat``."""
        trial = self._trial(proposal, stoppable=True, most_failures=most_failures)
        if proposal.is_exact and (
            self.best is None or trial.penalised_objective < self.best.penalised_objective
        ):
            self.best = trial
        own = proposal.cuts.outage >= 0
        self.importance *= 0.7
        np.add.at(
            self.importance,
            proposal.cuts.outage[own],
            (proposal.multipliers * ~proposal.cuts.hard)[own],
        )
        record = getattr(self.generator, "record", None)
        if record and len(proposal.cuts) and self.clock.remaining > 0:
            with self.clock.phase("cuts"):
                record(proposal.multipliers, trial.evaluation, radius)
        self.regions |= proposal.regions
        accepted = trial.penalised_objective < beat
        played = Round(master.name, trial, self.evaluator, accepted, len(master.explicit), radius)
        self._report(played, self.best)
        return trial

    def _trial(self, proposal: Proposal, stoppable: bool, most_failures: float = np.inf) -> Trial:
        evaluation = self._evaluation(proposal, stoppable, most_failures)
        penalised_objective = proposal.cost + self.price * self.evaluator.charge(evaluation)
        trial = Trial(proposal, evaluation, penalised_objective)
        self._observe(trial)
        if proposal.is_exact:
            others = [own for own in self.leaders if own.proposal.x is not proposal.x]
            self.leaders = sorted([*others, trial], key=lambda own: own.penalised_objective)[
                :_LEADERS
            ]
        return trial

    def _evaluation(self, proposal: Proposal, stoppable: bool, most_failures: float) -> Evaluation:
        """Solve those of the active outages that have not been solved at this proposal before."""
        active = self.evaluator.active
        known = self._known.get(proposal)
        missing = active if known is None else np.setdiff1d(active, known.outages)
        if known is None or missing.size:
            new = self.evaluator.evaluate(
                proposal.x, stoppable, proposal.actions, most_failures, missing
            )
            known = new if known is None else known.joined(new)
            # Past the time limit, an outage with no power flow is given no subproblem.
            if self.clock.remaining > 0:
                self._known[proposal] = known
        return known if len(known.outages) == len(active) else known.only(active)


def _required(cuts: object, generator: CutGenerator) -> Cuts:
    subject = f"The cut generator '{part_name(generator)}'"
    if not isinstance(cuts, Cuts):
        raise InputError(
            f"{subject} must return Cuts, such as request.linearise(rows), not a "
            f"{type(cuts).__name__}."
        )
    if not (np.isfinite(cuts.gradient).all() and np.isfinite(cuts.constant).all()):
        raise InputError(f"{subject} made a cut that is not finite.")
    return cuts
