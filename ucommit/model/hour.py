"""The network in one hour, as the set of injections that it can take.

That set is convex in a relaxation, and the same in every hour. The subproblem dispatches one hour's
units on it, and its prices give a plane that no feasible injection lies below. The plane's height
comes from the proven bound, so the cut holds however roughly the subproblem was solved.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

import relax
from relax.extension import ConvexProblem
from ucommit.model.fleet import Fleet
from ucommit.model.linear import rows
from ucommit.study import Floats, Study

#: Power from nowhere, at the buses of the units and devices, costs this many typical prices.
ELASTIC_PRICE = 100.0
#: Crossing a unit's whole range adds this part of a typical price, which keeps cuts from being
#: flat.
_PROXIMITY = 0.02
#: A cut is only as high as is proved. So an hour is solved roughly only on a grid beyond this size,
#: and again in full if that proves less than its value by this part of its cost.
_QUICK_BUSES, _ROUGH = 1000, 1e-3


@dataclass(frozen=True, eq=False)
class Cut:
    """``normal @ injection ≥ level``, over active power by place and then reactive by bus.

    Attributes:
        cost: What the hour costs on the network, in $, power from nowhere included.
        price: The marginal cost of that, in $/h per unit, is this times ``normal``.
    """

    normal: Floats
    level: float
    cost: float
    price: float


class HourProblem:
    """Compiled once, and solved for any hour. Threads may share it.

    Attributes:
        columns: The entry of an injection that each unit's ``p``, and then its ``q``, adds to.
    """

    def __init__(self, study: Study, fleet: Fleet, form: str, solver: str | None) -> None:
        self.fleet, self.proves = fleet, form in ("soc", "sdp")
        places, buses = study.p_load.shape[1], study.q_load.shape[1]
        self.size = places + buses
        self.columns = np.r_[fleet.place, places + np.where(fleet.place < buses, fleet.place, 0)]
        self.feeds = rows(self.columns, self.size).T.tocsr()
        low, high = self._ranges(study)
        devices = np.r_[study.storage.place, study.resources.place]
        self.elastic = rows(np.union1d(self.columns, devices), self.size).T.tocsr()
        self.room = float((high - low).max()) + 1.0

        injection, self.share = cp.Variable(self.size), cp.Variable(len(self.columns))
        self.extra, self.spare = (cp.Variable(self.elastic.shape[1]) for _ in range(2))
        self.start, self.width, self.slope, self.curve = (
            cp.Parameter(n) for n in (self.size, len(self.columns), len(fleet), len(fleet))
        )
        fed = (
            self.start
            + self.feeds @ cp.multiply(self.width, self.share)
            + self.elastic @ (self.extra - self.spare)
        )
        self.link, active = injection - fed == 0, self.share[: len(fleet)]
        objective = self.slope @ active + cp.sum_squares(cp.multiply(self.curve, active))
        objective += ELASTIC_PRICE * cp.sum(self.extra + self.spare)
        constraints = [
            self.link,
            self.share >= 0,
            self.share <= 1,
            self.extra >= 0,
            self.spare >= 0,
        ]
        ranges: dict[Any, Any] = {
            injection: (low, high),
            self.share: (0, 1),
            self.extra: (0, self.room),
            self.spare: (0, self.room),
        }
        self.curved, self.segment = np.unique(fleet.owner, return_inverse=True)
        if self.curved.size:
            self.rise, self.foot = (cp.Parameter(len(fleet.owner)) for _ in range(2))
            height, size = cp.Variable(len(self.curved)), np.maximum(-fleet.p_min, fleet.p_max)
            reach = (
                np.abs(fleet.slope) * size[fleet.owner] + np.abs(fleet.intercept)
            ).max() / fleet.scale
            constraints.append(
                cp.multiply(self.rise, active[fleet.owner]) + self.foot <= height[self.segment]
            )
            objective, ranges[height] = objective + cp.sum(height), (-reach, reach)

        # A part of the grid is energised only if it has load, so each used bus is given some.
        used = (np.abs(low) + np.abs(high) > 0) * 1.0
        block = relax.formulate(
            _bare(study.network, used),
            form,
            injection=(injection[:places] + used[:places], injection[places:] + used[places:]),
        )
        self.problem = ConvexProblem(
            objective, constraints, blocks=[block], ranges=ranges, solver=solver
        )
        self.quick = buses > _QUICK_BUSES

    def cut(
        self, fixed: Floats, u: Floats, p: Floats, window: tuple[Floats, Floats], seconds: float
    ) -> Cut | str:
        """Dispatch one hour. Return its cut, or else the solver's status.

        Args:
            fixed: The injection of everything but the units.
            u, p: The master's commitment and output.
            window: The range of each unit's output.
        """
        fleet, count = self.fleet, len(self.fleet)
        low, high = np.r_[window[0], u * fleet.q_min], np.r_[window[1], u * fleet.q_max]
        width, (_, linear, quadratic) = (high - low).clip(0), fleet.polynomial / fleet.scale
        near = _PROXIMITY / 2 / (fleet.p_max - fleet.p_min).clip(0.1)
        quadratic, foot, span = quadratic / u.clip(1e-4), low[:count], width[:count]
        slope = (linear + 2 * quadratic * foot + 2 * near * (foot - p)) * span
        curve = np.sqrt(quadratic + near) * span
        values = {
            self.start: fixed + self.feeds @ low,
            self.width: width,
            self.slope: slope,
            self.curve: curve,
        }
        if self.curved.size:
            lines = fleet.slope * foot[fleet.owner] + fleet.intercept * u[fleet.owner]
            values |= {
                self.rise: fleet.slope * span[fleet.owner] / fleet.scale,
                self.foot: lines / fleet.scale,
            }
        read = [self.link, self.share, self.extra, self.spare]
        proof = self.problem.solve(values, read, seconds, quick=self.quick)
        unproved = 0.0 if proof.bound is None else (proof.value - proof.bound) * fleet.scale
        if self.quick and unproved > _ROUGH * abs(fleet.cost(u, p).sum()):
            proof = self.problem.solve(values, read, seconds)
        if proof.status != "solved" or (self.proves and proof.bound is None):
            return "failed" if proof.status == "solved" else proof.status

        normal, share = proof.read[0], proof.read[1].clip(0, 1)
        extra, spare = (own.clip(0, self.room) for own in proof.read[2:])
        output, invented = low + width * share, ELASTIC_PRICE * (extra + spare).sum()
        value = slope @ share[:count] + np.sum((curve * share[:count]) ** 2) + invented
        if self.curved.size:
            heights = np.full(len(self.curved), -np.inf)
            np.maximum.at(
                heights, self.segment, values[self.rise] * share[fleet.owner] + values[self.foot]
            )
            value += heights.sum()
        doubt = value - proof.bound if self.proves and proof.bound is not None else 0.0
        level = normal @ (fixed + self.feeds @ output + self.elastic @ (extra - spare)) - doubt
        size = max(np.abs(normal[self.columns]).max(initial=0), 1e-3 * np.abs(normal).max(), 1e-6)
        cost = fleet.cost(u, output[:count]).sum() + fleet.scale * (
            invented + near @ (output[:count] - p) ** 2
        )
        return Cut(normal / size, level / size, float(cost), size * fleet.scale)

    def _ranges(self, study: Study) -> tuple[Floats, Floats]:
        """Bound each injection over all hours and all schedules."""
        fleet, storage, resources = self.fleet, study.storage, study.resources
        loads, places = (
            np.hstack([study.p_load, study.q_load]),
            np.r_[storage.place, resources.place],
        )
        low = -loads.max(axis=0) + self.feeds @ np.r_[fleet.p_min, fleet.q_min].clip(max=0)
        high = -loads.min(axis=0) + self.feeds @ np.r_[fleet.p_max, fleet.q_max].clip(0)
        low += np.bincount(places, np.r_[-storage.power, resources.lower.min(axis=0)], self.size)
        high += np.bincount(places, np.r_[storage.power, resources.upper.max(axis=0)], self.size)
        return low, high


def _bare(network: relax.Network, load: Floats) -> relax.Network:
    """Return the network with units that give nothing, and with a load by entry of an injection."""
    count, places = len(network.buses), len(network.buses) + len(network.dc_buses)
    units = network.generators
    return replace(
        network,
        buses=network.buses.replace(p_load=load[:count], q_load=load[places:]),
        dc_buses=network.dc_buses.replace(p_load=load[count:places]),
        generators=units.replace(
            p_min=0.0, p_max=0.0, q_min=0.0, q_max=0.0, window_min=-np.inf, window_max=np.inf
        ),
        dc_generators=network.dc_generators.replace(p_min=0.0, p_max=0.0),
    )
