"""Small studies with recourse, and their extensive form as one MILP that shares no model code."""

import cvxpy as cp
import numpy as np
import pandas as pd

import ucommit
from tests.grids import bus, case, gen, line

HOURS = 6
LOST_LOAD = 300.0
BATTERY = {"power_mw": 15, "capacity_mwh": 30, "initial_mwh": 10, "final_mwh": 10}
EFFICIENCY = 0.9
WIND_MW = 90


def drawn(seed, scenarios=4):
    rng = np.random.default_rng(seed)
    return {
        "least": rng.uniform(10, 30, 4),
        "most": rng.uniform(45, 70, 4),
        "price": rng.uniform(10, 50, 4),
        "no_load": rng.uniform(50, 400, 4),
        "start": rng.uniform(0, 500, 4),
        "ramp": rng.uniform(10, 30, 4),
        "up": rng.integers(1, 4, 4),
        "load": rng.uniform(110, 190, HOURS),
        "wind": rng.uniform(0, 1, (scenarios, 1)) * rng.uniform(0.5, 1, (scenarios, HOURS)),
        "probability": rng.dirichlet(np.full(scenarios, 4)),
    }


def study_of(data, has_network=False, **risk):
    units = [gen(1, p_range=own) for own in zip(data["least"], data["most"], strict=True)]
    costs = [[2, 0, 0, 2, *own] for own in zip(data["price"], data["no_load"], strict=True)]
    if has_network:
        network = case([bus(1, kind=3), bus(2, 100, 10)], units, [line(1, 2)] * 2, costs)
    else:
        network = case([bus(1, 100, kind=3)], units, [], costs)
    place = {"bus": len(network.buses)}
    days = np.pad(data["wind"], ((0, 0), (0, 24 - HOURS)))
    history = {"file": pd.DataFrame({"wind": days.ravel()}), "column": "wind"}
    return ucommit.load(
        network,
        load=data["load"] / 100,
        units={
            "generator": [1, 2, 3, 4],
            "name": ["coal", "gas", "oil", "=peat"],
            "startup_cost": data["start"],
            "ramp_up_mw": data["ramp"],
            "ramp_down_mw": data["ramp"],
            "startup_ramp_mw": data["most"],
            "shutdown_ramp_mw": data["most"],
            "min_up_h": data["up"],
            "initial_hours": -5,
        },
        storage=[BATTERY | place | dict.fromkeys(_EFFICIENCIES, EFFICIENCY)],
        renewables=[{"name": "farm", "kind": "wind", "capacity_mw": WIND_MW} | place | history],
        samples={"probabilities": data["probability"].tolist()},
        risk={"model": "recourse", "beta": 0.7, "lost_load_price": LOST_LOAD} | risk,
    )


_EFFICIENCIES = ("charge_efficiency", "discharge_efficiency")


def extensive_form(data, aversion, beta=0.7, fixed=None, more=lambda on, output: []):
    """Return the optimum in $. ``more`` gives further constraints on each scenario."""
    on = cp.Variable((HOURS, 4), boolean=True)
    was = cp.vstack([np.zeros((1, 4)), on[:-1]])
    starts = cp.Variable((HOURS, 4), nonneg=True)
    rules = [starts >= on - was] + ([] if fixed is None else [on == fixed])
    for unit, hours in enumerate(data["up"]):
        for hour in range(HOURS):
            rules += [on[hour : hour + hours, unit] >= on[hour, unit] - was[hour, unit]]

    running = []
    least, most, ramp = (np.tile(data[name], (HOURS, 1)) for name in ("least", "most", "ramp"))
    for wind in data["wind"]:
        output = cp.Variable((HOURS, 4))
        used, shed, charge, discharge = (cp.Variable(HOURS, nonneg=True) for _ in range(4))
        energy = 10 + cp.cumsum(EFFICIENCY * charge - discharge / EFFICIENCY)
        is_charging = cp.Variable(HOURS, boolean=True)
        unlinked = cp.multiply(most[1:], 2 - on[1:] - on[:-1])
        rules += [
            cp.multiply(least, on) <= output,
            output <= cp.multiply(most, on),
            cp.abs(output[1:] - output[:-1]) <= ramp[1:] + unlinked,
            used <= WIND_MW * wind,
            shed <= data["load"],
            charge <= 15 * is_charging,
            discharge <= 15 * (1 - is_charging),
            energy >= 0,
            energy <= 30,
            energy[-1] >= 10,
            cp.sum(output, axis=1) + used + shed + discharge - charge == data["load"],
            *more(on, output),
        ]
        fuel = cp.sum(output @ data["price"] + on @ data["no_load"])
        running.append(fuel + LOST_LOAD * cp.sum(shed))

    costs = cp.hstack(running)
    level = cp.Variable()
    cvar = level + data["probability"] @ cp.pos(costs - level) / (1 - beta)
    risk = (1 - aversion) * data["probability"] @ costs + aversion * cvar
    problem = cp.Problem(cp.Minimize(cp.sum(starts @ data["start"]) + risk), rules)
    return problem.solve("HIGHS", canon_backend="SCIPY", mip_rel_gap=1e-8)
