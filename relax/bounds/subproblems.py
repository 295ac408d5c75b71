"""Solve the relaxed subproblems of the bounding loop on the workers, and guard their cuts."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from relax.arrays import Floats
from relax.bounds.states import StateProof
from relax.convex.guard import UnsoundError
from relax.convex.lifting import TOLERANCE, LiftedPoint
from relax.convex.narrowing import BUILDING_WORK
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.registry import describe
from relax.convex.security.problem import RelaxedScopf
from relax.convex.security.subproblem import Plane, Subproblem, SubproblemModel, ValidCut
from relax.run.workers import Workers

#: The slope of a state's next cut may be twice that of its last, within these limits. Steep cuts
#: are exact at their point and of little use elsewhere.
_STEEPEST = (2.0, 50.0)


@dataclass(frozen=True, eq=False)
class _Ready:
    """A subproblem, with ``(y, penalty)`` at each checked point that lies in it."""

    subproblem: Subproblem
    checked: list[tuple[Floats, float]]


class BendersSubproblems:
    """Makes valid cuts. Raises :class:`UnsoundError` if one excludes a checked point.

    Args:
        kept: So many subproblems stay in memory. The others are built again when they are needed.
    """

    def __init__(
        self,
        states: StateProof,
        relaxation: Relaxation,
        workers: Workers[Any],
        kept: int,
    ) -> None:
        self.ranges = states.ranges
        self.raised = cast(RelaxedScopf, states.prover.raised)
        self.relaxation = relaxation
        self.guard = states.prover.guard
        self.solver = states.prover.solver.on_one_thread()
        self.budget = states.prover.budget
        self.workers = workers
        self.kept = kept
        self._ready: dict[int | None, _Ready] = {}
        self._steepest: dict[int | None, float] = {}

    def cuts_at(self, points: Mapping[int | None, Floats | None]) -> list[ValidCut]:
        """Return a cut for each of some states at a value of its ``y``, within the budget.

        The intact state may be given no point. Its cut is then the one at its own optimum.
        """
        states = []
        tasks: list[tuple[Any, ...]] = []
        for k, y in points.items():
            if self.budget.stop:
                break
            if y is None:
                model = SubproblemModel(self.ranges, None, self.relaxation)
                ready = self._prepared(k, model)
                tasks.append((ready.subproblem.supporting, *model.with_cost()))
            else:
                ready = self._prepared(k)
                tasks.append((ready.subproblem.tangent, y, self._steepest.get(k, _STEEPEST[0])))
            states.append((k, ready))
            self.budget.spend(ready.subproblem.conic.work)
        tasks = [(*task, self.solver, self.workers.clock) for task in tasks]
        planes = self.workers.map(_solve, tasks, compiled=True, stoppable=True)
        return [
            self._accepted(k, ready, plane)
            for (k, ready), plane in zip(states, planes, strict=False)
            if plane is not None
        ]

    def _accepted(self, k: int | None, ready: _Ready, plane: Plane) -> ValidCut:
        size = np.abs(plane.slope).max(initial=0.0)
        for y, penalty in ready.checked:
            excess = plane.constant + plane.slope @ y - penalty
            if excess > 10 * TOLERANCE * max(size, 1.0):
                raise UnsoundError(f"a cut excludes a checked point by {excess:.3g}")
        if k is not None or self.ranges.base.budget:
            self._steepest[k] = float(np.clip(2 * size, *_STEEPEST))
        return ValidCut(**vars(plane), outage=k, relaxation=describe(self.relaxation))

    def _prepared(self, k: int | None, model: SubproblemModel | None = None) -> _Ready:
        ready = self._ready.pop(k, None) or self._prepare(k, model)
        self._ready[k] = ready
        if len(self._ready) > self.kept:
            del self._ready[next(iter(self._ready))]
        return ready

    def _prepare(self, k: int | None, model: SubproblemModel | None) -> _Ready:
        """Build a subproblem, and require the checked points to lie in it or in its raised twin."""
        self.budget.spend(BUILDING_WORK)
        model = model or SubproblemModel(self.ranges, k, self.relaxation)
        outages = [] if k is None else [k]
        checked = []
        twin = None
        for point in self.guard.points(outages):
            lifted = LiftedPoint(model.model, point)
            if not lifted.breaches():
                penalty = self.ranges.charge_of(k, point.state(k))
                checked.append((lifted.value(model.coupled), penalty))
            elif self.guard.is_below(point, outages, self.ranges.cutoff):
                self.guard.require_obeyed(lifted)
            elif self.guard.is_below(point, outages, self.raised.cutoff):
                twin = twin or SubproblemModel(self.raised, k, self.relaxation)
                self.guard.require_obeyed(LiftedPoint(twin.model, point))
        return _Ready(model.compile(), checked)


def _solve(resident: object, method: Callable[..., Plane | None], *arguments: Any) -> Plane | None:
    return method(*arguments)
