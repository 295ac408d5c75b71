"""The steps of a security-constrained optimal power flow, in order.

Those that need cvxpy import it when they are reached, as a run with no relaxation does without it.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from relax.circuit.costs import Costs
from relax.circuit.pricing import cheap_penalty_notes
from relax.contingency.earlier import actions_at, dispatch_of
from relax.contingency.evaluation import ContingencyEvaluator
from relax.contingency.filters import ContingencyFilter
from relax.convex.relaxations.registry import is_proven
from relax.defaults import SET_ASIDE, UNFINISHED
from relax.intact.exact import OFF_STEPS
from relax.nonlinear.intact import ExactModel
from relax.report.result import Result
from relax.results.certificate import NO_BOUND, Bound
from relax.run.callback import Callback
from relax.run.checkpoint import Checkpoint, Saved
from relax.run.context import Run
from relax.run.settings import part_name
from relax.secure.assembly import Examiner, assemble_result, with_regions
from relax.secure.history import History
from relax.secure.masters.registry import BLOCK, RELAXATION, block_model, kind_of_master, part_key
from relax.secure.methods.registry import Method
from relax.secure.search import Found, SecureSearch
from relax.secure.start import IntactRelaxations, optimise_intact, relax_intact
from relax.secure.trial import Proposal, Trial

if TYPE_CHECKING:
    from relax.secure.aside.steps import SettingAside


def solve_secure(
    run: Run,
    evaluator: ContingencyEvaluator,
    method: Method,
    chosen: ContingencyFilter | None,
    earlier: Result | None,
    folder: str | os.PathLike[str] | None,
    function: Callable[..., Any] | None,
) -> Result:
    """Start from the intact optimum, search, check, and prove a bound.

    Args:
        earlier: A result to start from.
        folder, function: For the checkpoint, and the callback.
    """
    master = getattr(method, "master", "ac")
    callback = Callback(function, run.clock, run.notes)
    checkpoint = None if folder is None else Checkpoint(run, folder, len(evaluator.solver.controls))
    saved = _saved(run, evaluator, checkpoint, earlier)

    relaxed = relax_intact(run, master)
    if relaxed.refuting is not None:
        return _without_point(run, "infeasible", "", relaxed)
    model, start = optimise_intact(run, evaluator, relaxed.shown, saved)
    if not isinstance(start, Proposal):
        return _without_point(run, start.status, start.message, relaxed)
    floor = _floor(run, evaluator, relaxed, start)

    history = History(run, floor.number, checkpoint, callback, [*saved.rounds] if saved else [])
    examiner = Examiner(run, evaluator)
    search = SecureSearch(
        run, start, method, chosen, relaxed.solved, history.add, examiner.objective
    )
    aside = _setting_aside(search, evaluator, model)
    found = aside.find() if aside else search.find(evaluator, model)
    if found.status == "failed":
        run.notes.append(
            "A master problem failed. The dispatch is the best that was verified before it."
        )
    if found.best is None:
        return _without_point(run, "failed", OFF_STEPS, relaxed)
    run.notes += _master_notes(run, master, relaxed, found.best)

    fields = aside.fields(found, examiner) if aside else examiner.fields(found.best)
    fields["status"] = found.status
    if fields["secure"] is False and not run.has_go_objective:
        typical = Costs.of(run.circuit).scale / run.network.base_mva
        run.notes += cheap_penalty_notes(run.settings.penalty, typical)
    if part_name(method) == "compressed":
        fields = with_regions(run, fields, found.regions)
    if floor.number is not None:
        fields |= _proved(run, evaluator, relaxed, floor, found, history, fields)
    if aside:
        fields |= aside.reasons(found, history, fields)
    if callback.has_stopped or (fields["contingencies"]["status"] == UNFINISHED).any():
        fields["status"] = "time_limit"
    if checkpoint and found.status != "time_limit" and not run.clock.interrupted:
        checkpoint.remove()
    tightness = relaxed.shown and relaxed.shown.tightness
    return assemble_result(run, found.best, history, tightness=tightness, **fields)


def _saved(
    run: Run, evaluator: ContingencyEvaluator, checkpoint: Checkpoint | None, earlier: Result | None
) -> Saved | None:
    """Return the point to start from, or None for the intact optimum."""
    if checkpoint and (saved := checkpoint.read()):
        run.notes.append(f"Resumed from a checkpoint, after round {len(saved.rounds)}.")
        nodes_a_round = len(evaluator.outages) * len(run.circuit.nodes)
        if not saved.is_quick_to_replay(nodes_a_round, run.settings.time_limit):
            run.notes.append(
                "The search went on from the saved point, so it may end at another local "
                "optimum than a run that was not stopped."
            )
            return saved
    if earlier is None:
        return None
    run.notes.append("Started from an earlier result.")
    return Saved(dispatch_of(run, earlier), actions_at(earlier, evaluator.solver), [])


def _setting_aside(
    search: SecureSearch, evaluator: ContingencyEvaluator, model: ExactModel
) -> SettingAside | None:
    if search.run.settings.unsecurable != SET_ASIDE:
        return None
    from relax.secure.aside.steps import SettingAside

    return SettingAside(search, evaluator, model)


def _without_point(run: Run, status: str, reason: str, relaxed: IntactRelaxations) -> Result:
    from relax.intact.convex import convex_result, without_point

    if relaxed.refuting is not None:
        return convex_result(run, relaxed.refuting)
    return without_point(run, status, reason, relaxed.bounding)


def _floor(
    run: Run, evaluator: ContingencyEvaluator, relaxed: IntactRelaxations, start: Proposal
) -> Bound:
    if run.settings.bound == "none":
        return NO_BOUND
    from relax.secure.bound.claims import prove_floor

    return prove_floor(run, evaluator, relaxed.bounding, start)


def _proved(
    run: Run,
    evaluator: ContingencyEvaluator,
    relaxed: IntactRelaxations,
    floor: Bound,
    found: Found,
    history: History,
    fields: dict[str, Any],
) -> dict[str, Any]:
    from relax.secure.bound.claims import prove_claims

    if run.settings.time_limit is None:
        run.clock.limit_to(run.settings.proof.seconds)
    with run.clock.phase("bound"):
        checked = run.with_state(**fields)
        return prove_claims(run, evaluator, relaxed.bounding, floor, found, history, checked)


def _master_notes(run: Run, master: Any, relaxed: IntactRelaxations, best: Trial) -> list[str]:
    kind = kind_of_master(master)
    if kind != BLOCK and (kind != RELAXATION or is_proven(master)):
        return []
    from relax.secure.masters.shaping import shaping_notes

    if kind == BLOCK:
        return shaping_notes(block_model(run, master), list(master.added), best.proposal.x)
    return shaping_notes(relaxed.solved[part_key(master)].model, [], best.proposal.x)
