"""Security-constrained optimal power flow."""

from __future__ import annotations

from typing import Any

import numpy as np

from relax.benders.exact import ExactMaster
from relax.benders.loop import Loop, Round
from relax.benders.methods import solve_benders, solve_direct
from relax.checker.findings import SECURE_TOLERANCE
from relax.defaults import PENALTY
from relax.errors import InputError, require_choice, require_positive
from relax.io.contingencies import Contingencies, describe_choice, select_outages
from relax.nonlinear.intact import ExactModel
from relax.problems.exact_opf import solve_exact
from relax.problems.infeasible import explain_failure
from relax.problems.options import BOUNDS, require_clique_options
from relax.problems.outage_report import outage_fields
from relax.problems.run import Case, Run, running
from relax.results.result import Result
from relax.results.schema import make_table
from relax.security.assessment import Assessor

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
    contingencies: Contingencies = None,
    penalty: float = PENALTY,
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
        max_clique, solver: As for :func:`opf`.
        time_limit: Seconds after which to stop improving. The final check still runs.
        progress: Show progress on standard error.
    """
    bound = bound or "none"
    require_choice("method", method, METHODS)
    require_choice("master", master, MASTERS)
    require_choice("bound", bound, BOUNDS)
    require_positive("The penalty", penalty)
    require_clique_options(max_clique, dense=False)
    options = {
        "method": method,
        "master": master,
        "bound": bound,
        "penalty": penalty,
        "max_clique": max_clique,
        "solver": solver,
        "time_limit": time_limit,
    }
    with running("scopf", network, options, progress) as run:
        outages, notes = select_outages(run.network, contingencies)
        run.options["contingencies"] = describe_choice(contingencies, outages)
        run.notes += notes
        if method == "direct" and len(outages) * len(run.circuit.nodes) > _DIRECT_NODES:
            raise InputError(
                f"{len(outages)} outages of {len(run.circuit.nodes)} nodes "
                "are too many for the direct "
                f"method, which takes {_DIRECT_NODES} nodes in all. Use the benders method."
            )
        assessor = Assessor(run.circuit, outages, run.clock, tick=run.progress.outages)
        return _solve(
            run, assessor, method, master if method == "benders" else "ac", bound, penalty
        )


def _solve(
    run: Run, assessor: Assessor, method: str, master: str, bound: str, penalty: float
) -> Result:
    price, relaxed, first_master = penalty * run.network.base_mva, {}, None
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

    loop = Loop(assessor, price, report)
    exact_master = ExactMaster(model, assessor, price, run.is_feasible)
    start = exact_master.without_cuts(exact.x, exact.prices)
    run.progress.stage("all outages in one model" if method == "direct" else "Benders rounds")
    if master in relaxed and relaxed[master].x is not None:
        from relax.benders.relaxed import RelaxedMaster

        first_master = RelaxedMaster(relaxed[master].model, assessor, price)
    best, status = (
        solve_direct(loop, exact_master, start)
        if method == "direct"
        else solve_benders(loop, exact_master, start, first_master)
    )
    if status == "failed":
        run.notes.append(
            "A master problem failed. The dispatch is the best that was verified before it."
        )
    x = best.proposal.x
    return run.with_state(
        status,
        x,
        prices=best.proposal.prices,
        lower_bound=lower_bound,
        tightness=shown and shown.tightness,
        iterations=make_table("iterations", rows),
        **outage_fields(run, assessor, x, lambda k: assessor.state(best.assessment, k).x, penalty),
    )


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
        "violations": trial.assessment.count_beyond(SECURE_TOLERANCE),
        "cuts": len(proposal.cuts),
        "written_out": round_.written_out,
        "accepted": round_.accepted,
        "trust_radius": round_.radius if round_.radius < 1 else np.nan,
        "tightness": proposal.tightness,
        "seconds": run.clock.elapsed,
    }
