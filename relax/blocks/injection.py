"""Power that a user's expressions inject into the buses of a block."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from relax.arrays import scatter
from relax.circuit.circuit import Circuit
from relax.errors import InputError

#: Active power by bus and then by dc bus, and reactive power by bus, in per unit.
Injection = tuple[cp.Expression, cp.Expression]


def drawn_by(circuit: Circuit, injection: Injection) -> cp.Expression:
    """Return the power that an injection draws, by equation row."""
    at = circuit.layout
    count = len(circuit.network.buses)
    rows = (np.r_[at.va[:count], at.dc_vm], at.vm[:count])
    if [np.shape(part) for part in injection] != [own.shape for own in rows]:
        raise InputError(f"An injection is two vectors, of {len(rows[0])} and {count} entries.")
    return scatter(np.concatenate(rows), at.size, -1.0) @ cp.hstack(injection)


def drawing(circuit: Circuit, largest: ArrayLike) -> Circuit:
    """Return a circuit with a limit on what is drawn. Nothing is, inside a station."""
    count = len(circuit.network.buses)
    places = np.r_[np.arange(count), len(circuit.nodes) + np.arange(len(circuit.dc_buses))]
    if np.shape(largest) not in ((), places.shape) or not np.all(np.asarray(largest) >= 0):
        raise InputError(f"largest_injection is one number of 0 or more, or {len(places)} of them.")
    most = np.zeros(len(circuit.island))
    most[places] = largest
    return replace(circuit, most_drawn=most)
