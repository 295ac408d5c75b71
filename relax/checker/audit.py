"""Compare what a result states with what has been recomputed, and keep count of what was."""

from __future__ import annotations

from dataclasses import dataclass, field, fields

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from relax.checker.findings import Violation
from relax.results.data import ResultData

#: Stated figures may differ from recomputed ones by this much, relative to their size or to 1.
AGREEMENT = 1e-6
#: These say what was asked and how the run went. They claim nothing about the grid.
_RECORDS = ("schema", "problem", "stop_reason", "seconds", "notes", "provenance", "certificate")


@dataclass
class Audit:
    """The disagreements that were found.

    Attributes:
        covered: The parts of the result that were examined, as :func:`unexamined` takes them.
    """

    violations: list[Violation] = field(default_factory=list)
    covered: set[str] = field(default_factory=set)

    def reject(self, state: str, name: str, what: str) -> None:
        """Record a statement that is wrong by no amount."""
        self.violations.append(Violation(state, name, what, np.nan, ""))

    def figure(
        self,
        state: str,
        name: str,
        stated: float | None,
        truth: float | None,
        unit: str,
        slack: float = AGREEMENT,
    ) -> None:
        """Require two numbers to agree, or both to be missing."""
        given, actual = (np.nan if value is None else value for value in (stated, truth))
        if not np.isclose(given, actual, rtol=AGREEMENT, atol=slack, equal_nan=True):
            what = f"stated as {given:.9g} but recomputed as {actual:.9g}, so it is off"
            self.violations.append(Violation(state, name, what, abs(given - actual), unit))

    def at_most(self, state: str, name: str, bound: float, truth: float, what: str) -> None:
        """Require a bound in $/h not to exceed a checked figure."""
        if not bound - truth <= AGREEMENT * max(abs(truth), 1):
            self.violations.append(Violation(state, name, f"exceeds {what}", bound - truth, "$/h"))

    def fact(self, state: str, name: str, stated: object, truth: object) -> None:
        """Require two values to be equal."""
        if stated != truth:
            self.reject(state, name, f"stated as {stated} but found to be {truth}")

    def column(
        self,
        result: ResultData,
        name: str,
        column: str,
        noun: str,
        truth: ArrayLike,
        unit: str | None = None,
        slack: float = AGREEMENT,
    ) -> None:
        """Compare a column of an element's table. Without a unit, it must agree exactly."""
        self.covered.add(f"{name}.{column}")
        table = getattr(result, name)
        actual = np.asarray(truth)
        if column not in table or len(table) != len(actual):
            self.reject("base", f"{name} {column}", f"does not have the case's {len(actual)} rows")
            return

        stated = table[column].to_numpy(object if unit is None else float)
        if unit is None:
            for row in np.flatnonzero(stated != actual):
                self.fact(
                    "base", f"{noun} {table['id'].iloc[row]} {column}", stated[row], actual[row]
                )
            return
        agrees = np.isclose(stated, actual, rtol=AGREEMENT, atol=slack, equal_nan=True)
        for row in np.flatnonzero(~agrees):
            element = f"{noun} {table['id'].iloc[row]} {column}"
            self.figure("base", element, stated[row], actual[row], unit, slack)


def unexamined(result: ResultData, covered: set[str]) -> tuple[str, ...]:
    """Name each field and column that says something and is not covered.

    Args:
        covered: Names of whole fields, such as ``"cost"``, and of columns, as in ``"buses.id"``.
    """
    found = []
    for name in (own.name for own in fields(ResultData) if own.name not in {*covered, *_RECORDS}):
        value = getattr(result, name)
        if not isinstance(value, pd.DataFrame):
            found += [name] * (value is not None and value != {})
            continue

        stated = [f"{name}.{column}" for column in value if value[column].notna().any()]
        left = [column for column in stated if column not in covered]
        found += [name] if left and left == stated else left
    return tuple(found)
