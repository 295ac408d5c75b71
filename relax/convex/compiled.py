"""Take a cvxpy model to standard form, and bring a solution back."""

from __future__ import annotations

import warnings
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from relax.arrays import Ints
from relax.clock import Clock
from relax.convex.block import Model
from relax.convex.certificate import implied_box
from relax.convex.conic import Conic
from relax.convex.solver import Answer, solve_conic
from relax.errors import InputError


class Compiled:
    """A model with an objective to minimise, as a :class:`Conic`."""

    def __init__(self, model: Model, objective: cp.Expression) -> None:
        self.problem, self._boxes = (
            cp.Problem(cp.Minimize(objective), model.constraints),
            model.boxes,
        )
        self.refresh()

    def refresh(self) -> None:
        """Make the standard form, at the values that the parameters have now."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            data, self._chain, self._inverse = self.problem.get_problem_data(
                cp.CLARABEL, solver_opts={}
            )
        size, cones = len(data["c"]), data["dims"]
        if cones.exp or cones.p3d or cones.pnd:
            raise InputError(
                "Only linear, second-order and semidefinite constraints can be certified."
            )
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        self._first_column: dict[int, int] = data[cp.settings.PARAM_PROB].var_id_to_col
        for variable, (low, high) in self._boxes.items():
            if (first := self._first_column.get(variable)) is not None:
                lower[first : first + len(low)], upper[first : first + len(low)] = low, high
        conic = Conic(
            P=sp.csc_array(data.get("P", (size, size))),
            c=data["c"],
            offset=float(self._inverse[-1][cp.settings.OFFSET]),
            A=sp.csc_array(data["A"]),
            b=data["b"],
            zero=cones.zero,
            nonnegative=cones.nonneg,
            soc=np.array(cones.soc, int),
            psd=np.array(cones.psd, int),
            lower=lower,
            upper=upper,
        )
        lower, upper = implied_box(conic)
        self.conic = replace(conic, lower=lower, upper=upper)

    def columns(self, variable: cp.Variable) -> Ints:
        """Return where a variable is in the standard form."""
        return self._first_column[variable.id] + np.arange(variable.size)

    def solve(self, clock: Clock, solver: str = "CLARABEL", **settings: Any) -> Answer:
        """Solve, and write the point and the duals onto the cvxpy variables and constraints."""
        answer = solve_conic(self.conic, clock, solver, **settings)
        self.write(answer, self.conic)
        return answer

    def write(self, answer: Answer, conic: Conic) -> None:
        """Put an answer to one of this problem's standard forms onto the cvxpy objects."""
        if answer.status != "infeasible" and np.isfinite(answer.x).all():
            value = answer.objective - conic.offset
            raw = SimpleNamespace(
                status="Solved", x=answer.x, z=answer.z, obj_val=value, solve_time=0, iterations=0
            )
            self.problem.unpack_results(raw, self._chain, self._inverse)
