"""Raise the bound by splitting the range of an outage's Δ, where the relaxation breaks AGC most.

A relaxed Δ can be a mixture of a rise and a fall, which moves some units up and others down: a free
redispatch. Neither half of a range that is split at 0 allows that.
"""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from relax.bounds.states import SolvedStates, StateProof
from relax.bounds.tree import BestFirstTree
from relax.convex.narrowing import Assumed, final_bound
from relax.convex.security.problem import RelaxedScopf
from relax.results.branching import least_over_leaves
from relax.results.certificate import Bound

#: A range is split no nearer to an end than this part of its width.
_MARGIN = 0.2
#: A group that is off its rule by less than this in all, in per unit, is not worth splitting.
_OBEYS = 1e-3


class DeltaBranching:
    """A tree of ranges of Δ, each with the relaxed states solved in it."""

    def __init__(self, proof: StateProof, root: SolvedStates) -> None:
        self.proof = proof
        self._tree = BestFirstTree[tuple[Assumed, SolvedStates]](({}, root))
        self._tree.prove(self._tree.weakest, root.bound)

    @property
    def bound(self) -> Bound:
        """The least over all leaves, in $/h, with the whole proof of it."""
        tree = self._tree.bound()
        return Bound(tree.value, self.proof.with_steps(tree.proof or {}))

    def split(self) -> bool:
        """Replace the weakest leaf by two. False if there is nothing in it to split."""
        leaf = self._tree.weakest
        split = self._choose(*leaf.region)
        if split is None:
            return False
        halves = _halves(self.proof.ranges, leaf.region[0], split)
        problems = [self.proof.problem(half) for half in halves]
        with ThreadPoolExecutor(self.proof.prover.workers) as pool:
            answers = list(pool.map(self.proof.run, problems))
        solved = list(map(self.proof.read, problems, answers))
        for half in self._tree.split(leaf, split, zip(halves, solved, strict=True)):
            self._tree.prove(half, half.region[1].bound)
        return True

    def _choose(self, assumed: Assumed, solved: SolvedStates) -> dict[str, Any] | None:
        """Return the outage and the group whose rule a split can mend most, and where to split."""
        outages = self.proof.ranges.assuming(assumed).outages
        intervals = {k: known.agc.delta for k, known in outages.items()}
        # A split can mend no more of a fault than the width of the range accounts for.
        mendable = {
            k: np.minimum(fault, (intervals[k].upper - intervals[k].lower) / 8)
            for k, fault in solved.off_rule.items()
        }
        faults = {k: fault.max(initial=0.0) for k, fault in mendable.items()}
        if max(faults.values(), default=0.0) < _OBEYS:
            return None
        k = max(faults, key=faults.__getitem__)
        group = int(mendable[k].argmax())
        low = intervals[k].lower[group]
        high = intervals[k].upper[group]
        margin = _MARGIN * (high - low)
        inside = np.clip(solved.delta[k][group], low + margin, high - margin)
        return {"outage": k, "group": group, "at": 0.0 if low < 0 < high else float(inside)}


def _halves(ranges: RelaxedScopf, assumed: Assumed, split: Mapping[str, Any]) -> list[Assumed]:
    k = split["outage"]
    every = np.full(ranges.outages[k].agc.count, np.inf)
    low, high = assumed.get(k, (-every, every))
    is_split = np.arange(len(every)) == split["group"]
    below = np.where(is_split, np.minimum(high, split["at"]), high)
    above = np.where(is_split, np.maximum(low, split["at"]), low)
    return [{**assumed, k: (low, below)}, {**assumed, k: (above, high)}]


def tree_bound(ranges: RelaxedScopf, tree: Mapping[str, Any]) -> float:
    """Return what the tree of a certificate proves, in $/h. No solver is used."""
    whole: Assumed = {}
    return least_over_leaves(
        tree,
        whole,
        lambda assumed, split: _halves(ranges, assumed, split),
        lambda assumed, proof: final_bound(ranges.assuming(assumed), proof),
    )
