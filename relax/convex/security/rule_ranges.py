"""Ranges of a station's powers and of each rule's error that follow from the data alone.

A station's three powers have no limits of their own. Each is its converter's power plus a loss:

    station_p = converter_p + Σ r·ℓ          station_q = converter_q + Σ x·ℓ - b·w
    converter_p_dc = -converter_p + a + b·I + c·I²
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats, Ints, assemble, sum_by
from relax.circuit.circuit import Circuit


@dataclass(frozen=True, eq=False)
class StationPowers:
    """``x[entry] = sign·x[source] + loss``, with ``least ≤ loss ≤ most``, in per unit."""

    entry: Ints
    source: Ints
    sign: Floats
    least: Floats
    most: Floats

    @classmethod
    def of(cls, circuit: Circuit, mismatch: float) -> StationPowers:
        """Read them off a state whose balances may each be out by ``mismatch``."""
        at = circuit.layout
        stations = circuit.converters
        inner = circuit.station_branch
        squared = circuit.current_limit[inner] ** 2
        current = stations.current_max

        def in_branches(impedance: Floats) -> Floats:
            sides = _between_zero_and(impedance[inner], squared)
            owner = circuit.station_of_branch
            return np.array([sum_by(owner, side, len(stations)) for side in sides])

        w_max = circuit.nodes.vm_max[circuit.filter_node] ** 2
        in_filter = _between_zero_and(-stations.filter_b, w_max)
        in_valves = (
            stations.loss_a
            + _between_zero_and(stations.loss_b, current)
            + _between_zero_and(stations.loss_c, current**2)
            + [[-mismatch], [mismatch]]
        )
        branches = circuit.branches
        losses = [in_branches(branches.r), in_branches(branches.x) + in_filter, in_valves]
        least, most = np.where(np.tile(stations.in_service, 3), np.hstack(losses), 0.0)
        return cls(
            entry=np.r_[at.station_p, at.station_q, at.converter_p_dc],
            source=np.r_[at.converter_p, at.converter_q, at.converter_p],
            sign=np.repeat([1.0, 1.0, -1.0], len(stations)),
            least=least,
            most=most,
        )

    def ranges(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Return the range of each ``x[entry]``, given the limits of the whole state."""
        low, high = np.sort(self.sign * np.array([lower[self.source], upper[self.source]]), axis=0)
        return low + self.least, high + self.most

    def in_losses(self, on_state: sp.csr_array) -> sp.csr_array:
        """Rewrite linear forms so that each of ``entry`` stands for its loss alone."""
        size = on_state.shape[1]
        rewritten = on_state + on_state @ assemble(
            (size, size), (self.entry, self.source, self.sign)
        )
        return sp.csr_array(rewritten)


def _between_zero_and(factor: Floats, size: Floats) -> Floats:
    """Return the least and the most ``factor·t`` for ``0 ≤ t ≤ size``, which may be infinite."""
    end = factor * np.where(factor != 0, size, 0.0)
    return np.array([end.clip(max=0), end.clip(min=0)])


def error_sizes(
    on_state: sp.csr_array,
    control: Ints,
    reach: Floats,
    stations: tuple[StationPowers, StationPowers],
) -> Floats:
    """Bound ``|F|`` for rules ``F = on_state @ (x - x⁰)``.

    ``F`` is negative only with the control at its upper limit, where it is no lower than its set
    point. The control's own term is then not negative, and can be left out. Likewise below.

    Args:
        control: The entry that each rule controls.
        reach: A bound on ``|x - x⁰|`` for each entry.
        stations: Those of the intact state, and of the state after the outage.
    """
    before, after = stations
    reach = reach.copy()
    reach[after.entry] = np.maximum(after.most - before.least, before.most - after.least)
    terms = after.in_losses(on_state).tocoo()
    counts = (terms.data != 0) & ~((terms.col == control[terms.row]) & (terms.data > 0))
    sizes = np.abs(terms.data[counts]) * reach[terms.col[counts]]
    return sum_by(terms.row[counts], sizes, on_state.shape[0])
