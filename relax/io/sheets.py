"""Read a CSV file as people and spreadsheets save it."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.errors import InputError, suggestion
from relax.io.text import decode, parse_number, read_bytes

_HEADER_WITHIN = 50
_DECIMAL = re.compile(r"[-+]?\d*\.\d+")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


def column_key(heading: str) -> str:
    """Return a heading as it is compared: in lower case, with underscores for blanks."""
    return re.sub(r"[\s-]+", "_", heading.strip().strip('"').strip().lower())


@dataclass(frozen=True)
class Sheet:
    """A table of text cells, with the line of each row.

    Attributes:
        names: The headings, by :func:`column_key`.
        decimal_comma: A comma may stand for the point, as it does not separate the cells.
    """

    source: str
    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    decimal_comma: bool = False

    @classmethod
    def of(cls, table: Any, source: str) -> Sheet:
        """Return a data frame, or what one can be made of, as a sheet. Its rows count as lines."""
        import pandas as pd

        frame = pd.DataFrame(table).astype(object)
        rows = [
            ["" if pd.isna(cell) is True else str(cell) for cell in row] for row in frame.to_numpy()
        ]
        return cls(
            source, [column_key(str(name)) for name in frame], rows, [*range(1, len(rows) + 1)]
        )

    def __len__(self) -> int:
        return len(self.rows)

    def place(self, row: int) -> str:
        """Name the file and the line of a row, for a message."""
        return f"{self.source}, line {self.lines[row]}"

    def texts(self, name: str) -> list[str]:
        """Return a column's cells. Those of an absent column are empty."""
        k = self.names.index(key) if (key := column_key(name)) in self.names else None
        return ["" if k is None or k >= len(row) else row[k] for row in self.rows]

    def numbers(self, name: str, default: float | None = None) -> Floats:
        """Return a column of numbers. Without a default, no cell may be empty."""
        if default is None and column_key(name) not in self.names:
            raise InputError(
                f"{self.source}: there is no column '{name}'.{suggestion(name, self.names)}"
            )
        values = np.full(len(self), np.nan if default is None else default)
        for row, cell in enumerate(self.texts(name)):
            if self.decimal_comma and _GROUPED.fullmatch(cell) and not self._has_decimal_points:
                raise InputError(
                    f"{self.place(row)}: {name} is '{cell}', where the point may mark thousands or "
                    "decimals. Write it with no thousands mark, or with another number of decimals."
                )
            if cell or default is None:
                values[row] = parse_number(cell, self.decimal_comma, f"{self.place(row)}: {name}")
        return values

    @cached_property
    def _has_decimal_points(self) -> bool:
        """Whether some cell has a point that can only be a decimal one."""
        cells = (cell for row in self.rows for cell in row if _DECIMAL.fullmatch(cell))
        return any(not _GROUPED.fullmatch(cell) for cell in cells)

    def require_known(self, known: Collection[str]) -> None:
        """Refuse a column that is not one of these."""
        for name in self.names:
            if name and name not in known:
                raise InputError(
                    f"{self.source}: unknown column '{name}'.{suggestion(name, known)}"
                )


def read_sheet(
    path: str | os.PathLike[str],
    heading: Callable[[Sequence[str]], bool],
    wanted: str,
    notes: list[str] | None = None,
) -> Sheet:
    """Read a file in any common encoding, with commas, semicolons, tabs or bars between cells.

    Titles above the header, empty rows and ``#`` comments are passed over.

    Args:
        heading: Says whether a line's cells, by :func:`column_key`, are the header.
        wanted: Describes that header, for the message if there is none.
        notes: Receives a note if the encoding had to be guessed.
    """
    source = os.fspath(path)
    return parse_sheet(
        decode(read_bytes(Path(source).expanduser()), source, notes), source, heading, wanted
    )


def parse_sheet(
    text: str, source: str, heading: Callable[[Sequence[str]], bool], wanted: str
) -> Sheet:
    """Do as :func:`read_sheet` does, for text."""
    lines = text.split("\n")
    first, delimiter, names = _find_header(lines, source, heading, wanted)
    reader = csv.reader(
        (line + "\n" for line in lines[first:]), delimiter=delimiter, skipinitialspace=True
    )
    sheet = Sheet(source, names, [], [], delimiter != ",")
    try:
        for row in ([" ".join(cell.split()) for cell in row] for row in reader):
            if any(row) and not (row[0].startswith("# ") and not any(row[1:])):
                sheet.rows.append(row)
                sheet.lines.append(first + reader.line_num)
                if row[0].lower().rstrip(":") in ("total", "sum"):
                    raise InputError(f"{sheet.place(-1)}: this is a row of totals. Remove it.")
                if any(row[len(names) :]):
                    raise InputError(f"{sheet.place(-1)}: this row has more cells than the header.")
    except csv.Error as error:
        raise InputError(f"{source}, line {first + reader.line_num}: {error}.") from None
    return sheet


def _find_header(
    lines: list[str], source: str, heading: Callable[[Sequence[str]], bool], wanted: str
) -> tuple[int, str, list[str]]:
    """Return the header's line number, the delimiter that gives it the most cells, and those."""
    for number, line in enumerate(lines[:_HEADER_WITHIN], start=1):
        splits = [(delimiter, [*map(column_key, line.split(delimiter))]) for delimiter in ",;\t|"]
        delimiter, names = max(splits, key=lambda split: (heading(split[1]), len(split[1])))
        if heading(names):
            if repeated := [name for name in names if name and names.count(name) > 1]:
                raise InputError(
                    f"{source}, line {number}: the column '{repeated[0]}' is there twice."
                )
            # A single column has no delimiter, so a comma in it can only be a decimal one.
            return number, delimiter if len(names) > 1 else ";", names
    raise InputError(f"{source}: no header row with {wanted} was found.")
