"""Have the checker examine a dispatch, and make the result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from relax.arrays import Ints
from relax.contingency.evaluation import ContingencyEvaluator
from relax.contingency.verdicts import checked_outages
from relax.report.result import Result
from relax.results.schema import make_table
from relax.run.context import Run
from relax.run.tables import state_tables
from relax.secure.history import History
from relax.secure.trial import Trial


class Examiner:
    """Makes the checker's tables of every outage at a point, once for each point."""

    def __init__(self, run: Run, evaluator: ContingencyEvaluator) -> None:
        self._run = run
        self._evaluator = evaluator
        self._tables: dict[Trial, dict[str, Any]] = {}

    def fields(self, trial: Trial) -> dict[str, Any]:
        """Return the fields of a result that are about the point and its outages."""
        if trial not in self._tables:
            self._tables[trial] = checked_outages(self._run, self._evaluator, trial.evaluation)
        return self._tables[trial] | {"x": trial.proposal.x}

    def objective(self, trial: Trial) -> float:
        """Return the cost plus the penalty as the checker counts it, in $/h."""
        table = self.fields(trial)["contingencies"]
        return trial.proposal.cost + float((table["penalty"] + table["redispatch_cost"]).sum())


def with_regions(run: Run, fields: dict[str, Any], regions: dict[int, Ints]) -> dict[str, Any]:
    """Add the column ``active_buses``: the buses that each compressed state kept."""
    table = fields["contingencies"]
    kept = np.full(len(table), None, object)
    for k, rows in regions.items():
        kept[k] = run.network.buses.id[rows].tolist()
    return fields | {"contingencies": table.assign(active_buses=kept)}


def assemble_result(run: Run, best: Trial, history: History, **fields: Any) -> Result:
    """Return the result, with its rounds and with the point that they started from."""
    iterations = make_table("iterations", history.rows)
    result = run.with_state(prices=best.proposal.prices, iterations=iterations, **fields)
    return result if history.first is None else _with_start(run, result, history.first)


def _with_start(run: Run, result: Result, first: Trial) -> Result:
    """Add columns for the point that the search started from, to compare the dispatch with."""
    before = state_tables(run.circuit, first.proposal.x, None, None)
    point = first.evaluation
    worst = np.zeros(len(point.violation))
    np.maximum.at(worst, point.outage, point.excess)
    worst[list(point.unsolved)] = np.nan
    columns = {"buses": "vm_pu", "dc_buses": "vm_pu", "generators": "p_mw"}
    columns |= dict.fromkeys(("branches", "dc_branches", "converters"), "loading_percent")
    tables = {
        name: getattr(result, name).assign(**{f"start_{column}": before[name][column]})
        for name, column in columns.items()
    }
    tables["contingencies"] = result.contingencies.assign(start_violation_pu=worst)
    return replace(result, **tables)
