"""The network in one hour, as the set of injections that it can take.

That set is convex in a relaxation, and the same in every hour. The subproblem dispatches one hour's
units and resources on it, and its prices give a plane that no feasible injection lies below. The
plane's height comes from the proven bound, so the cut holds however roughly it was solved.

A part of the grid that can be dark has a subproblem of its own, whose cuts are lowered to pass
through zero in those hours.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from relax.extension import (
    ConvexProblem,
    Proof,
    RefutedError,
    as_relaxation,
    describe,
    is_approximation,
)
from ucommit.model.injections import Injections
from ucommit.model.linear import rows
from ucommit.settings import EffortSettings
from ucommit.study import Floats

#: Power from nowhere, at the buses of the units and devices, costs this many typical prices.
_ELASTIC_PRICE = 100.0
#: It also costs at least so many times the price of shedding, so that load is shed first.
_ABOVE_SHEDDING = 2.0
#: Crossing a unit's whole range adds this part of a typical price, which keeps cuts from being
#: flat.
_PROXIMITY = 0.02
#: A cut is only as high as is proved. So an hour that was solved roughly is solved
#: again in full if that proves less than its value by this part of its cost.
_ROUGH = 1e-3
#: The master's solution may pass its limits by this much, in per unit.
_ROUNDING = 1e-5


@dataclass(frozen=True, eq=False)
class Cut:
    """``normal @ injection ≥ level``, over active power by place and then reactive by bus.

    Attributes:
        cost: What the hour costs on the network, in $, power from nowhere included.
        price: The marginal cost of that, in $/h per unit, is this times ``normal``.
        proof: What :meth:`HourProblem.verify` makes the same cut from.
        part: The one that it is about, and that it takes to be energised.
    """

    normal: Floats
    level: float
    cost: float
    price: float
    proof: Mapping[str, Any]
    part: int = 0


@dataclass(frozen=True, eq=False)
class Refusal:
    """A proof that a part of the grid has no state at an hour's loads, whatever is injected."""

    proof: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Operation:
    """What the master has one hour do, and how far the subproblem may move from that.

    Attributes:
        fixed: The injection of everything but the units, with each resource at its least.
        u, p: The commitment and the output.
        low, high: The range of each unit's output.
        offers: Shape (3, resources): how much more than its least each gives, how much more it
            could give, and its price in $ per unit.
    """

    fixed: Floats
    u: Floats
    p: Floats
    low: Floats
    high: Floats
    offers: Floats


def elastic_price(injections: Injections) -> float:
    """Return what power from nowhere costs, in typical prices."""
    return max(_ELASTIC_PRICE, _ABOVE_SHEDDING * injections.shedding_price)


class HourProblem:
    """One part of the grid. It is compiled once, and solved for any hour. Threads may share it.

    Args:
        has_offers: Resources are dispatched too. Where wind is curtailed, the master has many
            optima, and holding the wind as it is in one of them would cut off only that one.
    """

    def __init__(
        self,
        injections: Injections,
        form: Any,
        solver: str | None,
        effort: EffortSettings = EffortSettings(),
        part: int = 0,
        has_offers: bool = False,
    ) -> None:
        study = injections.study
        self.injections = injections
        self.part = part
        self.inside = injections.of_part(part)
        self.fleet = fleet = injections.fleet
        self.form = as_relaxation(form)
        self.proves = not is_approximation(form)
        self.size = injections.size
        self.columns = injections.columns
        self.feeds = injections.feeds
        self.room = injections.room
        low, high = injections.low * self.inside, injections.high * self.inside
        self.elastic = rows(np.union1d(self.columns, injections.devices), self.size).T.tocsr()
        injection = cp.Variable(self.size)
        self.share = cp.Variable(len(self.columns))
        self.extra, self.spare = (cp.Variable(self.elastic.shape[1]) for _ in range(2))
        self.start, self.width, self.slope, self.curve = (
            cp.Parameter(n) for n in (self.size, len(self.columns), len(fleet), len(fleet))
        )
        fed = (
            self.start
            + self.feeds @ cp.multiply(self.width, self.share)
            + self.elastic @ (self.extra - self.spare)
        )
        self.offers = _Offers(injections) if has_offers else None
        self.link = injection - (fed + self.offers.fed if self.offers else fed) == 0
        active = self.share[: len(fleet)]
        objective = self.slope @ active + cp.sum_squares(cp.multiply(self.curve, active))
        objective += elastic_price(injections) * cp.sum(self.extra + self.spare)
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
            height = cp.Variable(len(self.curved))
            size = np.maximum(-fleet.p_min, fleet.p_max)
            reach = (
                np.abs(fleet.slope) * size[fleet.owner] + np.abs(fleet.intercept)
            ).max() / fleet.scale
            constraints.append(
                cp.multiply(self.rise, active[fleet.owner]) + self.foot <= height[self.segment]
            )
            objective = objective + cp.sum(height)
            ranges[height] = (-reach, reach)
        if self.offers:
            objective = objective + self.offers.cost
            constraints += [self.offers.share >= 0, self.offers.share <= 1]
            ranges[self.offers.share] = (0, 1)
        block = injections.block(form, injection, part)
        self.problem = ConvexProblem(
            objective, constraints, blocks=[block], ranges=ranges, solver=solver
        )
        self.quick = len(study.network.buses) > effort.rough_above_buses

    def cut(self, operation: Operation, seconds: float) -> Cut | Refusal | None:
        """Dispatch one hour. Return its cut, a proof that it has no state, or else None."""
        runs = self.inside[self.fleet.place]
        hour: dict[str, Any] = {
            "form": describe(self.form),
            "part": self.part,
            "fixed": operation.fixed * self.inside,
            **{name: getattr(operation, name) * runs for name in ("u", "p", "low", "high")},
        }
        if self.offers:
            is_inside = self.inside[self.injections.study.resources.place]
            hour["offers"] = (operation.offers * is_inside).ravel()
        values = self._parameters(hour)
        proof = self.problem.solve(values, self._read, seconds, quick=self.quick)
        unproved = 0.0 if proof.bound is None else (proof.value - proof.bound) * self.fleet.scale
        if self.quick and unproved > _ROUGH * abs(self.fleet.cost(hour["u"], hour["p"]).sum()):
            proof = self.problem.solve(values, self._read, seconds)
        if proof.status == "infeasible":
            return Refusal(hour | {"certificate": proof.certificate})
        if proof.status != "solved" or (self.proves and proof.bound is None):
            return None
        return self._cut(hour, values, proof)

    def verify(self, hour: Mapping[str, Any]) -> Cut:
        """Make a cut again from its ``proof``, with no solver.

        Raises:
            RefutedError: That proves no cut.
        """
        values, proof = self._proved(hour)
        if proof.status != "solved" or proof.bound is None:
            raise RefutedError("a cut has no proof")
        return self._cut(hour, values, proof)

    def verify_refusal(self, hour: Mapping[str, Any], row: int) -> None:
        """Raise :class:`RefutedError` unless a ray shows that an hour, from 0, has no state."""
        is_fixed = self.inside & (self.elastic.sum(axis=1) == 0)
        if not np.array_equal(hour["fixed"][is_fixed], -self.injections.loads[row, is_fixed]):
            raise RefutedError("its ray is about the loads of another hour")
        if self.injections.parts.may_be_dark[row, self.part]:
            raise RefutedError("its ray is about a part of the grid that may be dark")
        if self._proved(hour)[1].status != "infeasible":
            raise RefutedError("its ray does not prove that there is no state")

    def _proved(self, hour: Mapping[str, Any]) -> tuple[dict[Any, Floats], Proof]:
        """Evaluate a certificate. Its figures must lie in the ranges that the proof relies on."""
        fleet = self.fleet
        injections = self.injections
        by_unit = [hour[name] for name in ("u", "p", "low", "high")]
        if hour["fixed"].shape != (self.size,) or {own.shape for own in by_unit} != {(len(fleet),)}:
            raise RefutedError("a cut is for another grid")
        if self.offers and hour["offers"].shape != (3 * self.offers.share.size,):
            raise RefutedError("a cut is for other resources")

        values = self._parameters(hour)
        ranges: list[tuple[Any, Any, Any]] = [
            (hour["u"], 0.0, 1.0),
            (np.array(by_unit[1:]), fleet.p_min.clip(max=0), fleet.p_max.clip(0)),
            (values[self.start], injections.low * self.inside, injections.high * self.inside),
        ]
        in_range = [
            np.all((low - _ROUNDING <= x) & (x <= high + _ROUNDING)) for x, low, high in ranges
        ]
        if self.offers:
            in_range.append(np.all(np.abs(values[self.offers.width]) <= self.room))
        if not (self.proves and all(in_range)):
            raise RefutedError("a cut comes from no relaxation of an hour")
        return values, self.problem.verify(hour["certificate"], values, self._read)

    @property
    def _read(self) -> list[Any]:
        of_offers = [self.offers.share] if self.offers else []
        return [self.link, self.share, self.extra, self.spare, *of_offers]

    @cached_property
    def _near(self) -> Floats:
        return _PROXIMITY / 2 / (self.fleet.p_max - self.fleet.p_min).clip(0.1)

    def _parameters(self, hour: Mapping[str, Any]) -> dict[Any, Floats]:
        fleet = self.fleet
        count = len(self.fleet)
        fixed, u, p = (hour[name] for name in ("fixed", "u", "p"))
        low, high = np.r_[hour["low"], u * fleet.q_min], np.r_[hour["high"], u * fleet.q_max]
        width = (high - low).clip(0)
        _, linear, quadratic = fleet.polynomial / fleet.scale
        near = self._near
        quadratic = quadratic / u.clip(1e-4)
        foot = low[:count]
        span = width[:count]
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
        return values | (self.offers.parameters(hour["offers"]) if self.offers else {})

    def _cut(self, hour: Mapping[str, Any], values: Mapping[Any, Floats], proof: Proof) -> Cut:
        fleet = self.fleet
        count = len(self.fleet)
        fixed, u, p = (hour[name] for name in ("fixed", "u", "p"))
        low = np.r_[hour["low"], u * fleet.q_min]
        width, slope, curve = (values[own] for own in (self.width, self.slope, self.curve))
        normal = proof.read[0]
        share = proof.read[1].clip(0, 1)
        extra, spare = (own.clip(0, self.room) for own in proof.read[2:4])
        output = low + width * share
        invented = elastic_price(self.injections) * (extra + spare).sum()
        value = slope @ share[:count] + np.sum((curve * share[:count]) ** 2) + invented
        if self.curved.size:
            heights = np.full(len(self.curved), -np.inf)
            np.maximum.at(
                heights, self.segment, values[self.rise] * share[fleet.owner] + values[self.foot]
            )
            value += heights.sum()
        of_offers = 0.0
        if self.offers:
            fed, worth, of_offers = self.offers.taken(hour["offers"], proof.read[4].clip(0, 1))
            fixed = fixed + fed
            value += worth
        doubt = value - proof.bound if self.proves and proof.bound is not None else 0.0
        level = normal @ (fixed + self.feeds @ output + self.elastic @ (extra - spare)) - doubt
        normal = normal * self.inside
        size = max(np.abs(normal[self.columns]).max(initial=0), 1e-3 * np.abs(normal).max(), 1e-6)
        cost = fleet.cost(u, output[:count]).sum() + fleet.scale * (
            invented + self._near @ (output[:count] - p) ** 2
        )
        cost += of_offers
        made_from = {**hour, "certificate": proof.certificate}
        return Cut(
            normal / size, level / size, float(cost), size * fleet.scale, made_from, self.part
        )


class _Offers:
    """The resources in a subproblem. Each gives a ``share`` of its range."""

    def __init__(self, injections: Injections) -> None:
        place = injections.study.resources.place
        self._scale = injections.fleet.scale
        self._feeds = rows(place, injections.size).T.tocsr()
        self.share = cp.Variable(len(place))
        self.width, self._slope, self._curve = (cp.Parameter(len(place)) for _ in range(3))
        self.fed = self._feeds @ cp.multiply(self.width, self.share)
        self.cost = self._slope @ self.share + cp.sum_squares(cp.multiply(self._curve, self.share))

    def parameters(self, offers: Floats) -> dict[Any, Floats]:
        """Return their values at the flattened ``offers`` of an :class:`Operation`."""
        planned, width, price = offers.reshape(3, -1)
        near = _PROXIMITY / 2 / width.clip(0.1)
        return {
            self.width: width,
            self._slope: (price / self._scale - 2 * near * planned) * width,
            self._curve: np.sqrt(near) * width,
        }

    def taken(self, offers: Floats, share: Floats) -> tuple[Floats, float, float]:
        """Return what some shares inject, their part of the objective, and their cost in $."""
        values = self.parameters(offers)
        _, width, price = offers.reshape(3, -1)
        value = values[self._slope] @ share + np.sum((values[self._curve] * share) ** 2)
        return self._feeds @ (width * share), float(value), float(price @ (width * share))
