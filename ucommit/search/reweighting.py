"""Make a schedule binary: reweighted l1, and diving where that stalls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from relax import InputError
from ucommit.model.plan import BINARY, Plan, Region
from ucommit.model.relaxation import Relaxation
from ucommit.settings import EffortSettings
from ucommit.study import Flags, Floats

#: The paper draws its first weights from 0 to this.
_RANDOM_WEIGHT = 50.0
#: A small batch of a dive is one of so many parts of the fractional units.
_SMALL_BATCHES = 12

#: Is given the relaxed commitment and the number of the step, and returns a price on each, in ς.
Rule = Callable[[Floats, int], ArrayLike]


@dataclass(frozen=True)
class Reweighting:
    """Algorithm 1 of Bahrami and Wong.

    Attributes:
        weight: Their ς, in $. None for one that suits the costs.
        sigma: Their σ, which keeps the weights finite.
        as_published: Hold ς at the paper's value, instead of letting it grow from a part of that.
        random_starts, seed: So many first weights are drawn. With none, they start equal.
        rule: A user's, in place of the paper's.
    """

    weight: float | None
    sigma: float
    as_published: bool
    effort: EffortSettings
    random_starts: int = 0
    seed: int = 0
    rule: Rule | None = None

    def starts(self) -> list[np.random.Generator | None]:
        """Return what draws the first weights of each start."""
        rng = np.random.default_rng(self.seed)
        return [rng for _ in range(self.random_starts)] or [None]

    def run(
        self,
        step: Callable[[Floats], Plan | None],
        root: Plan,
        rng: np.random.Generator | None,
    ) -> Plan:
        """Return the last plan, which may have stalled short of binary.

        Args:
            step: Solves with a price in $ on each commitment. It gives None if the time is up.
            rng: Draws the first weights. Without it they are equal, which is the root's solve.
        """
        plan = root
        share = 1.0 if self.as_published else self.effort.first_weight
        weight = self.weight or share * max(abs(root.value), 1.0) / (2 * root.u.size)
        for number in range(self.effort.reweighting_steps):
            if rng is not None and not number:
                prices = np.subtract(*rng.uniform(0, _RANDOM_WEIGHT, (2, *root.u.shape)))
            elif not plan.fractional.any():
                break
            else:
                prices = self._prices(plan.u, number)
            following = step(weight * prices)
            if following is None:
                break
            stalled = number > 0 and np.abs(following.u - plan.u).max() < 1e-2
            # Once the weight has grown, values that it does not move are needed as they are.
            stalled |= (
                not self.as_published
                and number > 1
                and following.fractional.sum() > 0.95 * plan.fractional.sum()
            )
            is_dear = following.value - root.value > self.effort.reweighting_loss * abs(root.value)
            plan = following
            weight = weight * (1.0 if self.as_published else self.effort.weight_growth)
            if stalled or (is_dear and not self.as_published):
                break
        return plan

    def _prices(self, u: Floats, step: int) -> Floats:
        if self.rule is None:
            return 1 / (u + self.sigma) - 1 / (1 - u + self.sigma)
        prices = np.asarray(self.rule(u.copy(), step), float)
        if prices.shape != u.shape or not np.isfinite(prices).all():
            raise InputError(f"A reweighting rule must return finite prices of shape {u.shape}.")
        return prices


def dive(relaxation: Relaxation, plan: Plan, region: Region, work: float) -> Flags:
    """Fix the fractional units a batch at a time, each to a schedule that its minimum times allow.

    The largest go first, so that smaller ones can make up for their rounding. A batch is rounded to
    the nearest, and also up, as a unit may be needed for a sliver of power.

    Args:
        work: For so many nominal seconds the batches are small. Then each is half of what is left.
    """
    fleet = relaxation.fleet
    budget = relaxation.budget
    lower, upper = (side.copy() for side in region)
    hurries_at = budget.spent + work
    hurried_steps = 0
    while plan.fractional.any() and not budget.stop:
        units = np.flatnonzero(plan.fractional.any(axis=0))
        nearness = (plan.u * plan.fractional).max(axis=0)[units]
        units = units[np.lexsort((-nearness, -fleet.p_max[units]))]
        hurried_steps += budget.spent >= hurries_at
        batch = units[: -(-len(units) // (2 if hurried_steps else _SMALL_BATCHES))]
        if hurried_steps:
            lower |= (plan.u > 1 - BINARY) & ~plan.fractional.any(axis=0)
        if hurried_steps > relaxation.effort.free_dives:
            # Otherwise a fraction is handed on from unit to unit, among those that are alike.
            upper &= (plan.u > BINARY) | plan.fractional.any(axis=0) | lower
        tried: list[tuple[Plan, Flags]] = []
        for threshold in (0.5, BINARY):
            on = fleet.legalised(plan.u > threshold)[:, batch]
            if not (tried and np.array_equal(on, tried[0][1])):
                lower[:, batch] = upper[:, batch] = on
                tried += [(solved, on)] if (solved := relaxation.solve((lower, upper))) else []
        if not tried:
            break
        plan, on = min(tried, key=lambda pair: pair[0].value)
        lower[:, batch] = upper[:, batch] = on
        relaxation.report("diving", plan)
    return fleet.legalised(plan.u > BINARY)
