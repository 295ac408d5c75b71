"""Join the histories of a study by time, and cut them into samples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from relax import InputError
from relax.extension import Sheet, column_key
from ucommit.io.dates import day_name
from ucommit.io.history import Days, dated_days, undated_days, values_of, with_gaps_empty
from ucommit.io.horizon import Horizon, by_step, note_held
from ucommit.io.settings import Settings
from ucommit.io.stamps import END_BY_GUESS, START, Spelling, Stamps, read_stamps
from ucommit.io.time_zones import leading, named_zone, on_clock, zone_of
from ucommit.study import Floats, Ints

#: A file, as a path or a table, and the name of a column in it.
Series = tuple[Any, str]


@dataclass(frozen=True, eq=False)
class _File:
    sheet: Sheet
    stamps: Stamps | None


class Histories:
    """The histories of one study. Each file is read once.

    Args:
        samples: The study's section of that name.
        tables: Data frames, by the name under which a series refers to them.
    """

    def __init__(
        self, samples: Settings, spelling: Spelling, horizon: Horizon, tables: Mapping[str, Any]
    ) -> None:
        self.settings = samples
        self.spelling = spelling
        self.horizon = horizon
        self.tables = tables
        self.notes = samples.notes
        self._files: dict[str, _File] = {}

    def samples(self, wanted: Sequence[Series]) -> list[Floats]:
        """Return the means of each series, with shape (samples, steps).

        A sample covers the same time in every series. A series of just one horizon is a forecast,
        whatever its date, and has one row.
        """
        keys = [(self._open(file, column_key(name)), column_key(name)) for file, name in wanted]
        self._refuse_unclear_stamps()
        self._agree_on_a_clock()
        found: dict[tuple[str, str], Floats] = {}
        histories: dict[tuple[str, str], Days] = {}
        for key in dict.fromkeys(keys):
            read = self._read(self._files[key[0]], key[1])
            if not isinstance(read, Days):
                found[key] = read
            elif len(starts := self._starts(read.whole)) == 1 and not self._is_longer(read):
                found[key] = self._cut(read, starts)
            elif not len(starts):
                raise InputError(
                    f"{read.source}: '{key[1]}' does not cover {self.horizon.hours} hours from "
                    f"{self.horizon.start:02}:00 with no hole."
                )
            else:
                histories[key] = read
        if histories:
            aligned = self._on_one_calendar(list(histories.values()))
            starts = self._chosen(self._shared_starts(aligned))
            if len(starts) == 1:
                self.notes.append("The histories give just one sample, which is taken as certain.")
            found |= {k: self._cut(own, starts) for k, own in zip(histories, aligned, strict=True)}
        return [found[key] for key in keys]

    def _open(self, file: Any, name: str) -> str:
        """Read a file unless it has been, and return its key."""
        key = file if isinstance(file, str) else str(id(file))
        if key not in self._files:
            given = self.tables.get(file, file) if isinstance(file, str) else file
            sheet = with_gaps_empty(self._sheet(given, name))
            self._files[key] = _File(sheet, read_stamps(sheet, self.spelling, self.notes))
        return key

    def _sheet(self, file: Any, name: str) -> Sheet:
        wanted = f"the column '{name}'"
        try:
            return self.settings.open(file, "file", lambda names: name in names, wanted)
        except InputError as error:
            if "no header row" not in str(error):
                raise
            # Some other header lets the message suggest the nearest column.
            return self.settings.open(file, "file", lambda names: len(names) > 1, wanted)

    def _refuse_unclear_stamps(self) -> None:
        """A wrong guess at the load's stamps would shift such a history against it by a step."""
        if self.horizon.stamps is None or self.horizon.stamps.marks != END_BY_GUESS:
            return
        for own in self._files.values():
            if own.stamps is not None and own.stamps.marks == START:
                raise InputError(
                    f"{self.settings.source}: the load's time stamps run from one step after a "
                    "midnight to a midnight, so it is ambiguous whether each marks the start of "
                    f"its period, as in {own.sheet.source}, or the end. Set samples.stamps_mark "
                    f'to "start" or "end".'
                )

    def _agree_on_a_clock(self) -> None:
        stamped = {key: own for key, own in self._files.items() if own.stamps is not None}
        tables = [self.horizon.stamps, *(own.stamps for own in stamped.values())]
        lead = leading([own for own in tables if own is not None])
        zone = named_zone(self.settings) or (zone_of(lead) if lead else None)
        for key, own in stamped.items():
            assert own.stamps is not None
            moved = on_clock(own.stamps, zone)
            self._files[key] = replace(own, stamps=moved)
            if moved.offset is not None and np.any(moved.wall != own.stamps.wall):
                self.notes.append(
                    f"The times of {own.sheet.source} are moved to the study's clock, which starts "
                    f"at UTC{moved.offset[0] / 3600:+g}. samples.time_zone sets another."
                )
            elif lead is not None and moved.offset is None:
                self.notes.append(
                    f"{own.sheet.source} names no offset from UTC, and is taken to keep the "
                    "study's clock."
                )

    def _read(self, file: _File, column: str) -> Days | Floats:
        """Return a column's days, or the one sample of a column that is just a horizon long."""
        values = values_of(file.sheet, column)
        rows_per_hour = self.spelling.rows_per_hour
        per_hour = self.horizon.per_hour
        hours = self.horizon.hours
        is_one_horizon = len(values) == hours * rows_per_hour and not np.isnan(values).any()
        if file.stamps is None:
            if is_one_horizon:
                note_held(file.sheet.source, rows_per_hour, per_hour, self.notes)
                return by_step(values.reshape(hours, rows_per_hour), per_hour).reshape(1, -1)
            return undated_days(file.sheet, values, rows_per_hour, self.notes, per_hour)
        own = self.horizon.stamps
        if own is not None and np.array_equal(own.instant, file.stamps.instant):
            if np.isnan(values).any():
                place = file.sheet.place(int(np.isnan(values).argmax()))
                raise InputError(f"{place}: {column} is empty in an hour of the study.")
            return self.horizon.means(values)[None]
        return dated_days(file.sheet, values, file.stamps, self.notes, per_hour)

    def _is_longer(self, days: Days) -> bool:
        """Say whether a history lists the days of several samples, whole or not."""
        return len(self._starts(days.day)) > 1

    def _on_one_calendar(self, histories: list[Days]) -> list[Days]:
        """Give each history that has no dates, or each one if asked to, the days of the first."""
        in_order = self.settings.flag("pair_in_order")
        lead = next((own for own in histories if own.is_calendar), None)
        aligned = []
        for own in histories:
            if lead and own.source != lead.source and (in_order or not own.is_calendar):
                later = lead.day[-1] + 1 + np.arange(len(own.day))
                own = replace(own, day=np.r_[lead.day, later][: len(own.day)], is_calendar=True)
                self.notes.append(
                    f"The days of {own.source} are paired in order with those of {lead.source}."
                )
            aligned.append(own)
        return aligned

    def _shared_starts(self, histories: list[Days]) -> Ints:
        """Return the first day of each sample that every history covers."""
        shared = reduce(np.intersect1d, (own.whole for own in histories))
        starts = self._starts(shared)
        is_calendar = histories[0].is_calendar
        if not len(starts):
            spans = dict.fromkeys(
                f"{own.source} runs from {day_name(int(own.whole[0]), is_calendar)} to "
                f"{day_name(int(own.whole[-1]), is_calendar)}"
                for own in histories
            )
            raise InputError(
                f"{self.settings.source}: its histories share no sample: {'; '.join(spans)}. "
                "To pair their days in order instead, set samples.pair_in_order = true."
            )
        for own in histories:
            if len(own.whole) > len(shared):
                self.notes.append(
                    f"Only the days that are in every history are used: {len(shared)} of the "
                    f"{len(own.whole)} in {own.source}."
                )
        used = np.unique(starts[:, None] + np.arange(self.horizon.days))
        if len(unused := np.setdiff1d(shared, used)):
            self.notes.append(
                f"A sample needs {self.horizon.days} days in a row, which leaves out {len(unused)} "
                f"of the days, the first being {day_name(int(unused[0]), is_calendar)}."
            )
        return starts

    def _starts(self, days: Ints) -> Ints:
        """Return the first day of each horizon in some days. None overlaps, or spans a hole."""
        span = self.horizon.days
        stride = -(-self.horizon.hours // 24)
        starts: list[int] = []
        for day, last in zip(days.tolist(), days[span - 1 :].tolist(), strict=False):
            if last - day == span - 1 and (not starts or day >= starts[-1] + stride):
                starts.append(day)
        return np.array(starts, int)

    def _chosen(self, starts: Ints) -> Ints:
        first = int(self.settings.number("first", 1, 1, whole=True)) - 1
        count = int(self.settings.number("count", 0, 1, whole=True))
        if len(starts) < first + max(count, 1):
            raise InputError(
                f"{self.settings.source}: its histories have {len(starts)} samples, too few for "
                "[samples]."
            )
        return starts[first:][: count or None]

    def _cut(self, days: Days, starts: Ints) -> Floats:
        horizon = self.horizon
        rows = np.searchsorted(days.day, starts)[:, None] + np.arange(horizon.days)
        joined = days.means[rows].reshape(len(starts), -1)
        first = horizon.start * horizon.per_hour
        return joined[:, first : first + horizon.steps]
