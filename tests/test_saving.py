"""No command replaces or removes a file that it did not write, or one that it read."""

import errno
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import relax
import ucommit
from relax.cli.main import main
from relax.results import folder
from tests.grids import DEMO_TEXT
from ucommit.cli import main as commit_main

FIRST_RELEASE = Path(__file__).parent / "version-1"


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def command(line):
        name, *arguments = line.split()
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        with pytest.raises(SystemExit) as ending:
            main() if name == "relax" else commit_main()
        return ending.value.code, capsys.readouterr().err

    return command


def contents(directory):
    return {p.name: p.read_bytes() for p in Path(directory).iterdir() if p.is_file()}


def forbid(monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda *_, **__: pytest.fail("it solved"), raising=False)


def test_a_users_tables_are_left_alone(run):
    mine = {f"{name}.csv": b"mine" for name in ("contingencies", "storage", "hours", "resources")}
    for name, content in mine.items():
        Path(name).write_bytes(content)
    assert run("relax opf demo -q --out .")[0] == run("relax pf demo --out .")[0] == 0
    assert mine.items() <= contents(".").items()
    assert not Path("tightness_pairs.csv").exists()


@pytest.mark.parametrize("name", ["buses.csv", "report.html", "result.json", "certificate.npz"])
def test_a_file_in_the_way_is_named_before_any_solving(run, monkeypatch, name):
    Path(name).write_text("mine")
    forbid(monkeypatch, relax, "opf")
    status, error = run("relax opf demo --out .")
    assert (status, contents(".")) == (2, {name: b"mine"})
    assert f"{name}: acdc-relax did not write this file" in error


@pytest.mark.slow
def test_a_result_file_that_the_user_has_changed_is_theirs(tmp_path, demo_opf, demo_scopf):
    demo_scopf.save(tmp_path)
    (tmp_path / "iterations.csv").write_text("with my remarks")
    demo_opf.save(tmp_path)
    assert (tmp_path / "iterations.csv").read_text() == "with my remarks"
    before = contents(tmp_path)
    with pytest.raises(relax.InputError, match=r"iterations\.csv"):
        demo_scopf.save(tmp_path)
    assert contents(tmp_path) == before


def test_an_input_is_never_replaced(run, monkeypatch):
    assert run("relax screen demo -q --contingencies generators --out first")[0] == 0
    Path("contingencies.csv").write_text("kind,element\nbranch,4\n")
    before = contents("first")
    forbid(monkeypatch, relax, "screen")
    for options in (
        "--contingencies contingencies.csv --out .",
        "--contingencies first/contingencies.csv --out first",
        "--at first --out first/../first",
    ):
        status, error = run(f"relax screen demo {options}")
        assert status == 2
        assert "this is an input" in error
    assert contents("first") == before


def test_the_tables_of_a_study_are_never_replaced(run, monkeypatch):
    shutil.copytree(Path(ucommit.__file__).parent / "demo", ".", dirs_exist_ok=True)
    before = contents(".")
    forbid(monkeypatch, ucommit, "solve")
    status, error = run("ucommit solve study.toml --out .")
    assert (status, contents(".")) == (2, before)
    assert "storage.csv: this is an input" in error


def test_an_export_replaces_only_an_earlier_export(run):
    Path("mine.m").write_text(DEMO_TEXT)
    os.link("mine.m", "link.m")
    assert "this is an input" in run("relax export mine.m link.m")[1]
    assert "did not write this file" in run("relax export demo mine.m")[1]
    assert Path("mine.m").read_text() == DEMO_TEXT
    assert (
        run("relax export demo new.m")[0] == run("relax export demo new.m --load-scale 2")[0] == 0
    )
    assert run("relax export new.m new.m")[0] == 2
    Path("new.m").write_text(Path("new.m").read_text() + "% my remark\n")
    assert run("relax export demo new.m")[0] == 2


@pytest.mark.slow
def test_a_report_replaces_only_an_earlier_report(run, demo_opf):
    demo_opf.save("saved")
    Path("index.html").write_text("<html>mine</html>")
    assert run("relax report saved --out index.html")[0] == 2
    assert Path("index.html").read_text() == "<html>mine</html>"
    assert run("relax report saved")[0] == run("relax pf demo --out saved")[0] == 0


@pytest.mark.slow
def test_a_folder_of_the_first_release_can_be_written_again(tmp_path, demo_scopf):
    shutil.copytree(FIRST_RELEASE / "folder", tmp_path, dirs_exist_ok=True)
    (tmp_path / "hours.csv").write_text("mine")
    demo_scopf.save(tmp_path)
    assert relax.load_result(tmp_path).problem == "scopf"
    assert (tmp_path / "hours.csv").read_text() == "mine"
    assert (tmp_path / "report.html").read_text("utf-8") == demo_scopf.to_html()


def test_a_table_of_the_users_in_a_folder_of_the_first_release_is_not_replaced(tmp_path, demo_opf):
    shutil.copytree(FIRST_RELEASE / "folder", tmp_path, dirs_exist_ok=True)
    (tmp_path / "buses.csv").write_text("id,vm_pu,va_deg,price\n1,1.0,0.0,\n")
    with pytest.raises(relax.InputError, match=r"buses\.csv"):
        demo_opf.save(tmp_path)


@pytest.fixture
def two_sets(tmp_path, demo_opf, demo_scopf):
    for name, result in (("old", demo_scopf), ("new", demo_opf)):
        result.save(tmp_path / name)
    return [contents(tmp_path / name) for name in ("old", "new")]


@pytest.mark.parametrize("error", [KeyboardInterrupt, PermissionError])
def test_a_save_that_fails_at_any_move_leaves_the_old_set(monkeypatch, tmp_path, two_sets, error):
    old, new = two_sets
    files = {name: content for name, content in new.items() if name != folder.RECORD}
    move = Path.replace
    for failing in range(len(old) + len(new) - 1):
        count = iter(range(100))

        def unreliable(path, target, failing=failing, count=count):
            if next(count) == failing:
                raise error
            return move(path, target)

        monkeypatch.setattr(Path, "replace", unreliable)
        with pytest.raises((KeyboardInterrupt, relax.InputError)):
            folder.save_set(tmp_path / "old", files)
        assert contents(tmp_path / "old") == old
        assert len(list((tmp_path / "old").iterdir())) == len(old)


@pytest.mark.parametrize("moves", [0, 3, 20])
def test_a_save_whose_process_is_killed_is_finished_by_the_next_reader(tmp_path, two_sets, moves):
    script = f"""
import os, pathlib
from relax.results import folder
move, count = pathlib.Path.replace, iter(range(100))
pathlib.Path.replace = lambda *paths: os._exit(9) if next(count) == {moves} else move(*paths)
new = {{p.name: p.read_bytes() for p in pathlib.Path("new").iterdir() if p.name != folder.RECORD}}
folder.save_set(pathlib.Path("old"), new)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 9
    assert relax.load_result(tmp_path / "old").problem == "opf"
    found = contents(tmp_path / "old")
    new = two_sets[1]
    assert found.keys() == new.keys()
    assert all(found[name] == new[name] for name in new if name != folder.RECORD)


def test_runs_that_save_at_once_leave_one_whole_set(tmp_path):
    def save(mark):
        for _ in range(20):
            folder.save_set(tmp_path, {name: [mark] for name in ("result.json", "a.csv", "b.csv")})
            with folder.settled(tmp_path):
                assert len({path.read_text() for path in tmp_path.glob("[!.]*")}) == 1

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(save, "xyz"))
    assert len(list(tmp_path.iterdir())) == 4


def test_the_draft_of_a_killed_save_is_removed_by_the_next(tmp_path, demo_opf):
    script = """
import os, pathlib
from relax.results import folder
folder.save_set(pathlib.Path("."), {"result.json": (os._exit(9) for _ in "a")})
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 9
    assert list(tmp_path.glob(".acdc-relax-draft-*"))
    (tmp_path / ".acdc-relax-draft-of-mine").mkdir()
    demo_opf.save(tmp_path)
    hidden = {path.name for path in tmp_path.glob(".*")}
    assert hidden == {folder.RECORD, ".acdc-relax-draft-of-mine"}


def test_a_full_disk_costs_a_run_only_its_checkpoints(monkeypatch, tmp_path):
    def full(handle):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    result = relax.scopf(contingencies="generators", bound=None, checkpoint=tmp_path)
    assert result.secure
    assert sum("No space left on device" in note for note in result.notes) == 1
    assert not list(tmp_path.iterdir())
