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
from ucommit.model.outage_cuts import OutageProblems, PenaltyCut
from ucommit.model.parts import energised_places
from ucommit.model.relaxation import Relaxation
from ucommit.schedule import Schedule
from ucommit.study import Floats, Ints

#: A checked schedule may break a cut on the network by this much, in per unit.
_CUT_TOLERANCE = 1e-4
#: A violation in the intact grid is taken to be worth at most this many typical prices.
_DEAREST_LIMIT = 100.0


@dataclass(frozen=True, eq=False)
class Checked:
    """A schedule that the checker has passed."""

    schedule: Schedule
    audit: Audit


def sound_bound(
    relaxation: Relaxation,
    bounds: Sequence[Bound],
    checked: Sequence[Checked],
    outages: OutageProblems | None,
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
        penalties = {str(k): master.penalties[k].proof for k in _numbers(used, "penalties")}
        certificate |= {
            "penalties": penalties,
            "budget": master.penalty_budget,
            "floor": floor.proof,
        }
    return certificate


class _ScheduleGuard:
    def __init__(
        self, relaxation: Relaxation, checked: Sequence[Checked], outages: OutageProblems | None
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
        penalties = [relaxation.master.penalties[k] for k in _numbers(used, "penalties")]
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
            self._require_penalties(penalties, own, exact)
            if value > own.audit.objective + self.guard.margin(own.audit.objective):
                raise UnsoundError(f"it gives {value:.8g}, above a checked schedule")

        proofs = [relaxation.pool.cuts[k].proof for k in cuts]
        networks = {(own["form"]["name"], own["part"]): own for own in proofs if "form" in own}
        for own in networks.values():
            self._require_in_network(self._form(own), own["part"])
        for cut in {(own.hour, own.outage): own for own in penalties}.values():
            self._require_in_outage(cut)

    def _require_above_cuts(self, cuts: Ints, roundings: Ints, exact: ExactSchedule) -> None:
        """Every cut on the network holds in every hour, so each is tested on all of them."""
        pool = self.relaxation.pool
        broken = pool.breaches(exact.x)[:, cuts] / np.abs(pool.levels[cuts]).clip(1)
        if broken.max(initial=0.0) > _CUT_TOLERANCE:
            raise UnsoundError(f"a checked schedule breaks a network cut by {broken.max():.3g}")
        for cut in (self.relaxation.master.rounded[k] for k in roundings):
            if cut.weights @ exact.on[cut.hour] < cut.level - _CUT_TOLERANCE:
                raise UnsoundError(
                    f"a checked schedule breaks a rounded cut in hour {cut.hour + 1}"
                )

    def _require_penalties(
        self, cuts: Sequence[PenaltyCut], own: Checked, exact: ExactSchedule
    ) -> None:
        for cut in cuts:
            penalty = self._penalty(own, cut)
            charged = cut.at(exact.on * 1.0)
            if penalty is not None and charged > penalty + self.guard.margin(penalty):
                raise UnsoundError(
                    f"{cut.outage} is checked at {penalty:.8g}, and charged {charged:.8g}"
                )

    def _penalty(self, own: Checked, cut: PenaltyCut) -> float | None:
        """Return what the checker charges for a cut's outage, unless that is over the budget."""
        assert self.outages is not None
        table = own.audit.outages[cut.hour]
        penalty = float(table["penalty"][table["name"] == cut.outage].sum())
        return penalty if penalty <= self.outages.budget else None

    def _require_in_network(self, form: Any, part: int) -> None:
        """Lift each hour of the result's schedule in which a part is energised into its model."""
        injections = self.relaxation.injections
        schedule = self.checked[0].schedule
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

    def _require_in_outage(self, cut: PenaltyCut) -> None:
        """Lift the state that the result's schedule has after a cut's outage into its model."""
        assert self.outages is not None and cut.outage is not None and cut.proof is not None
        own = self.checked[0]
        schedule = own.schedule
        state = schedule.states[cut.hour]
        if (penalty := self._penalty(own, cut)) is None:
            return
        if cut.outage in set(own.audit.outages[cut.hour]["name"]):
            screened = relax.screen(
                schedule.network(self.study, cut.hour),
                at=state,
                penalty=self.outages.security["penalty"],
                contingencies=[self.outages.outages[cut.outage]],
                workers=1,
            )
            state, penalty = screened.states[cut.outage], screened.penalty or 0.0
            if penalty > self.outages.budget:
                return

        soft = self.outages.subproblem(cut.hour, cut.outage, self._form(cut.proof)).state
        point = soft.exact_point(self._with_devices(state, schedule, cut.hour), penalty)
        guard = Guard(lambda _: [], penalty, soft.price, [])
        guard.require_inside(soft.model, soft.violation * soft.price, point, ())

    def _form(self, proof: Mapping[str, Any]) -> Any:
        """Return the relaxation that a cut came from. A user's is the run's own."""
        return (
            described(proof["form"]) if is_proven(proof["form"]["name"]) else self.relaxation.form
        )

    def _with_devices(self, state: dict[str, Any], schedule: Schedule, hour: int) -> dict[str, Any]:
        """Return a state in which each device is a generator, as the relaxed outages have them."""
        study = self.study
        power = np.r_[schedule.storage[hour], schedule.resources[hour]] * study.network.base_mva
        is_ac = np.r_[study.storage.place, study.resources.place] < len(study.network.buses)
        added = {
            "generator_p_mw": power[is_ac],
            "generator_q_mvar": 0 * power[is_ac],
            "dc_generator_p_mw": power[~is_ac],
        }
        return state | {key: np.r_[state.get(key, []), own] for key, own in added.items()}

    def _lifted(self, checked: Checked) -> ExactSchedule:
        study = self.study
        schedule = checked.schedule
        audit = checked.audit
        dc_count = len(study.network.dc_generators)

        def by_unit(ac: str, dc: str) -> Any:
            rows = [np.r_[own[ac], own.get(dc, np.zeros(dc_count))] for own in schedule.states]
            return np.array(rows) / study.network.base_mva

        overflow: Floats = np.zeros(0)
        if study.transmission and audit.flows:
            overflow = audit.flows.overflow[:, study.transmission.limited]
        always = np.tile(study.network.dc_generators.in_service, (study.hours, 1))
        p = by_unit("generator_p_mw", "dc_generator_p_mw")
        q = by_unit("generator_q_mvar", "")
        return ExactSchedule(
            self.relaxation.injections.of(p, q, schedule.storage, schedule.resources),
            audit.objective - audit.breakdown["penalty"],
            on=np.hstack([schedule.on, always]),
            p=p,
            q=q,
            storage=schedule.storage,
            energy=audit.energy,
            resources=schedule.resources,
            shed=schedule.shed,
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
