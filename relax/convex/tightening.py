"""Raise the bound of the intact grid by narrowing the ranges of its loosest branches.

See :mod:`relax.convex.narrowing` for why this is a proof. A cutoff at the wanted bound, and not at
the best known cost, keeps the set below it thin and so the ranges narrow.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import numpy as np

from relax.circuit.circuit import Circuit
from relax.convex.builder import value
from relax.convex.exact import ExactPoint
from relax.convex.flow_ranges import FlowRanges, LooseBranches, branch_looseness
from relax.convex.guard import Guard, UnsoundError, report_fault
from relax.convex.model import ConvexModel
from relax.convex.narrowing import Assumed, Built, Prover, Step, final_bound, replay
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.solver import ROUGH, Solver
from relax.results.certificate import NO_BOUND, Bound
from relax.run.clock import Clock

#: Few branches a round is best: each round's cuts narrow the next round's ranges.
_BRANCHES_PER_ROUND = 3


class IntactRanges:
    """The relaxed optimal power flow, with the ranges that hold below a cutoff."""

    outages = ()

    def __init__(self, circuit: Circuit, cutoff: float) -> None:
        self.cutoff = cutoff
        self.flows = FlowRanges(circuit)
        self._latest: tuple[Relaxation, Built] | None = None

    @property
    def is_empty(self) -> bool:
        """Whether the ranges contradict one another."""
        return self.flows.interval.is_empty

    def build(self, relaxation: Relaxation) -> Built:
        """Return the model. It is the same object until a range changes."""
        if self._latest is None or self._latest[0] != relaxation:
            convex = ConvexModel.of(self.flows.narrowed_circuit(), relaxation)
            self.flows.add_cuts(convex.model, convex.formulation)
            built = Built(convex.model, convex.cost, convex.costs.scale, {None: convex.formulation})
            self._latest = relaxation, built
        return self._latest[1]

    def prepare(self, step: Step) -> Built:
        """Return the model, with the cones of the step's branches as the quantities to narrow."""
        built = self.build(step.relaxation)
        built.wanted = [self.flows.wanted(built.formulations[None], np.array(step.branches, int))]
        return built

    def conclude(self, step: Step) -> None:
        """Give the step's branches cuts from now on."""
        self.flows.probed[list(step.branches)] = True
        self._latest = None

    def assuming(self, assumed: Assumed) -> Self:
        """Return the same ranges, as the intact grid has no balancing signal."""
        return self

    def obeys(self, point: ExactPoint, assumed: Assumed) -> bool:
        """Return True, as there is nothing to assume."""
        return True


def tighten(
    circuit: Circuit,
    relaxation: Relaxation,
    cutoff: float,
    guard: Guard,
    solver: Solver,
    clock: Clock,
    workers: int,
    report: Callable[[float], None],
) -> Bound:
    """Return a proven bound of at most ``cutoff``, in $/h. It is -inf if time allowed none.

    Args:
        report: Called with the bound after each round.
    """
    prover = Prover(partial(IntactRanges, circuit), cutoff, guard, solver, clock, workers)
    loose = LooseBranches(_BRANCHES_PER_ROUND, 0.0)
    best = NO_BOUND
    try:
        while clock.remaining > 0 or prover.ranges.is_empty:
            problem = prover.problem(relaxation, {})
            answer = prover.run(problem)
            bound, proof = prover.accept(problem, answer)
            if bound > best.value:
                steps = {"kind": "tightening", "cutoff": cutoff, "steps": list(prover.steps)}
                best = Bound(bound, steps | proof)
            report(best.value)
            if bound >= cutoff or not (problem.built and answer and answer.status == "solved"):
                break
            rows = loose.choose(branch_looseness(problem.built.formulations[None]))
            if not rows:
                break
            # The relaxation's own optimum is in the set, so an edge that it touches cannot move.
            step = Step("branches", relaxation, branches=rows)
            prover.narrow(step, 6 * len(rows), lambda probes: value(probes.quantities), **ROUGH)
    except UnsoundError as error:
        report_fault(guard.notes, "A round of bound tightening", error)
    return best


def tightened_bound(circuit: Circuit, proof: Mapping[str, Any]) -> float:
    """Return what a certificate from :func:`tighten` proves, in $/h. No solver is used."""
    ranges = IntactRanges(circuit, proof["cutoff"])
    replay(ranges, proof["steps"])
    return final_bound(ranges, proof)
