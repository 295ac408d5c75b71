"""The tables of a result with recourse, and the schedules that they hold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from relax import InputError, Result
from relax.extension import make_table
from ucommit.checker import Audit
from ucommit.scenarios import Scenarios
from ucommit.schedule import Schedule, by_hour
from ucommit.study import Study


def recourse_fields(
    scenarios: Scenarios, schedules: Sequence[Schedule], audit: Audit
) -> dict[str, Any]:
    """Return the fields of a result. Its usual tables by hour have the mean over the scenarios."""
    study = scenarios.envelope

    def mean(arrays: Sequence[Any]) -> Any:
        return np.tensordot(scenarios.probability, arrays, 1)

    outputs = [
        {
            key: mean([own.states[hour][key] for own in schedules])
            for key in ("generator_p_mw", "generator_q_mvar")
        }
        for hour in range(study.hours)
    ]
    storage = mean([own.storage for own in schedules])
    resources = mean([own.resources for own in schedules])
    fields = Schedule(schedules[0].on, storage, resources, outputs).tables(study, audit.energy)
    states = [state for own in schedules for state in own.states]
    figures = [
        figures_of(*own) for own in zip(scenarios.studies, schedules, audit.scenarios, strict=True)
    ]
    return fields | {
        "states": dict(zip(_state_names(scenarios), states, strict=True)),
        "scenarios": scenario_table(scenarios, figures),
        "recourse": _devices_table(scenarios, schedules),
    }


def figures_of(study: Study, schedule: Schedule, audit: Audit) -> dict[str, float]:
    """Return what one scenario costs in all, what it sheds and what it curtails."""
    shed = schedule.resources[:, study.resources.is_shedding].sum() * study.network.base_mva
    return {
        "cost": audit.objective,
        "unserved_mwh": float(shed) * study.step_hours,
        "curtailed_mwh": float(audit.hours["curtailed_mw"].sum()) * study.step_hours,
    }


def scenario_table(scenarios: Scenarios, figures: Sequence[dict[str, float]]) -> pd.DataFrame:
    """Return a result's ``scenarios``."""
    rows = zip(scenarios.numbers, scenarios.probability, figures, strict=True)
    return make_table("scenarios", [{"scenario": k, "probability": p, **own} for k, p, own in rows])


def schedules_of(scenarios: Scenarios, result: Result) -> list[Schedule]:
    """Invert :func:`recourse_fields`, refusing a result for some other study."""
    study = scenarios.envelope
    labels = ["scenario", "hour", "name"]
    wanted = _device_labels(scenarios)
    is_same = all(np.array_equal(result.recourse[name], wanted[name]) for name in labels)
    if list(result.states) != _state_names(scenarios) or not is_same:
        raise InputError(
            f"The result is no schedule of the {len(scenarios)} scenarios of {study.source}."
        )
    on = by_hour(study, result, "commitment", "on") == 1
    shape = (len(scenarios), study.hours, -1)
    power = result.recourse["p_mw"].to_numpy(float).reshape(shape) / study.network.base_mva
    storage, resources = np.dsplit(power, [len(study.storage.name)])
    states = list(result.states.values())
    return [
        Schedule(on, storage[k], resources[k], states[k * study.hours : (k + 1) * study.hours])
        for k in range(len(scenarios))
    ]


def _state_names(scenarios: Scenarios) -> list[str]:
    hours = range(1, scenarios.envelope.hours + 1)
    return [f"hour {hour} of scenario {number}" for number in scenarios.numbers for hour in hours]


def _device_labels(scenarios: Scenarios) -> dict[str, Any]:
    study = scenarios.envelope
    names = np.array([*study.storage.name, *study.resources.name], object)
    kinds = np.array([*["storage"] * len(study.storage.name), *study.resources.kind], object)
    scenario, hour, device = np.indices((len(scenarios), study.hours, len(names))).reshape(3, -1)
    return {
        "scenario": scenarios.numbers[scenario],
        "hour": hour + 1,
        "name": names[device],
        "kind": kinds[device],
    }


def _devices_table(scenarios: Scenarios, schedules: Sequence[Schedule]) -> pd.DataFrame:
    """Return a result's ``recourse``: what each battery and resource gives, and could give."""
    study = scenarios.envelope
    mva = study.network.base_mva
    power = [np.hstack([own.storage, own.resources]) for own in schedules]
    rating = np.tile(study.storage.power, (study.hours, 1))
    most = [np.hstack([rating, own.resources.upper]) for own in scenarios.studies]
    columns = {"p_mw": np.ravel(power) * mva, "most_mw": np.ravel(most) * mva}
    return make_table("recourse", _device_labels(scenarios) | columns)
