"""Decide what a run will do, from its settings and the size of its study, before any work."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

import relax
from relax import Strategy
from relax.extension import is_approximation, name_of
from ucommit.model.copper_plate import is_copper_plate
from ucommit.model.fleet import Fleet
from ucommit.search.commitment import Allowance
from ucommit.search.methods import Method, MixedInteger, Paper, Reweighted
from ucommit.search.reweighting import Reweighting
from ucommit.settings import Settings
from ucommit.study import Study


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CommitmentStrategy(Strategy):
    """The strategy of :func:`ucommit.solve`.

    Attributes:
        sifts: The whole master is too slow to be solved more than once.
        stronger_form: Makes the cuts that narrow a gap and those of outages, if there is one.
        hourly: The settings of each hour's search for a secure dispatch.
        searching, securing, branching: The work that the searches of neighbourhoods get, without
            outages and with them, and that branching gets.
    """

    method: Method
    sifts: bool
    stronger_form: str | None
    hourly: relax.Settings
    searching: Allowance
    securing: Allowance
    branching: Allowance

    @property
    def steps(self) -> list[str]:
        """A sentence for each step."""
        settings = self.settings
        cuts = (
            f"cuts from the {name_of(settings.form)} model" if self.size["branches"] else "one bus"
        )
        steps = [
            "Make a first schedule by priority list.",
            f"Solve the relaxation{' by sifting' if self.sifts else ''}, with {cuts}.",
            f"{self.method.description}.",
            f"Dispatch each hour exactly{', and repair what fails' if settings.repair else ''}.",
        ]
        if settings.unsecurable == "set-aside":
            steps.append("Set aside each hour's outages that are insecure with every unit at hand.")
        if settings.n_1:
            rounds = settings.effort.security_rounds
            steps.append(f"Secure each hour and choose again with its cuts, up to {rounds} times.")
            steps.append("Add units for what is still insecure, and try to stop each of them.")
        if not is_approximation(settings.form) and not self.sifts:
            stronger = "add SDP cuts, and " if self.stronger_form else ""
            steps.append(f"While the gap is above {settings.target_gap:g} %, {stronger}branch.")
        return steps


def size_of_study(study: Study) -> dict[str, int]:
    """Return all that a strategy depends on. A copper plate has no branches."""
    fleet = Fleet.of(study)
    network = study.network
    return {
        "commitments": int(np.sum(fleet.upper & ~fleet.lower)),
        "buses": len(network.buses),
        "branches": 0 if is_copper_plate(network) else max(len(network.branches), 1),
    }


def choose_strategy(size: Mapping[str, int], settings: Settings) -> CommitmentStrategy:
    """Return the strategy for so many ``commitments`` to choose, ``buses`` and ``branches``."""
    effort = settings.effort
    has_network = size["branches"] > 0
    sifts = size["commitments"] > effort.sift_above
    affords_sdp = has_network and size["buses"] <= effort.sdp_up_to_buses

    as_published = settings.method == "paper"
    reweighting = Reweighting(
        settings.weight,
        settings.sigma,
        as_published,
        effort,
        settings.starts,
        settings.seed,
        settings.reweighting,
    )
    form = "sdp" if settings.form == "soc" else settings.form
    methods: dict[str, Method] = {
        "reweighted": Reweighted(reweighting),
        "paper": Paper(reweighting, form, settings.trace_weight),
        "milp": MixedInteger(),
    }
    on_one_bus = Allowance(effort.search_effort, effort.least_seconds, effort.short_search_seconds)
    on_a_network = Allowance(effort.network_effort, effort.least_seconds)
    return CommitmentStrategy(
        problem="commitment",
        size=size,
        settings=settings,
        method=methods[settings.method],
        sifts=sifts,
        stronger_form="sdp" if affords_sdp and settings.form == "soc" else None,
        hourly=_hourly(settings),
        searching=on_a_network if has_network else on_one_bus,
        securing=Allowance(effort.security_effort, effort.least_seconds),
        branching=Allowance(effort.branching_effort, effort.least_seconds),
    )


def _hourly(settings: Settings) -> relax.Settings:
    """Sparse cuts take half the rounds from a start that is near, but find actions less surely."""
    hourly = settings.hourly
    is_usual = (hourly.method, hourly.cuts) == ("benders", "auto") and hourly.master in (
        "ac",
        "auto",
    )
    return hourly.replace(cuts="sparse") if is_usual and not settings.corrective else hourly
