"""The same call gives the same answer, and a strategy is a value that repeats its run."""

import json
import time

import pytest
from typer.testing import CliRunner

import relax
import ucommit
from relax import InputError, ProofSettings, Settings
from relax.cli.main import app
from relax.run import clock, workers
from relax.secure.strategy import choose_strategy
from tests.grids import read
from tests.repeating import assert_same_run
from tests.test_set_aside import RIVALS
from ucommit.cli import app as commit_app

FEW = [relax.Outage.of("branch", 4), relax.Outage.of("generator", 2)]
BY_CUTS = Settings(
    bound="soc", proof=ProofSettings(explicit_up_to_nodes=0, least_seconds=0.0, usual_effort=0.6)
)


def short_day():
    return ucommit.load(relax.load("demo"), load=[0.6, 1.0, 0.5])


#: All but the third end at a limit on their work, which is where a clock could have a say.
RUNS = {
    "opf": lambda **options: relax.opf(
        "pglib:case3_lmbd__api",
        target_gap=1e-6,
        settings=Settings(proof=ProofSettings(seconds=2.0)),
        **options,
    ),
    "scopf": lambda **options: relax.scopf(contingencies=FEW, settings=BY_CUTS, **options),
    "set-aside": lambda **options: relax.scopf(
        read(RIVALS), contingencies="branches", unsecurable="set-aside", **options
    ),
    "commitment": lambda **options: ucommit.solve(
        short_day(),
        target_gap=1e-3,
        settings=ucommit.Settings(
            effort=ucommit.EffortSettings(
                least_seconds=0.0, branching_effort=0.01, network_effort=0.01
            )
        ),
        **options,
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_neither_the_workers_nor_the_clock_change_a_run(monkeypatch, name):
    usual = RUNS[name](workers=1)
    assert usual.stop_reason in ("stationary", "stalled", "region collapsed", "work limit")
    if name == "scopf":
        assert any("usual share of work" in note for note in usual.notes)
    elif name != "set-aside":
        assert usual.stop_reason == "work limit"
    for module in (clock, workers):
        monkeypatch.setattr(module, "perf_counter", lambda: 1000 * time.perf_counter())
    assert_same_run(RUNS[name](workers=2), usual)


@pytest.mark.slow
def test_a_time_limit_that_is_not_reached_changes_nothing():
    assert_same_run(RUNS["scopf"](time_limit=3600), RUNS["scopf"]())


def test_each_round_records_its_gains_and_the_summary_says_why_it_stopped(demo_scopf):
    rounds = demo_scopf.iterations.query("master == 'ac'").dropna(subset="predicted_gain")
    assert len(rounds)
    before = rounds.objective + rounds.actual_gain
    assert (before - rounds.predicted_gain).tolist() == pytest.approx(
        rounds.master_objective.tolist()
    )
    assert all(abs(demo_scopf.iterations.objective - value).min() < 1e-6 for value in before)
    assert "solved (stationary)" in str(demo_scopf)


def test_every_result_has_a_reason_to_stop(demo, demo_opf):
    assert {relax.power_flow(demo).stop_reason, demo_opf.stop_reason} == {"stationary"}
    options = {"contingencies": FEW, "bound": None}
    assert relax.scopf(demo, callback=lambda step: True, **options).stop_reason == "interrupted"
    assert relax.scopf(demo, time_limit=1e-9, **options).stop_reason == "time limit"
    few = Settings(search=relax.SearchSettings(rounds=1, explicit_passes=0))
    result = relax.scopf(demo, master="ac", settings=few, **options)
    assert (result.status, result.stop_reason) == ("iteration_limit", "work limit")


def steps(nodes, outages, controls=0, **options):
    size = {"nodes": nodes, "outages": outages, "discrete controls": controls}
    return str(choose_strategy(size, Settings(**options)))


@pytest.mark.parametrize(
    ("words", "shown", "absent"),
    [
        ("explicit outage states", steps(400, 10), steps(401, 10)),
        ("filter 'violated'", steps(5000, 4001), steps(5000, 4000)),
        ("narrow their ranges", steps(50, 10, bound="soc"), steps(51, 10, bound="soc")),
        ("narrow SDP states", steps(100, 10), steps(101, 10)),
        ("SDP states", steps(400, 10), steps(401, 10)),
        ("SDP of the intact grid", steps(2500, 10), steps(2501, 10)),
        ("SDP", steps(2501, 10), steps(20, 10, bound="soc")),
        ("Benders loop", steps(50, 10, target_gap=1), steps(50, 10)),
        ("branch on Δ", steps(150, 10, target_gap=1), steps(151, 10, target_gap=1)),
        ("emergency ratings", steps(20, 100), steps(20, 99)),
        ("Round the discrete", steps(20, 10, 1), steps(20, 10)),
        ("without corrective", steps(20, 10, corrective="taps"), steps(20, 10)),
        ("rule 'sparse'", steps(401, 9), steps(400, 9)),
        ("rule 'renew'", steps(401, 9, master="soc"), steps(401, 9, master="ac")),
        (
            "up to 100 rounds",
            steps(1001, 9, unsecurable="set-aside"),
            steps(1000, 9, unsecurable="set-aside"),
        ),
        (
            "each alone",
            steps(400, 9, unsecurable="set-aside"),
            steps(401, 9, unsecurable="set-aside"),
        ),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_each_step_runs_at_the_sizes_that_the_manual_gives(words, shown, absent):
    assert words in shown
    assert words not in absent


@pytest.fixture(scope="module")
def unusual(demo):
    method = relax.Benders(master=relax.Qc(), cuts=relax.KeepEveryCut())
    settings = Settings(search=relax.SearchSettings(accumulating_rounds=2, safeguard_passes=0))
    options = {"corrective": "converters", "penalty": 900, "bound": None}
    return relax.scopf(demo, contingencies=FEW, method=method, settings=settings, **options)


def test_a_strategy_repeats_its_run_from_a_saved_result(demo, unusual, tmp_path):
    unusual.save(tmp_path)
    again = relax.scopf(demo, contingencies=FEW, strategy=tmp_path)
    assert_same_run(again, unusual)
    assert again.provenance["strategy"] == unusual.provenance["strategy"]


def test_a_strategy_is_known_before_the_run_and_a_keyword_overrides_it(demo):
    strategy = relax.scopf_strategy(demo, contingencies=FEW, master="ac", bound=None)
    result = relax.scopf(demo, contingencies=FEW, strategy=strategy)
    assert result.provenance["strategy"]["steps"] == strategy.steps
    changed = relax.scopf(demo, contingencies=FEW, strategy=result, method="direct")
    assert "direct" in set(changed.iterations.master)


def test_a_commitment_repeats_from_its_record():
    study = short_day()
    first = ucommit.solve(study, method="milp", target_gap=5)
    record = json.loads(first.to_json())["provenance"]["strategy"]
    assert record["steps"] == ucommit.solve_strategy(study, method="milp", target_gap=5).steps
    assert_same_run(ucommit.solve(study, strategy=record), first)
    with pytest.raises(InputError, match="no strategy of this problem"):
        relax.scopf(strategy=record)


def test_what_cannot_be_repeated_is_refused(demo_opf, unusual):
    mine = relax.scopf_strategy(filter=lambda candidates: []).to_data()
    with pytest.raises(InputError, match="a part of your own as filter"):
        relax.scopf(strategy=mine)
    with pytest.raises(InputError, match="records no strategy"):
        relax.scopf(strategy=demo_opf)
    with pytest.raises(InputError, match="its own settings"):
        relax.scopf(strategy=unusual, settings=Settings())
    with pytest.raises(InputError, match="must be a Strategy"):
        relax.scopf(strategy=3)


def test_the_commands_show_a_strategy_and_repeat_one(tmp_path):
    run = CliRunner().invoke
    assert "Descend" in run(app, ["scopf", "--show-strategy"]).output
    assert "priority list" in run(commit_app, ["solve", "--show-strategy"]).output
    posed = ["scopf", "-q", "--contingencies", "generators"]
    run(app, [*posed, "--method", "ptdf", "--bound", "none", "--out", str(tmp_path)])
    again = json.loads(run(app, [*posed, "--strategy", str(tmp_path), "--json"]).stdout)
    assert again["provenance"]["options"] == relax.load_result(tmp_path).provenance["options"]


def test_a_warm_start_keeps_its_filter(demo, demo_scopf):
    working = []
    result = relax.scopf(
        demo,
        warm_start=demo_scopf,
        filter="worst",
        bound=None,
        callback=lambda step: working.append(len(step.evaluator.active)),
    )
    assert min(working) < 22
    assert result.secure
    assert result.objective <= demo_scopf.objective * (1 + 1e-6)
