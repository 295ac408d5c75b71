"""The marginal prices of a schedule, with its commitment fixed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from relax.extension import make_table
from ucommit.model.relaxation import Relaxation
from ucommit.search.driver import Candidate
from ucommit.study import Floats


@dataclass(frozen=True, eq=False)
class Prices:
    """In $/MWh, and NaN where none is known.

    Attributes:
        buses: A result's ``prices``.
        reserve: By hour.
    """

    buses: pd.DataFrame
    reserve: Floats


def prices_of(relaxation: Relaxation, best: Candidate) -> Prices:
    """Return them.

    On an ac grid, those of the buses are the multipliers of each hour's exact dispatch. Those of a
    linear problem, and that of reserve, come from the master with the commitment fixed.
    """
    study = relaxation.study
    network = study.network
    mwh = network.base_mva * study.step_hours
    results = [best.dispatch.hours[hour].result for hour in range(study.hours)]
    names = [*map(str, network.buses.id), *(f"dc {own}" for own in network.dc_buses.id)]
    price = np.array([np.r_[own.buses["price"], own.dc_buses["price"]] for own in results])
    price /= study.step_hours
    is_linear = relaxation.is_copper_plate and not (best.audit and best.audit.outages)
    if not (is_linear or study.reserve.any()):
        return Prices(_table(names, price), np.zeros(study.hours))

    with relaxation.budget.overtime():
        plan = relaxation.master.solve((best.plan.on, best.plan.on))
    if study.transmission:
        names = list(study.transmission.buses)
    if plan is None:
        unknown = np.full((study.hours, len(names)), np.nan)
        return Prices(_table(names, unknown if is_linear else price), unknown[:, 0])

    reserve, congestion = relaxation.master.last_prices()
    if is_linear:
        price = plan.prices[:, :1] / mwh
    if study.transmission:
        # One more MW of load can always be shed.
        shedding = np.asarray(study.resources.price)[:, study.resources.is_shedding]
        price = np.minimum(price + congestion / mwh, shedding / mwh)
    return Prices(_table(names, price), reserve / mwh)


def _table(names: list[str], price: Floats) -> pd.DataFrame:
    hour, bus = np.indices(price.shape).reshape(2, -1)
    columns = {"hour": hour + 1, "bus": np.array(names, object)[bus], "price": price.ravel()}
    return make_table("prices", columns)
