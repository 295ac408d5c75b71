"""The relaxations as the literature states them, to compare with its figures.

They have the angle limits and lifted cuts of PowerModels, whose values pglib publishes. They lack
what ours add: the limit on each rated end's current, the angle ranges that ratings imply, and the
hulls of the products of three factors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from relax.arrays import Complexes, Ints
from relax.circuit.circuit import Circuit
from relax.convex.builder import Model, combine, stack, take
from relax.convex.exact import LiftedState
from relax.convex.formulation import Formulation
from relax.convex.pairs import Pairs
from relax.convex.relaxations.qc import (
    Factor,
    Polar,
    add_cosine,
    add_dc_envelopes,
    add_sine,
    limit_product,
)
from relax.convex.relaxations.sdp import Products, Sdp, add_blocks
from relax.convex.relaxations.soc import add_soc, end_currents, flow_scale
from relax.network.topology import components


@dataclass(frozen=True)
class TextbookSoc:
    """The second-order cone relaxation of Jabr (2006)."""

    def add(
        self, model: Model, circuit: Circuit, drawn: cp.Expression | float = 0.0
    ) -> Formulation:
        """Add one state to a model. ``drawn`` is power drawn beyond the load, by equation row."""
        return add_soc(model, circuit, drawn, limits_currents=False)


@dataclass(frozen=True)
class TextbookQc:
    """The QC relaxation of Coffrin, Hijazi and Van Hentenryck (2016)."""

    def add(
        self, model: Model, circuit: Circuit, drawn: cp.Expression | float = 0.0
    ) -> Formulation:
        """Add one state to a model. ``drawn`` is power drawn beyond the load, by equation row."""
        formulation = TextbookSoc().add(model, circuit, drawn)
        _limit_sending_currents(model, formulation)
        if polar := Polar.of(model, formulation, uses_ratings=False):
            _add_nested_envelopes(model, polar)
        add_dc_envelopes(model, formulation)
        return formulation


@dataclass(frozen=True)
class TextbookSdp:
    """The semidefinite relaxation of Bai et al. (2008), on cliques.

    Attributes:
        max_clique, dense: As for :class:`relax.Sdp`.
    """

    max_clique: int | None = None
    dense: bool = False

    def add(
        self, model: Model, circuit: Circuit, drawn: cp.Expression | float = 0.0
    ) -> Formulation:
        """Add one state to a model. ``drawn`` is power drawn beyond the load, by equation row."""
        formulation = TextbookSoc().add(model, circuit, drawn)
        return add_blocks(model, formulation, Sdp(self.max_clique, self.dense))


@dataclass(frozen=True)
class TightAndCheap:
    """The relaxation of Bingane, Anjos and Le Digabel (2018), which adds the voltages ``v``.

    The products of ``(1, v_i, v_j)`` are semidefinite for each pair of buses. At an island's
    reference, ``v`` is real and at least the chord ``(w + v_min·v_max)/(v_min + v_max)``.
    """

    def add(
        self, model: Model, circuit: Circuit, drawn: cp.Expression | float = 0.0
    ) -> Formulation:
        """Add one state to a model. ``drawn`` is power drawn beyond the load, by equation row."""
        formulation = TextbookSoc().add(model, circuit, drawn)
        _add_voltages(model, formulation)
        return formulation


def _limit_sending_currents(model: Model, formulation: Formulation) -> None:
    """Add ``|I|² ≤ (rating·tap/v_min)²`` at the from end of each pair's leading branch."""
    circuit = formulation.circuit
    branches = circuit.branches
    lifting = formulation.lifting
    assert lifting is not None
    squares = (lifting.w_sending, take(formulation.w, branches.to_bus))
    sending = end_currents(circuit, formulation.flows, lifting.current_squared, squares)[0]
    lowest = np.where(branches.rates_current, 1.0, circuit.nodes.vm_min[branches.from_bus])
    rows = lifting.pairs.leader
    rows = rows[(lowest[rows] > 0) & ~circuit.is_adjustable[rows]]
    unit = flow_scale(branches.rating)[rows]
    most = (branches.rating * branches.tap)[rows] / lowest[rows]
    model.at_most("current limits", combine((unit**-2, take(sending, rows))), (most / unit) ** 2)


def _add_nested_envelopes(model: Model, polar: Polar) -> None:
    """Take ``vm_i·vm_j`` first, and then its products with the cosine and the sine."""
    first, second = polar.first, polar.second
    low, high = first.low * second.low, first.high * second.high
    both = model.variable(
        "product envelopes",
        low,
        high,
        exact=lambda state: state.value(first.value) * state.value(second.value),
    )
    limit_product(model, "product envelopes", both, first, second)
    for part, add in ((polar.real, add_cosine), (polar.imaginary, add_sine)):
        factors = Factor(both, low, high), add(model, polar.angle)
        limit_product(model, "product envelopes", part, *factors)


def _add_voltages(model: Model, formulation: Formulation) -> None:
    """Give each island a further node at 1 pu. A voltage is then its product with that node's."""
    circuit = formulation.circuit
    branches = circuit.branches
    nodes = circuit.nodes
    lifting = formulation.lifting
    assert lifting is not None
    fixed = np.flatnonzero(~circuit.is_adjustable[lifting.pairs.leader])
    if not fixed.size:
        return
    pairs = lifting.pairs.only(fixed)
    reference, island = _references(circuit, pairs)
    unit_node = len(nodes) + np.arange(len(reference))

    low, high = nodes.vm_min[reference], nodes.vm_max[reference]
    vm = model.variable(
        "reference voltages",
        low,
        high,
        exact=lambda state: np.abs(state.on(circuit).voltage[reference]),
    )
    rows = np.flatnonzero(np.isfinite(high))
    chord = combine(
        (1, take(formulation.w, reference[rows])), (-(low + high)[rows], take(vm, rows))
    )
    model.at_most("reference voltages", chord, -low[rows] * high[rows])

    def voltages(state: LiftedState) -> Complexes:
        own = state.on(circuit).voltage
        return np.r_[own, np.exp(1j * np.angle(own[reference]))]

    ones = np.ones(len(reference))
    products = Products(
        stack(formulation.w, cp.Constant(ones)),
        np.r_[nodes.vm_max, ones],
        replace(pairs, first=np.r_[pairs.first, reference], second=np.r_[pairs.second, unit_node]),
        np.r_[np.hypot(branches.r, branches.x)[pairs.leader], ones],
        np.r_[(branches.tap * np.exp(1j * branches.shift))[pairs.leader], ones],
        voltages,
    )
    known = (
        stack(take(lifting.real, fixed), vm),
        stack(take(lifting.imaginary, fixed), cp.Constant(0 * ones)),
    )
    triangles = np.c_[pairs.first, pairs.second, unit_node[island]]
    products.constrain(model, known, [*map(tuple, triangles.tolist())])


def _references(circuit: Circuit, pairs: Pairs) -> tuple[Ints, Ints]:
    """Return a node of each island of some pairs, if possible its reference, and each pair's."""
    part = components(len(circuit.nodes), pairs.first, pairs.second, np.ones(len(pairs), bool))
    parts, island = np.unique(part[pairs.first], return_inverse=True)
    candidates = np.r_[circuit.references, pairs.first]
    candidates = candidates[np.isin(part[candidates], parts)]
    return candidates[np.unique(part[candidates], return_index=True)[1]], island
