"""The quadratic convex relaxation: the SOC relaxation, with envelopes of the polar equations.

    w = vm²        Re W = vm_i·vm_j·cos θ        Im W = vm_i·vm_j·sin θ        θ = va_i - va_j

The square, the cosine and the sine get the envelopes of Coffrin, Hijazi and Van Hentenryck (2016).
Each product of three gets its convex hull, and the two hulls of a pair agree on ``vm_i·vm_j``, as
in Sundar et al. (2018). The angles are what the SOC relaxation lacks: they add up to zero round a
cycle. On the dc side ``W = vm_i·vm_j`` gets its McCormick envelope.

The envelopes need ``|θ| ≤ 90°``, from a pair's angle limits or from its rating. Any other pair
keeps its cone alone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from relax.arrays import Flags, Floats, Ints, scatter
from relax.circuit.circuit import Circuit
from relax.convex.builder import Model, combine, take
from relax.convex.exact import LiftedState
from relax.convex.formulation import Formulation
from relax.convex.pairs import Pairs
from relax.convex.relaxations.soc import Soc

#: A rating narrows an angle to no less than this either way, in radians. Narrower ranges add
#: nothing to the bound, and hinder the solver.
_NARROWEST = 0.02


@dataclass(frozen=True)
class Qc:
    """The quadratic convex relaxation."""

    def add(
        self, model: Model, circuit: Circuit, drawn: cp.Expression | float = 0.0
    ) -> Formulation:
        """Add one state to a model. ``drawn`` is power drawn beyond the load, by equation row."""
        formulation = Soc().add(model, circuit, drawn)
        _add_hulls(model, formulation)
        add_dc_envelopes(model, formulation)
        return formulation


@dataclass(frozen=True, eq=False)
class Factor:
    """A vector, with the range of each entry."""

    value: cp.Expression
    low: Floats
    high: Floats

    def at(self, rows: Ints) -> Factor:
        """Return some of its entries."""
        return Factor(take(self.value, rows), self.low[rows], self.high[rows])

    def position(self, state: LiftedState) -> Floats:
        """Return where an exact point lies in the range, from 0 to 1."""
        return ((state.value(self.value) - self.low) / (self.high - self.low).clip(1e-12)).clip(
            0, 1
        )


@dataclass(frozen=True, eq=False)
class Polar:
    """For the pairs that get envelopes: the factors of their voltage product, and its two parts."""

    first: Factor
    second: Factor
    angle: Factor
    real: cp.Expression
    imaginary: cp.Expression

    @classmethod
    def of(cls, model: Model, formulation: Formulation, uses_ratings: bool) -> Polar | None:
        """Add the angles and the magnitudes. With ``uses_ratings``, those narrow the angles."""
        circuit = formulation.circuit
        lifting = formulation.lifting
        assert lifting is not None
        rows, angle = _add_angles(model, circuit, lifting.pairs, uses_ratings)
        if angle is None:
            return None
        vm = _add_magnitudes(model, formulation, circuit.layout.vm)
        ends = vm.at(lifting.pairs.first[rows]), vm.at(lifting.pairs.second[rows])
        return cls(*ends, angle, take(lifting.real, rows), take(lifting.imaginary, rows))


def _add_hulls(model: Model, formulation: Formulation) -> None:
    if (polar := Polar.of(model, formulation, uses_ratings=True)) is None:
        return
    ends = polar.first, polar.second
    real, by_cosine = _add_hull(model, *ends, add_cosine(model, polar.angle))
    imaginary, by_sine = _add_hull(model, *ends, add_sine(model, polar.angle))
    model.equal("product hulls", polar.real, real)
    model.equal("product hulls", polar.imaginary, imaginary)
    model.equal("product hulls", by_cosine, by_sine)


def limit_product(
    model: Model, family: str, both: cp.Expression, first: Factor, second: Factor
) -> None:
    """Keep a product of two factors within McCormick's envelope."""
    # (x - a)·(y - b) has a known sign at each corner (a, b) of the box.
    for (a, side_a), (b, side_b) in product(
        ((first.low, 1), (first.high, -1)), ((second.low, 1), (second.high, -1))
    ):
        sign = side_a * side_b
        plane = combine((-sign, both), (sign * b, first.value), (sign * a, second.value))
        model.at_most(family, plane, sign * a * b)


def add_dc_envelopes(model: Model, formulation: Formulation) -> None:
    """Add the envelope of the voltage product of each dc branch."""
    circuit = formulation.circuit
    dc = circuit.dc_branches
    resistance = dc.r / dc.poles
    highest = circuit.dc_buses.vm_max
    is_bounded = np.isfinite(highest[dc.from_bus] + highest[dc.to_bus])
    rows = np.flatnonzero(dc.in_service & (resistance > 0) & is_bounded)
    if not rows.size:
        return
    vm = _add_magnitudes(model, formulation, circuit.layout.dc_vm)
    first = vm.at(dc.from_bus[rows])
    second = vm.at(dc.to_bus[rows])
    w_from = take(formulation.x, circuit.layout.dc_vm[dc.from_bus[rows]])
    both = combine((1, w_from), (-resistance[rows], take(formulation.dc_flows[0], rows)))
    limit_product(model, "dc product envelopes", both, first, second)


def _add_magnitudes(model: Model, formulation: Formulation, entries: Ints) -> Factor:
    """Add ``vm`` for some voltage entries, with ``vm² ≤ w ≤`` the chord of ``vm²``."""
    circuit = formulation.circuit
    low, high = (limit[entries] for limit in circuit.bounds)
    vm = model.variable(
        "square envelopes", low, high, exact=lambda state: state.on(circuit).x[entries]
    )
    rows = np.flatnonzero((high > low) & np.isfinite(high))
    w = take(formulation.x, entries[rows])
    own = take(vm, rows)
    model.product_cone("square envelopes", w, cp.Constant(np.ones(len(rows))), own)
    chord = combine((1, w), (-(low + high)[rows], own))
    model.at_most("square envelopes", chord, -low[rows] * high[rows])
    return Factor(vm, low, high)


def _add_angles(
    model: Model, circuit: Circuit, pairs: Pairs, uses_ratings: bool
) -> tuple[Ints, Factor | None]:
    """Add the node angles. Return the pairs that get envelopes, and their ``θ``.

    A rating limits an angle only up to whole turns. So a pair without angle limits joins only if
    the grid is too small for any cycle to hold a turn.
    """
    highest = circuit.nodes.vm_max
    is_plain = ~circuit.is_adjustable[pairs.leader]
    is_plain &= np.isfinite(highest[pairs.first] + highest[pairs.second])
    low, high = pairs.angle_limits(circuit.branches)
    has_limits = np.maximum(-low, high) <= np.pi / 2
    is_principal = np.maximum(-low, high) < np.pi
    least, most = _rated_angles(circuit, pairs) if uses_ratings else (-np.inf, np.inf)
    low = np.where(is_principal, np.maximum(low, least), least)
    high = np.where(is_principal, np.minimum(high, most), most)
    size = np.maximum(np.abs(low), np.abs(high))
    chosen = is_plain & (size <= np.pi / 2) & (low <= high)
    root, reach = _distances(len(highest), pairs, size, chosen)
    cannot_turn = reach.max(initial=0.0) + size[chosen].max(initial=0.0) < np.pi
    if not cannot_turn:
        chosen &= has_limits
        root, reach = _distances(len(highest), pairs, size, chosen)
    rows = np.flatnonzero(chosen)
    if not rows.size:
        return rows, None

    def exact_angles(state: LiftedState) -> Floats:
        va = state.on(circuit).x[circuit.layout.va]
        return np.angle(np.exp(1j * (va - va[root]))) if cannot_turn else va - va[root]

    va = model.variable("angles", -reach, reach, exact=exact_angles, enforce=False)
    across = take(va, pairs.first[rows]) - take(va, pairs.second[rows])
    model.at_most("angles", across, high[rows])
    model.at_most("angles", -across, -low[rows])
    return rows, Factor(across, low[rows], high[rows])


def _rated_angles(circuit: Circuit, pairs: Pairs) -> tuple[Floats, Floats]:
    """Return the range of each pair's ``θ`` that its leading branch's current allows.

    The voltage across the branch is at most ``|z|·I``, so ``|θ - shift| ≤ asin(|z|·I/vm)``.
    """
    branches = circuit.branches
    own = pairs.leader
    vm_min = circuit.nodes.vm_min
    lowest = np.maximum(vm_min[pairs.first] / branches.tap[own], vm_min[pairs.second])
    drop = np.hypot(branches.r, branches.x)[own] * circuit.current_limit[own]
    sine = drop / lowest.clip(1e-9)
    reach = np.arcsin(sine.clip(max=1)).clip(_NARROWEST)
    shift = branches.shift[own]
    reach[~(sine < 1) | (np.abs(shift) + reach > np.pi)] = np.inf
    return shift - reach, shift + reach


def _distances(count: int, pairs: Pairs, size: Floats, chosen: Flags) -> tuple[Ints, Floats]:
    """Return each node's root in the graph of the chosen pairs, and its largest angle from it."""
    ends = (pairs.first[chosen], pairs.second[chosen])
    graph = sp.csr_matrix((size[chosen] + 1e-9, ends), (count, count))
    part = connected_components(graph, directed=False)[1]
    roots = np.unique(part, return_index=True)[1]
    return roots[part], dijkstra(graph, directed=False, indices=roots, min_only=True)


def add_cosine(model: Model, angle: Factor) -> Factor:
    """Add ``cos θ``, between its chord and ``1 - (1 - cos m)·θ²/m²``, with ``m = max |θ|``."""
    size = np.maximum(np.abs(angle.low), np.abs(angle.high)).clip(1e-6)
    sag = 1 - np.cos(size)
    nearest = np.clip(0.0, angle.low, angle.high)
    # The variable is 1 - cos θ over its largest value, as the cosine itself hardly moves.
    fall = model.variable(
        "cosine envelopes",
        (1 - np.cos(nearest)) / sag,
        np.ones(len(size)),
        exact=lambda state: (1 - np.cos(state.value(angle.value))) / sag,
        enforce=False,
    )
    ones = cp.Constant(np.ones(len(size)))
    model.product_cone("cosine envelopes", fall, ones, combine((1 / size, angle.value)))
    slope, height = _chord(lambda theta: (1 - np.cos(theta)) / sag, angle)
    model.at_most("cosine envelopes", combine((1, fall), (-slope, angle.value)), height)
    return Factor(1 - combine((sag, fall)), np.cos(size), np.cos(nearest))


def add_sine(model: Model, angle: Factor) -> Factor:
    """Add ``sin θ``, between its tangents at ``±m/2``, and by its chord where θ has one sign."""
    low = np.sin(angle.low)
    high = np.sin(angle.high)
    half = np.maximum(np.abs(angle.low), np.abs(angle.high)) / 2
    sine = model.variable(
        "sine envelopes",
        low,
        high,
        exact=lambda state: np.sin(state.value(angle.value)),
        enforce=False,
        scale=half.clip(1e-3),
    )
    slope, height = _chord(np.sin, angle)
    for sign, keeps_sign in ((1.0, angle.high <= 0), (-1.0, angle.low >= 0)):
        tangent = combine((sign, sine), (-sign * np.cos(half), angle.value))
        model.at_most("sine envelopes", tangent, np.sin(half) - half * np.cos(half))
        chord = combine((sign, sine), (-sign * slope, angle.value))
        model.at_most("sine envelopes", chord, np.where(keeps_sign, sign * height, np.inf))
    return Factor(sine, low, high)


def _chord(function: Callable[[Floats], Floats], over: Factor) -> tuple[Floats, Floats]:
    """Return the slope of a function's chord over a range, and the chord's height at zero."""
    slope = (function(over.high) - function(over.low)) / (over.high - over.low).clip(1e-12)
    return slope, function(over.low) - slope * over.low


def _add_hull(model: Model, *factors: Factor) -> tuple[cp.Expression, cp.Expression]:
    """Make three factors a mix of the corners of their box.

    Returns:
        The same mix of the product of all three, and of the product of the first two.
    """
    count = len(factors[0].low)
    is_high = np.array(list(product((0.0, 1.0), repeat=3))).T[:, :, None]
    corners = [
        own.low + side * (own.high - own.low) for own, side in zip(factors, is_high, strict=True)
    ]

    def exact_weights(state: LiftedState) -> Floats:
        position = np.array([own.position(state) for own in factors])[:, None]
        return np.where(is_high, position, 1 - position).prod(axis=0).ravel()

    weights = model.variable(
        "product hulls", np.zeros(8 * count), np.ones(8 * count), exact=exact_weights, enforce=False
    )
    model.at_most("product hulls", -weights)

    def mix(values: Floats) -> cp.Expression:
        every = np.broadcast_to(values, (8, count)).ravel()
        return scatter(np.tile(np.arange(count), 8), count, every) @ weights

    model.equal("product hulls", mix(np.ones(1)), 1.0)
    for own, side in zip(factors, is_high, strict=True):
        model.equal("product hulls", own.value, mix(side * (own.high - own.low)) + own.low)
    return mix(corners[0] * corners[1] * corners[2]), mix(corners[0] * corners[1])
