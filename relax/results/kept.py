"""Which outages count in a result's objective, and what their statuses add up to."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from relax.defaults import NOT_EVALUATED, UNFINISHED

if TYPE_CHECKING:
    import pandas as pd


def kept_outages(contingencies: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the outages that count in the objective: those not set aside."""
    if "set_aside" not in contingencies:
        return contingencies
    return contingencies[~contingencies["set_aside"].astype(bool)]


def is_secure(statuses: Iterable[str]) -> bool | None:
    """Say whether all outages are secure. None if that rests on some that were not finished."""
    others = set(statuses) - {"secure"}
    return None if others and others <= {NOT_EVALUATED, UNFINISHED} else not others
