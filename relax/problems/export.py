"""Write a network, with or without a solution, back to MATPOWER."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from relax.circuit.expansion import expand
from relax.circuit.states import point_of, state_of
from relax.io.cases import Case, as_network
from relax.io.matpower_writer import matpower_text
from relax.io.sealed import sealed, write_sealed
from relax.network.model import Network
from relax.network.point import OperatingPoint
from relax.network.tables import Control
from relax.report.result import Result, as_result
from relax.results.points import base_point


def save_matpower(
    network: Case,
    path: str | os.PathLike[str],
    result: Result | str | os.PathLike[str] | None = None,
) -> tuple[str, ...]:
    """Write a MATPOWER ``.m`` file, whole or not at all, and never over a file of the user's.

    Args:
        result: A result for this network, or its path. Its dispatch becomes the set points, so
            that a power flow of the file gives that state.

    Returns:
        Notes on whatever the format cannot hold. They are also comments at the top of the file.
    """
    grid = as_network(network)
    file = Path(path).expanduser()
    if result is not None:
        grid = _with_set_points(grid, base_point(grid, as_result(result)))
    text, notes = matpower_text(grid, file.stem)
    write_sealed(file, sealed(text), grid.origin.files)
    return tuple(notes)


def _with_set_points(network: Network, point: OperatingPoint) -> Network:
    circuit = expand(network)
    x = state_of(circuit, point)
    point = point_of(circuit, x)
    at = circuit.layout
    vm = x[at.vm[: len(network.buses)]]
    dc_vm = x[at.dc_vm]
    buses = network.buses
    units = network.generators
    stations = network.converters
    lines = network.dc_lines
    tap = network.branches.tap.copy()
    shift = network.branches.shift.copy()
    tap[network.taps.branch] = point.tap
    shift[network.taps.branch] = point.shift
    on_ac_side = stations.dc_control == Control.AC_POWER_DROOP
    return replace(
        network,
        buses=buses.replace(vm=vm, va=np.nan_to_num(point.va)),
        generators=units.replace(p=point.generator_p, q=point.generator_q, vm=vm[units.bus]),
        branches=network.branches.replace(tap=tap, shift=shift),
        shunts=network.shunts.replace(b=point.shunt_b),
        dc_lines=lines.replace(
            p=point.dc_line_p,
            q_from=point.dc_line_q_from,
            q_to=point.dc_line_q_to,
            vm_from=vm[lines.from_bus],
            vm_to=vm[lines.to_bus],
        ),
        dc_buses=network.dc_buses.replace(vm=dc_vm),
        dc_generators=network.dc_generators.replace(
            p=point.dc_generator_p, vm=dc_vm[network.dc_generators.dc_bus]
        ),
        converters=stations.replace(
            p_set=point.converter_p,
            q_set=point.converter_q,
            vm_set=vm[stations.bus],
            dc_vm_set=dc_vm[stations.dc_bus],
            p_droop_set=np.where(on_ac_side, x[at.converter_p], x[at.converter_p_dc]),
        ),
    )
