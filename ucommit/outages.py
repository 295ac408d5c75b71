"""The outages that a schedule is secured against, and how an hour's are solved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

import relax
from relax import Outage
from relax.extension import PENALTY, has_go_objective, select_outages, with_options
from ucommit.study import Study

#: The options of :func:`relax.scopf` that change what an outage is judged by.
RULES = ("corrective", "redispatch_price", "limits", "overload_tolerance")


def under_rules(study: Study, options: Mapping[str, Any]) -> Study:
    """Return a study whose network has the corrective controls and the limits of some options."""
    network = with_options(
        study.network, {name: options[name] for name in RULES if name in options}
    )
    if network is study.network:
        return study
    controls = network.corrective
    per_step = {name: study.step_hours * getattr(controls, name) for name in ("up", "down")}
    return replace(study, network=replace(network, corrective=replace(controls, **per_step)))


@dataclass(frozen=True, eq=False)
class Outages:
    """Those of one study.

    Attributes:
        contingencies: As for :func:`relax.scopf`.
        penalty: In $ for each MVA of violation and each step, or None for the default.
    """

    study: Study
    contingencies: str | None
    penalty: float | None

    @classmethod
    def recorded(cls, study: Study, options: Mapping[str, Any]) -> Outages | None:
        """Return those that a result's options name, if it has any."""
        record = options.get("security")
        return record and cls(study, record["contingencies"], record["penalty"])

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of :func:`relax.scopf`, as a result records them."""
        return {"contingencies": self.contingencies, "penalty": self.penalty}

    @cached_property
    def by_name(self) -> dict[str, Outage]:
        """All of them. An hour's own list may lack those of its idle units."""
        outages, _ = select_outages(self.study.network, self.contingencies)
        return {outage.name: outage for outage in outages}

    @property
    def price(self) -> float:
        """Of a violation, in $ per unit."""
        return (PENALTY if self.penalty is None else self.penalty) * self.study.network.base_mva

    @property
    def has_one_price(self) -> bool:
        """Whether that is what every violation costs. GO's objective has prices of its own."""
        return not has_go_objective(self.study.network, self.penalty)

    @property
    def has_no_negative_losses(self) -> bool:
        """Whether the grid needs at least its load from its sources, as the proofs assume."""
        network = self.study.network
        branches = network.branches
        lines = network.dc_lines
        losses = [
            *(own[branches.in_service] for own in (branches.r, branches.g_from, branches.g_to)),
            network.buses.g_shunt[network.buses.in_service],
            (lines.loss_fixed + lines.loss_linear * lines.p_min.clip(-1e9))[lines.in_service],
        ]
        return bool(np.all(np.concatenate(losses) >= 0))

    def settings_of_an_hour(self, settings: relax.Settings) -> relax.Settings:
        """Return those of one hour's run. Whether a job is small depends on all of the hours."""
        small = settings.outages.plain_up_to_nodes // self.study.hours
        outages = replace(settings.outages, plain_up_to_nodes=small)
        return settings.replace(penalty=self.penalty, outages=outages)
