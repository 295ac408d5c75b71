"""Which conic solver runs, with what settings, and what its answer means.

Every solver gets the same standard form and returns a primal and a dual vector. The bound is then
proved from those by :mod:`relax.convex.certificate`, so it does not depend on the solver's honesty.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from relax.arrays import Entries, Floats, assemble
from relax.clock import Clock
from relax.convex.certificate import proven_bound, proves_infeasible
from relax.convex.conic import Conic, pack, triangle
from relax.errors import InputError, suggestion

_STATUS = {
    "Solved": "solved",
    "AlmostSolved": "solved",
    "MaxIterations": "iteration_limit",
    "MaxTime": "time_limit",
    cp.OPTIMAL: "solved",
    cp.OPTIMAL_INACCURATE: "solved",
    cp.USER_LIMIT: "iteration_limit",
}
#: Clarabel's settings for the first attempt, then for each retry after a failure.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {
        "static_regularization_constant": 1e-7,
        "max_step_fraction": 0.9,
        "iterative_refinement_enable": True,
    },
    {
        "static_regularization_constant": 1e-6,
        "equilibrate_enable": False,
        "iterative_refinement_enable": True,
    },
)
#: Semidefinite solves stall before the default tolerances. The certificate charges for what is
#: left, so refining each step, at a third of the time, buys nothing.
_SEMIDEFINITE: dict[str, Any] = {
    "static_regularization_constant": 1e-7,
    "tol_gap_rel": 1e-6,
    "tol_feas": 1e-7,
    "iterative_refinement_enable": False,
}
#: With no dense blocks, the supernodal factorisation that large problems would get is slower.
_SPARSE: dict[str, Any] = {"direct_solve_method": "qdldl"}
#: Half the time, for a bound that is lower in its fifth digit.
QUICK: dict[str, Any] = {
    "iterative_refinement_enable": False,
    "tol_gap_rel": 2e-5,
    "tol_feas": 1e-6,
}


@dataclass(frozen=True)
class Answer:
    """What a solve gave. Convergence and proof are separate facts.

    Attributes:
        status: ``infeasible`` only with a proof. Otherwise how the solver ended.
        objective: The value at the solver's point. It may lie on either side of the optimum.
        bound: A proven lower bound on the optimum, whatever the status.
    """

    status: str
    message: str
    objective: float
    bound: float | None
    x: Floats
    z: Floats


def choose_solver(name: str | None) -> str:
    """Return the solver asked for, else MOSEK if it is licensed, else Clarabel."""
    if name is None:
        return "MOSEK" if "MOSEK" in _installed() and _mosek_fault() is None else "CLARABEL"
    wanted = name.upper()
    if wanted not in _installed():
        raise InputError(
            f"The solver '{name}' is not installed. These are: "
            f"{', '.join(_installed())}.{suggestion(wanted, _installed())}"
        )
    if wanted == "MOSEK" and (fault := _mosek_fault()):
        raise InputError(
            f"MOSEK is installed but has no usable licence ({fault}). Leave the "
            "solver out to use Clarabel."
        )
    return wanted


@cache
def _installed() -> tuple[str, ...]:
    return tuple(cp.installed_solvers())


@cache
def _mosek_fault() -> str | None:
    """Solve a trivial problem, since only that checks out a licence. Return what went wrong."""
    x = cp.Variable()
    try:
        cp.Problem(cp.Minimize(x), [x >= 0]).solve(solver="MOSEK")
    except Exception as error:  # MOSEK raises a class of its own.
        return " ".join(str(error).split())
    return None


def solve_conic(
    conic: Conic, clock: Clock, solver: str = "CLARABEL", retry: bool = True, **settings: Any
) -> Answer:
    """Solve, and keep the best bound of all attempts.

    A failure is retried with other settings, and another solver's failure with Clarabel.

    Args:
        settings: Clarabel's own, such as ``max_iter``.
    """
    answers = [] if solver == "CLARABEL" else [_run_named(conic, solver, clock.remaining)]
    for attempt in _ATTEMPTS if retry else _ATTEMPTS[:1]:
        if answers and answers[-1].status != "failed":
            break
        usual = _SEMIDEFINITE if conic.psd.size else _SPARSE
        answers.append(
            _run_clarabel(conic, usual | settings | attempt | {"time_limit": clock.remaining})
        )
    bound = max((answer.bound for answer in answers if answer.bound is not None), default=None)
    return replace(
        answers[-1], bound=bound, message=", then ".join(answer.message for answer in answers)
    )


def _judge(conic: Conic, message: str, x: Floats, z: Floats) -> Answer:
    if "infeasible" in message.lower() and proves_infeasible(conic, z):
        return Answer("infeasible", message, np.nan, None, x, z)
    with np.errstate(all="ignore"):
        objective = float(x @ (conic.P @ x) / 2 + conic.c @ x + conic.offset)
        return Answer(
            _STATUS.get(message, "failed"), message, objective, proven_bound(conic, x, z), x, z
        )


def _run_clarabel(conic: Conic, choices: dict[str, Any]) -> Answer:
    settings = clarabel.DefaultSettings()
    for name, value in (
        {"verbose": False, "chordal_decomposition_enable": False, "max_threads": 1} | choices
    ).items():
        setattr(settings, name, value)
    cones = [clarabel.ZeroConeT(conic.zero), clarabel.NonnegativeConeT(conic.nonnegative)]
    cones += [clarabel.SecondOrderConeT(size) for size in conic.soc.tolist()]
    cones += [clarabel.PSDTriangleConeT(order) for order in conic.psd.tolist()]
    raw = clarabel.DefaultSolver(
        sp.triu(conic.P, format="csc"), conic.c, _with_dense_blocks(conic), conic.b, cones, settings
    ).solve()
    return _judge(conic, str(raw.status), np.array(raw.x), np.array(raw.z))


def _with_dense_blocks(conic: Conic) -> sp.csc_array:
    """Return ``A`` with stored zeros that fill out each semidefinite block.

    Clarabel orders its factorisation by counting entries. Left sparse, the variables come first,
    and that merges the dense blocks of neighbouring cliques. Padded, each block comes first, alone.
    """
    if not conic.psd.size:
        return conic.A
    by_row, entries = sp.csr_array(conic.A), conic.A.tocoo()
    padding: list[Entries] = [(entries.row, entries.col, entries.data)]
    for cones in conic.psd_rows():
        for rows in cones:
            used = np.unique(by_row.indices[by_row.indptr[rows[0]] : by_row.indptr[rows[-1] + 1]])
            padding.append((rows[:, None], used, 0.0))
    return assemble(conic.A.shape, *padding).tocsc()


def standard_problem(
    conic: Conic,
) -> tuple[cp.Problem, cp.Variable, list[tuple[Any, cp.Constraint]]]:
    """State a standard form in cvxpy again. Also return each constraint with its rows."""
    x, matrix = cp.Variable(len(conic.c)), sp.csr_array(conic.A)
    stated: list[tuple[Any, cp.Constraint]] = []

    def slack(rows: Any, scale: Any = 1.0) -> cp.Expression:
        flat, factor = rows.ravel(), np.broadcast_to(scale, rows.shape).ravel()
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


def _run_named(conic: Conic, solver: str, seconds: float) -> Answer:
    problem, x, stated = standard_problem(conic)
    limits: dict[str, dict[str, Any]] = {
        "MOSEK": {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}},
        "SCS": {"time_limit_secs": max(seconds, 1e-3)},
        "HIGHS": {"time_limit": seconds},
    }
    z = np.full(len(conic.b), np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            problem.get_problem_data(solver)
        except cp.SolverError:
            raise InputError(f"The solver {solver} cannot solve this kind of model.") from None
        try:
            problem.solve(solver=solver, **(limits.get(solver, {}) if np.isfinite(seconds) else {}))
        except cp.SolverError:
            return _judge(conic, f"{solver} failed", np.full(x.size, np.nan), z)
    if x.value is None:
        return _judge(conic, f"{solver} reported {problem.status}", np.full(x.size, np.nan), z)
    for rows, constraint in stated:
        dual = constraint.dual_value
        if isinstance(constraint, cp.SOC):
            z[rows] = np.column_stack([np.ravel(dual[0]), np.reshape(dual[1], (len(rows), -1))])
        elif dual is not None:
            z[rows] = pack(dual[None])[0] if isinstance(constraint, cp.PSD) else dual
    return _judge(conic, problem.status, x.value, z)
