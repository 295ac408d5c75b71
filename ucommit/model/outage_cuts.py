"""Cuts on what an outage must cost in an hour, as a function of the commitment.

After an outage each running unit lies within its limits, whatever its response, and each idle one
gives nothing. So the least violation of the relaxed state, with ``p_min·u ≤ p ≤ p_max·u`` and
likewise for ``q``, is at most the true one. It is convex in ``u``, and its multipliers say which
idle units would help. Bus mismatch counts as a violation, so this serves an outage with no
solution.
"""

from __future__ import annotations

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

from relax import Network
from relax.extension import (
    ConvexProblem,
    Proof,
    RefutedError,
    SoftOutage,
    as_relaxation,
    describe,
    described,
)
from ucommit.model.fleet import Fleet
from ucommit.model.master import MasterProblem, Rows
from ucommit.study import Floats, Study

#: The checker counts no violation below 1e-6 pu, of which a state may have many.
_UNCOUNTED = 1e-5
#: cvxpy numbers its variables from one counter, so only one thread at a time may make any.
_BUILDING = threading.Lock()


@dataclass(frozen=True, eq=False)
class PenaltyCut:
    """``penalty ≥ level - saving·u`` in one hour, in $.

    Attributes:
        outage: The name of the one whose penalty it is. None for that of all outages.
        proof: What :meth:`OutageProblems.verify` makes it from. None if it is only locally true.
    """

    hour: int
    outage: str | None
    level: float
    saving: Floats
    proof: Mapping[str, Any] | None = None

    def at(self, u: Floats) -> float:
        """Return what it charges a commitment of all hours."""
        return float(self.level - self.saving @ u[self.hour])


def penalty_rows(
    master: MasterProblem, cuts: Mapping[int, PenaltyCut], outages: Sequence[str]
) -> Rows:
    """Return some numbered cuts as rows. Each outage has a term, and the last is for the rest."""
    width = master.entries["penalty"].shape[1]
    terms = [
        (np.arange(width) == list(outages).index(own.outage))
        if own.outage
        else np.ones(width, bool)
        for own in cuts.values()
    ]
    return master.penalty_rows(
        [("penalty", k) for k in cuts],
        np.array([own.hour for own in cuts.values()], int),
        np.reshape(terms, (len(cuts), width)),
        np.array([own.level for own in cuts.values()]),
        np.reshape([own.saving for own in cuts.values()], (len(cuts), len(master.fleet))),
    )


@dataclass
class OutageProblems:
    """The subproblems of a study's outages, each compiled when it is first needed.

    Attributes:
        security: The options of :func:`relax.screen`.
        budget: The cuts hold for the schedules in which no outage costs more than this, in $.
    """

    study: Study
    fleet: Fleet
    security: Mapping[str, Any]
    budget: float
    solver: str | None = None
    _compiled: dict[Any, _Subproblem] = field(default_factory=dict)

    def __post_init__(self) -> None:
        options = self.security
        network = _with_every_load(self.study)
        self.outages = {}
        # With a negative loss, a grid could serve its load with no unit left to keep it lit.
        if not _can_gain_power(network):
            self.outages = SoftOutage.among(network, options["contingencies"], options["penalty"])

    def covers(self, hour: int, name: str) -> bool:
        """Say whether the grid stays lit after an outage, whichever units run."""
        if name not in self.outages:
            return False
        outage = self.outages[name]
        count = len(self.study.network.generators)
        lost = [*outage.rows("generator"), *(count + k for k in outage.rows("dc_generator"))]
        demand = self.study.served_load[hour] - self.study.resources.upper[hour].sum()
        return bool(demand - self.study.storage.power.sum() > self.fleet.p_max[lost].clip(0).sum())

    def cut(self, hour: int, name: str, form: Any, u: Floats, seconds: float) -> PenaltyCut | None:
        """Return the highest cut at an hour's commitment, if one is proved."""
        own = self.subproblem(hour, name, form)
        answer = own.problem.solve({own.at: u}, [own.link], seconds)
        made_from = {"hour": hour, "outage": name, "form": describe(as_relaxation(form)), "u": u}
        return own.cut(answer, made_from | {"certificate": answer.certificate})

    def verify(self, proof: Mapping[str, Any]) -> PenaltyCut:
        """Make a cut again from its ``proof``, with no solver."""
        hour = int(proof["hour"])
        if hour not in range(self.study.hours) or not self.covers(hour, proof["outage"]):
            raise RefutedError("a cut is for an outage that the study does not have")
        if proof["u"].shape != (len(self.fleet),) or np.any(np.abs(proof["u"] - 0.5) > 0.5):
            raise RefutedError("a cut is for no commitment of this study")
        own = self.subproblem(hour, proof["outage"], described(proof["form"]))
        answer = own.problem.verify(proof["certificate"], {own.at: proof["u"]}, [own.link])
        if (cut := own.cut(answer, proof)) is None:
            raise RefutedError("a cut has no proof")
        return cut

    def subproblem(self, hour: int, name: str, form: Any) -> _Subproblem:
        """Return the relaxed state after an outage in an hour."""
        key = (hour, name, as_relaxation(form))
        with _BUILDING:
            if key not in self._compiled:
                network = _with_free_units(self.study, hour)
                if self.outages[name].rows("generator"):
                    network = _with_both_limits(network)
                penalty = self.security["penalty"]
                state = SoftOutage(network, self.outages[name], form, penalty, self.budget)
                lost = self.outages[name].rows("generator")
                count = len(self.study.network.generators)
                self._compiled[key] = _Subproblem(state, self.fleet, count, lost, self.solver)
        return self._compiled[key]


class _Subproblem:
    """The least violation of one state, at the commitment ``at``."""

    def __init__(
        self, state: SoftOutage, fleet: Fleet, count: int, lost: list[int], solver: str | None
    ) -> None:
        self.state = state
        self.price = state.price
        self.at = cp.Parameter(len(fleet))
        u = cp.Variable(len(fleet))
        self.link = u - self.at == 0
        runs = cp.multiply(~np.isin(np.arange(count), lost), u[:count])
        constraints = [self.link]
        for power, least, most in (
            (state.generator_p, fleet.p_min, fleet.p_max),
            (state.generator_q, fleet.q_min, fleet.q_max),
        ):
            constraints.append(power[:count] >= cp.multiply(least[:count], runs))
            constraints.append(power[:count] <= cp.multiply(most[:count], runs))
        self.problem = ConvexProblem(
            state.violation, constraints, models=[state.model], ranges={u: (0, 1)}, solver=solver
        )

    def cut(self, answer: Proof, proof: Mapping[str, Any]) -> PenaltyCut | None:
        if answer.status != "solved" or answer.bound is None:
            return None
        saving = self.price * answer.read[0]
        level = self.price * (answer.bound - _UNCOUNTED) + saving @ proof["u"]
        return PenaltyCut(int(proof["hour"]), proof["outage"], float(level), saving, proof)


def _with_every_load(study: Study) -> Network:
    """Return the network with a load at each place that has one, or a device, in any hour."""
    network = study.network
    count = len(network.buses)
    is_used = np.array(study.p_load.any(axis=0))
    is_used[:count] |= study.q_load.any(axis=0)
    is_used[np.r_[study.storage.place, study.resources.place]] = True
    return replace(
        network,
        buses=network.buses.replace(p_load=is_used[:count]),
        dc_buses=network.dc_buses.replace(p_load=is_used[count:]),
    )


def _can_gain_power(network: Network) -> bool:
    branches = network.branches
    lines = network.dc_lines
    losses = [
        *(own[branches.in_service] for own in (branches.r, branches.g_from, branches.g_to)),
        network.buses.g_shunt[network.buses.in_service],
        (lines.loss_fixed + lines.loss_linear * lines.p_min.clip(-1e9))[lines.in_service],
    ]
    return bool(np.any(np.concatenate(losses) < 0))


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


def _with_free_units(study: Study, hour: int) -> Network:
    """Return an hour's network, in which a unit may give nothing and each device is a unit too."""
    storage = study.storage
    resources = study.resources
    idle = (np.zeros(len(own.name)) for own in (storage, resources))
    network = study.network_with(hour, study.network.generators.in_service, *idle)
    units = network.generators
    units = units.replace(
        **{name: getattr(units, name).clip(max=0) for name in ("p_min", "q_min")},
        **{name: getattr(units, name).clip(0) for name in ("p_max", "q_max")},
    )
    place = np.r_[storage.place, resources.place]
    least = np.r_[-storage.power, resources.lower[hour]]
    most = np.r_[storage.power, resources.upper[hour]]
    ac = place < len(network.buses)
    return replace(
        network,
        generators=units.append(
            ac.sum(), bus=place[ac], p_min=least[ac], p_max=most[ac], q_min=0.0, q_max=0.0
        ),
        dc_generators=network.dc_generators.append(
            (~ac).sum(), dc_bus=place[~ac] - len(network.buses), p_min=least[~ac], p_max=most[~ac]
        ),
    )
