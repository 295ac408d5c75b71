"""The method of Platbrood et al. (2014): iterative SCOPF, with outages on compressed networks."""

from dataclasses import dataclass, replace

import numpy as np

from relax.contingency.evaluation import ContingencyEvaluator
from relax.contingency.ranking import not_dominated
from relax.results.stops import Stop
from relax.secure.cuts.planes import Cuts
from relax.secure.cuts.protocol import CutGenerator, CutRequest
from relax.secure.cuts.renewed import RenewedCuts
from relax.secure.problem import Trial
from relax.secure.published.compressed_master import WIDENINGS, Changes, CompressedMaster
from relax.secure.released import BuiltInMethod
from relax.secure.search import Outcome, Search

#: The paper has no trust region. Here a failed solve or a round with no gain divides the radius.
_AFTER_FAILURE = 4
_AFTER_NO_GAIN = 3
#: Below these radii the method has failed, and is taken to agree with the power flows.
_FAILED_RADIUS = 1e-3
_AGREEING_RADIUS = 1e-2


class _NoCuts:
    """An outage is either in the master or unknown to it."""

    def cuts(self, request: CutRequest) -> Cuts:
        return Cuts.none(request.evaluator.intact)


@dataclass(frozen=True)
class Compressed(BuiltInMethod):
    """Add the critical outages that are not dominated and not controllable, until there are none.

    Correcting a trial is the post-contingency OPF: an outage that its own corrective actions
    relieve is controllable, and no longer critical.

    Attributes:
        compress: False gives the master whole outage states.
        rounds, new_outages: The most rounds, and the most outages that join in one.
        most_nodes: No outage joins once the states in the master have this many nodes in all.
        voltage_change, angle_change, flow_change: A bus is in an outage's direct region if that
            moves its voltage, in pu, the angle across one of its branches, in radians, or the flow
            of one, as a part of the rating, by more than this.
    """

    compress: bool = True
    rounds: int = 20
    new_outages: int = 8
    most_nodes: int = 30_000
    voltage_change: float = 0.02
    angle_change: float = 0.08
    flow_change: float = 0.2
    name = "compressed"

    def cut_generator(self, evaluator: ContingencyEvaluator) -> CutGenerator:
        """Return the usual one, which only the rounding of discrete controls needs."""
        return RenewedCuts(evaluator)

    def describe(self) -> list[str]:
        """Return what it does."""
        states = "compressed" if self.compress else "whole"
        return [f"For up to {self.rounds} rounds, add {states} states of the critical outages."]

    def run(self, search: Search, start: Trial) -> Outcome:
        """Return the best point."""
        search = replace(search, generator=_NoCuts())
        budget = search.run.budget
        exact = search.masters.exact
        gain = search.run.settings.search.coarse_gain
        name = "compressed" if self.compress else "full"
        changes = Changes(self.voltage_change, self.angle_change, self.flow_change)
        master = CompressedMaster(
            exact.model, exact.evaluator, exact.price, exact.is_feasible, name, changes=changes
        )
        best = latest = search.correct(search.announce(start), gain)
        agrees = best.is_settled
        radius = 1.0
        nodes = 0
        has_failed = False
        for _ in range(self.rounds):
            fresh = [] if has_failed else self._to_add(latest, master, nodes)
            is_unshaped = not master.explicit and latest.proposal.is_intact_optimum
            if not fresh and (agrees or is_unshaped):
                is_collapsed = radius < _AGREEING_RADIUS
                return Outcome(best, Stop.REGION_COLLAPSED if is_collapsed else Stop.STATIONARY)
            if budget.stop:
                break
            master.level |= dict.fromkeys(fresh, 0 if self.compress else WIDENINGS)
            master.explicit = sorted(master.level)
            before = best.penalised_objective
            trial = search.step(master, latest, radius, before)
            has_failed = trial is None
            if trial is None:
                radius /= _AFTER_FAILURE
                agrees = False
                if radius < _FAILED_RADIUS:
                    return Outcome(best, budget.stop or Stop.FAILED)
                continue

            nodes = trial.proposal.explicit_nodes
            latest = search.correct(trial, gain)
            best = best.or_better(latest)
            explicit = np.array(master.explicit, int)
            true = latest.proposal.cost + exact.price * latest.evaluation.violation[explicit].sum()
            least = gain * abs(best.penalised_objective)
            agrees = true - trial.proposal.objective < least or radius < _AGREEING_RADIUS
            if not agrees:
                for k in np.intersect1d(explicit, latest.insecure).tolist():
                    master.level[k] += 1
            is_news = bool(fresh or self._to_add(latest, master, nodes))
            if not is_news and best.penalised_objective > before - least:
                radius /= _AFTER_NO_GAIN
                latest = best
        return Outcome(best, budget.stop or Stop.WORK_LIMIT)

    def _to_add(self, latest: Trial, master: CompressedMaster, nodes: int) -> list[int]:
        """Return the worst of the critical outages that are not in the master and not dominated."""
        if nodes >= self.most_nodes:
            return []
        point = latest.evaluation
        critical = np.setdiff1d(latest.insecure, master.explicit).astype(int)
        picked = critical[not_dominated(point.violation_matrix()[critical])]
        worst_first = np.argsort(-point.violation[picked], kind="stable")
        return picked[worst_first[: self.new_outages]].tolist()
