"""Read a study's tables of load, units and storage."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from relax import InputError, Network
from relax.extension import Sheet, suggestion
from ucommit.io.horizon import Horizon
from ucommit.io.settings import refuse_any
from ucommit.io.stamps import TIME_COLUMNS
from ucommit.study import MOST_HOURS, MOST_NUMBERS, Flags, Floats, Ints, Storage, Units

#: The headings of the load table's own columns.
LOAD_HEADING = r"factor|(area|bus)_?\d+(_mw)?"
_RAMPS = ("ramp_up", "ramp_down", "startup_ramp", "shutdown_ramp")
_UNIT_COLUMNS = (
    *("generator", "name", "startup_cost", "shutdown_cost", *(f"{name}_mw" for name in _RAMPS)),
    *("min_up_h", "min_down_h", "initial_hours", "initial_mw", "must_run", "offers_reserve"),
    *("min_mw", "no_load_cost", "availability"),
)
_STORAGE_COLUMNS = (
    "name bus dc_bus power_mw capacity_mwh initial_mwh final_mwh charge_efficiency "
    "discharge_efficiency"
)
_FLAGS = dict.fromkeys(("1", "1.0", "true", "yes"), True) | dict.fromkeys(
    ("", "0", "0.0", "false", "no"), False
)


def read_load(
    sheet: Sheet, horizon: Horizon, network: Network, notes: list[str]
) -> tuple[Floats, Floats, Floats]:
    """Return the active load at each place, and the reactive load and factor at each bus, by hour.

    A column is a factor on the case's load: ``factor`` for all, ``area_2`` or ``bus_14``. The last
    two override the first, and ``bus_14_mw`` gives that bus's active load itself.
    """
    buses = network.buses
    hours = horizon.steps
    base = np.r_[buses.p_load, network.dc_buses.p_load]
    most = min(MOST_HOURS, MOST_NUMBERS // len(base))
    if hours > most:
        raise InputError(
            f"{sheet.source}: it has {hours} hours, and a study of this grid has from 1 to {most}."
        )

    factor = np.full((hours, len(base)), np.nan)
    absolute = {}
    times = {*horizon.columns, *(TIME_COLUMNS if horizon.stamps else ()), ""}
    for name in sorted(set(sheet.names) - times, key=lambda name: (name != "factor", name)):
        values = sheet.numbers(name)
        match = re.fullmatch(r"(area|bus)_?(\d{1,15})(_mw)?", name)
        if name != "factor" and (not match or (match[1], match[3]) == ("area", "_mw")):
            hint = suggestion(name, ["factor"]) or " Use factor, area_2, bus_14 or bus_14_mw."
            raise InputError(f"{sheet.source}: unknown column '{name}'.{hint}")
        places = (
            np.flatnonzero((buses.area if match[1] == "area" else buses.id) == int(match[2]))
            if match
            else np.arange(len(base))
        )
        if not places.size:
            raise InputError(
                f"{sheet.source}: column '{name}': the case has no such {name.split('_')[0]}."
            )
        refuse_any(sheet, np.isinf(values), f"{name} is infinite")
        if match and match[3]:
            absolute[places[0]] = horizon.means(values) / network.base_mva
            values = (
                values / network.base_mva / base[places[0]]
                if base[places[0]]
                else np.ones(len(values))
            )
        else:
            refuse_any(sheet, values < 0, f"{name} is negative")
        factor[:, places] = horizon.means(values)[:, None]
    if np.isnan(factor).all():
        raise InputError(f"{sheet.source}: it has no column of load factors.")
    if unnamed := np.count_nonzero(np.isnan(factor[0]) & (base != 0)):
        notes.append(f"{unnamed} loads have no column in {sheet.source}, and stay as in the case.")
    factor = np.nan_to_num(factor, nan=1.0)
    p_load = factor * base
    for place, values in absolute.items():
        p_load[:, place] = values
    factor = factor[:, : len(buses)]
    return p_load, factor * buses.q_load, factor


def unit_rows(sheet: Sheet, count: int) -> Ints:
    """Return the generator, from 0, of each row of the table of units."""
    sheet.require_known(_UNIT_COLUMNS)
    ids = sheet.numbers("generator") if len(sheet) else np.zeros(0)
    is_known = np.isin(ids, np.arange(1, count + 1))
    refuse_any(sheet, ~is_known, f"the generator must be a row from 1 to {count}")
    repeated = ~np.isin(np.arange(len(ids)), np.unique(ids, return_index=True)[1])
    refuse_any(sheet, repeated, "this generator has a row already")
    return ids.astype(int) - 1


def read_units(sheet: Sheet, network: Network, per_hour: int = 1) -> Units:
    """Return every generator's data. An empty cell or no row means the case's cost, or no limit.

    Args:
        per_hour: The steps in an hour. The times are returned in steps.
    """
    generators = network.generators
    mva = network.base_mva
    rows = unit_rows(sheet, len(generators))

    def column(name: str, default: Floats | float, least: float = 0.0) -> Floats:
        values = np.full(len(generators), default, float)
        given = sheet.numbers(name, np.nan)
        refuse_any(sheet, given < least, f"{name} is negative")
        refuse_any(sheet, np.isinf(given) & ~np.isinf(values[rows]), f"{name} is infinite")
        values[rows] = np.where(np.isnan(given), values[rows], given)
        return values

    costs = {
        name: column(name, getattr(generators, name)) for name in ("startup_cost", "shutdown_cost")
    }
    times = {
        name: (per_hour * column(f"{name}_h", 1 / per_hour)).round(6)
        for name in ("min_up", "min_down")
    }
    hours = (per_hour * column("initial_hours", np.inf, least=-np.inf)).round(6)
    power = column("initial_mw", np.nan, least=-np.inf) / mva
    whole = "hours" if per_hour == 1 else "steps"
    for name, values in (*times.items(), ("initial_hours", hours)):
        refuse_any(sheet, values[rows] != np.floor(values[rows]), f"{name} must be whole {whole}")
    refuse_any(sheet, hours[rows] == 0, "initial_hours is 0. It is above 0 if on, and below if off")
    refuse_any(
        sheet, ((hours < 0) & (np.abs(power) > 0))[rows], "it starts off, so initial_mw must be 0"
    )
    outside = (hours > 0) & ((power < generators.p_min - 1e-9) | (power > generators.p_max + 1e-9))
    refuse_any(sheet, outside[rows], "it starts on, and initial_mw is outside its limits")

    def flags(name: str, default: bool) -> Flags:
        values = np.full(len(generators), default)
        values[rows] = flags_of(sheet, name, default)
        return values

    must_run = flags("must_run", False)
    resting = (hours < 0) & (-hours < times["min_down"])
    refuse_any(
        sheet, (must_run & resting)[rows], "it must run, yet has its minimum down time to serve"
    )
    refuse_any(
        sheet, (must_run & ~generators.in_service)[rows], "it must run, yet is out of service"
    )
    amounts: dict[str, Any] = {name: column(f"{name}_mw", np.inf) / mva for name in _RAMPS}
    amounts |= costs
    return Units(
        **amounts,
        min_up=times["min_up"].clip(1, 1e6).astype(int),
        min_down=times["min_down"].clip(1, 1e6).astype(int),
        initial_hours=np.where(generators.in_service, hours, -np.inf),
        initial_p=np.where(generators.in_service & (hours > 0), power, 0.0),
        must_run=must_run,
        offers_reserve=flags("offers_reserve", True),
    )


def read_storage(sheet: Sheet, network: Network) -> Storage:
    """Return the batteries. By default one starts empty, may end so, and loses nothing."""
    sheet.require_known(_STORAGE_COLUMNS.split())
    required = None if len(sheet) else 0.0
    power, capacity = (sheet.numbers(name, required) for name in ("power_mw", "capacity_mwh"))
    initial, final = (sheet.numbers(name, 0.0) for name in ("initial_mwh", "final_mwh"))
    charge, discharge = (
        sheet.numbers(f"{name}_efficiency", 1.0) for name in ("charge", "discharge")
    )
    refuse_any(
        sheet,
        ~np.isfinite(power + capacity) | (power < 0),
        "its power and capacity must be finite, and not negative",
    )
    for name, energy in (("initial_mwh", initial), ("final_mwh", final)):
        refuse_any(
            sheet, (energy < 0) | (energy > capacity), f"{name} is not between 0 and capacity_mwh"
        )
    wrong = (np.minimum(charge, discharge) <= 0) | (np.maximum(charge, discharge) > 1)
    refuse_any(sheet, wrong, "an efficiency must be above 0 and at most 1")
    sizes = np.array([power, capacity, initial, final]) / network.base_mva
    return Storage(names_of(sheet, "battery"), places_of(sheet, network), *sizes, charge, discharge)  # type: ignore[call-arg]


def flags_of(sheet: Sheet, name: str, default: bool) -> Flags:
    """Return a column of zeros and ones, or of words such as yes and no."""
    words = [cell.lower().replace(",", ".") for cell in sheet.texts(name)]
    refuse_any(sheet, np.array([own not in _FLAGS for own in words], bool), f"{name} is not 0 or 1")
    return np.array([_FLAGS[word] if word else default for word in words], bool)


def names_of(sheet: Sheet, noun: str) -> list[str]:
    """Return the column ``name``, with the noun and the row for an empty cell."""
    names = [cell or f"{noun} {k + 1}" for k, cell in enumerate(sheet.texts("name"))]
    refuse_any(
        sheet,
        ~np.isin(np.arange(len(names)), np.unique(names, return_index=True)[1]),
        "this name is used twice",
    )
    return names


def places_of(sheet: Sheet, network: Network) -> Ints:
    """Return the place of each row, from its ``bus`` or its ``dc_bus``."""
    numbers = {name: sheet.numbers(name, np.nan) for name in ("bus", "dc_bus")}
    refuse_any(
        sheet,
        np.isnan(numbers["bus"]) == np.isnan(numbers["dc_bus"]),
        "give either a bus or a dc_bus",
    )
    places = np.zeros(len(sheet), int)
    for name, table, offset in (
        ("bus", network.buses, 0),
        ("dc_bus", network.dc_buses, len(network.buses)),
    ):
        given = ~np.isnan(numbers[name])
        rows = dict(zip(table.id.tolist(), range(len(table)), strict=True))
        refuse_any(
            sheet,
            given & ~np.isin(numbers[name], table.id[table.in_service]),
            f"no such {name} is in service",
        )
        places[given] = [offset + rows[number] for number in numbers[name][given]]
    return places


def places_at(sheet: Sheet, column: str, network: Network) -> Ints:
    """Return the place of each row, from a column of ac buses."""
    buses = Sheet.of({"bus": sheet.numbers(column)}, sheet.source)
    return places_of(replace(buses, lines=sheet.lines), network)
