"""Compare what a result says about each outage with the checker's own verdict on it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from relax.checker.audit import AGREEMENT, Audit
from relax.checker.findings import Violation
from relax.defaults import CONFLICT, NOT_FOUND, PROVED, SET_ASIDE, UNFINISHED
from relax.network.outages import Outage
from relax.results.data import ResultData

Row = dict[Any, Any]

_FACTS = ("status", "kind", "element", "dark_buses", "dark_dc_buses")
_FIGURES = {
    "max_loading_percent": "%",
    "vm_min_pu": "pu",
    "vm_max_pu": "pu",
    "lost_load_mw": "MW",
    "mismatch_mva": "MVA",
    "total_violation_pu": "pu",
    "worst_violation_pu": "pu",
    "penalty": "$/h",
    "redispatch_cost": "$/h",
}
_WORDS = ("worst_element", "worst_violation")
_CLAIMS = ("name", "unsecurable", "least_penalty", "set_aside", "reason", "conflicts_with")
#: Violations that differ by less than this, in per unit, are equally the worst.
TIE = 2e-5


def stated_rows(audit: Audit, result: ResultData, outages: Sequence[Outage]) -> dict[str, Row]:
    """Return the row of each outage. Each must have one, and nothing may be said of any other."""
    audit.covered |= {f"contingencies.{key}" for key in (*_FACTS, *_FIGURES, *_WORDS, *_CLAIMS)}
    audit.covered |= {"actions", "states"}
    asked = {outage.name for outage in outages}
    listed = Counter(result.contingencies["name"])
    for name in sorted(asked - set(listed)):
        audit.reject(name, "contingency", "is missing from the result")
    for name in (name for name, count in listed.items() if count > 1):
        audit.reject(str(name), "contingency", f"has {listed[name]} rows in contingencies")

    for part, names in (
        ("contingency", listed),
        ("actions", dict.fromkeys(result.actions["contingency"])),
        ("states", result.states),
    ):
        for name in (name for name in names if name not in asked):
            audit.reject(str(name), part, "is not one of those asked for")
    return {row["name"]: row for row in result.contingencies.to_dict("records")}


def audit_row(
    audit: Audit, truth: Row, stated: Row, worst: Sequence[Violation], mva: float
) -> None:
    """Compare the row of an outage that was evaluated.

    Args:
        worst: The violations that are within ``TIE`` of its largest.
    """
    name = truth["name"]
    if stated["status"] == UNFINISHED and truth["status"] == "no_solution":
        truth = truth | {"status": UNFINISHED}
    for key in _FACTS:
        audit.fact(name, key, stated[key], truth[key])
    if stated.get("unsecurable") and truth["status"] == "secure":
        audit.fact(name, "unsecurable", True, "False, as this dispatch secures it")
    least = stated.get("least_penalty", 0.0)
    audit.at_most(name, "least_penalty", least, truth["penalty"], "its penalty")
    for key, unit in _FIGURES.items():
        slack = {"pu": 1e-5, "$/h": 1e-2}.get(unit, 1e-3)
        audit.figure(name, key, stated[key], truth[key], unit, slack)

    if not _names_the_worst(stated, worst, truth["worst_violation_pu"] <= TIE, mva):
        for key in _WORDS:
            audit.fact(name, key, stated[key], truth[key])


def audit_blank_row(audit: Audit, outage: Outage, stated: Row) -> None:
    """Require the row of an outage that was not evaluated to state no figure."""
    audit.fact(outage.name, "element", (stated["kind"], stated["element"]), outage.first)
    for key, unit in _FIGURES.items():
        audit.figure(outage.name, key, stated[key], None, unit)
    for key in _WORDS:
        audit.fact(outage.name, key, stated[key], None)


def _names_the_worst(stated: Row, worst: Sequence[Violation], is_slight: bool, mva: float) -> bool:
    """Say whether a row names one of the worst violations, or as good as none if there is none."""
    element, text = (stated[key] for key in _WORDS)
    if element is None and text is None:
        return is_slight
    parts = re.fullmatch(
        rf"{re.escape(str(element))}: (.+) by (\d[\d.]*(?:e[-+]\d+)?) ?(\w*)", str(text)
    )
    if parts is None or parts[2].count(".") > 1:
        return False

    what, amount, unit = parts[1], float(parts[2]), parts[3]
    slack = TIE * (mva if unit.startswith("M") else 1.0)
    # The batched engine names the filter as the element, and the checker its converter.
    if str(element).startswith("filter of "):
        element, what = element.removeprefix("filter of "), f"filter {what}"
    return (is_slight and amount <= slack) or any(
        (own.element, own.unit) == (element, unit)
        and own.what.endswith(what)
        and abs(own.amount - amount) <= slack + 10 * AGREEMENT * amount
        for own in worst
    )


def audit_set_aside(audit: Audit, result: ResultData, stated: dict[str, Row]) -> None:
    """Require each outage that is set aside to be insecure, and to have the reason that fits."""
    is_allowed = result.provenance.get("options", {}).get("unsecurable") == SET_ASIDE
    for name, row in stated.items():
        rivals = row.get("conflicts_with") or []
        if not row.get("set_aside"):
            audit.fact(name, "reason", row.get("reason"), None)
            audit.fact(name, "conflicts_with", rivals, [])
            continue
        if not is_allowed or row["status"] == "secure":
            cause = "this dispatch secures it" if is_allowed else "that option was not chosen"
            audit.fact(name, "set_aside", True, f"False, as {cause}")

        reason = row.get("reason")
        fitting = (PROVED,) if row.get("unsecurable") else (NOT_FOUND, CONFLICT)
        if reason not in fitting:
            audit.fact(name, "reason", reason, " or ".join(fitting))
        kept = [own for own in rivals if own in stated and not stated[own].get("set_aside")]
        audit.fact(name, "conflicts_with", rivals, kept if reason == CONFLICT else [])


def audit_trade_off(audit: Audit, result: ResultData, secured: int, cost: float) -> None:
    """Require the table to hold the dispatch, and the other points to be a front.

    The result keeps no dispatch for those, so they count as not verified.
    """
    table = result.trade_off
    if table.empty:
        return
    is_dispatch = (table["secured"] == secured) & np.isclose(table["cost"], cost, 10 * AGREEMENT)
    others = table[~is_dispatch]
    if not is_dispatch.any():
        what = f"lacks the dispatch, which secures {secured} outages at a cost of {cost:.9g}"
        audit.reject("result", "trade_off", what)
    elif not table["secured"].between(0, len(result.contingencies)).all():
        audit.reject("result", "trade_off", "secures more outages than there are, or fewer than 0")
    elif not (
        table["secured"].is_unique and np.all(np.diff(others[["secured", "cost"]], axis=0) > 0)
    ):
        audit.reject("result", "trade_off", "has a point that another beats in both columns")
    audit.covered |= {"trade_off"} if others.empty else set()
