"""The folder of RTS-GMLC: a small one written here, and the published one against two peers."""

import numpy as np
import pandas as pd
import pytest

import relax
import ucommit
from tests.test_commitment import checked, on_table

THERMAL = {
    "GEN UID": "coal", "Bus ID": 1, "Unit Type": "STEAM", "MW Inj": 60, "MVAR Inj": 0,
    "V Setpoint p.u.": 1, "PMax MW": 100, "PMin MW": 20, "QMax MVAR": 50, "QMin MVAR": -50,
    "Min Down Time Hr": 1.5, "Min Up Time Hr": 2, "Ramp Rate MW/Min": 1,
    "Start Time Cold Hr": 8, "Start Time Warm Hr": 4, "Start Time Hot Hr": 1,
    "Start Heat Cold MBTU": 30, "Start Heat Warm MBTU": 20, "Start Heat Hot MBTU": 10,
    "Non Fuel Start Cost $": 5, "Fuel Price $/MMBTU": 2, "VOM": 1,
    "Output_pct_0": 0.2, "Output_pct_1": 0.6, "Output_pct_2": 1, "Output_pct_3": "NA",
    "HR_avg_0": 12000, "HR_incr_1": 8000, "HR_incr_2": 9000, "HR_incr_3": "NA",
    "Storage Roundtrip Efficiency": 0,
}  # fmt: skip
PASSIVE = THERMAL | {"Bus ID": 2, "PMin MW": 0, "QMax MVAR": 0, "QMin MVAR": 0, "PMax MW": 10}
BUS = {
    "Bus ID": [1, 2], "BaseKV": 138, "Bus Type": ["Ref", "PQ"], "MW Load": [25, 75],
    "MVAR Load": [5, 10], "V Mag": 1, "V Angle": 0, "MW Shunt G": 0, "MVAR Shunt B": 0,
    "Area": 1, "Zone": 11.0,
}  # fmt: skip
BRANCH = {
    "From Bus": [1], "To Bus": 2, "R": 0.01, "X": 0.1, "B": 0, "Cont Rating": 100,
    "LTE Rating": 110, "STE Rating": 120, "Tr Ratio": 0,
}  # fmt: skip
SERIES = [
    ("1", "MW Load"),
    ("farm", "PMax MW"),
    ("river", "PMax MW"),
    ("river", "PMin MW"),
    ("Spin_Up_R1", "Requirement"),
]


@pytest.fixture
def folder(tmp_path):
    times = pd.date_range("2020-02-28", periods=72, freq="h")
    day = np.arange(72) // 24
    tables = {
        "SourceData/bus": BUS,
        "SourceData/branch": BRANCH,
        "SourceData/dc_branch": {"From Bus": [1], "To Bus": 2, "MW Load": 15},
        "SourceData/gen": [
            THERMAL,
            THERMAL | {"GEN UID": "oil", "Fuel Price $/MMBTU": 10},
            PASSIVE | {"GEN UID": "farm", "Unit Type": "WIND"},
            PASSIVE | {"GEN UID": "river", "Unit Type": "HYDRO", "QMax MVAR": 4},
            PASSIVE
            | {"GEN UID": "cell", "Unit Type": "STORAGE", "Storage Roundtrip Efficiency": 81},
        ],
        "SourceData/storage": {
            "GEN UID": ["cell"],
            "Max Volume GWh": 0.03,
            "Initial Volume GWh": 0.01,
        },
        "SourceData/reserves": {"Reserve Product": ["Spin_Up_R1", "Reg_Up"]},
        "SourceData/timeseries_pointers": pd.DataFrame(
            SERIES, columns=["Object", "Parameter"]
        ).assign(Simulation="DAY_AHEAD", **{"Data File": "../SERIES/all.csv"}),
        "Series/all": {"Year": times.year, "Month": times.month, "Day": times.day}
        | {"Period": times.hour + 1, "1": 60 + 10 * day, "farm": 3 * day}
        | {"river": 5, "Spin_Up_R1": 2 + day},
    }
    for name, table in tables.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        pd.DataFrame(table).to_csv(tmp_path / f"{name}.csv", index=False)
    return tmp_path


def test_a_day_has_its_loads_plants_and_reserve(folder):
    study = ucommit.load(folder, day="2020-02-29")
    assert study.network.generators.label.tolist() == ["coal", "oil", "river"]
    assert 100 * study.p_load[5] == pytest.approx([17.5, 52.5])
    assert 100 * study.q_load[5] == pytest.approx([3.5, 7])
    assert 100 * study.reserve == pytest.approx(np.full(24, 3))
    resources = study.resources
    assert 100 * np.r_[resources.lower[0], resources.upper[0]] == pytest.approx([0, 5, 3, 5])
    assert np.ravel(study.network.generators.p_cost[0].points) == pytest.approx(
        [0.2, 480 + 20, 0.6, 1120 + 60, 1.0, 1840 + 100]
    )
    units = study.units
    assert (units.startup_cost[0], *units.cold_starts[:2]) == (25, (0, 4, 45), (0, 8, 65))
    assert (units.min_down[0], units.ramp_up[0], units.must_run.tolist()) == (2, 0.6, [0, 0, 1])
    storage = study.storage
    assert np.r_[storage.capacity, storage.final, storage.charge_efficiency] == pytest.approx(
        [0.3, 0.1, 0.9]
    )
    assert any("left out: Reg_Up" in note for note in study.notes)


def test_a_study_file_chooses_the_hours_and_the_samples(folder):
    keys = 'case = "SourceData"\nday = 2020-02-29\nhours = 3\nwind_samples = 3\n[risk]\nbeta = 0.5'
    (folder / "study.toml").write_text(keys)
    study = ucommit.load(folder / "study.toml")
    assert 100 * study.resources.samples[:, 0, 0] == pytest.approx([0, 3, 6])
    assert on_table(checked(study)).tolist() == [[True, False, True]] * 3


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"day": "2020-03-02"}, "day must be a date from 2020-02-28 to 2020-03-01"),
        ({"day": "2020-03-01", "hours": 25}, "all.csv: '1' does not cover 2020-03-02"),
        ({"wind_samples": 4}, "wind_samples must be at most 3"),
        ({"load": [1.0]}, "takes no key 'load'"),
    ],
)
def test_a_choice_that_the_folder_cannot_meet_is_refused(folder, keys, cause):
    with pytest.raises(relax.InputError, match=cause):
        ucommit.load(folder, **keys)


def test_its_keys_are_refused_for_any_other_case():
    with pytest.raises(relax.InputError, match="'day' is only for the folder of RTS-GMLC"):
        ucommit.load("demo", day="2020-01-01")


@pytest.mark.slow
@pytest.mark.external
def test_the_published_folder_agrees_with_matpower_and_pglib_uc(data):
    study = ucommit.load(data / "rts-gmlc", day="2020-01-27", hours=48)
    network = study.network
    case = relax.load("matpower:case_RTS_GMLC")
    for name in ("from_bus", "to_bus", "r", "x", "tap", "rating"):
        assert getattr(network.branches, name) == pytest.approx(getattr(case.branches, name))
    assert network.dc_lines.p_max == pytest.approx(case.dc_lines.p_max)

    peer = ucommit.load("pglib-uc:rts_gmlc/2020-01-27")
    assert study.p_load.sum(axis=1) == pytest.approx(peer.p_load[:, 0], abs=1e-3)
    assert study.reserve == pytest.approx(peer.reserve, abs=1e-3)
    for name in set(peer.resources.name) - {"212_CSP_1"}:
        ours, theirs = (own.resources for own in (study, peer))
        for limit in ("lower", "upper"):
            assert getattr(ours, limit)[:, ours.name.index(name)] == pytest.approx(
                getattr(theirs, limit)[:, theirs.name.index(name)], abs=1e-4
            )

    def thermal_units(own):
        generators, units = own.network.generators, own.units
        rows = [
            [generators.p_max[k], units.min_up[k], units.min_down[k], units.startup_cost[k]]
            + [sum(lag + cost for row, lag, cost in units.cold_starts if row == k)]
            # The folder gives the nuclear unit no incremental heat rate, and pglib-uc gives it one.
            + [generators.p_cost[k].points[end][1] for end in (0, 0 if units.must_run[k] else -1)]
            for k in np.flatnonzero(generators.p_max > 0)
        ]
        return np.sort(rows, axis=0)

    assert thermal_units(study) == pytest.approx(thermal_units(peer), abs=0.05)


@pytest.mark.slow
@pytest.mark.external
@pytest.mark.parametrize("day", ["2020-04-15", "2020-12-15"])
def test_a_windy_day_of_the_published_folder_has_a_checked_schedule(data, day):
    result = checked(ucommit.load(data / "rts-gmlc", day=day))
    assert result.lower_bound <= result.objective < 1.1 * result.lower_bound


@pytest.mark.external
def test_a_sample_of_wind_has_the_real_time_error_of_the_nearest_day(data):
    series = data / "rts-gmlc"
    forecast, actual = (
        pd.read_csv(next(series.rglob(f"{kind}_wind.csv"))).set_index(["Month", "Day"])[
            "317_WIND_1"
        ]
        for kind in ("DAY_AHEAD", "REAL_TIME")
    )
    error = actual[1, 26].to_numpy().reshape(24, -1).mean(axis=1) - forecast[1, 26].to_numpy()
    resources = ucommit.load(series, day="2020-01-27", wind_errors=2).resources
    column = [resources.name[k] for k in resources.uncertain].index("317_WIND_1")
    expected = (forecast[1, 27].to_numpy() + error).clip(0, 799.1)
    assert 100 * resources.samples[0, :, column] == pytest.approx(expected)


def test_a_rolling_horizon_carries_the_units_and_the_battery_over_midnight(folder):
    found = ucommit.roll(ucommit.load(folder, hours=48), workers=1, target_gap=5)
    second = found.studies[1]
    at_midnight = found.commitment[found.commitment["hour"] == 24]
    assert found.table["first_hour"].tolist() == [1, 25]
    assert 100 * second.units.initial_p == pytest.approx(at_midnight["p_mw"].to_numpy(), abs=1e-4)
    assert 100 * second.storage.initial == pytest.approx(found.storage["energy_mwh"][23])
    assert ucommit.check(second, found.results[1])
