"""Prove what a secure result claims: its bounds, and which outages no dispatch secures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from relax.arrays import Floats
from relax.bounds.candidates import binding
from relax.bounds.checked_points import Evaluated, secure_guard
from relax.bounds.intact import intact_bound, proven_relaxation
from relax.bounds.plan import ProofPlan
from relax.bounds.task import Task
from relax.bounds.unsecurable import with_proofs
from relax.contingency.evaluation import ContingencyEvaluator
from relax.convex.guard import Guard
from relax.convex.security.problem import delta_condition
from relax.convex.security.subnetwork import Unsecurable
from relax.defaults import SECURE_TOLERANCE
from relax.intact import convex
from relax.report.result import Result
from relax.results.certificate import Bound
from relax.results.claims import Claims
from relax.results.kept import kept_outages
from relax.results.stops import Stop
from relax.run.context import Run


@dataclass(frozen=True, eq=False)
class Findings:
    """What a search hands to the provers.

    Attributes:
        best, leaders, first: The dispatch, the best few exact points that it met, and its start.
        importance: How much each outage shaped it.
        prices: The multipliers of the balances at the dispatch, or else at the start.
        intact_optimum: The cost of the exact optimum without outages, if it started there.
        unsecurable: What was proved about some outages on the way.
    """

    best: Evaluated
    leaders: Sequence[Evaluated]
    first: Evaluated
    importance: Floats
    prices: Floats | None
    intact_optimum: float | None
    unsecurable: dict[int, Unsecurable] = field(default_factory=dict)

    def guard(self, run: Run, evaluator: ContingencyEvaluator) -> Guard:
        """Return the guard that tests each proof on those points."""
        objective = self.best.penalised_objective
        most = objective + run.settings.proof.guard_margin * abs(objective)
        near = [
            leader
            for leader in self.leaders
            if leader.evaluation is not self.best.evaluation and leader.penalised_objective <= most
        ]
        return secure_guard(run, evaluator, [self.best, *near], [self.first])


@dataclass(frozen=True)
class ClaimsPlan:
    """All that is to be proved.

    Attributes:
        unsecurable_forms: The relaxations that test an outage for being unsecurable, in turn.
        bound: The work on the lower bound. None if no bound is wanted.
        users_bound: That with a user's relaxation, which gives a conditional bound.
    """

    unsecurable_forms: tuple[str, ...]
    bound: ProofPlan | None = None
    users_bound: ProofPlan | None = None

    def describe(self) -> list[str]:
        """Return a sentence for each step."""
        forms = " and then ".join(form.upper() for form in self.unsecurable_forms)
        steps = [f"Test the outages that are not secure for being unsecurable, by {forms}."]
        steps += self.bound.describe() if self.bound else []
        return steps + ["Do so again with the user's relaxation."] * bool(self.users_bound)

    def run(
        self,
        run: Run,
        evaluator: ContingencyEvaluator,
        findings: Findings,
        guard: Guard,
        checked: Result,
        intact: Bound,
        report: Callable[[float, int, int], None],
    ) -> Claims:
        """Return the claims about a dispatch that the checker has examined."""
        assert checked.objective is not None and checked.cost is not None
        table, outage_proofs = with_proofs(
            run,
            evaluator,
            checked.contingencies,
            self.unsecurable_forms,
            guard,
            findings.unsecurable,
        )
        claims = Claims(table, proofs={"outages": outage_proofs})
        if self.bound is None or intact.number is None:
            return claims

        point = findings.best.evaluation
        kept = kept_outages(table)
        least_penalty = kept["least_penalty"].reindex(table.index, fill_value=0.0)
        may_be_secure = not kept["unsecurable"].any()
        task = Task(
            run=run,
            evaluator=evaluator,
            guard=guard,
            relaxation=proven_relaxation(run),
            intact_bound=intact,
            objective=checked.objective,
            cost=checked.cost,
            is_secure=bool(checked.ac_feasible and (kept["status"] == "secure").all()),
            least_penalty=least_penalty.to_numpy(),
            outages=point.outages,
            binding=binding(evaluator, point, findings.importance + point.violation),
            dispatch=point.base,
            prices=findings.prices,
            intact_optimum=findings.intact_optimum,
            tolerance=SECURE_TOLERANCE if may_be_secure and not run.has_go_objective else 0.0,
            report=report,
        )
        claims = _with_bounds(claims, self.bound, task, may_be_secure)
        if self.users_bound and not run.clock.interrupted:
            claims = replace(claims, conditional_bound=_users_bound(self.users_bound, task))
        return claims


def _with_bounds(claims: Claims, plan: ProofPlan, task: Task, may_be_secure: bool) -> Claims:
    run = task.run
    proving, conditional = plan.run(task)
    stop = run.budget.ending if proving.is_open else None
    if plan.target and stop:
        run.notes.append(f"The target gap of {plan.target.gap:g} % was not reached.")
    elif stop is not Stop.TIME_LIMIT:
        if stop is Stop.WORK_LIMIT:
            run.notes.append("The bound had its usual share of work. A target gap gives it more.")
        stop = None
    if proving.outages_used:
        run.notes.append(
            f"The lower bound uses the relaxed states of {proving.outages_used} of the outages."
        )
    claims = replace(claims, lower_bound=proving.bound, stop=stop)
    if may_be_secure:
        proofs = claims.proofs | {"secure_cost_bound": proving.secure_bound.proof}
        claims = replace(claims, secure_cost_bound=proving.secure_bound.number, proofs=proofs)
    if conditional is None or plan.conditional is None:
        return claims
    stated = {"value": conditional.value, "condition": delta_condition(*plan.conditional.reach_mw)}
    proofs = claims.proofs | {"conditional_bound": conditional.proof}
    return replace(claims, conditional_bound=stated, proofs=proofs)


def _users_bound(plan: ProofPlan, task: Task) -> dict[str, Any] | None:
    """Return what a user's relaxation gives, unless it excludes a checked point."""
    run = task.run
    relaxation = convex.relaxation_of(run, run.settings.bound)
    intact = intact_bound(run, task.evaluator, relaxation, task.guard)
    if intact.number is None:
        return None
    task = replace(task, relaxation=relaxation, intact_bound=intact, report=lambda *step: None)
    return convex.as_conditional(relaxation, plan.run(task)[0].bound)
