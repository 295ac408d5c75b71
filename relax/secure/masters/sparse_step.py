"""What the exact master adds to sparse cuts, so that its steps are no longer than they need be.

Sparse cuts go to Ipopt whole, with no linear program before it. An interior point method moves
whatever the objective is flat in, such as voltage set points and free corrective controls, far into
its range. The outages would then meet limits that no cut has shown.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats, Ints
from relax.nonlinear.intact import ExactModel, trust_box
from relax.nonlinear.program import Program
from relax.secure.cuts.planes import SparseRows
from relax.secure.masters.penalty import LinearPenalty

#: Where many cuts are violated, Ipopt takes up to four times as many iterations from a low barrier.
HIGH_BARRIER: dict[str, Any] = {"mu_init": 1.0}
#: A cut with more room than this, in per unit, owes its multiplier to the barrier alone.
BINDING = 1e-4
#: The weights of the squared moves, in typical marginal costs: of an action in per unit, and of a
#: set point as a part of its range, at a radius of 1. That range counts as within these limits.
_ACTION_STIFFNESS = 1e-3
_SET_POINT_STIFFNESS = 0.05
_COUNTED_RANGE = (0.1, 10.0)
#: Reactive limits make an outage least linear in the voltage set points. So these move by at most
#: this many per unit times the radius, which counts as no less than the second figure.
_VOLTAGE_STEP = 0.03
_VOLTAGE_RADIUS = 0.2
#: A step aims inside each dear limit by this many per unit times its squared radius, as the
#: error of a cut grows so, but by no more than the second figure.
_BACK_OFF = 0.016
_MOST_BACK_OFF = 1e-3
#: Within so many per unit of a hard limit, each costs this many typical marginal costs.
_CLEARANCE = 3e-3
_CLEARING = 5e-3


def stabilise(
    program: Program,
    model: ExactModel,
    penalty: LinearPenalty,
    place: tuple[Ints, Ints],
    centre: Floats,
    radius: float,
) -> None:
    """Add proximal terms, and keep the step off the dear limits. None of this is in the model.

    Args:
        place: The rows and the columns of the penalty in the program.
    """
    rows, columns = place
    cuts = penalty.cuts
    pricing = penalty.controls.pricing
    index = model.state.index[0]

    voltages = np.intersect1d(model.circuit.set_points, model.circuit.layout.vm)
    step = _VOLTAGE_STEP * max(radius, _VOLTAGE_RADIUS)
    held = index[voltages]
    program.lower[held] = np.maximum(program.lower[held], centre[voltages] - step)
    program.upper[held] = np.minimum(program.upper[held], centre[voltages] + step)

    span = np.ptp(trust_box(model, centre, 1.0), axis=0).clip(*_COUNTED_RANGE)
    program.stiffness[index[model.circuit.set_points]] = _SET_POINT_STIFFNESS / (radius * span**2)
    program.stiffness[columns[penalty.first_control :]] = _ACTION_STIFFNESS

    is_dear = cuts.hard | (not pricing.is_go)
    program.row_upper[rows[: len(cuts)][is_dear]] -= min(_BACK_OFF * radius**2, _MOST_BACK_OFF)

    # The master has no other reason to move a free control further than onto the limit.
    hard = np.flatnonzero(cuts.hard)
    near = program.variables(0.0, _CLEARANCE, np.full(len(hard), _CLEARANCE), _CLEARING).index
    program.add_terms(rows[hard], -sp.eye_array(len(hard)), near)
    program.row_upper[rows[hard]] -= _CLEARANCE


def add_tilt_and_margins(
    program: Program, index: Ints, sparse: SparseRows, centre: Floats, price: float
) -> None:
    """Add the rest of the sparse form. ``index`` holds the variables of the intact state."""
    program.linear_cost[index] += price * sparse.tilt
    count = len(sparse.room)
    beyond = program.variables(0.0, np.inf, np.zeros(count), price * sparse.margin_slope).index
    terms = [(sparse.margins, index), (-sp.eye_array(count), beyond)]
    program.constrain(-np.inf, sparse.room + sparse.margins @ centre, linear=terms)
