"""Raise the bound by splitting the range of an outage's Δ, where the relaxation breaks AGC most.

A relaxed Δ can be a mixture of a rise and a fall, which moves some units up and others down: a free
redispatch. Neither half of a range that is split at 0 allows that. The bound is the least over all
leaves, so it holds wherever the search stops.
"""

import heapq
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np

from relax.arrays import Floats
from relax.convex.secure.bound import Relaxed, SecureBound

Ranges = dict[int, tuple[Floats, Floats]]
#: A range is split no nearer to an end than this part of its width.
_MARGIN = 0.2
#: A group that is off its rule by less than this in all, in per unit, is not worth splitting.
_OBEYS = 1e-3


class DeltaTree:
    """The leaves of the search."""

    def __init__(self, proof: SecureBound) -> None:
        self.proof, self._order = proof, count()
        self._leaves: list[tuple[float, int, Ranges, Relaxed]] = []
        self._add(-np.inf, {}, proof.relax().solve())

    @property
    def bound(self) -> float:
        """In $/h."""
        return self._leaves[0][0]

    def split(self) -> bool:
        """Replace the weakest leaf by two. False if there is nothing in it to split."""
        bound, _, ranges, relaxed = self._leaves[0]
        spans = {k: known.agc.delta for k, known in self.proof.assuming(ranges).outages.items()}
        # A split can mend no more of a fault than the width of the range accounts for.
        mendable = {
            k: np.minimum(own, (spans[k].upper - spans[k].lower) / 8)
            for k, own in relaxed.off_rule.items()
        }
        faults = {k: own.max(initial=0.0) for k, own in mendable.items()}
        if max(faults.values(), default=0.0) < _OBEYS:
            return False
        heapq.heappop(self._leaves)
        k = max(faults, key=faults.__getitem__)
        group, span = int(mendable[k].argmax()), spans[k]
        low, high = span.lower[group], span.upper[group]
        margin = _MARGIN * (high - low)
        cut = (
            0.0 if low < 0 < high else np.clip(relaxed.delta[k][group], low + margin, high - margin)
        )
        at_cut = np.arange(len(span.lower)) == group
        halves = [
            ranges | {k: (span.lower, np.where(at_cut, cut, span.upper))},
            ranges | {k: (np.where(at_cut, cut, span.lower), span.upper)},
        ]
        problems = [self.proof.assuming(own).relax() for own in halves]
        with ThreadPoolExecutor(self.proof.workers) as pool:
            answers = list(pool.map(lambda problem: problem.run(), problems))
        for own, problem, answer in zip(halves, problems, answers, strict=True):
            self._add(bound, own, problem.read(answer))
        return True

    def _add(self, parent: float, ranges: Ranges, relaxed: Relaxed) -> None:
        heapq.heappush(
            self._leaves, (max(parent, relaxed.bound), next(self._order), ranges, relaxed)
        )
