"""A user's linear constraints across units and hours."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

#: What a constraint may read, in the order of its columns. Each is by hour and then by generator.
QUANTITIES = ("on", "starts", "stops", "output")


@dataclass(frozen=True, eq=False)
class Constraints:
    """``matrix @ [on, starts, stops, output] ≤ limit``, with the output in per unit.

    Each row is scaled to a largest coefficient of 1. With recourse it holds in every scenario.
    """

    names: tuple[str, ...]
    matrix: sp.csr_array
    limit: NDArray[np.floating[Any]]

    def __add__(self, other: Constraints) -> Constraints:
        matrix = sp.vstack([self.matrix, other.matrix], format="csr")
        return Constraints(self.names + other.names, matrix, np.r_[self.limit, other.limit])

    def on(self, quantity: str) -> sp.csr_array:
        """Return the columns of one of the quantities."""
        width = self.matrix.shape[1] // len(QUANTITIES)
        first = QUANTITIES.index(quantity) * width
        return self.matrix[:, first : first + width]

    def excess(self, initially_on: Any, on: Any, output: Any) -> NDArray[np.floating[Any]]:
        """Return by how much a schedule passes each limit. Its arrays are by hour and generator."""
        was = np.vstack([initially_on, on[:-1]])
        return self.matrix @ np.ravel([on, on & ~was, was & ~on, output]) - self.limit

    def to_data(self) -> dict[str, Any]:
        """Return them as a result records them."""
        entries = self.matrix.tocoo()
        return {
            "names": list(self.names),
            "limit": self.limit.tolist(),
            "columns": entries.shape[1],
            "entries": [own.tolist() for own in (entries.row, entries.col, entries.data)],
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Constraints:
        """Invert :meth:`to_data`."""
        row, column, value = data["entries"]
        matrix = sp.csr_array((value, (row, column)), (len(data["names"]), data["columns"]), float)
        return cls(tuple(data["names"]), matrix, np.array(data["limit"], float))
