"""PyPSA's links and dc grids. A link joins two ac buses, or is a converter to a dc bus."""

from typing import Any

import numpy as np

from relax.errors import InputError, listing
from relax.io.foreign import note, numbers, voltage_limits
from relax.io.tools.pypsa_dispatch import dispatch, link_efficiency
from relax.io.tools.pypsa_snapshot import Snapshot
from relax.network.tables import (
    Buses,
    Control,
    Converters,
    DcBranches,
    DcBuses,
    DcGenerators,
    DcLines,
    Role,
)
from relax.network.topology import components

#: A converter's limit on current is its rating at this voltage, so that only the rating binds.
_LOWEST_VOLTAGE = 0.5
#: Stands for a capacity of zero, in per unit, as a rating must be above that.
NO_CAPACITY = 1e-7


def dc_tables(state: Snapshot, buses: Buses) -> dict[str, Any]:
    """Return the dc tables of a network."""
    case = state.case
    table = state.table("Bus")[state.is_dc]
    low, high = (numbers(table, f"v_mag_pu_{own}", np.nan) for own in ("min", "max"))
    dc_buses = DcBuses.of(
        len(table),
        name=[*map(str, table.index)],
        base_kv=numbers(table, "v_nom", 1.0),
        p_load=state.load[state.is_dc].real / case.base_mva,
        vm=numbers(table, "v_mag_pu_set", 1.0),
        **voltage_limits(case, low, high, table.index),
    )
    state.rows(state.table("Transformer"), "bus0", "Transformer")
    lines = state.on_side("Line", "bus0", is_dc=True)
    rating = state.capacity("Line", lines, "s_nom") * numbers(lines, "s_max_pu", 1.0)
    is_barred = state.is_active(lines) & (rating <= 0)
    note(case, is_barred, lines.index, "Its capacity is 0, so it may carry nothing: Line")
    rating = (rating / case.base_mva).clip(NO_CAPACITY)
    branches = DcBranches.of(
        len(lines),
        **state.identity("Line", lines),
        from_bus=state.rows(lines, "bus0", "Line", is_dc=True),
        to_bus=state.rows(lines, "bus1", "Line", is_dc=True),
        r=numbers(lines, "r_pu", np.nan) * case.base_mva,
        poles=1,
        **dict.fromkeys(("rating", "emergency_rating"), rating),
    )
    grids = components(len(dc_buses), branches.from_bus, branches.to_bus, branches.in_service)
    if np.count_nonzero(branches.in_service) > len(dc_buses) - len(np.unique(grids)):
        case.notes.append(
            "The dc lines form a loop. The linear forms let power take any way round it, where "
            "PyPSA's optimiser and the exact form share it by resistance."
        )
    units = state.on_side("Generator", "bus", is_dc=True)
    links = state.table("Link")
    first, second = (state.is_dc[state.places(links, own, "Link")] for own in ("bus0", "bus1"))
    if (first & second).any():
        names = listing(links.index[first & second])
        raise InputError(f"{case.source}: link {names} joins two dc buses, which is not modelled.")
    return {
        "dc_buses": dc_buses,
        "dc_branches": branches,
        "dc_generators": DcGenerators.of(
            len(units),
            **state.identity("Generator", units),
            **dispatch(state, "Generator", units),
            dc_bus=state.rows(units, "bus", "Generator", is_dc=True),
        ),
        "dc_lines": _lines(state, links[~first & ~second]),
        "converters": _converters(state, links[first != second], buses, dc_buses, branches),
    }


def _lines(state: Snapshot, links: Any) -> DcLines:
    return DcLines.of(
        len(links),
        **state.identity("Link", links),
        **dispatch(state, "Link", links),
        from_bus=state.rows(links, "bus0", "Link"),
        to_bus=state.rows(links, "bus1", "Link"),
        role=Role.POWER,
        loss_linear=1 - link_efficiency(state, links),
    )


def _converters(
    state: Snapshot, links: Any, buses: Buses, dc_buses: DcBuses, branches: DcBranches
) -> Converters:
    """Return converters with no reactive power. The first in each dc grid holds its voltage."""
    from_dc = state.is_dc[state.places(links, "bus0", "Link")]
    sides = links.assign(
        ac=np.where(from_dc, links["bus1"], links["bus0"]),
        dc=np.where(from_dc, links["bus0"], links["bus1"]),
    )
    bus = state.rows(sides, "ac", "Link")
    dc_bus = state.rows(sides, "dc", "Link", is_dc=True)
    powers = dispatch(state, "Link", links)
    efficiency = link_efficiency(state, links)
    has_cost = [any(own.polynomial) or bool(own.points) for own in powers["p_cost"]]
    taken = np.where(from_dc, -efficiency, 1.0)
    low, high = np.sort([taken * powers["p_min"], taken * powers["p_max"]], axis=0)
    on = state.is_active(links)
    grid = components(len(dc_buses), branches.from_bus, branches.to_bus, branches.in_service)
    running = np.flatnonzero(on)
    holds = np.isin(
        np.arange(len(on)), running[np.unique(grid[dc_bus[running]], return_index=True)[1]]
    )
    for flagged, text in (
        (holds, "Holds the voltage of its dc grid, and so balances it: link"),
        (on & (efficiency != 1), "Its loss follows its ac current, in both directions: link"),
        (on & np.array(has_cost, bool), "A converter has no cost: link"),
    ):
        note(state.case, flagged, links.index, text)
    return Converters.of(
        len(links),
        **state.identity("Link", links),
        bus=bus,
        dc_bus=dc_bus,
        loss_b=(1 - efficiency) / np.abs(taken),
        vm_min=buses.vm_min[bus],
        vm_max=buses.vm_max[bus],
        current_max=np.maximum(-low, high).clip(1e-6) / _LOWEST_VOLTAGE,
        p_min=low,
        p_max=high,
        p_set=-taken * powers["p"],
        dc_control=np.where(holds, Control.VOLTAGE, Control.POWER),
        dc_vm_set=dc_buses.vm[dc_bus],
    )
