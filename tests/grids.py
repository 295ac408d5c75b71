"""Small cases, written as MATPOWER text so that every test also goes through the reader."""

from dataclasses import replace
from importlib import resources

import numpy as np

from relax.circuit.expansion import expand
from relax.circuit.response import Policy
from relax.contingency.evaluation import ContingencyEvaluator
from relax.contingency.solver import OutageSolver
from relax.io.contingencies import select_outages
from relax.io.matlab import interpret
from relax.io.matpower import read_matpower
from relax.run.clock import Clock
from relax.run.workers import Workers

DEMO_TEXT = resources.files("relax.io").joinpath("demo.m").read_text()

_CONVERTER = {
    "busdc_i": 1,
    "busac_i": 1,
    "type_dc": 1,
    "type_ac": 1,
    "P_g": 0,
    "Q_g": 0,
    "islcc": 0,
    "Vtar": 1,
    "rtf": 0.002,
    "xtf": 0.05,
    "transformer": 1,
    "tm": 1,
    "bf": 0.04,
    "filter": 1,
    "rc": 0.001,
    "xc": 0.06,
    "reactor": 1,
    "basekVac": 300,
    "Vmmax": 1.2,
    "Vmmin": 0.8,
    "Imax": 3,
    "status": 1,
    "LossA": 0.5,
    "LossB": 1,
    "LossCrec": 3,
    "LossCinv": 3,
    "droop": 0.05,
    "Pdcset": 0,
    "Vdcset": 1,
    "dVdcset": 0,
    "Pacmax": 100,
    "Pacmin": -100,
    "Qacmax": 60,
    "Qacmin": -60,
    "Pacset": 0,
    "acq_droop": 0,
    "kq_droop": 0,
}


def bus(number, load=0, q=0, kind=1, g=0, b=0, vm=(0.9, 1.1)):
    return [number, kind, load, q, g, b, 1, 1, 0, 220, 1, vm[1], vm[0]]


def gen(at, p=0, p_range=(0, 300), q_range=(-200, 200), vm=1, apf=0, status=1):
    return [
        at,
        p,
        0,
        q_range[1],
        q_range[0],
        vm,
        100,
        status,
        p_range[1],
        p_range[0],
        *[0] * 10,
        apf,
    ]


def line(a, b, r=0.01, x=0.1, charging=0, rating=0, rate_c=0, tap=0, shift=0, angle=360, status=1):
    return [a, b, r, x, charging, rating, 0, rate_c, tap, shift, status, -angle, angle]


def linear(price):
    return [2, 0, 0, 2, price, 0]


def converter(dc, ac, **changes):
    return list((_CONVERTER | {"busdc_i": dc, "busac_i": ac} | changes).values())


def dc_bus(number, load=0):
    return [number, 1, load, 1, 300, 1.1, 0.9, 0]


def dc_branch(a, b, r=0.02, rating=0):
    return [a, b, r, 0, 0, rating, 0, 0, 1]


def dc_gen(at, p=0, p_max=100, control=1, droop=0.05, price=5):
    return [at, p, 1, 100, 1, p_max, 0, control, droop, 0, price, 0]


def dc_line(a, b, p=0, p_range=(0, 80), q=30, loss=(1, 0.02)):
    return [a, b, 1, p, 0, 0, 0, 1, 1, *p_range, -q, q, -q, q, *loss]


def text(buses, gens, lines, costs=None, extra="", **tables):
    costs = costs or [linear(10 * (k + 1)) for k in range(len(gens))]
    parts = ["function mpc = small", "mpc.baseMVA = 100;"]
    for name, rows in (
        {"bus": buses, "gen": gens, "branch": lines, "gencost": costs} | tables
    ).items():
        if name == "convdc":
            parts.append("%column_names% " + " ".join(_CONVERTER))
        parts += [f"mpc.{name} = [", *(" ".join(map(str, row)) + ";" for row in rows), "];"]
    return "\n".join([*parts, extra])


def read(source):
    return read_matpower(source.encode(), "small.m")


def case(*args, **kwargs):
    return read(text(*args, **kwargs))


def with_extra_load(network, row, mw, table="buses"):
    buses = getattr(network, table)
    load = buses.p_load + (np.arange(len(buses)) == row) * mw / network.base_mva
    return replace(network, **{table: buses.replace(p_load=load)})


def evaluator_for(network, outages=None, engine="plain", **policy):
    outages = outages or select_outages(network, "all")[0]
    return ContingencyEvaluator(
        Workers(OutageSolver(expand(network), outages, Policy(**policy), engine), Clock())
    )


def as_ppc(source):
    """Return the raw tables in the form that PYPOWER takes."""
    fields = interpret(source, "case")
    ppc = {
        name: fields[f"mpc.{name}"].values.copy() for name in ("bus", "gen", "branch", "gencost")
    }
    ppc["gen"] = np.pad(ppc["gen"], ((0, 0), (0, max(0, 21 - ppc["gen"].shape[1]))))
    return ppc | {"baseMVA": fields["mpc.baseMVA"], "version": "2"}


def three_terminal(modes=(2, 1, 1), p_max=(100, 100, 100), **changes):
    """A meshed ac grid with a converter at each of three buses, joined by a dc triangle."""
    schedule = zip((1, 3, 4), modes, (-60, 40, 18), p_max, strict=True)
    return case(
        [bus(1, kind=3), bus(2, 40, 10, kind=2), bus(3, 70, 20), bus(4, 60, 15)],
        [gen(1, 120), gen(2, 55)],
        [line(1, 2), line(2, 3), line(3, 4), line(1, 4), line(2, 4)],
        busdc=[dc_bus(k) for k in (1, 2, 3)],
        convdc=[
            converter(
                k + 1,
                ac,
                type_dc=mode,
                P_g=p,
                Pdcset=p,
                Pacset=-p,
                Pacmax=most,
                Pacmin=-most,
                **changes,
            )
            for k, (ac, mode, p, most) in enumerate(schedule)
        ],
        branchdc=[dc_branch(1, 2), dc_branch(2, 3), dc_branch(1, 3)],
    )


def random_grid(seed, rated=True):
    """A small meshed ac-dc grid with taps, shifts, parallel branches and mixed stations."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(4, 8))
    buses = [
        bus(
            k + 1,
            rng.uniform(0, 50),
            rng.uniform(0, 12),
            3 if k == 0 else 1,
            rng.uniform(0, 1),
            rng.uniform(-2, 5),
        )
        for k in range(count)
    ]
    ends = [(k, k % count + 1) for k in range(1, count + 1)]
    ends += [tuple(rng.choice(count, 2, replace=False) + 1) for _ in range(3)]
    lines = [
        line(
            a,
            b,
            rng.uniform(0.004, 0.03),
            rng.uniform(0.06, 0.2),
            rng.uniform(0, 0.05),
            rating=rng.uniform(55, 130) * rated,
            tap=rng.choice([0, 0.98, 1.02]),
            shift=rng.choice([0, 0, 2]),
            angle=rng.choice([25, 360]),
        )
        for a, b in ends
    ]
    gens = [
        gen(at, p_range=(0, rng.uniform(180, 260)), q_range=(-70, 90)) for at in (1, 2, count - 1)
    ]
    costs = [[2, 0, 0, 3, rng.uniform(0, 0.05), rng.uniform(10, 50), 20] for _ in gens]
    stations = [
        converter(
            k + 1,
            at,
            type_dc=mode,
            type_ac=rng.integers(1, 3),
            tm=rng.choice([1, 1.02]),
            transformer=rng.integers(2),
            reactor=rng.integers(2),
            filter=rng.integers(2),
        )
        for k, (at, mode) in enumerate(
            zip((1, 3, count), (2, rng.choice([1, 3, 4]), 1), strict=True)
        )
    ]
    dc_branches = [
        dc_branch(a, b, rng.uniform(0.01, 0.06), 70 * rated)
        for a, b in ((1, 2), (2, 3), (1, 3), (2, 1))
    ]
    dc_buses = [dc_bus(1), dc_bus(2, rng.uniform(0, 10)), dc_bus(3)]
    return case(
        buses,
        gens,
        lines,
        costs,
        busdc=dc_buses,
        convdc=stations,
        branchdc=dc_branches,
        extra=f"mpc.dcpol = {rng.integers(1, 3)};",
    )
