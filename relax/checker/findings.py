"""What the checker found wrong with one state."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

import numpy as np
from numpy.typing import ArrayLike

from relax.arrays import Floats, Ints
from relax.network.tables import Table

#: Anything smaller, in per unit, is rounding. It makes nothing infeasible and carries no penalty.
TOLERANCE = 1e-6


class Grade(Enum):
    """What a breach means after an outage. In the intact state any breach is infeasibility."""

    #: Power does not balance, so the state is no solution. It is penalised.
    BALANCE = "balance"
    #: A soft limit is exceeded. It is penalised.
    LIMIT = "limit"
    #: The state is not what the grid would do, so it is evidence of nothing.
    RULE = "rule"


@dataclass(frozen=True)
class Violation:
    """One broken limit, equation or claim.

    Attributes:
        state: ``"base"``, the name of a contingency, or ``"result"`` for a claim about the whole.
        amount: How far off it is, in ``unit``.
    """

    state: str
    element: str
    what: str
    amount: float
    unit: str

    def __str__(self) -> str:
        size = f" by {self.amount:.6g} {self.unit}".rstrip() if np.isfinite(self.amount) else ""
        return f"{self.element}: {self.what}{size}"


@dataclass(frozen=True)
class _Breaches:
    grade: Grade
    noun: str
    ids: Ints
    what: str
    amounts: Floats
    unit: str


@dataclass
class Findings:
    """Breaches, in per unit, of everything that was examined."""

    state: str
    base_mva: float
    #: The largest breach of any size, even below the tolerance.
    largest: float = 0.0
    _groups: list[_Breaches] = field(default_factory=list)

    def add(
        self,
        grade: Grade,
        table: Table,
        what: str,
        unit: str,
        amounts: ArrayLike,
        where: ArrayLike = True,
    ) -> None:
        """Record the positive ``amounts``, one per row of the table. NaN counts as infinite."""
        if not len(table):
            return
        values = np.where(where, np.asarray(amounts, float), 0.0)
        values[np.isnan(values)] = np.inf
        self.largest = max(self.largest, float(values.max()))
        found = values > TOLERANCE
        if grade is Grade.BALANCE and values[~found].sum() > 100 * TOLERANCE:
            # A shortfall spread thinly over many buses is not rounding.
            found = values > TOLERANCE / 100
        if found.any():
            self._groups.append(
                _Breaches(grade, table.noun, table.id[found], what, values[found], unit)
            )

    def outside(
        self,
        grade: Grade,
        table: Table,
        quantity: str,
        unit: str,
        value: Floats,
        limits: tuple[ArrayLike, ArrayLike],
        where: ArrayLike,
    ) -> None:
        """Record values that lie outside a range."""
        if len(table):
            self.add(
                grade,
                table,
                f"{quantity} below its minimum",
                unit,
                np.asarray(limits[0]) - value,
                where,
            )
            self.add(
                grade,
                table,
                f"{quantity} above its maximum",
                unit,
                value - np.asarray(limits[1]),
                where,
            )

    def total(self, *grades: Grade) -> float:
        """Return the sum of the breaches of some grades."""
        return float(sum(group.amounts.sum() for group in self._groups if group.grade in grades))

    def worst(self, *grades: Grade) -> float:
        """Return the largest breach of some grades, or 0."""
        return float(max((g.amounts.max() for g in self._groups if g.grade in grades), default=0.0))

    def violations(
        self, *grades: Grade, most: int | None = None, above: float = 0.0
    ) -> list[Violation]:
        """Return the breaches of some grades that exceed ``above``, the largest first."""
        found = [
            (group.amounts[k], group, k)
            for group in self._groups
            if group.grade in grades
            for k in np.argsort(-group.amounts)[:most]
            if group.amounts[k] > above
        ]
        found.sort(key=lambda item: -item[0])
        scale = {"pu": 1.0, "": 1.0, "degrees": 180 / np.pi}
        return [
            Violation(
                self.state,
                f"{g.noun} {g.ids[k]}",
                g.what,
                float(amount * scale.get(g.unit, self.base_mva)),
                g.unit,
            )
            for amount, g, k in found[:most]
        ]
