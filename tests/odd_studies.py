"""Small commitment studies that are legal but odd, each held against enumeration.

``python -m tests.odd_studies START STOP [STEP]`` puts the studies of those seeds through it.
"""

import os
import sys
from dataclasses import replace
from functools import cache
from itertools import groupby, product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import relax
import ucommit
from relax.convex.guard import STRICT
from tests.grids import bus, case, converter, dc_branch, dc_bus, gen, line
from tests.odd_grids import with_emergency_ranges

ODDITIES = ("bare_station", "dead_bus", "empty_island", "emergency_ranges", "wind", "battery")
METHODS = ("reweighted", "milp", "reweighted", "paper")
HOURS = 3
PENALTY = 500.0


def odd_study(seed, tmp, oddities=None):
    """Three units on a ring, with some oddities: by default a random half of them.

    Returns the study, and the same with no battery and no wind. Both may stay idle at no cost, so
    each schedule of the second is one of the first.
    """
    rng = np.random.default_rng(seed)
    has = set(oddities or (name for name in ODDITIES if rng.random() < 0.5))
    network = _grid(rng, has)
    count = len(network.generators)
    load = {"hour": np.arange(HOURS) + 1, "factor": rng.uniform(0.4, 1.5, HOURS)}
    if "empty_island" in has:
        load["bus_22"] = rng.choice([0.0, 0.0, 1.0], HOURS)
    units = {
        "generator": np.arange(count) + 1,
        "startup_cost": rng.uniform(0, 300, count),
        "shutdown_cost": rng.uniform(0, 50, count),
        "min_up_h": rng.integers(1, 3, count),
        "min_down_h": rng.integers(1, 3, count),
        "initial_hours": rng.choice([3, 1, -1, -3], count, p=[0.5, 0.1, 0.1, 0.3]),
    }
    devices = {}
    if "wind" in has:
        history = tmp / "wind.csv"
        history.write_text("\n".join(["wind", *map(str, rng.uniform(0.1, 1, 72))]))
        farm = {"bus": 3, "capacity_mw": rng.uniform(30, 300), "column": "wind"}
        devices["renewables"] = farm | {"file": [str(history)]}
    if "battery" in has:
        devices["storage"] = {"bus": [2], "power_mw": [15], "capacity_mwh": [30]}
    plain = {"load": load, "units": units}
    return ucommit.load(network, **plain, **devices), ucommit.load(network, **plain)


def _grid(rng, has):
    buses = [bus(k + 1, rng.uniform(15, 50), rng.uniform(0, 12), 1 if k else 3) for k in range(3)]
    lines = [
        line(*ends, r=rng.uniform(0, 0.04), rating=rng.choice([0, rng.uniform(35, 90)]))
        for ends in ((1, 2), (2, 3), (3, 1))
    ]
    gens = [
        gen(at, p_range=(rng.choice([0, rng.uniform(5, 25)]), rng.uniform(60, 130)), q_range=q)
        for at, q in ((1, (-60, 80)), (rng.integers(1, 3), (-20, 30)), (3, (-20, 40)))
    ]
    tables = {}
    if "dead_bus" in has:
        buses.append(bus(11, rng.uniform(20, 200), 10, kind=4))
    if "empty_island" in has:
        buses += [bus(21, kind=3), bus(22, 15, 3)]
        lines.append(line(21, 22))
        gens.append(gen(21, p_range=(rng.choice([0, 4]), 40)))
    if "bare_station" in has:
        low = rng.uniform(0.95, 1.02)
        bare = {"transformer": 0, "reactor": 0, "filter": 0, "Vmmin": low, "Vmmax": low + 0.06}
        tables = {
            "busdc": [dc_bus(1), dc_bus(2)],
            "convdc": [converter(1, 1, type_dc=2), converter(2, 3, **bare)],
            "branchdc": [dc_branch(1, 2, rating=40)],
        }
    costs = [
        [2, 0, 0, 3, rng.uniform(0, 0.1), rng.uniform(10, 40), rng.uniform(30, 400)] for _ in gens
    ]
    network = case(buses, gens, lines, costs, **tables)
    return with_emergency_ranges(network, rng) if "emergency_ranges" in has else network


def enumerated(study, **security):
    """The least cost of any commitment. With no ramps, each hour is its own exact problem."""
    units = study.units

    @cache
    def hour_cost(hour, on):
        network = study.network_at(hour + 1)
        load = network.buses.p_load[network.buses.in_service].sum()
        generators = network.generators
        if not generators.p_min[list(on)].sum() <= 1.1 * load <= 1.1 * generators.p_max @ on:
            return np.inf
        running = replace(network, generators=generators.replace(in_service=on))
        return _exact_cost(running, network, security)

    def switching(unit, hours):
        past = [units.initial_hours[unit] > 0] * int(abs(units.initial_hours[unit]))
        runs = [(state, len(list(own))) for state, own in groupby([*past, *hours])][:-1]
        if any(
            length < (units.min_up if state else units.min_down)[unit] for state, length in runs
        ):
            return np.inf
        return sum(
            (units.shutdown_cost if state else units.startup_cost)[unit] for state, _ in runs
        )

    rows = list(product([False, True], repeat=study.hours))
    allowed = [
        {row: cost for row in rows if (cost := switching(unit, row)) < np.inf}
        for unit in range(len(study.network.generators))
    ]
    return min(
        sum(own[row] for own, row in zip(allowed, plan, strict=True))
        + sum(hour_cost(hour, on) for hour, on in enumerate(zip(*plan, strict=True)))
        for plan in product(*allowed)
    )


def _exact_cost(network, all_running, security):
    """The checked cost of an hour's optimal power flow, with the penalties of its outages."""
    try:
        dispatch = relax.opf(network, bound=None)
    except relax.InputError:
        return np.inf
    if not dispatch.ac_feasible:
        return np.inf
    if not security:
        return dispatch.objective
    screened = relax.screen(network, at=dispatch, workers=1, **security)
    if not relax.check(network, screened):
        return np.inf
    return screened.objective + security["penalty"] * savable_mw(screened, all_running)


def savable_mw(screened, all_running):
    """The load that the outages of a dispatch cut off, but would not with every unit running."""
    lost = screened.contingencies.set_index("name")["lost_load_mw"]
    unsavable = relax.screen(all_running, subproblem=False).contingencies.set_index("name")
    return (lost - unsavable["lost_load_mw"]).dropna().clip(lower=0).sum()


def examine(seed, oddities=None):
    """Solve one drawn study, and return its objective, its bound, and what enumeration finds."""
    with TemporaryDirectory() as tmp:
        study, without_devices = odd_study(seed, Path(tmp), oddities)
    outages = ["all", "generators", "branches"][seed // 3 % 3]
    security = {"contingencies": outages, "penalty": PENALTY} if seed % 3 == 0 else {}
    known = float(enumerated(without_devices, **security))
    method = METHODS[seed % len(METHODS)]
    result = ucommit.solve(study, method=method, n_1=bool(security), workers=1, **security)
    if result.objective is None:
        assert known == np.inf, result
    if result.status != "failed":
        verdict = ucommit.check(study, result)
        assert verdict.passed, verdict
        assert not {"lower_bound", "infeasible"} & set(verdict.unverified), verdict
    if result.lower_bound is not None:
        assert result.lower_bound <= known + 1e-6 * abs(known) + 0.01, result
    return result.status, result.objective, result.lower_bound, known


if __name__ == "__main__":
    os.environ[STRICT] = "1"
    for number in range(*map(int, sys.argv[1:])):
        print(f"study {number}:", *examine(number), flush=True)
