"""A schedule in the study's own terms, and the tables of a result that hold it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from relax import InputError, Result
from relax.extension import make_table
from ucommit.study import Flags, Floats, Study


@dataclass(frozen=True, eq=False)
class Schedule:
    """Everything that was decided, by hour.

    Attributes:
        storage, resources: What each injects, in per unit.
        states: The voltages and powers of the network, as entries of a result's ``states``.
    """

    on: Flags
    storage: Floats
    resources: Floats
    states: list[dict[str, Any]]
    #: Each hour's table of contingencies, of which only what it says about setting aside is read.
    outages: Sequence[pd.DataFrame] = ()

    def tables(self, study: Study, energy: Floats) -> dict[str, Any]:
        """Return the fields of a result that hold the schedule."""
        mva = study.network.base_mva
        hours = np.arange(1, study.hours + 1)
        resources = study.resources

        def table(name: str, labels: dict[str, Any], **columns: Any) -> pd.DataFrame:
            count = len(next(iter(labels.values())))
            values = {k: np.repeat(np.array(v, object), len(hours)) for k, v in labels.items()}
            values |= {k: np.reshape(v, (len(hours), count)).T.ravel() for k, v in columns.items()}
            return make_table(name, values | {"hour": np.tile(hours, count)})

        p, q = ([state[f"generator_{key}"] for state in self.states] for key in ("p_mw", "q_mvar"))
        return {
            "commitment": table(
                "commitment",
                {"generator": study.network.generators.id},
                on=self.on,
                p_mw=p,
                q_mvar=q,
            ),
            "storage": table(
                "storage",
                {"name": study.storage.name},
                p_mw=self.storage * mva,
                energy_mwh=energy * mva,
            ),
            "resources": table(
                "resources",
                {"name": resources.name, "kind": resources.kind},
                p_mw=self.resources * mva,
            ),
            "states": {
                f"hour {hour}": state for hour, state in zip(hours, self.states, strict=True)
            },
        }

    @classmethod
    def of(cls, study: Study, result: Result) -> Schedule:
        """Invert :meth:`tables`, refusing a result for some other study."""
        mva = study.network.base_mva
        names = [f"hour {k + 1}" for k in range(study.hours)]
        if list(result.states) != names:
            raise InputError(
                f"The result is no schedule of the {study.hours} hours of {study.source}."
            )
        return cls(
            by_hour(study, result, "commitment", "on") == 1,
            by_hour(study, result, "storage", "p_mw") / mva,
            by_hour(study, result, "resources", "p_mw") / mva,
            [result.states[name] for name in names],
            _outages_by_hour(study, result),
        )


def _outages_by_hour(study: Study, result: Result) -> list[pd.DataFrame]:
    """Split the table of a schedule that could set outages aside. Each name loses its hour."""
    table = result.contingencies
    if result.provenance.get("options", {}).get("unsecurable") != "set-aside":
        return []
    if not {"hour", "set_aside", "reason", "conflicts_with"} <= set(table):
        raise InputError("The result does not say which outages it set aside in each hour.")
    table = table.assign(name=table["name"].str.replace(r" in hour \d+$", "", regex=True))
    return [table[table["hour"] == hour + 1] for hour in range(study.hours)]


def by_hour(study: Study, result: Result, name: str, column: str) -> Floats:
    """Return a column of one of a schedule's tables, with a row for each hour."""
    label, labels = {
        "commitment": ("generator", study.network.generators.id.tolist()),
        "storage": ("name", study.storage.name),
        "resources": ("name", study.resources.name),
    }[name]
    table = getattr(result, name)
    wanted = [(own, k + 1) for own in labels for k in range(study.hours)]
    if list(zip(table[label], table["hour"], strict=True)) != wanted:
        raise InputError(f"The result is not for {study.source}: its {name} table has other rows.")
    return table[column].to_numpy(float).reshape(len(labels), study.hours).T
