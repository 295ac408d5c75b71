"""Replace the passive parts of an ac grid by Dimo's REI equivalent.

In each connected part outside the kept nodes, the generation is gathered on one new node and the
load on another, through a lossless network around a node at zero volts. The part then has no
injections of its own, and Kron reduction removes it. At the state that it was made for, the
equivalent draws exactly the same currents from the kept nodes.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from relax.arrays import Complexes, Flags, Floats, Ints, sum_by
from relax.circuit.circuit import Circuit

#: An injection below this, in per unit, is too small to gather.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Equivalent:
    """What stands for one part. Its terminals are ``boundary``, then its new nodes.

    Attributes:
        admittance: Between all terminals.
        voltage, power: Each new node's voltage and injection.
        units: The generators that the first new node stands for. Empty if it stands for load.
    """

    boundary: Ints
    admittance: Complexes
    voltage: Complexes
    power: Complexes
    units: Ints


def rei_equivalent(circuit: Circuit, x: Floats, part: Flags) -> Equivalent:
    """Reduce a connected part of the grid, with the branches that touch it, at a state."""
    at = circuit.layout
    branches = circuit.branches
    count = len(circuit.nodes)
    voltage = x[at.vm] * np.exp(1j * x[at.va])
    own = np.flatnonzero(branches.in_service & (part[branches.from_bus] | part[branches.to_bus]))
    f = branches.from_bus[own]
    t = branches.to_bus[own]
    inner = np.flatnonzero(part)
    boundary = np.setdiff1d(np.r_[f, t], np.flatnonzero(part))
    switched = sum_by(circuit.shunts.bus, x[at.shunt_b] * circuit.shunts.in_service, count)
    shunts = (circuit.nodes.g_shunt + 1j * (circuit.nodes.b_shunt + switched)) * part
    values = circuit.admittances_at(x)[:, own].ravel()
    grid = sp.csr_array((values, (np.r_[f, f, t, t], np.r_[f, t, f, t])), (count, count))
    grid = (grid + sp.diags_array(shunts)).tocsr()

    units = np.flatnonzero(circuit.units.in_service & part[circuit.units.bus])
    generation = np.zeros(count, complex)
    np.add.at(generation, circuit.units.bus[units], x[at.p[units]] + 1j * x[at.q[units]])
    generation *= _can_gather(generation, voltage)
    units = units[: len(units) * bool(generation.any())]
    load = (voltage * (grid @ voltage).conj() - generation) * part
    gathered = [own[inner] for own in (generation, load) if _can_gather(own, voltage)]

    # The unknowns are the boundary, the new nodes, the part's own nodes, and a ground for each.
    terminals = len(boundary) + len(gathered)
    size = len(boundary) + 2 * len(gathered) + len(inner)
    place = np.r_[np.arange(len(boundary)), terminals + np.arange(len(inner))]
    order = np.r_[boundary, inner]
    entries = grid[order][:, order].tocoo()
    parts = [(place[entries.row], place[entries.col], entries.data)]
    power = np.array([own.sum() for own in gathered], complex)
    new_voltage = power / np.array([(own / voltage[inner]).sum() for own in gathered])
    for k, own in enumerate(gathered):
        ends = np.r_[place[len(boundary) :], len(boundary) + k]
        y = np.r_[-own / np.abs(voltage[inner]) ** 2, power[k] / abs(new_voltage[k]) ** 2].conj()
        ground = np.full(len(ends), size - 1 - k)
        parts.append(
            (
                np.r_[ends, ground, ends, ground],
                np.r_[ends, ground, ground, ends],
                np.r_[y, y, -y, -y],
            )
        )
    # What is too small or too scattered to gather stays in place, as an admittance.
    left = (generation + load)[inner] - sum(gathered, np.zeros(len(inner)))
    parts.append((place[len(boundary) :],) * 2 + (-left.conj() / np.abs(voltage[inner]) ** 2,))

    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    whole = sp.csc_array((values, (rows, columns)), (size, size))
    kept = slice(terminals)
    gone = slice(terminals, None)
    through = whole[kept, gone] @ splu(whole[gone, gone]).solve(whole[gone, kept].toarray())
    return Equivalent(boundary, whole[kept, kept].toarray() - through, new_voltage, power, units)


def _can_gather(power: Complexes, voltage: Complexes) -> bool:
    """Injections that nearly cancel would give their node a voltage far from any real one."""
    total = abs(power.sum())
    current = abs((power / voltage).sum())
    return bool(total > _NEGLIGIBLE and 0.6 * current < total < 1.6 * current)
