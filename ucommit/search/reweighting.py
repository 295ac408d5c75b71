"""Make a schedule binary: reweighted l1, diving where that stalls, and then small changes."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ucommit.model.relaxation import BINARY, Plan, Relaxation
from ucommit.settings import EffortSettings
from ucommit.study import Flags, Floats

_ROUNDS_PER_STEP = 3
#: The paper draws its first weights from 0 to this.
_RANDOM_WEIGHT = 50.0


@dataclass(frozen=True)
class Reweighting:
    """Algorithm 1 of Bahrami and Wong.

    Attributes:
        weight: Their ς, in $. None for one that suits the costs.
        sigma: Their σ, which keeps the weights finite.
        as_published: Hold ς, and give each step rounds of fresh cuts.
    """

    weight: float | None
    sigma: float
    as_published: bool
    tolerance: float
    effort: EffortSettings

    def run(self, relaxation: Relaxation, root: Plan, rng: np.random.Generator | None) -> Plan:
        """Return the last plan, which may have stalled short of binary.

        Args:
            rng: Draws the first weights. Without it they are equal, which is the root's solve.
        """
        fleet = relaxation.fleet
        plan = root
        weight = self.weight or max(abs(root.value), fleet.scale) / (2 * root.u.size) * (
            1.0 if self.as_published else self.effort.first_weight
        )
        for step in range(self.effort.reweighting_steps):
            if rng is not None and not step:
                theta = rng.uniform(0, _RANDOM_WEIGHT, (2, *root.u.shape))
            elif not plan.fractional.any() or relaxation.clock.remaining <= 0:
                break
            else:
                theta = 1 / (np.array([plan.u, 1 - plan.u]) + self.sigma)
            following = self._step(relaxation, weight * (theta[0] - theta[1]))
            if following is None:
                break
            stalled = step > 0 and np.abs(following.u - plan.u).max() < 1e-2
            # Once the weight has grown, values that it does not move are needed as they are.
            stalled |= (
                not self.as_published
                and step > 1
                and following.fractional.sum() > 0.95 * plan.fractional.sum()
            )
            plan = following
            weight = weight * (1.0 if self.as_published else self.effort.weight_growth)
            if stalled:
                break
        return plan

    def _step(self, relaxation: Relaxation, weights: Floats) -> Plan | None:
        lower, upper = relaxation.fleet.lower, relaxation.fleet.upper
        if self.as_published:
            return relaxation.converge(
                "reweighted", lower, upper, self.tolerance, weights, rounds=_ROUNDS_PER_STEP
            )
        if plan := relaxation.solve(lower, upper, weights):
            relaxation.report("reweighted", plan)
        return plan


def dive(relaxation: Relaxation, plan: Plan) -> Flags:
    """Fix the fractional units a batch at a time, each to a schedule that its minimum times allow.

    A batch is rounded to the nearest, and also up, as a unit may be needed for a sliver of power.
    """
    fleet = relaxation.fleet
    lower, upper = fleet.lower.copy(), fleet.upper.copy()
    while plan.fractional.any() and relaxation.clock.remaining > 0:
        units = np.flatnonzero(plan.fractional.any(axis=0))
        doubt = np.minimum(plan.u, 1 - plan.u).sum(axis=0)[units] * fleet.p_max[units]
        batch = units[np.argsort(-doubt)[: -(-len(units) // 2)]]
        lower |= (plan.u > 1 - BINARY) & ~plan.fractional.any(axis=0)
        tried: list[tuple[Plan, Flags]] = []
        for threshold in (0.5, BINARY):
            on = fleet.legalised(plan.u > threshold)[:, batch]
            if not (tried and np.array_equal(on, tried[0][1])):
                lower[:, batch] = upper[:, batch] = on
                tried += [(solved, on)] if (solved := relaxation.solve(lower, upper)) else []
        if not tried:
            break
        plan, on = min(tried, key=lambda pair: pair[0].value)
        lower[:, batch] = upper[:, batch] = on
        relaxation.report("diving", plan)
    return fleet.legalised(plan.u > BINARY)


def improve_locally(relaxation: Relaxation, plan: Plan, tries: int) -> Flags:
    """Switch single hours and whole runs, those that gain most at the plan's prices first."""
    refused: set[bytes] = set()
    for _ in range(tries):
        on = next((own for own in _changes(relaxation, plan) if own.tobytes() not in refused), None)
        if on is None or relaxation.clock.remaining <= 0:
            break
        refused.add(on.tobytes())
        if (trial := relaxation.solve(on, on)) and trial.value < plan.value - 1e-6 * abs(
            plan.value
        ):
            plan = trial
            relaxation.report("local change", plan)
    return plan.on


def _changes(relaxation: Relaxation, plan: Plan) -> list[Flags]:
    fleet = relaxation.fleet
    on = plan.on
    count = len(relaxation.fleet)
    active, reactive = np.hsplit(plan.prices[:, relaxation.network.columns], 2)
    levels = np.linspace(fleet.p_min, fleet.p_max, 9)
    costs = np.array([fleet.cost(np.ones(count), p) for p in levels])
    profit = (active[:, None] * levels - costs).max(axis=1) + np.maximum(
        reactive * fleet.q_min, reactive * fleet.q_max
    )

    def worth(own: Flags, unit: int) -> float:
        switch = np.diff(own * 1, prepend=fleet.initially_on[unit])
        return float(
            profit[own, unit].sum()
            - fleet.startup_cost[unit] * (switch > 0).sum()
            - fleet.shutdown_cost[unit] * (switch < 0).sum()
        )

    found = []
    for unit in np.flatnonzero((fleet.upper & ~fleet.lower).any(axis=0)).tolist():
        own = on[:, unit]
        gains = profit[:, unit] > 0
        edges = np.unique(np.r_[0, np.flatnonzero(np.diff(own) | np.diff(gains)) + 1, len(own)])
        runs = np.unique(np.r_[0, np.flatnonzero(np.diff(own)) + 1, len(own)])
        spans = {*pairwise(edges), *pairwise(runs)}
        for first, last in sorted(spans | {(k, k + 1) for k in np.r_[runs[:-1], runs[1:] - 1]}):
            changed = own.copy()
            changed[first:last] ^= True
            changed = fleet.legalised_unit(changed, unit)
            if (gain := worth(changed, unit) - worth(own, unit)) > 1e-5 * abs(plan.value):
                found.append((gain, unit, changed))
    found.sort(key=lambda change: -change[0])
    return [np.where(np.arange(count) == unit, own[:, None], on) for _, unit, own in found[:50]]
