"""Cliques of a chordal extension of the grid.

A partial Hermitian matrix on a chordal graph has a semidefinite completion exactly when its block
on every maximal clique is semidefinite. So these small blocks can stand in for the one large one.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from relax.arrays import Floats, Ints


@dataclass(frozen=True)
class Extension:
    """A chordal graph that contains the grid.

    Attributes:
        cliques: Its maximal cliques, each in the order in which its nodes were eliminated.
        distance: For each edge ``(i, j)`` with ``i < j``, the impedance of a path between the two.
    """

    cliques: list[tuple[int, ...]]
    distance: dict[tuple[int, int], float]


def chordal_extension(count: int, first: Ints, second: Ints, length: Floats) -> Extension:
    """Eliminate nodes one by one, always the one whose neighbours need the fewest new edges."""
    neighbours: list[set[int]] = [set() for _ in range(count)]
    distance = {}
    for i, j, size in zip(first.tolist(), second.tolist(), length.tolist(), strict=True):
        neighbours[i].add(j)
        neighbours[j].add(i)
        distance[_edge(i, j)] = size

    def fill(node: int) -> tuple[int, int, int]:
        around = neighbours[node]
        missing = sum(len(around - neighbours[other]) - 1 for other in around) // 2
        return missing, len(around), node

    latest = [fill(node) for node in range(count)]
    queue = sorted(latest)
    rank: dict[int, int] = {}
    later: dict[int, set[int]] = {}
    while queue:
        entry = heapq.heappop(queue)
        node = entry[2]
        if node in rank or entry != latest[node]:
            continue
        rank[node] = len(rank)
        later[node] = neighbours[node]
        changed = set(later[node])
        for i, j in combinations(later[node], 2):
            through = distance[_edge(i, node)] + distance[_edge(j, node)]
            distance[_edge(i, j)] = min(distance.get(_edge(i, j), np.inf), through)
            if j not in neighbours[i]:
                changed |= neighbours[i] & neighbours[j]
                neighbours[i].add(j)
                neighbours[j].add(i)
        for other in later[node]:
            neighbours[other].remove(node)
        for other in changed - {node}:
            latest[other] = fill(other)
            heapq.heappush(queue, latest[other])

    # A node's clique is not maximal if a child in the elimination tree has just one node more.
    absorbed = set()
    for above in later.values():
        parent = min(above, key=rank.__getitem__, default=None)
        if parent is not None and len(above) == len(later[parent]) + 1:
            absorbed.add(parent)
    cliques = [
        (node, *sorted(later[node], key=rank.__getitem__)) for node in rank if node not in absorbed
    ]
    return Extension(cliques, distance)


def capped(extension: Extension, largest: int) -> list[tuple[int, ...]]:
    """Cover each clique above ``largest`` nodes by smaller blocks. That is still a relaxation.

    Every two nodes of a clique share a block, so that no voltage product is left unconstrained.
    """
    blocks = [clique for clique in extension.cliques if len(clique) <= largest]
    covered: set[tuple[int, int]] = set()
    for clique in extension.cliques:
        if len(clique) <= largest:
            continue
        apart = np.zeros((len(clique), len(clique)))
        done = np.eye(len(clique), dtype=bool)
        for a, b in combinations(range(len(clique)), 2):
            apart[a, b] = apart[b, a] = extension.distance[_edge(clique[a], clique[b])]
            done[a, b] = done[b, a] = _edge(clique[a], clique[b]) in covered
        while not done.all():
            chosen = [int(np.argmin(done.all(axis=1)))]
            while len(chosen) < largest:
                gain = (~done[chosen]).sum(axis=0) + 1 / (2 + apart[chosen].min(axis=0))
                gain[chosen] = -1
                chosen.append(int(gain.argmax()))
            done[np.ix_(chosen, chosen)] = True
            blocks.append(tuple(clique[k] for k in sorted(chosen)))
            covered.update(_edge(i, j) for i, j in combinations(blocks[-1], 2))
    return blocks


def _edge(i: int, j: int) -> tuple[int, int]:
    return (i, j) if i < j else (j, i)
