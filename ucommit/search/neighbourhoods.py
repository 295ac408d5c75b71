"""The doubtful units and hours of a schedule, as small regions for a mixed-integer search."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy.ndimage import binary_dilation

from ucommit.model.fleet import Fleet
from ucommit.model.plan import BINARY, Plan, Region
from ucommit.settings import EffortSettings
from ucommit.study import Flags, Floats


def neighbourhoods(
    fleet: Fleet, root: Plan, best: Callable[[], Flags], effort: EffortSettings, has_network: bool
) -> Iterator[Region]:
    """Yield regions around the best schedule so far, the most promising first.

    The first frees what the relaxation disagrees with, as in the RINS of Danna, Rothberg and
    Le Pape (2005). Then each span of hours is freed in turn. Both follow again, wider. The cuts of
    a network make a search over all hours too slow, so it gets the spans alone.
    """
    hours = len(root.u)
    free = fleet.upper & ~fleet.lower

    def region(wanted: Flags) -> Region:
        on = best()
        doubt = np.where(wanted & free, np.abs(root.u - on) + 1 / (2 + distance), 0.0)
        most = np.argsort(-doubt, axis=None, kind="stable")[: effort.doubtful_commitments]
        freed = np.isin(np.arange(on.size), most).reshape(on.shape) & (doubt > 0)
        return on & ~freed, on | freed

    distance = _distance_from_margin(fleet, root)
    hour = np.arange(hours)[:, None]
    for reach, span in (
        (0, effort.searched_hours),
        (effort.doubtful_hours, 2 * effort.searched_hours),
    ):
        if not has_network:
            disagree = np.abs(root.u - best()) > BINARY
            yield region(binary_dilation(disagree, np.ones((2 * reach + 1, 1))))
        for first in range(0, max(hours - span // 3, 1), max(span - span // 3, 1)):
            yield region((first <= hour) & (hour < first + span))


def around_hours(fleet: Fleet, on: Flags, hours: Flags, reach: int) -> Region:
    """Free every unit in some hours, and in so many before and after each."""
    freed = binary_dilation(hours, np.ones(2 * reach + 1))[:, None] & fleet.upper & ~fleet.lower
    return on & ~freed, on | freed


def _distance_from_margin(fleet: Fleet, root: Plan) -> Floats:
    """Return how far each unit's average cost is from its price in each hour, in typical prices."""
    average = fleet.cost(np.ones(len(fleet)), fleet.p_max) / fleet.p_max.clip(1e-6)
    # The multipliers of each scenario are weighted by its probability already.
    prices = root.prices[:, fleet.place].reshape(-1, *root.u.shape).sum(axis=0)
    return np.abs(average - prices) / fleet.scale
