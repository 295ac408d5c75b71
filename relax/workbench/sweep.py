"""Solve one problem on a family of networks, each from its neighbour's answer."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from relax.errors import InputError, require_choice
from relax.intact.warm_start import is_same_grid
from relax.io.cases import Case, as_network
from relax.network.model import Network
from relax.report.axes import legend_above, own_axes, plain_label
from relax.report.result import Result, load_result
from relax.report.set_aside import set_aside_rows
from relax.report.style import BLUE, SKY, VERMILION
from relax.report.verdict import objective_unit
from relax.results.files import csv_text
from relax.results.folder import RESULT, claim, make_folder, save_set
from relax.run.clock import Clock
from relax.run.workers import Workers, worker_count
from relax.workbench.identity import identity
from relax.workbench.methods import PROBLEMS, require_options
from relax.workbench.tables import printed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: So many values in a row each start from the one before. Such chains run side by side. Their
#: length is fixed, so that no answer depends on the number of workers.
_CHAIN = 3
_FIGURES = ("objective", "cost", "penalty", "lower_bound", "gap_percent")
_TABLE = "sweep.csv"


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """One result for each value, in their order.

    Attributes:
        table: Each ``value`` with its result's status, costs, bound and verdicts. With outages it
            also counts those that are ``insecure``.
        notes: What to mind in reading the table.
    """

    table: pd.DataFrame
    results: list[Result]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join([printed(self.table), *(f"Note: {note}" for note in self.notes)])

    def plot(self, column: str = "objective", ax: Axes | None = None) -> Axes:
        """Plot a column by the value. The objective is drawn with the range that is proved."""
        table = self.table
        require_choice("The column", column, tuple(table.select_dtypes("number")))
        ax = own_axes(ax)
        if all(isinstance(value, Real) for value in table["value"]):
            table = table.sort_values("value")
            across = table["value"].to_numpy(float)
        else:
            across = np.arange(len(table))
            ax.set_xticks(across, map(plain_label, table["value"]))
        label = column.replace("_", " ")
        ax.plot(across, table[column], "o-", color=BLUE, label=label)
        if column == "objective" and table["lower_bound"].notna().any():
            ends = table["lower_bound"], table["objective"]
            ax.fill_between(across, *ends, color=SKY, alpha=0.3, label="holds the optimum")
        if (lacking := table["objective"].isna().to_numpy()).any():
            low: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "color": VERMILION}
            ax.plot(across[lacking], np.full(lacking.sum(), 0.03), "x", label="no dispatch", **low)
        unit = f" ({objective_unit(self.results[0])})" if column in _FIGURES[:4] else ""
        ax.set(xlabel="Value", ylabel=plain_label(label.capitalize() + unit))
        ax.ticklabel_format(axis="y", useOffset=False, style="plain")
        legend_above(ax)
        return ax


def sweep(
    make_network: Callable[[Any], Case],
    values: Iterable[Any],
    *,
    problem: str = "opf",
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> Sweep:
    """Solve ``make_network(value)`` for each value.

    Args:
        problem: ``"opf"`` or ``"scopf"``.
        out: A folder in which each result is saved as it comes. One that is there already, for the
            same network and options, is not solved again.
        workers, scheduler: As for :func:`scopf`. They share out the values.
        options: Those of the problem.
    """
    require_options(problem, options)
    if not (values := list(values)):
        raise InputError("A sweep needs at least one value.")
    networks = [_made(make_network, value) for value in values]
    folders: list[Path | None] = [None] * len(values)
    if out is not None:
        claim(directory := make_folder(out), [_TABLE])
        folders = [directory / f"point-{identity(own, problem, options)}" for own in networks]
    results = {k: found for k, folder in enumerate(folders) if (found := _finished(folder))}

    count = worker_count(workers)
    with Workers(None, Clock(), count, scheduler) as pool:
        for link in range(_CHAIN):
            wave = [k for k in range(link, len(values), _CHAIN) if k not in results]
            shared = options | {"workers": max(count // max(len(wave), 1), 1)}
            starts = [results[k - 1] if link else None for k in wave]
            tasks = [
                (problem, networks[k], own, shared) for k, own in zip(wave, starts, strict=True)
            ]
            for k, result in zip(wave, pool.map(_solve, tasks), strict=True):
                if result.status == "interrupted":
                    raise KeyboardInterrupt
                results[k] = result
                if (folder := folders[k]) is not None:
                    result.save(folder, report=False)

    ordered = [results[k] for k in range(len(values))]
    table = pd.DataFrame(map(_row, values, ordered)).astype(dict.fromkeys(_FIGURES, float))
    if out is not None:
        table["folder"] = [folder and folder.name for folder in folders]
        save_set(directory, {_TABLE: [csv_text(table)]}, replacing=[_TABLE])
    return Sweep(table, ordered, _notes(ordered))


def _made(make_network: Callable[[Any], Case], value: Any) -> Network:
    try:
        return as_network(make_network(value))
    except InputError as error:
        raise InputError(f"For the value {value!r}: {error}") from None


def _finished(folder: Path | None) -> Result | None:
    return load_result(folder) if folder and (folder / RESULT).exists() else None


def _solve(
    _: None, problem: str, network: Network, before: Result | None, options: Mapping[str, Any]
) -> Result:
    is_exact = options.get("form", getattr(options.get("settings"), "form", "ac")) == "ac"
    if before is not None and is_exact and before.ac_feasible and is_same_grid(network, before):
        options = {**options, "warm_start": before}
    return PROBLEMS[problem](network, **options)


def _row(value: Any, result: Result) -> dict[str, Any]:
    row = {name: getattr(result, name) for name in ("status", *_FIGURES, "ac_feasible")}
    if result.problem == "scopf":
        insecure = (result.contingencies["status"] != "secure").sum()
        row |= {"secure": result.secure, "insecure": insecure if len(result.buses) else np.nan}
    return {"value": value, **row, "seconds": result.seconds["total"]}


def _notes(results: list[Result]) -> tuple[str, ...]:
    lists = {frozenset(set_aside_rows(own)["name"]) for own in results if len(own.buses)}
    if len(lists) < 2:
        return ()
    return (
        "The runs set different outages aside, so the differences of their costs are no savings. "
        "relax.compare solves them on one list.",
    )
