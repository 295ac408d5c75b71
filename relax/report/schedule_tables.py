"""The tables of a schedule, as people read them."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from relax.results.data import ResultData

SECURITY_TITLE = "What security costs, in $, and the units that each outage keeps on"
_NO_OUTAGE = "for their minimum times or their energy"


def congestion_table(result: ResultData) -> pd.DataFrame:
    """Return the lines at their limits, the most overloaded first."""
    table = result.congestion.sort_values("overflow_mw", ascending=False, kind="stable")
    return table.fillna({"outage": "none"})


def security_table(result: ResultData) -> pd.DataFrame:
    """Return each ``hour`` with its ``security_cost``, and its added ``units`` by outage."""
    hours = result.hours.reindex(columns=["hour", "security_cost"]).dropna()
    reasons = result.kept_on.fillna({"outage": _NO_OUTAGE})
    units = reasons.groupby(["hour", "outage"])["generator"].agg(
        lambda ids: ", ".join(map(str, ids))
    )
    texts: dict[int, list[str]] = {}
    for (hour, outage), ids in units.items():
        texts.setdefault(hour, []).append(f"{outage}: {ids}")
    return hours.assign(units=["; ".join(texts.get(hour, [])) for hour in hours["hour"]])
