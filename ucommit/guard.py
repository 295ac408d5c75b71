"""Test the bounds of a run against its checked schedules, and make the certificate of the best.

The guard knows nothing of how a model is derived. It requires that the master, each hour's network
and each relaxed outage contain those schedules, and that no cut and no bound exclude one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

import relax
from relax.extension import (
    Bound,
    ExactPoint,
    Guard,
    UnsoundError,
    described,
    is_proven,
    report_fault,
)
from ucommit.checker import Audit
from ucommit.model.linear import ExactSchedule
from ucommit.model.parts import energised_places
from ucommit.model.relaxation import Relaxation
from ucommit.model.relaxed_outages import RelaxedOutages
from ucommit.schedule import Schedule
from ucommit.study import Floats, Ints

#: A checked schedule may break a cut on the network by this much, in per unit.
_CUT_TOLERANCE = 1e-4
#: A violation in the intact grid is taken to be worth at most this many typical prices.
_DEAREST_LIMIT = 100.0


@dataclass(frozen=True, eq=False)
class Checked:
    """A schedule that the checker has passed, with a dispatch for each scenario."""

    schedules: Sequence[Schedule]
    audit: Audit


def sound_bound(
    relaxation: Relaxation,
    bounds: Sequence[Bound],
    checked: Sequence[Checked],
    outages: RelaxedOutages | None,
) -> Bound | None:
    """Return the highest of some bounds that the guard passes, with its certificate.

    Args:
        checked: The result's own schedule first.
        outages: The subproblems that the cuts from outages came from, if there are any.
    """
    guard = _ScheduleGuard(relaxation, checked, outages)
    proved = sorted((own for own in bounds if own.value > -np.inf), key=lambda own: -own.value)
    floor = next((own for own in proved if not _numbers([own], "penalties").size), None)
    for bound in proved:
        used = [bound]
        value = bound.value
        if _numbers(used, "penalties").size:
            if floor is None or outages is None:
                continue
            used.append(floor)
            value = min(value, floor.value + outages.budget)

        try:
            guard.require_sound(value, used)
        except UnsoundError as error:
            step = "A bound on the schedule"
            report_fault(relaxation.notes, step, error, is_proven(relaxation.form))
            continue
        return Bound(min(value, checked[0].audit.objective), certificate_of(relaxation, *used))
    return None


def certificate_of(
    relaxation: Relaxation, bound: Bound, floor: Bound | None = None
) -> dict[str, Any]:
    """Return a tree with the cuts that it uses. One that charges for outages needs a ``floor``."""
    master = relaxation.master
    used = [bound] if floor is None else [bound, floor]
    certificate = {
        "kind": "schedule",
        **(bound.proof or {}),
        "cuts": {str(k): relaxation.pool.cuts[k].proof for k in _network_cuts(relaxation, used)},
        "rounded": {str(k): master.rounded[k].proof for k in _numbers(used, "rounded")},
    }
    if floor is not None:
        cuts = master.violations.cuts
        penalties = {str(k): cuts[k].proof for k in _violation_cuts(relaxation, used)}
        certificate |= {
            "penalties": penalties,
            "budget": master.penalty_budget,
            "floor": floor.proof,
        }
    return certificate


class _ScheduleGuard:
    def __init__(
        self, relaxation: Relaxation, checked: Sequence[Checked], outages: RelaxedOutages | None
    ) -> None:
        self.relaxation = relaxation
        self.study = relaxation.study
        self.checked = checked
        self.outages = outages
        self.exact = [self._lifted(own) for own in checked]
        price = _DEAREST_LIMIT * relaxation.fleet.scale
        self.guard = Guard(lambda _: [], checked[0].audit.objective, price, relaxation.notes)

    def require_sound(self, value: float, used: Sequence[Bound]) -> None:
        """Raise :class:`UnsoundError` if some trees, or what they rest on, exclude a schedule."""
        relaxation = self.relaxation
        master = relaxation.master.statement
        objective = master.objective() * master.fleet.scale + master.constant
        cuts = _network_cuts(relaxation, used)
        violations = _violation_cuts(relaxation, used)
        flow_limits = relaxation.master.flow_limits
        listed = np.unique(_listed(used, "flows").reshape(-1, 4), axis=0)
        flows = flow_limits.rows(master, listed) if flow_limits and listed.size else None
        for own, exact in zip(self.checked, self.exact, strict=True):
            lifted = self.guard.require_inside(master.model, objective, ExactPoint(exact), ())
            if flows is not None:
                broken = (flows.level - flows.matrix @ lifted.value(master.decisions)).max()
                if broken > _CUT_TOLERANCE:
                    raise UnsoundError(f"a checked schedule breaks a flow limit by {broken:.3g}")
            self._require_above_cuts(cuts, _numbers(used, "rounded"), exact)
            self._require_violations(violations, own, exact)
            if value > own.audit.objective + self.guard.margin(own.audit.objective):
                raise UnsoundError(f"it gives {value:.8g}, above a checked schedule")

        proofs = [relaxation.pool.cuts[k].proof for k in cuts]
        networks = {(own["form"]["name"], own["part"]): own for own in proofs if "form" in own}
        for own in networks.values():
            self._require_in_network(self._form(own), own["part"])
        proofs = [relaxation.master.violations.cuts[k].proof or {} for k in violations]
        for own in {own["outage"]: own for own in proofs if "form" in own}.values():
            self._require_in_outage(own["outage"], self._form(own))

    def _require_above_cuts(self, cuts: Ints, roundings: Ints, exact: ExactSchedule) -> None:
        """Every cut on the network holds in every hour, so each is tested on all of them."""
        pool = self.relaxation.pool
        broken = pool.breaches(exact.x)[:, cuts] / np.abs(pool.levels[cuts]).clip(1)
        if broken.max(initial=0.0) > _CUT_TOLERANCE:
            raise UnsoundError(f"a checked schedule breaks a network cut by {broken.max():.3g}")
        for cut in (self.relaxation.master.rounded[k] for k in roundings):
            if (
                cut.weights @ exact.on[pool.injections.hour_of[cut.hour]]
                < cut.level - _CUT_TOLERANCE
            ):
                raise UnsoundError(
                    f"a checked schedule breaks a rounded cut in hour {cut.hour + 1}"
                )

    def _require_violations(self, cuts: Ints, own: Checked, exact: ExactSchedule) -> None:
        """Test each cut on an outage in every hour in which it holds, set aside or not."""
        pool = self.relaxation.master.violations
        points = self.relaxation.injections.points(
            exact.on, exact.p, exact.storage, exact.resources
        )
        charged = pool.price * (pool.constants[:, cuts] + points @ pool.slopes[cuts].T)
        for hour, column in np.argwhere(charged > 0).tolist():
            name = pool.cuts[cuts[column]].outage
            penalty = self._penalty(own, hour, name)
            if penalty is not None and charged[hour, column] > penalty + self.guard.margin(penalty):
                raise UnsoundError(
                    f"{name} is checked at {penalty:.8g}, and charged {charged[hour, column]:.8g}"
                )

    def _penalty(self, own: Checked, hour: int, name: str) -> float | None:
        """Return what the checker charges for an outage, unless that is over the budget."""
        assert self.outages is not None
        table = own.audit.outages[hour]
        penalty = float(table["penalty"][table["name"] == name].sum())
        return penalty if penalty <= self.outages.budget else None

    def _require_in_network(self, form: Any, part: int) -> None:
        """Lift each hour of the result's schedule in which a part is energised into its model."""
        injections = self.relaxation.injections
        schedule = self.checked[0].schedules[0]
        injection = cp.Parameter(injections.size)
        block = injections.block(form, injection, part)
        model = block.convex_model().model
        for hour, state in enumerate(schedule.states):
            is_lit = energised_places(schedule.network(self.study, hour))
            if is_lit[injections.parts.of_place == part].any():
                injection.value = self.exact[0].x[hour]
                idle = {key: 0 * np.array(state[key]) for key in state if "generator" in key}
                self.guard.require_inside(
                    model, cp.Constant(0.0), block.exact_point(state | idle), ()
                )

    def _require_in_outage(self, name: str, form: Any) -> None:
        """Lift the state after an outage, in its hour of the highest load, into its model."""
        assert self.outages is not None
        own = self.checked[0]
        (schedule,) = own.schedules
        hour = int(np.argmax(own.audit.hours["load_mw"] * self.outages.hours_of(name)))
        state = schedule.states[hour]
        if (penalty := self._penalty(own, hour, name)) is None:
            return
        if name in set(own.audit.outages[hour]["name"]):
            listed = self.outages.outages
            screened = relax.screen(
                schedule.network(self.study, hour),
                at=state,
                penalty=listed.penalty,
                contingencies=[listed.by_name[name]],
                workers=1,
            )
            state, penalty = screened.states[name], screened.penalty or 0.0
            if penalty > self.outages.budget:
                return

        injection = self.relaxation.injections.without_units(schedule.storage, schedule.resources)
        soft = self.outages.state(name, form, cp.Constant(injection[hour]))
        guard = Guard(lambda _: [], penalty, soft.price, [])
        point = soft.exact_point(state, penalty)
        guard.require_inside(soft.model, soft.violation * soft.price, point, ())

    def _form(self, proof: Mapping[str, Any]) -> Any:
        """Return the relaxation that a cut came from. A user's is the run's own."""
        return (
            described(proof["form"]) if is_proven(proof["form"]["name"]) else self.relaxation.form
        )

    def _lifted(self, checked: Checked) -> ExactSchedule:
        study = self.study
        schedules = checked.schedules
        states = [state for own in schedules for state in own.states]
        storage = np.vstack([own.storage for own in schedules])
        resources = np.vstack([own.resources for own in schedules])
        audit = checked.audit
        dc_count = len(study.network.dc_generators)

        def by_unit(ac: str, dc: str) -> Any:
            rows = [np.r_[own[ac], own.get(dc, np.zeros(dc_count))] for own in states]
            return np.array(rows) / study.network.base_mva

        overflow: Floats = np.zeros(0)
        if study.transmission and audit.flows:
            overflow = audit.flows.overflow[:, study.transmission.limited]
        always = np.tile(study.network.dc_generators.in_service, (study.hours, 1))
        p = by_unit("generator_p_mw", "dc_generator_p_mw")
        q = by_unit("generator_q_mvar", "")
        return ExactSchedule(
            self.relaxation.injections.of(p, q, storage, resources),
            audit.objective - audit.breakdown["penalty"] - audit.breakdown.get("redispatch", 0.0),
            on=np.hstack([schedules[0].on, always]),
            p=p,
            q=q,
            storage=storage,
            energy=np.vstack([own.energy for own in audit.scenarios or [audit]]),
            resources=resources,
            shed=schedules[0].shed,
            overflow=overflow,
        )


def _numbers(bounds: Sequence[Bound], kind: str) -> Ints:
    """Return the numbers of the cuts of one kind that the leaves of some trees use."""
    return np.unique(_listed(bounds, kind))


def _listed(bounds: Sequence[Bound], kind: str) -> Ints:
    nodes = [node for own in bounds if own.proof for node in own.proof["nodes"]]
    listed = [node["proof"].get(kind, []) for node in nodes if "proof" in node]
    return np.concatenate([[], *listed]).astype(int)


def _network_cuts(relaxation: Relaxation, bounds: Sequence[Bound]) -> Ints:
    """Return those on the network that some trees state, or have rounded."""
    rounded = [relaxation.master.rounded[k].proof["cut"] for k in _numbers(bounds, "rounded")]
    return np.union1d(_numbers(bounds, "cut"), rounded).astype(int)


def _violation_cuts(relaxation: Relaxation, bounds: Sequence[Bound]) -> Ints:
    """Return those on outages that some trees state, with all that they were rounded from."""
    cuts = relaxation.master.violations.cuts
    numbers = set(_numbers(bounds, "penalties").tolist())
    for k in reversed(range(len(cuts))):
        if k in numbers and "cut" in (proof := cuts[k].proof or {}):
            numbers.add(proof["cut"])
    return np.array(sorted(numbers), int)
