"""Batteries."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ucommit.model.linear import Builder, earlier, times
from ucommit.study import Flags, Study


def add_storage(model: Builder, study: Study, may: Flags) -> tuple[cp.Expression, cp.Expression]:
    """Return the power that each battery takes and gives in each hour.

    Args:
        may: Shape (2, hours, batteries): where it may charge, and where it may discharge.
    """
    storage, hours = study.storage, study.hours
    charge, discharge = (model.variable(0.0, storage.power * own) for own in may)
    if count := len(storage.name):
        least = np.vstack([np.zeros((hours - 1, count)), storage.final])
        energy = model.variable(least, storage.capacity)
        gain = times(storage.charge_efficiency, charge) - times(
            1 / storage.discharge_efficiency, discharge
        )
        start = np.r_[storage.initial, np.zeros((hours - 1) * count)]
        model.constraints.append(energy - earlier(hours, count) @ energy - start == gain)
    return charge, discharge
