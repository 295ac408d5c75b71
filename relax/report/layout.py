"""Place buses on a page, for cases that come without coordinates."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, shortest_path

from relax.arrays import Floats, Ints

_PIVOTS = 40
#: Up to this many buses, distances between all of them are affordable and give a cleaner picture.
_ALL_PAIRS = 400


def place(count: int, first: Ints, second: Ints) -> Floats:
    """Return coordinates, shape (count, 2), in which distances follow the number of edges between.

    Separate parts are set side by side.
    """
    graph = sp.csr_array((np.ones(len(first)), (first, second)), shape=(count, count))
    parts, part = connected_components(graph, directed=False)
    points = np.zeros((count, 2))
    left = 0.0
    for k in np.argsort(-np.bincount(part, minlength=parts)):
        nodes = np.flatnonzero(part == k)
        own = (
            _place_connected(graph[nodes][:, nodes]) if len(nodes) > 2 else np.eye(2)[: len(nodes)]
        )
        points[nodes] = own - [own[:, 0].min() - left, own[:, 1].mean()]
        left = points[nodes, 0].max() + 1.5
    return points


def _place_connected(graph: sp.csr_array) -> Floats:
    """Pivot multidimensional scaling (Brandes and Pich), then stress majorisation if small."""
    count = graph.shape[0]
    pivots = (
        np.arange(count) if count <= _ALL_PAIRS else np.linspace(0, count - 1, _PIVOTS).astype(int)
    )
    distance = shortest_path(graph, directed=False, unweighted=True, indices=pivots)
    squares = distance.T**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    directions, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    points = directions[:, :2] * np.sqrt(sizes[:2])
    points *= distance.max() / np.ptp(points, axis=0).max()
    points += np.random.default_rng(0).normal(0, 0.1, points.shape)
    weight = np.divide(1, distance**2, out=np.zeros_like(distance), where=distance > 0)
    for _ in range(150 if count <= _ALL_PAIRS else 0):
        apart = points[:, None] - points
        ideal = points + apart * (distance / np.linalg.norm(apart, axis=2).clip(1e-9))[:, :, None]
        points = (
            points + np.einsum("ij,ijk->ik", weight, ideal) / weight.sum(axis=1, keepdims=True)
        ) / 2
    return points
