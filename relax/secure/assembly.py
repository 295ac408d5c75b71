"""Have the checker examine a dispatch, and make the result."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from relax.arrays import Ints, best_of_each
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation
from relax.contingency.verdicts import checked_outages
from relax.defaults import SECURE_TOLERANCE
from relax.report.result import Result
from relax.results.schema import make_table
from relax.run.context import Run
from relax.run.tables import state_tables
from relax.secure.problem import Trial


@dataclass(frozen=True, eq=False)
class Examined:
    """The fields of a result that are about the outages at its dispatch."""

    contingencies: pd.DataFrame
    actions: pd.DataFrame
    states: dict[str, dict[str, Any]]
    secure: bool | None
    remedies: pd.DataFrame = field(default_factory=partial(make_table, "remedies"))
    trade_off: pd.DataFrame = field(default_factory=partial(make_table, "trade_off"))

    def with_regions(self, run: Run, regions: dict[int, Ints]) -> Examined:
        """Add the column ``active_buses``: the buses that each compressed state kept."""
        kept = np.full(len(self.contingencies), None, object)
        for k, rows in regions.items():
            kept[k] = run.network.buses.id[rows].tolist()
        return replace(self, contingencies=self.contingencies.assign(active_buses=kept))


class Examiner:
    """Makes the checker's tables of every outage at a point, once for each point."""

    def __init__(self, run: Run, evaluator: ContingencyEvaluator) -> None:
        self._run = run
        self._evaluator = evaluator
        self._known: dict[Evaluation, Examined] = {}

    def examine(self, point: Evaluation) -> Examined:
        """Return them."""
        if point not in self._known:
            self._known[point] = Examined(**checked_outages(self._run, self._evaluator, point))
        return self._known[point]

    def objective(self, trial: Trial) -> float:
        """Return the cost plus the penalty as the checker counts it, in $/h."""
        table = self.examine(trial.evaluation).contingencies
        return trial.proposal.cost + float((table["penalty"] + table["redispatch_cost"]).sum())


def with_start(run: Run, result: Result, first: Trial) -> Result:
    """Add columns for the optimum without outages, to compare the dispatch with."""
    before = state_tables(run.circuit, first.proposal.x, None, None)
    point = first.evaluation
    limits = first.problem.evaluator.limits
    worst = np.zeros(len(point.violation))
    np.maximum.at(worst, point.outage, point.excess)
    worst[list(point.unsolved)] = np.nan
    columns = {"buses": "vm_pu", "dc_buses": "vm_pu", "generators": "p_mw"}
    columns |= dict.fromkeys(("branches", "dc_branches", "converters"), "loading_percent")
    tables = {
        name: getattr(result, name).assign(**{f"start_{column}": before[name][column]})
        for name, column in columns.items()
    }
    elements = np.full(len(worst), None, object)
    for row in best_of_each(point.outage, point.excess).tolist():
        if point.excess[row] > SECURE_TOLERANCE:
            elements[point.outage[row]] = limits.element(int(point.limit[row]))
    tables["contingencies"] = result.contingencies.assign(
        start_violation_pu=worst, start_element=pd.Series(elements, dtype=object)
    )
    return replace(result, **tables)
