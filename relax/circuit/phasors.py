"""The voltages, currents and powers that a state vector stands for."""

from functools import cached_property

import numpy as np

from relax.arrays import Complexes, Floats, sum_by
from relax.circuit.circuit import Circuit


class Phasors:
    """The voltages, currents and powers of an exact state of a circuit, in per unit.

    Attributes:
        x: The state vector, in which everything that is out of service is idle.
    """

    def __init__(self, circuit: Circuit, x: Floats) -> None:
        self.circuit = circuit
        self.x = np.where(circuit.live, x, circuit.idle)

    @cached_property
    def voltage(self) -> Complexes:
        """``V`` at each node."""
        at = self.circuit.layout
        return self.x[at.vm] * np.exp(1j * self.x[at.va])

    @cached_property
    def sending_voltage(self) -> Complexes:
        """``V_from`` of each branch, divided by its complex ratio."""
        at = self.circuit.layout
        branches = self.circuit.branches
        ratio = branches.tap * np.exp(1j * branches.shift)
        ratio[self.circuit.network.taps.branch] = self.x[at.tap] * np.exp(1j * self.x[at.shift])
        return self.voltage[branches.from_bus] / ratio

    @cached_property
    def current(self) -> Complexes:
        """The current through each series impedance, towards the to bus."""
        branches = self.circuit.branches
        drop = self.sending_voltage - self.voltage[branches.to_bus]
        return branches.in_service * drop / (branches.r + 1j * branches.x)

    @cached_property
    def series_power(self) -> Complexes:
        """The power into each series impedance, at its sending side."""
        return self.sending_voltage * self.current.conj()

    @cached_property
    def flows(self) -> Complexes:
        """The power into both ends of each branch, with shape (2, branches)."""
        branches = self.circuit.branches
        ends = np.array([self.sending_voltage, self.voltage[branches.to_bus]])
        into_shunts = self.circuit.end_shunts * branches.in_service * ends
        return ends * (into_shunts + np.array([self.current, -self.current])).conj()

    @cached_property
    def dc_flows(self) -> Floats:
        """The power into both ends of each dc branch, with shape (2, dc branches)."""
        at = self.circuit.layout
        dc = self.circuit.dc_branches
        voltage = self.x[at.dc_vm[[dc.from_bus, dc.to_bus]]]
        return voltage * self.x[at.dc_current] * [[1.0], [-1.0]]

    @cached_property
    def mismatch(self) -> Floats:
        """The power that each balance takes from nowhere, by equation row."""
        circuit = self.circuit
        at = circuit.layout
        dc = circuit.dc_branches
        stations = circuit.converters
        w = self.x[at.vm] ** 2
        squares = np.r_[
            w,
            w[circuit.filter_node] * stations.in_service,
            w[circuit.shunts.bus] * self.x[at.shunt_b],
        ]
        sent, received = self.flows
        matrix, constant = circuit.linear_part
        total = matrix @ self.x + constant + circuit.shunt_terms @ squares
        total += circuit.flow_terms @ np.r_[sent.real, sent.imag, received.real, received.imag]
        total += sum_by(at.dc_vm[np.r_[dc.from_bus, dc.to_bus]], self.dc_flows.ravel(), at.size)
        total[at.converter_p_dc] += stations.loss_c * self.x[at.converter_current] ** 2
        return total

    @cached_property
    def overload(self) -> Floats:
        """By how much the worse end of each branch is above its rating. It is -inf without one."""
        allowed = self.circuit.branches.rating * self.circuit.rating_factors(self.x)
        return (np.abs(self.flows) - allowed).max(axis=0)
