"""Read renewables and uncertain loads, with their samples."""

from typing import Any

import numpy as np

from relax import InputError, Network
from relax.extension import Sheet, column_key
from ucommit.io.history import daily_samples
from ucommit.io.settings import Settings, refuse_any
from ucommit.io.tables import names_of, places_of
from ucommit.study import MOST_NUMBERS, Floats, Ints, Resources, sample_range

_RENEWABLE_COLUMNS = ("name", "kind", "bus", "dc_bus", "capacity_mw", "file", "column")


class _Histories:
    """Gives the samples of a column of a file, reading each file once."""

    def __init__(self, settings: Settings, hours: int, tables: dict[str, Any]) -> None:
        self.settings = settings.section("samples")
        self.hours = hours
        self.tables = tables
        self.rows_per_hour = int(self.settings.number("rows_per_hour", 1, 1, whole=True))
        self.first = int(self.settings.number("first", 1, 1, whole=True)) - 1
        self.count = int(self.settings.number("count", 0, 1, whole=True))
        self._sheets: dict[str, Sheet] = {}
        self._found: dict[tuple[str, str], Floats] = {}

    def samples(self, file: Any, column: str) -> Floats:
        key = (file if isinstance(file, str) else str(id(file)), column_key(column))
        if key not in self._found:
            sheet = self._sheets.get(key[0])
            if sheet is None or key[1] not in sheet.names:
                given = self.tables.get(file, file) if isinstance(file, str) else file
                sheet = self._sheets[key[0]] = self._open(given, key[1])
            days = daily_samples(sheet, column, self.hours, self.rows_per_hour, self.settings.notes)
            if len(days) > 1 and len(days) < self.first + max(self.count, 1):
                raise InputError(
                    f"{sheet.source}: it has {len(days)} samples, too few for [samples]."
                )
            self._found[key] = days if len(days) == 1 else days[self.first :][: self.count or None]
        return self._found[key]

    def _open(self, file: Any, name: str) -> Sheet:
        try:
            return self.settings.open(
                file, "file", lambda names: name in names, f"the column '{name}'"
            )
        except InputError as error:
            if "no header row" not in str(error):
                raise
            # Some other header lets the message suggest the nearest column.
            return self.settings.open(
                file, "file", lambda names: len(names) > 1, f"the column '{name}'"
            )


def read_resources(
    settings: Settings, network: Network, p_load: Floats, tables: dict[str, Any]
) -> tuple[Resources, Floats]:
    """Return the resources, and the load that is left as certain.

    Args:
        tables: Data frames, by the name under which the column ``file`` refers to them.
    """
    histories = _Histories(settings, len(p_load), tables)
    names = []
    kinds = []
    places = []
    series = []
    if (sheet := settings.sheet("renewables", ["capacity_mw"])) is not None:
        names = names_of(sheet, "renewable")
        kinds = [cell.lower() or "renewable" for cell in sheet.texts("kind")]
        refuse_any(sheet, np.array(kinds) == "load", "a renewable's kind cannot be 'load'")
        places = places_of(sheet, network).tolist()
        series = _renewables(sheet, histories, network)
    certain = p_load.copy()
    loads = settings.section("uncertain_load")
    if loads.values:
        if "file" not in loads or not isinstance(loads.values.get("column"), str | list):
            raise loads.refuse("column" if "file" in loads else "file", "given")
        columns = np.atleast_1d(loads.values["column"]).astype(str)
        for k, row in enumerate(_uncertain_buses(loads, network)):
            days = histories.samples(loads.values["file"], str(columns[k % len(columns)]))
            if not days.mean() > 0:
                raise InputError(
                    f"{settings.source}: the mean of the load's history is not above zero."
                )
            # With a load table too, the history gives only the scatter about its hourly means.
            level = (
                p_load[:, row] / days.mean(axis=0).clip(1e-12)
                if "load" in settings
                else network.buses.p_load[row] / days.mean()
            )
            names.append(f"load at bus {network.buses.id[row]}")
            kinds.append("load")
            places.append(row)
            series.append(-days * level)
            certain[:, row] = 0.0

    counts = sorted({len(own) for own in series} - {1})
    if len(counts) > 1:
        raise InputError(
            f"{settings.source}: its histories have {counts[0]} and {counts[1]} "
            "samples. Set samples.count."
        )
    count = max(counts, default=1)
    uncertain = np.flatnonzero([len(own) > 1 for own in series])
    if count * len(p_load) * len(series) > MOST_NUMBERS:
        raise InputError(
            f"{settings.source}: its samples hold over {MOST_NUMBERS:,} numbers, the limit."
        )
    every = np.zeros((count, len(p_load), len(series)))
    for k, own in enumerate(series):
        every[:, :, k] = own
    probability = _probabilities(histories.settings, count)
    lower, upper = sample_range(
        every[probability > 0], np.array([kind == "load" for kind in kinds], bool)
    )
    return Resources(
        names,
        kinds,
        np.array(places, int),
        lower,
        upper,
        uncertain,
        every[:, :, uncertain],
        probability,
    ), certain


def _renewables(sheet: Sheet, histories: _Histories, network: Network) -> list[Floats]:
    sheet.require_known(_RENEWABLE_COLUMNS)
    capacity = sheet.numbers("capacity_mw") / network.base_mva
    series = []
    refuse_any(
        sheet,
        ~np.isfinite(capacity) | (capacity < 0),
        "capacity_mw must be finite, and not negative",
    )
    to_peak = histories.settings.flag("scale_to_peak")
    for row, (file, column) in enumerate(
        zip(sheet.texts("file"), sheet.texts("column"), strict=True)
    ):
        if not (file and column):
            raise InputError(f"{sheet.place(row)}: give the file and the column of its history.")
        shares = histories.samples(file, column)
        shares = shares / (shares.max() or 1.0) if to_peak else shares
        if shares.min() < 0 or shares.max() > 1 + 1e-9:
            raise InputError(
                f"{sheet.place(row)}: '{column}' runs from {shares.min():.4g} to "
                f"{shares.max():.4g}, "
                "and must be a share of the capacity, from 0 to 1. samples.scale_to_peak scales it."
            )
        series.append(shares * capacity[row])
    return series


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
