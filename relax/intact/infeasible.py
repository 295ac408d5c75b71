"""Explain a problem for which no feasible point was found."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from relax.arrays import Floats, sum_by
from relax.circuit.states import flat_state
from relax.convex.guard import UnsoundError, report_fault
from relax.errors import listing
from relax.nonlinear.intact import add_intact_state
from relax.nonlinear.physics import add_mismatch
from relax.nonlinear.program import Program
from relax.report.result import Result
from relax.results.schema import make_table
from relax.run.context import Run

_NOTICEABLE = 1e-5


@dataclass(frozen=True, eq=False)
class _Nearest:
    """The state that needs the least added power, and that power by place, the largest first."""

    x: Floats | None
    shortfalls: pd.DataFrame

    def __str__(self) -> str:
        totals = [
            f"{amount:.6g} {unit} {word}"
            for column, unit in (("p_mw", "MW"), ("q_mvar", "Mvar"))
            for amount, word in (
                (self.shortfalls[column].clip(lower=0).sum(), "short"),
                (-self.shortfalls[column].clip(upper=0).sum(), "in surplus"),
            )
            if amount > 10 * _NOTICEABLE
        ]
        places = listing(self.shortfalls["element"], 5)
        return f"The nearest point found is {' and '.join(totals)}, at {places}."


def proved_infeasible(run: Run, form: str, proof: Mapping[str, Any]) -> Result:
    """Return the result of a problem whose relaxation of this form is proved to have no point."""
    nearest = _nearest_point(run)
    if nearest.x is not None and run.is_feasible(nearest.x):
        error = UnsoundError("the checker passes a point")
        report_fault(run.notes, f"The {form.upper()} relaxation's proof of infeasibility", error)
        return run.result(
            "failed", message="The relaxation has no point, which is a fault of its own."
        )
    message = f"The {form.upper()} relaxation proves that no feasible point exists."
    if len(nearest.shortfalls):
        message += f" {nearest}"
    if run.network.go_rules and run.problem == "opf":
        message += " GO's objective prices such violations, and scopf uses it."
    proofs = {"infeasible": proof}
    return run.result("infeasible", proofs=proofs, message=message, shortfalls=nearest.shortfalls)


def not_found(run: Run, status: str, reason: str, relaxations: list[str]) -> Result:
    """Return the result of a search that ended without a feasible point, and without a proof.

    Args:
        status, reason: How the exact solver ended.
        relaxations: The names of those that were solved and did not prove the problem infeasible.
    """
    if status == "time_limit":
        return run.result(status, message="The run was stopped before a feasible point was found.")
    nearest = _nearest_point(run)
    names = " and ".join(form.upper() for form in relaxations)
    proof = (
        f"the {names} relaxation gave no proof" if names else "no relaxation was asked for a proof"
    )
    message = (
        "No feasible point was found, but it is not proved that there is none. Ipopt was tried "
        f"from several starts ({reason}), and {proof}."
    )
    if len(nearest.shortfalls):
        message += f" {nearest}"
    status = status if status == "iteration_limit" else "failed"
    return run.result(status, message=message, shortfalls=nearest.shortfalls)


def _nearest_point(run: Run) -> _Nearest:
    run.progress.stage("looking for where power is short")
    circuit = run.circuit
    at = circuit.layout
    program = Program()
    state = add_intact_state(program, circuit, flat_state(circuit))
    rows = state.row[0]
    balances = np.r_[at.va, at.vm, at.dc_vm]
    balances = balances[rows[balances] >= 0]
    short, surplus = add_mismatch(program, rows[balances], 1.0)
    # Among equal answers, prefer one that puts a shortage where the load is.
    program.linear_cost[short] -= 0.01 * (circuit.linear_part[1][balances] > 0)
    with run.clock.phase("solve"):
        solution = program.solve(run.clock)
    if solution.status != "solved":
        return _Nearest(None, make_table("shortfalls"))
    missing = sum_by(balances, solution.values[short] - solution.values[surplus], at.size)
    p = np.r_[missing[at.va], missing[at.dc_vm]]
    q = np.r_[missing[at.vm], np.zeros(len(at.dc_vm))]
    places = np.argsort(-np.hypot(p, q))[: np.count_nonzero(np.hypot(p, q) > _NOTICEABLE)]
    nodes = len(circuit.nodes)
    names = [
        circuit.node_name(k) if k < nodes else f"dc bus {circuit.dc_buses.id[k - nodes]}"
        for k in places
    ]
    mva = run.network.base_mva
    columns = {"element": names, "p_mw": p[places] * mva, "q_mvar": q[places] * mva}
    return _Nearest(solution.values[state.index[0]], make_table("shortfalls", columns))
