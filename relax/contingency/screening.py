"""Solve and judge every outage at a given dispatch."""

from typing import Any

import numpy as np

from relax.arrays import Floats, Ints
from relax.checker.findings import TOLERANCE
from relax.circuit.corrective_controls import CorrectiveActions
from relax.contingency.evaluation import among, chunks
from relax.contingency.filters import Candidates, ContingencyFilter, picked_by
from relax.contingency.ranking import severity, static_order, violation_matrix
from relax.contingency.solver import OutageSolver
from relax.contingency.verdicts import (
    Rows,
    describe,
    gather,
    judge,
    outage_fields,
    settle,
    stores_every_state,
)
from relax.defaults import NOT_EVALUATED, UNFINISHED
from relax.errors import listing
from relax.report.result import Result
from relax.run.context import Run
from relax.run.workers import Workers


def screened(
    run: Run,
    pool: Workers[OutageSolver],
    base: Floats,
    actions: CorrectiveActions,
    chosen: ContingencyFilter | None,
) -> Result:
    """Return the result of an N-1 analysis, with the outages that a filter would pick marked."""
    outages = pool.resident.outages
    with run.clock.phase("screen"):
        order = static_order(run.circuit, outages, base, run.settings.ranking)
        whole = _solve_outages(run, pool, base, actions, order, bool(run.settings.subproblem))
    fields = outage_fields(pool.resident, whole)
    unsolved = {
        k: row["total_violation_pu"]
        for k, row in whole.rows.items()
        if k in whole.failed and row["status"] != "secure"
    }
    outage, row, excess = whole.found[:, whole.found[2] > TOLERANCE]
    violations = violation_matrix(len(order), outage.astype(int), row.astype(int), excess, unsolved)
    table = fields["contingencies"].assign(
        rank=np.argsort(order) + 1, severity=severity(violations)
    )
    if chosen is not None:
        candidates = Candidates(outages, order, violations)
        table["selected"] = np.isin(np.arange(len(order)), picked_by(chosen, candidates))
    status = "time_limit" if table["status"].isin([NOT_EVALUATED, UNFINISHED]).any() else "solved"
    return run.with_state(status, base, **fields | {"contingencies": table})


def _solve_outages(
    run: Run,
    pool: Workers[OutageSolver],
    base: Floats,
    actions: CorrectiveActions,
    order: Ints,
    subproblem: bool,
) -> Rows:
    solver = pool.resident
    total = len(order)
    run.progress.stage(f"solving {total} outages")
    quick = ~np.isin(order, list(actions)) & (solver.batched and not stores_every_state(solver))
    quick &= ~solver.changes_nodes[order]
    described = [(own, base) for own in chunks(solver, order[quick])]
    judged: list[tuple[Any, ...]] = [
        (own, base, {}, among(actions, own)) for own in chunks(solver, order[~quick])
    ]
    whole = gather(run, pool.map(describe, described, compiled=True, stoppable=True), total)
    whole = gather(run, pool.map(judge, judged, stoppable=True), total, whole)
    if whole.failed and not subproblem:
        names = listing(solver.outages[k].name for k in whole.failed)
        run.notes.append(f"The power flow failed, and no least violation was looked for: {names}.")
    clock = run.clock if subproblem else None
    return gather(
        run,
        pool.map(settle, [(k, base, clock, True) for k in whole.failed], stoppable=subproblem),
        total,
        whole,
    )
