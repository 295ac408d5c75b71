"""The cost curve of one element."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise


@dataclass(frozen=True)
class Curve:
    """A cost in $/h as a function of power in per unit.

    Attributes:
        polynomial: Coefficients, the constant first.
        points: ``(power, cost)`` corners of a convex piecewise-linear curve, by rising power.
            Its end segments extend without limit. A curve has points or coefficients, not both.
    """

    polynomial: tuple[float, ...] = ()
    points: tuple[tuple[float, float], ...] = ()

    def lines(self) -> list[tuple[float, float]]:
        """Return the slope and intercept of each segment. The curve is their maximum."""
        slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(self.points)]
        return [(s, y - s * x) for s, (x, y) in zip(slopes, self.points, strict=False)]

    def scaled(self, factor: float) -> Curve:
        """Return the curve of an element so many times as large, which is ``k·f(p/k)``."""
        return Curve(
            tuple(c * factor ** (1 - degree) for degree, c in enumerate(self.polynomial)),
            tuple((x * factor, y * factor) for x, y in self.points),
        )

    def halved(self) -> Curve:
        """Return the curve of each of two equal halves of the element."""
        return self.scaled(0.5)

    def mirrored(self) -> Curve:
        """Return the curve for power counted in the opposite direction."""
        return Curve(
            tuple(c * (-1) ** degree for degree, c in enumerate(self.polynomial)),
            tuple((-x, y) for x, y in reversed(self.points)),
        )


def convex_envelope(points: list[tuple[float, float]]) -> tuple[list[tuple[float, float]], float]:
    """Return the lower convex hull of points sorted by power, and the largest drop in cost."""
    hull: list[tuple[float, float]] = []
    drop = 0.0
    for x, y in points:
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            above_chord = y1 - y0 - (y - y0) * (x1 - x0) / (x - x0)
            if above_chord < 0:
                break
            drop = max(drop, above_chord)
            hull.pop()
        hull.append((x, y))
    return hull, drop
