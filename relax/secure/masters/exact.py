"""The master on the exact equations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.circuit.corrective_controls import CorrectiveActions
from relax.contingency.evaluation import ContingencyEvaluator
from relax.nonlinear.complementarity import REGIME_PASSES, Complementarity
from relax.nonlinear.intact import ExactModel, trust_box
from relax.nonlinear.outages import STAGES, OutageStart, OutageStates
from relax.nonlinear.program import Program, Solution
from relax.secure.masters.protocol import MasterProblem
from relax.secure.masters.sparse_step import BINDING, HIGH_BARRIER, add_tilt_and_margins, stabilise
from relax.secure.masters.working_set import WorkingSet, working_set
from relax.secure.problem import Trial
from relax.secure.proposal import Proposal

#: An explicit state has only the limits that it starts within this fraction of.
WATCH = 0.4
_STAGE_ITERATIONS = 120
_THOROUGH_ITERATIONS = 1000
#: One kink can hide the next, so with many states the regimes settle only after many solves.
_THOROUGH_PASSES = 30
_WIDENINGS = 3


@dataclass
class ExactMaster:
    """The exact intact state, with explicit states for some outages and cuts for the others.

    Cuts see only the regimes that the controls are in now. An explicit state lets the master
    move to others, and lets it approach an outage that has no solution yet.

    Attributes:
        price: The penalty, in $/h per unit of violation.
        is_feasible: The checker's verdict on an intact state. No other is ever proposed.
        thorough: State every limit and follow the complementarity to its end, however long that
            takes. Otherwise a near answer will do, because rounds of cuts follow it.
        hold_steps: Keep each outage's discrete actions where the centre has them.
        stages: The values of ε that the complementarity is solved at, before it is settled.
        status: How the last solve ended.
    """

    model: ExactModel
    evaluator: ContingencyEvaluator
    price: float
    is_feasible: Callable[[Floats], bool]
    name: str = "ac"
    explicit: Sequence[int] = ()
    thorough: bool = False
    hold_steps: bool = False
    stages: Sequence[float] = STAGES
    status: str = "solved"
    is_exact: bool = True

    @property
    def identity(self) -> tuple[Any, ...]:
        """What tells its solves from another master's, in a checkpoint."""
        return self.name, list(self.explicit), self.hold_steps

    def with_explicit(self, outages: Sequence[int], thorough: bool = False) -> ExactMaster:
        """Return this master with explicit states for some outages."""
        return replace(
            self, name="direct" if thorough else "ac+outages", explicit=outages, thorough=thorough
        )

    def propose(self, problem: MasterProblem) -> Proposal | None:
        """Solve with Ipopt, starting at the centre."""
        cuts = problem.cuts
        centre = problem.centre
        radius = problem.radius
        model = self.model.holding(centre.problem.held if centre else {})
        is_sparse = cuts.sparse is not None
        model = model.as_hard_as(centre.proposal.x) if is_sparse and centre else model
        with self.evaluator.clock.phase("cuts"):
            part = working_set(
                self.evaluator,
                model,
                cuts,
                centre,
                radius,
                self.explicit,
                self.hold_steps,
                is_sparse,
            )
        best = None
        for _ in range(1 if self.explicit else _WIDENINGS):
            proposal, y, stated = self._solve(model, part, centre, radius)
            if proposal is None or centre is None:
                return best or proposal
            best = proposal if best is None or proposal.objective < best.objective else best
            # Rows that were left out may spoil a small part of the gain.
            if proposal.objective - stated <= 0.2 * abs(centre.penalised_objective - stated):
                break
            part = part.widened(proposal.x[part.penalty.entries], y)
        return best

    def _solve(
        self, model: ExactModel, part: WorkingSet, centre: Trial | None, radius: float
    ) -> tuple[Proposal | None, Floats, float]:
        """Return a proposal, the penalty's variables, and the objective as the part has it."""
        clock = self.evaluator.clock
        penalty = part.penalty
        cuts = part.penalty.cuts
        scale = model.costs.scale
        index = model.state.index[0]
        price = self.price / scale
        set_points = index[model.circuit.set_points]
        read = index[penalty.entries]
        with clock.phase("build"):
            program = model.program.fork()
            if centre is not None:
                program.start[index] = centre.proposal.x
                program.lower[set_points], program.upper[set_points] = trust_box(
                    model, centre.proposal.x, radius
                )
            slope, own_cost = part.costs()
            by_set_point, by_own, limit = part.constraints()
            program.linear_cost[read] += price * slope
            columns = program.variables(*part.box(), price * own_cost).index
            rows = program.constrain(
                -np.inf, limit, linear=[(by_set_point, read), (by_own, columns)]
            )
            if cuts.sparse and centre:
                stabilise(program, model, penalty, (rows, columns), centre.proposal.x, radius)
            before = len(program.start)
            if cuts.sparse and centre:
                add_tilt_and_margins(program, index, cuts.sparse, centre.proposal.x, price)
        with clock.phase("solve"):
            if centre and self.explicit:
                solution, explicit, by_load = self._solve_explicit(program, centre, price)
            else:
                solution = program.solve(clock, **(HIGH_BARRIER if cuts.sparse else {}))
                explicit = {}
                by_load = np.zeros(len(model.circuit.load_rows))
        x = solution.values[index]
        y, multipliers = part.expand(solution.values[columns], solution.row_prices[rows] / price)
        self.status = (
            "failed" if solution.status == "solved" and not self.is_feasible(x) else solution.status
        )
        if self.status != "solved":
            return None, y, np.inf
        cost = model.objective(x)
        if cuts.sparse:
            used = by_set_point @ solution.values[read] + by_own @ y
            multipliers *= program.row_upper[rows] - used < BINDING
        multipliers = multipliers[: len(cuts)]
        exact = cost + scale * float(program.linear_cost[before:] @ solution.values[before:])
        prices = model.prices(solution)
        prices[model.circuit.load_rows] += by_load * scale
        # Sparse rows read the state that a load moves, so the balances have their part already.
        if cuts.sparse and centre:
            exact += self.price * float(cuts.sparse.tilt @ (x - centre.proposal.x))
        else:
            prices[model.circuit.load_rows] += self.price * multipliers @ cuts.by_load
        proposal = Proposal(
            x=x,
            cost=cost,
            objective=exact + self.price * penalty.value(solution.values[read], y),
            prices=prices,
            duals=model.duals(solution),
            cuts=cuts,
            multipliers=multipliers,
            explicit_nodes=self._explicit_nodes(),
            actions=penalty.actions(y)
            | {k: action for k, action in explicit.items() if action.any()},
        )
        return proposal, y, exact + self.price * part.value(solution.values[read], y)

    def _explicit_nodes(self) -> int:
        return len(self.explicit) * len(self.model.circuit.nodes)

    def _solve_explicit(
        self, program: Program, centre: Trial, price: float
    ) -> tuple[Solution, CorrectiveActions, Floats]:
        """Add the outage states and solve. Also return their actions and their prices."""
        evaluation = centre.evaluation
        solver = self.evaluator.solver
        known = self.evaluator.states(evaluation, np.array(self.explicit))
        starts = [
            OutageStart(solver.response(k), x, k in evaluation.unsolved, solver.outages[k].weight)
            for k, x in sorted(known.items())
        ]
        watch = None if self.thorough else WATCH
        states = OutageStates(
            program, solver.controls, self.model.state.index[0], starts, price, watch
        )
        solution = self._solve_complementarity([states])
        actions = dict(zip(sorted(known), states.actions(solution), strict=True))
        return solution, actions, states.load_prices(solution)

    def _solve_complementarity(self, parts: Sequence[OutageStates]) -> Solution:
        clock = self.evaluator.clock
        rules = Complementarity(parts)
        iterations = _THOROUGH_ITERATIONS if self.thorough else _STAGE_ITERATIONS
        relaxed = rules.relax(clock, self.stages, iterations)
        if relaxed.status != "solved" or not (self.thorough or rules.epsilon == self.stages[-1]):
            return relaxed
        passes = _THOROUGH_PASSES if self.thorough else REGIME_PASSES
        exact = rules.settle(clock, relaxed, iterations, passes)
        return exact if exact.status == "solved" else relaxed
