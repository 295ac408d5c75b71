"""The problem that a search minimises, and a point of it."""

from __future__ import annotations

from collections.abc import MutableMapping
from dataclasses import dataclass, field, replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from relax.arrays import Floats, Ints
from relax.circuit.corrective_controls import CorrectiveActions
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation
from relax.contingency.witness import LeastViolation
from relax.defaults import SECURE_TOLERANCE
from relax.nonlinear.intact import Held
from relax.run.checkpoint import NO_CHECKPOINT, Checkpoint
from relax.secure.proposal import Proposal


@dataclass(frozen=True, eq=False)
class SecureProblem:
    """Minimise ``cost + price·Σ w_k·v_k`` over the intact state and the corrective actions.

    ``v_k`` is the violation of outage ``k`` in per unit, and ``price`` is in $/h per unit.

    Attributes:
        outages: The positions of those in the sum.
        weights: ``w``, for every outage of the list. Only renewed cuts heed it.
        held: The discrete controls that are fixed.
        passive: The outages for which a master starts no corrective action.
    """

    evaluator: ContingencyEvaluator
    outages: Ints
    weights: Floats
    held: Held = field(default_factory=dict)
    passive: Ints = field(default_factory=lambda: np.zeros(0, int))
    checkpoint: Checkpoint = NO_CHECKPOINT
    #: Shared with the problems that are made from this one, so that no outage is solved twice.
    _solved: MutableMapping[Proposal, Evaluation] = field(default_factory=WeakKeyDictionary)

    @classmethod
    def of(
        cls, evaluator: ContingencyEvaluator, checkpoint: Checkpoint = NO_CHECKPOINT
    ) -> SecureProblem:
        """Return the problem with every outage at its full weight."""
        count = len(evaluator.outages)
        return cls(evaluator, np.arange(count), np.ones(count), checkpoint=checkpoint)

    @property
    def price(self) -> float:
        """The penalty, in $/h per unit of violation."""
        return self.evaluator.solver.pricing.price

    def only(self, outages: Ints) -> SecureProblem:
        """Return the problem with these outages in place of its own."""
        return replace(self, outages=outages)

    def weighted(self, weights: Floats) -> SecureProblem:
        """Return the problem with other weights."""
        return replace(self, weights=weights)

    def holding(self, held: Held) -> SecureProblem:
        """Return the problem with these controls fixed, and no others."""
        return replace(self, held=held)

    def evaluate(
        self, proposal: Proposal, stoppable: bool = False, most_failures: float = np.inf
    ) -> Trial:
        """Solve the outages at a proposal. The options are those of the evaluator."""
        known = self._solved.get(proposal)
        missing = self.outages if known is None else np.setdiff1d(self.outages, known.outages)
        if known is None or missing.size:
            x = proposal.x
            new = self.checkpoint.remembered(
                (x, proposal.actions, missing, len(self.evaluator.solver.controls)),
                partial(
                    self.evaluator.evaluate, x, stoppable, proposal.actions, most_failures, missing
                ),
                (Evaluation, LeastViolation),
                _is_dear,
            )
            known = new if known is None else known.joined(new)
            # Past the time limit, an outage with no power flow is given no subproblem.
            if self.evaluator.clock.remaining > 0:
                self._solved[proposal] = known
        point = known if len(known.outages) == len(self.outages) else known.only(self.outages)
        violation = self.evaluator.weighted_violation(point, self.weights)
        return Trial(proposal, point, proposal.cost + self.price * violation, self)

    def unpriced(self, proposal: Proposal) -> Proposal:
        """Return another problem's solution as a mere point. No outage is solved again for it."""
        point = Proposal.at(
            self.evaluator.intact, proposal.x, proposal.cost, actions=proposal.actions
        )
        if (known := self._solved.get(proposal)) is not None:
            self._solved[point] = known
        return point

    def with_actions(self, trial: Trial, actions: CorrectiveActions) -> Trial:
        """Return a point with other actions. Only the outages that they change are solved."""
        before = trial.evaluation.actions
        changed = [
            k
            for k in {*before, *actions}
            if not np.array_equal(before.get(k, ()), actions.get(k, ()))
        ]
        proposal = replace(trial.proposal, actions=actions)
        same = np.setdiff1d(trial.evaluation.outages, changed).astype(int)
        self._solved[proposal] = trial.evaluation.only(same)
        return self.evaluate(proposal)


@dataclass(frozen=True, eq=False)
class Trial:
    """A proposal with the outages of a problem evaluated, and its objective there in $/h."""

    proposal: Proposal
    evaluation: Evaluation
    penalised_objective: float
    problem: SecureProblem

    @property
    def insecure(self) -> Ints:
        """The outages that it does not secure."""
        return self.evaluation.beyond(SECURE_TOLERANCE)

    @property
    def is_settled(self) -> bool:
        """Whether it is the intact grid's optimum, and no outage has anything against it."""
        return self.proposal.is_intact_optimum and self.penalised_objective == self.proposal.cost

    def holding(self, held: Held) -> Trial:
        """Return the point as one of the problem with some controls fixed."""
        return replace(self, problem=self.problem.holding(held))

    def or_better(self, other: Trial | None) -> Trial:
        """Return the other one if its objective is lower."""
        return other if other and other.penalised_objective < self.penalised_objective else self


def _is_dear(point: Evaluation) -> bool:
    """Only a small sweep keeps all of its states, and solving those is quicker than saving them."""
    return bool(point.unsolved) or len(point.states) < len(point.outages)
