"""Which controls may move after an outage, how far, and at what price."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from relax.arrays import Floats
from relax.errors import InputError, require_choice

if TYPE_CHECKING:
    from relax.network.model import Network

#: Each class of control, and the table that a list of limits has one entry per row of.
CLASSES = {
    "converters": "converters",
    "generators": "generators",
    "taps": "taps",
    "shifts": "taps",
    "shunts": "shunts",
}
CorrectiveChoice = str | Iterable[str] | Mapping[str, Any] | None


@dataclass(frozen=True, eq=False)
class Corrective:
    """By default nothing may move.

    Attributes:
        reach: For each class that may move, the largest move of each row, in per unit or radians.
        up, down: Each generator's price for a move of its active power, in $/h per unit.
    """

    reach: Mapping[str, Floats] = field(default_factory=dict)
    up: Floats | float = 0.0
    down: Floats | float = 0.0

    @classmethod
    def of(cls, network: Network, limits: Mapping[str, Any], prices: Any) -> Corrective:
        """Convert the output of :func:`corrective_limits`, and prices up and down in $/MWh."""
        mva, reach = network.base_mva, {}
        for name, limit in limits.items():
            unit = {"taps": 1.0, "shifts": 180 / np.pi}.get(name, mva)
            count = len(getattr(network, CLASSES[name]))
            reach[name] = _per_row(np.inf if limit is None else limit, count, name) / unit
        if "taps" in reach:
            reach.setdefault("shifts", np.full(len(network.taps), np.inf))
        if prices is None:
            return cls(reach)
        if "generators" not in reach:
            raise InputError("A redispatch price needs generators among the corrective controls.")
        both = (prices, prices) if np.isscalar(prices) else prices
        if len(both) != 2:
            raise InputError("The redispatch price is one number, or a pair: up and down.")
        up, down = (_per_row(own, len(network.generators), "the redispatch price") for own in both)
        if np.isinf(up + down).any():
            raise InputError("The redispatch price must be finite.")
        return cls(reach, up * mva, down * mva)


def corrective_limits(choice: CorrectiveChoice) -> dict[str, Any]:
    """Return each chosen class with its limit or None, from words such as ``generators=50``."""
    limits: dict[str, Any] = {}
    if isinstance(choice, Mapping):
        limits = {name: np.asarray(limit).tolist() for name, limit in choice.items()}
    else:
        for word in choice.split(",") if isinstance(choice, str) else choice or ():
            name, given, limit = (part.strip() for part in str(word).partition("="))
            limits[name.lower()] = limit if given else None
    for name in limits:
        require_choice("A corrective control", name, tuple(CLASSES))
    return limits


def _per_row(given: Any, count: int, name: str) -> Floats:
    try:
        values = np.broadcast_to(
            np.asarray(given, float), count if np.ndim(given) else max(count, 1)
        )
    except (TypeError, ValueError):
        raise InputError(f"For {name}, give one number or {count} numbers, not {given}.") from None
    if not np.all(values >= 0):
        raise InputError(f"For {name}, no number may be negative or missing.")
    return values[:count]
