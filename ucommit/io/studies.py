"""Find a study by path or by name, and read it."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import relax
from relax import InputError, Network, Result
from relax.extension import Hours, Sheet, load_hours, read_text, suggestion
from ucommit.io import paper
from ucommit.io.dates import ORDERS
from ucommit.io.horizon import read_horizon
from ucommit.io.hourly_range import case_range, with_load_factors
from ucommit.io.instances import read_named_instance
from ucommit.io.reserve import read_reserve
from ucommit.io.resources import read_resources, with_named_frames
from ucommit.io.rts_gmlc.day import OWN_KEYS, read_rts_gmlc
from ucommit.io.rts_gmlc.folder import source_data
from ucommit.io.samples import Histories
from ucommit.io.settings import Settings, read_risk
from ucommit.io.stamps import END, START, Spelling
from ucommit.io.steps import in_steps, read_steps_per_hour
from ucommit.io.tables import LOAD_HEADING, read_load, read_storage, read_units
from ucommit.io.time_zones import named_zone
from ucommit.io.unit_data import with_availability, with_unit_data
from ucommit.study import Floats, Resources, Study

#: A made-up working day, as a share of the case's own load, from midnight.
DEFAULT_LOAD = (
    *(0.74, 0.71, 0.70, 0.70, 0.72, 0.77, 0.85, 0.92, 0.96, 0.97, 0.97, 0.96),
    *(0.95, 0.94, 0.93, 0.94, 0.97, 1.00, 1.00, 0.98, 0.94, 0.89, 0.83, 0.78),
)
_DEMO = Path(__file__).parents[1] / "demo" / "study.toml"
Source = Study | Network | str | os.PathLike[str]


def load(study: Any = "demo", **settings: Any) -> Study:
    """Read a study.

    Args:
        study: A TOML study, or an instance of pglib-uc or UnitCommitment.jl; ``"demo"``,
            ``"ieee30-acdc"`` or a name such as ``"pglib-uc:rts_gmlc/2020-01-27"``; the folder of
            RTS-GMLC; a network of PyPSA, with its snapshots, units and storage; or any other case,
            which gets the defaults.
        settings: Keys of the study file, which override it. A table may be a data frame, and a
            section is a dictionary. Their paths are relative to the file too.

    Raises:
        InputError: The study cannot be found or is not usable. The message says where and why.
    """
    is_named = isinstance(study, str | os.PathLike)
    source = os.fspath(study) if is_named else _name_of(study)
    path = _DEMO if is_named and study == "demo" else Path(source).expanduser()
    notes = list[str]()
    tables: dict[str, Any] = {}
    folder = Path()
    if isinstance(study, str) and study in paper.NAMES:
        values, tables = paper.ieee30_acdc(as_published=paper.NAMES[study])
        notes = [*paper.NOTES] if paper.NAMES[study] else [*paper.NOTES, paper.CALIBRATION]
    elif path.suffix.lower() == ".toml" and is_named:
        values = _read_toml(path)
        folder = path.parent
    elif (
        isinstance(study, str)
        and not os.path.exists(study)
        and (hint := suggestion(study, paper.NAMES))
        and ":" not in study
    ):
        raise InputError(f"{study}: there is no such file or named study.{hint}")
    else:
        values = {"case": study}
    for key, value in settings.items():
        merges = isinstance(value, Mapping) and key in ("risk", "samples", "converters")
        values[key] = {**values.get(key, {}), **value} if merges else value
    if "renewables" in values:
        values["renewables"] = with_named_frames(values["renewables"], tables)
    given = Settings(values, source, folder, notes)
    built = _build(given, tables)
    if "scenarios" not in given:
        return built
    count = int(given.number("scenarios", 1, 1, whole=True))
    note = f"Its {len(built.resources.samples)} samples are reduced to {count} scenarios."
    return replace(built.reduced(count), notes=(*built.notes, note))


def as_study(study: Source) -> Study:
    """Load a study, unless it is one already."""
    return study if isinstance(study, Study) else load(study)


def as_named_for(result: Result, study: Source) -> Source:
    """Return today's name of the built-in study that a name stood for when a result was made."""
    is_first_release = result.provenance.get("versions", {}).get("acdc-relax") == "0.1.0"
    if is_first_release and isinstance(study, str):
        return paper.RENAMED.get(study, study)
    return study


def as_posed_for(result: Result, source: Source) -> Study:
    """Load a study as the release that made a result posed it.

    Up to 0.2.0, the balance and the reserve of UnitCommitment.jl's instances were hard.
    """
    study = as_study(as_named_for(result, source))
    resources = study.resources
    release = result.provenance.get("versions", {}).get("acdc-relax")
    if release not in ("0.1.0", "0.2.0") or study.transmission or not resources.is_shedding.any():
        return study
    by_hour = (np.array(own)[:, :-1] for own in (resources.lower, resources.upper, resources.price))
    hard = Resources.certain(resources.name[:-1], resources.kind[:-1], *by_hour)
    return replace(study, resources=hard, reserve_price=np.inf)


def _name_of(case: Any) -> str:
    return case.origin.source if isinstance(case, Network) else "the network"


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: this is not valid TOML: {error}.") from None
    except RecursionError:
        raise InputError(f"{path}: this is nested too deeply to be a study.") from None


def _build(settings: Settings, tables: dict[str, Any]) -> Study:
    case = settings.values.get("case")
    if isinstance(case, str | os.PathLike) and case:
        if data := source_data(settings.path(case)):
            return read_rts_gmlc(data, settings)
        if instance := read_named_instance(case, settings):
            return instance
    if "ignore" in settings:
        raise InputError(f"{settings.source}: the key 'ignore' is only for UnitCommitment.jl.")
    if misplaced := [key for key in OWN_KEYS if key in settings]:
        raise InputError(
            f"{settings.source}: the key '{misplaced[0]}' is only for the folder of RTS-GMLC."
        )
    network, own = _network(settings)
    notes = settings.notes
    per_hour = read_steps_per_hour(settings)
    if own is not None and per_hour > 1:
        raise InputError(
            f"{settings.source}: this case has hourly series, so it takes no step_minutes."
        )
    given = settings.values.get("load")
    if isinstance(given, list | tuple | np.ndarray):
        settings.values["load"] = {"hour": (np.arange(len(given)) + 1) / per_hour, "factor": given}
    profile = settings.sheet("load", "hour", LOAD_HEADING)
    sheet = _default_load(own, settings.source) if profile is None else profile
    samples = settings.section("samples")
    spelling = Spelling(
        samples.choice("date_order", ORDERS),
        int(samples.number("rows_per_hour", 1, 1, whole=True)),
        samples.choice("stamps_mark", (START, END)),
    )
    horizon = read_horizon(sheet, spelling, named_zone(samples), notes, per_hour)
    p_load, q_load, factor = read_load(sheet, horizon, network, notes)
    if own is not None and profile is None:
        p_load, q_load = own.p_load, own.q_load
    of_units = _table(settings, "units", "generator", own)
    network = with_unit_data(of_units, network)
    limits = case_range(network, own, horizon.steps, notes)
    network, limits = with_load_factors(network, limits, factor, notes)
    histories = Histories(samples, spelling, horizon, tables)
    resources, certain = read_resources(settings, network, p_load, histories)
    if profile is None and own is None and certain.any():
        notes.append("Load with no data follows a default day, from 70 to 100 % of the case's.")
    if "units" not in settings and own is None:
        notes.append(
            "Units have the case's start-up costs and no ramps or minimum times, and start on."
        )
    if (off := np.count_nonzero(~network.generators.in_service)) > 0:
        notes.append(f"{off} generators are out of service in the case, and are never committed.")
    units = read_units(of_units, network, per_hour)
    units, limits = with_availability(of_units, units, limits)
    study = Study(
        network=network,
        p_load=certain,
        q_load=_at_fixed_power_factor(
            network,
            q_load,
            resources.expected[:, resources.is_load],
            resources.place[resources.is_load],
        ),
        units=replace(units, hourly_range=limits if np.ptp(limits, axis=1).any() else None),
        storage=read_storage(_table(settings, "storage", "capacity_mwh", own), network),
        resources=resources,
        reserve=read_reserve(settings, network, certain, resources),
        risk=read_risk(settings),
        loss_weight=settings.number("loss_weight", 0.0),
        source=settings.source,
        notes=tuple(dict.fromkeys([*network.notes, *notes])),
    )
    return in_steps(study, per_hour)


def _default_load(own: Hours | None, source: str) -> Sheet:
    """Return the default day, or a factor of 1 for each hour of a case that has its own load."""
    factors = DEFAULT_LOAD if own is None else np.ones(len(own.p_load))
    return Sheet.of({"hour": range(1, len(factors) + 1), "factor": factors}, source)


def _table(settings: Settings, key: str, column: str, own: Hours | None) -> Sheet:
    """Return the study's table, or else the case's own, or else an empty one."""
    of_case = [] if own is None else getattr(own, key)
    if key in settings and len(of_case):
        settings.notes.append(f"The study's table '{key}' takes the place of the case's own data.")
    given = settings.sheet(key, column)
    return Sheet.of(of_case, f"{settings.source}: {key}") if given is None else given


def _at_fixed_power_factor(network: Network, q_load: Floats, expected: Floats, rows: Any) -> Floats:
    """Let the reactive load of each uncertain bus follow its expected active load."""
    q_load[:, rows] = -expected * network.buses.q_load[rows] / network.buses.p_load[rows]
    return q_load


def _network(settings: Settings) -> tuple[Network, Hours | None]:
    """Return the study's network, and its own time series if it has any."""

    def located(key: str) -> Any:
        given = settings.values.get(key)
        if not isinstance(given, str | os.PathLike):
            return given
        if given == "":
            raise settings.refuse(key, "the path or the name of a case")
        is_name = given == "demo" or str(given).lower().startswith(("pglib:", "matpower:"))
        return given if is_name else settings.path(given)

    case = located("case")
    own = None if "dc_grid" in settings else load_hours(case)
    if own is not None:
        network = own.network
    elif isinstance(case, str | os.PathLike):
        network = relax.load(case, dc_grid=located("dc_grid"))
    elif not isinstance(case, Network):
        raise settings.refuse("case", "the path or the name of a case")
    elif "dc_grid" in settings:
        raise InputError(f"{settings.source}: dc_grid needs a case that is a path or a name.")
    else:
        network = case

    limits = settings.section("converters")
    stations = network.converters
    absorbed = limits.number("absorption", 1e6) * stations.rating
    stations = stations.replace(
        modulation_max=np.minimum(
            stations.modulation_max, limits.number("modulation_index", np.inf, 1e-3)
        ),
        has_q_capability=stations.has_q_capability | limits.flag("reactive_capability"),
        q_max=np.minimum(stations.q_max, absorbed) if "absorption" in limits else stations.q_max,
    )
    return _with_finite_limits(replace(network, converters=stations), settings.notes), own


def _with_finite_limits(network: Network, notes: list[str]) -> Network:
    """Switching a unit multiplies its limits, so an infinite one becomes one that cannot bind."""
    buses = network.buses
    tables = {}
    wide = 10 * max(np.abs(np.r_[buses.p_load, buses.q_load, network.dc_buses.p_load]).sum(), 1.0)
    for name, limits in (
        ("generators", "p_min p_max q_min q_max"),
        ("dc_generators", "p_min p_max"),
    ):
        table = getattr(network, name)
        columns = {k: getattr(table, k) for k in limits.split()}
        if any(np.isinf(values).any() for values in columns.values()):
            notes.append(
                f"Infinite limits of {table.noun}s are taken as {wide * network.base_mva:.4g}."
            )
            tables[name] = table.replace(
                **{k: np.nan_to_num(v, posinf=wide, neginf=-wide) for k, v in columns.items()}
            )
    return replace(network, **tables)
