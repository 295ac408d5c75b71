"""AGC, ``p = clip(p⁰ + αΔ)``, as convex constraints, and the range of Δ that they need.

``docs/secure-bound.md`` derives each inequality. Everything is counted as power fed to the island.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np
from scipy.optimize import nnls

from relax.arrays import Floats, best_of_each, scatter
from relax.circuit.response import Response
from relax.convex.builder import Model, combine, take
from relax.convex.ranges import Interval

_HALVINGS = 30


class Agc:
    """The balancing groups of one outage whose members all have finite limits.

    Converters that hold one dc voltage together are left out, as the checker lets them share in
    any way.

    Attributes:
        entry, group, share, sign: Per member. ``sign·x[entry]`` is what it feeds.
        least, most: The limits of that.
        delta, moved, scheduled: Per group: the ranges of Δ, of the members' total move, and of the
            total of their set points.
    """

    def __init__(self, response: Response) -> None:
        balancing = response.balancing
        self.count = response.group_count
        limits = np.sign(balancing.share) * np.array(response.member_limits())
        shares_freely = balancing.holds_voltage & (
            np.bincount(balancing.group, None, self.count) > 1
        )
        own = ~np.isin(balancing.group, balancing.group[np.isinf(limits).any(axis=0)])
        own &= ~shares_freely[balancing.group]
        self.entry = balancing.entry[own]
        self.group = balancing.group[own]
        self.share = np.abs(balancing.share[own])
        self.sign = np.sign(balancing.share[own])
        self.least, self.most = limits[:, own]
        self.totals = scatter(self.group, self.count)
        # Beyond this size of Δ every member is at a limit, so a larger one adds no state.
        reach = np.zeros(self.count)
        room = self.totals @ (self.most - self.least)
        np.maximum.at(reach, self.group, (self.most - self.least) / self.share)
        self.delta = Interval.of(-reach, reach)
        self.moved = Interval.of(-room, room)
        self.scheduled = Interval.of(self.totals @ self.least, self.totals @ self.most)

    def fed(self, x: cp.Expression) -> cp.Expression:
        """Return what each member feeds in a state."""
        return combine((self.sign, take(x, self.entry)))

    def add_delta(self, model: Model, before: cp.Expression, after: cp.Expression) -> cp.Expression:
        """Add each group's Δ, within its range."""
        return model.variable(
            "range of Δ",
            self.delta.lower,
            self.delta.upper,
            exact=lambda state: self.signal(state.value(before), state.value(after)),
        )

    def add_hull(
        self, model: Model, before: cp.Expression, after: cp.Expression, box: tuple[Floats, Floats]
    ) -> cp.Expression:
        """Keep each member in the convex hull of the rule's graph over its box. Return Δ.

        The graph is piecewise linear, so its hull is that of the points over the box's corners and
        over the places where a kink meets an edge.

        Args:
            box: The range of ``before``.
        """
        delta = self.add_delta(model, before, after)
        low, high = (self.share * edge[self.group] for edge in (self.delta.lower, self.delta.upper))
        # Set points lie within the limits, so each kink leaves the box by the ends of a diagonal.
        points = [(start, push) for start in box for push in (low, high)]
        for limit in (self.least, self.most):
            for start in (np.clip(limit - high, *box), np.clip(limit - low, *box)):
                points.append((start, np.clip(limit - start, low, high)))
        start, push = np.array(points).transpose(1, 0, 2)
        member = np.tile(np.arange(len(self.entry)), len(points))
        corners = np.array(
            [np.ones(start.shape), start, push, np.clip(start + push, self.least, self.most)]
        )
        pushed = combine((self.share, take(delta, self.group)))
        means = (cp.Constant(np.ones(len(self.entry))), before, pushed, after)
        weights = model.variable(
            "AGC hull",
            np.zeros(len(member)),
            np.ones(len(member)),
            exact=lambda state: _mixture(corners, np.array([state.value(own) for own in means])),
        )
        for values, mean in zip(corners, means, strict=True):
            model.equal(
                "AGC hull", scatter(member, len(self.entry), values.ravel()) @ weights, mean
            )
        return delta

    def signal(self, before: Floats, after: Floats) -> Floats:
        """Return each group's Δ in an exact state, from what its members feed before and after.

        A member at a limit has moved by less than its share, so the largest quotient is Δ.
        """
        quotient = (after - before) / self.share
        largest = best_of_each(self.group, np.abs(quotient))
        delta = np.zeros(self.count)
        delta[self.group[largest]] = quotient[largest]
        return delta

    def off_rule(self, before: Floats, after: Floats, delta: Floats) -> Floats:
        """Return by how much each group's members miss the rule, in all."""
        return self.totals @ np.abs(after - self.ruled(before, delta))

    def ruled(self, before: Floats, delta: Floats) -> Floats:
        """Return what the rule has each member feed."""
        return np.clip(before + self.share * delta[self.group], self.least, self.most)

    def balancing_signal(self, before: Floats, after: Floats, ends: Floats) -> Floats:
        """Return the Δ within some ranges at which the rule comes nearest to each group's total."""
        low, high = ends
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_short = self.totals @ (self.ruled(before, middle) - after) < 0
            low, high = np.where(is_short, [middle, high], [low, middle])
        return low

    def least_move(self, group: int, size: float, side: int, box: tuple[Floats, Floats]) -> float:
        """Bound from below the group's total move when Δ has this size, down (0) or up (1).

        A member's move is concave in its room to move, so it lies above its chord over the box.
        The room that the total of the set points forces on the group goes to the flattest chords.
        """
        own = self.group == group
        ends = np.array(box)[:, own]
        room = self.most[own] - ends[::-1] if side else ends - self.least[own]
        total = self.most[own].sum() - self.scheduled.upper[group]
        total = total if side else self.scheduled.lower[group] - self.least[own].sum()
        move = np.minimum(self.share[own] * size, room)
        width = room[1] - room[0]
        slope = (move[1] - move[0]) / width.clip(1e-12)
        order = np.argsort(slope)
        left = total - room[0].sum() - np.r_[0.0, np.cumsum(width[order])[:-1]]
        return float(move[0].sum() + slope[order] @ left.clip(0, width[order]))

    def deduce_delta(self, box: tuple[Floats, Floats]) -> None:
        """Rule out each size of Δ that would move a group further than it is known to move."""
        for group in range(self.count):
            for side, (edge, known) in enumerate(
                ((self.delta.lower, self.moved.lower), (self.delta.upper, self.moved.upper))
            ):
                sign = 2 * side - 1
                small = 0.0
                large = sign * edge[group]
                limit = max(sign * known[group], 0.0) + 1e-9
                if large > 0 and self.least_move(group, large, side, box) > limit:
                    for _ in range(_HALVINGS):
                        size = (small + large) / 2
                        too_far = self.least_move(group, size, side, box) > limit
                        small, large = (small, size) if too_far else (size, large)
                    edge[group] = sign * large


def _mixture(corners: Floats, means: Floats) -> Floats:
    """Return the weights, none negative, whose mix of each member's corners is nearest its mean.

    Args:
        corners, means: Shapes (4, corners, members) and (4, members).
    """
    weights = [
        nnls(own.T, mean, maxiter=200)[0] for own, mean in zip(corners.T, means.T, strict=True)
    ]
    return np.transpose(weights).ravel()
