"""The semidefinite relaxation: the SOC relaxation, plus ``W ⪰ 0`` on cliques of three or more.

``W`` stands for ``V Vᴴ``. Its entries on branches are the SOC model's own expressions, and each
other entry that a clique needs is a new variable. Stations are ordinary nodes, so they are covered,
and each dc grid gets real blocks in the same way.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations, groupby

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from relax.arrays import Complexes, Floats, Ints
from relax.circuit.circuit import Circuit
from relax.convex.builder import Model, combine, stack, take
from relax.convex.exact import LiftedState
from relax.convex.formulation import Blocks, Formulation
from relax.convex.pairs import Pairs
from relax.convex.relaxations.chordal import capped, chordal_extension
from relax.convex.relaxations.hermitian import real_form
from relax.convex.relaxations.node_currents import add_node_currents, limit_node_currents
from relax.convex.relaxations.soc import Soc
from relax.errors import InputError
from relax.network.topology import components
from relax.run.tuning import ProofSettings

#: A block of k nodes takes memory in k⁴: about 2 GB at this size.
LARGEST_BLOCK = 60
#: Impedances are clipped to this range, in per unit, when they set a scale.
_SCALES = (1e-3, 0.1)


@dataclass(frozen=True)
class Sdp:
    """The semidefinite relaxation.

    Attributes:
        max_clique: Cover larger cliques by blocks of this size, which is weaker and faster. By
            default the size is chosen from the grid.
        dense: Use one block per island instead of cliques. The bound is the same.
        whole_cliques_up_to_work, clique_cap: See :class:`relax.ProofSettings`.
        node_currents: Also limit the current that each node injects, by Kirchhoff's current law.
            This is tighter, and takes about five times as long.
        nodes: The rows of the ac nodes that get blocks, from 0. By default all do. Only the cycles
            among them are then enforced, and the rest of the grid is as in the SOC relaxation.
    """

    max_clique: int | None = None
    dense: bool = False
    whole_cliques_up_to_work: float = ProofSettings.whole_cliques_up_to_work
    clique_cap: int = ProofSettings.clique_cap
    node_currents: bool = False
    nodes: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if self.nodes is not None:
            object.__setattr__(self, "nodes", tuple(map(int, self.nodes)))

    def add(
        self, model: Model, circuit: Circuit, drawn: cp.Expression | float = 0.0
    ) -> Formulation:
        """Add one state to a model. ``drawn`` is power drawn beyond the load, by equation row."""
        formulation = add_blocks(model, Soc().add(model, circuit, drawn), self)
        if self.node_currents:
            formulation = add_node_currents(model, formulation)
            # The limits rest on each node's power, so whoever draws more has to state them.
            if not isinstance(drawn, cp.Expression) and not np.any(drawn):
                limit_node_currents(model, formulation)
        return formulation


def add_blocks(model: Model, formulation: Formulation, options: Sdp) -> Formulation:
    """Add the semidefinite blocks of the ac and the dc grids to a SOC relaxation."""
    circuit = formulation.circuit
    at = circuit.layout
    lifting = formulation.lifting
    branches = circuit.branches
    dc = circuit.dc_branches
    assert lifting is not None
    # Across a variable tap the branch's product is not that of the two bus voltages.
    is_covered = ~circuit.is_adjustable[lifting.pairs.leader]
    if options.nodes is not None:
        is_covered &= np.isin([lifting.pairs.first, lifting.pairs.second], options.nodes).all(0)
    fixed = np.flatnonzero(is_covered)
    pairs = lifting.pairs.only(fixed)
    ac = Products(
        take(formulation.x, at.vm),
        circuit.nodes.vm_max,
        pairs,
        np.hypot(branches.r, branches.x)[pairs.leader],
        (branches.tap * np.exp(1j * branches.shift))[pairs.leader],
        lambda state: state.on(circuit).voltage,
    )
    blocks = ac.constrain(
        model,
        (take(lifting.real, fixed), take(lifting.imaginary, fixed)),
        ac.cliques(options),
    )

    resistance = dc.r / dc.poles
    w = take(formulation.x, at.dc_vm)
    pairs = Pairs.of(dc, resistance)
    real = combine(
        (1, take(w, pairs.first)),
        (-resistance[pairs.leader], take(formulation.dc_flows[0], pairs.leader)),
    )
    direct = Products(
        w,
        circuit.dc_buses.vm_max,
        pairs,
        resistance[pairs.leader],
        np.ones(len(pairs), complex),
        lambda state: state.on(circuit).x[at.dc_vm] + 0j,
    )
    dc_blocks = direct.constrain(model, (real,), direct.cliques(options))
    return replace(formulation, lifting=replace(lifting, blocks=blocks, dc_blocks=dc_blocks))


class Products:
    """The voltage products of one grid, ac or dc."""

    def __init__(
        self,
        w: cp.Expression,
        vm_max: Floats,
        pairs: Pairs,
        impedance: Floats,
        ratio: Complexes,
        voltage: Callable[[LiftedState], Complexes],
    ) -> None:
        self.w = w
        self.vm_max = vm_max
        self.pairs = pairs
        self.impedance = impedance
        self.ratio = ratio
        self.voltage = voltage
        self.count = len(vm_max)
        self.extension = chordal_extension(self.count, pairs.first, pairs.second, impedance)

    def cliques(self, options: Sdp) -> list[tuple[int, ...]]:
        """Return the node sets to constrain. Pairs are left to their cones."""
        if options.dense:
            island = components(
                self.count, self.pairs.first, self.pairs.second, np.ones(len(self.pairs), bool)
            )
            cliques = [tuple(np.flatnonzero(island == k).tolist()) for k in np.unique(island)]
        else:
            work = sum(float(2 * len(c) ** 2 + len(c)) ** 3 for c in self.extension.cliques)
            default = (
                LARGEST_BLOCK if work <= options.whole_cliques_up_to_work else options.clique_cap
            )
            cliques = capped(self.extension, options.max_clique or default)
        largest = max(map(len, cliques), default=0)
        if largest > LARGEST_BLOCK:
            raise InputError(
                f"A semidefinite block of {largest} nodes would exhaust memory; the limit is "
                f"{LARGEST_BLOCK}. Use the chordal form, with a smaller cap on clique size."
            )
        return sorted((clique for clique in cliques if len(clique) > 2), key=len)

    def constrain(
        self, model: Model, known: tuple[cp.Expression, ...], cliques: list[tuple[int, ...]]
    ) -> tuple[Blocks, ...]:
        """Require each clique's block to be semidefinite. ``known`` are the pairs' products."""
        if not cliques:
            return ()
        pairs = self.pairs
        count = self.count
        have = set(zip(*np.sort([pairs.first, pairs.second], axis=0).tolist(), strict=True))
        missing = sorted(
            {edge for clique in cliques for edge in combinations(sorted(clique), 2)} - have
        )
        i, j = np.array(missing, int).reshape(-1, 2).T
        length = np.array([self.extension.distance.get(edge, 1.0) for edge in missing])
        first, second = np.r_[pairs.first, i], np.r_[pairs.second, j]
        distance = np.r_[self.impedance, length]
        ratio = np.r_[self.ratio, np.ones(len(i))]

        # A new product is stated through |V_i - V_j|² and its imaginary part, as both are small.
        unit = length.clip(*_SCALES)
        reach = self.vm_max[i] + self.vm_max[j]
        gap = model.variable(
            "voltage products",
            np.zeros(len(i)),
            reach**2,
            exact=lambda state: np.abs(self.voltage(state)[i] - self.voltage(state)[j]) ** 2,
            enforce=False,
            scale=unit,
        )
        parts = [
            stack(known[0], combine((0.5, take(self.w, i)), (0.5, take(self.w, j)), (-0.5, gap)))
        ]
        if len(known) == 2:
            size = self.vm_max[i] * self.vm_max[j]
            imaginary = model.variable(
                "voltage products",
                -size,
                size,
                exact=lambda state: (self.voltage(state)[i] * self.voltage(state)[j].conj()).imag,
                enforce=False,
                scale=np.sqrt(unit),
            )
            parts.append(stack(known[1], imaginary))
        entries = stack(self.w, *parts)

        # Signed edge numbers from 1: positive where the edge runs from the row's node.
        numbers = np.arange(1, len(first) + 1)
        edges = sp.csr_array(
            (np.r_[numbers, -numbers], (np.r_[first, second], np.r_[second, first])), (count, count)
        )
        blocks = []
        for order, same in groupby(cliques, len):
            nodes = np.array(list(same))
            rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
            edge = edges[rows.ravel(), columns.ravel()].reshape(rows.shape)
            matrix = _block_map(nodes, edge, count, len(first), len(known) == 2)
            blocks.append(Blocks(nodes, matrix, entries))
            turned = _congruence(edge, distance, ratio) @ matrix
            real = real_form(turned, len(nodes), order) if len(known) == 2 else turned.real
            side = order * len(known)
            model.add(
                "semidefinite blocks",
                cp.PSD(cp.reshape(real @ entries, (len(nodes), side, side), order="C")),
            )
        return tuple(blocks)


def _block_map(nodes: Ints, edge: Ints, count: int, edges: int, is_complex: bool) -> sp.csr_array:
    """Map ``[w, real parts, imaginary parts]`` to the blocks' entries, row by row."""
    place = np.arange(edge.size)
    real = np.where(edge == 0, nodes[:, :, None], count + np.abs(edge) - 1).ravel()
    shape = (edge.size, count + edges * (1 + is_complex))
    matrix = sp.csr_array((np.ones(edge.size, complex), (place, real)), shape)
    if is_complex:
        off = edge.ravel() != 0
        matrix += sp.csr_array(
            (1j * np.sign(edge).ravel()[off], (place[off], real[off] + edges)), shape
        )
    return matrix


def _congruence(edge: Ints, distance: Floats, ratio: Complexes) -> sp.csr_array:
    """Return the map ``W → T W Tᴴ``, which keeps a block semidefinite and makes it well scaled.

    All voltages are near 1 pu, so a raw block is all ones plus what matters in its last digits.
    ``T`` keeps the first voltage and replaces each other by its drop from a near neighbour, along a
    spanning tree, divided by the square root of the impedance between the two.
    """
    blocks, order = edge.shape[:2]
    each = np.arange(blocks)
    apart = distance[np.abs(edge) - 1]
    transform = np.zeros((blocks, order, order), complex)
    transform[:, 0, 0] = 1.0
    reached = np.zeros((blocks, order), bool)
    reached[:, 0] = True
    for _ in range(order - 1):
        crossing = np.where(reached[:, :, None] & ~reached[:, None, :], apart, np.inf)
        parent, child = np.divmod(crossing.reshape(blocks, -1).argmin(axis=1), order)
        link = edge[each, parent, child]
        scale = distance[np.abs(link) - 1].clip(*_SCALES) ** -0.5
        tap = ratio[np.abs(link) - 1]
        transform[each, child, parent] = -scale * np.where(link > 0, 1 / tap, 1.0)
        transform[each, child, child] = scale * np.where(link > 0, 1.0, 1 / tap)
        reached[each, child] = True
    block, row, column = np.nonzero(transform)
    value: Complexes = transform[block, row, column]
    # Pair up the non-zeros of each block with one another: the Kronecker product T ⊗ conj(T).
    value = value.reshape(blocks, -1)
    offset = order**2 * each[:, None, None]
    rows, columns = (
        offset + order * index[:, :, None] + index[:, None, :]
        for index in (row.reshape(blocks, -1), column.reshape(blocks, -1))
    )
    values = value[:, :, None] * value.conj()[:, None, :]
    return sp.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), (edge.size, edge.size))
