"""Setting outages aside, on grids whose answers follow by hand."""

from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import relax
import ucommit
from relax.cli.main import app
from relax.secure.aside.points import SecuringPoints
from tests.grids import bus, case, gen, line, read, text

STIFF = {"r": 0.00001, "x": 0.01}
#: Carries an eleventh of the flow while a stiff line is beside it.
SLACK = {"r": 0.0001, "x": 0.1}
#: Units of 10 and 20 $/MWh each reach 100 MW of load over a stiff and a slack line.
#: Losing branch 1 holds the cheap unit to 40 MW, and losing branch 3 does so to the dear one.
#: Losing branch 2 holds the cheap one to 80 MW. A load of 30 MW hangs on two branches of 20 MW.
RIVALS = text(
    [bus(1, kind=3), bus(2, kind=2), bus(3, 70), bus(4, 30)],
    [gen(1), gen(2)],
    [
        line(1, 3, rating=80, **STIFF),
        line(1, 3, rating=40, **SLACK),
        line(2, 3, rating=200, **STIFF),
        line(2, 3, rating=40, **SLACK),
        *[line(3, 4, rating=20, **STIFF)] * 2,
    ],
)
OPTIONS = {"contingencies": "branches", "unsecurable": "set-aside", "workers": 1}


@pytest.fixture(scope="module")
def rivals():
    return read(RIVALS)


@pytest.fixture(scope="module")
def result(rivals):
    return relax.scopf(rivals, **OPTIONS)


def by_name(result):
    return result.contingencies.set_index("name")


def edited(result, name, **values):
    table = result.contingencies.copy(deep=True)
    (row,) = table.index[table["name"] == name]
    for column, value in values.items():
        table.at[row, column] = value
    return replace(result, contingencies=table)


def test_the_hopeless_and_the_dearer_of_two_rivals_are_set_aside(result):
    table = by_name(result)
    reasons = table.loc[table["set_aside"], "reason"].to_dict()
    assert reasons == {"branch 1": "conflict", "branch 5": "proved", "branch 6": "proved"}
    assert table.loc["branch 1", "conflicts_with"] == ["branch 3"]
    assert ((table["status"] == "secure") == ~table["set_aside"]).all()
    assert (result.status, result.secure) == ("solved", False)


def test_the_objective_and_the_bound_are_those_of_the_kept_outages(result):
    assert result.objective == pytest.approx(80 * 10 + 20 * 20, rel=1e-3)
    assert result.lower_bound <= result.objective


def test_the_binding_outage_has_its_cost_and_its_price(result):
    table = by_name(result)
    # Without it the cheap unit makes 88 MW, and each of those 8 MW saves 10 $/h.
    assert table.loc["branch 2", "security_cost"] == pytest.approx(80, rel=0.02)
    assert table.loc["branch 2", "shadow_price"] == pytest.approx(10, rel=0.02)
    assert table["security_cost"].drop("branch 2").abs().max() < 0.5


def test_the_least_rating_and_shedding_are_found(result):
    amounts = result.remedies.groupby(["contingency", "remedy"])["amount"].sum()
    assert amounts["branch 1", "extra rating"] == pytest.approx(40, abs=0.5)
    assert amounts["branch 5", "extra rating"] == pytest.approx(10, abs=0.1)
    assert amounts["branch 5", "load shedding"] == pytest.approx(10, abs=0.2)
    assert "reactive support" not in amounts["branch 5"]


def test_the_least_reactive_support_is_found():
    buses = [bus(1, kind=3, vm=(1, 1)), bus(2, 0.1, 30, vm=(0.95, 1.05))]
    network = case(buses, [gen(1)], [line(1, 2, r=0.00001, x=0.25)] * 2)
    remedies = relax.scopf(network, **OPTIONS).remedies
    support = remedies.query("contingency == 'branch 1' and remedy == 'reactive support'")
    # At 0.95 pu one line delivers 0.95·0.05/0.25 pu, which is 19 of the 30 Mvar.
    assert support["element"].tolist() == [2]
    assert support["amount"].tolist() == pytest.approx([11], abs=0.3)


def test_the_trade_off_rises_to_the_dispatch(result):
    front = result.trade_off
    assert front["secured"].tolist() == [2, 3]
    assert front["cost"].tolist() == pytest.approx([88 * 10 + 12 * 20, result.cost], rel=1e-3)
    assert len(result.plot.trade_off().lines) > 0


def test_the_summary_and_the_report_open_with_what_was_set_aside(result, tmp_path):
    result.save(tmp_path)
    for page in (str(result), (tmp_path / "report.html").read_text("utf-8")):
        assert page.index("3 of 6 outages") < page.index("proven")


def test_a_saved_result_is_whole_and_verified(rivals, result, tmp_path):
    result.save(tmp_path)
    loaded = relax.load_result(tmp_path)
    for name in ("contingencies", "remedies", "trade_off"):
        assert getattr(loaded, name).equals(getattr(result, name))
    verdict = relax.check(rivals, tmp_path)
    assert verdict.passed and verdict.bound_verified and verdict.conflict_verified


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("branch 5", {"set_aside": False}),
        ("branch 2", {"set_aside": True, "reason": "not found"}),
        ("branch 1", {"reason": "proved"}),
        ("branch 5", {"reason": "conflict"}),
        ("branch 1", {"conflicts_with": ["branch 4"]}),
    ],
)
def test_a_false_statement_about_an_outage_fails_the_check(rivals, result, name, values):
    assert not relax.check(rivals, edited(result, name, **values))


def test_a_remedy_that_is_too_small_fails_the_check(rivals, result):
    halved = result.remedies.assign(amount=result.remedies["amount"] / 2)
    verdict = relax.check(rivals, replace(result, remedies=halved))
    assert len(verdict.violations) == len(halved.groupby(["contingency", "remedy"]))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options",
    [
        {"bound": "none"},
        {"method": "direct"},
        {"method": "ptdf"},
        {"method": "compressed"},
        {"cuts": "keep"},
        {"filter": "violated"},
        {"corrective": {"generators": 1}},
    ],
    ids=str,
)
def test_other_options_set_the_same_outages_aside(rivals, options):
    result = relax.scopf(rivals, **OPTIONS, **options)
    assert by_name(result).query("set_aside").index.tolist() == ["branch 1", "branch 5", "branch 6"]
    assert result.objective == pytest.approx(1200, rel=0.01)
    assert relax.check(rivals, result)


def test_nothing_is_set_aside_where_all_can_be_secured(rivals):
    network = rivals.scale_ratings(2)
    result = relax.scopf(network, **OPTIONS)
    assert result.secure and result.remedies.empty
    assert "none of 6 outages" in str(result)
    assert relax.check(network, result)


def test_a_run_that_is_stopped_at_once_says_so_and_is_true(rivals):
    result = relax.scopf(rivals, **OPTIONS, callback=lambda played: True)
    assert result.status == "interrupted"
    assert relax.check(rivals, result)


@pytest.mark.slow
def test_the_default_points_to_setting_aside_when_penalties_dominate(tmp_path):
    (tmp_path / "rivals.m").write_text(RIVALS)
    command = ["scopf", str(tmp_path / "rivals.m"), "--contingencies", "branches", "--quiet"]
    assert "--unsecurable set-aside" in " ".join(CliRunner().invoke(app, command).output.split())
    aside = CliRunner().invoke(app, [*command, "--unsecurable", "set-aside"])
    assert aside.exit_code == 0 and "3 of 6 outages" in aside.output


@pytest.mark.slow
def test_a_schedule_sets_outages_aside_hour_by_hour(rivals, tmp_path):
    study = ucommit.load(rivals, load=np.array([0.5, 1.0]))
    result = ucommit.solve(study, n_1=True, **OPTIONS)
    assert result.contingencies.groupby("hour")["set_aside"].sum().tolist() == [0, 3]
    assert result.objective == pytest.approx(40 * 10 + 10 * 20 + 1200, rel=2e-3)
    result.save(tmp_path)
    assert ucommit.check(study, tmp_path)
    with pytest.raises(relax.InputError, match="needs n_1"):
        ucommit.solve(study, unsecurable="set-aside")


def test_the_default_penalty_suits_cheap_energy():
    network = read(RIVALS).set_prices({1: 0.1, 2: 0.3})
    result = relax.scopf(network, contingencies="branches", unsecurable="set-aside", bound=None)
    assert result.provenance["options"]["penalty"] == 300 * 0.2
    assert any("The penalty is 60 " in note for note in result.notes)
    assert relax.check(network, result).passed


@pytest.mark.slow
def test_a_conflict_names_only_outages_that_the_checker_finds_insecure(rivals, monkeypatch):
    witness_of = SecuringPoints.securing

    def overstated(points, k):
        """Claim that a witness fails every other outage."""
        witness = witness_of(points, k)
        others = np.setdiff1d(np.arange(6), k)
        return witness and replace(witness, insecure=others, violation=np.ones(len(others)))

    monkeypatch.setattr(SecuringPoints, "securing", overstated)
    result = relax.scopf(rivals, **OPTIONS)
    assert by_name(result).loc["branch 1", "conflicts_with"] == ["branch 3"]
    assert relax.check(rivals, result).passed
