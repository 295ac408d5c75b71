"""Any convex problem, solved with the same proof as the relaxations."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from relax.arrays import Floats
from relax.blocks.intact import Block
from relax.convex.builder import Model
from relax.convex.compiled import Compiled
from relax.convex.conic import Conic
from relax.convex.solver import QUICK, Solver, choose_solver, solve_conic
from relax.convex.solvers.answer import Answer, judge
from relax.results.certificate import RefutedError
from relax.run.clock import Clock

#: cvxpy keeps state in its variables and in globals, so only the solver itself runs in parallel.
_CVXPY = threading.Lock()


@dataclass(frozen=True, eq=False)
class Proof:
    """What one solve gave.

    Attributes:
        status: ``infeasible`` only with a proof. Otherwise how the solver ended.
        value: The objective at the solver's point. It is no bound.
        bound: A proven lower bound, whatever the status, or None.
        read: The value of each expression and the dual of each constraint that was asked for. It
            is empty unless the status is ``solved``.
        certificate: The vectors from which :meth:`ConvexProblem.verify` gives all this again.
        work: What a solve of a :class:`LinearProblem` counts for, in nominal seconds.
    """

    status: str
    value: float
    bound: float | None
    read: tuple[Floats, ...]
    certificate: dict[str, Any] | None = None
    work: float = 0.0


class ConvexProblem:
    """Minimise an objective subject to some blocks and constraints. Threads may share it.

    The proof needs a range for each variable. Blocks know their own, and linear constraints give
    the others'. The bound also holds, shifted by the duals, for other constants in the equalities,
    provided that ``ranges`` covers every variable of those equalities.

    Args:
        ranges: For some variables, limits that an optimum lies in. They are not enforced.
        models: More constraints, with the ranges of their variables.
    """

    def __init__(
        self,
        objective: cp.Expression,
        constraints: Iterable[cp.Constraint],
        *,
        blocks: Iterable[Block] = (),
        ranges: Mapping[cp.Variable, tuple[ArrayLike, ArrayLike]] | None = None,
        solver: str | None = None,
        models: Iterable[Model] = (),
    ) -> None:
        self._objective = objective
        self._model = Model(list(constraints))
        self._solver = Solver(choose_solver(solver))
        for own in [*(block.convex_model().model for block in blocks), *models]:
            self._model.constraints += own.constraints
            self._model.boxes |= own.boxes
        for variable, limits in (ranges or {}).items():
            low, high = (
                np.broadcast_to(np.asarray(limit, float), variable.shape).ravel("F")
                for limit in limits
            )
            self._model.boxes[variable.id] = low, high
        self._compiled: Compiled | None = None

    def solve(
        self,
        parameters: Mapping[cp.Parameter, ArrayLike] | None = None,
        read: Sequence[cp.Expression | cp.Constraint] = (),
        time_limit: float | None = None,
        *,
        quick: bool = False,
    ) -> Proof:
        """Solve with these values of the parameters. Only the first solve compiles the problem.

        Args:
            quick: Solve to about five digits, in half the time. The bound is as valid, but lower.
        """
        conic = self._standard_form(parameters)
        answer = solve_conic(conic, Clock(time_limit), self._solver, **(QUICK if quick else {}))
        if answer.attempts > 1 and answer.status == "solved":
            # The duals that are read must be those that prove the bound.
            answer = judge(conic, answer.status, answer.message, answer.x, answer.z)
        return self._proof(conic, answer, read)

    def verify(
        self,
        certificate: Mapping[str, Any],
        parameters: Mapping[cp.Parameter, ArrayLike] | None = None,
        read: Sequence[cp.Expression | cp.Constraint] = (),
    ) -> Proof:
        """Prove a bound again from the ``certificate`` of an earlier solve, with no solver.

        Raises:
            RefutedError: Its vectors do not fit this problem.
        """
        conic = self._standard_form(parameters)
        x, z = (np.asarray(certificate[name], float) for name in "xz")
        if x.shape != conic.c.shape:
            raise RefutedError("a vector does not fit the relaxation of this case")
        status = "infeasible" if certificate["is_ray"] else "solved"
        return self._proof(conic, judge(conic, status, "certificate", x, z), read)

    @property
    def work(self) -> float:
        """What one solve counts for, in nominal seconds. It is 0 before the first."""
        return 0.0 if self._compiled is None else self._compiled.conic.work

    @property
    def notes(self) -> list[str]:
        """What the user should know of the solves so far."""
        return self._solver.notes

    def _standard_form(self, parameters: Mapping[cp.Parameter, ArrayLike] | None) -> Conic:
        with _CVXPY:
            for parameter, value in (parameters or {}).items():
                parameter.value = value
            if self._compiled is None:
                self._compiled = Compiled(self._model, self._objective)
            else:
                self._compiled.refresh()
            return self._compiled.conic

    def _proof(
        self, conic: Conic, answer: Answer, read: Sequence[cp.Expression | cp.Constraint]
    ) -> Proof:
        assert self._compiled is not None
        values = []
        if answer.status == "solved":
            with _CVXPY:
                self._compiled.write(answer, conic)
                values = [
                    np.array(own.dual_value if isinstance(own, cp.Constraint) else own.value, float)
                    for own in read
                ]

        certificate = None
        if answer.status in ("solved", "infeasible"):
            is_ray = answer.status == "infeasible"
            certificate = {
                "x": np.zeros(len(answer.x)) if is_ray else answer.x,
                "z": answer.z,
                "is_ray": is_ray,
            }
        return Proof(answer.status, answer.objective, answer.bound, tuple(values), certificate)
