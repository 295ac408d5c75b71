"""Read a PSS/E RAW file of revision 32 or 33."""

from typing import Any

import numpy as np

from relax.arrays import Flags, Floats, Ints, sum_by
from relax.errors import InputError, listing
from relax.io.psse.dc import two_terminal_lines, vsc_lines
from relax.io.psse.records import Fields
from relax.io.psse.sections import GO_SECTIONS, RawFile
from relax.io.psse.transformers import add_transformers, ratings
from relax.network.curves import Curve
from relax.network.tables import Branches, Buses, BusType, Generators, SwitchedShunts

_BUS = "I - BASKV=0 IDE=1 AREA=1 - - VM=1 VA=0 NVHI=1.1 NVLO=0.9 EVHI=1.1 EVLO=0.9"
_LOAD = "I - STATUS=1 - - PL=0 QL=0 IP=0 IQ=0 YP=0 YQ=0"
_GENERATOR = "I ID$ PG=0 QG=0 QT=9999 QB=-9999 VS=1 IREG=0 - - - RT=0 XT=0 - STAT=1 - PT=9999"
_GENERATOR += " PB=-9999 - - - - - - - - WMOD=0"
_LINE = "I J CKT$ R=0 X B=0 RATEA=0 - RATEC=0 GI=0 BI=0 GJ=0 BJ=0 ST=1"
_SWITCHED = "I MODSW=1 - STAT=1 - - - - - BINIT=0 " + " ".join(f"N{k}=0 B{k}=0" for k in range(8))
_ISOLATED = 4
#: Sections that hold only names and accounts.
_BOOKKEEPING = ("area", "multi-section line", "zone", "inter-area transfer", "owner")


def raw_tables(raw: RawFile) -> dict[str, Any]:
    """Return the tables of a :class:`Network`. Every generator costs 1 $/MWh."""
    buses = _with_demand(raw, _buses(raw))
    generators = _generators(raw, buses)
    shunts = _switched_shunts(raw, buses)
    buses, branches = add_transformers(raw, buses, _lines(raw, buses))
    tables = {"buses": buses, "generators": generators, "branches": branches, "shunts": shunts}
    if raw.official:
        read = (*GO_SECTIONS, *_BOOKKEEPING)
        if skipped := [name for name, items in raw.items.items() if items and name not in read]:
            raw.notes.append(
                f"As in the official evaluator, not read: the {listing(skipped)} data."
            )
        return tables
    _refuse_the_unmodelled(raw)
    dc_grid = dict(
        zip(("dc_buses", "dc_branches", "converters"), vsc_lines(raw, buses), strict=True)
    )
    raw.notes.append("A RAW file has no costs, so every generator costs 1 $/MWh.")
    return (
        tables
        | dc_grid
        | {
            "generators": _with_statcoms(raw, buses, generators),
            "dc_lines": two_terminal_lines(raw, buses),
        }
    )


def _buses(raw: RawFile) -> Buses:
    rows = raw.table("bus", _BUS)
    kind = rows["IDE"]
    numbers = rows.whole("I")
    rows.refuse_any(~np.isin(kind, (1, 2, 3, _ISOLATED)), "IDE is {}, not 1, 2, 3 or 4", kind)
    repeated = np.ones(len(rows), bool)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    rows.refuse_any(repeated, "bus number {} is used twice", numbers + 0.0)
    return Buses.of(
        len(rows),
        id=numbers,
        line=rows.matrix.lines,
        in_service=(kind != _ISOLATED) | raw.official,
        type=np.where(kind == _ISOLATED, BusType.LOAD, kind),
        area=rows.whole("AREA"),
        base_kv=rows["BASKV"],
        vm=rows["VM"],
        va=np.radians(rows["VA"]),
        vm_min=rows["NVLO"],
        vm_max=rows["NVHI"],
        margin_below=rows["NVLO"] - rows["EVLO"],
        margin_above=rows["EVHI"] - rows["NVHI"],
    )


def _placed(rows: Fields, buses: Buses, noun: str, status: str) -> tuple[Ints, Flags]:
    bus = rows.rows_in(buses, "I")
    return bus, rows.in_service(noun, rows[status] != 0, buses.in_service[bus])


def _with_demand(raw: RawFile, buses: Buses) -> Buses:
    """Add up each bus's loads and fixed shunts. A load of constant admittance is a shunt."""
    loads = raw.table("load", _LOAD)
    shunts = raw.table("fixed shunt", "I - STATUS=1 GL=0 BL=0")
    bus, on = _placed(loads, buses, "load", "STATUS")
    shunt_bus, shunt_on = _placed(shunts, buses, "fixed shunt", "STATUS")
    current, admittance = (np.array([loads.power(kind + part) for part in "PQ"]) for kind in "IY")
    if raw.official:
        varies = on & np.any([*current, *admittance], axis=0)
        loads.note(varies, "As in the official evaluator, only constant power counts: load")
        current = 0 * current
        admittance = 0 * admittance
    loads.note(
        on & current.any(axis=0),
        "Constant current is taken as the power that it draws at the file's voltage: load",
    )

    def total(of_loads: Floats, of_shunts: Floats | float = 0.0) -> Floats:
        count = len(buses)
        return sum_by(bus, on * of_loads, count) + sum_by(shunt_bus, shunt_on * of_shunts, count)

    return buses.replace(
        p_load=total(loads.power("PL") + current[0] * buses.vm[bus]),
        q_load=total(loads.power("QL") + current[1] * buses.vm[bus]),
        g_shunt=total(admittance[0], shunts.power("GL")),
        b_shunt=total(admittance[1], shunts.power("BL")),
    )


def _generators(raw: RawFile, buses: Buses) -> Generators:
    rows = raw.table("generator", _GENERATOR)
    bus, on = _placed(rows, buses, "generator", "STAT")
    for used, text in (
        (
            (rows["IREG"] != 0) & (rows["IREG"] != rows["I"]),
            "Holds its own bus, not the remote one",
        ),
        ((rows["RT"] != 0) | (rows["XT"] != 0), "Its built-in step-up transformer is not modelled"),
        (rows["WMOD"] > 1, "Its reactive limits are QT and QB, not those of its power factor"),
    ):
        rows.note(on & used, f"{text}: generator")
    return Generators.of(
        len(rows),
        line=rows.matrix.lines,
        label=rows.labels["ID"],
        in_service=on,
        bus=bus,
        p=rows.power("PG"),
        q=rows.power("QG"),
        vm=rows["VS"],
        p_min=rows.power("PB"),
        p_max=rows.power("PT"),
        q_min=rows.power("QB"),
        q_max=rows.power("QT"),
        participation=rows.power("PT").clip(0),
        p_cost=Curve((0.0, raw.base_mva)),
    )


def _with_statcoms(raw: RawFile, buses: Buses, generators: Generators) -> Generators:
    rows = raw.table("FACTS", "- I J=0 MODE=1 - - VSET=1 SHMX=9999")
    bus, on = _placed(rows, buses, "FACTS device", "MODE")
    rows.refuse_any(on & (rows["J"] != 0), "a FACTS device with a series element is not modelled")
    rows.note(on, "Added after the generators, as one of no active power: FACTS device")
    return generators.append(
        len(rows),
        line=rows.matrix.lines,
        in_service=on,
        bus=bus,
        vm=rows["VSET"],
        p_max=0.0,
        q_min=-rows.power("SHMX"),
        q_max=rows.power("SHMX"),
    )


def _lines(raw: RawFile, buses: Buses) -> Branches:
    rows = raw.table("line", _LINE)
    # A minus sign marks the metered end.
    rows.matrix.values[:, :2] = np.abs(rows.matrix.values[:, :2])
    ends = [rows.rows_in(buses, name) for name in "IJ"]
    on = rows.in_service("line", rows["ST"] != 0, *buses.in_service[ends])
    shunts = {"g_from": rows["GI"], "b_from": rows["BI"], "g_to": rows["GJ"], "b_to": rows["BJ"]}
    if raw.official:
        present = on & np.any(list(shunts.values()), axis=0)
        rows.note(present, "As in the official evaluator, end shunts do not count: line")
    return Branches.of(
        len(rows),
        line=rows.matrix.lines,
        label=rows.labels["CKT"],
        in_service=on,
        from_bus=ends[0],
        to_bus=ends[1],
        r=rows["R"],
        x=rows.series_reactance("line", rows["R"], rows["X"], on),
        b=rows["B"],
        rates_current=raw.official,
        **ratings(raw, rows, "RATEA", "RATEC"),
        **({} if raw.official else shunts),
    )


def _switched_shunts(raw: RawFile, buses: Buses) -> SwitchedShunts:
    rows = raw.table("switched shunt", _SWITCHED)
    bus, on = _placed(rows, buses, "switched shunt", "STAT")
    blocks = np.array([rows[f"N{k}"] * rows.power(f"B{k}") for k in range(8)])
    blocks *= np.cumprod(blocks != 0, axis=0)
    low = blocks.clip(max=0).sum(axis=0)
    high = blocks.clip(0).sum(axis=0)
    start = rows.power("BINIT")
    if not raw.official:
        locked = rows["MODSW"] == 0
        low, high = np.where(locked, start, [np.minimum(low, start), np.maximum(high, start)])
        rows.note(
            on & ~locked,
            "Continuous in an optimisation, and at BINIT in a power flow: switched shunt",
        )
    return SwitchedShunts.of(
        len(rows),
        line=rows.matrix.lines,
        in_service=on,
        bus=bus,
        b=start.clip(low, high),
        b_min=low,
        b_max=high,
    )


def _refuse_the_unmodelled(raw: RawFile) -> None:
    rows = raw.table("multi-terminal dc", "- - - - MDC=0")
    rows.refuse_any(rows["MDC"] != 0, "a multi-terminal dc line in service is not modelled")
    rows.note(rows["MDC"] == 0, "Blocked, and so left out: multi-terminal dc line")
    rows = raw.table("induction machine", "I - STAT=1")
    rows.refuse_any(rows["STAT"] != 0, "an induction machine in service is not modelled")
    if raw.items["GNE"]:
        line = raw.items["GNE"][0][0].line
        raise InputError(f"{raw.source}, line {line}: a GNE device is not modelled.")
