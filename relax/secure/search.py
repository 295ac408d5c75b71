"""Search for the cheapest secure dispatch, from the optimum of the intact grid."""

from __future__ import annotations

from collections.abc import Callable, Mapping, MutableMapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from relax.arrays import Floats, Ints
from relax.circuit.expansion import expand
from relax.contingency.evaluation import ContingencyEvaluator, Evaluation
from relax.contingency.filters import ContingencyFilter
from relax.contingency.solver import OutageSolver
from relax.network.corrective import Corrective
from relax.nonlinear.intact import ExactModel
from relax.run.context import Run
from relax.run.settings import part_name
from relax.secure.cuts.protocol import CutGenerator
from relax.secure.filtering import solve_filtered
from relax.secure.loop import Loop
from relax.secure.masters.exact import ExactMaster
from relax.secure.masters.registry import Masters
from relax.secure.methods.registry import Method
from relax.secure.rounding import improve_on_steps, round_secure
from relax.secure.rounds import Round
from relax.secure.trial import Proposal, Trial

if TYPE_CHECKING:
    from relax.convex.security.subnetwork import Unsecurable
    from relax.intact.convex import Relaxed


@dataclass(frozen=True, eq=False)
class Found:
    """What a search ends with.

    Attributes:
        best: None if the discrete controls found no feasible steps.
        leaders: The best few exact points that it met, whether or not they are on their steps.
        importance: How much each outage shaped it.
        regions: For the compressed method: the rows of the buses that each outage kept.
        unsecurable: What was proved about some outages on the way.
    """

    best: Trial | None
    status: str
    leaders: list[Trial]
    importance: Floats
    regions: dict[int, Ints]
    unsecurable: dict[int, Unsecurable] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class SecureSearch:
    """The choices that a search is made with.

    Attributes:
        solved: The relaxations of the intact grid that the masters may use.
        report: Called after each round, with the best point so far.
        checked: Returns the objective of a point as the checker counts it.
        observe: Called with every trial.
    """

    run: Run
    start: Proposal
    method: Method
    chosen: ContingencyFilter | None
    solved: Mapping[Any, Relaxed]
    report: Callable[[Round, Trial | None], None]
    checked: Callable[[Trial], float]
    observe: Callable[[Trial], None] = lambda trial: None
    known: MutableMapping[Proposal, Evaluation] = field(default_factory=WeakKeyDictionary)

    def find(self, evaluator: ContingencyEvaluator, model: ExactModel) -> Found:
        """Search, and see that corrective controls leave the answer no dearer than none do."""
        loop = self.loop(evaluator, model, self.method.cut_generator(evaluator), self.report)
        exact = loop.masters.exact
        found = self._search(loop, self.start)
        # Without those controls other outages would be set aside, so the two do not compare.
        if len(evaluator.active) < len(evaluator.outages) or not self._may_be_beaten(found):
            return found
        self.run.progress.stage("searching again without corrective controls, to compare")
        preventive = self._preventive(evaluator, model)
        if preventive is None:
            return found
        with self.run.clock.overtime():
            rival = loop.restart(evaluator.active, preventive.proposal)
        if found.best and self.checked(found.best) <= self.checked(rival):
            return found
        loop.announce(exact, rival)
        best = min((rival, improve_on_steps(loop, exact, rival)), key=self.checked)
        return replace(found, best=best, leaders=loop.leaders)

    def loop(
        self,
        evaluator: ContingencyEvaluator,
        model: ExactModel,
        generator: CutGenerator,
        report: Callable[[Round, Trial | None], None] = lambda played, best: None,
    ) -> Loop:
        """Return a new loop, which solves no outage again where another of this search has."""
        exact = ExactMaster(model, evaluator, evaluator.solver.pricing.price, self.run.is_feasible)
        masters = Masters(self.run, exact, self.solved)
        return Loop(evaluator, masters, generator, report, self.observe, self.known)

    def _search(self, loop: Loop, start: Proposal) -> Found:
        run = self.run
        run.progress.stage(f"rounds of the {part_name(self.method)} method")
        best, status = solve_filtered(loop, start, self.method, self.chosen)
        rounded: Trial | None = best
        if run.circuit.steps.any():
            run.progress.stage("rounding the discrete controls")
            rounded = round_secure(loop, loop.masters.exact, best)
        return Found(rounded, status, loop.leaders, loop.importance, loop.regions)

    def _may_be_beaten(self, found: Found) -> bool:
        """Say whether corrective controls were used, and there is time and room to do better."""
        if not self.run.settings.corrective or self.run.clock.remaining <= 0:
            return False
        is_optimum = self.start.prices is not None and found.best is not None
        return not (is_optimum and found.best and found.best.penalised_objective <= self.start.cost)

    def _preventive(self, evaluator: ContingencyEvaluator, model: ExactModel) -> Trial | None:
        """Return the answer that the same run gives with no corrective controls."""
        solver = evaluator.solver
        circuit = expand(replace(self.run.network, corrective=Corrective()))
        engine = "batched" if solver.batched else "plain"
        plain = OutageSolver(
            circuit, solver.outages, solver.policy, engine, solver.penalty, solver.settings
        )
        with evaluator.workers.with_resident(plain) as workers:
            fixed = ContingencyEvaluator(workers, evaluator.tick, evaluator.settings)
            loop = replace(self, observe=lambda trial: None).loop(
                fixed,
                ExactModel(model.circuit, model.soft),
                self.method.cut_generator(fixed),
                lambda own, _: self.report(replace(own, master="preventive", accepted=False), None),
            )
            best = self._search(loop, replace(self.start, actions={})).best
            if best is None:
                return None
            # GO's shunts and mismatches move even so, and the corrective controls are numbered
            # anew.
            actions = {
                k: solver.controls.action_like(plain.controls, action)
                for k, action in best.evaluation.actions.items()
            }
            return replace(best, proposal=replace(best.proposal, actions=actions))
