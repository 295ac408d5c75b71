"""Operating points in the units and under the names that results use."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.errors import InputError
from relax.network.model import Network
from relax.network.point import Action, OperatingPoint
from relax.results.data import ResultData
from relax.results.schema import PLACES

State = Mapping[str, Floats]


def _unit(column: str, network: Network) -> float:
    return (
        1.0
        if column.endswith(("_pu", "ratio"))
        else 180 / np.pi
        if column.endswith("_deg")
        else network.base_mva
    )


def action_row(network: Network, outage: str, action: Action) -> dict[str, Any]:
    """Return an action as a row of a result's ``actions``."""
    table, column, key = PLACES[action.control]
    return {
        "contingency": outage,
        "control": key,
        "element": int(getattr(network, table).id[action.row]),
        "change": action.change * _unit(column, network),
    }


def actions_of(network: Network, result: ResultData) -> dict[str, list[Action]]:
    """Invert :func:`action_row` for a whole result, by outage."""
    fields = {key: name for name, (_, _, key) in PLACES.items()}
    found: dict[str, list[Action]] = {}
    for row in result.actions.to_dict("records"):
        table, column, _ = PLACES[control := fields.get(row["control"], "va")]
        place = np.flatnonzero(getattr(network, table).id == row["element"])
        if row["control"] not in fields or not place.size or not np.isfinite(row["change"]):
            raise InputError(f"The result's action {row} does not fit the case.")
        action = Action(control, int(place[0]), row["change"] / _unit(column, network))
        found.setdefault(row["contingency"], []).append(action)
    return found


def point_columns(network: Network, point: OperatingPoint) -> dict[str, dict[str, Floats]]:
    """Return a point as columns, by table."""
    columns: dict[str, dict[str, Floats]] = {}
    for name, (table, column, _) in PLACES.items():
        columns.setdefault(table, {})[column] = getattr(point, name) * _unit(column, network) + 0.0
    return columns


def stored_state(network: Network, point: OperatingPoint) -> dict[str, Floats]:
    """Return a point as an entry of ``Result.states``, leaving out empty tables."""
    columns = point_columns(network, point)
    return {
        key: columns[table][column]
        for table, column, key in PLACES.values()
        if len(columns[table][column])
    }


def base_point(network: Network, result: ResultData) -> OperatingPoint:
    """Return a result's intact state, refusing a result for some other grid."""
    if not len(result.buses):
        raise InputError(f"The result has no dispatch: its status is '{result.status}'.")
    values = {}
    for name, (table, column, _) in PLACES.items():
        rows = getattr(result, table)
        ids = getattr(network, table).id
        if not np.array_equal(rows["id"], ids):
            raise InputError(
                f"The result is not for {network.origin.source}: its {len(rows)} "
                f"{table.replace('_', ' ')} "
                f"are not the case's {len(ids)}, in the same order."
            )
        values[name] = rows[column].to_numpy(float) / _unit(column, network)
    return OperatingPoint(**values)


def state_point(network: Network, name: str, state: State) -> OperatingPoint:
    """Invert :func:`stored_state`."""
    values = {}
    for field, (table, column, key) in PLACES.items():
        values[field] = np.asarray(state.get(key, ()), float) / _unit(column, network)
        if values[field].shape != (count := len(getattr(network, table)),):
            raise InputError(f"The result's state '{name}' needs {count} values of {key}.")
    return OperatingPoint(**values)
