"""Lay out a model's solution as result tables, in the user's units and numbering."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from relax.arrays import Complexes, Floats, Ints
from relax.network.circuit import Circuit
from relax.network.states import point_of
from relax.powerflow.equations import Equations
from relax.report.verdict import tightness_verdict
from relax.results.points import point_columns
from relax.results.schema import make_table

if TYPE_CHECKING:
    from relax.convex.tightness import Residuals


def state_tables(
    circuit: Circuit, x: Floats, prices: Floats | None, flows: tuple[Complexes, Floats] | None
) -> dict[str, pd.DataFrame]:
    """Return the table of every kind of element.

    Args:
        prices: The marginal cost of each equation, in $/h per unit.
        flows: Power into both ends of the ac and dc branches, if not those of the exact equations.
    """
    network, at, mva = circuit.network, circuit.layout, circuit.network.base_mva
    if flows is None:
        equations = Equations(circuit)
        flows = equations.flows(circuit, x), equations.dc_flows(x)
    price = np.full(at.size, np.nan) if prices is None else prices / mva
    flow, dc_flow = flows[0][:, : len(network.branches)] * mva, flows[1] * mva
    number, dc_number = network.buses.id, network.dc_buses.id
    units, stations, lines = network.generators, circuit.converters, network.dc_lines
    shares = units.participation * units.in_service
    current = x[at.converter_current] / np.where(stations.in_service, stations.current_max, np.nan)

    def loading(name: str, ends: Complexes | Floats) -> Floats:
        table, count = getattr(circuit, name), ends.shape[1]
        rating = np.where(table.in_service & np.isfinite(table.rating), table.rating, np.nan)[
            :count
        ]
        percent: Floats = 100 * np.abs(ends).max(axis=0) / (rating * mva)
        return percent

    def ends(table: Any, numbers: Ints) -> dict[str, Ints]:
        return {"from_bus": numbers[table.from_bus], "to_bus": numbers[table.to_bus]}

    extra: dict[str, dict[str, Any]] = {
        "buses": {"price": price[at.va[: len(number)]]},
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
                "branches", flow / circuit.rating_factors(x)[:, : flow.shape[1]]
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
        tables[name] = make_table(name, {"id": source.id} | status | columns | given.get(name, {}))
    return tables


def tightness_tables(
    circuit: Circuit, form: str, residuals: Residuals, is_exact: bool
) -> dict[str, Any]:
    """Return a result's ``tightness``. A pair in a station bears its ac bus and converter."""
    from relax.convex.tightness import tightness_digits

    network, pairs, dc_pairs, stations = (
        circuit.network,
        residuals.pairs,
        residuals.dc_pairs,
        circuit.converters,
    )
    number = np.zeros(len(circuit.nodes), int)
    number[circuit.filter_node] = number[circuit.converter_node] = network.buses.id[stations.bus]
    number[: len(network.buses)] = network.buses.id
    station = np.full(len(circuit.branches), None)
    station[circuit.station_branch] = (circuit.station_of_branch + 1).tolist()
    ends = {"from_bus": number[pairs.first], "to_bus": number[pairs.second]}
    dc_ends = {
        "from_bus": network.dc_buses.id[dc_pairs.first],
        "to_bus": network.dc_buses.id[dc_pairs.second],
    }
    columns: dict[str, dict[str, Any]] = {
        "pairs": ends
        | {
            "converter": station[pairs.leader],
            "cone_residual": residuals.cone,
            "t": tightness_digits(residuals.cone),
        },
        "cycles": {key: bus[residuals.closes_cycle] for key, bus in ends.items()}
        | {"angle_residual_deg": np.degrees(residuals.cycle)},
        "dc_pairs": dc_ends
        | {"cone_residual": residuals.dc_cone, "t": tightness_digits(residuals.dc_cone)},
        "cliques": {
            "grid": ["dc" if is_dc else "ac" for is_dc, _, _ in residuals.cliques],
            "buses": [
                np.unique((network.dc_buses.id if is_dc else number)[nodes]).tolist()
                for is_dc, nodes, _ in residuals.cliques
            ],
            "size": [len(nodes) for _, nodes, _ in residuals.cliques],
            "eigenvalue_ratio": [ratio for _, _, ratio in residuals.cliques],
        },
        "converters": {
            "id": stations.id[stations.in_service],
            "loss_residual_mw": residuals.converter[stations.in_service] * network.base_mva,
        },
    }
    tables = {name: make_table(name, own, tightness=True) for name, own in columns.items()}
    summary = residuals.summary(network.base_mva)
    verdict = tightness_verdict(form, summary, tables, is_exact)
    return {"form": form, "exact": is_exact, "verdict": verdict, "summary": summary, **tables}
