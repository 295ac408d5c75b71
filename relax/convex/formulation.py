"""What a relaxation makes of one state of a circuit: its named expressions."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats, Ints, scatter
from relax.circuit.circuit import Circuit
from relax.convex.builder import apply, take, value
from relax.convex.pairs import Pairs


@dataclass(frozen=True, eq=False)
class Blocks:
    """Blocks of one size: ``matrix @ entries`` lists ``W`` on each row of ``nodes``."""

    nodes: Ints
    matrix: sp.csr_array
    entries: cp.Expression

    def eigenvalues(self) -> Floats:
        """Return each block's eigenvalues after a solve, the largest last."""
        count, order = self.nodes.shape
        return np.linalg.eigvalsh((self.matrix @ value(self.entries)).reshape(count, order, order))


@dataclass(frozen=True, eq=False)
class NodeCurrents:
    """``|I|²`` that some ``nodes`` inject into their branches and fixed shunts, and its scale."""

    nodes: Ints
    squared: cp.Expression
    unit: Floats


@dataclass(frozen=True, eq=False)
class Lifting:
    """The quantities of a relaxation that stand in for products.

    Attributes:
        real, imaginary: The parts of ``V_first·conj(V_second)`` for each of ``pairs``.
        p, q, current_squared: The power into each branch's series impedance, and its ``|I|²``.
        w_sending: The squared voltage at that impedance's sending side, behind the tap.
        converter_current_squared, dc_current_squared: ``|I|²`` of converters and dc branches.
    """

    pairs: Pairs
    real: cp.Expression
    imaginary: cp.Expression
    p: cp.Expression
    q: cp.Expression
    current_squared: cp.Expression
    w_sending: cp.Expression
    converter_current_squared: cp.Expression
    dc_current_squared: cp.Expression
    blocks: tuple[Blocks, ...] = ()
    dc_blocks: tuple[Blocks, ...] = ()
    node_currents: NodeCurrents | None = None


@dataclass(frozen=True, eq=False)
class Formulation:
    """One state of a network in a convex model.

    Attributes:
        x: A vector in the circuit's layout. In a relaxation the voltage entries hold squares and
            each shunt entry its reactive power. The dc current entries hold power at the from bus.
        flows: ``p_from, q_from, p_to, q_to``: power into each branch.
        dc_flows: Power into each dc branch at its from bus and at its to bus.
        balance, balance_rows: The constraint that holds the bus balances, and its equation rows.
        lifting: None for the linear model.
    """

    circuit: Circuit
    x: cp.Expression
    flows: tuple[cp.Expression, ...]
    dc_flows: tuple[cp.Expression, cp.Expression]
    balance: cp.Constraint
    balance_rows: Ints
    lifting: Lifting | None

    @property
    def w(self) -> cp.Expression:
        """The squared voltage of each node."""
        return take(self.x, self.circuit.layout.vm)

    @property
    def products(self) -> tuple[cp.Expression, cp.Expression] | None:
        """The real and the imaginary part of ``V_from·conj(V_to)`` for each branch in service."""
        if self.lifting is None or not len(self.lifting.pairs):
            return None
        pairs = self.lifting.pairs
        onto_branches = scatter(pairs.branch, len(self.circuit.branches))
        turned = onto_branches @ sp.diags_array(pairs.turn)
        return (
            apply(onto_branches, take(self.lifting.real, pairs.pair)),
            apply(turned, take(self.lifting.imaginary, pairs.pair)),
        )
