"""The limits and the costs that PyPSA's optimiser gives to generators, links and storage."""

from __future__ import annotations

from typing import Any

import numpy as np

from relax.arrays import Flags, Floats, Ints
from relax.io.foreign import note, numbers
from relax.io.tools.pypsa_snapshot import STORAGE, Snapshot
from relax.network.curves import Curve, convex_envelope
from relax.network.tables import Generators, Role


def dispatch(state: Snapshot, kind: str, table: Any, commits: bool = False) -> dict[str, Any]:
    """Return the set points, the limits and the costs of some generators or links.

    Args:
        commits: They are committed hour by hour, so their limits span those of every hour.
    """
    sign = numbers(table, "sign", 1.0) / state.case.base_mva
    low, high = output_range(state, kind, table, commits)
    hours = slice(None if commits else 1)
    return {
        "p": sign * numbers(table, "p_set", 0.0),
        "p_min": low[hours].min(axis=0),
        "p_max": high[hours].max(axis=0),
        "p_cost": _costs(state, kind, table, commits),
    }


def output_range(state: Snapshot, kind: str, table: Any, commits: bool) -> Floats:
    """Return the least and the most that each gives, in per unit: (2, snapshots, elements)."""
    rows = state.table(kind).index.get_indexer(table.index)
    on = state.is_active(table)
    capacity = state.capacity(kind, table, "p_nom")
    shares = np.array([state.series(kind, own)[:, rows] for own in ("p_min_pu", "p_max_pu")], float)
    for row, (points, _) in piecewise(state, kind, table, "marginal_cost").items():
        shares[:, :, row] = shares[:, :, row].clip(points[0], points[-1])
    low, high = np.where(shares == 0, 0.0, capacity * shares)

    text = f"Its minimum is lowered to its maximum where it is above that: {kind}"
    note(state.case, on & (low > high).any(axis=0), table.index, text)
    low = np.minimum(low, high)
    if not commits:
        may_run, must_run = _status(state, kind, table)
        low = np.where(must_run, low, low.clip(max=0) * may_run)
        high = np.where(must_run, high, high.clip(0) * may_run)

    held = state.series(kind, "p_set")[:, rows].astype(float)
    is_held = ~np.isnan(held) & _holds_set_points(state)
    text = f"Held at its p_set, as in PyPSA's optimiser: {kind}"
    note(state.case, on & is_held.any(axis=0), table.index, text)
    is_outside = is_held & ((held < low - 1e-6) | (held > high + 1e-6))
    text = f"Its p_set is outside its limits, and is held all the same: {kind}"
    note(state.case, on & is_outside.any(axis=0), table.index, text)

    sign = numbers(table, "sign", 1.0) / state.case.base_mva
    return np.sort(np.where(is_held, held, [low, high]) * sign, axis=0)


def piecewise(state: Snapshot, kind: str, table: Any, attribute: str) -> dict[int, Floats]:
    """Return, by row, a piecewise input: its shares of the capacity, and then its values there."""
    curves = getattr(state.given.components[kind], "piecewise", {}).get(attribute)
    if curves is None or curves.empty:
        return {}
    rows = np.flatnonzero(table.index.isin(curves.columns.get_level_values(0)))
    return {
        row: curves[table.index[row]][["p_pu", attribute]].dropna().to_numpy(float).T
        for row in rows.tolist()
    }


def link_efficiency(state: Snapshot, links: Any) -> Floats:
    """Return each link's efficiency. A piecewise one is taken as it is at full load."""
    efficiency = numbers(links, "efficiency", 1.0)
    for row, (_, values) in piecewise(state, "Link", links, "efficiency").items():
        efficiency[row] = values[-1]
    return efficiency


def with_storage(state: Snapshot, units: Generators) -> Generators:
    """Add what storage gives in an optimisation beyond its ``p_set``, which is in the load.

    That is an internal generator of a fixed output, which a power flow leaves at zero.
    """
    for kind in STORAGE:
        table = state.table(kind)
        on = state.is_active(table)
        is_ac = ~state.is_dc[state.places(table, "bus", kind)]
        discharge, charge = (
            numbers(table, f"{own}_set", numbers(table, own, 0.0))
            for own in ("p_dispatch", "p_store")
        )
        solved = discharge - charge if kind == "StorageUnit" else numbers(table, "p", 0.0)
        is_set = ~np.isnan(numbers(table, "p_set", np.nan))
        power = solved * numbers(table, "sign", 1.0) / state.case.base_mva
        gives = on & is_ac & ~is_set & (power != 0)
        text = "Fixed at its solved power, or at its p_dispatch_set less its p_store_set"
        note(state.case, gives, table.index, f"{text}: {kind}")
        text = "Fixed at its p_set, or idle without one, as a part of its bus's load"
        note(state.case, on & ~gives, table.index, f"{text}: {kind}")

        units = units.append(
            int(gives.sum()),
            **state.identity(kind, table[gives]),
            is_internal=True,
            bus=state.rows(table[gives], "bus", kind),
            role=Role.POWER,
            p_min=power[gives],
            p_max=power[gives],
            q_min=0.0,
            q_max=0.0,
        )
    return units


def is_committable(table: Any) -> Flags:
    """Say which generators or links may be switched off."""
    return numbers(table, "committable", 0.0) != 0


def _status(state: Snapshot, kind: str, table: Any) -> tuple[Flags, Flags]:
    """Say which may run and which must, where nothing here commits them."""
    may_stop = is_committable(table)
    flagged = may_stop & state.is_active(table)
    if state.is_solved and not state.commits:
        text = f"Committable, and on or off as in the network's solution: {kind}"
        note(state.case, flagged, table.index, text)
        is_on = ~may_stop | (numbers(table, "status", 1.0) > 0.5)
        return is_on, is_on
    text = "Committable, but here it may run below its minimum and has no stand-by cost"
    note(state.case, flagged, table.index, f"{text}: {kind}")
    return np.ones(len(table), bool), ~may_stop


def _holds_set_points(state: Snapshot) -> bool:
    """Say whether ``p_set`` binds. If every generator has one, nothing could make up the losses."""
    units = state.table("Generator")
    is_free = np.isnan(state.series("Generator", "p_set").astype(float)) & state.is_active(units)
    if is_free.any() or not len(units):
        return True
    state.case.notes.append(
        "Every generator has a p_set, so those of generators and links are taken to be for a power "
        "flow alone. PyPSA's optimiser would hold them."
    )
    return False


def _costs(state: Snapshot, kind: str, table: Any, commits: bool) -> list[Curve]:
    mw = state.case.base_mva / numbers(table, "sign", 1.0)
    is_paid = is_committable(table) & (commits or _status(state, kind, table)[1])
    stand_by = numbers(table, "stand_by_cost", 0.0) * is_paid
    linear = numbers(table, "marginal_cost", 0.0) * mw
    square = numbers(table, "marginal_cost_quadratic", 0.0) * mw**2
    curves = [Curve(tuple(own)) for own in np.transpose([stand_by, linear, square]).tolist()]

    is_lowered = np.zeros(len(table), bool)
    pieces = piecewise(state, kind, table, "marginal_cost")
    for row, (shares, prices) in pieces.items():
        # Each price is that of the piece which ends at its point.
        power = shares * numbers(table, "p_nom", 0.0)[row]
        cost = stand_by[row] + np.r_[0.0, np.cumsum(np.diff(power) * prices[1:])]
        corners = sorted(zip((power / mw[row]).tolist(), cost.tolist(), strict=True))
        hull, drop = convex_envelope(corners)
        is_lowered[row] = drop > 1e-9 * np.abs(cost).max()
        curves[row] = Curve(points=tuple(hull))

    rows: Ints = np.arange(len(table))
    for flagged, text in (
        (is_lowered, "Not convex, so replaced by its lower envelope: marginal_cost"),
        (
            np.isin(rows, list(pieces)) & (square != 0),
            "Not applied beside a piecewise cost: marginal_cost_quadratic",
        ),
    ):
        note(state.case, flagged, table.index, f"{text} of {kind}")
    return curves
