"""The cuts on the network. Each holds in every hour, but an hour states only those it needs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ucommit.model.hour import Cut
from ucommit.model.injections import Injections
from ucommit.model.plan import Plan
from ucommit.study import Flags, Floats, Ints

#: Each hour takes this many cuts from other hours at a time, and drops one after so many idle
#: solves.
_BORROWED = 2
_PATIENCE = 6


class NetworkCuts:
    """Every cut that has been made.

    Attributes:
        idle: By the hour and the number of each cut that is stated, the solves since it last bound.
        refusals: The cuts that some binary commitment could not meet.
    """

    def __init__(self, injections: Injections) -> None:
        self.injections = injections
        self.cuts: list[Cut] = []
        self.normals = np.zeros((0, injections.size))
        self.levels = np.zeros(0)
        self.parts = np.zeros(0, int)
        self.refusals: list[int] = []
        self.idle: dict[tuple[int, int], int] = {}

    @property
    def stated(self) -> Ints:
        """The hour and the number of each cut that is stated, with shape (2, cuts)."""
        return np.array(list(self.idle), int).reshape(-1, 2).T

    def add(self, cut: Cut, hours: Iterable[int]) -> None:
        """Keep a cut, and state it in some hours."""
        self.idle |= {(hour, len(self.cuts)): 0 for hour in hours}
        self.adopt([cut])

    def adopt(self, cuts: Sequence[Cut]) -> None:
        """Keep the cuts of another run on the same grid, to be stated once they are broken."""
        self.cuts += cuts
        self.normals = np.vstack([self.normals, *(cut.normal for cut in cuts)])
        self.levels = np.r_[self.levels, [cut.level for cut in cuts]]
        self.parts = np.r_[self.parts, [cut.part for cut in cuts]].astype(int)

    def levels_in(self, hour: Ints | int) -> Floats:
        """Return the level of every cut in an hour, or in each of a column of hours."""
        return self.injections.parts.levels_in(hour, self.parts, self.levels)

    def breaches(self, injection: Floats) -> Floats:
        """Return how far each hour's injection lies below each cut."""
        return self.levels_in(np.arange(len(injection))[:, None]) - injection @ self.normals.T

    def age(self, is_tight: Flags) -> None:
        """Stop stating the cuts that have long been slack.

        One that is tight stays even with no multiplier, or the solver would lose its basis.
        """
        aged = zip(self.idle.items(), is_tight, strict=True)
        self.idle = {
            key: 0 if binds else idle + 1
            for (key, idle), binds in aged
            if binds or idle < _PATIENCE
        }

    def borrow(self, plan: Plan) -> float:
        """Give each hour the cuts that it breaks most. Return the sum of the worst breaches."""
        broken = self._breaches(plan) - plan.slack[:, None]
        for hour, worst in enumerate(np.argsort(-broken, axis=1)[:, :_BORROWED]):
            self.idle |= {(hour, int(cut)): 0 for cut in worst if broken[hour, cut] > 1e-6}
        return float(broken.max(axis=1, initial=0.0).sum())

    def near(self, plans: Iterable[Plan], hours: Flags, count: int) -> Ints:
        """Return cuts for a search that cannot ask for more, in the form of ``stated``.

        Each of some hours gets the ``count`` that are tightest at each plan, and as many refusals.
        """
        tightest = [np.argsort(-self._breaches(own), axis=1)[:, :count] for own in plans]
        refusals = np.tile(np.array(self.refusals[-count:], int), (len(hours), 1))
        cuts = np.hstack([*tightest, refusals])[hours]
        pairs = [np.repeat(np.flatnonzero(hours), cuts.shape[1]), cuts.ravel()]
        return np.unique(pairs, axis=1)

    def excluding(self, hour: int) -> Cut | None:
        """Return a cut that excludes every injection that an hour could have, if there is one."""
        rows = np.flatnonzero(
            excludes_hour(self.injections, hour, self.normals, self.levels_in(hour))
        )
        return self.cuts[rows[0]] if rows.size else None

    def _breaches(self, plan: Plan) -> Floats:
        """Return how far a plan lies below each cut, by hour."""
        injection = self.injections.of(plan.p, plan.q, plan.discharge - plan.charge, plan.resources)
        return self.breaches(injection)


def excludes_hour(injections: Injections, hour: int, normals: Floats, levels: Floats) -> Flags:
    """Say which cuts an hour breaks even with each unit and device at its best for the cut."""
    fleet = injections.fleet
    may_run = np.tile(fleet.upper[injections.hour_of[hour]], 2)
    least, most = injections.device_range[:, hour]
    least = np.r_[np.r_[fleet.p_min, fleet.q_min].clip(max=0) * may_run, least]
    most = np.r_[np.r_[fleet.p_max, fleet.q_max].clip(0) * may_run, most]
    slopes = normals[:, np.r_[injections.columns, injections.devices]]
    highest = np.maximum(slopes * least, slopes * most).sum(axis=1)
    return highest - normals @ injections.loads[hour] < levels - 1e-6
