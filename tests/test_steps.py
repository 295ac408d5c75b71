"""Steps shorter than an hour, against hourly studies and hand calculation."""

import numpy as np
import pandas as pd
import pytest

import relax
import ucommit
from tests.grids import gen
from tests.test_commitment import checked, on_table, quadratic, two_buses


def cheap_and_dear(**keys):
    units = [gen(1, p_range=(0, 200)), gen(2, p_range=(10, 100))]
    return two_buses(units, [quadratic(0, 10, 0), quadratic(0, 30, 200)], **keys)


def wind_at(minutes):
    """Three days in which each value is the minutes since midnight, over 2000."""
    times = pd.date_range("2020-01-01", periods=3 * 1440 // minutes, freq=f"{minutes}min")
    history = pd.DataFrame({"timestamp": times, "wind": (60 * times.hour + times.minute) / 2000})
    return history.assign(wind=history["wind"] + 0.1 * (times.day - 1))


def with_wind(history, folder, **keys):
    history.to_csv(folder / "wind.csv", index=False)
    farm = {"name": ["w"], "kind": "wind", "bus": 2, "capacity_mw": 100}
    farm |= {"file": str(folder / "wind.csv"), "column": "wind"}
    return ucommit.load(cheap_and_dear(), renewables=farm, **keys)


@pytest.mark.parametrize("minutes", [15, 30])
def test_a_study_that_is_constant_within_its_hours_costs_the_same(tmp_path, minutes):
    keys = {"load": {"hour": [1, 2], "factor": [0.6, 1.0]}, "loss_weight": 5, "risk": {"price": 20}}
    keys["storage"] = {"bus": [2], "power_mw": 10, "capacity_mwh": 8, "initial_mwh": 8}
    hourly, stepped = (
        checked(with_wind(wind_at(60), tmp_path, step_minutes=own, **keys), target_gap=0.01)
        for own in (60, minutes)
    )
    assert len(stepped.hours) == 2 * 60 // minutes
    assert stepped.objective == pytest.approx(hourly.objective, rel=1e-3)
    assert stepped.lower_bound == pytest.approx(hourly.lower_bound, rel=1e-3)
    assert stepped.prices["price"].mean() == pytest.approx(hourly.prices["price"].mean(), rel=0.01)
    assert stepped.buses["price"].tolist() == pytest.approx(
        hourly.buses["price"].tolist(), rel=0.01
    )
    assert sum(f"held for {60 // minutes} steps" in note for note in stepped.notes) == 2


def test_ramps_and_minimum_times_stay_in_hours():
    units = {"generator": [1, 2], "ramp_up_mw": [40, None], "min_up_h": [None, 0.75]}
    units |= {"initial_hours": [5, -5], "initial_mw": [50, 0]}
    study = ucommit.load(cheap_and_dear(), load=[0.5, 0.8, 0.5, 0.5], units=units, step_minutes=15)
    result = checked(study, target_gap=0.01)
    cheap = result.commitment.query("generator == 1")["p_mw"].to_numpy()
    assert cheap[1] - cheap[0] == pytest.approx(10, abs=1e-3)
    assert on_table(result)[:, 1].tolist() == [False, True, True, True]
    assert result.objective == pytest.approx((10 * 190 + 30 * 40 + 3 * 200) / 4, rel=0.01)


def test_the_penalty_for_outages_is_still_by_the_hour():
    network = two_buses([gen(1, p_range=(0, 200))], [quadratic(0, 10, 0)], rating=70)
    hourly, stepped = (
        checked(
            ucommit.load(network, load=[1.0] * (60 // own), step_minutes=own),
            n_1=True,
            contingencies="branches",
        )
        for own in (60, 30)
    )
    assert stepped.penalty == pytest.approx(hourly.penalty, rel=1e-6)
    assert hourly.penalty > 0


@pytest.mark.parametrize(
    ("rows", "first"), [(5, [5, 20, 35, 50]), (15, [0, 15, 30, 45]), (30, [0, 0, 30, 30])]
)
def test_a_history_is_averaged_or_held_to_fit_the_steps(tmp_path, rows, first):
    study = with_wind(wind_at(rows), tmp_path, load=[1.0] * 4, step_minutes=15)
    assert study.resources.samples[:, :, 0] == pytest.approx(
        np.add.outer([0, 0.1, 0.2], np.array(first) / 2000)
    )


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"step_minutes": 25}, "divisor of 60"),
        ({"step_minutes": 15, "load": [1.0] * 6}, "lacks some of its rows"),
        ({"step_minutes": 30, "units": {"generator": [1], "min_up_h": [0.75]}}, "whole steps"),
    ],
)
def test_what_does_not_fit_the_steps_is_refused(keys, cause):
    with pytest.raises(relax.InputError, match=cause):
        ucommit.load(cheap_and_dear(), **keys)
