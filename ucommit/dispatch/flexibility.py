"""What it costs to move a resource away from its plan, and how far a battery can be moved."""

from __future__ import annotations

import numpy as np

from ucommit.model.scenario_screening import ScenarioScreening
from ucommit.study import Floats, Storage, Study

#: A curve has corners at these parts of the way from the plan to each of the resource's limits.
_STEPS = np.array([1 / 64, 1 / 16, 1 / 4, 1.0])
#: Corners that are nearer to each other, in per unit, are one.
_NARROW = 1e-6

Corners = tuple[tuple[float, float], ...]


def resource_curves(
    study: Study, samples: ScenarioScreening, hour: int, planned: Floats, risk_price: float
) -> list[Corners]:
    """Return, for each resource, the change of the hour's cost in $ if it alone leaves its plan.

    That is the change of its own price, of the weight on losses, and of the risk. It is convex, so
    the chords between its corners never understate it.

    Args:
        risk_price: Of a shortage, in $/h per unit, with its weight.
    """
    resources = study.resources
    down = np.outer(resources.lower[hour] - planned, _STEPS[::-1])
    up = np.outer(resources.upper[hour] - planned, _STEPS)
    moves = np.hstack([down, 0 * down[:, :1], up])

    price = np.broadcast_to(resources.price, resources.upper.shape)[hour]
    costs = (price + study.loss_weight * study.network.base_mva)[:, None] * moves
    if samples.is_charged:
        rows = resources.uncertain
        costs[rows] += risk_price * _added_risk(study, samples, hour, planned, moves[rows])
    return [_corners(x, y) for x, y in zip(planned[:, None] + moves, costs, strict=True)]


def _added_risk(
    study: Study, samples: ScenarioScreening, hour: int, planned: Floats, moves: Floats
) -> Floats:
    """Return the change of an hour's risk, in per unit, by each move of each uncertain resource."""
    site = np.searchsorted(samples.places, study.resources.place[study.resources.uncertain])
    excess = samples.sites @ planned - samples.actual[:, hour]
    if study.risk.budget is None:
        short = excess.clip(0)
        others = short.sum(axis=1, keepdims=True) - short[:, site]
        totals = others[:, :, None] + (excess[:, site, None] + moves).clip(0)
        flat = totals.reshape(len(totals), -1)
        risk = (samples.cvar(flat)[1] * flat).sum(axis=0).reshape(moves.shape)
    else:
        # A site counts once its worst shortage passes that of the last of the others that count.
        worst = excess.max(axis=0)
        count = round(study.risk.budget * len(worst))
        ranked = np.r_[np.inf, np.sort(worst.clip(0))[::-1], 0.0]
        threshold = np.where(worst >= ranked[count], ranked[count + 1], ranked[count])
        risk = ((worst - threshold)[site, None] + moves).clip(0)
    return risk - risk[:, len(_STEPS), None]


def _corners(x: Floats, y: Floats) -> Corners:
    """Leave out the corners that coincide, and those at which the curve does not bend."""
    is_apart = np.diff(x, prepend=-np.inf) > _NARROW
    x, y = x[is_apart], y[is_apart]
    if len(x) < 2:
        return ()
    slopes = np.diff(y) / np.diff(x)
    bends = np.r_[True, np.diff(slopes) > 1e-6 * np.abs(slopes).max(), True]
    return tuple(zip(x[bends].tolist(), y[bends].tolist(), strict=True))


def storage_range(storage: Storage, hours: int) -> tuple[Floats, Floats]:
    """Return the least and the most that each battery can give in each hour, if the others help."""
    before = np.arange(hours)[:, None]
    gained = storage.power * storage.charge_efficiency
    spent = storage.power / storage.discharge_efficiency
    fullest = np.minimum(storage.initial + before * gained, storage.capacity)
    emptiest = (storage.initial - before * spent).clip(0)
    needed = (storage.final - before[::-1] * gained).clip(0)

    spare = fullest - needed
    most = np.where(
        spare > 0, spare * storage.discharge_efficiency, spare / storage.charge_efficiency
    )
    least = (emptiest - storage.capacity) / storage.charge_efficiency
    return least.clip(-storage.power), most.clip(max=storage.power)
