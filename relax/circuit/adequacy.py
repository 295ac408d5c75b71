"""Prove by arithmetic alone that a grid's generators cannot cover its load."""

import numpy as np

from relax.arrays import sum_by
from relax.circuit.circuit import Circuit


def lacks_capacity(circuit: Circuit) -> bool:
    """Say whether some connected part has more load than all of its generators could give.

    That proves that no state balances, provided that nothing else can produce active power. So the
    answer is False for a grid with a negative resistance or conductance, or a dc line that can
    gain.
    """
    branches = circuit.branches
    nodes = circuit.nodes
    lines = circuit.network.dc_lines
    losses = [
        *(values[branches.in_service] for values in (branches.r, branches.g_from, branches.g_to)),
        nodes.g_shunt[nodes.in_service],
        *(
            (lines.loss_fixed + lines.loss_linear * limit.clip(-1e9, 1e9))[lines.in_service]
            for limit in (lines.p_min, lines.p_max)
        ),
    ]
    if np.concatenate(losses).min(initial=0.0) < 0:
        return False
    part = circuit.connected_parts()
    at = circuit.layout
    generators = slice(len(circuit.network.generators))
    places = np.r_[circuit.units.bus[generators], len(nodes) + circuit.dc_generators.dc_bus]
    capacity = circuit.bounds[1][np.r_[at.p[generators], at.dc_p]]
    is_live = circuit.live[np.r_[at.va, at.dc_vm]]
    load = np.r_[nodes.p_load, circuit.dc_buses.p_load] * is_live
    count = part.max() + 1
    return bool(np.any(sum_by(part, load, count) > sum_by(part[places], capacity, count) + 1e-9))
