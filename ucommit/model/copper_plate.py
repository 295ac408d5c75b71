"""A grid of one bus, whose balance the master can hold exactly."""

from __future__ import annotations

import numpy as np

from relax import Network
from ucommit.model.hour import Cut


def is_copper_plate(network: Network) -> bool:
    """Say whether all that the network asks is that its active and reactive powers add up to 0."""
    buses = network.buses
    elements = (network.branches, network.shunts, network.dc_lines, network.dc_buses)
    is_bare = not any(map(len, elements)) and not np.any([buses.g_shunt, buses.b_shunt])
    is_bare &= not network.generators.has_curve.any()
    return len(buses) == 1 and is_bare and not buses.vm_weight.any()


def balance_cuts() -> list[Cut]:
    """Return the two balances of such a grid, each as two inequalities."""
    normals = np.vstack([np.eye(2), -np.eye(2)])
    return [Cut(normal, 0.0, 0.0, 0.0, {"balance": k}) for k, normal in enumerate(normals)]
