"""Dispatch one scenario with a given commitment. This is the task that a worker runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from relax.extension import Clock, Workers
from ucommit.checker import audit
from ucommit.dispatch.dispatcher import Dispatch, Dispatcher, Draft
from ucommit.dispatch.hour_task import HourTask
from ucommit.model.hour import Cut
from ucommit.model.plan import Plan
from ucommit.model.relaxation import NoSolutionError, Relaxation
from ucommit.prices import Prices, prices_of
from ucommit.search.commitment import Commitment
from ucommit.search.driver import Candidate, Driver
from ucommit.search.strategy import choose_strategy, size_of_study
from ucommit.settings import Settings
from ucommit.study import Flags, Study

#: A plan that sheds less than this in an hour, in per unit, sheds nothing.
_NO_SHEDDING = 1e-6


@dataclass(frozen=True, eq=False)
class Outcome:
    """A scenario's dispatch, whose commitment has been repaired if the study allows that.

    Attributes:
        prices: None unless it is feasible.
        cuts: Those on the network that it has made.
    """

    candidate: Candidate
    prices: Prices | None
    cuts: list[Cut]


def dispatch_scenario(
    _: None, study: Study, on: Flags, settings: Settings, cuts: Sequence[Cut], clock: Clock
) -> Outcome | None:
    """Plan the scenario's whole horizon, and solve each hour exactly. None if it has no plan.

    There is no answer without this, so it goes on after the time limit.

    Args:
        cuts: From other scenarios. They only steer here, so they need no proof.
    """
    with threadpool_limits(1), clock.overtime(), Workers(None, clock) as workers:
        relaxation = Relaxation(study, settings, clock, workers=1)
        strategy = choose_strategy(size_of_study(study), settings)
        commitment = Commitment(relaxation, settings.target_gap / 100, False, strategy.searching)
        try:
            relaxation.start()
            relaxation.pool.adopt(cuts if len(relaxation.injections.parts) == 1 else [])
            known = len(relaxation.pool.cuts)
            if (plan := commitment.fixed(on)) is None:
                return None
            generators = len(study.network.generators)
            dispatcher = _SheddingLast(relaxation, workers)
            driver = Driver(
                strategy,
                commitment,
                dispatcher,
                lambda dispatch: audit(study, dispatch.schedule(generators)),
                settings.repair,
                notes=[],
            )
            found = driver.realise(plan)
            while found.audit and not dispatcher.lacks_reserve.issuperset(found.failed_hours):
                dispatcher.lacks_reserve |= frozenset(found.failed_hours)
                found = driver.realise(plan)
        except NoSolutionError:
            return None
        prices = prices_of(relaxation, found) if np.isfinite(found.objective) else None
    return Outcome(found, prices, without_proofs(relaxation.pool.cuts[known:]))


def without_proofs(cuts: Sequence[Cut]) -> list[Cut]:
    """Return those of some cuts that can serve another scenario, light enough to send."""
    return [replace(cut, proof={}) for cut in cuts if cut.part == 0 and "balance" not in cut.proof]


class _SheddingLast(Dispatcher):
    """An hour sheds load only if its plan does, or once the other hours have failed to help it.

    Attributes:
        lacks_reserve: The hours that no other plan has given their reserve.
    """

    lacks_reserve: frozenset[int] = frozenset()
    _may_shed: Flags

    def dispatch(self, plan: Plan) -> Dispatch:
        self._may_shed = plan.resources[:, self.study.resources.is_shedding].sum(1) > _NO_SHEDDING
        self._may_shed[sorted(self.lacks_reserve)] = True
        dispatch = super().dispatch(plan)
        while not self._may_shed[dispatch.failed].all():
            self._may_shed[dispatch.failed] = True
            dispatch = super().dispatch(plan)
        return dispatch

    def _task(self, draft: Draft, hour: int) -> HourTask:
        task = super()._task(draft, hour)
        is_held = self.study.resources.is_shedding & ~self._may_shed[hour]
        devices = zip(task.resources, is_held, strict=True)
        return replace(
            task, resources=[replace(own, curve=()) if held else own for own, held in devices]
        )
