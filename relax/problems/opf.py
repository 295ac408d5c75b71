"""Optimal power flow. cvxpy and casadi are slow to import, so each is loaded only when needed."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from relax.checker.claims import gap_percent
from relax.errors import InputError, require_choice, require_positive
from relax.io.cases import Case
from relax.problems.options import (
    BOUNDS,
    LINEAR,
    RELAXATIONS,
    TIGHTENING_SECONDS,
    require_clique_options,
    require_seed,
)
from relax.problems.run import Run, running
from relax.results.certificate import Bound
from relax.results.result import Result

if TYPE_CHECKING:
    from relax.problems.convex_opf import Relaxed

FORMS = ("ac", *RELAXATIONS, *LINEAR)
RECOVERIES = ("none", "loss", "reactive", "trace")


def opf(
    network: Case,
    *,
    form: str = "ac",
    objective: str = "cost",
    bound: str | None = "soc",
    target_gap: float | None = None,
    recovery: str | None = None,
    recovery_weight: float | None = None,
    max_clique: int | None = None,
    dense: bool = False,
    solver: str | None = None,
    workers: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Result:
    """Minimise the cost of generation in the intact grid.

    Args:
        network: A :class:`Network`, or anything that :func:`load` accepts.
        form: ``"ac"`` for a local optimum of the exact equations, ``"soc"`` or ``"sdp"`` for a
            relaxation of them, or ``"dc"`` or ``"lac"`` for a linear approximation, the second
            with voltages and reactive power.
        objective: Instead of ``"cost"``: ``"losses"`` in MW, ``"redispatch"`` for the squared
            distance from the file's outputs, or ``"voltage"`` for that of the voltages from 1 pu.
        bound: The relaxation that proves the ac form's lower bound: ``"soc"``, ``"sdp"`` or
            ``"none"``.
        target_gap: In percent. While the gap is larger, go on to the SDP and then to bound
            tightening, until the time limit, which then defaults to 300 s.
        recovery: A penalty that favours rank one in a second solve of the relaxation: ``"loss"``,
            ``"reactive"`` or ``"trace"``. The ac form starts an exact solve from its point.
        recovery_weight: That penalty's weight. The default suits the case's costs.
        max_clique: The largest SDP block, in buses. Smaller is faster and weaker.
        dense: One SDP block per island, for teaching on small cases.
        solver: A cvxpy solver's name. By default MOSEK if it is licensed, else Clarabel.
        workers: Threads for bound tightening. By default, one per core.
        time_limit: In seconds.
        seed: For the random starts that a tiny grid gets while its gap is above 0.5 %.
        progress: Show progress on standard error.
    """
    bound, recovery = bound or "none", recovery or "none"
    require_choice("form", form, FORMS)
    require_choice("bound", bound, BOUNDS)
    require_choice("recovery", recovery, RECOVERIES)
    require_clique_options(max_clique, dense)

    if recovery != "none" and (form in LINEAR or (form, bound) == ("ac", "none")):
        raise InputError("recovery needs a relaxation, as the form or as the bound.")
    if recovery_weight is not None:
        require_positive("The recovery weight", recovery_weight)
        if recovery == "none":
            raise InputError("recovery_weight needs a recovery penalty to weigh.")
    if target_gap is not None:
        require_positive("The target gap", target_gap)
        if form != "ac" or bound == "none":
            raise InputError(
                "target_gap needs the ac form and a bound, as the gap lies between them."
            )
        time_limit = TIGHTENING_SECONDS if time_limit is None else time_limit
    options = {
        "form": form,
        "objective": objective,
        "seed": require_seed(seed),
        "bound": bound,
        "target_gap": target_gap,
        "recovery": recovery,
        "recovery_weight": recovery_weight,
        "max_clique": max_clique,
        "dense": dense,
        "solver": solver,
        "time_limit": time_limit,
    }
    with running("opf", network, options, progress, workers) as run:
        return _exact_form(run, bound, target_gap) if form == "ac" else _convex_form(run, form)


def _convex_form(run: Run, form: str) -> Result:
    from relax.problems import convex_opf
    from relax.problems.checked_points import intact_guard

    relaxed = convex_opf.solve_convex(run, form, "solve")
    solved = convex_opf.with_fallback(run, relaxed)
    recovered = _recovered(run, relaxed)
    guard = intact_guard(run, [relaxed.x, recovered.x])
    recovered = replace(recovered, bound=convex_opf.best_bound(run, solved, guard))
    return convex_opf.convex_result(run, recovered, priced=run.options["recovery"] == "none")


def _recovered(run: Run, relaxed: Relaxed) -> Relaxed:
    from relax.problems.convex_opf import penalised

    kind = run.options["recovery"]
    if kind == "none" or relaxed.x is None:
        return relaxed
    return penalised(run, relaxed, kind, run.options["recovery_weight"])


def _exact_form(run: Run, bound: str, target_gap: float | None) -> Result:
    from relax.nonlinear.intact import ExactModel
    from relax.problems import exact_opf

    if bound != "none":
        return _bounded_form(run, bound, target_gap)
    with run.clock.phase("build"):
        model = ExactModel(run.circuit)
    exact = exact_opf.on_steps(run, model, exact_opf.solve_exact(run, model, None))
    if exact.x is None:
        from relax.problems.infeasible import not_found

        return not_found(run, exact.status, exact.message, [])
    return run.with_state(exact.status, exact.x, prices=exact.prices)


def _bounded_form(run: Run, bound: str, target_gap: float | None) -> Result:
    """Work from the cheapest step to the dearest, so that a time limit costs the least."""
    from relax.nonlinear.intact import ExactModel
    from relax.problems import convex_opf, exact_opf
    from relax.problems.checked_points import intact_guard

    solved = [convex_opf.solve_convex(run, "soc", "bound")]
    if solved[0].answer.status == "infeasible":
        return convex_opf.convex_result(run, solved[0])
    with run.clock.phase("build"):
        model = ExactModel(run.circuit)
    exact = first = exact_opf.solve_exact(run, model, solved[0].x)

    def gap_exceeds(percent: float | None, *bounds: Bound) -> bool:
        proved = max(bounds, key=lambda own: own.value).number
        gap = gap_percent(exact.cost, proved) if exact.x is not None else None
        return percent is not None and (gap is None or gap > percent)

    if bound != "soc":
        solved.append(convex_opf.solve_convex(run, bound, "bound"))
    if bound != "sdp" and gap_exceeds(target_gap, *(own.bound for own in solved)):
        solved.append(convex_opf.solve_convex(run, "sdp", "bound"))
    strongest = solved[-1]
    unguarded = max((own.bound for own in solved), key=lambda own: own.value)
    is_worthwhile = strongest.model.form == "sdp" or len(run.circuit.nodes) <= exact_opf.SMALL_GRID
    if run.options["recovery"] != "none" or (is_worthwhile and gap_exceeds(0.01, unguarded)):
        start = _recovered(run, strongest).x
        exact = exact if start is None else exact_opf.restart_from(run, model, exact, start)
    is_refuted = strongest.answer.status == "infeasible"
    if not is_refuted and exact_opf.may_have_other_optima(run, exact, unguarded.number):
        exact = exact_opf.search_further(run, model, exact, run.options["seed"])
    continuous = exact
    exact = exact_opf.on_steps(run, model, exact)
    if exact.x is None:
        return convex_opf.without_point(run, exact.status, exact.message, solved)

    states = {id(own): own.x for own in (exact, continuous, first)}
    guard = intact_guard(run, list(states.values()))
    lower_bound = convex_opf.best_bound(run, solved, guard)
    is_cut_short = any(own.answer.status == "time_limit" for own in solved)
    if target_gap is not None and gap_exceeds(target_gap, lower_bound):
        tightened = convex_opf.tightened_bound(run, exact.cost, target_gap, guard)
        if tightened.value > lower_bound.value:
            lower_bound = tightened
            run.notes.append("The lower bound was raised by bound tightening.")
        if gap_exceeds(target_gap, lower_bound):
            is_cut_short = run.clock.remaining <= 0
            run.notes.append(f"The target gap of {target_gap:g} % was not reached.")
    return run.with_state(
        "time_limit" if is_cut_short else exact.status,
        exact.x,
        prices=exact.prices,
        lower_bound=lower_bound,
        tightness=next((own.tightness for own in reversed(solved) if own.tightness), None),
    )
