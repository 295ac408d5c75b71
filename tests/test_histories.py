"""Histories as people keep them: their time columns, clocks, gaps and joins."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import relax
import ucommit

START = pd.Timestamp("2031-01-30")


def share_at(times):
    """A value that tells the day and the hour of each time apart."""
    times = pd.DatetimeIndex(times)
    return np.asarray((times.day_of_year % 40 * 24 + times.hour) / 1000)


def hourly(days, start=START, step="h"):
    end = start + pd.Timedelta(days=days)
    times = pd.date_range(start, end, freq=step, inclusive="left")
    return pd.DataFrame({"timestamp": times, "wind": share_at(times)})


def truth(days, start=START, hours=24, first_hour=0):
    """The samples that start so many days after ``start``, in MW."""
    firsts = [start + pd.Timedelta(days=day, hours=first_hour) for day in days]
    return np.array([100 * share_at(pd.date_range(own, periods=hours, freq="h")) for own in firsts])


@pytest.fixture
def study_of(tmp_path):
    def study(*tables, **keys):
        files = [tmp_path / f"farm{k}.csv" for k in range(len(tables))]
        for file, table in zip(files, tables, strict=True):
            file.write_text(table if isinstance(table, str) else table.to_csv(index=False))
        farms = {"bus": 3, "capacity_mw": 100, "file": list(map(str, files)), "column": "wind"}
        return ucommit.load(relax.load("demo"), renewables=farms, **keys)

    return study


def samples(study, farm=0):
    return 100 * study.resources.samples[:, :, farm]


def is_noted(study, text):
    return any(text in note for note in study.notes)


def calendar(times):
    return {"Year": times.year, "Month": times.month, "Day": times.day}


def half_hour(times):
    return 2 * times.hour + times.minute // 30 + 1


LATER = pd.Timedelta(minutes=30)
LAYOUTS = {
    "hour from 0": ("h", lambda t: calendar(t) | {"Hour": t.hour}),
    "hour from 1": ("h", lambda t: calendar(t) | {"Hour": t.hour + 1}),
    "period": ("h", lambda t: calendar(t) | {"Period": t.hour + 1}),
    "five minutes": ("5min", lambda t: calendar(t) | {"Period": 12 * t.hour + t.minute // 5 + 1}),
    "hour and minute": ("30min", lambda t: calendar(t) | {"Hour": t.hour, "Minute": t.minute}),
    "half hours": ("30min", lambda t: {"Settlement Date": t.date, "Period": half_hour(t)}),
    "parts of an hour": ("30min", lambda t: {"date": t.date, "hour": t.hour + t.minute / 60}),
    "date and time": ("h", lambda t: {"Date": t.strftime("%d.%m.%y"), "Time": t.strftime("%H:%M")}),
    "named months": ("h", lambda t: {"When": t.strftime("%a, %B %d, %Y %I:%M %p")}),
    "compact": ("h", lambda t: {"date": t.strftime("%Y%m%d"), "HE": t.hour + 1}),
    "ends": ("30min", lambda t: {"SETTLEMENTDATE": (t + LATER).strftime("%Y/%m/%d %H:%M:%S")}),
    "intervals": (
        "30min",
        lambda t: {"MTU": t.strftime("%d.%m.%Y %H:%M - ") + (t + LATER).strftime("%d.%m.%Y %H:%M")},
    ),
    "a spare hour column": ("h", lambda t: {"timestamp": t, "hour": t.hour + 1}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_joined_by_time_even_newest_first(study_of, layout):
    step, columns = LAYOUTS[layout]
    table = hourly(35, step=step)
    written = pd.DataFrame(columns(pd.DatetimeIndex(table["timestamp"]))).assign(wind=table["wind"])
    study = study_of(written[::-1], hourly(40, START + pd.Timedelta(days=1)))
    assert samples(study, 0) == pytest.approx(truth(range(1, 35)))
    assert samples(study, 1) == pytest.approx(truth(range(1, 35)))
    assert is_noted(study, "34 of the 40")


@pytest.mark.parametrize("mark", ["", "NaN", "#N/A", "-"])
@pytest.mark.parametrize("has_dates", [True, False])
def test_a_missing_value_drops_its_day_from_every_series(study_of, mark, has_dates):
    table = hourly(4).astype({"wind": object})
    table.loc[30, "wind"] = mark
    text = table.to_csv(index=False) if has_dates else "\n".join(["wind", *map(str, table["wind"])])
    study = study_of(hourly(4), text)
    assert samples(study, 0) == pytest.approx(truth([0, 2, 3]))
    assert samples(study, 1) == pytest.approx(truth([0, 2, 3]))
    assert is_noted(study, "2031-01-31" if has_dates else "day 2")


def test_a_missing_half_hour_drops_its_day(study_of):
    assert samples(study_of(hourly(3, step="30min").drop(index=60))) == pytest.approx(truth([0, 2]))


@settings(max_examples=15)
@given(st.sets(st.integers(0, 9), max_size=2), st.integers(0, 3), st.sampled_from([5, 24, 30, 48]))
@example(set(), 1, 24)
def test_no_sample_spans_a_hole(holes, first_hour, hours):
    history = hourly(14).drop(index=[24 * day + 7 for day in holes])
    times = pd.date_range(START + pd.Timedelta(hours=first_hour), periods=hours, freq="h")
    study = ucommit.load(
        relax.load("demo"),
        load={"timestamp": times, "factor": 1.0},
        uncertain_load={"file": history.set_index("timestamp"), "column": "wind", "buses": [4]},
        samples={"stamps_mark": "start"},
    )
    resources = study.resources
    read = 100 * resources.samples[:, :, 0] / resources.expected[:, 0] * resources.scale[:, 0]
    days = np.round((read[:, 0] - truth([0], first_hour=first_hour)[0, 0]) / 2.4).astype(int) % 40
    assert read == pytest.approx(truth(days.tolist(), hours=hours, first_hour=first_hour))
    touched = {day + (first_hour + hour) // 24 for day in days for hour in range(hours)}
    assert not touched & holes
    assert np.all(24 * np.diff(days) >= hours)


def test_stamps_that_could_mark_starts_or_ends_are_refused_beside_a_history(study_of):
    times = pd.date_range(START + pd.Timedelta(hours=1), periods=24, freq="h")
    load = {"timestamp": times, "factor": 1.0}
    with pytest.raises(relax.InputError, match=r"ambiguous.*farm0\.csv.*samples\.stamps_mark"):
        study_of(hourly(3), load=load)
    for mark, days, first_hour in (("end", [0, 1, 2], 0), ("start", [0, 1], 1)):
        study = study_of(hourly(3), load=load, samples={"stamps_mark": mark})
        assert samples(study) == pytest.approx(truth(days, first_hour=first_hour))


def zoned(start, days, zone):
    times = pd.date_range(start, periods=24 * days, freq="h", tz=zone)
    return pd.DataFrame({"timestamp": times, "wind": share_at(times.tz_localize(None))})


@pytest.mark.parametrize(
    ("start", "kept", "note"),
    [("2031-03-28", [0, 1, 3], "missing value"), ("2031-10-24", [0, 1, 2, 3], "clock change")],
)
@pytest.mark.parametrize("has_offsets", [True, False])
def test_utc_and_local_time_meet_across_a_clock_change(study_of, start, kept, note, has_offsets):
    local = zoned(start, 5, "Europe/Berlin")[: 24 * 4 + 6]
    utc = local.assign(timestamp=local["timestamp"].dt.tz_convert("UTC"))
    keys = {}
    if not has_offsets:
        local = local.assign(timestamp=local["timestamp"].dt.tz_localize(None))
        keys = {"samples": {"time_zone": "Europe/Berlin"}}
    study = study_of(utc, local, **keys)
    assert samples(study, 0) == pytest.approx(truth(kept, pd.Timestamp(start)))
    assert samples(study, 1) == pytest.approx(samples(study, 0))
    assert is_noted(study, note)


@pytest.mark.parametrize(("column", "usual", "extra"), [("hour", 24, 1), ("period", 48, 2)])
def test_a_day_that_is_numbered_past_its_end_is_left_out(study_of, column, usual, extra):
    rows = [
        (f"2031-10-{25 + day}", k + 1, 0.1 * (day + 1))
        for day in range(3)
        for k in range(usual + extra * (day == 1))
    ]
    study = study_of(pd.DataFrame(rows, columns=["date", column, "wind"]))
    assert samples(study) == pytest.approx(np.repeat([[10], [30]], 24, axis=1))
    assert is_noted(study, "25 hours is left out: 2031-10-26")


def test_an_order_of_dates_is_noted_or_asked_for(study_of):
    def written(*dates):
        rows = [(date, hour, 0.1 * k) for k, date in enumerate(dates) for hour in range(24)]
        return pd.DataFrame(rows, columns=["date", "hour", "wind"])

    assert is_noted(study_of(written("01/06/2031", "02/06/2031")), "day/month/year")
    either = written("01/02/2031", "02/01/2031")
    with pytest.raises(relax.InputError, match=r"line 2.*samples\.date_order"):
        study_of(either)
    for order, expected in (("dmy", [10, 0]), ("mdy", [0, 10])):
        study = study_of(either, samples={"date_order": order})
        assert samples(study)[:, 0] == pytest.approx(expected)


def test_months_and_days_without_a_year_are_joined_by_those(study_of):
    def without_year(table):
        times = pd.DatetimeIndex(table["timestamp"])
        columns = calendar(times) | {"Hour": times.hour, "wind": table["wind"]}
        return pd.DataFrame(columns).drop(columns="Year")

    later = hourly(4, START + pd.Timedelta(days=1))
    study = study_of(without_year(hourly(4))[::-1], without_year(later))
    assert samples(study, 0) == pytest.approx(truth([1, 2, 3]))
    assert samples(study, 1) == pytest.approx(truth([1, 2, 3]))


@pytest.mark.parametrize("days", [("winter", "summer"), ("30 Apr 2031", "1 Mai 2031")])
def test_days_that_are_not_read_as_dates_keep_their_order(study_of, days):
    rows = [(day, hour, 0.1 * k) for k, day in enumerate(days) for hour in range(24)]
    study = study_of(pd.DataFrame(rows, columns=["day", "hour", "wind"]))
    assert samples(study)[:, 0] == pytest.approx([0, 10])
    assert is_noted(study, "not read as dates")


def test_histories_of_different_years_are_paired_only_if_asked(study_of):
    tables = hourly(3), hourly(3, pd.Timestamp("2029-01-30"))
    with pytest.raises(relax.InputError, match=r"share no sample.*2029-01-30.*pair_in_order"):
        study_of(*tables)
    study = study_of(*tables, samples={"pair_in_order": True})
    assert samples(study, 1) == pytest.approx(truth(range(3)))
    assert is_noted(study, "paired in order")


def edited(row, **cells):
    table = hourly(3).astype({"timestamp": str})
    for column, cell in cells.items():
        table.loc[row, column] = cell
    return table


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (edited(13, timestamp="2031-01-30 12:00:00"), "line 15: this time is there twice"),
        (edited(5, timestamp="2031-02-30 05:00:00"), "line 7: '2031-02-30' is not a date"),
        (edited(5, timestamp="2031-01-30 27:00"), "line 7: .* is not a date with a time of day"),
        (edited(0, timestamp="2031-01-30 00:00Z"), "line 3: this time has no offset"),
        (pd.DataFrame({"hour": np.delete(range(72), 9), "wind": 0.5}), "line 11: hour does not"),
        (pd.DataFrame({"hour": np.arange(6, 78) % 24, "wind": 0.5}), "line 2: hour is not at its"),
        (hourly(1)[:20], "does not cover 24 hours"),
    ],
)
def test_a_history_that_could_be_misread_is_refused(study_of, table, cause):
    with pytest.raises(relax.InputError, match=f"farm0.csv.*{cause}"):
        study_of(table)


DAY = np.linspace(0.5, 1, 24)
HALVES = np.repeat(DAY, 2) + np.tile([-0.01, 0.01], 24)
TIMES = pd.date_range(START, periods=48, freq="30min")


@pytest.mark.parametrize(
    "table",
    [
        {"hour": np.arange(48) / 2, "factor": HALVES},
        {"hour": np.arange(1, 49) / 2, "factor": HALVES},
        {"hour": np.round(np.arange(72) / 3, 2), "factor": np.repeat(DAY, 3)},
        {"timestamp": TIMES[::-1], "factor": HALVES[::-1]},
        calendar(TIMES) | {"Period": half_hour(TIMES), "factor": HALVES},
        pd.DataFrame({"factor": DAY}, index=TIMES[::2]),
    ],
)
def test_a_load_table_gives_hourly_means(demo, table):
    assert ucommit.load(demo, load=table).p_load == pytest.approx(
        ucommit.load(demo, load=DAY).p_load
    )


def test_a_load_table_may_cross_a_clock_change_but_not_a_hole(demo):
    times = pd.date_range("2031-10-26", periods=25, freq="h", tz="Europe/Berlin")
    assert ucommit.load(demo, load={"timestamp": times, "factor": 1}).hours == 25
    with pytest.raises(relax.InputError, match="line 6: the times must follow"):
        ucommit.load(demo, load={"timestamp": times.delete(5), "factor": 1})


def test_an_empty_cost_is_the_cost_of_the_case():
    units = {"generator": [1, 2], "startup_cost": [None, 7.0]}
    assert ucommit.load("pglib:case24_ieee_rts", units=units).units.startup_cost[:3].tolist() == [
        1500,
        7,
        1500,
    ]


@pytest.mark.external
def test_every_day_of_the_published_rts_gmlc_wind_is_a_sample(data, demo):
    file = data / "rts-gmlc/timeseries_data_files/WIND/DAY_AHEAD_wind.csv"
    raw = pd.read_csv(file)["309_WIND_1"].to_numpy().reshape(366, 24)
    farm = {"bus": [3], "capacity_mw": 100, "file": str(file), "column": "309_WIND_1"}
    study = ucommit.load(demo, renewables=farm, samples={"scale_to_peak": True})
    assert samples(study) == pytest.approx(100 * raw / raw.max())


def test_a_leap_day_in_one_history_without_years_shifts_no_other_day(study_of):
    def table(days):
        rows = [(month, day, hour, day / 100) for month, day in days for hour in range(24)]
        return pd.DataFrame(rows, columns=["Month", "Day", "Hour", "wind"])

    march = [(3, 1), (3, 2), (3, 3)]
    study = study_of(table([(2, 29), *march]), table(march))
    assert samples(study, 0)[:, 0] == pytest.approx([1, 2, 3])
    assert samples(study, 1)[:, 0] == pytest.approx([1, 2, 3])
