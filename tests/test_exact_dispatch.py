"""The exact dispatch of a commitment uses the wind and the batteries before it starts a unit."""

import numpy as np
import pytest

import ucommit
from tests.grids import bus, case, gen, line
from tests.test_commitment import checked, on_table, quadratic

METHODS = ["reweighted", "milp", "paper"]


def farm(folder, shares, bus, capacity):
    (folder / "wind.csv").write_text("wind\n" + "".join(f"{share}\n" * 24 for share in shares))
    return {
        "bus": bus,
        "capacity_mw": capacity,
        "file": [str(folder / "wind.csv")],
        "column": "wind",
    }


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", METHODS)
def test_wind_that_only_the_relaxation_can_carry_is_curtailed(tmp_path, method):
    # The SOC model sends power round the ring at will, but two thirds of it take the weak line.
    lines = [line(1, 3, r=0, x=0.01, rating=40), line(1, 2, r=0, x=0.01), line(2, 3, r=0, x=0.01)]
    network = case([bus(1), bus(2), bus(3, 100, kind=3)], [gen(3)], lines, [quadratic(0, 30, 0)])
    study = ucommit.load(network, load=[1.0, 0.9], renewables=farm(tmp_path, [1.0], 1, 150))
    result = checked(study, method=method)
    assert result.resources["p_mw"].to_numpy() == pytest.approx(60, abs=0.05)
    assert result.objective == pytest.approx(30 * (40 + 30), rel=2e-3)


def nearly_enough(**devices):
    """A cheap unit covers the peak but for the losses, which the dc model does not see."""
    network = case(
        [bus(1, kind=3), bus(2, 100, 0)],
        [gen(1, p_range=(0, 100)), gen(2, p_range=(20, 100))],
        [line(1, 2)],
        [quadratic(0.01, 10, 0), quadratic(0, 60, 2000)],
    )
    return ucommit.load(network, load=[0.5, 1.0], **devices)


@pytest.mark.parametrize("method", METHODS)
def test_a_battery_gives_the_last_sliver_of_power(method):
    battery = {"bus": [2], "power_mw": [5], "capacity_mwh": [5]}
    battery |= {"charge_efficiency": [0.7], "discharge_efficiency": [0.7]}
    result = checked(nearly_enough(storage=battery), method=method, form="dc")
    assert not on_table(result)[:, 1].any()
    assert result.storage["p_mw"].iloc[1] > 0.5


@pytest.mark.parametrize("method", METHODS)
def test_uncertain_wind_gives_it_and_is_charged_for_the_risk(tmp_path, method):
    study = nearly_enough(renewables=farm(tmp_path, [0.0, 0.5], 2, 10))
    result = checked(study, method=method, form="dc")
    assert not on_table(result)[:, 1].any()
    sliver = result.resources["p_mw"].sum()
    assert 0.5 < sliver < 1.5
    assert result.breakdown["risk"] == pytest.approx(100 * sliver, rel=1e-4)


@pytest.mark.slow
def test_a_schedule_is_no_dearer_than_a_more_careful_one_at_its_own_risk():
    study = ucommit.load("demo", risk={"beta": 0.5, "weight": 0.25}).with_samples(slice(6))
    bold = checked(study, target_gap=1)
    careful = checked(study.with_risk(beta=0.9), target_gap=1)
    risk = 0.25 * ucommit.evaluate(study, careful, beta=0.5)["cvar"].sum()
    assert bold.objective <= (careful.objective - careful.breakdown["risk"] + risk) * (1 + 1e-3)


def test_no_hour_is_secured_once_the_time_is_up(monkeypatch):
    search = "ucommit.dispatch.secure_hour.limited_scopf"
    monkeypatch.setattr(search, lambda *_: pytest.fail("an hour was secured"))
    result = checked(nearly_enough(), n_1=True, contingencies="generators", time_limit=1e-3)
    assert result.status == "time_limit"
    assert np.isfinite(result.objective)
