"""The benchmark runner: records, limits, resuming and tables. Nothing here is timed."""

from benchmarks.__main__ import main
from relax.workbench.records import Records


def test_a_run_keeps_failures_and_resumes(tmp_path):
    arguments = ["sdp", "--out", str(tmp_path)]
    path = tmp_path / "quick" / "sdp.jsonl"
    main([*arguments, "--only", "case30", "--memory-limit", "0.001"])
    path.write_text(path.read_text() + '\n{"case": "case5_pj')
    main(arguments)
    records = Records(path).rows
    assert records["case30_ieee"]["failure"] == "memory limit"
    assert 14.5 < records["case5_pjm"]["SOC gap %"] < 14.6
    assert "clarabel" in records["case5_pjm"]["machine"]
    assert r"case5\_pjm" in path.with_suffix(".tex").read_text()
    assert len(path.with_suffix(".csv").read_text().splitlines()) == 3
