"""A quick master for large grids: a linear program, and then the nearest exact point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats, Ints
from relax.nonlinear.intact import trust_box
from relax.nonlinear.program import Program, Solution
from relax.secure.cuts.planes import Cuts
from relax.secure.masters.exact import ExactMaster
from relax.secure.masters.linearised import LinearStep, linear_step
from relax.secure.masters.penalty import LinearPenalty
from relax.secure.masters.protocol import MasterProblem
from relax.secure.proposal import Proposal

#: The weight of the distance, beside which the cost of generation only breaks ties.
_STIFFNESS = 1e3
#: A cut that does not bind counts this much in the weights, as the projection may reach it.
_IDLE_MULTIPLIER = 0.01
_LEAST_WEIGHT = 0.02
#: The projection has to be feasible, but need not be the very nearest point.
_LOOSE_OPTIMALITY: dict[str, Any] = {"tol": 1e-5, "dual_inf_tol": 1e3, "compl_inf_tol": 1e-2}


@dataclass
class ProjectedMaster:
    """Takes a step of sequential linear programming, and projects it onto the exact equations.

    With ``u*`` the set points of the linear program, and ``g_i`` and ``λ_i`` the gradient and the
    multiplier of its cut ``i``, the projection is the feasible intact state that minimises

        Σ_j w_j²·(u_j - u*_j)²          w_j² = Σ_i λ_i·g_ij²

    so that it moves the set points on which the cuts depend least. Ipopt then has no dense row.
    """

    exact: ExactMaster
    name: str = "linear"
    explicit: Sequence[int] = ()
    is_exact: bool = True
    identity = ("linear",)

    def propose(self, problem: MasterProblem) -> Proposal | None:
        """Return the projected point. Where either step fails, the exact master takes over."""
        return self._projected(problem) or self.exact.propose(problem)

    def _projected(self, problem: MasterProblem) -> Proposal | None:
        if problem.centre is None or problem.centre.problem.held:
            return None
        exact = self.exact
        model = exact.model
        evaluator = exact.evaluator
        clock = evaluator.clock
        cuts = problem.cuts
        base = problem.centre.proposal.x
        actions = problem.centre.evaluation.actions
        price = exact.price / model.costs.scale
        with clock.phase("solve"):
            penalty = LinearPenalty(cuts, evaluator.solver.controls, base, actions, problem.radius)
            box = trust_box(model, base, problem.radius)
            settings = evaluator.settings
            # The first steps have many violations to remove, and need every set point for that.
            is_long = problem.radius >= settings.search.first_radius
            share = 1.0 if is_long else settings.set_aside.moving_share
            step = linear_step(
                penalty, model, base, box, price, clock.remaining, settings.cut_pool, share
            )
            if step is None:
                return None
            nearest = self._project(step, cuts)
        x = nearest.values[model.state.index[0]]
        if nearest.status != "solved" or not exact.is_feasible(x):
            return None
        multipliers = step.multipliers[: len(cuts)]
        prices = model.prices(replace(nearest, row_prices=step.row_prices))
        prices[model.circuit.load_rows] += exact.price * multipliers @ cuts.by_load
        cost = model.objective(x)
        aim = step.values[model.state.index[0]][model.circuit.set_points]
        return Proposal(
            x=x,
            cost=cost,
            objective=cost + exact.price * penalty.value(aim, step.y),
            prices=prices,
            cuts=cuts,
            multipliers=multipliers,
            actions=penalty.actions(step.y),
        )

    def _project(self, step: LinearStep, cuts: Cuts) -> Solution:
        model = self.exact.model
        entries = model.state.index[0][model.circuit.set_points]
        template, distance = self._template
        program = template.fork()
        program.start[: len(step.values)] = step.values
        weight = _weights(step.multipliers[: len(cuts)], cuts.gradient)
        aim = weight * step.values[entries]
        terms = [(sp.diags_array(weight), entries), (-sp.eye_array(len(entries)), distance)]
        program.constrain(aim, aim, linear=terms)
        return program.solve(self.exact.evaluator.clock, **_LOOSE_OPTIMALITY)

    @cached_property
    def _template(self) -> tuple[Program, Ints]:
        """The model with a variable for each weighted distance, which is differentiated once."""
        model = self.exact.model
        program = model.program.fork()
        distance = program.variables(-np.inf, np.inf, np.zeros(len(model.circuit.set_points)))
        program.add_cost(_STIFFNESS**2 * ca.sumsqr(distance.symbol))
        return program, distance.index


def _weights(multipliers: Floats, gradient: Floats) -> Floats:
    squared = np.maximum(multipliers, _IDLE_MULTIPLIER) @ gradient**2
    return np.sqrt(squared).clip(_LEAST_WEIGHT)
