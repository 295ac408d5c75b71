"""Which conic solver runs, with what settings, and what happens when it fails.

Every solver gets the same standard form and returns a primal and a dual vector. The bound is then
proved from those by :mod:`relax.convex.certificate`, so it does not depend on the solver's honesty.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import cvxpy as cp

from relax.convex.conic import Conic
from relax.convex.solvers import with_clarabel, with_cvxpy, with_mosek
from relax.convex.solvers.answer import Answer, no_answer
from relax.errors import InputError, suggestion
from relax.run.clock import Clock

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
#: Half the time, for a bound that is lower in its fifth digit.
QUICK: dict[str, Any] = {
    "iterative_refinement_enable": False,
    "tol_gap_rel": 2e-5,
    "tol_feas": 1e-6,
}
#: For a grid with ties, whose tiny impedances are lost in the usual regularisation.
FINE: dict[str, Any] = {
    "iterative_refinement_enable": True,
    "static_regularization_constant": 1e-10,
}
#: A range needs few digits, and the certificate keeps it valid however few there are.
ROUGH: dict[str, Any] = {"tol_gap_abs": 1e-3, "tol_gap_rel": 1e-3, "tol_feas": 1e-5}


@dataclass(frozen=True, eq=False)
class Solver:
    """A conic solver, by its name in cvxpy.

    Attributes:
        threads: The most that MOSEK may use. The others use one.
        notes: Receives a sentence if the solver cannot run and Clarabel takes over.
    """

    name: str = "CLARABEL"
    threads: int = 1
    notes: list[str] = field(default_factory=list)

    def on_one_thread(self) -> Solver:
        """Return the solver for solves that run side by side."""
        return replace(self, threads=1)


def choose_solver(name: str | None) -> str:
    """Return the solver asked for, else MOSEK if it is licensed, else Clarabel."""
    if name is None:
        is_licensed = "MOSEK" in _installed() and with_mosek.licence_fault() is None
        return "MOSEK" if is_licensed else "CLARABEL"
    wanted = name.upper()
    if wanted not in _installed():
        raise InputError(
            f"The solver '{name}' is not installed. These are: "
            f"{', '.join(_installed())}.{suggestion(wanted, _installed())}"
        )
    if wanted == "MOSEK" and (fault := with_mosek.licence_fault()):
        raise InputError(
            f"MOSEK is installed but has no usable licence ({fault}). Leave the "
            "solver out to use Clarabel."
        )
    return wanted


@cache
def _installed() -> tuple[str, ...]:
    return tuple(cp.installed_solvers())


def solve_conic(
    conic: Conic, clock: Clock, solver: Solver | None = None, retry: bool = True, **settings: Any
) -> Answer:
    """Solve, and keep the best bound of all attempts.

    A failure is retried with other settings, and another solver's failure with Clarabel.

    Args:
        settings: Clarabel's own, such as ``max_iter``.
    """
    answers = []
    if solver is not None and solver.name != "CLARABEL":
        answers.append(_run_named(conic, solver, clock.remaining))
    for attempt in _ATTEMPTS if retry else _ATTEMPTS[:1]:
        if answers and answers[-1].status != "failed":
            break
        limit = {"time_limit": clock.remaining}
        answers.append(with_clarabel.solve(conic, settings | attempt | limit))
    best = max(answers, key=lambda answer: answer.proved)
    return replace(
        answers[-1],
        proved=best.proved,
        dual=best.dual,
        message=", then ".join(answer.message for answer in answers),
        attempts=len(answers),
    )


def _run_named(conic: Conic, solver: Solver, seconds: float) -> Answer:
    if solver.name != "MOSEK":
        return with_cvxpy.solve(conic, solver.name, seconds)
    try:
        return with_mosek.solve(conic, seconds, solver.threads)
    except with_mosek.MosekError as error:
        note = f"MOSEK could not run ({error}), so Clarabel was used instead."
        if note not in solver.notes:
            solver.notes.append(note)
        return no_answer(conic, "failed", "MOSEK could not run")
