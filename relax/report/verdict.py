"""A result's headline, in words."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from relax.defaults import INSIDE_AIM, NOT_EVALUATED, OBJECTIVES, RELAXATION_LABELS, UNFINISHED
from relax.errors import listing
from relax.report.schedule_tables import recourse_line
from relax.report.set_aside import set_aside_line
from relax.report.shortage import Shortage

if TYPE_CHECKING:
    from relax.results.data import ResultData

_PROBLEMS = {
    "opf": "optimal power flow",
    "scopf": "security-constrained optimal power flow",
    "relaxed_scopf": "bound on the security-constrained optimal power flow",
    "screen": "N-1 analysis",
    "power_flow": "power flow",
    "commitment": "unit commitment",
}
_LINEAR = {"dc": "linear model", "lac": "linearised ac model"}
#: A cone with a lower T is called loose, and so is a residual above this in degrees or MW.
_TIGHT_DIGITS = 6.0
_NOTICEABLE = 1e-3
#: A penalty of more than this part of the objective swamps it.
_SWAMPING = 0.05


NO_OUTAGES = "no outage was posed"
#: The heading names this many of a network's edits.
_NAMED_EDITS = 4


def money(value: float) -> str:
    """Format $/h with two decimals, or with six figures if it is small."""
    return f"{value:,.2f}" if abs(value) >= 1000 else f"{value:.6g}"


def gap_words(gap: float) -> str:
    """Format a gap in percent. A proof that stops at its aim shows only that it is no wider."""
    aim = gap / (1 - INSIDE_AIM)
    stated = f"{aim:.4g}"
    is_aim = gap > 0 and math.isclose(float(stated), aim, rel_tol=INSIDE_AIM / 100)
    return f"at most {stated} %" if is_aim else f"{gap:.3g} %"


def objective_unit(result: ResultData) -> str:
    """Return the unit of a result's objective and bounds."""
    if result.problem == "commitment":
        return "$"
    return OBJECTIVES.get(result.provenance.get("options", {}).get("objective"), "$/h")


def feasibility_label(result: ResultData) -> str:
    """Return what a summary calls the verdict on the intact grid. An instance may be a dc one."""
    is_dc = result.provenance.get("options", {}).get("network") == "dc"
    return "DC feasible" if is_dc else "AC feasible"


def security_label(is_n_1: bool) -> str:
    """Return what a summary calls the verdict on the outages."""
    return "N-1 secure" if is_n_1 else "Secure"


def _status(result: ResultData) -> str:
    """Return the status, and for an optimisation the reason to stop where that says more."""
    status = result.status.replace("_", " ")
    is_search = result.problem not in ("power_flow", "screen") and result.objective is not None
    if not is_search or result.stop_reason in (None, status):
        return status
    return f"{status} ({result.stop_reason})"


def verdict_lines(result: ResultData) -> list[tuple[str, str]]:
    """Return labelled lines: status, cost, bound, feasibility and security, each kept apart."""
    form = _form(result)
    is_n_1 = not result.provenance.get("options", {}).get("multiple_outages")
    title = _PROBLEMS.get(result.problem, result.problem) + (f", {form}" if form else "")
    title = title if is_n_1 else title.replace("N-1", "contingency")
    lines = [
        ("Case", f"{_case(result)}: {title}"),
        ("Status", _status(result)),
    ]
    if (aside := set_aside_line(result)) is not None:
        lines.insert(1, ("Set aside", aside))
    if result.message:
        lines.append(("", result.message))
    if conventions := result.provenance.get("options", {}).get("conventions"):
        lines.append(("Conventions", str(conventions)))
    if is_swamped(result):
        lines += _verdicts(result, is_n_1) + _figures(result)
    else:
        lines += _figures(result) + _verdicts(result, is_n_1)
    if result.tightness:
        lines.append(("Tightness", result.tightness["verdict"]))
    if "total" in result.seconds:
        lines.append(("Time", f"{result.seconds['total']:.2f} s"))
    return lines


def _figures(result: ResultData) -> list[tuple[str, str]]:
    unit = objective_unit(result)
    lines = []
    if result.objective is not None and result.cost is not None:
        parts = (
            f" (cost {money(result.cost)} + penalty {money(result.penalty)})"
            if result.penalty
            else ""
        )
        lines.append(("Objective", f"{money(result.objective)} {unit}{parts}"))
    if result.breakdown:
        terms = [f"{name} {money(v)}" for name, v in result.breakdown.items() if abs(v) >= 0.005]
        weight = (result.provenance.get("options", {}).get("risk") or {}).get("weight", 1)
        if len(result.scenarios) and result.breakdown.get("risk"):
            terms.append(
                "as means, where the risk is the aversion times the CVaR's excess over them"
            )
        elif weight != 1 and result.breakdown.get("risk"):
            terms.append(f"where the risk is {weight:g} times the hours' CVaR")
        lines.append(("Made of", ", ".join(terms) or "nothing"))
    if result.lower_bound is not None:
        gap = "" if result.gap_percent is None else f", gap {gap_words(result.gap_percent)}"
        scope = ". It is about cost plus penalty, and not about generation" * is_swamped(result)
        lines.append(("Lower bound", f"{money(result.lower_bound)} {unit}, proven{gap}{scope}"))
    if result.secure_cost_bound is not None and len(result.contingencies):
        which = "that are kept" if set_aside_line(result) else "posed"
        scope = f"for any dispatch that is secure in the outages {which}"
        least = f"at least {money(result.secure_cost_bound)} {unit}"
        lines.append(("Secure cost", f"{least}, proven, {scope}"))
    if result.conditional_bound:
        bound = result.conditional_bound
        size = abs(result.objective or 0)
        gap = (
            f", gap {100 * ((result.objective or 0) - bound['value']) / size:.3g} %"
            if size and result.ac_feasible and result.problem != "relaxed_scopf"
            else ""
        )
        lines.append(
            (
                "Conditional",
                f"{money(bound['value'])} {unit}{gap}, a bound only if {bound['condition']}",
            )
        )
    return lines


def _verdicts(result: ResultData, is_n_1: bool) -> list[tuple[str, str]]:
    lines = []
    if result.ac_feasible is not None:
        word = "yes" if result.ac_feasible else "no"
        lines.append(
            (
                feasibility_label(result),
                f"{word}, largest violation {result.max_violation_pu:.2g} pu",
            )
        )
    if result.secure is not None or len(result.contingencies):
        lines.append((security_label(is_n_1), _security(result)))
    if scenarios := recourse_line(result):
        lines.append(("Scenarios", scenarios))
    if (shortage := Shortage.of(result)) is not None:
        lines.append(("Shortage", str(shortage)))
    if is_swamped(result):
        advice = (
            "Outages that are not secure dominate the objective and bend the dispatch. "
            "--unsecurable set-aside names them, and secures the rest at least cost."
        )
        lines.append(("Hint", advice))
    return lines


def _case(result: ResultData) -> str:
    """Name the case with its edits, so that an edited grid does not pass for the published one."""
    provenance = result.provenance
    options = provenance.get("options", {})
    scales = {name: options.get(f"{name}_scale", 1) for name in ("load", "rating")}
    edits = [f"{name}s times {scale}" for name, scale in scales.items() if scale != 1]
    edits += [] if provenance.get("is_built") else provenance.get("edits") or []
    name = str(result.provenance.get("case"))
    return f"{name} (edited: {listing(edits, _NAMED_EDITS)})" if edits else name


def is_swamped(result: ResultData) -> bool:
    """Say whether a run that could have set outages aside is dominated by their penalty instead."""
    options = result.provenance.get("options", {})
    is_flat = (
        options.get("network") != "dc" if result.problem == "commitment" else options.get("penalty")
    )
    is_open = result.problem in ("scopf", "commitment") and "set_aside" not in result.contingencies
    share = (result.penalty or 0.0) / (abs(result.objective or 0.0) or 1.0)
    return bool(is_flat and is_open and result.secure is False and share > _SWAMPING)


def _form(result: ResultData) -> str | None:
    options = result.provenance.get("options", {})
    if options.get("network") == "dc":
        return "dc network"
    form = options.get("form", "ac")
    if form == "ac" or form in _LINEAR:
        return _LINEAR.get(form)
    return RELAXATION_LABELS.get(form, f"relaxation '{form}'")


def _security(result: ResultData) -> str:
    table = result.contingencies
    counts = table["status"].value_counts()
    words = {"violated": "violate a limit", "no_solution": "have no solution"}
    faults = " and ".join(
        f"{counts[status]} {text}" for status, text in words.items() if status in counts
    )
    if table.empty:
        return NO_OUTAGES

    open_words = {
        NOT_EVALUATED: "were not evaluated",
        UNFINISHED: "were left unfinished by the time limit, after their power flow had failed",
    }
    left = [f"{counts[status]} {text}" for status, text in open_words.items() if status in counts]
    if faults:
        text = f"no: of {len(table)} outages posed, {faults}"
    else:
        text = "unknown" if left else f"yes, in all {len(table)} outages posed"
    text = "; ".join([text, *left])
    if "unsecurable" in table and (proven := int(table["unsecurable"].sum())):
        text += f"; it is proved that no dispatch secures {proven} of them"
    savable = table.get("blackout_mw", 0.0 * table["lost_load_mw"])
    if blackouts := int((savable > 0).sum()):
        text += f"; {blackouts} cut off load that an idle unit would keep lit"
    losing = int((table["lost_load_mw"] > savable + 1e-6).sum())
    return text + (f"; {losing} cut off load that no dispatch can save" if losing else "")


def tightness_verdict(
    label: str, summary: dict[str, float], tables: dict[str, Any], is_exact: bool
) -> str:
    """Say in a line whether a relaxation is exact, which only the checker decides, or why not."""
    if is_exact:
        return f"The {label} is exact: its point passes the checker."
    reasons = []
    pairs = [row for name in ("pairs", "dc_pairs") for row in tables[name].to_dict("records")]
    if loose := [row for row in pairs if row["t"] < _TIGHT_DIGITS]:
        worst = min(loose, key=lambda row: row["t"])
        place = (
            f"{'buses' if 'converter' in worst else 'dc buses'} "
            f"{worst['from_bus']}-{worst['to_bus']}"
        )
        place = f"converter {worst['converter']}" if worst.get("converter") else place
        reasons.append(
            f"{len(loose)} of {len(pairs)} cones are loose (T = {worst['t']:.1f} at {place})"
        )
    if (angle := summary["max_cycle_residual_deg"]) > _NOTICEABLE:
        reasons.append(f"angles round a cycle miss by up to {angle:.2g} degrees")
    if (residual := summary["max_converter_residual_mw"]) > _NOTICEABLE:
        reasons.append(f"a converter is {residual:.2g} MW off its loss curve")
    if (burnt := summary["fictitious_loss_mw"]) > 10 * _NOTICEABLE:
        reasons.append(f"{burnt:.3g} MW of losses are fictitious")
    if not reasons:
        return f"The {label} is nearly exact, but its point misses the checker's tolerance."
    return f"The {label} is not exact: {'; '.join(reasons)}."
