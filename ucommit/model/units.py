"""Commitment, ramps and costs of the units, in Bahrami and Wong's (9) and (11) to (15).

``u`` is the commitment, ``s`` a start and ``d`` a stop. Where a tighter inequality has the same
binary solutions, it is the one stated.
"""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from relax.extension import LiftedState
from ucommit.model.fleet import Fleet
from ucommit.model.linear import Master, each_hour, earlier, recent, rows, schedule_of, times
from ucommit.study import Flags, Floats, Study

#: A mixed-integer model has this many tangents in place of each quadratic cost.
_TANGENTS = 16


@dataclass(frozen=True)
class UnitVariables:
    """Commitment, active power, reactive power and spinning reserve, by hour and unit."""

    u: cp.Expression
    p: cp.Expression
    q: cp.Expression
    r: cp.Expression


def add_units(
    model: Master,
    study: Study,
    fleet: Fleet,
    lower: Flags,
    upper: Flags,
    integer: bool,
    reserve: Floats,
) -> UnitVariables:
    """Add the units, with their commitment between two limits and a reserve for each hour."""
    hours, count = upper.shape
    back = earlier(hours, count)
    first = np.r_[fleet.initially_on, np.zeros((hours - 1) * count)]
    was_low, was_high = (np.vstack([fleet.initially_on, own[:-1]]) for own in (lower, upper))
    u = model.by_hour(
        "commitment", lower, upper, lambda state: schedule_of(state).on, integer=integer
    )
    switch = u - back @ u - first
    s = model.by_hour(
        "starts", lower & ~was_high, upper & ~was_low, lambda state: state.value(switch).clip(0)
    )
    d = model.by_hour(
        "stops", was_low & ~upper, was_high & ~lower, lambda state: -state.value(switch).clip(max=0)
    )
    model.equal("switching", switch, s - d)
    unsettled = np.broadcast_to((upper & ~lower).any(axis=0), upper.shape)
    # A schedule that is fixed can still break a minimum time, and the solver has to see that.
    changes = unsettled | (lower & ~was_high) | (was_low & ~upper)
    model.limit("minimum times", recent(hours, fleet.min_up) @ s - u, where=changes)
    model.limit("minimum times", recent(hours, fleet.min_down) @ d + u, 1.0, where=changes)

    outputs = []
    for least, most, exact in (
        (fleet.p_min, fleet.p_max, lambda state: schedule_of(state).p),
        (fleet.q_min, fleet.q_max, lambda state: schedule_of(state).q),
    ):
        ends = np.array([least * lower, least * upper, most * lower, most * upper])
        power = model.by_hour("output", ends.min(axis=0), ends.max(axis=0), exact)
        outputs.append(power)
        model.limit("output", times(least, u) - power, where=upper & ~lower & (least != 0))
        model.limit("output", power - times(most, u), where=upper & ~lower & (most != 0))
    p, q = outputs
    is_generator = np.arange(count) < len(study.network.generators)
    r = _add_reserve(model, fleet, reserve, upper & is_generator, u, p)
    _add_ramps(model, fleet, upper, (u, s, d, p, r))

    model.pay(np.tile(fleet.startup_cost, hours), s)
    model.pay(np.tile(fleet.shutdown_cost, hours), d)
    _add_cold_starts(model, study, count, u, s)
    _add_running_costs(model, fleet, upper, u, p, integer)
    return UnitVariables(u, p, q, r)


def _add_reserve(
    model: Master, fleet: Fleet, reserve: Floats, able: Flags, u: cp.Expression, p: cp.Expression
) -> cp.Expression:
    """Add the reserve ``r`` of each unit. Its capacity and upward ramps hold for ``p + r``."""
    hours, count = able.shape
    offers = able & (reserve > 0)[:, None]

    def exact(state: LiftedState) -> Floats:
        schedule = schedule_of(state)
        return offers * fleet.headroom(schedule.on, schedule.p)

    span = fleet.p_max - fleet.p_min
    r = model.by_hour("reserve", 0.0, offers * span, exact, stated="lower")
    model.limit("reserve", p + r - times(fleet.p_max, u), where=offers)
    total = each_hour(hours, np.ones((1, count))) @ r
    model.limit("reserve", -total, -reserve, where=reserve > 0)
    return r


def _add_ramps(
    model: Master, fleet: Fleet, upper: Flags, variables: tuple[cp.Expression, ...]
) -> None:
    u, s, d, p, r = variables
    hours, count = upper.shape
    span = fleet.p_max.clip(0) - fleet.p_min.clip(max=0)
    up, down, start, stop = np.minimum(fleet.ramps, span)
    limits = fleet.ramps < span
    back = earlier(hours, count)
    known = np.ones(upper.shape, bool)
    known[0] = ~np.isnan(fleet.initial_p)
    known &= upper | np.vstack([fleet.initially_on, upper[:-1]])
    rise = p - back @ p - np.r_[np.nan_to_num(fleet.initial_p), np.zeros((hours - 1) * count)]
    for move, ramp, own, leap, other, limited in (
        (rise + r, up, s, start, d, limits[0] | limits[2]),
        (-rise, down, d, stop, s, limits[1] | limits[3]),
    ):
        # Across the opposite switch, the output moves the other way by at least its minimum.
        across = np.where(fleet.p_min >= 0, -fleet.p_min, ramp)
        allowed = times(ramp, u - s) + times(leap, own) + times(across, other)
        model.limit("ramps", move - allowed, where=known & limited)
    for leap, switch in ((start, s), (stop, back.T @ d)):
        cut = (fleet.p_max - leap).clip(0)
        model.limit(
            "ramps", p + r - times(fleet.p_max, u) + times(cut, switch), where=upper & (cut > 0)
        )


def _add_cold_starts(
    model: Master, study: Study, count: int, u: cp.Expression, s: cp.Expression
) -> None:
    """Charge each colder start's extra cost unless the unit ran within its lag."""
    hours = study.hours
    units = study.units
    paid = dict(enumerate(study.units.startup_cost))
    if not units.cold_starts:
        return
    extra = []
    for row, _, cost in units.cold_starts:
        extra.append(cost - paid[row])
        paid[row] = cost
    owner, lag = np.array([start[:2] for start in units.cold_starts]).T
    pick = each_hour(hours, rows(owner, count))
    hour = np.arange(hours)[:, None]
    ran = recent(hours, lag) @ earlier(hours, len(lag)) @ pick @ u
    ran_before = hour + (-units.initial_hours[owner]).clip(0) < lag
    is_cold = pick @ s - ran
    cold = model.by_hour(
        "cold starts",
        0.0,
        ~ran_before * 1.0,
        lambda state: state.value(is_cold).clip(0) * ~ran_before.ravel(),
    )
    model.limit("cold starts", is_cold - cold, where=~ran_before)
    model.pay(np.tile(extra, hours), cold)


def _add_running_costs(
    model: Master, fleet: Fleet, upper: Flags, u: cp.Expression, p: cp.Expression, integer: bool
) -> None:
    """A quadratic cost is paid in its perspective form, ``p²/u``, which is the convex hull."""
    hours, count = upper.shape
    no_load, linear, quadratic = fleet.polynomial
    model.pay(np.tile(no_load, hours), u)
    model.pay(np.tile(linear, hours), p)
    owner = fleet.owner
    slope = fleet.slope
    intercept = fleet.intercept
    size = np.maximum(-fleet.p_min, fleet.p_max)
    curved = np.flatnonzero((quadratic > 0) & (size > 0))
    if integer:
        points = np.linspace(fleet.p_min[curved], fleet.p_max[curved], _TANGENTS)
        owner = np.r_[owner, np.tile(curved, _TANGENTS)]
        slope = np.r_[slope, (2 * quadratic[curved] * points).ravel()]
        intercept = np.r_[intercept, (-quadratic[curved] * points**2).ravel()]
    elif (own := np.flatnonzero(upper & np.isin(np.arange(count), curved))).size:
        pick = rows(own, upper.size)
        unit = size.clip(max=10)[own % count]
        square = model.by_hour(
            "quadratic cost",
            0.0,
            (size[own % count] / unit) ** 2,
            lambda state: (state.value(p)[own] / unit) ** 2,
            stated="none",
        )
        parts = cp.vstack([square - pick @ u, times(2 / unit, pick @ p)])
        model.add("quadratic cost", cp.SOC(square + pick @ u, parts, axis=0))
        model.pay(quadratic[own % count] * unit**2, square)
    if owner.size:
        units, curve = np.unique(owner, return_inverse=True)
        reach = np.zeros(len(units))
        np.maximum.at(reach, curve, (np.abs(slope) * size[owner] + np.abs(intercept)) / fleet.scale)
        pick = each_hour(hours, rows(owner, count))
        lines = times(slope / fleet.scale, pick @ p) + times(intercept / fleet.scale, pick @ u)

        def highest_line(state: LiftedState) -> Floats:
            heights = np.full((len(units), hours), -np.inf)
            np.maximum.at(heights, curve, state.value(lines).reshape(hours, -1).T)
            return heights.T

        reach = reach * upper[:, units]
        height = model.by_hour("cost curves", -reach, reach, highest_line, stated="none")
        above = lines - each_hour(hours, rows(curve, len(units))) @ height
        model.limit("cost curves", above, where=upper[:, owner])
        model.pay(fleet.scale, height)
