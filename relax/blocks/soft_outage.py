"""The relaxed state after an outage, with every unit free within its limits."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relax.blocks.injection import Injection, drawing, drawn_by
from relax.blocks.state import StateBlock
from relax.circuit.circuit import Circuit
from relax.circuit.expansion import expand
from relax.circuit.pricing import Pricing
from relax.convex.builder import Model
from relax.convex.relaxations.registry import as_relaxation
from relax.convex.security.soft import SoftState, widened
from relax.io.contingencies import Contingencies, select_outages
from relax.network.model import Network
from relax.network.outages import Outage


class SoftOutage(StateBlock):
    """It holds the state after any dispatch and any response, if that is charged at most a budget.

    Args:
        penalty: As for :func:`scopf`. GO's objective is not covered.
        budget: In $/h.
        injection, largest_injection: As for :func:`formulate`.

    Attributes:
        model: Its constraints, and the ranges of its variables.
        price: Of a violation, in $/h per unit.
        violation: In per unit. It is at most the total that the checker finds in such a state.
        shortage: At least the active power that its buses take from nowhere, in per unit.
        island: The synchronous island of each generator, whose units share one AGC signal.
    """

    def __init__(
        self,
        network: Network,
        outage: Outage,
        form: Any,
        penalty: float | None,
        budget: float,
        *,
        injection: Injection | None = None,
        largest_injection: ArrayLike = np.inf,
    ) -> None:
        intact = expand(network)
        drawn = 0.0 if injection is None else drawn_by(intact, injection)
        state = (intact if injection is None else drawing(intact, largest_injection)).after(outage)
        pricing = Pricing.of(network, penalty, 1)
        self.price = pricing.price
        most = budget / self.price
        self.model = Model()
        wide = widened(state, pricing, most)
        soft = SoftState(self.model, state, wide, pricing, most, as_relaxation(form), drawn)
        super().__init__(soft.formulation)
        self.violation = soft.charge
        self.shortage = soft.shortage
        self.island = state.island[network.generators.bus]

    @staticmethod
    def among(
        network: Network, contingencies: Contingencies, penalty: float | None
    ) -> dict[str, Outage]:
        """Return, by name, the outages after which the whole grid is still in one piece.

        A part that is cut off may go dark at no penalty, depending on which units run.
        """
        intact = expand(network)
        if Pricing.of(network, penalty, 1).is_go:
            return {}
        outages = select_outages(network, contingencies)[0]
        return {own.name: own for own in outages if _is_whole(intact, intact.after(own))}


def _is_whole(intact: Circuit, state: Circuit) -> bool:
    count = len(intact.network.buses)
    places = np.r_[np.arange(count), len(intact.nodes) + np.arange(len(intact.dc_buses))]
    before, after = (
        np.r_[own.nodes.in_service, own.dc_buses.in_service][places] for own in (intact, state)
    )
    parts = state.connected_parts()[places][before]
    return bool(np.array_equal(before, after) and np.all(parts == parts[:1]))
