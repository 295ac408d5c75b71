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

from relax.arrays import Floats, Ints
from relax.report.layout import place
from relax.report.style import BLUE

if TYPE_CHECKING:
    from relax.results.data import ResultData

#: Up to this many buses, all are named. Beyond it, the dc buses and those of the worst lines are.
_ALL_NAMED = 40
_WORST = 5
#: A cycle whose angles add up to less than this, in degrees, is not marked.
_CLOSED_CYCLE = 1e-3


def draw_grid(
    ax: Axes,
    result: ResultData,
    tables: tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame],
    column: str,
    scale: tuple[float, float],
    label: str,
) -> Floats:
    """Draw ac buses as dots, dc buses as squares, and converters as dotted lines.

    Return the place of each ac bus, and then of each dc bus.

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
    ax.scatter(
        points[: len(ac), 0],
        points[: len(ac), 1],
        s=size,
        color="dimgrey",
        zorder=3,
        label="ac bus",
    )
    ax.scatter(
        points[len(ac) :, 0],
        points[len(ac) :, 1],
        s=max(2 * size, 8),
        color=BLUE,
        marker="s",
        zorder=3,
        label="dc bus" if len(dc) else None,
    )
    ax.plot([], [], "-", color="dimgrey", label="branch")
    if len(stations):
        ax.plot([], [], ":", color="dimgrey", label="converter")

    names = [*map(str, ac), *(f"dc {number}" for number in dc)]
    worst = order[::-1][: min(_WORST, np.count_nonzero(weight))]
    is_named = np.full(len(names), len(names) <= _ALL_NAMED)
    is_named[len(ac) :] = len(dc) <= _ALL_NAMED
    is_named[first[worst]] = True
    for k in np.flatnonzero(is_named).tolist():
        ax.annotate(
            names[k],
            tuple(points[k]),
            xytext=tuple(
                10 * _clear_direction(points, k, np.r_[second[first == k], first[second == k]])
            ),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize="small",
            path_effects=[withStroke(linewidth=2, foreground="white")],
        )
    ax.figure.colorbar(collection, ax=ax, shrink=0.7, label=label)
    ax.set_aspect("equal")
    ax.margins(0.07)
    ax.set_axis_off()
    return points


def mark_cycles(ax: Axes, result: ResultData, points: Floats, cycles: pd.DataFrame) -> None:
    """Put a ring on the branch that closes each cycle whose angles do not add up."""
    residual = cycles["angle_residual_deg"].abs()
    loose = cycles[residual > _CLOSED_CYCLE]
    if not len(loose):
        return
    buses = pd.Index(result.buses["id"])
    middle = (
        points[buses.get_indexer(loose["from_bus"])] + points[buses.get_indexer(loose["to_bus"])]
    ) / 2
    largest = float(np.clip(650 / np.sqrt(len(points)), 25, 170))
    ax.scatter(
        middle[:, 0],
        middle[:, 1],
        s=largest * (0.05 + residual[loose.index] / residual.max()),
        facecolors="none",
        edgecolors="black",
        linewidths=0.9,
        zorder=4,
        label=f"open cycle (area: up to {residual.max():.2g}°)",
    )


def _clear_direction(points: Floats, node: int, neighbours: Ints) -> Floats:
    """Return the unit vector into the widest gap between the lines that leave a node."""
    across = points[neighbours] - points[node]
    angles = np.sort(np.arctan2(across[:, 1], across[:, 0])) if len(across) else np.zeros(1)
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    angle = angles[gaps.argmax()] + gaps.max() / 2
    return np.array([np.cos(angle), np.sin(angle)])
