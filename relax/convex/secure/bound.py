"""Prove a lower bound on cost plus penalty, from relaxed copies of some outages.

No charge is negative, so leaving outages out keeps the bound valid. As in
:mod:`relax.convex.tightening`, every range holds only for solutions below a cutoff, and what is
proved is the lesser of that cutoff and the relaxation's own bound.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from relax.arrays import Floats
from relax.clock import Clock
from relax.convex.block import Model, value
from relax.convex.compiled import Compiled
from relax.convex.costs import add_cost
from relax.convex.model import Choices
from relax.convex.secure.copies import Copy, Known, KnownOutage
from relax.convex.secure.ranges import Wanted, narrow
from relax.convex.solver import QUICK, Answer, solve_conic
from relax.convex.tightening import branch_looseness, proved
from relax.convex.tightness import recover_state
from relax.network.costs import Costs
from relax.network.levers import Levers
from relax.network.response import Response

#: The branches of each state that a round probes.
_BRANCHES_PER_ROUND = 5


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A solved relaxation. All but the bound are empty unless the solver converged.

    Attributes:
        point: Its intact state.
        looseness: What each branch of each state burns. The intact state's key is None.
        delta, off_rule: For each outage, by group: Δ, and how far the members are from their rule.
    """

    bound: float
    point: Floats | None = None
    looseness: dict[int | None, Floats] = field(default_factory=dict)
    delta: dict[int, Floats] = field(default_factory=dict)
    off_rule: dict[int, Floats] = field(default_factory=dict)


class Problem:
    """A compiled relaxation. Only :meth:`run` may be called from another thread."""

    def __init__(
        self, proof: SecureBound, built: tuple[Model, cp.Expression, dict[int | None, Copy]] | None
    ) -> None:
        self.proof, self.copies = proof, built[2] if built else {}
        self.compiled = Compiled(*built[:2]) if built else None

    def solve(self) -> Relaxed:
        """Run the solver and read its answer."""
        return self.read(self.run())

    def run(self) -> Answer | None:
        """Run the solver, unless the ranges leave nothing to solve."""
        clock, solver = self.proof.clock, self.proof.choices.solver
        return solve_conic(self.compiled.conic, clock, solver, **QUICK) if self.compiled else None

    def read(self, answer: Answer | None) -> Relaxed:
        """Say what an answer proves, and where its point is loose."""
        proof = self.proof
        if answer is None or self.compiled is None:
            return Relaxed(proof.cutoff)
        bound = min(proved(answer) * proof.costs.scale, proof.cutoff)
        if answer.status != "solved":
            return Relaxed(bound)
        self.compiled.write(answer, self.compiled.conic)
        looseness = {k: branch_looseness(own.formulation) for k, own in self.copies.items()}
        relaxed = Relaxed(bound, recover_state(self.copies[None].formulation), looseness)
        for k, known in proof.outages.items():
            if (parts := self.copies[k].response) is not None:
                before, after, relaxed.delta[k] = map(value, parts)
                relaxed.off_rule[k] = known.agc.off_rule(before, after, relaxed.delta[k])
        return relaxed


class SecureBound:
    """The outages that are copied, and what has been proved about them.

    Args:
        cutoff, floor: In $/h: the bound to aim for, and one that is proved on the cost alone.

    Attributes:
        sdp: Whether states are semidefinite relaxations. This may be changed between steps.
        point: The intact state of the last solve that converged.
    """

    def __init__(
        self,
        levers: Levers,
        choices: Choices,
        cutoff: float,
        floor: float,
        clock: Clock,
        workers: int,
    ) -> None:
        self.levers, self.choices, self.cutoff, self.clock = levers, choices, cutoff, clock
        self.workers, self.sdp, self.costs = workers, False, Costs.of(levers.intact)
        pricing = levers.pricing
        self.budget = max((cutoff - floor) / pricing.price, 1e-5)
        self.base = Known(levers.intact, pricing, self.budget / pricing.base_weight)
        self.outages: dict[int, KnownOutage] = {}
        self.point: Floats | None = None
        self._looseness: dict[int | None, Floats] = {}
        self._recent: dict[int | None, Floats] = {}

    def add(self, k: int, response: Response, least_charge: float = 0.0) -> None:
        """Copy an outage, and prove a first range for its Δ.

        Args:
            least_charge: What it is proved to be charged at any dispatch, in per unit.
        """
        if np.isinf(self.base.supply.lower[0]):
            model, objective, copies = self._build([])
            self._narrow(model, objective, [(copies[None].supply, self.base.supply, np.arange(1))])
        weight = float(self.levers.weights[k])
        self.outages[k] = KnownOutage(
            response, self.levers, weight, self.base, self.budget, least_charge
        )
        self._narrow_outage(k, thorough=False)

    def relax(self) -> Problem:
        """Build the relaxation with all that is known now."""
        return Problem(self, None if self._is_empty() else self._build(self.outages))

    def solve(self) -> float:
        """Return the bound that the copies prove now, in $/h. It is -inf if they prove none."""
        relaxed = self.relax().solve()
        self.point = self.point if relaxed.point is None else relaxed.point
        self._looseness |= relaxed.looseness
        return relaxed.bound

    def tighten(self, set_points: bool) -> None:
        """Narrow the ranges of every outage, and first those of the set points if asked to."""
        if set_points and not self._is_empty():
            model, objective, copies = self._build(self.outages)
            intact, at = self.levers.intact, self.levers.intact.layout
            entries = np.intersect1d(
                intact.set_points, np.r_[at.p, at.converter_p, at.dc_vm, at.vm]
            )
            own = (copies[None].formulation.x, self.base.x, entries)
            self._narrow(model, objective, [own])
        for k in self.outages:
            self._narrow_outage(k, thorough=True)

    def assuming(self, ranges: Mapping[int, tuple[Floats, Floats]]) -> SecureBound:
        """Return a twin in which the Δ of each group of each outage is taken to lie in a range."""
        twin = copy.copy(self)
        twin.outages = {k: copy.copy(known) for k, known in self.outages.items()}
        for k, (low, high) in ranges.items():
            known = twin.outages[k]
            known.agc = copy.deepcopy(known.agc)
            span = known.agc.delta
            span.lower, span.upper = np.maximum(span.lower, low), np.minimum(span.upper, high)
        return twin

    def _narrow_outage(self, k: int, thorough: bool) -> None:
        if self._is_empty() or self.clock.remaining <= 0:
            return
        known, (model, objective, copies) = self.outages[k], self._build([k])
        wanted = copies[k].signals
        if thorough:
            wanted = wanted + self._loose_branches(k, copies[k])
            wanted += copies[k].controls if self.sdp else copies[k].controls[3:]
        self._narrow(model, objective, wanted)
        if not self._is_empty():
            known.agc.deduce_delta(known.set_point_box())

    def _loose_branches(self, k: int, own: Copy) -> list[Wanted]:
        """Choose the branches that burnt the most in the last solve, but not always the same."""
        if k not in self._looseness:
            return []
        known, looseness = self.outages[k], self._looseness[k]
        recent = self._recent.get(k, np.zeros(len(looseness)))
        rows = np.argsort(-looseness / (1 + recent))[:_BRANCHES_PER_ROUND]
        rows = rows[looseness[rows] > 1e-5]
        self._recent[k] = 0.7 * recent + np.isin(np.arange(len(recent)), rows)
        known.ranges.probed[rows] = True
        entries = np.unique(known.ranges.of_branches(rows))
        return [(known.ranges.quantities(own.formulation), known.flows, entries)]

    def _narrow(self, model: Model, objective: cp.Expression, wanted: list[Wanted]) -> None:
        cutoff, solver = self.cutoff / self.costs.scale, self.choices.solver
        narrow(model, objective, cutoff, wanted, solver, self.clock, self.workers)

    def _is_empty(self) -> bool:
        """Say whether the ranges contradict one another, so that nothing is below the cutoff."""
        spans = [
            s for own in (self.base, *self.outages.values()) for s in (own.x, own.flows, own.supply)
        ]
        for known in self.outages.values():
            agc, rules = known.agc, known.rules
            spans += [agc.delta, agc.moved, agc.scheduled, rules.error, rules.change]
        return any(span.is_empty for span in spans)

    def _build(self, outages: Iterable[int]) -> tuple[Model, cp.Expression, dict[int | None, Copy]]:
        model, pricing, choices = Model(), self.levers.pricing, self.choices if self.sdp else None
        intact = self.base.add(model, choices)
        copies: dict[int | None, Copy] = {
            k: self.outages[k].add_after(model, intact, choices) for k in outages
        }
        charge = sum(own.charge for own in copies.values())
        charge += pricing.base_weight * intact.charge if self.base.budget else 0.0
        cost = add_cost(model, intact.formulation, self.costs)
        return model, cost + pricing.price / self.costs.scale * charge, {None: intact} | copies
