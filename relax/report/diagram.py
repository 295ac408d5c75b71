"""A result's grid as a drawing, with each line coloured by a figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.patheffects import withStroke

from relax.report.layout import place

if TYPE_CHECKING:
    from relax.results.data import ResultData

#: Up to this many buses, all are named. Beyond it, those of the few worst lines are.
_ALL_NAMED = 40
_WORST = 5


def draw_grid(
    ax: Axes,
    result: ResultData,
    tables: tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame],
    column: str,
    scale: tuple[float, float],
    label: str,
) -> None:
    """Draw ac buses as dots, dc buses as squares, and converters as dotted lines.

    Args:
        tables: Ac lines, dc lines and converters, each with ``column``. A missing figure is grey.
        scale: The figure that is drawn faintest, and the one that is drawn boldest.
    """
    ac = pd.Index(result.buses["id"])
    dc = pd.Index(result.dc_buses["id"])
    lines, dc_lines, stations = tables
    first = np.r_[
        ac.get_indexer(lines["from_bus"]),
        len(ac) + dc.get_indexer(dc_lines["from_bus"]),
        ac.get_indexer(stations["bus"]),
    ]
    second = np.r_[
        ac.get_indexer(lines["to_bus"]),
        len(ac) + dc.get_indexer(np.r_[dc_lines["to_bus"], stations["dc_bus"]]),
    ]
    values = np.concatenate([table[column].to_numpy(float) for table in tables])
    weight = np.nan_to_num((values - scale[0]) / (scale[1] - scale[0])).clip(0, 1)
    points = place(len(ac) + len(dc), first, second)
    order = np.argsort(weight, kind="stable")
    colours = colormaps["inferno"](
        np.linspace(0.85, 0.15, 256)[:: 1 if scale[1] > scale[0] else -1]
    )
    thin = float(np.clip(20 / np.sqrt(len(points)), 0.3, 1.0))
    collection = LineCollection(
        list(np.stack([points[first], points[second]], axis=1)[order]),
        array=values[order],
        cmap=ListedColormap(colours).with_extremes(bad="darkgrey"),
        clim=sorted(scale),
        linewidths=thin * (0.9 + 3 * weight[order] ** 3),
        linestyles=[":" if k >= len(values) - len(stations) else "-" for k in order] or "-",
    )
    ax.add_collection(collection)
    size = float(np.clip(1500 / len(points), 0.2, 25))
    ax.scatter(points[: len(ac), 0], points[: len(ac), 1], s=size, color="dimgrey", zorder=3)
    ax.scatter(
        points[len(ac) :, 0],
        points[len(ac) :, 1],
        s=max(2 * size, 8),
        color="tab:blue",
        marker="s",
        zorder=3,
    )

    names = [*map(str, ac), *(f"dc {number}" for number in dc)]
    worst = order[::-1][: min(_WORST, np.count_nonzero(weight))]
    for k in range(len(names)) if len(names) <= _ALL_NAMED else np.unique(first[worst]):
        ax.annotate(
            names[k],
            tuple(points[k]),
            xytext=(4, 4),
            textcoords="offset points",
            fontsize=8,
            path_effects=[withStroke(linewidth=2, foreground="white")],
        )
    ax.figure.colorbar(collection, ax=ax, shrink=0.7, label=label)
    ax.set_aspect("equal")
    ax.set_axis_off()
