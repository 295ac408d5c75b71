"""The tables of a schedule, as people read them."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from relax.results.data import ResultData

SECURITY_TITLE = "What security costs, in $, and the units that each outage keeps on"
_NO_OUTAGE = "for their minimum times or their energy"


def unit_names(result: ResultData) -> dict[int, str]:
    """Return, by its id, the name of each generator that has one."""
    table = result.generators
    return {k: name for k, name in zip(table["id"], table.get("name", ()), strict=False) if name}


def recourse_line(result: ResultData) -> str | None:
    """Say what the scenarios of a schedule with recourse come to."""
    if not len(table := result.scenarios):
        return None
    risk = result.provenance["options"]["risk"]
    cost, unserved, curtailed = (
        table["probability"] @ table[["cost", "unserved_mwh", "curtailed_mwh"]]
    )
    return (
        f"{len(table)}, each with its own dispatch, at beta {risk['beta']:g} and aversion "
        f"{risk['aversion']:g}. They cost {cost:,.2f} $ on average and "
        f"{table['cost'].max():,.2f} $ at worst. On average {unserved:,.1f} MWh is unserved and "
        f"{curtailed:,.1f} MWh curtailed"
    )


def renewables_by_scenario(result: ResultData) -> pd.DataFrame:
    """Return the total ``p_mw`` and ``most_mw`` of the renewables whose output is uncertain."""
    table = result.recourse
    uncertain = result.provenance.get("options", {}).get("samples", {}).get("uncertain", [])
    table = table[table["name"].isin(uncertain) & (table["kind"] != "load")]
    return table.groupby(["scenario", "hour"])[["p_mw", "most_mw"]].sum()


def has_fan(result: ResultData) -> bool:
    """Say whether there are any such renewables."""
    return bool(len(renewables_by_scenario(result)))


def congestion_table(result: ResultData) -> pd.DataFrame:
    """Return the lines at their limits, the most overloaded first."""
    table = result.congestion.sort_values("overflow_mw", ascending=False, kind="stable")
    return table.fillna({"outage": "none"})


def security_table(result: ResultData) -> pd.DataFrame:
    """Return each ``hour`` with its ``security_cost``, and its added ``units`` by outage."""
    hours = result.hours.reindex(columns=["hour", "security_cost"]).dropna()
    reasons = result.kept_on.fillna({"outage": _NO_OUTAGE})
    names = unit_names(result)
    units = reasons.groupby(["hour", "outage"])["generator"].agg(
        lambda ids: ", ".join(names.get(k, str(k)) for k in ids)
    )
    texts: dict[int, list[str]] = {}
    for (hour, outage), ids in units.items():
        texts.setdefault(hour, []).append(f"{outage}: {ids}")
    return hours.assign(units=["; ".join(texts.get(hour, [])) for hour in hours["hour"]])
