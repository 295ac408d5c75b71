"""One model with an explicit state for every outage."""

from dataclasses import dataclass

from relax.contingency.evaluation import ContingencyEvaluator
from relax.errors import InputError
from relax.secure.cuts.protocol import CutGenerator
from relax.secure.cuts.renewed import CutPool
from relax.secure.loop import Loop
from relax.secure.trial import Trial, better, is_settled


@dataclass(frozen=True)
class Direct:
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
        return CutPool(evaluator)

    def search(self, loop: Loop, start: Trial) -> tuple[Trial, str]:
        """Return the best point, and why the search ended."""
        exact = loop.masters.exact
        best = loop.announce(exact, start)
        master = exact.with_explicit(loop.evaluator.active.tolist(), thorough=True)
        for _ in range(0 if is_settled(best) else max(loop.settings.explicit_passes, 1)):
            before = best
            trial = loop.step(master, best, 1.0, best.penalised_objective)
            if trial is None:
                return best, master.status if master.status.endswith("limit") else "failed"
            best = better(best, trial)
            if (
                best is before
                or best.evaluation.unsolved.keys() == before.evaluation.unsolved.keys()
            ):
                break
        return best, "time_limit" if loop.clock.remaining <= 0 else "solved"
