"""Figures of a result."""

from __future__ import annotations

import textwrap
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from relax.errors import InputError
from relax.report.axes import legend_above, own_axes, plain_label
from relax.report.diagram import draw_grid, mark_cycles
from relax.report.schedule_plots import SchedulePlots
from relax.report.style import BLUE, COLOURS, GREY, MARKERS, SKY, VERMILION
from relax.report.verdict import objective_unit
from relax.results.schema import BOUND

if TYPE_CHECKING:
    from relax.results.data import ResultData

#: The values of T that the colours span. Above the first, a residual is solver noise.
_T_RANGE = (7.0, 1.0)
#: What a legend calls the masters of the rounds.
_STEPS = {
    "soc": "SOC master",
    "qc": "QC master",
    "sdp": "SDP master",
    "ac": "exact master",
    "ac+outages": "exact, with outages",
    "relaxed": "relaxed master",
}


class Plots(SchedulePlots):
    """Each method draws on the axes it is given, or on a new figure, and returns the axes."""

    def __init__(self, result: ResultData) -> None:
        self._result = result

    def convergence(self, ax: Axes | None = None) -> Axes:
        """Plot the objective of each round, by master, and the proven bound that rises to it."""
        result = self._result
        rounds = self._table("iterations", "rounds")
        searched = rounds[rounds["master"] != BOUND]
        ax = own_axes(ax)
        styles = zip(cycle(MARKERS), cycle(COLOURS))
        for (master, own), (marker, colour) in zip(
            searched.groupby("master", sort=False), styles, strict=False
        ):
            label = plain_label(_STEPS.get(str(master), master))
            ax.plot(own["round"], own["objective"], marker, color=colour, label=label)
        if (rounds["penalty"] > 0).any():
            ax.plot(rounds["round"], rounds["cost"], ":", color=GREY, label="cost, no penalty")
        if result.problem == "scopf":
            # A round may start afresh from a far worse point, which loses nothing.
            best = searched["objective"].cummin()
            ax.step(
                searched["round"], best, where="post", color="black", lw=0.8, label="best so far"
            )
        elif result.objective is not None:
            ax.axhline(result.objective, color=VERMILION, label="checked result")
        if has_proof := len(searched) < len(rounds):
            _draw_closing(ax, rounds, len(searched))
        elif result.lower_bound is not None:
            ax.axhline(
                result.lower_bound, color="black", linestyle="--", label="proven lower bound"
            )
        low, high = rounds["cost"].min(), rounds["objective"].max()
        ax.set(xlabel="Round", ylabel=f"Objective ({plain_label(objective_unit(result))})")
        if result.problem != "scopf" and result.objective is not None:
            _keep_in_view(ax, searched, result.objective)
        elif 0 < 5 * low < high:
            ax.set_yscale("log")
            if has_proof:
                _magnify_closing(ax, rounds.iloc[len(searched) - 1 :])
        else:
            ax.ticklabel_format(axis="y", useOffset=False, style="plain")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        legend_above(ax)
        return ax

    def trade_off(self, ax: Axes | None = None) -> Axes:
        """Plot the least cost that the search met for each number of outages secured."""
        result = self._result
        points = self._table("trade_off", "points of a search that set outages aside")
        total = len(result.contingencies)
        secured = int((result.contingencies["status"] == "secure").sum())
        final = points[points["secured"] == secured]["cost"].max()
        ax = own_axes(ax)
        ax.plot(points["secured"], points["cost"], "o", color=GREY, label="met in the search")
        ax.plot(secured, final, "*", markersize=14, color=BLUE, label="this dispatch")
        ax.axvline(total, color="black", linestyle=":", label=f"all {total} outages")
        unit = plain_label(objective_unit(result))
        ax.set(xlabel="Outages secured", ylabel=f"Cost ({unit})")
        ax.ticklabel_format(axis="y", useOffset=False, style="plain")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        legend_above(ax)
        return ax

    def grid(self, ax: Axes | None = None) -> Axes:
        """Draw the intact grid with each branch and converter coloured by its loading."""
        result = self._result
        ax = own_axes(ax, 1.25)
        self._table("buses", "dispatch")
        lines, dc_lines, stations = (
            t[t["in_service"]] for t in (result.branches, result.dc_branches, result.converters)
        )
        label = "Loading (%); grey has no rating"
        draw_grid(ax, result, (lines, dc_lines, stations), "loading_percent", (0.0, 100.0), label)
        legend_above(ax)
        return ax

    def tightness(self, ax: Axes | None = None) -> Axes:
        """Draw the grid with each pair of buses coloured by T, so that loose places stand out.

        Each converter is coloured by its worst inner pair. Every cone can be tight while the angles
        round a cycle do not add up, so the branch that closes each such cycle is marked too.
        """
        result = self._result
        tightness = self._tightness()
        ax = own_axes(ax, 1.4)
        pairs = tightness["pairs"]
        stations = result.converters[result.converters["in_service"]]
        inner = pairs.groupby("converter")["t"].min().reindex(stations["id"]).fillna(16.0)
        tables = (
            pairs[pairs["converter"].isna()],
            tightness["dc_pairs"],
            stations.assign(t=inner.to_numpy()),
        )
        label = "T = -log10 of the cone residual"
        points = draw_grid(ax, result, tables, "t", _T_RANGE, label)
        mark_cycles(ax, result, points, tightness["cycles"])
        legend_above(ax)
        letters = int(19 * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi)
        verdict = textwrap.fill(plain_label(tightness["verdict"], 400), letters)
        ax.text(0, -0.02, verdict, transform=ax.transAxes, va="top", fontsize="small")
        return ax

    def loadings(self, ax: Axes | None = None) -> Axes:
        """Plot the loadings of the intact grid's ac and dc branches, from the highest."""
        self._table("buses", "dispatch")
        table = pd.concat([self._result.branches, self._result.dc_branches])
        ax = own_axes(ax)
        self._sorted(
            ax, table, "loading_percent", "Ac and dc branches, from the most loaded", "Loading (%)"
        )
        ax.axhline(100, color="black", linewidth=0.8, label="rating")
        legend_above(ax)
        return ax

    def voltages(self, ax: Axes | None = None) -> Axes:
        """Plot the intact grid's voltages from the highest, and their range after outages.

        The range is by bus if the result holds every outage's state, and is otherwise for all.
        """
        table = self._table("buses", "dispatch")
        outages = self._result.contingencies
        ax = own_axes(ax)
        solved = outages[outages["status"].isin(["secure", "violated"])]
        states = self._result.states
        if len(solved) and solved["name"].isin(list(states)).all():
            order = table["vm_pu"].dropna().sort_values(ascending=False, kind="stable").index
            after = pd.DataFrame([states[name]["vm_pu"] for name in solved["name"]])[order]
            ranks = np.arange(1, len(order) + 1)
            ax.vlines(ranks, after.min(), after.max(), SKY, lw=2, label="range after outages")
        elif len(solved):
            for word, value, style in (
                ("highest", solved["vm_max_pu"].max(), "-."),
                ("lowest", solved["vm_min_pu"].min(), ":"),
            ):
                ax.axhline(value, color="black", linestyle=style, label=f"{word} after outages")
        self._sorted(ax, table, "vm_pu", "Buses, from the highest voltage", "Voltage (pu)")
        legend_above(ax)
        return ax

    def outages(self, ax: Axes | None = None, count: int = 15) -> Axes:
        """Compare the worst violation of the worst outages, or their loading if all are secure.

        Those that are still violated come first, and then those that were worst before.
        """
        table = self._table("contingencies", "outages")
        ax = own_axes(ax, 1.2)
        bars = {"start_violation_pu": "before", "worst_violation_pu": "at this dispatch"}
        bars = {column: name for column, name in bars.items() if column in table}
        label = "Worst violation (pu)"
        if not (table[list(bars)] > 1e-3).any(axis=None):
            bars = {"max_loading_percent": "at this dispatch"}
            label = "Highest loading (%)"
        sizes = table[list(bars)[::-1]].fillna(0)
        if "start_violation_pu" in sizes:
            sizes["worst_violation_pu"] *= table["status"] != "secure"
            sizes["start_violation_pu"] = table["start_violation_pu"].fillna(np.inf)
        ranked = sizes[sizes.any(axis=1)].sort_values(list(sizes), ascending=False)
        worst = table.loc[ranked.index[:count]] if len(ranked) else table[:count]
        rows = np.arange(len(worst))
        height = 0.8 / len(bars)
        for k, (column, name) in enumerate(bars.items()):
            colour = "silver" if name == "before" else BLUE
            drawn = ax.barh(
                rows + (k + 0.5) * height - 0.4, worst[column], height, label=name, color=colour
            )
            if name == "before" and "start_element" in worst:
                places = [plain_label(own or "") for own in worst["start_element"]]
                ax.bar_label(drawn, places, fontsize="x-small", padding=2, color="dimgrey")
            is_unsolved = worst[column].isna() & (worst["status"] != "not_evaluated")
            for row in rows[is_unsolved & (name == "before")]:
                ax.annotate(" no solution before", (0, row - 0.2), va="center", fontsize="x-small")
        remarks = {"no_solution": " (no solution)", "unfinished": " (unfinished)"}
        figures = [
            ("0" if value < 1e-5 else f"{value:.3g}")
            + remarks.get(status, f" at {plain_label(element)}" if element else "")
            for value, status, element in zip(
                worst[column].fillna(0), worst["status"], worst["worst_element"], strict=True
            )
        ]
        ax.bar_label(drawn, figures, fontsize="x-small", padding=2)
        ax.set_yticks(rows, [plain_label(name) for name in worst["name"]], fontsize="small")
        ax.set(xlabel=label, ylim=(len(worst) - 0.5, -0.5))
        ax.margins(x=0.25)
        if len(bars) > 1:
            legend_above(ax)
        return ax

    def _sorted(self, ax: Axes, table: pd.DataFrame, column: str, across: str, up: str) -> None:
        for name, label, colour in (
            (f"start_{column}", "before", GREY),
            (column, "at this dispatch", BLUE),
        ):
            if name in table:
                values = np.sort(table[name].dropna().to_numpy(float))[::-1]
                style = "." * (len(values) < 60) + ("--" if label == "before" else "-")
                ax.plot(np.arange(1, len(values) + 1), values, style, color=colour, label=label)
        ax.set(xlabel=across, ylabel=up)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))

    def residuals(self, ax: Axes | None = None) -> Axes:
        """Plot each kind of residual, sorted from the largest, on a logarithmic scale."""
        tightness = self._tightness()
        ax = own_axes(ax)
        styles = zip(MARKERS, COLOURS, strict=True)
        for name, column, label in (
            ("pairs", "cone_residual", "cone residual per bus pair (pu)"),
            ("cycles", "angle_residual_deg", "angle residual per cycle (degrees)"),
            ("cliques", "eigenvalue_ratio", "second to first eigenvalue per clique"),
            ("converters", "loss_residual_mw", "loss residual per converter (MW)"),
        ):
            values = np.sort(tightness[name][column].abs().clip(lower=1e-16))[::-1]
            marker, colour = next(styles)
            if values.size:
                ranks = np.arange(1, len(values) + 1)
                ax.plot(ranks, values, f"{marker}-", color=colour, markevery=0.04, label=label)
        ax.set(xlabel="Rank, from the largest", ylabel="Residual", xscale="log", yscale="log")
        legend_above(ax)
        return ax

    def _tightness(self) -> dict[str, Any]:
        if not self._result.tightness or not len(self._result.buses):
            raise InputError("This result has no tightness to plot. It needs a solved relaxation.")
        return self._result.tightness


def _keep_in_view(ax: Axes, rounds: pd.DataFrame, answer: float) -> None:
    """End the axis above the answer, so that a first round far above it does not flatten the rest.

    A round beyond that end is marked on it.
    """
    bottom = min(ax.dataLim.y0, answer)
    top = answer + 2 * max(answer - bottom, 0.01 * abs(answer))
    beyond = rounds["round"][rounds["objective"] > top]
    ax.ticklabel_format(axis="y", useOffset=False, style="plain")
    if len(beyond):
        ax.set_ylim(bottom - 0.05 * (top - bottom), top)
        ax.plot(beyond, np.full(len(beyond), top), "k^", clip_on=False, label="above this range")


def _draw_closing(ax: Axes, rounds: pd.DataFrame, searched: int) -> None:
    """Draw the bound of each round, and the dispatch's objective from the end of the search on."""
    span = rounds["round"].iloc[[searched - 1, -1]]
    ax.plot(span, [rounds["objective"].iloc[-1]] * 2, color=VERMILION, label="checked dispatch")
    ax.plot(rounds["round"], rounds["bound"], "--", color="black", label="proven lower bound")


def _magnify_closing(ax: Axes, rounds: pd.DataFrame) -> None:
    """Draw the rounds of the proof again in an inset, as a logarithmic scale hides the gap."""
    inset = ax.inset_axes((0.6, 0.52, 0.37, 0.44))
    _draw_closing(inset, rounds, 1)
    inset.ticklabel_format(axis="y", useOffset=False, style="plain")
    inset.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    inset.tick_params(labelsize="small")
