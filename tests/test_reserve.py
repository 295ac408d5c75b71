"""Spinning reserve within ramps, against pglib-uc's formulation written out for HiGHS."""

import json

import cvxpy as cp
import numpy as np
import pytest

import relax
import ucommit
from tests.grids import bus, case, gen, line
from tests.test_commitment import checked, on_table, quadratic

HOURS = 4


def instance(seed):
    rng = np.random.default_rng(seed)
    units = {}
    for k, is_on in enumerate([1, 1, 0, 0]):
        least, most = int(rng.integers(10, 25)), int(rng.integers(80, 120))
        price = 10 * (k + 1)
        units[f"unit {k}"] = {
            "must_run": 0,
            "power_output_minimum": least,
            "power_output_maximum": most,
            "ramp_up_limit": int(rng.integers(15, 40)),
            "ramp_down_limit": int(rng.integers(30, 60)),
            "ramp_startup_limit": least + int(rng.integers(20, 50)),
            "ramp_shutdown_limit": least + int(rng.integers(20, 50)),
            "time_up_minimum": 1,
            "time_down_minimum": 1,
            "power_output_t0": 55 * is_on,
            "unit_on_t0": is_on,
            "time_up_t0": is_on,
            "time_down_t0": 1 - is_on,
            "startup": [{"lag": 1, "cost": 50.0}],
            "piecewise_production": [{"mw": p, "cost": 40 + price * p} for p in (least, most)],
        }
    return {
        "time_periods": HOURS,
        "demand": rng.integers(100, 140, HOURS).tolist(),
        "reserves": rng.integers(35, 60, HOURS).tolist(),
        "thermal_generators": units,
    }


def optimum(data):
    """In the published variables: ``p`` is the output above the minimum."""
    rules, cost, supply, reserve = [], 0, 0, 0
    for unit in data["thermal_generators"].values():
        least, most = unit["power_output_minimum"], unit["power_output_maximum"]
        u, v, w = (cp.Variable(HOURS, boolean=True) for _ in range(3))
        p, r = (cp.Variable(HOURS, nonneg=True) for _ in range(2))
        first = unit["unit_on_t0"] * (unit["power_output_t0"] - least)
        before = cp.hstack([first, p[:-1]])
        at_start, at_stop = (
            max(most - unit[f"ramp_{k}_limit"], 0) for k in ("startup", "shutdown")
        )
        rules += [
            u - cp.hstack([unit["unit_on_t0"], u[:-1]]) == v - w,
            v + w <= 1,
            p + r <= (most - least) * u - at_start * v,
            (p + r)[:-1] <= (most - least) * u[:-1] - at_stop * w[1:],
            first <= unit["unit_on_t0"] * (most - least) - at_stop * w[0],
            p + r - before <= unit["ramp_up_limit"],
            before - p <= unit["ramp_down_limit"],
        ]
        low, high = (point["cost"] for point in unit["piecewise_production"])
        cost += cp.sum(low * u + (high - low) / (most - least) * p + 50 * v)
        supply += p + least * u
        reserve += r
    rules += [supply == data["demand"], reserve >= data["reserves"]]
    return cp.Problem(cp.Minimize(cost), rules).solve(cp.HIGHS, mip_rel_gap=1e-9)


def study_of(data, folder):
    (folder / "day.json").write_text(json.dumps(data))
    return ucommit.load(folder / "day.json")


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(3))
def test_the_schedule_and_its_bound_enclose_the_optimum_of_pglib_uc(tmp_path, seed):
    data = instance(seed)
    best = optimum(data)
    assert best > 1.01 * optimum(data | {"reserves": [0] * HOURS})
    result = checked(study_of(data, tmp_path))
    assert result.lower_bound <= best * (1 + 1e-7)
    assert best * (1 - 1e-6) <= result.objective
    exact = checked(study_of(data, tmp_path), method="milp")
    assert exact.objective == pytest.approx(best, rel=1e-3)


def slow_unit(**keys):
    """A cheap unit that ramps by 10 MW an hour, and a dear one, behind a lossy line."""
    network = case(
        [bus(1, kind=3), bus(2, 100)],
        [gen(1, p_range=(10, 300)), gen(1, p_range=(10, 100))],
        [line(1, 2, r=0.03)],
        gencost=[quadratic(0, 10, 0), quadratic(0, 50, 100)],
    )
    units = {"generator": [1], "ramp_up_mw": 10, "initial_mw": 103}
    return ucommit.load(network, load=[1.0, 1.0], units=units, **keys)


def test_the_checker_counts_no_capacity_beyond_a_ramp():
    alone = checked(slow_unit())
    assert not on_table(alone)[:, 1].any()
    verdict = ucommit.check(slow_unit(reserve=40), alone)
    assert [own.element for own in verdict.violations][:2] == ["reserve"] * 2
    assert verdict.violations[1].amount == pytest.approx(30, abs=1e-3)


@pytest.mark.parametrize("form", ["soc", "dc"])
def test_reserve_holds_with_the_exact_losses_even_if_the_plan_has_none(form):
    # Without losses the cheap unit seems to have 13 MW to spare in the first hour.
    result = checked(slow_unit(reserve=[12, 0]), form=form)
    assert on_table(result)[:, 1].tolist() == [True, False]


def test_reserve_is_given_in_mw_by_hour_or_as_a_part_of_the_load():
    for given, expected in ((20, [20, 20]), ([5, 7.5], [5, 7.5]), ("10 %", [10, 10])):
        assert 100 * slow_unit(reserve=given).reserve == pytest.approx(expected)
    study = ucommit.load("demo", reserve="10%")
    load = study.network_at(3).buses.p_load.sum() + study.resources.expected[2, :2].sum()
    assert study.reserve[2] == pytest.approx(0.1 * load)
    for wrong in (-1, [1], "much", True, [[1, 2]], [1, float("nan")]):
        with pytest.raises(relax.InputError, match="reserve must be MW"):
            slow_unit(reserve=wrong)
