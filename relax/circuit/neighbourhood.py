"""How far each node is from an outage."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from relax.arrays import Floats
from relax.circuit.circuit import Circuit
from relax.network.outages import Outage


def hops_from(intact: Circuit, outage: Outage) -> Floats:
    """Count the branches from each node to a lost element, or to a converter if all are dc."""
    lines = intact.branches
    count = len(intact.nodes)
    lost = outage.rows("branch")
    dc_lines = outage.rows("dc_line")
    units = np.r_[outage.rows("generator"), intact.line_from[dc_lines], intact.line_to[dc_lines]]
    ends = np.r_[
        lines.from_bus[lost],
        lines.to_bus[lost],
        intact.units.bus[units.astype(int)],
        intact.converters.bus[outage.rows("converter")],
    ]
    ends = ends if ends.size else np.r_[intact.converters.bus, 0]
    closed = (lines.from_bus[lines.in_service], lines.to_bus[lines.in_service])
    graph = sp.csr_matrix((np.ones(len(closed[0])), closed), shape=(count, count))
    return dijkstra(graph, directed=False, indices=ends, unweighted=True, min_only=True)
