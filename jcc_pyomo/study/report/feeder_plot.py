"""The picture of the feeder with its PV systems."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from jcc_pyomo.study.report.panel import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    Key,
    Panel,
    finish,
    label,
    new_axes,
)

# Past this many buses, pixels take less room than shapes.
_MOST_SHAPES = 400
_MOST_NAMES = 16
# Diagonals come first, as branches mostly run along the axes.
_SIDES = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1), (0, 1), (0, -1), (1, 0), (-1, 0)])


def diagram(feeder: Mapping[str, Any] | None) -> list[Panel]:
    """The buses and branches, with the area of each PV marker by its rating."""
    if not feeder or not feeder["buses"]:
        return []
    buses = feeder["buses"]
    places = np.array([(bus["x"], bus["y"]) for bus in buses], dtype=float)
    pv_mw = np.array([bus["pv_mw"] or 0 for bus in buses], dtype=float)
    slack, watched = (np.array([bool(bus[flag]) for bus in buses]) for flag in ("slack", "watched"))
    pv = pv_mw > 0
    large = len(buses) > _MOST_SHAPES
    scale = float(np.clip(60 / len(buses), 0.04, 1))

    axes = new_axes()
    axes.set_position((0.02, 0.02, 0.96, 0.96))
    axes.set_axis_off()
    axes.margins(0.08)
    ends = places[np.array(feeder["branches"], dtype=int).reshape(-1, 2)]
    path = np.pad(ends, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2)
    axes.plot(*path.T, color=GREY, linewidth=0.4 if large else 1, zorder=1, rasterized=large)
    layers = (
        (Key("PV (area by rating)", ORANGE, "dot"), pv, 110 * pv_mw / (pv_mw.max() or 1)),
        (Key("bus with a voltage limit", BLUE, "dot"), watched, np.full(len(buses), 16)),
        (Key("other bus", GREY, "dot"), ~watched & ~slack, np.full(len(buses), 12)),
        (Key("substation", INK, "square"), slack, np.full(len(buses), 50 / scale)),
    )
    for key, members, areas in layers:
        axes.scatter(
            places[members, 0],
            places[members, 1],
            s=np.maximum(scale * areas[members], 0.6),
            color=key.color,
            marker="s" if key.mark == "square" else "o",
            linewidths=0,
            rasterized=large,
        )
    named = [np.flatnonzero(each) for each in (slack, pv & ~slack) if each.sum() <= _MOST_NAMES]
    _write_names(
        axes, places, {int(i): label(buses[i]["name"], 12) for each in named for i in each}
    )
    size = f"{pv_mw.sum():.4g} MW" if pv_mw.sum() >= 1 else f"{1000 * pv_mw.sum():.4g} kW"
    title = f"The feeder, with {size} of PV at {pv.sum():,} of its {len(buses):,} buses"
    return [finish(axes, title, [key for key, members, _ in layers if members.any()])]


def _write_names(axes: Axes, places: np.ndarray, names: Mapping[int, str]) -> None:
    """Put each name on the free side of its bus that is furthest from other buses, if any."""
    axes.autoscale_view()
    points = axes.transData.transform(places) * 72 / axes.figure.dpi
    page = Bbox(axes.figure.bbox.get_points() * 72 / axes.figure.dpi)
    taken = [Bbox([points[i] - 5, points[i] + 5]) for i in names]
    for i, name in names.items():
        half = np.array([2.7 * len(name), 4.5])
        offsets = _SIDES * (half + np.where(_SIDES.all(axis=1, keepdims=True), 5.1, 7))
        others = np.delete(points, i, axis=0) - points[i]
        room = np.linalg.norm(others - offsets[:, None], axis=2).min(axis=1, initial=25)
        for offset in offsets[np.argsort(-room, kind="stable")]:
            box = Bbox([points[i] + offset - half, points[i] + offset + half])
            if not box.count_overlaps(taken) and page.count_contains(box.corners()) == 4:
                taken.append(box)
                axes.annotate(
                    name,
                    places[i],
                    offset,
                    textcoords="offset points",
                    ha="center",
                    va="center_baseline",
                    fontsize=8.5,
                )
                break
