"""Solve the master with the cuts that it has now, and turn each answer into a plan and a proof."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import binary_dilation

from relax.extension import Bound, Budget, LinearProblem, Proof, Restriction
from ucommit.model.cvar import ConditionalValueAtRisk
from ucommit.model.flow_limits import FlowLimits
from ucommit.model.linear import rows
from ucommit.model.master import MasterProblem, Rows
from ucommit.model.network_cuts import NetworkCuts
from ucommit.model.plan import Plan, Region
from ucommit.model.rounding import RoundedCut
from ucommit.model.violation_cuts import ViolationCuts
from ucommit.study import Flags, Floats, Ints

#: The master gets terms for so many more outages at a time, as it then has to start afresh.
_TERMS_AT_A_TIME = 64


@dataclass(frozen=True, eq=False)
class _Solve:
    """What one solve was given: its rows, and the numbers of the cuts and flow limits in them."""

    rows: list[Rows]
    cuts: Ints
    violations: Ints
    flows: Ints
    is_relaxation: bool

    def split(self, found: Proof) -> list[Floats]:
        """Return the multipliers of each kind of row, of which the flow limits may be empty."""
        return np.split(found.read[1], np.cumsum([len(own.level) for own in self.rows]))


@dataclass(frozen=True, eq=False, kw_only=True)
class IntegerSearch:
    """What a mixed-integer search is given.

    Attributes:
        root, around: The relaxed optimum, and a binary plan in the region, which is the start
            unless it fails.
        cuts: See :meth:`NetworkCuts.near`.
        spare: Capacity to leave unused in each hour, in per unit, unless the start has less.
        gap, enough, nodes: It stops at this relative gap, this cost in $ or so many nodes.
        excluded: Hours, each with a commitment that has no exact dispatch there.
    """

    root: Plan
    around: Plan | None
    cuts: int
    spare: Floats
    gap: float
    enough: float
    nodes: int
    excluded: Sequence[tuple[int, Flags]] = ()


class MasterSolver:
    """The master is compiled again only when the samples or the outages that it holds change.

    Attributes:
        rounded, violations: The cuts on the commitment, and on what outages violate.
        flow_limits: Those of the study's dc network, if it has one.
        may: Shape (2, hours, batteries): where each may charge, and where it may discharge.
        margin: Reserve to plan beyond the study's, by hour, as exact losses use some of it up.
        most_resources: What the exact network has taken from each resource in those hours.
        penalty_budget: That of the cuts from outages, in $.
        keeps_cuts: No idle network cut is dropped.
        proved: What the last solve proved for its region, even if it found no plan.
    """

    def __init__(
        self,
        pool: NetworkCuts,
        cvar: ConditionalValueAtRisk,
        budget: Budget,
        tick: Callable[[], None],
    ) -> None:
        study = pool.injections.study
        self.pool = pool
        self.cvar = cvar
        self.budget = budget
        self.clock = budget.clock
        self.rounded: list[RoundedCut] = []
        self.violations = ViolationCuts(pool.injections)
        self.flow_limits = FlowLimits.of(study)
        self.may = np.ones((2, pool.injections.states, len(study.storage.name)), bool)
        self.margin = np.zeros(study.hours)
        self.most_resources: Floats | float = np.inf
        self.penalty_budget = 0.0
        self.keeps_cuts = False
        self.proved = Bound(-np.inf)
        self._tick = tick
        self._shape: dict[str, Any] | None = None
        self._last: tuple[_Solve, Proof] | None = None
        self.statement: MasterProblem
        self._problem: LinearProblem

    def solve(
        self, region: Region, weights: Floats | None = None, is_soft: bool = False
    ) -> Plan | None:
        """Return the optimum in a region, or None if there is none or the time ran out.

        It is solved again with each flow limit and outage cut that it breaks, until none is left.
        """
        plan = self._solve_once(region, weights, is_soft)
        while plan and self.clock.remaining > 0 and self._state_broken(plan):
            further = self._solve_once(region, weights, is_soft)
            plan = plan if further is None and self.clock.remaining <= 0 else further
        if plan and self._last:
            given, found = self._last
            self.violations.age(given.violations[:, given.rows[2].are_tight(found.read[0])])
        return plan

    def _state_broken(self, plan: Plan) -> bool:
        with self.clock.phase("cuts"):
            has_flows = bool(self.flow_limits and self.flow_limits.add_broken(plan))
            return self.violations.state_broken(plan) or has_flows

    def _solve_once(self, region: Region, weights: Floats | None, is_soft: bool) -> Plan | None:
        given = self._given(self.pool.stated, self.violations.stated)
        price = None
        if weights is not None:
            price = np.zeros(self.statement.decisions.size)
            price[self.statement.entries["u"]] = weights / self.statement.fleet.scale
        # A fixed commitment is far from the relaxed optimum, so it keeps a basis of its own.
        is_fixed = np.array_equal(*region)
        with self.clock.phase("solve"):
            restriction = self._restriction(region, given, is_soft)
            found = self._problem.solve(restriction, self.clock, price=price, basis=is_fixed)
        self.budget.spend(found.work)
        self._last = given, found
        self.proved = self._bound(given, found)
        if found.status != "solved":
            return None
        if not self.keeps_cuts:
            self.pool.age(given.rows[0].are_tight(found.read[0]))
        return self._plan(given, found, weights)

    def solve_integer(self, region: Region, search: IntegerSearch) -> Plan | None:
        """Return the best binary plan that a mixed-integer search of a region finds.

        Hours that are not next to a free commitment keep the dispatch of ``search.around``.
        """
        around = search.around
        fleet = self.pool.injections.fleet
        moves = binary_dilation((region[1] & ~region[0]).any(axis=1))
        if around is None or self.keeps_cuts:
            moves[:] = True
        hour_of = self.pool.injections.hour_of
        moves = moves[hour_of]
        plans = [search.root] if around is None else [search.root, around]
        given = self._given(
            self.pool.near(plans, moves, search.cuts),
            self.violations.near(plans),
            self._flows_near(plans, moves),
        )
        master = self.statement
        spare = search.spare * moves
        start = None
        if around is not None and not around.fails.any():
            start = np.zeros(master.decisions.size)
            start[master.entries["u"]] = around.on
            spare = np.minimum(spare, (around.on[hour_of] * fleet.p_max - around.p).sum(axis=1))
        stated = [*given.rows, master.spare_rows(spare), master.exclusion_rows(search.excluded)]
        restriction = master.restriction(region, stated, self.may)
        if around is not None:
            restriction = master.holding(restriction, around, ~moves)
        with self.clock.phase("solve"):
            found = self._problem.solve_integer(
                restriction,
                master.entries["u"].ravel(),
                self.clock,
                start=start,
                gap=search.gap * moves.mean(),
                enough=(search.enough - master.constant) / fleet.scale,
                nodes=search.nodes,
                work=self.budget.work_left,
            )
        self.budget.spend(found.work)
        self.proved = Bound(-np.inf)
        return self._plan(given, found, None) if found.read else None

    def write_mps(self, path: Path) -> None:
        """Write the master with the cuts that it states now, in $."""
        given = self._given(self.pool.stated, self.violations.stated)
        master = self.statement
        fleet = master.fleet
        names = {
            int(entry): f"on_{unit + 1}_{hour + 1}"
            for (hour, unit), entry in np.ndenumerate(master.entries["u"])
        }
        restriction = self._restriction((fleet.lower, fleet.upper), given)
        self._problem.write_mps(path, restriction, names, fleet.scale, master.constant)

    def forget_basis(self) -> None:
        """Let the next solve start afresh, with presolve."""
        self._problem.forget(basis=False)

    def at_last_prices(self, region: Region) -> tuple[Bound, Floats | None]:
        """Let each unit do what pays it best in a region, at the prices of the last solve.

        Return the Lagrangian bound that this proves, and the commitment.
        """
        assert self._last is not None
        given, last = self._last
        with self.clock.phase("solve"):
            restriction = self._restriction(region, given)
            found = self._problem.decomposed(restriction, last, ["reserve"], self.clock)
        self.budget.spend(found.work)
        u = found.read[0][self.statement.entries["u"]] if found.status == "solved" else None
        return self._bound(given, found), u

    def last_prices(self) -> tuple[Floats, Floats]:
        """Return two prices of the last solve, in $ per unit and by hour.

        They are that of reserve, and what congestion adds at each bus of a dc network.
        """
        assert self._last is not None
        given, last = self._last
        study = self.pool.injections.study
        scale = self.statement.fleet.scale
        reserve = np.zeros(study.hours)
        reserve[study.reserve > 0] = self._problem.multipliers(last, "reserve")
        if self.flow_limits is None:
            return scale * reserve, np.zeros((study.hours, 0))
        of_flows = last.read[1][len(last.read[1]) - len(given.flows) :]
        return scale * reserve, scale * self.flow_limits.congestion(given.flows, of_flows)

    def _flows_near(self, plans: Sequence[Plan], hours: Flags) -> Ints | None:
        if self.flow_limits is None:
            return None
        near = self.flow_limits.near(plans)
        return near[hours[self.flow_limits.found[near, 0]]]

    def _given(self, cuts: Ints, violations: Flags, flows: Ints | None = None) -> _Solve:
        """State some cuts on the network and on outages, and some flow limits or else all."""
        terms = -(-len(self.violations.outages) // _TERMS_AT_A_TIME) * _TERMS_AT_A_TIME
        shape = {"risk": self.cvar.samples.snapshot(), "terms": (terms, self.penalty_budget)}
        if self._shape is None or not _is_same(shape, self._shape):
            with self.clock.phase("build"):
                self.statement = MasterProblem(
                    self.pool.injections, self.cvar, outages=terms, budget=self.penalty_budget
                )
                self._problem = self.statement.compile(self._tick)
            self._shape = shape
        master = self.statement
        hour, cut = cuts
        charged_hour, charged, weight = self.violations.numbered(violations)
        reserve = self.pool.injections.study.reserve
        stated = [
            master.network_rows(hour, cut, [self.pool.cuts[k] for k in cut]),
            master.rounded_rows(dict(enumerate(self.rounded))),
            master.violation_rows(self.violations, charged_hour, charged, weight),
            master.reserve_rows((reserve + self.margin) * (self.margin > 0)),
        ]
        if flows is None:
            flows = np.arange(len(self.flow_limits.found) if self.flow_limits else 0)
        stated += [self.flow_limits.stated(master, flows)] if self.flow_limits else []
        is_proved = bool(np.all(self.violations.is_proved[charged] & (weight == 1)))
        is_relaxation = is_proved and bool(self.may.all()) and not self.margin.any()
        is_relaxation &= bool(np.isinf(self.most_resources).all())
        return _Solve(stated, cuts, np.array([charged_hour, charged]), flows, is_relaxation)

    def _restriction(self, region: Region, given: _Solve, is_soft: bool = False) -> Restriction:
        return self.statement.restriction(
            region, given.rows, self.may, is_soft, self.most_resources
        )

    def _bound(self, given: _Solve, found: Proof) -> Bound:
        if not given.is_relaxation or (found.bound is None and found.status != "infeasible"):
            return Bound(-np.inf)
        assert self._shape is not None
        of_network, of_rounding, of_outages, _, of_flows, *_ = (
            own != 0 for own in given.split(found)
        )
        proof = {
            "risk": self._shape["risk"],
            "hour": given.cuts[0, of_network],
            "cut": given.cuts[1, of_network],
            "rounded": np.flatnonzero(of_rounding),
            "penalties": given.violations[1, of_outages],
            "penalty_hours": given.violations[0, of_outages],
            "certificate": found.certificate,
        }
        if self.flow_limits:
            proof["flows"] = self.flow_limits.found[given.flows[of_flows]].ravel()
        value = np.inf if found.bound is None else self.statement.in_dollars(found.bound)
        return Bound(value, proof)

    def _plan(self, given: _Solve, found: Proof, weights: Floats | None) -> Plan:
        master = self.statement
        decisions, multipliers = found.read
        hour, cut = given.cuts
        by_cut = multipliers[: len(cut), None] * self.pool.normals[cut]
        prices = master.fleet.scale * (rows(hour, master.states).T @ by_cut)
        steering = 0.0 if weights is None else (weights * decisions[master.entries["u"]]).sum()
        return master.plan(
            decisions, master.in_dollars(found.value) - steering, self.proved, prices
        )


def _is_same(first: dict[str, Any], second: dict[str, Any]) -> bool:
    same_risk = all(np.array_equal(own, second["risk"][k]) for k, own in first["risk"].items())
    return same_risk and first["terms"] == second["terms"]
