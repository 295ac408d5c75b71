"""Commitment on a dc network, against hand calculation and a program over all states' angles."""

import copy
import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from rich.console import Console

import relax
import ucommit
from relax.report.terminal import print_result
from tests.test_certificates import edited
from tests.test_commitment import checked, on_table
from tests.test_unitcommitment_jl import thermal

NORMAL = "Normal flow limit (MW)"
EMERGENCY = "Emergency flow limit (MW)"


def line(source, target, susceptance=10.0, **keys):
    return {"Source bus": source, "Target bus": target, "Susceptance (S)": susceptance, **keys}


def corridor(**limits):
    """Two equal lines from a unit at 10 $/MWh to a load of 100 MW with a unit at 50."""
    return {
        "Parameters": {"Version": "0.4", "Time horizon (h)": 1},
        "Buses": {"north": {"Load (MW)": 0}, "south": {"Load (MW)": 100}},
        "Generators": {
            "cheap": thermal([0, 200], [0, 2000], 1, 0),
            "dear": thermal([0, 200], [0, 10000], 1, 0, Bus="south"),
        },
        "Transmission lines": {name: line("north", "south", **limits) for name in ("a", "=b")},
        "Contingencies": {"lose a": {"Affected lines": ["a"]}},
    }


def study_of(data, folder, **keys):
    (folder / "day.json").write_text(json.dumps(data))
    return ucommit.load(folder / "day.json", **keys)


@pytest.mark.parametrize(
    ("limits", "sent", "penalty"),
    [
        ({NORMAL: 30}, 60, 0),
        ({NORMAL: 30, EMERGENCY: 45}, 45, 0),
        ({EMERGENCY: 45, "Flow limit penalty ($/MW)": 20}, 100, 55 * 20),
    ],
)
def test_a_limit_holds_or_is_paid_for(tmp_path, limits, sent, penalty):
    result = checked(study_of(corridor(**limits), tmp_path))
    assert result.cost == pytest.approx(10 * sent + 50 * (100 - sent))
    assert result.penalty == pytest.approx(penalty, abs=1e-6)
    assert result.gap_percent < 1e-6
    if EMERGENCY in limits:
        assert result.secure == (not penalty)
        assert "set-aside" not in repr(result)
        row = result.congestion.iloc[0]
        assert (row["line"], row["outage"], row["flow_mw"]) == ("=b", "lose a", pytest.approx(sent))


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    """Without the dear unit, shedding at 1000 $/MW is cheaper than an overflow at 5000."""
    data = corridor(**{EMERGENCY: 45})
    del data["Generators"]["dear"]
    study = study_of(data, tmp_path_factory.mktemp("short"))
    return study, checked(study)


def test_load_is_shed_behind_the_limit_and_the_result_says_so(short, tmp_path, capsys):
    study, result = short
    assert result.objective == pytest.approx(45 * 10 + 55 * 1000)
    assert result.shedding.to_numpy().tolist() == [[1, "south", pytest.approx(55)]]
    print_result(Console(width=200), result)
    printed = capsys.readouterr().out
    assert "DC feasible" in printed and "AC feasible" not in printed
    result.save(tmp_path)
    assert "'=b" in (tmp_path / "congestion.csv").read_text()
    assert ucommit.check(study, tmp_path).bound_verified


@pytest.mark.parametrize(
    ("table", "changes"),
    [
        ("shedding", {"bus": "north"}),
        ("shedding", {"p_mw": 50.0}),
        ("congestion", {"flow_mw": 40.0}),
        ("contingencies", {"status": "violated"}),
    ],
)
def test_an_edited_table_fails_the_check(short, table, changes):
    study, result = short
    assert not ucommit.check(
        study, replace(result, **{table: getattr(result, table).assign(**changes)})
    )


@pytest.mark.parametrize("row", [[0, 1, 0, 1], [0, 9, 1, 1], [1, 1, 1, 1], [0, 1, 1, 0], [0, 1]])
def test_a_certificate_with_another_flow_limit_proves_nothing(short, row):
    study, result = short
    forged = edited(result, lambda proof: proof["nodes"][0]["proof"].update(flows=np.array(row)))
    assert ucommit.check(study, forged).bound_verified is False


def test_limits_can_still_be_left_out_and_n_1_is_refused(tmp_path):
    data = corridor(**{NORMAL: 30})
    assert checked(study_of(data, tmp_path, ignore=[NORMAL])).objective == pytest.approx(1000)
    with pytest.raises(relax.InputError, match="own outages are always studied"):
        ucommit.solve(study_of(data, tmp_path), n_1=True)


def drawn(seed, buses=5, hours=3):
    """A ring with chords, tight limits, units with a minimum, and hours that fix some of them."""
    rng = np.random.default_rng(seed)
    names = [f"b{k}" for k in range(buses)]
    ends = [(k, (k + 1) % buses) for k in range(buses)] + [(0, 2), (3, 1)]
    lines = {
        f"l{k}": line(
            names[i],
            names[j],
            rng.uniform(5, 30),
            **{
                NORMAL: rng.uniform(25, 70, hours).tolist(),
                EMERGENCY: rng.uniform(35, 80),
                "Flow limit penalty ($/MW)": rng.choice([60.0, 5000.0]),
            },
        )
        for k, (i, j) in enumerate(ends)
    }
    units = {}
    for k in range(4):
        least, price = rng.uniform(10, 30), rng.uniform(10, 60)
        keys = {"Bus": rng.choice(names), "Startup costs ($)": [rng.uniform(0, 500)]}
        keys["Commitment status"] = rng.choice([None] * 6 + [True, False], hours).tolist()
        keys["Minimum uptime (h)"] = 1 if False in keys["Commitment status"] else 2
        units[f"g{k}"] = thermal(
            [least, 120], [300 + least * price, 300 + 120 * price], -5, 0, **keys
        )
    wind = {"Bus": names[-1], "Type": "Profiled", "Maximum power (MW)": 40, "Cost ($/MW)": 2}
    return {
        "Parameters": {"Version": "0.4", "Time horizon (h)": hours},
        "Buses": {name: {"Load (MW)": rng.uniform(25, 70, hours).tolist()} for name in names},
        "Generators": units | {"wind": wind},
        "Transmission lines": lines,
        "Contingencies": {f"c{name}": {"Affected lines": [name]} for name in lines},
    }


@pytest.mark.parametrize("seed", range(2))
def test_a_price_is_what_more_load_costs_with_the_commitment_fixed(tmp_path, seed):
    data = drawn(seed)
    result = checked(study_of(data, tmp_path), target_gap=1e-3)
    assert result.prices["price"].round(3).nunique() > 3
    units = [own for own in data["Generators"].values() if own["Type"] == "Thermal"]
    for unit, on in zip(units, on_table(result).T.tolist(), strict=True):
        unit["Commitment status"] = on
    for row in result.prices.iloc[::4].itertuples():
        more = copy.deepcopy(data)
        more["Buses"][row.bus]["Load (MW)"][row.hour - 1] += 0.01
        rise = optimum_by_angles(more) - result.objective
        assert rise / 0.01 == pytest.approx(row.price, rel=1e-3, abs=0.01)


def test_reserve_is_priced_by_the_cheap_power_that_it_displaces(tmp_path):
    data = corridor() | {"Reserves": {"r": {"Type": "spinning", "Amount (MW)": 120}}}
    data["Generators"]["cheap"]["Reserve eligibility"] = ["r"]
    result = checked(study_of(data, tmp_path))
    assert result.prices["price"].tolist() == pytest.approx([50])
    assert result.hours["reserve_price"].tolist() == pytest.approx([50 - 10])


def test_an_ac_schedule_has_the_prices_of_each_hours_optimum(demo):
    study = ucommit.load(demo, load=[0.9, 1.0])
    result = checked(study)
    on = on_table(result)[1]
    alone = relax.opf(study.network_with(1, on, np.zeros(0), np.zeros(0)), bound=None)
    late = result.prices[result.prices["hour"] == 2]
    assert late["bus"].tolist()[-1] == "dc 3"
    expected = np.r_[alone.buses["price"], alone.dc_buses["price"]]
    assert late["price"].to_numpy() == pytest.approx(expected, rel=1e-3)


def optimum_by_angles(data):
    """State every outage with its own angles, in MW, and give the whole to a solver."""
    names = list(data["Buses"])
    load = np.array([own["Load (MW)"] for own in data["Buses"].values()])
    hours = load.shape[1]
    shed = cp.Variable(load.shape, nonneg=True)
    cost = 1000 * cp.sum(shed)
    limits = [shed <= load]
    injection = shed - load
    for unit in data["Generators"].values():
        p = cp.Variable(hours, nonneg=True)
        injection += cp.outer(1.0 * np.equal(names, unit["Bus"]), p)
        if unit["Type"] == "Profiled":
            limits.append(p <= unit["Maximum power (MW)"])
            cost += unit["Cost ($/MW)"] * cp.sum(p)
            continue
        on = cp.Variable(hours, boolean=True)
        start = cp.pos(on - cp.hstack([0, on[:-1]]))
        (least, most), (first, last) = (unit[f"Production cost curve ({k})"] for k in ("MW", "$"))
        limits += [p >= least * on, p <= most * on]
        limits += [
            on[k] == own for k, own in enumerate(unit["Commitment status"]) if own is not None
        ]
        limits += [start[:-1] <= on[1:]] * (unit["Minimum uptime (h)"] == 2)
        cost += cp.sum(first * on + (last - first) / (most - least) * (p - least * on))
        cost += unit["Startup costs ($)"][0] * cp.sum(start)

    lines = list(data["Transmission lines"].values())
    ends = [[np.equal(names, own[f"{end} bus"]) for own in lines] for end in ("Source", "Target")]
    incidence = 1.0 * np.array(ends[0]) - ends[1]
    overflow = cp.Variable((len(lines), hours), nonneg=True)
    cost += cp.sum(np.array([own["Flow limit penalty ($/MW)"] for own in lines]) @ overflow)
    for lost in range(-1, len(lines)):
        susceptance = [own["Susceptance (S)"] * (k != lost) for k, own in enumerate(lines)]
        flow = np.diag(susceptance) @ incidence @ cp.Variable(load.shape)
        most = np.array([own[NORMAL] if lost < 0 else [own[EMERGENCY]] * hours for own in lines])
        limits += [
            incidence.T @ flow == injection,
            flow <= most + overflow,
            -flow <= most + overflow,
        ]
    return cp.Problem(cp.Minimize(cost), limits).solve(cp.HIGHS, mip_rel_gap=1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["reweighted", "milp"])
@pytest.mark.parametrize("seed", range(10))
def test_the_optimum_is_that_of_all_states_at_once(tmp_path, seed, method):
    data = drawn(seed)
    optimum = optimum_by_angles(data)
    result = checked(study_of(data, tmp_path), method=method, target_gap=1e-3)
    assert result.lower_bound <= optimum * (1 + 1e-6)
    assert result.objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.external
@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("v0.2-case14", 367_224),
        pytest.param("case118-2017-02-01", 5_766_283.50, marks=pytest.mark.slow),
        pytest.param("case1354pegase-2017-02-01", 19_112_529.57, marks=pytest.mark.slow),
    ],
)
def test_published_instances_cost_what_their_authors_report(data, name, cost):
    result = checked(ucommit.load(data / "ucjl" / f"{name}.json.gz"), target_gap=0.1)
    assert result.objective == pytest.approx(cost, rel=1e-3)
