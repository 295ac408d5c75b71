"""Best-first branching. The bound is the least over all leaves, so it holds wherever that stops."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from typing import Any, Generic, TypeVar

from relax.results.branching import BranchTree
from relax.results.certificate import Bound

_Region = TypeVar("_Region")


@dataclass(eq=False)
class Leaf(Generic[_Region]):
    """A region that has not been split, with the best bound on it or on one that holds it."""

    region: _Region
    bound: float
    node: int


class BestFirstTree(Generic[_Region]):
    """The leaves that are still worked on, and the record of all regions for the certificate."""

    def __init__(self, whole: _Region) -> None:
        self.leaves = [Leaf(whole, -inf, 0)]
        self._record = BranchTree()

    @property
    def weakest(self) -> Leaf[_Region]:
        """The open leaf of least bound, and among equals the oldest."""
        return min(self.leaves, key=lambda leaf: (leaf.bound, leaf.node))

    def prove(self, leaf: Leaf[_Region], bound: Bound) -> None:
        """Record a bound for a leaf."""
        self._record.prove(leaf.node, bound)
        leaf.bound = max(leaf.bound, bound.value)

    def close(self, leaf: Leaf[_Region]) -> None:
        """Work on a leaf no more. Its bound still counts."""
        self.leaves.remove(leaf)

    def split(
        self, leaf: Leaf[_Region], split: Any, regions: Iterable[_Region]
    ) -> list[Leaf[_Region]]:
        """Replace a leaf by its two halves, and return those.

        Args:
            split: What a certificate needs to make the same halves.
        """
        nodes = self._record.split(leaf.node, split)
        halves = [Leaf(half, leaf.bound, node) for half, node in zip(regions, nodes, strict=True)]
        self.close(leaf)
        self.leaves += halves
        return halves

    def bound(self) -> Bound:
        """Return the bound on the whole problem, with the part of the tree that proves it."""
        return self._record.bound()
