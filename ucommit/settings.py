"""One record of everything that a user can choose about a run of unit commitment."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import relax
from relax import InputError
from relax.extension import Tuning, changes_from_default, require_choice, require_relaxation

METHODS = ("reweighted", "paper", "milp")
#: An hour is searched many times, each from near its answer. So it takes one descent, and
#: leaves it to the final check to find the least mismatch of an outage with no power flow.
_HOURLY = relax.Settings(
    master="ac",
    search=relax.SearchSettings(explicit_passes=0, warm_radius=0.25),
    outages=relax.OutageSettings(subproblem_up_to_nodes=0),
    set_aside=relax.SetAsideSettings(early_proofs=3, remedy_steps=0),
)
#: The options of an hour that belong to the whole schedule.
_OF_THE_SCHEDULE = (
    "objective penalty unsecurable corrective redispatch_price limits overload_tolerance "
    "bound target_gap delta_range time_limit"
)


@dataclass(frozen=True, kw_only=True)
class EffortSettings(Tuning):
    """The thresholds that change what the search does.

    Attributes:
        reweighting_steps: The most steps of Algorithm 1.
        first_weight, weight_growth: By default the weight starts at this part of the paper's, and
            is multiplied by this each step.
        reweighting_loss: By default the steps also end once the cost has risen by this part.
        rounding_rounds: The most rounds of rounded cuts after each relaxed solve.
        diving_effort, diving_seconds: A dive fixes few units at a time for this many times the work
            that the relaxation took, or for so many nominal seconds if that is more. Then it
            hurries.
        free_dives: After so many hurried steps, it starts no unit that is not fractional already.
        repairs, security_rounds: The most repairs of a commitment, and the most rounds of ``n_1``.
        other_commitments: If the repairs fail, so many other commitments are tried.
        kept_reserve: In the exact dispatch, a plan with reserve to spare keeps up to this many
            times what is required.
        reserve_overshoot: If that dispatch lacks reserve, the next plan has more by this many times
            what it lacked.
        sift_above: With more commitments than this to choose, the relaxation is solved by sifting.
        doubtful_commitments: The most that one mixed-integer search may change.
        doubtful_hours, searched_hours: It frees so many hours around each commitment that the
            relaxation disagrees with, and later each span of so many hours, and of twice as many.
        spare_capacity: On a network, it leaves this part of the output unused, for losses.
        search_cuts: Each of its hours gets so many cuts from near the relaxed optimum, from near
            the best schedule, and from commitments that have failed.
        search_nodes, search_rounds: The most nodes of such a search, and the most times that it is
            repeated with the cuts of its answer.
        search_effort, network_effort, security_effort, branching_effort, least_seconds: Those
            searches on one bus, on a network and in each round of ``n_1``, and later branching, get
            these many times the work that the relaxation took, but no less than so many nominal
            seconds.
        short_search_seconds: On one bus, the searches get twice that while it is under this.
        most_regions: Branching solves at most so many regions, as the certificate holds each.
        tried_stops: After a repair for outages, so many of the added units are tried without.
        bound_outages, outage_seconds: With ``n_1``, the relaxed states of at most so many outages
            enter the bound, and get so many nominal seconds.
        sdp_up_to_buses: Up to this size, SDP cuts are added if the SOC relaxation leaves too wide a
            gap.
        weak_form: They are added before any commitment is chosen, if a few hours of the relaxed
            optimum cost this part more with them.
        round_seconds: With recourse, a round of cuts takes only as many scenarios of each hour as
            so many nominal seconds allow, but at least two.
        rough_above_buses: Above this size an hour is first solved to about five digits.
        all_samples_up_to: Up to this many samples times sites times hours, the master holds every
            sample from the start, and so never loses its basis.
        all_kinks_up_to: With more samples times sites than this in an hour, the master holds only
            the kinks that matter.
    """

    reweighting_steps: int = 12
    first_weight: float = 0.02
    weight_growth: float = 3.0
    reweighting_loss: float = 0.001
    rounding_rounds: int = 20
    diving_effort: float = 1.0
    diving_seconds: float = 8.0
    free_dives: int = 2
    repairs: int = 6
    security_rounds: int = 5
    other_commitments: int = 20
    kept_reserve: float = 1.5
    reserve_overshoot: float = 1.5
    sift_above: int = 25_000
    doubtful_commitments: int = 1000
    doubtful_hours: int = 3
    searched_hours: int = 6
    spare_capacity: float = 0.003
    search_cuts: int = 15
    search_nodes: int = 100
    search_rounds: int = 3
    search_effort: float = 6.0
    network_effort: float = 1.5
    security_effort: float = 2.5
    branching_effort: float = 1.5
    least_seconds: float = 2.0
    short_search_seconds: float = 36.0
    most_regions: int = 2000
    tried_stops: int = 6
    bound_outages: int = 12
    outage_seconds: float = 150.0
    sdp_up_to_buses: int = 150
    weak_form: float = 0.01
    round_seconds: float = 5.0
    rough_above_buses: int = 1000
    all_samples_up_to: int = 3000
    all_kinks_up_to: int = 2000


@dataclass(frozen=True, kw_only=True, repr=False)
class Settings:
    """The options and thresholds of a run. Give it to :func:`solve` as ``settings=``.

    Each of the first fields is the keyword of the same name, which overrides it.

    Attributes:
        effort: The thresholds of the search for a commitment.
        hourly: With ``n_1``, how each hour is secured: the method, the cuts, the filter, the engine
            and the thresholds of :func:`relax.scopf`. Without corrective controls, ``cuts="auto"``
            is ``"sparse"`` at every size.
    """

    form: Any = "soc"
    method: str = "reweighted"
    n_1: bool = False
    penalty: float | None = None
    unsecurable: str = "penalise"
    corrective: Any = None
    redispatch_price: Any = None
    limits: str = "all"
    overload_tolerance: float = 0.0
    target_gap: float = 0.3
    weight: float | None = None
    sigma: float = 1e-3
    reweighting: Any = None
    trace_weight: float | None = None
    starts: int = 0
    repair: bool = True
    solver: str | None = None
    time_limit: float | None = None
    seed: int = 0
    effort: EffortSettings = EffortSettings()
    hourly: relax.Settings = _HOURLY

    def __post_init__(self) -> None:
        require_relaxation("form", self.form, "dc", "lac")
        require_choice("method", self.method, METHODS)
        require_choice("unsecurable", self.unsecurable, ("penalise", "set-aside"))
        for name in ("target_gap", "weight", "sigma", "time_limit"):
            value = getattr(self, name)
            if value is not None and not 0 < value < np.inf:
                raise InputError(f"{name} must be a finite number above zero, not {value}.")
        if self.trace_weight is not None and not 0 <= self.trace_weight < np.inf:
            raise InputError(f"trace_weight must be 0 or more, not {self.trace_weight}.")
        if self.trace_weight is not None and self.method != "paper":
            raise InputError("trace_weight needs the method 'paper'.")
        if not all(isinstance(value, int) and value >= 0 for value in (self.starts, self.seed)):
            raise InputError("starts and seed must be whole numbers of 0 or more.")
        if self.reweighting is not None and (
            not callable(self.reweighting) or self.method == "milp"
        ):
            raise InputError("reweighting must be a function, and has no use in the method 'milp'.")
        if not isinstance(self.effort, EffortSettings):
            raise InputError("Settings.effort must be a ucommit.EffortSettings.")
        self._normalise_rules()
        self._require_hourly()

    def __repr__(self) -> str:
        return changes_from_default(self)

    def _normalise_rules(self) -> None:
        checked = relax.Settings(
            corrective=self.corrective, redispatch_price=self.redispatch_price, limits=self.limits
        )
        object.__setattr__(self, "corrective", checked.corrective)
        object.__setattr__(self, "redispatch_price", checked.redispatch_price)

    def _require_hourly(self) -> None:
        if not isinstance(self.hourly, relax.Settings):
            raise InputError("Settings.hourly must be a relax.Settings.")
        for name in _OF_THE_SCHEDULE.split():
            if getattr(self.hourly, name) != getattr(_HOURLY, name):
                raise InputError(
                    f"Settings.hourly cannot set {name}, as that is the whole schedule's."
                )

    def replace(self, **changes: Any) -> Settings:
        """Return the record with some fields changed."""
        return replace(self, **changes)
