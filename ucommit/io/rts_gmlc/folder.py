"""The tables and the series of the folder."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from relax import InputError
from relax.extension import Sheet, column_key, read_sheet
from ucommit.io.dates import day_name
from ucommit.io.history import Days, dated_days, values_of, with_gaps_empty
from ucommit.io.stamps import Spelling, Stamps, read_stamps
from ucommit.study import Floats, Ints

#: The two kinds of series, as the pointers name them, and as a message does.
FORECAST = "DAY_AHEAD"
ACTUAL = "REAL_TIME"
_WORDS = {FORECAST: "day-ahead", ACTUAL: "real-time"}


def source_data(path: Path) -> Path | None:
    """Return the folder ``SourceData``, if a path is that or lies up to two levels above it."""
    for below in ("", "SourceData", "RTS_Data/SourceData"):
        if os.path.isfile(path / below / "timeseries_pointers.csv"):
            return path / below
    return None


class Folder:
    """Reads each file once."""

    def __init__(self, path: Path, notes: list[str]) -> None:
        self.path = path
        self.notes = notes
        pointers = self.table("timeseries_pointers", "Data File")
        columns = map(pointers.texts, ("Simulation", "Object", "Parameter", "Data File"))
        # The inflow of a store is listed under the store, and its column under its plant.
        stores = self.table("storage", "GEN UID")
        plant_of = dict(zip(stores.texts("Storage"), stores.texts("GEN UID"), strict=True))
        self._files = {
            (plant_of.get(name, name), parameter, simulation): file
            for simulation, name, parameter, file in zip(*columns, strict=True)
        }
        self._series: dict[str, tuple[Sheet, Stamps]] = {}

    def table(self, name: str, heading: str) -> Sheet:
        """Return a table of the source data, whose header has a heading. ``NA`` is left empty."""
        return self._sheet(self.path / f"{name}.csv", heading)

    def has_series(self, name: str, parameter: str) -> bool:
        """Say whether a parameter of an object changes by the hour."""
        return (name, parameter, FORECAST) in self._files

    def days(self, name: str, parameter: str, kind: str = FORECAST) -> Days:
        """Return such a parameter, in MW."""
        if (name, parameter, kind) not in self._files:
            raise InputError(
                f"{self.path / 'timeseries_pointers.csv'}: it has no {_WORDS[kind]} row for the "
                f"{parameter} of {name}."
            )
        file = self._files[name, parameter, kind]
        if file not in self._series:
            sheet = self._sheet(self._located(file), "Period")
            stamps = read_stamps(sheet, Spelling(), self.notes)
            if stamps is None or not stamps.is_calendar:
                raise InputError(f"{sheet.source}: it needs the columns Year, Month and Day.")
            self._series[file] = sheet, stamps
        sheet, stamps = self._series[file]
        return dated_days(sheet, values_of(sheet, column_key(name)), stamps, self.notes)

    def hours(
        self, name: str, parameter: str, starts: Ints, hours: int, kind: str = FORECAST
    ) -> Floats:
        """Return so many hours from the midnight of each of some days: shape (days, hours)."""
        days = self.days(name, parameter, kind)
        wanted = starts[:, None] + np.arange(-(-hours // 24))
        if len(lacking := np.setdiff1d(wanted, days.whole)):
            raise InputError(
                f"{days.source}: '{name}' does not cover {day_name(int(lacking[0]), True)}."
            )
        return days.means[np.searchsorted(days.day, wanted)].reshape(len(starts), -1)[:, :hours]

    def _sheet(self, path: Path, heading: str) -> Sheet:
        key = column_key(heading)
        wanted = f"the column '{heading}'"
        return with_gaps_empty(read_sheet(path, lambda names: key in names, wanted, self.notes))

    def _located(self, file: str) -> Path:
        """Follow a pointer. Some published ones spell a folder in the wrong case."""
        path = self.path
        for part in file.replace("\\", "/").split("/"):
            if path.is_dir() and not (path / part).exists():
                part = next((n for n in os.listdir(path) if n.lower() == part.lower()), part)
            path = path / part
        return path
