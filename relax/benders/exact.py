"""The master on the exact equations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from relax.arrays import Floats, sum_by
from relax.benders.cuts import Cuts
from relax.benders.loop import Proposal, Trial, trust_box, working_set
from relax.benders.working_set import WorkingSet
from relax.network.levers import Moves
from relax.nonlinear.complementarity import Complementarity
from relax.nonlinear.intact import ExactModel
from relax.nonlinear.outages import STAGES, OutageStart, OutageStates
from relax.nonlinear.program import Program, Solution
from relax.security.assessment import Assessor

#: Outages are written out while their states have at most this many nodes in all.
_WRITTEN_NODES = 700
#: On a larger grid, even the fewest outages take longer than all of the rounds of cuts.
_LARGEST_WRITTEN = 400
_FEWEST_WRITTEN, _MOST_WRITTEN = 2, 30
#: A written-out state has only the limits that it starts within this fraction of.
WATCH = 0.4
_STAGE_ITERATIONS, _THOROUGH_ITERATIONS = 120, 1000
_WIDENINGS = 3


@dataclass
class ExactMaster:
    """The exact intact state, with some outages written out in full and cuts for the others.

    Cuts see only the regimes that the controls are in now. A written-out state lets the master
    move to others, and lets it approach an outage that has no solution yet.

    Attributes:
        price: The penalty, in $/h per unit of violation.
        is_feasible: The checker's verdict on an intact state. No other is ever proposed.
        thorough: State every limit and follow the complementarity to its end, however long that
            takes. Otherwise a near answer will do, because rounds of cuts follow it.
        hold_steps: Keep each outage's discrete moves where the centre has them.
        status: How the last solve ended.
    """

    model: ExactModel
    assessor: Assessor
    price: float
    is_feasible: Callable[[Floats], bool]
    name: str = "ac"
    written: Sequence[int] = ()
    thorough: bool = False
    hold_steps: bool = False
    status: str = "solved"

    def writing_out(self, outages: Sequence[int], thorough: bool = False) -> ExactMaster:
        """Return this master with some outages written out."""
        return replace(
            self, name="direct" if thorough else "ac+outages", written=outages, thorough=thorough
        )

    def without_cuts(self, x: Floats, prices: Floats | None) -> Proposal:
        """Wrap a solution of the plain optimal power flow as a proposal."""
        cost, cuts = self.model.objective(x), Cuts.none(self.model.circuit)
        return Proposal(x, cost, cost, prices, cuts, np.zeros(0))

    def propose(self, cuts: Cuts, centre: Trial | None, radius: float) -> Proposal | None:
        """Solve with Ipopt, starting at the centre."""
        model, entries = self.model, self.model.circuit.set_points
        with self.assessor.clock.phase("cuts"):
            part = working_set(
                self.assessor, model, cuts, centre, radius, self.written, self.hold_steps
            )
        best = None
        for _ in range(1 if self.written else _WIDENINGS):
            proposal, y, stated = self._solve(part, centre, radius)
            if proposal is None or centre is None:
                return best or proposal
            best = proposal if best is None or proposal.objective < best.objective else best
            # Rows that were left out may spoil a small part of the gain.
            if proposal.objective - stated <= 0.2 * abs(centre.merit - stated):
                break
            part = part.widened(proposal.x[entries], y)
        return best

    def _solve(
        self, part: WorkingSet, centre: Trial | None, radius: float
    ) -> tuple[Proposal | None, Floats, float]:
        """Return a proposal, the penalty's variables, and the objective as the part has it."""
        model, clock, penalty, cuts = (
            self.model,
            self.assessor.clock,
            part.penalty,
            part.penalty.cuts,
        )
        scale, index = model.costs.scale, model.state.index[0]
        price, set_points = self.price / scale, index[model.circuit.set_points]
        with clock.phase("build"):
            program = model.program.fork()
            if centre is not None:
                program.start[index] = centre.proposal.x
                program.lower[set_points], program.upper[set_points] = trust_box(
                    model, centre.proposal.x, radius
                )
            (slope, own_cost), (by_set_point, by_own, limit) = part.costs(), part.constraints()
            program.linear_cost[set_points] += price * slope
            own = program.variables(*part.box(), price * own_cost).index
            rows = program.constrain(
                -np.inf, limit, linear=[(by_set_point, set_points), (by_own, own)]
            )
            before = len(program.start)
        with clock.phase("solve"):
            if centre and self.written:
                solution, written, by_load = self._solve_written(program, centre, price)
            else:
                solution, written = program.solve(clock), {}
                by_load = np.zeros(len(model.circuit.load_rows))
        x = solution.values[index]
        y, multipliers = part.expand(solution.values[own], solution.row_prices[rows] / price)
        self.status = (
            "failed" if solution.status == "solved" and not self.is_feasible(x) else solution.status
        )
        if self.status != "solved":
            return None, y, np.inf
        cost, multipliers = model.objective(x), multipliers[: len(cuts)]
        exact = cost + scale * float(program.linear_cost[before:] @ solution.values[before:])
        prices = model.prices(solution)
        prices[model.circuit.load_rows] += by_load * scale + self.price * multipliers @ cuts.by_load
        proposal = Proposal(
            x=x,
            cost=cost,
            objective=exact + self.price * penalty.value(solution.values[set_points], y),
            prices=prices,
            cuts=cuts,
            multipliers=multipliers,
            written_nodes=self._written_nodes(),
            moves=penalty.moves(y) | {k: move for k, move in written.items() if move.any()},
        )
        return proposal, y, exact + self.price * part.value(solution.values[set_points], y)

    def _written_nodes(self) -> int:
        return len(self.written) * len(self.model.circuit.nodes)

    def _solve_written(
        self, program: Program, centre: Trial, price: float
    ) -> tuple[Solution, Moves, Floats]:
        """Add the outage states and solve. Also return their moves and their part in the prices."""
        assessment, solver = centre.assessment, self.assessor.solver
        known = self.assessor.states(assessment, np.array(self.written))
        starts = [
            OutageStart(solver.response(k), x, k in assessment.unsolved, solver.outages[k].weight)
            for k, x in sorted(known.items())
        ]
        watch = None if self.thorough else WATCH
        states = OutageStates(
            program, solver.levers, self.model.state.index[0], starts, price, watch
        )
        solution = self._solve_complementarity([states])
        moves = dict(zip(sorted(known), states.moves(solution), strict=True))
        return solution, moves, states.load_prices(solution)

    def _solve_complementarity(self, parts: Sequence[OutageStates]) -> Solution:
        clock, rules = self.assessor.clock, Complementarity(parts)
        iterations = _THOROUGH_ITERATIONS if self.thorough else _STAGE_ITERATIONS
        relaxed = rules.relax(clock, STAGES, iterations)
        if relaxed.status != "solved" or not (self.thorough or rules.epsilon == STAGES[-1]):
            return relaxed
        exact = rules.settle(clock, relaxed, iterations)
        return exact if exact.status == "solved" else relaxed


def outages_to_write_out(best: Trial, nodes: int) -> list[int]:
    """Choose the outages with no solution, then those whose cuts bind, as far as there is room."""
    cuts, assessment = best.proposal.cuts, best.assessment
    if nodes > _LARGEST_WRITTEN:
        return []
    own = cuts.outage >= 0
    score = (
        sum_by(cuts.outage[own], best.proposal.multipliers[own], len(assessment.violation))
        + assessment.violation
    )
    score[list(assessment.unsolved)] += 1e3
    room = int(np.clip(_WRITTEN_NODES // nodes, _FEWEST_WRITTEN, _MOST_WRITTEN))
    return sorted(int(k) for k in np.argsort(-score, kind="stable")[:room] if score[k] > 1e-7)
