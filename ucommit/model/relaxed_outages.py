"""Proven cuts on an outage's violation, from the relaxed state after it.

The loads and the devices stay as they are, and so does a unit that takes no part in AGC. Any other
running unit lies within its limits, an idle one gives nothing, and those of an island all move the
same way. The least violation of that state is at most the true one, and is convex in the hour's
point. Its multipliers thus give a cut that holds in every hour. Bus mismatch counts as a violation,
so this serves an outage with no solution too.

A cut at a point that is far from secure is far from the secure ones too. So the subproblem may also
move its point a part λ of the way to a secure one, and pays ``κ·λ`` for that. It then stops where
the violation ends, and cuts there. Since λ may be zero, its value is still at most the violation.
"""

from __future__ import annotations

import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from relax import Network, Outage
from relax.extension import (
    ConvexProblem,
    Proof,
    RefutedError,
    SoftOutage,
    as_relaxation,
    describe,
    described,
)
from ucommit.model.injections import Injections
from ucommit.model.violation_cuts import ViolationCut
from ucommit.outages import Outages
from ucommit.study import Flags, Floats

#: The checker counts no violation below 1e-6 pu, of which a state may have many.
_UNCOUNTED = 1e-5
#: κ, in per unit: about the violation at which a cut is better made nearer to the secure point.
_RETREAT = 0.5
#: cvxpy numbers its variables from one counter, so only one thread at a time may make any.
_BUILDING = threading.Lock()


class RelaxedOutages:
    """The subproblems of a study's outages, each compiled when it is first needed.

    Attributes:
        budget: The cuts hold for the schedules in which no outage costs more than this, in $.
    """

    def __init__(
        self, injections: Injections, outages: Outages, budget: float, solver: str | None = None
    ) -> None:
        self.injections = injections
        self.outages = outages
        self.budget = budget
        self._solver = solver
        self._compiled: dict[Any, _Subproblem] = {}
        self._network = _with_free_units(injections)
        self._whole: dict[str, Outage] = {}
        # With a negative loss, a grid could serve its load with no unit left to keep it lit.
        if outages.has_no_negative_losses:
            listed = list(outages.by_name.values())
            self._whole = SoftOutage.among(self._network, listed, outages.penalty)

    def hours_of(self, name: str) -> Flags:
        """Flag the hours in which the grid stays whole and lit after an outage, whatever runs."""
        study = self.injections.study
        fleet = self.injections.fleet
        if name not in self._whole:
            return np.zeros(study.hours, bool)
        demand = study.served_load - study.resources.upper.sum(axis=1) - study.storage.power.sum()
        return demand > fleet.p_max[fleet.lost_in(self._whole[name], study)].clip(0).sum()

    def cut(
        self, name: str, form: Any, point: Floats, secure: Floats, seconds: float
    ) -> ViolationCut | None:
        """Return a cut between an hour's point and a secure one, if one is proved."""
        subproblem = self._subproblem(name, form)
        values = {subproblem.at: point, subproblem.way: secure - point}
        answer = subproblem.problem.solve(values, [subproblem.link], seconds)
        made_from: dict[str, Any] = {"outage": name, "form": describe(as_relaxation(form))}
        made_from |= {"point": point, "secure": secure, "certificate": answer.certificate}
        return self._cut(answer, made_from)

    def work_of(self, name: str, form: Any) -> float:
        """Return what one such cut counts for, in nominal seconds."""
        return self._subproblem(name, form).problem.work

    def verify(self, proof: Mapping[str, Any]) -> ViolationCut:
        """Make a cut again from its ``proof``, with no solver."""
        point, secure = proof["point"], proof["secure"]
        if proof["outage"] not in self._whole:
            raise RefutedError("a cut is for an outage that the study does not have")
        if {point.shape, secure.shape} != {(self.injections.point_size,)}:
            raise RefutedError("a cut is for no point of this study")
        subproblem = self._subproblem(proof["outage"], described(proof["form"]))
        values = {subproblem.at: point, subproblem.way: secure - point}
        answer = subproblem.problem.verify(proof["certificate"], values, [subproblem.link])
        if (cut := self._cut(answer, proof)) is None:
            raise RefutedError("a cut has no proof")
        return cut

    def state(self, name: str, form: Any, injection: cp.Expression) -> SoftOutage:
        """Return the relaxed state after an outage, given what the devices and the loads inject."""
        injections = self.injections
        network = self._network
        outage = self._whole[name]
        if outage.rows("generator"):
            network = _with_both_limits(network)
        places = len(injections.parts.of_place)
        load = 1.0 * injections.is_used
        fed = injection + load
        size = np.abs(injections.point_range[:, 2 * len(injections.fleet) :]).max(axis=0) + load
        reactive = np.pad(size[places:], (0, 2 * places - injections.size))
        return SoftOutage(
            network,
            outage,
            form,
            self.outages.penalty,
            self.budget,
            injection=(fed[:places], fed[places:]),
            largest_injection=np.hypot(size[:places], reactive),
        )

    def _subproblem(self, name: str, form: Any) -> _Subproblem:
        key = (name, as_relaxation(form))
        with _BUILDING:
            if key not in self._compiled:
                self._compiled[key] = _Subproblem(self, name, form, self._solver)
        return self._compiled[key]

    def _cut(self, answer: Proof, proof: Mapping[str, Any]) -> ViolationCut | None:
        if answer.status != "solved" or answer.bound is None:
            return None
        slopes = -answer.read[0]
        constant = float(answer.bound - _UNCOUNTED - slopes @ proof["point"])
        name = proof["outage"]
        return ViolationCut(name, constant, slopes, self.hours_of(name), proof=proof)


class _Subproblem:
    """The least violation of one state, from the point ``at`` along ``way``."""

    def __init__(self, relaxed: RelaxedOutages, name: str, form: Any, solver: str | None) -> None:
        injections = relaxed.injections
        fleet = injections.fleet
        network = injections.study.network
        count = len(network.generators)
        self.at = cp.Parameter(injections.point_size)
        point = cp.Variable(injections.point_size)
        self.way = cp.Parameter(injections.point_size)
        retreat = cp.Variable()
        self.link = point - self.at - retreat * self.way == 0
        state = relaxed.state(name, form, point[2 * len(fleet) :])

        outage = relaxed.outages.by_name[name]
        is_left = ~fleet.lost_in(outage, injections.study)[:count]
        runs = cp.multiply(is_left, point[:count])
        constraints = [self.link, retreat >= 0, retreat <= 1]
        for power, least, most in (
            (state.generator_p, fleet.p_min, fleet.p_max),
            (state.generator_q, fleet.q_min, fleet.q_max),
        ):
            constraints.append(power >= cp.multiply(least[:count], runs))
            constraints.append(power <= cp.multiply(most[:count], runs))
        is_corrective = "generators" in network.corrective.reach
        may_move = (network.generators.participation > 0) | is_corrective
        if (held := np.flatnonzero(is_left & ~may_move & (fleet.p_max > fleet.p_min)[:count])).size:
            constraints.append(state.generator_p[held] == point[len(fleet) + held])
        ranges = {point: tuple(injections.point_range), retreat: (0, 1)}
        if not is_corrective:
            falls = cp.Variable(count)
            ranges[falls] = (0, (fleet.p_max.clip(0) - fleet.p_min.clip(max=0))[:count])
            constraints += _one_way(injections, outage, state, point, falls)
        self.problem = ConvexProblem(
            state.violation + _RETREAT * retreat,
            constraints,
            models=[state.model],
            ranges=ranges,
            solver=solver,
        )


def _one_way(
    injections: Injections,
    outage: Outage,
    state: SoftOutage,
    point: cp.Variable,
    falls: cp.Variable,
) -> list[cp.Constraint]:
    """State that AGC moves all units of an island the same way.

    If some of them fall, none rises. So together they fall by no more than the intact losses L, the
    shortage e, and what the units elsewhere can make up:

        Σ max(p - p', 0) ≤ L + e + Σ (p_max·u - p)
    """
    fleet = injections.fleet
    count = falls.size
    u = point[: len(fleet)]
    p = point[len(fleet) : 2 * len(fleet)]
    fed = point[2 * len(fleet) :][: len(injections.parts.of_place)]
    losses = cp.sum(p) + cp.sum(fed)

    is_lost = fleet.lost_in(outage, injections.study)
    # A lost unit that was drawing power makes room too.
    reach = np.where(is_lost, (-fleet.p_min).clip(0), fleet.p_max)
    room = cp.multiply(reach, u) - cp.multiply(~is_lost, p)
    island = np.pad(state.island, (0, len(fleet) - count), constant_values=-1)
    island[is_lost] = -1
    members = 1.0 * (np.unique(island[island >= 0])[:, None] == island)

    most = losses + state.shortage + (1 - members) @ room + _UNCOUNTED
    return [falls >= 0, falls >= p[:count] - state.generator_p, members[:, :count] @ falls <= most]


def _with_free_units(injections: Injections) -> Network:
    """Return the network in which a unit may give nothing, and each place in use has a load."""
    network = injections.study.network
    count = len(network.buses)
    places = count + len(network.dc_buses)
    load = 1.0 * injections.is_used
    units = network.generators
    return replace(
        network,
        buses=network.buses.replace(p_load=load[:count], q_load=load[places:]),
        dc_buses=network.dc_buses.replace(p_load=load[count:places]),
        generators=units.replace(
            **{name: getattr(units, name).clip(max=0) for name in ("p_min", "q_min")},
            **{name: getattr(units, name).clip(0) for name in ("p_max", "q_max")},
        ),
    )


def _with_both_limits(network: Network) -> Network:
    """Let the wider of each normal and emergency limit apply after an outage.

    The outage of an idle unit does not happen, and the intact state then has to pass for it.
    """
    buses = network.buses
    lines = {name: getattr(network, name) for name in ("branches", "dc_branches")}
    return replace(
        network,
        buses=buses.replace(
            margin_below=buses.margin_below.clip(0), margin_above=buses.margin_above.clip(0)
        ),
        **{
            name: own.replace(emergency_rating=np.maximum(own.rating, own.emergency_rating))
            for name, own in lines.items()
        },
    )
