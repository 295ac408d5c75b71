"""The set points of the exact problem, as expressions of a relaxation."""

import cvxpy as cp
import numpy as np

from relax.arrays import Floats
from relax.convex.builder import combine, take
from relax.convex.formulation import Formulation


def linearised_set_points(formulation: Formulation, centre: Floats) -> cp.Expression:
    """Express the set points in the relaxation's variables, to first order about the centre."""
    circuit = formulation.circuit
    x = formulation.x
    at = circuit.layout
    entries = circuit.set_points
    slope = np.ones(at.size)
    offset = np.zeros(at.size)
    cross = np.zeros(at.size)
    partner = np.arange(at.size)
    voltages = np.r_[at.vm, at.dc_vm]
    slope[voltages] = 0.5 / centre[voltages]
    offset[voltages] = 0.5 * centre[voltages]
    # A shunt's entry holds q = b·w, so b = q/w.
    partner[at.shunt_b] = at.vm[circuit.shunts.bus]
    w = centre[partner[at.shunt_b]] ** 2
    b = centre[at.shunt_b]
    slope[at.shunt_b] = 1 / w
    cross[at.shunt_b] = -b / w
    offset[at.shunt_b] = b
    # A ratio's entry holds u = w·(t⁰/t)², so t = t⁰·√(w/u).
    partner[at.tap] = at.vm[circuit.branches.from_bus[circuit.network.taps.branch]]
    w = centre[partner[at.tap]] ** 2
    t = centre[at.tap]
    u = w * (circuit.idle[at.tap] / t) ** 2
    slope[at.tap] = -t / (2 * u)
    cross[at.tap] = t / (2 * w)
    offset[at.tap] = t
    return (
        combine((slope[entries], take(x, entries)), (cross[entries], take(x, partner[entries])))
        + offset[entries]
    )
