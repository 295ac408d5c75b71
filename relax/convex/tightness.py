"""How far a relaxed solution is from obeying the exact equations, and the state nearest to it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import spsolve

from relax.arrays import Flags, Floats, Ints, scatter
from relax.circuit.circuit import Circuit
from relax.convex.builder import value
from relax.convex.formulation import Formulation
from relax.convex.pairs import Pairs
from relax.convex.relaxations.soc import sending_entries

#: Residuals below this are rounding error, so T is at most 16.
_SMALLEST_RESIDUAL = 1e-16


@dataclass(frozen=True, eq=False)
class Residuals:
    """The slack in each relaxed equation, in per unit and radians.

    Attributes:
        cone, dc_cone: ``w_i·w_j - |W_ij|²`` per pair of ``pairs`` and of ``dc_pairs``.
        closes_cycle: The pairs outside a spanning tree. Each closes one cycle.
        cycle: For those pairs, the sum of the angles of ``W`` round the cycle.
        cliques: For each semidefinite block: whether it is dc, its nodes, and the ratio of its
            second eigenvalue to its first, which is 0 at rank one.
        converter: Each converter's loss, less what its power and voltage would really cause.
        fictitious_loss: Active power lost in branches and converters beyond what flows explain.
    """

    pairs: Pairs
    cone: Floats
    closes_cycle: Flags
    cycle: Floats
    dc_pairs: Pairs
    dc_cone: Floats
    cliques: list[tuple[bool, Ints, float]]
    converter: Floats
    fictitious_loss: float

    def summary(self, base_mva: float) -> dict[str, float]:
        """Return the worst of each kind of residual, and the least and mean T."""
        cones = np.abs(np.r_[self.cone, self.dc_cone])
        digits = tightness_digits(cones if cones.size else np.zeros(1))
        return {
            "min_t": float(digits.min()),
            "mean_t": float(digits.mean()),
            "max_cone_residual": float(cones.max(initial=0)),
            "max_cycle_residual_deg": float(np.degrees(np.abs(self.cycle).max(initial=0))),
            **({"max_eigenvalue_ratio": max(c[2] for c in self.cliques)} if self.cliques else {}),
            "max_converter_residual_mw": float(np.abs(self.converter).max(initial=0) * base_mva),
            "fictitious_loss_mw": self.fictitious_loss * base_mva,
        }


def tightness_digits(residual: Floats) -> Floats:
    """Return Waseem and Manshadi's measure ``T = -log10 |residual|``."""
    return -np.log10(np.maximum(np.abs(residual), _SMALLEST_RESIDUAL))


def recover_state(formulation: Formulation) -> Floats:
    """Return a solved model's point as a state vector.

    Magnitudes are ``√w``. Angles are those that best fit the angles of the voltage products, with
    stiff branches weighted the most. At rank one this is the leading eigenvector of ``W``.
    """
    circuit = formulation.circuit
    x = value(formulation.x).copy()
    if formulation.lifting is None:
        return x
    at = circuit.layout
    voltages = np.r_[at.vm, at.dc_vm]
    x[voltages] = np.sqrt(x[voltages].clip(1e-12))
    taps = circuit.network.taps
    sending = at.vm[circuit.branches.from_bus]
    ratio = circuit.idle[at.tap] * x[sending[taps.branch]] / np.sqrt(x[at.tap].clip(1e-12))
    x[at.tap] = ratio.clip(taps.tap_min, taps.tap_max)
    x[at.shunt_b] /= x[at.vm[circuit.shunts.bus]] ** 2
    x[at.dc_current] /= x[at.dc_vm[circuit.dc_branches.from_bus]]
    lifting = formulation.lifting
    angle = np.arctan2(value(lifting.imaginary), value(lifting.real))
    tree = _tree_angles(circuit, lifting.pairs, angle)
    pairs = lifting.pairs
    shifters = taps.branch[taps.shift_max > taps.shift_min]
    left = _left_over(pairs, angle, tree)
    x[at.va] = tree + circuit.fit_angles(pairs.leader, left * ~np.isin(pairs.leader, shifters))
    # A variable shift takes up what is left of its branch's angle.
    turn = np.zeros(len(circuit.branches))
    turn[pairs.leader] = _left_over(pairs, angle, x[at.va])
    x[at.shift] = (circuit.idle[at.shift] - turn[taps.branch]).clip(taps.shift_min, taps.shift_max)
    return x


def residuals(formulation: Formulation) -> Residuals:
    """Measure a solved relaxation."""
    circuit = formulation.circuit
    lifting = formulation.lifting
    assert lifting is not None
    at = circuit.layout
    branches = circuit.branches
    dc = circuit.dc_branches
    stations = circuit.converters
    x = recover_state(formulation)
    pairs = lifting.pairs
    w = x[at.vm] ** 2
    dc_w = x[at.dc_vm] ** 2
    product = value(lifting.real) + 1j * value(lifting.imaginary)
    closes = ~_spanning_tree(circuit, pairs)
    around = _left_over(pairs, np.angle(product), _tree_angles(circuit, pairs, np.angle(product)))

    seen = value(formulation.x)[sending_entries(circuit)]
    w_from = seen / branches.tap**2
    p, q = value(lifting.p), value(lifting.q)
    excess = value(lifting.current_squared) - (p**2 + q**2) / w_from
    resistance = dc.r / dc.poles
    dc_excess = value(lifting.dc_current_squared) - x[at.dc_current] ** 2
    dc_pairs = Pairs.of(dc, resistance)
    current = np.hypot(x[at.converter_p], x[at.converter_q]) / x[at.vm[circuit.converter_node]]
    true_loss = stations.loss_a + stations.loss_b * current + stations.loss_c * current**2
    converter = (x[at.converter_p] + x[at.converter_p_dc] - true_loss) * stations.in_service
    return Residuals(
        pairs=pairs,
        cone=seen[pairs.leader] * w[pairs.second] - np.abs(product) ** 2,
        closes_cycle=closes,
        cycle=around[closes],
        dc_pairs=dc_pairs,
        dc_cone=(resistance**2 * dc_w[dc.from_bus] * dc_excess)[dc_pairs.leader],
        cliques=[
            (is_dc, nodes, float(values[-2] / values[-1]))
            for is_dc, sizes in ((False, lifting.blocks), (True, lifting.dc_blocks))
            for blocks in sizes
            for nodes, values in zip(blocks.nodes, blocks.eigenvalues(), strict=True)
        ],
        converter=converter,
        fictitious_loss=float(branches.r @ excess + resistance @ dc_excess + converter.sum()),
    )


def _spanning_tree(circuit: Circuit, pairs: Pairs) -> Flags:
    """Flag the pairs of a spanning forest of least impedance, where angle errors cost the most."""
    branches = circuit.branches
    count = len(circuit.nodes)
    impedance = np.hypot(branches.r, branches.x) + 1e3 * circuit.is_adjustable
    order = np.argsort(impedance[pairs.leader], kind="stable")
    # A variable tap is a pair of its own, so two pairs may join the same buses.
    buses = np.sort([pairs.first[order], pairs.second[order]], axis=0)
    order = order[np.sort(np.unique(buses[0] * count + buses[1], return_index=True)[1])]
    ends = (pairs.first[order].astype(np.int32), pairs.second[order].astype(np.int32))
    ranks = sp.csr_array((np.arange(1.0, len(order) + 1), ends), shape=(count, count))
    in_tree = np.zeros(len(pairs), bool)
    in_tree[order[minimum_spanning_tree(ranks).data.astype(int) - 1]] = True
    return in_tree


def _left_over(pairs: Pairs, angle: Floats, nodes: Floats) -> Floats:
    """Return the part of each pair's angle that node angles do not explain, within ±π."""
    return np.angle(np.exp(1j * (angle - nodes[pairs.first] + nodes[pairs.second])))


def _tree_angles(circuit: Circuit, pairs: Pairs, angle: Floats) -> Floats:
    """Return node angles that are 0 at each reference and differ by ``angle`` along the tree."""
    tree = _spanning_tree(circuit, pairs)
    count = len(circuit.nodes)
    roots = np.r_[circuit.references, np.flatnonzero(~circuit.nodes.in_service)]
    differences = scatter(pairs.first[tree], count) - scatter(pairs.second[tree], count)
    system = sp.hstack([differences, scatter(roots, count)]).T.tocsc()
    return np.atleast_1d(spsolve(system, np.r_[angle[tree], np.zeros(len(roots))]))
