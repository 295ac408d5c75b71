"""The steps of a security-constrained optimal power flow, in order.

Those that need cvxpy import it when they are reached, as a run with no relaxation does without it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from relax.circuit.costs import Costs
from relax.circuit.pricing import cheap_penalty_notes
from relax.contingency.evaluation import ContingencyEvaluator
from relax.convex.relaxations.registry import is_proven
from relax.defaults import UNFINISHED
from relax.intact.duals import with_duals
from relax.intact.exact import OFF_STEPS
from relax.report.result import Result
from relax.results.certificate import NO_BOUND, Bound
from relax.results.claims import Claims
from relax.results.schema import make_table
from relax.results.stops import Stop
from relax.run.callback import Callback
from relax.run.checkpoint import Checkpoint
from relax.run.context import Run
from relax.run.parts import part_name
from relax.secure.assembly import Examined, Examiner, with_start
from relax.secure.history import History
from relax.secure.masters.registry import (
    BLOCK,
    RELAXATION,
    Masters,
    block_model,
    kind_of_master,
    part_key,
)
from relax.secure.problem import SecureProblem, Trial
from relax.secure.proposal import Proposal
from relax.secure.released import CheckedCuts
from relax.secure.search import Outcome, Search, SearchLog
from relax.secure.shadow_prices import security_costs
from relax.secure.start import IntactRelaxations, intact_optimum, optimise_intact, relax_intact
from relax.secure.strategy import SecureStrategy


@dataclass(frozen=True, eq=False)
class _Start:
    """What is known before the search.

    Attributes:
        bound, optimum: Of the intact grid. The optimum is None if there was no time for it.
    """

    relaxed: IntactRelaxations
    bound: Bound
    trial: Trial
    optimum: float | None


def solve_secure(
    run: Run,
    evaluator: ContingencyEvaluator,
    strategy: SecureStrategy,
    earlier: Result | None,
    checkpoint: Checkpoint,
    callback: Callback,
) -> Result:
    """Start from the intact optimum or from an earlier result, search, check, and prove."""
    relaxed = relax_intact(run, strategy.first_master)
    if relaxed.refuting is not None:
        return _without_point(run, "infeasible", "", relaxed)
    model, start = optimise_intact(run, evaluator, strategy.lowers_ratings, relaxed.shown, earlier)
    if not isinstance(start, Proposal):
        return _without_point(run, start.status, start.message, relaxed)
    intact_bound = _first_bound(run, evaluator, relaxed, start)

    history = History(run, intact_bound.number, checkpoint, callback)
    examiner = Examiner(run, evaluator)
    new_generator = partial(CheckedCuts, strategy.method)
    search = Search(
        run,
        Masters(run, model, evaluator, relaxed.solved),
        new_generator,
        new_generator(evaluator),
        examiner.objective,
        SearchLog(np.zeros(len(evaluator.outages))),
        history.add,
    )
    run.progress.stage(f"rounds of the {part_name(strategy.method)} method")
    first = search.evaluate(SecureProblem.of(evaluator, checkpoint), start)
    is_optimum = earlier is None and model.circuit is run.circuit
    optimum = start if is_optimum else intact_optimum(run, evaluator, relaxed.shown)
    before = first if is_optimum else _evaluated(first.problem, optimum)
    outcome = strategy.search.run(search, first)
    if outcome.is_off_steps:
        return _without_point(run, "failed", OFF_STEPS, relaxed)
    best = outcome.best.proposal
    run.notes += _search_notes(run, strategy.first_master, relaxed, outcome)

    examined = _examined(strategy, search, examiner, optimum, outcome)
    begun = _Start(relaxed, intact_bound, first, optimum.cost if optimum else None)
    claims = _proved(strategy, search, history, begun, outcome, examined)
    stop = claims.stop if claims.stop and outcome.stop.status == "solved" else outcome.stop
    if callback.has_stopped or (claims.contingencies["status"] == UNFINISHED).any():
        stop = Stop.TIME_LIMIT
    if stop is not Stop.TIME_LIMIT and not run.clock.interrupted:
        checkpoint.remove()

    result = run.with_state(
        stop.status,
        best.x,
        stop=stop,
        prices=best.prices,
        lower_bound=claims.lower_bound,
        secure_cost_bound=claims.secure_cost_bound,
        conditional_bound=claims.conditional_bound,
        proofs=claims.proofs,
        tightness=relaxed.shown and relaxed.shown.tightness,
        iterations=make_table("iterations", history.rows),
        **vars(replace(examined, contingencies=claims.contingencies)),
    )
    result = with_duals(result, model, best.x, best.prices, best.duals)
    return with_start(run, result, before) if before else result


def _evaluated(problem: SecureProblem, proposal: Proposal | None) -> Trial | None:
    return None if proposal is None else problem.evaluate(proposal)


def _without_point(run: Run, status: str, reason: str, relaxed: IntactRelaxations) -> Result:
    from relax.intact.convex import convex_result, without_point

    if relaxed.refuting is not None:
        return convex_result(run, relaxed.refuting)
    return without_point(run, status, reason, relaxed.bounding)


def _first_bound(
    run: Run, evaluator: ContingencyEvaluator, relaxed: IntactRelaxations, start: Proposal
) -> Bound:
    if run.settings.bound == "none":
        return NO_BOUND
    from relax.bounds.intact import first_bound

    return first_bound(run, evaluator, relaxed.bounding, start.x)


def _search_notes(run: Run, master: Any, relaxed: IntactRelaxations, outcome: Outcome) -> list[str]:
    failure = "A master problem failed. The dispatch is the best that was verified before it."
    notes = [failure] if outcome.stop is Stop.FAILED else []
    kind = kind_of_master(master)
    if kind != BLOCK and (kind != RELAXATION or is_proven(master)):
        return notes
    from relax.secure.masters.shaping import shaping_notes

    x = outcome.best.proposal.x
    if kind == BLOCK:
        return notes + shaping_notes(block_model(run, master), list(master.added), x)
    return notes + shaping_notes(relaxed.solved[part_key(master)].model, [], x)


def _examined(
    strategy: SecureStrategy,
    search: Search,
    examiner: Examiner,
    intact: Proposal | None,
    outcome: Outcome,
) -> Examined:
    run = search.run
    if selection := getattr(outcome, "selection", None):
        from relax.secure.aside.explanation import explained

        examined = explained(selection, examiner, intact, outcome.best)
    else:
        cuts = strategy.cut_rule.start(outcome.best.problem.evaluator)
        costs = security_costs(search.aside(cuts, report=lambda _: None), intact, outcome.best)
        examined = examiner.examine(outcome.best.evaluation)
        examined = replace(examined, contingencies=examined.contingencies.assign(**costs))
    if examined.secure is False and not run.has_go_objective:
        typical = Costs.of(run.circuit).scale / run.network.base_mva
        run.notes += cheap_penalty_notes(run.settings.penalty, typical)
    if part_name(strategy.method) == "compressed":
        return examined.with_regions(run, search.log.regions)
    return examined


def _proved(
    strategy: SecureStrategy,
    search: Search,
    history: History,
    start: _Start,
    outcome: Outcome,
    examined: Examined,
) -> Claims:
    if strategy.claims is None:
        return Claims(examined.contingencies)
    from relax.bounds.claims import Findings
    from relax.intact.convex import best_bound
    from relax.secure.aside.explanation import with_reasons

    run = search.run
    first = start.trial
    relaxed = start.relaxed
    intact_bound = start.bound
    evaluator = first.problem.evaluator
    selection = getattr(outcome, "selection", None)
    known = selection.unsecurable if selection else {}
    prices = outcome.best.proposal.prices
    findings = Findings(
        outcome.best,
        search.log.leaders,
        first,
        search.log.importance,
        first.proposal.prices if prices is None else prices,
        start.optimum,
        known,
    )
    with run.clock.phase("bound"):
        guard = findings.guard(run, evaluator)
        again = best_bound(run, relaxed.bounding, guard) if relaxed.bounding else intact_bound
        if again.value < intact_bound.value:
            intact_bound = again
            history.rows = [row | {"bound": again.number} for row in history.rows]
        checked = run.with_state("solved", outcome.best.proposal.x, **vars(examined))
        report = partial(history.add_bound, checked)
        claims = strategy.claims.run(run, evaluator, findings, guard, checked, intact_bound, report)
    return with_reasons(selection, claims) if selection else claims
