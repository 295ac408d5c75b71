"""Raise the bound by branching on the commitment, as far as a few solves of the master go."""

import heapq
from itertools import count

import numpy as np

from ucommit.model.relaxation import Plan, Relaxation


def branch(
    relaxation: Relaxation, cutoff: float, nodes: int, tolerance: float
) -> tuple[float, Plan | None]:
    """Return a proven bound, and the cheapest binary plan below ``cutoff`` that was met.

    The bound is the least over all leaves, so it holds wherever the search stops.
    """
    fleet, order, best, closed = relaxation.fleet, count(), None, np.inf
    leaves = [(-np.inf, next(order), fleet.lower, fleet.upper)]
    for _ in range(nodes):
        if not leaves or leaves[0][0] >= cutoff or relaxation.clock.remaining <= 0:
            break
        bound, _, lower, upper = heapq.heappop(leaves)
        plan = relaxation.solve(lower, upper)
        if plan and not plan.fractional.any() and plan.bound < cutoff:
            plan = relaxation.converge("branching", lower, upper, tolerance)
        if plan is None:
            closed = closed if relaxation.is_proven_empty else min(closed, bound)
            continue
        bound = max(bound, plan.bound)
        if not plan.fractional.any():
            closed = min(closed, bound)
            if plan.estimate < cutoff:
                best, cutoff = plan, plan.estimate
            continue
        stake = (
            fleet.startup_cost
            + fleet.shutdown_cost
            + np.abs(fleet.cost(np.ones(len(fleet)), fleet.p_min))
        )
        place = np.unravel_index(
            np.argmax(np.minimum(plan.u, 1 - plan.u) * plan.fractional * (stake + 1e-9)),
            plan.u.shape,
        )
        on, off = lower.copy(), upper.copy()
        on[place], off[place] = True, False
        heapq.heappush(leaves, (bound, next(order), on, upper))
        heapq.heappush(leaves, (bound, next(order), lower, off))
    return min([closed, *(leaf[0] for leaf in leaves[:1])]), best
