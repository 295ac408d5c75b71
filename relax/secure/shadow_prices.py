"""What each outage costs at a secure dispatch, from the multipliers of its cuts."""

from __future__ import annotations

import numpy as np

from relax.arrays import Floats, sum_by
from relax.secure.problem import Trial
from relax.secure.proposal import Proposal
from relax.secure.search import Search


def security_costs(search: Search, intact: Proposal | None, best: Trial) -> dict[str, Floats]:
    """Return the columns ``shadow_price``, in $/h per MVA, and ``security_cost``, in $/h.

    With ``λ`` the multiplier of a cut and ``g`` its gradient, the cost above that of the intact
    optimum ``u⁰`` is at most ``Σ λ·g·(u⁰ - u)`` if the problem is convex. The true difference is
    shared among the outages in proportion to their terms of that sum.

    Args:
        search: With cuts that are renewed at each point.
    """
    evaluator = best.problem.evaluator
    count = len(evaluator.outages)
    unknown = np.full(count, np.nan)
    if (solution := _with_multipliers(search, intact, best)) is None:
        return {"shadow_price": unknown, "security_cost": unknown}
    cuts = solution.cuts
    rows = (cuts.outage >= 0) & (solution.multipliers > 1e-7)
    prices = solution.multipliers[rows] * evaluator.solver.pricing.price
    shadow_price = sum_by(cuts.outage[rows], prices, count) / evaluator.intact.network.base_mva
    if intact is None:
        return {"shadow_price": shadow_price, "security_cost": unknown}
    moved = (intact.x - best.proposal.x)[evaluator.intact.set_points]
    terms = sum_by(cuts.outage[rows], prices * (cuts.gradient[rows] @ moved), count).clip(0)
    extra = max(best.proposal.cost - intact.cost, 0.0)
    return {"shadow_price": shadow_price, "security_cost": extra * terms / (terms.sum() or 1.0)}


def _with_multipliers(search: Search, intact: Proposal | None, best: Trial) -> Proposal | None:
    """Return a master's solution whose multipliers are those of the outages at the dispatch."""
    proposal = best.proposal
    # A point that was kept from an earlier stage has lost its cuts.
    is_whole = len(proposal.cuts) or (intact is not None and proposal.x is intact.x)
    if proposal.prices is not None and is_whole and not proposal.explicit_nodes:
        return proposal
    if search.run.clock.remaining <= 0:
        return None
    return search.propose(search.masters.exact, best, search.run.settings.search.polish_radius)
