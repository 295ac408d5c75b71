"""Everything about conic solvers: which one, with what settings, and what its answer means."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats
from relax.clock import Clock
from relax.convex.block import Model
from relax.convex.certificate import implied_box, proven_bound, proves_infeasible
from relax.convex.conic import Conic

_STATUS = {
    "Solved": "solved",
    "AlmostSolved": "solved",
    "MaxIterations": "iteration_limit",
    "MaxTime": "time_limit",
}
#: Clarabel's settings for the first attempt, then for each retry after a failure.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"static_regularization_constant": 1e-7, "max_step_fraction": 0.95},
    {"equilibrate_enable": False, "static_regularization_constant": 1e-9, "max_step_fraction": 0.9},
)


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


class Compiled:
    """A model with an objective, in standard form."""

    def __init__(self, model: Model, objective: cp.Expression) -> None:
        self.problem = cp.Problem(cp.Minimize(objective), model.constraints)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            data, self._chain, self._inverse = self.problem.get_problem_data(
                cp.CLARABEL, solver_opts={}
            )
        size, cones = len(data["c"]), data["dims"]
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        self.columns: dict[int, int] = data[cp.settings.PARAM_PROB].var_id_to_col
        for variable, (low, high) in model.boxes.items():
            if (first := self.columns.get(variable)) is not None:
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

    def solve(self, clock: Clock, **settings: Any) -> Answer:
        """Solve, and write the point and the duals onto the cvxpy variables and constraints."""
        answer = solve_conic(self.conic, clock, **settings)
        if answer.status != "infeasible" and np.isfinite(answer.x).all():
            raw = SimpleNamespace(
                status="Solved",
                x=answer.x,
                z=answer.z,
                obj_val=answer.objective - self.conic.offset,
                solve_time=0,
                iterations=0,
            )
            self.problem.unpack_results(raw, self._chain, self._inverse)
        return answer


def solve_conic(conic: Conic, clock: Clock, **settings: Any) -> Answer:
    """Solve, retrying a failure with other settings, and keep the best bound of all attempts."""
    bounds: list[float] = []
    for attempt in _ATTEMPTS:
        answer = _run_clarabel(conic, attempt | {"time_limit": clock.remaining} | settings)
        bounds += [] if answer.bound is None else [answer.bound]
        if answer.status != "failed":
            break
    return replace(answer, bound=max(bounds, default=None))


def _run_clarabel(conic: Conic, choices: dict[str, Any]) -> Answer:
    settings = clarabel.DefaultSettings()
    for name, value in (
        {"verbose": False, "chordal_decomposition_enable": False} | choices
    ).items():
        setattr(settings, name, value)
    cones = [clarabel.ZeroConeT(conic.zero), clarabel.NonnegativeConeT(conic.nonnegative)]
    cones += [clarabel.SecondOrderConeT(size) for size in conic.soc.tolist()]
    cones += [clarabel.PSDTriangleConeT(order) for order in conic.psd.tolist()]
    raw = clarabel.DefaultSolver(
        sp.triu(conic.P, format="csc"), conic.c, conic.A, conic.b, cones, settings
    ).solve()
    x, z, message = np.array(raw.x), np.array(raw.z), str(raw.status)
    if "PrimalInfeasible" in message and proves_infeasible(conic, z):
        return Answer("infeasible", message, np.nan, None, x, z)
    objective = float(x @ (conic.P @ x) / 2 + conic.c @ x + conic.offset)
    return Answer(
        _STATUS.get(message, "failed"), message, objective, proven_bound(conic, x, z), x, z
    )
