"""Read a commitment: that of a result, or a table from any other tool."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

import relax
from relax import InputError, Result
from relax.extension import Sheet, column_key, read_sheet, suggestion
from ucommit.io.settings import refuse_any
from ucommit.io.tables import flags_of
from ucommit.study import Flags, Ints, Study

#: A result, a table, an array by hour and generator, or the path of a result or of a CSV file.
Given: TypeAlias = Result | pd.DataFrame | np.ndarray[Any, Any] | str | os.PathLike[str]


def read_commitment(study: Study, given: Given) -> Flags:
    """Return which generators run, by hour.

    A table has the column ``hour``. It also has ``generator`` or ``name``, and ``on``. Or else it
    has a column for each generator, headed by its row or its name.
    """
    generators = study.network.generators
    shape = (study.hours, len(generators))
    if isinstance(given, np.ndarray | list):
        if np.shape(given) != shape or not np.isin(given, (0, 1)).all():
            raise InputError(f"A commitment is {shape[0]} rows of {shape[1]} zeros and ones.")
        return np.array(given, bool)

    sheet = _sheet(given)
    hour = sheet.numbers("hour")
    refuse_any(
        sheet, ~np.isin(hour, np.arange(1, shape[0] + 1)), f"the hour must be from 1 to {shape[0]}"
    )
    if "on" in sheet.names:
        columns = [(_generators_by_row(study, sheet), "on")]
    else:
        headings = [name for name in sheet.names if name not in ("hour", "")]
        columns = [
            (np.full(len(sheet), _generator(study, name, sheet.source)), name) for name in headings
        ]

    on = np.zeros(shape, bool)
    count = np.zeros(shape, int)
    for unit, name in columns:
        refuse_any(sheet, np.array(sheet.texts(name)) == "", f"{name} is empty")
        place = (hour.astype(int) - 1, unit)
        on[place] = flags_of(sheet, name, False)
        np.add.at(count, place, 1)
    has_no_choice = study.units.must_run | ~generators.in_service
    for row, unit in np.argwhere((count > 1) | ((count == 0) & ~has_no_choice))[:1].tolist():
        how = "twice" if count[row, unit] else "nowhere"
        raise InputError(
            f"{sheet.source}: {study.unit_name(unit)} is given {how} for hour {row + 1}."
        )
    return on | ((count == 0) & study.units.must_run)


def with_commitment(study: Study, on: Flags) -> Study:
    """Return the study in which no other commitment is allowed."""
    units = study.units
    lasted = np.abs(units.initial_hours)
    was = units.initial_hours > 0
    for hour, now in enumerate(on):
        is_early = (now != was) & (lasted < np.where(was, units.min_up, units.min_down))
        is_barred = (
            False
            if units.fixed is None
            else np.where(now, units.fixed[1, hour], units.fixed[0, hour])
        )
        for unit in np.flatnonzero(is_early | is_barred)[:1].tolist():
            cause = (
                "switched before its minimum time" if is_early[unit] else "not as the study has it"
            )
            raise InputError(
                f"The commitment of {study.unit_name(unit)} is {cause} in hour {hour + 1}."
            )
        lasted = np.where(now == was, lasted + 1, 1)
        was = now
    return replace(study, units=replace(units, fixed=np.array([on, ~on])))


def _sheet(given: Any) -> Sheet:
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        if not (path.is_dir() or path.suffix.lower() == ".json"):
            return read_sheet(path, lambda names: "hour" in names, "the column 'hour'", [])
        given = relax.load_result(path)
    if isinstance(given, Result):
        if not len(given.commitment):
            raise InputError(f"The result has no commitment: its status is '{given.status}'.")
        return Sheet.of(given.commitment[["generator", "hour", "on"]], "The result's commitment")
    if not isinstance(given, pd.DataFrame):
        raise InputError(f"A commitment is a result, a table or a path, not {given!r}.")
    return Sheet.of(given.reset_index() if "hour" in given.index.names else given, "The commitment")


def _generators_by_row(study: Study, sheet: Sheet) -> Ints:
    column = "generator" if "generator" in sheet.names else "name"
    cells = sheet.texts(column)
    first = {cell: row for row, cell in reversed(list(enumerate(cells)))}
    known = {cell: _generator(study, cell, sheet.place(row)) for cell, row in first.items()}
    return np.array([known[cell] for cell in cells], int)


def _generator(study: Study, text: str, place: str) -> int:
    """Return the row of the generator that has a name, or else that number."""
    generators = study.network.generators
    known = {
        column_key(f"{prefix}{k}"): k - 1
        for k in generators.id.tolist()
        for prefix in ("", "generator ")
    }
    known |= {column_key(name): row for row, name in enumerate(generators.name) if name}
    key = column_key(text.removesuffix(".0").removesuffix(",0"))
    if key not in known:
        raise InputError(f"{place}: the study has no generator '{text}'.{suggestion(key, known)}")
    return int(known[key])
