"""Benders decomposition after Waseem and Manshadi (2021), with a trust region for local cuts."""

from dataclasses import dataclass
from typing import Any

from relax.contingency.evaluation import ContingencyEvaluator
from relax.secure.accumulation import accumulate
from relax.secure.cuts.protocol import CutGenerator
from relax.secure.cuts.registry import as_cut_rule, started
from relax.secure.loop import Loop
from relax.secure.masters.exact import outages_to_make_explicit
from relax.secure.masters.protocol import Master
from relax.secure.masters.registry import kind_of_master
from relax.secure.trial import Trial, better, is_settled


@dataclass(frozen=True)
class Benders:
    """Run the first master, then the exact one, then that with explicit contingency states.

    Cuts that say that they are globally valid are added up instead, as in the paper.

    Attributes:
        master, cuts: As for :func:`scopf`.
    """

    master: Any = "soc"
    cuts: Any = "renew"
    name = "benders"

    def __post_init__(self) -> None:
        kind_of_master(self.master)
        as_cut_rule(self.cuts)

    def cut_generator(self, evaluator: ContingencyEvaluator) -> CutGenerator:
        """Return the chosen one, ready for a search."""
        return started(self.cuts, evaluator)

    def search(self, loop: Loop, start: Trial) -> tuple[Trial, str]:
        """Return the best exact point, and why the search ended."""
        exact = loop.masters.exact
        first = loop.masters.get(self.master) or exact
        if getattr(as_cut_rule(self.cuts), "is_globally_valid", False):
            return accumulate(loop, [exact] if first is exact else [first, exact], start)
        # A start from earlier rounds, or from an earlier run, needs no guidance.
        is_warm = start.proposal.prices is None or len(start.proposal.cuts) > 0
        guide = None if first.is_exact or is_warm else _guided(loop, first)
        best = loop.announce(exact, start)
        if is_settled(best):
            return best, "solved"
        settings = loop.settings
        if guide and guide.proposal.is_exact:
            best = better(best, guide)
        if guide and loop.clock.remaining > 0:
            best = better(
                best, loop.step(exact, guide, settings.first_radius, best.penalised_objective)
            )
        best, status = loop.improve(
            first if first.is_exact else exact,
            best,
            radius=settings.warm_radius if is_warm else settings.first_radius,
            rounds=settings.rounds,
            tolerance=settings.coarse_gain,
        )
        return _with_explicit_states(loop, loop.correct(best, settings.coarse_gain), status)


def _guided(loop: Loop, master: Master) -> Trial | None:
    """Return where a few rounds of a master that need not be exact lead."""
    settings = loop.settings
    guide = loop.step(master, None, 1.0) if loop.clock.remaining > 0 else None
    if guide is None or guide.penalised_objective <= guide.proposal.cost:
        return guide
    return loop.improve(
        master,
        guide,
        radius=settings.first_radius,
        rounds=settings.first_master_rounds,
        tolerance=settings.coarse_gain,
        repair=False,
    )[0]


def _with_explicit_states(loop: Loop, best: Trial, status: str) -> tuple[Trial, str]:
    """Let the outages that matter most change their regimes, and polish, while that gains."""
    settings = loop.settings
    exact = loop.masters.exact
    polish: dict[str, Any] = {
        "radius": settings.polish_radius,
        "rounds": settings.rounds,
        "tolerance": settings.fine_gain,
    }
    for _ in range(settings.explicit_passes):
        if loop.clock.remaining <= 0:
            return best, "time_limit"
        before = best.penalised_objective
        explicit = outages_to_make_explicit(best, len(exact.model.circuit.nodes), settings)
        jump = (
            loop.step(exact.with_explicit(explicit), best, settings.first_radius, before)
            if explicit
            else None
        )
        # The other outages' cuts may be off after so long a step, so it is polished before it is
        # judged.
        if jump and min(jump.penalised_objective, jump.proposal.objective) < before * (
            1 - settings.fine_gain
        ):
            polished, status = loop.improve(exact, jump, beat=before, **polish)
            best = better(best, polished)
        else:
            best, status = loop.improve(exact, better(best, jump), **polish)
        best = loop.correct(best, settings.fine_gain)
        if before - best.penalised_objective < settings.explicit_gain * abs(before):
            break
    return best, status
