"""The order in which masters are used."""

from relax.benders.exact import ExactMaster, outages_to_write_out
from relax.benders.loop import Loop, Master, Proposal, Trial

_RELAXED_ROUNDS = 3
_FIRST_RADIUS, _POLISH_RADIUS = 0.25, 0.03
#: Relative gains below which the first, and then the last, rounds of cuts stop.
_COARSE, _FINE = 1e-3, 1e-4
_ROUNDS = 30
#: Outages are written out again, up to this often, while that gains more than ``_WORTHWHILE``.
_JUMPS, _WORTHWHILE = 3, 2e-3


def solve_benders(
    loop: Loop, exact: ExactMaster, start: Proposal, relaxed: Master | None
) -> tuple[Trial, str]:
    """Run the relaxed master, then the exact one, then the exact one with outages written out.

    Return the best point of the exact masters, and why the search ended.

    Args:
        start: The optimum of the intact grid alone.
    """
    guide = relaxed and loop.step(relaxed, None, 1.0)
    if relaxed and guide and guide.merit > guide.proposal.cost:
        guide, _ = loop.improve(
            relaxed,
            guide,
            radius=_FIRST_RADIUS,
            rounds=_RELAXED_ROUNDS,
            tolerance=_COARSE,
            repair=False,
        )
    best = loop.evaluate(exact, start, 1.0)
    if best.merit == start.cost:
        return best, "solved"
    if guide and loop.clock.remaining > 0:
        best = _better(best, loop.step(exact, guide, _FIRST_RADIUS, best.merit))
    best, status = loop.improve(
        exact, best, radius=_FIRST_RADIUS, rounds=_ROUNDS, tolerance=_COARSE
    )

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
        if jump and min(jump.merit, jump.proposal.objective) < before * (1 - _FINE):
            polished, status = loop.improve(
                exact, jump, radius=_POLISH_RADIUS, rounds=_ROUNDS, tolerance=_FINE, beat=before
            )
            best = _better(best, polished)
        else:
            best, status = loop.improve(
                exact, _better(best, jump), radius=_POLISH_RADIUS, rounds=_ROUNDS, tolerance=_FINE
            )
        if before - best.merit < _WORTHWHILE * abs(before):
            break
    return best, status


def solve_direct(loop: Loop, exact: ExactMaster, start: Proposal) -> tuple[Trial, str]:
    """Solve one model with every outage written out.

    An outage with no solution at the start is given bus mismatch, which the model may use where a
    power flow would not. So it is solved again if that set of outages has changed.
    """
    best = loop.evaluate(exact, start, 1.0)
    master = exact.writing_out(range(len(loop.assessor.outages)), thorough=True)
    for _ in range(_JUMPS if best.merit > start.cost else 0):
        before, trial = best, loop.step(master, best, 1.0, best.merit)
        if trial is None:
            return best, master.status if master.status.endswith("limit") else "failed"
        best = _better(best, trial)
        if best is before or best.assessment.unsolved.keys() == before.assessment.unsolved.keys():
            break
    return best, "time_limit" if loop.clock.remaining <= 0 else "solved"


def _better(best: Trial, other: Trial | None) -> Trial:
    return other if other and other.merit < best.merit else best
