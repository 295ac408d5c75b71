"""Compare a result's tables of the grid with the case, and with what its voltages imply."""

from __future__ import annotations

from typing import Any

import numpy as np

from relax.checker.audit import Audit
from relax.checker.findings import TOLERANCE
from relax.checker.physics import Reading
from relax.network.model import Network
from relax.results.data import ResultData
from relax.results.schema import PLACES

_SOURCE_COLUMNS = ("name", "source_table", "source_index")
_LOADING_SLACK = 1e-2


def audit_element_tables(audit: Audit, network: Network, result: ResultData, base: Reading) -> None:
    """Examine every column but the prices. Those of the operating point are the state itself."""
    audit.covered |= {f"{table}.{column}" for table, column, _ in PLACES.values()}
    for name, columns in _descriptions(network).items():
        table = getattr(network, name)
        columns |= {"id": table.id}
        if not name.endswith(("buses", "interfaces")):
            columns["in_service"] = table.in_service
        for key in _SOURCE_COLUMNS:
            if key in getattr(result, name) and (table.name.any() or table.source_table.any()):
                columns[key] = getattr(table, key)
        for column, truth in columns.items():
            audit.column(result, name, column, table.noun, truth)

    for name, column, truth, unit in _figures(network, base):
        slack = _LOADING_SLACK if unit == "%" else 10 * TOLERANCE
        slack *= network.base_mva if unit.startswith("M") else 1.0
        audit.column(result, name, column, getattr(network, name).noun, truth, unit, slack)


def _descriptions(network: Network) -> dict[str, dict[str, Any]]:
    """Return, by table, the columns that say where each element is."""
    number = network.buses.id
    dc_number = network.dc_buses.id
    terms = network.interfaces.terms

    def ends(table: Any, numbers: Any) -> dict[str, Any]:
        return {"from_bus": numbers[table.from_bus], "to_bus": numbers[table.to_bus]}

    def lists(values: list[list[Any]]) -> Any:
        return np.fromiter(values, object, len(values))

    return {
        "buses": {},
        "generators": {"bus": number[network.generators.bus]},
        "branches": ends(network.branches, number),
        "shunts": {"bus": number[network.shunts.bus]},
        "taps": {},
        "converters": {
            "bus": number[network.converters.bus],
            "dc_bus": dc_number[network.converters.dc_bus],
        },
        "dc_buses": {},
        "dc_branches": ends(network.dc_branches, dc_number),
        "dc_generators": {"dc_bus": dc_number[network.dc_generators.dc_bus]},
        "dc_lines": ends(network.dc_lines, number),
        "interfaces": {
            "branches": lists([[row + 1 for row in own.branches] for own in terms]),
            "weights": lists([list(own.weights) for own in terms]),
        },
    }


def _figures(network: Network, base: Reading) -> list[tuple[str, str, Any, str]]:
    """Return each table, column, value and unit that follows from the case and the state."""
    mva = network.base_mva
    point = base.point
    grid = base.grid
    lines = network.dc_lines
    units = network.generators
    interfaces = network.interfaces

    delivered = (point.dc_line_p * (1 - lines.loss_linear) - lines.loss_fixed) * grid.on["dc_line"]
    shares = np.where(units.in_service, units.participation, 0.0)
    most_current = np.where(grid.on["converter"], network.converters.current_max, np.nan)
    across = [base.flow[0].real[list(own.branches)] @ own.weights for own in interfaces.terms]
    limits = np.array([interfaces.p_min, interfaces.p_max]) * mva
    lowest, highest = np.where(np.isfinite(limits), limits, np.nan)
    return [
        ("buses", "vm_pu", np.where(grid.lit, point.vm, np.nan), "pu"),
        ("dc_buses", "vm_pu", np.where(grid.dc_lit, point.dc_vm, np.nan), "pu"),
        ("generators", "participation", shares / (shares.sum() or 1.0), ""),
        ("branches", "p_from_mw", base.flow[0].real * mva, "MW"),
        ("branches", "q_from_mvar", base.flow[0].imag * mva, "Mvar"),
        ("branches", "p_to_mw", base.flow[1].real * mva, "MW"),
        ("branches", "q_to_mvar", base.flow[1].imag * mva, "Mvar"),
        ("branches", "loading_percent", 100 * base.loading, "%"),
        ("dc_branches", "p_from_mw", base.dc_flow[0] * mva, "MW"),
        ("dc_branches", "p_to_mw", base.dc_flow[1] * mva, "MW"),
        ("dc_branches", "loading_percent", 100 * base.dc_loading, "%"),
        ("converters", "loss_mw", -(point.converter_p + point.converter_p_dc) * mva, "MW"),
        ("converters", "loading_percent", 100 * base.converter_current / most_current, "%"),
        ("dc_lines", "p_to_mw", -delivered * mva, "MW"),
        ("interfaces", "p_mw", np.array(across) * mva, "MW"),
        ("interfaces", "min_mw", lowest, "MW"),
        ("interfaces", "max_mw", highest, "MW"),
    ]
