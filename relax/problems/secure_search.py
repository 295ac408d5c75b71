"""Search for the cheapest secure dispatch, from the optimum of the intact grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

from relax.arrays import Floats, Ints
from relax.benders.compressed import solve_compressed
from relax.benders.exact import ExactMaster
from relax.benders.filtered import Search, solve_filtered
from relax.benders.kept import solve_keeping_cuts
from relax.benders.loop import Loop, Master, Proposal, Round, Trial
from relax.benders.methods import solve_benders, solve_direct
from relax.benders.ptdf import solve_ptdf
from relax.benders.rounding import improve_on_steps, round_secure
from relax.network.circuit import Circuit
from relax.network.corrective import Corrective
from relax.network.expansion import expand
from relax.nonlinear.intact import ExactModel
from relax.problems.run import Run
from relax.security.assessment import Assessor
from relax.security.filters import Filter
from relax.security.solver import OutageSolver

if TYPE_CHECKING:
    from relax.convex.model import ConvexModel

_STAGES = {"direct": "all outages in one model", "benders": "Benders rounds"}


@dataclass(frozen=True, eq=False)
class Found:
    """What a search ends with.

    Attributes:
        best: None if the discrete controls found no feasible steps.
        leaders: The best few exact points that it met, whether or not they are on their steps.
        importance: How much each outage shaped it.
        regions: For the compressed method: the rows of the buses that each outage kept.
    """

    best: Trial | None
    status: str
    leaders: list[Trial]
    importance: Floats
    regions: dict[int, Ints]


@dataclass(frozen=True, eq=False)
class SecureSearch:
    """The choices that a search is made with.

    Attributes:
        circuit: The intact state that the masters are about.
        guide: The model of the relaxed master, if there is one.
        is_warm: The start comes from an earlier run.
        report: Called after each round, with the best point so far.
        checked: Returns the objective of a point as the checker counts it.
    """

    run: Run
    circuit: Circuit
    start: Proposal
    chosen: Filter
    guide: ConvexModel | None
    is_warm: bool
    report: Callable[[Round, Trial | None], None]
    checked: Callable[[Trial], float]

    def find(self, assessor: Assessor, model: ExactModel) -> Found:
        """Search, and see that corrective controls leave the answer no dearer than none do."""
        loop = self._loop(assessor, self.report)
        exact = ExactMaster(model, assessor, loop.price, self.run.is_feasible)
        found = self._search(loop, exact, self.start)
        if not self._may_be_beaten(found):
            return found
        self.run.progress.stage("searching again without corrective controls, to compare")
        preventive = self._preventive(assessor, model)
        if preventive is None:
            return found
        with self.run.clock.overtime():
            rival = loop.restart(assessor.active, preventive.proposal)
        if found.best and self.checked(found.best) <= self.checked(rival):
            return found
        loop.announce(exact, rival)
        best = min((rival, improve_on_steps(loop, exact, rival)), key=self.checked)
        return replace(found, best=best, leaders=loop.leaders)

    def _loop(self, assessor: Assessor, report: Callable[[Round, Trial | None], None]) -> Loop:
        loop = Loop(assessor, assessor.solver.pricing.price, lambda own: report(own, loop.best))
        return loop

    def _search(self, loop: Loop, exact: ExactMaster, start: Proposal) -> Found:
        run = self.run
        regions: dict[int, Ints] = {}
        run.progress.stage(_STAGES.get(run.options["method"], "rounds"))
        method = self._method(loop, exact, regions)
        best, status = solve_filtered(loop, exact, start, method, self.chosen)
        rounded: Trial | None = best
        if run.circuit.steps.any():
            run.progress.stage("rounding the discrete controls")
            rounded = round_secure(loop, exact, best)
        return Found(rounded, status, loop.leaders, loop.importance, regions)

    def _method(self, loop: Loop, exact: ExactMaster, regions: dict[int, Ints]) -> Search:
        options = self.run.options
        guide: Master | None = None
        if self.guide is not None:
            from relax.benders.relaxed import RelaxedMaster
            from relax.problems.convex_opf import solver_of

            solver = solver_of(self.run)
            guide = RelaxedMaster(self.guide, exact.model, loop.assessor, loop.price, solver)
        benders = (
            solve_keeping_cuts
            if options["cuts"] == "keep"
            else partial(solve_benders, is_warm=self.is_warm)
        )
        searches: dict[str, Search] = {
            "benders": partial(benders, relaxed=guide),
            "direct": solve_direct,
            "ptdf": partial(solve_ptdf, ranking=options["ranking"]),
            "compressed": partial(
                solve_compressed, regions=regions, compressing=options["compress"]
            ),
        }
        return searches[options["method"]]

    def _may_be_beaten(self, found: Found) -> bool:
        """Say whether corrective controls were used, and there is time and room to do better."""
        if not self.run.options["corrective"] or self.run.clock.remaining <= 0:
            return False
        is_optimum = self.start.prices is not None and found.best is not None
        return not (is_optimum and found.best and found.best.merit <= self.start.cost)

    def _preventive(self, assessor: Assessor, model: ExactModel) -> Trial | None:
        """Return the answer that the same run gives with no corrective controls."""
        solver = assessor.solver
        circuit = expand(replace(self.run.network, corrective=Corrective()))
        engine = "batched" if solver.batched else "plain"
        plain = OutageSolver(circuit, solver.outages, solver.policy, engine, solver.penalty)
        with assessor.workers.with_resident(plain) as workers:
            loop = self._loop(
                Assessor(workers, assessor.tick),
                lambda own, _: self.report(replace(own, master="preventive", accepted=False), None),
            )
            fresh = ExactModel(self.circuit, model.soft)
            exact = ExactMaster(fresh, loop.assessor, loop.price, self.run.is_feasible)
            best = self._search(loop, exact, replace(self.start, moves={})).best
            if best is None:
                return None
            # GO's shunts and mismatches move even so, and the corrective levers are numbered anew.
            moves = {
                k: solver.levers.move_like(plain.levers, move)
                for k, move in best.assessment.moves.items()
            }
            return replace(best, proposal=replace(best.proposal, moves=moves))
