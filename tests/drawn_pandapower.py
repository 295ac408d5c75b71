"""Small pandapower networks that use many attributes, each held against pandapower itself.

``python -m tests.drawn_pandapower START STOP`` compares the networks of those seeds.
"""

import logging
import sys
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.contingency import run_contingency
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import relax

logging.getLogger("pandapower").setLevel(logging.CRITICAL)
REACTIVE = {"min_q_mvar": -30, "max_q_mvar": 30}
ACCURATE = dict.fromkeys(("PDIPM_COSTTOL", "PDIPM_GRADTOL", "PDIPM_COMPTOL"), 1e-8)


def ring(rng, has_limits=True):
    """Four buses. A cheap external grid is at the first, and a dear unit at the third."""
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 4, 110, min_vm_pu=0.92, max_vm_pu=1.08)
    wide = {"min_p_mw": -300, "max_p_mw": 300, "min_q_mvar": -200, "max_q_mvar": 200}
    pp.create_ext_grid(net, 0, vm_pu=rng.uniform(1, 1.04), **wide)
    pp.create_poly_cost(net, 0, "ext_grid", 10, cp2_eur_per_mw2=0.01)
    unit(net, rng, bus=2, max_p_mw=120, price=50)
    for k in range(4):
        line = (rng.uniform(10, 30), 0.1, 0.4, 9, rng.uniform(0.2, 0.35))
        pp.create_line_from_parameters(net, k, (k + 1) % 4, *line)
        pp.create_load(net, k, rng.uniform(10, 30), rng.uniform(0, 8))
    if has_limits:
        net.line["max_loading_percent"] = rng.uniform(60, 100, 4)
        net.line["max_loading_percent_nminus1"] = rng.uniform(80, 160, 4)
    return net


def unit(net, rng, bus, price=None, **attributes):
    usual = {"p_mw": 10, "min_p_mw": 0, "max_p_mw": 30, "controllable": True, **REACTIVE}
    index = pp.create_gen(net, bus, vm_pu=1.01, **usual | attributes)
    pp.create_poly_cost(net, index, "gen", price or rng.uniform(5, 60))
    return index


def voltage_limits(net, rng):
    unit(net, rng, 1, min_vm_pu=rng.uniform(0.98, 1.01), max_vm_pu=rng.uniform(1.01, 1.03))


def capability_curve(net, rng):
    index = unit(net, rng, 3, p_mw=rng.uniform(5, 25))
    curve = {"p_mw": [0, 30], "q_min_mvar": [-8, -1], "q_max_mvar": [8, 1]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **curve})
    net.gen.loc[index, ["id_q_capability_characteristic", "curve_style"]] = 0, "straightLineYValues"
    create_q_capability_characteristics_object(net)


def flexible(kind, price, square=0.0):
    def add(net, rng):
        limits = {"min_p_mw": 0, "max_p_mw": 15, "min_q_mvar": 0, "max_q_mvar": 2}
        size = {"max_e_mwh": 10} if kind == "storage" else {}
        create = getattr(pp, f"create_{kind}")
        index = create(net, rng.integers(1, 4), 5, controllable=True, **limits, **size)
        pp.create_poly_cost(net, index, kind, price * rng.uniform(0.5, 2), cp2_eur_per_mw2=square)

    return add


def dc_line(p_mw, loss_mw=0.0, loss_percent=0.0):
    def add(net, rng):
        ends = {f"{k}_q_{end}_mvar": 5 * sign for end in ("from", "to") for k, sign in SIDES}
        pp.create_dcline(net, 1, 3, p_mw, loss_percent, loss_mw, 1.01, 1.01, max_p_mw=20, **ends)

    return add


def transformer(net, rng):
    bus = pp.create_bus(net, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    limit = {"max_loading_percent": rng.uniform(20, 60)} if rng.random() < 0.5 else {}
    pp.create_transformer_from_parameters(net, 1, bus, 25, 110, 20, 0.3, 12, 14, 0.07, **limit)
    unit(net, rng, bus, price=3)


SIDES = (("min", -1), ("max", 1))
#: By name: what adds it, and the words of the note that may explain a difference, if any may.
FEATURES = {
    "voltage limits": (voltage_limits, None),
    "capability curve": (capability_curve, None),
    "sgen": (flexible("sgen", 20), None),
    "load": (flexible("load", -25), None),
    "storage": (flexible("storage", -25), None),
    "transformer": (transformer, None),
    "impedance": (lambda net, rng: pp.create_impedance(net, 0, 2, 0.001, 0.01, 12), None),
    "shunt": (lambda net, rng: pp.create_shunt(net, 1, rng.uniform(-8, 8), 0.2), None),
    "dc line": (dc_line(-3), None),
    "lossy dc line": (dc_line(5, 0.5, 2), "Its losses"),
    "idle dc line": (dc_line(0), "It is idle"),
    "square": (flexible("load", -25, square=0.02), "cp2"),
    "ward": (lambda net, rng: pp.create_xward(net, 3, 2, 1, 1, 1, 1, 20, 1.0), "inner voltage"),
}


def compare(seed):
    """Compare the optimum with that of ``runopp``, and the outages with ``run_contingency``."""
    rng = np.random.default_rng(seed)
    has_limits = seed % 4 > 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net = ring(rng, has_limits)
        allowed = [name for name, (_, cause) in FEATURES.items() if seed % 2 or cause is None]
        names = rng.choice(allowed, 3, replace=False).tolist()
        for name in names:
            FEATURES[name][0](net, rng)
        causes = [FEATURES[name][1] for name in names]
        outages = _compare_outages(net) if has_limits else "no limits"
        return _compare_optimum(net, causes), outages


def _compare_optimum(net, causes):
    ours = relax.opf(net)
    try:
        pp.runopp(net, numba=False, **ACCURATE)
    except pp.OPFNotConverged:
        return "runopp failed"
    is_same = ours.ac_feasible and np.isclose(ours.objective, net.res_cost, 1e-4, 0.02)
    is_noted = any(cause and cause in note for cause in causes for note in ours.notes)
    assert is_same or is_noted, (ours.objective, net.res_cost, ours.message, ours.notes)
    return "same" if is_same else "noted"


def _compare_outages(net):
    """Require the same worst loading of a line, as a share of its limit after an outage."""
    plain = pp.from_json_string(pp.to_json(net))
    plain.trafo["max_loading_percent"] = plain.impedance["max_loading_percent"] = 1e6
    ours = relax.screen(plain, contingencies=[relax.Outage.of("branch", k + 1) for k in range(4)])
    theirs = run_contingency(plain, {"line": {"index": [0, 1, 2, 3]}}, numba=False)["line"]
    worst = np.max(theirs["max_loading_percent"] / net.line["max_loading_percent_nminus1"])
    if np.isclose(ours.contingencies["max_loading_percent"].max(), 100 * worst, 1e-4):
        return "same"
    assert len(net.dcline)
    assert any("run_contingency holds its voltages" in note for note in ours.notes)
    return "noted"


if __name__ == "__main__":
    for number in range(*map(int, sys.argv[1:])):
        print(f"network {number}: {compare(number)}", flush=True)
