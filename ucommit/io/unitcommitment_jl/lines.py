"""The transmission lines of an instance, and their outages."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from relax import InputError
from ucommit.io.case_dictionary import BASE_MVA
from ucommit.io.unitcommitment_jl.records import Instance, Record
from ucommit.model.shift_factors import ShiftFactors
from ucommit.study import Floats, Ints
from ucommit.transmission import Transmission

_NORMAL = "Normal flow limit (MW)"
_EMERGENCY = "Emergency flow limit (MW)"
_LOST = "Affected lines"
_ONE_LINE = "an outage must be that of one line, and must not split the grid"
#: The format's default, in $/MW.
_OVERFLOW_PRICE = 5000.0


def read_transmission(
    instance: Instance, buses: Mapping[str, int], load: Floats, places: Mapping[str, Ints]
) -> Transmission | None:
    """Return the network, or None if no limit is in force, so that one bus can stand for all.

    Args:
        buses, load: The row of each bus by its name, and its load by hour in MW.
        places: The fields of :class:`Transmission` that say where each element stands.
    """
    lines: list[Record] = []
    ends = []
    columns: list[tuple[Floats, ...]] = []
    for line in instance.records("Transmission lines"):
        lines.append(line)
        ends.append(
            [buses[line.one_of(key, buses, "a bus")] for key in ("Source bus", "Target bus")]
        )
        line.asked |= {"Susceptance (S)", "Reactance (ohms)"}
        price = line.amounts("Flow limit penalty ($/MW)", _OVERFLOW_PRICE)
        columns.append((_limits(line, _NORMAL), _limits(line, _EMERGENCY), price))
    has_emergency = any(np.isfinite(own[1]).any() for own in columns)
    outages = _outages(instance, [own.name for own in lines], has_emergency)
    if not lines or not _is_connected(instance, list(buses), np.transpose(ends)):
        return None

    normal, emergency, price = np.transpose(columns, (1, 2, 0))
    transmission = Transmission(
        buses=list(buses),
        lines=[own.name for own in lines],
        outages=[record.name for record, _ in outages],
        load=load / BASE_MVA,
        ends=np.transpose(ends),
        susceptance=np.ones(len(lines)),
        normal=normal / BASE_MVA,
        emergency=emergency / BASE_MVA,
        price=price * BASE_MVA,
        lost=np.array([line for _, line in outages], int),
        **places,
    )
    if not transmission.limited.size:
        return None
    susceptance = np.array([own.number("Susceptance (S)") for own in lines])
    transmission = replace(transmission, susceptance=susceptance)
    return _without_splitting(instance, transmission, [record for record, _ in outages])


def _limits(line: Record, key: str) -> Floats:
    """Return a line's limit by hour, unless the user has chosen to go on without such limits."""
    limits = line.limits(key)
    if key in line.instance.ignored and key in line.values:
        line.cannot_model(key, "it is listed under ignore")
        return np.full(len(limits), np.inf)
    return limits


def _outages(instance: Instance, lines: list[str], matter: bool) -> list[tuple[Record, int]]:
    """Return each outage with the row of its line. Without emergency limits, none matters."""
    row = {name: k for k, name in enumerate(lines)}
    outages = []
    for outage in instance.records("Contingencies"):
        for key in ("Affected generators", "Affected units"):
            if outage.items(key, []):
                outage.cannot_model(key, "a dc instance does not say what replaces a lost unit")
        lost = outage.items(_LOST, [])
        if not matter:
            continue
        if not all(isinstance(name, str) and name in row for name in lost):
            raise outage.refuse(_LOST, "a list of the instance's lines")
        if len(set(lost)) > 1:
            outage.cannot_model(_LOST, _ONE_LINE)
        elif lost:
            outages.append((outage, row[lost[0]]))
    return outages


def _is_connected(instance: Instance, buses: list[str], ends: Ints) -> bool:
    graph = sp.coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(buses), len(buses)))
    part = connected_components(graph, directed=False)[1]
    if part.any():
        apart = [name for name, own in zip(buses, part, strict=True) if own]
        cause = f"no lines join it to {buses[0]}, and without the lines all is one bus"
        instance.unmodelled["Buses"] = (cause, apart)
    return not part.any()


def _without_splitting(
    instance: Instance, transmission: Transmission, outages: list[Record]
) -> Transmission:
    try:
        splits = ShiftFactors(transmission).splitting()
    except RuntimeError:
        raise InputError(
            f"{instance.source}: Transmission lines: their susceptances leave some angle "
            "undetermined. A bus may be joined only by lines whose susceptance is 0."
        ) from None
    for k in np.flatnonzero(splits).tolist():
        outages[k].cannot_model(_LOST, _ONE_LINE)
    kept = np.flatnonzero(~splits)
    names = [transmission.outages[k] for k in kept.tolist()]
    return replace(transmission, outages=names, lost=transmission.lost[kept])
