"""The Benders loop: propose set points, evaluate every outage, renew the cuts, and repeat.

A proposal replaces the best point only if its true cost plus penalty is lower. The trust region
grows while the cuts predict that change well, and shrinks when they do not.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from relax.arrays import Floats
from relax.benders.cuts import Cuts, build_cuts
from relax.clock import Clock
from relax.security.assessment import Assessment, Assessor

#: How many other points lend their cuts to the model.
_MEMORY = 3
_SMALLEST_RADIUS = 1e-5


@dataclass(frozen=True, eq=False)
class Proposal:
    """A master's solution.

    Attributes:
        x: The intact state.
        cost, objective: Its generation cost, and that plus the penalty the master expects, in $/h.
        prices: The marginal objective of each equation of the intact state, in $/h per unit.
        pressure: Per outage: the sum of the multipliers of its cuts, as a fraction of the penalty.
        tightness: A relaxed master's summary of its residuals.
    """

    x: Floats
    cost: float
    objective: float
    prices: Floats
    pressure: dict[int, float]
    tightness: dict[str, float] | None = None


@dataclass(frozen=True, eq=False)
class Trial:
    """A proposal with every outage evaluated. ``merit`` is its cost plus penalty, in $/h."""

    proposal: Proposal
    assessment: Assessment
    merit: float


class Master(Protocol):
    """Chooses the intact state, given a model of what the outages will cost."""

    name: str

    def covers(self, centre: Trial, tried: list[Trial]) -> Collection[int]:
        """Return the outages that the next proposal will model exactly, and so needs no cuts for."""

    def propose(self, cuts: Cuts, centre: Trial | None, radius: float) -> Proposal | None:
        """Minimise cost plus modelled penalty within ``radius`` of the centre. None on failure."""


@dataclass(frozen=True, eq=False)
class Round:
    """What one round did."""

    master: str
    trial: Trial
    accepted: bool
    cuts: int
    written_out: int
    radius: float


@dataclass
class Loop:
    """Runs masters against one list of outages.

    Attributes:
        price: The penalty, in $/h per unit of violation.
        report: Called after each round.
    """

    assessor: Assessor
    price: float
    clock: Clock
    report: Callable[[Round], None]

    def evaluate(self, proposal: Proposal) -> Trial:
        """Solve every outage at a proposal."""
        assessment = self.assessor.assess(proposal.x)
        return Trial(proposal, assessment, proposal.cost + self.price * float(assessment.violation.sum()))

    def begin(self, master: Master, proposal: Proposal, cuts: int = 0) -> Trial:
        """Evaluate and report a point to start from."""
        trial = self.evaluate(proposal)
        self.report(Round(master.name, trial, True, cuts, 0, np.inf))
        return trial

    def improve(self, master: Master, best: Trial, *, radius: float, rounds: int, tolerance: float) -> tuple[Trial, str]:
        """Improve on a point that is feasible for the master. Return the best, and why it ended.

        Args:
            tolerance: Stop once the gain, expected or recent, is below this fraction of the merit.
        """
        tried: list[Trial] = []
        merits = [best.merit]
        for _ in range(rounds):
            if self.clock.remaining <= 0:
                return best, "time_limit"
            covered = master.covers(best, tried)
            with self.clock.phase("cuts"):
                cuts = build_cuts(self.assessor, best.assessment, [t.assessment for t in tried], radius, covered)
            proposal = master.propose(cuts, best, radius)
            if proposal is None:
                radius /= 4
                if radius < _SMALLEST_RADIUS:
                    return best, "failed"
                continue
            small = tolerance * max(abs(best.merit), 1e-9)
            expected = best.merit - proposal.objective
            if expected < small / 100:
                return best, "solved"
            trial = self.evaluate(proposal)
            ratio = (best.merit - trial.merit) / expected
            self.report(Round(master.name, trial, ratio > 0, len(cuts), len(covered), radius))
            tried = [*tried, best if ratio > 0 else trial][-_MEMORY:]
            best = trial if ratio > 0 else best
            radius = min(radius * (2.0 if ratio > 0.6 else 1.0 if ratio > 0.2 else 0.5), 1.0)
            merits += [best.merit] * (ratio > 0)
            stalled = len(merits) > 3 and merits[-4] - best.merit < 3 * small
            if expected < small or stalled or radius < _SMALLEST_RADIUS:
                return best, "solved"
        return best, "iteration_limit"


def trust_box(assessor: Assessor, centre: Floats, radius: float) -> tuple[Floats, Floats]:
    """Return the range of each set point: ``radius`` times its own range, either way."""
    circuit = assessor.intact
    lower, upper = (limit[circuit.set_points] for limit in circuit.bounds)
    span = upper - lower
    finite = np.isfinite(span)
    step = radius * np.where(finite, span, span[finite].max(initial=1.0))
    point = centre[circuit.set_points].clip(lower, upper)
    return np.maximum(point - step, lower), np.minimum(point + step, upper)


def pressure_by_outage(cuts: Cuts, multipliers: Floats) -> dict[int, float]:
    """Add up the multipliers of the cuts of each outage."""
    own = cuts.outage >= 0
    totals = np.bincount(cuts.outage[own], multipliers[own])
    return {int(k): float(totals[k]) for k in np.flatnonzero(totals > 1e-7)}
