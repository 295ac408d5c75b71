"""The record of a search by branching, as a part of a certificate."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from relax.results.certificate import Bound, RefutedError

_Region = TypeVar("_Region")


@dataclass
class _Node:
    bound: Bound
    split: Any = None
    halves: tuple[int, ...] = ()


@dataclass
class BranchTree:
    """Regions that are split in two, each with a bound of its own. Node 0 is the whole problem.

    What is proved for a region is the better of its own bound and the lesser of its two halves'.
    """

    _nodes: list[_Node] = field(default_factory=lambda: [_Node(Bound(-np.inf))])

    def prove(self, node: int, bound: Bound) -> None:
        """Record a bound for a region."""
        self._nodes[node].bound = self._nodes[node].bound.or_better(bound)

    def split(self, node: int, split: Any) -> tuple[int, int]:
        """Record how a region is split, and return the nodes of its two halves."""
        halves = (len(self._nodes), len(self._nodes) + 1)
        self._nodes += [_Node(Bound(-np.inf)) for _ in halves]
        self._nodes[node].split = split
        self._nodes[node].halves = halves
        return halves

    def bound(self) -> Bound:
        """Return the bound on the whole problem, with no more of the tree than proves it."""
        values = [node.bound.value for node in self._nodes]
        for k, node in reversed(list(enumerate(self._nodes))):
            values[k] = max(values[k], min((values[j] for j in node.halves), default=-np.inf))
        nodes: list[dict[str, Any]] = []
        waiting = [0]
        while waiting:
            node = self._nodes[waiting.pop()]
            is_enough = node.bound.value >= values[0]
            nodes.append({"proof": node.bound.proof} if is_enough else {"split": node.split})
            waiting += [] if is_enough else reversed(node.halves)
        return Bound(values[0], {"nodes": nodes})


def least_over_leaves(
    tree: Mapping[str, Any],
    whole: _Region,
    halves: Callable[[_Region, Any], Sequence[_Region]],
    prove: Callable[[_Region, Any], float],
) -> float:
    """Return what the tree of a certificate proves. Its nodes are listed depth first.

    The regions are made here, from the splits, so the leaves cover the whole problem.

    Args:
        halves: Splits a region in two.
        prove: Returns what a leaf's proof gives for its region.
    """
    waiting = [whole]
    least = np.inf
    for node in tree["nodes"]:
        if not waiting:
            raise RefutedError("its tree has more nodes than regions")
        region = waiting.pop()
        if "split" in node:
            first, second = halves(region, node["split"])
            waiting += [second, first]
        else:
            proved = prove(region, node["proof"])
            least = min(least, -np.inf if np.isnan(proved) else proved)
    if waiting:
        raise RefutedError("its tree leaves a region without a proof")
    return least
