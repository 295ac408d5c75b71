"""Kirchhoff's current law in the semidefinite relaxation.

A relaxed state of rank above one is a sum of several voltage profiles. The extra ones drive
currents that burn power, though they add nothing to any node's injection. But the current that a
node injects is fixed by its power and its voltage,

    |I|² = (p² + q²)/w

and a load or a bus without injection has next to none to spare. ``|I|²`` is linear in the products
of the currents that leave the node. Those form a semidefinite block with the node's voltage, which
is tied to ``W`` wherever two neighbours share a clique. See ``docs/bounds.md``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from relax.arrays import Complexes, Entries, Floats, Ints, scatter
from relax.circuit.circuit import Circuit
from relax.convex.builder import Model, combine, stack, take
from relax.convex.exact import LiftedState
from relax.convex.formulation import Formulation, Lifting, NodeCurrents
from relax.convex.pairs import Pairs
from relax.convex.relaxations.hermitian import real_form
from relax.convex.relaxations.soc import flow_scale

#: A block takes time in the sixth power of its order, so a node with more neighbours gets none.
_MOST_NEIGHBOURS = 9
#: Each limit on ``|I|²`` is eased by this, in per unit, so that its block has an interior.
_EASE = 1e-4
#: An impedance sets a scale only down to this size, in per unit.
_LEAST_IMPEDANCE = 1e-3
#: Below this ``w`` the chord of ``1/w`` is too steep to be of use.
_LOWEST_W = 1e-2


@dataclass(frozen=True, eq=False)
class _Arms:
    """Each pair of buses, seen from its first bus and then from its second.

    With ``c`` the series current of its leading branch, leaving ``node``:

        V[other] = by_voltage·V[node] + by_current·c
    """

    node: Ints
    other: Ints
    branch: Ints
    by_voltage: Complexes
    by_current: Complexes

    @classmethod
    def of(cls, circuit: Circuit, pairs: Pairs) -> _Arms:
        branches = circuit.branches
        ratio = (branches.tap * np.exp(1j * branches.shift))[pairs.leader]
        impedance = (branches.r + 1j * branches.x)[pairs.leader]
        return cls(
            node=np.r_[pairs.first, pairs.second],
            other=np.r_[pairs.second, pairs.first],
            branch=np.tile(pairs.leader, 2),
            by_voltage=np.r_[1 / ratio, ratio],
            by_current=np.r_[-impedance, -ratio * impedance],
        )

    def currents(self, circuit: Circuit, state: LiftedState) -> Complexes:
        """Return each ``c`` in an exact state."""
        return state.on(circuit).current[self.branch] * np.repeat([1, -1], len(self.node) // 2)


def add_node_currents(model: Model, formulation: Formulation) -> Formulation:
    """Add the block of each node whose injection has limits. Return the state with its ``|I|²``."""
    circuit = formulation.circuit
    lifting = formulation.lifting
    assert lifting is not None
    arms = _Arms.of(circuit, lifting.pairs)
    degree = np.bincount(arms.node, minlength=len(circuit.nodes))
    chosen = (degree > 0) & (degree <= _MOST_NEIGHBOURS) & (circuit.nodes.vm_min**2 >= _LOWEST_W)
    chosen &= np.isfinite(_injection_ranges(circuit)).all(axis=(0, 1))
    chosen &= np.isfinite(circuit.nodes.vm_max)
    chosen[arms.node[circuit.is_adjustable[arms.branch]]] = False
    if not chosen.any():
        return formulation
    by_node = np.argsort(arms.node, kind="stable")
    first_arm = np.cumsum(degree) - degree
    admittance = _node_admittance(circuit)
    groups = []
    for count in np.unique(degree[chosen]):
        nodes = np.flatnonzero(chosen & (degree == count))
        stars = _Stars(model, formulation, arms, by_node[first_arm[nodes, None] + np.arange(count)])
        stars.require_semidefinite(model)
        stars.tie_to_cliques(model, lifting)
        groups.append((nodes, stars.injected(admittance), stars.unit.max(axis=1)))
    every, squared, unit = zip(*groups, strict=True)
    currents = NodeCurrents(np.concatenate(every), stack(*squared), np.concatenate(unit))
    return replace(formulation, lifting=replace(lifting, node_currents=currents))


class _Stars:
    """Nodes of one degree, each with the products ``u·uᴴ`` of ``u = (V, c₁, c₂, …)``.

    Args:
        own: The arms of each node, with shape (nodes, degree).

    Attributes:
        products: Maps ``entries`` to those products, node by node and row by row.
    """

    def __init__(self, model: Model, formulation: Formulation, arms: _Arms, own: Ints) -> None:
        circuit = formulation.circuit
        lifting = formulation.lifting
        assert lifting is not None
        self.arms = arms
        self.own = own
        self.count, degree = own.shape
        self.order = degree + 1
        self.nodes = arms.node[own[:, 0]]
        branch = arms.branch[own]
        self.unit = flow_scale(circuit.branches.rating)[branch]
        self.left, self.right = np.triu_indices(degree, 1)

        def exact(state: LiftedState) -> Floats:
            currents = arms.currents(circuit, state)[own]
            crossed = (currents[:, self.left] * currents[:, self.right].conj()).ravel()
            return np.r_[crossed.real, crossed.imag]

        size, scale = (
            np.tile((each[:, self.left] * each[:, self.right]).ravel(), 2)
            for each in (circuit.current_limit[branch], self.unit)
        )
        cross = model.variable(
            "current products", -size, size, exact=exact, enforce=False, scale=scale
        )
        series = (
            take(part, branch.ravel()) for part in (lifting.p, lifting.q, lifting.current_squared)
        )
        self.entries = stack(take(formulation.w, self.nodes), *series, cross)
        self.products = self._product_map(circuit)

    def require_semidefinite(self, model: Model) -> None:
        """State ``u·uᴴ ⪰ 0``. With one arm, that is the branch's own cone."""
        if self.order > 2:
            weight = np.column_stack([np.ones(self.count), 1 / self.unit])
            scaled = sp.diags_array((weight[:, :, None] * weight[:, None]).ravel()) @ self.products
            real = real_form(scaled.tocsr(), self.count, self.order) @ self.entries
            shape = (self.count, 2 * self.order, 2 * self.order)
            model.add("current blocks", cp.PSD(cp.reshape(real, shape, order="C")))

    def tie_to_cliques(self, model: Model, lifting: Lifting) -> None:
        """Let the product of two neighbours' voltages be that of a clique that holds both."""
        if not lifting.blocks or self.order <= 2:
            return
        arms = self.arms
        width = arms.node.max() + 1
        held = np.concatenate(
            [(own.nodes[:, :, None] * width + own.nodes[:, None]).ravel() for own in lifting.blocks]
        )
        keys, rows = np.unique(held, return_index=True)
        other = arms.other[self.own]
        wanted = (other[:, self.left] * width + other[:, self.right]).ravel()
        shared = np.flatnonzero(np.isin(wanted, keys))
        if not shared.size:
            return
        in_cliques = sp.vstack([own.matrix for own in lifting.blocks], format="csr")
        in_cliques = in_cliques[rows[np.searchsorted(keys, wanted[shared])]]
        by_current = arms.by_current[self.own][:, :, None] * np.eye(self.order - 1)
        voltages = np.concatenate([arms.by_voltage[self.own][:, :, None], by_current], axis=2)
        in_stars = self._forms(voltages[:, self.left], voltages[:, self.right])[shared]
        size = np.abs(arms.by_current[self.own]).clip(_LEAST_IMPEDANCE)
        weight = sp.diags_array((size[:, self.left] * size[:, self.right]).ravel()[shared] ** -0.5)
        for part in ("real", "imag"):
            model.equal(
                "current products",
                getattr(weight @ in_cliques, part) @ lifting.blocks[0].entries,
                getattr(weight @ in_stars, part) @ self.entries,
            )

    def injected(self, admittance: sp.csr_array) -> cp.Expression:
        """Return ``|I|²`` for ``I = Y·V``, which is linear in ``u``."""
        arms = self.arms
        mutual = admittance[arms.node, arms.other][self.own]
        by_voltage = admittance.diagonal()[self.nodes] + (mutual * arms.by_voltage[self.own]).sum(1)
        current = np.column_stack([by_voltage, mutual * arms.by_current[self.own]])[:, None]
        return self._forms(current, current).real @ self.entries

    def _forms(self, left: Complexes, right: Complexes) -> sp.csr_array:
        """Map ``entries`` to each ``(left·u)·conj(right·u)``. Both are (nodes, forms, order)."""
        weights = left[:, :, :, None] * right.conj()[:, :, None, :]
        area = self.order**2
        forms = left.shape[1]
        rows = np.repeat(np.arange(self.count * forms), area)
        columns = rows // forms * area + np.arange(len(rows)) % area
        shape = (self.count * forms, self.count * area)
        return sp.csr_array((weights.ravel(), (rows, columns)), shape) @ self.products

    def _product_map(self, circuit: Circuit) -> sp.csr_array:
        """``V·conj(c)`` is ``ratio·s`` at a from bus, and ``z·ℓ - s`` at a to bus."""
        arms = self.arms
        own = self.own
        place = np.arange(self.count * self.order**2).reshape(self.count, self.order, self.order)
        p, q, squared = self.count + np.arange(3 * own.size).reshape(3, *own.shape)
        crossed = np.arange(2 * self.count * len(self.left)).reshape(2, self.count, len(self.left))
        real, imaginary = self.count + 3 * own.size + crossed
        is_from = own < len(arms.node) // 2
        by_power = np.where(is_from, 1 / arms.by_voltage[own], -1.0)
        by_squared = ~is_from * (circuit.branches.r + 1j * circuit.branches.x)[arms.branch[own]]
        arm = np.arange(1, self.order)
        entries: list[Entries] = [
            (place[:, 0, 0], np.arange(self.count), 1.0),
            (place[:, arm, arm], squared, 1.0),
        ]
        for row, column, entry, factor in (
            (0, arm, p, by_power),
            (0, arm, q, 1j * by_power),
            (0, arm, squared, by_squared),
            (self.left + 1, self.right + 1, real, 1.0),
            (self.left + 1, self.right + 1, imaginary, 1j),
        ):
            entries.append((place[:, row, column], entry, factor))
            entries.append((place[:, column, row], entry, np.conj(factor)))
        groups = [np.broadcast_arrays(*group) for group in entries]
        rows, columns, values = (np.concatenate([g[k].ravel() for g in groups]) for k in range(3))
        return sp.csr_array((values, (rows, columns)), (place.size, self.entries.size))


def limit_node_currents(
    model: Model, formulation: Formulation, mismatch: cp.Expression | None = None, most: float = 0.0
) -> None:
    """Keep each ``|I|²`` below the concave envelope of ``(p² + q²)/w`` over its node's ranges.

    A mismatch ``m`` adds at most ``(2·|s| + |m|)·|m|/w`` to it.

    Args:
        mismatch, most: At least the size of each balance's mismatch, by equation row, and the
            largest that it can be.
    """
    lifting = formulation.lifting
    if lifting is None or lifting.node_currents is None:
        return
    circuit = formulation.circuit
    at = circuit.layout
    currents = lifting.node_currents
    nodes = currents.nodes
    w_min = circuit.nodes.vm_min[nodes] ** 2
    w_max = circuit.nodes.vm_max[nodes] ** 2
    inverse = combine((-1 / (w_min * w_max), take(formulation.w, nodes))) + 1 / w_min + 1 / w_max
    matrix, constant = _injections(circuit)
    excess = currents.squared
    envelopes = []
    for rows, (low, high) in zip(
        (at.va, at.vm), _injection_ranges(circuit)[:, :, nodes], strict=True
    ):
        power = matrix[rows[nodes]] @ formulation.x + constant[rows[nodes]]
        chord = combine((low + high, power)) - low * high
        sizes = np.sort([low**2, high**2], axis=0)
        envelopes.append(
            [
                combine((1 / w_end, chord), (size, inverse)) - size / w_end
                for w_end, size in zip((w_min, w_max), sizes, strict=True)
            ]
        )
        if mismatch is not None:
            slope = (2 * np.sqrt(sizes[1]) + most) / w_min
            excess = excess - combine((slope, take(mismatch, rows[nodes])))
    weight = currents.unit**-2
    for active, reactive in product(*envelopes):
        cut = combine((weight, excess - active - reactive))
        model.at_most("node currents", cut, _EASE * weight.clip(max=1))


def _injections(circuit: Circuit) -> tuple[sp.csr_array, Floats]:
    """Return ``(A, c)`` such that the rows of ``A x + c`` that are balances hold injections."""
    at = circuit.layout
    matrix, constant = circuit.linear_part
    switched = scatter(at.vm[circuit.shunts.bus], at.size) @ scatter(at.shunt_b, at.size).T
    return sp.csr_array(switched - matrix), -constant


def _injection_ranges(circuit: Circuit) -> Floats:
    """Return the least and the most active, and then reactive, injection: shape (2, 2, nodes)."""
    at = circuit.layout
    lower, upper = (limit.copy() for limit in circuit.bounds)
    w_max = upper[at.vm[circuit.shunts.bus]] ** 2
    lower[at.shunt_b] = lower[at.shunt_b].clip(max=0) * w_max
    upper[at.shunt_b] = upper[at.shunt_b].clip(min=0) * w_max
    matrix, constant = _injections(circuit)
    rising = matrix.maximum(0)
    falling = matrix.minimum(0)
    with np.errstate(invalid="ignore"):
        ends = np.array([rising @ lower + falling @ upper, rising @ upper + falling @ lower])
    ends += constant
    return np.array([ends[:, at.va], ends[:, at.vm]])


def _node_admittance(circuit: Circuit) -> sp.csr_array:
    """Return ``Y``, with the branches, the fixed shunts and the filters."""
    branches = circuit.branches
    nodes = circuit.nodes
    stations = circuit.converters
    near, far = branches.from_bus, branches.to_bus
    places = np.r_[near, near, far, far], np.r_[near, far, near, far]
    series = sp.csr_array(
        ((circuit.admittances * branches.in_service).ravel(), places), (len(nodes), len(nodes))
    )
    filters = scatter(circuit.filter_node, len(nodes)) @ (stations.filter_b * stations.in_service)
    return sp.csr_array(series + sp.diags_array(nodes.g_shunt + 1j * (nodes.b_shunt + filters)))
