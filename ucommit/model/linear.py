"""Build the master from whole vectors. An array over time is flattened hour by hour."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ucommit.study import Flags, Floats


class Builder:
    """Constraints, costs in $, and a range for every variable, which the proof needs."""

    def __init__(self) -> None:
        self.constraints: list[cp.Constraint] = []
        self.ranges: dict[cp.Variable, tuple[Floats, Floats]] = {}
        self.costs: list[cp.Expression] = []

    def variable(
        self, lower: ArrayLike, upper: ArrayLike, stated: str = "both", integer: bool = False
    ) -> cp.Expression:
        """Return a vector between two limits. Entries with equal limits become constants.

        Args:
            stated: The limits that become constraints: ``both``, ``lower`` or ``none``. An optimum
                must obey the others anyway.
        """
        low, high = (np.ravel(limit).astype(float) for limit in np.broadcast_arrays(lower, upper))
        free = np.flatnonzero(high > low)
        if not free.size:
            return cp.Constant(low)
        variable = cp.Variable(len(free), integer=integer)
        self.ranges[variable] = low[free], high[free]
        self.constraints += [variable >= low[free], variable <= high[free]][
            : ("none", "lower", "both").index(stated)
        ]
        return rows(free, len(low)).T @ variable + np.where(high > low, 0.0, low)

    def at_most(
        self, expression: cp.Expression, limit: ArrayLike = 0.0, where: Flags | bool = True
    ) -> None:
        """Require ``expression ≤ limit`` where flagged."""
        chosen = np.flatnonzero(np.broadcast_to(np.ravel(where), expression.shape))
        if chosen.size:
            limits = np.broadcast_to(np.ravel(limit), expression.shape)
            self.constraints.append(rows(chosen, expression.size) @ expression <= limits[chosen])

    def pay(self, price: ArrayLike, expression: cp.Expression) -> None:
        """Add ``price·expression`` to the cost."""
        if np.any(price) and expression.size:
            self.costs.append(np.broadcast_to(np.ravel(price), expression.shape) @ expression)


def rows(chosen: ArrayLike, size: int) -> sp.csr_array:
    """Return the matrix that picks some entries of a vector."""
    columns = np.ravel(chosen)
    return sp.csr_array(
        (np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), size)
    )


def times(factor: ArrayLike, expression: cp.Expression) -> cp.Expression:
    """Multiply entry by entry. A factor for one hour is repeated over the hours."""
    return (
        sp.diags_array(np.resize(np.asarray(factor, float), expression.size)).tocsr() @ expression
    )


def each_hour(hours: int, matrix: Any) -> sp.csr_array:
    """Apply a matrix within each hour."""
    return sp.kron(sp.eye_array(hours), matrix, format="csr")


def earlier(hours: int, width: int) -> sp.csr_array:
    """Return the matrix that gives each entry's value an hour before, and 0 in the first hour."""
    return sp.eye_array(hours * width, k=-width, format="csr")


def recent(hours: int, span: ArrayLike) -> sp.csr_array:
    """Return the matrix that adds up each entry's last ``span`` values, its own included."""
    spans = np.minimum(span, hours)
    lag, unit = np.nonzero(np.arange(spans.max(initial=0))[:, None] < spans)
    hour, term = np.nonzero(np.arange(hours)[:, None] >= lag)
    row, size = hour * len(spans) + unit[term], hours * len(spans)
    return sp.csr_array((np.ones(len(row)), (row, row - lag[term] * len(spans))), (size, size))
