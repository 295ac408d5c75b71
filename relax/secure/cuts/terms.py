"""Choose the terms that get a cut of their own. A term is one limit in one outage."""

from collections.abc import Collection

import numpy as np

from relax.arrays import Flags, Ints, best_of_each, rank_within, sum_by
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation

#: An outage with an action keeps each limit that it is within this fraction of.
_HELD_NEAR = 0.02
_TERMS_PER_OUTAGE = 6


def term_keys(point: Evaluation) -> Ints:
    """Give each row's term a number of its own."""
    return point.limit * max(len(point.violation), 1) + point.outage


def worse_sides(point: Evaluation, wanted: Flags) -> Ints:
    """Return the worse of the wanted rows of each term."""
    rows = np.flatnonzero(wanted)
    return rows[best_of_each(term_keys(point)[rows], point.excess[rows])]


def most_differentiated(evaluator: ContingencyEvaluator) -> int:
    """Return the number of outages that a round may factor."""
    settings = evaluator.settings.cut_pool
    affordable = settings.differentiated_nodes // len(evaluator.intact.nodes)
    return max(affordable, settings.fewest_differentiated)


def worst_terms(
    evaluator: ContingencyEvaluator, point: Evaluation, wanted: Flags, per_action: float = np.inf
) -> Ints:
    """Pick, for each limit, the outages in which it is worst and those nearest to binding.

    Args:
        per_action: The most terms of one outage that has an action.
    """
    settings = evaluator.settings.cut_pool
    rows = worse_sides(point, wanted)
    limit = point.limit[rows]
    excess = point.excess[rows]
    rank = np.minimum(rank_within(limit, -excess), rank_within(limit, np.abs(excess)))
    size = evaluator.limits.size(limit)
    order = np.lexsort((-excess / size, rank))
    # An outage with an action is held at its limits by it, so no other speaks for it.
    acts = np.isin(point.outage[rows], list(point.actions))
    is_held = acts & (excess > -_HELD_NEAR * size)
    kept = (rank < settings.outages_per_limit) | is_held
    kept &= ~acts | (rank_within(point.outage[rows], -excess / size) < per_action)
    rows = rows[order[kept[order]][: settings.separate_terms]]
    first = np.sort(np.unique(point.outage[rows], return_index=True)[1])
    affordable = point.outage[rows[first[: most_differentiated(evaluator)]]]
    return term_keys(point)[rows[np.isin(point.outage[rows], affordable)]]


def terms_to_correct(
    evaluator: ContingencyEvaluator, point: Evaluation, passive: Collection[int] = ()
) -> Ints:
    """Pick the worst terms of the most violated outages, if each may have its own action.

    A sum over outages cannot show the master what those actions would do.
    """
    if not len(evaluator.solver.controls):
        return np.zeros(0, int)
    rows = worse_sides(point, (point.excess > 0) & ~np.isin(point.outage, np.asarray(passive)))
    penalty, _ = evaluator.solver.charges(point.row[rows], point.excess[rows])
    totals = sum_by(point.outage[rows], penalty, len(point.violation))
    worst = np.argsort(-totals, kind="stable")[: most_differentiated(evaluator)]
    is_picked = rank_within(point.outage[rows], -penalty) < _TERMS_PER_OUTAGE
    return term_keys(point)[rows[is_picked & np.isin(point.outage[rows], worst)]]
