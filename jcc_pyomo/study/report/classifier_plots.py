"""Pictures of the classifiers and of estimating the overlap."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from jcc_pyomo.study.report.panel import (
    BLUE,
    GREY,
    INK,
    PALETTE,
    RED,
    Key,
    Panel,
    finish,
    new_axes,
)
from jcc_pyomo.study.report.time_plots import date_axis

_MOST_POINTS = 600


def boundaries(classifier: Mapping[str, Any] | None) -> list[Panel]:
    """One row's training samples under the plain and under the weighted classifier."""
    if not classifier or not classifier["points"]:
        return []
    points = np.array(classifier["points"], dtype=float)
    active = np.array(classifier["active"], dtype=bool)
    grid = classifier["grid"]
    classes = {Key("inactive", BLUE, "dot"): ~active, Key("active", RED, "cross"): active}
    panels = []
    for name, title in (("plain", "SVC"), ("weighted", classifier.get("own", "Weighted SVC"))):
        axes = new_axes(*classifier["features"])
        # A row that saw one class has an infinite decision, which JSON stores as null.
        decision = np.array(grid[name], dtype=float)
        decision = np.nan_to_num(decision, nan=1 if active.all() else -1, posinf=1, neginf=-1)
        if decision.max() > 0:
            axes.contourf(grid["x"], grid["y"], decision, [0, np.inf], colors="#fbe3d1")
        if decision.min() < 0 < decision.max():
            axes.contour(grid["x"], grid["y"], decision, [0], colors=INK, linewidths=1.2)
        for (key, members), marker in zip(classes.items(), ".x", strict=True):
            own = points[members]
            shown = own[:: 1 + len(own) // _MOST_POINTS]
            axes.plot(*shown.T, marker, color=key.color, markersize=3.5, mew=0.7, alpha=0.7)
        axes.grid(False)
        keys = [*classes, Key("called active", "#fbe3d1", "square"), Key("boundary", INK)]
        title += f", {classifier['row']}"
        if max(active.sum(), (~active).sum()) >= _MOST_POINTS:
            title += " (samples thinned)"
        panels.append(finish(axes, title, keys))
    return panels


def estimation(timing: Mapping[str, Any] | None) -> list[Panel]:
    """Over one day, the number of active rows and the time to estimate their overlap."""
    if not timing or not timing["time"]:
        return []
    times = [_local(time) for time in timing["time"]]
    day = f"{times[0].day} {times[0]:%b %Y}"

    rows = new_axes(ylabel="Active rows")
    rows.plot(
        times, timing["active_rows"], ".-", color=GREY, mfc=RED, mec=RED, drawstyle="steps-mid"
    )
    rows.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    date_axis(rows)

    spent = new_axes(ylabel="Time (ms)")
    keys = []
    for (draws, seconds), color in zip(timing["seconds"].items(), PALETTE, strict=False):
        keys.append(Key(f"{int(draws):,} draws", color))
        spent.plot(times, 1e3 * np.array(seconds, dtype=float), ".-", color=color)
    spent.set_ylim(bottom=0)
    date_axis(spent)
    return [
        finish(rows, f"Active rows, {day}"),
        finish(spent, f"Time to sample and estimate the overlap, {day}", keys),
    ]


def convergence(overlap: Mapping[str, Any] | None) -> list[Panel]:
    """The estimate of the overlap, and its sampling error, against the number of draws."""
    if not overlap or not overlap["series"]:
        return []
    draws = overlap["draws"]
    estimate = new_axes("Draws", "Overlap without curtailment")
    error = new_axes("Draws", "Standard error of the overlap")
    keys = []
    for series, color in zip(overlap["series"], PALETTE, strict=False):
        time = _local(series["time"])
        keys.append(Key(f"{time.day} {time:%b %H:%M}", color))
        values = np.array(series["overlap"], dtype=float)
        spread = np.array(series["standard_error"], dtype=float)
        estimate.plot(draws, values, "o-", color=color)
        estimate.fill_between(
            draws, values - 2 * spread, values + 2 * spread, color=color, alpha=0.15, linewidth=0
        )
        error.plot(draws, spread, "o-", color=color)
    for axes in (estimate, error):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.minorticks_off()
    error.set_ylim(bottom=0)
    return [
        finish(estimate, "Overlap against the number of draws, ± two standard errors", keys),
        finish(error, "Sampling error against the number of draws", keys),
    ]


def _local(iso: str) -> Any:
    return pd.Timestamp(iso).tz_localize(None)
