"""Read renewables and uncertain loads, with their samples."""

from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from relax import InputError, Network
from relax.extension import Sheet
from ucommit.io.samples import Histories, Series
from ucommit.io.settings import Settings, refuse_any
from ucommit.io.tables import names_of, places_of
from ucommit.study import MOST_NUMBERS, Floats, Ints, Resources, sample_range

_RENEWABLE_COLUMNS = (
    "name",
    "kind",
    "bus",
    "dc_bus",
    "capacity_mw",
    "file",
    "column",
    "past_forecast",
    "forecast_file",
    "forecast",
)


@dataclass(frozen=True, eq=False)
class _Resource:
    """One injection. Its ``samples`` are its history, divided by ``scale`` and times its size."""

    name: str
    kind: str
    place: int
    samples: Floats
    scale: Floats | float


def with_named_frames(renewables: Any, tables: dict[str, Any]) -> Any:
    """Put a name in place of each data frame in a list of renewables, and keep it in ``tables``."""
    if not (isinstance(renewables, list) and all(isinstance(row, dict) for row in renewables)):
        return renewables
    names: dict[int, str] = {}

    def named(cell: Any) -> Any:
        if not isinstance(cell, pd.DataFrame):
            return cell
        name = names.setdefault(id(cell), f"data frame {len(names) + 1}")
        tables[name] = cell
        return name

    return [{key: named(cell) for key, cell in row.items()} for row in renewables]


def read_resources(
    settings: Settings, network: Network, p_load: Floats, histories: Histories
) -> tuple[Resources, Floats]:
    """Return the resources, and the load that is left as certain."""
    sheet = settings.sheet("renewables", "capacity_mw") or Sheet.of([], settings.source)
    loads = settings.section("uncertain_load")
    rows = _uncertain_buses(loads, network) if loads.values else np.zeros(0, int)
    of_renewables = _renewable_series(sheet)
    of_loads = _load_series(loads, "column", len(rows))
    past = _load_series(loads, "past_forecast", len(rows)) if "past_forecast" in loads else []
    wanted = [*(series for own in of_renewables for series in own), *of_loads, *past]
    found = iter(histories.samples(wanted))
    by_renewable = [[next(found) for _ in own] for own in of_renewables]
    by_load = [next(found) for _ in of_loads]
    every = [
        *_renewables(sheet, by_renewable, histories.settings, network),
        *_loads(settings, rows, by_load, list(found), network, p_load),
    ]
    certain = p_load.copy()
    certain[:, rows] = 0.0
    return _stacked(every, len(p_load), histories.settings), certain


def _stacked(every: list[_Resource], hours: int, settings: Settings) -> Resources:
    count = max((len(own.samples) for own in every), default=1)
    if count * hours * len(every) > MOST_NUMBERS:
        raise InputError(
            f"{settings.source}: its samples hold over {MOST_NUMBERS:,} numbers, the limit."
        )
    samples = np.zeros((count, hours, len(every)))
    scale = np.ones((hours, len(every)))
    for k, own in enumerate(every):
        samples[:, :, k] = own.samples
        scale[:, k] = own.scale
    uncertain = np.flatnonzero([len(own.samples) > 1 for own in every])
    probability = _probabilities(settings, count)
    is_load = np.array([own.kind == "load" for own in every], bool)
    return Resources(
        [own.name for own in every],
        [own.kind for own in every],
        np.array([own.place for own in every], int),
        *sample_range(samples[probability > 0], is_load),
        uncertain,
        samples[:, :, uncertain],
        probability,
        scale,
    )


def _renewable_series(sheet: Sheet) -> list[list[Series]]:
    """Return each one's history, and after it any forecasts of that and of the study's own time."""
    sheet.require_known(_RENEWABLE_COLUMNS)
    file, column, past, forecast_file, forecast = (
        np.array(sheet.texts(k), object) for k in _RENEWABLE_COLUMNS[5:]
    )
    refuse_any(sheet, (file == "") | (column == ""), "give the file and the column of its history")
    given = (past != "") * 1 + (forecast_file != "") + (forecast != "")
    refuse_any(
        sheet, given % 3 > 0, "give past_forecast, forecast_file and forecast, or none of them"
    )
    return [
        [
            (file[k], column[k]),
            *[(file[k], past[k]), (forecast_file[k], forecast[k])] * bool(given[k]),
        ]
        for k in range(len(sheet))
    ]


def _load_series(loads: Settings, key: str, count: int) -> list[Series]:
    """Deal the columns of the load's history, or of its forecasts, to some buses in turn."""
    if not loads.values:
        return []
    given = loads.values.get(key)
    if "file" not in loads or not isinstance(given, str | list) or not given:
        raise loads.refuse(key if "file" in loads else "file", "given")
    columns = np.atleast_1d(given).astype(str).tolist()
    return [(loads.values["file"], columns[k % len(columns)]) for k in range(count)]


def _renewables(
    sheet: Sheet, histories: list[list[Floats]], settings: Settings, network: Network
) -> list[_Resource]:
    if not len(sheet):
        return []
    kinds = [cell.lower() or "renewable" for cell in sheet.texts("kind")]
    refuse_any(sheet, np.array(kinds) == "load", "a renewable's kind cannot be 'load'")
    names = names_of(sheet, "renewable")
    places = places_of(sheet, network).tolist()
    capacity = sheet.numbers("capacity_mw") / network.base_mva
    refuse_any(
        sheet,
        ~np.isfinite(capacity) | (capacity < 0),
        "capacity_mw must be finite, and not negative",
    )
    to_peak = settings.flag("scale_to_peak")
    found = []
    for row, series in enumerate(histories):
        scale = (float(series[0].max()) or 1.0) if to_peak else 1.0
        for values, key in zip(series, ("column", "past_forecast", "forecast"), strict=False):
            low, high = values.min() / scale, values.max() / scale
            if low < 0 or (high > 1 + 1e-9 and not to_peak):
                raise InputError(
                    f"{sheet.place(row)}: '{sheet.texts(key)[row]}' runs from {low:.4g} to "
                    f"{high:.4g}, and must be a share of the capacity, from 0 to 1. "
                    "samples.scale_to_peak scales it."
                )
        shares = series[0] / scale
        if len(series) > 1:
            actual, past, forecast = series
            if len(forecast) > 1:
                raise InputError(
                    f"{sheet.place(row)}: its forecast must cover just the study's hours."
                )
            shares = ((forecast + actual - past) / scale).clip(0, 1)
        found.append(_Resource(names[row], kinds[row], places[row], shares * capacity[row], scale))
    return found


def _loads(
    settings: Settings,
    rows: Ints,
    histories: list[Floats],
    forecasts: list[Floats],
    network: Network,
    p_load: Floats,
) -> list[_Resource]:
    found = []
    for row, history, past in zip_longest(rows.tolist(), histories, forecasts):
        name = f"load at bus {network.buses.id[row]}"
        if past is not None:
            if not past.min() > 0:
                raise InputError(
                    f"{settings.source}: a past forecast of the load is not above zero."
                )
            found.append(_Resource(name, "load", row, -p_load[:, row] * history / past, 1.0))
            continue
        if not history.mean() > 0:
            raise InputError(
                f"{settings.source}: the mean of the load's history is not above zero."
            )
        # With a load table too, the history gives only the scatter about its hourly means.
        has_table = "load" in settings
        scale = history.mean(axis=0).clip(1e-12) if has_table else float(history.mean())
        size = p_load[:, row] if has_table else network.buses.p_load[row]
        found.append(_Resource(name, "load", row, -history * (size / scale), scale))
    return found


def _uncertain_buses(loads: Settings, network: Network) -> Ints:
    buses = network.buses
    chosen = loads.values.get("buses", "all")
    has_load = buses.in_service & (buses.p_load > 0)
    if isinstance(chosen, str) and chosen == "all":
        return np.flatnonzero(has_load)
    if (
        isinstance(chosen, str)
        or np.ndim(chosen) != 1
        or not np.isin(chosen, buses.id[has_load]).all()
    ):
        raise loads.refuse("buses", '"all", or a list of buses that have load')
    return np.flatnonzero(np.isin(buses.id, chosen))


def _probabilities(samples: Settings, count: int) -> Floats:
    try:
        given = np.array(samples.values.get("probabilities", np.full(count, 1 / count)), float)
    except (TypeError, ValueError):
        given = np.zeros(0)
    if given.shape != (count,) or not (given.min() >= 0 and abs(given.sum() - 1) < 1e-6):
        raise samples.refuse("probabilities", f"{count} numbers of 0 or more that add up to 1")
    return given / given.sum()
