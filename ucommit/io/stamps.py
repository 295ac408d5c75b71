"""Find when each row of a table is, from whichever columns say so."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from relax import InputError
from relax.extension import Sheet
from ucommit.io.dates import days_of_year, read_dates
from ucommit.io.settings import refuse_any
from ucommit.study import Flags, Ints

HOUR = 3600
DAY = 24 * HOUR
START = "start"
END = "end"
END_BY_GUESS = "end by guess"

_CALENDAR = ("year", "month", "day")
_DATES = (
    *("timestamp", "time_stamp", "datetime", "date_time", "date"),
    *("settlementdate", "settlement_date", "day"),
)
_HOURS = ("time", "hour", "hour_ending", "he")
_PERIODS = ("period", "settlement_period", "interval")
#: Every heading that says when a row is.
TIME_COLUMNS = frozenset((*_CALENDAR, *_DATES, *_HOURS, *_PERIODS, "minute"))

_TIME = re.compile(
    r"""[T\s]*(?<![\d:+-])(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?
    \s*(?P<half>[ap]\.?m\.?)?
    \s*(?P<zone>(?:Z|UTC|GMT)?(?:(?P<hours>[+-]\d\d?):?(?P<minutes>\d\d)?)?)$""",
    re.IGNORECASE | re.VERBOSE,
)
_SERIAL = re.compile(r"\d{5}[.,]\d+")


@dataclass(frozen=True, eq=False)
class Stamps:
    """When each row is.

    Attributes:
        wall: A second inside its period, on its own clock: ``day·DAY`` plus the time of day.
        offset: The seconds by which that clock is ahead of UTC, if the table says.
        is_calendar: The days are ordinals of the calendar. Otherwise they are only numbered.
        is_surplus: Its hour or period is past the end of the day, as when the clocks go back.
        columns: The headings that were read.
        marks: What its times of day are taken to mark: ``start``, ``end``, or ``end by guess`` if
            they could as well be starts. None if it counts hours or periods instead.
    """

    wall: Ints
    offset: Ints | None
    is_calendar: bool
    is_surplus: Flags
    columns: tuple[str, ...]
    marks: str | None = None

    @property
    def instant(self) -> Ints:
        """The same seconds in UTC, or on the table's own clock if it names none."""
        return self.wall if self.offset is None else self.wall - self.offset


@dataclass(frozen=True)
class Spelling:
    """What a study says about its time stamps. See the keys of ``[samples]``."""

    date_order: str | None = None
    rows_per_hour: int = 1
    stamps_mark: str | None = None


def read_stamps(sheet: Sheet, spelling: Spelling, notes: list[str]) -> Stamps | None:
    """Return the time of each row, or None for a table with no dates."""
    columns = _date_columns(sheet)
    if not columns:
        return None
    texts = _joined(sheet, columns)
    within = next((name for name in (*_HOURS, *_PERIODS) if name in sheet.names), None)
    if within in columns or (within and any(map(_has_time_of_day, texts))):
        within = None
    is_counted = within is not None and not _TIME.search(sheet.texts(within)[0])
    if within and not is_counted:
        times = sheet.texts(within)
        texts = [f"{_split(date)[0]} {time}" for date, time in zip(texts, times, strict=True)]
    dates, clock, offsets = zip(*map(_split, texts), strict=True)
    seconds = np.array(clock)
    is_wrong = (seconds > DAY) | (np.array(dates) == "")
    if is_wrong.any():
        row = int(is_wrong.argmax())
        raise InputError(
            f"{sheet.place(row)}: '{texts[row][:40]}' is not a date with a time of day."
        )
    if columns == _CALENDAR[1:] and all(map(str.isdigit, sheet.texts("month"))):
        found = days_of_year(sheet)
    else:
        found = read_dates(sheet, dates, spelling.date_order or _order_of(columns), notes)
    if within and is_counted:
        seconds = _counted_seconds(sheet, within, found.day, spelling.rows_per_hour)
    stamps = Stamps(
        wall=found.day * DAY + seconds,
        offset=_offsets(sheet, offsets, columns) if found.is_calendar else None,
        is_calendar=found.is_calendar,
        is_surplus=(seconds >= DAY) & is_counted,
        columns=(*columns, *filter(None, [within]), *(["minute"] * is_counted)),
    )
    if is_counted:
        return stamps
    marks = _what_is_marked(stamps, seconds, spelling.stamps_mark)
    if marks == START:
        return replace(stamps, marks=marks)
    notes.append(f"Each time stamp of {sheet.source} is read as the end of its period.")
    return replace(stamps, wall=stamps.wall - 1, marks=marks)


def _date_columns(sheet: Sheet) -> tuple[str, ...]:
    if not len(sheet):
        return ()
    if set(_CALENDAR) <= set(sheet.names):
        return _CALENDAR
    if set(_CALENDAR[1:]) <= set(sheet.names):
        return _CALENDAR[1:]
    if named := [name for name in _DATES if name in sheet.names]:
        return (named[0],)
    # The first row may be a midnight that is written as a date alone.
    for row in sheet.rows[:2]:
        for name, cell in zip(sheet.names, row, strict=False):
            if (_TIME.search(cell) and _split(cell)[0]) or (
                name == "time" and _SERIAL.fullmatch(cell)
            ):
                return (name,)
    return ()


def _order_of(columns: tuple[str, ...]) -> str | None:
    return "ymd" if columns == _CALENDAR else None


def _joined(sheet: Sheet, columns: tuple[str, ...]) -> list[str]:
    """Return each row's date as one text, without the decimals that a data frame gives it."""
    cells = zip(*map(sheet.texts, columns), strict=True)
    return [" ".join(re.sub(r"^(\d+)[.,]0+$", r"\1", cell) for cell in row) for row in cells]


def _has_time_of_day(text: str) -> bool:
    return _split(text)[1] > 0


def _split(text: str) -> tuple[str, int, int | None]:
    """Return a stamp's date, its seconds since midnight, and its offset from UTC in seconds."""
    # A period may be written as "start - end".
    start, _, end = text.partition(" - ")
    text = start if _TIME.search(start) and _TIME.search(end) else text
    if match := _TIME.search(text):
        hour = int(match["hour"])
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"][0] in "pP")
        seconds = hour * HOUR + 60 * int(match["minute"]) + int(match["second"] or 0)
        hours = match["hours"] or "+0"
        offset = int(hours) * HOUR + 60 * int(hours[0] + (match["minutes"] or "0"))
        return text[: match.start()].strip(" ,"), seconds, offset if match["zone"] else None
    if _SERIAL.fullmatch(text):
        # A spreadsheet's serial date counts days, and is rounded.
        day, minutes = divmod(round(float(text.replace(",", ".")) * 1440), 1440)
        return str(day), 60 * minutes, None
    # A spreadsheet writes midnight as the date alone.
    return text.strip(" ,"), 0, None


def _offsets(
    sheet: Sheet, offsets: tuple[int | None, ...], columns: tuple[str, ...]
) -> Ints | None:
    is_absent = np.array([own is None for own in offsets])
    if is_absent.all():
        return np.zeros(len(offsets), int) if "utc" in columns[0] else None
    refuse_any(sheet, is_absent, "this time has no offset from UTC, and others have one")
    return np.array(offsets)


def _counted_seconds(sheet: Sheet, name: str, day: Ints, rows_per_hour: int) -> Ints:
    """Return a second inside each row's period, from a column that counts hours or periods."""
    count = sheet.numbers(name)
    refuse_any(sheet, ~(np.abs(count) < DAY) | (count < 0), f"{name} is no part of a day")
    last = float(pd.Series(count).groupby(day).max().median())
    if name in _PERIODS or last > 25:
        # Some markets call their half hours "hour" too.
        per_hour = rows_per_hour if rows_per_hour > 1 else max(round(last / 24), 1)
        count = (count - (count.min() > 0)) / per_hour
        seconds = np.round(count * HOUR).astype(int)
    else:
        marks_ends = count.min() > 0 or last >= 24
        seconds = np.round(count * HOUR).astype(int)
        if "minute" in sheet.names:
            minutes = sheet.numbers("minute")
            refuse_any(sheet, ~((minutes >= 0) & (minutes <= 60)), "minute is not from 0 to 60")
            seconds += np.round(60 * minutes).astype(int) - HOUR * marks_ends
            seconds -= minutes.max() == 60
        else:
            seconds -= marks_ends
    refuse_any(sheet, seconds >= DAY + HOUR, f"{name} is past the end of its day")
    return seconds


def _what_is_marked(stamps: Stamps, seconds: Ints, stated: str | None) -> str:
    """Take ends if times reach 24:00, or run from one step after a midnight to a midnight."""
    times = np.unique(stamps.wall)
    if (seconds == DAY).any():
        return END
    if len(times) > 1 and times[-1] % DAY == 0 and times[0] % DAY == times[1] - times[0]:
        return stated or END_BY_GUESS
    return START
