"""A whole convex optimal power flow: a formulation of the intact state, and its cost."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from relax.arrays import Floats
from relax.convex.block import Model
from relax.convex.costs import add_cost
from relax.convex.linear import add_linear
from relax.convex.sdp import add_sdp
from relax.convex.soc import add_soc
from relax.network.circuit import Circuit
from relax.network.costs import Costs


@dataclass(frozen=True)
class Choices:
    """How convex models are built and solved. See :func:`~relax.convex.sdp.add_sdp`."""

    solver: str = "CLARABEL"
    max_clique: int | None = None
    dense: bool = False


class ConvexModel:
    """Minimise ``cost``, which is in $/h divided by ``costs.scale``, subject to ``model``."""

    def __init__(
        self, circuit: Circuit, form: str, choices: Choices, drawn: cp.Expression | float = 0.0
    ) -> None:
        """``drawn`` is power drawn beyond the load, by equation row."""
        self.form, self.choices, self.costs, self.model = form, choices, Costs.of(circuit), Model()
        if form == "sdp":
            self.formulation = add_sdp(
                self.model, circuit, choices.max_clique, choices.dense, drawn
            )
        elif form == "soc":
            self.formulation = add_soc(self.model, circuit, drawn)
        else:
            self.formulation = add_linear(self.model, circuit, form == "lac", drawn)
        self.cost = add_cost(self.model, self.formulation, self.costs)

    def prices(self) -> Floats:
        """Return the marginal cost of each equation after a solve, in $/h per unit, or NaN."""
        formulation = self.formulation
        prices = np.full(formulation.circuit.layout.size, np.nan)
        prices[formulation.balance_rows] = (
            np.ravel(formulation.balance.dual_value) * self.costs.scale
        )
        return prices
