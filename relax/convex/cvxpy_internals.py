"""All that this package uses of cvxpy beyond its documented interface.

``setup.cfg`` limits cvxpy to the versions that this was tested on.
"""

from __future__ import annotations

import warnings
from types import SimpleNamespace

import cvxpy as cp

from relax.arrays import Floats


class Translation:
    """A problem as cvxpy would hand it to Clarabel, and the way back.

    Attributes:
        data: The matrices and the sizes of the cones.
        first_column: Where each variable starts, by its id.
        offset: The objective's constant.
    """

    def __init__(self, problem: cp.Problem) -> None:
        self._problem = problem
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            self.data, self._chain, self._inverse = problem.get_problem_data(
                cp.CLARABEL, solver_opts={}
            )
        self.first_column: dict[int, int] = self.data[cp.settings.PARAM_PROB].var_id_to_col
        self.offset = float(self._inverse[-1][cp.settings.OFFSET])

    def write(self, x: Floats, z: Floats, value: float) -> None:
        """Put a primal and a dual vector onto the problem's variables and constraints."""
        solution = SimpleNamespace(
            status="Solved", x=x, z=z, obj_val=value, solve_time=0, iterations=0
        )
        self._problem.unpack_results(solution, self._chain, self._inverse)
