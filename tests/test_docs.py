import re
import shlex
import sys
from pathlib import Path

import matplotlib
import pytest

import relax
import ucommit
from relax.cli.main import main as relax_main
from ucommit.cli import main as ucommit_main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = [
    code
    for page in PAGES
    for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)
]
PROGRAMS = {"relax": relax_main, "ucommit": ucommit_main}
#: These need a server, so the tests of downloads and of clusters run them against their own.
NEEDS_SERVER = {"fetch", "--scheduler"}
SEARCHES = {"opf", "scopf", "screen", "solve"}


def shell_examples():
    for page in PAGES:
        for k, block in enumerate(re.findall(r"```sh\n(.*?)```", page.read_text("utf-8"), re.S)):
            lines = [shlex.split(line, comments=True) for line in re.split(r"\n|&&", block)]
            own = [words for words in lines if words and words[0] in PROGRAMS]
            if commands := [words for words in own if NEEDS_SERVER.isdisjoint(words)]:
                marks = [pytest.mark.external] if " data:" in block else []
                yield pytest.param(commands, bool(marks), id=f"{page.stem}-{k}", marks=marks)


@pytest.mark.slow
@pytest.mark.parametrize(("commands", "needs_data"), list(shell_examples()))
def test_a_shell_example_gives_an_answer(commands, needs_data, request, monkeypatch, tmp_path):
    if needs_data:
        request.getfixturevalue("data")
    monkeypatch.chdir(tmp_path)
    for words in commands:
        # A search that is cut short still has to end with a checked answer.
        limit = ["--time-limit", "3"] if words[1] in SEARCHES else []
        monkeypatch.setattr(sys, "argv", [*words, *limit])
        with pytest.raises(SystemExit) as stop:
            PROGRAMS[words[0]]()
        assert not stop.value.code, words


@pytest.mark.exhaustive
@pytest.mark.parametrize("code", EXAMPLES, ids=range(len(EXAMPLES)))
def test_an_example_runs_and_prints(code, capsys):
    matplotlib.use("Agg")
    exec(code, {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("package", [relax, ucommit])
def test_the_reference_has_every_public_name(package):
    listed = re.findall(
        rf"::: {package.__name__}\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8")
    )
    assert sorted(listed) == sorted(set(package.__all__) - {"__version__"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert anchor in [own.lower().replace(" ", "-").replace(".", "") for own in headings]
