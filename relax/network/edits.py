"""The longer edits of a network. Each returns the tables that change."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np

from relax.errors import InputError, require_positive
from relax.network import tables
from relax.network.data import NetworkData
from relax.network.interfaces import Interfaces, Terms
from relax.network.tables import BusType, Control, Generators
from relax.network.topology import components


def typical_station(rating: float, loss: float) -> dict[str, Any]:
    """Return the columns of a VSC with this rating in per unit, which loses this part of it."""
    return {
        "has_reactor": True,
        "reactor_x": 0.1 / rating,
        "loss_a": 0.1 * loss * rating,
        "loss_b": 0.5 * loss,
        "loss_c": 0.4 * loss / rating,
        "current_max": np.hypot(rating, rating / 2),
        "p_min": -rating,
        "p_max": rating,
        "q_min": -rating / 2,
        "q_max": rating / 2,
    }


def hvdc_link(
    network: NetworkData, buses: list[int], rating: float, r: float | None, poles: int, loss: float
) -> dict[str, Any]:
    """Add two dc buses, two stations and a dc branch. All arguments are in per unit."""
    ends = len(network.dc_buses) + np.arange(2)
    converters = network.converters.append(
        2,
        bus=buses,
        dc_bus=ends,
        dc_control=[Control.POWER, Control.VOLTAGE],
        **typical_station(rating, loss),
    )
    dc_branches = network.dc_branches.append(
        1,
        from_bus=ends[0],
        to_bus=ends[1],
        r=0.01 * poles / rating if r is None else r,
        poles=poles,
        rating=rating,
        emergency_rating=rating,
    )
    dc_buses = network.dc_buses.append(2)
    return {"dc_buses": dc_buses, "dc_branches": dc_branches, "converters": converters}


def compensator(
    network: NetworkData, bus: int, q_range: tuple[float, float], slope: float
) -> dict[str, Any]:
    """Add a source of reactive power behind a reactance, so that ``vm = reference - slope·I``."""
    require_positive("slope_pu", slope)
    buses = network.buses
    inner = len(network.buses)
    swing = slope * max(map(abs, q_range)) / 0.5
    start = {name: getattr(buses, name)[bus] for name in ("area", "base_kv", "vm", "va")}
    low, high = buses.emergency_vm
    return {
        "buses": buses.append(
            1,
            type=BusType.VOLTAGE,
            vm_min=max(low[bus] - swing, 0.0),
            vm_max=high[bus] + swing,
            **start,
        ),
        "branches": network.branches.append(1, from_bus=inner, to_bus=bus, x=slope),
        "generators": network.generators.append(
            1, bus=inner, vm=start["vm"], p_max=0.0, q_min=q_range[0], q_max=q_range[1]
        ),
    }


def interface(
    network: NetworkData, weights: Any, rows: list[int], min_mw: float, max_mw: float
) -> Interfaces:
    """Add a limit on the flows of some rows, whose ``weights`` are the user's mapping."""
    place = f"{network.origin.source}: interface {len(network.interfaces) + 1}"
    if not rows:
        raise InputError(f"{place}: give a weight for each branch id, such as {{4: 1, 5: -1}}.")
    for branch, weight in weights.items():
        if not isinstance(weight, Real) or not 0 < abs(float(weight)) < np.inf:
            raise InputError(
                f"{place}: branch {branch} has the weight {weight!r}; it must be a finite number "
                "other than 0."
            )
    if not all(isinstance(limit, Real) for limit in (min_mw, max_mw)):
        raise InputError(f"{place}: min_mw and max_mw must be numbers.")
    if not min_mw <= max_mw or np.isinf([min_mw, max_mw]).all():
        raise InputError(
            f"{place}: its range is {min_mw:g} to {max_mw:g} MW. Give max_mw, min_mw or both, "
            "with the minimum not above the maximum."
        )
    return network.interfaces.append(
        1,
        terms=Terms(tuple(rows), tuple(float(weight) for weight in weights.values())),
        p_min=min_mw / network.base_mva,
        p_max=max_mw / network.base_mva,
    )


def separate_poles(network: NetworkData) -> dict[str, Any]:
    """Replace each bipolar dc grid by two monopolar ones, with half of everything on each."""
    buses = network.dc_buses
    branches = network.dc_branches
    on = branches.in_service
    grid = components(len(buses), branches.from_bus, branches.to_bus, on)
    bipolar = np.isin(grid, grid[branches.from_bus[on & (branches.poles == 2)]])
    if not bipolar.any():
        raise InputError(f"{network.origin.source}: there is no bipolar dc branch to split.")
    if (mixed := on & bipolar[branches.from_bus] & (branches.poles == 1)).any():
        raise InputError(
            f"{network.origin.source}: dc branch {branches.id[mixed][0]} is monopolar in a grid "
            "that is bipolar, so its pole is not known."
        )
    twin = len(buses) + np.cumsum(bipolar) - 1

    def doubled(table: Any, places: str, halved: str, twice: str = "", **changes: Any) -> Any:
        own = np.all([bipolar[getattr(table, name)] for name in places.split()], axis=0)
        own = own if places else bipolar
        factors = dict.fromkeys(halved.split(), 0.5) | dict.fromkeys(twice.split(), 2.0)
        changes |= {name: getattr(table, name) * factor for name, factor in factors.items()}
        table = table.replace(
            **{k: np.where(own, v, getattr(table, k)) for k, v in changes.items()}
        )
        copy = {name: values[own] for name, values in table.columns().items() if name != "id"}
        copy |= {name: twin[copy[name]] for name in places.split()}
        return table.append(int(own.sum()), **copy)

    costs = np.array([curve.halved() for curve in network.dc_generators.p_cost], object)
    return {
        "dc_buses": doubled(buses, "", "p_load"),
        "dc_branches": doubled(branches, "from_bus to_bus", "rating emergency_rating", poles=1),
        "dc_generators": doubled(
            network.dc_generators, "dc_bus", "p p_min p_max", "droop", p_cost=costs
        ),
        "converters": doubled(
            network.converters,
            "dc_bus",
            "filter_b loss_a current_max s_max p_min p_max q_min q_max p_set q_set p_droop_set "
            "ac_droop_gain",
            "transformer_r transformer_x reactor_r reactor_x loss_c dc_droop",
        ),
    }


def variable_taps(
    network: NetworkData, rows: Any, ratio: Any, shift: Any, steps: tuple[float, float]
) -> tables.Taps:
    """Give ranges to some branches, or else to those whose ratio or shift is not neutral."""
    branches = network.branches
    old = network.taps
    chosen = branches.in_service if rows is None else np.isin(np.arange(len(branches)), rows)
    columns: dict[str, Any] = {}
    for name, limits, step, neutral in (("tap", ratio, steps[0], 1), ("shift", shift, steps[1], 0)):
        value = getattr(branches, name)
        low = value.copy()
        high = value.copy()
        stride = np.zeros(len(value))
        for array, column in ((low, "min"), (high, "max"), (stride, "step")):
            array[old.branch] = getattr(old, f"{name}_{column}")
        if limits is not None:
            varies = chosen & ((value != neutral) | (rows is not None))
            low[varies], high[varies] = limits
            stride[varies] = step
        columns |= {f"{name}_min": low, f"{name}_max": high, f"{name}_step": stride}
    own = (columns["tap_min"] != columns["tap_max"]) | (
        columns["shift_min"] != columns["shift_max"]
    )
    if not own.any():
        raise InputError(f"{network.origin.source}: there is no transformer whose tap could vary.")
    return tables.Taps.of(
        int(own.sum()),
        id=branches.id[own],
        branch=np.flatnonzero(own),
        **{name: values[own] for name, values in columns.items()},
    )


def scaled_loads(units: Generators, factor: float) -> Generators:
    """Return the generators with each dispatchable load so many times as large."""
    rows = np.flatnonzero(units.is_dispatchable_load)
    powers = ("p", "q", "p_min", "p_max", "q_min", "q_max", "curve_q_min", "curve_q_max")
    columns = {name: getattr(units, name).copy() for name in (*powers, "p_cost", "q_cost")}
    for name, values in columns.items():
        own = values[rows]
        values[rows] = own * factor if name in powers else [curve.scaled(factor) for curve in own]
    return units.replace(**columns)
