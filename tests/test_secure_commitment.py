"""Commitment under N-1 on the exact equations, against enumeration and costs by hand."""

from dataclasses import replace

import numpy as np
import pytest

import relax
import ucommit
from tests.grids import bus, case, gen, line, read
from tests.odd_studies import enumerated
from tests.test_commitment import checked, on_table, quadratic, two_buses
from tests.test_outage_cuts import ring


def pair_of_units(**lines):
    units = [gen(1, p_range=(0, 150)), gen(2, p_range=(0, 150))]
    return two_buses(units, [quadratic(0, 10, 100), quadratic(0, 30, 500)], load=80, **lines)


@pytest.fixture(scope="module")
def spared():
    study = ucommit.load(pair_of_units(), load=[1.0, 0.9])
    return study, checked(study, n_1=True)


def test_a_second_unit_runs_so_that_the_loss_of_the_first_is_no_blackout(spared):
    _, result = spared
    assert on_table(result).all() and result.secure
    assert result.objective == pytest.approx(152 * 10 + 2 * 600, rel=3e-3)
    assert result.gap_percent < 0.3


def test_the_report_says_which_outage_keeps_a_unit_on_and_what_that_costs(spared, tmp_path):
    _, result = spared
    assert result.kept_on[["hour", "generator", "outage"]].to_numpy().tolist() == [
        [1, 2, "generator 1"],
        [2, 2, "generator 1"],
    ]
    assert result.hours["security_cost"].tolist() == pytest.approx([500, 500], abs=1)
    result.save(tmp_path)
    assert "generator 1: 2" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert result.prices["price"].tolist() == pytest.approx([10] * 4, rel=0.02)


def test_a_blackout_that_is_cheaper_than_a_unit_is_charged_and_not_secure():
    study = ucommit.load(pair_of_units(), load=[1.0])
    result = checked(study, n_1=True, penalty=2)
    assert on_table(result).tolist() == [[True, False]]
    assert result.secure is False
    assert result.penalty == pytest.approx(2 * 80)
    assert result.contingencies["blackout_mw"].sum() == pytest.approx(80)
    assert result.lower_bound > result.cost + 0.9 * result.penalty

    table = result.contingencies.assign(status="secure", penalty=0.0, blackout_mw=0.0)
    assert not ucommit.check(study, replace(result, contingencies=table))


def test_load_that_no_commitment_saves_is_not_charged_for():
    network = case(
        [bus(1, kind=3), bus(2, 30)], [gen(1)] * 2, [line(1, 2)], [quadratic(0, 10, 50)] * 2
    )
    result = checked(ucommit.load(network, load=[1.0]), n_1=True, contingencies="branches")
    assert result.secure and result.penalty == 0
    assert result.contingencies["lost_load_mw"].tolist() == pytest.approx([30])


@pytest.mark.parametrize("form", ["soc", "dc"])
def test_a_schedule_is_no_dearer_than_any_commitment_at_its_own_optimum(form):
    units = {"generator": [1, 2, 3, 4], "initial_hours": 1, "startup_cost": 80}
    study = ucommit.load(read(ring()), load=[0.55, 0.75], units=units)
    options = {"contingencies": "all", "penalty": 5000}
    result = checked(study, n_1=True, form=form, **options)
    known = enumerated(study, **options)
    assert result.objective <= known * (1 + 1e-4)
    assert form == "dc" or result.lower_bound <= known


def hopeless():
    """No unit is near the third bus, whose load one line cannot carry. Another unit helps a bit."""
    return case(
        [bus(1, kind=3), bus(2, 60, 10), bus(3, 50, 25)],
        [gen(1, p_range=(0, 200)), gen(2, p_range=(10, 100)), gen(2, p_range=(10, 100))],
        [line(1, 2, rating=70)] * 2 + [line(2, 3, rating=45)] * 2,
        [quadratic(0, 10, 0), quadratic(0, 30, 200), quadratic(0, 35, 300)],
    )


@pytest.fixture(scope="module")
def set_aside():
    study = ucommit.load(hopeless(), load=[0.5, 1.0])
    return study, checked(study, n_1=True, contingencies="branches", unsecurable="set-aside")


def test_outages_that_no_commitment_secures_commit_no_unit(set_aside):
    _, result = set_aside
    aside = result.contingencies[result.contingencies["set_aside"]]
    assert aside["name"].tolist() == ["branch 3 in hour 2", "branch 4 in hour 2"]
    assert set(aside["reason"]) == {"proved"}
    assert on_table(result).tolist() == [[True, False, False], [True, True, False]]
    assert (result.contingencies["status"] != "secure").sum() == 2


def test_the_bound_takes_the_outages_that_are_kept_and_only_those(set_aside):
    study, result = set_aside
    assert result.lower_bound > ucommit.solve(study, workers=1).objective + 200

    table = result.contingencies.assign(set_aside=True)
    assert ucommit.check(study, replace(result, contingencies=table)).bound_verified is False


def test_corrective_controls_reach_the_hours_and_the_check():
    units = [gen(1, p_range=(0, 200)), gen(2, p_range=(10, 100))]
    network = two_buses(units, [quadratic(0, 10, 0), quadratic(0, 30, 200)], rating=70)
    study = ucommit.load(network, load=[1.0])
    options = {"n_1": True, "contingencies": "branches"}
    preventive = checked(study, **options)
    corrective = checked(study, corrective="generators=15", redispatch_price=1, **options)
    assert corrective.secure
    # The dear unit gives 15 MW less, and both units move by that after each of two outages.
    assert preventive.objective - corrective.objective == pytest.approx(15 * 20 - 4 * 15, rel=0.05)
    assert corrective.breakdown["redispatch"] == pytest.approx(4 * 15, rel=0.05)
    assert not ucommit.check(study, replace(corrective, actions=corrective.actions[:0]))

    tolerant = checked(study, overload_tolerance=50, **options)
    assert on_table(tolerant).tolist() == [[True, False]]


def test_the_settings_of_the_hours_are_used_recorded_and_repeated(monkeypatch):
    used = []

    def rule(request):
        used.append(request)
        return request.linearise(request.limits)

    study = ucommit.load(pair_of_units(rating=70), load=[1.0])
    hourly = ucommit.Settings().hourly
    options = {"n_1": True, "contingencies": "branches"}
    assert checked(
        study, settings=ucommit.Settings(hourly=hourly.replace(cuts=rule)), **options
    ).secure
    assert used

    few = hourly.replace(search=relax.SearchSettings(rounds=7))
    first = checked(study, settings=ucommit.Settings(hourly=few), **options)
    again = checked(study, contingencies="branches", strategy=first)
    assert again.provenance["strategy"]["settings"]["hourly"]["search"]["rounds"] == 7
    assert again.objective == first.objective


def test_options_that_would_have_no_effect_are_refused():
    study = ucommit.load(pair_of_units(), load=[1.0])
    with pytest.raises(relax.InputError, match="need n_1"):
        ucommit.solve(study, corrective="generators")
    with pytest.raises(relax.InputError, match="cannot set penalty"):
        ucommit.Settings(hourly=relax.Settings(penalty=10))


def test_one_bus_holds_a_reserve_for_the_loss_of_each_unit():
    costs = [quadratic(0, price, 50) for price in (10, 20, 30)]
    network = case([bus(1, 120, kind=3)], [gen(1, p_range=(0, 100))] * 3, [], costs)
    result = checked(ucommit.load(network, load=[0.5, 1.0]), n_1=True)
    assert on_table(result).sum(axis=1).tolist() == [2, 3]
    assert result.secure and result.gap_percent < 0.01


@pytest.mark.slow
@pytest.mark.external
def test_an_hour_of_rts_gmlc_needs_two_more_units(data):
    study = ucommit.load(data / "rts-gmlc", day="2020-08-12", hours=1, wind_samples=10)
    result = checked(study, n_1=True, unsecurable="set-aside")
    insecure = result.contingencies[result.contingencies["status"] != "secure"]
    assert insecure["element"].tolist() == [10, 51, 89]
    assert np.count_nonzero(on_table(result)) <= 50
    assert result.objective <= 101_000
