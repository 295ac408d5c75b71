"""The master of the bounding Benders loop.

It has no network. It holds the dispatch with its cost, a charge for each state, and for each outage
its Δ and what AGC's members feed. The model is compiled once, and each solve adds rows to it: some
cuts, and the hull of AGC over a region.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from relax.arrays import Entries, Floats, Ints, assemble, scatter
from relax.convex.builder import Model, stack, take
from relax.convex.compiled import Compiled
from relax.convex.conic import Conic
from relax.convex.costs import add_cost_of_powers
from relax.convex.security.coupling import OutageCoupling, add_entries, dispatch_entries
from relax.convex.security.problem import RelaxedScopf
from relax.convex.security.regions import Region, hull_facets
from relax.convex.security.rules import add_shifts
from relax.convex.security.subproblem import ValidCut, dispatch_limits


@dataclass(frozen=True, eq=False)
class Responding:
    """Where an outage's Δ is in a master's ``shown``, and what AGC's members feed around it."""

    before: Ints
    after: Ints
    delta: Ints


@dataclass(frozen=True, eq=False)
class Rows:
    """``matrix @ shown ≤ limit``."""

    matrix: sp.csr_array
    limit: Floats

    def excess(self, shown: Floats) -> Floats:
        """Return by how much a point breaks each."""
        return self.matrix @ shown - self.limit


class BoundingMaster:
    """The master of some outages that have joined.

    Attributes:
        objective: In $/h divided by the scale of the costs.
        shown: The quantities that the added rows are about.
        coupled, charge: By state, where its ``y`` and its charge are in ``shown``.
        responding: By outage.
    """

    def __init__(self, ranges: RelaxedScopf, outages: Sequence[int]) -> None:
        self.ranges = ranges
        self.outages = list(outages)
        self.model = model = Model()
        self.coupled: dict[int | None, Ints] = {}
        self.charge: dict[int | None, int] = {}
        self.responding: dict[int, Responding] = {}
        self._parts: list[tuple[cp.Expression, Floats, Floats]] = []
        base = ranges.base
        entries = dispatch_entries(ranges)
        limits = dispatch_limits(ranges)
        x = add_entries(model, base, entries, limits)
        cost = add_cost_of_powers(model, base.circuit, x, ranges.costs)
        self.coupled[None] = self._show(take(x, entries), *limits)
        self.objective = cost + self._add_charge(None, 0.0, base.budget)
        for k in outages:
            with model.after(k):
                self._add_outage(k, x)
        expressions, lower, upper = zip(*self._parts, strict=True)
        self.shown = model.alias(
            "coupling", stack(*expressions), np.concatenate(lower), np.concatenate(upper)
        )

    @cached_property
    def compiled(self) -> Compiled:
        """The model without any added rows."""
        return Compiled(self.model, self.objective)

    @cached_property
    def columns(self) -> Ints:
        """Where ``shown`` is in that."""
        return self.compiled.columns(self.shown)

    def conic(self, cuts: Sequence[ValidCut], region_rows: Rows) -> Conic:
        """Return the problem with some cuts added, and after them the rows of a region."""
        conic = self.compiled.conic
        own = self._cut_rows(cuts)
        matrix = sp.vstack([own.matrix, region_rows.matrix]) @ scatter(self.columns, len(conic.c)).T
        return conic.with_rows(matrix, np.r_[own.limit, region_rows.limit])

    def region_rows(self, region: Region, with_hulls: bool = True) -> Rows:
        """Return a region's own limits, and the hull of AGC over it."""
        entries: list[Entries] = []
        limits: list[Floats] = [np.zeros(0)]

        def state(limit: Floats, *terms: tuple[Ints, Floats]) -> None:
            rows = sum(map(len, limits)) + np.arange(len(limit))
            entries.extend((rows, columns, factors) for columns, factors in terms)
            limits.append(limit)

        for k, places in self.responding.items():
            proven = self.ranges.outages[k]
            agc = proven.agc
            delta = region.delta_range(k, agc)
            box = region.set_point_box(proven)
            inner = np.hstack([delta, box])
            outer = np.hstack([[agc.delta.lower, agc.delta.upper], proven.set_point_box()])
            side, place = np.nonzero(inner != outer)
            sign = 2.0 * side - 1
            state(sign * inner[side, place], (np.r_[places.delta, places.before][place], sign))
            for facets in hull_facets(agc, delta, box) if with_hulls else ():
                state(
                    facets.limit,
                    (places.before[facets.member], facets.by_before),
                    (places.after[facets.member], facets.by_after),
                    (places.delta[agc.group[facets.member]], facets.by_delta),
                )
        limit = np.concatenate(limits)
        return Rows(assemble((len(limit), self.shown.size), *entries), limit)

    def _cut_rows(self, cuts: Sequence[ValidCut]) -> Rows:
        """Return ``slope·y - charge ≤ -constant`` for each cut."""
        entries: list[Entries] = []
        for row, cut in enumerate(cuts):
            used = np.flatnonzero(cut.slope)
            entries.append((row, self.coupled[cut.outage][used], cut.slope[used]))
            entries.append((row, [self.charge[cut.outage]], -1.0))
        matrix = assemble((len(cuts), self.shown.size), *entries)
        return Rows(matrix, -np.array([cut.constant for cut in cuts], float))

    def _add_outage(self, k: int, set_points: cp.Expression) -> None:
        proven = self.ranges.outages[k]
        agc = proven.agc
        moved, _ = add_shifts(self.model, proven.controls, set_points, proven.weight)
        before = agc.fed(moved)
        after = self.model.variable(
            "limits", agc.least, agc.most, exact=lambda state: agc.sign * state.state.x[agc.entry]
        )
        delta = agc.add_delta(self.model, before, after)
        coupling = OutageCoupling(proven)
        self.coupled[k] = self._show(coupling.of(set_points, before, after), *coupling.limits)
        self.responding[k] = Responding(
            before=self._show(before, agc.least, agc.most),
            after=self.coupled[k][len(self.coupled[k]) - len(agc.entry) :],
            delta=self._show(delta, agc.delta.lower, agc.delta.upper),
        )
        self.objective += self._add_charge(
            k, min(proven.least_charge, proven.budget), proven.budget
        )

    def _add_charge(self, k: int | None, least: float, most: float) -> cp.Expression:
        """Add a state's charge, and return its part of the objective."""
        ranges = self.ranges
        limits = np.array([least]), np.array([most])
        charge = self.model.variable(
            "charge", *limits, exact=lambda state: [ranges.charge_of(k, state.state)]
        )
        self.charge[k] = int(self._show(charge, *limits)[0])
        return (ranges.price_of(k) / ranges.costs.scale if most else 0.0) * charge[0]

    def _show(self, quantity: cp.Expression, lower: Floats, upper: Floats) -> Ints:
        first = sum(own.size for own, _, _ in self._parts)
        self._parts.append((quantity, lower, upper))
        return first + np.arange(quantity.size)
