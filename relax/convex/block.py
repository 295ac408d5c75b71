"""What a formulation makes of a circuit: variables, constraints and named expressions."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from relax.arrays import Flags, Floats, Ints, scatter
from relax.network.circuit import Circuit

if TYPE_CHECKING:
    from relax.convex.pairs import Pairs


@dataclass
class Model:
    """Constraints, and for each variable a box that some optimal solution lies in.

    The boxes are what turns an approximate dual solution into a proof; see
    :mod:`relax.convex.certificate`.
    """

    constraints: list[cp.Constraint] = field(default_factory=list)
    boxes: dict[int, tuple[Floats, Floats]] = field(default_factory=dict)

    def variable(
        self, lower: Floats, upper: Floats, *, enforce: Flags | bool = True, scale: ArrayLike = 1.0
    ) -> cp.Expression:
        """Return a vector between two limits. Entries with equal limits become constants.

        Args:
            enforce: Where the limits become constraints. Elsewhere the other constraints must
                imply them, and they serve the certificate only.
            scale: The typical size of each entry. The solver sees the entry divided by it.
        """
        free = np.flatnonzero(upper != lower)
        fixed = np.where(upper == lower, lower, 0.0)
        if not free.size:
            return cp.Constant(fixed)
        unit = np.broadcast_to(np.asarray(scale, float), lower.shape)[free]
        low, high = lower[free] / unit, upper[free] / unit
        variable = cp.Variable(len(free))
        self.boxes[variable.id] = (low, high)
        stated = np.broadcast_to(enforce, lower.shape)[free]
        self.at_most(-variable, np.where(stated, -low, np.inf))
        self.at_most(variable, np.where(stated, high, np.inf))
        return scatter(free, len(lower), unit) @ variable + fixed

    def at_most(self, expression: cp.Expression, limit: ArrayLike = 0.0) -> None:
        """Require ``expression ≤ limit`` wherever the limit is finite."""
        limits = np.broadcast_to(np.asarray(limit, float), expression.shape)
        finite = np.flatnonzero(np.isfinite(limits))
        if finite.size:
            self.constraints.append(take(expression, finite) <= limits[finite])

    def equal(self, left: cp.Expression, right: cp.Expression | float = 0.0) -> None:
        """Require two vectors to be equal."""
        if left.size:
            self.constraints.append(left == right)

    def cone(self, radius: cp.Expression | Floats, *parts: cp.Expression) -> None:
        """Require ``√(Σ part²) ≤ radius``, entry by entry."""
        if parts[0].size:
            self.constraints.append(
                cp.SOC(cp.Expression.cast_to_const(radius), cp.vstack(parts), axis=0)
            )

    def product_cone(
        self, first: cp.Expression, second: cp.Expression, *parts: cp.Expression
    ) -> None:
        """Require ``Σ part² ≤ first·second`` with both factors non-negative, entry by entry."""
        if first.size:
            self.cone((first + second) / 2, (first - second) / 2, *parts)


@dataclass(frozen=True, eq=False)
class Blocks:
    """Blocks of one size: ``matrix @ entries`` lists ``W`` on each row of ``nodes``."""

    nodes: Ints
    matrix: sp.csr_array
    entries: cp.Expression

    def eigenvalues(self) -> Floats:
        """Return each block's eigenvalues after a solve, the largest last."""
        count, order = self.nodes.shape
        return np.linalg.eigvalsh((self.matrix @ value(self.entries)).reshape(count, order, order))


@dataclass(frozen=True, eq=False)
class Lifting:
    """The quantities of a relaxation that stand in for products.

    Attributes:
        real, imaginary: The parts of ``V_first·conj(V_second)`` for each of ``pairs``.
        p, q, current_squared: The power into each branch's series impedance, and its ``|I|²``.
        converter_current_squared, dc_current_squared: The same for converters and dc branches.
    """

    pairs: Pairs
    real: cp.Expression
    imaginary: cp.Expression
    p: cp.Expression
    q: cp.Expression
    current_squared: cp.Expression
    converter_current_squared: cp.Expression
    dc_current_squared: cp.Expression
    blocks: tuple[Blocks, ...] = ()
    dc_blocks: tuple[Blocks, ...] = ()


@dataclass(frozen=True, eq=False)
class Formulation:
    """One state of a network in a convex model.

    Attributes:
        x: A vector in the circuit's layout. In a relaxation the voltage entries hold squares and
            each shunt entry its reactive power. The dc current entries hold power at the from bus.
        flows: ``p_from, q_from, p_to, q_to``: power into each branch.
        dc_flows: Power into each dc branch at its from bus and at its to bus.
        balance, balance_rows: The constraint that holds the bus balances, and its equation rows.
        lifting: None for the linear model.
    """

    circuit: Circuit
    x: cp.Expression
    flows: tuple[cp.Expression, ...]
    dc_flows: tuple[cp.Expression, cp.Expression]
    balance: cp.Constraint
    balance_rows: Ints
    lifting: Lifting | None


def apply(matrix: sp.sparray, vector: cp.Expression) -> cp.Expression:
    """Return ``matrix @ vector``, also where a dimension is zero, which cvxpy refuses."""
    return matrix @ vector if min(matrix.shape) else cp.Constant(np.zeros(matrix.shape[0]))


def take(vector: cp.Expression, rows: Ints) -> cp.Expression:
    """Return ``vector[rows]``."""
    return apply(scatter(rows, vector.size).T, vector)


def combine(*terms: tuple[ArrayLike, cp.Expression]) -> cp.Expression:
    """Return ``Σ factor·vector``, entry by entry."""
    size = terms[0][1].size
    parts = [apply(scatter(np.arange(size), size, factor), vector) for factor, vector in terms]
    return sum(parts[1:], parts[0]) if size else parts[0]


def stack(*vectors: cp.Expression) -> cp.Expression:
    """Join vectors end to end."""
    filled = [vector for vector in vectors if vector.size]
    return cp.hstack(filled) if filled else vectors[0]


def value(expression: cp.Expression) -> Floats:
    """Return the value of a vector after a solve."""
    return np.asarray(expression.value, float).reshape(-1) if expression.size else np.zeros(0)
