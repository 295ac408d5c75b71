"""The proof of a schedule's bound: its guard, its certificate, and the check of that.

The certificate is a tree of regions of the commitment. Each leaf has the vectors of a master, and
names the cuts in that master. Each cut has the vectors of the hour's subproblem that proves it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from relax.extension import (
    Bound,
    ExactPoint,
    Guard,
    RefutedError,
    UnsoundError,
    described,
    is_proven,
    is_within,
    least_over_leaves,
    report_fault,
)
from ucommit.checker import Audit
from ucommit.model.cvar import ConditionalValueAtRisk
from ucommit.model.fleet import Fleet
from ucommit.model.hour import Cut, HourProblem, Injections
from ucommit.model.linear import ExactSchedule
from ucommit.model.master import HourCuts, MasterProblem
from ucommit.model.relaxation import Relaxation
from ucommit.schedule import Schedule
from ucommit.study import Flags, Floats, Ints, Study

Region = tuple[Flags, Flags]


def halves(region: Region, place: Sequence[int]) -> list[Region]:
    """Return the regions in which one unit is on in one hour, and in which it is off."""
    lower, upper = region
    on = lower.copy()
    off = upper.copy()
    on[tuple(place)] = True
    off[tuple(place)] = False
    return [(on, upper), (lower, off)]


def sound_bound(
    relaxation: Relaxation,
    bounds: Sequence[Bound],
    schedule: Schedule,
    audit: Audit,
    notes: list[str],
) -> Bound | None:
    """Return the highest of some bounds whose master holds a checked schedule, with its proof."""
    injections = relaxation.injections
    fleet = relaxation.fleet
    point = ExactPoint(_exact(injections, schedule, audit))
    guard = Guard(lambda _: [point], point.objective(), 100 * fleet.scale, notes)
    for bound in sorted(bounds, key=lambda own: -own.value):
        if bound.proof is None or bound.value == -np.inf:
            break
        leaves = [node["proof"] for node in bound.proof["nodes"] if "proof" in node]
        hour, cut = np.unique(np.hstack([_pairs(leaf) for leaf in leaves]), axis=1)
        cuts = HourCuts(hour, relaxation.normals[cut], relaxation.levels[cut])
        master = MasterProblem(injections, relaxation.cvar, cuts, fleet.lower, fleet.upper)
        objective = master.objective() * fleet.scale + master.constant
        try:
            guard.require_inside(master.model, objective, point, ())
            guard.require_above(bound.value, [point], ())
        except UnsoundError as error:
            report_fault(
                notes, "A bound on the schedule", error, is_proven(relaxation.network.form)
            )
            continue
        proofs = {str(k): relaxation.cuts[k].proof for k in np.unique(cut).tolist()}
        certificate = {"kind": "schedule", "nodes": bound.proof["nodes"], "cuts": proofs}
        return Bound(min(bound.value, audit.objective), certificate)
    return None


def verify_bound(study: Study, stated: float, proof: Mapping[str, Any]) -> None:
    """Raise :class:`RefutedError` unless a certificate proves a bound. No solver is used."""
    fleet = Fleet.of(study)
    injections = Injections(study, fleet)
    cvar = ConditionalValueAtRisk(study, fleet.scale)
    networks: dict[Any, HourProblem] = {}

    @cache
    def proved_cut(k: int) -> Cut:
        own = proof["cuts"][str(k)]
        form = described(own["form"])
        if form not in networks:
            networks[form] = HourProblem(injections, form, "CLARABEL")
        return networks[form].verify(own)

    def leaf_bound(region: Region, leaf: Mapping[str, Any]) -> float:
        hour, cut = _pairs(leaf)
        if np.any((hour < 0) | (hour >= study.hours)):
            raise RefutedError("a cut is for an hour that the study does not have")
        normals = np.reshape([proved_cut(k).normal for k in cut], (len(cut), injections.size))
        levels = np.array([proved_cut(k).level for k in cut])
        cvar.samples.restore(leaf["risk"])
        master = MasterProblem(injections, cvar, HourCuts(hour, normals, levels), *region)
        answer = master.problem("CLARABEL").verify(leaf["certificate"])
        if answer.status == "infeasible":
            return np.inf
        return -np.inf if answer.bound is None else master.in_dollars(answer.bound)

    proved = least_over_leaves(proof, (fleet.lower, fleet.upper), halves, leaf_bound)
    if not is_within(stated, proved):
        raise RefutedError(f"it proves {proved:.9g}, not {stated:.9g}")


def _pairs(leaf: Mapping[str, Any]) -> Ints:
    """Return the hour and the number of each cut in a leaf's master, with shape (2, cuts)."""
    return np.array([leaf["hour"], leaf["cut"]]).astype(int)


def _exact(injections: Injections, schedule: Schedule, audit: Audit) -> ExactSchedule:
    study = injections.study
    dc_count = len(study.network.dc_generators)

    def by_unit(ac: str, dc: str) -> Floats:
        rows = [np.r_[own[ac], own.get(dc, np.zeros(dc_count))] for own in schedule.states]
        return np.array(rows) / study.network.base_mva

    always = np.tile(study.network.dc_generators.in_service, (study.hours, 1))
    p = by_unit("generator_p_mw", "dc_generator_p_mw")
    q = by_unit("generator_q_mvar", "")
    return ExactSchedule(
        injections.of(p, q, schedule.storage, schedule.resources),
        audit.objective - audit.penalty,
        on=np.hstack([schedule.on, always]),
        p=p,
        q=q,
        storage=schedule.storage,
        energy=audit.energy,
        resources=schedule.resources,
    )
