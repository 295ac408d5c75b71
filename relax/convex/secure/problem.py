"""The relaxed security-constrained problem: the intact state, some outages, and their ranges.

No charge is negative, so leaving outages out keeps the bound valid. Every range holds only for
solutions below a cutoff; see :mod:`relax.convex.narrowing`.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from typing import Self

import cvxpy as cp
import numpy as np

from relax.convex.block import Model
from relax.convex.costs import add_cost
from relax.convex.exact import ExactPoint
from relax.convex.narrowing import Assumed, Built, Step
from relax.convex.ranges import Wanted
from relax.convex.relaxations.registry import Relaxation
from relax.convex.secure.copies import Copy, Known, KnownOutage
from relax.network.costs import Costs
from relax.network.levers import Levers
from relax.network.response import Response

#: The kinds of step. They narrow the intact grid's supply, its set points, the signals of an outage
#: that joins, those with its Δ and some branches, and those with its controls too.
SUPPLY, SET_POINTS, JOIN, FLOWS, CONTROLS = "supply", "set points", "join", "flows", "controls"
#: The least charge that a state may pay, in per unit, so that its violations have a range.
_LEAST_BUDGET = 1e-5


class RelaxedScopf:
    """The outages that have joined, and what has been proved about them.

    Args:
        response: Returns the rules of an outage, by its position in the list.
        floor: A proven bound without outages, in $/h.
        cutoff: The bound to aim for, in $/h.
    """

    def __init__(
        self, levers: Levers, response: Callable[[int], Response], floor: float, cutoff: float
    ) -> None:
        self.levers = levers
        self.response = response
        self.cutoff = cutoff
        self.costs = Costs.of(levers.intact)
        pricing = levers.pricing
        self.budget = max((cutoff - floor) / pricing.price, _LEAST_BUDGET)
        intact_budget = 0.0
        if pricing.official:
            # The floor includes the intact state's own penalty, so only the cost can limit that.
            room = cutoff - self.costs.least(*levers.intact.bounds)
            intact_budget = max(room / pricing.price, _LEAST_BUDGET) / pricing.base_weight
        self.base = Known(levers.intact, pricing, intact_budget)
        self.outages: dict[int, KnownOutage] = {}

    @property
    def is_empty(self) -> bool:
        """Whether the ranges contradict one another, so that nothing is below the cutoff."""
        states = (self.base, *self.outages.values())
        return any(span.is_empty for state in states for span in state.spans())

    def join(self, k: int, least_charge: float = 0.0) -> None:
        """Give an outage a relaxed state. ``least_charge`` is what it must be charged, in $/h."""
        self.outages[k] = KnownOutage(
            self.response(k),
            self.levers,
            float(self.levers.weights[k]),
            self.base,
            self.budget,
            least_charge / self.levers.pricing.price,
        )

    def prepare(self, step: Step) -> Built:
        """Return the model that a step probes, with the quantities that it narrows."""
        if step.kind == SUPPLY:
            built, copies = self._build([], step.relaxation)
            built.wanted = [Wanted(copies[None].supply, self.base.supply, np.arange(1))]
            return built
        if step.kind == SET_POINTS:
            built, copies = self._build(self.outages, step.relaxation)
            at = self.levers.intact.layout
            held = np.r_[at.p, at.converter_p, at.dc_vm, at.vm]
            entries = np.intersect1d(self.levers.intact.set_points, held)
            built.wanted = [Wanted(copies[None].formulation.x, self.base.x, entries)]
            return built
        if step.outage is None or step.outage < 0:
            raise ValueError(f"a step of the kind '{step.kind}' needs an outage")
        if step.kind == JOIN:
            self.join(step.outage, step.least_charge)
        built, copies = self._build([step.outage], step.relaxation)
        own = copies[step.outage]
        built.wanted = list(own.signals)
        if step.kind != JOIN:
            flows = self.outages[step.outage].flows
            built.wanted.append(flows.wanted(own.formulation, np.array(step.branches, int)))
            built.wanted += own.controls if step.kind == CONTROLS else []
            built.wanted += own.delta
        return built

    def conclude(self, step: Step) -> None:
        """Deduce whatever follows from the ranges that the step has left."""
        if step.outage is None:
            self.base.reconcile()
            return
        known = self.outages[step.outage]
        known.flows.probed[list(step.branches)] = True
        known.reconcile()
        if not self.is_empty:
            known.agc.deduce_delta(known.set_point_box())

    def build(self, relaxation: Relaxation) -> Built:
        """Return the model with every outage that has joined."""
        return self._build(self.outages, relaxation)[0]

    def assuming(self, assumed: Assumed) -> Self:
        """Return a twin in which the Δ of each group of some outages is taken to lie in a range."""
        twin = copy.copy(self)
        twin.outages = {k: copy.copy(known) for k, known in self.outages.items()}
        for k, (low, high) in assumed.items():
            known = twin.outages[k]
            known.agc = copy.deepcopy(known.agc)
            span = known.agc.delta
            span.lower = np.maximum(span.lower, low)
            span.upper = np.minimum(span.upper, high)
        return twin

    def obeys(self, point: ExactPoint, assumed: Assumed) -> bool:
        """Say whether an exact point's balancing signals lie in some ranges."""
        return all(
            np.all((low <= (delta := self.outages[k].signal(point, k))) & (delta <= high))
            for k, (low, high) in assumed.items()
        )

    def _build(
        self, outages: Iterable[int], relaxation: Relaxation
    ) -> tuple[Built, dict[int | None, Copy]]:
        model = Model()
        pricing = self.levers.pricing
        intact = self.base.add(model, relaxation)
        copies: dict[int | None, Copy] = {None: intact}
        charge = pricing.base_weight * intact.charge if self.base.budget else 0.0
        responses: dict[int, tuple[cp.Expression, ...]] = {}
        for k in outages:
            with model.after(k):
                copies[k] = own = self.outages[k].add_after(model, intact, relaxation)
            charge = charge + own.charge
            responses |= {} if own.response is None else {k: own.response}
        cost = add_cost(model, intact.formulation, self.costs)
        objective = cost + pricing.price / self.costs.scale * charge
        formulations = {k: own.formulation for k, own in copies.items()}
        return Built(model, objective, self.costs.scale, formulations, [], responses), copies
