"""The power that an OpenDSS circuit's load shapes and multipliers give each of its devices."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jcc_networks.readers.dss_inverters import xy_curve
from jcc_networks.readers.dss_properties import REBUILD_ALL, ActiveElement, enabled


def device_shapes(engine: Any, growth: dict[str, float]) -> dict[str, dict[str, pd.Series]]:
    """Active power in MW by mode ("daily" or "yearly"), then by device, such as "load.house".

    A series is indexed by each point's time. OpenDSS puts the first point of a shape one interval
    after the start, so these are the ends of intervals. As in OpenDSS, a load or PV system
    with no yearly shape follows its daily one. PV is the power on offer, before any limit.
    """
    shapes: dict[str, dict[str, pd.Series]] = {"daily": {}, "yearly": {}}
    active, solution = ActiveElement(engine), engine.Solution
    for kind in ("load", "generator", "pvsystem"):
        for device in enabled(engine, kind):
            for mode, by_device in shapes.items():
                active.select(device)
                name = active.text(mode) or (active.text("daily") if kind != "generator" else "")
                status = "variable" if kind == "pvsystem" else active.text("status")
                if name in ("", "none") or status == "fixed":
                    continue
                if kind == "pvsystem":
                    by_device[device] = _pv_mw(active, name)
                    continue
                factor = solution.GenMult() if kind == "generator" else solution.LoadMult()
                if mode == "daily" and status == "exempt":
                    factor = 1.0
                kw = active.number("kw") * factor * growth.get(device, 1.0)
                points = _shape(engine, name)
                by_device[device] = points * (1 if engine.LoadShape.UseActual() else kw) / 1e3
    return shapes


def growth_factors(engine: Any) -> dict[str, float]:
    """By how much each load has grown in the script's Year, from its nominal admittance."""
    if not (year := engine.Solution.Year()):
        return {}
    active, loads = ActiveElement(engine), enabled(engine, "load")
    multiplier = engine.Solution.LoadMult()
    admittances: list[list[float]] = []
    for at, factor in [(0, 1.0), (year, 1.0), (year, multiplier)]:  # the last puts it back
        engine.Solution.Year(at)
        engine.Solution.LoadMult(factor)
        engine.Text.Command("batchedit load..* class=1")  # any edit renews their admittance
        engine.Solution.BuildYMatrix(REBUILD_ALL, False)
        admittances.append([])
        for load in loads:
            active.select(load)
            admittances[-1].append(abs(active.admittance()[0, 0]))
    return {
        load: now / first for load, first, now, _ in zip(loads, *admittances, strict=True) if first
    }


def _pv_mw(active: ActiveElement, shape: str) -> pd.Series:
    """Of the active PVSystem: the panels' power at their temperature, times the efficiency."""
    kw, kva = active.number("pmpp") * active.number("irradiance"), active.number("kva")
    temperature, by_temperature, efficiency = map(
        active.text, ("temperature", "p-tcurve", "effcurve")
    )
    panels = kw * _shape(active.engine, shape)
    if by_temperature:
        active.engine.XYCurves.Name(by_temperature)
        active.engine.XYCurves.X(float(temperature))
        panels *= active.engine.XYCurves.Y()
    if efficiency:
        panels *= np.interp(panels / kva, *xy_curve(active.engine, efficiency).T)
    return panels / 1e3


def _shape(engine: Any, name: str) -> pd.Series:
    shape = engine.LoadShape
    shape.Name(name)
    points = np.array(shape.PMult(), dtype=float)
    if shape.SInterval() > 0:
        seconds = shape.SInterval() * np.arange(1, len(points) + 1)
    else:
        seconds = 3600 * np.array(shape.TimeArray(), dtype=float)
    return pd.Series(points, pd.to_timedelta(seconds.round(), unit="s"))
