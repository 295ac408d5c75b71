"""The master on a convex relaxation."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from relax.contingency.evaluation import ContingencyEvaluator
from relax.convex.builder import value
from relax.convex.compiled import Compiled
from relax.convex.model import ConvexModel
from relax.convex.set_points import linearised_set_points
from relax.convex.solver import Solver
from relax.convex.tightness import recover_state, residuals
from relax.nonlinear.intact import ExactModel, trust_box
from relax.secure.masters.protocol import MasterProblem
from relax.secure.masters.working_set import working_set
from relax.secure.proposal import Proposal


class RelaxedMaster:
    """A relaxed intact state with cuts. They are local, so its value is then no bound."""

    def __init__(
        self,
        relaxation: ConvexModel,
        exact: ExactModel,
        evaluator: ContingencyEvaluator,
        price: float,
        solver: Solver,
        identity: tuple[str] | None,
    ) -> None:
        self.relaxation = relaxation
        self.exact = exact
        self.evaluator = evaluator
        self.price = price
        self.solver = solver
        self.name = relaxation.form
        self.identity = identity
        self.is_exact = False
        self.explicit: Sequence[int] = ()

    def propose(self, problem: MasterProblem) -> Proposal | None:
        """Solve the relaxation with the cuts, and measure its tightness."""
        cuts = problem.cuts
        centre = problem.centre
        radius = problem.radius
        relaxation = self.relaxation
        clock = self.evaluator.clock
        formulation = relaxation.formulation
        scale = relaxation.costs.scale
        model = relaxation.model.copy()
        with clock.phase("cuts"):
            part = working_set(self.evaluator, self.exact, cuts, centre, radius)
        objective = relaxation.cost
        rows = None
        price = self.price / scale
        penalty = model.variable("penalty", *part.box()[:2])
        set_points = cp.Constant(np.zeros(len(formulation.circuit.set_points)))
        with clock.phase("build"):
            if centre is not None and set_points.size:
                set_points = linearised_set_points(formulation, centre.proposal.x)
                if radius < 1:
                    lower, upper = trust_box(self.exact, centre.proposal.x, radius)
                    model.at_most("trust region", set_points, upper + 1e-6)
                    model.at_most("trust region", -set_points, 1e-6 - lower)
                if len(cuts):
                    slope, own_cost = part.costs()
                    by_set_point, by_own, limit = part.constraints()
                    model.at_most("cuts", by_set_point @ set_points + by_own @ penalty, limit)
                    objective += price * (slope @ set_points + own_cost @ penalty)
                    rows = model.constraints[-1]
            compiled = Compiled(model, objective)
        with clock.phase("solve"):
            answer = compiled.solve(clock, self.solver)
        if answer.status != "solved":
            return None
        y = part.start
        multipliers = part.prices
        if rows is not None:
            y, multipliers = part.expand(value(penalty), np.ravel(rows.dual_value) / price)
        cost = float(value(relaxation.cost)[0]) * scale
        return Proposal(
            x=recover_state(formulation),
            cost=cost,
            objective=cost + self.price * part.penalty.value(value(set_points), y),
            actions=part.penalty.actions(y),
            prices=None,
            is_exact=False,
            cuts=cuts,
            multipliers=multipliers[: len(cuts)],
            tightness=residuals(formulation).summary(formulation.circuit.network.base_mva),
        )
