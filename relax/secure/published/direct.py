"""One model with an explicit state for every outage."""

from dataclasses import dataclass

from relax.contingency.evaluation import ContingencyEvaluator
from relax.errors import InputError
from relax.results.stops import Stop
from relax.secure.cuts.protocol import CutGenerator
from relax.secure.cuts.renewed import RenewedCuts
from relax.secure.problem import Trial
from relax.secure.released import BuiltInMethod
from relax.secure.search import Outcome, Search


@dataclass(frozen=True)
class Direct(BuiltInMethod):
    """Solve the whole problem at once. It is the reference on small cases.

    An outage with no solution at the start is given bus mismatch, which the model may use where a
    power flow would not. So it is solved again if that set of outages has changed.
    """

    name = "direct"

    def require_suitable(self, evaluator: ContingencyEvaluator) -> None:
        """Refuse a case that is too large."""
        count = len(evaluator.outages)
        nodes = len(evaluator.intact.nodes)
        most = evaluator.settings.search.direct_up_to_nodes
        if count * nodes > most:
            raise InputError(
                f"{count} outages of {nodes} nodes are too many for the direct method, which takes "
                f"{most} nodes in all. Use the benders method."
            )

    def cut_generator(self, evaluator: ContingencyEvaluator) -> CutGenerator:
        """Return the usual one, which only the rounding of discrete controls needs."""
        return RenewedCuts(evaluator)

    def describe(self) -> list[str]:
        """Return what it does."""
        return ["Solve one model with an explicit state for every outage."]

    def run(self, search: Search, start: Trial) -> Outcome:
        """Return the best point."""
        run = search.run
        best = search.announce(start)
        master = search.masters.exact.with_explicit(start.problem.outages.tolist(), thorough=True)
        for _ in range(0 if best.is_settled else max(run.settings.search.explicit_passes, 1)):
            before = best
            trial = search.step(master, best, 1.0, best.penalised_objective)
            if trial is None:
                failure = Stop.WORK_LIMIT if master.status == "iteration_limit" else Stop.FAILED
                return Outcome(best, run.budget.stop or failure)
            best = best.or_better(trial)
            if best.evaluation.unsolved.keys() == before.evaluation.unsolved.keys():
                break
        return Outcome(best, run.budget.stop or Stop.STATIONARY)
