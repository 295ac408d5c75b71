"""The risk that the scheduled net supply falls short."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from relax.extension import LiftedState
from ucommit.model.linear import Master, each_hour, rows
from ucommit.model.scenario_screening import ScenarioScreening
from ucommit.settings import EffortSettings
from ucommit.study import Floats, Study


class ConditionalValueAtRisk:
    """``CVaR_β(L) = min over η of η + E[(L - η)⁺]/(1 - β)``, after Rockafellar and Uryasev (2000).

    ``L`` is one hour's cost, in $, of the reserve that makes up for net supply below its schedule,
    bus by bus, as in (22) and (54) of Bahrami and Wong.
    """

    def __init__(
        self, study: Study, typical_price: float, effort: EffortSettings = EffortSettings()
    ) -> None:
        self.risk = study.risk
        self.samples = ScenarioScreening(study, typical_price, effort)

    def add(self, model: Master, resources: cp.Expression) -> None:
        """Charge for the risk of a schedule."""
        if self.samples.is_charged:
            net = each_hour(len(self.samples.most), self.samples.sites) @ resources
            (self._add_cvar if self.risk.budget is None else self._add_worst_case)(model, net)

    def _add_cvar(self, model: Master, net: cp.Expression) -> None:
        hours, sites = self.samples.most.shape
        sample, hour = np.nonzero(self.samples.held)
        actual = self.samples.actual[sample, hour]
        kinked = self.samples.kinked[sample, hour]
        reach = (self.samples.most[hour] - actual).clip(0)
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
        linear = ~kinked & self.samples.is_short[sample, hour]
        own, site = np.nonzero(linear)
        by_net = sp.csr_array(
            (np.ones(len(own)), (own, hour[own] * sites + site)), (len(hour), net.size)
        )
        largest = reach.sum(axis=1).max()
        total = by_net @ net + (rows(row, len(hour)).T @ short if row.size else 0.0)
        total -= (actual * linear).sum(axis=1)

        def value_at_risk(state: LiftedState) -> Floats:
            missing = (
                (state.value(net).reshape(hours, sites) - self.samples.actual).clip(0).sum(axis=2)
            )
            in_tail = self.samples.cvar(missing)[1] > 0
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
        model.pay(self.samples.price, level)
        model.pay(
            self.samples.price * self.samples.probability[sample] / ((1 - self.risk.beta) or 1.0),
            beyond,
        )

    def _add_worst_case(self, model: Master, net: cp.Expression) -> None:
        """Charge for the largest shortages of as many buses as the budget allows."""
        hours, sites = self.samples.most.shape
        worst = self.samples.actual.min(axis=0)
        if count := round((self.risk.budget or 0.0) * sites):
            reach = (self.samples.most - worst).clip(0)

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
            model.pay(self.samples.price * count, level)
            model.pay(self.samples.price, beyond)
