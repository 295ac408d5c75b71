"""The trust-region loop. It knows nothing of grids.

A model proposes a step from the best point, within a radius. With ``f`` the true objective and
``m`` the model's value at the step, the predicted gain is ``f(best) - m`` and the actual gain is
``f(best) - f(step)``. The step is accepted if the actual gain is positive, and the ratio of the two
sets the next radius.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf
from typing import Generic, Protocol, TypeVar

from relax.results.stops import Stop
from relax.run.budget import Budget

#: Above the first ratio the radius grows, and at or below the second it shrinks, by these factors.
_GOOD_RATIO = 0.7
_POOR_RATIO = 0.2
_GROWTH = 2.0
_SHRINKING = 0.4
#: It shrinks by this factor if the model gives no step, or the step cannot be evaluated.
_RETREAT = 0.25
_SMALLEST_RADIUS = 1e-5
#: A point is called stationary only if a region of at least this radius would promise too little.
_TELLING_RADIUS = 1e-3
#: A step that promises less than this part of the least gain is not even evaluated.
_NEGLIGIBLE = 0.01
#: The descent has stalled if so many accepted steps gain less than the least gain each on average.
_STALLING_STEPS = 3
#: A repair step has this part of the radius, and must promise this part of the predicted gain.
_REPAIR_RADIUS = 0.15
_REPAIR_RATIO = 0.3


class Point(Protocol):
    """A point that has been evaluated."""

    @property
    def penalised_objective(self) -> float:
        """``f`` there."""


class Step(Protocol):
    """A point that a model proposes."""

    @property
    def objective(self) -> float:
        """``m`` there."""


_Point = TypeVar("_Point", bound=Point)
_Step = TypeVar("_Step", bound=Step)


class Stepper(Protocol[_Point, _Step]):
    """A function with a local model of it."""

    def propose(self, centre: _Point, radius: float) -> _Step | None:
        """Minimise the model within a radius. None on failure."""

    def take(self, centre: _Point, step: _Step, radius: float, incumbent: float) -> _Point | None:
        """Evaluate a step. None on failure. ``incumbent`` is the least objective that is known."""

    def allows(self, point: _Point) -> bool:
        """Say whether a point may be accepted."""

    def review(self, point: _Point) -> _Point:
        """Return an accepted point, with a higher objective if the function had hidden a part."""


@dataclass(frozen=True, eq=False)
class Descended(Generic[_Point, _Step]):
    """The best point, with the radius and the model's last step at the end."""

    best: _Point
    stop: Stop
    radius: float
    last_step: _Step | None


@dataclass(frozen=True)
class Descent:
    """The settings of one descent.

    Attributes:
        radius, rounds: The first radius, and the most steps.
        gain: The least gain that is worth a step, as a fraction of the objective.
        repairs: Follow a poor step by a short one from where it ended.
    """

    radius: float
    rounds: int
    gain: float
    repairs: bool = True

    def __str__(self) -> str:
        return (
            f"up to {self.rounds} rounds from a radius of {self.radius:g}, "
            f"to a gain of {100 * self.gain:g} %"
        )

    def run(
        self, stepper: Stepper[_Point, _Step], best: _Point, budget: Budget, incumbent: float = inf
    ) -> Descended[_Point, _Step]:
        """Improve on a point. ``incumbent`` is the objective of a better one from elsewhere."""
        radius = self.radius
        accepted = [best.penalised_objective]
        step = None
        for _ in range(self.rounds):
            if budget.stop:
                break
            before = best.penalised_objective
            least = self.gain * max(abs(before), 1e-9)
            known = min(incumbent, before)
            step = stepper.propose(best, radius)
            predicted = inf if step is None else before - step.objective
            # The centre is in the region, so a step that is predicted to lose is no minimum.
            is_unusable = predicted < -least
            if predicted < _NEGLIGIBLE * least and not is_unusable:
                return Descended(best, _why_no_gain(predicted, least, radius), radius, step)

            trial = None if step is None or is_unusable else stepper.take(best, step, radius, known)
            if trial is None:
                radius *= _RETREAT
                if radius < _SMALLEST_RADIUS and not budget.stop:
                    stop = Stop.FAILED if step is None else Stop.REGION_COLLAPSED
                    return Descended(best, stop, radius, step)
                continue
            is_poor = before - trial.penalised_objective < _POOR_RATIO * predicted
            if self.repairs and is_poor and predicted > least and not budget.stop:
                goal = before - _REPAIR_RATIO * predicted
                trial = _repaired(stepper, trial, _REPAIR_RADIUS * radius, goal, known)

            actual = before - trial.penalised_objective if stepper.allows(trial) else 0.0
            tried = radius
            radius = next_radius(radius, actual / predicted)
            if actual > 0:
                accepted.append(trial.penalised_objective)
                best = stepper.review(trial)
                if best.penalised_objective > trial.penalised_objective + least:
                    accepted = [best.penalised_objective]
                    continue
            if predicted < least:
                return Descended(best, _why_no_gain(predicted, least, tried), radius, step)
            if _has_stalled(accepted, least):
                return Descended(best, Stop.STALLED, radius, step)
            if radius < _SMALLEST_RADIUS:
                return Descended(best, Stop.REGION_COLLAPSED, radius, step)
        return Descended(best, budget.stop or Stop.WORK_LIMIT, radius, step)


def next_radius(radius: float, ratio: float) -> float:
    """Return the radius after a step with this ratio of actual to predicted gain."""
    if ratio > _GOOD_RATIO:
        return min(_GROWTH * radius, 1.0)
    return radius if ratio > _POOR_RATIO else _SHRINKING * radius


def _why_no_gain(predicted: float, least: float, radius: float) -> Stop:
    """A convex model's gain grows at most in proportion to the radius."""
    is_flat = predicted * _TELLING_RADIUS < least * radius
    return Stop.STATIONARY if is_flat else Stop.REGION_COLLAPSED


def _has_stalled(accepted: list[float], least: float) -> bool:
    if len(accepted) <= _STALLING_STEPS:
        return False
    return accepted[-1 - _STALLING_STEPS] - accepted[-1] < _STALLING_STEPS * least


def _repaired(
    stepper: Stepper[_Point, _Step], trial: _Point, radius: float, goal: float, incumbent: float
) -> _Point:
    """Take a short step from a poor trial, if that promises to reach ``goal``.

    The penalty is so much dearer than generation that the slightest curvature of a binding limit
    spoils a good step. Shrinking the region instead would reduce the loop to a crawl.
    """
    step = stepper.propose(trial, radius)
    if step is None or step.objective > goal:
        return trial
    repaired = stepper.take(trial, step, radius, min(incumbent, trial.penalised_objective))
    if repaired is None or repaired.penalised_objective >= trial.penalised_objective:
        return trial
    return repaired
