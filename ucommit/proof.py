"""Prove a schedule's bound, or that there is no schedule, again from a certificate.

The certificate is a tree of regions of the commitment. Each leaf has the multipliers of a master,
and names the cuts that have one. Each cut has the vectors of the subproblem that proves it.

Cuts from outages hold only for schedules in which no outage costs more than a budget. Any other
schedule costs at least that budget plus a floor, which is a bound with no such cuts.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from relax.extension import (
    LinearProblem,
    RefutedError,
    described,
    is_within,
    least_over_leaves,
    parse_proof,
)
from ucommit import proof_records as records
from ucommit.model.adequacy import Adequacy
from ucommit.model.copper_plate import balance_cuts, is_copper_plate
from ucommit.model.cvar import ConditionalValueAtRisk
from ucommit.model.fleet import Fleet
from ucommit.model.flow_limits import FlowLimits
from ucommit.model.hour import Cut, HourProblem
from ucommit.model.injections import Injections
from ucommit.model.master import MasterProblem, Rows
from ucommit.model.network_cuts import excludes_hour
from ucommit.model.plan import Region
from ucommit.model.relaxed_outages import RelaxedOutages
from ucommit.model.rounding import rounded, rounded_violation
from ucommit.model.violation_cuts import HourAndOutage, ViolationCuts
from ucommit.outages import Outages
from ucommit.study import Ints, Study


def halves(region: Region, place: Sequence[int]) -> list[Region]:
    """Return the regions in which one unit is on in one hour, and in which it is off."""
    lower, upper = region
    hour, unit = place
    on = lower.copy()
    off = upper.copy()
    on[hour, unit] = True
    off[hour, unit] = False
    return [(on, upper), (lower, off)]


def verify_bound(
    study: Study,
    outages: Outages | None,
    set_aside: Collection[HourAndOutage],
    stated: float,
    proof: Any,
) -> None:
    """Raise :class:`RefutedError` unless a certificate proves a bound. No solver is used.

    Args:
        outages, set_aside: Those whose penalty counts, and the hours in which some of them do not.
    """
    proved = _Verifier(study, outages, set_aside).bound(parse_proof(records.ScheduleBound, proof))
    if not is_within(stated, proved):
        raise RefutedError(f"it proves {proved:.9g}, not {stated:.9g}")


def verify_infeasible(study: Study, proof: Any) -> None:
    """Raise :class:`RefutedError` unless a certificate proves that there is no schedule."""
    verifier = _Verifier(study)
    record = parse_proof(records.Infeasibility, proof)
    if record["kind"] == "schedule":
        if verifier.bound(record) < np.inf:
            raise RefutedError("it leaves some commitment possible")
        return

    hour = record["hour"]
    if hour >= study.hours:
        raise RefutedError("it is about an hour that the study does not have")
    if record["kind"] == "no state":
        verifier.network(record["solve"]).verify_refusal(record["solve"], hour)
        return

    cut = verifier.cut(record["cut"])
    level = verifier.injections.parts.levels_in(hour, cut.part, cut.level)
    if not excludes_hour(verifier.injections, hour, cut.normal[None], level[None])[0]:
        raise RefutedError(f"its cut does not exclude hour {hour + 1}")


class _Verifier:
    """Builds each model of a study again, once, for the records that are about it."""

    def __init__(
        self,
        study: Study,
        outages: Outages | None = None,
        set_aside: Collection[HourAndOutage] = (),
    ) -> None:
        self._outages = outages
        self._set_aside = set_aside
        self.fleet = Fleet.of(study)
        self.injections = Injections(study, self.fleet)
        self.study = self.injections.study
        self._cvar = ConditionalValueAtRisk(self.study, self.fleet.scale)
        self._flow_limits = FlowLimits.of(study)
        self._networks: dict[Any, HourProblem] = {}
        self._masters: dict[Any, tuple[MasterProblem, LinearProblem]] = {}

    def network(self, solve: records.HourSolve) -> HourProblem:
        key = described(solve["form"]), solve.get("part", 0), "offers" in solve
        form, part, has_offers = key
        if part not in self.injections.live_parts:
            raise RefutedError("a cut is for a part that the grid does not have")
        if has_offers and not len(self.study.resources.name):
            raise RefutedError("a cut is for resources that the study does not have")
        if key not in self._networks:
            self._networks[key] = HourProblem(
                self.injections, form, "CLARABEL", part=part, has_offers=has_offers
            )
        return self._networks[key]

    def cut(self, record: Any) -> Cut:
        if "balance" not in record:
            return self.network(record).verify(record)
        if not is_copper_plate(self.study.network):
            raise RefutedError("a cut takes the grid for a single bus")
        return balance_cuts()[record["balance"]]

    def bound(self, proof: records.ScheduleBound) -> float:
        """Return what the trees of a certificate prove, in $."""
        cuts = {int(k): self.cut(own) for k, own in proof["cuts"].items()}
        roundings = {
            int(k): rounded(self.injections, cuts[own["cut"]], own)
            for k, own in proof["rounded"].items()
        }
        budget = proof.get("budget", 0.0)

        def least(tree: records.Regions, charged: Mapping[str, Any]) -> float:
            violations, number = self._violation_cuts(charged, budget)

            def prove(region: Region, leaf: records.MasterSolve) -> float:
                hour, cut = leaf["hour"], leaf["cut"]
                if hour.shape != cut.shape or np.any(hour >= self.injections.states):
                    raise RefutedError("a cut is for an hour that the study does not have")

                master, problem = self._master(leaf["risk"], len(violations.outages), budget)
                stated = [
                    master.network_rows(hour, cut, [cuts[k] for k in cut.tolist()]),
                    master.rounded_rows({k: roundings[k] for k in leaf["rounded"].tolist()}),
                    self._violation_rows(master, violations, number, leaf),
                ]
                stated += [self._flow_rows(master, leaf["flows"])] if "flows" in leaf else []
                restriction = master.restriction(region, stated)
                return master.in_dollars(problem.verify(leaf["certificate"], restriction))

            return least_over_leaves(tree, (self.fleet.lower, self.fleet.upper), halves, prove)

        if not proof.get("penalties"):
            return least(proof, {})
        return min(least(proof, proof["penalties"]), least(proof["floor"], {}) + budget)

    def _violation_cuts(
        self, proofs: Mapping[str, Any], budget: float
    ) -> tuple[ViolationCuts, dict[int, int]]:
        """Make some cuts on outages again. Also return where each of their numbers now is."""
        pool = ViolationCuts(self.injections)
        number: dict[int, int] = {}
        if not proofs:
            return pool, number
        if self._outages is None:
            raise RefutedError("it charges for outages that the objective does not")

        pool.price = self._outages.price
        pool.set_aside = set(self._set_aside)
        relaxed = RelaxedOutages(self.injections, self._outages, budget, "CLARABEL")
        adequacy = Adequacy(self.injections, self._outages)
        for name, record in sorted(proofs.items(), key=lambda item: int(item[0])):
            if "divisor" in record:
                cut = rounded_violation(pool, record | {"cut": number[record["cut"]]})
            else:
                cut = (adequacy if "place" in record else relaxed).verify(record)
            number[int(name)] = len(pool.cuts)
            pool.add([cut])
        return pool, number

    def _violation_rows(
        self,
        master: MasterProblem,
        pool: ViolationCuts,
        number: Mapping[int, int],
        leaf: records.MasterSolve,
    ) -> Rows:
        hour = leaf.get("penalty_hours", np.zeros(0, int))
        cut = np.array([number.get(k, -1) for k in leaf["penalties"].tolist()], int)
        is_known = hour.shape == cut.shape and np.all((cut >= 0) & (hour < self.study.hours))
        if not (is_known and pool.in_force()[hour, cut].all()):
            raise RefutedError("it charges for an outage with no cut that holds there")
        return master.violation_rows(pool, hour, cut, np.ones(len(cut)))

    def _flow_rows(self, master: MasterProblem, listed: Ints) -> Rows:
        if self._flow_limits is None:
            raise RefutedError("it limits flows in a study that has no dc network")
        return self._flow_limits.rows(master, listed.reshape(-1, 4))

    def _master(
        self, samples: records.Samples, outages: int, budget: float
    ) -> tuple[MasterProblem, LinearProblem]:
        key = (outages, *(np.asarray(own).tobytes() for own in samples.values()))
        if key not in self._masters:
            self._cvar.samples.restore(samples)
            master = MasterProblem(self.injections, self._cvar, outages=outages, budget=budget)
            self._masters[key] = master, master.compile()
        return self._masters[key]
