"""Scenario reduction, by the fast forward selection of Heitsch and Römisch (2003).

It keeps, one at a time, the sample that most lowers ``Σ π_n·min_k ‖ξ_n - ξ_k‖`` over those kept.
That is the Kantorovich distance, if each sample gives its probability to the nearest one kept.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

_Floats = NDArray[np.floating[Any]]


def forward_selection(
    samples: _Floats, probability: _Floats, count: int
) -> tuple[NDArray[np.intp], _Floats]:
    """Return the rows of the samples that are kept, in order, and their probabilities."""
    flat = samples.reshape(len(samples), -1)
    distance = cdist(flat, flat)
    nearest = np.full(len(flat), distance.max())
    kept: list[int] = []
    for _ in range(count):
        left = probability @ np.minimum(nearest[:, None], distance)
        left[kept] = np.inf
        kept.append(int(left.argmin()))
        nearest = np.minimum(nearest, distance[:, kept[-1]])
    rows = np.sort(kept)
    return rows, probability @ (distance[:, rows].argmin(axis=1)[:, None] == np.arange(count))
