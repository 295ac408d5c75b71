"""Which controls may move after an outage, how far, and at what price."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.errors import require_choice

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
