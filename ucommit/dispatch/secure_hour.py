"""Secure one hour of a schedule, and find the outages that no commitment secures in it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import relax
from relax.extension import Clock, limited_scopf, make_table
from ucommit.dispatch.exact_hour import solve_hour
from ucommit.dispatch.hour_task import Hour, HourTask, WithDevices, for_network, outputs_of
from ucommit.model.parts import energised_places
from ucommit.study import Floats


@dataclass(frozen=True, eq=False)
class Start:
    """A state to set out from, which need not be feasible, and what the resources inject in it."""

    state: dict[str, Any]
    resources: Floats


@dataclass(frozen=True, eq=False)
class Securing:
    """What an hour is secured against, and how.

    Attributes:
        set_aside: The names of the outages to leave out.
        actions: The corrective actions to start with.
    """

    contingencies: str | None
    settings: relax.Settings
    clock: Clock
    set_aside: Collection[str] = ()
    actions: pd.DataFrame = field(default_factory=partial(make_table, "actions"))

    @property
    def settings_now(self) -> relax.Settings:
        """The settings, with the time that is left."""
        seconds = max(self.clock.remaining, 1e-3)
        return self.settings.replace(time_limit=seconds if np.isfinite(seconds) else None)


def secure_hour(
    task: HourTask, securing: Securing, starts: Sequence[Start], is_known: bool
) -> Hour:
    """Return the secure dispatch, or the intact one if there is no time or no point for it.

    Args:
        is_known: The hour has had a dispatch with no more units on. Any other is first solved on
            the intact grid, as only that can say what it lacks.
    """
    if is_known and (secure := _secured(task, securing, starts)):
        return secure
    intact = solve_hour(task)
    if not intact.is_solved:
        return intact
    task = replace(
        task, most=np.maximum(task.most, task.weights @ intact.p[: task.weights.shape[1]])
    )
    return (
        _secured(task, securing, [*starts, Start(intact.result.state, intact.resources)]) or intact
    )


def unsecurable(task: HourTask, securing: Securing) -> pd.DataFrame:
    """Return the rows of the outages that are set aside even with every unit at hand.

    Each unit runs, and may give nothing. So what is proved here holds for every commitment.
    """
    units = task.network.generators
    at_hand = units.without_curves().replace(
        **{name: getattr(units, name).clip(max=0) for name in ("p_min", "q_min")},
        **{name: getattr(units, name).clip(0) for name in ("p_max", "q_max")},
        window_min=-np.inf,
        window_max=np.inf,
    )
    network = replace(task.network, generators=at_hand)
    flexible = WithDevices(network, [*task.resources, *task.batteries], energised_places(network))
    settings = securing.settings_now
    # Every hour must have the penalty that the schedule is checked with.
    settings = settings.replace(set_aside=replace(settings.set_aside, penalty_ratio=0))
    table = relax.scopf(
        flexible.network,
        contingencies=securing.contingencies,
        unsecurable="set-aside",
        bound=None,
        workers=1,
        settings=settings,
    ).contingencies
    return table[table["set_aside"]] if "set_aside" in table else table[:0]


def _secured(task: HourTask, securing: Securing, starts: Sequence[Start]) -> Hour | None:
    if securing.clock.remaining <= 0:
        return None
    network = task.network
    flexible = WithDevices(network, task.resources, energised_places(network))
    added = len(flexible.network.generators) - len(network.generators)
    secure = limited_scopf(
        flexible.network,
        np.pad(task.weights, ((0, 0), (0, added))),
        task.most,
        [flexible.state_with(start.state, start.resources) for start in starts],
        securing.actions,
        securing.contingencies,
        securing.set_aside,
        securing.settings_now,
    )
    if secure is None or not secure.result.ac_feasible:
        return None
    result = for_network(network, secure.result)
    storage = np.array([battery.planned for battery in task.batteries])
    resources = flexible.injections(secure.result)
    return Hour(
        result,
        outputs_of(network, result),
        storage,
        resources,
        outages=replace(secure, result=result),
    )
