"""Pictures of a generator dispatch: where its risk lies, and each unit's schedule and reserves."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jcc_pyomo.risk.certificate import Certificate

#: More bars than this leave no room for their labels.
_MOST_UNITS = 20
_RANGE, _SCHEDULE, _RESERVE = "#e3e5e8", "#7db8dc", "#d55e00"


def risk_by_place(
    certificates: Iterable[Certificate], grid: Any, flow_risk: pd.Series, step: int
) -> tuple[dict[Hashable, float], dict[tuple[Hashable, Hashable], float]]:
    """The largest risk among the limits of each bus and its units, and of each pair of buses."""
    at_buses: dict[Hashable, float] = dict.fromkeys(grid.units.bus, 0.0)
    at_branches = flow_risk.to_dict()
    for certificate in certificates:
        rows: Any = certificate.rows
        for row, risk in zip(rows, certificate.row_risk.tolist(), strict=True):
            kind = row.kind.partition("_")[0] if row.step == step else None
            if kind in ("flow", "angle", "outage"):
                branch = row.element[0] if kind == "outage" else row.element
                at_branches[branch] = max(at_branches[branch], risk)
            elif kind in ("p", "ramp", "energy", "v", "q"):
                bus = row.element if kind in ("v", "q") else grid.units.bus.get(row.element)
                at_buses[bus] = max(at_buses.get(bus, 0.0), risk)
    by_pair: dict[Any, float] = defaultdict(float)
    for branch, *ends in grid.branches[["from_bus", "to_bus"]].dropna().itertuples():
        by_pair[tuple(ends)] = max(by_pair[tuple(ends)], at_branches[branch])
    return (
        {bus: risk for bus, risk in at_buses.items() if bus in grid.buses.index},
        {pair: risk for pair, risk in by_pair.items() if risk > 0},
    )


def draw_generation(ax: Axes, units: pd.DataFrame) -> Axes:
    """A bar for each of the first units: its range, its schedule, and its reserves around that."""
    shown = units[:_MOST_UNITS]
    y, p_mw, reserves = np.arange(len(shown)), shown.p_mw, shown[["down_mw", "up_mw"]].to_numpy().T
    # A range without limits, or with a token one, would dwarf every schedule.
    reach = 1.5 * (p_mw.abs() + reserves.max(axis=0)).max()
    low, high = shown[["min_p_mw", "max_p_mw"]].clip(-reach, reach).to_numpy().T
    ax.barh(y, high - low, left=low, color=_RANGE, label="range")
    ax.barh(y, p_mw, height=0.45, color=_SCHEDULE, label="schedule")
    takes = shown.participation.to_numpy() > 0
    style: dict[str, Any] = {"fmt": "none", "ecolor": _RESERVE, "capsize": 3, "label": "reserves"}
    ax.errorbar(p_mw[takes], y[takes], xerr=reserves[:, takes], **style)
    names = [
        name if isinstance(name, str) and name else f"{table} {element} at bus {bus}"
        for (table, element), name, bus in shown[["name", "bus"]].itertuples()
    ]
    ax.set_yticks(y, names, fontsize="small", parse_math=False)
    rest = f"; {len(units) - len(shown)} more units are not shown" * (len(units) > len(shown))
    ax.set(xlabel=f"Power (MW){rest}", ylim=(len(shown) - 0.4, -0.6))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, frameon=False)
    return ax
