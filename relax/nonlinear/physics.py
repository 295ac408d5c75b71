"""The exact equations, in polar voltages, for any number of states at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy.sparse as sp

from relax.arrays import Flags, Floats, Ints, scatter
from relax.circuit.circuit import CURRENT_SMOOTHING, Circuit
from relax.nonlinear.program import Program, constant, pick


@dataclass(frozen=True)
class States:
    """State vectors in a program. Expressions have one column per state.

    Attributes:
        index: Shape (states, layout size): where each entry is in the solution vector.
        row: Same shape: the program's row for each equation, or -1 where there is none.
        flow_squared: ``|s|²`` into each branch, at the from end and at the to end.
        rating_factor: What scales the rating at those ends: the voltage if it is of current.
        dc_flow: Power into each dc branch, at the from end and at the to end.
        interface_flow: The flow of each interface.
    """

    x: ca.MX
    index: Ints
    row: Ints
    flow_squared: tuple[ca.MX, ca.MX]
    rating_factor: tuple[ca.MX, ca.MX]
    dc_flow: tuple[ca.MX, ca.MX]
    interface_flow: ca.MX


def select(expression: ca.MX, chosen: Flags) -> ca.MX:
    """Keep the entries flagged in an array of shape (states, rows), state by state."""
    return pick(ca.vec(expression), np.flatnonzero(chosen))


def add_states(
    program: Program,
    intact: Circuit,
    circuits: Sequence[Circuit],
    lower: Floats,
    upper: Floats,
    start: Floats,
) -> States:
    """Add a state vector per circuit, with its balance, converter and dc equations.

    ``lower``, ``upper`` and ``start`` have shape (states, layout size).
    """
    at = intact.layout
    count = len(circuits)
    block = program.variables(lower, upper, start)
    x = ca.reshape(block.symbol, at.size, count)
    closed = np.array([circuit.branches.in_service for circuit in circuits]).T
    running = np.array([circuit.converters.in_service for circuit in circuits], float).T

    def place(rows: Ints, values: ca.MX) -> ca.MX:
        return constant(scatter(rows, at.size)) @ values

    def times(factor: Floats, values: ca.MX) -> ca.MX:
        return ca.DM(np.broadcast_to(factor, values.shape)) * values if values.numel() else values

    branches = intact.branches
    dc = intact.dc_branches
    v_from, v_to = pick(x, at.vm[branches.from_bus]), pick(x, at.vm[branches.to_bus])
    angle = pick(x, at.va[branches.from_bus]) - pick(x, at.va[branches.to_bus])
    seen = v_from
    if len(at.tap):
        # The admittances hold the file's taps, so only the departure from those is applied.
        spread = constant(scatter(intact.network.taps.branch, len(branches)))
        ratio = times(1 / intact.idle[at.tap, None], pick(x, at.tap))
        seen = v_from * (1 + spread @ (1 / ratio - 1))
        angle -= spread @ (pick(x, at.shift) - ca.DM(np.tile(intact.idle[at.shift, None], count)))
    product = seen * v_to
    real, imaginary = product * ca.cos(angle), product * ca.sin(angle)
    y_ff, y_ft, y_tf, y_tt = intact.admittances[:, :, None] * closed
    flows = []
    for own, mutual, square, turn in ((y_ff, y_ft, seen**2, 1), (y_tt, y_tf, v_to**2, -1)):
        # s = conj(y_own)·v² + conj(y_mutual)·(real + j·turn·imaginary)
        p = (
            times(own.real, square)
            + times(mutual.real, real)
            + times(turn * mutual.imag, imaginary)
        )
        q = (
            times(-own.imag, square)
            - times(mutual.imag, real)
            + times(turn * mutual.real, imaginary)
        )
        flows += [p, q]

    squares = pick(x, at.vm) ** 2
    shunts = ca.vertcat(
        squares,
        times(running, pick(squares, intact.filter_node)),
        pick(x, at.shunt_b) * pick(squares, intact.shunts.bus),
    )
    current = pick(x, at.converter_current)
    dc_current = pick(x, at.dc_current)
    power_squared = (
        pick(x, at.converter_p) ** 2 + pick(x, at.converter_q) ** 2 + CURRENT_SMOOTHING**2
    )
    dc_from = dc_current * pick(x, at.dc_vm[dc.from_bus])
    dc_to = -dc_current * pick(x, at.dc_vm[dc.to_bus])
    terms = (
        constant(intact.flow_terms) @ ca.vertcat(*flows)
        + constant(intact.shunt_terms) @ shunts
        + place(at.converter_p_dc, times(intact.converters.loss_c[:, None], current**2))
        + place(
            at.converter_current, power_squared - pick(squares, intact.converter_node) * current**2
        )
        + place(at.dc_vm[dc.from_bus], dc_from)
        + place(at.dc_vm[dc.to_bus], dc_to)
    )

    stated = np.zeros((count, at.size), bool)
    for k, circuit in enumerate(circuits):
        stated[k, circuit.equations] = True
    matrix, offset = intact.linear_part
    linear = sp.kron(sp.eye_array(count), matrix, format="csr")[np.flatnonzero(stated)]
    offsets = np.tile(offset, (count, 1))
    offsets[:, at.va] += [circuit.nodes.p_load - intact.nodes.p_load for circuit in circuits]
    offsets[:, at.vm] += [circuit.nodes.q_load - intact.nodes.q_load for circuit in circuits]
    target = -offsets[stated]
    row = np.full(stated.shape, -1)
    row[stated] = program.constrain(target, target, select(terms, stated), [(linear, block.index)])
    p_from, q_from, p_to, q_to = flows
    of_current = branches.rates_current[:, None] * 1.0
    factor_from, factor_to = (
        1 + times(of_current, v - 1) if of_current.any() else ca.MX.ones(v.shape)
        for v in (v_from, v_to)
    )
    return States(
        x=x,
        index=block.index.reshape(count, at.size),
        row=row,
        flow_squared=(p_from**2 + q_from**2, p_to**2 + q_to**2),
        rating_factor=(factor_from, factor_to),
        dc_flow=(dc_from, dc_to),
        interface_flow=constant(intact.interface_weights) @ p_from,
    )


def add_mismatch(program: Program, rows: Ints, price: float) -> tuple[Ints, Ints]:
    """Let balance equations be short, or in surplus, at a price. Return both sets of variables."""
    short, surplus = (
        program.variables(0.0, np.inf, np.zeros(len(rows)), price).index for _ in range(2)
    )
    program.add_terms(rows, -sp.eye_array(len(rows)), short)
    program.add_terms(rows, sp.eye_array(len(rows)), surplus)
    return short, surplus
