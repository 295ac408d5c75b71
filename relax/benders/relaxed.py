"""The master on a convex relaxation."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from relax.arrays import Floats
from relax.benders.cuts import Cuts
from relax.benders.loop import Proposal, Trial, trust_box, working_set
from relax.convex.block import combine, take, value
from relax.convex.compiled import Compiled
from relax.convex.model import ConvexModel
from relax.convex.solver import Solver
from relax.convex.tightness import recover_state, residuals
from relax.nonlinear.intact import ExactModel
from relax.security.assessment import Assessor


class RelaxedMaster:
    """A relaxed intact state with cuts. They are local, so its value is then no bound."""

    def __init__(
        self,
        relaxation: ConvexModel,
        exact: ExactModel,
        assessor: Assessor,
        price: float,
        solver: Solver,
    ) -> None:
        self.relaxation, self.exact, self.assessor, self.price = relaxation, exact, assessor, price
        self.solver = solver
        self.name = relaxation.form
        self.written: Sequence[int] = ()

    def propose(self, cuts: Cuts, centre: Trial | None, radius: float) -> Proposal | None:
        """Solve the relaxation with the cuts, and measure its tightness."""
        relaxation, clock = self.relaxation, self.assessor.clock
        formulation, scale = relaxation.formulation, relaxation.costs.scale
        model = relaxation.model.copy()
        with clock.phase("cuts"):
            part = working_set(self.assessor, self.exact, cuts, centre, radius)
        objective, rows, price = relaxation.cost, None, self.price / scale
        own = model.variable("penalty", *part.box()[:2])
        set_points = cp.Constant(np.zeros(len(formulation.circuit.set_points)))
        with clock.phase("build"):
            if centre is not None and set_points.size:
                set_points = self._set_points(centre.proposal.x)
                if radius < 1:
                    lower, upper = trust_box(self.exact, centre.proposal.x, radius)
                    model.at_most("trust region", set_points, upper + 1e-6)
                    model.at_most("trust region", -set_points, 1e-6 - lower)
                if len(cuts):
                    (slope, own_cost), (by_set_point, by_own, limit) = (
                        part.costs(),
                        part.constraints(),
                    )
                    model.at_most("cuts", by_set_point @ set_points + by_own @ own, limit)
                    objective += price * (slope @ set_points + own_cost @ own)
                    rows = model.constraints[-1]
            compiled = Compiled(model, objective)
        with clock.phase("solve"):
            answer = compiled.solve(clock, self.solver)
        if answer.status != "solved":
            return None
        y, multipliers = part.start, part.prices
        if rows is not None:
            y, multipliers = part.expand(value(own), np.ravel(rows.dual_value) / price)
        cost = float(value(relaxation.cost)[0]) * scale
        return Proposal(
            x=recover_state(formulation),
            cost=cost,
            objective=cost + self.price * part.penalty.value(value(set_points), y),
            moves=part.penalty.moves(y),
            prices=None,
            cuts=cuts,
            multipliers=multipliers[: len(cuts)],
            tightness=residuals(formulation).summary(formulation.circuit.network.base_mva),
        )

    def _set_points(self, centre: Floats) -> cp.Expression:
        """Express the set points in the relaxation's variables, to first order about the centre."""
        circuit, x = self.relaxation.formulation.circuit, self.relaxation.formulation.x
        at, entries = circuit.layout, circuit.set_points
        slope, offset = np.ones(at.size), np.zeros(at.size)
        cross, partner = np.zeros(at.size), np.arange(at.size)
        voltages = np.r_[at.vm, at.dc_vm]
        slope[voltages], offset[voltages] = 0.5 / centre[voltages], 0.5 * centre[voltages]
        # A shunt's entry holds q = b·w, so b = q/w.
        partner[at.shunt_b] = at.vm[circuit.shunts.bus]
        w, b = centre[partner[at.shunt_b]] ** 2, centre[at.shunt_b]
        slope[at.shunt_b], cross[at.shunt_b], offset[at.shunt_b] = 1 / w, -b / w, b
        # A ratio's entry holds u = w·(t⁰/t)², so t = t⁰·√(w/u).
        partner[at.tap] = at.vm[circuit.branches.from_bus[circuit.network.taps.branch]]
        w, t = centre[partner[at.tap]] ** 2, centre[at.tap]
        u = w * (circuit.idle[at.tap] / t) ** 2
        slope[at.tap], cross[at.tap], offset[at.tap] = -t / (2 * u), t / (2 * w), t
        return (
            combine((slope[entries], take(x, entries)), (cross[entries], take(x, partner[entries])))
            + offset[entries]
        )
