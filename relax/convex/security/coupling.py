"""The active powers ``y`` that tie a state to the master of the bounding loop.

A cut in these alone is a few numbers long, and says nothing about voltages, which the master would
have to learn one cut at a time.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from relax.arrays import Floats, Ints
from relax.convex.builder import Model, stack, take
from relax.convex.relaxations.soc import lifted_state
from relax.convex.security.problem import RelaxedScopf
from relax.convex.security.states import OutageRanges, ProvenRanges


def dispatch_entries(ranges: RelaxedScopf) -> Ints:
    """Return the intact state's ``y``, as its entries: the powers that are set or paid for."""
    costs = ranges.costs
    paid = costs.entries[costs.coefficients[1:].any(axis=0)]
    return np.unique(np.r_[_set_powers(ranges.base), paid, costs.curve_entries]).astype(int)


def ranges_of(base: ProvenRanges, entries: Ints) -> Floats:
    """Return the ranges of some entries of the intact state, with shape (2, entries)."""
    return np.array([base.x.lower, base.x.upper])[:, entries]


def add_entries(model: Model, base: ProvenRanges, entries: Ints, limits: Floats) -> cp.Expression:
    """Add the intact state with only some entries. The rest are zero.

    Args:
        limits: Those of the entries, with shape (2, entries).
    """
    is_kept = np.isin(np.arange(len(base.x.lower)), entries)
    lower, upper = np.zeros((2, len(is_kept)))
    lower[entries], upper[entries] = limits
    return model.variable(
        "set points",
        lower,
        upper,
        exact=lambda state: is_kept * lifted_state(state.on(base.circuit)),
    )


class OutageCoupling:
    """An outage's ``y``: held powers, corrective set points of AGC, and what AGC's members feed.

    Attributes:
        read: The entries of the intact state that the outage's rules and actions read.
        limits: Those of ``y``, with shape (2, entries).
    """

    def __init__(self, proven: OutageRanges) -> None:
        agc = proven.agc
        base = proven.base
        self._corrective = np.flatnonzero(proven.is_corrective)
        is_read = abs(proven.rules.on_base).sum(axis=0) > 0
        is_read[agc.entry[self._corrective]] = True
        self._held = np.intersect1d(np.flatnonzero(is_read), _set_powers(base))
        is_read[np.intersect1d(proven.controls.shifted, _set_powers(base))] = True
        self.read = np.union1d(np.flatnonzero(is_read), proven.rules.voltages)
        members = np.array([agc.least, agc.most])
        held = ranges_of(base, self._held)
        self.limits: Floats = np.hstack([held, members[:, self._corrective], members])

    def of(
        self, set_points: cp.Expression, before: cp.Expression, after: cp.Expression
    ) -> cp.Expression:
        """Return ``y``, from the intact state and what AGC's members feed before and after."""
        return stack(take(set_points, self._held), take(before, self._corrective), after)


def _set_powers(base: ProvenRanges) -> Ints:
    at = base.circuit.layout
    converters = np.r_[at.converter_p, at.converter_p_dc, at.station_p, at.dc_p]
    held = np.intersect1d(converters, base.circuit.set_points)
    return np.union1d(np.r_[at.p, at.converter_p], held).astype(int)
