"""The columns of the table of units that change the case: names, minima, costs and capacity."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from relax import InputError, Network
from relax.extension import Sheet
from ucommit.io.settings import refuse_any
from ucommit.io.tables import unit_rows
from ucommit.study import Floats, Units


def with_unit_data(sheet: Sheet, network: Network) -> Network:
    """Return the network with the table's ``name``, ``min_mw`` and ``no_load_cost``."""
    generators = network.generators
    rows = unit_rows(sheet, len(generators))
    names = np.array(sheet.texts("name"), object)
    minimum = sheet.numbers("min_mw", np.nan) / network.base_mva
    no_load = sheet.numbers("no_load_cost", np.nan)
    refuse_any(
        sheet,
        (minimum < 0) | (minimum > generators.p_max[rows]),
        "min_mw is not between 0 and its capacity",
    )
    refuse_any(sheet, (no_load < 0) | np.isinf(no_load), "no_load_cost is negative or infinite")

    name = np.array(generators.name)
    p_min = np.array(generators.p_min)
    p_cost = np.array(generators.p_cost)
    name[rows] = np.where(names == "", name[rows], names)
    p_min[rows] = np.where(np.isnan(minimum), p_min[rows], minimum)
    for row, cost in zip(rows[~np.isnan(no_load)], no_load[~np.isnan(no_load)], strict=True):
        p_cost[row] = _with_constant(p_cost[row], cost)
    return replace(network, generators=generators.replace(name=name, p_min=p_min, p_cost=p_cost))


def with_availability(sheet: Sheet, units: Units, limits: Floats) -> tuple[Units, Floats]:
    """Lower each unit's capacity to its available share. One below its minimum is held off.

    Args:
        limits: Shape (2, hours, generators): the least and the most output of a running unit.
    """
    least, most = limits
    share = np.ones(most.shape)
    rows = unit_rows(sheet, most.shape[1])
    for line, cell in enumerate(sheet.texts("availability")):
        share[:, rows[line]] = _shares(cell, len(most), sheet.place(line)) if cell else 1.0
    is_off = (share == 0) | ((share < 1) & (share * most < least))
    if not np.any(share < 1):
        return units, limits
    refuse_any(
        sheet, (units.must_run & is_off.any(axis=0))[rows], "it must run, yet is not available"
    )
    fixed = np.array([np.zeros(most.shape, bool), is_off])
    available = np.where(is_off, 0.0, share * most)
    return replace(units, fixed=fixed), np.array([np.minimum(least, available), available])


def _shares(cell: str, hours: int, place: str) -> Floats:
    """Read one number, or one for each hour with spaces between them."""
    words = re.split(r",?\s+", cell.strip("[]() "))
    try:
        shares = np.array([float(word.replace(",", ".")) for word in words])
    except ValueError:
        shares = np.zeros(0)
    if len(shares) not in (1, hours) or not np.all((shares >= 0) & (shares <= 1)):
        raise InputError(
            f"{place}: availability must be a share from 0 to 1, or {hours} of them with spaces "
            f"between, not {cell[:40]!r}."
        )
    return shares


def _with_constant(curve: Any, cost: float) -> Any:
    """Move a cost curve up or down, so that it starts from a cost at no output."""
    if not curve.points:
        return replace(curve, polynomial=(cost, *curve.polynomial[1:]))
    shift = cost - max(intercept for _, intercept in curve.lines())
    return replace(curve, points=tuple((x, y + shift) for x, y in curve.points))
