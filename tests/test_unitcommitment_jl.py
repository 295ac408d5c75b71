"""Instances of UnitCommitment.jl, with answers that are worked out by hand."""

import gzip
import json
from dataclasses import replace

import pytest

import relax
import ucommit
from relax.io import text
from tests.test_commitment import checked, on_table


def thermal(outputs, costs, hours, power, **keys):
    curve = {"Production cost curve (MW)": outputs, "Production cost curve ($)": costs}
    state = {"Initial status (h)": hours, "Initial power (MW)": power}
    return {"Bus": "north", "Type": "Thermal", **curve, **state, **keys}


def instance():
    starts = {"Startup delays (h)": [1, 3], "Startup costs ($)": [100, 700]}
    return {
        "Parameters": {"Version": "0.4", "Time horizon (h)": 3},
        "Buses": {"north": {"Load (MW)": 30}, "south": {"Load (MW)": [40, 100, 40]}},
        "Transmission lines": {
            "tie": {"Source bus": "north", "Target bus": "south", "Susceptance (S)": 20.0}
        },
        "Generators": {
            "coal": thermal([20, 100], [200, 1000], 5, 60),
            "gas": thermal([10, 50], [500, 2100], -2, 0, **starts),
        },
    }


@pytest.fixture
def load(tmp_path):
    def written(data, name="day.json", **keys):
        content = json.dumps(data).encode()
        (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
        return ucommit.load(tmp_path / name, **keys)

    return written


@pytest.mark.parametrize("name", ["day.json", "day.JSON.gz"])
def test_a_warm_start_an_hour_early_beats_a_cold_one(load, name):
    study = load(instance(), name)
    result = checked(study)
    assert study.network.generators.label.tolist() == ["coal", "gas"]
    assert on_table(result)[:, 1].tolist() == [True, True, False]
    assert result.objective == pytest.approx(10 * (60 + 100 + 70) + 500 + 1300 + 100)


def test_profiled_units_and_sensitive_loads_have_their_prices(load):
    data = instance()
    wind = {"Bus": "south", "Type": "Profiled", "Maximum power (MW)": [0, 50, 0], "Cost ($/MW)": 15}
    data["Generators"]["wind"] = wind
    mill = {"Bus": "south", "Demand (MW)": 20, "Revenue ($/MW)": [12, 12, 8]}
    result = checked(load(data | {"Price-sensitive loads": {"mill": mill}}))
    assert result.resources["p_mw"].tolist() == pytest.approx(
        [0, 30, 0, -20, 0, 0, 0, 0, 0], abs=1e-6
    )
    assert result.objective == pytest.approx(10 * (90 + 100 + 70) + 15 * 30 - 12 * 20)


@pytest.mark.parametrize("version", ["0.2", "0.3"])
def test_only_eligible_units_hold_the_reserve(load, version):
    data = instance()
    data["Parameters"] = {"Version": version, "Time (h)": 3}
    if version == "0.2":
        data["Reserves"] = {"Spinning (MW)": 5}
        data["Generators"]["coal"]["Provides spinning reserves?"] = False
    else:
        data["Reserves"] = {"r": {"Type": "Spinning", "Amount (MW)": 5}}
        data["Generators"]["gas"]["Reserve eligibility"] = ["r"]
    result = checked(load(data))
    assert on_table(result).all()
    without = checked(load(instance()))
    assert not ucommit.check(load(data), without)


def test_a_free_unit_whose_range_changes_is_a_renewable(load):
    data = instance()
    data["Generators"]["sun"] = thermal([0, [0, 40, 0]], [0, 0], 1, 0)
    assert checked(load(data)).objective == pytest.approx(10 * (70 + 90 + 70))


def test_a_plain_battery_shifts_energy(load):
    rates = {f"Maximum {way} rate (MW)": 30 for way in ("charge", "discharge")}
    free = {"Charge cost ($/MW)": 0, "Discharge cost ($/MW)": 0}
    battery = {"Bus": "north", "Maximum level (MWh)": 50, **rates, **free}
    result = checked(load(instance() | {"Storage units": {"b": battery}}))
    assert result.objective == pytest.approx(10 * 270)


def test_the_first_format_has_no_version_and_every_unit_holds_its_reserve(load):
    data = instance() | {"Parameters": {"Time (h)": 3}, "Reserves": {"Spinning (MW)": 5}}
    assert checked(load(data)).objective == checked(load(instance())).objective


def test_load_is_shed_where_that_is_cheaper_than_a_start(load):
    data = instance()
    data["Parameters"]["Power balance penalty ($/MW)"] = 40
    result = checked(load(data))
    assert not on_table(result)[:, 1].any()
    assert (result.cost, result.penalty) == pytest.approx((10 * 240, 40 * 30))
    assert result.hours["load_mw"].tolist() == pytest.approx([70, 100, 70])


def test_reserve_may_fall_short_at_its_price(load):
    data = instance()
    data["Buses"]["south"]["Load (MW)"] = 60
    product = {"Type": "spinning", "Amount (MW)": 15, "Shortfall penalty ($/MW)": 20}
    for unit in data["Generators"].values():
        unit["Reserve eligibility"] = ["r"]
    result = checked(load(data | {"Reserves": {"r": product}}))
    assert result.objective == pytest.approx(3 * (90 * 10 + 5 * 20))
    assert result.breakdown["reserve shortfall"] == pytest.approx(300)


def test_half_hours_count_the_times_in_steps_and_the_energy_in_mwh(load):
    data = instance()
    data["Parameters"] = {"Version": "0.4", "Time horizon (h)": 2, "Time step (min)": 30}
    data["Buses"]["south"]["Load (MW)"] = [40, 100, 40, 40]
    data["Generators"]["gas"] |= {"Startup delays (h)": [1, 5], "Minimum uptime (h)": 1}
    result = checked(load(data))
    assert on_table(result)[:, 1].sum() == 2
    assert result.objective == pytest.approx(10 * (60 + 100 + 70 + 70) + 500 + 1300 + 100)

    rates = {f"Maximum {way} rate (MW)": 30 for way in ("charge", "discharge")}
    free = {"Charge cost ($/MW)": 0, "Discharge cost ($/MW)": 0}
    battery = {"Bus": "north", "Maximum level (MWh)": 15, **rates, **free}
    result = checked(load(data | {"Storage units": {"b": battery}}))
    assert result.objective == pytest.approx(10 * 340)
    assert result.storage["energy_mwh"].iloc[0] == pytest.approx(15)


@pytest.mark.parametrize(
    ("status", "on", "objective"),
    [
        ([False, None, None], [False, True, False], 2400 + 1300 + 700),
        ([None, None, True], [True, True, True], 2200 + 2 * 500 + 1300 + 100),
        ([None, False, None], [False, False, False], 2400 + 30 * 1000),
    ],
)
def test_a_commitment_is_fixed_in_some_hours(load, status, on, objective):
    data = instance()
    free = checked(load(data))
    data["Generators"]["gas"]["Commitment status"] = status
    result = checked(load(data))
    assert on_table(result)[:, 1].tolist() == on
    assert result.objective == pytest.approx(objective)
    assert "is not as it is fixed" in repr(ucommit.check(load(data), free))


def test_a_fixed_commitment_that_the_initial_state_forbids_is_refused(load):
    data = instance()
    data["Generators"]["gas"] |= {
        "Commitment status": [True, None, None],
        "Minimum downtime (h)": 3,
    }
    with pytest.raises(relax.InputError, match="gas is fixed in hour 1"):
        ucommit.solve(load(data))


@pytest.mark.parametrize(
    ("keys", "words", "objective"),
    [
        ({"Startup limit (MW)": 5}, "start-up limit", 4200),
        ({"Startup costs ($)": [700, 100]}, "start-up cost", 2400 + 1300 + 700),
        ({"Startup delays (h)": [3, 3]}, "start-up delay", 2400 + 1300 + 100),
        (
            {
                "Production cost curve (MW)": [10, 20, 50],
                "Production cost curve ($)": [500, 900, 930],
            },
            "slope that falls",
            4200,
        ),
    ],
)
def test_its_repairs_are_made_and_named(load, keys, words, objective):
    data = instance()
    data["Generators"]["gas"] |= keys
    study = load(data)
    assert any(words in note and note.endswith("gas.") for note in study.notes)
    assert checked(study).objective == pytest.approx(objective)


def test_a_schedule_of_the_last_release_is_checked_against_the_problem_that_it_solved(load):
    study = load(instance())
    result = checked(study)
    provenance = result.provenance | {"versions": {"acdc-relax": "0.2.0"}}
    breakdown = {name: cost for name, cost in result.breakdown.items() if name != "shedding"}
    older = {"resources": result.resources[:0], "breakdown": breakdown, "certificate": None}
    assert ucommit.check(study, replace(result, provenance=provenance, **older)).passed


def test_all_that_cannot_be_modelled_is_named_and_can_be_left_out(load):
    data = instance() | {"Reserves": {"flex": {"Type": "flexiramp", "Amount (MW)": 3}}}
    data["Transmission lines"]["tie"]["Emergency flow limit (MW)"] = 50
    data["Contingencies"] = {"cut": {"Affected lines": ["tie"]}}
    data["Generators"]["gas"] |= {"Production cost curve ($)": [500, [2100, 2200, 2100]]}
    data["Generators"]["gas"]["Colour"] = "blue"
    with pytest.raises(relax.InputError, match=r"of flex.*lines' of cut.*split.*\$\)' of gas"):
        load(data)
    study = load(data, ignore=["Affected lines", "Amount (MW)", "Production cost curve ($)"])
    assert sum(note.startswith("Left out on request") for note in study.notes) == 3
    assert any("'Colour'" in note for note in study.notes)


@pytest.mark.parametrize(
    ("section", "name", "key", "value"),
    [
        ("Parameters", None, "Time step (min)", 25),
        ("Parameters", None, "Power balance penalty ($/MW)", -1),
        ("Transmission lines", "tie", "Normal flow limit (MW)", -5),
        ("Generators", "gas", "Commitment status", [True, "no", None]),
        ("Parameters", None, "Version", "0.9"),
        ("Buses", "south", "Load (MW)", [1, 2]),
        ("Buses", "south", "Load (MW)", float("nan")),
        ("Generators", "gas", "Bus", "west"),
        ("Generators", "gas", "Initial status (h)", 0),
        ("Generators", "gas", "Initial power (MW)", 10),
        ("Generators", "gas", "Startup costs ($)", [700]),
        ("Generators", "gas", "Production cost curve (MW)", [50, 10]),
        ("Generators", "gas", "Ramp up limit (MW)", "fast"),
        ("Generators", "gas", "Reserve eligibility", ["none"]),
    ],
)
def test_a_bad_value_is_refused_with_its_place(load, section, name, key, value):
    data = instance()
    (data[section][name] if name else data[section])[key] = value
    with pytest.raises(relax.InputError) as refusal:
        load(data)
    assert all(part in str(refusal.value) for part in ("day.json", name or section, key))


def test_damaged_repeated_and_oversized_input_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "day.json.gz"
    whole = gzip.compress(json.dumps(instance()).encode() + b" " * 10_000)
    for content, cause in (
        (whole[:-20], "gzip file is damaged"),
        (b'{"Parameters": 1, "Parameters": 2}', "comes twice"),
    ):
        path.write_bytes(content)
        with pytest.raises(relax.InputError, match=cause):
            ucommit.load(path)
    path.write_bytes(whole)
    monkeypatch.setattr(text, "LARGEST_FILE", 5000)
    with pytest.raises(relax.InputError, match="unpacks to over"):
        ucommit.load(path)
