"""Optimal power flow. cvxpy and casadi are slow to import, so each is loaded only when needed."""

from __future__ import annotations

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
    worker_count,
)
from relax.problems.run import Run, running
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
    threads = worker_count(workers)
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
    with running("opf", network, options, progress) as run:
        return (
            _exact_form(run, bound, target_gap, threads)
            if form == "ac"
            else _convex_form(run, form)
        )


def _convex_form(run: Run, form: str) -> Result:
    from relax.problems.convex_opf import convex_result, solve_convex, with_fallback

    relaxed = solve_convex(run, form, "solve")
    relaxed = with_fallback(run, relaxed) if form == "sdp" else relaxed
    return convex_result(run, _recovered(run, relaxed), priced=run.options["recovery"] == "none")


def _recovered(run: Run, relaxed: Relaxed) -> Relaxed:
    from relax.problems.convex_opf import penalised

    kind = run.options["recovery"]
    return (
        relaxed
        if kind == "none" or relaxed.x is None
        else penalised(run, relaxed, kind, run.options["recovery_weight"])
    )


def _exact_form(run: Run, bound: str, target_gap: float | None, workers: int) -> Result:
    """Work from the cheapest step to the dearest, so that a time limit costs the least."""
    from relax.nonlinear.intact import ExactModel
    from relax.problems.exact_opf import (
        SMALL_GRID,
        may_have_other_optima,
        on_steps,
        restart_from,
        search_further,
        solve_exact,
    )
    from relax.problems.infeasible import explain_failure

    relaxed = None
    if bound != "none":
        from relax.problems import convex_opf

        relaxed = convex_opf.solve_convex(run, "soc", "bound")
        if relaxed.answer.status == "infeasible":
            return convex_opf.convex_result(run, relaxed)
    with run.clock.phase("build"):
        model = ExactModel(run.circuit)
    exact = solve_exact(run, model, relaxed.x if relaxed else None)
    lower_bound, tightness = None, None

    def gap_exceeds(percent: float | None) -> bool:
        gap = gap_percent(exact.cost, lower_bound) if exact.x is not None else None
        return percent is not None and (gap is None or gap > percent)

    if relaxed is not None:
        lower_bound, tightness = relaxed.bound, relaxed.tightness
        if bound == "sdp" or gap_exceeds(target_gap):
            relaxed = convex_opf.with_fallback(
                run, convex_opf.solve_convex(run, "sdp", "bound"), relaxed
            )
            if relaxed.answer.status == "infeasible" and exact.x is None:
                return convex_opf.convex_result(run, relaxed)
            lower_bound, tightness = relaxed.bound, relaxed.tightness or tightness
        worthwhile = relaxed.model.form == "sdp" or len(run.circuit.nodes) <= SMALL_GRID
        if run.options["recovery"] != "none" or (worthwhile and gap_exceeds(0.01)):
            start = _recovered(run, relaxed).x
            exact = exact if start is None else restart_from(run, model, exact, start)
        if may_have_other_optima(run, exact, lower_bound):
            exact = search_further(run, model, exact, run.options["seed"])
    exact = on_steps(run, model, exact)
    if exact.x is None:
        return explain_failure(run, exact.status, exact.message, proven=False)

    status = exact.status
    if target_gap is not None and gap_exceeds(target_gap):
        tightened = convex_opf.tightened_bound(run, exact.cost, target_gap, workers)
        if tightened > (float("-inf") if lower_bound is None else lower_bound):
            lower_bound = tightened
            run.notes.append("The lower bound was raised by bound tightening.")
        if gap_exceeds(target_gap):
            status = "time_limit" if run.clock.remaining <= 0 else status
            run.notes.append(f"The target gap of {target_gap:g} % was not reached.")
    return run.with_state(
        status, exact.x, prices=exact.prices, lower_bound=lower_bound, tightness=tightness
    )
