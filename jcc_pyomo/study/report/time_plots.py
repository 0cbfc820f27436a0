"""Pictures over time: each shows the whole test period, and beside it the hardest day."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jcc_pyomo.study.report.panel import (
    GREY,
    INK,
    ORANGE,
    Key,
    Panel,
    finish,
    method_keys,
    new_axes,
    risk_axis,
)
from jcc_pyomo.study.report.wording import loading_group, percent

Lines = dict[Key, pd.Series]

# More points than this are thinner than a pixel, and would only make the file larger.
_MOST_POINTS = 1000
_BINS = {
    "5 minutes": pd.Timedelta(minutes=5),
    "15 minutes": pd.Timedelta(minutes=15),
    "hour": pd.Timedelta(hours=1),
    "day": pd.Timedelta(days=1),
    "week": pd.Timedelta(weeks=1),
}


def wall_clock(times: Any) -> pd.DatetimeIndex:
    """Times as the local clock showed them."""
    return pd.DatetimeIndex(times).tz_localize(None)


class TimePlots:
    """The steps of a study, ready to be drawn against time."""

    def __init__(self, steps: pd.DataFrame, summary: Mapping[str, Any]) -> None:
        self._summary = summary
        self._steps = steps.set_axis(wall_clock(steps["time"]))
        self._by_method = dict(iter(self._steps.groupby("method", observed=True)))
        self._step = pd.Timedelta(minutes=summary["step_minutes"])
        self.keys = method_keys(summary["methods"])
        self.times = self._steps.index.unique().sort_values()
        columns = ("load_mw", "available_mw", "export_limit_mw", "import_limit_mw")
        in_kilo = not any((self.common(column).abs() >= 1).any() for column in columns)
        #: Households are drawn in kW: the prefix of the units, and the factor from mega to it.
        self.prefix, self.factor = ("k", 1000) if in_kilo else ("M", 1)
        curtailed = self.common("curtailed_mw").fillna(0).resample("D").sum()
        if curtailed.any():
            self.day = curtailed.idxmax()
        else:
            self.day = self.common("uncontrolled_vm_max_pu").fillna(0).idxmax().normalize()
        self.day_name = f"{self.day.day} {self.day:%b %Y}"

    def common(self, column: str) -> pd.Series:
        """The highest value of a column over the methods, by time."""
        return _numbers(self._steps, column).groupby(level=0).max()

    def by_method(self, column: str) -> Lines:
        """A line for each method."""
        return {
            key: _numbers(self._by_method[name], column)
            for name, key in self.keys.items()
            if name in self._by_method
        }

    def voltages(self) -> list[Panel]:
        """The highest voltage as forecast and as replayed, and the lowest if it has a limit."""
        upper = {Key("upper limit", INK, "dashed"): self._summary.get("v_max_pu")}
        lower = {Key("lower limit", INK, "dashed"): self._summary.get("v_min_pu")}
        uncontrolled = {Key("no control", GREY): self.common("uncontrolled_vm_max_pu")}
        forecast = uncontrolled | self.by_method("forecast_vm_max_pu")
        replayed = self.by_method("realized_vm_max_pu")
        unit = "Voltage (pu)"
        panels = self.pair("Highest voltage at the forecast", unit, forecast, upper)
        panels += self.pair("Highest voltage in the replay", unit, replayed, upper)
        if any(lower.values()):
            lines = self.by_method("realized_vm_min_pu")
            panels += self.pair(
                "Lowest voltage in the replay", unit, lines, lower, extreme="lowest", night=True
            )
        return panels

    def risks(self) -> list[Panel]:
        """Each step's risk against epsilon, and what was asked of the model if that varied."""
        epsilon = self._summary["epsilon"]
        views = [
            ("Risk under AC power flow", "ac_risk", epsilon),
            ("Risk by the method's certificate", "model_risk", epsilon),
        ]
        if _numbers(self._steps, "epsilon").nunique() > 1:
            views.append(("ε asked of the model, after online correction", "epsilon", epsilon))
        if loading := loading_group(self._summary):
            views += [
                (f"Overloading: {title}", f"loading_{column}", loading["epsilon"])
                for title, column, _ in views[:2]
            ]
        return [
            panel
            for title, column, level in views
            for panel in self.pair(
                title,
                "Probability of a violation",
                self.by_method(column),
                {Key(f"ε = {percent(level)}", INK, "dashed"): level},
                dress=partial(risk_axis, which="y", epsilon=level),
            )
        ]

    def power(self) -> list[Panel]:
        """The solar power and load that drive the study."""
        lines = {
            Key("load", GREY): self.common("load_mw"),
            Key("solar, available", ORANGE): self.common("available_mw"),
            Key("solar, forecast", INK, "dotted"): self.common("forecast_mw"),
        }
        return self.pair("Solar power and load", "Power (MW)", lines, night=True)

    def envelopes(self) -> list[Panel]:
        """The sum of the customers' limits in each direction, if the study has envelopes."""
        return [
            panel
            for direction in ("export", "import")
            if _numbers(self._steps, column := f"{direction}_limit_mw").notna().any()
            for panel in self.pair(
                f"Sum of the {direction} limits", "Power (MW)", self.by_method(column), night=True
            )
        ]

    def controls(self) -> list[Panel]:
        """Curtailment, and reactive power and storage where they were used."""
        foresight = {Key("perfect foresight", GREY): self.common("perfect_foresight_curtailed_mw")}
        curtailed = foresight | self.by_method("curtailed_mw")
        panels = self.pair("Curtailed power", "Power (MW)", curtailed)
        for column, title, unit in (
            ("reactive_mvar", "Reactive power of the inverters", "Reactive power (Mvar)"),
            ("stored_mwh", "Energy in storage", "Energy (MWh)"),
        ):
            if _numbers(self._steps, column).fillna(0).any():
                lines = self.by_method(column)
                panels += self.pair(title, unit, lines, extreme="largest", night=True)
        return panels

    def pair(
        self,
        title: str,
        unit: str,
        lines: Lines,
        limits: Mapping[Key, float | None] | None = None,
        *,
        extreme: str = "highest",
        night: bool = False,
        dress: Callable[[Axes], None] | None = None,
    ) -> list[Panel]:
        """The whole period and the hardest day; nothing if there are no values."""
        factor = self.factor if "(M" in unit else 1
        unit = unit.replace("(M", f"({self.prefix}")
        lines = {key: factor * values for key, values in lines.items() if values.notna().any()}
        levels = {key: level for key, level in (limits or {}).items() if level is not None}
        if not lines:
            return []
        views = [("whole period", self.times[0], self.times[-1])]
        if self.times[0].normalize() != self.times[-1].normalize():
            views.append((self.day_name, *self.hours(night=night)))
        panels = []
        for view, start, end in views:
            axes = new_axes(ylabel=unit)
            thinning = self.draw(axes, lines, start, end, extreme)
            for key, level in levels.items():
                axes.axhline(level, linewidth=1, **key.line)
            if dress:
                dress(axes)
            panels.append(finish(axes, f"{title}, {view}{thinning}", [*lines, *levels]))
        return panels

    def hours(self, *, night: bool = False) -> tuple[pd.Timestamp, pd.Timestamp]:
        """The first and last step of the hardest day, or of its hours around curtailment."""
        curtailed = self.common("curtailed_mw")[self.times.normalize() == self.day]
        shown, busy = curtailed.index, curtailed.index[curtailed > 0.001 * curtailed.max()]
        if len(busy) and not night:
            margin = max(pd.Timedelta(hours=1), self._step)
            shown = shown[(shown >= busy[0] - margin) & (shown <= busy[-1] + margin)]
        return shown[0], shown[-1]

    def draw(
        self, axes: Axes, lines: Lines, start: pd.Timestamp, end: pd.Timestamp, extreme: str
    ) -> str:
        """Draw lines that keep their extremes and their gaps; return words for any thinning."""
        width, words = self._step, ""
        for name, size in _BINS.items():
            if (end - start) / width > _MOST_POINTS and size > width:
                width, words = size, f" ({extreme} value in each {name})"
        # Methods often coincide, so each line is thinner than those beneath it.
        widths = np.linspace(1.2 + 0.25 * min(len(lines), 5), 1.2, len(lines))
        for (key, values), stroke in zip(lines.items(), widths, strict=True):
            within = values[(values.index >= start) & (values.index <= end)]
            points = _extremes(within.resample(width, origin=start), extreme)
            known = np.pad(points.notna().to_numpy(), 1)
            alone = known[1:-1] & ~known[:-2] & ~known[2:]
            marks: dict[str, Any] = {"marker": ".", "markevery": alone} if alone.any() else {}
            stroke = 0.6 + 0.3 * stroke if len(points) > 200 else stroke
            axes.plot(points.index, points, linewidth=stroke, **key.line, **marks)
        axes.set_xlim(mdates.date2num(start - width / 2), mdates.date2num(end + width / 2))
        date_axis(axes)
        return words


def date_axis(axes: Axes) -> None:
    """Few, short date labels. UTC keeps matplotlib from shifting times that are already local."""
    locator = mdates.AutoDateLocator(tz="UTC", minticks=3, maxticks=7)
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
    firsts = ["%Y", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S"]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(
        mdates.ConciseDateFormatter(locator, "UTC", formats, None, firsts, show_offset=False)
    )


def _numbers(steps: pd.DataFrame, column: str) -> pd.Series:
    """A column as floats, all NaN if it is absent."""
    if column not in steps:
        return pd.Series(np.nan, steps.index)
    return steps[column].astype(float).replace([np.inf, -np.inf], np.nan)


def _extremes(bins: Any, extreme: str) -> pd.Series:
    if extreme == "highest":
        return bins.max()
    if extreme == "lowest":
        return bins.min()
    high, low = bins.max(), bins.min()
    return high.where(high >= -low, low)
