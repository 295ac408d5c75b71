"""How quantities of a solved outage state change with the set points of the intact state."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats
from relax.circuit.circuit import Circuit
from relax.powerflow.newton import Flow, System


@dataclass(frozen=True, eq=False)
class Adjoints:
    """The adjoint solutions of some functions of an outage state, one column each.

    Attributes:
        by_base: The total derivative by each entry of the intact state that the rules read.
        balances: The multiplier of each physical equation, or 0 where the state has none.
    """

    by_base: Floats
    balances: Floats

    def by_set_points(self, intact: Circuit) -> Floats:
        """Return a row for each function: by ``Circuit.set_points``, then by each load."""
        return np.vstack([self.by_base[intact.set_points], -self.balances[intact.load_rows]]).T


def adjoints(system: System, flow: Flow, functions: sp.sparray, reach: float = 0.0) -> Adjoints:
    """Differentiate some functions through the outage's equations.

    With ``G(z, x⁰) = 0`` the Newton system, the derivative is ``-∂g/∂z · (∂G/∂z)⁻¹ · ∂G/∂x⁰``: one
    transposed solve per function.

    Args:
        functions: The partial derivatives ``∂g/∂z`` by the Newton unknowns, one row each.
        reach: Treat a control as free if it is at the same limit as in the intact state, by an
            error of less than this, in per unit. The exact derivative (0) is blind to such a
            unit's set point. Yet a cheap unit at its maximum stays there after most outages only
            by a hair, and lowering it is often the very move that helps.
    """
    response = system.response
    depth = np.abs(response.error(flow.x, flow.delta, system.base))
    limit = np.where(flow.regime > 0, response.upper, response.lower)
    already_there = np.abs(system.base[response.entry] - limit) < 1e-3
    shallow = (depth < reach) & already_there & response.switches
    shallow[response.member_rule] &= ~system.spent(flow.regime)[response.balancing.group]
    regime = np.where(shallow, 0, flow.regime)
    adjoint = system.factorise(flow.x, regime).solve(sp.csr_array(functions).toarray().T, trans="T")
    by_rule = adjoint[response.entry] * (regime == 0)[:, None]
    by_base = response.on_base.T @ by_rule + response.anchor.T @ adjoint[system.deltas]
    return Adjoints(by_base, adjoint[: len(system.physical)] * system.physical[:, None])


def set_point_gradients(
    system: System, flow: Flow, functions: sp.sparray, reach: float = 0.0
) -> Floats:
    """Return the total derivative of each function by ``Circuit.set_points``, then by each load.

    The loads are those at ``Circuit.load_rows``, and the arguments those of :func:`adjoints`.
    """
    return adjoints(system, flow, functions, reach).by_set_points(system.equations.intact)


def load_gradients(system: System, flow: Flow, functions: sp.sparray) -> Floats:
    """Return the total derivative of each function by the power drawn in each equation row."""
    factors = system.factorise(flow.x, flow.regime)
    adjoint = factors.solve(sp.csr_array(functions).toarray().T, trans="T")
    return -adjoint[: len(system.physical)].T * system.physical
