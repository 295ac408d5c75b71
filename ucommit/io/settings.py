"""The keys of a study, and where its tables come from."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from relax import InputError, data_path
from relax.extension import Sheet, column_key, read_sheet, suggestion
from ucommit.study import Flags, Risk

_KEYS = {
    "": "case dc_grid load units storage renewables reserve loss_weight day hours wind_samples "
    "wind_errors scenarios ignore step_minutes",
    "risk": "price beta weight budget model aversion lost_load_price",
    "samples": "rows_per_hour first count probabilities scale_to_peak date_order time_zone "
    "stamps_mark "
    "pair_in_order",
    "uncertain_load": "file column past_forecast buses",
    "converters": "modulation_index reactive_capability absorption",
}
_REMARKS = {"comment", "comments", "description", "note", "notes", "remark", "remarks", "source"}


class Settings:
    """One section of a study. Every error names the file and the key."""

    def __init__(
        self, values: Any, source: str, folder: Path, notes: list[str], name: str = ""
    ) -> None:
        self.source = source
        self.folder = folder
        self.notes = notes
        self.prefix = name and f"{name}."
        if not isinstance(values, Mapping):
            raise InputError(f"{source}: {name} must be a section, written [{name}].")
        self.values = {
            str(key).lower(): value for key, value in values.items() if value is not None
        }
        known = [*_KEYS[name].split(), *([] if name else filter(None, _KEYS))]
        for key in self.values:
            if key not in known:
                raise InputError(
                    f"{source}: unknown key '{self.prefix}{key}'.{suggestion(key, known)}"
                )

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def section(self, name: str) -> Settings:
        """Return a section, which is empty if the study has none."""
        return Settings(self.values.get(name, {}), self.source, self.folder, self.notes, name)

    def refuse(self, key: str, wanted: str) -> InputError:
        """Return the error for a key whose value is not what is ``wanted``."""
        found = f"not {str(self.values[key])[:60]!r}" if key in self else "and is missing"
        return InputError(f"{self.source}: {self.prefix}{key} must be {wanted}, {found}.")

    def number(self, key: str, default: float, least: float = 0.0, whole: bool = False) -> float:
        """Return a finite number."""
        if key not in self:
            return default
        value = self.values[key]
        is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
        if not (is_number and least <= value < 1e15) or (whole and value % 1):
            raise self.refuse(key, f"a {'whole ' * whole}number of {least:g} or more")
        return float(value)

    def flag(self, key: str) -> bool:
        """Return a key that is true or false, and false by default."""
        if not isinstance(value := self.values.get(key, False), bool):
            raise self.refuse(key, "true or false")
        return value

    def choice(self, key: str, choices: Sequence[str]) -> str | None:
        """Return a key that is one of some words, if it is there."""
        if key in self and self.values[key] not in choices:
            raise self.refuse(key, " or ".join(f'"{own}"' for own in choices))
        return self.values.get(key)

    def sheet(self, key: str, column: str, others: str = "") -> Sheet | None:
        """Return the table that a key names, whose header is the first row with a column.

        Args:
            others: A pattern of headings that mark the header too.
        """
        if key not in self:
            return None
        marks = re.compile(f"{column}|{others or column}").fullmatch
        wanted = f"the column '{column}'"
        sheet = self.open(self.values[key], key, lambda names: any(map(marks, names)), wanted)
        for name in sorted(_REMARKS.intersection(sheet.names)):
            self.notes.append(f"The column '{name}' of {sheet.source} is not read.")
        return replace(sheet, names=["" if name in _REMARKS else name for name in sheet.names])

    def open(
        self, given: Any, key: str, heading: Callable[[Sequence[str]], bool], wanted: str
    ) -> Sheet:
        """Return a CSV file, by its path from the study's folder, or a data frame, as a sheet."""
        if isinstance(given, str | os.PathLike):
            return read_sheet(self.path(given), heading, wanted, self.notes)
        try:
            frame = pd.DataFrame(given)
        except (TypeError, ValueError):
            raise self.refuse(key, "the path of a CSV file, or a table") from None
        if isinstance(frame.index, pd.DatetimeIndex):
            has_column = "timestamp" in map(column_key, map(str, frame.columns))
            frame = frame if has_column else frame.reset_index(names="timestamp")
        return Sheet.of(frame, f"{self.source}: {self.prefix}{key}")

    def path(self, given: str | os.PathLike[str]) -> Path:
        """Resolve a path, which may have been typed on Windows, or be a ``data:`` name."""
        if isinstance(given, str) and given.startswith("data:"):
            return data_path(given)
        return self.folder / Path(os.fspath(given).replace("\\", "/")).expanduser()


def read_risk(settings: Settings) -> Risk:
    """Return a study's section ``risk``."""
    values = settings.section("risk").values
    try:
        return Risk(**values)
    except InputError as error:
        raise InputError(f"{settings.source}: {error}") from None


def refuse_any(sheet: Sheet, bad: Flags, cause: str) -> None:
    """Refuse the first flagged row of a sheet."""
    if bad.any():
        raise InputError(f"{sheet.place(int(np.argmax(bad)))}: {cause}.")
