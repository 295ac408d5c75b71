"""Move the powers of all hours as little as it takes to obey what links the hours."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from ucommit.model.fleet import Fleet
from ucommit.model.linear import earlier
from ucommit.study import Flags, Floats, Storage

_EXACT = {"primal_feasibility_tolerance": 1e-9}


def obeying_storage(storage: Storage, target: Floats, weight: Floats) -> Floats:
    """Return the powers nearest to a target, weighted by hour, that the stored energy allows."""
    target = target.clip(-storage.power, storage.power)
    hours, count = target.shape
    energy = storage.initial - np.cumsum(_drawn(storage, target), axis=0)
    least = np.vstack([np.zeros((hours - 1, count)), storage.final])
    if np.all((energy > least - 1e-6) & (energy < storage.capacity + 1e-6)):
        return _within_capacity(storage, target)

    # The variables are the power given and taken, the moves up and down, and the energy.
    one = sp.eye_array(target.size)
    by_hour = [
        np.tile(own, hours) for own in (1 / storage.discharge_efficiency, storage.charge_efficiency)
    ]
    spent, gained = map(sp.diags_array, by_hour)
    matrix = sp.block_array(
        [[one, -one, -one, one, None], [spent, -gained, None, None, one - earlier(hours, count)]]
    )
    start = np.r_[storage.initial, np.zeros(target.size - count)]
    power = np.tile(storage.power, 2 * hours)
    lower = np.r_[np.zeros(4 * target.size), least.ravel()]
    upper = np.r_[power, 2 * power, np.tile(storage.capacity, hours)]
    # A small price on each way keeps a battery from giving and taking at once.
    prices = np.r_[np.full(2 * target.size, 1e-3), np.tile(np.repeat(weight, count), 2), 0 * start]
    answer = linprog(
        prices,
        A_eq=matrix,
        b_eq=np.r_[target.ravel(), start],
        bounds=np.c_[lower, upper],
        options=_EXACT,
    )
    given, taken = answer.x.reshape(5, hours, count)[:2] if answer.success else (target, 0.0)
    return _within_capacity(storage, given - taken)


def _drawn(storage: Storage, power: Floats) -> Floats:
    return np.where(
        power > 0, power / storage.discharge_efficiency, power * storage.charge_efficiency
    )


def _within_capacity(storage: Storage, power: Floats) -> Floats:
    """Trim the solver's rounding off the batteries' power, so that their energy stays in range."""
    power = power.clip(-storage.power, storage.power)
    energy = storage.initial
    for own in power:
        own[:] = own.clip(
            (energy - storage.capacity) / storage.charge_efficiency,
            energy * storage.discharge_efficiency,
        )
        energy = energy - _drawn(storage, own)
    return power


def obeying_ramps(fleet: Fleet, on: Flags, target: Floats, weight: Floats) -> Floats:
    """Return the outputs nearest to a target, weighted by hour, that obey limits and ramps."""
    hours, count = on.shape
    up, down, start, stop = fleet.ramps
    was = np.vstack([fleet.initially_on, on[:-1]])
    low = fleet.least * on
    high = fleet.most * on
    target = target.clip(low, high)
    rise = np.diff(target, axis=0, prepend=fleet.initial_p[None]).ravel()
    room = np.r_[np.where(was, up, start).ravel() - rise, np.where(on, down, stop).ravel() + rise]
    stated = np.isfinite(room)
    if not np.any(room[stated] < -1e-9):
        return target
    change = sp.eye_array(on.size) - earlier(hours, count)
    matrix = sp.block_array([[change, -change], [-change, change]], format="csr")[stated]
    limits = np.c_[np.zeros(2 * on.size), np.r_[(high - target).ravel(), (target - low).ravel()]]
    answer = linprog(
        np.tile(np.repeat(weight, count), 2),
        matrix,
        room[stated],
        bounds=limits,
        options=_EXACT,
    )
    return target + np.subtract(*answer.x.reshape(2, hours, count)) if answer.success else target
