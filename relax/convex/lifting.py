"""Lift an exact point into a convex model, and evaluate every constraint there.

A relaxation is valid only if it contains every exact point. Each variable of a model says what it
stands for, so this needs no solver, and it finds a wrong inequality whatever made it wrong.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from relax.arrays import Floats
from relax.circuit.circuit import Circuit
from relax.circuit.phasors import Phasors
from relax.convex.builder import Label, Model
from relax.convex.exact import ExactPoint, ExactState

#: A checked point is exact to 1e-6 pu, and rows are scaled by up to a hundred.
TOLERANCE = 1e-4


@dataclass(frozen=True)
class Breach:
    """A family of constraints that an exact point breaks.

    Attributes:
        outage: The position of the outage whose state it is about, or None for the intact state.
        entry: The position, from 0, of the worst constraint within the family.
        amount: By how much that one is broken, in the units in which it is stated.
    """

    family: str
    outage: int | None
    entry: int
    amount: float

    def __str__(self) -> str:
        return f"'{self.family}' (entry {self.entry}) by {self.amount:.3g}"


class NoExactValueError(Exception):
    """An expression has a variable that does not say what it stands for."""


class LiftedPoint:
    """The values of a model's variables and expressions at an exact point."""

    def __init__(self, model: Model, point: ExactPoint) -> None:
        self.model = model
        self.point = point
        # These caches keep each key's object alive, so that no other can take the same id.
        self._values: dict[int, tuple[cp.Expression, Any]] = {}
        self._phasors: dict[tuple[int, int | None], Phasors] = {}
        self._exact: dict[int, Floats] = {}

    def value(self, expression: cp.Expression) -> Floats:
        """Return an expression's value, as a flat vector. No cvxpy variable is written to."""
        if not expression.size:
            return np.zeros(0)
        return np.asarray(self._evaluate(expression), float).reshape(-1)

    def objective(self, expression: cp.Expression) -> float:
        """Return the value of a scalar, or -inf if it has a variable with no exact value."""
        try:
            return float(self.value(expression)[0])
        except NoExactValueError:
            return -np.inf

    def phasors(self, circuit: Circuit, outage: int | None) -> Phasors:
        """Return the voltages and currents of one of the point's states, on a circuit."""
        key = (id(circuit), outage)
        if key not in self._phasors:
            self._phasors[key] = Phasors(circuit, self.point.state(outage).x)
        return self._phasors[key]

    def breaches(self, tolerance: float = TOLERANCE) -> list[Breach]:
        """Return each family of constraints or of ranges that the point breaks, the worst first.

        A constraint on a variable with no exact value cannot be evaluated, and is passed over.
        """
        found = []
        for position, vector in enumerate(self.model.vectors):
            if vector.exact is not None:
                exact = self._exact_vector(position)
                outside = np.maximum(vector.lower - exact, exact - vector.upper)
                found += _worst(vector.label, outside / (1 + np.abs(exact)), tolerance)
        for constraint in self.model.constraints:
            try:
                excess = self.excess(constraint)
            except NoExactValueError:
                continue
            found += _worst(self.model.label_of(constraint), excess, tolerance)
        return sorted(found, key=lambda breach: -breach.amount)

    def untested(self) -> list[str]:
        """Return the families that have a constraint on a variable with no exact value."""
        families = set()
        for constraint in self.model.constraints:
            try:
                self.excess(constraint)
            except NoExactValueError:
                families.add(self.model.label_of(constraint).family)
        return sorted(families)

    def _exact_vector(self, position: int) -> Floats:
        if position not in self._exact:
            vector = self.model.vectors[position]
            if vector.exact is None:
                raise NoExactValueError
            exact = vector.exact(_State(self, vector.label.outage))
            self._exact[position] = np.asarray(exact, float)
        return self._exact[position]

    def _evaluate(self, expression: cp.Expression) -> Any:
        if id(expression) not in self._values:
            if isinstance(expression, cp.Variable):
                result = self._variable(expression)
            elif expression.args:
                result = expression.numeric([self._evaluate(part) for part in expression.args])
            else:
                result = expression.value
            self._values[id(expression)] = expression, result
        return self._values[id(expression)][1]

    def _variable(self, variable: cp.Variable) -> Floats:
        if variable.id not in self.model.position:
            raise NoExactValueError
        position = self.model.position[variable.id]
        vector = self.model.vectors[position]
        return self._exact_vector(position)[vector.free] / vector.unit

    def excess(self, constraint: cp.Constraint, relative: bool = True) -> Floats:
        """Return by how much each entry is broken, by default relative to any size above 1."""
        parts = [np.asarray(self._evaluate(part), float) for part in constraint.args]
        if isinstance(constraint, Equality | Inequality):
            left, right = parts
            excess = np.abs(left - right) if isinstance(constraint, Equality) else left - right
            return excess / np.maximum(relative * np.abs(right), 1.0)
        if isinstance(constraint, cp.SOC):
            radius, vectors = parts
            length = np.linalg.norm(vectors, axis=constraint.axis if vectors.ndim > 1 else None)
            return (length - radius) / np.maximum(relative * np.abs(radius), 1.0)
        if isinstance(constraint, cp.PSD):
            symmetric = (parts[0] + np.swapaxes(parts[0], -1, -2)) / 2
            return -np.linalg.eigvalsh(symmetric)[..., 0]
        return np.asarray(constraint.copy([cp.Constant(part) for part in parts]).violation(), float)


@dataclass(frozen=True)
class _State:
    """One state of a lifted point."""

    lifted: LiftedPoint
    outage: int | None

    @property
    def state(self) -> ExactState:
        return self.lifted.point.state(self.outage)

    def on(self, circuit: Circuit) -> Phasors:
        return self.lifted.phasors(circuit, self.outage)

    def value(self, expression: cp.Expression) -> Floats:
        return self.lifted.value(expression)


def _worst(label: Label, excess: Floats, tolerance: float) -> list[Breach]:
    amounts = np.nan_to_num(np.ravel(excess), nan=np.inf, posinf=np.inf, neginf=0.0)
    if amounts.max(initial=0.0) <= tolerance:
        return []
    entry = int(amounts.argmax())
    return [Breach(label.family, label.outage, entry, float(amounts[entry]))]
