"""Ranges of the flows and voltages of one state, and the cuts on its currents that they give."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from relax.arrays import Floats, Ints
from relax.circuit.circuit import Circuit
from relax.convex.builder import Model, combine, stack, take, value
from relax.convex.formulation import Formulation
from relax.convex.ranges import Interval, Wanted
from relax.convex.relaxations.soc import flow_scale

#: Below this ``w`` the chord of ``1/w`` is too steep to be of use.
_LOWEST_W = 1e-4


class FlowRanges:
    """Ranges of each branch's series flows ``p`` and ``q``, then of each node's ``w``.

    Attributes:
        w: Where the voltages are in ``interval``.
        probed: The branches whose ranges have been narrowed, which alone get cuts.
    """

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        branches = circuit.branches
        # A de-energised node stands at 1 pu, whatever its limits, so those of the state are taken.
        v_min, v_max = (limit[circuit.layout.vm] for limit in circuit.bounds)
        sending = np.where(branches.in_service, v_max[branches.from_bus], 0.0)
        power = circuit.current_limit * sending / circuit.tap_range[0]
        self.interval = Interval.of(
            np.r_[-power, -power, v_min**2],
            np.r_[power, power, v_max**2],
            np.r_[np.tile(flow_scale(branches.rating), 2), np.full(len(v_min), 0.1)],
        )
        self.w = slice(2 * len(branches), None)
        self.probed = np.zeros(len(branches), bool)

    def wanted(self, formulation: Formulation, rows: Ints) -> Wanted:
        """Return the quantities of some branches' cones, to be narrowed."""
        return Wanted(
            self._quantities(formulation), self.interval, np.unique(self._of_branches(rows))
        )

    def narrowed_circuit(self) -> Circuit:
        """Return the circuit with these voltage limits, which sharpens the cuts it already has."""
        nodes = self.circuit.nodes.replace(
            vm_min=np.sqrt(self.interval.lower[self.w]), vm_max=np.sqrt(self.interval.upper[self.w])
        )
        return replace(self.circuit, nodes=nodes)

    def add_cuts(self, model: Model, formulation: Formulation) -> None:
        """Bound ``ℓ = (p² + q²)/w`` from above on the probed branches, by its concave envelope.

        Chords give ``p² + q² ≤ S``, linear in ``p`` and ``q``, with ``S_min ≤ S ≤ S_max`` on the
        ranges. With the chord ``h`` of ``1/w``, both ``S/w_min + S_min·(h - 1/w_min)`` and
        ``S/w_max + S_max·(h - 1/w_max)`` are at least ``S/w``.
        """
        index = self._of_branches(np.arange(len(self.probed)))
        is_finite = np.isfinite(self.interval.upper[index] - self.interval.lower[index]).all(axis=0)
        # Behind a variable ratio, the cone's voltage is not that of the bus.
        rows = np.flatnonzero(self.probed & is_finite & ~self.circuit.is_adjustable)
        if not rows.size:
            return
        assert formulation.lifting is not None
        index = index[:, rows]
        p, q, w = (take(self._quantities(formulation), own) for own in index)
        low = self.interval.lower[index]
        high = self.interval.upper[index]
        unit = self.interval.unit[rows]
        for k, flow in enumerate((p, q)):
            model.at_most("flow ranges", combine((1 / unit, flow)), high[k] / unit)
            model.at_most("flow ranges", combine((-1 / unit, flow)), -low[k] / unit)
        chord = combine((low[0] + high[0], p), (low[1] + high[1], q))
        chord -= (low[:2] * high[:2]).sum(axis=0)
        ends = np.array([low[:2], high[:2]]) ** 2
        w_min = np.maximum(low[2], _LOWEST_W)
        w_max = high[2]
        inverse = combine((-1 / (w_min * w_max), w)) + 1 / w_min + 1 / w_max
        squared = take(formulation.lifting.current_squared, rows)
        per_tap = self.circuit.branches.tap[rows] ** -2
        for w_end, size in (
            (w_min, ends.min(axis=0).sum(axis=0)),
            (w_max, ends.max(axis=0).sum(axis=0)),
        ):
            cut = combine((per_tap, squared), (-1 / w_end, chord), (-size, inverse)) + size / w_end
            limit = np.where(low[2] >= _LOWEST_W, 0.0, np.inf)
            model.at_most("current envelopes", combine((unit**-2, cut)), limit)

    def _of_branches(self, rows: Ints) -> Ints:
        """Return the places of some branches' ``p``, ``q`` and ``w``, with shape (3, rows)."""
        count = len(self.circuit.branches)
        return np.array([rows, count + rows, 2 * count + self.circuit.branches.from_bus[rows]])

    def _quantities(self, formulation: Formulation) -> cp.Expression:
        assert formulation.lifting is not None
        w = take(formulation.x, self.circuit.layout.vm)
        return stack(formulation.lifting.p, formulation.lifting.q, w)


def branch_looseness(formulation: Formulation) -> Floats:
    """Return the apparent power that each branch burns beyond what its flow explains."""
    circuit = formulation.circuit
    branches = circuit.branches
    lifting = formulation.lifting
    assert lifting is not None
    w = value(take(formulation.x, circuit.layout.vm))[branches.from_bus] / branches.tap**2
    excess = value(lifting.current_squared) - (value(lifting.p) ** 2 + value(lifting.q) ** 2) / w
    leads = np.isin(np.arange(len(branches)), lifting.pairs.leader) & ~circuit.is_adjustable
    return leads * excess * np.hypot(branches.r, branches.x)


class LooseBranches:
    """Chooses the branches to probe: those that burn the most, but not always the same.

    Args:
        count: How many to choose at a time.
        least: A branch that burns no more than this, in per unit, is never chosen.
    """

    #: How much of the preference for branches that have not been probed lately lasts a round.
    _RECENCY = 0.7

    def __init__(self, count: int, least: float) -> None:
        self.count = count
        self.least = least
        self._recent: Floats | float = 0.0

    def choose(self, looseness: Floats) -> tuple[int, ...]:
        """Return the rows of the next branches."""
        rows = np.argsort(-looseness / (1 + self._recent))[: self.count]
        rows = rows[looseness[rows] > self.least]
        self._recent = self._RECENCY * self._recent + np.isin(np.arange(len(looseness)), rows)
        return tuple(rows.tolist())
