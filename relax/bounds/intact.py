"""Bound the intact grid. No penalty is negative, so that is a bound with outages too."""

from collections.abc import Sequence

from relax.arrays import Floats
from relax.bounds.states import StateProof
from relax.circuit.costs import Costs
from relax.contingency.evaluation import ContingencyEvaluator
from relax.convex.guard import Guard, UnsoundError, report_fault
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.registry import is_proven
from relax.intact import convex
from relax.intact.checked_points import intact_guard
from relax.results.certificate import NO_BOUND, Bound
from relax.run.context import Run


def proven_relaxation(run: Run) -> Relaxation:
    """Return the relaxation that proves ``lower_bound``: the SOC one unless another is named."""
    bound = run.settings.bound
    return convex.relaxation_of(run, bound if is_proven(bound) else "soc")


def first_bound(
    run: Run, evaluator: ContingencyEvaluator, solved: Sequence[convex.Relaxed], x: Floats
) -> Bound:
    """Return the bound that some solved relaxations give, guarded by an exact point."""
    with run.clock.phase("bound"):
        guard = intact_guard(run, [x])
        if run.has_go_objective:
            return intact_bound(run, evaluator, proven_relaxation(run), guard)
        return convex.best_bound(run, solved, guard)


def intact_bound(
    run: Run, evaluator: ContingencyEvaluator, relaxation: Relaxation, guard: Guard
) -> Bound:
    """Solve a relaxation without outages, and return its bound.

    Under GO's objective the intact limits are soft. Their violations get their ranges from a cutoff
    just above the guard's points.
    """
    if not run.has_go_objective:
        return convex.guarded(run, convex.solve_convex(run, relaxation, "bound"), guard)
    least = Costs.of(run.circuit).least(*run.circuit.bounds)
    cutoff = guard.ceiling + guard.margin(guard.ceiling)
    try:
        bound = StateProof.of(run, evaluator, relaxation, guard, cutoff, least).solve().bound
    except UnsoundError as error:
        report_fault(run.notes, "The bound of the intact grid", error, is_proven(relaxation))
        return NO_BOUND
    return Bound(max(bound.value, least), {"kind": "soft", "cutoff": cutoff, "proof": bound.proof})
