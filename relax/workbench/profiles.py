"""The performance profiles of Dolan and Moré (2002)."""

from __future__ import annotations

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from relax.report.axes import legend_above, plain_label
from relax.report.style import COLOURS


def performance_ratios(figures: pd.DataFrame) -> pd.DataFrame:
    """Return each method's figure over the best for its case. A missing one is infinite.

    Args:
        figures: Above zero, with a row for each case and a column for each method.
    """
    return figures.div(figures.min(axis=1), axis=0).fillna(np.inf)


def draw_profile(ax: Axes, figures: pd.DataFrame, what: str) -> None:
    """Draw, for each method, the share of cases in which it is within a factor of the best."""
    ratios = performance_ratios(figures).to_numpy()
    factors = np.unique(np.r_[1.0, ratios[np.isfinite(ratios)]])
    factors = np.r_[factors, 1 + 1.1 * (factors[-1] - 1) + 1e-3]
    styles = zip(cycle(("-", "--", "-.", ":")), cycle(COLOURS))
    for method, own, (style, colour) in zip(figures, ratios.T, styles, strict=False):
        share = (own <= factors[:, None]).mean(axis=1)
        # matplotlib leaves a label out of the legend if it starts with an underscore.
        label = plain_label(method).lstrip("_")
        ax.step(factors, share, style, where="post", color=colour, label=label)
    ax.set(xlabel=f"{plain_label(what)}, as a multiple of the best", ylabel="Share of cases")
    ax.set(ylim=(0, 1.05), xscale="log" if factors[-1] > 10 else "linear")
    legend_above(ax)
