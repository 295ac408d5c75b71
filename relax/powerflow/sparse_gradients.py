"""Gradients of an outage's limits that are sparse in the whole intact state.

Let ``h(x) = 0`` be the intact equations with the Jacobian ``J⁰``, and ``Jᵏ`` that of an outage. A
limit ``g`` of the outage has a dense gradient ``d`` by the set points, and multipliers ``λ`` on the
balances. Every intact step has ``J⁰·dx = 0``, so to first order ``d`` may be replaced by

    a = d + J⁰ᵀ·λ = ∇g + (J⁰ - Jᵏ)ᵀ·λ + terms of the controls that are at a limit

``J⁰ - Jᵏ`` is large on the lost element and small elsewhere. So ``a`` is the limit's own intact
value plus a share of what the lost element carried, as with an outage distribution factor. Only its
largest terms are kept. Those of a branch stay together, so that angles enter only as differences.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats, scatter
from relax.circuit.circuit import Circuit
from relax.powerflow.equations import Equations
from relax.powerflow.sensitivity import Adjoints

#: A term is dropped if a typical step gives it less effect than this, in per unit.
_LEAST_EFFECT = 1e-5
#: A typical step, in per unit. A voltage moves by the first. A flow moves by a share of itself and
#: by a least amount. Any other entry moves by a share of its range, up to a most.
_VOLTAGE_MOVE = 0.02
_FLOW_SHARE = 0.3
_LEAST_FLOW_MOVE = 0.2
_RANGE_SHARE = 0.2
_MOST_MOVE = 2.0


class SparseForm:
    """Rewrites gradients at one intact state ``x``, with so many branches and entries in each."""

    def __init__(self, equations: Equations, x: Floats, terms: int) -> None:
        intact = equations.intact
        at = intact.layout
        self._equations = equations
        self._terms = terms
        self._is_stated = np.isin(np.arange(at.size), intact.equations)
        values = equations.jacobian(intact, x)
        self._transposed = sp.csr_array(
            (values, (equations.columns, equations.rows)), shape=(at.size, at.size)
        )
        self._flows = self._flow_derivatives(intact, x)
        self._onto_entries = scatter(equations.flow_entries.ravel(), at.size)

        flow_move = _FLOW_SHARE * np.abs(equations.flows(intact, x)[0]) + _LEAST_FLOW_MOVE
        self._angle_move = flow_move * np.hypot(intact.branches.r, intact.branches.x)
        lower, upper = intact.bounds
        self._move = (_RANGE_SHARE * (upper - lower)).clip(max=_MOST_MOVE)
        self._move[at.vm] = _VOLTAGE_MOVE
        self._move[at.va] = 0.0

    def rows(
        self, state: Circuit, y: Floats, functions: sp.sparray, found: Adjoints
    ) -> tuple[sp.csr_array, Floats]:
        """Return the kept part of each function's ``a``, and the part that is dropped.

        Args:
            state, y: The outage, and its solution.
            functions: ``∇g``, with the Newton unknowns as its columns.
        """
        size = len(y)
        count = functions.shape[0]
        multipliers = found.balances * self._is_stated[:, None]
        whole = found.by_base + self._transposed @ multipliers
        direct = sp.csr_array(functions)[:, :size].toarray().T

        on_flows = (self._equations.intact.flow_terms.T @ multipliers).reshape(4, -1, count)
        change = self._flows - self._flow_derivatives(state, y)
        by_branch = change.transpose(1, 2, 0) @ on_flows.transpose(1, 0, 2)
        by_entry = whole - direct - self._onto_entries @ by_branch.reshape(-1, count)

        by_angle, _, by_from, by_to = by_branch.transpose(1, 0, 2)
        across = np.abs(by_angle) + np.abs(by_from - by_to) / 4
        of_branches = across * self._angle_move[:, None] + np.abs(by_from + by_to) * _VOLTAGE_MOVE
        of_entries = np.abs(by_entry) * self._move[:, None]
        effects = np.vstack([of_branches, of_entries])
        rank = min(self._terms, len(effects))
        least = np.partition(effects, -rank, axis=0)[-rank].clip(_LEAST_EFFECT)

        kept_branches = by_branch * (of_branches >= least)[:, None]
        kept = direct + by_entry * (of_entries >= least)
        kept += self._onto_entries @ kept_branches.reshape(-1, count)
        return sp.csr_array(kept.T), (whole - kept).T

    def _flow_derivatives(self, circuit: Circuit, x: Floats) -> Floats:
        """Return those of p and q at both ends, with shape (4, branches, 4)."""
        sending, receiving = self._equations.flow_derivatives(circuit, x)
        return np.array([sending.real, sending.imag, receiving.real, receiving.imag])
