"""The frontier of cost against risk, as the confidence level or the aversion is swept."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from relax import InputError, Result
from relax.extension import own_axes
from ucommit.checker import value_at_risk
from ucommit.io.studies import Source, as_study
from ucommit.problem import solved
from ucommit.study import Flags, Floats, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Frontier:
    """Each point has the best by its own objective of the schedules that no other one dominates.

    Attributes:
        table: A row for each value that was swept. It has the ``objective``, the ``cost`` without
            the risk, the ``cvar``, the ``lower_bound`` and the ``gap_percent``. With recourse,
            ``cost`` and ``cvar`` are the mean and the CVaR of the whole cost.
        results: One for each row, as it was solved. The column ``schedule`` says which of them
            holds the row's schedule.
        beta: That of every ``cvar``, so that they can be compared. It is the highest of the sweep.
    """

    table: pd.DataFrame
    results: list[Result]
    beta: float

    def __repr__(self) -> str:
        return self.table.round(2).to_string(index=False)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the cost against the CVaR, with each point's values beside it."""
        ax = own_axes(ax)
        table = self.table
        swept = table.columns[0]
        ax.plot(table["cvar"], table["cost"], "o-")
        for point, rows in table.round({"cvar": 0, "cost": 0}).groupby(["cvar", "cost"]):
            label = ", ".join(f"{value:g}" for value in rows[swept])
            symbol = "β" if swept == "beta" else "λ"
            ax.annotate(f"{symbol} = {label}", point, xytext=(6, 6), textcoords="offset points")
        ax.margins(0.2)
        ax.ticklabel_format(useOffset=False, style="plain")
        ax.set(xlabel=f"CVaR at β = {self.beta:g} (\\$)", ylabel="Cost without the risk (\\$)")
        return ax


def frontier(
    study: Source,
    *,
    beta: Sequence[float] | None = None,
    aversion: Sequence[float] | None = None,
    **options: Any,
) -> Frontier:
    """Solve a study for several values of the risk's ``beta`` or, with recourse, its ``aversion``.

    Each run starts from the commitment of the one before.

    Args:
        options: Those of :func:`solve`.
    """
    study = as_study(study)
    swept = {name: own for name, own in (("beta", beta), ("aversion", aversion)) if own is not None}
    if len(swept) != 1 or np.ndim(values := next(iter(swept.values()))) != 1 or not len(values):
        raise InputError("Give a list of values for either beta or aversion.")
    if study.risk.budget is not None or not (study.has_recourse or aversion is None):
        raise InputError(
            f"{study.source}: a sweep of aversion needs risk.model = 'recourse', and any sweep "
            "needs the CVaR and not a budget."
        )
    (name,) = swept
    points = [study.with_risk(**{name: float(value)}) for value in sorted(set(values))]
    results: list[Result] = []
    for point in points:
        results.append(solved(point, options))
        options = options | {"warm_start": results[-1]}

    _, cost, cvar = np.array([_repriced(points[-1], result) for result in results]).T
    objectives = np.array([[_repriced(point, own)[0] for own in results] for point in points])
    best = np.where(_is_dominated(cost, cvar), np.inf, objectives).argmin(axis=1)
    objective = objectives[np.arange(len(points)), best]
    bound = np.array([result.lower_bound for result in results], float)
    columns = {
        name: [getattr(point.risk, name) for point in points],
        "objective": objective,
        "cost": cost[best],
        "cvar": cvar[best],
        "lower_bound": bound,
        "gap_percent": 100 * (objective - bound) / np.abs(objective).clip(1.0),
        "schedule": best,
    }
    return Frontier(pd.DataFrame(columns), results, points[-1].risk.beta)


def _is_dominated(cost: Floats, cvar: Floats) -> Flags:
    """Flag each point that has another one with neither figure higher, and one of them lower."""
    is_no_worse = (cost <= cost[:, None]) & (cvar <= cvar[:, None])
    return np.any(is_no_worse & ~is_no_worse.T, axis=1)


def _repriced(study: Study, result: Result) -> tuple[float, float, float]:
    """Return a schedule's objective, its cost without the risk and its CVaR, by a study's risk."""
    risk = study.risk
    cost = (result.objective or 0.0) - result.breakdown["risk"]
    if study.has_recourse:
        costs, probability = result.scenarios[["cost", "probability"]].to_numpy().T
        cvar = float(value_at_risk(costs[:, None], probability, risk.beta)[1][0])
        return (1 - risk.aversion) * cost + risk.aversion * cvar, cost, cvar
    shortages = result.shortages["cost"].to_numpy().reshape(-1, study.hours)
    cvar = 0.0
    if shortages.size:
        cvar = float(value_at_risk(shortages, study.resources.probability, risk.beta)[1].sum())
    return cost + risk.weight * cvar, cost, cvar
