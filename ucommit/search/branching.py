"""Raise the bound by branching on the commitment, as far as some solves of the master go."""

import numpy as np

from relax.extension import BestFirstTree, Bound
from ucommit.model.fleet import Fleet
from ucommit.model.plan import Plan
from ucommit.model.relaxation import Relaxation
from ucommit.proof import halves


def branch(
    relaxation: Relaxation, cutoff: float, nodes: int, tolerance: float
) -> tuple[Bound, Plan | None]:
    """Return a proven bound, and the cheapest binary plan below ``cutoff`` that was met."""
    tree = BestFirstTree(relaxation.free)
    best = None
    for _ in range(nodes):
        if not tree.leaves or (leaf := tree.weakest).bound >= cutoff or relaxation.budget.stop:
            break
        plan = relaxation.solve(leaf.region)
        if plan and not plan.fractional.any() and plan.bound.value < cutoff:
            tree.prove(leaf, plan.bound)
            plan = relaxation.converge("branching", leaf.region, tolerance)
        tree.prove(leaf, plan.bound if plan else relaxation.master.proved)
        if plan and plan.fractional.any():
            split = _most_in_doubt(relaxation.fleet, plan)
            tree.split(leaf, split, halves(leaf.region, split))
            continue
        tree.close(leaf)
        if plan and plan.estimate < cutoff:
            best = plan
            cutoff = plan.estimate
    return tree.bound(), best


def _most_in_doubt(fleet: Fleet, plan: Plan) -> list[int]:
    """Return the hour and the unit of the fractional commitment with the most money at stake."""
    idling = np.abs(fleet.cost(np.ones(len(fleet)), fleet.p_min))
    stake = fleet.startup_cost + fleet.shutdown_cost + idling + 1e-9
    doubt = np.minimum(plan.u, 1 - plan.u) * plan.fractional * stake
    return [int(k) for k in np.unravel_index(np.argmax(doubt), doubt.shape)]
