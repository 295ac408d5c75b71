"""Figures of a result."""

from __future__ import annotations

from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from relax.errors import InputError

if TYPE_CHECKING:
    from relax.results.result import Result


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
