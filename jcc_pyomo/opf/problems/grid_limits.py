"""What the ready-made problems on distribution grids share."""

from __future__ import annotations

from typing import Any

from jcc_networks import Grid
from jcc_pyomo.opf.model.builder import Part
from jcc_pyomo.opf.parts.limits import LoadingLimits, UnbalanceLimits, VoltageLimits


def as_grid(net: Any) -> Grid:
    """The solved network, as `OptimalPowerFlow` takes it."""
    return net if isinstance(net, Grid) else Grid(net, enforce_q_lims=True)


def grid_limits(
    grid: Grid, v_max: Any, v_min: Any, buses: Any, max_percent: Any, unbalance: float | None
) -> list[Part]:
    """Limits on the voltages, on the loading if any branch has a rating, and on any unbalance."""
    parts: list[Part] = [VoltageLimits(v_max, v_min, buses=buses)]
    if max_percent is not None and len(grid.loadings()):
        parts.append(LoadingLimits(max_percent))
    return parts if unbalance is None else [*parts, UnbalanceLimits(unbalance)]
