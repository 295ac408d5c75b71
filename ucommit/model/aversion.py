"""The objective of the second stage: ``(1 - λ)·E[Q] + λ·CVaR_β(Q)`` of the running cost ``Q``.

    CVaR_β(Q) = min over η of η + E[(Q - η)⁺]/(1 - β)

This is the linear form of Rockafellar and Uryasev (2000).
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from relax.extension import LiftedState
from ucommit.model.fleet import Fleet
from ucommit.model.linear import Master
from ucommit.scenarios import Scenarios
from ucommit.study import Floats, Study


def add_aversion(model: Master, scenarios: Scenarios, fleet: Fleet, costs: cp.Expression) -> None:
    """Charge for the running cost of each scenario, which is given in typical prices."""
    risk = scenarios.envelope.risk
    model.pay(fleet.scale * (1 - risk.aversion) * scenarios.probability, costs)
    if not risk.aversion:
        return

    def value_at_risk(state: LiftedState) -> Floats:
        values = state.value(costs)
        return values[scenarios.tail(values) > 0].min(keepdims=True)

    most = np.full(1, _largest_cost(scenarios.envelope, fleet) / fleet.scale)
    level = model.by_hour("CVaR", -most, most, value_at_risk, stated="none")
    above = costs - np.ones((len(scenarios), 1)) @ level
    # At a confidence of 1 no scenario may exceed the level, which is then the worst case.
    reach = np.full(len(scenarios), 2 * most * (risk.beta < 1))
    beyond = model.by_hour(
        "CVaR", 0.0, reach, lambda state: state.value(above).clip(0), stated="lower"
    )
    model.limit("CVaR", above - beyond, np.zeros(len(scenarios)))
    model.pay(fleet.scale * risk.aversion, level)
    in_tail = scenarios.probability / ((1 - risk.beta) or 1.0)
    model.pay(fleet.scale * risk.aversion * in_tail, beyond)


def _largest_cost(study: Study, fleet: Fleet) -> float:
    """Return a size that no running cost passes, in $."""
    size = np.maximum(-fleet.p_min, fleet.p_max)
    polynomials = np.abs(fleet.polynomial) * size ** np.arange(3)[:, None]
    lines = np.abs(fleet.slope) * size[fleet.owner] + np.abs(fleet.intercept)
    loss_price = study.loss_weight * study.network.base_mva
    hourly = polynomials.sum() + lines.sum() + loss_price * study.storage.power.sum()
    resources = study.resources
    reach = np.maximum(np.abs(resources.lower), np.abs(resources.upper))
    soft_reserve = np.nan_to_num(study.reserve_price, posinf=0.0) * study.reserve.sum()
    of_resources = ((np.abs(resources.price) + loss_price) * reach).sum()
    return float(study.hours * hourly + of_resources + soft_reserve) + fleet.scale
