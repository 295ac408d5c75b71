"""Let the exact outage states say which outages a bound should take in."""

from collections.abc import Collection

import numpy as np

from relax.arrays import Floats, Ints, best_of_each
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation, OutOfTimeError
from relax.contingency.ranking import violation_matrix, worst_of_each_limit

#: A smaller total violation, in per unit, is no reason to take an outage in.
_BROKEN = 1e-3


def binding(evaluator: ContingencyEvaluator, point: Evaluation, importance: Floats) -> Ints:
    """Return the outages that bind or are violated at the dispatch, the most important first."""
    rows = np.flatnonzero((point.excess > -1e-4) & ~evaluator.solver.is_hard(point.row))
    worst = point.outage[rows[best_of_each(point.limit[rows], point.excess[rows])]]
    violated = np.flatnonzero(point.violation > 0.02 * point.violation.sum() + 1e-4)
    found = np.union1d(worst, violated)
    found = found[importance[found] >= 1e-3 * importance[found].max(initial=0.0)]
    return found[np.argsort(-importance[found], kind="stable")]


def can_relax(evaluator: ContingencyEvaluator, k: int) -> bool:
    """The official rules treat a grid that splits unlike ours do, so that case is left out."""
    state = evaluator.solver.response(k).circuit
    intact = evaluator.intact
    return not evaluator.solver.pricing.is_go or state.island.max() == intact.island.max()


def evaluated_at(
    evaluator: ContingencyEvaluator, outages: Ints, x: Floats | None
) -> Evaluation | None:
    """Solve some outages at a relaxed dispatch. None if there is none, or the time runs out."""
    try:
        return None if x is None else evaluator.evaluate(x, stoppable=True, outages=outages)
    except OutOfTimeError:
        return None


def broken_at(
    evaluator: ContingencyEvaluator, found: Evaluation | None, known: Collection[int] = ()
) -> Ints:
    """Return the outages that are worst for some limit, the worst first.

    Args:
        known: These are left out beforehand, so that they hide no others.
    """
    if found is None:
        return np.zeros(0, int)
    unsolved = {k: least.violation for k, least in found.unsolved.items() if k not in known}
    count = len(found.violation)
    flows = ~evaluator.solver.is_hard(found.row) & ~np.isin(found.outage, list(known))
    matrix = violation_matrix(
        count, found.outage[flows], found.row[flows], found.excess[flows], unsolved
    )
    worst = worst_of_each_limit(matrix)
    worst = worst[matrix[worst].sum(axis=1) > _BROKEN]
    return worst[np.argsort(-matrix[worst].sum(axis=1), kind="stable")]
