"""The master problem: the units, the batteries and the risk exactly, and the network as cuts."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from relax.extension import ConvexProblem
from ucommit.model.cvar import ConditionalValueAtRisk
from ucommit.model.devices import add_storage
from ucommit.model.fleet import Fleet
from ucommit.model.hour import ELASTIC_PRICE, Injections
from ucommit.model.linear import Master, rows, schedule_of
from ucommit.model.units import add_units
from ucommit.study import Flags, Floats, Ints, Study

#: A cut can be broken at this many typical prices, so that the master always has a solution.
SLACK_PRICE = 3 * ELASTIC_PRICE


@dataclass(frozen=True, eq=False)
class HourCuts:
    """``normals[k] @ injection[hour[k]] ≥ levels[k]``."""

    hour: Ints
    normals: Floats
    levels: Floats


class MasterProblem:
    """One statement of the master. Its objective in $ is ``sum(model.costs) + constant``.

    Args:
        lower, upper: The commitment that is forced, and that is allowed, by hour and unit.
        may: See :func:`~ucommit.model.devices.add_storage`. By default a battery may do anything.
        margin: Reserve beyond the study's, by hour.

    Attributes:
        decisions: The commitment, ``p``, ``q``, charging, discharging, the resources, the units'
            reserve, and the slack of each hour's cuts.
        cut_rows: The constraint that holds the cuts, if there are any.
    """

    def __init__(
        self,
        injections: Injections,
        cvar: ConditionalValueAtRisk,
        cuts: HourCuts,
        lower: Flags,
        upper: Flags,
        may: Flags | None = None,
        integer: bool = False,
        margin: Floats | float = 0.0,
    ) -> None:
        study: Study = injections.study
        self.fleet: Fleet = injections.fleet
        hours = study.hours
        self.model = model = Master()
        units = add_units(model, study, self.fleet, lower, upper, integer, study.reserve + margin)
        may = np.ones((2, hours, len(study.storage.name)), bool) if may is None else may
        charge, discharge = add_storage(model, study, may)
        resources = model.by_hour(
            "resources",
            study.resources.lower,
            study.resources.upper,
            lambda state: schedule_of(state).resources,
        )
        cvar.add(model, resources)
        none = np.zeros(hours)
        slack = model.by_hour("slack", none, 1e3 * injections.room, lambda _: none, stated="lower")
        model.pay(SLACK_PRICE * self.fleet.scale, slack)
        # Losses are all that is injected. The units' part of them is in their costs.
        loss_price = study.loss_weight * study.network.base_mva
        for sign, power in ((1, discharge), (-1, charge), (1, resources)):
            model.pay(sign * loss_price, power)
        served = np.r_[study.network.buses.in_service, study.network.dc_buses.in_service]
        self.constant = -loss_price * study.p_load[:, served].sum()
        self.decisions = [units.u, units.p, units.q, charge, discharge, resources, units.r, slack]
        self.cut_rows: cp.Constraint | None = None
        if not cuts.hour.size:
            return
        total = rows(cuts.hour, hours) @ slack
        count = len(self.fleet)
        for columns, sign, power in (
            (injections.columns[:count], 1, units.p),
            (injections.columns[count:], 1, units.q),
            (study.storage.place, 1, discharge),
            (study.storage.place, -1, charge),
            (study.resources.place, 1, resources),
        ):
            if columns.size:
                total += within_hours(sign * cuts.normals[:, columns], cuts.hour, hours) @ power
        needed = cuts.levels + (cuts.normals * injections.loads[cuts.hour]).sum(axis=1)
        self.cut_rows = total >= needed
        model.add("network cuts", self.cut_rows)

    def objective(self, weights: Floats | None = None) -> cp.Expression:
        """Return the cost with a price in $ on each commitment, divided by a typical price."""
        steering = cp.Constant(0.0) if weights is None else weights.ravel() @ self.decisions[0]
        return (sum(self.model.costs) + steering) / self.fleet.scale

    def problem(self, solver: str | None, weights: Floats | None = None) -> ConvexProblem:
        """Return it in the form that proves a bound."""
        return ConvexProblem(self.objective(weights), (), models=[self.model], solver=solver)

    def in_dollars(self, value: float) -> float:
        """Convert a value of :meth:`objective`."""
        return float(value * self.fleet.scale + self.constant)


def within_hours(values: Floats, hour: Ints, hours: int) -> sp.csr_array:
    """Return the matrix whose row ``k`` has ``values[k]`` on the variables of ``hour[k]``."""
    count, width = values.shape
    columns = hour[:, None] * width + np.arange(width)
    return sp.csr_array(
        (values.ravel(), columns.ravel(), np.arange(count + 1) * width), (count, hours * width)
    )
