"""Security-constrained optimal power flow."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from relax.benders.exact import ExactMaster
from relax.benders.loop import Loop, Round
from relax.benders.methods import solve_benders, solve_direct, solve_filtered
from relax.checker.findings import SECURE_TOLERANCE
from relax.errors import InputError, require_choice
from relax.io.contingencies import Contingencies
from relax.network.response import Policy
from relax.nonlinear.intact import ExactModel
from relax.problems.exact_opf import solve_exact
from relax.problems.infeasible import explain_failure
from relax.problems.options import BOUNDS, require_clique_options
from relax.problems.outage_report import gather, judge, outage_fields, settle
from relax.problems.outage_work import outage_workers
from relax.problems.run import Case, Run, running
from relax.results.result import Result
from relax.results.schema import make_table
from relax.security.assessment import Assessment, Assessor, chunks
from relax.security.filters import Filter

METHODS = ("benders", "direct")
MASTERS = ("soc", "sdp", "ac")
#: The most nodes, over all states, that the direct method will put in one model.
_DIRECT_NODES = 200_000


def scopf(
    network: Case = "demo",
    *,
    method: str = "benders",
    master: str = "soc",
    bound: str | None = "soc",
    target_gap: float | None = None,
    delta_range: tuple[float, float] | None = None,
    contingencies: Contingencies = None,
    penalty: float | None = None,
    filter: str = "none",
    ranking: str = "utilisation",
    top_fraction: float = 0.2,
    engine: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    max_clique: int | None = None,
    solver: str | None = None,
    time_limit: float | None = None,
    progress: bool = False,
) -> Result:
    """Minimise the cost of generation plus the penalty for violations after outages.

    The intact state's limits are hard. After an outage, the controls respond by the rules in
    ``docs/security.md`` and the limits are soft.

    Args:
        network: A :class:`Network`, or anything that :func:`load` accepts.
        method: ``"benders"``, or ``"direct"`` for all outages in one model, on small cases.
        master: The first Benders master, ``"soc"``, ``"sdp"`` or ``"ac"``. The last is exact.
        bound: The relaxation that proves the lower bound: ``"soc"``, ``"sdp"`` or ``"none"``.
        contingencies: Kinds such as ``"branches,converters"``, a CSV or change table file, or a
            list of :class:`Outage`. By default the case's own list, or else ``"all"``.
        penalty: In $/h per MVA of violation.
        filter: Work on some outages first, and add the others only once they are found violated:
            ``"top"``, ``"severity"``, ``"dominance"`` or ``"worst"``. All are still checked.
        ranking: The static order of outages: ``"utilisation"``, ``"capacity"`` or ``"impedance"``.
        top_fraction: The fraction that the ``top`` and ``severity`` filters take.
        engine: The power flow: ``"batched"``, ``"plain"``, or ``"auto"`` for the first on all but
            the smallest lists.
        workers: Local cores to use. By default, all.
        scheduler: The address of a ``dask.distributed`` scheduler to use instead.
        max_clique, solver: As for :func:`opf`.
        time_limit: Seconds after which to stop improving. The final check still runs.
        progress: Show progress on standard error.
    """
    bound = bound or "none"
    require_choice("method", method, METHODS)
    require_choice("master", master, MASTERS)
    require_choice("bound", bound, BOUNDS)
    require_clique_options(max_clique, dense=False)
    options: dict[str, Any] = {
        "method": method,
        "master": master,
        "bound": bound,
        "penalty": penalty,
        "target_gap": target_gap,
        "delta_range": delta_range,
        "max_clique": max_clique,
        "solver": solver,
        "time_limit": time_limit,
    }
    options |= {"filter": filter, "ranking": ranking, "top_fraction": top_fraction}
    chosen = Filter(filter, ranking, top_fraction)
    with (
        running("scopf", network, options, progress) as run,
        outage_workers(run, contingencies, Policy(), engine, workers, scheduler) as pool,
    ):
        count, nodes = len(pool.solver.outages), len(run.circuit.nodes)
        if method == "direct" and count * nodes > _DIRECT_NODES:
            raise InputError(
                f"{count} outages of {nodes} nodes are too many for the direct method, which takes "
                f"{_DIRECT_NODES} nodes in all. Use the benders method."
            )
        return _solve(run, Assessor(pool, run.progress.outages), chosen)


def _solve(run: Run, assessor: Assessor, chosen: Filter) -> Result:
    method, bound = run.options["method"], run.options["bound"]
    master = run.options["master"] if method == "benders" else "ac"
    price, relaxed, first_master = assessor.solver.pricing.price, {}, None
    for form in dict.fromkeys(form for form in (bound, master) if form not in ("none", "ac")):
        from relax.problems.convex_opf import convex_result, solve_convex, with_fallback

        relaxed[form] = solve_convex(run, form, "bound" if form == bound else "solve")
        if form == bound == "sdp":
            relaxed[form] = with_fallback(run, relaxed[form])
        if relaxed[form].answer.status == "infeasible":
            return convex_result(run, relaxed[form])
    # No penalty is negative, so a bound on the intact grid's cost also bounds this objective.
    lower_bound = relaxed[bound].bound if bound in relaxed else None
    shown = relaxed.get(master) or relaxed.get(bound)
    with run.clock.phase("build"):
        model = ExactModel(run.circuit)
    exact = solve_exact(run, model, shown.x if shown else None)
    if exact.x is None:
        return explain_failure(run, exact.status, exact.message, proven=False)

    rows: list[dict[str, Any]] = []

    def report(round_: Round) -> None:
        rows.append(_iteration_row(run, len(rows) + 1, round_, lower_bound))
        run.progress.round(rows[-1])

    if master in relaxed and relaxed[master].x is not None:
        from relax.benders.relaxed import RelaxedMaster

        first_master = RelaxedMaster(relaxed[master].model, model, assessor, price)
    exact_master = ExactMaster(model, assessor, price, run.is_feasible)
    run.progress.stage("all outages in one model" if method == "direct" else "Benders rounds")
    search = solve_direct if method == "direct" else partial(solve_benders, relaxed=first_master)
    loop = Loop(assessor, price, report)
    best, status = solve_filtered(
        loop,
        exact_master,
        exact_master.without_cuts(exact.x, exact.prices),
        search,
        chosen,
    )
    if status == "failed":
        run.notes.append(
            "A master problem failed. The dispatch is the best that was verified before it."
        )
    checked = _checked_outages(run, assessor, best.assessment)
    objective = run.with_state(status, best.proposal.x, **checked).objective
    from relax.problems.secure_bound import prove_bound

    with run.clock.phase("bound"):
        bounds = prove_bound(
            run, assessor, best, loop.importance + best.assessment.violation, lower_bound, objective
        )
    return run.with_state(
        status,
        best.proposal.x,
        prices=best.proposal.prices,
        **bounds,
        tightness=shown and shown.tightness,
        iterations=make_table("iterations", rows),
        **checked,
    )


def _checked_outages(run: Run, assessor: Assessor, final: Assessment) -> dict[str, Any]:
    """Have the checker examine every outage at the final point, whatever the clock says."""
    run.progress.stage("checking every outage")
    solver, count = assessor.solver, len(assessor.outages)
    tasks = [
        (
            own,
            final.base,
            {k: final.states[k] for k in own.tolist() if k in final.states},
            final.moves_of(own),
        )
        for own in chunks(solver, np.arange(count))
    ]
    with run.clock.phase("check"):
        whole = gather(run, assessor.workers.map(judge, tasks), count)
        late = [(k, final.base, run.clock.remaining) for k in whole.failed]
        return outage_fields(solver, gather(run, assessor.workers.map(settle, late), count, whole))


def _iteration_row(
    run: Run, number: int, round_: Round, lower_bound: float | None
) -> dict[str, Any]:
    trial, proposal = round_.trial, round_.trial.proposal
    return {
        "round": number,
        "master": round_.master,
        "objective": trial.merit,
        "cost": proposal.cost,
        "penalty": trial.merit - proposal.cost,
        "bound": lower_bound,
        "master_objective": proposal.objective,
        "violations": len(trial.assessment.beyond(SECURE_TOLERANCE)),
        "cuts": len(proposal.cuts),
        "written_out": round_.written_out,
        "accepted": round_.accepted,
        "trust_radius": round_.radius if round_.radius < 1 else np.nan,
        "tightness": proposal.tightness,
        "seconds": run.clock.elapsed,
    }
