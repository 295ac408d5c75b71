"""A user's master, whose proposals are not taken on trust."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.circuit.states import state_of
from relax.errors import InputError
from relax.results.data import ResultData
from relax.results.points import state_point
from relax.run.parts import part_name
from relax.secure.masters.exact import ExactMaster
from relax.secure.masters.protocol import MasterProblem
from relax.secure.proposal import Proposal


class UsersMaster:
    """Calls an object or a function, and has the checker examine what it returns."""

    def __init__(self, given: Any, exact: ExactMaster) -> None:
        self.name = part_name(given)
        self.is_exact = bool(getattr(given, "is_exact", False))
        self.explicit: Sequence[int] = ()
        self._propose = getattr(given, "propose", given)
        self._exact = exact

    def propose(self, problem: MasterProblem) -> Proposal | None:
        """Return the user's point as a proposal, or None if there is none."""
        answer = self._propose(problem)
        if answer is None or (isinstance(answer, ResultData) and answer.objective is None):
            return None
        proposal = (
            answer if isinstance(answer, Proposal) else self._at(self._state(answer), problem)
        )
        if len(proposal.cuts) != len(problem.cuts) or not np.array_equal(
            proposal.cuts.key, problem.cuts.key
        ):
            proposal = replace(proposal, cuts=problem.cuts, multipliers=np.zeros(len(problem.cuts)))
        if not self._exact.is_feasible(proposal.x):
            return replace(proposal, is_exact=False)
        # Only the exact master's own optimum has prices that are true of the whole problem.
        return replace(
            proposal, is_exact=True, prices=None, cost=self._exact.model.objective(proposal.x)
        )

    def _state(self, answer: Any) -> Floats:
        state = answer.state if isinstance(answer, ResultData) else answer
        if not isinstance(state, Mapping):
            raise InputError(
                f"The master '{self.name}' must return what problem.solve does, a Result, a state "
                f"or None, not a {type(answer).__name__}."
            )
        circuit = self._exact.model.circuit
        return state_of(circuit, state_point(circuit.network, self.name, state))

    def _at(self, x: Floats, problem: MasterProblem) -> Proposal:
        model = self._exact.model
        cost = model.objective(x)
        expected = cost + problem.price * problem.cuts.violation(x[model.circuit.set_points])
        actions = {} if problem.centre is None else problem.centre.evaluation.actions
        no_multipliers = np.zeros(len(problem.cuts))
        return Proposal(x, cost, expected, None, problem.cuts, no_multipliers, actions=actions)
