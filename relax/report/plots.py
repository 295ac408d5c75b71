"""Figures of a result."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from relax.errors import InputError
from relax.report.layout import place

if TYPE_CHECKING:
    from relax.results.result import Result

#: The values of T that the colours span. Beyond the upper one, a residual is solver noise.
_T_RANGE = (1.0, 7.0)


class Plots:
    """Each method draws on the axes it is given, or on a new figure, and returns the axes."""

    def __init__(self, result: Result) -> None:
        self._result = result

    def convergence(self, ax: Axes | None = None) -> Axes:
        """Plot the objective of each Benders round, by master, with the proven bound."""
        rounds, bound = self._result.iterations, self._result.lower_bound
        if not len(rounds):
            raise InputError("This result has no rounds to plot. Only scopf makes them.")
        ax = ax or plt.subplots(layout="constrained")[1]
        for master, own in rounds.groupby("master", sort=False):
            ax.plot(own["round"], own["objective"], "o", label=f"cost + penalty, {master} master")
        ax.plot(rounds["round"], rounds["cost"], "-", color="grey", label="cost alone")
        if bound is not None:
            ax.axhline(bound, color="black", linestyle="--", label="proven lower bound")
        ax.set(
            xlabel="Round", ylabel="\\$/h", yscale="log" if rounds["cost"].min() > 0 else "symlog"
        )
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.legend()
        return ax

    def tightness(self, ax: Axes | None = None) -> Axes:
        """Draw the grid with each pair of buses coloured by T, so that loose places stand out.

        Dc buses are squares, and each converter is a dotted line coloured by its worst inner pair.
        """
        result, tightness = self._result, self._tightness()
        ax = ax or plt.subplots(figsize=(8, 6), layout="constrained")[1]
        ac, dc = pd.Index(result.buses["id"]), pd.Index(result.dc_buses["id"])
        pairs, dc_pairs = tightness["pairs"], tightness["dc_pairs"]
        outside, stations = (
            pairs[pairs["converter"].isna()],
            result.converters[result.converters["in_service"]],
        )
        inner = pairs.groupby("converter")["t"].min().reindex(stations["id"]).fillna(16.0)
        first = np.r_[
            ac.get_indexer(outside["from_bus"]),
            len(ac) + dc.get_indexer(dc_pairs["from_bus"]),
            ac.get_indexer(stations["bus"]),
        ]
        second = np.r_[
            ac.get_indexer(outside["to_bus"]),
            len(ac) + dc.get_indexer(dc_pairs["to_bus"]),
            len(ac) + dc.get_indexer(stations["dc_bus"]),
        ]
        digits = np.r_[outside["t"], dc_pairs["t"], inner].clip(*_T_RANGE)
        points, order = place(len(ac) + len(dc), first, second), np.argsort(-digits)
        is_station = order >= len(digits) - len(stations)
        lines = LineCollection(
            list(np.stack([points[first], points[second]], axis=1)[order]),
            array=digits[order],
            cmap=ListedColormap(plt.get_cmap("inferno")(np.linspace(0.15, 0.85, 256))),
            clim=_T_RANGE,
            linewidths=np.interp(digits[order], _T_RANGE, (4.0, 0.8)),
            linestyles=[":" if dotted else "-" for dotted in is_station] or "-",
        )
        ax.add_collection(lines)
        size = float(np.clip(1500 / len(points), 0.5, 25))
        ax.scatter(points[: len(ac), 0], points[: len(ac), 1], s=size, color="dimgrey", zorder=3)
        ax.scatter(
            points[len(ac) :, 0],
            points[len(ac) :, 1],
            s=2 * size,
            color="tab:blue",
            marker="s",
            zorder=3,
        )
        names = [*map(str, ac), *(f"dc {number}" for number in dc)]
        loosest = order[::-1][: min(5, np.count_nonzero(digits < _T_RANGE[1]))]
        for k in (
            range(len(names)) if len(names) <= 40 else np.union1d(first[loosest], second[loosest])
        ):
            ax.annotate(
                names[k],
                tuple(points[k]),
                xytext=(4, 4),
                textcoords="offset points",
                fontsize=8,
                path_effects=[withStroke(linewidth=2, foreground="white")],
            )
        ax.figure.colorbar(
            lines,
            ax=ax,
            shrink=0.7,
            extend="both",
            label="T = -log10 of the cone residual (low is loose)",
        )
        ax.set_title(textwrap.fill(tightness["verdict"], 80), fontsize=10)
        ax.set_aspect("equal")
        ax.set_axis_off()
        return ax

    def residuals(self, ax: Axes | None = None) -> Axes:
        """Plot each kind of residual, sorted from the largest, on a logarithmic scale."""
        tightness = self._tightness()
        ax = ax or plt.subplots(layout="constrained")[1]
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
