"""The master problem with the intact state linearised at the centre, which is a linear program."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from relax.arrays import Floats, Ints, scatter
from relax.nonlinear.intact import ExactModel
from relax.nonlinear.program import Program
from relax.run.tuning import CutSettings
from relax.secure.masters.penalty import LinearPenalty


@dataclass(frozen=True, eq=False)
class LinearStep:
    """The solution of that program.

    Attributes:
        values: The variables of the model's program.
        row_prices: The multipliers of its constraints, with the signs of Ipopt's.
        y: The penalty's variables.
        multipliers, slack: For each row of the penalty. A multiplier is a fraction of the price.
    """

    values: Floats
    row_prices: Floats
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
    moving_share: float = 1.0,
) -> LinearStep | None:
    """Solve the linearised master with every cut. None if HiGHS fails.

    Args:
        box: The range of the set points.
        price: The penalty's unit, in the unit of the model's objective.
        moving_share: The mean move of the set points is at most this part of what ``box`` allows.
    """
    program = model.program.fork()
    index = model.state.index[0]
    entries = index[model.circuit.set_points]
    program.start[index] = centre
    program.lower[entries], program.upper[entries] = box
    if moving_share < 1:
        _limit_total_move(program, entries, moving_share)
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
    of_cuts, of_above, of_below = np.split(-answer.ineqlin.marginals, [count, count + above.sum()])
    row_prices = np.zeros(len(lower))
    row_prices[equal] = -answer.eqlin.marginals
    row_prices[above] += of_above
    row_prices[below] -= of_below
    return LinearStep(
        values=answer.x[: len(model.program.start)],
        row_prices=row_prices,
        y=answer.x[size:].clip(penalty.lower, penalty.upper),
        multipliers=(of_cuts / price).clip(0),
        slack=answer.ineqlin.residual[:count],
    )


def _limit_total_move(program: Program, entries: Ints, share: float) -> None:
    """Add ``Σ |u - u⁰| / r ≤ share·n`` for the ``n`` set points that may each move by ``r``.

    A linear program would otherwise move every one to its limit, for however small a gain.
    """
    centre = program.start[entries].clip(program.lower[entries], program.upper[entries])
    reach = np.maximum(program.upper[entries] - centre, centre - program.lower[entries])
    free = np.isfinite(reach) & (reach > 0)
    count = int(free.sum())
    rise, fall = (program.variables(0.0, 1.0, np.zeros(count)).index for _ in range(2))
    step = sp.diags_array(reach[free])
    moves = [(sp.eye_array(count), entries[free]), (-step, rise), (step, fall)]
    program.constrain(centre[free], centre[free], linear=moves)
    total = sp.csr_array(np.ones((1, count)))
    program.constrain(-np.inf, share * count, linear=[(total, rise), (total, fall)])
