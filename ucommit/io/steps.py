"""Steps shorter than an hour. A study counts its costs, ramps and energies in steps."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ucommit.io.settings import Settings
from ucommit.study import Study


def read_steps_per_hour(settings: Settings) -> int:
    """Return how many of a study's steps make an hour."""
    minutes = int(settings.number("step_minutes", 60, 1, whole=True))
    if 60 % minutes:
        raise settings.refuse("step_minutes", "a divisor of 60, such as 15 or 30")
    return 60 // minutes


def in_steps(study: Study, per_hour: int) -> Study:
    """Convert the hourly rates of a study whose series and minimum times are in steps already."""
    if per_hour == 1:
        return study
    step = 1 / per_hour
    network = study.network
    units = study.units
    storage = study.storage
    tables = {name: getattr(network, name) for name in ("generators", "dc_generators")}
    priced = {
        name: table.replace(p_cost=[_times(curve, step) for curve in table.p_cost])
        for name, table in tables.items()
    }
    energies: dict[str, Any] = {
        name: getattr(storage, name) * per_hour for name in ("capacity", "initial", "final")
    }
    return replace(
        study,
        network=replace(network, **priced),
        units=replace(units, ramp_up=units.ramp_up * step, ramp_down=units.ramp_down * step),
        storage=replace(storage, **energies),
        loss_weight=study.loss_weight * step,
        step_hours=step,
        notes=(*study.notes, f"Each hour of the result is one step of {60 * step:g} minutes."),
    )


def _times(curve: Any, factor: float) -> Any:
    return replace(
        curve,
        polynomial=tuple(factor * own for own in curve.polynomial),
        points=tuple((power, factor * cost) for power, cost in curve.points),
    )
