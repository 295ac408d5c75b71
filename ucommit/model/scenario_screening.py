"""Scenario screening: which samples of the uncertain supply the master holds."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ucommit.model.linear import rows
from ucommit.settings import EffortSettings
from ucommit.study import Floats, Study

#: A large study keeps so many kinks on each side of a site's likely schedule.
_KINKS_EACH_SIDE = 2
#: The steps of the guess at the optimum, and the least weight in it of a sample that is held.
_GUESSES = 60
_LEAST_WEIGHT = 0.004
_CHOICES = ("held", "kinked", "is_short")


class ScenarioScreening:
    """Only the samples in the tail of a CVaR bind, so the master holds those seen there.

    In a large study it also replaces ``max(net - actual, 0)`` by one of its two sides wherever the
    kink is far from the schedule. Neither raises the master's value.

    Attributes:
        sites: Adds up the resources into the uncertain net supply of each bus that has one.
        actual: Shape (samples, hours, sites).
        held: Shape (samples, hours): the samples that the master holds.
        kinked, is_short: Like ``actual``: the exact terms, and the side taken of the others.
    """

    def __init__(self, study: Study, typical_price: float, effort: EffortSettings) -> None:
        resources = study.resources
        self.risk = study.risk
        self.places, site = np.unique(resources.place[resources.uncertain], return_inverse=True)
        gather = rows(site, len(self.places)).T
        self.sites = gather @ rows(resources.uncertain, len(resources.name))
        possible = resources.probability > 0
        self.probability = resources.probability[possible]
        self.actual = resources.samples[possible] @ gather.T.toarray()
        self.most = resources.upper @ self.sites.T
        self.price = study.shortage_price * self.risk.weight * (not study.has_recourse)
        self.held = np.zeros(self.actual.shape[:2], bool)
        self.is_large = self.actual[:, 0].size > effort.all_kinks_up_to
        self.kinked = np.full(self.actual.shape, not self.is_large)
        self.is_short = np.zeros(self.actual.shape, bool)
        if self.is_charged and self.risk.budget is None:
            if self.is_large:
                self._anticipate(np.full(self.most.shape, typical_price))
            elif self.actual.size <= effort.all_samples_up_to:
                self.hold_all()
            else:
                self.hold_tail(resources.expected, self.most)

    @property
    def is_charged(self) -> bool:
        """Whether the risk has any part in the objective."""
        return bool(self.price > 0 and self.actual.size)

    def hold_all(self) -> None:
        """Hold every sample and every kink, which makes the risk exact."""
        self.held[:] = True
        self.kinked[:] = True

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
        whole, weights = self.cvar(excess.clip(0).sum(axis=2))
        missed = whole - self.cvar(modelled * self.held)[0]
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
        ranked = np.take_along_axis(self.actual, order, 0)
        hour = np.arange(len(worth))[:, None]
        weights = np.outer(self.probability, np.ones(len(worth)))
        net = self.most
        for step in range(_GUESSES):
            below = (np.cumsum(weights[order, hour], axis=0) < worth / self.price).sum(axis=0)
            best = np.take_along_axis(ranked, below[None].clip(max=len(ranked) - 1), 0)[0]
            net = net + (best - net) * 2 / (step + 2)
            tail = self.cvar((net - self.actual).clip(0).sum(axis=2))[1]
            weights += (tail - weights) * 2 / (step + 3)
        self.is_short = np.where(self.held[:, :, None], self.is_short, net > self.actual)
        self.held |= weights > _LEAST_WEIGHT
        rank = np.cumsum(self.held[order, hour], axis=0)
        centre = (self.held[:, :, None] & (self.actual < net)).sum(axis=0)
        near = np.zeros(order.shape, bool)
        np.put_along_axis(near, order, np.abs(rank - centre - 0.5) < _KINKS_EACH_SIDE, 0)
        self.kinked |= self.held[:, :, None] & (near | (self.is_short != (net > self.actual)))

    def cvar(self, short: Floats) -> tuple[float, Floats]:
        """Return the total CVaR over the hours, and the weight of each sample in it."""
        order = np.argsort(-short, axis=0, kind="stable")
        tail = max(1 - self.risk.beta, 1e-12)
        mass = np.minimum(np.cumsum(self.probability[order], axis=0), tail)
        weights = np.zeros(short.shape)
        np.put_along_axis(weights, order, np.diff(mass, axis=0, prepend=0.0) / tail, axis=0)
        return float((weights * short).sum()), weights
