"""Pictures of a dispatch: the network coloured by risk, and the voltage profile."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.ticker import MaxNLocator

from jcc_networks.layout import Edges, depths, feeding_tree, placed
from jcc_pyomo.display import percent

# After Okabe and Ito's palette for readers with colour blindness.
_LINES = ("#0072b2", "#009e73", "#b8488a")
_GREY, _INK, _RED, _BAND = "#9aa0a6", "#202124", "#d55e00", "#cfe5f3"
_RISK = LinearSegmentedColormap.from_list("risk", ["#c6dbef", "#fed976", "#f03b20", "#67000d"])
#: Round ends for a scale of risks above epsilon.
_TOPS = [digit / 10**power for digit in (1, 2, 5) for power in range(10)]
_LEGEND: dict[str, Any] = {"loc": "upper center", "frameon": False, "fontsize": "small"}


def new_axes(panels: int = 1) -> list[Axes]:
    """The axes of a new figure, side by side."""
    from matplotlib import pyplot  # it starts a backend, which a caller with axes may not want

    figure = pyplot.figure(figsize=(1 + 5 * panels, 4.2), layout="constrained")
    return list(figure.subplots(1, panels, squeeze=False)[0])


def as_axes(given: Any) -> list[Axes]:
    """One axes or several, as a list."""
    axes = list(np.ravel(given))
    if not axes or not all(isinstance(each, Axes) for each in axes):
        raise TypeError(f"ax must be matplotlib axes, got {given!r}. Choose a picture with kind=.")
    return axes


def draw_network(
    ax: Axes,
    buses: pd.DataFrame,
    edges: Edges,
    bus_risk: Mapping[Hashable, float],
    branch_risk: Mapping[tuple[Hashable, Hashable], float],
    epsilon: float,
    sites: Sequence[Hashable] = (),
) -> Axes:
    """Colour buses, and branches by their pairs of buses. Those with no risk given are grey.

    `buses` and `edges` are as from `Grid.topology`, and `sites` are buses with uncertain power.
    """
    edges = list(edges)
    buses = placed(buses, edges)
    place = dict(zip(buses.index, buses[["x", "y"]].to_numpy(), strict=True))
    scale = float(np.clip(60 / len(buses), 0.1, 1))
    highest = max([0, *bus_risk.values(), *branch_risk.values()])
    top = epsilon if highest <= epsilon else min(top for top in _TOPS if top >= highest)
    colours = ScalarMappable(PowerNorm(0.5, 0, top), _RISK)

    def lines(pairs: Sequence[tuple[Hashable, Hashable]], **style: Any) -> None:
        segments = [(place[start], place[end]) for start, end in pairs]
        ax.add_collection(LineCollection(segments, zorder=1, capstyle="round", **style))

    def points(chosen: Any, area: Any, **style: Any) -> None:
        if len(chosen):
            x, y = np.transpose([place[bus] for bus in chosen])
            ax.scatter(x, y, s=area, **style)

    lines(edges, color=_GREY, linewidth=max(scale, 0.5))
    if branch_risk:
        pairs = sorted(branch_risk, key=branch_risk.__getitem__)  # the riskiest on top
        risk = np.array([branch_risk[pair] for pair in pairs])
        lines(pairs, color=colours.to_rgba(risk), linewidth=0.5 + scale + 3 * np.sqrt(risk / top))
    points([bus for bus in place if bus not in bus_risk], 8 * scale, color=_GREY, linewidths=0)
    if bus_risk:
        limited = sorted(bus_risk, key=bus_risk.__getitem__)
        risk = np.array([bus_risk[bus] for bus in limited])
        area = scale * (36 + 30 * np.sqrt(risk / top))
        points(limited, area, color=colours.to_rgba(risk), edgecolors=_GREY, linewidths=0.4 * scale)
    ring = {"facecolors": "none", "edgecolors": _INK, "linewidths": 0.7 * np.sqrt(scale)}
    points(sites, 140 * scale, label="uncertain generation", **ring)
    points(buses.index[buses["slack"]], 45, marker="s", color=_INK, label="slack bus")

    ax.set_axis_off()
    ax.legend(bbox_to_anchor=(0.5, 0), ncols=2, **_LEGEND)
    bar = ax.figure.colorbar(colours, ax=ax, shrink=0.8, ticks=top * np.array([0, 0.1, 0.5, 1]))
    bar.ax.yaxis.set_major_formatter(lambda risk, _: percent(risk))
    bar.set_label(f"Violation probability (epsilon is {percent(epsilon)})")
    return ax


def draw_profile(
    ax: Axes, buses: pd.DataFrame, edges: Edges, voltages: pd.DataFrame, coverage: float
) -> Axes:
    """Voltages against the distance from the slack, joined as their buses are.

    `voltages` has a row for each limited voltage: its bus and phase, its value at the mean, the
    low and high ends of the band that holds `coverage` of its outcomes, v_min and v_max.
    """
    tree = feeding_tree(buses, edges)
    x = voltages["bus"].map(depths(tree)).to_numpy(float)
    value, low, high = voltages[["value", "low", "high"]].to_numpy().T
    pairs = _upstream_pairs(voltages, tree)
    outline = np.stack(
        [x[pairs[:, [0, 1, 1, 0]]], np.hstack([low[pairs], high[pairs[:, ::-1]]])], 2
    )
    ax.add_collection(PolyCollection(list(outline), color=_BAND, linewidth=0.5, zorder=0))
    band = f"{percent(coverage)} of outcomes"
    ax.vlines(x, low, high, color=_BAND, linewidth=4, zorder=0, label=band)

    size = float(np.clip(30 / np.sqrt(len(x)), 1, 4))
    phases = sorted(set(voltages["phase"]))
    for number, phase in enumerate(phases):
        own, colour = (voltages["phase"] == phase).to_numpy(), _LINES[number % len(_LINES)]
        joined = pairs[own[pairs[:, 0]]]
        segments = np.stack([x[joined], value[joined]], axis=2)
        ax.add_collection(LineCollection(list(segments), color=colour, linewidth=size / 4))
        label = f"phase {phase}" if phase else "at the mean"
        ax.plot(x[own], value[own], "o", color=colour, markersize=size, label=label)

    label = "limit"
    for limit in voltages[["v_max", "v_min"]].to_numpy().T:
        if len(levels := np.unique(limit[np.isfinite(limit)])) == 1:
            ax.axhline(levels[0], color=_RED, linestyle="--", linewidth=1.2, label=label)
        elif len(levels):
            ax.plot(x, limit, "_", color=_RED, markersize=9, label=label)
        label = "" if len(levels) else label
    ax.set(xlabel="Branches from the slack bus", ylabel="Voltage (pu)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(bbox_to_anchor=(0.5, -0.15), ncols=3, **_LEGEND)
    return ax


def _upstream_pairs(voltages: pd.DataFrame, tree: Mapping[Hashable, Any]) -> np.ndarray:
    """Each row's position, beside that of the next row of its phase towards the slack."""
    keys = zip(voltages["bus"], voltages["phase"], strict=True)
    position, pairs = {key: number for number, key in enumerate(keys)}, []
    for (bus, phase), number in position.items():
        upstream = tree.get(bus)
        while upstream is not None and (upstream, phase) not in position:
            upstream = tree[upstream]
        if upstream is not None:
            pairs.append((number, position[upstream, phase]))
    return np.array(pairs, dtype=int).reshape(-1, 2)
