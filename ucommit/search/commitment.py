"""Choose the commitment on the relaxed network, and keep every bound that is proved on the way."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

import numpy as np

from relax.extension import BestFirstTree, Bound
from ucommit.model.master_solver import IntegerSearch
from ucommit.model.plan import BINARY, Plan, Region
from ucommit.model.relaxation import Relaxation
from ucommit.model.rounding import separate, separate_violations
from ucommit.search.neighbourhoods import around_hours, neighbourhoods
from ucommit.search.priority import likely_region
from ucommit.search.reweighting import Reweighting, dive
from ucommit.search.sifting import sift
from ucommit.study import Flags, Floats

_UNLIMITED = 2**31 - 1
#: A step aims for this share of the target gap, as the steps after it will add to the cost.
_SHARE = 0.6


@dataclass(frozen=True)
class Allowance:
    """The work that a step gets, in nominal seconds.

    Attributes:
        factor, least: It is so many times that of the relaxation, but no less than this.
        doubled_up_to: A short share is doubled, up to this.
    """

    factor: float = 0.0
    least: float = np.inf
    doubled_up_to: float = 0.0

    def after(self, relaxation_work: float) -> float:
        """Return it."""
        share = self.factor * relaxation_work
        return max(share, min(2 * share, self.doubled_up_to), self.least)


@dataclass
class Commitment:
    """The search for a binary plan.

    Attributes:
        target: The gap to aim for, as a fraction.
        sifts, searching: As the strategy has them.
        first, warm: A plan from the priority list, if one was found, and one from the user.
        bounds: Every bound that has been proved, in $, each with its tree of regions.
        region: Where the relaxed optimum was found. It is all of the problem, unless that is large.
        root_work: What the relaxation took, in nominal seconds.
    """

    relaxation: Relaxation
    target: float
    sifts: bool
    searching: Allowance
    first: Plan | None = None
    warm: Plan | None = None
    bounds: list[Bound] = field(default_factory=list)
    region: Region = field(init=False)
    root_work: float = 0.0

    def __post_init__(self) -> None:
        self.region = self.relaxation.free

    @property
    def bound(self) -> float:
        """The best of the bounds."""
        return max((bound.value for bound in self.bounds), default=-np.inf)

    @property
    def tolerance(self) -> float:
        """The part of the objective that the cuts may miss."""
        return min(self.target / 6, 1e-3)

    def root(self) -> Plan | None:
        """Solve the relaxation with the commitment free."""
        relaxation = self.relaxation
        if self.sifts and self.first is not None:
            if self.region[1] is relaxation.fleet.upper:
                self.region = likely_region(relaxation.study, relaxation.fleet, self.first.on)
            gap = _SHARE * self.target
            plan, self.region = sift(relaxation, self.region, self.tolerance, gap, self.keep_bound)
        else:
            plan = relaxation.converge("relaxed", relaxation.free, self.tolerance)
            self.keep_bound(
                relaxation.master.proved.or_better(plan.bound if plan else Bound(-np.inf))
            )
            plan = plan and self.tightened(plan)
        self.root_work = self.root_work or relaxation.budget.spent
        return plan

    def tightened(self, root: Plan) -> Plan:
        """Add rounded cuts, for as long as they raise the relaxed optimum."""
        relaxation = self.relaxation
        values = [root.value]
        for _ in range(0 if self.sifts else relaxation.effort.rounding_rounds):
            if relaxation.budget.stop:
                break
            cuts = separate(relaxation.pool, root.u)
            on_outages = separate_violations(relaxation.master.violations, root.u)
            if not (cuts or on_outages):
                break
            relaxation.master.rounded += cuts
            relaxation.master.violations.add(on_outages)
            if (plan := relaxation.solve(relaxation.free)) is None:
                break
            root = plan
            self.keep_bound(root.bound)
            relaxation.report("rounded cuts", root)
            values.append(root.value)
            if len(values) > 2 and root.value - values[-3] < self.tolerance / 3 * abs(root.value):
                break
        return root

    def reweighted(
        self, reweighting: Reweighting, root: Plan, rng: np.random.Generator | None = None
    ) -> Plan | None:
        """Make the relaxed optimum binary by reweighting, and by diving where that stalls."""
        relaxation = self.relaxation
        if rng is None and not root.fractional.any() and not root.unmet.any():
            return root

        if self.sifts:
            # Its few fractional values hardly matter, and each solve takes seconds.
            return self.fixed(relaxation.fleet.legalised(root.u > BINARY), is_needed=True)

        def step(weights: Floats) -> Plan | None:
            if not relaxation.budget.stop and (plan := relaxation.solve(self.region, weights)):
                relaxation.report("reweighted", plan)
                return plan
            return None

        return self.rounded(reweighting.run(step, root, rng))

    def rounded(self, plan: Plan) -> Plan | None:
        """Fix what a plan leaves fractional. This gives an answer even after the time limit."""
        relaxation = self.relaxation
        fleet = relaxation.fleet
        effort = relaxation.effort
        work = Allowance(effort.diving_effort, effort.diving_seconds).after(self.root_work)
        on = dive(relaxation, plan, self.region, work)
        found = self.fixed(on, is_needed=True)
        if found is None and self.first is None:
            found = self.fixed(fleet.legalised(fleet.upper), is_needed=True)
        return found

    def dived_again(self) -> Plan | None:
        """Dive once more, with the cuts that a commitment has made by failing on the network."""
        if self.sifts or self.relaxation.budget.stop:
            return None
        root = self.relaxation.solve(self.region)
        return root and self.rounded(root)

    def improved(self, root: Plan, best: Plan) -> Plan:
        """Search the doubtful units and hours exactly, for as long as that gains and is needed."""
        relaxation = self.relaxation
        effort = relaxation.effort
        has_network = not relaxation.is_copper_plate

        def best_so_far() -> Flags:
            return best.on

        with self.within(self.searching):
            before = np.inf
            while before - best.estimate > self.tolerance * abs(best.estimate):
                before = best.estimate
                for region in neighbourhoods(
                    relaxation.fleet, root, best_so_far, effort, has_network
                ):
                    if best.estimate <= self._enough(root) or relaxation.budget.stop:
                        return best
                    best = self._searched(root, region, best, effort.search_nodes) or best
        return best

    def by_integers(self, root: Plan) -> Plan | None:
        """Give the whole master to the mixed-integer solver, and keep the best of its answers."""
        relaxation = self.relaxation
        best = self.fixed(relaxation.fleet.legalised(root.u > BINARY), is_needed=True)
        return self._searched(root, relaxation.free, best, _UNLIMITED, rounds=30)

    def best_in(self, region: Region, excluded: Sequence[tuple[int, Flags]] = ()) -> Plan | None:
        """Return the best binary plan that one mixed-integer search of a region finds.

        Args:
            excluded: Hours, each with a commitment that it must not have.
        """
        root = self.relaxation.solve(region)
        if root is None or not (root.fractional.any() or excluded):
            return root
        with self.within(self.searching):
            return self._integer(root, region, None, self.relaxation.effort.search_nodes, excluded)

    def avoiding(self, root: Plan, excluded: Sequence[tuple[int, Flags]]) -> Plan | None:
        """Return a plan that, in each of some hours, has another commitment than a failed one."""
        nodes = self.relaxation.effort.search_nodes
        found = self._integer(root, self.relaxation.free, None, nodes, excluded)
        return found and self.fixed(found.on)

    def fixed(self, on: Flags, is_needed: bool = False) -> Plan | None:
        """Return the plan of a commitment, with its cuts converged.

        Args:
            is_needed: Solve the master once even if the budget is spent.
        """
        relaxation = self.relaxation
        plan = None
        if not relaxation.budget.stop:
            plan = relaxation.converge("binary", (on, on), self.tolerance)
        if plan is None and is_needed and relaxation.budget.stop:
            with relaxation.budget.overtime():
                plan = relaxation.solve((on, on))
            if plan is not None:
                relaxation.report("binary", plan)
        return plan

    def keep_bound(self, bound: Bound) -> None:
        """Record a bound that holds for every commitment."""
        tree = BestFirstTree(self.relaxation.free)
        tree.prove(tree.weakest, bound)
        self.bounds.append(tree.bound())

    def within(self, allowance: Allowance) -> AbstractContextManager[None]:
        """Limit the work inside the block."""
        return self.relaxation.budget.within(allowance.after(self.root_work))

    def _enough(self, root: Plan) -> float:
        """Return the cost at which to stop. On a network the exact dispatch costs a little more."""
        share = 0.99 if self.relaxation.is_copper_plate else _SHARE
        lowest = self.bound if self.sifts and np.isfinite(self.bound) else root.value
        return lowest + share * self.target * abs(lowest)

    def _searched(
        self, root: Plan, region: Region, best: Plan | None, nodes: int, rounds: int = 0
    ) -> Plan | None:
        """Search a region again and again, until the cuts agree with the answer."""
        relaxation = self.relaxation
        for _ in range(rounds or relaxation.effort.search_rounds):
            found = self._integer(root, region, best, nodes)
            if found is None or (best and np.array_equal(found.on, best.on)):
                break
            plan = self._mended(root, found)
            if plan and (best is None or plan.estimate < best.estimate):
                best = plan
            if best and best.estimate - found.value <= self.tolerance * abs(found.value):
                break
        return best

    def _mended(self, root: Plan, found: Plan) -> Plan | None:
        """Test an answer on the network, and search again in only the hours that it fails in."""
        relaxation = self.relaxation
        effort = relaxation.effort
        # An answer may have taken the last of the work, and would be lost without this test.
        with relaxation.budget.unlimited():
            plan = self.fixed(found.on, is_needed=relaxation.is_copper_plate)
        for _ in range(effort.search_rounds):
            if plan is None or not plan.fails.any():
                break
            region = around_hours(relaxation.fleet, plan.on, plan.fails, 1)
            other = self._integer(root, region, plan, effort.search_nodes)
            if other is None or np.array_equal(other.on, plan.on):
                break
            plan = self.fixed(other.on)
        return plan

    def _integer(
        self,
        root: Plan,
        region: Region,
        around: Plan | None,
        nodes: int,
        excluded: Sequence[tuple[int, Flags]] = (),
    ) -> Plan | None:
        relaxation = self.relaxation
        if relaxation.budget.stop or np.array_equal(*region):
            return None
        # The cuts understate the losses of a commitment that they have not seen.
        # A last resort can do without that, as it may have no capacity to spare.
        has_spare = not (relaxation.is_copper_plate or excluded)
        share = relaxation.effort.spare_capacity if has_spare else 0.0
        # The solver sees only the master's cost, which could make its start look good enough.
        left_out = around.estimate - around.value if around and not around.fails.any() else 0.0
        search = IntegerSearch(
            root=root,
            around=around,
            cuts=relaxation.effort.search_cuts,
            spare=share * np.abs(root.p).sum(axis=1),
            gap=self.tolerance,
            enough=self._enough(root) - left_out,
            nodes=nodes,
            excluded=excluded,
        )
        found = relaxation.master.solve_integer(region, search)
        if found is not None:
            relaxation.report("milp", found)
        return found
