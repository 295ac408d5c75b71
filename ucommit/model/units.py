"""Output, ramps and reserve of the units, in Bahrami and Wong's (9) and (11) to (15).

Where a tighter inequality has the same binary solutions, it is the one stated. They are those that
Knueven, Ostrowski and Watson (2020) recommend, in the output above the minimum.
"""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from relax.extension import LiftedState
from ucommit.constraints import QUANTITIES
from ucommit.model.fleet import Fleet
from ucommit.model.linear import Master, each_hour, earlier, rows, schedule_of, times
from ucommit.model.running_costs import add_running_costs
from ucommit.model.switching import Switching
from ucommit.study import Floats, Ints, Study


@dataclass(frozen=True)
class UnitVariables:
    """Commitment, active power, reactive power and spinning reserve, by hour and unit.

    Attributes:
        above: The output above the minimum.
        unmet: The reserve that each hour lacks. It is zero in a schedule.
    """

    u: cp.Expression
    p: cp.Expression
    q: cp.Expression
    r: cp.Expression
    above: cp.Expression
    unmet: cp.Expression


def add_units(model: Master, study: Study, switching: Switching) -> UnitVariables:
    """Add one dispatch of the units, with its limits and its costs."""
    fleet = switching.fleet
    u = switching.u
    above = model.by_hour(
        "output",
        0.0,
        (fleet.p_max - fleet.p_min) * fleet.upper,
        lambda state: schedule_of(state).p - fleet.p_min * schedule_of(state).on,
    )
    p = above + times(fleet.p_min, u)
    r, unmet = _add_reserve(model, study, fleet)
    _add_capacity(model, switching, above, r)
    _add_hourly_range(model, fleet, u, p, r)
    _add_ramps(model, switching, above, r)
    _add_own_constraints(model, study, switching, p)
    add_running_costs(model, switching, above)
    return UnitVariables(u, p, _add_reactive_power(model, fleet, u), r, above, unmet)


def _add_own_constraints(
    model: Master, study: Study, switching: Switching, p: cp.Expression
) -> None:
    if (own := study.constraints) is None:
        return
    generators = rows(np.arange(len(study.network.generators)), len(switching.fleet))
    pick = each_hour(study.hours, generators)
    terms = zip(QUANTITIES, (switching.u, switching.s, switching.d, p), strict=True)
    total = sum((own.on(name) @ pick) @ vector for name, vector in terms)
    model.limit("own constraints", total, own.limit)


def _add_reactive_power(model: Master, fleet: Fleet, u: cp.Expression) -> cp.Expression:
    span = fleet.q_max - fleet.q_min
    above = model.by_hour(
        "reactive output",
        0.0,
        span * fleet.upper,
        lambda state: schedule_of(state).q - fleet.q_min * schedule_of(state).on,
    )
    is_free = fleet.upper & ~fleet.lower & (span > 0)
    model.limit("reactive output", above - times(span, u), where=is_free)
    return above + times(fleet.q_min, u)


def _add_reserve(model: Master, study: Study, fleet: Fleet) -> tuple[cp.Expression, cp.Expression]:
    """Add the reserve ``r`` of each unit. Its capacity and upward ramps hold for ``p + r``."""
    hours, count = fleet.upper.shape
    offers = fleet.upper & fleet.offers_reserve & (study.reserve > 0)[:, None]

    def exact(state: LiftedState) -> Floats:
        schedule = schedule_of(state)
        return offers * fleet.headroom(schedule.on, schedule.p)

    r = model.by_hour("reserve", 0.0, offers * (fleet.p_max - fleet.p_min), exact, stated="lower")
    none = np.zeros(hours)
    unmet = model.by_hour("reserve", none, study.firm_reserve * model.is_linear, lambda _: none)
    total = each_hour(hours, np.ones((1, count))) @ r + unmet
    if np.isfinite(study.reserve_price):
        shortfall = model.by_hour(
            "reserve shortfall",
            none,
            study.reserve,
            lambda state: (study.reserve - exact(state).sum(axis=1)).clip(0),
        )
        model.pay(study.reserve_price, shortfall)
        total += shortfall
    model.limit("reserve", -total, -study.reserve, where=study.reserve > 0)
    return r, unmet


def _add_capacity(
    model: Master, switching: Switching, above: cp.Expression, r: cp.Expression
) -> None:
    """State ``p + r ≤ p_max·u``, less what a recent start or a coming stop takes off that.

    A stop limits the reserve only in the hour before it. Further ahead, it limits the output alone.
    """
    fleet = switching.fleet
    every = np.arange(len(fleet))
    unused = times(fleet.p_max - fleet.p_min, switching.u) - above

    def barred(row: Ints, cap: Floats) -> Floats:
        return (fleet.p_max[row] - cap).clip(0)

    rising, falling = fleet.ramping_hours
    lasts = fleet.min_up.clip(1)
    stop = falling.clip(max=1)
    back = np.minimum(rising, lasts - stop)
    model.limit(
        "capacity", switching.near(every, back, stop, barred) + r - unused, where=fleet.upper
    )
    whole = switching.near(every, np.minimum(rising, lasts), 0 * stop, barred)
    model.limit("capacity", whole + r - unused, where=fleet.upper & (back < rising))
    for back, ahead, is_stated in fleet.spans:
        near = switching.near(every, back, ahead, barred)
        model.limit("capacity", near - unused, where=fleet.upper & is_stated & (ahead > 1))


def _add_hourly_range(
    model: Master, fleet: Fleet, u: cp.Expression, p: cp.Expression, r: cp.Expression
) -> None:
    """State ``least·u ≤ p`` and ``p + r ≤ most·u`` in the hours in which those are narrower."""
    model.limit("hourly range", times(fleet.least, u) - p, where=fleet.least > fleet.p_min)
    model.limit("hourly range", p + r - times(fleet.most, u), where=fleet.most < fleet.p_max)


def _add_ramps(model: Master, switching: Switching, above: cp.Expression, r: cp.Expression) -> None:
    """State the ramps of Damcı-Kurt et al. (2016), which are the convex hull over two hours."""
    fleet = switching.fleet
    u, s, d = switching.u, switching.s, switching.d
    hours, count = fleet.upper.shape
    first_hour = np.arange(hours)[:, None] == 0
    known = ~(first_hour & np.isnan(fleet.initial_p))
    known &= fleet.upper | np.vstack([fleet.initially_on, fleet.upper[:-1]])
    widest = np.fmax(fleet.p_max, fleet.initial_p).clip(0) - fleet.p_min.clip(max=0)
    up, down, start, stop = np.minimum(fleet.ramps, widest)
    p = above + times(fleet.p_min, u)
    before = np.r_[np.nan_to_num(fleet.initial_p), np.zeros((hours - 1) * count)]
    rise = p - earlier(hours, count) @ p - before
    # The capacity implies the ramp of a unit that can cross its whole range in an hour.
    span = np.where(first_hour | (fleet.p_min < 0), widest, fleet.p_max - fleet.p_min)
    before_stop = np.where(first_hour, np.fmin(fleet.p_min, fleet.initial_p), fleet.p_min)
    for move, ramp, own, leap, other, lowest in (
        (rise + r, up, s, start, d, before_stop),
        (-rise, down, d, stop, s, fleet.p_min),
    ):
        # Across the opposite switch, the output moves the other way by at least its minimum.
        across = np.where(fleet.p_min >= 0, -lowest, ramp)
        allowed = times(ramp, u - s) + times(leap, own) + times(across.ravel(), other)
        model.limit("ramps", move - allowed, where=known & (ramp < span))
