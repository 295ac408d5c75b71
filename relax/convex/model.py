"""A whole convex optimal power flow: a formulation of the intact state, and its cost."""

from dataclasses import dataclass
from typing import Self

import cvxpy as cp
import numpy as np

from relax.arrays import Floats
from relax.circuit.circuit import Circuit
from relax.circuit.costs import Costs
from relax.convex.builder import Model
from relax.convex.costs import add_cost
from relax.convex.formulation import Formulation
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.registry import label_of, name_of
from relax.errors import InputError


@dataclass(eq=False)
class ConvexModel:
    """Minimise ``cost``, which is in $/h divided by ``costs.scale``, subject to ``model``."""

    relaxation: Relaxation
    model: Model
    formulation: Formulation
    costs: Costs
    cost: cp.Expression

    @classmethod
    def of(
        cls, circuit: Circuit, relaxation: Relaxation, drawn: cp.Expression | float = 0.0
    ) -> Self:
        """Build it. ``drawn`` is power drawn beyond the load, by equation row."""
        model = Model()
        formulation = relaxation.add(model, circuit, drawn)
        if not isinstance(formulation, Formulation):
            raise InputError(
                f"The {label_of(relaxation)} must return the Formulation of the state that it "
                f"adds, not {formulation!r}."
            )
        costs = Costs.of(circuit)
        return cls(relaxation, model, formulation, costs, add_cost(model, formulation, costs))

    @property
    def form(self) -> str:
        """The name of the relaxation."""
        return name_of(self.relaxation)

    def prices(self) -> Floats:
        """Return the marginal cost of each equation after a solve, in $/h per unit, or NaN."""
        formulation = self.formulation
        prices = np.full(formulation.circuit.layout.size, np.nan)
        prices[formulation.balance_rows] = (
            np.ravel(formulation.balance.dual_value) * self.costs.scale
        )
        return prices
