"""Cuts on the violation of an outage, in one hour's commitment, outputs and net loads.

An hour's *point* is its commitment, its units' active power, and what its devices and loads inject.
A cut is linear in that, so one that was made in some hour can serve in another. The master states
only those that its solutions break.

A cut with a proof holds for every schedule. Any other holds only near where it was made, and gives
way to what the dispatches show: it is lowered in its own hour, and withdrawn from any other.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ucommit.model.injections import Injections
from ucommit.model.plan import Plan
from ucommit.study import Flags, Floats, Ints

#: A cut is broken if it passes what the plan pays for by this, in per unit.
_BROKEN = 2e-5
#: Each hour gets cuts for so many of its worst outages at a time. Relieving them relieves others.
_OUTAGES_PER_HOUR = 8
#: A cut from another hour is withdrawn once it has overstated a violation by this, in per unit.
_CONTRADICTED = 5e-3
#: A cut is no longer stated after so many solutions at which it did not bind.
_PATIENCE = 8
#: A mixed-integer search is given the cuts that are within this of binding, in per unit.
_NEAR = 0.05
#: It is also given those that a unit changes by more than this.
_STEEP = 0.3

#: An hour, from 0, and the name of an outage.
HourAndOutage = tuple[int, str]


@dataclass(frozen=True, eq=False)
class ViolationCut:
    """``violation ≥ constant + slopes @ point``, in per unit.

    Attributes:
        hours: Those in which it applies.
        made_in: The hour whose dispatch it comes from, if it does.
        proof: What it is made from again. None if it is only locally true.
    """

    outage: str
    constant: float
    slopes: Floats
    hours: Flags
    made_in: int = -1
    proof: Mapping[str, Any] | None = None


#: Returns cuts that some points, by hour, may break. It never returns the same one twice.
Separator = Callable[[Floats], list[ViolationCut]]


class ViolationCuts:
    """Every cut that has been made.

    Attributes:
        price: Of a violation, in $ per unit.
        separators: Are asked for more at each solution.
        outages: The names of those that have a cut. Each has a term of each hour's penalty.
        set_aside: The outages that cost nothing in some hours.
        weights: Multiply each cut's price. Only with 0 or 1 is the master a relaxation.
    """

    def __init__(self, injections: Injections) -> None:
        self.injections = injections
        self.price = 0.0
        self.separators: list[Separator] = []
        self.cuts: list[ViolationCut] = []
        self.outages: list[str] = []
        self.set_aside: set[HourAndOutage] = set()
        self.weights = np.zeros(0)
        hours = injections.states
        self.slopes = np.zeros((0, injections.point_size))
        self.term = np.zeros(0, int)
        self.is_proved = np.zeros(0, bool)
        #: By hour and cut: the further solves for which it is stated, unless it binds again.
        self._life = np.zeros((hours, 0), int)
        #: By hour and cut. It is -inf where the cut does not apply.
        self.constants = np.zeros((hours, 0))
        self._was_stated = np.zeros((hours, 0), bool)
        self._made_in = np.zeros(0, int)
        self._steers = True
        self._dispatched: list[tuple[int, Floats, Mapping[str, float]]] = []

    def add(self, cuts: Sequence[ViolationCut], weight: float = 1.0) -> None:
        """Keep some more."""
        if not cuts:
            return
        first = len(self.cuts)
        self.cuts += cuts
        self.outages = list(dict.fromkeys([*self.outages, *(cut.outage for cut in cuts)]))
        self.slopes = np.vstack([self.slopes, *(cut.slopes for cut in cuts)])
        self.term = np.r_[self.term, [self.outages.index(cut.outage) for cut in cuts]]
        self.is_proved = np.r_[self.is_proved, [cut.proof is not None for cut in cuts]]
        self._made_in = np.r_[self._made_in, [cut.made_in for cut in cuts]]
        constants = np.array([np.where(cut.hours, cut.constant, -np.inf) for cut in cuts]).T
        self.constants = np.hstack([self.constants, constants])
        counts = self.is_proved[first:] | self._steers
        self.weights = np.r_[self.weights, weight * counts]
        self._life = np.hstack([self._life, np.zeros(constants.shape, int)])
        self._was_stated = np.hstack([self._was_stated, np.zeros(constants.shape, bool)])
        for dispatched in self._dispatched:
            self._give_way(*dispatched, first)

    def keep_to_proofs(self) -> None:
        """From now on give no weight to a cut without a proof, even one that is found later."""
        self.weights = 1.0 * self.is_proved
        self._steers = False

    def observe(self, hour: int, point: Floats, violations: Mapping[str, float]) -> None:
        """Take what a dispatch has shown. An outage that it does not name is not violated."""
        self._dispatched.append((hour, point, violations))
        self._give_way(hour, point, violations, 0)

    @property
    def stated(self) -> Flags:
        """The cuts that the master has, by hour."""
        return self._life > 0

    @contextmanager
    def with_only(self, cuts: Sequence[ViolationCut] = (), weight: float = 1.0) -> Iterator[None]:
        """Inside the block, steer by no other cuts without a proof than some more."""
        before = self.weights
        self.add(cuts)
        self.weights = weight * np.r_[self.is_proved[: len(before)], np.ones(len(cuts))]
        try:
            yield
        finally:
            self.weights = np.r_[before, self.is_proved[len(before) :]]

    def in_force(self) -> Floats:
        """Return the weight of each cut in each hour, which is 0 where it is not to be stated."""
        is_kept = np.ones((len(self._life), len(self.outages)), bool)
        for hour, name in self.set_aside:
            if name in self.outages:
                is_kept[hour, self.outages.index(name)] = False
        return is_kept[:, self.term] * np.isfinite(self.constants) * self.weights

    def age(self, binding: Ints) -> None:
        """Count a solve, in which the cuts at some hours and numbers have bound."""
        self._life -= self._life > 0
        self._life[tuple(binding)] = _PATIENCE

    def heights(self, points: Floats) -> Floats:
        """Return each cut's violation at each hour's point, or -inf where it is not in force."""
        return np.where(self.in_force() > 0, self.constants + points @ self.slopes.T, -np.inf)

    def proven_violations(self, points: Floats) -> dict[HourAndOutage, float]:
        """Return what the proven cuts say that the outages violate at each hour's point."""
        self._separate(points)
        return self._violations(points, self.is_proved)

    def expected_violations(self, points: Floats) -> dict[HourAndOutage, float]:
        """Return what the other cuts say, whatever their weights."""
        return self._violations(points, ~self.is_proved)

    def state_broken(self, plan: Plan) -> bool:
        """State the worst cut of the outages that a plan pays too little for. Say if any was."""
        self._separate(self.injections.points_of(plan))
        if not self.cuts:
            return False
        broken = np.where(self.stated, -np.inf, self.shortfalls(plan))
        before = np.count_nonzero(self.stated)
        for hour, depth in enumerate(broken):
            worst = np.flatnonzero(depth > _BROKEN)
            worst = worst[np.argsort(-depth[worst], kind="stable")]
            first_of_each = np.sort(np.unique(self.term[worst], return_index=True)[1])
            self._life[hour, worst[first_of_each[:_OUTAGES_PER_HOUR]]] = _PATIENCE
        self._was_stated |= self.stated
        return bool(np.count_nonzero(self.stated) > before)

    def shortfalls(self, plan: Plan) -> Floats:
        """Return by how much each cut passes the violation that a plan pays for, by hour."""
        paid = np.pad(plan.penalty, ((0, 0), (0, len(self.outages))))[:, self.term]
        paid_for = paid / (self.price * self.in_force()).clip(1e-9)
        return self.heights(self.injections.points_of(plan)) - paid_for

    def near(self, plans: Iterable[Plan]) -> Flags:
        """Flag the cuts for a search that cannot ask for more.

        They are those that nearly bind at one of some plans, and those that another commitment
        could break at once. Most of the others only repeat a limit on a flow.
        """
        is_near = np.any([self.shortfalls(plan) > -_NEAR for plan in plans], axis=0)
        count = len(self.injections.fleet)
        is_steep = np.abs(self.slopes[:, :count]).max(axis=1, initial=0.0) > _STEEP
        is_of_one_hour = np.isfinite(self.constants).sum(axis=0) == 1
        return self.stated | is_of_one_hour | (self._was_stated & (is_near | is_steep))

    def numbered(self, chosen: Flags) -> tuple[Ints, Ints, Floats]:
        """Return the hour, the number and the weight of those of some cuts that are in force."""
        weights = self.in_force()
        hour, cut = np.nonzero(chosen & (weights > 0))
        return hour, cut, weights[hour, cut]

    def _violations(self, points: Floats, chosen: Flags) -> dict[HourAndOutage, float]:
        heights = self.constants[:, chosen] + points @ self.slopes[chosen].T
        least = np.zeros((len(points), len(self.outages)))
        np.maximum.at(least.T, self.term[chosen], heights.T)
        found = {(t, self.outages[k]): least[t, k] for t, k in np.argwhere(least > 0).tolist()}
        return {pair: own for pair, own in found.items() if pair not in self.set_aside}

    def _separate(self, points: Floats) -> None:
        for separate in self.separators:
            self.add(separate(points))

    def _give_way(
        self, hour: int, point: Floats, violations: Mapping[str, float], first: int
    ) -> None:
        local = first + np.flatnonzero(~self.is_proved[first:])
        truth = np.array([violations.get(name, 0.0) for name in self.outages])[self.term[local]]
        error = (self.constants[hour, local] + (self.slopes[first:] @ point)[local - first]) - truth
        is_foreign = (self._made_in[local] != hour) & (error > _CONTRADICTED)
        self.constants[hour, local] -= np.where(is_foreign, np.inf, error.clip(0))
