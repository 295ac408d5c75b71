"""How quantities of a solved outage state change with the set points of the intact state."""

import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats
from relax.powerflow.newton import Flow, System


def set_point_gradients(system: System, flow: Flow, functions: sp.sparray, reach: float = 0.0) -> Floats:
    """Return the total derivative of each function by the intact state, shape (functions, size).

    With ``G(z, x⁰) = 0`` the Newton system, this is ``-∂g/∂z · (∂G/∂z)⁻¹ · ∂G/∂x⁰``: one transposed
    solve per function.

    Args:
        functions: The partial derivatives ``∂g/∂z`` by the Newton unknowns, one row each.
        reach: Treat a control as free if it is at its limit by an error of less than this, in per
            unit. The exact derivative (0) is blind to such a unit's set point. Yet a cheap unit
            at its maximum stays there after most outages only by a hair, and lowering it is often
            the very move that helps. A step of about ``reach`` would free it.
    """
    response = system.response
    depth = np.abs(response.error(flow.x, flow.delta, system.base))
    shallow = (depth < reach) & response.switches
    shallow[response.member_rule] &= ~system.spent(flow.regime)[response.balancing.group]
    regime = np.where(shallow, 0, flow.regime)
    adjoint = system.factorise(flow.x, regime).solve(functions.toarray().T, trans="T")
    by_rule = adjoint[response.entry] * (regime == 0)[:, None]
    gradients: Floats = (response.on_base.T @ by_rule + response.anchor.T @ adjoint[system.deltas]).T
    return gradients
