"""What has been proved about a secure dispatch."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from relax.results.certificate import NO_BOUND, Bound
from relax.results.stops import Stop


@dataclass(frozen=True, eq=False)
class Claims:
    """The parts of a result that rest on proofs.

    Attributes:
        contingencies: The checker's table, with the columns on outages that no dispatch secures.
        proofs: Those of the claims other than the lower bound.
        stop: Why the bound fell short of what was asked, if it did.
    """

    contingencies: pd.DataFrame
    lower_bound: Bound = NO_BOUND
    secure_cost_bound: float | None = None
    conditional_bound: dict[str, Any] | None = None
    proofs: dict[str, Any] = field(default_factory=dict)
    stop: Stop | None = None
