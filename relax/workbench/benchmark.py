"""Run methods on cases within limits, and tabulate and profile what they give."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from relax.checker.claims import gap_percent
from relax.errors import InputError, require_choice, require_positive
from relax.io.cases import Case
from relax.io.locating import locate
from relax.problems.opf import opf
from relax.report.axes import own_axes
from relax.results.files import csv_text
from relax.results.folder import Content, claim, make_folder, save_set
from relax.workbench.case_sets import named_cases
from relax.workbench.identity import identity
from relax.workbench.isolation import Isolated
from relax.workbench.methods import Method, figures_of, named_methods, require_options
from relax.workbench.profiles import draw_profile
from relax.workbench.records import Records, Row, machine
from relax.workbench.tables import cell_text, printed, tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A figure that is smaller counts as this in a profile, where it would be a ratio of noise.
_LEAST = {"gap_percent": 0.01, "seconds": 0.01}
_HEADINGS = {"gap_percent": "gap (%)", "seconds": "time (s)", "gigabytes": "memory (GB)"}
_FIGURES = ("objective", "lower_bound", "conditional_bound", "gap_percent", "seconds")
_RECORDS = "records.jsonl"
_FILES = ("benchmark.csv", "benchmark.tex", "profile.pdf")


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark:
    """The figures of each method on each case.

    Attributes:
        table: A row for each ``case`` and ``method``. A relaxation's ``gap_percent`` is from the
            cheapest ac dispatch of its case. It rests on ``conditional_bound``, and so is not
            proved, if the relaxation is your own. ``failure`` says why a run has no figures.
        machine: The processor and the versions.
    """

    table: pd.DataFrame
    machine: str

    def __repr__(self) -> str:
        return printed(self.table.drop(columns=["ac_feasible", "secure"], errors="ignore"))

    def by_case(self, column: str = "gap_percent") -> pd.DataFrame:
        """Return one figure, with a row for each case and a column for each method."""
        require_choice("The column", column, tuple(self.table))
        table = self.table.pivot(index="case", columns="method", values=column)
        return table.loc[self.table["case"].unique(), self.table["method"].unique()]

    def profile(self, column: str = "seconds", ax: Axes | None = None) -> Axes:
        """Draw the performance profile of a figure. A run that was not solved never counts."""
        figures = self.by_case(column).astype(float).clip(lower=_LEAST.get(column, 1e-12))
        is_solved = self.by_case("status").fillna("solved") == "solved"
        ax = own_axes(ax)
        draw_profile(ax, figures.where(is_solved), _HEADINGS.get(column, column))
        return ax

    def to_csv(self) -> str:
        """Return the table as CSV text."""
        return csv_text(self.table)

    def to_latex(self, columns: str | Sequence[str] = ("gap_percent", "seconds")) -> str:
        """Return a ``tabular`` for the booktabs package, with some figures of each method."""
        status = self.by_case("status").fillna("solved")
        is_conditional = self.by_case("conditional_bound").notna().any().to_dict()
        cells = [["case", *status.index]]
        for column in [columns] if isinstance(columns, str) else columns:
            for method, values in self.by_case(column).items():
                texts = map(partial(_cell, column), values, status[method])
                is_unproved = column == "gap_percent" and is_conditional[method]
                heading = "conditional " * is_unproved + _HEADINGS.get(column, column)
                cells.append([f"{method} {heading}", *texts])
        return tabular(list(zip(*cells, strict=True)))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``benchmark.csv``, ``benchmark.tex`` and ``profile.pdf``, and replace no other."""
        from matplotlib.figure import Figure

        columns = [name for name in ("gap_percent", "seconds") if self.table[name].notna().any()]
        figure = Figure(figsize=(5 * max(len(columns), 1), 3.8), layout="constrained")
        for place, column in enumerate(columns):
            self.profile(column, figure.add_subplot(1, len(columns), place + 1))
        picture = io.BytesIO()
        figure.savefig(picture, format="pdf")
        contents: list[Content] = [[self.to_csv()], [self.to_latex()], picture.getvalue()]
        save_set(make_folder(folder), dict(zip(_FILES, contents, strict=True)), replacing=_FILES)


def benchmark(
    cases: str | Iterable[Case] | Mapping[str, Case],
    methods: Iterable[Any] | Mapping[str, Any],
    *,
    problem: str = "opf",
    time_limit: float | None = None,
    memory_limit: float | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **options: Any,
) -> Benchmark:
    """Run each method on each case, one at a time and in another process.

    Args:
        cases: Cases, and sets of pglib's: ``"pglib-small"``, ``"pglib-medium"``, ``"pglib-large"``
            or ``"pglib-all"``, each perhaps with ``-api`` or ``-sad``. A mapping gives them names.
        methods: A list, or a mapping from names. Each is a ``form`` of :func:`opf`, which may be a
            relaxation of your own, or a ``method`` of :func:`scopf`. Or it is a dictionary of that
            problem's options, or a function of a network that returns a result or a dictionary.
        problem: ``"opf"`` or ``"scopf"``.
        time_limit, memory_limit: In seconds and gigabytes. A run that passes one is killed.
        out: A folder for the tables and the profiles. Each run is recorded there as it ends, and is
            not repeated while its case, its method and its limits stay the same.
        progress: Name each run on standard error.
        options: Those of the problem, for every method that is not a function of a network.
    """
    require_options(problem, options)
    limits = {"time_limit": time_limit, "memory_limit": memory_limit}
    for name, limit in limits.items():
        require_positive(name, 1.0 if limit is None else limit)
    grids = named_cases(cases)
    solvers = named_methods(methods, problem, options)
    if not (grids and solvers):
        raise InputError("A benchmark needs at least one case and one method.")
    digests = {name: identity(_source(case)) for name, case in grids.items()}
    path = None
    if out is not None:
        claim(folder := make_folder(out), _FILES)
        path = folder / _RECORDS
    records = Records(path)

    def measured(name: str, label: str, method: Method) -> Row:
        key = identity(digests[name], method, limits)
        if key not in records.rows:
            if progress:
                print(f"{name}: {label}", file=sys.stderr, flush=True)
            task = partial(figures_of, method, grids[name])
            run = process.run(task, time_limit or inf, memory_limit or inf)
            row = {"status": "failed"} if run.failure else run.answer
            records.add(key, row | {"gigabytes": run.gigabytes, "failure": run.failure})
        return {"case": name, "method": label} | records.rows[key]

    rows: list[Row] = []
    exact = named_methods({"ac": {"bound": "none"}}, "opf", _of_the_problem(options))["ac"]
    with Isolated(_warm_up) as process:
        for name in grids:
            own = [measured(name, label, method) for label, method in solvers.items()]
            if problem == "opf" and any(_bound(row) is not None for row in own):
                own = _with_gaps(own, measured(name, "the ac optimum", exact))
            rows += own
    columns = dict.fromkeys(
        ["case", "method", "status", *_FIGURES, *(key for row in rows for key in row)]
    )
    table = pd.DataFrame(rows, columns=list(columns)).astype(dict.fromkeys(_FIGURES, float))
    found = Benchmark(table, machine())
    if out is not None:
        found.save(out)
    return found


def _source(case: Case) -> Any:
    """Return what identifies a case, and refuse a missing one before any time is spent."""
    if not isinstance(case, str | os.PathLike):
        return case
    path = locate(case)
    return sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else path


def _of_the_problem(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: own for name, own in options.items() if name == "objective"}


def _warm_up() -> None:
    """Load the solvers, so that the first run does not pay for that."""
    opf("demo")


def _bound(row: Row) -> float | None:
    own = row.get("conditional_bound")
    return row.get("lower_bound") if own is None else own


def _with_gaps(rows: list[Row], exact: Row) -> list[Row]:
    """Give each row that has a bound its gap from the cheapest feasible dispatch of its case."""
    costs = [row["objective"] for row in (*rows, exact) if row.get("ac_feasible")]
    if not costs:
        return rows
    best = min(costs)

    def with_gap(row: Row) -> Row:
        cost = row["objective"] if row.get("ac_feasible") and row.get("gap_percent") else best
        bound = _bound(row)
        return row if bound is None else row | {"gap_percent": gap_percent(cost, bound)}

    return [with_gap(row) for row in rows]


def _cell(column: str, value: Any, status: str) -> str:
    if status != "solved":
        return status.replace("_", " ")
    if column in _HEADINGS and pd.notna(value):
        return f"{round(value, 2) + 0:.2f}"
    return cell_text(value)
