"""The columns of every result table, and their types."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

SCHEMA = 1
#: The ``problem`` of a result that bounds a SCOPF, and has only a relaxed point.
RELAXED_SCOPF = "relaxed_scopf"


def _columns(**names_by_type: str) -> dict[str, str]:
    return {name: dtype for dtype, names in names_by_type.items() for name in names.split()}


#: A missing float is NaN in Python and null in JSON. An ``object`` is text, a list, or None.
TABLES: dict[str, dict[str, str]] = {
    "buses": _columns(int64="id", float64="vm_pu va_deg price"),
    "generators": _columns(int64="id bus", bool="in_service", float64="p_mw q_mvar participation"),
    "branches": _columns(
        int64="id from_bus to_bus",
        bool="in_service",
        float64="p_from_mw q_from_mvar p_to_mw q_to_mvar loading_percent",
    ),
    "shunts": _columns(int64="id bus", bool="in_service", float64="b_mvar"),
    "taps": _columns(int64="id", bool="in_service", float64="ratio shift_deg"),
    "converters": _columns(
        int64="id bus dc_bus",
        bool="in_service",
        float64="p_mw q_mvar p_dc_mw loss_mw loading_percent",
    ),
    "dc_buses": _columns(int64="id", float64="vm_pu price"),
    "dc_branches": _columns(
        int64="id from_bus to_bus", bool="in_service", float64="p_from_mw p_to_mw loading_percent"
    ),
    "dc_generators": _columns(int64="id dc_bus", bool="in_service", float64="p_mw"),
    "dc_lines": _columns(
        int64="id from_bus to_bus",
        bool="in_service",
        float64="p_from_mw p_to_mw q_from_mvar q_to_mvar",
    ),
    "interfaces": _columns(int64="id", object="branches weights", float64="p_mw min_mw max_mw"),
    "contingencies": _columns(object="name kind", int64="element")
    | _columns(
        object="status",
        float64=(
            "max_loading_percent vm_min_pu vm_max_pu lost_load_mw mismatch_mva "
            "total_violation_pu worst_violation_pu penalty redispatch_cost"
        ),
    )
    | _columns(object="worst_element worst_violation dark_buses dark_dc_buses"),
    "actions": _columns(object="contingency control", int64="element", float64="change"),
    "remedies": _columns(object="contingency remedy kind", int64="element", float64="amount"),
    "trade_off": _columns(int64="secured", float64="cost"),
    "iterations": _columns(
        int64="round", object="master", float64="objective cost penalty bound master_objective"
    )
    | _columns(
        int64="violations cuts written_out written_nodes fractional",
        bool="accepted",
        float64="trust_radius",
    )
    | _columns(object="tightness", float64="seconds"),
    "shortfalls": _columns(object="element", float64="p_mw q_mvar"),
    "commitment": _columns(int64="generator hour", bool="on", float64="p_mw q_mvar"),
    "hours": _columns(
        int64="hour",
        float64="load_mw generation_mw renewable_mw storage_mw loss_mw cost var cvar penalty",
    ),
    "storage": _columns(object="name", int64="hour", float64="p_mw energy_mwh"),
    "resources": _columns(object="name kind", int64="hour", float64="p_mw"),
    "shortages": _columns(int64="sample hour", float64="probability cost"),
    "prices": _columns(int64="hour", object="bus", float64="price"),
    "scenarios": _columns(int64="scenario", float64="probability cost unserved_mwh curtailed_mwh"),
    "recourse": _columns(int64="scenario hour", object="name kind", float64="p_mw most_mw"),
    "kept_on": _columns(int64="hour generator", object="outage", float64="violation_pu"),
    "shedding": _columns(int64="hour", object="bus", float64="p_mw"),
    "congestion": _columns(
        int64="hour", object="line outage", float64="flow_mw limit_mw overflow_mw"
    ),
}
#: The ``master`` of the rows of ``iterations`` that raise the bound of the final dispatch.
BOUND = "bound"
#: Columns that only some runs have. A text may be missing.
_OPTIONAL = _columns(
    object="reason start_element",
    float64="least_penalty start_violation_pu predicted_gain actual_gain reserve_price blackout_mw",
)
TIGHTNESS_TABLES: dict[str, dict[str, str]] = {
    "pairs": _columns(int64="from_bus to_bus", object="converter", float64="cone_residual t"),
    "cycles": _columns(int64="from_bus to_bus", float64="angle_residual_deg"),
    "dc_pairs": _columns(int64="from_bus to_bus", float64="cone_residual t"),
    "cliques": _columns(object="grid buses", int64="size", float64="eigenvalue_ratio"),
    "converters": _columns(int64="id", float64="loss_residual_mw"),
    "states": _columns(
        object="contingency",
        float64="min_t mean_t max_cycle_residual_deg fictitious_loss_mw agc_distance_mw penalty",
    ),
    "agc": _columns(object="contingency element", float64="delta_mw p_mw rule_mw distance_mw"),
}


def make_table(
    name: str,
    data: Mapping[str, Any] | Sequence[Mapping[str, Any]] = (),
    *,
    tightness: bool = False,
) -> pd.DataFrame:
    """Build a table from its columns or its rows. Known columns come first, with their types."""
    types = (TIGHTNESS_TABLES if tightness else TABLES).get(name, {})
    if not isinstance(data, Mapping):
        data = {key: [row[key] for row in data] for key in (data[0] if data else types)}
    order = [*(key for key in types if key in data), *(key for key in data if key not in types)]
    types = _OPTIONAL | types
    return pd.DataFrame({key: pd.Series(data[key], dtype=types.get(key)) for key in order})


def iteration_row(**known: Any) -> dict[str, Any]:
    """Return a row of ``iterations``, with nothing in the columns that do not apply to it."""
    nothing = {"int64": 0, "float64": float("nan"), "bool": False, "object": None}
    types = TABLES["iterations"] | _columns(float64="predicted_gain actual_gain")
    return {column: nothing[kind] for column, kind in types.items()} | known


#: Each field of an operating point: its table and column in a result, and its key in a state.
PLACES = {
    "vm": ("buses", "vm_pu", "vm_pu"),
    "va": ("buses", "va_deg", "va_deg"),
    "generator_p": ("generators", "p_mw", "generator_p_mw"),
    "generator_q": ("generators", "q_mvar", "generator_q_mvar"),
    "shunt_b": ("shunts", "b_mvar", "shunt_b_mvar"),
    "converter_p": ("converters", "p_mw", "converter_p_mw"),
    "converter_q": ("converters", "q_mvar", "converter_q_mvar"),
    "converter_p_dc": ("converters", "p_dc_mw", "converter_p_dc_mw"),
    "dc_vm": ("dc_buses", "vm_pu", "dc_vm_pu"),
    "dc_branch_p": ("dc_branches", "p_from_mw", "dc_branch_p_from_mw"),
    "dc_generator_p": ("dc_generators", "p_mw", "dc_generator_p_mw"),
    "dc_line_p": ("dc_lines", "p_from_mw", "dc_line_p_from_mw"),
    "dc_line_q_from": ("dc_lines", "q_from_mvar", "dc_line_q_from_mvar"),
    "dc_line_q_to": ("dc_lines", "q_to_mvar", "dc_line_q_to_mvar"),
    "tap": ("taps", "ratio", "tap_ratio"),
    "shift": ("taps", "shift_deg", "tap_shift_deg"),
}
