"""Turn records into CSV, Markdown and LaTeX tables, performance profiles, and the manual's page."""

import re
import textwrap
from pathlib import Path

import pandas as pd

from benchmarks.support import Row, Study
from relax.workbench.profiles import draw_profile
from relax.workbench.tables import cell_text, pipe_table, tabular


def cells(rows: list[Row]) -> list[list[str]]:
    """Return the heading and the rows as text, without the columns that are empty."""
    names = dict.fromkeys(k for row in rows for k, value in row.items() if value is not None)
    last = [name for name in ("process s", "GB", "failure") if name in names]
    columns = [name for name in names if name not in (*last, "machine")] + last
    return [columns, *([cell_text(row.get(name)) for name in columns] for row in rows)]


def markdown(rows: list[Row]) -> str:
    """Return the records as a Markdown table."""
    return pipe_table(cells(rows))


def draw_profiles(study: Study, rows: list[Row], path: Path) -> None:
    """Draw the performance profiles of a study whose cases have a method as their second word."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * len(study.profile), 3.5), layout="constrained")
    table = pd.DataFrame(rows).reindex(columns=study.profile).astype(float)
    table.index = pd.MultiIndex.from_tuples([tuple(row["case"].split()[:2]) for row in rows])
    for place, column in enumerate(study.profile):
        ax = figure.add_subplot(1, len(study.profile), place + 1)
        draw_profile(ax, table[column].groupby(level=[0, 1]).last().unstack(), column)
    figure.savefig(path, dpi=150)


def write_files(study: Study, rows: list[Row], folder: Path) -> None:
    """Write a study's tables, and its profiles if it compares methods."""
    pd.DataFrame(rows).to_csv(folder / f"{study.name}.csv", index=False)
    (folder / f"{study.name}.md").write_text(markdown(rows), encoding="utf-8")
    (folder / f"{study.name}.tex").write_text(tabular(cells(rows)), encoding="utf-8")
    if study.profile:
        draw_profiles(study, rows, folder / f"{study.name}-profile.png")


def labelled(study: Study, row: Row) -> Row:
    """Give each further word of a case its own column."""
    if not study.labels:
        return row
    name, *words = row["case"].split()
    further = dict.fromkeys(study.labels, "") | dict(zip(study.labels, words, strict=False))
    return {"case": name, **further} | {k: value for k, value in row.items() if k != "case"}


def update_page(page: Path, study: Study, rows: list[Row], size: str) -> None:
    """Replace a study's section of the page. It names only the hardware that the page does not."""
    sentence, shown = study.summary(rows) if study.summary else ("", rows)
    opening = " ".join(page.read_text(encoding="utf-8").partition("\n## ")[0].split())
    facts = dict.fromkeys(own for row in rows for own in re.split("[;,] ", row["machine"]))
    others = ", ".join(own for own in facts if own not in opening)
    command = f"Command: `python -m benchmarks {study.name} --size {size}`"
    command += f", with {others}." if others else "."
    fill = textwrap.TextWrapper(100, break_on_hyphens=False).fill
    table = markdown([labelled(study, row) for row in shown]).rstrip() if shown else ""
    replace_section(page, study.title, [fill(study.about), fill(sentence), table, fill(command)])


def replace_section(page: Path, title: str, paragraphs: list[str]) -> None:
    """Replace the section of a Markdown page that has a title, or add it at the end."""
    section = "\n\n".join([f"## {title}", *filter(None, paragraphs)]) + "\n\n"
    sections = re.split(r"(?m)^(?=## )", page.read_text(encoding="utf-8").rstrip() + "\n\n")
    titles = [text.partition("\n")[0] for text in sections]
    place = titles.index(f"## {title}") if f"## {title}" in titles else len(titles)
    sections[place : place + 1] = [section]
    page.write_text("".join(sections).rstrip() + "\n", encoding="utf-8")
