"""PSS/E's free-format records, gathered into tables with named and defaulted fields."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relax.errors import InputError
from relax.io.case_tables import Columns, Source
from relax.io.matlab import Matrix
from relax.network.tables import Labels

_TOKEN = re.compile(r"""'(?:[^']|'')*'|"[^"]*"|/.*|,|[^\s,/'"]+|['"]""")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+\d])")


class Record(NamedTuple):
    """The fields of one line. A field that is left empty is ``""``."""

    line: int
    fields: list[str]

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
    fields: list[str] = []
    expecting = True
    for token in _TOKEN.findall(text):
        if token[0] == "/":
            break
        if token in ("'", '"'):
            raise InputError(f"{source}, line {line}: a quoted string is not closed.")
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
        for number, line in enumerate(text.split("\n")[skip:], start=skip + 1)
        if not line.lstrip().startswith("@!")
    )
    return [record for record in found if record.fields]


def label(field: str) -> str:
    """Return an identifier without its quotes and blanks. It keeps its letter case."""
    return "".join(field.strip("'\"").split())


class ByLabel:
    """Finds the row of an element from its buses and its identifier.

    Args:
        labels: Where one is empty, the elements at the same place are numbered from 1.
    """

    def __init__(self, places: Sequence[tuple[int, ...]], labels: Sequence[str]) -> None:
        self._rows: dict[tuple[int, ...], dict[str, int]] = {}
        seen: Counter[tuple[int, ...]] = Counter()
        for row, (place, name) in enumerate(zip(places, labels, strict=True)):
            seen[place] += 1
            self._rows.setdefault(place, {})[name or str(seen[place])] = row

    def find(self, place: tuple[int, ...], name: str, exact: bool = False) -> int | None:
        """Return the row, or None. As in PSS/E, the letter case may differ if just one fits."""
        rows = self._rows.get(place, {})
        alike = [row for own, row in rows.items() if own.upper() == name.upper() and not exact]
        return rows.get(name, alike[0] if len(alike) == 1 else None)


class Fields(Columns):
    """Records as a table.

    Args:
        layout: The fields in order. ``NAME=1`` has a default, ``NAME`` is required, ``NAME$`` is
            an identifier, and ``-`` is a field that is not used.
    """

    def __init__(self, case: Source, name: str, rows: Sequence[Record], layout: str) -> None:
        specs = [word.partition("=") for word in layout.split()]
        values = np.full((len(rows), len(specs)), np.nan)
        self.labels: dict[str, Labels] = {}
        for k, (field, _, default) in enumerate(specs):
            if field == "-":
                continue
            cells = [(row.fields[k] if k < len(row.fields) else "") or default for row in rows]
            if field.endswith("$"):
                self.labels[field[:-1]] = np.array([label(cell) or "1" for cell in cells], object)
                continue
            try:
                values[:, k] = [float(cell) for cell in cells]
            except ValueError:
                values[:, k] = [
                    _number(cell, f"{case.source}, line {row.line}: {name} field {field}")
                    for cell, row in zip(cells, rows, strict=True)
                ]
        lines = np.array([row.line for row in rows], int)
        matrix = Matrix(f"the {name} data", 0, values, lines, np.full(len(rows), len(specs)))
        super().__init__(case, matrix, [field for field, _, _ in specs])


def _number(cell: str, place: str) -> float:
    try:
        return float(_FORTRAN_EXPONENT.sub("e", cell))
    except ValueError:
        cause = f"is `{cell[:40]}`, which is not a number" if cell else "is missing"
        raise InputError(f"{place} {cause}.") from None
