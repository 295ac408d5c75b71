"""See that corrective controls leave the answer no dearer than none do."""

from dataclasses import dataclass, replace

from relax.circuit.expansion import expand
from relax.contingency.evaluation import ContingencyEvaluator
from relax.contingency.solver import OutageSolver
from relax.network.corrective import Corrective
from relax.nonlinear.steps import held_on_steps
from relax.secure.descent import Descent
from relax.secure.problem import SecureProblem, Trial
from relax.secure.proposal import Proposal
from relax.secure.search import Outcome, Search, Stage
from relax.secure.stages.rounded import polished_on_steps


@dataclass(frozen=True)
class Preventive:
    """Runs another stage with the corrective controls and without, and keeps the better point."""

    inner: Stage
    polish: Descent

    def describe(self) -> list[str]:
        """Return what it does."""
        text = "Search again without corrective controls, and go on from there if that is cheaper."
        return [*self.inner.describe(), text]

    def run(self, search: Search, start: Trial) -> Outcome:
        """Return the point that the checker finds cheaper."""
        outcome = self.inner.run(search, start)
        if search.run.budget.stop or not _may_lose(start, outcome):
            return outcome
        search.run.progress.stage("searching again without corrective controls, to compare")
        if (proposal := self._without_controls(search, start)) is None:
            return outcome
        with search.run.clock.overtime():
            rival = search.evaluate(start.problem, proposal)
        if not outcome.is_off_steps and search.checked(outcome.best) <= search.checked(rival):
            return outcome
        rival = search.announce(rival.holding(held_on_steps(search.masters.circuit, proposal.x)))
        polished = rival.or_better(polished_on_steps(search, self.polish, rival))
        return Outcome(min((rival, polished), key=search.checked), outcome.stop)

    def _without_controls(self, search: Search, start: Trial) -> Proposal | None:
        """Return the answer that the same run gives with no corrective controls."""
        evaluator = start.problem.evaluator
        solver = evaluator.solver
        circuit = expand(replace(search.run.network, corrective=Corrective()))
        engine = "batched" if solver.batched else "plain"
        plain = OutageSolver(
            circuit, solver.outages, solver.policy, engine, solver.penalty, solver.settings
        )
        with evaluator.workers.with_resident(plain) as workers:
            fixed = ContingencyEvaluator(workers, evaluator.tick, evaluator.settings)
            other = search.aside(
                search.new_generator(fixed),
                masters=search.masters.for_outages(fixed),
                report=lambda step: search.report(
                    replace(step, master="preventive", accepted=False)
                ),
                observe=lambda trial: None,
            )
            problem = SecureProblem.of(fixed, start.problem.checkpoint)
            first = other.evaluate(problem, replace(start.proposal, actions={}))
            outcome = self.inner.run(other, first)
        # GO's shunts and mismatches move even so, and the corrective controls are numbered anew.
        actions = {
            k: solver.controls.action_like(plain.controls, action)
            for k, action in outcome.best.evaluation.actions.items()
        }
        return None if outcome.is_off_steps else replace(outcome.best.proposal, actions=actions)


def _may_lose(start: Trial, outcome: Outcome) -> bool:
    """Say whether the two searches compare, and security has cost anything."""
    # Without the controls other outages would be set aside.
    if len(start.problem.outages) < len(start.problem.evaluator.outages):
        return False
    if start.proposal.prices is None or outcome.is_off_steps:
        return True
    return outcome.best.penalised_objective > start.proposal.cost
