"""Write a paper's figures as PDF, and its tables as CSV and LaTeX."""

import argparse
import re
import sys
from pathlib import Path

from benchmarks.papers.bahrami_wong import BahramiWong
from benchmarks.papers.exhibit import Exhibit, cells, markdown
from benchmarks.papers.giuntoli_schmitt import GiuntoliSchmitt
from benchmarks.papers.mohy_ud_din import MohyUdDin
from benchmarks.papers.paper import SIZES, Paper
from benchmarks.papers.platbrood import Platbrood
from benchmarks.papers.waseem_manshadi import WaseemManshadi
from benchmarks.tables import replace_section
from relax.workbench.tables import tabular

PAPERS = {
    own.name: own for own in (WaseemManshadi, BahramiWong, MohyUdDin, GiuntoliSchmitt, Platbrood)
}
_PAGE = Path(__file__).parents[2] / "docs" / "papers.md"
#: A folder that has this file was made by this command, which may so replace what is in it.
_MARK = ".paper"


def write_exhibit(exhibit: Exhibit, folder: Path) -> None:
    """Write an exhibit's figure and tables. Tables after the first get the suffixes b, c and on."""
    stem = re.sub(r"\W+", "-", exhibit.label.lower()).strip("-")
    if exhibit.finding.figure is not None:
        exhibit.save_figure(folder / f"{stem}.pdf")
    for k, (title, table) in enumerate(exhibit.finding.tables.items()):
        name = f"{stem}-{chr(ord('a') + k)}" if k else stem
        table.to_csv(folder / f"{name}.csv")
        (folder / f"{name}.tex").write_text(f"% {title}\n{tabular(cells(table))}", encoding="utf-8")


def write_paper(paper: Paper, folder: Path) -> None:
    """Write each exhibit as soon as it is made, and then the verdicts."""
    for exhibit in paper.exhibits():
        write_exhibit(exhibit, folder)
        print(f"{exhibit.label}: {exhibit.verdict}. {exhibit.text}\n", flush=True)
    paper.verdicts().to_csv(folder / "verdicts.csv")
    (folder / "verdicts.md").write_text(markdown(paper.verdicts()) + "\n", encoding="utf-8")


def _claim(folder: Path) -> None:
    if not (folder / _MARK).exists() and folder.is_dir() and any(folder.iterdir()):
        sys.exit(f"{folder} holds files that this command did not write. Choose another --out.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARK).touch()
    except OSError as error:
        sys.exit(f"{folder} cannot be written: {error.strerror}.")


def main(arguments: list[str]) -> None:
    """Read the command line, and write one paper into ``DIR/NAME``."""
    parser = argparse.ArgumentParser("python -m benchmarks paper", description=__doc__)
    parser.add_argument("name", choices=PAPERS, metavar="NAME", help=", ".join(PAPERS))
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"), metavar="DIR")
    parser.add_argument("--size", choices=SIZES, default="full", help="quick takes about a minute")
    parser.add_argument("--again", action="store_true", help="also solve the runs that are saved")
    parser.add_argument("--page", action="store_true", help="update docs/papers.md")
    options = parser.parse_args(arguments)
    if options.page and options.size != "full":
        parser.error("--page needs the full size")
    kind = PAPERS[options.name]
    folder = options.out / options.name
    _claim(folder)
    runs = folder / "runs"
    if runs.exists() and not options.again:
        print(f"The runs that are saved in {runs} are used. With --again they are solved anew.\n")
    elif options.size == "full":
        print(f"This takes about {kind.minutes} min. With --size quick it takes about one.\n")
    paper = kind(options.size, runs, options.again)
    write_paper(paper, folder)
    print(f"Written to {folder}.")
    if options.page:
        made = f"`python -m benchmarks paper {kind.name}` writes these, as does `{kind.notebook}`."
        replace_section(_PAGE, kind.authors, [made, markdown(paper.verdicts())])
