"""Where a search starts: the relaxations of the intact grid, and its exact optimum."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from relax.contingency.earlier import actions_at
from relax.contingency.evaluation import ContingencyEvaluator
from relax.convex.relaxations.registry import is_proven
from relax.intact import exact
from relax.intact.warm_start import warm_state
from relax.nonlinear.intact import ExactModel
from relax.report.result import Result
from relax.run.context import Run
from relax.secure.masters.registry import RELAXATION, kind_of_master, part_key
from relax.secure.proposal import Proposal

if TYPE_CHECKING:
    from relax.intact.convex import Relaxed


@dataclass(eq=False)
class IntactRelaxations:
    """The relaxations of the intact grid that a run has solved.

    Attributes:
        solved: All of them, by :func:`~relax.secure.masters.registry.part_key`.
        bounding: Those that the bound without outages is taken from.
        shown: The one whose point is a start, and whose tightness the result shows.
        refuting: One that proves that there is no feasible point.
    """

    solved: dict[Any, Relaxed] = field(default_factory=dict)
    bounding: list[Relaxed] = field(default_factory=list)
    shown: Relaxed | None = None
    refuting: Relaxed | None = None


def relax_intact(run: Run, master: Any) -> IntactRelaxations:
    """Solve the relaxation that proves the bound, and the first master's."""
    found = IntactRelaxations()
    bound = run.settings.bound
    bound = bound if bound == "none" or is_proven(bound) else "soc"
    forms = [] if bound == "none" else [bound]
    forms += [master] if kind_of_master(master) == RELAXATION else []
    for form in {part_key(form): form for form in forms}.values():
        from relax.intact.convex import solve_convex, with_fallback

        is_bound = part_key(form) == part_key(bound)
        found.shown = relaxed = solve_convex(run, form, "bound" if is_bound else "solve")
        found.solved[part_key(form)] = relaxed
        # Under GO's objective the limits that these relaxations keep are soft.
        if run.has_go_objective or not is_proven(form):
            continue
        if relaxed.answer.status == "infeasible":
            return replace(found, refuting=relaxed)
        if is_bound:
            found.bounding = with_fallback(run, relaxed)
    return found


def optimise_intact(
    run: Run,
    evaluator: ContingencyEvaluator,
    lowers_ratings: bool,
    shown: Relaxed | None,
    earlier: Result | None,
) -> tuple[ExactModel, Proposal | exact.Exact]:
    """Return the exact model to search over, with a point of it or else with why there is none.

    Args:
        lowers_ratings: A rating that falls after an outage is first lowered in the intact state
            too. A flow above it would violate it in nearly every outage, which the cuts of a few
            would not foresee.
        earlier: A result to start from.
    """
    pricing = evaluator.solver.pricing
    branches = run.circuit.branches
    circuits = [run.circuit]
    if lowers_ratings and np.any(
        branches.in_service & (branches.emergency_rating < branches.rating)
    ):
        lowered = branches.replace(rating=np.minimum(branches.rating, branches.emergency_rating))
        circuits.insert(0, replace(run.circuit, branches=lowered))
    for circuit in circuits:
        with run.clock.phase("build"):
            model = ExactModel(circuit, pricing if pricing.is_go else None)
        start = _near(run, model, evaluator, earlier) if earlier else _optimum(run, model, shown)
        if isinstance(start, Proposal):
            break
    return model, start


def intact_optimum(
    run: Run, evaluator: ContingencyEvaluator, shown: Relaxed | None
) -> Proposal | None:
    """Return the optimum without outages, for a search that starts somewhere else."""
    if run.clock.remaining <= 0:
        return None
    found = optimise_intact(run, evaluator, False, shown, None)[1]
    return found if isinstance(found, Proposal) else None


def _optimum(run: Run, model: ExactModel, shown: Relaxed | None) -> Proposal | exact.Exact:
    found = exact.solve_exact(run, model, shown.x if shown else None)
    if shown is not None:
        if shown.x is not None and exact.is_worth_a_restart(run, found, shown.bound.number):
            found = exact.restart_from(run, model, found, shown.x)
        if exact.may_have_other_optima(run, found, shown.bound.number):
            found = exact.search_further(run, model, found)
    if found.x is None:
        return found
    return replace(Proposal.at(model.circuit, found.x, found.cost, found.prices), duals=found.duals)


def _near(
    run: Run, model: ExactModel, evaluator: ContingencyEvaluator, earlier: Result
) -> Proposal | exact.Exact:
    """Return an earlier dispatch, or a feasible point near it."""
    run.notes.append("Started from an earlier result.")
    x = warm_state(run.circuit, earlier)
    if not run.is_feasible(x):
        found = exact.nearest_optimum(run, model, x)
        if found.x is None:
            return found
        x = found.x
    actions = actions_at(earlier, evaluator.solver)
    return Proposal.at(model.circuit, x, model.objective(x), actions=actions)
