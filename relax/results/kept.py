"""Which outages count in a result's objective."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def kept_outages(contingencies: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the outages that count in the objective: those not set aside."""
    if "set_aside" not in contingencies:
        return contingencies
    return contingencies[~contingencies["set_aside"].astype(bool)]
