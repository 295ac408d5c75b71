"""The valid cuts of the bounding loop. Each holds in every region of its search."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from relax.arrays import Floats
from relax.convex.security.subproblem import ValidCut


class ValidCuts:
    """The cuts of each state.

    Args:
        most: Beyond this many in all, the oldest that are not in use are forgotten.
    """

    def __init__(self, most: int) -> None:
        self.most = most
        self._cuts: list[ValidCut] = []
        self._tables: dict[int | None, tuple[list[ValidCut], Floats]] = {}

    def __len__(self) -> int:
        return len(self._cuts)

    def add(self, cuts: Collection[ValidCut], in_use: Collection[ValidCut]) -> None:
        """Take new cuts."""
        idle = [cut for cut in self._cuts if cut not in in_use]
        forgotten = set(idle[: max(len(self) + len(cuts) - self.most, 0)])
        self._cuts = [cut for cut in self._cuts if cut not in forgotten] + list(cuts)
        for k in {cut.outage for cut in (*cuts, *forgotten)}:
            of_state = [cut for cut in self._cuts if cut.outage == k]
            self._tables[k] = (
                of_state,
                np.array([np.r_[cut.constant, cut.slope] for cut in of_state]),
            )

    def highest(self, k: int | None, y: Floats, count: int = 1) -> list[tuple[ValidCut, float]]:
        """Return a state's highest few cuts at a point, each with its height, the highest first."""
        cuts, table = self._tables.get(k, ([], y))
        if not cuts:
            return []
        heights = table @ np.r_[1.0, y]
        return [(cuts[row], float(heights[row])) for row in np.argsort(-heights)[:count]]
