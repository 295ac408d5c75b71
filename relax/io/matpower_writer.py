"""Write a network as a MATPOWER case, with the ac-dc tables if it has a dc grid."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from relax.arrays import Floats, sum_by
from relax.errors import listing
from relax.io.matpower import OUTAGE_COLUMNS
from relax.io.sealed import BLANK_SEAL
from relax.network.model import Network
from relax.network.tables import Control, Curves, Generators

Columns = dict[str, Any]


def matpower_text(network: Network, name: str) -> tuple[str, list[str]]:
    """Return the file's text, and notes on what the format cannot hold. They head the file too."""
    notes = list(_losses_of_meaning(network))
    function = re.sub(r"\W|^(?=\d)", "_", name, flags=re.ASCII)
    source = re.sub(r"[^ -~]", "?", network.origin.source)
    lines = [f"function mpc = {function}", f"% Written by {BLANK_SEAL}, from {source}"]
    lines += [f"% {note}" for note in notes]
    lines += ["", "mpc.version = '2';", f"mpc.baseMVA = {network.base_mva!r};"]
    if len(network.dc_buses):
        lines.append(f"mpc.dcpol = {network.dc_branches.poles.max(initial=1)};")
    for table, columns in _ac_tables(network).items():
        lines += _table(table, columns, "%", always=table in ("bus", "gen", "branch"))
    for table, columns in (_extra_tables(network) | _dc_tables(network)).items():
        lines += _table(table, columns, "%column_names%")
    return "\n".join(lines) + "\n", notes


def _table(name: str, columns: Columns, mark: str, always: bool = False) -> list[str]:
    values = np.column_stack(np.broadcast_arrays(*columns.values())).astype(float) + 0.0
    if not len(values) and not always:
        return []
    rows = ("\t".join(f"{number:.15g}" for number in row) for row in values.tolist())
    body = [f"\t{row.replace('inf', 'Inf')};" for row in rows]
    return ["", "\t".join([mark, *columns]), f"mpc.{name} = [", *body, "];"]


def _rating(values: Floats, mva: float) -> Floats:
    return np.where(np.isfinite(values), values * mva, 0.0)


def _ac_tables(network: Network) -> dict[str, Columns]:
    mva = network.base_mva
    buses = network.buses
    units = network.generators
    branches = network.branches
    lines = network.dc_lines
    number = network.buses.id
    ends = np.r_[branches.from_bus, branches.to_bus]
    closed = np.tile(branches.in_service, 2)
    g, b = (
        sum_by(ends, np.r_[near, far] * closed, len(buses))
        for near, far in ((branches.g_from, branches.g_to), (branches.b_from, branches.b_to))
    )
    bus: Columns = {"bus_i": number, "type": np.where(buses.in_service, buses.type, 4)}
    bus |= {"Pd": buses.p_load * mva, "Qd": buses.q_load * mva}
    bus |= {"Gs": (buses.g_shunt + g) * mva, "Bs": (buses.b_shunt + b) * mva, "area": buses.area}
    bus |= {"Vm": buses.vm, "Va": np.degrees(buses.va), "baseKV": buses.base_kv, "zone": 1}
    bus |= {"Vmax": buses.vm_max, "Vmin": buses.vm_min}
    gen: Columns = {"bus": number[units.bus], "Pg": units.p * mva, "Qg": units.q * mva}
    gen |= {"Qmax": units.q_max * mva, "Qmin": units.q_min * mva, "Vg": units.vm, "mBase": mva}
    gen |= {"status": units.in_service, "Pmax": units.p_max * mva, "Pmin": units.p_min * mva}
    gen |= _capability_curves(units, mva)
    unused = "ramp_agc ramp_10 ramp_30 ramp_q"
    gen |= dict.fromkeys(unused.split(), 0) | {"apf": units.participation}
    branch: Columns = {"fbus": number[branches.from_bus], "tbus": number[branches.to_bus]}
    branch |= {"r": branches.r, "x": branches.x, "b": branches.b}
    branch |= {"rateA": _rating(branches.rating, mva), "rateB": 0}
    branch |= {"rateC": _rating(branches.emergency_rating, mva)}
    branch |= {"ratio": np.where((branches.tap == 1) & (branches.shift == 0), 0, branches.tap)}
    branch |= {"angle": np.degrees(branches.shift), "status": branches.in_service}
    branch |= {"angmin": np.degrees(branches.angle_min).clip(-360)}
    branch |= {"angmax": np.degrees(branches.angle_max).clip(max=360)}
    line: Columns = {
        "fbus": number[lines.from_bus],
        "tbus": number[lines.to_bus],
        "status": lines.in_service,
    }
    line |= {
        "Pf": lines.p * mva,
        "Pt": (lines.p * (1 - lines.loss_linear) - lines.loss_fixed) * mva,
    }
    line |= {
        "Qf": lines.q_from * mva,
        "Qt": lines.q_to * mva,
        "Vf": lines.vm_from,
        "Vt": lines.vm_to,
    }
    for name, limit in (("Pmin", lines.p_min), ("Pmax", lines.p_max)):
        # MATPOWER takes a negative limit to be of the power at the to end.
        delivered = limit * (1 - lines.loss_linear) - lines.loss_fixed
        line[name] = np.where(limit < 0, delivered, limit) * mva
    line |= {"QminF": lines.q_from_min * mva, "QmaxF": lines.q_from_max * mva}
    line |= {"QminT": lines.q_to_min * mva, "QmaxT": lines.q_to_max * mva}
    line |= {"loss0": lines.loss_fixed * mva, "loss1": lines.loss_linear}
    reactive = any(any(curve.polynomial) or curve.points for curve in units.q_cost)
    costs = _costs(np.r_[units.p_cost, units.q_cost] if reactive else units.p_cost, mva)
    costs["startup"][: len(units)] = units.startup_cost
    costs["shutdown"][: len(units)] = units.shutdown_cost
    return {
        "bus": bus,
        "gen": gen,
        "branch": branch,
        "gencost": costs,
        "dcline": line,
        "dclinecost": _costs(lines.p_cost, mva),
    }


def _capability_curves(units: Generators, mva: float) -> Columns:
    """Return each curve by its points at 0 and at 1 pu. A side that has none is the box's own."""
    columns: Columns = {"Pc1": 0, "Pc2": mva}
    for point in (1, 2):
        for end, slope in (("min", units.curve_slope_below), ("max", units.curve_slope_above)):
            line = getattr(units, f"curve_q_{end}") + (point - 1) * slope
            limit = np.where(np.isfinite(line), line, getattr(units, f"q_{end}"))
            columns[f"Qc{point}{end}"] = limit * mva
    return {name: np.where(units.has_curve, own, 0.0) for name, own in columns.items()}


def _costs(curves: Curves, mva: float) -> Columns:
    rows = []
    for curve in curves:
        terms = [c / mva**degree for degree, c in enumerate(curve.polynomial)][::-1]
        corners = [number for x, y in curve.points for number in (x * mva, y)]
        terms = [0.0] * (3 - len(terms)) + terms
        rows.append(
            [1, 0, 0, len(curve.points), *corners] if corners else [2, 0, 0, len(terms), *terms]
        )
    width = max(map(len, rows), default=4)
    values = np.array([row + [0] * (width - len(row)) for row in rows], float).reshape(-1, width)
    names = ["model", "startup", "shutdown", "n", *(f"c{k}" for k in range(1, width - 3))]
    return dict(zip(names, values.T, strict=True))


def _extra_tables(network: Network) -> dict[str, Columns]:
    mva = network.base_mva
    shunts = network.shunts
    taps = network.taps
    branches = network.branches
    switched = {
        "bus": network.buses.id[shunts.bus],
        "Bs": shunts.b * mva,
        "Bmin": shunts.b_min * mva,
    }
    tables: dict[str, Columns] = {
        "switched_shunt": switched | {"Bmax": shunts.b_max * mva, "status": shunts.in_service}
    }
    if len(taps):
        ranges = np.array([branches.tap, branches.tap, branches.shift, branches.shift])
        ranges[:, taps.branch] = taps.tap_min, taps.tap_max, taps.shift_min, taps.shift_max
        ranges[2:] = np.degrees(ranges[2:])
        tables["branch_oltc_pst"] = dict(
            zip(("tm_min", "tm_max", "ta_min", "ta_max"), ranges, strict=True)
        )
    lost = [o.elements[0] for o in network.outages or () if _fits(o.elements)]
    tables["contingencies"] = {
        f"{stem}_id1": [k * (own == kind) for own, k in lost]
        for stem, kind in OUTAGE_COLUMNS.items()
    }
    return tables


def _fits(elements: tuple[tuple[str, int], ...]) -> bool:
    return len(elements) == 1 and elements[0][0] in OUTAGE_COLUMNS.values()


def _dc_tables(network: Network) -> dict[str, Columns]:
    mva = network.base_mva
    buses = network.dc_buses
    branches = network.dc_branches
    units = network.dc_generators
    own = network.converters
    number = network.dc_buses.id
    bus: Columns = {"busdc_i": number, "grid": 1, "Pdc": buses.p_load * mva, "Vdc": buses.vm}
    bus |= {"basekVdc": buses.base_kv, "Vdcmax": buses.vm_max, "Vdcmin": buses.vm_min, "Cdc": 0}
    # One number of poles stands for all. A monopole is a bipole of twice the resistance.
    branch: Columns = {"fbusdc": number[branches.from_bus], "tbusdc": number[branches.to_bus]}
    branch |= {"r": branches.r * branches.poles.max(initial=1) / branches.poles, "l": 0, "c": 0}
    branch |= {"rateA": _rating(branches.rating, mva), "rateB": 0}
    branch |= {"rateC": _rating(branches.emergency_rating, mva), "status": branches.in_service}
    terms = np.array([(*c.polynomial, 0, 0, 0)[:3] for c in units.p_cost]).reshape(-1, 3)
    gen: Columns = {
        "gen_bus": number[units.dc_bus],
        "pgdcset": units.p * mva,
        "vgdc": units.vm,
        "mBase": mva,
    }
    gen |= {"gen_status": units.in_service, "pmax": units.p_max * mva, "pmin": units.p_min * mva}
    gen |= {"control_type": units.control, "droop_const": units.droop}
    gen |= {
        "quadratic_cost": terms[:, 2] / mva**2,
        "linear_cost": terms[:, 1] / mva,
        "idle_cost": terms[:, 0],
    }
    kv = network.buses.base_kv[own.bus]
    kv = np.where(kv > 0, kv, 1.0)
    station: Columns = {"busdc_i": number[own.dc_bus], "busac_i": network.buses.id[own.bus]}
    station |= {"type_dc": own.dc_control, "type_ac": np.minimum(own.ac_control, Control.VOLTAGE)}
    station |= {
        "P_g": own.p_set * mva,
        "Q_g": own.q_set * mva,
        "islcc": own.is_lcc,
        "Vtar": own.vm_set,
    }
    station |= {
        "rtf": own.transformer_r,
        "xtf": own.transformer_x,
        "transformer": own.has_transformer,
    }
    station |= {"tm": own.tap, "bf": own.filter_b, "filter": own.filter_b != 0}
    station |= {
        "rc": own.reactor_r,
        "xc": own.reactor_x,
        "reactor": own.has_reactor,
        "basekVac": kv,
    }
    station |= {"Vmmax": own.vm_max, "Vmmin": own.vm_min, "Imax": own.current_max}
    station |= {
        "status": own.in_service,
        "LossA": own.loss_a * mva,
        "LossB": own.loss_b * np.sqrt(3) * kv,
    }
    station |= dict.fromkeys(("LossCrec", "LossCinv"), own.loss_c * 3 * kv**2 / mva)
    station |= {
        "droop": own.dc_droop,
        "Pdcset": own.p_droop_set * mva,
        "Vdcset": own.dc_vm_set,
        "dVdcset": 0,
    }
    station |= {"Pacmax": own.p_max * mva, "Pacmin": own.p_min * mva}
    station |= {
        "Qacmax": own.q_max * mva,
        "Qacmin": own.q_min * mva,
        "Pacset": own.p_droop_set * mva,
    }
    station |= {"acq_droop": own.ac_control == Control.DROOP, "kq_droop": own.ac_droop_gain}
    return {"busdc": bus, "convdc": station, "branchdc": branch, "gendc": gen}


def _losses_of_meaning(network: Network) -> Iterator[str]:
    buses = network.buses
    branches = network.branches
    stations = network.converters
    taps = network.taps
    units = network.generators
    shunted = np.any([branches.g_from, branches.b_from, branches.g_to, branches.b_to], axis=0)
    rated = np.hypot(stations.rating, np.maximum(abs(stations.q_min), abs(stations.q_max)))
    for table, rows, text in (
        (branches, shunted, "Shunts at the ends of a branch are added to its buses"),
        (branches, branches.rates_current, "A rating of current becomes one of apparent power"),
        (
            buses,
            (buses.margin_below != 0) | (buses.margin_above != 0),
            "Emergency voltage limits are left out",
        ),
        (
            network.generators,
            np.isfinite(network.generators.s_max),
            "A capability circle is left out",
        ),
        (network.generators, network.generators.is_frozen, "Freezing is left out"),
        (stations, np.isfinite(stations.s_max), "A capability circle is left out"),
        (network.interfaces, network.interfaces.in_service, "An interface limit is left out"),
        (
            stations,
            stations.current_max < rated * (1 - 1e-9),
            "Imax will be raised when the file is read",
        ),
        (
            stations,
            np.isfinite(stations.modulation_max) | stations.has_q_capability,
            "Valve limits are left out",
        ),
        (
            units,
            np.isfinite(units.window_min) | np.isfinite(units.window_max),
            "A window is left out",
        ),
        (
            units,
            (units.remote_bus >= 0) & (units.remote_bus != units.bus),
            "A unit will hold its own bus, not the remote one",
        ),
        (network.shunts, network.shunts.b_step > 0, "Steps are left out"),
        (taps, (taps.tap_step > 0) | (taps.shift_step > 0), "Steps are left out"),
    ):
        if rows.any():
            yield f"{text}: {table.noun} {listing(table.id[rows])}."
    if (buses.id < 1).any():
        yield "MATPOWER itself needs bus numbers from 1, and this case has lower ones."
    if tool := network.conventions.tool:
        yield f"The conventions of {tool}'s power flow are left out, and so are any names."
    if any(own.is_transformer for own in network.assemblies):
        yield "Each winding of a three-winding transformer will be an outage of its own."
    if network.go_rules:
        yield "The rules and the objective of GO Challenge 1 are left out."
    if network.outages:
        left = sum(not _fits(outage.elements) for outage in network.outages)
        yield "Contingencies lose their names and weights" + (
            f", and {left} that do not fit the table are left out." if left else "."
        )
