"""Verify a schedule from the study's data alone. It shares no constraint with the models."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

import relax
from relax import Result
from relax.extension import Violation, is_secure, kept_outages, make_table, screen_with_actions
from ucommit.blackouts import with_blackouts
from ucommit.flow_checker import Flows, examine_flows
from ucommit.outages import Outages
from ucommit.schedule import Schedule
from ucommit.study import Flags, Floats, Study

#: In per unit, as for the network. A sum over many units or hours is allowed ten times as much.
_TOLERANCE = 1e-6
_SUM = 10
#: The terms of the objective that pay for breaking something.
_PENALTIES = ("penalty", "shedding", "reserve shortfall", "overflows")


@dataclass
class Audit:
    """What a schedule breaks and what it costs.

    Attributes:
        breakdown: The terms of the objective, in $.
        cost_by_hour: Those of them that are no penalty.
        energy: In each battery at the end of each hour.
        shortages: Shape (samples, hours), in $.
        reserve_short: The firm reserve that each hour lacks, in per unit.
        flows: On the study's dc network, if it has one.
        outages: With security, each hour's table of contingencies.
        scenarios: With recourse, the audit of each. The other figures are then means.
        multiple_outages: The most of an hour's outages that lose more than one element.
    """

    violations: list[Violation] = field(default_factory=list)
    largest: float = 0.0
    breakdown: dict[str, float] = field(default_factory=dict)
    cost_by_hour: Floats = field(default_factory=lambda: np.zeros(0))
    hours: dict[str, Floats] = field(default_factory=dict)
    energy: Floats = field(default_factory=lambda: np.zeros(0))
    shortages: Floats = field(default_factory=lambda: np.zeros(0))
    reserve_short: Floats = field(default_factory=lambda: np.zeros(0))
    outages: list[pd.DataFrame] = field(default_factory=list)
    multiple_outages: int = 0
    flows: Flows | None = None
    scenarios: list[Audit] = field(default_factory=list)

    @property
    def objective(self) -> float:
        """In $."""
        return sum(self.breakdown.values())

    @property
    def penalty(self) -> float:
        """The part of the objective that soft limits and violations after outages cost."""
        return sum(self.breakdown.get(name, 0.0) for name in _PENALTIES)

    @property
    def secure(self) -> bool | None:
        """Whether every outage of every hour is, or None if there are none to ask about."""
        statuses = (status for own in self.outage_tables for status in own["status"])
        return is_secure(statuses) if self.outage_tables else None

    @property
    def outage_tables(self) -> list[pd.DataFrame]:
        """Each hour's table of contingencies, or the one of a dc network that has outages."""
        if self.flows is None:
            return self.outages
        return [self.flows.contingencies] if len(self.flows.contingencies) else []

    def gap_percent(self, bound: float) -> float:
        """Return the gap to a bound, relative to the objective or, if that is smaller, to $1."""
        return 100 * (self.objective - bound) / max(abs(self.objective), 1.0)

    def excess(
        self, names: Any, what: str, amounts: Floats, unit: str, scale: float, slack: float = 1.0
    ) -> None:
        """Record the positive amounts, by hour and element, in per unit. NaN counts as infinite."""
        amounts = np.nan_to_num(amounts, nan=np.inf, neginf=0.0, posinf=np.inf)
        self.largest = max(self.largest, float(amounts.max(initial=0.0)) / slack)
        for hour, k in np.argwhere(amounts > _TOLERANCE * slack).tolist():
            self.violations.append(
                Violation(f"hour {hour + 1}", names[k], what, amounts[hour, k] * scale, unit)
            )


def audit(study: Study, schedule: Schedule, outages: Outages | None = None) -> Audit:
    """Examine every hour on the exact equations, with its outages, and all that links the hours."""
    found = Audit()
    mva = study.network.base_mva
    costs, penalties, redispatch = np.zeros((3, study.hours))
    for hour, state in enumerate(schedule.states):
        network = schedule.network(study, hour)
        verdict = relax.check(network, state)
        found.violations += [
            Violation(f"hour {hour + 1}", v.element, v.what, v.amount, v.unit)
            for v in verdict.violations
        ]
        costs[hour] = verdict.cost
        found.largest = max(found.largest, verdict.max_violation_pu)
        if outages is not None and verdict.passed:
            analysis = screen_hour(outages, schedule, hour)
            multiple = analysis.provenance["options"].get("multiple_outages", 0)
            found.multiple_outages = max(found.multiple_outages, multiple)
            screened = analysis.contingencies.drop(columns=["rank", "severity"])
            screened = with_blackouts(screened.assign(hour=hour + 1), outages, hour, network)
            if schedule.set_aside is not None:
                screened = _with_set_aside(screened, schedule.set_aside[hour])
            found.outages.append(screened)
            penalties[hour] = kept_outages(screened)["penalty"].sum()
            redispatch[hour] = kept_outages(screened)["redispatch_cost"].sum()
    p = np.array([state["generator_p_mw"] for state in schedule.states], float) / mva
    is_shedding = study.resources.is_shedding
    paid = study.resources.price * schedule.resources
    costs += paid[:, ~is_shedding].sum(axis=1)
    starts, stops = _examine_units(found, study, schedule, p)
    soft = {"shedding": paid[:, is_shedding].sum(axis=1)} if is_shedding.any() else {}
    soft |= _examine_reserve(found, study, schedule.on, p)
    soft |= _examine_transmission(found, study, schedule, p)
    _examine_devices(found, study, schedule)
    _examine_own_constraints(found, study, schedule.on, p)

    is_load = study.resources.is_load | is_shedding
    dc = [np.sum(state.get("dc_generator_p_mw", 0.0)) for state in schedule.states]
    power = {
        "load_mw": (study.served_load - schedule.resources[:, is_load].sum(axis=1)) * mva,
        "generation_mw": p.sum(axis=1) * mva + dc,
        "renewable_mw": schedule.resources[:, ~is_load].sum(axis=1) * mva,
        "storage_mw": schedule.storage.sum(axis=1) * mva,
    }
    loss = sum(power.values()) - 2 * power["load_mw"]
    short = bus_shortages(study, schedule.resources)
    found.shortages = short.sum(axis=2)
    var, cvar = value_at_risk(found.shortages, study.resources.probability, study.risk.beta)
    risk = cvar
    if study.risk.budget is not None:
        worst = np.sort(short[study.resources.probability > 0].max(axis=0), axis=1)[:, ::-1]
        risk = worst[:, : round(study.risk.budget * worst.shape[1])].sum(axis=1)
    found.hours = power | {
        "loss_mw": loss,
        "cost": costs + starts + stops + redispatch,
        "var": var,
        "cvar": cvar,
        "penalty": sum(soft.values(), penalties),
        "curtailed_mw": _curtailed(study, schedule.resources) * mva,
    }
    terms = {
        "generation": costs,
        "start-ups": starts,
        "shut-downs": stops,
        "losses": study.loss_weight * loss,
    }
    terms |= {"redispatch": redispatch} if redispatch.any() else {}
    terms |= {"risk": study.risk.weight * risk, "penalty": penalties} | soft
    found.breakdown = {name: float(values.sum()) for name, values in terms.items()}
    found.cost_by_hour = np.sum([own for k, own in terms.items() if k not in _PENALTIES], axis=0)
    return found


def screen_hour(outages: Outages, schedule: Schedule, hour: int) -> Result:
    """Solve and judge the outages of one hour, each after its corrective action."""
    return screen_with_actions(
        schedule.network(outages.study, hour),
        schedule.states[hour],
        schedule.actions[hour] if schedule.actions else make_table("actions"),
        outages.contingencies,
        outages.settings_of_an_hour(relax.Settings()),
    )


def _examine_units(found: Audit, study: Study, schedule: Schedule, p: Floats) -> Floats:
    """Return the cost of the starts and of the stops, by hour."""
    units = study.units
    generators = study.network.generators
    mva = study.network.base_mva
    on = schedule.on
    names = [f"generator {k}" for k in generators.id]
    was = np.vstack([units.initial_hours > 0, on[:-1]])
    # An output that is not given was at least the minimum, which matters if the unit stops at once.
    first = np.where(np.isnan(units.initial_p) & ~on[0], generators.p_min, units.initial_p)
    rise = np.nan_to_num(p - np.vstack([first, p[:-1]]))
    found.excess(
        names,
        "ramps up too fast",
        rise - np.where(was, units.ramp_up, units.startup_ramp),
        "MW",
        mva,
    )
    found.excess(
        names,
        "ramps down too fast",
        -rise - np.where(on, units.ramp_down, units.shutdown_ramp),
        "MW",
        mva,
    )
    found.excess(
        names, "is off though it must run, which is wrong", 1.0 * (units.must_run & ~on), "", 1.0
    )
    found.excess(
        names,
        "is on though out of service, which is wrong",
        1.0 * (on & ~generators.in_service),
        "",
        1.0,
    )
    if units.fixed is not None:
        is_moved = np.where(on, units.fixed[1], units.fixed[0])
        found.excess(names, "is not as it is fixed, which is wrong", 1.0 * is_moved, "", 1.0)

    early = np.zeros(on.shape)
    paid = np.zeros((2, study.hours))
    for unit in np.flatnonzero((on != was).any(axis=0)):
        hour = 0
        history = abs(units.initial_hours[unit])
        runs = [(state, len(list(own))) for state, own in groupby([was[0, unit], *on[:, unit]])]
        for k, (state, length) in enumerate(runs[:-1]):
            hour += length - (k == 0)
            lasted = length + (history - 1 if k == 0 else 0)
            early[hour, unit] = (units.min_up if state else units.min_down)[unit] - lasted
            cold = [cost for row, lag, cost in units.cold_starts if row == unit and lasted >= lag]
            paid[int(state), hour] += (
                units.shutdown_cost[unit] if state else max([units.startup_cost[unit], *cold])
            )
    found.excess(names, "is switched before its minimum time", early, "h", 1.0)
    return paid


def _examine_reserve(found: Audit, study: Study, on: Flags, p: Floats) -> dict[str, Floats]:
    """Return the cost of a soft reserve by hour.

    A unit offers what it could have reached in that hour, as pglib-uc defines it.
    """
    units = study.units
    network = study.network
    most = study.output_range[1].copy()
    most[0] = np.fmin(
        most[0], np.where(units.initial_hours > 0, units.initial_p + units.ramp_up, np.nan)
    )
    most[1:] = np.where(on[:-1], np.minimum(most[1:], p[:-1] + units.ramp_up), most[1:])
    starts = on & ~np.vstack([units.initial_hours > 0, on[:-1]])
    most = np.where(starts, np.minimum(most, units.startup_ramp), most)
    most[:-1] = np.where(on[1:], most[:-1], np.minimum(most[:-1], units.shutdown_ramp))
    offered = np.where(on & units.offers_reserve, most - p, 0.0).clip(0).sum(axis=1)
    short = (study.reserve - offered) * (study.reserve > 0)
    is_soft = np.isfinite(study.reserve_price)
    lacking = short * (not is_soft)
    found.excess(["reserve"], "is short", lacking[:, None], "MW", network.base_mva, _SUM)
    found.reserve_short = np.where(lacking > _SUM * _TOLERANCE, lacking, 0.0)
    return {"reserve shortfall": study.reserve_price * short.clip(0)} if is_soft else {}


def _examine_transmission(
    found: Audit, study: Study, schedule: Schedule, p: Floats
) -> dict[str, Floats]:
    """Return the cost of a dc network's overflows by hour."""
    grid = study.transmission
    if grid is None:
        return {}
    mva = study.network.base_mva
    outside = np.maximum(schedule.shed - grid.load.clip(0), -schedule.shed)
    found.excess(
        [f"bus {name}" for name in grid.buses],
        "sheds more than its load, or less than none",
        outside,
        "MW",
        mva,
    )
    total = schedule.resources[:, study.resources.is_shedding]
    missed = np.abs(schedule.shed.sum(axis=1, keepdims=True) - total)
    found.excess(["shedding"], "is not the total of the buses", missed, "MW", mva, _SUM)
    found.flows = examine_flows(study, schedule, p)
    return {"overflows": (grid.price * found.flows.overflow).sum(axis=1)}


def _examine_devices(found: Audit, study: Study, schedule: Schedule) -> None:
    storage = study.storage
    resources = study.resources
    mva = study.network.base_mva
    power = schedule.storage
    drawn = np.where(
        power > 0, power / storage.discharge_efficiency, power * storage.charge_efficiency
    )
    found.energy = energy = storage.initial - np.cumsum(drawn, axis=0)
    least = np.vstack([np.zeros(energy[1:].shape), storage.final])
    found.excess(
        storage.name, "is above its power rating", np.abs(power) - storage.power, "MW", mva
    )
    found.excess(storage.name, "holds too much", energy - storage.capacity, "MWh", mva)
    found.excess(storage.name, "holds too little", least - energy, "MWh", mva, 10)
    outside = np.maximum(schedule.resources - resources.upper, resources.lower - schedule.resources)
    found.excess(resources.name, "is outside its range", outside, "MW", mva)


def _examine_own_constraints(found: Audit, study: Study, on: Flags, p: Floats) -> None:
    if (own := study.constraints) is None:
        return
    excess = own.excess(study.units.initial_hours > 0, on, p)
    found.largest = max(found.largest, excess.max(initial=0.0) / _SUM)
    found.violations += [
        Violation("schedule", own.names[row], "is exceeded", excess[row], "pu")
        for row in np.flatnonzero(~(excess <= _SUM * _TOLERANCE))
    ]


def _curtailed(study: Study, scheduled: Floats) -> Floats:
    """Return how far the renewables are below what they can be expected to give, by hour."""
    resources = study.resources
    is_renewable = ~(resources.is_load | resources.is_shedding)
    # A resource with a price is a unit that is not needed, and not one that is curtailed.
    is_free = np.broadcast_to(resources.price, scheduled.shape) <= 0
    return ((resources.expected - scheduled).clip(0) * is_free)[:, is_renewable].sum(axis=1)


def bus_shortages(study: Study, scheduled: Floats) -> Floats:
    """Return the cost in $ by which net supply falls short, by sample, hour and uncertain bus."""
    resources = study.resources
    places = resources.place[resources.uncertain]
    missing = (scheduled[:, resources.uncertain] - resources.samples) @ (
        places[:, None] == np.unique(places)
    )
    return missing.clip(0) * study.shortage_price


def value_at_risk(costs: Floats, probability: Floats, beta: float) -> tuple[Floats, Floats]:
    """Return the VaR and the CVaR of each column, as Rockafellar and Uryasev define them."""
    costs = costs[probability > 0]
    probability = probability[probability > 0]
    order = np.argsort(costs, axis=0)
    reached = np.argmax(np.cumsum(probability[order], axis=0) >= beta - 1e-12, axis=0)
    var = np.take_along_axis(costs, order, axis=0)[reached, np.arange(costs.shape[1])]
    return var, var + probability @ (costs - var).clip(0) / ((1 - beta) or 1.0)


def _with_set_aside(screened: pd.DataFrame, said: Mapping[str, Any]) -> pd.DataFrame:
    """Mark the outages that are said to be set aside, unless they turn out to be secure."""
    rows = [
        None if status == "secure" else said.get(name)
        for name, status in zip(screened["name"], screened["status"], strict=True)
    ]
    return screened.assign(
        set_aside=[row is not None for row in rows],
        reason=pd.Series([row and row["reason"] for row in rows], dtype=object),
        conflicts_with=pd.Series([row["conflicts_with"] if row else [] for row in rows]),
    )
