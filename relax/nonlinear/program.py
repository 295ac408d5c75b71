"""A nonlinear program, and its solution by Ipopt.

Linear terms are kept apart from casadi's automatic differentiation. A dense linear row, such as a
Benders cut, would otherwise cost one sweep per column, and adding one would mean differentiating
the whole model again.
"""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from relax.arrays import Entries, Floats, Ints, assemble, scatter
from relax.run.clock import Clock

_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-8,
    "constr_viol_tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-7,
    # The default of 1e-8 shows up in the objective once it is multiplied by a penalty.
    "bound_relax_factor": 1e-10,
    "max_iter": 500,
    # Ipopt has already scaled the problem, and MUMPS's own scaling is a quarter of each iteration.
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    # Together these halve the time on large grids. Ipopt still refines a step that needs it, and
    # gives MUMPS more memory if it runs out.
    "mumps_pivot_order": 0,
    "mumps_mem_percent": 50,
    "min_refinement_steps": 0,
}
_WARM_OPTIONS: dict[str, Any] = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-7,
    "warm_start_slack_bound_push": 1e-7,
    "warm_start_mult_bound_push": 1e-7,
}
_STATUS = {
    "Solve_Succeeded": "solved",
    "Solved_To_Acceptable_Level": "solved",
    "Feasible_Point_Found": "solved",
    "Infeasible_Problem_Detected": "infeasible",
    "Maximum_Iterations_Exceeded": "iteration_limit",
    "User_Requested_Stop": "time_limit",
}


@cache
def _load_ipopt() -> None:
    """Load Ipopt with one BLAS thread. It has its own OpenBLAS, which reads this when loaded.

    More threads gain nothing on such sparse factors, and on a busy machine they spin for minutes.
    """
    before = os.environ.get("OPENBLAS_NUM_THREADS")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    try:
        ca.has_nlpsol("ipopt")
    finally:
        del os.environ["OPENBLAS_NUM_THREADS"]
        os.environ.update({} if before is None else {"OPENBLAS_NUM_THREADS": before})


def constant(matrix: sp.sparray) -> ca.DM:
    """Convert a sparse matrix for use in casadi expressions."""
    columns = sp.csc_array(matrix)
    columns.sum_duplicates()
    pattern = ca.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
    return ca.DM(pattern, columns.data.astype(float))


def pick(matrix: ca.MX, rows: Ints) -> ca.MX:
    """Select rows of an expression, keeping its columns even if there are no rows."""
    return matrix[rows.tolist(), :] if len(rows) else ca.MX(0, matrix.shape[1])


@dataclass(frozen=True)
class Variables:
    """A block of variables: its casadi symbol, and its positions in the solution vector."""

    symbol: ca.MX
    index: Ints


@dataclass(frozen=True)
class Solution:
    """Where Ipopt stopped. ``status`` says why; it does not say that the point is feasible.

    Attributes:
        row_prices: The rise in the objective per unit added to each constraint's left side.
    """

    status: str
    message: str
    objective: float
    values: Floats
    row_prices: Floats
    bound_prices: Floats
    iterations: int


class _Watch(ca.Callback):  # type: ignore[misc]
    """Stops Ipopt at the end of an iteration once the time is up, or Ctrl-C has been pressed."""

    def __init__(self, clock: Clock) -> None:
        super().__init__()
        self.clock = clock
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, _: object) -> list[int]:
        return [int(self.clock.remaining <= 0)]


class Program:
    """Minimise ``f(z) + c·z`` subject to ``row_lower ≤ N(z) + L z ≤ row_upper`` and bounds.

    Attributes:
        stiffness: Adds ``½·stiffness·(z - start)²`` to the objective, entry by entry.
        limits: By the name of a table, some of its elements with the rows that limit them.
    """

    def __init__(self) -> None:
        self.lower, self.upper, self.start, self.linear_cost = (np.zeros(0) for _ in range(4))
        self.stiffness = np.zeros(0)
        self.row_lower, self.row_upper = np.zeros(0), np.zeros(0)
        self.limits: dict[str, list[tuple[Ints, Ints]]] = {}
        self._symbols: list[ca.MX] = []
        self._cost = ca.MX(0)
        self._expressions: list[ca.MX] = []
        self._expression_rows = np.zeros(0, int)
        self._entries: list[Entries] = []
        self._derivatives: tuple[ca.Function, ca.Function, ca.Function, ca.Function] | None = None

    def variables(
        self, lower: ArrayLike, upper: ArrayLike, start: ArrayLike, cost: ArrayLike = 0.0
    ) -> Variables:
        """Add as many variables as ``start`` has entries, each with a linear cost."""
        count = np.size(start)
        index = len(self.start) + np.arange(count)
        self.lower, self.upper, self.start, self.linear_cost = (
            np.r_[old, np.broadcast_to(new, np.shape(start)).ravel()]
            for old, new in (
                (self.lower, lower),
                (self.upper, upper),
                (self.start, start),
                (self.linear_cost, cost),
            )
        )
        self.stiffness = np.r_[self.stiffness, np.zeros(count)]
        self._symbols.append(ca.MX.sym("z", count))
        return Variables(self._symbols[-1], index)

    def constrain(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        nonlinear: ca.MX | None = None,
        linear: Sequence[tuple[sp.sparray, Ints]] = (),
    ) -> Ints:
        """Add ``lower ≤ nonlinear + Σ matrix @ z[index] ≤ upper`` and return the new rows."""
        count = linear[0][0].shape[0] if nonlinear is None else nonlinear.numel()
        rows = len(self.row_lower) + np.arange(count)
        self.row_lower = np.r_[self.row_lower, np.broadcast_to(lower, count)]
        self.row_upper = np.r_[self.row_upper, np.broadcast_to(upper, count)]
        if nonlinear is not None and count:
            self._expressions.append(ca.vec(nonlinear))
            self._expression_rows = np.r_[self._expression_rows, rows]
            self._derivatives = None
        for matrix, index in linear:
            self.add_terms(rows, matrix, index)
        return rows

    def name_limits(self, table: str, elements: Ints, rows: Ints) -> None:
        """Record that some rows limit some elements, so that their multipliers can be found."""
        self.limits = self.limits | {table: [*self.limits.get(table, ()), (elements, rows)]}

    def add_terms(self, rows: Ints, matrix: sp.sparray, index: Ints) -> None:
        """Add ``matrix @ z[index]`` to the left side of existing rows."""
        entries = sp.coo_array(matrix)
        self._entries.append((rows[entries.row], index[entries.col], entries.data))

    def add_cost(self, expression: ca.MX) -> None:
        """Add a nonlinear term to the objective."""
        self._cost = self._cost + expression
        self._derivatives = None

    def fork(self) -> Program:
        """Return a copy to add to. It reuses the derivatives while only linear terms are added."""
        self._differentiate()
        twin = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, list | np.ndarray):
                setattr(twin, name, value.copy())
        return twin

    @property
    def linear_rows(self) -> sp.csr_array:
        """The matrix ``L``."""
        return assemble((len(self.row_lower), len(self.start)), *self._entries)

    def linearised(self) -> tuple[Floats, sp.csr_array, Floats, Floats]:
        """Return ``c``, ``A`` and the limits on ``A z`` of the program linearised at ``start``."""
        _, gradient, jacobian, _ = self._differentiate()
        known = self.start[: jacobian.numel_in(0)]
        value, slopes = jacobian(known)
        place = scatter(self._expression_rows, len(self.row_lower))
        matrix = place @ sp.csr_array(slopes.sparse())
        offset = place @ value.full().ravel() - matrix @ known
        matrix.resize(len(self.row_lower), len(self.start))
        slope = self.linear_cost.copy()
        slope[: len(known)] += gradient(known)[1].full().ravel()
        return slope, matrix + self.linear_rows, self.row_lower - offset, self.row_upper - offset

    def solve(
        self, clock: Clock | None = None, warm: Solution | None = None, **options: Any
    ) -> Solution:
        """Run Ipopt from ``start``, or from an earlier solution with its multipliers."""
        settings = _OPTIONS | (_WARM_OPTIONS if warm else {}) | options
        problem, derivatives = self._assemble()
        quiet = {
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }
        watch = _Watch(clock or Clock())
        _load_ipopt()
        solver = ca.nlpsol(
            "program",
            "ipopt",
            problem,
            {"ipopt": settings, "iteration_callback": watch} | quiet | derivatives,
        )
        guess = {"lam_x0": warm.bound_prices, "lam_g0": warm.row_prices} if warm else {}
        answer = solver(
            x0=warm.values if warm else self.start,
            lbx=self.lower,
            ubx=self.upper,
            lbg=self.row_lower,
            ubg=self.row_upper,
            **guess,
        )
        stats = solver.stats()
        message = stats["return_status"]
        if message == "NonIpopt_Exception_Thrown":
            # This is how casadi reports that it caught Ctrl-C inside Ipopt.
            raise KeyboardInterrupt
        return Solution(
            status=_STATUS.get(message, "failed"),
            message=message.replace("_", " ").lower(),
            objective=float(answer["f"]),
            values=answer["x"].full().ravel(),
            row_prices=answer["lam_g"].full().ravel(),
            bound_prices=answer["lam_x"].full().ravel(),
            iterations=stats.get("iter_count", 0),
        )

    def _differentiate(self) -> tuple[ca.Function, ca.Function, ca.Function, ca.Function]:
        """Return ``(f, N)``, ``(f, ∇f)``, ``(N, ∇N)`` and the Hessian of the Lagrangian."""
        if self._derivatives is None:
            z = ca.vertcat(*self._symbols)
            rows = ca.vertcat(ca.MX(0, 1), *self._expressions)
            weight = ca.MX.sym("weight")
            prices = ca.MX.sym("prices", rows.numel())
            hessian = ca.hessian(weight * self._cost + ca.dot(prices, rows), z)[0]
            self._derivatives = (
                ca.Function("values", [z], [self._cost, rows]),
                ca.Function("gradient", [z], [self._cost, ca.gradient(self._cost, z)]),
                ca.Function("jacobian", [z], [rows, ca.jacobian(rows, z)]),
                ca.Function("hessian", [z, weight, prices], [ca.triu(hessian)]),
            )
        return self._derivatives

    def _assemble(self) -> tuple[dict[str, ca.MX], dict[str, ca.Function]]:
        """Join the nonlinear and the linear terms into the functions that Ipopt calls."""
        values, gradient, jacobian, hessian = self._differentiate()
        size = len(self.start)
        height = len(self.row_lower)
        known = values.numel_in(0)
        z = ca.MX.sym("z", size)
        none = ca.MX.sym("none", 0)
        weight = ca.MX.sym("weight")
        prices = ca.MX.sym("prices", height)
        place = constant(scatter(self._expression_rows, height))
        linear = constant(self.linear_rows)
        slope = ca.DM(self.linear_cost)
        added = size - known
        spring = sp.csc_array(sp.diags_array(self.stiffness))
        spring.eliminate_zeros()
        springs = constant(spring)
        moved = z - ca.DM(self.start)

        def cost(nonlinear: ca.MX) -> ca.MX:
            return nonlinear + ca.dot(slope, z) + ca.bilin(springs, moved) / 2

        def rows(nonlinear: ca.MX) -> ca.MX:
            return ca.densify(place @ nonlinear + linear @ z)

        f, n = values(z[:known])
        f_again, f_slope = gradient(z[:known])
        n_again, n_slope = jacobian(z[:known])
        curvature = hessian(z[:known], weight, place.T @ prices)
        full_gradient = ca.vertcat(f_slope, ca.MX(added, 1)) + slope + springs @ moved
        full_jacobian = ca.horzcat(place @ n_slope, ca.MX(height, added)) + linear
        full_hessian = ca.diagcat(curvature, ca.MX(added, added)) + weight * springs
        return {"x": z, "f": cost(f), "g": rows(n)}, {
            "grad_f": ca.Function("grad_f", [z, none], [cost(f_again), full_gradient]),
            "jac_g": ca.Function("jac_g", [z, none], [rows(n_again), full_jacobian]),
            "hess_lag": ca.Function("hess_lag", [z, none, weight, prices], [full_hessian]),
        }
