"""A relaxation's residuals as the tables of a result."""

from typing import Any

import numpy as np

from relax.circuit.circuit import Circuit
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.relaxations.registry import label_of, name_of
from relax.convex.tightness import Residuals, tightness_digits
from relax.report.verdict import tightness_verdict
from relax.results.schema import make_table


def tightness_tables(
    circuit: Circuit, relaxation: Relaxation, residuals: Residuals, is_exact: bool
) -> dict[str, Any]:
    """Return a result's ``tightness``. A pair in a station bears its ac bus and converter."""
    network = circuit.network
    pairs = residuals.pairs
    dc_pairs = residuals.dc_pairs
    stations = circuit.converters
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
    verdict = tightness_verdict(label_of(relaxation), summary, tables, is_exact)
    return {
        "form": name_of(relaxation),
        "exact": is_exact,
        "verdict": verdict,
        "summary": summary,
        **tables,
    }
