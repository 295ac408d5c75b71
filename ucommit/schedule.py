"""A schedule in the study's own terms, and the tables of a result that hold it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from relax import InputError, Network, Result
from relax.extension import make_table
from ucommit.study import Flags, Floats, Study

#: The tables of a result that show the grid in the hour of highest load.
GRID_TABLES = (
    "buses",
    "generators",
    "branches",
    "shunts",
    "taps",
    "converters",
    "dc_buses",
    "dc_branches",
    "dc_generators",
    "dc_lines",
    "interfaces",
)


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
    #: If outages are set aside: for each hour, by name, their ``reason`` and ``conflicts_with``.
    set_aside: Sequence[Mapping[str, Mapping[str, Any]]] | None = None
    #: The load that is shed at each bus of a dc network, in per unit.
    shed: Floats = field(default_factory=lambda: np.zeros(0))
    #: Each hour's table of corrective actions, if outages count.
    actions: Sequence[pd.DataFrame] = ()

    def network(self, study: Study, hour: int) -> Network:
        """Return the network in an hour, from 0, with its running units and its net loads."""
        running = self.on[hour] & study.network.generators.in_service
        return study.network_with(
            hour, running, self.storage[hour], np.nan_to_num(self.resources[hour])
        )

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
                energy_mwh=energy * mva * study.step_hours,
            ),
            "resources": table(
                "resources",
                {"name": resources.name, "kind": resources.kind},
                p_mw=self.resources * mva,
            ),
            "shedding": _shedding_table(study, self.shed),
            "actions": with_hours("actions", self.actions, "contingency"),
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
        sets_aside = result.provenance.get("options", {}).get("unsecurable") == "set-aside"
        sets_aside &= len(result.contingencies) > 0
        if sets_aside and not {"set_aside", "reason", "conflicts_with"} <= set(
            result.contingencies
        ):
            raise InputError("The result does not say which outages it set aside in each hour.")
        return cls(
            by_hour(study, result, "commitment", "on") == 1,
            by_hour(study, result, "storage", "p_mw") / mva,
            by_hour(study, result, "resources", "p_mw") / mva,
            [result.states[name] for name in names],
            set_aside_in(study, result) if sets_aside else None,
            _shed_of(study, result),
            split_by_hour(study, result.actions, "contingency") if len(result.actions) else [],
        )


def _shedding_table(study: Study, shed: Floats) -> pd.DataFrame:
    if study.transmission is None:
        return make_table("shedding")
    hour, bus = np.nonzero(shed)
    names = np.array(study.transmission.buses, object)[bus]
    p_mw = shed[hour, bus] * study.network.base_mva
    return make_table("shedding", {"hour": hour + 1, "bus": names, "p_mw": p_mw})


def _shed_of(study: Study, result: Result) -> Floats:
    """Invert :func:`_shedding_table`."""
    table = result.shedding
    buses = study.transmission.buses if study.transmission else []
    bus = pd.Index(buses).get_indexer(pd.Index(table["bus"]))
    if np.any(bus < 0) or not table["hour"].between(1, study.hours).all():
        raise InputError(f"The result is not for {study.source}: it sheds load somewhere else.")
    shed = np.zeros((study.hours, len(buses)))
    np.add.at(shed, (table["hour"] - 1, bus), table["p_mw"] / study.network.base_mva)
    return shed


def shortage_table(study: Study, shortages: Floats) -> pd.DataFrame:
    """Return a result's ``shortages``, from the cost of each sample in each hour."""
    if not len(study.resources.uncertain):
        return make_table("shortages")
    sample, hour = np.indices(shortages.shape).reshape(2, -1)
    columns = {"sample": sample + 1, "hour": hour + 1, "cost": shortages.ravel()}
    return make_table("shortages", columns | {"probability": study.resources.probability[sample]})


def with_hours(name: str, tables: Sequence[pd.DataFrame], column: str) -> pd.DataFrame:
    """Join each hour's table of outages or of actions. A column's names get their hour."""
    if not any(map(len, tables)):
        return make_table(name)
    numbered = [own.assign(hour=hour + 1) for hour, own in enumerate(tables) if len(own)]
    table = pd.concat(numbered, ignore_index=True)
    names = [f"{own} in hour {k}" for own, k in zip(table[column], table["hour"], strict=True)]
    return make_table(name, table.to_dict("list") | {column: names})


def split_by_hour(study: Study, table: pd.DataFrame, column: str) -> list[pd.DataFrame]:
    """Invert :func:`with_hours`."""
    if len(table) and "hour" not in table:
        raise InputError("The result does not say which hour each of its outages is in.")
    hours = table.get("hour", pd.Series(dtype=int))
    names = zip(table[column], hours, strict=True)
    table = table.assign(**{column: [str(own).removesuffix(f" in hour {k}") for own, k in names]})
    return [table[hours == hour + 1] for hour in range(study.hours)]


def set_aside_in(study: Study, result: Result) -> list[dict[str, Any]]:
    """Return, for each hour and by name, the rows of the outages that a result has set aside."""
    table = result.contingencies
    table = table[table["set_aside"]] if "set_aside" in table else table[:0]
    hours = split_by_hour(study, table, "name")
    return [{row["name"]: row for row in own.to_dict("records")} for own in hours]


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
