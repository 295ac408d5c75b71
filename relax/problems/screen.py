"""N-1 analysis of a given dispatch."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from relax.arrays import Floats, Ints
from relax.checker.findings import TOLERANCE
from relax.errors import listing
from relax.io.cases import Case
from relax.io.contingencies import Contingencies
from relax.network.levers import Moves
from relax.network.response import Policy
from relax.network.states import state_of
from relax.problems.earlier import dispatch_of
from relax.problems.evidence import moves_of
from relax.problems.outage_report import (
    Rows,
    describe,
    gather,
    judge,
    outage_fields,
    settle,
    stores_every_state,
)
from relax.problems.outage_work import outage_workers
from relax.problems.power_flow import scheduled_flow
from relax.problems.run import Run, running
from relax.results.files import as_result
from relax.results.points import State, state_point
from relax.results.result import Result
from relax.run.workers import Workers
from relax.security.assessment import among, chunks
from relax.security.filters import Filter, severity, static_order, violation_matrix
from relax.security.solver import OutageSolver

#: Up to this many nodes the subproblem takes about a second, and is used unless it is declined.
_SMALL_GRID = 500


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
    subproblem: bool | None = None,
    filter: str = "none",
    ranking: str = "utilisation",
    top_fraction: float = 0.2,
    engine: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    time_limit: float | None = None,
    progress: bool = False,
) -> Result:
    """Solve every outage at one dispatch, and say which are secure.

    Args:
        network: A :class:`Network`, or anything that :func:`load` accepts.
        at: A result, or the path of one, whose dispatch and corrective actions to use, or an
            entry of its ``states``. By default, the power flow at the case's own set points.
        q_limits, single_slack: As for :func:`power_flow`, in every state.
        subproblem: Let Ipopt look for the least violation of each outage whose power flow fails.
            By default it does on grids of up to 500 buses, except in a textbook power flow.
        filter: Marks the outages that it would pick, in the column ``selected``.
        time_limit: In seconds. Outages are solved in the order of ``ranking``, and those left at
            the limit are marked ``not_evaluated``.
        contingencies, penalty, limits, overload_tolerance, ranking, top_fraction, engine, workers,
            scheduler, progress: As for :func:`scopf`.
    """
    chosen = Filter(filter, ranking, top_fraction)
    options: dict[str, object] = {
        "penalty": penalty,
        "q_limits": q_limits,
        "single_slack": single_slack,
        "time_limit": time_limit,
    }
    options |= {"filter": filter, "ranking": ranking, "top_fraction": top_fraction}
    options |= {"limits": limits, "overload_tolerance": overload_tolerance}
    earlier = None if at is None or isinstance(at, Mapping) else as_result(at)
    if earlier is not None and len(earlier.actions):
        made_with = earlier.provenance.get("options", {})
        options |= {name: made_with.get(name) for name in ("corrective", "redispatch_price")}
    policy = Policy(q_limits, single_slack, bus_types=not q_limits)
    with (
        running("screen", network, options, progress) as run,
        outage_workers(run, contingencies, policy, engine, workers, scheduler) as pool,
    ):
        base: Floats | Result
        if isinstance(at, Mapping):
            base = state_of(run.circuit, state_point(run.network, "given", at))
        elif earlier is not None:
            base = dispatch_of(run, earlier)
        else:
            base = scheduled_flow(run, Policy(q_limits, single_slack, True))
        if isinstance(base, Result):
            return base
        if subproblem is None:
            subproblem = policy == Policy() and len(run.circuit.nodes) <= _SMALL_GRID
        run.options["subproblem"] = subproblem
        with run.clock.phase("screen"):
            order = static_order(run.circuit, pool.resident.outages, base, ranking)
            moves = {} if earlier is None else moves_of(earlier, pool.resident)
            whole = _solve_outages(run, pool, base, moves, order, subproblem)
        fields = outage_fields(pool.resident, whole)
        unsolved = {
            k: row["total_violation_pu"]
            for k, row in whole.rows.items()
            if k in whole.failed and row["status"] != "secure"
        }
        outage, row, excess = whole.found[:, whole.found[2] > TOLERANCE]
        violations = violation_matrix(
            len(order), outage.astype(int), row.astype(int), excess, unsolved
        )
        table = fields["contingencies"].assign(
            rank=np.argsort(order) + 1, severity=severity(violations)
        )
        if filter != "none":
            table["selected"] = np.isin(np.arange(len(order)), chosen.pick(order, violations))
        status = "solved" if len(whole.rows) == len(order) else "time_limit"
        return run.with_state(status, base, **fields | {"contingencies": table})


def _solve_outages(
    run: Run, pool: Workers[OutageSolver], base: Floats, moves: Moves, order: Ints, subproblem: bool
) -> Rows:
    solver, total = pool.resident, len(order)
    run.progress.stage(f"solving {total} outages")
    quick = ~np.isin(order, list(moves)) & (solver.batched and not stores_every_state(solver))
    described = [(own, base) for own in chunks(solver, order[quick])]
    judged: list[tuple[Any, ...]] = [
        (own, base, {}, among(moves, own)) for own in chunks(solver, order[~quick])
    ]
    whole = gather(run, pool.map(describe, described, compiled=True, stoppable=True), total)
    whole = gather(run, pool.map(judge, judged, stoppable=True), total, whole)
    if whole.failed and not subproblem:
        names = listing(solver.outages[k].name for k in whole.failed)
        run.notes.append(f"The power flow failed, and no least violation was looked for: {names}.")
    seconds = run.clock.remaining if subproblem else 0.0
    return gather(
        run,
        pool.map(settle, [(k, base, seconds, True) for k in whole.failed], stoppable=subproblem),
        total,
        whole,
    )
