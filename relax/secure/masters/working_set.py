"""Cut a large linear penalty down to the rows and columns that will matter.

Cuts are dense, and an interior point method pays for every one in every step, although few bind.
So the master is first solved with the intact state linearised, as a linear program. The rows that
bind there, or nearly do, and the columns that are in play are all that the real master is given.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from relax.arrays import Flags, Floats
from relax.contingency.evaluation import ContingencyEvaluator
from relax.nonlinear.intact import ExactModel, trust_box
from relax.run.tuning import CutSettings
from relax.secure.cuts.planes import Cuts
from relax.secure.masters.linearised import linear_step
from relax.secure.masters.penalty import LinearPenalty
from relax.secure.problem import Trial

_SPARE_ROWS, _SPARE_COLUMNS = 30, 100
#: A cut whose term is above this, in per unit, is expected to stay violated.
_FAR = 0.02


@dataclass(frozen=True, eq=False)
class WorkingSet:
    """The part of a penalty that a master states.

    Attributes:
        rows, columns: What is kept. The other columns stay at ``start``.
        prices: The multiplier with which each of the other rows enters the objective.
    """

    penalty: LinearPenalty
    rows: Flags
    columns: Flags
    start: Floats
    prices: Floats

    @classmethod
    def whole(cls, penalty: LinearPenalty) -> WorkingSet:
        """Keep everything."""
        rows, columns = (np.ones(count, bool) for count in penalty.by_own.shape)
        return cls(penalty, rows, columns, penalty.start, np.zeros(len(rows)))

    def box(self) -> tuple[Floats, Floats, Floats]:
        """Return the lower limits, the upper limits and the start of the kept columns."""
        kept = self.columns
        penalty = self.penalty
        return penalty.lower[kept], penalty.upper[kept], self.start[kept]

    def costs(self) -> tuple[Floats, Floats]:
        """Return the objective's slope by the set points, and by the kept columns."""
        penalty = self.penalty
        prices = self.prices * ~self.rows
        return prices @ penalty.by_set_point, (penalty.cost + prices @ penalty.by_own)[self.columns]

    def constraints(self) -> tuple[sp.csr_array, sp.csr_array, Floats]:
        """Return ``A``, ``B`` and ``c`` of the kept rows ``A x⁰ + B y ≤ c``."""
        penalty = self.penalty
        by_own = self.penalty.by_own[self.rows]
        limit = penalty.limit[self.rows] - by_own @ (self.start * ~self.columns)
        return penalty.by_set_point[self.rows], by_own[:, self.columns], limit

    def expand(self, kept: Floats, prices: Floats) -> tuple[Floats, Floats]:
        """Turn a solution and its multipliers into those of the whole penalty."""
        y = self.start.copy()
        every = self.prices.copy()
        y[self.columns] = kept
        every[self.rows] = prices
        return y, every

    def value(self, set_points: Floats, y: Floats) -> float:
        """Return the penalty as this part has it: no more than the whole would say."""
        penalty = self.penalty
        excess = penalty.by_set_point @ set_points + penalty.by_own @ y - penalty.limit
        return float(penalty.cost @ y + (self.prices * ~self.rows) @ excess + penalty.offset)

    def widened(self, set_points: Floats, y: Floats) -> WorkingSet:
        """Add the rows that a solution breaks most."""
        penalty = self.penalty
        excess = penalty.by_set_point @ set_points + penalty.by_own @ y - penalty.limit
        excess *= ~self.rows & (self.prices == 0)
        added = np.isin(np.arange(len(excess)), np.argsort(-excess)[: 2 * _SPARE_ROWS])
        rows = self.rows | (added & (excess > 1e-6))
        count = len(penalty.cuts)
        rows[count:] |= abs(penalty.by_own[count:]) @ _slacks(penalty, rows) > 0
        return WorkingSet(
            penalty, rows, self.columns | _slacks(penalty, rows), self.start, self.prices
        )


def working_set(
    evaluator: ContingencyEvaluator,
    model: ExactModel,
    cuts: Cuts,
    centre: Trial | None,
    radius: float,
    skip: Sequence[int] = (),
    hold_steps: bool = False,
    is_sparse: bool = False,
) -> WorkingSet:
    """Return what a master adds to its model for the outages that have no explicit state."""
    solver = evaluator.solver
    base, actions = (
        (centre.proposal.x, centre.evaluation.actions) if centre else (solver.intact.idle, {})
    )
    penalty = LinearPenalty(
        cuts,
        solver.controls,
        base,
        actions,
        radius,
        skip,
        hold_steps=hold_steps,
        is_sparse=is_sparse,
        passive=centre.problem.passive if centre else (),
    )
    if is_sparse:
        return WorkingSet.whole(penalty)
    price = solver.pricing.price / model.costs.scale
    box = trust_box(model, base, radius)
    return choose_working_set(
        penalty, model, base, box, price, evaluator.clock.remaining, evaluator.settings.cut_pool
    )


def choose_working_set(
    penalty: LinearPenalty,
    model: ExactModel,
    centre: Floats,
    box: tuple[Floats, Floats],
    price: float,
    seconds: float,
    settings: CutSettings,
) -> WorkingSet:
    """Solve the linearised master, and keep what its solution says will matter.

    Args:
        box: The range of the set points.
        price: The penalty's unit, in the unit of the model's objective.
    """
    if penalty.by_own.nnz + penalty.by_set_point.nnz < settings.select_above_entries:
        return WorkingSet.whole(penalty)
    step = linear_step(penalty, model, centre, box, price, seconds, settings)
    if step is None:
        return _guess(penalty, centre[model.circuit.set_points], settings)
    reduced = np.abs(penalty.cost + step.multipliers @ penalty.by_own)
    return _keep(penalty, step.y, step.multipliers, step.slack, reduced, settings)


def _guess(penalty: LinearPenalty, set_points: Floats, settings: CutSettings) -> WorkingSet:
    """Judge by the centre alone, where the linear program has failed."""
    y = penalty.start
    cuts = penalty.cuts
    slack = penalty.limit - penalty.by_set_point @ set_points - penalty.by_own @ y
    prices = np.zeros(len(slack))
    active = np.flatnonzero(slack[: len(cuts)] < 1e-9)
    active = active[np.unique(cuts.term[active], return_index=True)[1]]
    prices[active] = penalty.cost[cuts.term[active]] * (y[cuts.term[active]] > 0)
    return _keep(
        penalty, y, prices, slack, np.abs(penalty.cost + prices @ penalty.by_own), settings
    )


def _keep(
    penalty: LinearPenalty,
    y: Floats,
    prices: Floats,
    slack: Floats,
    reduced: Floats,
    settings: CutSettings,
) -> WorkingSet:
    cuts = penalty.cuts
    width = penalty.by_set_point.shape[1]
    binds = prices[: len(cuts)] > 1e-9
    count = len(cuts)
    # The distance of each cut from its kink. One that is far beyond it is just a linear cost.
    distance = np.where(binds, y[cuts.term], slack[:count])
    wanted = (
        np.count_nonzero(binds & ((distance < _FAR) | (len(penalty.controls) > 0))) + _SPARE_ROWS
    )
    most = min(
        wanted,
        int(
            np.clip(
                settings.selected_entries // max(width, 1),
                settings.fewest_selected,
                settings.most_selected,
            )
        ),
    )
    rows = np.ones(len(slack), bool)
    rows[np.argsort(distance + _FAR * ~binds, kind="stable")[most:]] = False
    inside = (y > penalty.lower + 1e-9) & (y < penalty.upper - 1e-9)
    touched = abs(penalty.by_own[:count][rows[:count]]).sum(axis=0) > 0
    is_control = np.arange(len(y)) >= penalty.first_control
    spare = np.argsort(np.where(touched & is_control & ~inside, reduced, np.inf))[:_SPARE_COLUMNS]
    columns = touched & (inside | ~is_control | np.isin(np.arange(len(y)), spare))
    # A row that is not a cut splits a term into blocks, or keeps a shift within its limits.
    rows[count:] = abs(penalty.by_own[count:]) @ columns > 0
    return WorkingSet(penalty, rows, columns | _slacks(penalty, rows), y, prices * (prices > 1e-9))


def _slacks(penalty: LinearPenalty, rows: Flags) -> Flags:
    """Flag the columns that let some rows be violated at a price."""
    used = abs(penalty.by_own[rows]).sum(axis=0) > 0
    return used & (np.arange(len(used)) < penalty.first_control)
