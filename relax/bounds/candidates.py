"""Let the exact outage states say which outages a bound should take in."""

from collections.abc import Collection

import numpy as np

from relax.arrays import Floats, Ints, best_of_each
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation, OutOfTimeError
from relax.contingency.ranking import violation_matrix, worst_of_each_limit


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


def broken_by(
    evaluator: ContingencyEvaluator, outages: Ints, x: Floats | None, known: Collection[int]
) -> Ints:
    """Return those of some outages that are worst for each limit at a state, the worst first.

    Args:
        known: These are left out beforehand, so that they hide no others.
    """
    if x is None:
        return np.zeros(0, int)
    try:
        found = evaluator.evaluate(x, stoppable=True, outages=outages)
    except OutOfTimeError:
        return np.zeros(0, int)
    unsolved = {k: least.violation for k, least in found.unsolved.items() if k not in known}
    count = len(found.violation)
    flows = ~evaluator.solver.is_hard(found.row) & ~np.isin(found.outage, list(known))
    matrix = violation_matrix(
        count, found.outage[flows], found.row[flows], found.excess[flows], unsolved
    )
    worst = worst_of_each_limit(matrix)
    worst = worst[matrix[worst].sum(axis=1) > 1e-3]
    return worst[np.argsort(-matrix[worst].sum(axis=1), kind="stable")]
