"""Raise the bound of the intact grid by narrowing the ranges of its loosest branches.

See :mod:`relax.convex.narrowing` for why this is a proof. A cutoff at the wanted bound, and not at
the best known cost, keeps the set below it thin and so the ranges narrow.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from relax.arrays import Floats
from relax.circuit.circuit import Circuit
from relax.circuit.costs import Costs
from relax.convex.builder import value
from relax.convex.exact import ExactPoint
from relax.convex.flow_ranges import FlowRanges, LooseBranches, branch_looseness
from relax.convex.guard import UnsoundError, report_fault
from relax.convex.model import ConvexModel
from relax.convex.narrowing import Assumed, Built, Prover, Step, final_bound, replay
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.solver import ROUGH
from relax.results.certificate import NO_BOUND, Bound
from relax.run.tuning import ProofSettings

#: Burning that gains nothing at the margin still counts this much, as it loosens the cycles.
_LEAST_WORTH = 0.05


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
    prover: Prover,
    relaxations: Sequence[Relaxation],
    worth: Floats,
    settings: ProofSettings,
    report: Callable[[float], None],
) -> Bound:
    """Return a proven bound of at most the prover's cutoff, in $/h, or -inf if none was reached.

    Args:
        relaxations: From the cheapest to the tightest. Each takes over when the last has stalled.
        worth: The weight of the power that each branch burns, in choosing those to probe.
        report: Called with the bound after each round.
    """
    cutoff = prover.ranges.cutoff
    loose = LooseBranches(settings.probed_branches, 0.0)
    waiting = list(relaxations)
    best = NO_BOUND
    left: list[float] = []
    try:
        while waiting and (not prover.budget.stop or prover.ranges.is_empty):
            problem = prover.problem(waiting[0], {})
            answer = prover.run(problem)
            bound, proof = prover.accept(problem, answer)
            if bound > best.value:
                steps = {"kind": "tightening", "cutoff": cutoff, "steps": list(prover.steps)}
                best = Bound(bound, steps | proof)
            report(best.value)
            if bound >= cutoff:
                break
            rows: tuple[int, ...] = ()
            if problem.built and answer and answer.status == "solved":
                rows = loose.choose(worth * branch_looseness(problem.built.formulations[None]))
            left.append(cutoff - bound)
            earlier = left[: -settings.idle_narrowings or None][-1:]
            is_slow = any(left[-1] > (1 - settings.narrowing_progress) * own for own in earlier)
            if not rows or (is_slow and len(waiting) > 1):
                del waiting[0]
                left = []
                continue
            # The relaxation's own optimum is in the set, so an edge that it touches cannot move.
            step = Step("branches", waiting[0], branches=rows)
            prover.narrow(step, 6 * len(rows), lambda probes: value(probes.quantities), **ROUGH)
    except UnsoundError as error:
        report_fault(prover.guard.notes, "A round of bound tightening", error)
    return best


def worth_of_burning(circuit: Circuit, prices: Floats | None) -> Floats:
    """Return what a relaxation gains by each per unit that a branch burns, as a relative weight.

    A squared current ``ℓ`` draws ``(r + jx)·ℓ``, so at the exact optimum's prices ``λ`` it gains
    ``-(λ_p·r + λ_q·x)·ℓ``. The relaxation's own prices are no guide, as it burns until that is 0.
    """
    branches = circuit.branches
    if prices is None:
        return np.ones(len(branches))
    at = circuit.layout
    ends = np.array([branches.from_bus, branches.to_bus])
    active, reactive = (np.nan_to_num(prices[rows][ends]).mean(axis=0) for rows in (at.va, at.vm))
    gain = -(active * branches.r + reactive * branches.x) / np.hypot(branches.r, branches.x).clip(
        1e-12
    )
    return gain.clip(0) / Costs.of(circuit).scale + _LEAST_WORTH


def tightened_bound(circuit: Circuit, proof: Mapping[str, Any]) -> float:
    """Return what a certificate from :func:`tighten` proves, in $/h. No solver is used."""
    ranges = IntactRanges(circuit, proof["cutoff"])
    replay(ranges, proof["steps"])
    return final_bound(ranges, proof)
