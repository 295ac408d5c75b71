"""The outages that a result set aside, and those that bind, as tables for people to read."""

from __future__ import annotations

from typing import TYPE_CHECKING

from relax.defaults import CONFLICT, NOT_FOUND, PROVED, REMEDY_UNITS
from relax.errors import listing

if TYPE_CHECKING:
    import pandas as pd

    from relax.results.data import ResultData

_REASONS = {
    PROVED: "proved unsecurable",
    NOT_FOUND: "with no dispatch found to secure them",
    CONFLICT: "in conflict with others",
}
#: A remedy names this many of its places, the largest first.
_PLACES = 3


def set_aside_rows(result: ResultData) -> pd.DataFrame:
    """Return the rows of ``contingencies`` that are set aside."""
    table = result.contingencies
    return table[table["set_aside"].astype(bool)] if "set_aside" in table else table[:0]


def set_aside_line(result: ResultData) -> str | None:
    """Say how many outages were set aside and why, if the run could set any aside."""
    if "set_aside" not in result.contingencies:
        return None
    total = len(result.contingencies)
    counts = set_aside_rows(result)["reason"].value_counts()
    if counts.empty:
        return f"none of {total} outages"
    reasons = ", ".join(f"{counts[key]} {text}" for key, text in _REASONS.items() if key in counts)
    return f"{counts.sum()} of {total} outages, which the objective and bound leave out: {reasons}"


def set_aside_table(result: ResultData) -> pd.DataFrame:
    """Return the ``name``, ``reason``, ``limited_by`` and ``what_would_help`` of each."""
    import pandas as pd

    remedies = dict(iter(result.remedies.groupby("contingency")))
    rows = [
        {
            "name": row["name"],
            "reason": _reason(row["reason"], row["conflicts_with"]),
            "limited_by": row["worst_violation"],
            "what_would_help": _help(remedies.get(row["name"])),
        }
        for row in set_aside_rows(result).to_dict("records")
    ]
    columns = ["name", "reason", "limited_by", "what_would_help"]
    # No remedy is sought for the outages of a schedule.
    columns = columns[:-1] if result.problem == "commitment" else columns
    return pd.DataFrame(rows, columns=columns, dtype=object)


def binding_table(result: ResultData) -> pd.DataFrame:
    """Return the ``name``, ``security_cost`` and ``shadow_price`` of the outages that bind."""
    columns = ["name", "security_cost", "shadow_price"]
    table = result.contingencies.reindex(columns=columns)
    return table[table["shadow_price"] > 0].sort_values(columns[1:], ascending=False)


def _reason(reason: str, rivals: list[str]) -> str:
    return f"{reason} with {listing(rivals, _PLACES)}" if rivals else reason


def _help(rows: pd.DataFrame | None) -> str:
    if rows is None:
        return "nothing found"
    texts = []
    for remedy, own in rows.groupby("remedy", sort=False):
        sizes = own["amount"].abs().sort_values(ascending=False)
        largest = own.loc[sizes.index]
        places = (
            largest["kind"].str.replace("_", " ") + " " + largest["element"].astype(str)
        ).tolist()
        texts.append(
            f"{sizes.sum():.4g} {REMEDY_UNITS.get(remedy, '')} of {remedy} at "
            f"{listing(places, _PLACES)}"
        )
    return "; or ".join(texts)
