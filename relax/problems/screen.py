"""N-1 analysis of a given dispatch."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from relax.arrays import Floats
from relax.circuit.response import Policy
from relax.circuit.states import state_of
from relax.contingency.earlier import actions_at, actions_in, dispatch_of
from relax.contingency.filters import Candidates, ContingencyFilter, as_filter
from relax.contingency.screening import screened
from relax.contingency.workers import outage_workers
from relax.intact.scheduled import scheduled_flow
from relax.io.cases import Case, as_network
from relax.io.contingencies import Contingencies
from relax.network.model import Network
from relax.network.variants import with_options
from relax.report.result import Result, as_result
from relax.results.points import State, state_point
from relax.run.context import Run, running
from relax.run.settings import Settings, keywords_of, takes_settings


@takes_settings(Settings)
def screen(
    network: Case,
    *,
    at: Result | State | str | os.PathLike[str] | None = None,
    contingencies: Contingencies = None,
    penalty: float | None = None,
    limits: str = "all",
    overload_tolerance: float = 0.0,
    q_limits: bool = True,
    single_slack: bool = False,
    agc: bool = False,
    subproblem: bool | None = None,
    filter: str | ContingencyFilter | Callable[[Candidates], Any] = "none",
    ranking: str = "utilisation",
    top_fraction: float = 0.2,
    engine: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    time_limit: float | None = None,
    progress: bool = False,
    settings: Settings = Settings(),
) -> Result:
    """Solve every outage at one dispatch, and say which are secure.

    Args:
        network: A :class:`Network`, or anything that :func:`load` accepts.
        at: A result, or the path of one, whose dispatch and corrective actions to use, or an
            entry of its ``states``. By default, the power flow at the case's own set points.
        q_limits, single_slack: As for :func:`power_flow`, in every state.
        agc: As for :func:`power_flow`. Without it and without ``at``, the limits that the case's
            own tool does not enforce are lifted in every state.
        subproblem: Let Ipopt look for the least violation of each outage whose power flow fails.
            By default it does on grids of up to 500 buses, except in a textbook power flow.
        filter: Marks the outages that it would pick, in the column ``selected``.
        time_limit: In seconds. Outages are solved in the order of ``ranking``, and those left at
            the limit are marked ``not_evaluated``.
        contingencies, penalty, limits, overload_tolerance, ranking, top_fraction, engine, workers,
            scheduler, progress, settings: As for :func:`scopf`.
    """
    if settings.filter == "auto":
        settings = settings.replace(filter="none")
    chosen = as_filter(settings.filter, settings.top_fraction)
    keywords = keywords_of(screen)
    earlier = None if at is None or isinstance(at, Mapping) else as_result(at)
    if earlier is not None and len(earlier.actions):
        made_with = earlier.provenance.get("options", {})
        controls = {name: made_with.get(name) for name in ("corrective", "redispatch_price")}
        settings = settings.replace(**controls)
        keywords += tuple(controls)
    policy = Policy(settings.q_limits, settings.single_slack, bus_types=not settings.q_limits)
    network = as_network(network)
    lifted = {}
    if at is None and network.conventions.tool and not settings.agc:
        lifted = {"tool_limits": True}
    with (
        running("screen", with_options(network, lifted), settings, keywords, progress) as run,
        outage_workers(run, contingencies, policy, workers, scheduler) as pool,
    ):
        run.record(**lifted)
        base: Floats | Result
        if isinstance(at, Mapping):
            base = state_of(run.circuit, state_point(run.network, "given", at))
        elif earlier is not None:
            base = dispatch_of(run, earlier)
        else:
            base = scheduled_flow(run, may_fall_back=False)
        if isinstance(base, Result):
            return base
        if lifted and not settings.single_slack:
            intact = run.recorded_options()["conventions"]
            run.record(conventions=f"{intact} After an outage, AGC shares the imbalance.")
        _resolve_subproblem(run, policy)
        actions = {} if earlier is None else actions_at(earlier, pool.resident)
        return screened(run, pool, base, actions, chosen)


def screen_with_actions(
    network: Network,
    state: State,
    actions: pd.DataFrame,
    contingencies: Contingencies,
    settings: Settings,
) -> Result:
    """Do as :func:`screen` does at a state, with a table of corrective actions, on one core."""
    with (
        running("screen", network, settings, keywords_of(screen), workers=1) as run,
        outage_workers(run, contingencies, Policy(), 1, None) as pool,
    ):
        _resolve_subproblem(run, Policy())
        base = state_of(run.circuit, state_point(network, "given", state))
        return screened(run, pool, base, actions_in(actions, pool.resident), None)


def _resolve_subproblem(run: Run, policy: Policy) -> None:
    if run.settings.subproblem is None:
        is_small = len(run.circuit.nodes) <= run.settings.outages.screen_subproblem_up_to_nodes
        run.resolve(subproblem=policy == Policy() and is_small)
