"""Mixed-integer rounding of the master's cuts, which raises the bound without branching.

With every unit at its best for a cut, the cut asks only that ``Σ w·u ≥ R``. Some commitments are
replaced by ``1 - u``, and the row is divided by a number ``δ``. If it then reads ``Σ a·y ≥ b``, and
``f`` is the fractional part of ``b``, every binary ``y`` obeys

    Σ (⌊a⌋ + min((a - ⌊a⌋)/f, 1))·y ≥ ⌈b⌉

This is the complemented rounding of Marchand and Wolsey (2001). A cut on an outage reads
``violation + Σ w·u ≥ R``. Its violation is then at least ``δ·f`` times what the rounded row lacks.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from relax.extension import RefutedError
from ucommit.model.hour import Cut
from ucommit.model.injections import Injections
from ucommit.model.network_cuts import NetworkCuts
from ucommit.model.plan import BINARY
from ucommit.model.violation_cuts import ViolationCut, ViolationCuts
from ucommit.study import Flags, Floats, Ints

#: A checked schedule may miss a cut by this much, in per unit.
_MARGIN = 1e-4
#: With a smaller ``f`` or ``δ``, rounding errors would matter.
_LEAST_FRACTION = 0.01
_LEAST_DIVISOR = 1e-3
#: In an hour, so many of the tightest rows are tried, with so many divisors, and so many are kept.
_ROWS = 30
_DIVISORS = 8
_KEPT = 3
#: A cut is kept if the commitment lies this far beyond it.
_LEAST_DEPTH = 1e-3


@dataclass(frozen=True, eq=False)
class RoundedCut:
    """``weights·u ≥ level`` in one hour, which with recourse is counted as a state.

    Attributes:
        proof: The number of the ``cut`` that it comes from, and how :func:`rounded` makes it.
    """

    hour: int
    weights: Floats
    level: float
    proof: Mapping[str, Any]


def separate(pool: NetworkCuts, u: Floats) -> list[RoundedCut]:
    """Return, for each hour, the rounded cuts that a fractional commitment breaks most."""
    u = u[pool.injections.hour_of]
    hours = np.flatnonzero(((u > BINARY) & (u < 1 - BINARY)).any(axis=1))
    return [cut for hour in hours.tolist() for cut in _deepest(pool, hour, u[hour])]


def rounded(injections: Injections, cut: Cut, proof: Mapping[str, Any]) -> RoundedCut:
    """Make the rounding of a cut on the network that a proof describes."""
    hour = int(proof["hour"])
    _require_fitting(injections, proof)
    level = injections.parts.levels_in(hour, cut.part, cut.level)
    weights, needed = _knapsacks(injections, hour, cut.normal[None], level[None])
    row = int(bool(proof["with_reserve"]))
    flipped = np.asarray(proof["flipped"]).astype(bool)
    own, least, _ = _round(weights[row], needed[row], flipped, np.array(proof["divisor"]))
    return RoundedCut(hour, own, float(least), proof)


def separate_violations(pool: ViolationCuts, u: Floats) -> list[ViolationCut]:
    """Do as :func:`separate` does, for the cuts on outages."""
    cuts = []
    in_force = pool.in_force() > 0
    for hour in np.flatnonzero(((u > BINARY) & (u < 1 - BINARY)).any(axis=1)).tolist():
        rows = np.flatnonzero(pool.stated[hour] & in_force[hour])
        knapsacks = _violation_knapsacks(pool, hour, rows)
        for row, flipped, divisor in _best_roundings(*knapsacks, u[hour]):
            proof = {"hour": hour, "cut": int(rows[row]), "flipped": flipped, "divisor": divisor}
            cuts.append(rounded_violation(pool, proof))
    return cuts


def rounded_violation(pool: ViolationCuts, proof: Mapping[str, Any]) -> ViolationCut:
    """Make the rounding of a cut on an outage that a proof describes."""
    injections = pool.injections
    hour, cut, divisor = proof["hour"], proof["cut"], proof["divisor"]
    _require_fitting(injections, proof)
    if not np.isfinite(pool.constants[hour, cut]):
        raise RefutedError("a rounded cut comes from one that does not hold in its hour")
    weights, needed = _violation_knapsacks(pool, hour, np.array([cut]))
    flipped = np.asarray(proof["flipped"]).astype(bool)
    own, least, fraction = _round(weights[0], needed[0], flipped, np.array(divisor))
    worth = divisor * float(fraction)
    return ViolationCut(
        pool.cuts[cut].outage,
        worth * float(least),
        np.pad(-worth * own, (0, injections.point_size - len(own))),
        hours=np.arange(injections.study.hours) == hour,
        made_in=hour,
        proof=proof if pool.is_proved[cut] else None,
    )


def _require_fitting(injections: Injections, proof: Mapping[str, Any]) -> None:
    fits = proof["hour"] < injections.states and len(proof["flipped"]) == len(injections.fleet)
    if not (fits and proof["divisor"] >= _LEAST_DIVISOR):
        raise RefutedError("a rounded cut does not fit this study")


def _deepest(pool: NetworkCuts, hour: int, u: Floats) -> list[RoundedCut]:
    injections = pool.injections
    weights, needed = _knapsacks(injections, hour, pool.normals, pool.levels_in(hour))
    count = len(pool.levels) * (
        2 if injections.study.firm_reserve[injections.hour_of[hour]] > 0 else 1
    )
    cuts = []
    for row, flipped, divisor in _best_roundings(weights[:count], needed[:count], u):
        with_reserve, cut = divmod(row, len(pool.levels))
        proof = {
            "hour": hour,
            "cut": cut,
            "with_reserve": bool(with_reserve),
            "flipped": flipped,
            "divisor": divisor,
        }
        cuts.append(rounded(injections, pool.cuts[cut], proof))
    return cuts


def _best_roundings(weights: Floats, needed: Floats, u: Floats) -> list[tuple[int, Flags, float]]:
    """Return the row, the flips and the divisor of the roundings that cut deepest."""
    is_fractional = (u > BINARY) & (u < 1 - BINARY)
    sizes = np.abs(weights[:, is_fractional])
    slack = (weights @ u - needed) / sizes.max(axis=1).clip(_LEAST_DIVISOR)
    tightest = np.argsort(slack, kind="stable")[:_ROWS]
    tightest = tightest[slack[tightest] < 1]
    if not tightest.size:
        return []
    divisors = -np.sort(-sizes[tightest], axis=1)[:, :_DIVISORS]
    divisors = np.hstack([divisors, divisors / 2]).clip(_LEAST_DIVISOR)
    flips = np.array([u > 1 - BINARY, u > 0.5])
    # The axes are the row, the flips, the divisor and the unit.
    own, least, _ = _round(
        weights[tightest, None, None],
        needed[tightest, None, None],
        flips[:, None],
        divisors[:, None],
    )
    depth = (least - own @ u) / np.linalg.norm(own, axis=-1).clip(1e-9)
    best = depth.reshape(len(tightest), -1).argmax(axis=1)
    flip, divisor = np.unravel_index(best, depth.shape[1:])
    deepest = depth[np.arange(len(tightest)), flip, divisor]
    distinct = np.unique(-deepest.round(4), return_index=True)[1][:_KEPT]
    return [
        (int(tightest[k]), flips[flip[k]], float(divisors[k, divisor[k]]))
        for k in distinct[deepest[distinct] > _LEAST_DEPTH].tolist()
    ]


def _violation_knapsacks(pool: ViolationCuts, hour: int, cuts: Ints) -> tuple[Floats, Floats]:
    """Return ``w`` and ``R`` of some cuts on outages."""
    injections = pool.injections
    fleet = injections.fleet
    by_u, by_p, by_injection = np.hsplit(pool.slopes[cuts], [len(fleet), 2 * len(fleet)])
    weights = -by_u - np.minimum(by_p * fleet.least[hour], by_p * fleet.most[hour])
    needed = pool.constants[hour, cuts] - by_injection @ injections.loads[hour]
    needed -= _best_of_devices(injections, hour, -by_injection)
    is_free = fleet.upper[hour] & ~fleet.lower[hour]
    return weights * is_free, needed - weights @ fleet.lower[hour]


def _best_of_devices(injections: Injections, hour: int, normals: Floats) -> Floats:
    """Return the most that the devices can add to ``normals @ injection``."""
    slopes = normals[:, injections.devices]
    least, most = injections.device_range[:, hour]
    return np.maximum(slopes * least, slopes * most).sum(axis=1)


def _knapsacks(
    injections: Injections, state: int, normals: Floats, levels: Floats
) -> tuple[Floats, Floats]:
    """Return ``w`` and ``R`` of each cut, and then of each with the hour's reserve added to it."""
    study = injections.study
    hour = injections.hour_of[state]
    fleet = injections.fleet
    active, reactive = np.hsplit(normals[:, injections.columns], 2)
    worth = np.median(active, axis=1).clip(0)
    worth = np.r_[0 * worth, worth]
    active, reactive, normals = (np.vstack([own, own]) for own in (active, reactive, normals))
    held_back = active * fleet.p_min + np.outer(
        worth, (fleet.p_max - fleet.p_min) * fleet.offers_reserve
    )
    weights = np.maximum(active * fleet.p_max, held_back)
    weights += np.maximum(reactive * fleet.q_min, reactive * fleet.q_max)
    needed = (
        np.tile(levels, 2) + normals @ injections.loads[state] + worth * study.firm_reserve[hour]
    )
    needed -= _best_of_devices(injections, state, normals) + _MARGIN
    is_free = fleet.upper[hour] & ~fleet.lower[hour]
    return weights * is_free, needed - weights @ fleet.lower[hour]


def _round(
    weights: Floats, needed: Floats, flipped: Flags, divisor: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the rounded row's weights and level, which are 0 if ``f`` is tiny, and ``f``."""
    sign = np.where(flipped, -1.0, 1.0)
    a = sign * weights / divisor[..., None]
    b = (needed - (weights * flipped).sum(axis=-1)) / divisor
    fraction = (b - np.floor(b))[..., None]
    own = np.floor(a) + np.minimum((a - np.floor(a)) / fraction.clip(_LEAST_FRACTION), 1.0)
    is_safe = fraction >= _LEAST_FRACTION
    level = np.ceil(b) - (own * flipped).sum(axis=-1)
    return is_safe * sign * own, is_safe[..., 0] * level, fraction[..., 0]
