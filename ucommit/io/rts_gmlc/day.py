"""A study of some hours of the folder's year."""

from __future__ import annotations

from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np

from relax import InputError, Network
from ucommit.io.dates import day_name
from ucommit.io.reserve import read_reserve
from ucommit.io.rts_gmlc.folder import ACTUAL, FORECAST, Folder
from ucommit.io.rts_gmlc.grid import read_grid
from ucommit.io.rts_gmlc.plants import AVAILABLE, Plants
from ucommit.io.settings import Settings, read_risk
from ucommit.io.tables import places_at
from ucommit.study import MOST_HOURS, Floats, Ints, Resources, Study

#: The keys that only this kind of study has, and the others that it takes.
OWN_KEYS = ("day", "hours", "wind_samples", "wind_errors")
_SHARED_KEYS = ("case", "risk", "reserve", "loss_weight", "scenarios")
_NOTES = (
    "RTS-GMLC gives no initial state, so every unit starts on, at any output, and free to stop. "
    "The nuclear unit must run.",
    "The dc line carries up to its MW Load either way, with no losses and no reactive power.",
    "A solar thermal plant has no store here, and gives up to its inflow in each hour.",
)


def read_rts_gmlc(path: Path, settings: Settings) -> Study:
    """Return the study of the folder ``SourceData`` that the settings choose."""
    if other := sorted(set(settings.values) - {*OWN_KEYS, *_SHARED_KEYS}):
        raise InputError(f"{settings.source}: a study of RTS-GMLC takes no key '{other[0]}'.")
    notes = settings.notes
    folder = Folder(path, notes)
    plants = Plants(folder, folder.table("gen", "GEN UID"))
    if not len(plants.sheet):
        raise InputError(f"{plants.sheet.source}: it has no plants.")
    network = read_grid(folder, plants, settings.source)
    hours = int(settings.number("hours", 24, 1, whole=True))
    if hours > MOST_HOURS:
        raise settings.refuse("hours", f"at most {MOST_HOURS}")
    year = folder.days(str(network.buses.area[0]), "MW Load").whole
    day = _chosen_day(settings, year)
    factors = _load_factors(folder, network, day, hours)
    p_load = factors * network.buses.p_load
    resources = _renewables(plants, network, day, _sampled_days(settings, year, day, hours), hours)
    if "wind_errors" in settings:
        erring = _days_of_errors(settings, year, day, hours)
        resources = _with_errors(plants, resources, network.base_mva, erring)
    if "reserve" in settings:
        reserve = read_reserve(settings, network, p_load, resources)
    else:
        reserve = _spinning_reserve(folder, day, hours) / network.base_mva
    return Study(
        network=network,
        p_load=p_load,
        q_load=factors * network.buses.q_load,
        units=plants.units(network),
        storage=plants.batteries(network),
        resources=resources,
        reserve=reserve,
        risk=read_risk(settings),
        loss_weight=settings.number("loss_weight", 0.0),
        source=settings.source,
        notes=tuple(dict.fromkeys([*network.notes, *notes, *_NOTES])),
    )


def _chosen_day(settings: Settings, year: Ints) -> Ints:
    """Return the first day of the study, as an array of one ordinal."""
    if not len(year):
        raise InputError(f"{settings.source}: its series of load has no whole day.")
    first, last = (day_name(int(day), True) for day in year[[0, -1]])
    if "day" not in settings:
        settings.notes.append(f"The study starts on {first}. The key 'day' chooses another.")
        return year[:1]
    try:
        day = date.fromisoformat(str(settings.values["day"]).removesuffix(" 00:00:00")).toordinal()
    except ValueError:
        day = 0
    if day not in year:
        raise settings.refuse("day", f"a date from {first} to {last}")
    return np.array([day])


def _sampled_days(settings: Settings, year: Ints, day: Ints, hours: int) -> Ints:
    """Return the days nearest to the study's own, whose wind gives the samples."""
    count = int(settings.number("wind_samples", 1, 1, whole=True))
    starts = year[np.isin(year + (hours - 1) // 24, year)]
    if count == 1:
        return day
    if count > len(starts):
        raise settings.refuse("wind_samples", f"at most {len(starts)}")
    nearest = np.sort(starts[np.argsort(np.abs(starts - day), kind="stable")[:count]])
    settings.notes.append(
        f"The samples of wind are its forecasts from {day_name(int(nearest[0]), True)} to "
        f"{day_name(int(nearest[-1]), True)}. They show its spread over that season, which is "
        "wider than the error of a forecast."
    )
    return nearest


def _days_of_errors(settings: Settings, year: Ints, day: Ints, hours: int) -> Ints:
    """Return the days whose errors give the samples, the nearest first. None shares an hour."""
    if "wind_samples" in settings:
        raise InputError(f"{settings.source}: give either wind_samples or wind_errors.")
    count = int(settings.number("wind_errors", 1, 1, whole=True))
    span = -(-hours // 24)
    starts = year[np.isin(year + span - 1, year) & (np.abs(year - day) >= span)]
    if count > len(starts):
        raise settings.refuse("wind_errors", f"at most {len(starts)}")
    nearest = starts[np.argsort(np.abs(starts - day), kind="stable")[:count]]
    first, last = (day_name(int(own), True) for own in (nearest.min(), nearest.max()))
    settings.notes.append(
        f"Each sample of wind is its forecast plus the error of another day, from {first} to "
        f"{last}, and within the plant's capacity. The nearest days come first."
    )
    return nearest


def _with_errors(plants: Plants, resources: Resources, mva: float, days: Ints) -> Resources:
    """Make the wind uncertain: its forecast, plus real-time less day-ahead output on some days."""
    uncertain = np.flatnonzero(np.array(resources.kind) == "wind")
    hours = len(resources.upper)
    capacity = dict(zip(plants.names, plants.sheet.numbers("PMax MW") / mva, strict=True))
    samples = np.zeros((len(days), hours, len(uncertain)))
    for column, row in enumerate(uncertain.tolist()):
        name = resources.name[row]
        actual, forecast = (
            plants.folder.hours(name, AVAILABLE[0], days, hours, kind)
            for kind in (ACTUAL, FORECAST)
        )
        erring = resources.upper[:, row] + (actual - forecast) / mva
        samples[:, :, column] = erring.clip(0, capacity[name])
    lower, upper = resources.lower.copy(), resources.upper.copy()
    lower[:, uncertain], upper[:, uncertain] = 0.0, samples.max(axis=0)
    probability = np.full(len(days), 1 / len(days))
    return replace(
        resources,
        lower=lower,
        upper=upper,
        uncertain=uncertain,
        samples=samples,
        probability=probability,
    )


def _load_factors(folder: Folder, network: Network, day: Ints, hours: int) -> Floats:
    """Share each area's load among its buses as the table of buses does."""
    buses = network.buses
    factors = np.ones((hours, len(buses)))
    for area in np.unique(buses.area[buses.p_load != 0]).tolist():
        own = buses.area == area
        load = folder.hours(str(area), "MW Load", day, hours).T / network.base_mva
        factors[:, own] = load / buses.p_load[own].sum()
    return factors


def _renewables(
    plants: Plants, network: Network, day: Ints, sampled: Ints, hours: int
) -> Resources:
    """Return the plants that follow a series. One with a series of its minimum must be taken."""
    folder = plants.folder
    rows = np.flatnonzero(plants.follows_series)
    names = [plants.names[row] for row in rows]
    kinds = [plants.kinds[row] for row in rows]
    capacity = plants.sheet.numbers("PMax MW")[rows]
    uncertain = np.flatnonzero((np.array(kinds) == "wind") & (len(sampled) > 1))
    available = np.zeros((len(sampled), hours, len(rows)))
    lower = np.zeros((hours, len(rows)))
    for k, name in enumerate(names):
        parameter = next(own for own in AVAILABLE if folder.has_series(name, own))
        available[:, :, k] = folder.hours(
            name, parameter, sampled if k in uncertain else day, hours
        )
        if parameter != AVAILABLE[0]:
            available[:, :, k] = available[:, :, k].clip(max=capacity[k])
        if folder.has_series(name, "PMin MW") and k not in uncertain:
            lower[:, k] = folder.hours(name, "PMin MW", day, hours)[0]
        if np.any((lower[:, k] < 0) | (lower[:, k] > available[:, :, k])):
            raise InputError(
                f"{folder.days(name, parameter).source}: '{name}' falls below zero or its minimum."
            )
    mva = network.base_mva
    return Resources(
        names,
        kinds,
        places_at(plants.sheet, "Bus ID", network)[rows],
        lower / mva,
        available.max(axis=0) / mva,
        uncertain,
        available[:, :, uncertain] / mva,
        np.full(len(sampled), 1 / len(sampled)),
    )


def _spinning_reserve(folder: Folder, day: Ints, hours: int) -> Floats:
    """Return the sum of the areas' requirements, in MW."""
    products = folder.table("reserves", "Reserve Product").texts("Reserve Product")
    spinning = [name for name in products if name.lower().startswith("spin_up")]
    others = ", ".join(name for name in products if name not in spinning)
    folder.notes.append(
        "The areas' spinning reserves are added up into one, which the thermal units hold within "
        "their hourly ramps." + f" These products are left out: {others}." * bool(others)
    )
    required = [folder.hours(name, "Requirement", day, hours)[0] for name in spinning]
    return np.sum([np.zeros(hours), *required], axis=0)
