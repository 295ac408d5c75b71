"""Test each step of a proof against points that the checker has passed.

The guard knows nothing of how a relaxation is derived. It only requires that the relaxation contain
each checked point, charge it no more than the checker does, and prove no bound above it.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import cvxpy as cp

from relax.convex.builder import Model
from relax.convex.exact import ExactPoint
from relax.convex.lifting import LiftedPoint

#: If this environment variable is set, as it is in the tests, a fault is raised instead of noted.
STRICT = "RELAX_STRICT_GUARD"
#: The checker's objective leaves out violations below 1e-6 pu, so it is exact only to about this
#: part of itself, plus the price of this many per unit.
_RELATIVE = 1e-5
_UNSEEN = 2e-6


class UnsoundError(Exception):
    """A step of a proof excludes a point that the checker has passed."""


@dataclass(frozen=True, eq=False)
class Guard:
    """The checked points of a run.

    Attributes:
        points: Returns those whose states the checker has passed in all of some outages.
        ceiling: An objective, in $/h, that the best few of them are below.
        price: The most that one per unit of violation can be worth, in $/h.
        notes: The run's notes, to which a fault is added.
        outage_names: By position.
        dispatch: Like ``points``, for the one point that the result states.
    """

    points: Callable[[Collection[int]], list[ExactPoint]]
    ceiling: float
    price: float
    notes: list[str]
    outage_names: Sequence[str] = ()
    dispatch: Callable[[Collection[int]], ExactPoint | None] = lambda outages: None

    def margin(self, objective: float) -> float:
        """Return how far a checked objective may lie below the exact one, in $/h."""
        return _RELATIVE * abs(objective) + _UNSEEN * self.price

    def raised(self, cutoff: float) -> float:
        """Return a cutoff that lies above another, and surely above the best checked points."""
        return max(cutoff, self.ceiling) + 2 * self.margin(self.ceiling)

    def is_below(self, point: ExactPoint, outages: Collection[int], limit: float) -> bool:
        """Say whether a point's objective over some outages is surely below a limit."""
        objective = point.objective(outages)
        return objective + self.margin(objective) < limit

    def require_inside(
        self, model: Model, objective: cp.Expression, point: ExactPoint, outages: Collection[int]
    ) -> LiftedPoint:
        """Lift a point into a model of some outages, whose ``objective`` is in $/h.

        Raises:
            UnsoundError: The point breaks a constraint, or is charged too much.
        """
        lifted = LiftedPoint(model, point)
        self.require_obeyed(lifted)
        checked = point.objective(outages)
        relaxed = lifted.objective(objective)
        if relaxed > checked + self.margin(checked):
            raise UnsoundError(f"a point checked at {checked:.8g} is charged {relaxed:.8g}")
        return lifted

    def require_obeyed(self, lifted: LiftedPoint) -> None:
        """Raise :class:`UnsoundError` if a lifted point breaks a constraint."""
        if breaches := lifted.breaches():
            worst = breaches[0]
            place = "" if worst.outage is None else f" after {self._name(worst.outage)}"
            raise UnsoundError(f"a checked point breaks the constraints {worst}{place}")

    def require_above(
        self, bound: float, points: Sequence[ExactPoint], outages: Collection[int]
    ) -> None:
        """Raise :class:`UnsoundError` if a bound lies above the objective of one of some points."""
        for point in points:
            if self.is_below(point, outages, bound):
                checked = point.objective(outages)
                raise UnsoundError(f"it gives {bound:.8g}, above a point checked at {checked:.8g}")

    def _name(self, outage: int) -> str:
        return self.outage_names[outage] if self.outage_names else f"outage {outage}"


def report_fault(notes: list[str], step: str, error: UnsoundError, is_ours: bool = True) -> None:
    """Note that a step of a proof was dropped, or in the tests raise its fault.

    Args:
        is_ours: The relaxation is one of the package's, and not a user's.
    """
    if is_ours and os.environ.get(STRICT):
        raise error
    notes.append(
        f"{step} was dropped, because {error}. Only what was proved soundly is reported. This is a "
        "fault in the relaxation, and not in the case."
    )
