"""What the subproblem on the network is given for each hour of a plan."""

from __future__ import annotations

import numpy as np

from ucommit.model.hour import Operation
from ucommit.model.injections import Injections
from ucommit.model.plan import BINARY, Plan
from ucommit.study import Flags, Floats


def movable(injections: Injections) -> Flags:
    """Flag, by state, the resources that a subproblem may move. The paper's risk holds its own."""
    study = injections.study
    least, most = _ranges(injections)
    is_held = np.isin(np.arange(least.shape[1]), study.resources.uncertain)
    return (most > least) & (study.has_recourse | ~is_held)


def operations_of(injections: Injections, plan: Plan) -> list[Operation]:
    """Return one for each state. A running unit may move within its ramps from the hours beside."""
    fleet = injections.fleet
    u = plan.u[injections.hour_of]
    windows = [
        fleet.window(plan.u > BINARY, output, hour)
        for output in plan.p.reshape(-1, *plan.u.shape)
        for hour in range(len(plan.u))
    ]
    low, high = np.swapaxes(windows, 0, 1)
    is_on = u > 1 - BINARY
    low = np.where(is_on, low, np.minimum(u * fleet.p_min, plan.p))
    high = np.where(is_on, high, np.maximum(u * fleet.p_max, plan.p))
    storage = plan.discharge - plan.charge
    return _operations(injections, storage, plan.resources, u, plan.p, low, high)


def first_operations(injections: Injections) -> list[Operation]:
    """Return those with every unit free to run from zero, and the devices as expected."""
    fleet = injections.fleet
    study = injections.study
    u = fleet.upper[injections.hour_of] * 1.0
    idle = np.zeros((len(u), len(study.storage.name)))
    expected = np.vstack([own.resources.expected for own in injections.scenarios.studies])
    middle = u * (fleet.p_min + fleet.p_max) / 2
    low, high = u * fleet.p_min.clip(max=0), u * fleet.p_max.clip(0)
    return _operations(injections, idle, expected, u, middle, low, high)


def _operations(
    injections: Injections, storage: Floats, resources: Floats, *of_units: Floats
) -> list[Operation]:
    study = injections.study
    least, most = np.where(movable(injections), _ranges(injections), resources)
    price = study.resources.price + study.loss_weight * study.network.base_mva
    price = np.broadcast_to(price, study.resources.upper.shape)[injections.hour_of]
    offers = np.stack([resources.clip(least, most) - least, most - least, price], axis=1)
    fixed = injections.without_units(storage, least)
    return [Operation(*own) for own in zip(fixed, *of_units, offers, strict=True)]


def _ranges(injections: Injections) -> Floats:
    return injections.device_range[:, :, len(injections.study.storage.name) :]
