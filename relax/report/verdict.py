"""A result's headline, in words."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from relax.results.result import Result

_PROBLEMS = {
    "opf": "optimal power flow",
    "scopf": "security-constrained optimal power flow",
    "screen": "N-1 analysis",
    "power_flow": "power flow",
}
_FORMS = {"soc": "SOC relaxation", "sdp": "SDP relaxation", "dc": "linear model"}


def money(value: float) -> str:
    """Format $/h with two decimals, or with six figures if it is small."""
    return f"{value:,.2f}" if abs(value) >= 1000 else f"{value:.6g}"


def verdict_lines(result: Result) -> list[tuple[str, str]]:
    """Return labelled lines: status, cost, bound, feasibility and security, each kept apart."""
    form = _FORMS.get(result.provenance.get("options", {}).get("form"))
    title = _PROBLEMS.get(result.problem, result.problem) + (f", {form}" if form else "")
    lines = [
        ("Case", f"{result.provenance.get('case')}: {title}"),
        ("Status", result.status.replace("_", " ")),
    ]
    if result.message:
        lines.append(("", result.message))
    if result.objective is not None and result.cost is not None:
        parts = (
            f" (cost {money(result.cost)} + penalty {money(result.penalty)})"
            if result.penalty
            else ""
        )
        lines.append(("Objective", f"{money(result.objective)} $/h{parts}"))
    if result.lower_bound is not None:
        gap = "" if result.gap_percent is None else f", gap {result.gap_percent:.3g} %"
        scope = " (from the intact grid alone)" if result.problem == "scopf" else ""
        lines.append(("Lower bound", f"{money(result.lower_bound)} $/h, proven{scope}{gap}"))
    if result.ac_feasible is not None:
        word = "yes" if result.ac_feasible else "no"
        lines.append(("AC feasible", f"{word}, largest violation {result.max_violation_pu:.2g} pu"))
    if result.secure is not None:
        lines.append(("N-1 secure", _security(result)))
    if result.tightness:
        lines.append(("Tightness", _tightness(result.tightness)))
    if "total" in result.seconds:
        lines.append(("Time", f"{result.seconds['total']:.2f} s"))
    return lines


def _security(result: Result) -> str:
    table = result.contingencies
    counts = table["status"].value_counts()
    words = {"violated": "violate a limit", "no_solution": "have no solution"}
    faults = " and ".join(
        f"{counts[status]} {text}" for status, text in words.items() if status in counts
    )
    text = (
        f"no: of {len(table)} outages, {faults}" if faults else f"yes, in all {len(table)} outages"
    )
    losing = int((table["lost_load_mw"] > 0).sum())
    return text + (f"; {losing} cut off load that no dispatch can save" if losing else "")


def _tightness(tightness: dict[str, Any]) -> str:
    summary = tightness["summary"]
    return (
        f"{tightness['form'].upper()}: least T {summary['min_t']:.1f}, mean "
        f"T {summary['mean_t']:.1f}, "
        f"worst cycle {summary['max_cycle_residual_deg']:.2g} degrees, "
        f"fictitious losses {summary['fictitious_loss_mw']:.3g} MW"
    )
