"""The benchmark runner: records, limits, resuming and tables. Nothing here is timed."""

import numpy as np

from benchmarks import tables
from benchmarks.__main__ import main
from benchmarks.runner import read_records


def test_a_run_keeps_failures_and_resumes(tmp_path):
    arguments = ["sdp", "--out", str(tmp_path)]
    path = tmp_path / "quick" / "sdp.jsonl"
    main([*arguments, "--only", "case30", "--memory-limit", "0.001"])
    path.write_text(path.read_text() + '\n{"case": "case5_pj')
    main(arguments)
    records = read_records(path)
    assert records["case30_ieee"]["failure"] == "memory limit"
    assert 14.5 < records["case5_pjm"]["SOC gap %"] < 14.6
    assert "clarabel" in records["case5_pjm"]["machine"]
    assert r"case5\_pjm" in path.with_suffix(".tex").read_text()
    assert len(path.with_suffix(".csv").read_text().splitlines()) == 3


def test_a_profile_compares_each_method_with_the_best():
    rows = [
        {"case": "a quick", "s": 1.0, "failure": None},
        {"case": "a slow", "s": 3.0, "failure": None},
        {"case": "b quick", "failure": "time limit"},
        {"case": "b slow", "s": 8.0, "failure": None},
    ]
    assert tables.performance_ratios(rows, "s").to_numpy().tolist() == [[1, 3], [np.inf, 1]]
