"""Turn the cuts of an hour's secure dispatch into cuts of the master. None of them is proved."""

from __future__ import annotations

import numpy as np

from relax.extension import SECURE_TOLERANCE, SecureDispatch
from ucommit.model.injections import Injections
from ucommit.model.violation_cuts import ViolationCut
from ucommit.study import Floats

#: A slope is left out if its whole range has less than this part of the largest effect.
_NEGLIGIBLE = 1e-3
#: Slight gains are mostly errors of the linearisation, and do not add up. So an idle unit counts
#: only if it gains this part of what the most helpful one does.
_TELLING = 0.15


def cuts_of(
    injections: Injections, hour: int, point: Floats, dispatch: SecureDispatch
) -> list[ViolationCut]:
    """Return its cuts. Those on flows serve every hour, and the others only their own."""
    cuts = dispatch.cuts
    slopes = _slopes(injections, dispatch)
    constants = cuts.excess - slopes @ point
    hours = cuts.is_flow[:, None] | (np.arange(injections.study.hours) == hour)
    return [
        ViolationCut(dispatch.outages[k], constant, own, serves, hour)
        for k, constant, own, serves in zip(cuts.outage, constants, slopes, hours, strict=True)
    ]


def on_commitment_alone(
    injections: Injections, hour: int, point: Floats, dispatch: SecureDispatch
) -> list[ViolationCut]:
    """Return the cuts that are violated, for their own hour and with no slope by any power.

    The dispatch has moved the powers as far as it could, which a cut cannot show. An idle unit
    counts with the output that helps most, and stopping a unit is not taken to help.
    """
    fleet = injections.fleet
    cuts = dispatch.cuts
    rows = cuts.excess > SECURE_TOLERANCE / 2
    u, p, _ = np.split(point, [len(fleet), 2 * len(fleet)])
    by_u, by_p, _ = np.hsplit(_slopes(injections, dispatch)[rows], [len(fleet), 2 * len(fleet)])
    at_best = np.minimum(by_p * fleet.least[hour], by_p * fleet.most[hour])
    slopes = np.where(u > 0.5, (by_u + by_p * p).clip(max=0), by_u + at_best)
    slopes *= fleet.upper[hour]
    greatest = (slopes * (u < 0.5)).min(axis=1, keepdims=True, initial=0.0)
    slopes *= (u > 0.5) | (slopes < _TELLING * greatest)
    # A whole unit is needed, however much more than enough it gives.
    slopes = slopes.clip(-cuts.excess[rows, None])
    own_hour = np.arange(injections.study.hours) == hour
    constants = cuts.excess[rows] - slopes @ u
    slopes = np.pad(slopes, ((0, 0), (0, len(point) - len(u))))
    return [
        ViolationCut(dispatch.outages[k], constant, own, own_hour, hour)
        for k, constant, own in zip(cuts.outage[rows], constants, slopes, strict=True)
    ]


def _slopes(injections: Injections, dispatch: SecureDispatch) -> Floats:
    """Return the slopes by an hour's point. A dc generator acts as a negative load."""
    cuts = dispatch.cuts
    count = len(injections.study.network.generators)
    by_dc_output = -cuts.by_p_load[:, injections.fleet.place[count:]]
    slopes = np.hstack(
        [
            cuts.by_commitment[:, :count],
            np.zeros(by_dc_output.shape),
            cuts.by_output[:, :count],
            by_dc_output,
            -cuts.by_p_load,
            -cuts.by_q_load,
        ]
    )
    effect = np.abs(slopes) * np.ptp(injections.point_range, axis=0)
    return slopes * (effect > _NEGLIGIBLE * effect.max(axis=1, keepdims=True, initial=0.0))
