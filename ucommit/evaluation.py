"""Price a schedule's shortage on samples that it need not have been made for."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import relax
from relax import Result
from relax.extension import make_table
from ucommit.checker import bus_shortages, value_at_risk
from ucommit.io.studies import Source, as_posed_for
from ucommit.schedule import by_hour
from ucommit.study import Flags, Floats, Resources, Study

#: A mean or a peak that differs by less than this part is not worth a note.
_SAME_SCALE = 1e-3
_SAME_LOAD_MW = 0.01


def evaluate(
    study: Source, result: Result | str | os.PathLike[str], beta: float | None = None
) -> pd.DataFrame:
    """Price a schedule's shortage on a study's samples, or on its one realised day.

    The study's histories are put on the scale that the schedule was solved with, so that a higher
    load is a higher load.

    Args:
        beta: The confidence level. By default it is the one that the schedule was solved with.

    Returns:
        For each hour, the ``mean``, the ``var``, the ``cvar`` and the ``worst`` cost in $, and the
        ``beta``. ``attrs["notes"]`` says where the study and the result differ.
    """
    result = result if isinstance(result, Result) else relax.load_result(result)
    study = as_posed_for(result, study)
    solved = result.provenance.get("options", {})
    risk = solved.get("risk", vars(study.risk))
    notes = _risk_notes(risk, vars(study.risk), beta)
    study = study.with_risk(beta=risk["beta"] if beta is None else beta)
    scheduled = by_hour(study, result, "resources", "p_mw") / study.network.base_mva
    notes += _load_notes(study, result, scheduled)
    realised = _realised(study.resources) * _rescaling(study.resources, solved, notes)
    # A forecast that the schedule took as certain was not set against other shortages at its bus.
    is_netted = _is_netted(study.resources, solved)
    realised = np.where(is_netted, realised, np.minimum(realised, scheduled))
    every = replace(study.resources, uncertain=np.arange(len(is_netted)), samples=realised)
    costs = bus_shortages(replace(study, resources=every), scheduled).sum(axis=2)
    probability = every.probability
    var, cvar = value_at_risk(costs, probability, study.risk.beta)
    columns = {
        "hour": np.arange(1, study.hours + 1),
        "mean": probability @ costs,
        "var": var,
        "cvar": cvar,
        "worst": costs[probability > 0].max(axis=0),
        "beta": np.full(study.hours, float(study.risk.beta)),
    }
    table = make_table("", columns)
    table.attrs["notes"] = notes
    return table


def sample_record(resources: Resources) -> dict[str, Any]:
    """Return what a result keeps of its samples: which vary, and each history's scale by hour."""
    scales = [] if resources.scale is None else resources.scale.T.tolist()
    return {
        "uncertain": [resources.name[row] for row in resources.uncertain],
        "scale": {
            name: own if len(set(own)) > 1 else own[:1]
            for name, own in zip(resources.name, scales, strict=False)
        },
    }


def _realised(resources: Resources) -> Floats:
    """Return what each resource can inject, with shape (samples, hours, resources)."""
    realised = np.repeat(resources.upper[None], len(resources.probability), axis=0)
    realised[:, :, resources.uncertain] = resources.samples
    return realised


def _is_netted(resources: Resources, solved: Mapping[str, Any]) -> Flags:
    is_netted = np.isin(resources.name, solved.get("samples", {}).get("uncertain", []))
    is_netted[resources.uncertain] = True
    return is_netted


def _rescaling(resources: Resources, solved: Mapping[str, Any], notes: list[str]) -> Floats:
    """Return the factors that put a study's samples on the scale of a result, by hour."""
    factors = np.ones(resources.upper.shape)
    if resources.scale is None or ("samples" not in solved and np.all(resources.scale == 1)):
        return factors
    if "samples" not in solved:
        notes.append(
            "The result does not record the scale of its histories, so each is scaled to its own "
            "mean or peak, and a change of level does not show. Solve the schedule again to see it."
        )
        return factors
    for row, name in enumerate(resources.name):
        factors[:, row] = resources.scale[:, row] / solved["samples"]["scale"].get(
            name, resources.scale[:, row]
        )
    if np.abs(factors - 1).max() > _SAME_SCALE:
        row = int(np.abs(factors - 1).mean(axis=0).argmax())
        notes.append(
            "The histories are put on the scale that the schedule was solved with. On it, the "
            f"level of {resources.name[row]} is {factors[:, row].mean():.3g} times what it was."
        )
    return factors


def _load_notes(study: Study, result: Result, scheduled: Floats) -> list[str]:
    """Say so if the load that is certain is not the one that the schedule was made for."""
    presumed = -scheduled[:, study.resources.is_load].sum(axis=1)
    more = (study.served_load + presumed) * study.network.base_mva - result.hours[
        "load_mw"
    ].to_numpy()
    hour = int(np.abs(more).argmax())
    note = (
        f"The study's certain load differs from the schedule's, most in hour {hour + 1} by "
        f"{more[hour]:+.6g} MW. That is not priced here, as only the samples are."
    )
    return [note] if abs(more[hour]) > _SAME_LOAD_MW else []


def _risk_notes(
    solved: Mapping[str, Any], given: Mapping[str, Any], beta: float | None
) -> list[str]:
    notes = []
    if beta is None and solved["beta"] != given["beta"]:
        notes.append(
            f"The CVaR is at the schedule's own beta of {solved['beta']:g}, and not at the "
            f"study's {given['beta']:g}."
        )
    if solved["price"] != given["price"]:
        notes.append(
            f"A shortage costs the study's {given['price']:g} $/MWh. The schedule was solved "
            f"with {solved['price']:g}."
        )
    return notes
