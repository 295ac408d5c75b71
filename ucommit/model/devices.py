"""Batteries, and the risk that the scheduled net supply falls short."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ucommit.model.linear import Builder, each_hour, earlier, rows, times
from ucommit.study import Flags, Floats, Study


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


class Shortage:
    """The cost of the reserve that makes up for net supply below its schedule, bus by bus.

    Its CVaR is Bahrami and Wong's (22) and (54). Only samples in the tail bind, so the master holds
    those that have been seen there. Leaving the others out keeps its value a lower bound.

    Attributes:
        sites: Adds up the resources into the uncertain net supply of each bus that has one.
        actual: Shape (samples, hours, sites).
        held: Shape (samples, hours): the samples that the master holds.
    """

    def __init__(self, study: Study) -> None:
        resources, self.risk = study.resources, study.risk
        places, site = np.unique(resources.place[resources.uncertain], return_inverse=True)
        gather = rows(site, len(places)).T
        self.sites = gather @ rows(resources.uncertain, len(resources.name))
        possible = resources.probability > 0
        self.probability, self.actual = (
            resources.probability[possible],
            resources.samples[possible] @ gather.T.toarray(),
        )
        self.most = resources.upper @ self.sites.T
        self.price = self.risk.price * study.network.base_mva * self.risk.weight
        self.held = np.zeros(self.actual.shape[:2], bool)
        if self.is_charged and self.risk.budget is None:
            self.hold_tail(resources.expected)

    @property
    def is_charged(self) -> bool:
        """Whether the risk has any part in the objective."""
        return bool(self.price > 0 and self.actual.size)

    def add(self, model: Builder, resources: cp.Expression) -> None:
        """Charge for the risk of a schedule."""
        if self.is_charged:
            net = each_hour(len(self.most), self.sites) @ resources
            (self._add_cvar if self.risk.budget is None else self._add_worst_case)(model, net)

    def hold_tail(self, resources: Floats) -> float:
        """Hold the samples that are in the tail at a schedule. Return the cost that was missed."""
        if not self.is_charged or self.risk.budget is not None:
            return 0.0
        short = (resources @ self.sites.T - self.actual).clip(0).sum(axis=2)
        (whole, weights), (seen, _) = self._cvar(short), self._cvar(short * self.held)
        self.held |= weights > 0
        return float(self.price * (whole - seen))

    def _cvar(self, short: Floats) -> tuple[float, Floats]:
        """Return the total CVaR over the hours, and the weight of each sample in it."""
        order, tail = np.argsort(-short, axis=0, kind="stable"), max(1 - self.risk.beta, 1e-12)
        mass = np.minimum(np.cumsum(self.probability[order], axis=0), tail)
        weights = np.zeros(short.shape)
        np.put_along_axis(weights, order, np.diff(mass, axis=0, prepend=0.0) / tail, axis=0)
        return float((weights * short).sum()), weights

    def _add_cvar(self, model: Builder, net: cp.Expression) -> None:
        (hours, sites), (sample, hour) = self.most.shape, np.nonzero(self.held)
        reach = (self.most[hour] - self.actual[sample, hour]).clip(0)
        short = model.variable(0.0, reach, stated="lower")
        pick = rows(hour[:, None] * sites + np.arange(sites), net.size)
        model.at_most(pick @ net - short, self.actual[sample, hour], where=reach > 0)
        largest = reach.sum(axis=1).max()
        level = model.variable(np.zeros(hours), largest, stated="lower")
        # At a confidence of 1 no sample may exceed the level, which is then the worst case.
        beyond = model.variable(np.zeros(len(hour)), largest * (self.risk.beta < 1), stated="lower")
        total = sp.kron(sp.eye_array(len(hour)), np.ones((1, sites)), format="csr") @ short
        model.at_most(total - rows(hour, hours) @ level - beyond)
        model.pay(self.price, level)
        model.pay(self.price * self.probability[sample] / ((1 - self.risk.beta) or 1.0), beyond)

    def _add_worst_case(self, model: Builder, net: cp.Expression) -> None:
        """Charge for the largest shortages of as many buses as the budget allows."""
        (hours, sites), worst = self.most.shape, self.actual.min(axis=0)
        if count := round((self.risk.budget or 0.0) * sites):
            reach = (self.most - worst).clip(0)
            level = model.variable(np.zeros(hours), reach.max(axis=1), stated="lower")
            beyond = model.variable(0.0, reach, stated="lower")
            model.at_most(net - each_hour(hours, np.ones((sites, 1))) @ level - beyond, worst)
            model.pay(self.price * count, level)
            model.pay(self.price, beyond)
