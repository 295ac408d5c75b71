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
from relax.report.axes import own_axes, plain_label
from relax.report.diagram import draw_grid
from relax.report.schedule_plots import SchedulePlots
from relax.report.verdict import objective_unit
from relax.results.schema import BOUND

if TYPE_CHECKING:
    from relax.results.data import ResultData

#: The values of T that the colours span. Above the first, a residual is solver noise.
_T_RANGE = (7.0, 1.0)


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
        for (master, own), marker in zip(searched.groupby("master", sort=False), cycle("osD^vP")):
            ax.plot(own["round"], own["objective"], marker, markersize=5, label=plain_label(master))
        if (rounds["penalty"] > 0).any():
            ax.plot(rounds["round"], rounds["cost"], "-", color="grey", label="cost, no penalty")
        if has_proof := len(searched) < len(rounds):
            _draw_closing(ax, rounds, len(searched))
        elif result.lower_bound is not None:
            ax.axhline(
                result.lower_bound, color="black", linestyle="--", label="proven lower bound"
            )
        low, high = rounds["cost"].min(), rounds["objective"].max()
        ax.set(xlabel="Round", ylabel=f"Objective ({plain_label(objective_unit(result))})")
        if 0 < 5 * low < high:
            ax.set_yscale("log")
            if has_proof:
                _magnify_closing(ax, rounds.iloc[len(searched) - 1 :])
        else:
            ax.ticklabel_format(axis="y", useOffset=False, style="plain")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
        return ax

    def trade_off(self, ax: Axes | None = None) -> Axes:
        """Plot the least cost that the search met for each number of outages secured."""
        result = self._result
        points = self._table("trade_off", "points of a search that set outages aside")
        total = len(result.contingencies)
        secured = int((result.contingencies["status"] == "secure").sum())
        final = points[points["secured"] == secured]["cost"].max()
        ax = own_axes(ax)
        ax.plot(points["secured"], points["cost"], "o", color="grey", label="met in the search")
        ax.plot(secured, final, "*", markersize=14, color="tab:blue", label="this dispatch")
        ax.axvline(total, color="black", linestyle=":", label=f"all {total} outages")
        unit = plain_label(objective_unit(result))
        ax.set(xlabel="Outages secured", ylabel=f"Cost ({unit})")
        ax.ticklabel_format(axis="y", useOffset=False, style="plain")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.legend(loc="upper left")
        return ax

    def grid(self, ax: Axes | None = None) -> Axes:
        """Draw the intact grid with each branch and converter coloured by its loading."""
        result = self._result
        ax = own_axes(ax, (8, 6))
        self._table("buses", "dispatch")
        lines, dc_lines, stations = (
            t[t["in_service"]] for t in (result.branches, result.dc_branches, result.converters)
        )
        label = "Loading (%); grey has no rating"
        draw_grid(ax, result, (lines, dc_lines, stations), "loading_percent", (0.0, 100.0), label)
        return ax

    def tightness(self, ax: Axes | None = None) -> Axes:
        """Draw the grid with each pair of buses coloured by T, so that loose places stand out.

        Each converter is coloured by its worst inner pair.
        """
        result = self._result
        tightness = self._tightness()
        ax = own_axes(ax, (8, 6))
        pairs = tightness["pairs"]
        stations = result.converters[result.converters["in_service"]]
        inner = pairs.groupby("converter")["t"].min().reindex(stations["id"]).fillna(16.0)
        tables = (
            pairs[pairs["converter"].isna()],
            tightness["dc_pairs"],
            stations.assign(t=inner.to_numpy()),
        )
        draw_grid(
            ax, result, tables, "t", _T_RANGE, "T = -log10 of the cone residual (low is loose)"
        )
        ax.set_title(textwrap.fill(plain_label(tightness["verdict"], 400), 80), fontsize=9)
        return ax

    def loadings(self, ax: Axes | None = None) -> Axes:
        """Plot the loadings of the intact grid's ac and dc branches, from the highest."""
        self._table("buses", "dispatch")
        table = pd.concat([self._result.branches, self._result.dc_branches])
        ax = own_axes(ax)
        self._sorted(ax, table, "loading_percent", "Branches, from the most loaded", "Loading (%)")
        ax.axhline(100, color="black", linewidth=0.8)
        return ax

    def voltages(self, ax: Axes | None = None) -> Axes:
        """Plot the intact grid's voltages from the highest, and the extremes after any outage."""
        table = self._table("buses", "dispatch")
        outages = self._result.contingencies
        ax = own_axes(ax)
        solved = outages[outages["status"].isin(["secure", "violated"])]
        if len(solved):
            ax.axhspan(
                solved["vm_min_pu"].min(),
                solved["vm_max_pu"].max(),
                color="0.92",
                label="range after outages",
            )
        self._sorted(ax, table, "vm_pu", "Buses, from the highest voltage", "Voltage (pu)")
        return ax

    def outages(self, ax: Axes | None = None, count: int = 15) -> Axes:
        """Compare the worst violation of the worst outages, or their loading if all are secure."""
        table = self._table("contingencies", "outages")
        ax = own_axes(ax)
        bars = {"start_violation_pu": "before", "worst_violation_pu": "at this dispatch"}
        bars = {column: name for column, name in bars.items() if column in table}
        label = "Worst violation (pu)"
        if not (table[list(bars)] > 1e-3).any(axis=None):
            bars = {"max_loading_percent": "at this dispatch"}
            label = "Highest loading (%)"
        size = table[list(bars)].max(axis=1).fillna(0)
        worst = table.loc[size[size > 0].nlargest(count).index] if size.any() else table[:count]
        rows = np.arange(len(worst))
        height = 0.8 / len(bars)
        for k, (column, name) in enumerate(bars.items()):
            colour = "silver" if name == "before" else "tab:blue"
            drawn = ax.barh(
                rows + (k + 0.5) * height - 0.4, worst[column], height, label=name, color=colour
            )
        ax.bar_label(drawn, fmt="%.3g", fontsize=7, padding=2)
        ax.set_yticks(rows, [plain_label(name) for name in worst["name"]], fontsize=8)
        ax.set(xlabel=label, ylim=(len(worst) - 0.5, -0.5))
        ax.margins(x=0.08)
        if len(bars) > 1:
            ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)
        return ax

    def _sorted(self, ax: Axes, table: pd.DataFrame, column: str, across: str, up: str) -> None:
        for name, label, colour in (
            (f"start_{column}", "before", "grey"),
            (column, "at this dispatch", "tab:blue"),
        ):
            if name in table:
                values = np.sort(table[name].dropna().to_numpy(float))[::-1]
                style = "." * (len(values) < 60) + ("--" if label == "before" else "-")
                ax.plot(np.arange(1, len(values) + 1), values, style, color=colour, label=label)
        ax.set(xlabel=across, ylabel=up)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.legend()

    def residuals(self, ax: Axes | None = None) -> Axes:
        """Plot each kind of residual, sorted from the largest, on a logarithmic scale."""
        tightness = self._tightness()
        ax = own_axes(ax)
        for name, column, label in (
            ("pairs", "cone_residual", "cone residual per bus pair (pu)"),
            ("cycles", "angle_residual_deg", "angle residual per cycle (degrees)"),
            ("cliques", "eigenvalue_ratio", "second to first eigenvalue per clique"),
            ("converters", "loss_residual_mw", "loss residual per converter (MW)"),
        ):
            values = np.sort(tightness[name][column].abs().clip(lower=1e-16))[::-1]
            if values.size:
                ax.plot(np.arange(1, len(values) + 1), values, ".-", label=label)
        ax.set(xlabel="Rank, from the largest", ylabel="Residual", xscale="log", yscale="log")
        ax.legend()
        return ax

    def _tightness(self) -> dict[str, Any]:
        if not self._result.tightness or not len(self._result.buses):
            raise InputError("This result has no tightness to plot. It needs a solved relaxation.")
        return self._result.tightness


def _draw_closing(ax: Axes, rounds: pd.DataFrame, searched: int) -> None:
    """Draw the bound of each round, and the dispatch's objective from the end of the search on."""
    span = rounds["round"].iloc[[searched - 1, -1]]
    ax.plot(span, [rounds["objective"].iloc[-1]] * 2, color="tab:red", label="checked dispatch")
    ax.plot(rounds["round"], rounds["bound"], "--", color="black", label="proven lower bound")


def _magnify_closing(ax: Axes, rounds: pd.DataFrame) -> None:
    """Draw the rounds of the proof again in an inset, as a logarithmic scale hides the gap."""
    inset = ax.inset_axes((0.6, 0.52, 0.37, 0.44))
    _draw_closing(inset, rounds, 1)
    inset.ticklabel_format(axis="y", useOffset=False, style="plain")
    inset.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    inset.tick_params(labelsize="small")
