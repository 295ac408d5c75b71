"""The valid cuts of the bounding loop. Each holds in every region of its search."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.convex.certificate import Dual
from relax.convex.security.subproblem import Plane


@dataclass(frozen=True, eq=False)
class ValidCut(Plane):
    """A plane below the charge of an outage, or of the intact state if ``outage`` is None.

    Attributes:
        relaxation: Describes the subproblem that its dual vector belongs to.
    """

    outage: int | None
    relaxation: Mapping[str, Any]

    def to_data(self) -> dict[str, Any]:
        """Return it as a part of a certificate."""
        stated = {"slope": self.slope, "outage": self.outage, "relaxation": self.relaxation}
        return stated | {"dual": self.dual.to_data()}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> ValidCut:
        """Invert :meth:`to_data`, but for the constant, which is yet to be proved."""
        dual = Dual.from_data(data["dual"])
        return cls(data["slope"], -np.inf, dual, data["outage"], data["relaxation"])


class CutPool:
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
            own = [cut for cut in self._cuts if cut.outage == k]
            self._tables[k] = own, np.array([np.r_[cut.constant, cut.slope] for cut in own])

    def highest(self, k: int | None, y: Floats, count: int = 1) -> list[tuple[ValidCut, float]]:
        """Return a state's highest few cuts at a point, each with its height, the highest first."""
        cuts, table = self._tables.get(k, ([], y))
        if not cuts:
            return []
        heights = table @ np.r_[1.0, y]
        return [(cuts[row], float(heights[row])) for row in np.argsort(-heights)[:count]]
