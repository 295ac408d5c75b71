"""Lay out a model's solution as result tables, in the user's units and numbering."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from relax.arrays import Complexes, Floats, Ints
from relax.circuit.circuit import Circuit
from relax.circuit.phasors import Phasors
from relax.circuit.states import point_of
from relax.network.model import Network
from relax.network.tables import Table
from relax.results.points import point_columns
from relax.results.schema import make_table


def state_tables(
    circuit: Circuit, x: Floats, prices: Floats | None, flows: tuple[Complexes, Floats] | None
) -> dict[str, pd.DataFrame]:
    """Return the table of every kind of element.

    Args:
        prices: The marginal cost of each equation, in $/h per unit.
        flows: Power into both ends of the ac and dc branches, if not those of the exact equations.
    """
    network = circuit.network
    at = circuit.layout
    mva = circuit.network.base_mva
    if flows is None:
        state = Phasors(circuit, x)
        flows = state.flows, state.dc_flows
    price = np.full(at.size, np.nan) if prices is None else prices / mva
    flow = flows[0][:, : len(network.branches)] * mva
    dc_flow = flows[1] * mva
    number = network.buses.id
    dc_number = network.dc_buses.id
    units = network.generators
    stations = circuit.converters
    lines = network.dc_lines
    shares = units.participation * units.in_service
    current = x[at.converter_current] / np.where(stations.in_service, stations.current_max, np.nan)

    def loading(name: str, ends: Complexes | Floats, nominal: Floats | float = np.inf) -> Floats:
        table = getattr(circuit, name)
        count = ends.shape[1]
        rating = np.where(np.isfinite(table.rating), table.rating, nominal)
        rating = np.where(table.in_service & np.isfinite(rating), rating, np.nan)[:count]
        percent: Floats = 100 * np.abs(ends).max(axis=0) / (rating * mva)
        return percent

    def ends(table: Any, numbers: Ints) -> dict[str, Ints]:
        return {"from_bus": numbers[table.from_bus], "to_bus": numbers[table.to_bus]}

    extra: dict[str, dict[str, Any]] = {
        "buses": {"price": price[at.va[: len(number)]]}
        | ({} if prices is None else {"reactive_price": price[at.vm[: len(number)]]}),
        "generators": {"bus": number[units.bus], "participation": shares / (shares.sum() or 1.0)},
        "branches": ends(network.branches, number)
        | {
            "p_from_mw": flow[0].real,
            "q_from_mvar": flow[0].imag,
            "p_to_mw": flow[1].real,
            "q_to_mvar": flow[1].imag,
        }
        | {
            "loading_percent": loading(
                "branches",
                flow / circuit.rating_factors(x)[:, : flow.shape[1]],
                circuit.branches.nominal_rating,
            )
        },
        "shunts": {"bus": number[network.shunts.bus]},
        "taps": {},
        "converters": {
            "bus": number[stations.bus],
            "dc_bus": dc_number[stations.dc_bus],
            "loss_mw": (x[at.station_p] + x[at.converter_p_dc]) * mva,
            "loading_percent": 100 * current,
        },
        "dc_buses": {"price": price[at.dc_vm]},
        "dc_branches": ends(network.dc_branches, dc_number)
        | {"p_to_mw": dc_flow[1], "loading_percent": loading("dc_branches", dc_flow)},
        "dc_generators": {"dc_bus": dc_number[network.dc_generators.dc_bus]},
        "dc_lines": ends(lines, number) | {"p_to_mw": -x[at.p[circuit.line_to]] * mva},
    }
    given = point_columns(network, point_of(circuit, x))
    tables = {}
    for name, columns in extra.items():
        source = getattr(network, name)
        status = {} if name.endswith("buses") else {"in_service": source.in_service}
        columns |= given.get(name, {}) | _source_columns(source)
        tables[name] = make_table(name, {"id": source.id} | status | columns)
    return tables | {"interfaces": _interface_table(network, flow[0].real)}


def _source_columns(table: Table) -> dict[str, Any]:
    """Return the names and indices that the source has for its elements, if it has any."""
    keys = ["name"] if table.name.any() else []
    keys += ["source_table", "source_index"] if table.source_table.any() else []
    return {key: getattr(table, key) for key in keys}


def _interface_table(network: Network, p_from_mw: Floats) -> pd.DataFrame:
    table = network.interfaces
    limits = np.array([table.p_min, table.p_max]) * network.base_mva
    lowest, highest = np.where(np.isfinite(limits), limits, np.nan)
    columns = {
        "id": table.id,
        "branches": [[row + 1 for row in own.branches] for own in table.terms],
        "weights": [list(own.weights) for own in table.terms],
        "p_mw": table.matrix(len(p_from_mw)) @ p_from_mw,
        "min_mw": lowest,
        "max_mw": highest,
    }
    return make_table("interfaces", columns)
