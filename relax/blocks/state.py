"""The named expressions of one state of a convex model."""

import numpy as np

from relax.circuit.states import state_of
from relax.convex.builder import combine, take
from relax.convex.exact import ExactPoint, ExactState
from relax.convex.formulation import Formulation
from relax.convex.penalties import active_loss
from relax.results.points import State, state_point


class StateBlock:
    """The cvxpy expressions of one state of the grid.

    Each vector has one entry per row of the network's table, in per unit on ``network.base_mva``.

    Attributes:
        loss: The active power lost in branches, stations and dc branches.
        w, dc_w: Squared voltages of buses and dc buses. They are 1 in the linear model.
        generator_p, generator_q, dc_generator_p: Outputs.
        p_from, q_from, p_to, q_to, dc_p_from, dc_p_to: Power into each branch at each end.
        converter_p, converter_q, converter_p_dc: Power that each station injects into its buses.
        converter_current: The size of the current at each converter's ac node.
        product_real, product_imaginary: The parts of ``V_from·conj(V_to)`` for each branch. None
            in the linear model.
        formulation: What the relaxation returned for this state.
    """

    def __init__(self, formulation: Formulation) -> None:
        network = formulation.circuit.network
        at = formulation.circuit.layout
        x = formulation.x
        branches = np.arange(len(network.branches))
        self.formulation = formulation
        self.loss = active_loss(formulation)
        self.w = take(x, at.vm[: len(network.buses)])
        self.dc_w = take(x, at.dc_vm)
        self.generator_p = take(x, at.p[: len(network.generators)])
        self.generator_q = take(x, at.q[: len(network.generators)])
        self.dc_generator_p = take(x, at.dc_p)
        self.p_from, self.q_from, self.p_to, self.q_to = (
            take(flow, branches) for flow in formulation.flows
        )
        self.dc_p_from, self.dc_p_to = formulation.dc_flows
        self.converter_p = combine((-1, take(x, at.station_p)))
        self.converter_q = combine((-1, take(x, at.station_q)))
        self.converter_p_dc = combine((-1, take(x, at.converter_p_dc)))
        self.converter_current = take(x, at.converter_current)
        self.product_real = self.product_imaginary = None
        if (products := formulation.products) is not None:
            self.product_real, self.product_imaginary = (take(part, branches) for part in products)

    def exact_point(self, state: State, charge: float = 0.0) -> ExactPoint:
        """Return an entry of a result's ``states`` as a point that a guard can lift into the model.

        Args:
            charge: What the checker charges that state, in $/h.
        """
        circuit = self.formulation.circuit
        x = state_of(circuit, state_point(circuit.network, "given", state))
        return ExactPoint(ExactState(x, charge))
