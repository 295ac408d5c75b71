"""Figures of a commitment schedule."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from relax.errors import InputError
from relax.report.axes import legend_above, own_axes, plain_label
from relax.report.schedule_tables import renewables_by_scenario, unit_names
from relax.report.style import COLOURS, HATCHES, MARKERS, SKY

if TYPE_CHECKING:
    import pandas as pd

    from relax.results.data import ResultData

_MOST_ROWS = 40
_MOST_LAYERS = 7
#: A layer that is never this part of the highest stack is not drawn.
_VISIBLE = 1e-3


class SchedulePlots:
    """The part of :class:`~relax.report.plots.Plots` that needs hours."""

    _result: ResultData

    def commitment(self, ax: Axes | None = None) -> Axes:
        """Chart each unit's output by hour, hatched while it is off. Switched units come first."""
        table = self._table("commitment", "schedule")
        on, power = (
            table.pivot(index="generator", columns="hour", values=k) for k in ("on", "p_mw")
        )
        switched = (on.any(axis=1) & ~on.all(axis=1)).to_numpy()
        rows = np.sort(np.lexsort((-power.sum(axis=1), ~switched))[:_MOST_ROWS])
        ax = own_axes(ax, 0.6 + 0.035 * len(rows))
        colours = colormaps["Blues"](np.linspace(0.25, 1, 256))
        mesh = ax.pcolormesh(
            np.arange(on.shape[1] + 1) + 0.5,
            np.arange(len(rows) + 1) - 0.5,
            power.where(on).to_numpy(float)[rows],
            cmap=ListedColormap(colours),
            edgecolors="white",
            linewidth=0.5,
        )
        names = unit_names(self._result)
        shown = f" ({len(rows)} of {len(on)})" if len(rows) < len(on) else ""
        ax.set_yticks(
            range(len(rows)),
            [plain_label(names.get(k, str(k))) for k in on.index[rows]],
            fontsize="small",
        )
        ax.set(ylabel=f"Generator{shown}", ylim=(len(rows) - 0.5, -0.5))
        ax.figure.colorbar(mesh, ax=ax, label="Output (MW)")
        off: dict[str, Any] = {
            "facecolor": "white",
            "edgecolor": "grey",
            "hatch": "////",
            "linewidth": 0,
        }
        ax.add_patch(Rectangle((0, 0), 1, 1, transform=ax.transAxes, zorder=0, **off))
        legend_above(ax, Patch(label="off", **off))
        return self._by_hour(ax)

    def dispatch(self, ax: Axes | None = None) -> Axes:
        """Stack the largest units, the others, renewables and storage, under the load.

        What is curtailed stands on top, and charging lies below zero.
        """
        hours = self._table("hours", "schedule")
        power = self._result.commitment.pivot(
            index="hour", columns="generator", values="p_mw"
        ).clip(lower=0)
        largest = power.sum().nlargest(_MOST_LAYERS).index
        names = unit_names(self._result)
        layers = {plain_label(names.get(k, f"generator {k}")): power[k] for k in largest}
        layers["other generators"] = power.drop(columns=largest).sum(axis=1)
        layers |= {
            "renewables": hours["renewable_mw"],
            "storage": hours["storage_mw"].clip(lower=0),
        }
        ax = own_axes(ax, 1.1)
        top = np.zeros(len(hours))
        styles = zip(cycle(COLOURS), HATCHES)
        for name, values in layers.items():
            if values.max() > 1e-3:
                colour, hatch = next(styles)
                look: dict[str, Any] = {
                    "color": colour,
                    "hatch": hatch,
                    "edgecolor": "white",
                    "linewidth": 0.3,
                }
                ax.bar(hours["hour"], values, 1.0, bottom=top, label=name, **look)
                top = top + values.to_numpy()
        for name, values, bottom, hatch in (
            ("curtailed", hours.get("curtailed_mw", 0.0 * top), top, "xxx"),
            ("charging", hours["storage_mw"].clip(upper=0), 0.0, "..."),
        ):
            if np.abs(values).max() > _VISIBLE * top.max():
                outline: dict[str, Any] = {"fill": False, "edgecolor": "grey", "linewidth": 0.3}
                ax.bar(
                    hours["hour"], values, 1.0, bottom=bottom, label=name, hatch=hatch, **outline
                )
        edges = np.arange(len(hours) + 1) + 0.5
        ax.stairs(hours["load_mw"], edges, baseline=None, color="black", ls="--", label="load")
        ax.use_sticky_edges = False
        ax.set(ylabel="Power (MW)")
        legend_above(ax)
        return self._by_hour(ax)

    def storage(self, ax: Axes | None = None) -> Axes:
        """Plot the energy in each store at the end of each hour."""
        groups = self._table("storage", "storage").groupby("name", sort=False)
        ax = own_axes(ax)
        for k, (name, own) in enumerate(groups):
            label = f"store: {plain_label(name)}" if k < len(COLOURS) else "other stores"
            marker, colour = (MARKERS[k], COLOURS[k]) if k < len(COLOURS) else ("", "silver")
            shown = label if k <= len(COLOURS) else None
            ax.plot(own["hour"], own["energy_mwh"], f"{marker}-", color=colour, label=shown)
        legend_above(ax)
        ax.set(ylabel="Stored energy (MWh)", ylim=(0, None))
        return self._by_hour(ax)

    def fan(self, ax: Axes | None = None) -> Axes:
        """Plot what the uncertain renewables could give in each scenario, and give on average."""
        if not len(totals := renewables_by_scenario(self._result)):
            raise InputError("This result has no scenarios of renewables to plot.")
        probability = self._result.scenarios["probability"].to_numpy()
        available, used = (totals[name].unstack("scenario") for name in ("most_mw", "p_mw"))
        ax = own_axes(ax)
        ax.plot(available, color=SKY, linewidth=0.8)[0].set_label("available, by scenario")
        ax.plot(available @ probability, "-", color="black", label="available, mean")
        ax.plot(used @ probability, "--", color="black", label="used, mean")
        ax.set(ylabel="Uncertain renewables (MW)", ylim=(0, None))
        legend_above(ax)
        return self._by_hour(ax)

    def shortage(self, ax: Axes | None = None, hour: int | None = None) -> Axes:
        """Plot the distribution of the shortage cost in an hour, by default that of most risk."""
        table = self._table("shortages", "samples")
        hours = self._result.hours.set_index("hour")
        hour = int(hours["cvar"].idxmax()) if hour is None else hour
        if hour not in hours.index:
            raise InputError(f"The schedule has no hour {hour}.")
        own = table[table["hour"] == hour]
        ax = own_axes(ax)
        ax.hist(
            own["cost"],
            20,
            weights=own["probability"],
            color=SKY,
            edgecolor="white",
            label="samples",
        )
        for name, style in (("VaR", "--"), ("CVaR", "-")):
            value = hours.loc[hour, name.lower()]
            ax.axvline(value, color="black", linestyle=style, label=f"{name}, \\${value:,.2f}")
        ax.set(xlabel=f"Cost of the shortage in hour {hour} (\\$)", ylabel="Probability")
        legend_above(ax)
        return ax

    def _table(self, name: str, what: str) -> pd.DataFrame:
        if not len(table := getattr(self._result, name)):
            raise InputError(f"This result has no {what} to plot.")
        return table

    def _by_hour(self, ax: Axes) -> Axes:
        step = self._result.provenance.get("options", {}).get("step_hours", 1)
        ax.set_xlabel("Hour" if step == 1 else f"Step of {60 * step:g} minutes")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        return ax
