"""Cut a column of a history into whole days, with a mean for each step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import gcd

import numpy as np
import pandas as pd

from relax import InputError
from relax.extension import Sheet
from ucommit.io.dates import day_name
from ucommit.io.horizon import by_step, note_held
from ucommit.io.settings import refuse_any
from ucommit.io.stamps import DAY, HOUR, Stamps
from ucommit.study import Flags, Floats, Ints

#: What people and programs write where a value is missing.
_MISSING = frozenset(("nan", "na", "n/a", "#n/a", "null", "none", "-"))
#: If this share of the hours have the same number of rows, an hour with fewer is incomplete.
_REGULAR = 0.9
#: Clocks go back before this hour of the day, or in the last one.
_LATEST_CLOCK_CHANGE = 4


@dataclass(frozen=True, eq=False)
class Days:
    """The days that a history lists, from the earliest.

    Attributes:
        day: An ordinal of the calendar if ``is_calendar``, and otherwise a number from 1.
        means: Shape (days, steps of a day). A day that is not whole is NaN.
    """

    source: str
    day: Ints
    means: Floats
    is_calendar: bool

    @property
    def whole(self) -> Ints:
        """The days that have every hour."""
        return self.day[~np.isnan(self.means).any(axis=1)]


def with_gaps_empty(sheet: Sheet) -> Sheet:
    """Return a history in which each mark for a missing value is an empty cell."""
    rows = [["" if cell.lower() in _MISSING else cell for cell in row] for row in sheet.rows]
    return replace(sheet, rows=rows)


def values_of(sheet: Sheet, column: str) -> Floats:
    """Return a column, with NaN for an empty cell."""
    values = sheet.numbers(column, np.nan if column in sheet.names else None)
    refuse_any(sheet, np.isinf(values), f"{column} is infinite")
    return values


def dated_days(
    sheet: Sheet, values: Floats, stamps: Stamps, notes: list[str], per_hour: int = 1
) -> Days:
    """Return the days of a history with time stamps, whose rows may be in any order."""
    day = stamps.wall // DAY - stamps.is_surplus
    rows = pd.DataFrame({"instant": stamps.instant, "value": values, "day": day})
    is_kept = ~stamps.is_surplus & ~rows.duplicated().to_numpy()
    _require_one_value_each(sheet, stamps, is_kept, notes)
    listed, row = np.unique(day, return_inverse=True)
    second = (DAY * row + stamps.wall % DAY)[is_kept]
    rows_per_hour = _least_rows(np.bincount(second // HOUR))
    parts = gcd(rows_per_hour, per_hour)
    cell = second // (HOUR // parts)
    counts = np.bincount(cell, minlength=24 * parts * len(listed))
    means = np.bincount(cell, values[is_kept], len(counts)) / counts.clip(1)
    means = np.where(counts >= rows_per_hour // parts, means, np.nan).reshape(-1, 24 * parts)
    means = np.repeat(means, per_hour // parts, axis=1)
    note_held(sheet.source, rows_per_hour, per_hour, notes)
    days = Days(sheet.source, listed, means, stamps.is_calendar)
    _note_incomplete(days, notes)
    if len(long := np.unique(row[stamps.is_surplus])):
        means[long] = np.nan
        first = day_name(int(listed[long[0]]), stamps.is_calendar)
        notes.append(f"{_days(len(long))} of {sheet.source} with 25 hours {_left(long, first)}")
    return days


def undated_days(
    sheet: Sheet, values: Floats, rows_per_hour: int, notes: list[str], per_hour: int
) -> Days:
    """Return the days of a history that starts at a midnight, and has a row for every period."""
    _require_every_row(sheet, rows_per_hour)
    per_day = 24 * rows_per_hour
    if len(sheet.names) == 1 and len(values) % per_day:
        # In a single column, an empty cell is an empty line.
        spread = np.full(sheet.lines[-1] - sheet.lines[0] + 1, np.nan)
        spread[np.array(sheet.lines) - sheet.lines[0]] = values
        values = values if len(spread) % per_day else spread
    whole, left = divmod(len(values), per_day)
    by_hour = values[: len(values) - left].reshape(whole, 24, rows_per_hour)
    means = by_step(by_hour, per_hour).reshape(whole, 24 * per_hour)
    note_held(sheet.source, rows_per_hour, per_hour, notes)
    notes.append(
        f"{sheet.source} has no dates, and is read as {_days(whole)} of {per_day} rows"
        + (f". Its last {left} rows make no whole day." if left else ".")
    )
    days = Days(sheet.source, np.arange(whole) + 1, means, is_calendar=False)
    _note_incomplete(days, notes)
    return days


def _least_rows(counts: Ints) -> int:
    """Return the number of rows that an hour needs."""
    tally = np.bincount(counts[counts > 0], minlength=2)
    return max(int(tally.argmax()), 1) if tally.max() >= _REGULAR * tally.sum() else 1


def _require_one_value_each(sheet: Sheet, stamps: Stamps, is_kept: Flags, notes: list[str]) -> None:
    """Refuse a time with two values, unless it is in the one hour that a clock change repeats."""
    rows = np.flatnonzero(is_kept)
    repeated = rows[pd.Series(stamps.instant[rows]).duplicated().to_numpy()]
    day, hour = np.divmod(stamps.wall[repeated] // HOUR, 24)
    is_clock_change = (hour < _LATEST_CLOCK_CHANGE) | (hour == 23)
    is_clock_change &= pd.Series(hour).groupby(day).transform("nunique").to_numpy() == 1
    is_clock_change &= stamps.offset is None
    if not is_clock_change.all():
        raise InputError(
            f"{sheet.place(int(repeated[is_clock_change.argmin()]))}: this time is there twice, "
            "with different values. Give each series a column of its own."
        )
    twice = rows[pd.Series(stamps.wall[rows]).duplicated().to_numpy()]
    if len(twice):
        first = day_name(int(stamps.wall[twice[0]] // DAY), stamps.is_calendar)
        notes.append(
            f"{sheet.source} repeats an hour, first on {first}. That is read as a clock change, "
            "and the two are averaged."
        )


def _require_every_row(sheet: Sheet, rows_per_hour: int) -> None:
    """Refuse a column that counts hours or periods, and skips one or runs backwards."""
    name = next((name for name in ("hour", "period") if name in sheet.names), None)
    if name is None or not len(sheet):
        return
    try:
        count = sheet.numbers(name)
    except InputError:
        return
    if np.any(np.diff(count) < 0) and count[0] != count.min():
        raise InputError(
            f"{sheet.place(0)}: {name} is not at its lowest. A history without dates starts at a "
            "midnight, with the earliest row."
        )
    for stride in (1, rows_per_hour):
        own = count[::stride]
        steps = np.diff(own)
        wraps = (own[:-1] == own.max()) & (own[1:] == own.min())
        usual = np.median(steps) if len(steps) else 1.0
        is_regular = wraps | ((steps > 0) & np.isclose(steps, usual, rtol=0.05))
        if is_regular.all():
            return
    raise InputError(
        f"{sheet.place(rows_per_hour * (int(is_regular.argmin()) + 1))}: {name} does not follow on "
        "from the row before. A history without dates needs every row, the earliest first."
    )


def _note_incomplete(days: Days, notes: list[str]) -> None:
    lacking = np.setdiff1d(days.day, days.whole)
    if len(lacking):
        first = day_name(int(lacking[0]), days.is_calendar)
        notes.append(
            f"{_days(len(lacking))} of {days.source} with a missing value {_left(lacking, first)}"
        )


def _days(count: int) -> str:
    return f"{count} day{'s' * (count != 1)}"


def _left(days: Ints, first: str) -> str:
    return f"is left out: {first}." if len(days) == 1 else f"are left out, the first being {first}."
