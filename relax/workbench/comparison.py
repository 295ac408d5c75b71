"""What a comparison of designs has found: its tables, its plot and its report."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from relax.arrays import Floats
from relax.errors import listing
from relax.report.axes import legend_above, own_axes, plain_label
from relax.report.page import page_of, picture_of, shown_table
from relax.report.result import Result
from relax.report.style import BLUE
from relax.report.verdict import objective_unit
from relax.results.files import csv_text
from relax.results.folder import make_folder, save_set
from relax.workbench.tables import printed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Designs that were solved on the same outages.

    Attributes:
        table: For each ``design``, which is also the index: its ``cost`` and ``lower_bound``, and
            its ``saving`` over the first. The saving between their true optima is proved to lie
            from ``saving_at_least`` to ``saving_at_most``.
        left_out: Each ``outage`` that some design did not secure, with the designs that it is
            ``secured_by`` and ``not_secured_by``. No cost counts these.
        results: By design, on the common outages. :func:`check` verifies each.
        notes: What to mind in reading the table.
    """

    table: pd.DataFrame
    left_out: pd.DataFrame
    results: dict[str, Result]
    notes: tuple[str, ...]

    @classmethod
    def of(cls, results: dict[str, Result], alone: Mapping[str, Result]) -> Comparison:
        """Tabulate the results on the common outages, and those of each design on all of them."""
        least, cost = cost_ranges(list(results.values())).T
        is_other = np.arange(len(cost)) > 0
        columns = {
            "design": list(results),
            "status": [own.status for own in results.values()],
            "cost": cost,
            "lower_bound": least,
            "saving": cost[0] - cost,
            "saving_at_least": np.where(is_other, least[0] - cost, 0.0),
            "saving_at_most": np.where(is_other, cost[0] - least, 0.0),
        }
        left_out = _left_out(alone)
        return cls(
            pd.DataFrame(columns, list(results)), left_out, results, _notes(results, left_out)
        )

    def __repr__(self) -> str:
        notes = (f"Note: {note}" for note in self.notes)
        return "\n".join([printed(self.table), *self._verdicts(), *notes])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each design's saving over the first, with the range that is proved."""
        base, *names = self.table["design"]
        others = self.table.iloc[1:]
        rows = np.arange(len(others))
        ends = others["saving_at_least"], others["saving_at_most"]
        ax = own_axes(ax, min(0.3 + 0.12 * len(others), 1.5))
        ax.axvline(0, color="black", linewidth=0.8)
        ax.hlines(rows, *ends, color=BLUE, alpha=0.35, linewidth=10, label="proven range")
        ax.plot(others["saving"], rows, "o", color=BLUE, label="saving found")
        ax.set_yticks(rows, map(plain_label, names))
        label = f"Saving over {plain_label(base)} ({plain_label(self._unit)})"
        ax.set(xlabel=label, ylim=(len(rows) - 0.5, -0.5))
        legend_above(ax)
        return ax

    def to_html(self) -> str:
        """Return the report: one page that needs no other file."""
        names = list(self.results)
        lines = [("Designs", f"{listing(names[1:])} against {names[0]}")]
        lines += zip(names[1:], self._verdicts(), strict=True)
        tables = [
            shown_table(f"Costs, in {self._unit}", self.table, " ".join(self.table), len(names)),
            shown_table("Outages that are left out", self.left_out, " ".join(self.left_out), 300),
        ]
        provenance = {
            name: "; ".join([str(own.provenance["case"]), *own.provenance["edits"]])
            for name, own in self.results.items()
        }
        figures = [("Savings", picture_of(self.plot, 1.5 + 0.4 * len(names)))]
        return page_of(lines, None, figures, tables, self.notes, provenance)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables and ``comparison.html``, and each result into ``design-1`` and so on."""
        directory = make_folder(folder)
        places = [f"design-{k + 1}" for k in range(len(self.results))]
        files = {
            "comparison.csv": [csv_text(self.table.assign(folder=places))],
            "left_out.csv": [csv_text(self.left_out)],
            "comparison.html": [self.to_html()],
        }
        save_set(directory, files, replacing=files)
        for place, result in zip(places, self.results.values(), strict=True):
            result.save(directory / place)

    @property
    def _unit(self) -> str:
        return objective_unit(next(iter(self.results.values())))

    def _verdicts(self) -> list[str]:
        base = self.table["design"].iloc[0]
        sentences = []
        for row in self.table.iloc[1:].to_dict("records"):
            least, most = row["saving_at_least"], row["saving_at_most"]
            if least > 0:
                text = f"is proved to save at least {least:,.2f} {self._unit} over {base}"
            elif most < 0:
                text = f"is proved to cost at least {-most:,.2f} {self._unit} more than {base}"
            else:
                text = f"is not proved to cost less than {base}, or more"
            sentences.append(f"{row['design']} {text}.")
        return sentences


def cost_ranges(results: Sequence[Result]) -> Floats:
    """Return each one's bound and cost: those of a secure dispatch if all have one and its bound.

    Otherwise they are those of the objective, with its penalty. A missing bound is NaN.
    """
    if _are_secure(results):
        return np.array([(own.secure_cost_bound, own.cost) for own in results], float)
    return np.array([(own.lower_bound, own.objective) for own in results], float)


def _are_secure(results: Sequence[Result]) -> bool:
    return all(own.secure and own.secure_cost_bound is not None for own in results)


def _left_out(alone: Mapping[str, Result]) -> pd.DataFrame:
    statuses = {name: own.contingencies.set_index("name")["status"] for name, own in alone.items()}
    table = pd.DataFrame(statuses)
    is_secure = table == "secure"
    is_insecure = table.notna() & ~is_secure
    rows = [
        (outage, *(", ".join(table.columns[own.loc[outage]]) for own in (is_secure, is_insecure)))
        for outage in table.index[is_insecure.any(axis=1)]
    ]
    return pd.DataFrame(rows, columns=["outage", "secured_by", "not_secured_by"], dtype=object)


def _notes(results: Mapping[str, Result], left_out: pd.DataFrame) -> tuple[str, ...]:
    notes = []
    for designs, rows in left_out.groupby("secured_by"):
        subject = f"Only {designs}" if designs else "No design"
        notes.append(
            f"{subject} secured these outages, which no cost counts: {listing(rows['outage'])}."
        )
    if insecure := [name for name, own in results.items() if own.secure is False]:
        notes.append(
            f"The costs include the penalty, as outages are insecure in {listing(insecure)}."
        )
    return tuple(notes)
