"""Read one snapshot of a PyPSA network. PyPSA itself works out its types and per-unit values."""

from __future__ import annotations

from typing import Any

import numpy as np

from relax.arrays import Flags, Floats, Ints, best_of_each, sum_by
from relax.errors import InputError, listing
from relax.io.case_tables import Source
from relax.io.foreign import calling, note, numbers, pi_model, power_base, voltage_limits
from relax.io.tools.pypsa_attributes import note_the_rest
from relax.io.tools.pypsa_dc import NO_CAPACITY, dc_tables
from relax.io.tools.pypsa_dispatch import dispatch, is_committable, with_storage
from relax.io.tools.pypsa_snapshot import STORAGE, Snapshot
from relax.network.conventions import Conventions
from relax.network.data import Origin
from relax.network.model import Network
from relax.network.tables import Branches, Buses, BusType, Generators, Role, Taps
from relax.network.topology import components

#: A carrier that has one of these in its name is electricity.
_ELECTRICAL = r"(?i)electr|voltage|batter|\b(?:hv|mv|lv)?ac\b|power|^$"


def pypsa_network(given: Any, origin: Origin, snapshot: Any) -> Network:
    """Return the network of a ``pypsa.Network``, which is not changed."""
    with calling("pypsa", origin.source):
        return network_of(Snapshot(given, snapshot, Source(origin.source)), origin)


def network_of(state: Snapshot, origin: Origin) -> Network:
    """Return the network in a snapshot, with a note on all that is set and not modelled."""
    case = state.case
    _refuse_the_unmodelled(state)
    case.base_mva = power_base(state.load)
    buses = _buses(state)
    branches = _branches(state, _branches(state, Branches.of(), "Line"), "Transformer")
    buses, generators = _generators(state, buses, branches)
    tables = dc_tables(state, buses)
    generators = generators if state.commits else with_storage(state, generators)
    taps = _phase_shifters(state, branches)
    note_the_rest(state)
    return Network(
        case.base_mva,
        buses,
        generators,
        branches,
        **tables,
        taps=taps,
        conventions=Conventions("PyPSA", limits_q=False),
        notes=tuple(dict.fromkeys(case.notes)),
        origin=origin,
    )


def _refuse_the_unmodelled(state: Snapshot) -> None:
    case = state.case
    buses = state.table("Bus")
    links = state.table("Link")
    ports = [own for own in links if own[:3] == "bus" and own[3:].isdigit() and int(own[3:]) > 1]
    is_other = ~buses["carrier"].isin(["AC", "DC"]).to_numpy()
    for cause, refused in (
        ("the carrier is not AC or DC at bus", buses.index[is_other & ~_is_electrical(state)]),
        (
            "there are over two buses on link",
            links.index[(links[ports].fillna("") != "").any(axis=1)],
        ),
        ("there is the process", state.table("Process").index),
    ):
        if len(refused):
            raise InputError(f"{case.source}: {cause} {listing(refused)}, which is not modelled.")

    text = (
        "Its carrier is taken as ac electricity, though PyPSA's optimiser shares the flow round a "
        "loop by reactance only for the carrier AC: bus"
    )
    note(case, is_other, buses.index, text)
    limits = state.table("GlobalConstraint")
    note(case, np.ones(len(limits), bool), limits.index, "Not applied: the global constraint")


def _is_electrical(state: Snapshot) -> Flags:
    """Know such a bus by its carrier's name, by a line on it, or as one that only stores power."""
    buses = state.table("Bus")

    def has(*kinds: str) -> Flags:
        named = [state.table(kind).filter(regex=r"^bus\d*$").to_numpy().ravel() for kind in kinds]
        return buses.index.isin(np.concatenate(named))

    only_stores = has(*STORAGE) & ~has("Load", "Generator")
    is_named = buses["carrier"].str.contains(_ELECTRICAL, na=True).to_numpy(bool)
    return is_named | has("Line", "Transformer") | only_stores


def _buses(state: Snapshot) -> Buses:
    case = state.case
    table = state.table("Bus")[~state.is_dc]
    load = state.load[~state.is_dc] / case.base_mva
    shunts = state.table("ShuntImpedance")
    at = state.rows(shunts, "bus", "ShuntImpedance")
    g, b = (
        sum_by(at, state.is_active(shunts) * numbers(shunts, own, 0.0), len(table)) / case.base_mva
        for own in ("g_pu", "b_pu")
    )
    draws = state.is_active(shunts) & (numbers(shunts, "g", 0.0) != 0)
    note(case, draws, shunts.index, "PyPSA's optimiser leaves out the g of ShuntImpedance")
    low, high = (numbers(table, f"v_mag_pu_{own}", np.nan) for own in ("min", "max"))
    return Buses.of(
        len(table),
        name=[*map(str, table.index)],
        base_kv=numbers(table, "v_nom", 1.0),
        p_load=load.real,
        q_load=load.imag,
        g_shunt=g,
        b_shunt=b,
        vm=numbers(table, "v_mag_pu", 1.0),
        va=numbers(table, "v_ang", 0.0),
        **voltage_limits(case, low, high, table.index),
    )


def _branches(state: Snapshot, branches: Branches, kind: str) -> Branches:
    case = state.case
    table = state.on_side(kind, "bus0", is_dc=False)
    on = state.is_active(table)
    ratio = numbers(table, "tap_ratio", 1.0)
    ratio = np.where(ratio == 0, 1.0, ratio)
    # A tap on the second side is its inverse on the first, with the impedance referred across it.
    at_second = numbers(table, "tap_side", 0.0) == 1
    scale = np.where(at_second, ratio**2, 1.0) * case.base_mva
    r, x, g, b = (numbers(table, f"{own}_pu", np.nan) for own in "rxgb")
    shunt = (g + 1j * b) / 2 / scale
    has_shunt = on & ((g != 0) | ((b != 0) & (kind == "Transformer")))
    note(case, has_shunt, table.index, f"PyPSA's optimiser leaves out the shunt part of {kind}")
    tap = np.where(at_second, 1 / ratio, ratio)
    impedance = np.asarray((r + 1j * x) * scale, complex)
    return branches.append(
        len(table),
        **state.identity(kind, table),
        from_bus=state.rows(table, "bus0", kind),
        to_bus=state.rows(table, "bus1", kind),
        shift=np.radians(numbers(table, "phase_shift", 0.0)),
        **_branch_limits(state, kind, table),
        **pi_model(case, impedance, np.array([shunt, shunt]), tap, on),
    )


def _branch_limits(state: Snapshot, kind: str, table: Any) -> dict[str, Floats]:
    """Return the ratings and the angle limits of some lines or transformers.

    One with no capacity is still there for PyPSA, so its optimiser makes the angle across it zero.
    """
    case = state.case
    capacity = state.capacity(kind, table, "s_nom") * numbers(table, "s_max_pu", 1.0)
    is_barred = ~(capacity > 0)
    text = f"Its capacity is 0, so that no angle across it may drive a flow: {kind}"
    note(case, is_barred & state.is_active(table), table.index, text)
    rating = np.where(is_barred, np.inf, capacity / case.base_mva)
    # A network for power flows alone gives no capacities, and its outages can still be screened.
    has_capacities = np.any([numbers(table, own, 0.0) for own in ("s_nom", "s_nom_extendable")])

    widest = np.radians(numbers(table, "v_ang_max", np.inf))
    if not state.has_input(kind, "v_ang_max"):
        text = f"As in this version of PyPSA, not applied: v_ang_max of {kind}"
        note(case, np.isfinite(widest), table.index, text)
        widest = np.full(len(table), np.inf)
    shift = np.radians(numbers(table, "phase_shift", 0.0))
    return {
        "rating": rating,
        "emergency_rating": np.where(is_barred & has_capacities, NO_CAPACITY, rating),
        "angle_min": np.where(is_barred, shift, -widest),
        "angle_max": np.where(is_barred, shift, widest),
    }


def _phase_shifters(state: Snapshot, branches: Branches) -> Taps:
    """Return the transformers whose shift PyPSA's optimiser chooses."""
    table = state.table("Transformer")
    on = state.is_active(table)
    if not state.has_input("Transformer", "phase_shift_min"):
        text = "This version of PyPSA's optimiser leaves out the phase_shift of Transformer"
        note(state.case, on & (numbers(table, "phase_shift", 0.0) != 0), table.index, text)

    low, high = (numbers(table, f"phase_shift_{own}", 0.0) for own in ("min", "max"))
    varies = on & (low < high)
    rows = np.flatnonzero(branches.source_table == "Transformer")[varies]
    return Taps.of(
        len(rows),
        id=branches.id[rows],
        branch=rows,
        tap_min=branches.tap[rows],
        tap_max=branches.tap[rows],
        shift_min=np.radians(low[varies].clip(-180)),
        shift_max=np.radians(high[varies].clip(max=180)),
    )


def _generators(state: Snapshot, buses: Buses, branches: Branches) -> tuple[Buses, Generators]:
    """Return the buses with their types, and the generators, each with its control."""
    table = state.on_side("Generator", "bus", is_dc=False)
    bus = state.rows(table, "bus", "Generator")
    on = state.is_active(table)
    control = table["control"].to_numpy()
    is_swing = _slacks(buses, branches, bus, on, control == "Slack")
    holds = on & (is_swing | (control != "PQ"))
    types = buses.type.copy()
    types[bus[holds]] = BusType.VOLTAGE
    types[bus[is_swing]] = BusType.REFERENCE
    q = numbers(table, "q_set", 0.0) * numbers(table, "sign", 1.0) / state.case.base_mva
    powers = dispatch(state, "Generator", table, state.commits)
    if np.count_nonzero(on) > np.count_nonzero(is_swing) and not (
        powers["p"].any() or state.commits
    ):
        state.case.notes.append(
            "No generator has a p_set, so in a power flow the slack supplies all of the load."
        )
    voltages = numbers(state.table("Bus")[~state.is_dc], "v_mag_pu_set", 1.0)
    units = Generators.of(
        len(table),
        **state.identity("Generator", table),
        **powers,
        bus=bus,
        role=np.select([is_swing, holds], [Role.SWING, Role.BY_BUS], Role.POWER),
        q=q,
        vm=voltages[bus],
        q_min=np.where(holds, -np.inf, q),
        q_max=np.where(holds, np.inf, q),
        participation=is_swing,
        startup_cost=numbers(table, "start_up_cost", 0.0) * is_committable(table),
        shutdown_cost=numbers(table, "shut_down_cost", 0.0) * is_committable(table),
    )
    return buses.replace(type=types), units


def _slacks(buses: Buses, branches: Branches, bus: Ints, on: Flags, is_marked: Flags) -> Flags:
    """Pick each island's first generator that is marked as the slack, or else its first."""
    island = components(len(buses), branches.from_bus, branches.to_bus, branches.in_service)
    running = np.flatnonzero(on)
    score: Floats = len(on) * is_marked[running] - running * 1.0
    return np.isin(np.arange(len(on)), running[best_of_each(island[bus[running]], score)])
