"""Verify the flows of a schedule on a dc network. It shares no equation with the model.

Every outage is solved for its angles, in every hour. The loss of a line is the same as sending an
amount ``t`` from one of its ends to the other, such that the line carries exactly ``t``. The rest
of the grid then sees nothing of it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from relax.extension import SECURE_TOLERANCE, make_table
from ucommit.schedule import Schedule
from ucommit.study import Floats, Ints, Study
from ucommit.transmission import Transmission

#: A flow this near to its limit, in per unit, is listed as congested.
_AT_LIMIT = 1e-5


@dataclass(frozen=True, eq=False)
class Flows:
    """What a schedule does to a dc network.

    Attributes:
        overflow: Shape (hours, lines), in per unit: the largest in any state.
        congestion, contingencies: The tables of a result. The second has each outage's worst hour.
    """

    overflow: Floats
    congestion: pd.DataFrame
    contingencies: pd.DataFrame


def examine_flows(study: Study, schedule: Schedule, p: Floats) -> Flows:
    """Solve the intact grid and each outage, for the units' outputs ``p`` by hour."""
    grid = study.transmission
    assert grid is not None
    mva = study.network.base_mva
    injection = (schedule.shed - grid.load).T.copy()
    np.add.at(injection, grid.unit_bus, p.T)
    np.add.at(injection, grid.storage_bus, schedule.storage.T)
    np.add.at(injection, grid.resource_bus, schedule.resources[:, ~study.resources.is_shedding].T)

    circuit = _Circuit(grid)
    intact = circuit.flows(np.nan_to_num(injection)).T
    flow = intact.copy()
    excess = np.abs(intact) - grid.normal
    state = np.full(flow.shape, -1)
    rows = []
    for k, line in enumerate(grid.lost.tolist()):
        sent = circuit.transfer(line)
        after = intact + np.outer(intact[:, line] / (1 - sent[line]), sent)
        after[:, line] = 0.0
        beyond = np.abs(after) - grid.emergency
        is_worse = beyond > excess
        for kept, new in ((flow, after), (excess, beyond), (state, k)):
            np.copyto(kept, new, where=is_worse)
        rows.append(_outage_row(grid, k, after, beyond, mva))
    table = make_table("contingencies", rows)
    return Flows(excess.clip(0), _congestion(grid, flow, excess, state, mva), table)


class _Circuit:
    """The network's conductance matrix, with its last bus as the reference of the angles."""

    def __init__(self, grid: Transmission) -> None:
        self.grid = grid
        near, far = grid.ends
        size = len(grid.buses)
        mutual = sp.coo_array((grid.susceptance, (near, far)), (size, size))
        mutual = mutual + mutual.T
        matrix = sp.csc_array(sp.diags_array(mutual.sum(axis=1)) - mutual)
        self._solve = splu(matrix[:-1, :-1]).solve

    def flows(self, injection: Floats) -> Floats:
        """Return each line's flow, for injections that have a row for each bus."""
        angle = np.zeros(injection.shape)
        angle[:-1] = self._solve(injection[:-1])
        near, far = self.grid.ends
        return self.grid.susceptance[:, None] * (angle[near] - angle[far])

    def transfer(self, line: int) -> Floats:
        """Return each line's flow when one unit is sent between the ends of one."""
        injection = np.zeros((len(self.grid.buses), 1))
        np.add.at(injection[:, 0], self.grid.ends[:, line], [1.0, -1.0])
        return self.flows(injection)[:, 0]


def _outage_row(
    grid: Transmission, k: int, flows: Floats, excess: Floats, mva: float
) -> dict[str, object]:
    hour, line = divmod(int(excess.argmax()), excess.shape[1])
    worst = max(float(excess[hour, line]), 0.0)
    is_violated = worst > SECURE_TOLERANCE
    element = f"line {grid.lines[line]}"
    what = f"{element}: overloaded by {worst * mva:.6g} MW in hour {hour + 1}"
    with np.errstate(divide="ignore", invalid="ignore"):
        loading = np.nanmax(np.abs(flows) / grid.emergency, initial=0.0)
    return {
        "name": grid.outages[k],
        "kind": "branch",
        "element": int(grid.lost[k]) + 1,
        "status": "violated" if is_violated else "secure",
        "max_loading_percent": 100 * min(float(loading), 1e9),
        **dict.fromkeys(("vm_min_pu", "vm_max_pu", "penalty"), np.nan),
        **dict.fromkeys(("lost_load_mw", "mismatch_mva", "redispatch_cost"), 0.0),
        "total_violation_pu": float(excess[hour].clip(0).sum()),
        "worst_violation_pu": worst,
        "worst_element": element if is_violated else None,
        "worst_violation": what if is_violated else None,
        "dark_buses": [],
        "dark_dc_buses": [],
    }


def _congestion(
    grid: Transmission, flow: Floats, excess: Floats, state: Ints, mva: float
) -> pd.DataFrame:
    """Return the lines that are at their limit or beyond it in an hour, in their worst state."""
    hour, line = place = np.nonzero(excess > -_AT_LIMIT)
    columns = {
        "hour": hour + 1,
        "line": np.array(grid.lines, object)[line],
        "outage": np.array([*grid.outages, None], object)[state[place]],
        "flow_mw": flow[place] * mva,
        "limit_mw": np.where(state[place] < 0, grid.normal[place], grid.emergency[place]) * mva,
        "overflow_mw": excess[place].clip(0) * mva,
    }
    return make_table("congestion", columns)
