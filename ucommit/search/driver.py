"""The order of the steps, from the first relaxed solve to a checked schedule."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from relax.extension import Bound, BranchTree
from ucommit.checker import Audit
from ucommit.model.relaxation import BINARY, Plan, Relaxation
from ucommit.search.branching import branch
from ucommit.search.dispatch import Dispatch, Dispatcher
from ucommit.search.repair import add_security_cuts, repaired
from ucommit.search.reweighting import Reweighting, dive, improve_locally
from ucommit.study import Flags, Floats

#: The next plan has more reserve than the last by this many times what its exact dispatch lacked.
_RESERVE_OVERSHOOT = 1.5


@dataclass(frozen=True, eq=False)
class Candidate:
    """A plan with its exact dispatch, and the checker's audit if every hour has a solution."""

    plan: Plan
    dispatch: Dispatch
    audit: Audit | None

    @property
    def objective(self) -> float:
        """In $. Infinite unless the schedule is feasible."""
        return self.audit.objective if self.audit and not self.audit.violations else np.inf

    @property
    def insecure(self) -> float:
        """The outages that are not secure, over all hours. Infinite unless it is feasible."""
        if self.audit is None or self.audit.violations:
            return np.inf
        return sum(int((own["status"] != "secure").sum()) for own in self.audit.outages)


@dataclass
class Driver:
    """One run.

    Attributes:
        target: The gap to aim for, as a fraction.
        bounds: Every bound that has been proved, in $, each with its tree of regions.
    """

    relaxation: Relaxation
    dispatcher: Dispatcher
    audit: Callable[[Dispatch], Audit]
    reweighting: Reweighting
    method: str
    target: float
    repair: bool
    notes: list[str]
    bounds: list[Bound] = field(default_factory=list)

    @property
    def bound(self) -> float:
        """The best of those."""
        return max((own.value for own in self.bounds), default=-np.inf)

    @property
    def tolerance(self) -> float:
        """The part of the objective that the cuts may miss."""
        return self.reweighting.tolerance

    def root(self) -> Plan | None:
        """Solve the relaxation with the commitment free."""
        fleet = self.relaxation.fleet
        plan = self.relaxation.converge("relaxed", fleet.lower, fleet.upper, self.tolerance)
        if plan:
            self._keep_bound(plan)
        return plan

    def binary(self, root: Plan, rng: np.random.Generator | None = None) -> Plan | None:
        """Return a binary plan whose cuts have converged."""
        relaxation = self.relaxation
        fleet = self.relaxation.fleet
        if self.method == "milp":
            plan = relaxation.converge(
                "milp", fleet.lower, fleet.upper, self.tolerance, integer=True
            )
            return self._fixed(plan.on if plan else fleet.legalised(root.u > BINARY))
        if rng is None and not root.fractional.any():
            return root
        plan = self.reweighting.run(relaxation, root, rng)
        if self.method == "paper" and (left := int(plan.fractional.sum())):
            self.notes.append(
                f"Reweighting stalled with {left} fractional values. Diving fixed them."
            )
        best = self._fixed(dive(relaxation, plan)) or self._fixed(fleet.legalised(fleet.upper))
        is_large = self._solves(self.relaxation.effort.local_effort) < 5
        if (
            self.method == "paper"
            or is_large
            or best is None
            or self._is_near(best.estimate, root.estimate, 0.1)
        ):
            return best
        # The dive saw only the cuts made so far, and a dive from the root may end elsewhere.
        again = relaxation.solve(fleet.lower, fleet.upper) or root
        self._keep_bound(again)
        best = self._cheaper(best, dive(relaxation, again))
        if not self._is_near(best.estimate, root.estimate, 0.3):
            best = self._cheaper(
                best,
                improve_locally(
                    relaxation, best, self._solves(self.relaxation.effort.local_effort) // 4 + 3
                ),
            )
        return best

    def realise(self, plan: Plan) -> Candidate:
        """Dispatch a plan exactly. Where the exact losses use up its reserve, plan for more."""
        relaxation = self.relaxation
        found = self._dispatched(plan)
        for _ in range(relaxation.effort.repairs if self.repair else 0):
            if found.audit is None or not found.audit.reserve_short.any():
                break
            if (fuller := self._with_more_reserve(found.plan, found.audit.reserve_short)) is None:
                break
            relaxation.report("repair", fuller)
            found = self._dispatched(fuller)
        relaxation.margin = np.zeros(relaxation.study.hours)
        return found

    def _with_more_reserve(self, plan: Plan, short: Floats) -> Plan | None:
        """Plan more reserve in the hours that were short of it. Units may be added, but not cut."""
        relaxation = self.relaxation
        generators = len(relaxation.study.network.generators)
        planned = relaxation.fleet.headroom(plan.on, plan.p)[:, :generators]
        margin = planned.sum(axis=1) + _RESERVE_OVERSHOOT * short - relaxation.study.reserve
        relaxation.margin = np.where(short > 0, margin.clip(0), relaxation.margin)
        wider = relaxation.solve(plan.on, relaxation.fleet.upper)
        return wider and self._fixed(relaxation.fleet.legalised(wider.u > BINARY))

    def _dispatched(self, plan: Plan) -> Candidate:
        """Dispatch a plan, repairing its commitment while some hour has no exact solution."""
        relaxation = self.relaxation
        for attempt in range(self.relaxation.effort.repairs + 1):
            plan = self._one_way_storage(plan)
            with relaxation.clock.phase("dispatch"):
                dispatch = self.dispatcher.dispatch(plan)
            if not dispatch.failed:
                with relaxation.clock.phase("check"):
                    return Candidate(plan, dispatch, self.audit(dispatch))
            on = repaired(relaxation.study, relaxation.fleet, dispatch, 2**attempt)
            if (
                not self.repair
                or attempt == self.relaxation.effort.repairs
                or np.array_equal(on, plan.on)
                or not (changed := relaxation.solve(on, on))
            ):
                break
            hours = ", ".join(str(hour + 1) for hour in dispatch.failed)
            self.notes.append(
                f"The commitment was repaired, as hour {hours} had no exact solution."
            )
            plan = changed
            relaxation.report("repair", plan)
        return Candidate(plan, dispatch, None)

    def close_gap(self, best: Candidate, may_use_sdp: bool) -> Candidate:
        """Strengthen the network's relaxation, then branch, while the gap is above the target."""
        relaxation = self.relaxation
        objective = best.objective

        def is_open() -> bool:
            return relaxation.clock.remaining > 0 and not self._is_near(objective, self.bound, 1.0)

        if np.isinf(objective) or not is_open():
            return best
        is_small = len(relaxation.study.network.buses) <= self.relaxation.effort.sdp_up_to_buses
        if may_use_sdp and is_small and not self._is_near(objective, best.plan.estimate, 0.5):
            relaxation.use("sdp")
            relaxation.examine(best.plan)
            self.root()
            self.notes.append("Cuts from the SDP relaxation were added to those of the SOC one.")
        network_gap = objective - relaxation.examine(best.plan).estimate if is_open() else 0.0
        # A time limit says that the time may be spent.
        nodes = (
            10**9
            if np.isfinite(relaxation.clock.remaining)
            else self._solves(self.relaxation.effort.branching_effort)
        )
        if is_open() and nodes > 10:
            # No branching can prove more than the relaxation's own cost of this schedule.
            allowed = max(
                self.target * abs(objective) * (1 - 1e-3),
                network_gap + 2 * self.tolerance * abs(objective),
            )
            bound, plan = branch(relaxation, objective - allowed, nodes, self.tolerance)
            self.bounds.append(bound)
            if plan and (other := self.realise(plan)).objective < objective:
                return other
        return best

    def secure(self, best: Candidate) -> Candidate:
        """Feed what each hour's outages cost back to the master, until the commitment repeats.

        Those cuts are only locally true, so the schedule that runs every unit is tried as well.
        """
        relaxation = self.relaxation
        latest = best
        seen = {best.plan.on.tobytes()}
        every_unit = relaxation.fleet.legalised(relaxation.fleet.upper)
        if every_unit.tobytes() not in seen and relaxation.clock.remaining > 0:
            plan = self._fixed(every_unit)
            if plan and plan.estimate < best.objective:
                best = min(best, self.realise(plan), key=lambda own: own.objective)
        for _ in range(self.relaxation.effort.security_rounds):
            if latest.audit is None or relaxation.clock.remaining <= 0:
                break
            add_security_cuts(relaxation, latest.plan, latest.dispatch)
            root = self.root() if relaxation.security else None
            if not (plan := root and self.binary(root)) or plan.on.tobytes() in seen:
                break
            seen.add(plan.on.tobytes())
            latest = self.realise(plan)
            best = latest if latest.objective < best.objective else best
        return best

    def _keep_bound(self, free: Plan) -> None:
        """Record the bound of a solve in which the commitment was free."""
        tree = BranchTree()
        tree.prove(0, free.bound)
        self.bounds.append(tree.bound())

    def _fixed(self, on: Flags) -> Plan | None:
        return self.relaxation.converge("binary", on, on, self.tolerance)

    def _cheaper(self, best: Plan, on: Flags) -> Plan:
        other = None if np.array_equal(on, best.on) else self._fixed(on)
        return other if other and other.estimate < best.estimate else best

    def _one_way_storage(self, plan: Plan) -> Plan:
        """Burning power by charging and discharging at once is no schedule, so forbid that."""
        relaxation = self.relaxation
        storage = self.relaxation.study.storage
        lossy = storage.charge_efficiency * storage.discharge_efficiency < 1
        if not np.any(lossy & (np.minimum(plan.charge, plan.discharge) > 1e-7)):
            return plan
        gives = plan.discharge > plan.charge
        relaxation.may, everywhere = np.array([~gives | ~lossy, gives | ~lossy]), relaxation.may
        plan = self._fixed(plan.on) or plan
        relaxation.may = everywhere
        return plan

    def _is_near(self, value: float, lower: float, share: float) -> bool:
        return value - lower <= share * self.target * abs(value)

    def _solves(self, budget: int) -> int:
        return min(budget // self.relaxation.fleet.upper.size, self.relaxation.effort.most_solves)
