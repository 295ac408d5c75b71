"""The hours of a study, as the rows of its load table give them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import gcd

import numpy as np

from relax import InputError
from relax.extension import Sheet
from ucommit.io.settings import refuse_any
from ucommit.io.stamps import DAY, HOUR, Spelling, Stamps, read_stamps
from ucommit.io.time_zones import Zone, on_clock
from ucommit.study import MOST_HOURS, Floats, Ints

#: An hour that is written to two decimals, such as 0.33, is this near to its true value.
_ROUNDED = 0.01


@dataclass(frozen=True, eq=False)
class Horizon:
    """Which hour of the study each row of the load table is in.

    Attributes:
        hour: By row, from 0.
        start: The hour of the day at which the study starts.
        columns: The headings that say when a row is.
        stamps: The table's own, if it has dates.
        per_hour: The study's steps in an hour.
        order: The rows, from the earliest.
    """

    hour: Ints
    order: Ints
    start: int = 0
    columns: tuple[str, ...] = ("hour",)
    stamps: Stamps | None = None
    per_hour: int = 1

    @property
    def hours(self) -> int:
        """The length of the study."""
        return int(self.hour.max(initial=-1)) + 1

    @property
    def steps(self) -> int:
        """The number of its steps."""
        return self.hours * self.per_hour

    @property
    def days(self) -> int:
        """The number of days that it touches."""
        return -(-(self.start + self.hours) // 24)

    def means(self, values: Floats) -> Floats:
        """Return a column's mean in each step."""
        return by_step(values[self.order].reshape(self.hours, -1), self.per_hour).ravel()


def by_step(rows: Floats, per_hour: int) -> Floats:
    """Turn a last axis of an hour's rows into one of its steps. A longer row is held over them."""
    parts = gcd(rows.shape[-1], per_hour)
    means = rows.reshape(*rows.shape[:-1], parts, rows.shape[-1] // parts).mean(axis=-1)
    return np.repeat(means, per_hour // parts, axis=-1)


def note_held(source: str, rows_per_hour: int, per_hour: int, notes: list[str]) -> None:
    """Say so if a table's values stand for several steps each."""
    if (held := per_hour // gcd(rows_per_hour, per_hour)) > 1:
        notes.append(f"{source} is coarser than the study, so each value is held for {held} steps.")


def read_horizon(
    sheet: Sheet, spelling: Spelling, zone: Zone | None, notes: list[str], per_hour: int
) -> Horizon:
    """Read the time of each row. The rows may be in any order, and must leave no hole."""
    if not len(sheet):
        raise InputError(f"{sheet.source}: it has 0 hours, and a study has at least one.")
    stamps = read_stamps(sheet, spelling, notes)
    if stamps is None:
        horizon = _counted(sheet, spelling.rows_per_hour)
    else:
        horizon = _stamped(sheet, on_clock(stamps, zone))
    counts = np.bincount(horizon.hour)
    refuse_any(sheet, counts[horizon.hour] < counts.max(), "this hour lacks some of its rows")
    if per_hour % counts[0]:
        notes.append(f"{sheet.source} has {counts[0]} rows an hour, and their mean is taken.")
    note_held(sheet.source, counts[0], per_hour, notes)
    return replace(horizon, per_hour=per_hour)


def _counted(sheet: Sheet, rows_per_hour: int) -> Horizon:
    """Read a column of hours or periods that count from 0, or from one step."""
    name = "period" if "period" in sheet.names and "hour" not in sheet.names else "hour"
    count = sheet.numbers(name)
    refuse_any(sheet, ~(np.abs(count) <= 60 * MOST_HOURS), f"{name} is too large")
    count = count / (rows_per_hour if name == "period" else 1)
    order = np.argsort(count, kind="stable")
    step = float(np.median(np.diff(count[order]))) if len(count) > 1 else 1.0
    per_hour = round(1 / step) if 1 / 60 - _ROUNDED < step < 1 else 1
    turn = np.empty(len(count), int)
    turn[order] = np.arange(len(count))
    first = count.min()
    is_start = np.isclose(first, [0, 1 / per_hour, 1], atol=_ROUNDED).any()
    is_off = np.abs(count - (first if is_start else 1) - turn / per_hour) > _ROUNDED
    refuse_any(sheet, is_off, f"the {name}s must count from 1 with no gap or repeat")
    return Horizon(turn // per_hour, order, columns=(name,))


def _stamped(sheet: Sheet, stamps: Stamps) -> Horizon:
    instant = stamps.instant
    order = np.argsort(instant, kind="stable")
    steps = np.diff(instant[order])
    usual = np.median(steps) if len(steps) else HOUR
    is_off = np.zeros(len(instant), bool)
    is_off[order[1:]] = (steps != usual) | (steps == 0) | (steps > HOUR)
    refuse_any(
        sheet,
        is_off,
        "the times must follow in equal steps of at most an hour, with no gap or repeat. "
        "Across a clock change, write each with its offset from UTC",
    )
    first = int(stamps.wall[order[0]])
    hour = (instant - instant[order[0]] + first % HOUR) // HOUR
    return Horizon(hour, order, first % DAY // HOUR, stamps.columns, stamps)
