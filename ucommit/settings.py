"""One record of everything that a user can choose about a run of unit commitment."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from relax import InputError
from relax.extension import Tuning, require_choice, require_relaxation

METHODS = ("reweighted", "paper", "milp")


@dataclass(frozen=True, kw_only=True)
class EffortSettings(Tuning):
    """The thresholds that change what the search does.

    Attributes:
        reweighting_steps: The most steps of Algorithm 1.
        first_weight, weight_growth: By default the weight starts at this part of the paper's, and
            is multiplied by this each step.
        repairs, security_rounds: The most repairs of a commitment, and the most rounds of ``n_1``.
        local_effort, branching_effort, most_solves: Local changes and branching get these many
            solves over the number of commitments, up to a limit.
        sdp_up_to_buses: Up to this size, SDP cuts are added if the SOC relaxation leaves too wide a
            gap.
        rough_above_buses: Above this size an hour is first solved to about five digits.
        all_kinks_up_to: With more samples times sites than this in an hour, the master holds only
            the kinks that matter.
    """

    reweighting_steps: int = 12
    first_weight: float = 0.02
    weight_growth: float = 3.0
    repairs: int = 6
    security_rounds: int = 5
    local_effort: int = 20_000
    branching_effort: int = 60_000
    most_solves: int = 40
    sdp_up_to_buses: int = 150
    rough_above_buses: int = 1000
    all_kinks_up_to: int = 2000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options and thresholds of a run. Give it to :func:`solve` as ``settings=``.

    Each field but ``effort`` is the keyword of the same name, which overrides it.
    """

    form: Any = "soc"
    method: str = "reweighted"
    n_1: bool = False
    penalty: float | None = None
    unsecurable: str = "penalise"
    target_gap: float = 0.3
    weight: float | None = None
    sigma: float = 1e-3
    starts: int = 0
    repair: bool = True
    solver: str | None = None
    time_limit: float | None = None
    seed: int = 0
    effort: EffortSettings = EffortSettings()

    def __post_init__(self) -> None:
        require_relaxation("form", self.form, "dc", "lac")
        require_choice("method", self.method, METHODS)
        require_choice("unsecurable", self.unsecurable, ("penalise", "set-aside"))
        for name in ("target_gap", "weight", "sigma", "time_limit"):
            value = getattr(self, name)
            if value is not None and not 0 < value < np.inf:
                raise InputError(f"{name} must be a finite number above zero, not {value}.")
        if not all(isinstance(value, int) and value >= 0 for value in (self.starts, self.seed)):
            raise InputError("starts and seed must be whole numbers of 0 or more.")
        if not isinstance(self.effort, EffortSettings):
            raise InputError("Settings.effort must be a ucommit.EffortSettings.")

    def replace(self, **changes: Any) -> Settings:
        """Return the record with some fields changed."""
        return replace(self, **changes)
