"""The risk that the scheduled net supply falls short."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from relax.extension import LiftedState
from ucommit.model.linear import Master, each_hour, rows
from ucommit.study import Floats, Study

#: With more samples times sites than this in an hour, the master holds only the kinks that matter.
_MANY = 2000
#: Those are so many on each side of a site's likely schedule.
_KINKS_EACH_SIDE = 2
#: The steps of the guess at the optimum, and the least weight in it of a sample that is held.
_GUESSES, _LEAST_WEIGHT = 60, 0.004
_CHOICES = ("held", "kinked", "is_short")


class Shortage:
    """The cost of the reserve that makes up for net supply below its schedule, bus by bus.

    Its CVaR is Bahrami and Wong's (22) and (54). Only samples in the tail bind, so the master holds
    those that have been seen there. In a large study it also replaces ``max(net - actual, 0)`` by
    one of its two sides wherever the kink is far from the schedule. Neither raises its value.

    Attributes:
        sites: Adds up the resources into the uncertain net supply of each bus that has one.
        actual: Shape (samples, hours, sites).
        held: Shape (samples, hours): the samples that the master holds.
        kinked, is_short: Like ``actual``: the exact terms, and the side taken of the others.
    """

    def __init__(self, study: Study, typical_price: float) -> None:
        resources, self.risk = study.resources, study.risk
        self.places, site = np.unique(resources.place[resources.uncertain], return_inverse=True)
        gather = rows(site, len(self.places)).T
        self.sites = gather @ rows(resources.uncertain, len(resources.name))
        possible = resources.probability > 0
        self.probability, self.actual = (
            resources.probability[possible],
            resources.samples[possible] @ gather.T.toarray(),
        )
        self.most = resources.upper @ self.sites.T
        self.price = self.risk.price * study.network.base_mva * self.risk.weight
        self.held = np.zeros(self.actual.shape[:2], bool)
        self.is_large = self.actual[:, 0].size > _MANY
        self.kinked = np.full(self.actual.shape, not self.is_large)
        self.is_short = np.zeros(self.actual.shape, bool)
        if self.is_charged and self.risk.budget is None:
            if self.is_large:
                self._anticipate(np.full(self.most.shape, typical_price))
            else:
                self.hold_tail(resources.expected, self.most)

    @property
    def is_charged(self) -> bool:
        """Whether the risk has any part in the objective."""
        return bool(self.price > 0 and self.actual.size)

    def add(self, model: Master, resources: cp.Expression) -> None:
        """Charge for the risk of a schedule."""
        if self.is_charged:
            net = each_hour(len(self.most), self.sites) @ resources
            (self._add_cvar if self.risk.budget is None else self._add_worst_case)(model, net)

    def snapshot(self) -> dict[str, Any]:
        """Return which samples and kinks the master holds now, as a part of a certificate."""
        return {name: np.packbits(getattr(self, name)) for name in _CHOICES}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Invert :meth:`snapshot`. Whatever it says, the master is a relaxation."""
        for name in _CHOICES:
            shape = getattr(self, name).shape
            bits = np.unpackbits(np.asarray(snapshot[name]).astype(np.uint8))
            setattr(self, name, bits[: int(np.prod(shape))].reshape(shape).astype(bool))

    def hold_tail(self, resources: Floats, worth: Floats) -> float:
        """Hold the samples that are in the tail at a schedule. Return the cost that was missed.

        Args:
            worth: Of net supply at each site in each hour, in $/h per unit.
        """
        if not self.is_charged or self.risk.budget is not None:
            return 0.0
        excess = resources @ self.sites.T - self.actual
        modelled = np.where(self.kinked, excess.clip(0), excess * self.is_short).sum(axis=2).clip(0)
        whole, weights = self._cvar(excess.clip(0).sum(axis=2))
        missed = whole - self._cvar(modelled * self.held)[0]
        self.kinked |= self.held[:, :, None] & (self.is_short != (excess > 0))
        self.is_short = np.where(self.held[:, :, None], self.is_short, excess > 0)
        self.held |= weights > 0
        if self.is_large:
            self._anticipate(worth)
        return float(self.price * missed)

    def _anticipate(self, worth: Floats) -> None:
        """Guess the optimum at fixed prices, and hold its tail and the kinks near it.

        Given the weights of the samples, each site's best schedule is a weighted quantile of its
        own. Given the schedules, the weights are the tail's. Each answers the other's running mean.
        """
        order = np.argsort(self.actual, axis=0)
        ranked, hour = np.take_along_axis(self.actual, order, 0), np.arange(len(worth))[:, None]
        weights, net = np.outer(self.probability, np.ones(len(worth))), self.most
        for step in range(_GUESSES):
            below = (np.cumsum(weights[order, hour], axis=0) < worth / self.price).sum(axis=0)
            best = np.take_along_axis(ranked, below[None].clip(max=len(ranked) - 1), 0)[0]
            net = net + (best - net) * 2 / (step + 2)
            tail = self._cvar((net - self.actual).clip(0).sum(axis=2))[1]
            weights += (tail - weights) * 2 / (step + 3)
        self.is_short = np.where(self.held[:, :, None], self.is_short, net > self.actual)
        self.held |= weights > _LEAST_WEIGHT
        rank = np.cumsum(self.held[order, hour], axis=0)
        centre = (self.held[:, :, None] & (self.actual < net)).sum(axis=0)
        near = np.zeros(order.shape, bool)
        np.put_along_axis(near, order, np.abs(rank - centre - 0.5) < _KINKS_EACH_SIDE, 0)
        self.kinked |= self.held[:, :, None] & (near | (self.is_short != (net > self.actual)))

    def _cvar(self, short: Floats) -> tuple[float, Floats]:
        """Return the total CVaR over the hours, and the weight of each sample in it."""
        order, tail = np.argsort(-short, axis=0, kind="stable"), max(1 - self.risk.beta, 1e-12)
        mass = np.minimum(np.cumsum(self.probability[order], axis=0), tail)
        weights = np.zeros(short.shape)
        np.put_along_axis(weights, order, np.diff(mass, axis=0, prepend=0.0) / tail, axis=0)
        return float((weights * short).sum()), weights

    def _add_cvar(self, model: Master, net: cp.Expression) -> None:
        (hours, sites), (sample, hour) = self.most.shape, np.nonzero(self.held)
        actual, kinked = self.actual[sample, hour], self.kinked[sample, hour]
        reach = (self.most[hour] - actual).clip(0)
        row, site = np.nonzero(kinked & (reach > 0))
        kinks = hour[row] * sites + site
        supplied = actual[row, site]
        short = model.by_hour(
            "shortage",
            0.0,
            reach[row, site],
            lambda state: (state.value(net)[kinks] - supplied).clip(0),
            stated="lower",
        )
        if row.size:
            model.limit("shortage", rows(kinks, net.size) @ net - short, supplied)
        linear = ~kinked & self.is_short[sample, hour]
        own, site = np.nonzero(linear)
        by_net = sp.csr_array(
            (np.ones(len(own)), (own, hour[own] * sites + site)), (len(hour), net.size)
        )
        largest = reach.sum(axis=1).max()
        total = by_net @ net + (rows(row, len(hour)).T @ short if row.size else 0.0)
        total -= (actual * linear).sum(axis=1)

        def value_at_risk(state: LiftedState) -> Floats:
            missing = (state.value(net).reshape(hours, sites) - self.actual).clip(0).sum(axis=2)
            in_tail = self._cvar(missing)[1] > 0
            return np.where(in_tail, missing, np.inf).min(axis=0).clip(max=largest)

        level = model.by_hour("CVaR", np.zeros(hours), largest, value_at_risk, stated="lower")
        above = total - rows(hour, hours) @ level
        # At a confidence of 1 no sample may exceed the level, which is then the worst case.
        beyond = model.by_hour(
            "CVaR",
            np.zeros(len(hour)),
            largest * (self.risk.beta < 1),
            lambda state: state.value(above).clip(0),
            stated="lower",
        )
        model.limit("CVaR", above - beyond)
        model.pay(self.price, level)
        model.pay(self.price * self.probability[sample] / ((1 - self.risk.beta) or 1.0), beyond)

    def _add_worst_case(self, model: Master, net: cp.Expression) -> None:
        """Charge for the largest shortages of as many buses as the budget allows."""
        (hours, sites), worst = self.most.shape, self.actual.min(axis=0)
        if count := round((self.risk.budget or 0.0) * sites):
            reach = (self.most - worst).clip(0)

            def least_charged(state: LiftedState) -> Floats:
                missing = (state.value(net).reshape(hours, sites) - worst).clip(0)
                return np.sort(missing, axis=1)[:, -count]

            level = model.by_hour(
                "worst case", np.zeros(hours), reach.max(axis=1), least_charged, stated="lower"
            )
            above = net - each_hour(hours, np.ones((sites, 1))) @ level - worst.ravel()
            beyond = model.by_hour(
                "worst case", 0.0, reach, lambda state: state.value(above).clip(0), stated="lower"
            )
            model.limit("worst case", above - beyond)
            model.pay(self.price * count, level)
            model.pay(self.price, beyond)
