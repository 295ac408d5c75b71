"""Make a result's table of contingencies."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from relax.arrays import Floats, Ints
from relax.checker.contingency import Terms, judge_outage
from relax.checker.physics import examine
from relax.circuit.corrective_controls import CorrectiveActions
from relax.circuit.response import Policy
from relax.circuit.states import point_of
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation, among, chunks
from relax.contingency.solver import OutageSolver
from relax.contingency.unsolved import settle_outage
from relax.contingency.witness import LeastViolation
from relax.defaults import NOT_EVALUATED, SECURE_TOLERANCE, UNFINISHED
from relax.powerflow.limits import limit_of
from relax.powerflow.newton import Flow
from relax.report.actions import largest_first
from relax.results.kept import is_secure
from relax.results.points import action_row, stored_state
from relax.results.schema import TABLES, make_table
from relax.run.clock import Clock
from relax.run.context import Run


@dataclass
class Rows:
    """Rows of the table by outage, the states to store, and the outages that are still open."""

    rows: dict[int, dict[str, Any]] = field(default_factory=dict)
    states: dict[int, dict[str, Floats]] = field(default_factory=dict)
    actions: dict[int, list[dict[str, Any]]] = field(default_factory=dict)
    failed: list[int] = field(default_factory=list)
    #: Shape (3, count): the outage, limit row and excess of each violation.
    found: Floats = field(default_factory=lambda: np.zeros((3, 0)))


def stores_every_state(solver: OutageSolver) -> bool:
    """Say whether a case is small enough for its result to hold all of its outage states."""
    return len(solver.outages) * len(solver.intact.network.buses) <= solver.settings.stored_buses


def terms_at(solver: OutageSolver, base: Floats) -> Terms:
    """Return what the checker judges the outages of an intact state by."""
    network = solver.intact.network
    reading = examine(network, point_of(solver.intact, base))
    penalty = None if solver.pricing.is_go else solver.pricing.price / network.base_mva
    return Terms(network, reading, penalty, len(solver.outages), solver.policy != Policy())


def judge(
    solver: OutageSolver,
    outages: Ints,
    base: Floats,
    known: dict[int, Floats],
    actions: CorrectiveActions,
) -> Rows:
    """Have the checker judge some outages. Those that are not ``known`` are solved first."""
    network = solver.intact.network
    part = Rows()
    terms = terms_at(solver, base)
    missing = np.setdiff1d(outages, list(known)).astype(int)
    states = dict(known)
    if missing.size:
        chunk = solver.sweep(missing, base, 0.0, True, actions)
        states = states | chunk.states
        part.found = np.array([chunk.outage, chunk.row, chunk.excess])
    for k in outages.tolist():
        if k not in states:
            part.failed.append(k)
            continue
        circuit = solver.intact.after(solver.outages[k])
        point = point_of(circuit, np.where(circuit.live, states[k], solver.intact.idle))
        outage = solver.outages[k]
        taken = solver.controls.actions(base, actions[k]) if k in actions else []
        part.rows[k], _ = judge_outage(terms, outage, point, taken)
        part.actions[k] = [action_row(network, outage.name, action) for action in taken]
        # A power flow cannot find a state that is out of balance, so such a one is always kept.
        chosen = k in actions and actions[k][len(solver.controls.shifted) :].any()
        if (
            stores_every_state(solver)
            or chosen
            or (k in known and part.rows[k]["mismatch_mva"] > 0)
        ):
            part.states[k] = stored_state(network, point)
    return part


def settle(
    solver: OutageSolver, k: int, base: Floats, clock: Clock | None, thorough: bool = False
) -> Rows:
    """Have the checker judge what the subproblem makes of an outage whose power flow failed."""
    found = settle_outage(solver, k, base, clock, thorough)
    actions = {} if found.action is None else {k: found.action}
    part = judge(solver, np.array([k]), base, {k: found.x}, actions)
    _mark_unfinished(part, k, found)
    return part


def _mark_unfinished(part: Rows, k: int, found: Flow | LeastViolation) -> None:
    """A state that is out of balance says nothing of an outage if the search for it was cut."""
    is_cut_short = isinstance(found, LeastViolation) and found.is_unfinished
    if is_cut_short and part.rows[k]["status"] == "no_solution":
        part.rows[k]["status"] = UNFINISHED


def describe(solver: OutageSolver, outages: Ints, base: Floats) -> Rows:
    """Make rows from the batched engine's own figures, at a small part of the checker's cost.

    The checker is still given the outages that concern the dc side, and those whose worst violation
    is of a capability circle or an interface.
    """
    from relax.powerflow.batched import data

    raw = solver.run_engine(outages, base, 0.0, False)
    network = solver.intact.network
    position, row = raw.found[:2].astype(int)
    unusual = (raw.figures[:, data.DC_SHORTFALL] > 0) | [
        solver.engine.has_own_rules(solver.outages[k]) for k in outages
    ]
    unusual |= solver.pricing.is_go
    # Whether so slight a shortfall counts depends on how thinly it is spread.
    shortfall = raw.figures[:, data.SHORTFALL]
    unusual |= (shortfall > 0) & (shortfall < 2 * SECURE_TOLERANCE)
    unusual |= limit_of(raw.worst_row) >= solver.limits.first_circle
    part = (
        judge(solver, outages[raw.solved() & unusual], base, {}, {})
        if (raw.solved() & unusual).any()
        else Rows()
    )
    part.found = np.array([outages[position], row, raw.found[2]], float)[:, row >= 0]
    part.failed += outages[~raw.solved()].tolist()
    dark: dict[int, list[int]] = {}
    for at, bus in sorted(
        zip(position[row < 0].tolist(), (-1 - row[row < 0]).tolist(), strict=True)
    ):
        dark.setdefault(at, []).append(int(network.buses.id[bus]))
    for at in np.flatnonzero(raw.solved() & ~unusual).tolist():
        outage = solver.outages[outages[at]]
        figures = raw.figures[at].tolist()
        worst = figures[data.WORST]
        element, text = _worst(solver, int(raw.worst_row[at]), worst) if worst else (None, None)
        status = "violated" if worst > SECURE_TOLERANCE else "secure"
        mismatch = figures[data.SHORTFALL]
        part.rows[int(outages[at])] = {
            "name": outage.name,
            "kind": outage.first[0],
            "element": outage.first[1],
            "status": "no_solution" if mismatch > SECURE_TOLERANCE else status,
            "max_loading_percent": 100 * figures[data.LOADING]
            if figures[data.LOADING] >= 0
            else np.nan,
            "vm_min_pu": figures[data.VM_MIN] if np.isfinite(figures[data.VM_MIN]) else np.nan,
            "vm_max_pu": figures[data.VM_MAX] if np.isfinite(figures[data.VM_MAX]) else np.nan,
            "lost_load_mw": figures[data.LOST_LOAD] * network.base_mva,
            "dark_buses": dark.get(at, []),
            "dark_dc_buses": [],
            "mismatch_mva": mismatch * network.base_mva,
            "total_violation_pu": figures[data.TOTAL],
            "worst_violation_pu": worst,
            "penalty": figures[data.TOTAL] * solver.pricing.price,
            "redispatch_cost": 0.0,
            "worst_element": element,
            "worst_violation": text,
        }
    return part


def _worst(solver: OutageSolver, row: int, excess: float) -> tuple[str, str]:
    """Name the element of the engine's worst row, and say what it violates."""
    if row >= 0:
        return solver.limits.describe(row, excess)
    element = solver.intact.node_name(-1 - row)
    power = excess * solver.intact.network.base_mva
    return element, f"{element}: active power out of balance by {power:.6g} MW"


def gather(run: Run, parts: Iterable[Rows], total: int, into: Rows | None = None) -> Rows:
    """Join the parts as they arrive, moving the progress bar."""
    whole = into or Rows()
    found = [whole.found]
    for part in parts:
        whole.rows |= part.rows
        whole.states |= part.states
        whole.actions |= part.actions
        whole.failed += part.failed
        found.append(part.found)
        run.progress.outages(len(whole.rows), total)
    whole.found = np.hstack(found)
    return whole


def outage_fields(solver: OutageSolver, whole: Rows) -> dict[str, Any]:
    """Return a result's ``contingencies``, ``actions``, ``states`` and ``secure``."""
    blank = dict.fromkeys(TABLES["contingencies"]) | {"status": NOT_EVALUATED}
    rows = [
        whole.rows.get(k) or blank | {"name": o.name, "kind": o.first[0], "element": o.first[1]}
        for k, o in enumerate(solver.outages)
    ]
    actions = [row for k in sorted(whole.actions) for row in whole.actions[k]]
    return {
        "contingencies": make_table("contingencies", rows),
        "states": {solver.outages[k].name: whole.states[k] for k in sorted(whole.states)},
        "secure": is_secure(str(row["status"]) for row in rows),
        "actions": largest_first(make_table("actions", actions)),
    }


def checked_outages(run: Run, evaluator: ContingencyEvaluator, final: Evaluation) -> dict[str, Any]:
    """Have the checker examine every outage at the final point, whatever the clock says."""
    run.progress.stage("checking every outage")
    solver = evaluator.solver
    count = len(evaluator.outages)
    tasks = [
        (own, final.base, among(final.states, own), final.actions_at(own))
        for own in chunks(solver, np.arange(count))
    ]
    is_stopped = run.clock.remaining <= 0
    with run.clock.phase("check"):
        whole = gather(run, evaluator.workers.map(judge, tasks), count)
        # GO's rules reject a power flow beyond a voltage limit, which later rounds would mend.
        for k in set(whole.rows) - set(final.unsolved) if is_stopped else ():
            if whole.rows[k]["status"] == "no_solution" and not whole.rows[k]["mismatch_mva"]:
                whole.rows[k]["status"] = UNFINISHED
        for k, least in final.unsolved.items():
            _mark_unfinished(whole, k, least)
        late = [(k, final.base, run.clock) for k in whole.failed]
        return outage_fields(solver, gather(run, evaluator.workers.map(settle, late), count, whole))
