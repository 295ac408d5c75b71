"""Small PyPSA networks that use many attributes, each held against PyPSA's own optimiser.

``python -m tests.drawn_pypsa START STOP`` compares the networks of those seeds.
"""

import logging
import sys
import warnings

import numpy as np
import pandas as pd
import pypsa

import relax
import ucommit

pypsa.options.general.allow_network_requests = False
for logger in ("pypsa", "linopy"):
    logging.getLogger(logger).setLevel(logging.CRITICAL)

IS_PIECEWISE = hasattr(pypsa.Network().components["Generator"], "piecewise")
BUSES = ["a", "b", "c", "d"]


def optimum(grid):
    """Solve a network with PyPSA, and return its objective, or None if it is infeasible."""
    periods = {"multi_investment_periods": True} if len(grid.investment_periods) else {}
    options = {"output_flag": False, "mip_rel_gap": 1e-6, "threads": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        status, _ = grid.optimize(solver_options=options, progress=False, **periods)
    return grid.objective if status == "ok" else None


def ring(rng, hours=1, rating=(40, 120)):
    """Four buses, each with a load and a dear unit that can always serve it."""
    grid = pypsa.Network()
    grid.set_snapshots(pd.date_range("2030-01-01", periods=hours, freq="h"))
    grid.add("Bus", BUSES, v_nom=220, v_mag_pu_min=0.9, v_mag_pu_max=1.1)
    for k, bus in enumerate(BUSES):
        load = pd.Series(rng.uniform(10, 70, hours), grid.snapshots)
        grid.add("Load", bus, bus=bus, p_set=load)
        grid.add("Generator", f"dear {bus}", bus=bus, control="PV", p_nom=200, marginal_cost=90 + k)
        ends = {"bus0": bus, "bus1": BUSES[k - 1]}
        grid.add("Line", bus, **ends, x=rng.uniform(5, 30), s_nom=rng.uniform(*rating))
    return grid


def unit(grid, rng, name, **attributes):
    usual = {"p_nom": rng.uniform(40, 150), "marginal_cost": rng.uniform(5, 60), "control": "PV"}
    grid.add("Generator", name, bus=rng.choice(BUSES), **usual | attributes)


def link(grid, rng, name, **attributes):
    first, second = rng.choice(BUSES, 2, replace=False)
    grid.add("Link", name, bus0=first, bus1=second, p_nom=rng.uniform(15, 50), **attributes)


def transformer(grid, rng, name, **attributes):
    grid.add("Transformer", name, bus0="a", bus1="c", x=0.05, s_nom=90, **attributes)


def battery_on_its_own_bus(grid, rng, name):
    grid.add("Bus", name, carrier="battery")
    grid.add("Store", name, bus=name, e_nom=60, e_initial=rng.uniform(0, 60))
    grid.add("Link", f"{name} in", bus0="b", bus1=name, p_nom=20, efficiency=0.9)
    grid.add("Link", f"{name} out", bus0=name, bus1="b", p_nom=25, efficiency=0.95)


def line_with(**attributes):
    return lambda grid, rng, name: grid.add("Line", name, bus0="b", bus1="d", x=20, **attributes)


def pieces(rng):
    return dict(zip([0, 0.4, 1], np.sort(rng.uniform(5, 80, 3)), strict=True))


def using(add, **draws):
    """Return what adds an element whose attributes are drawn from ranges, or are as given."""

    def added(grid, rng, name):
        attributes = {k: rng.uniform(*v) if isinstance(v, tuple) else v for k, v in draws.items()}
        add(grid, rng, name, **attributes)

    return added


def storage(grid, rng, name, **attributes):
    usual = {"p_nom": 30, "max_hours": 3, "state_of_charge_initial": rng.uniform(20, 90)}
    grid.add("StorageUnit", name, bus=rng.choice(BUSES), **usual | attributes)


#: By name: what adds it, and the words of the note that may explain a difference, if any may.
OF_ONE_SNAPSHOT = {
    "range": (using(unit, p_min_pu=(0, 0.2), p_max_pu=(0.4, 1)), None),
    "held": (using(unit, p_set=(0, 20)), None),
    "off": (using(unit, active=False), None),
    "sink": (using(unit, sign=-1, marginal_cost=(-95, -30)), None),
    "link": (using(link, efficiency=(0.8, 1), marginal_cost=(0, 5), p_min_pu=-0.5), None),
    "held link": (using(link, p_set=(0, 8)), None),
    "derated": (line_with(s_nom=80, s_max_pu=0.3), None),
    "no capacity": (line_with(s_nom=0), None),
    "angle": (line_with(s_nom=200, v_ang_max=0.3), None),
    "tap": (using(transformer, tap_ratio=(0.9, 1.1), tap_side=1), None),
    "fixed storage": (using(storage, p_set=(0, 15)), None),
    "shift": (using(transformer, phase_shift=(-1, 1)), "phase_shift"),
    "committable": (using(unit, committable=True, p_min_pu=(0.3, 0.9)), "Committable"),
    "energy": (using(unit, e_sum_max=(0, 30)), "e_sum_max"),
    "storage": (storage, "idle without one"),
    "store": (battery_on_its_own_bus, "idle without one"),
    "extendable": (using(unit, p_nom=0, p_nom_extendable=True, capital_cost=(0, 60)), "extended"),
}
if IS_PIECEWISE:
    OF_ONE_SNAPSHOT |= {
        "pieces": (lambda grid, rng, name: unit(grid, rng, name, marginal_cost=pieces(rng)), None),
        "shifter": (using(transformer, phase_shift_min=-2, phase_shift_max=1), None),
        "part load": (using(link, efficiency={0: 1, 0.5: 0.98, 1: 0.8}), "piecewise efficiency"),
    }
#: Once the network is solved these need no note, as its solution has their decisions.
DECIDED = ("committable", "storage", "store", "extendable")


def varying(grid, rng, name):
    unit(grid, rng, name, p_max_pu=pd.Series(rng.random(len(grid.snapshots)), grid.snapshots))


def committed(grid, rng, name, **attributes):
    history = [{"up_time_before": 1}, {"up_time_before": 0, "down_time_before": 1}]
    usual = {"p_min_pu": rng.uniform(0.3, 0.6), "start_up_cost": rng.uniform(0, 2000)}
    unit(grid, rng, name, committable=True, **usual | history[rng.integers(2)] | attributes)


RAMPS = {"ramp_limit_up": (0.4, 0.6), "ramp_limit_down": (0.4, 0.6)}
OF_A_DAY = {
    "wind": (varying, None),
    "stand-by": (using(committed, stand_by_cost=(0, 900), shut_down_cost=(0, 300)), None),
    "times": (using(committed, min_up_time=3, min_down_time=2, p_nom=60), None),
    "ramps": (using(unit, ramp_limit_up=(0.05, 0.3), ramp_limit_down=(0.05, 0.3)), None),
    "starts": (
        using(committed, **RAMPS, ramp_limit_start_up=0.65, ramp_limit_shut_down=0.65),
        None,
    ),
    "battery": (using(storage, efficiency_store=(0.8, 1), efficiency_dispatch=(0.8, 1)), None),
    "store": (battery_on_its_own_bus, None),
    "cycle": (using(storage, cyclic_state_of_charge=True), "cycle"),
    "leak": (using(storage, standing_loss=(0, 0.1)), "standing_loss"),
}


def drawn(grid, rng, features, count):
    """Add some features. Half of the time they are only such as no note may excuse."""
    unit(grid, rng, "cheap")
    may_differ = rng.random() < 0.5
    allowed = [name for name, (_, cause) in features.items() if may_differ or cause is None]
    names = rng.choice(allowed, count, replace=False).tolist()
    for name in names:
        features[name][0](grid, rng, name)
    return {name: features[name][1] for name in names}


def verdict(ours, theirs, causes, tolerance):
    """Say whether two optima are the same. If not, require a note that names a drawn cause."""
    if None in (ours.objective, theirs):
        is_same = ours.objective == theirs
    else:
        is_same = abs(ours.objective - theirs) <= tolerance * max(abs(theirs), 100)
    is_noted = any(cause and cause in note for cause in causes.values() for note in ours.notes)
    assert is_same or is_noted, (ours.objective, theirs, causes, ours.message, ours.notes)
    return "same" if is_same else "noted"


def compare_snapshot(seed):
    """Compare the linear optimum of a network before PyPSA has solved it, and after."""
    rng = np.random.default_rng(seed)
    grid = ring(rng)
    causes = drawn(grid, rng, OF_ONE_SNAPSHOT, 4)
    before = relax.opf(grid, form="dc")
    theirs = optimum(grid)
    first = verdict(before, theirs, causes, 1e-5)
    if theirs is None:
        return first, "infeasible"
    units = grid.generators
    built = units["capital_cost"] @ (units["p_nom_opt"] - units["p_nom"])
    undecided = {name: cause for name, cause in causes.items() if name not in DECIDED}
    return first, verdict(relax.opf(grid, form="dc"), theirs - built, undecided, 1e-5)


def compare_day(seed):
    """Compare a commitment. Its lines lose nothing and never bind, so the exact cost is linear."""
    rng = np.random.default_rng(seed)
    grid = ring(rng, hours=5, rating=(900, 1000))
    causes = drawn(grid, rng, OF_A_DAY, 3)
    study = ucommit.load(grid)
    ours = ucommit.solve(study, target_gap=0.01, workers=1)
    assert ours.objective is None or ucommit.check(study, ours)
    return verdict(ours, optimum(grid), causes, 3e-4)


if __name__ == "__main__":
    for number in range(*map(int, sys.argv[1:])):
        found = compare_day(number) if number % 4 == 3 else compare_snapshot(number)
        print(f"network {number}: {found}", flush=True)
