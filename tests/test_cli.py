import json
import subprocess
import sys

import pytest

from relax.cli.main import main
from tests.grids import DEMO_TEXT


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def command(line):
        monkeypatch.setattr(sys, "argv", ["relax", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return command


@pytest.mark.slow
def test_scopf_runs_in_its_own_process_with_only_json_on_stdout(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "relax", "scopf", "--json"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    assert json.loads(done.stdout)["secure"] is True
    assert "least T" in done.stderr


@pytest.mark.parametrize(
    ("line", "shown"),
    [
        ("info demo", "580 MW"),
        ("pf demo --single-slack --no-q-limits", "power flow"),
        ("opf demo", "proven, gap"),
        ("opf demo --form dc", "linear model"),
        ("screen demo --rating-scale 0.5 --contingencies branches", "overloaded by"),
        ("--version", "acdc-relax"),
    ],
)
def test_commands_answer(run, line, shown):
    status, out, _ = run(line)
    assert status == 0
    assert shown in out


def test_a_saved_result_is_screened_and_checked(run, tmp_path):
    assert run("opf demo --load-scale 0.9 --out saved")[0] == 0
    assert run("check demo saved/result.json")[0] == 0
    assert json.loads(run("screen demo --load-scale 0.9 --at saved --json")[1])["ac_feasible"]
    data = json.loads((tmp_path / "saved/result.json").read_text())
    data["generators"][0]["p_mw"] -= 7
    (tmp_path / "bad.json").write_text(json.dumps(data))
    status, out, _ = run("check demo bad.json")
    assert status == 1
    assert "bus 1: active power out of balance by 7 MW" in out
    assert json.loads(run("check demo bad.json --json")[1])["passed"] is False


def test_no_answer_exits_1_and_keeps_the_earlier_output(run, tmp_path):
    run("opf demo --out saved")
    before = (tmp_path / "saved/result.json").read_text()
    status, out, err = run("scopf demo --load-scale 3 --json --out saved")
    assert (status, json.loads(out)["status"]) == (1, "infeasible")
    assert "MW short" in err
    assert (tmp_path / "saved/result.json").read_text() == before


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("opf missing.m", "missing.m: there is no such file"),
        ("opf broken.m --json", "broken.m, line 15"),
        ("opf demo --form socp", "Did you mean 'soc'"),
        ("opf demo --load-scale nan", "load scale"),
        ("opf demo --out broken.m", "output folder"),
        ("scopf demo --contingencies none.csv", "none.csv: cannot be read"),
        ("check demo broken.m", "not JSON"),
    ],
)
def test_bad_input_exits_2_with_one_message(run, tmp_path, line, named):
    (tmp_path / "broken.m").write_text(DEMO_TEXT.replace("\t110\t30", "\tx\t30"))
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert named in err
    assert len(err.splitlines()) == 1


def test_names_from_files_are_not_markup(run, tmp_path):
    (tmp_path / "list.csv").write_text("kind,element,name\nbranch,4,[/bold]\x1b[2J\n")
    out = run("screen demo --rating-scale 0.5 --contingencies list.csv")[1]
    assert "[/bold]" in out
    assert "\x1b" not in out


def test_help_and_info_import_no_solver():
    script = (
        "import sys, relax.cli.main, relax.report.contents, relax.io.cases; print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"casadi", "cvxpy", "matplotlib", "numba", "pandas"} & set(loaded)
