"""Batteries, and the shedding and the overflows of a dc network."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ucommit.model.linear import Master, each_hour, earlier, rows, schedule_of, times
from ucommit.study import Study

#: No flow limit is stated whose flow moves by more than this for each unit that a bus injects. That
#: gives an overflow a finite range. Without negative susceptances, no factor is above 1.
STEEPEST_FACTOR = 100.0


def add_storage(model: Master, study: Study) -> tuple[cp.Expression, cp.Expression]:
    """Return the power that each battery takes and gives in each hour."""
    storage = study.storage
    hours = study.hours
    most = np.tile(storage.power, (hours, 1))
    charge = model.by_hour(
        "charging",
        0.0,
        most,
        lambda state: -schedule_of(state).storage.clip(max=0),
    )
    discharge = model.by_hour(
        "discharging", 0.0, most, lambda state: schedule_of(state).storage.clip(0)
    )
    if count := len(storage.name):
        least = np.vstack([np.zeros((hours - 1, count)), storage.final])
        energy = model.by_hour(
            "energy", least, storage.capacity, lambda state: schedule_of(state).energy
        )
        gain = times(storage.charge_efficiency, charge) - times(
            1 / storage.discharge_efficiency, discharge
        )
        start = np.r_[storage.initial, np.zeros((hours - 1) * count)]
        model.equal("energy balance", energy - earlier(hours, count) @ energy - start, gain)
    return charge, discharge


def add_transmission(
    model: Master, study: Study, resources: cp.Expression
) -> tuple[cp.Expression, cp.Expression]:
    """Return the load that each bus of a dc network sheds, and each limited line's overflow."""
    transmission = study.transmission
    if transmission is None:
        return cp.Constant(np.zeros(0)), cp.Constant(np.zeros(0))
    most = transmission.load.clip(0)
    shed = model.by_hour("shedding", 0.0, most, lambda state: schedule_of(state).shed)
    is_total = np.tile(study.resources.is_shedding, study.hours)
    total = rows(np.flatnonzero(is_total), resources.size) @ resources
    model.equal("shedding", each_hour(study.hours, np.ones((1, most.shape[1]))) @ shed, total)

    price = transmission.price[:, transmission.limited]
    overflow = model.by_hour(
        "overflows",
        0.0,
        np.full(price.shape, _most_flow(study)),
        lambda state: schedule_of(state).overflow,
    )
    model.pay(price, overflow)
    return shed, overflow


def _most_flow(study: Study) -> float:
    """Return a size that no flow of a stated limit passes, in per unit."""
    assert study.transmission is not None
    resources = study.resources
    fed = (
        2 * study.transmission.load,
        np.abs(study.output_range).max(axis=0),
        np.maximum(np.abs(resources.lower), np.abs(resources.upper)),
    )
    total = sum(np.abs(own).sum(axis=1).max() for own in fed) + study.storage.power.sum()
    return float(STEEPEST_FACTOR * total)
