"""Make a schedule binary: reweighted l1, and diving where that stalls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np

from ucommit.model.plan import BINARY, Plan, Region
from ucommit.model.relaxation import Relaxation
from ucommit.settings import EffortSettings
from ucommit.study import Flags, Floats

#: The paper draws its first weights from 0 to this.
_RANDOM_WEIGHT = 50.0


@dataclass(frozen=True)
class Reweighting:
    """Algorithm 1 of Bahrami and Wong.

    Attributes:
        weight: Their ς, in $. None for one that suits the costs.
        sigma: Their σ, which keeps the weights finite.
        as_published: Hold ς at the paper's value, instead of letting it grow from a part of that.
        random_starts, seed: So many first weights are drawn. With none, they start equal.
    """

    weight: float | None
    sigma: float
    as_published: bool
    effort: EffortSettings
    random_starts: int = 0
    seed: int = 0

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
                theta = rng.uniform(0, _RANDOM_WEIGHT, (2, *root.u.shape))
            elif not plan.fractional.any():
                break
            else:
                theta = 1 / (np.array([plan.u, 1 - plan.u]) + self.sigma)
            following = step(weight * (theta[0] - theta[1]))
            if following is None:
                break
            stalled = number > 0 and np.abs(following.u - plan.u).max() < 1e-2
            # Once the weight has grown, values that it does not move are needed as they are.
            stalled |= (
                not self.as_published
                and number > 1
                and following.fractional.sum() > 0.95 * plan.fractional.sum()
            )
            plan = following
            weight = weight * (1.0 if self.as_published else self.effort.weight_growth)
            if stalled:
                break
        return plan


def dive(relaxation: Relaxation, plan: Plan, region: Region) -> Flags:
    """Fix the fractional units a batch at a time, each to a schedule that its minimum times allow.

    A batch is rounded to the nearest, and also up, as a unit may be needed for a sliver of power.
    """
    fleet = relaxation.fleet
    lower, upper = (side.copy() for side in region)
    for step in count():
        if not plan.fractional.any() or relaxation.budget.stop:
            break
        units = np.flatnonzero(plan.fractional.any(axis=0))
        doubt = np.minimum(plan.u, 1 - plan.u).sum(axis=0)[units] * fleet.p_max[units]
        batch = units[np.argsort(-doubt)[: -(-len(units) // 2)]]
        lower |= (plan.u > 1 - BINARY) & ~plan.fractional.any(axis=0)
        if step >= relaxation.effort.free_dives:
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
