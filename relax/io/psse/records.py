"""PSS/E's free-format records, gathered into tables with named and defaulted fields."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relax.arrays import Flags, Ints
from relax.errors import InputError
from relax.io.case_tables import Columns, Source
from relax.io.matlab import Matrix
from relax.io.text import filled_lines
from relax.network.tables import Labels, Table

#: Ways to find the end of a quoted string, in the order in which they are tried. PSS/E writes the
#: apostrophe in a name as it is, so only what follows a quote says whether it closes the string.
_QUOTED = (
    r"(?<![^\s,])'(?:[^']|'')*'(?![^\s,/])",
    r"'.{0,80}?'(?=\s*(?:[,/]|$))",
    r"'.{0,80}?'(?![^\s,/])",
    r"'(?:[^']|'')*'",
)
_TOKENS = [re.compile(rf"""{own}|"[^"]*"|/.*|,|[^\s,/'"]+|['"]""") for own in _QUOTED]
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+\d])")


class Record(NamedTuple):
    """The fields of one line. A field that is left empty is ``""``."""

    line: int
    fields: list[str]

    def place(self, source: str) -> str:
        """Name where it is. A record of a RAWX file has no line."""
        return f"{source}, line {self.line}" if self.line else source

    @property
    def closes_section(self) -> bool:
        """Whether this is the ``0`` that ends a section."""
        return self.fields[0] == "0"

    @property
    def ends_file(self) -> bool:
        """Whether this is the ``Q`` that ends the data."""
        return self.fields[0].upper() == "Q"


def split_fields(text: str, line: int, source: str) -> list[str]:
    """Split at commas or blanks, up to a ``/``. Quoted fields keep their quotes."""
    for pattern in _TOKENS:
        tokens = pattern.findall(text)
        if "'" not in tokens and '"' not in tokens:
            break
    else:
        raise InputError(f"{source}, line {line}: a quoted string is not closed.")
    fields: list[str] = []
    expecting = True
    for token in tokens:
        if token[0] == "/":
            break
        if token != ",":
            fields.append(token)
        elif expecting:
            fields.append("")
        expecting = token == ","
    return fields


def records(text: str, source: str, skip: int = 0) -> list[Record]:
    """Return the lines after the first ``skip``, without blank lines and comments."""
    found = (
        Record(number, split_fields(line, number, source))
        for number, line in filled_lines(text)
        if number > skip and not line.lstrip().startswith("@!")
    )
    return [record for record in found if record.fields]


def label(field: str) -> str:
    """Return an identifier without its quotes and blanks. It keeps its letter case."""
    return "".join(field.strip("'\"").split())


def unquoted(field: str) -> str:
    """Return a name without its quotes, and without the blanks that pad it."""
    is_quoted = len(field) > 1 and field[0] == field[-1] and field[0] in "'\""
    return (field[1:-1] if is_quoted else field).strip()


class ByLabel:
    """Finds the row of an element from its buses and its identifier.

    Args:
        labels: Where one is empty, the elements at the same place are numbered from 1.
    """

    def __init__(self, places: Sequence[tuple[int, ...]], labels: Sequence[str]) -> None:
        self._rows: dict[tuple[int, ...], list[tuple[str, int]]] = {}
        seen: Counter[tuple[int, ...]] = Counter()
        for row, (place, name) in enumerate(zip(places, labels, strict=True)):
            seen[place] += 1
            self._rows.setdefault(place, []).append((name or str(seen[place]), row))

    def matches(self, place: tuple[int, ...], name: str, exact: bool = False) -> list[int]:
        """Return every row that fits. As in PSS/E, the letter case may differ if none has it."""
        rows = self._rows.get(place, [])
        alike = [row for own, row in rows if own.upper() == name.upper() and not exact]
        return [row for own, row in rows if own == name] or alike


class Fields(Columns):
    """Records as a table.

    Args:
        layout: The fields. ``NAME=1`` has a default, ``NAME`` is required, ``NAME$`` is an
            identifier, ``NAME&`` is text, and ``-`` is a field that is not used.
        order: The names of the records' fields, if ``layout`` does not list them in order. A field
            that is not among them takes its default.
    """

    def __init__(
        self,
        case: Source,
        name: str,
        rows: Sequence[Record],
        layout: str,
        order: Sequence[str] = (),
    ) -> None:
        specs = [word.partition("=") for word in layout.split()]
        values = np.full((len(rows), len(specs)), np.nan)
        self.labels: dict[str, Labels] = {}
        for k, (field, _, default) in enumerate(specs):
            if field == "-":
                continue
            key = field.rstrip("$&")
            at = order.index(key) if key in order else None if order else k
            cells = [
                (row.fields[at] if at is not None and at < len(row.fields) else "") or default
                for row in rows
            ]
            if field.endswith("&"):
                self.labels[key] = np.array([unquoted(cell) for cell in cells], object)
                continue
            if field.endswith("$"):
                self.labels[key] = np.array([label(cell) or "1" for cell in cells], object)
                continue
            try:
                values[:, k] = [float(cell) for cell in cells]
            except ValueError:
                values[:, k] = [
                    _number(cell, f"{_place(case, name, row, number)} field {field}")
                    for number, (cell, row) in enumerate(zip(cells, rows, strict=True), start=1)
                ]
        lines = np.array([row.line for row in rows], int)
        matrix = Matrix(f"the {name} data", 0, values, lines, np.full(len(rows), len(specs)))
        super().__init__(case, matrix, [field for field, _, _ in specs])

    def placed(self, buses: Table, noun: str, status: str) -> tuple[Ints, Flags]:
        """Return the row of each element's bus ``I``, and whether the element is in service."""
        bus = self.rows_in(buses, "I")
        return bus, self.in_service(noun, self[status] != 0, buses.in_service[bus])


def _place(case: Source, name: str, row: Record, number: int) -> str:
    return f"{row.place(case.source)}: {name}" + ("" if row.line else f" {number},")


def _number(cell: str, place: str) -> float:
    try:
        return float(_FORTRAN_EXPONENT.sub("e", cell))
    except ValueError:
        cause = f"is `{cell[:40]}`, which is not a number" if cell else "is missing"
        raise InputError(f"{place} {cause}.") from None
