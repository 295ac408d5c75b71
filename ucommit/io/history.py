"""Cut a series into samples, one for each day."""

import re
from collections import defaultdict

import numpy as np

from relax import InputError
from relax.extension import Sheet
from ucommit.study import Floats

_STAMP_COLUMNS = (
    "timestamp",
    "datetime",
    "date_time",
    "date",
    "settlementdate",
    "day",
    "time",
    "hour",
)
_TIME = re.compile(
    r"[T\s]*(?<![\d:+-])(\d{1,2}):(\d\d)(?::\d\d(?:[.,]\d+)?)?\s*([ap]\.?m\.?)?\s*(?:Z|UTC|[+-]\d\d:?\d\d)?$",
    re.I,
)


def daily_samples(
    sheet: Sheet, column: str, hours: int, rows_per_hour: int, notes: list[str]
) -> Floats:
    """Return hourly means, shape (samples, hours). Each sample starts at a midnight.

    With dates, a day is the rows that share one, so no spelling of a date has to be guessed.
    Without, the file starts at a midnight and has ``rows_per_hour``. A file of just one horizon is
    a single sample.
    """
    values = sheet.numbers(column)
    if np.isinf(values).any():
        raise InputError(f"{sheet.place(int(np.isinf(values).argmax()))}: {column} is infinite.")
    if (stamps := _stamps(sheet)) is not None:
        days = _by_date(sheet, values, stamps, notes)
    elif len(values) == hours * rows_per_hour:
        return values.reshape(1, hours, rows_per_hour).mean(axis=2)
    else:
        whole, left = divmod(len(values), 24 * rows_per_hour)
        days = values[: len(values) - left].reshape(whole, 24, rows_per_hour).mean(axis=2)
        notes.append(
            f"{sheet.source} has no dates, and is read as {whole} days of "
            f"{24 * rows_per_hour} rows"
            + (f". Its last {left} rows make no whole day." if left else ".")
        )
    span = -(-hours // 24)
    if len(days) < span:
        raise InputError(f"{sheet.source}: it does not cover {hours} hours from a midnight.")
    if len(days) % span:
        notes.append(f"The last {len(days) % span} days of {sheet.source} make no whole sample.")
    return days[: len(days) // span * span].reshape(-1, 24 * span)[:, :hours]


def _stamps(sheet: Sheet) -> list[tuple[str, float]] | None:
    """Return each row's date, as written, and its time in hours. None if there are no dates."""
    names = [name for name in _STAMP_COLUMNS if name in sheet.names]
    if not names and len(sheet) and _TIME.search(sheet.rows[0][0]):
        names = sheet.names[:1]
    if not names or (names == ["hour"] and not _TIME.search("".join(sheet.texts("hour")[:1]))):
        return None
    stamps = []
    for row, cells in enumerate(zip(*map(sheet.texts, names), strict=True)):
        text = " ".join(cells)
        if match := _TIME.search(text):
            hour = int(match[1]) % 12 + 12 * (match[3][0] in "pP") if match[3] else int(match[1])
            date = text[: match.start()]
            time = hour + int(match[2]) / 60
        elif len(cells) > 1 and re.fullmatch(r"\d{1,2}([.,]0+)?", cells[-1]):
            date = " ".join(cells[:-1])
            time = float(cells[-1].replace(",", "."))
        elif re.fullmatch(r"\d{5}[.,]\d+", text):
            # A spreadsheet's serial date counts days, and is rounded.
            day, minutes = divmod(round(float(text.replace(",", ".")) * 1440), 1440)
            date = str(day)
            time = minutes / 60
        else:
            # A spreadsheet writes midnight as the date alone.
            date = text
            time = 0.0
        if time > 24 or not (date := date.strip(" ,")):
            raise InputError(f"{sheet.place(row)}: '{text[:40]}' is not a date with a time of day.")
        stamps.append((date, time))
    return stamps


def _by_date(
    sheet: Sheet, values: Floats, stamps: list[tuple[str, float]], notes: list[str]
) -> Floats:
    # Stamps that run up to 24 mark the end of their period.
    marks_end = any(time == 24 for _, time in stamps)
    days: dict[str, list[tuple[int, float]]] = defaultdict(list)
    for (date, time), value in zip(stamps, values.tolist(), strict=True):
        days[date].append((max(int(np.ceil(time)) - 1, 0) if marks_end else int(time), value))
    means = []
    partial = []
    for date, rows in days.items():
        hour, own = map(np.array, zip(*rows, strict=True))
        counts = np.bincount(hour, minlength=24)
        if counts.all():
            means.append(np.bincount(hour, own) / counts)
        else:
            partial.append(date)
    if partial:
        notes.append(
            f"{len(partial)} days of {sheet.source} lack some hour and are no samples, "
            f"the first being {partial[0]}."
        )
    return np.reshape(means, (-1, 24))
