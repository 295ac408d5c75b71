"""What is proved about each state, and the relaxed state that this allows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np

from relax.arrays import Floats
from relax.circuit.circuit import Circuit
from relax.circuit.corrective_controls import CorrectiveControls
from relax.circuit.pricing import Pricing
from relax.circuit.response import Response
from relax.convex.builder import Model, combine, take
from relax.convex.exact import ExactPoint
from relax.convex.flow_ranges import FlowRanges
from relax.convex.formulation import Formulation
from relax.convex.ranges import Interval, Wanted
from relax.convex.relaxations.protocol import Relaxation
from relax.convex.security.agc import Agc
from relax.convex.security.rule_ranges import StationPowers
from relax.convex.security.rules import Rules, add_shifts
from relax.convex.security.soft import Allowance, SoftState, widened


@dataclass(eq=False)
class RelaxedState:
    """One state in one model.

    Attributes:
        charge: On its violations and its move, as :class:`Pricing` counts it.
        supply: What its generators give, and its buses take from nowhere.
        signals: The quantities that the range of Δ is deduced from.
        delta: Δ itself, as a quantity to narrow.
        controls, errors: The other quantities that its response depends on, and the errors of
            their rules.
        response: What its AGC members feed before and after, and Δ.
    """

    formulation: Formulation
    charge: cp.Expression
    supply: cp.Expression
    signals: list[Wanted] = field(default_factory=list)
    delta: list[Wanted] = field(default_factory=list)
    controls: list[Wanted] = field(default_factory=list)
    errors: list[Wanted] = field(default_factory=list)
    response: tuple[cp.Expression, cp.Expression, cp.Expression] | None = None


class ProvenRanges:
    """Ranges that a state obeys in every solution whose objective is below the cutoff.

    Args:
        budget: The most that such a solution can be charged for this state. 0 if limits are hard.

    Attributes:
        allowance: What its relaxed state is not charged for.
    """

    allowance: Allowance | None = None

    def __init__(self, circuit: Circuit, pricing: Pricing, budget: float) -> None:
        self.circuit = circuit
        self.pricing = pricing
        self.budget = budget
        self.flows = FlowRanges(widened(circuit, pricing, budget) if budget else circuit)
        at = circuit.layout
        lower, upper = self.flows.circuit.bounds
        self.x = Interval.of(lower, upper)
        for limit in (self.x.lower, self.x.upper):
            limit[np.r_[at.vm, at.dc_vm]] **= 2
        self.x.unit[np.r_[at.vm, at.dc_vm]] = 0.1
        self.stations = StationPowers.of(self.flows.circuit, pricing.largest_violation(budget))
        powers = self.stations.entry
        self.x.lower[powers], self.x.upper[powers] = self.stations.ranges(lower, upper)
        self.supply = Interval.of([-np.inf], [np.inf])
        self._initial = np.array([self.x.lower, self.x.upper])

    def intervals(self) -> list[Interval]:
        """Return every range."""
        return [self.x, self.flows.interval, self.supply]

    def reconcile(self) -> None:
        """Give each voltage the narrower of the two ranges that are kept for it."""
        vm = self.circuit.layout.vm
        interval = self.flows.interval
        w = self.flows.w
        self.x.lower[vm] = interval.lower[w] = np.maximum(self.x.lower[vm], interval.lower[w])
        self.x.upper[vm] = interval.upper[w] = np.minimum(self.x.upper[vm], interval.upper[w])

    def add(self, model: Model, relaxation: Relaxation) -> RelaxedState:
        """Add the state's relaxation with every cut that its ranges give."""
        at = self.circuit.layout
        dc = self.circuit.dc_branches
        wide = self.flows.narrowed_circuit()
        charge = cp.Constant(0.0)
        shortage = 0.0
        if self.budget:
            soft = SoftState(
                model,
                self.circuit,
                wide,
                self.pricing,
                self.budget,
                relaxation,
                allowance=self.allowance,
            )
            formulation = soft.formulation
            charge = soft.charge
            shortage = soft.shortage
        else:
            formulation = relaxation.add(model, wide, 0.0)
        self.flows.add_cuts(model, formulation)
        x = formulation.x
        lower = self.x.lower
        upper = self.x.upper
        model.at_most("proven ranges", -x, np.where(lower > self._initial[0], -lower, np.inf))
        model.at_most("proven ranges", x, np.where(upper < self._initial[1], upper, np.inf))

        # On a dc branch ℓ = p²/w, which is at most the chord of p² over the lowest w.
        low = lower[at.dc_current]
        high = upper[at.dc_current]
        w_min = lower[at.dc_vm[dc.from_bus]]
        rows = np.flatnonzero(np.isfinite(high - low))
        assert formulation.lifting is not None
        secant = combine(
            (w_min[rows], take(formulation.lifting.dc_current_squared, rows)),
            (-(low[rows] + high[rows]), take(x, at.dc_current[rows])),
        )
        model.at_most("dc current envelopes", secant, -low[rows] * high[rows])
        generators = at.p[: len(self.circuit.network.generators)]
        supply = cp.reshape(np.isin(np.arange(at.size), generators) * 1.0 @ x + shortage, (1,), "C")
        return RelaxedState(formulation, charge, supply)


class OutageRanges(ProvenRanges):
    """An outage's ranges, with those of its response."""

    def __init__(
        self,
        response: Response,
        controls: CorrectiveControls,
        weight: float,
        base: ProvenRanges,
        budget: float,
        least_charge: float,
    ) -> None:
        super().__init__(response.circuit, controls.pricing, budget)
        self.controls = controls
        self.weight = weight
        self.base = base
        self.agc = Agc(response)
        self.members = response.balancing.entry
        self.least_charge = least_charge
        reach = np.maximum(self.x.upper - base.x.lower, base.x.upper - self.x.lower)
        reach[abs(controls.direction).sum(axis=1) > 0] = np.inf
        self.rules = Rules(response, controls, reach, (base.stations, self.stations))
        #: Which members of AGC have a corrective set point.
        self.is_corrective = np.isin(self.agc.entry, controls.shifted)

    def intervals(self) -> list[Interval]:
        """Return every range."""
        agc = [self.agc.delta, self.agc.moved, self.agc.scheduled]
        return [*super().intervals(), *agc, self.rules.error, self.rules.change]

    def signal(self, point: ExactPoint, k: int) -> Floats:
        """Return each group's Δ at an exact point, whose outage ``k`` this is."""
        state = point.outages[k]
        before = point.intact.x
        if state.shifts is not None:
            before = before + self.controls.direction @ state.shifts
        return self.agc.signal(*(self.agc.sign * x[self.agc.entry] for x in (before, state.x)))

    def set_point_box(self) -> tuple[Floats, Floats]:
        """Return the range of each AGC member's set point, counted as power fed."""
        agc = self.agc
        ends = agc.sign * np.array([self.base.x.lower[agc.entry], self.base.x.upper[agc.entry]])
        ends = np.sort(ends, axis=0).clip(agc.least, agc.most)
        moves = self.is_corrective
        return np.where(moves, agc.least, ends[0]), np.where(moves, agc.most, ends[1])

    def add_after(self, model: Model, intact: RelaxedState, relaxation: Relaxation) -> RelaxedState:
        """Add the state, tied by its response to the relaxed intact one."""
        state, before, after = self.add_ruled(model, intact.formulation.x, relaxation)
        agc = self.agc
        if len(agc.entry):
            delta = agc.add_hull(model, before, after, self.set_point_box())
            groups = np.unique(agc.group)
            state.signals += [
                Wanted(agc.totals @ (after - before), agc.moved, groups),
                Wanted(agc.totals @ before, agc.scheduled, groups),
                Wanted(state.supply, self.supply, np.arange(1)),
            ]
            state.delta.append(Wanted(delta, agc.delta, groups))
            state.response = before, after, delta
            self._limit_fall(model, after - before, intact, state)
        return state

    def add_ruled(
        self, model: Model, set_points: cp.Expression, relaxation: Relaxation
    ) -> tuple[RelaxedState, cp.Expression, cp.Expression]:
        """Add the state with every rule but AGC. Also return what AGC's members feed.

        Args:
            set_points: The intact state, in the form of :attr:`Formulation.x`.
        """
        state = self.add(model, relaxation)
        rules = self.rules
        if self.least_charge:
            model.at_most("least charge", -cp.reshape(state.charge, (1,), "C"), -self.least_charge)
        x = state.formulation.x
        at = self.circuit.layout
        moved, paid = add_shifts(model, self.controls, set_points, self.weight)
        error, change = rules.add(model, moved, x, (self.base.x, self.x))
        limited = np.flatnonzero(np.isfinite(rules.lower) | np.isfinite(rules.upper))
        state = replace(state, charge=state.charge + paid)
        state.controls += [
            Wanted(x, self.x, np.r_[rules.entry[limited], rules.voltages, at.dc_current]),
            Wanted(change, rules.change, np.arange(len(rules.voltages))),
        ]
        state.errors.append(Wanted(error, rules.error, limited))
        return state, self.agc.fed(moved), self.agc.fed(x)

    def _limit_fall(
        self, model: Model, move: cp.Expression, intact: RelaxedState, state: RelaxedState
    ) -> None:
        """Generators fall only by what the outage saves, each by no more than its share of that."""
        agc = self.agc
        at = self.circuit.layout
        network = self.circuit.network
        generators = at.p[: len(network.generators)]
        own = np.flatnonzero(np.isin(agc.entry, generators))
        lost = generators[~self.circuit.live[generators]]
        floor = min(self.supply.lower[0], self.base.supply.lower[0])
        if (
            len(np.unique(agc.group[own])) != 1
            or np.count_nonzero(agc.group == agc.group[own[0]]) != len(own)
            or np.count_nonzero(np.isin(generators, self.members)) != len(own)
            or np.isin(generators, self.controls.shifted).any()
            or np.any(self.base.x.lower[lost] < 0)
            or np.isinf(floor)
        ):
            return
        group = agc.group[own[0]]
        if (size := -agc.delta.lower[group]) > 0:
            least = agc.least_move(group, size, 0, self.set_point_box())
            shortage = state.supply[0] - cp.sum(take(state.formulation.x, generators))
            saved = intact.supply[0] - floor + shortage
            model.at_most("AGC fall", -least / size * take(move, own) - agc.share[own] * saved)
