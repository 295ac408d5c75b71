"""Explain an optimal power flow that has no feasible point."""

import numpy as np

from relax.arrays import sum_by
from relax.errors import listing
from relax.network.states import flat_state
from relax.nonlinear.intact import add_intact_state
from relax.nonlinear.physics import add_mismatch
from relax.nonlinear.program import Program
from relax.problems.run import Run
from relax.results.result import Result
from relax.results.schema import make_table

_NOTICEABLE = 1e-5


def explain_failure(run: Run, status: str, reason: str, proven: bool) -> Result:
    """Return a result with no dispatch. If power is short, it says where and how much.

    Args:
        status, reason: How the solver ended.
        proven: A relaxation has proved that there is no feasible point.
    """
    if status == "time_limit" and not proven:
        return run.result(status, message="The run was stopped before a feasible point was found.")
    run.progress.stage("looking for where power is short")
    circuit, at, mva = run.circuit, run.circuit.layout, run.network.base_mva
    program = Program()
    rows = add_intact_state(program, circuit, flat_state(circuit)).row[0]
    balances = np.r_[at.va, at.vm, at.dc_vm]
    balances = balances[rows[balances] >= 0]
    short, surplus = add_mismatch(program, rows[balances], 1.0)
    # Among equal answers, prefer one that puts a shortage where the load is.
    program.linear_cost[short] -= 0.01 * (circuit.linear_part[1][balances] > 0)
    with run.clock.phase("solve"):
        solution = program.solve(run.clock)
    missing = sum_by(balances, solution.values[short] - solution.values[surplus], at.size)
    p, q = np.r_[missing[at.va], missing[at.dc_vm]], np.r_[missing[at.vm], np.zeros(len(at.dc_vm))]
    places = np.argsort(-np.hypot(p, q))[: np.count_nonzero(np.hypot(p, q) > _NOTICEABLE)]
    proof = "The relaxation proves that no feasible point exists."
    if solution.status != "solved" or not places.size:
        if proven:
            return run.result(
                "infeasible",
                message=f"{proof} No added power would help: the limits contradict one another.",
            )
        message = (
            f"The solver found no feasible point ({reason}). That does not prove there is none."
        )
        return run.result(status if status == "iteration_limit" else "failed", message=message)

    nodes = len(circuit.nodes)
    names = [
        circuit.node_name(k) if k < nodes else f"dc bus {circuit.dc_buses.id[k - nodes]}"
        for k in places
    ]
    totals = [
        f"{amount * mva:.6g} {unit} {word}"
        for values, unit in ((p, "MW"), (q, "Mvar"))
        for amount, word in (
            (values.clip(0).sum(), "short"),
            (-values.clip(max=0).sum(), "in surplus"),
        )
        if amount > _NOTICEABLE
    ]
    opening = (
        proof
        if proven
        else "No feasible point was found, though it is not proven that none exists."
    )
    return run.result(
        "infeasible",
        message=(
            f"{opening} The nearest point found is {' and '.join(totals)}, at {listing(names, 5)}."
        ),
        shortfalls=make_table(
            "shortfalls", {"element": names, "p_mw": p[places] * mva, "q_mvar": q[places] * mva}
        ),
    )
