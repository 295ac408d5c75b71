"""The bounding Benders loop: valid cuts from relaxed subproblems, and branching on AGC.

The bound is the least over the regions of a tree. Each round works on the weakest one. It splits
while the cuts that are known would then raise it, and makes new cuts where they would not.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from operator import itemgetter
from typing import Any, cast

import numpy as np

from relax.arrays import Floats
from relax.bounds.splitting import Solution
from relax.bounds.states import StateProof
from relax.bounds.subproblems import BendersSubproblems
from relax.bounds.tree import BestFirstTree, Leaf
from relax.bounds.valid_cuts import ValidCuts
from relax.convex.certificate import Dual
from relax.convex.exact import ExactPoint
from relax.convex.guard import UnsoundError
from relax.convex.lifting import TOLERANCE, LiftedPoint
from relax.convex.narrowing import BUILDING_WORK
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.security.master import BoundingMaster, Rows
from relax.convex.security.problem import RelaxedScopf
from relax.convex.security.regions import Region
from relax.convex.security.subproblem import ValidCut
from relax.convex.solver import solve_conic
from relax.results.certificate import Bound
from relax.run.tuning import ProofSettings
from relax.run.workers import Workers

#: A solve is given this many of each state's highest cuts at the last point.
_NEAR_CUTS = 8
#: A cut with a smaller multiplier is left out of a region's proof.
_UNUSED = 1e-7
#: Parts of the gap that is still open: what a known cut must be worth for a region to be solved
#: again, for its first split in a round, and for any later split.
_STALE = 0.02
_FIRST_SPLIT = 0.01
_NEXT_SPLIT = 0.1
#: A state that waits for a new cut gains this factor of priority in each round.
_AGEING = 1.5
#: What it counts for to state a region and prove its bound, in nominal seconds.
_MASTER_WORK = 0.01


@dataclass(eq=False)
class _Solved:
    """A region with its last solve. ``solution`` is None before that, or if the solver failed."""

    region: Region
    cuts: Sequence[ValidCut] = ()
    master: BoundingMaster | None = None
    solution: Solution | None = None


class BoundingLoop:
    """A proof in progress. Any step raises :class:`UnsoundError` if it excludes a checked point.

    Args:
        states: The outages and the ranges to start from. More outages are joined to them.
    """

    def __init__(self, states: StateProof, workers: Workers[Any], settings: ProofSettings) -> None:
        self.states = states
        self.ranges = states.ranges
        self.guard = states.prover.guard
        self.budget = states.prover.budget
        self.workers = workers
        self.settings = settings
        self.pool = ValidCuts(settings.pooled_cuts)
        self._raised = cast(RelaxedScopf, states.prover.raised)
        self._least_penalties: dict[int, float] = {}
        self._rounds = 0
        self._tree = BestFirstTree(_Solved(Region()))
        self._centres: dict[int | None, Floats] = {}
        self._master: BoundingMaster | None = None
        self._checked: list[tuple[ExactPoint, Floats]] = []
        self.use(states.relaxation)

    @property
    def value(self) -> float:
        """The least bound over all regions, in $/h."""
        return self._tree.weakest.bound

    @property
    def dispatch(self) -> Floats | None:
        """The intact state's ``y`` at the optimum of the weakest region."""
        solution = self._weakest.solution
        return None if solution is None else solution.y(None)

    @property
    def _weakest(self) -> _Solved:
        return self._tree.weakest.region

    def use(self, relaxation: Relaxation) -> None:
        """Make cuts with a relaxation from now on, starting at the intact grid's optimum."""
        kept = max(self.settings.most_nodes // len(self.ranges.base.circuit.nodes), 1)
        self._subproblems = BendersSubproblems(self.states, relaxation, self.workers, kept)
        self._priority: dict[int | None, float] = dict.fromkeys(
            [None, *self.ranges.outages], np.inf
        )
        self._is_fresh = True

    def add(self, k: int, least_penalty: float = 0.0) -> None:
        """Make cuts for an outage too. ``least_penalty`` is what it is proved to cost, in $/h."""
        for ranges in (self.ranges, self._raised):
            ranges.join(k, least_penalty)
        self._least_penalties[k] = least_penalty
        self._priority[k] = np.inf
        self._master = None

    def round(self) -> bool:
        """Make cuts for the weakest region, and branch. False if the solver has failed on it."""
        self._settle(may_split=False)
        if self.value < self.ranges.cutoff:
            solution = self._weakest.solution
            if solution is None:
                return False
            self._add_cuts(solution)
            self._solve(self._tree.weakest)
            self._settle(may_split=True)
        return True

    def bound(self) -> Bound:
        """Return the bound in $/h, with the cuts and the tree that prove it."""
        tree = self._tree.bound()
        numbers: dict[ValidCut, int] = {}
        nodes = []
        for node in (tree.proof or {})["nodes"]:
            if proof := node.get("proof"):
                used = [numbers.setdefault(cut, len(numbers)) for cut in proof["cuts"]]
                node = {"proof": proof | {"cuts": used}}
            nodes.append(node)
        joined = [{"outage": k, "least_charge": cost} for k, cost in self._least_penalties.items()]
        cuts = [cut.to_data() for cut in numbers]
        proof = self.states.with_steps({"joined": joined, "cuts": cuts, "nodes": nodes})
        return Bound(tree.value, proof)

    def _settle(self, may_split: bool) -> None:
        """Bring the weakest region up to date with the known cuts, and split it while that pays."""
        needed = _FIRST_SPLIT
        for _ in range(self.settings.master_solves):
            leaf = self._tree.weakest
            room = self.ranges.cutoff - leaf.bound
            if room <= 0 or self.workers.clock.remaining <= 0:
                return
            if leaf.region.master is not self._current_master() or self._is_stale(room):
                self._solve(leaf)
            elif may_split and self._split(leaf, needed * room):
                needed = _NEXT_SPLIT
            else:
                break
        if self._weakest.master is not self._current_master():
            self._solve(self._tree.weakest)

    def _is_stale(self, room: float) -> bool:
        solved = self._weakest
        solution = solved.solution
        return solution is not None and any(
            solution.worth(cut, height) > _STALE * room and cut not in solved.cuts
            for k in solution.master.coupled
            for cut, height in self.pool.highest(k, solution.y(k))
        )

    def _split(self, leaf: Leaf[_Solved], needed: float) -> bool:
        """Split for the outage whose cuts would cost most if its members obeyed their rule."""
        solved = leaf.region
        solution = solved.solution
        if solution is None:
            return False
        gains = [
            (solution.worth(cut, height), k, cut)
            for k in solution.master.outages
            for cut, height in self.pool.highest(k, solution.obeying(k))
        ]
        if sum(max(gain, 0.0) for gain, _, _ in gains) <= needed:
            return False
        _, k, cut = max(gains, key=itemgetter(0))
        proven = self.ranges.outages[k]
        point = self.guard.dispatch([k])
        usual = np.zeros(proven.agc.count) if point is None else proven.signal(point, k)
        split = solution.split(k, cut, usual)
        if split is None:
            return False
        cuts = [*solved.cuts, cut]
        halves = [replace(solved, region=half, cuts=cuts) for half in solved.region.halves(split)]
        for half in self._tree.split(leaf, split, halves):
            self._solve(half)
        return True

    def _add_cuts(self, solution: Solution) -> None:
        """Make cuts for the states whose last ones were worth most, or that have waited longest."""
        priority = self._priority
        states = [k for k in priority if k in solution.master.coupled and not self._rests(k)]
        self._rounds += 1
        chosen = sorted(states, key=lambda k: -priority[k])[: self.settings.priced_states]
        points = {k: solution.obeying(k) for k in chosen}
        asked = {k: self._steadied(k, y) for k, y in points.items()}
        cuts = self._subproblems.cuts_at({None: None} if self._is_fresh else asked)
        if not self._is_fresh:
            least = _FIRST_SPLIT * (self.ranges.cutoff - self.value)
            self._priority = {
                k: least if k in points else _AGEING * worth for k, worth in priority.items()
            }
            for cut in cuts:
                height = cut.constant + float(cut.slope @ points[cut.outage])
                self._priority[cut.outage] = max(solution.worth(cut, height), least)
        self._is_fresh = False
        self.pool.add(cuts, {cut for leaf in self._tree.leaves for cut in leaf.region.cuts})

    def _rests(self, k: int | None) -> bool:
        """Say whether an outage sits this round out, as only others bind in the weakest region."""
        used = {cut.outage for cut in self._weakest.cuts} - {None}
        is_idle = k is not None and bool(used) and k not in used and np.isfinite(self._priority[k])
        return is_idle and self._rounds % (self.settings.resting_rounds + 1) > 0

    def _steadied(self, k: int | None, y: Floats) -> Floats:
        """Return a point between the master's and a centre that trails those asked for so far.

        The master jumps between corners of its cuts, and a cut made there says little about the
        optimum. This is known as in-out separation.
        """
        centre = self._centres.get(k, y)
        asked = centre + self.settings.priced_step * (y - centre)
        self._centres[k] = (centre + asked) / 2
        return asked

    def _solve(self, leaf: Leaf[_Solved]) -> None:
        """Solve a region with the cuts that it uses, and those nearest to its last point."""
        master = self._current_master()
        region = leaf.region.region
        cuts = list(leaf.region.cuts)
        if last := leaf.region.solution:
            for k in last.master.coupled:
                cuts += [cut for cut, _ in self.pool.highest(k, last.y(k), _NEAR_CUTS)]
        cuts = list(dict.fromkeys(cuts))
        rows = master.region_rows(region)
        conic = master.conic(cuts, rows)
        self.budget.spend(_MASTER_WORK + conic.work)
        answer = solve_conic(conic, self.budget.clock, self.states.prover.solver.on_one_thread())
        if answer.dual is not None:
            cuts, dual = _without_unused(master, cuts, answer.dual)
            proved = dual.proves(master.conic(cuts, rows)) * self.ranges.costs.scale
            proved = min(proved, self.ranges.cutoff)
            self._guard_region(master, region, rows, proved)
            proof = {"outages": len(master.outages), "cuts": cuts, "dual": dual.to_data()}
            self._tree.prove(leaf, Bound(proved, proof))
        solution = None
        if answer.status == "solved":
            solution = Solution(master, region, answer.x[master.columns])
        leaf.region = _Solved(region, cuts, master, solution)

    def _current_master(self) -> BoundingMaster:
        if self._master is None:
            self.budget.spend(BUILDING_WORK)
            outages = list(self.ranges.outages)
            twin = BoundingMaster(self._raised, outages)
            objective = twin.objective * self.ranges.costs.scale
            self._checked = [
                (
                    point,
                    self.guard.require_inside(twin.model, objective, point, outages).value(
                        twin.shown
                    ),
                )
                for point in self.guard.points(outages)
                if self.guard.is_below(point, outages, self._raised.cutoff)
            ]
            self._master = BoundingMaster(self.ranges, outages)
            if (dispatch := self.guard.dispatch(outages)) is not None:
                shown = LiftedPoint(twin.model, dispatch).value(twin.shown)
                self._centres = {k: shown[at] for k, at in twin.coupled.items()} | self._centres
        return self._master

    def _guard_region(
        self, master: BoundingMaster, region: Region, rows: Rows, bound: float
    ) -> None:
        """Require the checked points of a region to obey its hulls and its bound."""
        limits = master.region_rows(region, with_hulls=False)
        for point, shown in self._checked:
            if limits.excess(shown).max(initial=0.0) <= 0:
                if (excess := rows.excess(shown).max(initial=0.0)) > 10 * TOLERANCE:
                    raise UnsoundError(f"the hull of AGC excludes a checked point by {excess:.3g}")
                self.guard.require_above(bound, [point], master.outages)


def _without_unused(
    master: BoundingMaster, cuts: Sequence[ValidCut], dual: Dual
) -> tuple[list[ValidCut], Dual]:
    """Return the cuts that have a multiplier, and the dual vector of the master with only those."""
    rows = master.compiled.conic.added_rows(len(cuts))
    is_used = dual.z[rows] > _UNUSED * (np.abs(dual.z).max() if dual.is_ray else 1.0)
    used = list(compress(cuts, is_used))
    return used, replace(dual, z=np.delete(dual.z, rows[~is_used]))
