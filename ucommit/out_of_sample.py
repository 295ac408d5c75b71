"""Test a commitment on scenarios, and say what it is worth to plan for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from relax import Result
from relax.extension import Clock, Workers, worker_count
from ucommit.io.commitments import Given, read_commitment, with_commitment
from ucommit.io.studies import Source, as_study
from ucommit.model.fleet import Fleet
from ucommit.problem import solved
from ucommit.recourse.scenario import Outcome, dispatch_scenario
from ucommit.recourse.tables import figures_of, scenario_table
from ucommit.scenarios import Scenarios
from ucommit.search.strategy import choose_strategy, size_of_study
from ucommit.settings import Settings
from ucommit.study import RECOURSE, Study

_FIGURES = ("cost", "unserved_mwh", "curtailed_mwh")


@dataclass(frozen=True, eq=False, repr=False)
class Redispatch:
    """What a commitment comes to in some scenarios. A figure is NaN if a scenario is not feasible.

    Attributes:
        table: For each ``scenario``: its ``probability``, its ``cost`` in $ with starts and
            shedding, its ``unserved_mwh`` and ``curtailed_mwh``, and whether it is ``ac_feasible``.
        mean_cost, cvar: In $, at the study's ``beta``.
        objective: ``(1 - λ)·mean_cost + λ·cvar``, at the study's ``aversion``.
        unserved_mwh, curtailed_mwh: The means.
    """

    table: pd.DataFrame
    mean_cost: float
    cvar: float
    objective: float
    unserved_mwh: float
    curtailed_mwh: float

    def __repr__(self) -> str:
        failed = self.table["scenario"][~self.table["ac_feasible"]].tolist()
        if failed:
            return f"No feasible dispatch was found in the scenarios {failed} of {len(self.table)}."
        return (
            f"All {len(self.table)} scenarios are AC feasible. They cost {self.mean_cost:,.2f} $ "
            f"on average, with a CVaR of {self.cvar:,.2f} $. On average {self.unserved_mwh:,.1f} "
            f"MWh is unserved, and {self.curtailed_mwh:,.1f} MWh is curtailed."
        )


@dataclass(frozen=True, eq=False, repr=False)
class StochasticValue:
    """Three ways to plan, each by the objective of the model with recourse, in $.

    Attributes:
        stochastic, deterministic: The schedules for all scenarios, and for their mean.
        of_mean: The second one's commitment, redispatched in the scenarios.
        foresight: Each scenario's own schedule.
        vss: The value of the stochastic solution: what the first saves over the second.
        evpi: The value of perfect information: what foresight would save over the first.
        vss_range, evpi_range: What is proved of each. For ``vss`` that takes the redispatch of the
            deterministic commitment as it was found.
    """

    stochastic: Result
    deterministic: Result
    of_mean: Redispatch
    foresight: list[Result]
    vss: float
    evpi: float
    vss_range: tuple[float, float]
    evpi_range: tuple[float, float]

    def __repr__(self) -> str:
        def words(value: float, ends: tuple[float, float]) -> str:
            return f"{value:,.2f} $ (from {ends[0]:,.2f} to {ends[1]:,.2f})"

        return (
            f"The stochastic solution is worth {words(self.vss, self.vss_range)}, and perfect "
            f"information {words(self.evpi, self.evpi_range)}."
        )


def redispatch(
    study: Source, commitment: Given, *, workers: int | None = None, scheduler: str | None = None
) -> Redispatch:
    """Dispatch a commitment in each sample of a study, with ramps, batteries and shedding.

    Each dispatch is exact and checked, and knows its own scenario's whole horizon.

    Args:
        commitment: A result, a table, or the path of either.
        workers, scheduler: As for :func:`solve`.
    """
    study = _with_recourse(study)
    on = read_commitment(study, commitment)
    scenarios = Scenarios.of(with_commitment(study, on))
    outcomes = _dispatched(scenarios.studies, workers, scheduler)

    figures = []
    for scenario, outcome in zip(scenarios.studies, outcomes, strict=True):
        found = outcome.candidate if outcome else None
        if found and found.audit and not found.audit.violations:
            figures.append(figures_of(scenario, found.dispatch.schedule(on.shape[1]), found.audit))
        else:
            figures.append(dict.fromkeys(_FIGURES, np.nan))
    table = scenario_table(scenarios, figures)
    costs = table["cost"].to_numpy()
    mean_cost, unserved, curtailed = map(
        float, scenarios.probability @ table[[*_FIGURES]].to_numpy()
    )
    return Redispatch(
        table.assign(ac_feasible=np.isfinite(costs)),
        mean_cost,
        float(scenarios.tail(costs) @ costs),
        scenarios.risk_measure(costs),
        unserved,
        curtailed,
    )


def stochastic_value(study: Source, **options: Any) -> StochasticValue:
    """Return the value of the stochastic solution, and that of perfect information.

    Args:
        options: Those of :func:`solve`, which is called twice, and once more for each scenario.
    """
    study = _with_recourse(study)
    scenarios = Scenarios.of(study)
    deterministic = solved(study.with_mean_samples(), options)
    place = {name: options.get(name) for name in ("workers", "scheduler")}
    of_mean = redispatch(study, deterministic, **place)
    stochastic = solved(study, options | {"warm_start": deterministic})
    foresight = [solved(own, options | {"warm_start": stochastic}) for own in scenarios.studies]

    def ends(result: Result) -> list[float]:
        return [
            -np.inf if result.lower_bound is None else result.lower_bound,
            result.objective or 0.0,
        ]

    least, found = ends(stochastic)
    by_scenario = np.array([ends(own) for own in foresight]).T
    # The stochastic schedule is one of those that each scenario could have chosen.
    with_foresight = scenarios.risk_measure(
        np.minimum(by_scenario[1], stochastic.scenarios["cost"].to_numpy())
    )
    is_proved = np.isfinite(by_scenario[0]).all()
    least_with_foresight = scenarios.risk_measure(by_scenario[0]) if is_proved else -np.inf
    return StochasticValue(
        stochastic,
        deterministic,
        of_mean,
        foresight,
        vss=of_mean.objective - found,
        evpi=found - with_foresight,
        vss_range=(max(of_mean.objective - found, 0.0), of_mean.objective - least),
        evpi_range=(max(least - with_foresight, 0.0), found - least_with_foresight),
    )


def _with_recourse(source: Source) -> Study:
    return as_study(source).with_risk(model=RECOURSE, budget=None)


def _dispatched(
    studies: Sequence[Study], workers: int | None, scheduler: str | None
) -> list[Outcome | None]:
    """Dispatch studies whose commitment is fixed. The first one's cuts serve all the others."""
    strategy = choose_strategy(size_of_study(studies[0]), Settings())
    strongest = Settings(form=strategy.stronger_form or "soc")
    clock = Clock(None)
    on = Fleet.of(studies[0]).upper
    with threadpool_limits(1), Workers(None, clock, worker_count(workers), scheduler) as pool:
        first = dispatch_scenario(None, studies[0], on, strongest, [], clock)
        cuts = first.cuts if first else []
        tasks = [(study, on, Settings(), cuts, clock) for study in studies[1:]]
        return [first, *pool.map(dispatch_scenario, tasks)]
