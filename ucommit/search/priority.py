"""A first schedule from a priority list, which needs no relaxation to have been solved."""

from __future__ import annotations

import numpy as np

from ucommit.model.fleet import Fleet
from ucommit.model.plan import Plan, Region
from ucommit.model.relaxation import Relaxation
from ucommit.study import Flags, Floats, Study

#: An hour is first given this much more capacity than it needs, as a part of the peak.
_SPARE = 0.05
_EARLY_HOURS = 2


def first_plan(relaxation: Relaxation) -> Plan | None:
    """Commit the cheapest units that cover each hour, and more of them where that falls short."""
    study = relaxation.study
    fleet = relaxation.fleet
    demand = _net_load(study) + study.reserve
    spare = np.full(study.hours, _SPARE * np.abs(demand).max())
    tried = np.zeros(0, dtype=bool)
    for _ in range(relaxation.effort.repairs):
        on = _with_lead_times(fleet, _cheapest(fleet, demand + spare))
        if np.array_equal(on, tried) or not (plan := relaxation.solve((on, on), is_soft=True)):
            break
        if not plan.fails.any():
            return plan
        tried = on
        spare = np.where(plan.fails, 2 * (spare + plan.shortfall), spare)
    return None


def likely_region(study: Study, fleet: Fleet, on: Flags) -> Region:
    """Allow what a feasible schedule runs, and force the units that even a lower load needs.

    Every unit is allowed in the first hours, where the initial state leaves little choice.
    """
    is_early = np.arange(study.hours)[:, None] < _EARLY_HOURS
    base = _cheapest(fleet, (1 - 3 * _SPARE) * _net_load(study))
    return fleet.lower | (base & on), on | (is_early & fleet.upper)


def _net_load(study: Study) -> Floats:
    return study.served_load - study.resources.expected.sum(axis=1)


def _cheapest(fleet: Fleet, demand: Floats) -> Flags:
    """Flag, by hour, the units of least average cost that can reach a demand by then."""
    up, _, start, _ = fleet.ramps.clip(max=1e9)
    hours_able = np.cumsum(fleet.upper, axis=0)
    first = np.where(fleet.initially_on, fleet.initial_p + up, start)
    reach = np.fmin(fleet.most, first + (hours_able - 1) * up).clip(0) * fleet.upper
    average = fleet.cost(np.ones(len(fleet)), fleet.p_max) / fleet.p_max.clip(1e-6)
    order = np.argsort(average, kind="stable")
    optional = (reach * ~fleet.lower)[:, order]
    before = np.cumsum(optional, axis=1) - optional + (reach * fleet.lower).sum(axis=1)[:, None]
    on = np.zeros(reach.shape, bool)
    on[:, order] = before < demand[:, None]
    return on & fleet.upper


def _with_lead_times(fleet: Fleet, wanted: Flags) -> Flags:
    """Start each unit early enough, and stop it late enough, to give its all when it is wanted."""
    on = wanted.copy()
    for hour, running in enumerate(wanted):
        on |= fleet.needed_for(hour, running * fleet.p_max)
    return fleet.legalised(on)
