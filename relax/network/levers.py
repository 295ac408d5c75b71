"""What may be chosen anew after each outage."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from relax.arrays import Floats, Ints
from relax.network.circuit import Circuit
from relax.network.pricing import Pricing

#: The move of each outage that has one, by its position in the list.
Moves = dict[int, Floats]


@dataclass(frozen=True, eq=False)
class Levers:
    """A move is a vector: a change to each ``shifted`` set point, then a mismatch per balance.

    The controls then follow their usual rules, around the changed set points.

    Attributes:
        shifted: Entries of the intact state.
        reach: The most that each may change, either way.
        unbalanced: Rows of the balances at which more power may be drawn, at the pricing's charge.
    """

    intact: Circuit
    pricing: Pricing
    shifted: Ints
    reach: Floats
    unbalanced: Ints

    @classmethod
    def of(cls, intact: Circuit, pricing: Pricing) -> Levers:
        """Return the levers that the case's rules and objective allow."""
        at, rows = intact.layout, intact.load_rows
        shifted = np.intersect1d(intact.set_points, at.shunt_b[: at.size * intact.network.go_rules])
        unbalanced = rows[intact.live[rows] & pricing.official]
        return cls(intact, pricing, shifted, np.full(len(shifted), np.inf), unbalanced)

    def __len__(self) -> int:
        return len(self.shifted) + len(self.unbalanced)

    @cached_property
    def columns(self) -> Ints:
        """Where each lever is in a gradient by the set points and then by the loads."""
        set_points, rows = self.intact.set_points, self.intact.load_rows
        order = np.argsort(rows)
        loads = order[np.searchsorted(rows, self.unbalanced, sorter=order)]
        return np.r_[np.searchsorted(set_points, self.shifted), len(set_points) + loads]

    def apply(self, base: Floats, move: Floats | None) -> tuple[Floats, Floats | None]:
        """Return the set points after a move, and the extra power drawn by equation row."""
        if move is None:
            return base, None
        moved, drawn, (lower, upper) = base.copy(), np.zeros(len(base)), self.intact.bounds
        shift, drawn[self.unbalanced] = np.split(move, [len(self.shifted)])
        moved[self.shifted] = (base[self.shifted] + shift).clip(
            lower[self.shifted], upper[self.shifted]
        )
        return moved, drawn

    def mismatch(self, move: Floats) -> Floats:
        """Return the size of each mismatch in a move."""
        return np.abs(move[len(self.shifted) :])

    def charge(self, move: Floats) -> float:
        """Return what a move costs, as :class:`Pricing` counts it."""
        return float(self.pricing.charge(self.mismatch(move)).sum())
