"""What every figure needs."""

import re

from matplotlib.axes import Axes


def own_axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    """Return the axes that were given, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def plain_label(text: object, most: int = 32) -> str:
    """Return text from an input file such that matplotlib reads no mathematics in it."""
    shown = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(text))
    return (shown if len(shown) <= most else shown[: most - 1] + "…").replace("$", r"\$")
