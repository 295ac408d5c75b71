"""Say why each outage was set aside, what would help it, and what securing the others costs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from relax.arrays import Ints
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation, among
from relax.contingency.remedies import find_remedies
from relax.contingency.verdicts import judge
from relax.defaults import CONFLICT, NOT_FOUND, PROVED, SECURE_TOLERANCE
from relax.results.claims import Claims
from relax.results.schema import make_table
from relax.run.context import Run
from relax.secure.aside.selection import Selection
from relax.secure.assembly import Examined, Examiner
from relax.secure.problem import Trial
from relax.secure.proposal import Proposal
from relax.secure.shadow_prices import security_costs

#: An outage's row names this many of those that it conflicts with, the most violated first.
_NAMED = 5
#: So many are put before the checker, to find those.
_TRIED = 20


def explained(
    selection: Selection, examiner: Examiner, intact: Proposal | None, best: Trial
) -> Examined:
    """Have every outage checked. Any that the dispatch secures after all is kept."""
    run = selection.run
    evaluator = best.problem.evaluator
    costs = security_costs(selection.side_search(), intact, best)
    aside = np.setdiff1d(selection.problem.outages, best.problem.outages)
    search = selection.side_search()
    with run.clock.overtime():
        rest = search.evaluate(selection.problem.only(aside), best.proposal)
        if not run.circuit.steps.any():
            rest = search.correct(rest, run.settings.search.coarse_gain)
    final = best.evaluation.joined(rest.evaluation)
    examined = examiner.examine(final)
    is_secure = (examined.contingencies["status"] == "secure").to_numpy()
    is_aside = np.isin(selection.problem.outages, aside) & ~is_secure
    points = selection.points.trade_off(best.problem.outages)
    return replace(
        examined,
        contingencies=examined.contingencies.assign(set_aside=is_aside, **costs),
        remedies=_remedy_table(run, evaluator, final, np.flatnonzero(is_aside)),
        trade_off=_trade_off_table(points, int(is_secure.sum()), best.proposal.cost),
    )


def with_reasons(selection: Selection, claims: Claims) -> Claims:
    """Add the columns ``reason`` and ``conflicts_with``, and the point behind each conflict."""
    evaluator = selection.problem.evaluator
    names = [outage.name for outage in evaluator.outages]
    table = claims.contingencies
    reasons = np.full(len(table), None, object)
    conflicts: list[list[str]] = [[] for _ in reasons]
    evidence = []
    kept = np.flatnonzero(~table["set_aside"])
    for k in np.flatnonzero(table["set_aside"]).tolist():
        found = selection.points.securing(k)
        if table["unsecurable"][k] or found is None:
            reasons[k] = PROVED if table["unsecurable"][k] else NOT_FOUND
            continue
        point = found.proposal
        rivals = found.insecure[np.argsort(-found.violation, kind="stable")]
        rivals = rivals[np.isin(rivals, kept)]
        rivals = rivals if rivals.size else _insecure_at(evaluator, point, kept)
        rivals = _confirmed(evaluator, point, rivals[:_TRIED])[:_NAMED]
        reasons[k] = CONFLICT
        conflicts[k] = [names[rival] for rival in rivals]
        actions = {names[j]: action for j, action in among(point.actions, np.r_[k, rivals]).items()}
        evidence.append({"name": names[k], "x": point.x, "actions": actions})
    table = table.assign(
        reason=pd.Series(reasons, dtype=object), conflicts_with=pd.Series(conflicts, dtype=object)
    )
    return replace(claims, contingencies=table, proofs=claims.proofs | {"conflicts": evidence})


def _confirmed(evaluator: ContingencyEvaluator, point: Proposal, outages: Ints) -> Ints:
    """Return those of some outages that the checker does not find secure at a point.

    The search may have penalised one for a power flow that failed only with its corrective action.
    """
    rows = judge(evaluator.solver, outages, point.x, {}, point.actions).rows
    is_secure = [k in rows and rows[k]["status"] == "secure" for k in outages.tolist()]
    return outages[~np.array(is_secure, bool)]


def _insecure_at(evaluator: ContingencyEvaluator, point: Proposal, outages: Ints) -> Ints:
    with evaluator.clock.overtime():
        found = evaluator.evaluate(point.x, actions=point.actions, outages=outages)
    insecure = found.beyond(SECURE_TOLERANCE)
    return insecure[np.argsort(-found.violation[insecure], kind="stable")]


def _remedy_table(
    run: Run, evaluator: ContingencyEvaluator, point: Evaluation, outages: Ints
) -> pd.DataFrame:
    """Return what was found to secure each of some outages at the final point."""
    run.progress.stage("looking for what would help the outages that are set aside")
    steps = run.settings.set_aside.remedy_steps
    tasks = [(k, point.base, point.actions.get(k), steps) for k in outages.tolist()]
    with run.clock.phase("remedies"):
        found = list(evaluator.workers.map(find_remedies, tasks, stoppable=True))
    if len(found) < len(tasks):
        run.notes.append(
            f"The time was up before remedies were sought for {len(tasks) - len(found)} outages."
        )
    return make_table("remedies", [row for rows in found for row in rows])


def _trade_off_table(seen: list[tuple[int, float]], secured: int, cost: float) -> pd.DataFrame:
    """Return the points that are not dominated in outages secured and cost, and the dispatch."""
    others = [point for point in seen if point[0] != secured]
    points = pd.DataFrame([*others, (secured, cost)], columns=["secured", "cost"])
    ranked = points.sort_values(["secured", "cost"], ascending=[False, True], kind="stable")
    is_best = ranked["cost"] < ranked["cost"].cummin().shift(fill_value=np.inf)
    front = ranked[is_best | (ranked.index == len(points) - 1)]
    return make_table("trade_off", front[::-1].to_dict("list"))
