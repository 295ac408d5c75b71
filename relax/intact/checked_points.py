"""Collect the intact states of a run that the checker passes, for the guard on its proofs."""

from __future__ import annotations

from collections.abc import Sequence

from relax.arrays import Floats
from relax.checker.go_objective import base_penalty
from relax.checker.physics import Reading, generation_cost
from relax.circuit.costs import Costs
from relax.circuit.states import state_of
from relax.convex.exact import ExactPoint, ExactState
from relax.convex.guard import Guard
from relax.run.context import Run

#: In the intact grid, a violation is taken to be worth at most this many typical marginal costs.
_DEAREST_LIMIT = 100.0


def intact_guard(run: Run, states: Sequence[Floats | None]) -> Guard:
    """Return a guard with those of some intact states that the checker passes."""
    checked = [checked_state(run, run.read(x, steps=False)) for x in states if x is not None]
    points = [ExactPoint(state) for state in checked if state is not None]
    ceiling = max((point.objective() for point in points), default=0.0)
    price = _DEAREST_LIMIT * Costs.of(run.circuit).scale
    return Guard(lambda outages: points, ceiling, price, run.notes)


def checked_state(run: Run, reading: Reading) -> ExactState | None:
    """Return an intact state with its part of the objective, unless it breaks a hard limit."""
    if not run.allows(reading):
        return None
    charge = generation_cost(run.network, reading)
    charge += base_penalty(run.network, reading.point) if run.has_go_objective else 0.0
    return ExactState(state_of(run.circuit, reading.point), charge)
