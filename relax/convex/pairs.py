"""Pairs of buses joined by at least one branch. Parallel branches share one voltage product."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relax.arrays import Flags, Floats, Ints, best_of_each
from relax.network.tables import Branches, DcBranches


@dataclass(frozen=True, eq=False)
class Pairs:
    """Bus pairs, each turned the way of its leading branch: the one of least impedance.

    Attributes:
        first, second, leader: Per pair: its two buses and its leading branch.
        branch: The rows of the branches in service.
        pair, turn: For each of those: its pair, and 1 or -1 as it runs with the pair or against.
    """

    first: Ints
    second: Ints
    leader: Ints
    branch: Ints
    pair: Ints
    turn: Floats

    @classmethod
    def of(
        cls, branches: Branches | DcBranches, impedance: Floats, apart: Flags | None = None
    ) -> Pairs:
        """Group the branches in service. Each that is flagged ``apart`` is a pair of its own."""
        branch = np.flatnonzero(branches.in_service)
        ends = np.sort([branches.from_bus[branch], branches.to_bus[branch]], axis=0)
        key = ends[0] * (ends.max(initial=0) + 1) + ends[1]
        key = key if apart is None else np.where(apart[branch], -1 - branch, key)
        pair = np.unique(key, return_inverse=True)[1]
        leader = branch[best_of_each(pair, -impedance[branch])]
        first, second = branches.from_bus[leader], branches.to_bus[leader]
        turn = np.where(branches.from_bus[branch] == first[pair], 1.0, -1.0)
        return cls(first, second, leader, branch, pair, turn)

    def __len__(self) -> int:
        return len(self.first)

    def only(self, rows: Ints) -> Pairs:
        """Return some of the pairs, given in order."""
        own = np.isin(self.pair, rows)
        ends = (self.first[rows], self.second[rows], self.leader[rows])
        return Pairs(*ends, self.branch[own], np.searchsorted(rows, self.pair[own]), self.turn[own])

    def angle_limits(self, branches: Branches) -> tuple[Floats, Floats]:
        """Return the range of ``va[first] - va[second]`` that all of a pair's branches allow."""
        low, high = branches.angle_min[self.branch], branches.angle_max[self.branch]
        lower, upper = np.full(len(self), -np.inf), np.full(len(self), np.inf)
        np.maximum.at(lower, self.pair, np.where(self.turn > 0, low, -high))
        np.minimum.at(upper, self.pair, np.where(self.turn > 0, high, -low))
        return lower, upper
