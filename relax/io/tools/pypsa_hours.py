"""Read all the snapshots of a PyPSA network, as the hours of a commitment."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from relax.arrays import Floats
from relax.io.case_tables import Source
from relax.io.foreign import calling, note, numbers
from relax.io.tools.pypsa_dispatch import is_committable, output_range
from relax.io.tools.pypsa_net import network_of
from relax.io.tools.pypsa_snapshot import Snapshot
from relax.network.curves import Curve
from relax.network.data import Origin
from relax.network.model import Network


@dataclass(frozen=True, eq=False)
class Hours:
    """A case with its time series. Arrays are in per unit, with the hour before the element.

    Attributes:
        network: With the first hour's load, and generators whose limits span those of every hour.
        p_load, q_load: At each bus and then each dc bus, and at each bus.
        output_range: Shape (2, hours, generators): the least and the most that a running one gives.
        units, storage: The columns of those tables of a study.
    """

    network: Network
    p_load: Floats
    q_load: Floats
    output_range: Floats
    units: pd.DataFrame
    storage: pd.DataFrame


def pypsa_hours(given: Any, origin: Origin) -> Hours:
    """Return the hours of a ``pypsa.Network``, which is not changed."""
    case = Source(origin.source)
    with calling("pypsa", origin.source):
        state = Snapshot(given, None, case, commits=True)
        network = _without_link_costs(state, network_of(state, origin))
        table = state.on_side("Generator", "bus", is_dc=False)
        load = state.drawn("Load") / case.base_mva
        limits = output_range(state, "Generator", table, commits=True)
        units = _units(state, table, limits * case.base_mva)
        storage = pd.concat([_storage_units(state), _stores(state)], ignore_index=True)
        _note_the_hours(state)
    return Hours(
        replace(network, notes=tuple(dict.fromkeys(case.notes))),
        np.hstack([load[:, ~state.is_dc], load[:, state.is_dc]]).real,
        load[:, ~state.is_dc].imag,
        limits,
        units,
        storage,
    )


def _without_link_costs(state: Snapshot, network: Network) -> Network:
    lines = network.dc_lines
    has_cost = np.array([any(own.polynomial) or bool(own.points) for own in lines.p_cost], bool)
    note(state.case, has_cost & lines.in_service, lines.name, "Not applied: the costs of Link")
    return replace(network, dc_lines=lines.replace(p_cost=Curve()))


def _note_the_hours(state: Snapshot) -> None:
    case = state.case
    if np.any(state.given.snapshot_weightings.iloc[state.positions] != 1):
        case.notes.append("Each snapshot is taken as one hour, whatever its weighting.")
    on_dc = state.on_side("Generator", "bus", is_dc=True)
    text = "On a dc bus, so it always runs, with no ramps and the first snapshot's range: Generator"
    note(case, state.is_active(on_dc), on_dc.index, text)


def _units(state: Snapshot, table: Any, limits_mw: Floats) -> pd.DataFrame:
    """Return the table of units. One that is not committable must run."""
    on = state.is_active(table)
    may_stop = is_committable(table)
    sign = numbers(table, "sign", 1.0)
    capacity = state.capacity("Generator", table, "p_nom") * np.abs(sign)
    up, down, start, stop = (
        capacity * numbers(table, f"ramp_limit_{own}", np.inf)
        for own in ("up", "down", "start_up", "shut_down")
    )
    hours_on, hours_off = (numbers(table, f"{own}_time_before", 0.0) for own in ("up", "down"))
    min_up, min_down = (numbers(table, f"min_{own}_time", 0.0) for own in ("up", "down"))
    was_on = ~may_stop | (hours_on > 0)
    before = np.where(was_on, sign * numbers(table, "p_init", np.nan), np.nan)
    least, most = limits_mw[0].min(axis=0), limits_mw[1].max(axis=0)

    # PyPSA's ramp rows also ask for p ≥ stop - down at a start, and p ≥ start - up before a stop.
    asked = np.fmax(np.fmin(stop, capacity) - down, np.fmin(start, capacity) - up)
    for flagged, text in (
        (
            may_stop & (asked > least + 1e-6),
            "PyPSA's ramp limits make it start or stop above its minimum, and ours do not",
        ),
        (
            may_stop & was_on & (hours_off > 0),
            "It has an up_time_before and a down_time_before, and is taken to start on",
        ),
        (
            may_stop & was_on & np.isnan(before) & (stop < least),
            "Its ramp_limit_shut_down is below its minimum, so it never stops",
        ),
        ((before < least) | (before > most), "Its p_init is moved into its limits"),
        (
            ~may_stop & (hours_on == 0) & np.isfinite(up),
            "It is not committable, so its up_time_before of 0 does not limit its first hour",
        ),
        (
            may_stop & (sign < 0) & np.isfinite([start, stop]).any(axis=0),
            "Its sign is negative, so its ramps at a start and at a stop are not applied",
        ),
    ):
        note(state.case, on & flagged, table.index, f"{text}: Generator")

    initial_hours = np.where(was_on, hours_on.clip(1), np.where(hours_off > 0, -hours_off, -np.inf))
    columns = {
        "generator": np.arange(len(table)) + 1,
        "ramp_up_mw": np.where(sign > 0, up, down),
        "ramp_down_mw": np.where(sign > 0, down, up),
        "startup_ramp_mw": np.where(may_stop & (sign > 0), start, np.inf),
        "shutdown_ramp_mw": np.where(may_stop & (sign > 0), stop, np.inf),
        "min_up_h": min_up * may_stop,
        "min_down_h": min_down * may_stop,
        "initial_hours": initial_hours,
        "initial_mw": before.clip(least, most),
        "must_run": 1 * (on & ~may_stop),
    }
    return pd.DataFrame(columns)


def _storage_units(state: Snapshot) -> pd.DataFrame:
    kind = "StorageUnit"
    table = state.table(kind)
    rated = state.capacity(kind, table, "p_nom")
    gives, takes = numbers(table, "p_max_pu", 1.0), -numbers(table, "p_min_pu", -1.0)
    text = f"It may charge and discharge at the larger of its two ratings: {kind}"
    note(state.case, state.is_active(table) & (gives != takes), table.index, text)
    return _batteries(
        state,
        kind,
        ("state_of_charge", "state_of_charge_initial", "cyclic_state_of_charge"),
        power_mw=rated * np.maximum(gives, takes),
        capacity_mwh=rated * numbers(table, "max_hours", 1.0),
        charge_efficiency=numbers(table, "efficiency_store", 1.0),
        discharge_efficiency=numbers(table, "efficiency_dispatch", 1.0),
    )


def _stores(state: Snapshot) -> pd.DataFrame:
    """A store has no limit on its power, but cannot move more than its capacity in an hour."""
    table = state.table("Store")
    capacity = state.capacity("Store", table, "e_nom") * numbers(table, "e_max_pu", 1.0)
    energy = ("e", "e_initial", "e_cyclic")
    return _batteries(state, "Store", energy, power_mw=capacity, capacity_mwh=capacity)


def _batteries(
    state: Snapshot, kind: str, energy: tuple[str, str, str], **columns: Floats
) -> pd.DataFrame:
    """Return rows of the table of storage.

    Args:
        energy: The attributes of the solved energy, of the initial one, and of a cycle.
    """
    table = state.table(kind)
    capacity = columns["capacity_mwh"]
    is_cyclic = numbers(table, energy[2], 0.0) != 0
    at_the_end = np.nan_to_num(state.series(kind, energy[0])[-1].astype(float))
    cycle_start = at_the_end if state.is_solved else capacity / 2
    initial = np.where(is_cyclic, cycle_start, numbers(table, energy[1], 0.0))
    is_kept = state.is_active(table) & (capacity > 0)
    for flagged, text in (
        (is_cyclic, "Its cycle starts as in the network's solution, or else half full"),
        (initial > capacity + 1e-6, "It starts full, as it holds less than its initial energy"),
        (numbers(table, "sign", 1.0) != 1, "Its sign is taken as 1"),
        (columns.get("charge_efficiency", capacity) <= 0, "It cannot charge, and is left out"),
    ):
        note(state.case, is_kept & flagged, table.index, f"{text}: {kind}")
    is_kept &= columns.get("charge_efficiency", capacity) > 0

    places = state.places(table, "bus", kind)
    is_dc = state.is_dc[places]
    number = np.where(is_dc, np.cumsum(state.is_dc)[places], np.cumsum(~state.is_dc)[places])
    initial = initial.clip(0, capacity)
    columns |= {
        "name": np.array([f"{kind} {name}" for name in table.index]),
        "bus": np.where(is_dc, np.nan, number),
        "dc_bus": np.where(is_dc, number, np.nan),
        "initial_mwh": initial,
        "final_mwh": initial * is_cyclic,
    }
    return pd.DataFrame(columns)[is_kept]
