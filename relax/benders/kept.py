"""Methods that only ever add cuts, with no trust region, as the papers state them."""

from collections.abc import Collection, Sequence

import numpy as np

from relax.arrays import Floats, best_of_each
from relax.benders.cuts import Cuts
from relax.benders.exact import ExactMaster
from relax.benders.loop import Loop, Master, Trial
from relax.benders.methods import COARSE, FINE, better, is_settled
from relax.security.assessment import Assessment, Assessor

_ROUNDS = 25


class KeptCuts:
    """Waseem and Manshadi's cuts: one on the total violation of each violated outage, each round.

    None is ever dropped, although a cut from a nonconvex subproblem is true only where it was made.
    """

    def __init__(self, assessor: Assessor) -> None:
        self.assessor, self.entries = assessor, assessor.intact.set_points
        self.gradient = np.zeros((0, len(self.entries) + len(assessor.intact.load_rows)))
        self.constant, self.outage = np.zeros(0), np.zeros(0, int)

    def cuts(self, centre: Assessment, reach: float, skip: Collection[int] = ()) -> Cuts:
        """Add the centre's cuts to all earlier ones."""
        rows = np.flatnonzero(centre.excess > 0)
        term = centre.row[rows] // 2 * len(centre.violation) + centre.outage[rows]
        rows = rows[best_of_each(term, centre.excess[rows])]
        outages, target = np.unique(centre.outage[rows], return_inverse=True)
        _, slope = self.assessor.solver.charges(centre.row[rows], centre.excess[rows])
        solved = self.assessor.gradients(centre, rows, target, 0.0, slope)
        gradient = np.vstack([solved, *(least.gradient for least in centre.unsolved.values())])
        outages = np.r_[outages, np.array(list(centre.unsolved), int)]
        rise = gradient[:, : len(self.entries)] @ centre.base[self.entries]
        self.gradient = np.vstack([self.gradient, gradient])
        self.constant = np.r_[self.constant, centre.violation[outages] - rise]
        self.outage = np.r_[self.outage, outages]
        by_set_point, by_load = np.hsplit(self.gradient, [len(self.entries)])
        term, never = (
            np.unique(self.outage, return_inverse=True)[1],
            np.zeros(len(self.outage), bool),
        )
        return Cuts(by_set_point, by_load, self.constant, term, self.outage, never, never)

    def record(self, multipliers: Floats, trial: Assessment, reach: float) -> None:
        """Nothing is forgotten, so there is nothing to learn from the multipliers."""


def solve_keeping_cuts(
    loop: Loop, exact: ExactMaster, start: Trial, relaxed: Master | None
) -> tuple[Trial, str]:
    """Run Waseem and Manshadi's loop on the relaxed master, then go on with the exact one."""
    loop.pool = KeptCuts(loop.assessor)
    return accumulate(loop, [relaxed, exact] if relaxed else [exact], start)


def accumulate(loop: Loop, masters: Sequence[Master], start: Trial) -> tuple[Trial, str]:
    """Step from each point to the next, better or not, until new cuts change nothing.

    Return the best point of the last master, which is exact, and why its rounds ended.
    """
    best = latest = loop.correct(loop.announce(masters[-1], start), COARSE)
    status = "solved"
    for master in () if is_settled(best) else masters:
        previous, status = -np.inf, "iteration_limit"
        for _ in range(_ROUNDS):
            if loop.clock.remaining <= 0:
                return best, "time_limit"
            trial = loop.step(master, latest, 1.0, best.merit)
            if trial is None:
                status = "time_limit" if loop.clock.remaining <= 0 else "failed"
                break
            latest, modelled = loop.correct(trial, COARSE), trial.proposal.objective
            best = better(best, latest) if master is masters[-1] else best
            if min(latest.merit - modelled, abs(modelled - previous)) < FINE * abs(modelled):
                status = "solved"
                break
            previous = modelled
    return best, status
