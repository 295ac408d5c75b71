"""The physical equations of a state, and their derivatives, in numpy."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from relax.arrays import Complexes, Entries, Floats, Ints, join_entries, sum_by
from relax.circuit.circuit import CURRENT_SMOOTHING, Circuit


class Equations:
    """Evaluates any state of one network. Rows follow :class:`~relax.circuit.layout.Layout`.

    Attributes:
        flow_entries: Shape (branches, 4): the entries ``va_from, va_to, vm_from, vm_to``.
        rows, columns: The places of the values that :meth:`jacobian` returns. Repeats add up.
    """

    def __init__(self, intact: Circuit) -> None:
        self.intact = intact
        at = intact.layout
        branches = intact.branches
        ends = (branches.from_bus, branches.to_bus)
        self.flow_entries: Ints = np.column_stack(
            [block[bus] for block in (at.va, at.vm) for bus in ends]
        )
        self._linear = intact.linear_part[0].tocoo()
        self._flows = intact.flow_terms.tocoo()
        self._shunts = intact.shunt_terms.tocoo()
        self._tap_of = np.full(len(branches), -1)
        self._tap_of[intact.network.taps.branch] = np.arange(len(at.tap))
        self._shunt_voltage = at.vm[
            np.r_[np.arange(len(at.vm)), intact.filter_node, intact.shunts.bus]
        ]
        self.rows, self.columns, _ = join_entries(self._entries(intact, intact.idle))

    @cached_property
    def elimination_place(self) -> Ints:
        """The place of each entry in an order that keeps the factors of any state sparse."""
        size = self.intact.layout.size
        pattern = sp.csc_array((np.ones(len(self.rows)), (self.rows, self.columns)), (size, size))
        pattern = pattern + pattern.T
        dominant = sp.csc_array(pattern + sp.diags_array(pattern.sum(axis=1) + 1))
        # The rules leave zeros on the diagonal, and this order is good whichever rows are pivots.
        return np.array(splu(dominant, "COLAMD").perm_c, int)

    def flows(self, circuit: Circuit, x: Floats) -> Complexes:
        """Return the power into each branch at its from end and its to end, shape (2, branches)."""
        own, mutual = self._flow_parts(circuit, x)
        return own + mutual

    def flow_derivatives(self, circuit: Circuit, x: Floats) -> Complexes:
        """Differentiate :meth:`flows` by ``flow_entries``, giving shape (2, branches, 4)."""
        own, mutual = self._flow_parts(circuit, x)
        v_from, v_to = x[self.flow_entries[:, 2:]].T
        derivatives = np.empty((*own.shape, 4), complex)
        derivatives[0, :, 0] = 1j * mutual[0]
        derivatives[1, :, 0] = -1j * mutual[1]
        derivatives[:, :, 1] = -derivatives[:, :, 0]
        derivatives[0, :, 2] = (2 * own[0] + mutual[0]) / v_from
        derivatives[1, :, 2] = mutual[1] / v_from
        derivatives[0, :, 3] = mutual[0] / v_to
        derivatives[1, :, 3] = (2 * own[1] + mutual[1]) / v_to
        return derivatives

    def tap_terms(self, x: Floats, rows: Ints, branch: Ints, slopes: Floats) -> list[Entries]:
        """Turn derivatives by a branch's ``flow_entries`` into those by its variable tap.

        A flow depends on the ratio only through ``vm_from/tap``, and on the shift only through
        ``va_from - shift``.
        """
        at = self.intact.layout
        own = np.flatnonzero(self._tap_of[branch] >= 0)
        tap, shift = (entries[self._tap_of[branch[own]]] for entries in (at.tap, at.shift))
        v_from = x[self.flow_entries[branch[own], 2]]
        return [
            (rows[own], tap, -slopes[own, 2] * v_from / x[tap]),
            (rows[own], shift, -slopes[own, 0]),
        ]

    def dc_flows(self, x: Floats) -> Floats:
        """Return the power into each dc branch at both ends, shape (2, dc branches)."""
        at = self.intact.layout
        dc = self.intact.dc_branches
        return np.array([x[at.dc_vm[dc.from_bus]], -x[at.dc_vm[dc.to_bus]]]) * x[at.dc_current]

    def residual(self, circuit: Circuit, x: Floats) -> Floats:
        """Return the left side of each equation. Only ``circuit.equations`` rows are valid."""
        intact = self.intact
        at = self.intact.layout
        matrix, constant = intact.linear_part
        s = self.flows(circuit, x)
        residual: Floats = matrix @ x + constant
        residual += intact.flow_terms @ np.concatenate([s[0].real, s[0].imag, s[1].real, s[1].imag])
        residual += intact.shunt_terms @ (
            self._shunt_weights(circuit, x) * x[self._shunt_voltage] ** 2
        )
        if circuit.nodes.p_load is not intact.nodes.p_load:
            residual[at.va] += circuit.nodes.p_load - intact.nodes.p_load
            residual[at.vm] += circuit.nodes.q_load - intact.nodes.q_load
        if len(intact.dc_buses):
            current = x[at.converter_current]
            dc = intact.dc_branches
            residual[at.converter_p_dc] += intact.converters.loss_c * current**2
            residual[at.converter_current] += (
                self._power(x) - x[at.vm[intact.converter_node]] * current
            )
            residual[at.dc_vm] += sum_by(
                np.r_[dc.from_bus, dc.to_bus], self.dc_flows(x).ravel(), len(at.dc_vm)
            )
        return residual

    def jacobian(self, circuit: Circuit, x: Floats) -> Floats:
        """Return the derivatives of :meth:`residual`, placed by ``rows`` and ``columns``."""
        return np.concatenate([np.ravel(values) for _, _, values in self._entries(circuit, x)])

    def _flow_parts(self, circuit: Circuit, x: Floats) -> tuple[Complexes, Complexes]:
        """Split each flow into its ``v²`` term and its ``V_from·conj(V_to)`` term."""
        va_from, va_to, v_from, v_to = x[self.flow_entries].T
        product = v_from * v_to * np.exp(1j * (va_from - va_to))
        y_ff, y_ft, y_tf, y_tt = self.intact.admittances_at(x).conj() * circuit.branches.in_service
        return np.array([y_ff * v_from**2, y_tt * v_to**2]), np.array(
            [y_ft * product, y_tf * product.conj()]
        )

    def _shunt_weights(self, circuit: Circuit, x: Floats) -> Floats:
        at = circuit.layout
        return np.concatenate([np.ones(len(at.vm)), circuit.converters.in_service, x[at.shunt_b]])

    def _power(self, x: Floats) -> Floats:
        at = self.intact.layout
        return np.sqrt(x[at.converter_p] ** 2 + x[at.converter_q] ** 2 + CURRENT_SMOOTHING**2)

    def _entries(self, circuit: Circuit, x: Floats) -> list[Entries]:
        intact = self.intact
        at = self.intact.layout
        flows = self._flows
        shunts = self._shunts
        ds = self.flow_derivatives(circuit, x)
        by_flow = np.concatenate([ds[0].real, ds[0].imag, ds[1].real, ds[1].imag])
        by_voltage = 2 * self._shunt_weights(circuit, x) * x[self._shunt_voltage]
        switched = at.vm[intact.shunts.bus]
        entries: list[Entries] = [
            (self._linear.row, self._linear.col, self._linear.data),
            (
                flows.row[:, None],
                self.flow_entries[flows.col % max(len(ds[0]), 1)],
                by_flow[flows.col],
            ),
            (shunts.row, self._shunt_voltage[shunts.col], shunts.data * by_voltage[shunts.col]),
            (switched, at.shunt_b, -(x[switched] ** 2)),
        ]
        if len(at.tap):
            entries += self.tap_terms(x, flows.row, flows.col % len(ds[0]), by_flow[flows.col])
        if len(intact.dc_buses):
            current = at.converter_current
            voltage = at.vm[intact.converter_node]
            power = self._power(x)
            sending = at.dc_vm[intact.dc_branches.from_bus]
            receiving = at.dc_vm[intact.dc_branches.to_bus]
            entries += [
                (at.converter_p_dc, current, 2 * intact.converters.loss_c * x[current]),
                (current, at.converter_p, x[at.converter_p] / power),
                (current, at.converter_q, x[at.converter_q] / power),
                (current, current, -x[voltage]),
                (current, voltage, -x[current]),
                (sending, sending, x[at.dc_current]),
                (sending, at.dc_current, x[sending]),
                (receiving, receiving, -x[at.dc_current]),
                (receiving, at.dc_current, -x[receiving]),
                # A trace of resistance here, not in the residual, splits current in a loop of ties.
                (at.dc_current, at.dc_current, np.full(len(sending), -1e-12)),
            ]
        return entries
