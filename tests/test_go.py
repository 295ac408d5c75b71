"""GO Challenge 1: its input, its official score, and its solution files."""

import shutil
import subprocess
import sys

import pytest

import relax

pytestmark = pytest.mark.external


def test_the_score_equals_the_official_evaluators(data):
    verdict = relax.check(data / "go/bus2", data / "go/bus2/sol1.txt")
    assert verdict.passed
    assert (verdict.objective, verdict.cost) == pytest.approx(
        (87932692.739151, 4857.045947), rel=1e-10
    )


@pytest.mark.parametrize("suffix", ["raw", "rop", "inl", "con"])
def test_an_empty_file_is_refused_by_name(data, tmp_path, suffix):
    for path in (data / "go/bus2").glob("case.*"):
        (tmp_path / path.name).write_bytes(b"" if path.suffix[1:] == suffix else path.read_bytes())
    with pytest.raises(relax.InputError, match=f"case.{suffix}"):
        relax.load(tmp_path)


def test_a_hard_violation_fails(data, tmp_path):
    folder = shutil.copytree(data / "go/bus2", tmp_path / "case")
    lines = (folder / "sol1.txt").read_text().splitlines()
    number, _, *rest = lines[2].split(",")
    lines[2] = ",".join([number, "1.5", *rest])
    (folder / "sol1.txt").write_text("\n".join(lines))
    verdict = relax.check(folder, folder / "sol1.txt")
    assert not verdict.passed
    assert "voltage" in str(verdict.violations[0])


@pytest.mark.slow
def test_the_command_writes_files_that_score_as_the_result_says(data, tmp_path):
    command = [sys.executable, "-m", "relax", "scopf", data / "go/bus14", "--out", tmp_path, "-q"]
    subprocess.run(command, check=True, capture_output=True)
    result = relax.load_result(tmp_path)
    scored = relax.check(data / "go/bus14", tmp_path / "solution1.txt")
    assert (scored.passed, scored.contingencies) == (True, 2)
    assert scored.objective == pytest.approx(result.objective, rel=1e-6)
    assert 0 <= result.gap_percent <= 1
    assert relax.check(data / "go/bus14", result)


def test_the_500_bus_case_and_its_dc_grid(data):
    assert relax.opf(data / "go/bus500", bound=None).objective == pytest.approx(27528.2, abs=0.1)
    network = relax.load(data / "go/bus500", dc_grid=data / "scopf/bus500_dc_grid.m")
    assert (len(network.outages), len(network.converters), len(network.dc_branches)) == (
        377,
        10,
        14,
    )
    assert relax.check(network, relax.opf(network, bound=None))
