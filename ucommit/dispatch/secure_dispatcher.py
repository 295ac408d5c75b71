"""Dispatch a schedule with every hour secured, each from its last dispatch or its neighbour's."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import relax
from relax.extension import Workers
from ucommit.dispatch.dispatcher import Dispatcher, Draft, Window
from ucommit.dispatch.hour_task import Hour
from ucommit.dispatch.secure_hour import Securing, Start, secure_hour, unsecurable
from ucommit.model.plan import Plan
from ucommit.model.relaxation import Relaxation
from ucommit.outages import Outages
from ucommit.study import Flags


class SecureDispatcher(Dispatcher):
    """The resources of an hour are chosen with its outages, so their plan is only a start.

    Args:
        settings: Those of each hour's search.

    Attributes:
        set_aside: For each hour, by name, the ``reason`` and ``conflicts_with`` of such outages.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        workers: Workers[None],
        outages: Outages,
        settings: relax.Settings,
    ) -> None:
        super().__init__(relaxation, workers)
        self.set_aside: list[dict[str, dict[str, Any]]] = [{} for _ in range(self.study.hours)]
        hourly = outages.settings_of_an_hour(settings)
        self._securing = Securing(outages.contingencies, hourly, relaxation.clock)
        self._latest: dict[int, tuple[Hour, Flags]] = {}
        self._windows: dict[Hour, Window] = {}

    def set_aside_unsecurable(self, plan: Plan) -> None:
        """In each hour, set aside the outages that are not secured even with every unit at hand."""
        hours = range(self.study.hours)
        draft = Draft.of(self.study, replace(plan, u=self.fleet.upper * 1.0))
        draft.windows |= dict.fromkeys(hours, (self.fleet.p_min, self.fleet.p_max))
        jobs = [(unsecurable, self._task(draft, hour), self._securing) for hour in hours]
        for hour, table in enumerate(self._run(jobs)):
            self.set_aside[hour] |= {row["name"]: row for row in table.to_dict("records")}

    def _key(self, draft: Draft, hour: int) -> Hashable:
        storage = draft.storage[hour].round(6) + 0.0
        return hour, draft.plan.on[hour].tobytes(), storage.tobytes(), *self.set_aside[hour]

    def _without_solving(self, draft: Draft, keys: Sequence[Hashable]) -> dict[int, Hour]:
        known = {t: self._known[key] for t, key in enumerate(keys) if key in self._known}
        return {
            hour: own
            for hour, own in known.items()
            if not self._is_eased(draft, hour, own.p, self._windows[own])
        }

    def _solve(self, draft: Draft, hours: Sequence[int]) -> list[Hour]:
        outcomes = super()._solve(draft, hours)
        for hour, outcome in zip(hours, outcomes, strict=True):
            self._windows[outcome] = draft.windows[hour]
            if outcome.outages:
                self._latest[hour] = outcome, draft.plan.on[hour]
        return outcomes

    def _job(self, draft: Draft, hour: int) -> tuple[Any, ...]:
        securing = replace(self._securing, set_aside=set(self.set_aside[hour]))
        task = self._task(draft, hour)
        source = next((t for t in (hour, hour - 1, hour + 1) if t in self._latest), None)
        if source is None:
            return secure_hour, task, securing, [], False

        earlier, was_on = self._latest[source]
        securing = replace(securing, actions=earlier.result.actions)
        state = earlier.result.state
        count = len(self.study.network.generators)
        outputs = {"generator_p_mw": draft.p[hour, :count] * self.study.network.base_mva}
        starts = [Start(state, earlier.resources), Start(state | outputs, draft.resources[hour])]
        is_same = np.allclose(draft.resources[hour], earlier.resources)
        is_known = source == hour and not np.any(was_on & ~draft.plan.on[hour])
        return secure_hour, task, securing, starts[:1] if is_same else starts, is_known
