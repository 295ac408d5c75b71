"""Tables as text: for a terminal, in Markdown and in LaTeX."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

#: A heading and rows.
Cells = Sequence[Sequence[str]]

_LATEX = str.maketrans(
    {
        **{mark: f"\\{mark}" for mark in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # After the end of a row, these would be read as its options.
        "[": "{[}",
        "*": "{*}",
        "\n": " ",
        "\r": " ",
    }
)


def cell_text(value: object) -> str:
    """Return a figure with three digits or as a whole number, and nothing for a missing one."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)


def pipe_table(cells: Cells) -> str:
    """Return a Markdown table."""
    heading, *body = ([cell.replace("|", "/") for cell in line] for line in cells)
    return "".join(f"| {' | '.join(line)} |\n" for line in (heading, ["---"] * len(heading), *body))


def tabular(cells: Cells) -> str:
    """Return a ``tabular`` with the rules of the booktabs package, in which all text stays text."""
    heading, *body = (
        " & ".join(cell.translate(_LATEX) for cell in line) + r" \\" for line in cells
    )
    opening = rf"\begin{{tabular}}{{l{'r' * (len(cells[0]) - 1)}}}"
    lines = [opening, r"\toprule", heading, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def printed(table: pd.DataFrame) -> str:
    """Return a table for a terminal, with two decimals and without the columns that are empty."""
    shown = table.dropna(axis=1, how="all")
    return shown.to_string(index=False, na_rep="", float_format=lambda x: f"{round(x, 2) + 0:,.2f}")
