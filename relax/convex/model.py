"""A whole convex optimal power flow: a formulation of the intact state, and its cost."""

import cvxpy as cp
import numpy as np

from relax.arrays import Floats
from relax.convex.block import Model
from relax.convex.costs import add_cost
from relax.convex.relaxations.registry import Relaxation, name_of
from relax.network.circuit import Circuit
from relax.network.costs import Costs


class ConvexModel:
    """Minimise ``cost``, which is in $/h divided by ``costs.scale``, subject to ``model``.

    Args:
        drawn: Power drawn beyond the load, by equation row.
    """

    def __init__(
        self, circuit: Circuit, relaxation: Relaxation, drawn: cp.Expression | float = 0.0
    ) -> None:
        self.relaxation = relaxation
        self.form = name_of(relaxation)
        self.costs = Costs.of(circuit)
        self.model = Model()
        self.formulation = relaxation.add(self.model, circuit, drawn)
        self.cost = add_cost(self.model, self.formulation, self.costs)

    def prices(self) -> Floats:
        """Return the marginal cost of each equation after a solve, in $/h per unit, or NaN."""
        formulation = self.formulation
        prices = np.full(formulation.circuit.layout.size, np.nan)
        prices[formulation.balance_rows] = (
            np.ravel(formulation.balance.dual_value) * self.costs.scale
        )
        return prices
