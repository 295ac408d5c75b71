"""Comparisons, sweeps and benchmarks, as a researcher runs them. Nothing here is timed."""

import os
import sys
import time

import numpy as np
import pandas as pd
import pytest

import relax
from relax.cli.main import main
from relax.workbench.case_sets import named_cases
from relax.workbench.identity import identity
from relax.workbench.profiles import performance_ratios
from relax.workbench.tables import tabular
from tests.grids import bus, case, gen, line


def corridor():
    """Cheap power behind two lines of 60 MW, and a load at the end of a spur."""
    buses = [bus(1, kind=3), bus(2, 100), bus(3, 10)]
    lines = [line(1, 2, rating=60), line(1, 2, rating=60), line(2, 3)]
    costs = [[2, 0, 0, 2, price, 0] for price in (10, 50)]
    return case(buses, [gen(1), gen(2)], lines, costs)


def stronger(network):
    branches = network.branches
    return network.add_branch(1, 2, r_pu=branches.r[0], x_pu=branches.x[0], rating_mva=60)


def test_a_saving_lies_in_its_proven_range_and_is_as_by_hand(tmp_path):
    base = corridor()
    found = relax.compare({"=base": base, "<b>line": stronger(base)}, contingencies="branches")
    row = found.table.loc["<b>line"]
    # With one line out, 60 MW get through before, and all 110 MW afterwards.
    assert row["saving"] == pytest.approx(50 * 40, rel=0.03)
    assert 0 < row["saving_at_least"] <= row["saving"] <= row["saving_at_most"]
    assert "branch 4" in set(found.results["<b>line"].contingencies["name"])

    found.save(tmp_path)
    assert "<b>line" not in (tmp_path / "comparison.html").read_text()
    assert "'=base" in (tmp_path / "comparison.csv").read_text()
    assert relax.check(tmp_path / "design-2").bound_verified


def test_an_outage_that_only_one_design_secures_counts_for_neither():
    buses = [bus(1, kind=3), bus(2, 100)]
    base = case(buses, [gen(1)], [line(1, 2, rating=70)] * 2, [[2, 0, 0, 2, 10, 0]])
    found = relax.compare({"base": base, "line": stronger(base)}, contingencies="branches")
    assert found.left_out.to_numpy().tolist() == [[f"branch {k}", "line", "base"] for k in (1, 2)]
    assert found.results["base"].contingencies.empty
    assert abs(found.table["saving"]["line"]) < 10
    assert "Only line secured" in repr(found)


def test_designs_of_different_grids_are_refused():
    with pytest.raises(relax.InputError, match="at other buses"):
        relax.compare({"a": "matpower:case9", "b": "matpower:case14"})
    with pytest.raises(relax.InputError, match="two designs"):
        relax.compare({"a": "demo"})


def test_a_sweep_equals_its_runs_and_resumes(tmp_path, monkeypatch):
    network = relax.load("matpower:case9")
    values = [0.8, 1.0, 9.0, 1.1]
    found = relax.sweep(network.scale_load, values, out=tmp_path, workers=1)
    alone = [relax.opf(network.scale_load(value)).objective or np.nan for value in values]
    assert found.table["objective"].tolist() == pytest.approx(alone, rel=1e-6, nan_ok=True)
    assert found.table["status"][2] == "infeasible"
    assert "Started from an earlier result." in found.results[1].notes
    assert found.plot().get_xlabel() == "Value"

    again = relax.sweep(network.scale_load, [1.0, 1.2], out=tmp_path, workers=1)
    assert again.table["seconds"][0] == found.table["seconds"][1]
    other = relax.sweep(network.scale_load, [1.0], out=tmp_path, objective="losses")
    assert other.table["objective"][0] < 10


@pytest.mark.slow
def test_a_sweep_does_not_depend_on_the_workers(demo):
    def linked(rating):
        return demo.add_hvdc_link(2, 7, rating_mw=rating) if rating else demo

    options = {"problem": "scopf", "contingencies": "generators", "bound": None}
    one, two = (relax.sweep(linked, range(0, 120, 20), workers=k, **options) for k in (1, 2))
    assert one.table["objective"].tolist() == two.table["objective"].tolist()


def test_a_benchmark_keeps_failures_obeys_its_limits_and_resumes(tmp_path):
    def own(model, circuit, drawn):
        return relax.Soc().add(model, circuit, drawn)

    methods = {
        "soc": "soc-textbook",
        "mine_50%": own,
        "slow": lambda network: time.sleep(600),
        "faulty": lambda network: 1 / 0,
        "dies": lambda network: os._exit(1),
    }
    found = relax.benchmark("pglib:case5_pjm", methods, time_limit=4, out=tmp_path)
    table = found.table.set_index("method")
    assert table["gap_percent"]["soc"] == pytest.approx(14.55, abs=0.01)
    assert np.isnan(table["lower_bound"]["mine_50%"])
    assert table["gap_percent"]["mine_50%"] == pytest.approx(14.55, abs=0.02)
    assert table["failure"].tolist()[2:] == [
        "time limit",
        "ZeroDivisionError: division by zero",
        "its process died",
    ]
    assert r"mine\_50\% conditional gap" in (tmp_path / "benchmark.tex").read_text()

    again = relax.benchmark("pglib:case5_pjm", methods, time_limit=4, out=tmp_path)
    pd.testing.assert_frame_equal(again.table, found.table)


def test_a_benchmark_replaces_no_file_of_the_users(tmp_path):
    for name in ("records.jsonl", "benchmark.tex"):
        (tmp_path / name / name).parent.mkdir()
        (tmp_path / name / name).write_text("mine")
        with pytest.raises(relax.InputError, match="did not write"):
            relax.benchmark("demo", ["soc"], out=tmp_path / name)
        assert (tmp_path / name / name).read_text() == "mine"


@pytest.mark.slow
def test_the_command_runs_a_relaxation_from_a_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = "import relax\ndef own(m, c, d):\n    return relax.Sdp().add(m, c, d)\n"
    (tmp_path / "mine.py").write_text(text)
    line = "relax bench pglib:case5_pjm --method sdp-textbook,mine.py:own --out table"
    monkeypatch.setattr(sys, "argv", line.split())
    with pytest.raises(SystemExit) as stop:
        main()
    assert not stop.value.code
    assert "5.22" in capsys.readouterr().out
    assert pd.read_csv("table/benchmark.csv")["gap_percent"][1] < 0.2


def test_a_changed_function_is_another_run():
    def scaled(factor):
        return lambda network: network.scale_load(factor)

    assert identity(scaled(1)) == identity(scaled(1)) != identity(scaled(2))
    assert identity(lambda x: x + 1) != identity(lambda x: x + 2)


def test_the_sets_have_pglibs_cases():
    assert len(named_cases("pglib-small")) == 10
    assert len(named_cases(["pglib-medium", "pglib-medium-api", "pglib-medium-sad"])) == 54
    with pytest.raises(relax.InputError, match="Did you mean 'pglib-small'"):
        named_cases("pglib-smal")


def test_a_profile_compares_each_method_with_the_best():
    figures = pd.DataFrame({"quick": [1.0, np.nan], "slow": [3.0, 8.0]})
    assert performance_ratios(figures).to_numpy().tolist() == [[1, 3], [np.inf, 1]]


def test_text_stays_text_in_latex():
    body = tabular([["case"], [r"[\input{x}~^"]]).splitlines()[4]
    assert body == r"{[}\textbackslash{}input\{x\}\textasciitilde{}\textasciicircum{} \\"
