"""Pictures of what the methods achieved: the backtest, and cost against risk."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from jcc_pyomo.study.report.panel import (
    INK,
    Key,
    Panel,
    finish,
    label,
    method_keys,
    new_axes,
    risk_axis,
)
from jcc_pyomo.study.report.wording import known, loading_group, percent


def backtest(summary: Mapping[str, Any]) -> list[Panel]:
    """The realised rates with their intervals, over curtailing steps and over daylight."""
    panels = (
        _rates(group, f"{what} in {steps} steps", prefix, f"{steps}_steps")
        for what, group in (("Violations", summary), ("Overloads", loading_group(summary)))
        for prefix, steps in (("realized", "curtailing"), ("daylight", "daylight"))
        if group
    )
    return [panel for panel in panels if panel]


def by_hour(steps: pd.DataFrame, summary: Mapping[str, Any]) -> list[Panel]:
    """The realised rate in each hour of the day, over the steps that curtailed or violated."""
    flags = steps.reindex(columns=["realized_violation", "curtailing"]).astype("boolean")
    violated = flags["realized_violation"]
    counted = violated.notna() & flags.any(axis=1)
    if not counted.any():
        return []
    hours = pd.DatetimeIndex(steps["time"]).hour[counted]
    rates = violated[counted].astype(float).groupby([steps["method"][counted], hours]).mean()
    axes, keys = new_axes("Hour of the day", "Realised rate"), method_keys(summary["methods"])
    shown = [key for name, key in keys.items() if name in rates]
    for key in shown:
        axes.plot(rates[key.label].reindex(range(24)), marker="o", **key.line)
    limit = Key(f"ε = {percent(summary['epsilon'])}", INK, "dashed")
    axes.axhline(summary["epsilon"], linewidth=1, **limit.line)
    axes.set(xlim=(-0.5, 23.5), xticks=range(0, 24, 4))
    risk_axis(axes, "y", summary["epsilon"])
    return [finish(axes, "Violations by hour of the day", [*shown, limit])]


def sweep(summary: Mapping[str, Any]) -> list[Panel]:
    """Cost against the risk that was allowed, and against the risk that was realised."""
    panels = (
        _frontier(summary, "Cost against the risk allowed", "ε", "epsilon"),
        _frontier(
            summary,
            "Cost against the risk realised, with its interval",
            "Realised rate",
            "realized_violation_rate",
        ),
    )
    return [panel for panel in panels if panel]


def _rates(summary: Mapping[str, Any], title: str, prefix: str, steps: str) -> Panel | None:
    methods, epsilon = summary["methods"], summary["epsilon"]
    rates = {name: each.get(f"{prefix}_violation_rate") for name, each in methods.items()}
    if not any(map(known, rates.values())):
        return None
    axes = new_axes("Realised rate", left=0.05)
    limit = Key(f"ε = {percent(epsilon)}", INK, "dashed")
    for place, (name, key) in enumerate(method_keys(methods).items()):
        figures, rate = methods[name], rates[name]
        words = "no such step"
        if known(rate):
            words = f"{figures[f'{prefix}_violations']:,} of {figures[steps]:,} ({percent(rate)})"
            _interval(axes, figures.get(f"{prefix}_violation_interval"), place, key.color, 2.5)
            axes.plot(rate, place, "o", color=key.color, markersize=7)
        # Each method has a line of words above a strip, and epsilon is drawn in the strips alone.
        axes.text(
            0.01,
            place - 0.5,
            f"{label(name, 26)}: {words}",
            transform=axes.get_yaxis_transform(),
            verticalalignment="center",
            fontsize=min(9.5, 60 / len(methods)),
        )
        axes.plot([epsilon] * 2, [place - 0.25, place + 0.25], linewidth=1.3, **limit.line)
    axes.set(ylim=(len(methods) - 0.7, -0.8), yticks=[])
    axes.grid(False)
    risk_axis(axes, "x", epsilon)
    interval = Key(f"{percent(summary['confidence'])} interval", INK)
    return finish(axes, title, [Key("realised rate", INK, "dot"), interval, limit])


def _frontier(summary: Mapping[str, Any], title: str, xlabel: str, risk: str) -> Panel | None:
    runs = [run for run in summary.get("sweep") or [] if known(run[risk]) and known(run["cost"])]
    if not runs:
        return None
    runs.sort(key=lambda run: run["epsilon"])
    keys = method_keys(dict.fromkeys([*summary["methods"], *(run["method"] for run in runs)]))
    axes = new_axes(xlabel, "Cost")
    shown = []
    for name, key in keys.items():
        if own := [run for run in runs if run["method"] == name]:
            shown.append(key)
            axes.plot([r[risk] for r in own], [r["cost"] for r in own], marker="o", **key.line)
            for run in own if risk != "epsilon" else []:
                _interval(axes, run.get("realized_violation_interval"), run["cost"], key.color, 1)
    risk_axis(axes, "x", max(run["epsilon"] for run in runs))
    return finish(axes, title, shown)


def _interval(
    axes: Axes, ends: list[float] | None, height: float, color: str, width: float
) -> None:
    if ends and all(map(known, ends)):
        axes.plot(ends, [height, height], color=color, linewidth=width, marker="|", alpha=0.6)
