"""The order in which masters are used."""

from relax.benders.exact import ExactMaster, outages_to_write_out
from relax.benders.loop import Loop, Master, Trial

_RELAXED_ROUNDS = 3
_FIRST_RADIUS, _WARM_RADIUS, POLISH_RADIUS = 0.25, 0.08, 0.03
#: Relative gains below which the first, and then the last, rounds of cuts stop.
COARSE, FINE = 1e-3, 1e-4
_ROUNDS = 30
#: Outages are written out again, up to this often, while that gains more than ``_WORTHWHILE``.
_JUMPS, _WORTHWHILE = 3, 2e-3


def solve_benders(
    loop: Loop, exact: ExactMaster, start: Trial, relaxed: Master | None, is_warm: bool
) -> tuple[Trial, str]:
    """Run the relaxed master, then the exact one, then the exact one with outages written out.

    Return the best point of the exact masters, and why the search ended. A start that came from
    earlier rounds, or from an earlier run, needs no guidance from the relaxed master.
    """
    is_warm |= len(start.proposal.cuts) > 0
    guide = (
        loop.step(relaxed, None, 1.0)
        if relaxed and not is_warm and loop.clock.remaining > 0
        else None
    )
    if relaxed and guide and guide.merit > guide.proposal.cost:
        guide, _ = loop.improve(
            relaxed,
            guide,
            radius=_FIRST_RADIUS,
            rounds=_RELAXED_ROUNDS,
            tolerance=COARSE,
            repair=False,
        )
    best = loop.announce(exact, start)
    if is_settled(best):
        return best, "solved"
    if guide and loop.clock.remaining > 0:
        best = better(best, loop.step(exact, guide, _FIRST_RADIUS, best.merit))
    best, status = loop.improve(
        exact,
        best,
        radius=_WARM_RADIUS if is_warm else _FIRST_RADIUS,
        rounds=_ROUNDS,
        tolerance=COARSE,
    )

    best = loop.correct(best, COARSE)

    for _ in range(_JUMPS):
        if loop.clock.remaining <= 0:
            return best, "time_limit"
        before = best.merit
        written = outages_to_write_out(best, len(exact.model.circuit.nodes))
        # The other outages' cuts may be off after so long a step, so it is
        # polished before it is judged.
        jump = (
            loop.step(exact.writing_out(written), best, _FIRST_RADIUS, best.merit)
            if written
            else None
        )
        if jump and min(jump.merit, jump.proposal.objective) < before * (1 - FINE):
            polished, status = loop.improve(
                exact, jump, radius=POLISH_RADIUS, rounds=_ROUNDS, tolerance=FINE, beat=before
            )
            best = better(best, polished)
        else:
            best, status = loop.improve(
                exact, better(best, jump), radius=POLISH_RADIUS, rounds=_ROUNDS, tolerance=FINE
            )
        best = loop.correct(best, FINE)
        if before - best.merit < _WORTHWHILE * abs(before):
            break
    return best, status


def solve_direct(loop: Loop, exact: ExactMaster, start: Trial) -> tuple[Trial, str]:
    """Solve one model with every outage written out.

    An outage with no solution at the start is given bus mismatch, which the model may use where a
    power flow would not. So it is solved again if that set of outages has changed.
    """
    best = loop.announce(exact, start)
    master = exact.writing_out(loop.assessor.active.tolist(), thorough=True)
    for _ in range(0 if is_settled(best) else _JUMPS):
        before, trial = best, loop.step(master, best, 1.0, best.merit)
        if trial is None:
            return best, master.status if master.status.endswith("limit") else "failed"
        best = better(best, trial)
        if best is before or best.assessment.unsolved.keys() == before.assessment.unsolved.keys():
            break
    return best, "time_limit" if loop.clock.remaining <= 0 else "solved"


def is_settled(start: Trial) -> bool:
    """Say whether a start is a master's optimum that no outage has anything against."""
    return start.merit == start.proposal.cost and start.proposal.prices is not None


def better(best: Trial, other: Trial | None) -> Trial:
    """Return the trial of lower merit."""
    return other if other and other.merit < best.merit else best
