"""Solve with any other solver that cvxpy knows."""

import warnings
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from relax.convex.conic import Conic, pack, triangle
from relax.convex.highs_threads import own_scheduler
from relax.convex.solvers.answer import Answer, judge, no_answer
from relax.errors import InputError

#: The name of each solver's option for a time limit in seconds.
_TIME_LIMIT = {
    "SCS": "time_limit_secs",
    "HIGHS": "time_limit",
    "OSQP": "time_limit",
    "GUROBI": "TimeLimit",
    "COPT": "TimeLimit",
}
#: The options that keep a solver to one thread. Those that are not listed have no more.
_ONE_THREAD: dict[str, dict[str, Any]] = {
    "HIGHS": {"threads": 1},
    "GUROBI": {"Threads": 1},
    "COPT": {"Threads": 1},
    "CPLEX": {"cplex_params": {"threads": 1}},
    "XPRESS": {"threads": 1},
}


def solve(conic: Conic, solver: str, seconds: float) -> Answer:
    """Solve once, in at most so many seconds if the solver takes a time limit."""
    started = perf_counter()
    problem, x, stated = _standard_problem(conic)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            data, chain, inverse = problem.get_problem_data(solver, solver_opts={})
        except cp.SolverError:
            raise InputError(f"The solver {solver} cannot solve this kind of model.") from None
        left = max(seconds - (perf_counter() - started), 1e-3)
        limit = {_TIME_LIMIT[solver]: left} if solver in _TIME_LIMIT and left < np.inf else {}
        options = limit | _ONE_THREAD.get(solver, {})
        try:
            with own_scheduler():
                raw = chain.solve_via_data(problem, data, solver_opts=options)
            problem.unpack_results(raw, chain, inverse)
        except cp.SolverError:
            status = "time_limit" if perf_counter() - started >= seconds else "failed"
            return no_answer(conic, status, f"{solver} failed")
    status = _status(problem, is_late=perf_counter() - started >= seconds)
    message = f"{solver} reported {problem.status}"
    if x.value is None:
        return no_answer(conic, "failed" if status == "solved" else status, message)
    z = np.full(len(conic.b), np.nan)
    for rows, constraint in stated:
        dual = constraint.dual_value
        if isinstance(constraint, cp.SOC):
            z[rows] = np.column_stack([np.ravel(dual[0]), np.reshape(dual[1], (len(rows), -1))])
        elif dual is not None:
            z[rows] = pack(dual[None])[0] if isinstance(constraint, cp.PSD) else dual
    return judge(conic, status, message, x.value, z)


def _status(problem: cp.Problem, is_late: bool) -> str:
    """Tell a stop at a limit from convergence. cvxpy calls some such stops "inaccurate"."""
    if problem.status == cp.OPTIMAL:
        return "solved"
    details = problem.solver_stats.extra_stats
    # SCS names the limit that it reached in the text of its own status.
    ending = str(details.get("info", {})) if isinstance(details, dict) else ""
    if is_late or "reached time_limit" in ending:
        return "time_limit"
    if problem.status == cp.USER_LIMIT or "reached max_iters" in ending:
        return "iteration_limit"
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return "infeasible"
    return "solved" if problem.status == cp.OPTIMAL_INACCURATE else "failed"


def _standard_problem(
    conic: Conic,
) -> tuple[cp.Problem, cp.Variable, list[tuple[Any, cp.Constraint]]]:
    """State a standard form in cvxpy again. Also return each constraint with its rows."""
    x = cp.Variable(len(conic.c))
    matrix = sp.csr_array(conic.A)
    stated: list[tuple[Any, cp.Constraint]] = []

    def slack(rows: Any, scale: Any = 1.0) -> cp.Expression:
        flat = rows.ravel()
        factor = np.broadcast_to(scale, rows.shape).ravel()
        return cp.reshape(
            factor * conic.b[flat] - (sp.diags_array(factor) @ matrix[flat]) @ x,
            rows.shape,
            order="C",
        )

    zero, nonnegative = np.split(np.arange(conic.zero + conic.nonnegative), [conic.zero])
    stated += [(zero, cp.Zero(-slack(zero)))] if zero.size else []
    stated += [(nonnegative, cp.NonNeg(slack(nonnegative)))] if nonnegative.size else []
    stated += [
        (rows, cp.SOC(slack(rows[:, 0]), slack(rows[:, 1:]), axis=1)) for rows in conic.soc_rows()
    ]
    for cones in conic.psd_rows():
        row, column, scale = triangle(cones.shape[1])
        packed = np.zeros((row[-1] + 1,) * 2, int)
        packed[row, column] = packed[column, row] = np.arange(len(row))
        stated += [(rows, cp.PSD(slack(rows[packed], 1 / scale[packed]))) for rows in cones]
    curvature = cp.quad_form(x, conic.P, assume_PSD=True) / 2 if conic.P.nnz else 0
    return (
        cp.Problem(cp.Minimize(curvature + conic.c @ x), [constraint for _, constraint in stated]),
        x,
        stated,
    )
