"""Summaries for the terminal. Text from input files is never read as markup."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from relax.errors import listing
from relax.report.actions import notable_actions
from relax.report.columns import shown_columns
from relax.report.schedule_tables import (
    SECURITY_TITLE,
    congestion_table,
    security_table,
    unit_names,
)
from relax.report.set_aside import binding_table, set_aside_table
from relax.report.verdict import (
    NO_OUTAGES,
    is_swamped,
    money,
    objective_unit,
    security_label,
    verdict_lines,
)
from relax.results.kept import kept_outages

if TYPE_CHECKING:
    import pandas as pd

    from relax.checker.claims import Check
    from relax.checker.findings import Violation
    from relax.report.result import Result

_ROWS = 10
_VERIFIED = {
    True: "verified from its certificate",
    False: "NOT PROVED by its certificate",
    None: "not verified",
}
_CLAIMS = {
    "infeasible": "the infeasibility",
    "lower_bound": "the lower bound",
    "secure_cost_bound": "the bound on the cost of being secure",
    "conditional_bound": "the conditional bound",
    "unsecurable": "which outages no dispatch secures",
    "least_penalty": "each least penalty",
    "conflict": "each conflict",
}
_SWAMPED_PRICES = "not shown, as they are mostly those of the penalty and not of generation"
_INSECURE_ROWS = 25
_NAMED = 300


def plain(value: object, style: str = "") -> Text:
    """Return text with no markup and no control characters."""
    return Text(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(value)), style)


def print_facts(console: Console, facts: Iterable[tuple[str, str]]) -> None:
    """Print labelled lines, wrapping each under its own start."""
    lines = list(facts)
    indent = max(len(label) for label, _ in lines) + 2
    for label, text in lines:
        wrapped = textwrap.wrap(
            plain(text).plain, max(console.width - indent, 30), break_on_hyphens=False
        )
        body = ("\n" + " " * indent).join(wrapped)
        console.print(Text.assemble((label.ljust(indent), "bold"), body), soft_wrap=True)


def print_notes(console: Console, notes: Sequence[str]) -> None:
    """Print every note."""
    if notes:
        console.print()
        print_facts(
            console, (("Notes" if k == 0 else "", f"- {note}") for k, note in enumerate(notes))
        )


def print_result(console: Console, result: Result) -> None:
    """Print the verdict, then the parts of the tables that matter most."""
    print_facts(console, verdict_lines(result))
    insecure = result.contingencies[
        result.contingencies["status"].isin(["violated", "no_solution"])
    ]
    insecure = kept_outages(insecure).sort_values("worst_violation_pu", ascending=False)
    aside = set_aside_table(result)
    _print_table(console, "Outages that are set aside", aside, " ".join(aside), _INSECURE_ROWS)
    binding = binding_table(result)
    unit = objective_unit(result)
    title = f"Outages that bind, with their cost in {unit} and their price per MVA"
    _print_table(console, title, binding, " ".join(binding))
    _print_table(
        console,
        "Outages that are not secure",
        insecure,
        "name status worst_violation",
        _INSECURE_ROWS,
    )
    if len(insecure) > _INSECURE_ROWS:
        console.print(
            plain("Also not secure: " + listing(insecure["name"][_INSECURE_ROWS:], _NAMED))
        )
    if "unsecurable" in insecure and insecure["unsecurable"].any():
        names = insecure["name"][insecure["unsecurable"]]
        console.print(plain("No dispatch secures: " + listing(names, _NAMED)))
    actions = notable_actions(result)
    _print_table(console, "Largest corrective actions", actions, " ".join(actions))
    _print_table(
        console, "Power short (negative: in surplus)", result.shortfalls, "element p_mw q_mvar"
    )
    _print_table(
        console,
        "Hours",
        result.hours,
        "hour load_mw generation_mw renewable_mw storage_mw loss_mw cost",
        48,
    )
    _print_table(console, "Scenarios", result.scenarios, " ".join(result.scenarios), 20)
    _print_table(console, SECURITY_TITLE, security_table(result), "hour security_cost units", 48)
    congestion = congestion_table(result)
    _print_table(console, "Lines at or beyond their limits", congestion, " ".join(congestion))
    _print_table(console, "Load that is shed", result.shedding, "hour bus p_mw")
    if len(result.commitment):
        _print_commitment(console, result)
    running = result.generators[result.generators["in_service"]]
    largest = running.nlargest(_ROWS, "p_mw").sort_index()
    _print_table(
        console,
        "Largest generators" if len(running) > _ROWS else "Generators",
        largest,
        "id bus p_mw q_mvar",
    )
    stations = result.converters[result.converters["in_service"]]
    _print_table(
        console,
        "Converters (power into the ac grid)",
        stations,
        "id bus dc_bus p_mw q_mvar loss_mw",
    )
    for noun, table in (("branches", result.branches), ("dc branches", result.dc_branches)):
        loaded = table.dropna(subset="loading_percent").nlargest(3, "loading_percent")
        columns = "id from_bus to_bus p_from_mw loading_percent"
        _print_table(console, f"Most loaded {noun}", loaded, columns)
    if len(buses := result.buses):
        ranges = [("Voltages", f"{buses['vm_pu'].min():.4f} to {buses['vm_pu'].max():.4f} pu")]
        price = (result.prices if len(result.prices) else buses)["price"]
        if price.notna().any():
            spread = f"{money(price.min())} to {money(price.max())} $/MWh"
            ranges.append(("Prices", _SWAMPED_PRICES if is_swamped(result) else spread))
        console.print()
        print_facts(console, ranges)
    print_notes(console, result.notes)


def print_check(console: Console, check: Check, unit: str) -> None:
    """Print the checker's verdict, with what is violated and by how much."""
    facts = [("Check", _outcome(check))]
    if check.infeasible_verified is None and "infeasible" not in check.unverified:
        feasible = "yes" if check.ac_feasible else "no"
        parts = f"cost {money(check.cost)} + penalty {money(check.penalty)}"
        facts += [
            (
                "DC feasible" if check.is_dc else "AC feasible",
                f"{feasible}, largest violation {check.max_violation_pu:.2g} pu",
            ),
            ("Objective", f"{money(check.objective)} {unit} ({parts})"),
        ]
    if check.secure is not None:
        failing = len({violation.state for violation in check.insecure})
        count = "yes, in all" if check.secure else f"no, in {failing} of"
        text = f"{count} {check.contingencies} outages posed" if check.contingencies else NO_OUTAGES
        facts.append((security_label(check.is_n_1), text))
    if check.outages:
        facts.append(("Outages", listing(check.outages, _INSECURE_ROWS)))
    if check.set_aside:
        facts.append(("Set aside", listing(check.set_aside, _INSECURE_ROWS)))
    for label, claim, verified in (
        ("Infeasible", "infeasible", check.infeasible_verified),
        ("Lower bound", "lower_bound", check.bound_verified),
        ("Secure cost", "secure_cost_bound", check.secure_cost_bound_verified),
        ("Conditional", "conditional_bound", check.conditional_bound_verified),
        ("Unsecurable", "unsecurable", check.unsecurable_verified),
        ("Least penalty", "least_penalty", check.least_penalty_verified),
        ("Conflicts", "conflict", check.conflict_verified),
    ):
        if verified is not None or claim in check.unverified:
            facts.append((label, _VERIFIED[verified]))
    print_facts(console, facts)
    _print_violations(console, "Violations", check.violations)
    _print_violations(console, "In the outages that are not secure", check.insecure)
    print_notes(console, check.notes)


def _outcome(check: Check) -> str:
    if not check.passed:
        return f"FAILED, with {len(check.violations)} violations"
    if not check.unverified:
        return "passed"
    claims = " and ".join(_CLAIMS.get(claim, claim) for claim in check.unverified)
    return f"passed, but {claims} {'were' if len(check.unverified) > 1 else 'was'} not verified"


def _print_commitment(console: Console, result: Result) -> None:
    """Draw a row of hours for each unit that is switched, and count the others."""
    on = result.commitment.pivot(index="generator", columns="hour", values="on")
    on = on.rename(index=unit_names(result))
    switched = on[on.any(axis=1) & ~on.all(axis=1)]
    rows = [
        (unit, "".join(".#"[int(flag)] for flag in hours)) for unit, hours in switched.iterrows()
    ]
    _print_rows(
        console,
        "Units that are switched",
        {"generator": "right", "on, by hour": "left"},
        rows[:_INSECURE_ROWS],
        len(rows),
    )
    console.print()
    always = on.all(axis=1).sum()
    never = (~on.any(axis=1)).sum()
    counts = f"{always} always on, {len(rows)} switched, {never} always off"
    print_facts(console, [("Units", counts)])


def _print_violations(console: Console, title: str, violations: Sequence[Violation]) -> None:
    rows = [(violation.state, str(violation)) for violation in violations[:_INSECURE_ROWS]]
    _print_rows(console, title, {"state": "left", "violation": "left"}, rows, len(violations))


def _print_table(
    console: Console, title: str, table: pd.DataFrame, columns: str, most: int = _ROWS
) -> None:
    shown = shown_columns(table, columns).head(most)
    sides = {name: "left" if shown[name].dtype == object else "right" for name in shown.columns}
    rows = [
        [f"{round(cell, 2) + 0.0:.2f}" if isinstance(cell, float) else cell for cell in row]
        for row in shown.itertuples(index=False)
    ]
    _print_rows(console, title, sides, rows, len(table))


def _print_rows(
    console: Console,
    title: str,
    sides: dict[str, str],
    rows: Sequence[Sequence[object]],
    total: int,
) -> None:
    if not rows:
        return
    view = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for name, side in sides.items():
        view.add_column(name, justify="left" if side == "left" else "right", overflow="fold")
    for row in rows:
        view.add_row(*map(plain, row))
    console.print()
    console.print(
        plain(title + (f" ({len(rows)} of {total})" if total > len(rows) else ""), "bold")
    )
    console.print(view)
