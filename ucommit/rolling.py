"""A rolling horizon: a long study solved a part at a time, each from where the last one ended."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from relax import InputError, Result
from ucommit.io.studies import Source, as_study
from ucommit.problem import solve
from ucommit.schedule import by_hour
from ucommit.study import Study


@dataclass(frozen=True, eq=False, repr=False)
class Rolling:
    """The parts that were solved. They end early if one has no schedule.

    Attributes:
        studies, results: Those of each part, which :func:`check` takes in pairs.
        table: Each part's ``first_hour``, the ``hours`` that are kept, their ``cost``, and the
            ``status`` and ``gap_percent`` of its own run. That gap says nothing of the whole.
        commitment, hours, storage: The kept rows of the results' tables, with the study's hours.
    """

    studies: list[Study]
    results: list[Result]
    table: pd.DataFrame
    commitment: pd.DataFrame
    hours: pd.DataFrame
    storage: pd.DataFrame

    def __repr__(self) -> str:
        return self.table.round(2).to_string(index=False)


def roll(study: Source, *, step: int = 24, look_ahead: int = 0, **options: Any) -> Rolling:
    """Solve so many hours at a time, with units and batteries as the hours before left them.

    Each part must leave a battery with its final energy.

    Args:
        step: The hours of each part that are kept.
        look_ahead: Further hours that each part plans for, and the next one solves again.
        options: Those of :func:`solve`.
    """
    study = as_study(study)
    if not (isinstance(step, int) and isinstance(look_ahead, int) and step > 0 <= look_ahead):
        raise InputError("step must be a whole number above 0, and look_ahead one of 0 or more.")
    if study.has_recourse or study.constraints is not None:
        raise InputError(
            f"{study.source}: a rolling horizon needs one dispatch to carry on from, and no "
            "constraints of your own, as they may span its parts."
        )
    studies: list[Study] = []
    results: list[Result] = []
    firsts = range(0, study.hours, step)
    for first in firsts:
        part = _hours_of(study, slice(first, first + step + look_ahead))
        studies.append(_after(studies[-1], results[-1], step, part) if studies else part)
        results.append(solve(studies[-1], **options))
        if not results[-1].ac_feasible:
            break

    def kept(name: str) -> list[pd.DataFrame]:
        tables = (getattr(result, name) for result in results)
        return [
            own[own["hour"] <= step].assign(hour=own["hour"] + first)
            for own, first in zip(tables, firsts, strict=False)
        ]

    rows = [
        {
            "first_hour": first + 1,
            "hours": len(hours),
            "cost": hours["cost"].sum(),
            "status": result.status,
            "gap_percent": result.gap_percent,
        }
        for first, hours, result in zip(firsts, kept("hours"), results, strict=False)
    ]
    joined = (
        pd.concat(kept(name), ignore_index=True) for name in ("commitment", "hours", "storage")
    )
    return Rolling(studies, results, pd.DataFrame(rows), *joined)


def _hours_of(study: Study, hours: slice) -> Study:
    def cut(record: Any, names: str, axis: int = 0) -> Any:
        arrays = {name: getattr(record, name) for name in names.split()}
        where = (*[slice(None)] * axis, hours)
        return replace(
            record, **{k: own[where] for k, own in arrays.items() if np.ndim(own) > axis}
        )

    return replace(
        cut(study, "p_load q_load reserve"),
        units=cut(study.units, "hourly_range fixed", axis=1),
        resources=cut(cut(study.resources, "lower upper scale price"), "samples", axis=1),
        transmission=study.transmission and cut(study.transmission, "load normal emergency price"),
        source=f"{study.source}, from hour {hours.start + 1}",
    )


def _after(before: Study, result: Result, hours: int, study: Study) -> Study:
    """Return a study that starts as another one's schedule is after so many hours."""
    mva = study.network.base_mva
    on = by_hour(before, result, "commitment", "on")[:hours] == 1
    output = by_hour(before, result, "commitment", "p_mw")[hours - 1] / mva
    energy = by_hour(before, result, "storage", "energy_mwh")[hours - 1] / mva / study.step_hours

    lasted = np.cumprod(on[::-1] == on[-1], axis=0).sum(axis=0)
    earlier = before.units.initial_hours
    is_unbroken = (lasted == hours) & ((earlier > 0) == on[-1])
    lasted = lasted + np.where(is_unbroken, np.abs(earlier), 0.0)
    least, most = before.output_range[:, hours - 1]
    units = replace(
        study.units,
        initial_hours=np.where(on[-1], lasted, -lasted),
        initial_p=on[-1] * output.clip(least, most),
    )
    storage = replace(study.storage, initial=energy.clip(0, study.storage.capacity))
    return replace(study, units=units, storage=storage)
