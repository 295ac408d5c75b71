"""The distribution factors of a dc network.

With ``A`` the incidence of the lines and ``B = Aᵀ·diag(b)·A`` less the first bus, the flows are
``f = diag(b)·A·B⁻¹·injection``. Let ``h[l, k]`` be the flow on line ``l`` when one unit is sent
from one end of line ``k`` to the other. After the loss of ``k``, line ``l`` carries

    f[l] + f[k]·h[l, k]/(1 - h[k, k])

The last quotient is the line outage distribution factor.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ucommit.study import Flags, Floats, Ints
from ucommit.transmission import Transmission

#: In place of an outage: the intact grid.
INTACT = -1
#: A line with no more than this part of a transfer between its ends on other paths is the only one.
_NO_OTHER_PATH = 1e-8
#: So many transfers are solved at a time, which bounds the memory that they take.
_CHUNK = 256


class ShiftFactors:
    """Raises ``RuntimeError`` if the susceptances leave the angles undetermined."""

    def __init__(self, transmission: Transmission) -> None:
        self.transmission = transmission
        self.limited = transmission.limited
        count = len(transmission.lines)
        places = (np.tile(np.arange(count), 2), transmission.ends.ravel())
        shape = (count, len(transmission.buses))
        self._incidence = sp.csr_array((np.repeat([1.0, -1.0], count), places), shape)[:, 1:]
        self._by_angle = sp.csr_array(sp.diags_array(transmission.susceptance) @ self._incidence)
        self._factors = splu(sp.csc_array(self._incidence.T @ self._by_angle))

    def flows(self, injection: Floats) -> Floats:
        """Return each line's flow by hour, for balanced injections of shape (hours, buses)."""
        return (self._by_angle @ self._factors.solve(injection[:, 1:].T)).T

    def splitting(self) -> Flags:
        """Flag the outages that split the grid."""
        return np.abs(self._transfers()[1]) <= _NO_OTHER_PATH

    @cached_property
    def outage_factors(self) -> Floats:
        """Shape (limited lines, outages). A line's own loss has the factor -1."""
        carried, bypassing = self._transfers()
        factors = carried / bypassing
        factors[self.limited[:, None] == self.transmission.lost] = -1.0
        return factors

    def by_injection(self, line: Ints, outage: Ints) -> Floats:
        """Return the slopes of some flows, with shape (flows, buses).

        Args:
            line, outage: Places among the limited lines, and among the outages or ``INTACT``.
        """
        weights = self._by_angle[self.limited[line]]
        after = np.flatnonzero(outage != INTACT)
        factors = self.outage_factors[line[after], outage[after]]
        lost = self.transmission.lost[outage[after]]
        shape = (len(line), len(self.transmission.lines))
        weights = weights + sp.csr_array((factors, (after, lost)), shape) @ self._by_angle
        slopes = np.zeros((len(line), len(self.transmission.buses)))
        slopes[:, 1:] = self._factors.solve(weights.toarray().T, "T").T
        return slopes

    def worst_states(self, flows: Floats) -> tuple[Floats, Ints, Ints]:
        """Return the largest excess by hour and limited line, with its outage and its direction."""
        transmission = self.transmission
        limited = self.limited
        own = flows[:, limited]
        excess = np.abs(own) - transmission.normal[:, limited]
        outage = np.full(own.shape, INTACT)
        is_forward = own > 0

        # Most pairs of a line and an outage are within the limit even at their largest flows.
        factors = self.outage_factors
        lost = flows[:, transmission.lost]
        emergency = transmission.emergency[:, limited]
        room = (emergency - np.abs(own)).min(axis=0)
        lines, outages = np.nonzero(np.abs(factors) * np.abs(lost).max(axis=0) > room[:, None])
        for hour in range(len(own)):
            after = own[hour, lines] + factors[lines, outages] * lost[hour, outages]
            beyond = np.abs(after) - emergency[hour, lines]
            worse = np.flatnonzero(beyond > excess[hour, lines].clip(0))
            worse = worse[np.argsort(-beyond[worse], kind="stable")]
            worst = worse[np.unique(lines[worse], return_index=True)[1]]
            excess[hour, lines[worst]] = beyond[worst]
            outage[hour, lines[worst]] = outages[worst]
            is_forward[hour, lines[worst]] = after[worst] > 0
        return excess, outage, is_forward.astype(int)

    def _transfers(self) -> tuple[Floats, Floats]:
        """For each outage ``k``: ``h[l, k]`` on the limited lines, and ``1 - h[k, k]``."""
        lost = self.transmission.lost
        carried = np.zeros((len(self.limited), len(lost)))
        bypassing = np.zeros(len(lost))
        for first in range(0, len(lost), _CHUNK):
            own = lost[first : first + _CHUNK]
            flows = self._by_angle @ self._factors.solve(self._incidence[own].toarray().T)
            carried[:, first : first + _CHUNK] = flows[self.limited]
            bypassing[first : first + _CHUNK] = 1 - flows[own, np.arange(len(own))]
        return carried, bypassing
