"""A whole convex optimal power flow: a formulation of the intact state, and its cost."""

import numpy as np

from relax.arrays import Floats
from relax.convex.block import Model
from relax.convex.costs import add_cost
from relax.convex.linear import add_linear
from relax.convex.soc import add_soc
from relax.network.circuit import Circuit
from relax.network.costs import Costs

_FORMULATIONS = {"soc": add_soc, "dc": add_linear}


class ConvexModel:
    """Minimise ``cost``, which is in $/h divided by ``costs.scale``, subject to ``model``."""

    def __init__(self, circuit: Circuit, form: str) -> None:
        self.form, self.costs, self.model = form, Costs.of(circuit), Model()
        self.formulation = _FORMULATIONS[form](self.model, circuit)
        self.cost = add_cost(self.model, self.formulation, self.costs)

    def prices(self) -> Floats:
        """Return the marginal cost of each equation after a solve, in $/h per unit, or NaN."""
        formulation = self.formulation
        prices = np.full(formulation.circuit.layout.size, np.nan)
        prices[formulation.balance_rows] = (
            np.ravel(formulation.balance.dual_value) * self.costs.scale
        )
        return prices
