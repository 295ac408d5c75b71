"""Charge for the load that an outage cuts off only because the units beside it are off.

For one dispatch, a part of the grid that loses its last source goes dark at no penalty, as nothing
could have saved it. A schedule could have run another unit there. So such load is charged as if
those units had run and given nothing.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from relax import Network
from relax.extension import SECURE_TOLERANCE, Grid
from ucommit.outages import Outages
from ucommit.study import Flags, Study


def with_blackouts(
    table: pd.DataFrame, outages: Outages, hour: int, network: Network
) -> pd.DataFrame:
    """Return an hour's table of contingencies with those charges, and with ``blackout_mw``.

    Args:
        network: That of the hour, with its running units and its net loads.
    """
    table = table.assign(blackout_mw=0.0)
    units = network.generators.replace(in_service=_could_run(outages.study, hour))
    all_running = replace(network, generators=units)
    load = np.r_[network.buses.p_load, network.dc_buses.p_load].clip(0)
    names = [f"bus {k}" for k in network.buses.id] + [f"dc bus {k}" for k in network.dc_buses.id]
    for row in table.index[(table["lost_load_mw"] > 0) & outages.has_one_price]:
        outage = outages.by_name[table.at[row, "name"]]
        saved = load * _lit(Grid.of(all_running, outage)) * ~_lit(Grid.of(network, outage))
        if not (lost := float(saved.sum())):
            continue
        table.at[row, "blackout_mw"] = megawatts = lost * network.base_mva
        table.at[row, "penalty"] += outages.price * lost
        table.at[row, "total_violation_pu"] += lost
        if lost > table.at[row, "worst_violation_pu"]:
            element = names[int(saved.argmax())]
            what = f"{megawatts:.6g} MW of load is lost, which an idle unit would keep lit"
            table.at[row, "worst_violation_pu"] = lost
            table.at[row, "worst_element"] = element
            table.at[row, "worst_violation"] = f"{element}: {what}"
        if lost > SECURE_TOLERANCE and table.at[row, "status"] == "secure":
            table.at[row, "status"] = "violated"
    return table


def _lit(grid: Grid) -> Flags:
    return np.r_[grid.lit, grid.dc_lit]


def _could_run(study: Study, hour: int) -> Flags:
    """Flag the units that are in service, and past their first minimum time off."""
    units = study.units
    has_rested = (units.initial_hours > 0) | (hour - units.initial_hours >= units.min_down)
    return study.network.generators.in_service & has_rested
