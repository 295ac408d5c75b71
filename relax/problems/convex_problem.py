"""Any convex problem, solved with the same proof as the relaxations."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from relax.arrays import Floats
from relax.clock import Clock
from relax.convex.block import Model
from relax.convex.compiled import Compiled
from relax.convex.solver import QUICK, choose_solver, solve_conic
from relax.problems.formulate import Block, model_of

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
    """

    status: str
    value: float
    bound: float | None
    read: tuple[Floats, ...]


class ConvexProblem:
    """Minimise an objective subject to some blocks and constraints. Threads may share it.

    The proof needs a range for each variable. Blocks know their own, and linear constraints give
    the others'. The bound also holds, shifted by the duals, for other constants in the equalities,
    provided that ``ranges`` covers every variable of those equalities.

    Args:
        ranges: For some variables, limits that an optimum lies in. They are not enforced.
    """

    def __init__(
        self,
        objective: cp.Expression,
        constraints: Iterable[cp.Constraint],
        *,
        blocks: Iterable[Block] = (),
        ranges: Mapping[cp.Variable, tuple[ArrayLike, ArrayLike]] | None = None,
        solver: str | None = None,
    ) -> None:
        self._objective, self._model, self._solver = (
            objective,
            Model(list(constraints)),
            choose_solver(solver),
        )
        for own in (model_of(block).model for block in blocks):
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
        with _CVXPY:
            for parameter, value in (parameters or {}).items():
                parameter.value = value
            if self._compiled is None:
                self._compiled = Compiled(self._model, self._objective)
            else:
                self._compiled.refresh()
            conic = self._compiled.conic
        settings = QUICK if quick else {}
        answer, values = solve_conic(conic, Clock(time_limit), self._solver, **settings), []
        if answer.status == "solved":
            with _CVXPY:
                self._compiled.write(answer, conic)
                values = [
                    own.dual_value if isinstance(own, cp.Constraint) else own.value for own in read
                ]
        return Proof(
            answer.status, answer.objective, answer.bound, tuple(np.array(v, float) for v in values)
        )
