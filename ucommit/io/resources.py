"""Read renewables and uncertain loads, with their samples."""

from dataclasses import dataclass

import numpy as np

from relax import InputError, Network
from relax.extension import Sheet
from ucommit.io.samples import Histories, Series
from ucommit.io.settings import Settings, refuse_any
from ucommit.io.tables import names_of, places_of
from ucommit.study import MOST_NUMBERS, Floats, Ints, Resources, sample_range

_RENEWABLE_COLUMNS = ("name", "kind", "bus", "dc_bus", "capacity_mw", "file", "column")


@dataclass(frozen=True, eq=False)
class _Resource:
    """One injection. Its ``samples`` are its history, divided by ``scale`` and times its size."""

    name: str
    kind: str
    place: int
    samples: Floats
    scale: Floats | float


def read_resources(
    settings: Settings, network: Network, p_load: Floats, histories: Histories
) -> tuple[Resources, Floats]:
    """Return the resources, and the load that is left as certain."""
    sheet = settings.sheet("renewables", "capacity_mw") or Sheet.of([], settings.source)
    loads = settings.section("uncertain_load")
    rows = _uncertain_buses(loads, network) if loads.values else np.zeros(0, int)
    found = histories.samples([*_renewable_series(sheet), *_load_series(loads, len(rows))])
    every = [
        *_renewables(sheet, found[: len(sheet)], histories.settings, network),
        *_loads(settings, rows, found[len(sheet) :], network, p_load),
    ]
    certain = p_load.copy()
    certain[:, rows] = 0.0
    return _stacked(every, len(p_load), histories.settings), certain


def _stacked(every: list[_Resource], hours: int, settings: Settings) -> Resources:
    count = max((len(own.samples) for own in every), default=1)
    if count * hours * len(every) > MOST_NUMBERS:
        raise InputError(
            f"{settings.source}: its samples hold over {MOST_NUMBERS:,} numbers, the limit."
        )
    samples = np.zeros((count, hours, len(every)))
    scale = np.ones((hours, len(every)))
    for k, own in enumerate(every):
        samples[:, :, k] = own.samples
        scale[:, k] = own.scale
    uncertain = np.flatnonzero([len(own.samples) > 1 for own in every])
    probability = _probabilities(settings, count)
    is_load = np.array([own.kind == "load" for own in every], bool)
    return Resources(
        [own.name for own in every],
        [own.kind for own in every],
        np.array([own.place for own in every], int),
        *sample_range(samples[probability > 0], is_load),
        uncertain,
        samples[:, :, uncertain],
        probability,
        scale,
    )


def _renewable_series(sheet: Sheet) -> list[Series]:
    sheet.require_known(_RENEWABLE_COLUMNS)
    series = list(zip(sheet.texts("file"), sheet.texts("column"), strict=True))
    is_partial = np.array([not all(own) for own in series], bool)
    refuse_any(sheet, is_partial, "give the file and the column of its history")
    return series


def _load_series(loads: Settings, count: int) -> list[Series]:
    """Deal the columns of the load's history to some buses in turn."""
    if not loads.values:
        return []
    given = loads.values.get("column")
    if "file" not in loads or not isinstance(given, str | list) or not given:
        raise loads.refuse("column" if "file" in loads else "file", "given")
    columns = np.atleast_1d(given).astype(str).tolist()
    return [(loads.values["file"], columns[k % len(columns)]) for k in range(count)]


def _renewables(
    sheet: Sheet, histories: list[Floats], settings: Settings, network: Network
) -> list[_Resource]:
    if not len(sheet):
        return []
    kinds = [cell.lower() or "renewable" for cell in sheet.texts("kind")]
    refuse_any(sheet, np.array(kinds) == "load", "a renewable's kind cannot be 'load'")
    names = names_of(sheet, "renewable")
    places = places_of(sheet, network).tolist()
    capacity = sheet.numbers("capacity_mw") / network.base_mva
    refuse_any(
        sheet,
        ~np.isfinite(capacity) | (capacity < 0),
        "capacity_mw must be finite, and not negative",
    )
    to_peak = settings.flag("scale_to_peak")
    found = []
    for row, (history, column) in enumerate(zip(histories, sheet.texts("column"), strict=True)):
        scale = (float(history.max()) or 1.0) if to_peak else 1.0
        shares = history / scale
        if shares.min() < 0 or shares.max() > 1 + 1e-9:
            raise InputError(
                f"{sheet.place(row)}: '{column}' runs from {shares.min():.4g} to "
                f"{shares.max():.4g}, and must be a share of the capacity, from 0 to 1. "
                "samples.scale_to_peak scales it."
            )
        found.append(_Resource(names[row], kinds[row], places[row], shares * capacity[row], scale))
    return found


def _loads(
    settings: Settings, rows: Ints, histories: list[Floats], network: Network, p_load: Floats
) -> list[_Resource]:
    found = []
    for row, history in zip(rows.tolist(), histories, strict=True):
        if not history.mean() > 0:
            raise InputError(
                f"{settings.source}: the mean of the load's history is not above zero."
            )
        # With a load table too, the history gives only the scatter about its hourly means.
        has_table = "load" in settings
        scale = history.mean(axis=0).clip(1e-12) if has_table else float(history.mean())
        size = p_load[:, row] if has_table else network.buses.p_load[row]
        name = f"load at bus {network.buses.id[row]}"
        found.append(_Resource(name, "load", row, -history * (size / scale), scale))
    return found


def _uncertain_buses(loads: Settings, network: Network) -> Ints:
    buses = network.buses
    chosen = loads.values.get("buses", "all")
    has_load = buses.in_service & (buses.p_load > 0)
    if isinstance(chosen, str) and chosen == "all":
        return np.flatnonzero(has_load)
    if (
        isinstance(chosen, str)
        or np.ndim(chosen) != 1
        or not np.isin(chosen, buses.id[has_load]).all()
    ):
        raise loads.refuse("buses", '"all", or a list of buses that have load')
    return np.flatnonzero(np.isin(buses.id, chosen))


def _probabilities(samples: Settings, count: int) -> Floats:
    try:
        given = np.array(samples.values.get("probabilities", np.full(count, 1 / count)), float)
    except (TypeError, ValueError):
        given = np.zeros(0)
    if given.shape != (count,) or not (given.min() >= 0 and abs(given.sum() - 1) < 1e-6):
        raise samples.refuse("probabilities", f"{count} numbers of 0 or more that add up to 1")
    return given / given.sum()
