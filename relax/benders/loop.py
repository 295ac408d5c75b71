"""The Benders loop: propose set points, evaluate every outage, renew the cuts, and repeat.

A proposal replaces the best point only if its true cost plus penalty is lower. The trust region
grows while the cuts predict that change well, and shrinks when they do not.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from relax.arrays import Floats, Ints
from relax.benders.cuts import CutPool, Cuts
from relax.benders.penalty import LinearPenalty
from relax.benders.recourse import best_moves
from relax.benders.working_set import WorkingSet, choose_working_set
from relax.network.levers import Moves
from relax.nonlinear.intact import ExactModel
from relax.security.assessment import Assessment, Assessor, CollapseError

#: A repair step may go this fraction of the way that the step it repairs went.
_REPAIR_RADIUS = 0.15
_SMALLEST_RADIUS = 1e-5
#: A long step leaves new violations to mend, so the radius halves each round towards a time limit.
_LAST_RADIUS = 0.005
#: A step is given up once so many more outages have no power flow. Each is slow to settle.
_NEW_FAILURES = 50
#: So many of the best points are kept, for the guard on the proofs.
_LEADERS = 3


@dataclass(frozen=True, eq=False)
class Proposal:
    """A master's solution.

    Attributes:
        x: The intact state.
        cost, objective: Its generation cost, and that plus the penalty the master expects, in $/h.
        prices: The marginal objective of each balance, in $/h per unit, outages included. None if
            the point is not an exact master's optimum.
        cuts, multipliers: The cuts it was given, and their multipliers as fractions of the penalty.
        tightness: A relaxed master's summary of its residuals.
        moves: What the levers do in each outage.
        written_nodes: The nodes of the outage states that the master held.
    """

    x: Floats
    cost: float
    objective: float
    prices: Floats | None
    cuts: Cuts
    multipliers: Floats
    tightness: dict[str, float] | None = None
    moves: Moves = field(default_factory=dict)
    written_nodes: int = 0


@dataclass(frozen=True, eq=False)
class Trial:
    """A proposal with every outage evaluated. ``merit`` is its cost plus penalty, in $/h."""

    proposal: Proposal
    assessment: Assessment
    merit: float


class Master(Protocol):
    """Chooses the intact state, given a model of what the outages will cost."""

    name: str
    #: The outages that the master models exactly, and so needs no cuts for.
    written: Sequence[int]

    def propose(self, cuts: Cuts, centre: Trial | None, radius: float) -> Proposal | None:
        """Minimise cost plus modelled penalty within ``radius`` of the centre. None on failure."""


class CutSource(Protocol):
    """Makes each round's cuts. :class:`CutPool` is the usual one."""

    def cuts(self, centre: Assessment, reach: float, skip: Collection[int] = ()) -> Cuts:
        """Return the model of the outages, other than ``skip``, for a step from the centre."""

    def record(self, multipliers: Floats, trial: Assessment, reach: float) -> None:
        """Hear how the last cuts fared."""


@dataclass(frozen=True, eq=False)
class Round:
    """What one round did."""

    master: str
    trial: Trial
    accepted: bool
    written_out: int
    radius: float


class Loop:
    """Runs masters against one list of outages.

    Args:
        price: The penalty, in $/h per unit of violation.
        report: Called after each round.
    """

    def __init__(self, assessor: Assessor, price: float, report: Callable[[Round], None]) -> None:
        self.assessor, self.price, self.report, self.clock = assessor, price, report, assessor.clock
        self.pool: CutSource = CutPool(assessor)
        #: The best exact point so far, for when the time runs out in the middle of a sweep.
        self.best: Trial | None = None
        #: The best few exact points that have been evaluated, the best first.
        self.leaders: list[Trial] = []
        #: Sees each accepted point, and may return it with more outages evaluated.
        self.review: Callable[[Trial], Trial] = lambda trial: trial
        #: The multipliers of each outage's cuts, summed with more weight on later rounds.
        self.importance = np.zeros(len(assessor.outages))

    def step(
        self, master: Master, centre: Trial | None, radius: float, beat: float = np.inf
    ) -> Trial | None:
        """Play one round from a centre. None if the master failed."""
        proposal = self._propose(master, centre, radius)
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
            tolerance: Stop once the gain, expected or recent, is below this fraction of the merit.
            repair: Follow a disappointing step by a short corrective one.
            beat: The merit of a better point known elsewhere. It affects only the report.
        """
        merits, begun = [best.merit], self.clock.elapsed
        for played in range(rounds):
            if self.clock.remaining <= 0:
                return best, "time_limit"
            if played:
                left = self.clock.remaining * played / (self.clock.elapsed - begun)
                radius = min(radius, _LAST_RADIUS * 2 ** min(left, 10))
            small = tolerance * max(abs(best.merit), 1e-9)
            proposal = self._propose(master, best, radius)
            if proposal is None:
                radius /= 4
                if radius < _SMALLEST_RADIUS:
                    return best, "failed"
                continue
            expected = best.merit - proposal.objective
            if best.proposal.prices is None and expected < small:
                best = replace(best, proposal=replace(best.proposal, prices=proposal.prices))
            if expected < small / 100:
                return best, "solved"
            try:
                most = 2 * len(best.assessment.unsolved) + _NEW_FAILURES
                trial = self.evaluate(master, proposal, radius, min(best.merit, beat), most)
            except CollapseError:
                radius /= 4
                continue
            if repair and best.merit - trial.merit < 0.2 * expected and expected > small:
                trial = self._repair(
                    master, trial, radius, best.merit - 0.3 * expected, min(best.merit, beat)
                )
            ratio = (best.merit - trial.merit) / expected
            best = trial if ratio > 0 else best
            radius = min(radius * (2.0 if ratio > 0.7 else 1.0 if ratio > 0.2 else 0.4), 1.0)
            merits += [best.merit] * (ratio > 0)
            if ratio > 0 and (best := self.review(best)).merit > merits[-1] + small:
                merits = [best.merit]
                continue
            stalled = len(merits) > 3 and merits[-4] - best.merit < 3 * small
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
        proposal = self._propose(master, trial, radius)
        if proposal is None or proposal.objective > goal or self.clock.remaining <= 0:
            return trial
        repaired = self.evaluate(master, proposal, radius, min(beat, trial.merit))
        return repaired if repaired.merit < trial.merit else trial

    def _propose(self, master: Master, centre: Trial | None, radius: float) -> Proposal | None:
        if centre is None:
            return master.propose(Cuts.none(self.assessor.intact), None, radius)
        with self.clock.phase("cuts"):
            cuts = self.pool.cuts(centre.assessment, radius, master.written)
        return master.propose(cuts, centre, radius)

    def restart(self, outages: Ints, proposal: Proposal) -> Trial:
        """Work on these outages from now on, starting from a point that is feasible."""
        self.assessor.active = outages
        self.best = self._trial(proposal, stoppable=False)
        return self.best

    def correct(self, trial: Trial, tolerance: float, hold_steps: bool = False) -> Trial:
        """Improve each outage's move, where that can gain this fraction of the merit in all.

        Args:
            hold_steps: Leave the discrete levers where they are.
        """
        point = trial.assessment
        charged = np.count_nonzero(point.violation)
        if not len(self.assessor.solver.levers) or not charged:
            return trial
        with self.clock.phase("cuts"):
            worthwhile = tolerance * abs(trial.merit) / self.price / charged
            moves = best_moves(self.assessor, point, worthwhile, hold_steps)
        better = self._trial(replace(trial.proposal, moves=moves), stoppable=False)
        better = better if better.merit < trial.merit else trial
        if better.proposal.tightness is None and (
            self.best is None or better.merit < self.best.merit
        ):
            self.best = better
        self.report(Round("moves", better, better is not trial, 0, 1.0))
        return better

    def announce(self, master: Master, trial: Trial) -> Trial:
        """Report a point that no round of this master led to."""
        self.report(Round(master.name, trial, True, 0, 1.0))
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
        if proposal.tightness is None and (self.best is None or trial.merit < self.best.merit):
            self.best = trial
        own = proposal.cuts.outage >= 0
        self.importance *= 0.7
        np.add.at(
            self.importance,
            proposal.cuts.outage[own],
            (proposal.multipliers * ~proposal.cuts.steep)[own],
        )
        if len(proposal.cuts) and self.clock.remaining > 0:
            with self.clock.phase("cuts"):
                self.pool.record(proposal.multipliers, trial.assessment, radius)
        self.report(Round(master.name, trial, trial.merit < beat, len(master.written), radius))
        return trial

    def _trial(self, proposal: Proposal, stoppable: bool, most_failures: float = np.inf) -> Trial:
        assessment = self.assessor.assess(proposal.x, stoppable, proposal.moves, most_failures)
        merit = proposal.cost + self.price * float(assessment.violation.sum())
        trial = Trial(proposal, assessment, merit)
        if proposal.tightness is None:
            others = [own for own in self.leaders if own.proposal.x is not proposal.x]
            self.leaders = sorted([*others, trial], key=lambda own: own.merit)[:_LEADERS]
        return trial


def working_set(
    assessor: Assessor,
    model: ExactModel,
    cuts: Cuts,
    centre: Trial | None,
    radius: float,
    skip: Sequence[int] = (),
    hold_steps: bool = False,
) -> WorkingSet:
    """Return what a master adds to its model for the outages that it does not write out."""
    solver = assessor.solver
    base, moves = (
        (centre.proposal.x, centre.assessment.moves) if centre else (solver.intact.idle, {})
    )
    penalty = LinearPenalty(cuts, solver.levers, base, moves, radius, skip, hold_steps=hold_steps)
    price, box = solver.pricing.price / model.costs.scale, trust_box(model, base, radius)
    return choose_working_set(penalty, model, base, box, price, assessor.clock.remaining)


def trust_box(model: ExactModel, centre: Floats, radius: float) -> tuple[Floats, Floats]:
    """Return the range of each set point: ``radius`` times its own range, either way."""
    entries = model.circuit.set_points
    index = model.state.index[0][entries]
    lower, upper = model.program.lower[index], model.program.upper[index]
    if radius >= 1:
        return lower, upper
    span = upper - lower
    finite = np.isfinite(span)
    step = radius * np.where(finite, span, span[finite].max(initial=1.0))
    point = centre[entries].clip(lower, upper)
    return np.maximum(point - step, lower), np.minimum(point + step, upper)
