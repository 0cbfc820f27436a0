"""Pictures of where the curtailment falls: on which PV systems, and on which phases."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from jcc_pyomo.study.report.panel import INK, RED, Key, Panel, finish, label, new_axes
from jcc_pyomo.study.report.time_plots import TimePlots, wall_clock

_MOST_UNITS = 10
# Phases are often curtailed alike, and dashes let one show through another.
_PHASE_STYLES = ((RED, "line"), ("#6b4c9a", "dashed"), (INK, "dotted"))


def shares(entries: pd.DataFrame, summary: Mapping[str, Any], timeline: TimePlots) -> list[Panel]:
    """Energy over time, by PV system and, on a three-phase feeder, by phase."""
    if entries.empty:
        return []
    hours = summary["step_minutes"] / 60
    entries = entries.assign(
        energy=timeline.factor * entries["curtailed_mw"].astype(float) * hours,
        phase=entries["phase"].map(_phase_name, na_action="ignore"),
    )
    by_unit = _energy(entries, "unit")
    title = "Curtailed energy by PV system"
    if len(by_unit) > _MOST_UNITS:
        title += f": the {_MOST_UNITS} most curtailed of {len(by_unit):,}"
    most = by_unit.sum(axis=1).nlargest(_MOST_UNITS).index
    panels = [_running_total(timeline, hours), _bars(by_unit.loc[most], title, timeline)]

    phased = entries.dropna(subset="phase")
    if not phased.empty:
        by_phase = _energy(phased, "phase")
        panels.append(_bars(by_phase, "Curtailed energy by phase", timeline))
        keys = [Key(name, *style) for name, style in zip(by_phase.index, cycle(_PHASE_STYLES))]
        panels += [
            _phases_over_the_day(phased, method, keys, timeline)
            for method in timeline.keys
            if method in by_phase
        ]
    return panels


def _running_total(timeline: TimePlots, hours: float) -> Panel:
    power = timeline.by_method("curtailed_mw")
    lines = {
        key: timeline.factor * hours * values.fillna(0).cumsum() for key, values in power.items()
    }
    axes = new_axes(ylabel=f"Energy ({timeline.prefix}Wh)")
    timeline.draw(axes, lines, timeline.times[0], timeline.times[-1], "highest")
    return finish(axes, "Curtailed energy, running total", lines)


def _phase_name(phase: object) -> str | None:
    """Phase 1 comes back from a CSV file as 1.0."""
    return f"phase {str(phase).removesuffix('.0')}" if phase != "" else None


def _energy(entries: pd.DataFrame, by: str) -> pd.DataFrame:
    return entries.groupby([by, "method"], observed=True)["energy"].sum().unstack(fill_value=0)


def _bars(energy: pd.DataFrame, title: str, timeline: TimePlots) -> Panel:
    names = [label(name, 16) for name in energy.index]
    axes = new_axes(
        f"Curtailed energy ({timeline.prefix}Wh)", left=0.06 + 0.019 * max(map(len, names))
    )
    keys = [Key(name, key.color, "square") for name, key in timeline.keys.items() if name in energy]
    places, height = np.arange(len(energy)), 0.8 / len(keys)
    for i, key in enumerate(keys):
        axes.barh(places - 0.4 + (i + 0.5) * height, energy[key.label], height, color=key.color)
    axes.set_yticks(places, names)
    axes.set_ylim(len(energy) - 0.5, -0.5)
    axes.grid(False, axis="y")
    return finish(axes, title, keys)


def _phases_over_the_day(
    entries: pd.DataFrame, method: str, keys: list[Key], timeline: TimePlots
) -> Panel:
    own = entries[entries["method"] == method]
    power = own.groupby(["time", "phase"], observed=True)["curtailed_mw"].sum().unstack()
    power = power.groupby(wall_clock(power.index)).max()
    # Only what is not zero is stored, but a step without a dispatch stays a gap.
    dispatched = timeline.by_method("curtailed_mw")[timeline.keys[method]].dropna().index.unique()
    power = power.reindex(index=dispatched, columns=[key.label for key in keys]).fillna(0)
    axes = new_axes(ylabel=f"Power ({timeline.prefix}W)")
    lines = {key: timeline.factor * power[key.label] for key in keys}
    thinning = timeline.draw(axes, lines, *timeline.hours(), "highest")
    return finish(axes, f"Curtailed power by phase, {method}, {timeline.day_name}{thinning}", keys)
