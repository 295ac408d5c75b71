"""The builder of convex models: variables with ranges, and constraints in named families."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from relax.arrays import Flags, Floats, Ints, scatter
from relax.convex.exact import LiftedState
from relax.errors import require_choice

#: Gives the value that a vector of variables has at an exact point.
Exact = Callable[[LiftedState], ArrayLike]


@dataclass(frozen=True)
class Label:
    """The family that some constraints belong to, and the outage whose state they are about."""

    family: str
    outage: int | None = None


@dataclass(frozen=True, eq=False)
class Vector:
    """A vector between two limits. The solver's variable is its ``free`` entries over ``unit``."""

    label: Label
    lower: Floats
    upper: Floats
    free: Ints
    unit: Floats
    exact: Exact | None


@dataclass
class Model:
    """Named constraints, and for each variable a box and the exact quantity that it stands for.

    The boxes turn an approximate dual solution into a proof; see :mod:`relax.convex.certificate`.
    The exact quantities let a checked point be tested against every constraint; see
    :mod:`relax.convex.lifting`.

    Attributes:
        boxes, position: By variable id: its limits, and its place in ``vectors``.
        labels: By constraint id.
        outage: The state that is being added, or None for the intact one.
    """

    constraints: list[cp.Constraint] = field(default_factory=list)
    boxes: dict[int, tuple[Floats, Floats]] = field(default_factory=dict)
    vectors: list[Vector] = field(default_factory=list)
    position: dict[int, int] = field(default_factory=dict)
    labels: dict[int, Label] = field(default_factory=dict)
    outage: int | None = None

    def copy(self) -> Model:
        """Return a model with the same variables and constraints, to which more can be added."""
        return Model(
            list(self.constraints),
            dict(self.boxes),
            list(self.vectors),
            dict(self.position),
            dict(self.labels),
        )

    @contextmanager
    def after(self, outage: int) -> Iterator[None]:
        """Let all that is added inside the block belong to the state after an outage."""
        self.outage = outage
        try:
            yield
        finally:
            self.outage = None

    def label_of(self, constraint: cp.Constraint) -> Label:
        """Return a constraint's family and state."""
        return self.labels.get(constraint.id, Label("added constraint"))

    def variable(
        self,
        family: str,
        lower: Floats,
        upper: Floats,
        *,
        exact: Exact | None = None,
        enforce: Flags | bool = True,
        scale: ArrayLike = 1.0,
        integer: bool = False,
    ) -> cp.Expression:
        """Return a vector between two limits. Entries with equal limits become constants.

        Args:
            family: The name of its limits.
            exact: Gives its value at an exact point.
            enforce: Where the limits become constraints. Elsewhere every exact point must obey
                them anyway, and they serve the certificate only.
            scale: The typical size of each entry. The solver sees the entry divided by it.
            integer: Only whole numbers are allowed. No bound is proved for such a model.
        """
        free = np.flatnonzero(upper != lower)
        fixed = np.where(upper == lower, lower, 0.0)
        unit = np.broadcast_to(np.asarray(scale, float), lower.shape)[free]
        vector = Vector(Label(family, self.outage), lower, upper, free, unit, exact)
        variable = self._record(vector, integer)
        if variable is None:
            return cp.Constant(fixed)
        low, high = self.boxes[variable.id]
        stated = np.broadcast_to(enforce, lower.shape)[free]
        self.at_most(family, -variable, np.where(stated, -low, np.inf))
        self.at_most(family, variable, np.where(stated, high, np.inf))
        return scatter(free, len(lower), unit) @ variable + fixed

    def alias(
        self, family: str, expression: cp.Expression, lower: Floats, upper: Floats
    ) -> cp.Variable:
        """Return a plain variable that equals an expression whose range is known."""
        label = Label(family, self.outage)
        every = np.arange(len(lower))
        unit = np.ones(len(lower))
        variable = self._record(
            Vector(label, lower, upper, every, unit, lambda state: state.value(expression))
        )
        self.equal(family, variable, expression)
        return variable

    def add(self, family: str, constraint: cp.Constraint) -> None:
        """Add any cvxpy constraint under a name."""
        self.constraints.append(constraint)
        self.labels[constraint.id] = Label(family, self.outage)

    def drop(self, family: str) -> None:
        """Take a family's constraints out of the state that is being added."""
        label = Label(family, self.outage)
        kept = [own for own in self.constraints if self.label_of(own) != label]
        require_choice(
            "The family", family, tuple(sorted({own.family for own in self.labels.values()}))
        )
        self.constraints = kept

    def without(self, families: Collection[str]) -> Model:
        """Return a copy without some families of constraints, in any state."""
        model = self.copy()
        model.constraints = [
            own for own in self.constraints if self.label_of(own).family not in families
        ]
        return model

    def at_most(self, family: str, expression: cp.Expression, limit: ArrayLike = 0.0) -> None:
        """Require ``expression ≤ limit`` wherever the limit is finite."""
        limits = np.broadcast_to(np.asarray(limit, float), expression.shape)
        finite = np.flatnonzero(np.isfinite(limits))
        if finite.size:
            self.add(family, take(expression, finite) <= limits[finite])

    def equal(self, family: str, left: cp.Expression, right: cp.Expression | float = 0.0) -> None:
        """Require two vectors to be equal."""
        if left.size:
            self.add(family, left == right)

    def cone(self, family: str, radius: cp.Expression | Floats, *parts: cp.Expression) -> None:
        """Require ``√(Σ part²) ≤ radius``, entry by entry."""
        if parts[0].size:
            self.add(family, cp.SOC(cp.Expression.cast_to_const(radius), cp.vstack(parts), axis=0))

    def product_cone(
        self, family: str, first: cp.Expression, second: cp.Expression, *parts: cp.Expression
    ) -> None:
        """Require ``Σ part² ≤ first·second`` with both factors non-negative, entry by entry."""
        if first.size:
            self.cone(family, (first + second) / 2, (first - second) / 2, *parts)

    def _record(self, vector: Vector, integer: bool = False) -> cp.Variable | None:
        """Remember a vector, and return the variable of its free entries if it has any."""
        # The caller's arrays may be ranges that are narrowed later.
        self.vectors.append(replace(vector, lower=vector.lower.copy(), upper=vector.upper.copy()))
        if not vector.free.size:
            return None
        variable = cp.Variable(len(vector.free), integer=integer)
        self.position[variable.id] = len(self.vectors) - 1
        self.boxes[variable.id] = (
            vector.lower[vector.free] / vector.unit,
            vector.upper[vector.free] / vector.unit,
        )
        return variable


def apply(matrix: sp.sparray, vector: cp.Expression) -> cp.Expression:
    """Return ``matrix @ vector``, also where a dimension is zero, which cvxpy refuses."""
    return matrix @ vector if min(matrix.shape) else cp.Constant(np.zeros(matrix.shape[0]))


def take(vector: cp.Expression, rows: Ints) -> cp.Expression:
    """Return ``vector[rows]``."""
    count = len(rows)
    if count == vector.size and np.array_equal(rows, np.arange(count)):
        return vector
    # Small models spend much of their time making these matrices, so each is made in one step.
    return apply(
        sp.csr_array((np.ones(count), rows, np.arange(count + 1)), (count, vector.size)), vector
    )


def combine(*terms: tuple[ArrayLike, cp.Expression]) -> cp.Expression:
    """Return ``Σ factor·vector``, entry by entry."""
    if not terms[0][1].size:
        return terms[0][1]
    parts = [_times(np.asarray(factor, float), vector) for factor, vector in terms]
    return sum(parts[1:], parts[0])


def _times(factor: Floats, vector: cp.Expression) -> cp.Expression:
    if np.all(factor == 1):
        return vector
    return cp.multiply(np.broadcast_to(factor, vector.shape), vector)


def stack(*vectors: cp.Expression) -> cp.Expression:
    """Join vectors end to end."""
    filled = [vector for vector in vectors if vector.size]
    return cp.hstack(filled) if filled else vectors[0]


def value(expression: cp.Expression) -> Floats:
    """Return the value of a vector after a solve."""
    return np.asarray(expression.value, float).reshape(-1) if expression.size else np.zeros(0)
