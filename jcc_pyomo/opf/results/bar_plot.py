"""A bar for each site: the picture of envelopes and of hosting capacity."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jcc_pyomo.opf.results.plots import as_axes, new_axes

#: Beyond this many sites, or letters side by side, their names would overlap.
_MOST_NAMES = 40
_COLOURS = ("#e69f00", "#0072b2")


def draw_bars(ax: Any, heights: pd.DataFrame, ylabel: str, title: str) -> Axes:
    """Draw each column against the index, on `ax` or in a new figure."""
    axes = (new_axes() if ax is None else as_axes(ax))[0]
    places, names = np.arange(len(heights)), [str(name) for name in heights.index]
    for (label, column), colour in zip(heights.items(), _COLOURS, strict=False):
        axes.bar(places, column, color=colour, label=label)
    axes.axhline(0, color="black", linewidth=0.8)
    if len(names) <= _MOST_NAMES:
        upright = sum(map(len, names)) <= _MOST_NAMES
        axes.set_xticks(places, names, rotation=0 if upright else 90, parse_math=False)
    xlabel = str(heights.index.name).capitalize() + (", by position" * (len(names) > _MOST_NAMES))
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.set_title(title, pad=24 if heights.shape[1] > 1 else None)
    if heights.shape[1] > 1:
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 0.98), ncols=2, frameon=False)
    return axes
