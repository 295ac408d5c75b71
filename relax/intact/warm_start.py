"""The state of an earlier result as a start, also after edits that added or left out elements."""

from __future__ import annotations

import numpy as np
import pandas as pd

from relax.arrays import Floats
from relax.circuit.circuit import Circuit
from relax.circuit.states import flat_state, point_of, state_of
from relax.errors import InputError
from relax.network.model import Network
from relax.report.result import Result
from relax.results.points import point_columns, state_point
from relax.results.schema import PLACES


def warm_state(circuit: Circuit, result: Result) -> Floats:
    """Return a result's state on a circuit. An element that it does not have starts flat."""
    if not len(result.buses):
        raise InputError(f"The result has no dispatch: its status is '{result.status}'.")
    network = circuit.network
    if moved := _moved_element(network, result):
        raise InputError(
            f"The result is not for {network.origin.source}: its {moved} is at another bus."
        )
    flat = point_columns(network, point_of(circuit, flat_state(circuit)))
    state = {}
    for table, column, key in PLACES.values():
        known = getattr(result, table).set_index("id")[column].reindex(getattr(network, table).id)
        state[key] = np.where(known.isna(), flat[table][column], known)
    return state_of(circuit, state_point(network, "start", state))


def is_same_grid(network: Network, result: Result) -> bool:
    """Say whether a result can start a search on a network."""
    return _moved_element(network, result) is None


def _moved_element(network: Network, result: Result) -> str | None:
    """Name a branch or a generator that both have, but at different buses."""
    number = network.buses.id
    for name, ends in (("branches", ["from_bus", "to_bus"]), ("generators", ["bus"])):
        table = getattr(network, name)
        own = pd.DataFrame({end: number[getattr(table, end)] for end in ends}, index=table.id)
        theirs, own = getattr(result, name).set_index("id")[ends].align(own, "inner")
        if (differs := (theirs != own).any(axis=1)).any():
            return f"{table.noun} {differs.idxmax()}"
    return None
