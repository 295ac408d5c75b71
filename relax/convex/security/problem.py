"""The relaxed security-constrained problem: the intact state, some outages, and their ranges.

No charge is negative, so leaving outages out keeps the bound valid. Every range holds only for
solutions below a cutoff; see :mod:`relax.convex.narrowing`.

With a tolerance, the ranges are proved for a lower objective, which charges only for what exceeds
it. They then also hold for every dispatch that is secure within the tolerance and costs less than
the cutoff, whatever its penalty. So the same steps serve both bounds.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from typing import Self

import cvxpy as cp
import numpy as np

from relax.circuit.corrective_controls import CorrectiveControls
from relax.circuit.costs import Costs
from relax.circuit.response import Response
from relax.convex.builder import Model
from relax.convex.costs import add_cost
from relax.convex.exact import ExactPoint, ExactState
from relax.convex.narrowing import Assumed, Built, Step
from relax.convex.ranges import Wanted
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.security.soft import Allowance
from relax.convex.security.states import OutageRanges, ProvenRanges, RelaxedState

#: The kinds of step that narrow the intact grid's supply with some branches, and its set points.
SUPPLY = "supply"
SET_POINTS = "set points"
#: Those on one outage. Each narrows its signals. All but the first also narrow its Δ, its controls
#: and some branches, and the last the errors of its rules as well.
JOIN = "join"
JOIN_CONTROLS = "join with controls"
CONTROLS = "controls"
ERRORS = "errors"
JOINING = (JOIN, JOIN_CONTROLS)
#: The least charge that a state may pay, in per unit, so that its violations have a range.
_LEAST_BUDGET = 1e-5


class RelaxedScopf:
    """The outages that have joined, and what has been proved about them.

    Args:
        response: Returns the rules of an outage, by its position in the list.
        floor: A proven bound without outages, in $/h.
        cutoff: The bound to aim for, in $/h.
        tolerance: In per unit. It needs a flat penalty, and no outage is then given a least charge.
    """

    def __init__(
        self,
        controls: CorrectiveControls,
        response: Callable[[int], Response],
        floor: float,
        cutoff: float,
        tolerance: float = 0.0,
    ) -> None:
        if tolerance and controls.pricing.is_go:
            raise ValueError("a tolerance needs a flat penalty")
        self.tolerance = tolerance
        self._allowance = Allowance(0.0) if tolerance else None
        self.controls = controls
        self.response = response
        self.cutoff = cutoff
        self.costs = Costs.of(controls.intact)
        pricing = controls.pricing
        self.budget = max((cutoff - floor) / pricing.price, _LEAST_BUDGET) + tolerance
        intact_budget = 0.0
        if pricing.is_go:
            # The floor includes the intact state's own penalty, so only the cost can limit that.
            room = cutoff - self.costs.least(*controls.intact.bounds)
            intact_budget = max(room / pricing.price, _LEAST_BUDGET) / pricing.base_weight
        self.base = ProvenRanges(controls.intact, pricing, intact_budget)
        self.outages: dict[int, OutageRanges] = {}

    @property
    def is_empty(self) -> bool:
        """Whether the ranges contradict one another, so that nothing is below the cutoff."""
        states = (self.base, *self.outages.values())
        return any(interval.is_empty for state in states for interval in state.intervals())

    def join(self, k: int, least_charge: float = 0.0) -> None:
        """Give an outage a relaxed state. ``least_charge`` is what it must be charged, in $/h."""
        self.outages[k] = OutageRanges(
            self.response(k),
            self.controls,
            float(self.controls.weights[k]),
            self.base,
            self.budget,
            0.0 if self.tolerance else least_charge / self.controls.pricing.price,
        )
        self.outages[k].allowance = self._allowance

    def tolerant(self) -> Self:
        """Return a twin with the same ranges, which charges nothing within the tolerance."""
        twin = self.assuming({})
        if self.tolerance:
            twin._allowance = Allowance(self.tolerance)
        for proven in twin.outages.values():
            proven.allowance = twin._allowance
        return twin

    def price_of(self, k: int | None) -> float:
        """Return the price of a state's charge, in $/h per unit. It is inf for hard limits."""
        pricing = self.controls.pricing
        return pricing.price * (pricing.base_weight if k is None else 1.0)

    def charge_of(self, k: int | None, state: ExactState) -> float:
        """Return what the checker charges a state beyond the cost of the dispatch, in per unit."""
        cost = self.costs.total(state.x) if k is None else 0.0
        return max(state.charge - cost, 0.0) / self.price_of(k)

    def prepare(self, step: Step) -> Built:
        """Return the model that a step probes, with the quantities that it narrows."""
        if step.kind == SUPPLY:
            built, states, _ = self.assemble([], step.relaxation)
            built.wanted = [
                Wanted(states[None].supply, self.base.supply, np.arange(1)),
                self.base.flows.wanted(states[None].formulation, np.array(step.branches, int)),
            ]
            return built
        if step.kind == SET_POINTS:
            built, states, _ = self.tolerant().assemble(self.outages, step.relaxation)
            at = self.controls.intact.layout
            held = np.r_[at.p, at.converter_p, at.dc_vm, at.vm]
            entries = np.intersect1d(self.controls.intact.set_points, held)
            built.wanted = [Wanted(states[None].formulation.x, self.base.x, entries)]
            return built
        if step.outage is None or step.outage < 0:
            raise ValueError(f"a step of the kind '{step.kind}' needs an outage")
        if step.kind in JOINING:
            self.join(step.outage, step.least_charge)
        built, states, _ = self.tolerant().assemble([step.outage], step.relaxation)
        own = states[step.outage]
        built.wanted = list(own.signals)
        if step.kind != JOIN:
            flows = self.outages[step.outage].flows
            built.wanted.append(flows.wanted(own.formulation, np.array(step.branches, int)))
            built.wanted += own.controls
            built.wanted += own.errors if step.kind == ERRORS else []
            built.wanted += own.delta
        return built

    def conclude(self, step: Step) -> None:
        """Deduce whatever follows from the ranges that the step has left."""
        if step.outage is None:
            self.base.flows.probed[list(step.branches)] = True
            self.base.reconcile()
            return
        proven = self.outages[step.outage]
        proven.flows.probed[list(step.branches)] = True
        proven.reconcile()
        if not self.is_empty:
            proven.agc.deduce_delta(proven.set_point_box())

    def build(self, relaxation: Relaxation) -> Built:
        """Return the model with every outage that has joined."""
        return self.assemble(self.outages, relaxation)[0]

    def assuming(self, assumed: Assumed) -> Self:
        """Return a twin in which the Δ of each group of some outages is taken to lie in a range."""
        twin = copy.copy(self)
        twin.outages = {k: copy.copy(proven) for k, proven in self.outages.items()}
        for k, (low, high) in assumed.items():
            proven = twin.outages[k]
            proven.agc = copy.deepcopy(proven.agc)
            interval = proven.agc.delta
            interval.lower = np.maximum(interval.lower, low)
            interval.upper = np.minimum(interval.upper, high)
        return twin

    def obeys(self, point: ExactPoint, assumed: Assumed) -> bool:
        """Say whether an exact point's balancing signals lie in some ranges."""
        return all(
            np.all((low <= (delta := self.outages[k].signal(point, k))) & (delta <= high))
            for k, (low, high) in assumed.items()
        )

    def assemble(
        self, outages: Iterable[int], relaxation: Relaxation
    ) -> tuple[Built, dict[int | None, RelaxedState], cp.Expression]:
        """Return the model of some outages, each of its states, and its cost of generation."""
        model = Model()
        pricing = self.controls.pricing
        intact = self.base.add(model, relaxation)
        states: dict[int | None, RelaxedState] = {None: intact}
        charge = pricing.base_weight * intact.charge if self.base.budget else 0.0
        responses: dict[int, tuple[cp.Expression, ...]] = {}
        for k in outages:
            with model.after(k):
                states[k] = own = self.outages[k].add_after(model, intact, relaxation)
            charge = charge + own.charge
            responses |= {} if own.response is None else {k: own.response}
        cost = add_cost(model, intact.formulation, self.costs)
        objective = cost + pricing.price / self.costs.scale * charge
        formulations = {k: own.formulation for k, own in states.items()}
        return Built(model, objective, self.costs.scale, formulations, [], responses), states, cost


def delta_condition(low: float, high: float) -> str:
    """Return the words for what a conditional bound assumes, given in MW."""
    return f"each outage's Δ is within {low:g} to {high:g} MW of its value at this dispatch"
