"""The papers' tables and figures: their files, their verdicts, and the stored notebooks."""

import json
from pathlib import Path

import pandas as pd
import pytest

from benchmarks.__main__ import main
from benchmarks.papers.command import PAPERS
from benchmarks.papers.exhibit import REPRODUCED, Exhibit, Finding

ROOT = Path(__file__).parents[1]
VERDICTS = ("reproduced", "same pattern", "differs", "data not available")
#: Every table and figure that each paper has.
ITEMS = {
    "waseem-manshadi": (2, "I II III IV V VI"),
    "bahrami-wong": (8, "I II III IV"),
    "mohy-ud-din": (10, "I II III IV"),
    "giuntoli-schmitt": (5, "1"),
    "platbrood": (3, "I II III IV V VI VII VIII"),
}


def labels(name):
    figures, tables = ITEMS[name]
    return [f"Fig. {k + 1}" for k in range(figures)] + [f"Table {k}" for k in tables.split()]


@pytest.mark.parametrize("name", PAPERS)
def test_the_page_and_the_notebook_give_one_verdict_on_every_item(name):
    paper = PAPERS[name]
    page = (ROOT / "docs" / "papers.md").read_text("utf-8")
    section = page.split(f"## {paper.authors}\n")[1].split("\n## ")[0]
    rows = [line.split(" | ") for line in section.splitlines() if line.startswith("| ")]
    verdicts = {row[0][2:]: row[2] for row in rows}
    path = ROOT / paper.notebook
    cells = json.loads(path.read_text("utf-8"))["cells"]
    shown = [own.get("data", {}) for cell in cells for own in cell.get("outputs", ())]
    text = "".join("".join(own.get("text/markdown", "")) for own in shown)
    for label in labels(name):
        assert verdicts[label] in VERDICTS
        assert f"**{label}: {verdicts[label]}.**" in text
    assert any("image/png" in own for own in shown)
    assert path.stat().st_size < 1e6


def test_a_claim_that_the_numbers_do_not_bear_out_gets_no_verdict():
    exhibit = Exhibit("Table I", "costs", Finding(REPRODUCED, "They agree.", holds=False))
    assert exhibit.verdict == "not confirmed"
    assert exhibit.text.startswith("The numbers of this run do not bear out")


@pytest.mark.slow
@pytest.mark.external
def test_the_command_writes_the_published_response_of_the_generators(tmp_path, data):
    main(["paper", "waseem-manshadi", "--size", "quick", "--out", str(tmp_path)])
    folder = tmp_path / "waseem-manshadi"
    table = pd.read_csv(folder / "table-ii.csv", index_col=0)
    assert table.loc["p2 ours"].tolist() == pytest.approx([38.08, 83.71, 6.91, 110.5, 0], abs=0.02)
    assert r"p\_min paper & 37.96" in (folder / "table-ii.tex").read_text()
    assert (folder / "fig-2.pdf").read_bytes().startswith(b"%PDF")
    verdicts = pd.read_csv(folder / "verdicts.csv", index_col=0)["verdict"]
    assert verdicts[["Table I", "Table IV"]].tolist() == ["reproduced", "not run"]


def test_without_the_data_no_figure_of_the_paper_is_written(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("RELAX_TEST_DATA", raising=False)
    monkeypatch.setenv("RELAX_DATA", str(tmp_path / "empty"))
    main(["paper", "mohy-ud-din", "--out", str(tmp_path)])
    assert "`relax data fetch nem`" in capsys.readouterr().out
    written = {path.name for path in (tmp_path / "mohy-ud-din").glob("*.*")}
    assert written == {".paper", "verdicts.csv", "verdicts.md"}


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    own = tmp_path / "platbrood" / "table-i.csv"
    own.parent.mkdir()
    own.write_text("mine")
    with pytest.raises(SystemExit, match="did not write"):
        main(["paper", "platbrood", "--out", str(tmp_path)])
    assert own.read_text() == "mine"
