"""Array types and the few sparse-matrix helpers that every layer needs."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

#: Rows, columns and values of some matrix entries. They broadcast against one another.
Entries = tuple[ArrayLike, ArrayLike, ArrayLike]


def join_entries(entries: list[Entries]) -> tuple[Ints, Ints, Floats]:
    """Flatten groups of entries into one vector each of rows, columns and values."""
    nothing: Entries = ([], [], [])
    groups = [np.broadcast_arrays(*group) for group in [*entries, nothing]]
    rows, columns, values = (np.concatenate([g[k].ravel() for g in groups]) for k in range(3))
    return rows.astype(np.int64), columns.astype(np.int64), values.astype(float)


def assemble(shape: tuple[int, int], *entries: Entries) -> sp.csr_array:
    """Build a sparse matrix from groups of entries. Entries at the same place add up."""
    rows, columns, values = join_entries(list(entries))
    return sp.csr_array((values, (rows, columns)), shape=shape)


def scatter(rows: Ints, height: int, values: ArrayLike = 1.0) -> sp.csr_array:
    """Return the matrix that adds ``values[k] * x[k]`` to entry ``rows[k]`` of the product."""
    return assemble((height, len(rows)), (rows, np.arange(len(rows)), values))


def sum_by(group: Ints, values: ArrayLike, count: int) -> Floats:
    """Add up ``values`` by ``group``, giving one total for each of ``count`` groups."""
    return np.bincount(group, np.asarray(values, float), count).astype(float, copy=False)


def best_of_each(group: Ints, score: Floats) -> Ints:
    """Return the position of the highest score in each group that occurs, in group order.

    The earliest position wins a tie.
    """
    order = np.lexsort((-score, group))
    return order[np.unique(group[order], return_index=True)[1]]


def rank_within(group: Ints, score: Floats) -> Ints:
    """Count, for each item, those of its group with a lower score."""
    order = np.lexsort((score, group))
    rank = np.empty(len(order), int)
    rank[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return rank
