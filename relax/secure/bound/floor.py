"""Start a proof on a secure dispatch, and bound the intact grid where its limits are soft."""

from relax.circuit.costs import Costs
from relax.contingency.evaluation import ContingencyEvaluator
from relax.convex.guard import Guard, UnsoundError, report_fault
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.registry import is_proven
from relax.convex.security.bound import SecureBound
from relax.intact.convex import solver_of
from relax.results.certificate import NO_BOUND, Bound
from relax.run.context import Run


def soft_floor(
    run: Run, evaluator: ContingencyEvaluator, relaxation: Relaxation, guard: Guard
) -> Bound:
    """Return a bound without outages under GO's objective, whose intact limits are soft.

    The violations get their ranges from a cutoff just above the guard's points.
    """
    least = Costs.of(run.circuit).least(*run.circuit.bounds)
    cutoff = guard.ceiling + guard.margin(guard.ceiling)
    proof = new_proof(run, evaluator, relaxation, guard, cutoff, least)
    try:
        bound = proof.solve().bound
    except UnsoundError as error:
        report_fault(run.notes, "The bound of the intact grid", error, is_proven(relaxation))
        return NO_BOUND
    return Bound(max(bound.value, least), {"kind": "soft", "cutoff": cutoff, "proof": bound.proof})


def new_proof(
    run: Run,
    evaluator: ContingencyEvaluator,
    relaxation: Relaxation,
    guard: Guard,
    cutoff: float,
    floor: float,
) -> SecureBound:
    """Return a proof with no steps yet, of a bound between ``floor`` and ``cutoff``."""
    solver = evaluator.solver
    return SecureBound(
        solver.controls,
        solver.response,
        relaxation,
        cutoff,
        floor,
        guard,
        solver_of(run),
        run.clock,
        run.workers,
    )
