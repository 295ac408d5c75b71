"""Decide what a run will do, from its settings and the size of its problem, before any work."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from relax.contingency.filters import as_filter
from relax.defaults import SET_ASIDE
from relax.run.context import Run
from relax.run.parts import part_name
from relax.run.settings import Settings
from relax.run.strategy import Strategy
from relax.secure.cuts.renewed import RenewCuts
from relax.secure.cuts.sparse import RenewSparseCuts
from relax.secure.descent import Descent
from relax.secure.methods import Benders, Method, Ptdf, as_cut_rule, as_method
from relax.secure.published.accumulating import Accumulating
from relax.secure.released import BuiltInMethod, UsersMethod
from relax.secure.search import Stage
from relax.secure.stages.descending import Descending
from relax.secure.stages.explicit_states import ExplicitStates
from relax.secure.stages.filtered import Filtered
from relax.secure.stages.preventive import Preventive
from relax.secure.stages.rounded import Rounded

if TYPE_CHECKING:
    from relax.bounds.claims import ClaimsPlan

#: The most rounds that win back what putting the controls on their steps has cost.
_ROUNDS_ON_STEPS = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SecureStrategy(Strategy):
    """The strategy of :func:`scopf`.

    Attributes:
        filter: The setting, with ``"auto"`` resolved.
        lowers_ratings: See :func:`~relax.secure.start.optimise_intact`.
        cut_rule: For questions beside the search, such as what each outage costs.
        claims: What is proved after the search, if anything.
    """

    method: Method
    filter: Any
    lowers_ratings: bool
    search: Stage
    cut_rule: RenewCuts | RenewSparseCuts
    claims: ClaimsPlan | None

    @property
    def first_master(self) -> Any:
        """The one whose relaxation, if it has one, is solved at the start."""
        return getattr(self.method, "master", "ac")

    @property
    def steps(self) -> list[str]:
        """A sentence for each step."""
        rule = getattr(self.method, "cuts", None)
        ratings = ", within the emergency ratings too if it can" if self.lowers_ratings else ""
        return [
            f"Solve the intact grid{ratings}.",
            *([f"Make cuts by the rule '{part_name(rule)}'."] if rule else []),
            *self.search.describe(),
            f"Check every outage. The power flow is the {self.settings.engine} one.",
            *(self.claims.describe() if self.claims else ()),
        ]


def size_of_run(run: Run, outages: int) -> dict[str, int]:
    """Return all that a strategy depends on."""
    discrete = int(np.count_nonzero(run.circuit.steps))
    return {"nodes": len(run.circuit.nodes), "outages": outages, "discrete controls": discrete}


def choose_strategy(size: Mapping[str, int], settings: Settings) -> SecureStrategy:
    """Return the strategy for so many ``nodes``, ``outages`` and ``discrete controls``."""
    nodes = size["nodes"]
    usual = settings.search
    aside = settings.set_aside
    sets_aside = settings.unsecurable == SET_ASIDE
    is_large = sets_aside and nodes > aside.linear_above_nodes
    method = as_method(settings, is_large or nodes > usual.sparse_above_nodes)

    is_sparse = getattr(method, "cuts", None) == "sparse"
    has_many_outages = nodes * size["outages"] > usual.filter_above_nodes
    room = np.clip(usual.explicit_nodes // nodes, usual.fewest_explicit, usual.most_explicit)
    explicit_outages = int(room) if nodes <= usual.explicit_up_to_nodes else 0
    lowers_ratings = size["outages"] >= usual.emergency_ratings_from_outages

    stage_of = partial(_stage_of, settings, explicit_outages)
    search: Stage
    if is_large and is_sparse:
        descent = Descent(aside.least_radius, aside.linear_rounds, aside.linear_gain)
        search = Descending("ac", 0, descent, aside.least_radius)
    elif getattr(type(method), "search", None) is BuiltInMethod.search:
        search = stage_of(method)
    else:
        search = UsersMethod(method, stage_of)

    named_filter = settings.filter
    if named_filter == "auto":
        named_filter = "violated" if has_many_outages else "none"
    if chosen := as_filter(named_filter, settings.top_fraction):
        search = Filtered(search, chosen, usual.coarse_gain)
    on_steps = Descent(usual.polish_radius, _ROUNDS_ON_STEPS, usual.fine_gain)
    if size["discrete controls"]:
        search = Rounded(search, on_steps, settings.restarts.other_steps)
    if settings.corrective:
        search = Preventive(search, on_steps)
    sheds = sets_aside and nodes > aside.alone_up_to_nodes
    cuts = RenewSparseCuts() if is_sparse or sheds else RenewCuts()
    if sets_aside:
        from relax.secure.stages.set_aside import SetAside

        search = SetAside(search, sheds, cuts, chosen is not None)

    return SecureStrategy(
        problem="scopf",
        size=size,
        settings=settings,
        method=method,
        filter=named_filter,
        lowers_ratings=lowers_ratings,
        search=search,
        cut_rule=cuts,
        claims=_claims(nodes, settings),
    )


def _stage_of(settings: Settings, explicit_outages: int, method: Any) -> Stage:
    """Return the stage that one of the package's methods stands for."""
    usual = settings.search
    if isinstance(method, Ptdf):
        return Accumulating("ac", usual)
    if not isinstance(method, Benders):
        return method
    if getattr(as_cut_rule(method.cuts), "is_globally_valid", False):
        return Accumulating(method.master, usual)
    guide_rounds = 0 if method.master == "ac" else usual.first_master_rounds
    descent = Descent(usual.first_radius, usual.rounds, usual.coarse_gain)
    return ExplicitStates(
        Descending(
            method.master, guide_rounds, descent, usual.warm_radius, method.cuts != "sparse"
        ),
        explicit_outages,
        usual.first_radius,
        Descent(usual.polish_radius, usual.rounds, usual.fine_gain),
        usual.explicit_passes,
        usual.explicit_gain,
    )


def _claims(nodes: int, settings: Settings) -> ClaimsPlan | None:
    if settings.bound == "none" and settings.unsecurable != SET_ASIDE:
        return None
    from relax.bounds.strategy import choose_claims

    return choose_claims(nodes, settings)
