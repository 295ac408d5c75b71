"""Read the dc buses, branches, generators and converter stations of an ac-dc MATPOWER file."""

import numpy as np

from relax.arrays import Flags, Floats, Ints
from relax.io.case_tables import CaseTables, Columns
from relax.io.matpower_poles import POLE_COLUMNS, branches_by_pole, converters_by_pole
from relax.network.curves import Curve
from relax.network.tables import Buses, Control, Converters, DcBranches, DcBuses, DcGenerators

_BUS = "busdc_i grid Pdc Vdc basekVdc Vdcmax Vdcmin Cdc area"
_BRANCH = "fbusdc tbusdc r l c rateA rateB rateC status"
_GENERATOR = "gen_bus pgdcset vgdc mBase gen_status pmax pmin control_type droop_const"
_GENERATOR += " quadratic_cost linear_cost idle_cost"
CONVERTER_COLUMNS = (
    "busdc_i busac_i type_dc type_ac P_g Q_g islcc Vtar rtf xtf transformer tm bf filter rc"
)
CONVERTER_COLUMNS += (
    " xc reactor basekVac Vmmax Vmmin Imax status LossA LossB LossCrec LossCinv droop"
)
CONVERTER_COLUMNS += " Pdcset Vdcset dVdcset Pacmax Pacmin Qacmax Qacmin"
_OPTIONAL = "Pacset acq_droop kq_droop"


def read_dc_grid(
    case: CaseTables, buses: Buses, keep_current: bool = False
) -> tuple[DcBuses, DcBranches, DcGenerators, Converters]:
    """Return the four dc tables, empty where the file has none.

    Args:
        keep_current: Leave a current limit as it is, even if it is below the rated power.
    """
    rows = case.table("busdc", "dcbus", columns=_BUS)
    dc_buses = DcBuses.of(
        len(rows),
        id=rows.whole("busdc_i"),
        line=rows.matrix.lines,
        base_kv=rows.get("basekVdc", 0.0),
        p_load=rows.power("Pdc"),
        vm=rows["Vdc"],
        vm_min=rows["Vdcmin"],
        vm_max=rows["Vdcmax"],
    )
    _note_other_columns(rows, _BUS)
    return (
        dc_buses,
        _branches(case, dc_buses),
        _generators(case, dc_buses),
        _converters(case, buses, dc_buses, keep_current),
    )


def _switched_on(rows: Columns, name: str) -> Flags:
    """Read a flag. Tools disagree about values other than 0 and 1, so those are refused."""
    values = rows[name]
    rows.refuse_any((values != 0) & (values != 1), f"{name} is {{}}, not 0 or 1", values)
    on: Flags = values == 1
    return on


def _note_other_columns(rows: Columns, known: str) -> None:
    others = [name for name in rows.names if name not in known.split()]
    if others:
        rows.case.notes.append(
            f"Columns of {rows.matrix.name} that are not used: {', '.join(others)}."
        )
    for position, name in enumerate(rows.names):
        if name not in others and rows.names.index(name) < position:
            differs = rows.matrix.values[:, position] != rows[name]
            rows.note(
                differs, f"{name} is listed twice in {rows.matrix.name}; the first is used in row"
            )


def _branches(case: CaseTables, dc_buses: DcBuses) -> DcBranches:
    rows = case.table("branchdc", "dcbranch", columns=_BRANCH)
    in_service = _switched_on(rows, "status")
    poles = rows.get("poles", case.number("dcpol", 2.0))
    rows.refuse_any(~np.isin(poles, (1, 2)), "it has {} poles (dcpol), not 1 or 2", poles)
    _note_other_columns(rows, f"{_BRANCH} poles {POLE_COLUMNS}")
    branches = DcBranches.of(
        len(rows),
        line=rows.matrix.lines,
        in_service=in_service,
        from_bus=rows.rows_in(dc_buses, "fbusdc", in_service),
        to_bus=rows.rows_in(dc_buses, "tbusdc", in_service),
        r=rows["r"],
        poles=poles,
        **rows.ratings(),
    )
    return branches_by_pole(rows, branches)


def _generators(case: CaseTables, dc_buses: DcBuses) -> DcGenerators:
    rows = case.table("gendc", columns=_GENERATOR)
    base = case.base_mva
    terms = (rows["idle_cost"], rows["linear_cost"] * base, rows["quadratic_cost"] * base**2)
    rows.refuse_any(np.isinf(np.abs(terms).sum(axis=0)), "a cost is infinite")
    _note_other_columns(rows, _GENERATOR)
    return DcGenerators.of(
        len(rows),
        line=rows.matrix.lines,
        in_service=_switched_on(rows, "gen_status"),
        dc_bus=rows.rows_in(dc_buses, "gen_bus"),
        p=rows.power("pgdcset"),
        vm=rows["vgdc"],
        p_min=rows.power("pmin"),
        p_max=rows.power("pmax"),
        control=rows.whole("control_type"),
        droop=rows["droop_const"],
        p_cost=[Curve(tuple(own)) for own in np.transpose(terms).tolist()],
    )


def _converters(
    case: CaseTables, buses: Buses, dc_buses: DcBuses, keep_current: bool
) -> Converters:
    rows = case.table("convdc", "dcconv", columns=CONVERTER_COLUMNS)
    bus = rows.rows_in(buses, "busac_i")
    on = rows.in_service("converter", _switched_on(rows, "status"), buses.in_service[bus])
    transformer = _switched_on(rows, "transformer")
    reactor = _switched_on(rows, "reactor")
    is_lcc = _switched_on(rows, "islcc")
    dc_control, ac_control = _controls(rows, on)
    ac_side_droop = dc_control == Control.AC_POWER_DROOP
    rows.refuse_any(on & ac_side_droop & ("Pacset" not in rows), "type_dc 4 needs a Pacset column")
    _note_other_columns(rows, f"{CONVERTER_COLUMNS} {_OPTIONAL} {POLE_COLUMNS}")
    stations = Converters.of(
        len(rows),
        line=rows.matrix.lines,
        in_service=on,
        bus=bus,
        dc_bus=rows.rows_in(dc_buses, "busdc_i"),
        is_lcc=is_lcc,
        has_transformer=transformer,
        transformer_r=rows["rtf"],
        transformer_x=rows.series_reactance(
            "transformer of converter", rows["rtf"], rows["xtf"], on & transformer
        ),
        tap=np.where(transformer, rows["tm"], 1.0),
        filter_b=np.where(_switched_on(rows, "filter"), rows["bf"], 0.0),
        has_reactor=reactor,
        reactor_r=rows["rc"],
        reactor_x=rows.series_reactance(
            "reactor of converter", rows["rc"], rows["xc"], on & reactor
        ),
        vm_min=rows["Vmmin"],
        vm_max=rows["Vmmax"],
        dc_control=dc_control,
        ac_control=ac_control,
        p_set=rows.power("P_g"),
        q_set=rows.power("Q_g"),
        vm_set=rows["Vtar"],
        dc_vm_set=rows["Vdcset"],
        dc_droop=rows["droop"],
        p_droop_set=np.where(ac_side_droop, rows.get("Pacset", 0.0), rows["Pdcset"])
        / case.base_mva,
        ac_droop_gain=np.where(ac_control == Control.DROOP, rows.get("kq_droop", 0.0), 0.0),
        **_losses(rows, on),
        **_limits(rows, on, is_lcc, keep_current),
    )
    return converters_by_pole(rows, stations)


def _controls(rows: Columns, on: Flags) -> tuple[Ints, Ints]:
    dc_control = rows.whole("type_dc")
    ac_type = rows["type_ac"]
    stiff = on & np.isin(dc_control, (Control.DROOP, Control.AC_POWER_DROOP)) & (rows["droop"] == 0)
    rows.note(stiff, "A droop of zero is taken as dc voltage control: converter")
    rows.note(
        on & ~np.isin(ac_type, (1, 2)),
        "type_ac is not 1 or 2, so reactive power is held: converter",
    )
    voltage_mode = np.where(rows.get("acq_droop", 0.0) == 1, Control.DROOP, Control.VOLTAGE)
    return np.where(stiff, Control.VOLTAGE, dc_control), np.where(
        ac_type == 2, voltage_mode, Control.POWER
    )


def _losses(rows: Columns, on: Flags) -> dict[str, Floats]:
    """Convert MW, kV and ohms with the current base ``S/(√3 U)``."""
    kv = rows["basekVac"]
    has_current_loss = (rows["LossB"] != 0) | (rows["LossCinv"] != 0)
    rows.refuse_any(on & has_current_loss & (kv <= 0), "basekVac is {}, and the losses need it", kv)
    rows.note(
        on & (rows["LossCrec"] != rows["LossCinv"]),
        "LossCinv serves both directions, and the different LossCrec is not used: converter",
    )
    phase_kv = np.sqrt(3) * np.where(kv > 0, kv, 1.0)
    return {
        "loss_a": rows.power("LossA"),
        "loss_b": rows["LossB"] / phase_kv,
        "loss_c": rows["LossCinv"] * rows.case.base_mva / phase_kv**2,
    }


def _limits(rows: Columns, on: Flags, is_lcc: Flags, keep_current: bool) -> dict[str, Floats]:
    p_min, p_max, q_min, q_max = (rows.power(n) for n in ("Pacmin", "Pacmax", "Qacmin", "Qacmax"))
    p_rated, q_rated = np.maximum(abs(p_min), abs(p_max)), np.maximum(abs(q_min), abs(q_max))
    rated_current = np.hypot(p_rated, q_rated) * (not keep_current)
    rows.note(
        on & (rows["Imax"] < rated_current * (1 - 1e-12)),
        "Imax raised to carry the rated P and Q at 1 pu: converter",
    )
    rows.note(
        on & is_lcc,
        "As an LCC, absorbs from 0 to its rated power, whatever its Q limits: converter",
    )
    return {
        "current_max": np.maximum(rows["Imax"], rated_current),
        "p_min": p_min,
        "p_max": p_max,
        "q_min": np.where(is_lcc, 0.0, q_min),
        "q_max": np.where(is_lcc, p_rated, q_max),
    }
