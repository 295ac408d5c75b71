"""What a relaxation is."""

from __future__ import annotations

from typing import Protocol, runtime_checkable

import cvxpy as cp

from relax.circuit.circuit import Circuit
from relax.convex.builder import Model
from relax.convex.formulation import Formulation


@runtime_checkable
class Relaxation(Protocol):
    """Adds the variables and constraints of one state of a grid to a convex model.

    A function with the arguments of :meth:`add` serves too.
    """

    def add(self, model: Model, circuit: Circuit, drawn: cp.Expression | float) -> Formulation:
        """Add the state, and return its named expressions.

        Args:
            circuit: The grid in that state, with the limits that apply to it.
            drawn: Power drawn beyond the load, in per unit, by equation row.
        """
