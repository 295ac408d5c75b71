"""The one result type."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from relax.results.certificate import Certificate
from relax.results.schema import PLACES, SCHEMA, make_table

if TYPE_CHECKING:
    from relax.report.plots import Plots


def _table(name: str) -> Any:
    return field(default_factory=partial(make_table, name))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """An answer, with the evidence for it. Attributes and JSON keys have the same names.

    ``docs/results.md`` describes every field and column. Three facts are kept apart:

    Attributes:
        status: How the solver ended. It says nothing about feasibility.
        lower_bound: A proven bound on the exact problem in $/h, or None.
        ac_feasible, secure: The independent checker's verdicts on the intact state and on the
            outages. None where the question does not arise.
        certificate: What proves the bounds. It has a file of its own, and no key in the JSON.
    """

    schema: int = SCHEMA
    problem: str
    status: str
    message: str | None = None
    objective: float | None = None
    cost: float | None = None
    penalty: float | None = None
    lower_bound: float | None = None
    gap_percent: float | None = None
    conditional_bound: dict[str, Any] | None = None
    ac_feasible: bool | None = None
    max_violation_pu: float | None = None
    secure: bool | None = None
    tightness: dict[str, Any] | None = None
    buses: pd.DataFrame = _table("buses")
    generators: pd.DataFrame = _table("generators")
    branches: pd.DataFrame = _table("branches")
    shunts: pd.DataFrame = _table("shunts")
    taps: pd.DataFrame = _table("taps")
    converters: pd.DataFrame = _table("converters")
    dc_buses: pd.DataFrame = _table("dc_buses")
    dc_branches: pd.DataFrame = _table("dc_branches")
    dc_generators: pd.DataFrame = _table("dc_generators")
    dc_lines: pd.DataFrame = _table("dc_lines")
    contingencies: pd.DataFrame = _table("contingencies")
    actions: pd.DataFrame = _table("actions")
    iterations: pd.DataFrame = _table("iterations")
    shortfalls: pd.DataFrame = _table("shortfalls")
    commitment: pd.DataFrame = _table("commitment")
    hours: pd.DataFrame = _table("hours")
    storage: pd.DataFrame = _table("storage")
    resources: pd.DataFrame = _table("resources")
    shortages: pd.DataFrame = _table("shortages")
    breakdown: dict[str, float] = field(default_factory=dict)
    states: dict[str, dict[str, Any]] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    provenance: dict[str, Any] = field(default_factory=dict)
    certificate: Certificate | None = None

    def to_json(self) -> str:
        """Return the result as JSON text."""
        from relax.results.files import to_json

        return to_json(self)

    def save(self, folder: str | os.PathLike[str], *, certificate: bool | None = None) -> None:
        """Write ``result.json``, a CSV file per table, ``report.html`` and the certificate.

        They take the place of an earlier result in the folder. No other file is ever replaced.

        Args:
            certificate: Whether to save the certificate. By default it is unless it is huge.

        Raises:
            InputError: A file that this package did not write is in the way. Nothing is changed.
        """
        from relax.report.saving import save_result

        save_result(self, folder, certificate)

    def to_html(self) -> str:
        """Return the report: one page that needs no other file."""
        from relax.report.page import html_page

        return html_page(self)

    @property
    def state(self) -> dict[str, Any]:
        """The voltages and powers of the intact grid, in the form of an entry of ``states``."""
        places = [(getattr(self, table), column, key) for table, column, key in PLACES.values()]
        return {key: table[column].to_numpy(float) for table, column, key in places if len(table)}

    @property
    def plot(self) -> Plots:
        """Figures of this result, such as ``result.plot.convergence()``."""
        from relax.report.plots import Plots

        return Plots(self)

    def __repr__(self) -> str:
        from relax.report.verdict import verdict_lines

        return "\n".join(f"{label:<13}{text}" for label, text in verdict_lines(self))

    def _repr_html_(self) -> str:
        from relax.report.page import html_verdict

        return html_verdict(self)
