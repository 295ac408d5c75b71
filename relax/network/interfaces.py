"""Interface limits: limits on signed sums of active branch flows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from relax.arrays import Floats, Ints
from relax.network.tables import Labels, Table, column


@dataclass(frozen=True)
class Terms:
    """The rows of the branches of one interface, and the weight of each."""

    branches: tuple[int, ...] = ()
    weights: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Interfaces(Table):
    """``p_min ≤ Σ weight·p_from ≤ p_max``, with ``p_from`` the active power into a from end.

    A branch that is out of service carries nothing. After an outage the limits are soft.
    """

    noun = "interface"

    terms: Labels = column(Terms())
    p_min: Floats = column(-np.inf)
    p_max: Floats = column(np.inf)

    def matrix(self, branch_count: int) -> sp.csr_array:
        """Return the weights, with shape (interfaces, branches)."""
        starts = np.cumsum([0, *(len(own.branches) for own in self.terms)])
        branches = np.array([row for own in self.terms for row in own.branches], int)
        weights = np.array([weight for own in self.terms for weight in own.weights], float)
        return sp.csr_array((weights, branches, starts), (len(self), branch_count))

    def renumbered(self, kept: Ints) -> Interfaces:
        """Return the table for a network that has only these rows of the branches, in order."""
        terms = [
            Terms(tuple(np.searchsorted(kept, own.branches).tolist()), own.weights)
            for own in self.terms
        ]
        return self.replace(terms=terms)
