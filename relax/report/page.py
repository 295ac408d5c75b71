"""The HTML report. It needs no other file, and runs no script."""

from __future__ import annotations

import base64
import io
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from importlib import resources
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd

from relax.io.sealed import BLANK_SEAL, sealed
from relax.report.actions import notable_actions
from relax.report.columns import shown_columns
from relax.report.plots import Plots
from relax.report.schedule_tables import SECURITY_TITLE, congestion_table, has_fan, security_table
from relax.report.set_aside import binding_table, set_aside_rows, set_aside_table
from relax.report.shortage import Shortage
from relax.report.verdict import (
    NO_OUTAGES,
    feasibility_label,
    gap_words,
    is_swamped,
    objective_unit,
    verdict_lines,
)
from relax.results.kept import kept_outages

if TYPE_CHECKING:
    from relax.results.data import ResultData

_ROWS = 15


def html_page(result: ResultData) -> str:
    """Return the whole report."""
    provenance = {
        k: v if isinstance(v, str) else json.dumps(v, default=str)
        for k, v in result.provenance.items()
    }
    # A contingency list can be most of a megabyte.
    provenance = {k: v if len(v) < 2000 else v[:2000] + " …" for k, v in provenance.items()}
    parts = verdict_lines(result), _headline(result), _figures(result), _tables(result)
    return page_of(*parts, result.notes, provenance)


def page_of(
    lines: Sequence[tuple[str, str]],
    headline: tuple[str, str] | None,
    figures: Iterable[tuple[str, str]],
    tables: Iterable[dict[str, Any]],
    notes: Sequence[str],
    provenance: Mapping[str, str],
) -> str:
    """Return a page. The text of its first line is its title."""
    page = _template().render(
        seal=BLANK_SEAL,
        lines=lines,
        headline=headline,
        figures=list(figures),
        tables=[table for table in tables if table["rows"]],
        notes=notes,
        provenance=provenance,
    )
    return sealed(page)


def html_verdict(result: ResultData) -> str:
    """Return the verdict alone, as a table for a notebook."""
    macros: Any = _template().make_module({"lines": [], "provenance": {}})
    return str(macros.verdict(verdict_lines(result)))


def _template() -> jinja2.Template:
    text = resources.files("relax.report").joinpath("page.html").read_text("utf-8")
    return jinja2.Environment(autoescape=True, trim_blocks=True).from_string(text)


def _headline(result: ResultData) -> tuple[str, str]:
    """Return a class of style, and the verdict in a few words."""
    if result.objective is None:
        return "bad", f"No dispatch: {result.status.replace('_', ' ')}"
    words = ["Not " * (not result.ac_feasible) + feasibility_label(result)]
    if aside := len(set_aside_rows(result)):
        kept = kept_outages(result.contingencies)
        verdict = "secure" if (kept["status"] == "secure").all() else "not secure"
        words.insert(0, f"{aside} of {aside + len(kept)} outages set aside")
        words.append(f"{verdict} against the rest")
    elif posed := len(result.contingencies):
        doubt = "not known to be secure" if result.secure is None else "not secure"
        words.append(f"secure against the {posed} outages posed" if result.secure else doubt)
    elif result.secure is not None:
        words.append(NO_OUTAGES)
    if is_swamped(result):
        words.append("and the penalty dominates the objective")
    elif result.gap_percent is not None:
        words.append(f"proven within {gap_words(result.gap_percent)} of the optimum")
    style = "good" if result.ac_feasible and result.secure is not False else "bad"
    is_unknown = result.secure is None if len(result.contingencies) else result.secure is not None
    style = "doubtful" if style == "good" and is_unknown else style
    if (shortage := Shortage.of(result)) is not None and shortage.is_usual:
        words.append(f"but short of supply in {100 * shortage.share:.3g} % of the sample-hours")
        style = "doubtful" if style == "good" else style
    return style, ", ".join(words)


def _figures(result: ResultData) -> Iterator[tuple[str, str]]:
    """Yield the title and the PNG, in base 64, of each figure that the result has data for."""
    grid = len(result.buses) > 1
    outages = len(result.contingencies) > 0
    loaded = result.branches["loading_percent"].notna().any()
    tight = grid and result.tightness
    for name, title, wanted, height in (
        ("trade_off", "Cost against outages secured", len(result.trade_off) > 1, 4.0),
        ("convergence", "Convergence", len(result.iterations) > 1, 4.0),
        (
            "commitment",
            "Commitment",
            len(result.commitment),
            2 + 0.14 * min(result.commitment["generator"].nunique(), 40),
        ),
        ("dispatch", "Dispatch", len(result.hours), 4.0),
        ("storage", "Storage", len(result.storage), 4.0),
        ("fan", "The renewables in the scenarios", has_fan(result), 4.0),
        ("shortage", "Risk of shortage", len(result.shortages), 4.0),
        ("grid", "Loading of the intact grid", grid and (loaded or not tight), 5.0),
        ("tightness", "Tightness of the relaxation", tight, 5.0),
        ("loadings", "Branch loadings", loaded, 4.0),
        ("voltages", "Voltages", grid, 4.0),
        ("outages", "Worst outages", outages, 4.0),
    ):
        if wanted:
            yield title, picture_of(getattr(Plots(result), name), height)


def picture_of(draw: Callable[[Any], Any], height: float) -> str:
    """Return what a function draws on some axes as a PNG, in base 64. ``height`` is in inches."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.8, height), layout="constrained")
    picture = io.BytesIO()
    draw(figure.subplots())
    figure.savefig(picture, format="png", dpi=130)
    return base64.b64encode(picture.getvalue()).decode()


def _tables(result: ResultData) -> Iterator[dict[str, Any]]:
    aside = set_aside_table(result)
    yield shown_table("Outages that are set aside", aside, " ".join(aside), 300)
    binding = binding_table(result)
    title = (
        f"Outages that bind, with their cost in {objective_unit(result)} and their price per MVA"
    )
    yield shown_table(title, binding, " ".join(binding))
    outages = result.contingencies.sort_values(
        ["worst_violation_pu", "max_loading_percent"], ascending=False
    )
    insecure = int((outages["status"] != "secure").sum())
    columns = "name status max_loading_percent vm_min_pu vm_max_pu lost_load_mw worst_violation"
    if "unsecurable" in outages:
        marked = outages["status"].mask(outages["unsecurable"], "no dispatch secures it")
        outages = outages.assign(status=marked)
    yield shown_table("Worst contingencies", outages, columns, int(min(max(insecure, _ROWS), 300)))
    yield shown_table(
        "Corrective actions", notable_actions(result), "contingency control element change"
    )
    yield shown_table(
        "Power short (negative: in surplus)", result.shortfalls, "element p_mw q_mvar"
    )
    columns = "hour load_mw generation_mw renewable_mw storage_mw loss_mw cost cvar"
    yield shown_table("Hours", result.hours, columns, 168)
    yield shown_table("Scenarios", result.scenarios, " ".join(result.scenarios), 100)
    yield shown_table(SECURITY_TITLE, security_table(result), "hour security_cost units", 168)
    congestion = congestion_table(result)
    yield shown_table("Lines at or beyond their limits", congestion, " ".join(congestion))
    yield shown_table("Load that is shed", result.shedding, "hour bus p_mw")
    loaded = result.branches.dropna(subset="loading_percent").sort_values(
        "loading_percent", ascending=False
    )
    yield shown_table(
        "Most loaded branches", loaded, "id from_bus to_bus p_from_mw q_from_mvar loading_percent"
    )
    dc = result.dc_branches[result.dc_branches["in_service"]]
    columns = "id from_bus to_bus p_from_mw loading_percent"
    yield shown_table(
        "Most loaded dc branches", dc.sort_values("loading_percent", ascending=False), columns
    )
    units = result.generators[result.generators["in_service"]].sort_values("p_mw", ascending=False)
    yield shown_table("Largest generators", units, "id bus p_mw q_mvar")
    stations = result.converters[result.converters["in_service"]]
    yield shown_table(
        "Converters (power into the ac grid)",
        stations,
        "id bus dc_bus p_mw q_mvar loss_mw loading_percent",
    )


def shown_table(title: str, table: pd.DataFrame, columns: str, most: int = _ROWS) -> dict[str, Any]:
    """Return some columns of a table's first rows, as a page takes them."""

    def cell(name: str, value: Any) -> str:
        if not isinstance(value, float):
            return "" if value is None else str(value)
        digits = 3 if name.endswith(("_pu", "change")) else 1 if name.endswith("percent") else 2
        return "" if pd.isna(value) else f"{round(value, digits) + 0.0:,.{digits}f}"

    shown = shown_columns(table, columns).head(most)
    return {
        "title": title + (f" ({len(shown)} of {len(table)})" if len(shown) < len(table) else ""),
        "columns": [(_heading(name), shown[name].dtype.kind in "if") for name in shown],
        "rows": [[cell(*item) for item in row.items()] for row in shown.to_dict("records")],
    }


def _heading(column: str) -> str:
    stem, _, last = column.rpartition("_")
    unit = {"mw": "MW", "mvar": "Mvar", "pu": "pu", "percent": "%"}.get(last)
    return f"{stem.replace('_', ' ')} ({unit})" if unit else column.replace("_", " ")
