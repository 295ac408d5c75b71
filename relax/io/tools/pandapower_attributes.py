"""Say where ``runopp`` poses another problem than ours, and name the limits that are not read."""

from __future__ import annotations

from collections.abc import Iterator
from importlib import import_module
from typing import Any

import numpy as np

from relax.arrays import Flags
from relax.io.case_tables import Source
from relax.io.foreign import note, numbers

_RANGES = "min_p_mw max_p_mw min_q_mvar max_q_mvar controllable"
_LOADING = "max_loading_percent max_loading_percent_nminus1"
#: By table, the columns of an optimisation that are modelled, or that ``runopp`` does not use.
ACCOUNTED_FOR = {
    "bus": "min_vm_pu max_vm_pu",
    "ext_grid": _RANGES,
    "gen": f"{_RANGES} min_vm_pu max_vm_pu",
    "sgen": f"{_RANGES} max_ik_ka",
    "load": _RANGES,
    "storage": f"{_RANGES} min_e_mwh max_e_mwh",
    "line": f"{_LOADING} max_i_ka",
    "trafo": _LOADING,
    "trafo3w": _LOADING,
    "dcline": "min_p_mw max_p_mw min_q_from_mvar max_q_from_mvar min_q_to_mvar max_q_to_mvar",
    "shunt": "max_step",
    "svc": "controllable min_angle_degree max_angle_degree",
    "ssc": "controllable",
    "switch": _LOADING,
    "impedance": _LOADING,
    "ward": "",
    "xward": "",
    "motor": "",
}
#: ``runopp`` counts the power of these the other way round, and turns all of a cost's sign with it.
_TURNED = ("load", "storage", "dcline")


def optimisation_columns(kind: str) -> set[str]:
    """Return the columns of a table that pandapower's schema marks as for an optimisation."""
    try:
        schema = getattr(import_module(f"pandapower.network_schema.{kind}"), f"{kind}_schema")
    except (AttributeError, ImportError):
        return set()
    return {name for name, own in schema.columns.items() if (own.metadata or {}).get("opf")}


def note_the_rest(net: Any, case: Source) -> None:
    """Add a note for each limit that is set and not read, and for each difference from runopp."""
    for kind, known in ACCOUNTED_FOR.items():
        table = net[kind]
        # The schema does not mark every limit, so they are also known by their names.
        limits = {own for own in table if str(own).startswith(("min_", "max_", "controllable"))}
        marked = optimisation_columns(kind) if len(table) else set()
        for column in sorted((limits | marked).intersection(table) - set(known.split())):
            is_set = table[column].notna().to_numpy() & _is_on(table)
            note(case, is_set, table.index, f"Not applied: {column} of {kind}")

    for kind, flagged, text in _differences(net):
        note(case, flagged & _is_on(net[kind]), net[kind].index, f"{text}: {kind}")


def _differences(net: Any) -> Iterator[tuple[str, Flags, str]]:
    """Yield a table, some of its rows, and how ``runopp`` treats those otherwise."""
    units, grids, lines = net.gen, net.ext_grid, net.dcline
    is_fixed = numbers(units, "controllable", 1.0) == 0
    is_slack = numbers(units, "slack", 0.0) != 0
    yield "xward", _is_on(net.xward), "Its inner voltage is held, as in runpp but not in runopp"
    yield "gen", is_fixed & is_slack, "As a slack it keeps its range of power, which runopp fixes"
    yield (
        "gen",
        is_fixed & (numbers(units, "scaling", 1.0) != 1),
        "It gives its scaled power, as in runpp but not in runopp",
    )
    on_one_bus = units["bus"][_is_on(units)].duplicated(keep=False)
    has_limits = {"min_vm_pu", "max_vm_pu"} & set(units)
    yield (
        "gen",
        units.index.isin(on_one_bus.index[on_one_bus]) & bool(has_limits),
        "Its bus obeys the voltage limits of all its units, where runopp takes the last one's",
    )
    if np.count_nonzero(_is_on(grids)) + np.count_nonzero(is_slack & _is_on(units)) > 1:
        text = "The angles between slacks are free in an optimisation, where runopp fixes them"
        yield "ext_grid", _is_on(grids), text
        yield "gen", is_slack, text

    shares = [numbers(net.load, own, 0.0) for own in net.load if own.startswith("const_")]
    yield "load", np.any(shares, axis=0), "It depends on the voltage, as in runpp but not in runopp"
    yield (
        "dcline",
        numbers(lines, "p_mw", 0.0) == 0,
        "It is idle, and may run from its from_bus to its to_bus, where runopp turns it round",
    )
    yield (
        "dcline",
        (numbers(lines, "loss_percent", 0.0) != 0) | (numbers(lines, "loss_mw", 0.0) != 0),
        "Its losses are those of runpp, which runopp states a little differently",
    )

    yield (
        "dcline",
        _is_on(lines),
        "After an outage it keeps its reactive power, where run_contingency holds its voltages",
    )

    costs = net.poly_cost
    is_turned = costs["et"].isin(_TURNED).to_numpy()
    constant = (numbers(costs, "cp0_eur", 0.0) != 0) | (numbers(costs, "cq0_eur", 0.0) != 0)
    square = numbers(costs, "cp2_eur_per_mw2", 0.0), numbers(costs, "cq2_eur_per_mvar2", 0.0)
    yield (
        "poly_cost",
        is_turned & (constant | np.any(square, axis=0)),
        "Its cp2 and its constant keep their signs, which runopp turns for what draws power",
    )
    beside_pieces = (constant | (numbers(costs, "cq1_eur_per_mvar", 0.0) != 0)) & bool(
        len(net.pwl_cost)
    )
    yield (
        "poly_cost",
        beside_pieces | (numbers(costs, "cq0_eur", 0.0) != 0),
        "Its constants and its reactive cost are counted, which runopp may leave out",
    )
    yield (
        "pwl_cost",
        net.pwl_cost["et"].isin(_TURNED).to_numpy(),
        "Its pieces are of the power that is drawn, where runopp takes them as of an injection",
    )


def _is_on(table: Any) -> Flags:
    return numbers(table, "in_service", 1.0) != 0
