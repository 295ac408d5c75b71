"""One table or figure of a paper: our counterpart, and the verdict on it."""

from __future__ import annotations

import io
from dataclasses import dataclass, field
from numbers import Real

import pandas as pd
from matplotlib.figure import Figure

import relax
from relax.workbench.tables import pipe_table

REPRODUCED = "reproduced"
SAME_PATTERN = "same pattern"
DIFFERS = "differs"
NO_DATA = "data not available"
#: These two are no verdicts on the paper. They say that this run cannot give one.
NOT_RUN = "not run"
UNCONFIRMED = "not confirmed"

_SCREEN_DPI = 120


@dataclass(frozen=True)
class Finding:
    """What was found.

    Attributes:
        text: Whole sentences. Under "differs" they give the cause, which a table shows.
        holds: Whether this run's numbers bear out the verdict and the text.
        tables: By title. The first is in the paper's layout.
    """

    verdict: str
    text: str
    holds: bool = True
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    figure: Figure | None = None


@dataclass(frozen=True)
class Exhibit:
    """A finding, with the label that the paper gives it and a caption. A notebook shows it."""

    label: str
    caption: str
    finding: Finding

    @property
    def verdict(self) -> str:
        """The finding's verdict, if the numbers bear it out."""
        return self.finding.verdict if self.finding.holds else UNCONFIRMED

    @property
    def text(self) -> str:
        """The finding's text, with a warning if the numbers do not bear it out."""
        warning = "The numbers of this run do not bear out what follows. "
        return ("" if self.finding.holds else warning) + self.finding.text

    def save_figure(self, target: object, **options: object) -> None:
        """Save the figure. Its fonts are chosen now, so the style has to be in force."""
        with relax.journal_style():
            self.finding.figure.savefig(target, **options)

    def _ipython_display_(self) -> None:
        from IPython.display import Image, Markdown, display

        parts = [f"**{self.label}: {self.verdict}.** {self.text}"]
        for title, table in self.finding.tables.items():
            parts += [f"*{title}*", markdown(table)]
        # A notebook would read the text between two dollar signs as mathematics.
        display(Markdown("\n\n".join(parts).replace("$", r"\$")))
        if self.finding.figure is not None:
            picture = io.BytesIO()
            self.save_figure(picture, format="png", dpi=_SCREEN_DPI)
            display(Image(picture.getvalue()))


def cells(table: pd.DataFrame) -> list[list[str]]:
    """Return the heading and the rows as text. The index is the first column."""

    def text(value: object) -> str:
        if isinstance(value, Real):
            return "" if pd.isna(value) else f"{value + 0:,.10g}"
        return "" if value is None else str(value)

    heading = [table.index.name or "", *map(str, table.columns)]
    return [heading, *([str(name), *map(text, row)] for name, *row in table.itertuples())]


def markdown(table: pd.DataFrame) -> str:
    """Return a Markdown table."""
    return pipe_table(cells(table)).rstrip()


def by_rows(name: str, rows: dict[object, dict[str, object]]) -> pd.DataFrame:
    """Return a table with a row for each entry. ``name`` is the heading of their names."""
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=name), dtype=object)


def side_by_side(paper: pd.DataFrame, ours: pd.DataFrame) -> pd.DataFrame:
    """Return each column of the paper's table, followed by ours of the same name."""
    sources = {"paper": paper, "ours": ours}
    columns = {f"{name} {who}": own[name] for name in paper for who, own in sources.items()}
    return pd.DataFrame(columns, paper.index)


def panels(rows: int, columns: int, height: float, **shared: object) -> tuple[Figure, list]:
    """Return a figure that is as wide as the style says and so many inches high, and its axes."""
    figure = Figure()
    figure.set_figheight(height)
    return figure, list(figure.subplots(rows, columns, squeeze=False, **shared).flat)


def legend_on_top(figure: Figure, columns: int = 4) -> None:
    """Give a figure one legend, above its panels, with each label once."""
    handles = {}
    for ax in figure.axes:
        marks, labels = ax.get_legend_handles_labels()
        handles = handles | dict(zip(labels, marks, strict=True))
    figure.legend(
        handles.values(), handles, loc="outside upper center", ncols=columns, frameon=False
    )
