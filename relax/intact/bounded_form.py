"""Optimal power flow on the exact equations, with a proven bound.

The steps go from the cheapest to the dearest, so that a time limit costs the least.
"""

from collections.abc import Sequence

from relax.arrays import Floats
from relax.checker.claims import gap_percent
from relax.convex.guard import Guard
from relax.convex.relaxations.registry import is_proven, is_textbook, name_of
from relax.intact import convex, exact
from relax.intact.checked_points import intact_guard
from relax.intact.convex import Relaxed
from relax.intact.duals import with_duals
from relax.intact.exact import Exact
from relax.intact.target_gap import tightened_bound
from relax.nonlinear.intact import ExactModel
from relax.report.result import Result
from relax.results.certificate import Bound
from relax.results.stops import Stop
from relax.run.context import Run

#: In percent. Below this gap no other start could give a noticeably cheaper point.
_CLOSED = 0.01


def solve_with_bound(run: Run, warm: Floats | None = None) -> Result:
    """Solve the SOC relaxation, then the exact problem, then whatever narrows the gap."""
    bound = run.settings.bound
    soc = convex.solve_convex(run, bound if is_textbook(bound) else "soc", "bound")
    if soc.answer.status == "infeasible":
        return convex.convex_result(run, soc)
    with run.clock.phase("build"):
        model = ExactModel(run.circuit)
    first = exact.solve_exact(run, model, soc.x, warm)
    solved = _with_stronger(run, soc, first)
    proven = [own for own in solved if is_proven(own.model.relaxation)]
    continuous = _restarted(run, model, first, proven)
    found = exact.on_steps(run, model, continuous)
    if found.x is None:
        return convex.without_point(run, found.status, found.message, proven)

    states = {id(own): own.x for own in (found, continuous, first)}
    guard = intact_guard(run, list(states.values()))
    lower_bound = _tightened(run, found, proven, guard)
    stop = Stop.of(found.status)
    if _gap_exceeds(run.settings.target_gap, found, lower_bound):
        stop = run.budget.ending
        run.notes.append(f"The target gap of {run.settings.target_gap:g} % was not reached.")
    elif any(relaxed.answer.status == "time_limit" for relaxed in solved):
        stop = Stop.TIME_LIMIT
    conditional = None
    for own in solved:
        if own not in proven:
            conditional = convex.as_conditional(
                own.model.relaxation, convex.guarded(run, own, guard)
            )
    result = run.with_state(
        stop.status,
        found.x,
        stop=stop,
        prices=found.prices,
        lower_bound=lower_bound,
        conditional_bound=conditional,
        tightness=next((own.tightness for own in reversed(solved) if own.tightness), None),
    )
    return with_duals(result, model, found.x, found.prices, found.duals)


def _with_stronger(run: Run, soc: Relaxed, found: Exact) -> list[Relaxed]:
    """Add the relaxation that was asked for, and the SDP if the gap is above the target."""
    solved = [soc]
    if name_of(run.settings.bound) != soc.model.form:
        solved.append(convex.solve_convex(run, run.settings.bound, "bound"))
    has_sdp = solved[-1].model.form == "sdp"
    if not has_sdp and _gap_exceeds(run.settings.target_gap, found, _highest(solved)):
        solved.append(convex.solve_convex(run, "sdp", "bound"))
    return solved


def _restarted(run: Run, model: ExactModel, found: Exact, solved: Sequence[Relaxed]) -> Exact:
    """Look for a better local optimum: from the strongest relaxation's point, then at random."""
    strongest = solved[-1]
    bound = _highest(solved)
    is_worthwhile = strongest.model.form == "sdp" or exact.is_small(run)
    if run.settings.recovery != "none" or (is_worthwhile and _gap_exceeds(_CLOSED, found, bound)):
        start = convex.recovered(run, strongest).x
        found = found if start is None else exact.restart_from(run, model, found, start)
    is_refuted = strongest.answer.status == "infeasible"
    if not is_refuted and exact.may_have_other_optima(run, found, bound.number):
        found = exact.search_further(run, model, found)
    return found


def _tightened(run: Run, found: Exact, solved: Sequence[Relaxed], guard: Guard) -> Bound:
    bound = convex.best_bound(run, solved, guard)
    target = run.settings.target_gap
    if target is None or not _gap_exceeds(target, found, bound):
        return bound
    tightened = tightened_bound(run, found, solved, target, guard)
    if tightened.value <= bound.value:
        return bound
    is_narrowed = "steps" in (tightened.proof or {})
    means = "bound tightening" if is_narrowed else "tightening the SDP with node currents"
    run.notes.append(f"The lower bound was raised by {means}.")
    return tightened


def _highest(solved: Sequence[Relaxed]) -> Bound:
    """Return the highest bound of the package's own relaxations, which no guard has seen yet."""
    bounds = [own.bound for own in solved if is_proven(own.model.relaxation)]
    return max(bounds, key=lambda own: own.value)


def _gap_exceeds(percent: float | None, found: Exact, bound: Bound) -> bool:
    gap = None if found.x is None else gap_percent(found.cost, bound.number)
    return percent is not None and (gap is None or gap > percent)
