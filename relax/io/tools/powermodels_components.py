"""One kind of component in PowerModels' JSON, read as columns."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from relax.arrays import Floats, Ints
from relax.errors import InputError
from relax.io.matlab import Matrix

_PIECEWISE = 1


class Components:
    """The components in the order of their indices. Every error names one, and its key.

    Attributes:
        mva, degrees: What turns the file's powers into MW and its angles into degrees.
    """

    def __init__(
        self, data: Mapping[str, Any], name: str, source: str, mva: float, degrees: float
    ) -> None:
        self.name = name
        self.source = source
        self.mva = mva
        self.degrees = degrees
        given = data.get(name) or {}
        if not isinstance(given, dict) or not all(
            key.lstrip("-").isdecimal() and len(key) < 16 and isinstance(own, dict)
            for key, own in given.items()
        ):
            raise InputError(f"{source}: '{name}' must hold one object for each index.")
        self._keys = sorted(given, key=int)
        self._rows = [{"index": int(key)} | given[key] for key in self._keys]

    def __len__(self) -> int:
        return len(self._rows)

    def numeric_keys(self) -> list[str]:
        """Return the keys that have a number in some component."""
        pairs = (pair for row in self._rows for pair in row.items())
        return list(dict.fromkeys(key for key, value in pairs if isinstance(value, int | float)))

    def number(
        self, key: str, default: float | Floats | None = None, factor: float = 1.0
    ) -> Floats:
        """Return a key's values times a factor. Julia writes an infinite one as null."""
        values = np.full(len(self), np.nan if default is None else default, float)
        for row, component in enumerate(self._rows):
            value = component.get(key)
            if _is_number(value):
                values[row] = value * factor
            elif value is not None:
                self._refuse(row, f"{key} is {str(value)[:40]!r}, which is not a number")
            elif default is None:
                self._refuse(row, f"{key} is missing")
        return values

    def power(self, key: str, default: float | Floats | None = None) -> Floats:
        """Return a power in MW, Mvar or MVA."""
        return self.number(key, default, self.mva)

    def angle(self, key: str, default: float) -> Floats:
        """Return an angle in degrees."""
        return self.number(key, default, self.degrees)

    def rows_in(self, buses: Floats, key: str) -> Ints:
        """Return the rows, among these bus numbers, of those that a key names."""
        numbers = self.number(key)
        if (unknown := np.flatnonzero(~np.isin(numbers, buses))).size:
            self._refuse(unknown[0], f"there is no bus {numbers[unknown[0]]:g}")
        order = np.argsort(buses)
        return order[np.searchsorted(buses, numbers, sorter=order)]

    def identity(self) -> dict[str, Any]:
        """Return the columns that say which components these are."""
        return {
            "name": np.array([str(own.get("name") or "").strip() for own in self._rows], object),
            "source_table": np.full(len(self), self.name, object),
            "source_index": self.number("index"),
        }

    def costs(self) -> Matrix:
        """Return the rows of a MATPOWER cost table, or none if no component has a cost."""
        rows = []
        heads = zip(
            self.number("model", 2),
            self.number("startup", 0),
            self.number("shutdown", 0),
            strict=True,
        )
        for row, (component, head) in enumerate(zip(self._rows, heads, strict=True)):
            given = component.get("cost") or []
            if not isinstance(given, list) or not all(map(_is_number, given)):
                self._refuse(row, "cost must be a list of numbers")
            cost = np.array(given, float)
            if head[0] == _PIECEWISE:
                cost[::2] *= self.mva
            else:
                cost /= self.mva ** np.arange(len(cost))[::-1]
            rows.append([*head, len(cost) / (2 if head[0] == _PIECEWISE else 1), *cost])
        rows = rows if any("cost" in own for own in self._rows) else []
        widths = np.array([len(own) for own in rows], int)
        values = np.full((len(rows), widths.max(initial=0)), np.nan)
        for padded, own in zip(values, rows, strict=True):
            padded[: len(own)] = own
        return Matrix(f"the costs of {self.name}", 0, values, 0 * widths, widths)

    def _refuse(self, row: int, cause: str) -> NoReturn:
        raise InputError(f"{self.source}: {self.name} {self._keys[row]}: {cause}.")


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or (isinstance(value, int) and abs(value) < 1e300)
