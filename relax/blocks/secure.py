"""The relaxed security-constrained problem as a block.

Its violations and its signals Δ need ranges. They are those that hold for every solution that is
no dearer than one checked dispatch, so its optimum is a bound on the whole problem.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from relax.blocks.intact import Block
from relax.blocks.outage import OutageBlock
from relax.bounds.candidates import can_relax
from relax.bounds.checked_points import secure_guard
from relax.bounds.intact import intact_bound
from relax.bounds.states import StateProof
from relax.contingency.earlier import actions_at, dispatch_of
from relax.contingency.evaluation import ContingencyEvaluator
from relax.convex.guard import UnsoundError, report_fault
from relax.convex.model import ConvexModel
from relax.convex.relaxations.registry import describe, is_proven, label_of
from relax.convex.solvers.answer import Answer
from relax.errors import InputError, listing, require_positive
from relax.intact.checked_points import checked_state
from relax.intact.convex import relaxation_of
from relax.report.result import Result
from relax.results.certificate import NO_BOUND, Bound
from relax.results.schema import make_table
from relax.run.budget import Budget
from relax.run.clock import Clock
from relax.run.context import Run
from relax.secure.problem import SecureProblem, Trial
from relax.secure.proposal import Proposal


class SecureBlock(Block):
    """A :class:`Block` with a relaxed state for each contingency.

    Attributes:
        cutoff: In $/h. Only the solutions below it are covered, so no bound can be higher.
    """

    def __init__(self, run: Run, names: Sequence[str], proof: StateProof, intact: Bound) -> None:
        ranges = proof.ranges
        built, states, cost = ranges.assemble(ranges.outages, proof.relaxation)
        formulation = states[None].formulation
        super().__init__(
            run, ConvexModel(proof.relaxation, built.model, formulation, ranges.costs, cost)
        )
        self._names = names
        self._proof = proof
        self._intact = intact
        self._goal = built.objective
        self.objective = built.objective * built.scale
        self.cutoff = proof.cutoff
        price = ranges.controls.pricing.price
        self.states = {
            names[k]: OutageBlock(states[k], own.agc, price) for k, own in ranges.outages.items()
        }

    def tighten(self, rounds: int = 1, *, time_limit: float | None = None) -> SecureBlock:
        """Return a block in which the ranges of Δ, set points, flows and controls are narrowed.

        The hull of a rule shrinks with its ranges, and each edge takes one solve. The new block has
        variables of its own, so constraints are added after this.
        """
        if self.added:
            raise InputError("The tightened block has new variables. Tighten first, and add after.")
        if not isinstance(rounds, int) or rounds < 1:
            raise InputError(f"rounds must be a whole number of at least 1, not {rounds}.")
        if time_limit is not None:
            require_positive("The time limit", time_limit)
        proof = self._proof.fork(Budget(Clock(time_limit)))
        try:
            for _ in range(rounds):
                proof.solve()
                proof.tighten()
            proof.problem({})
        except UnsoundError as error:
            report_fault(self._run.notes, "The tightening", error, is_proven(proof.relaxation))
            return self
        return SecureBlock(self._run, self._names, proof, self._intact).without(*self._omitted)

    def _unsolved(self, answer: Answer, is_own_problem: bool) -> Result:
        if answer.status != "infeasible":
            return super()._unsolved(answer, is_own_problem=False)
        message = (
            f"The model has no point. It covers only the solutions below {self.cutoff:.8g}, so "
            "there may be more costly ones."
        )
        return self._run.result("failed", message=message)

    def _bound(self, answer: Answer, is_valid: bool) -> Bound:
        if answer.bound is None or answer.dual is None:
            return NO_BOUND
        proof = self._proof
        bound = min(answer.bound * proof.ranges.costs.scale, self.cutoff)
        guard = proof.prover.guard
        outages = proof.ranges.outages
        try:
            guard.require_above(bound, guard.points(outages) if is_valid else [], outages)
        except UnsoundError as error:
            report_fault(self._run.notes, "The bound", error, is_proven(proof.relaxation))
            return NO_BOUND
        solve = {
            "relaxation": describe(proof.relaxation),
            "dual": answer.dual.to_data(),
            "omitted": list(self._omitted),
        }
        intact = {"value": self._intact.value, "proof": self._intact.proof}
        states = proof.with_steps({"proof": solve})
        return Bound(bound, {"kind": "block", "floor": intact, "states": states})

    def _tightness(self, x: Any) -> dict[str, Any] | None:
        states = [own.tightness_row(name) for name, own in self.states.items()]
        units = [row for name, own in self.states.items() for row in own.agc_rows(name)]
        tightness = super()._tightness(x) or {}
        distance = max((row["distance_mw"] for row in units), default=0.0)
        verdict = (
            f"Intact state: {tightness['verdict']} After outages, a unit is up to {distance:.3g} "
            "MW from its AGC rule."
        )
        return tightness | {
            "exact": False,
            "verdict": verdict,
            "states": make_table("states", states, tightness=True),
            "agc": make_table("agc", units, tightness=True),
        }


def secure_block(run: Run, evaluator: ContingencyEvaluator, dispatch: Result) -> SecureBlock:
    """Give each outage a relaxed state, with the ranges that a checked dispatch allows."""
    trial = _evaluated(run, evaluator, dispatch)
    guard = secure_guard(run, evaluator, [trial])
    relaxation = relaxation_of(run, run.settings.form)
    intact = intact_bound(run, evaluator, relaxation, guard)
    if intact.number is None:
        raise InputError(
            f"The {label_of(relaxation)} gives no bound on the intact grid, which the ranges of "
            f"the outage states rest on. {' '.join(run.notes[-1:])}"
        )
    cutoff = trial.penalised_objective + 2 * guard.margin(trial.penalised_objective)
    proof = StateProof.of(run, evaluator, relaxation, guard, cutoff, intact.value)
    names = [outage.name for outage in evaluator.outages]
    splitting = [name for k, name in enumerate(names) if not can_relax(evaluator, k)]
    if splitting:
        run.notes.append(
            "Under GO's objective an outage that splits the grid has no state: "
            f"{listing(splitting)}."
        )
    for k, name in enumerate(names):
        try:
            if name not in splitting:
                proof.add(k)
        except UnsoundError as error:
            report_fault(run.notes, f"The relaxed state after {name}", error, is_proven(relaxation))
    return SecureBlock(run, names, proof, intact)


def _evaluated(run: Run, evaluator: ContingencyEvaluator, dispatch: Result) -> Trial:
    if dispatch.objective is None:
        raise InputError(
            f"The relaxed problem needs a dispatch to take its ranges from. {dispatch.message}"
        )
    x = dispatch_of(run, dispatch)
    state = checked_state(run, run.read(x, steps=False))
    if state is None:
        raise InputError("The dispatch that is given as 'at' is not feasible in the intact grid.")
    actions = actions_at(dispatch, evaluator.solver)
    proposal = Proposal.at(run.circuit, x, state.charge, actions=actions)
    return SecureProblem.of(evaluator).evaluate(proposal)
