"""Read an instance of pglib-uc. It has no network, so everything stands on one bus."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import relax
from relax import InputError
from relax.extension import Sheet, read_text
from ucommit.io.tables import read_storage, read_units
from ucommit.study import MOST_HOURS, Resources, Study

_MVA = 100.0
_NOTE = "pglib-uc has no network, so all units stand on one bus."


def read_json(path: Path) -> Any:
    """Return what a JSON file holds."""
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not JSON: {error.msg}.") from None
    except RecursionError:
        raise InputError(f"{path}: this is nested too deeply to be a study.") from None


def read_pglib_uc(path: Path, source: str) -> Study:
    """Return the study in a JSON file."""
    data = read_json(path)
    try:
        return _study(data, source)
    except InputError as error:
        raise InputError(str(error).replace("dictionary", source, 1)) from None
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks the key {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{source}: this is not a pglib-uc instance: {cause}.") from None


def _study(data: dict[str, Any], source: str) -> Study:
    hours = int(data["time_periods"])
    thermal = list(data["thermal_generators"].values())
    if not 0 < hours <= MOST_HOURS:
        raise ValueError(f"time_periods is not from 1 to {MOST_HOURS}")

    def series(values: Any, name: str) -> Any:
        if (
            np.shape(numbers := np.array(values, float)) != (hours,)
            or not np.isfinite(numbers).all()
        ):
            raise ValueError(f"{name} is not {hours} finite numbers")
        return numbers / _MVA

    curves = [
        [v for point in unit["piecewise_production"] for v in (point["mw"], point["cost"])]
        for unit in thermal
    ]
    starts = [
        sorted((int(s["lag"]), float(s["cost"])) for s in unit["startup"]) for unit in thermal
    ]
    width = max(map(len, curves))
    network = relax.load(
        {
            "baseMVA": _MVA,
            "bus": [[1, 3, 0, 0, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9]],
            "gen": [
                [1, 0, 0, 0, 0, 1, _MVA, 1, u["power_output_maximum"], u["power_output_minimum"]]
                for u in thermal
            ],
            "branch": [],
            "gencost": [
                [1, own[0][1] if own else 0, 0, len(c) // 2, *c, *[0] * (width - len(c))]
                for c, own in zip(curves, starts, strict=True)
            ],
        }
    )
    units = read_units(
        Sheet.of([_unit_row(k + 1, unit) for k, unit in enumerate(thermal)], source), network
    )
    if any(own != sorted(own, key=lambda start: start[1]) for own in starts):
        raise ValueError("a colder start costs less than a warmer one")
    cold = tuple((row, lag, cost) for row, own in enumerate(starts) for lag, cost in own[1:])
    renewables = data.get("renewable_generators", {})
    lower, upper = (
        np.reshape(
            [
                series(own[f"power_output_{end}"], f"{name}'s {end}")
                for name, own in renewables.items()
            ],
            (-1, hours),
        ).T
        for end in ("minimum", "maximum")
    )
    if np.any(lower > upper):
        raise ValueError("a renewable's minimum is above its maximum")
    count = len(renewables)
    none = np.zeros(0, int)
    return Study(
        network=replace(network, origin=replace(network.origin, source=source)),
        p_load=series(data["demand"], "demand")[:, None],
        q_load=np.zeros((hours, 1)),
        units=replace(units, cold_starts=cold),
        storage=read_storage(Sheet.of([], source), network),
        resources=Resources(
            list(renewables),
            ["renewable"] * count,
            np.zeros(count, int),
            lower,
            upper,
            none,
            np.zeros((1, hours, 0)),
            np.ones(1),
        ),
        reserve=series(data.get("reserves", [0] * hours), "reserves"),
        source=source,
        notes=(*network.notes, _NOTE),
    )


def _unit_row(number: int, unit: dict[str, Any]) -> dict[str, Any]:
    """Its ramps count from the minimum output, so they limit a start and a stop as well."""
    least = unit["power_output_minimum"]
    is_on = unit["unit_on_t0"]
    return {
        "generator": number,
        "ramp_up_mw": unit["ramp_up_limit"],
        "ramp_down_mw": unit["ramp_down_limit"],
        "startup_ramp_mw": min(unit["ramp_startup_limit"], least + unit["ramp_up_limit"]),
        "shutdown_ramp_mw": min(unit["ramp_shutdown_limit"], least + unit["ramp_down_limit"]),
        "min_up_h": unit["time_up_minimum"],
        "min_down_h": unit["time_down_minimum"],
        "initial_hours": max(unit["time_up_t0"], 1) if is_on else -max(unit["time_down_t0"], 1),
        "initial_mw": unit["power_output_t0"] if is_on else 0,
        "must_run": int(unit["must_run"]),
    }
