"""Which buses are joined to which."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from relax.arrays import Flags, Ints


def components(count: int, first: Ints, second: Ints, closed: Flags) -> Ints:
    """Label ``count`` vertices from 0 by connected component, using the closed edges only."""
    edges = (np.ones(np.count_nonzero(closed)), (first[closed], second[closed]))
    graph = sp.csr_array(edges, shape=(count, count))
    labels: Ints = connected_components(graph, directed=False)[1].astype(np.int64)
    return labels
