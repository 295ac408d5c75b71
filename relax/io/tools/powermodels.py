"""Read the JSON of PowerModels, by rewriting it as the MATPOWER tables that it extends."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.errors import InputError, listing
from relax.io.case_tables import CaseTables, Source
from relax.io.foreign import pi_model
from relax.io.matlab import Matrix, Value
from relax.io.matpower import matpower_network
from relax.io.tools.powermodels_components import Components
from relax.network.conventions import Conventions
from relax.network.data import Origin
from relax.network.model import Network
from relax.network.tables import BusType, Role
from relax.network.validation import SMALLEST_IMPEDANCE

_READ = ("bus", "load", "shunt", "storage", "gen", "branch", "switch", "dcline")
_DC_TABLES = ("busdc", "branchdc", "convdc", "gendc")
#: The columns that PowerModelsACDC divides by the power base when it prepares a case.
_DC_POWERS = "Pdc rateA rateB rateC P_g Q_g Pdcset Pacset LossA Pacmax Pacmin Qacmax Qacmin"
_DC_EXTRAS = ("index", "Pacrated", "Qacrated")


def powermodels_network(data: Mapping[str, Any], origin: Origin) -> Network:
    """Return the network in the parsed JSON of a file, which may be in per unit or not."""
    source = origin.source
    for key, usual in (("multinetwork", False), ("conductors", 1), ("time_series", None)):
        if data.get(key, usual) != usual:
            raise InputError(f"{source}: it has '{key}', but a case is one balanced network.")
    mva = CaseTables({"baseMVA": data.get("baseMVA", ""), "bus": 0.0}, source).base_mva
    is_per_unit = data.get("per_unit") is True
    units = (mva, 180 / np.pi) if is_per_unit else (1.0, 1.0)
    own = {name: Components(data, name, source, *units) for name in _READ}
    own["pst"] = Components(data, "pst", source, 1.0, 1.0)
    variables: dict[str, Value] = {
        "baseMVA": mva,
        "bus": _matrix("bus", _bus_columns(own)),
        "gen": _matrix("gen", _generator_columns(own["gen"])),
        "gencost": own["gen"].costs(),
        "branch": _matrix("branch", _branch_columns(own["branch"], own["switch"])),
        "dcline": _matrix("dcline", _dc_line_columns(own["dcline"])),
        "dclinecost": own["dcline"].costs(),
        **_dc_tables(data, source, mva),
        **_phase_shifters(own["pst"], mva),
    }
    network = matpower_network(variables, origin)
    notes = list(network.notes)
    if len(own["storage"]):
        notes.append("Storage is fixed at its set point, as a part of its bus's load.")
    others = [key for key, value in data.items() if isinstance(value, dict) and value]
    if unread := sorted(set(others) - {*_READ, *_DC_TABLES, "pst", "source_version", "areas"}):
        notes.append(f"Not modelled, and so left out of the problem: {listing(unread, 30)}.")
    return replace(
        network,
        **_completed(network, own),
        conventions=Conventions("PowerModels", limits_q=False),
        notes=tuple(notes),
    )


def _matrix(name: str, columns: list[Any], names: list[str] | None = None) -> Matrix:
    values = np.column_stack(np.broadcast_arrays(*columns)).astype(float)
    rows = np.zeros(len(values), int)
    return Matrix(name, 0, values, rows, rows + values.shape[1], names or [])


def _bus_columns(own: Mapping[str, Components]) -> list[Any]:
    bus = own["bus"]
    numbers = bus.number("index")
    totals = []
    for terms in (
        (("load", "pd"), ("storage", "ps")),
        (("load", "qd"), ("storage", "qs")),
        (("shunt", "gs"),),
        (("shunt", "bs"),),
    ):
        total = np.zeros(len(bus))
        for name, key in terms:
            table = own[name]
            power = table.power(key, 0.0 if name == "storage" else None)
            on = table.number("status", 1.0) != 0
            np.add.at(total, table.rows_in(numbers, f"{name}_bus"), on * power)
        totals.append(total)
    voltage = [bus.number("vm", 1.0), bus.angle("va", 0.0), bus.number("base_kv", 0.0)]
    limits = [bus.number("vmax"), bus.number("vmin")]
    return [numbers, bus.number("bus_type"), *totals, bus.number("area", 1.0), *voltage, 1, *limits]


def _generator_columns(units: Components) -> list[Any]:
    return [
        units.number("gen_bus"),
        *(units.power(key, 0.0) for key in ("pg", "qg")),
        units.power("qmax", np.inf),
        units.power("qmin", -np.inf),
        units.number("vg", 1.0),
        0,
        units.number("gen_status", 1.0),
        units.power("pmax", np.inf),
        units.power("pmin", -np.inf),
    ]


def _branch_columns(branches: Components, switches: Components) -> list[Any]:
    """Return the branches, and then the switches as ties."""
    lines: list[Any] = [
        *(branches.number(key) for key in ("f_bus", "t_bus", "br_r", "br_x")),
        0,
        *(branches.power(f"rate_{k}", branches.power(f"c_rating_{k}", 0.0)) for k in "abc"),
        branches.number("tap", 1.0),
        branches.angle("shift", 0.0),
        branches.number("br_status", 1.0),
        branches.angle("angmin", -360.0),
        branches.angle("angmax", 360.0),
    ]
    is_closed = switches.number("status", 1.0) * switches.number("state", 1.0)
    rating = switches.power("thermal_rating", 0.0)
    ends = [switches.number(key) for key in ("f_bus", "t_bus")]
    ties: list[Any] = [*ends, 0, SMALLEST_IMPEDANCE, 0, rating, 0, 0, 1, 0, is_closed, -360, 360]
    both = [np.array(np.broadcast_arrays(*own)) for own in (lines, ties)]
    return list(np.hstack(both))


def _dc_line_columns(lines: Components) -> list[Any]:
    """Return dc lines with no limits, which are put in later. Their reactive powers are drawn."""
    reactive = [-lines.power(f"q{k}{end}") for end in "ft" for k in ("max", "min")]
    return [
        *(lines.number(key) for key in ("f_bus", "t_bus")),
        lines.number("br_status", 1.0),
        lines.power("pf", 0.0),
        0,
        *(-lines.power(key, 0.0) for key in ("qf", "qt")),
        *(lines.number(key, 1.0) for key in ("vf", "vt")),
        0,
        0,
        *reactive,
        lines.power("loss0"),
        lines.number("loss1"),
    ]


def _dc_tables(data: Mapping[str, Any], source: str, mva: float) -> dict[str, Value]:
    """Return PowerModelsACDC's tables in the units of its case files."""
    tables = {name: Components(data, name, source, 1.0, 1.0) for name in _DC_TABLES}
    is_prepared = "Pacrated" in tables["convdc"].numeric_keys()
    if is_prepared and len(tables["gendc"]):
        raise InputError(
            f"{source}: its dc generators have been through process_additional_data!, which is "
            "not undone here. Save the case as PowerModels.parse_file gives it."
        )
    variables: dict[str, Value] = {}
    for name, table in tables.items():
        keys = [key for key in table.numeric_keys() if key not in _DC_EXTRAS]
        columns: dict[str, Floats] = {key: table.number(key, np.nan) for key in keys}
        for key in keys if is_prepared else ():
            if key in _DC_POWERS.split():
                columns[key] *= mva
            elif key.startswith("Loss"):
                phase_kv = np.sqrt(3) * table.number("basekVac")
                columns[key] *= phase_kv if key == "LossB" else phase_kv**2 / mva
        if keys:
            variables[name] = _matrix(name, list(columns.values()), keys)
    if isinstance(data.get("dcpol"), int | float):
        variables["dcpol"] = data["dcpol"]
    return variables


def _phase_shifters(table: Components, mva: float) -> dict[str, Value]:
    """Return the ``pst`` table in the units of a case file. Preparing a case adds ``g_fr``."""
    keys = table.numeric_keys()
    factors = dict.fromkeys(("rate_a", "rate_b", "rate_c"), mva)
    factors |= dict.fromkeys(("angle", "angmin", "angmax"), 180 / np.pi)
    columns = [table.number(key, np.nan, factors.get(key, 1.0) ** ("g_fr" in keys)) for key in keys]
    return {"pst": _matrix("pst", columns, keys)} if keys else {}


def _completed(network: Network, own: Mapping[str, Components]) -> dict[str, Any]:
    """Add what MATPOWER's tables cannot hold: names, uneven shunts, and limits at both ends."""
    branches = network.branches
    table = own["branch"]
    ties = np.zeros(len(own["switch"]) + len(own["pst"]))
    ends = [
        np.r_[table.number(f"g_{end}", 0.0) + 1j * table.number(f"b_{end}", 0.0), ties]
        for end in ("fr", "to")
    ]
    case = Source(network.origin.source)
    impedance = branches.r + 1j * branches.x
    identity = [own[name].identity() for name in ("branch", "switch", "pst")]
    is_current = np.isnan(table.number("rate_a", np.nan)) & (table.number("c_rating_a", 0.0) > 0)
    lines = network.dc_lines
    low, high = (own["dcline"].power(f"p{k}f") / network.base_mva for k in ("min", "max"))
    most, least = (
        (lines.loss_fixed - own["dcline"].power(f"p{k}t") / network.base_mva)
        / (1 - lines.loss_linear)
        for k in ("min", "max")
    )
    units = network.generators
    is_swing = network.buses.type[units.bus] == BusType.REFERENCE
    return {
        "buses": network.buses.replace(name=own["bus"].identity()["name"]),
        "generators": units.replace(role=is_swing * Role.SWING, **own["gen"].identity()),
        "branches": branches.replace(
            **pi_model(case, impedance, np.array(ends), branches.tap, branches.in_service),
            **{key: np.concatenate([part[key] for part in identity]) for key in identity[0]},
            rates_current=np.r_[is_current, ties],
        ),
        "dc_lines": lines.replace(
            p_min=np.maximum(low, np.minimum(least, high)),
            p_max=np.minimum(high, np.maximum(most, low)),
            **own["dcline"].identity(),
        ),
    }
