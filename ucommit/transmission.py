"""The dc network of an instance that has no ac data, with its soft limits and its outages.

The study's own network is then one bus, which holds the balance of the whole grid.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.floating[Any]]
_Ints = NDArray[np.integer[Any]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Transmission:
    """A connected, lossless network, in which a line carries ``susceptance·(θ_from - θ_to)``.

    A line's overflow in an hour is the most by which its flow exceeds the normal limit in the
    intact grid, or the emergency limit after any one outage. Injections do not change after one.

    Attributes:
        buses, lines, outages: Their names.
        load: Shape (hours, buses), in per unit. What is above zero may be shed.
        unit_bus, storage_bus, resource_bus: The row of each one's bus. The last leaves out the
            resource that is the total of all shedding.
        ends: Shape (2, lines): the rows of the from bus and of the to bus.
        normal, emergency: Shape (hours, lines), in per unit. Infinite where there is no limit.
        price: Like those: what an overflow costs, in $ per unit.
        lost: The row of the line that each outage takes away. None of them splits the grid.
    """

    buses: Sequence[str]
    lines: Sequence[str]
    outages: Sequence[str]
    load: _Floats
    unit_bus: _Ints
    storage_bus: _Ints
    resource_bus: _Ints
    ends: _Ints
    susceptance: _Floats
    normal: _Floats
    emergency: _Floats
    price: _Floats
    lost: _Ints

    @property
    def limited(self) -> _Ints:
        """The rows of the lines that have a limit in force in some hour."""
        has_emergency = np.isfinite(self.emergency) & bool(len(self.lost))
        return np.flatnonzero((np.isfinite(self.normal) | has_emergency).any(axis=0))
