"""Read a MATPOWER case, with the ac-dc tables of MatACDC and PowerModelsACDC."""

import hashlib
from typing import Any

import numpy as np

from relax.arrays import Flags, Floats
from relax.errors import InputError, listing
from relax.io.case_tables import CaseTables, Columns
from relax.io.matlab import Matrix, Value, interpret
from relax.io.matpower_costs import dc_line_costs, generator_costs
from relax.io.matpower_dc import read_dc_grid
from relax.io.matpower_pandapower import as_in_pandapower, is_from_pandapower
from relax.io.matpower_shifters import with_phase_shifters
from relax.io.text import decode
from relax.network.data import Origin
from relax.network.model import Network
from relax.network.outages import Outage
from relax.network.tables import Branches, Buses, BusType, DcLines, Generators, SwitchedShunts, Taps

_BUS = "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin"
_GEN = "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin Pc1 Pc2 Qc1min Qc1max Qc2min Qc2max"
_GEN += " ramp_agc ramp_10 ramp_30 ramp_q apf alpha"
_BRANCH = "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax"
_DCLINE = "fbus tbus status Pf Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT loss0 loss1"
_ISOLATED = 4
OUTAGE_COLUMNS = {
    "branch": "branch",
    "dcbranch": "dc_branch",
    "gen": "generator",
    "dcconv": "converter",
}
#: Tables of series elements that are not modelled, and the position of their status column.
_UNSUPPORTED = {"switch": 6, "sssc": 8}
#: The fields by which a case adds to MATPOWER's optimal power flow.
_USER_FIELDS = ("A", "l", "u", "N", "fparm", "H", "Cw", "z0", "zl", "zu")
#: Tables that hold only labels.
_LABELS = {"areas", "bus_name", "gentype", "genfuel"}


def read_matpower(content: bytes, source: str) -> Network:
    """Return the network in the bytes of a ``.m`` file. ``source`` names it in messages."""
    origin = Origin(source, hashlib.sha256(content).hexdigest())
    return matpower_network(interpret(decode(content, source), source), origin)


def matpower_network(variables: dict[str, Value], origin: Origin) -> Network:
    """Return the network that the fields of an ``mpc`` structure describe."""
    if "baseMVAac" in variables:
        raise InputError(
            f"{origin.source}: this is a MatACDC file. Give it as the dc grid of its ac case."
        )
    case = CaseTables(variables, origin.source)
    buses = _buses(case)
    generators = _generators(case, buses)
    branches = _branches(case, buses)
    shunts = _switched_shunts(case, buses)
    dc_lines = _dc_lines(case, buses)
    dc_buses, dc_branches, dc_generators, converters = read_dc_grid(case, buses)
    outages = _outages(case)
    branches, taps = with_phase_shifters(case, buses, branches, _taps(case, branches))
    tables: dict[str, Any] = {"buses": buses, "generators": generators, "branches": branches}
    if is_from_pandapower(case, generators):
        tables = as_in_pandapower(case, **tables)
    account_for_the_rest(case)
    return Network(
        base_mva=case.base_mva,
        **tables,
        shunts=shunts,
        dc_lines=dc_lines,
        dc_buses=dc_buses,
        dc_branches=dc_branches,
        dc_generators=dc_generators,
        converters=converters,
        taps=taps,
        outages=outages,
        notes=tuple(case.notes),
        origin=origin,
    )


def _buses(case: CaseTables) -> Buses:
    rows = case.table("bus", columns=_BUS, required=True, by_position=True)
    kind = rows["type"]
    rows.refuse_any(~np.isin(kind, (0, 1, 2, 3, _ISOLATED)), "type is {}, not 1, 2, 3 or 4", kind)
    rows.note(kind == 0, "A bus type of 0 is taken as 1, a load bus: row")
    numbers = rows.whole("bus_i")
    repeated = np.ones(len(rows), bool)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    rows.refuse_any(repeated, "bus number {} is used twice", numbers + 0.0)
    unserved = (kind == _ISOLATED) & ((rows["Pd"] != 0) | (rows["Qd"] != 0))
    if unserved.any():
        case.notes.append(
            f"Load not served, as its bus is isolated (type 4): bus {listing(numbers[unserved])}."
        )
    return Buses.of(
        len(rows),
        id=numbers,
        line=rows.matrix.lines,
        in_service=kind != _ISOLATED,
        type=np.where(np.isin(kind, (0, _ISOLATED)), BusType.LOAD, kind),
        area=rows.whole("area"),
        zone=_zones(rows),
        base_kv=rows["baseKV"],
        p_load=rows.power("Pd"),
        q_load=rows.power("Qd"),
        g_shunt=rows.power("Gs"),
        b_shunt=rows.power("Bs"),
        vm=rows["Vm"],
        va=np.radians(rows["Va"]),
        vm_min=rows["Vmin"],
        vm_max=rows["Vmax"],
    )


def _zones(rows: Columns) -> Floats:
    """Return the zones, which only select buses for outages, with 0 for one that is no number."""
    if "zone" not in rows:
        return np.zeros(len(rows))
    zones = rows.matrix.values[:, rows.names.index("zone")]
    return np.where(np.abs(zones) < 2**53, zones, 0)


def _generators(case: CaseTables, buses: Buses) -> Generators:
    rows = case.table("gen", columns=_GEN, required=True, by_position=True)
    bus = rows.rows_in(buses, "bus")
    in_service = rows.in_service("generator", rows["status"] > 0, buses.in_service[bus])
    return Generators.of(
        len(rows),
        line=rows.matrix.lines,
        in_service=in_service,
        bus=bus,
        p=rows.power("Pg"),
        q=rows.power("Qg"),
        vm=rows["Vg"],
        p_min=rows.power("Pmin"),
        p_max=rows.power("Pmax"),
        q_min=rows.power("Qmin"),
        q_max=rows.power("Qmax"),
        q_per_p=_power_factors(rows, in_service),
        participation=_participation(rows, in_service),
        **_capability_curves(rows, in_service),
        **generator_costs(case, in_service),
    )


def _capability_curves(rows: Columns, in_service: Flags) -> dict[str, Floats]:
    """Return the lines through the reactive limits at ``Pc1`` and ``Pc2`` that cut into the box."""
    first, second = (rows.get(name, 0.0) for name in ("Pc1", "Pc2"))
    is_given = in_service & ((first != 0) | (second != 0))
    is_usable = is_given & (first < second) & np.isfinite([first, second]).all(axis=0)
    rows.note(is_given & ~is_usable, "Pc1 is not below Pc2, so only the box limits: generator")

    columns = {}
    cuts_any = np.zeros(len(rows), bool)
    for end, side, sign in (("max", "above", 1), ("min", "below", -1)):
        at_first, at_second = (rows.get(f"Qc{k}{end}", 0.0) for k in (1, 2))
        with np.errstate(all="ignore"):
            slope = (at_second - at_first) / (second - first)
            at_zero = at_first - slope * first
            rise = np.nan_to_num([slope * rows[name] for name in ("Pmin", "Pmax")])
            cuts = (sign * (at_zero + rise) < sign * rows[f"Q{end}"]).any(axis=0)
        cuts &= is_usable & np.isfinite(slope)
        columns[f"curve_q_{end}"] = np.where(cuts, at_zero / rows.case.base_mva, sign * np.inf)
        columns[f"curve_slope_{side}"] = np.where(cuts, slope, 0.0)
        cuts_any |= cuts
    rows.note(
        cuts_any,
        "Its capability curve holds in the intact grid, and not after an outage: generator",
    )
    return columns


def _power_factors(rows: Columns, in_service: Flags) -> Floats:
    """Return ``q/p`` of each dispatchable load, which is a unit with ``Pmin < Pmax = 0``.

    MATPOWER takes it from ``Pmin`` and from whichever reactive limit is not zero.
    """
    is_load = in_service & (rows["Pmin"] < 0) & (rows["Pmax"] == 0)
    low, high = rows["Qmin"], rows["Qmax"]
    limit = np.where(low == 0, high, low)
    has_factor = (
        is_load & ((low == 0) != (high == 0)) & np.isfinite([limit, rows["Pmin"]]).all(axis=0)
    )
    rows.note(has_factor, "A dispatchable load, which keeps its power factor: generator")
    rows.note(
        is_load & ~has_factor & (limit != 0),
        "A dispatchable load whose limits give no power factor, so that its reactive power is "
        "free: generator",
    )
    return np.divide(limit, rows["Pmin"], out=np.zeros(len(rows)), where=has_factor)


def _participation(rows: Columns, in_service: Flags) -> Floats:
    """Return the ``apf`` column, else a 22nd column captioned ``alpha``, else ``Pmax``."""
    captioned = rows.matrix.caption[-1:] == ["alpha"] and rows.matrix.values.shape[1] == 22
    for name in ("apf", "alpha") if captioned else ("apf",):
        if np.any(rows.get(name, 0.0)[in_service]):
            rows.case.notes.append(
                f"AGC participation is taken from the generators' {name} column."
            )
            return rows[name]
    capacity = rows.power("Pmax").clip(0)
    unlimited = np.isinf(capacity)
    rows.note(
        in_service & unlimited, "With no Pmax, takes part in AGC like the largest unit: generator"
    )
    return np.where(unlimited, capacity[~unlimited].max(initial=1.0), capacity)


def _branches(case: CaseTables, buses: Buses) -> Branches:
    rows = case.table("branch", columns=_BRANCH, required=True, by_position=True)
    ends = [rows.rows_in(buses, name) for name in ("fbus", "tbus")]
    in_service = rows.in_service("branch", rows["status"] != 0, *buses.in_service[ends])
    low, high = rows.get("angmin", 0.0), rows.get("angmax", 0.0)
    unlimited = (low == 0) & (high == 0)
    return Branches.of(
        len(rows),
        line=rows.matrix.lines,
        in_service=in_service,
        from_bus=ends[0],
        to_bus=ends[1],
        r=rows["r"],
        x=rows.series_reactance("branch", rows["r"], rows["x"], in_service),
        b=rows["b"],
        tap=np.where(rows["ratio"] == 0, 1.0, rows["ratio"]),
        shift=np.radians(rows["angle"]),
        angle_min=np.where(unlimited | (low <= -360), -np.inf, np.radians(low)),
        angle_max=np.where(unlimited | (high >= 360), np.inf, np.radians(high)),
        **rows.ratings(),
    )


def _taps(case: CaseTables, branches: Branches) -> Taps:
    """Read the ranges of ratios and shifts, which ``branch_oltc_pst`` gives branch by branch."""
    rows = case.table("branch_oltc_pst", columns="tm_min tm_max ta_min ta_max")
    if not len(rows):
        return Taps.of()
    if len(rows) != len(branches):
        rows.refuse(len(rows) - 1, f"the table has {len(rows)} rows for {len(branches)} branches")
    ranges = {"tap_min": rows["tm_min"], "tap_max": rows["tm_max"]}
    ranges |= {"shift_min": np.radians(rows["ta_min"]), "shift_max": np.radians(rows["ta_max"])}
    given = [branches.tap] * 2 + [branches.shift] * 2
    varies = branches.in_service & ~np.isclose(list(ranges.values()), given, 0, 1e-12).all(axis=0)
    rows.note(varies, "The ratio and the shift are controls, within branch_oltc_pst: branch")
    return Taps.of(
        int(varies.sum()),
        id=branches.id[varies],
        line=rows.matrix.lines[varies],
        branch=np.flatnonzero(varies),
        **{name: values[varies] for name, values in ranges.items()},
    )


def _switched_shunts(case: CaseTables, buses: Buses) -> SwitchedShunts:
    rows = case.table("switched_shunt", columns="bus Bs Bmin Bmax status")
    bus = rows.rows_in(buses, "bus")
    return SwitchedShunts.of(
        len(rows),
        line=rows.matrix.lines,
        in_service=rows.in_service("switched shunt", rows["status"] != 0, buses.in_service[bus]),
        bus=bus,
        b=rows.power("Bs"),
        b_min=rows.power("Bmin"),
        b_max=rows.power("Bmax"),
    )


def _dc_lines(case: CaseTables, buses: Buses) -> DcLines:
    rows = case.table("dcline", columns=_DCLINE, by_position=True)
    ends = [rows.rows_in(buses, name) for name in ("fbus", "tbus")]
    in_service = rows.in_service("dc line", rows["status"] > 0, *buses.in_service[ends])
    gains = in_service & (rows["Pmin"] < 0) & (rows["loss1"] > 0)
    rows.note(gains, "As in MATPOWER, loss1 turns into a gain when the flow reverses: dc line")
    return DcLines.of(
        len(rows),
        line=rows.matrix.lines,
        in_service=in_service,
        from_bus=ends[0],
        to_bus=ends[1],
        p=rows.power("Pf"),
        q_from=rows.power("Qf"),
        q_to=rows.power("Qt"),
        vm_from=rows["Vf"],
        vm_to=rows["Vt"],
        p_min=_at_from_end(rows, "Pmin"),
        p_max=_at_from_end(rows, "Pmax"),
        q_from_min=rows.power("QminF"),
        q_from_max=rows.power("QmaxF"),
        q_to_min=rows.power("QminT"),
        q_to_max=rows.power("QmaxT"),
        loss_fixed=rows.power("loss0"),
        loss_linear=rows["loss1"],
        p_cost=dc_line_costs(case, in_service),
    )


def _at_from_end(rows: Columns, name: str) -> Floats:
    """Return a dc line's limit on the power at its from end. A negative one is for the to end."""
    limit = rows.power(name)
    delivered = 1 - rows["loss1"]
    is_reversed = (limit < 0) & (delivered > 0)
    return np.divide(limit + rows.power("loss0"), delivered, out=limit.copy(), where=is_reversed)


def _outages(case: CaseTables) -> tuple[Outage, ...] | None:
    """Read ``mpc.contingencies``, in which each non-zero ``_id1`` entry is a single outage."""
    names = [f"{stem}_id{k}" for stem in OUTAGE_COLUMNS for k in (1, 2, 3)]
    rows = case.table("contingencies", columns=" ".join(["prob", *names]))
    if not len(rows):
        return None
    stems = [stem for stem in OUTAGE_COLUMNS if f"{stem}_id1" in rows]
    if not stems:
        rows.refuse(0, f"none of the columns {', '.join(names[::3])} is there")
    elements = np.column_stack([rows.whole(f"{stem}_id1") for stem in stems])
    listed = [
        Outage.of(OUTAGE_COLUMNS[stems[k]], elements[row, k]) for row, k in np.argwhere(elements)
    ]
    further = np.any([rows.get(name, 0.0) for name in names if name[-1] != "1"], axis=0)
    rows.note(
        further, "Only the _id1 columns of the contingency table are read. Others are used in row"
    )
    outages = tuple(dict.fromkeys(listed))
    if len(outages) < len(listed):
        case.notes.append(f"{len(listed) - len(outages)} repeated contingencies are counted once.")
    return outages


def account_for_the_rest(case: CaseTables) -> None:
    """Refuse elements that would change the topology, and note every other unread table."""
    for name, status in _UNSUPPORTED.items():
        rows = case.table(name, columns="")
        named = [k for k, column in enumerate(rows.names) if column.endswith("status")]
        flags = rows.matrix.values[:, (named or [status])[0] :][:, :1]
        rows.refuse_any(
            np.all(flags != 0, axis=1),
            "this kind of element is not modelled. Rewrite it as a branch",
        )
    if own := [name for name in _USER_FIELDS if case.unread.pop(name, None) is not None]:
        case.notes.append(
            "The case's own constraints, costs or variables are not applied, so MATPOWER's optimum "
            f"may differ: {listing((case.prefix + name for name in own), 30)}."
        )
    unread = [
        case.prefix + name
        for name, value in case.unread.items()
        if isinstance(value, Matrix) and value.values.size and name not in _LABELS
    ]
    if unread:
        case.notes.append(f"Not modelled, and so left out of the problem: {listing(unread, 30)}.")
