"""From a binary plan to a checked schedule, and the work that then narrows its gap."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ucommit.checker import Audit
from ucommit.dispatch.dispatcher import Dispatch, Dispatcher
from ucommit.dispatch.repair import repaired
from ucommit.model.plan import BINARY, Plan
from ucommit.model.relaxation import Relaxation
from ucommit.search.branching import branch
from ucommit.search.commitment import Allowance, Commitment
from ucommit.search.neighbourhoods import around_hours
from ucommit.search.strategy import CommitmentStrategy
from ucommit.study import Flags, Floats

#: So many plans with more reserve may keep the same units. After that, the margin grows by this
#: factor, at most so often, until those units cannot hold it.
_REPLANS = 2
_MARGIN_GROWTH = 1.5
_MOST_GROWTHS = 20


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
    def failed_hours(self) -> list[int]:
        """The hours, from 0, that have no exact solution or lack reserve."""
        short = [] if self.audit is None else np.flatnonzero(self.audit.reserve_short).tolist()
        return self.dispatch.failed + short

    def or_cheaper(self, other: Candidate) -> Candidate:
        """Return the other one if it costs less."""
        return other if other.objective < self.objective else self


@dataclass
class Driver:
    """One run.

    Attributes:
        repair: Commit other units where an hour has no exact solution.
        feasible: Every schedule that the checker has passed.
    """

    strategy: CommitmentStrategy
    commitment: Commitment
    dispatcher: Dispatcher
    audit: Callable[[Dispatch], Audit]
    repair: bool
    notes: list[str]
    feasible: list[Candidate] = field(default_factory=list)

    @property
    def relaxation(self) -> Relaxation:
        """The master with its cuts."""
        return self.commitment.relaxation

    def realise(self, plan: Plan) -> Candidate:
        """Dispatch a plan exactly. Where the exact losses use up its reserve, plan for more.

        There is no answer without this, so it goes on after the time limit. Hours are then no
        longer secured.
        """
        relaxation = self.relaxation
        master = relaxation.master
        found = self._dispatched(plan)
        for attempt in range(relaxation.effort.repairs if self.repair else 0):
            if found.audit is None or not found.audit.reserve_short.any():
                break
            with relaxation.clock.overtime():
                fuller = self._with_more_reserve(found, attempt)
            if not fuller:
                break
            relaxation.report("repair", fuller)
            found = self._dispatched(fuller)

        master.margin = np.zeros(relaxation.study.hours)
        master.most_resources = np.inf
        self.feasible += [found] * bool(np.isfinite(found.objective))
        return found

    def elsewhere(self, root: Plan, failed: Candidate) -> Candidate:
        """Try the cheapest commitments in turn, without the hours that have no exact dispatch."""
        excluded: list[tuple[int, Flags]] = []
        plain = replace(self, repair=False)
        trial = failed
        for _ in range(self.relaxation.effort.other_commitments):
            excluded += [(hour, trial.plan.on[hour]) for hour in trial.failed_hours]
            if not (trial.failed_hours and (plan := self.commitment.avoiding(root, excluded))):
                break
            trial = plain.realise(plan)
            if np.isfinite(trial.objective):
                self.notes.append(
                    "The repairs found no exact dispatch, so another commitment was sought."
                )
                return trial
        return failed

    def close_gap(self, best: Candidate) -> Candidate:
        """Strengthen the network's relaxation, then branch, while the gap is above the target."""
        relaxation = self.relaxation
        commitment = self.commitment
        if not self.is_open(best):
            return best
        was_chosen_on_it = relaxation.form == self.strategy.stronger_form
        self.use_stronger_form()
        if not (relaxation.is_copper_plate or commitment.sifts or was_chosen_on_it):
            plan = commitment.fixed(best.plan.on)
            # The new cuts may show a cheaper commitment, or a better use of the batteries.
            best = self._improved(best, plan, commitment.root())
        return self.branched(best, self.strategy.branching)

    def use_stronger_form(self) -> None:
        """Make the next cuts with the strongest relaxation that the strategy affords."""
        if self.strategy.stronger_form not in (None, self.relaxation.form):
            self.relaxation.use(self.strategy.stronger_form)
            self.notes.append("Cuts from the SDP relaxation were added to those of the SOC one.")

    def strong_enough(self, root: Plan) -> Plan:
        """Return the relaxed optimum to choose from, on the stronger form if that is much dearer.

        A commitment that suits a weak form may be far from any that suits the exact network.
        """
        relaxation = self.relaxation
        form = self.strategy.stronger_form
        if form is None or self.commitment.sifts or relaxation.budget.stop:
            return root
        least = max(relaxation.effort.weak_form, self.commitment.target)
        if relaxation.added_by(form, root) <= least * abs(root.value):
            return root
        self.use_stronger_form()
        self.commitment.root_work = 0.0
        return self.commitment.root() or root

    def without_work_limits(self, best: Candidate, root: Plan | None) -> Candidate:
        """Take up again the searches and the branching that ran out of work."""
        if not (self.relaxation.budget.has_run_out and self.is_open(best)):
            return best
        self.relaxation.budget.has_run_out = False
        self.commitment.searching = Allowance()
        best = self._improved(best, self.commitment.fixed(best.plan.on), root)
        return self.branched(best, Allowance())

    def _improved(self, best: Candidate, plan: Plan | None, root: Plan | None) -> Candidate:
        if plan and root and self.is_open(best):
            better = self.commitment.improved(root, plan)
            if best.objective - better.estimate > self.commitment.tolerance * abs(best.objective):
                return best.or_cheaper(self.realise(better))
        return best

    def branched(self, best: Candidate, allowance: Allowance) -> Candidate:
        """Branch on the commitment, while the gap is above the target."""
        relaxation = self.relaxation
        commitment = self.commitment
        effort = relaxation.effort
        if commitment.sifts or not self.is_open(best):
            return best
        objective = best.objective
        # No branching can prove more than the relaxation's own cost of this schedule.
        same = commitment.fixed(best.plan.on) or best.plan
        reachable = same.estimate - 2 * commitment.tolerance * abs(objective)
        cutoff = min(self.cutoff(best), reachable)
        if commitment.bound >= cutoff:
            return best
        with commitment.within(allowance):
            bound, plan = branch(relaxation, cutoff, effort.most_regions, commitment.tolerance)
        commitment.bounds.append(bound)
        return best.or_cheaper(self.realise(plan)) if plan else best

    def cutoff(self, best: Candidate) -> float:
        """Return a bound that would just meet the target gap."""
        return best.objective - self.commitment.target * abs(best.objective) * (1 - 1e-3)

    def is_open(self, best: Candidate) -> bool:
        """Say whether a schedule is feasible with a gap above the target, and time is left."""
        gap = best.objective - self.commitment.bound
        is_wide = np.isfinite(best.objective) and gap > self.commitment.target * abs(best.objective)
        return bool(is_wide and self.relaxation.clock.remaining > 0)

    def _with_more_reserve(self, found: Candidate, attempt: int) -> Plan | None:
        """Plan more reserve in the hours that were short of it. Units may be added, but not cut.

        Args:
            attempt: From 0. Later plans count on no more of the resources than the exact network
                has taken.
        """
        assert found.audit is not None
        relaxation = self.relaxation
        master = relaxation.master
        fleet = relaxation.fleet
        plan = found.plan
        short = found.audit.reserve_short
        planned = fleet.headroom(plan.on, plan.p).sum(axis=1)
        margin = planned + relaxation.effort.reserve_overshoot * short - relaxation.study.reserve
        if attempt:
            # Such a plan is as short as the dispatch was, so its margin starts from there.
            taken = found.dispatch.schedule(len(fleet)).resources
            held = np.where(
                short[:, None] > 0, taken.clip(relaxation.study.resources.lower), np.inf
            )
            master.most_resources = np.minimum(master.most_resources, held)
            margin -= (plan.resources - taken).clip(0).sum(axis=1)
        master.margin = np.where(short > 0, margin.clip(0), master.margin)
        if attempt >= _REPLANS:
            self._outgrow(plan, short)

        # The cuts are soft, so the same units can always hold the margin by breaking them.
        if (same := self.commitment.fixed(plan.on)) and not same.fails.any():
            return same
        near = around_hours(fleet, plan.on, short > 0, 1)[1]
        excluded = [(hour, plan.on[hour]) for hour in np.flatnonzero(short).tolist()]
        wider = self.commitment.best_in((plan.on, near), excluded)
        wider = wider or relaxation.solve((plan.on, fleet.upper))
        return wider and self.commitment.fixed(fleet.legalised(wider.u > BINARY))

    def _outgrow(self, plan: Plan, short: Floats) -> None:
        """Raise the margin of the short hours until the plan's units break a cut or shed for it.

        The exact hour has done all that it could, so what the master can still hold is its error.
        """
        relaxation = self.relaxation
        master = relaxation.master
        is_shedding = relaxation.study.resources.is_shedding
        for _ in range(_MOST_GROWTHS):
            if (same := relaxation.solve((plan.on, plan.on))) is None:
                return
            shed = (same.resources - plan.resources)[:, is_shedding].sum(axis=1)
            if not (holds := same.shortfall + shed.clip(0) < short).any():
                return
            master.margin = np.where(holds, _MARGIN_GROWTH * (master.margin + short), master.margin)

    def _dispatched(self, plan: Plan) -> Candidate:
        """Dispatch a plan, repairing its commitment while some hour has no exact solution."""
        relaxation = self.relaxation
        repairs = relaxation.effort.repairs if self.repair else 0
        for attempt in range(repairs + 1):
            with relaxation.clock.overtime():
                plan = self._one_way_storage(plan)
            with relaxation.clock.phase("dispatch"):
                dispatch = self.dispatcher.dispatch(plan)
            if not dispatch.failed:
                with relaxation.clock.phase("check"):
                    return Candidate(plan, dispatch, self.audit(dispatch))
            on = repaired(relaxation.study, relaxation.fleet, dispatch, 2**attempt)
            if attempt == repairs or np.array_equal(on, plan.on):
                break
            with relaxation.clock.overtime():
                changed = relaxation.solve((on, on))
            if not changed:
                break
            hours = ", ".join(str(hour + 1) for hour in dispatch.failed)
            self.notes.append(
                f"The commitment was repaired, as hour {hours} had no exact solution."
            )
            plan = changed
            relaxation.report("repair", plan)
        return Candidate(plan, dispatch, None)

    def _one_way_storage(self, plan: Plan) -> Plan:
        """Burning power by charging and discharging at once is no schedule, so forbid that."""
        master = self.relaxation.master
        storage = self.relaxation.study.storage
        lossy = storage.charge_efficiency * storage.discharge_efficiency < 1
        if not np.any(lossy & (np.minimum(plan.charge, plan.discharge) > 1e-7)):
            return plan
        gives = plan.discharge > plan.charge
        master.may, everywhere = np.array([~gives | ~lossy, gives | ~lossy]), master.may
        plan = self.commitment.fixed(plan.on) or plan
        master.may = everywhere
        return plan
