"""The checker's verdict on one outage."""

from typing import Any

import numpy as np

from relax.checker.findings import SECURE_TOLERANCE, Grade
from relax.checker.physics import Reading, examine
from relax.checker.response import examine_response
from relax.network.model import Network
from relax.network.outages import Outage
from relax.network.point import OperatingPoint


def judge_outage(
    network: Network, base: Reading, outage: Outage, point: OperatingPoint, textbook: bool = False
) -> tuple[dict[str, Any], Reading]:
    """Return an outage's row of the contingency table, and the reading behind it.

    Args:
        textbook: The state comes from a power flow that ignores the security model's rules, so
            only its balances and soft limits are judged.
    """
    reading = examine(network, point, outage)
    findings, grid, buses, dc_buses = (
        reading.findings,
        reading.grid,
        network.buses,
        network.dc_buses,
    )
    grades = (Grade.BALANCE, Grade.LIMIT) if textbook else tuple(Grade)
    if not textbook:
        examine_response(network, base, reading)
    unsolved = findings.total(Grade.BALANCE) > SECURE_TOLERANCE or (
        not textbook and findings.total(Grade.RULE) > 0
    )
    worst = findings.violations(*grades, most=1)
    worst_pu = findings.worst(*grades)
    dark, dc_dark = base.grid.lit & ~grid.lit, base.grid.dc_lit & ~grid.dc_lit
    loading, voltages = (
        np.r_[reading.loading, reading.dc_loading, np.nan],
        np.r_[point.vm[grid.lit], np.nan],
    )
    kind, element = outage.elements[0]
    row = {
        "name": outage.name,
        "kind": kind,
        "element": element,
        "status": "no_solution"
        if unsolved
        else "violated"
        if worst_pu > SECURE_TOLERANCE
        else "secure",
        "max_loading_percent": 100 * np.fmax.reduce(loading),
        "vm_min_pu": np.fmin.reduce(voltages),
        "vm_max_pu": np.fmax.reduce(voltages),
        "lost_load_mw": (buses.p_load[dark].clip(0).sum() + dc_buses.p_load[dc_dark].clip(0).sum())
        * network.base_mva,
        "dark_buses": buses.id[dark].tolist(),
        "dark_dc_buses": dc_buses.id[dc_dark].tolist(),
        "mismatch_mva": findings.total(Grade.BALANCE) * network.base_mva,
        "total_violation_pu": findings.total(Grade.BALANCE, Grade.LIMIT),
        "worst_violation_pu": worst_pu,
        "worst_element": worst[0].element if worst else None,
        "worst_violation": str(worst[0]) if worst else None,
    }
    return row, reading
