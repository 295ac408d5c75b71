"""The master problem with the intact state linearised at the centre, which is a linear program."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from relax.arrays import Floats, scatter
from relax.nonlinear.intact import ExactModel
from relax.run.tuning import CutSettings
from relax.secure.masters.penalty import LinearPenalty


@dataclass(frozen=True, eq=False)
class LinearStep:
    """The solution of that program.

    Attributes:
        y: The penalty's variables.
        multipliers, slack: For each row of the penalty. A multiplier is a fraction of the price.
    """

    y: Floats
    multipliers: Floats
    slack: Floats


def linear_step(
    penalty: LinearPenalty,
    model: ExactModel,
    centre: Floats,
    box: tuple[Floats, Floats],
    price: float,
    seconds: float,
    settings: CutSettings,
) -> LinearStep | None:
    """Solve the linearised master with every cut. None if HiGHS fails.

    Args:
        box: The range of the set points.
        price: The penalty's unit, in the unit of the model's objective.
    """
    program = model.program.fork()
    index = model.state.index[0]
    entries = index[model.circuit.set_points]
    program.start[index] = centre
    program.lower[entries], program.upper[entries] = box
    size = len(program.start)
    slope, matrix, lower, upper = program.linearised()
    equal = lower == upper
    above = np.isfinite(upper) & ~equal
    below = np.isfinite(lower) & ~equal
    is_large = len(index) > settings.simplex_up_to_variables
    if is_large:
        intact = slice(len(model.program.row_upper))
        slack = (upper - matrix @ program.start)[intact]
        above[intact] &= below[intact] | (slack <= settings.unused_rating * model.program.row_upper)
    matrix = sp.hstack([matrix, sp.csr_array((len(lower), len(penalty.cost)))], format="csr")
    coupled = sp.hstack([penalty.by_set_point @ scatter(entries, size).T, penalty.by_own])
    answer = linprog(
        np.r_[slope, price * penalty.cost],
        sp.vstack([coupled, matrix[above], -matrix[below]]),
        np.r_[penalty.limit, upper[above], -lower[below]],
        matrix[equal],
        upper[equal],
        np.column_stack([np.r_[program.lower, penalty.lower], np.r_[program.upper, penalty.upper]]),
        method="highs-ipm" if is_large else "highs",
        options={
            "time_limit": min(seconds, 1e9),
            "primal_feasibility_tolerance": 1e-6,
            # On dense cuts, presolve takes a third of the simplex method's time and saves nothing.
            "presolve": is_large,
        },
    )
    if not answer.success:
        return None
    count = len(penalty.limit)
    return LinearStep(
        y=answer.x[size:].clip(penalty.lower, penalty.upper),
        multipliers=(-answer.ineqlin.marginals[:count] / price).clip(0),
        slack=answer.ineqlin.residual[:count],
    )
