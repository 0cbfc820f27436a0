"""Hosting capacity: the most PV or load that buses can take without any control."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from pyomo.core.base.block import BlockData

from jcc_networks import Grid, add_pv
from jcc_networks.operations import add_idle_load
from jcc_pyomo import checks
from jcc_pyomo.display import Summary, number, percent
from jcc_pyomo.opf.model.declarations import Row
from jcc_pyomo.opf.model.uncertainty import Uncertainty
from jcc_pyomo.opf.parts.new_pv import NewLoad, NewPV
from jcc_pyomo.opf.problems.grid_limits import as_grid, grid_limits
from jcc_pyomo.opf.problems.optimal_power_flow import OptimalPowerFlow
from jcc_pyomo.opf.results.dispatch import Dispatch

#: The inverter of a PV system that has no size yet must not be what limits it.
_AMPLE_MVA = 1e6
_PARTS = {"pv": NewPV, "load": NewLoad}
#: New load lowers the voltage, so it needs a lower limit where none is given.
_V_MIN_FOR_LOAD = 0.95


@dataclass(frozen=True, eq=False, kw_only=True)
class Capacity(Dispatch):
    """A `Dispatch` of the sizes of new PV or load. ``to_net()`` has it built, at its mean power."""

    _part: type[NewPV] = field(repr=False)

    @cached_property
    def capacity_mw(self) -> pd.Series:
        """The size at each bus: its power at a sun, or demand, of 1."""
        sizes = self.values[f"{self._part.name}.size_mw"].clip(lower=0)
        return sizes.rename("capacity_mw").rename_axis("bus")

    @property
    def total_mw(self) -> float:
        """The sum of the sizes."""
        return float(self.capacity_mw.sum())

    @property
    def binding_limit(self) -> Row | None:
        """Of the rows that bind, the likeliest to be violated. None if only `max_mw` binds."""
        risk = self.risk["limits"]
        by_row = dict(zip(risk.rows, np.asarray(risk.row_risk), strict=True))
        return max(self.binding["limits"], key=by_row.__getitem__, default=None)

    @cached_property
    def limited_by(self) -> str:
        """`binding_limit` in words, with its bus's name."""
        row = self.binding_limit
        return "max_mw" if row is None else self._indexing.describe(row)

    def plot(self, ax: Any = None, kind: str | None = None, step: int | None = None) -> Any:
        """Draw the size at each bus, and return the axes. With a `kind`, as `Dispatch.plot`."""
        if kind is not None:
            return super().plot(ax, kind, step)
        from jcc_pyomo.opf.results.bar_plot import draw_bars  # matplotlib is slow to import

        title = f"Hosting capacity at ε = {percent(self.epsilon['limits'])}"
        return draw_bars(ax, self.capacity_mw.to_frame(), f"New {self._part.called} (MW)", title)

    def _headline(self) -> dict[str, str]:
        total = f"{number(self.total_mw)} MW"
        return {"cost": "", "capacity": total, "limited by": self.limited_by}

    def _summary(self) -> Summary:
        summary = super()._summary()
        return (
            summary.adding({}, self.capacity_mw.round(6).to_frame()) if self.has_point else summary
        )


class HostingCapacity(OptimalPowerFlow):
    """The most PV or load that buses can take, with all limits held with probability 1 - epsilon.

    The guarantee is under AC power flow. The distribution has an entry in MW for each of
    `uncertain_sgens` and `uncertain_loads`, and last "sun": the new PV's output as a share of its
    size. For load it is "demand". See `entries`.

    Parameters
    ----------
    net : pandapowerNet, Feeder or Grid
        The network.
    buses : sequence of indices or names
        On a three-phase feeder "741" is PV shared equally by that bus's phases, "741.2" is on one
        of them, and "741.1.2" is between two.
    epsilon : float
        The allowed probability that any limit is broken.
    v_max, v_min
        As for `VoltageLimits`, at every bus. For load, `v_min` is 0.95 unless it is given.
    max_loading_percent : float, mapping or None
        As for `LoadingLimits`, on every branch that has a rating.
    proportions : float, or mapping or Series by bus, optional
        Keeps the sizes in these proportions; 1 makes them equal. By default the total is largest.
    max_mw : float, or mapping or Series by bus, optional
        The largest size at each bus.
    uncertain_loads, uncertain_sgens : sequence of indices or names, or None for all
        The others keep their power in the net.
    connection : {"neutral", "wye", "delta"}
        On a three-phase feeder, as for `jcc_networks.add_pv`.
    of : {"pv", "load"}
        New load has a constant power and a power factor of 1, as chargers nearly do.
    max_unbalance_percent : float, optional
        As for `UnbalanceLimits`, at every three-phase bus.

    Examples
    --------
    >>> from jcc_networks import ieee37
    >>> from jcc_pyomo import Gaussian
    >>> problem = HostingCapacity(ieee37(pv_mw=0), ["741"], uncertain_loads=())
    >>> capacity = problem.solve(Gaussian([0.8], [[0.1**2]]))
    >>> round(capacity.total_mw, 1), capacity.binding_limit.kind
    (0.9, 'v_max')
    """

    def __init__(
        self,
        net: Any,
        buses: Any,
        epsilon: float = 0.02,
        v_max: Any = 1.05,
        v_min: Any = None,
        *,
        max_loading_percent: Any = 100.0,
        proportions: Any = None,
        max_mw: Any = None,
        uncertain_loads: Any = None,
        uncertain_sgens: Any = (),
        connection: Literal["wye", "delta", "neutral"] = "neutral",
        of: Literal["pv", "load"] = "pv",
        max_unbalance_percent: float | None = None,
    ) -> None:
        checks.choice("of", of, list(_PARTS))
        self._part = part = _PARTS[of]
        v_min = _V_MIN_FOR_LOAD if of == "load" and v_min is None else v_min
        net = net.to_net() if isinstance(net, Grid) else net
        buses = [buses] if isinstance(buses, str | int) else list(() if buses is None else buses)
        if not buses or len(set(buses)) < len(buses):
            raise ValueError(f"buses must name at least one bus, and each once, got {buses!r}.")
        self._buses = buses
        self._alone = partial(
            HostingCapacity,
            net,
            epsilon=epsilon,
            v_max=v_max,
            v_min=v_min,
            max_loading_percent=max_loading_percent,
            uncertain_loads=uncertain_loads,
            uncertain_sgens=uncertain_sgens,
            connection=connection,
            of=of,
            max_unbalance_percent=max_unbalance_percent,
        )
        sgens = net.sgen.index.tolist() if uncertain_sgens is None else uncertain_sgens
        loads = net.load.index.tolist() if uncertain_loads is None else uncertain_loads
        add: Callable[..., Any] = partial(add_pv, p_mw=0.0, sn_mva=_AMPLE_MVA)
        add, sites = add_idle_load if of == "load" else add, {}
        for bus in buses:
            before = getattr(net, part.devices).index
            net = add(net, bus, connection=connection)
            sites[bus] = getattr(net, part.devices).index.difference(before).tolist()
        grid = as_grid(net)
        parts = [
            Uncertainty(sgens=sgens, loads=loads, extra=[part.entry]),
            *grid_limits(grid, v_max, v_min, None, max_loading_percent, max_unbalance_percent),
            part(sites, max_mw, proportions),
        ]
        super().__init__(grid, parts, epsilon=epsilon, physics="successive")

    def solve(self, distribution: Any, *arguments: Any, **settings: Any) -> Capacity:
        """What the buses take together. The arguments are those of `OptimalPowerFlow.solve`."""
        capacity = Capacity.extending(
            super().solve(distribution, *arguments, **settings), _part=self._part
        )
        if capacity.status == "unbounded":
            return capacity.noted("No limit depends on some bus: leave it out, or set max_mw.")
        return capacity

    @property
    def _block(self) -> BlockData:
        return self.model.component(self._part.name)

    def solve_each(self, distribution: Any, *arguments: Any, **settings: Any) -> pd.DataFrame:
        """What each bus takes alone: capacity_mw, limited_by, risk_upper, status and message."""
        rows = []
        for bus, size in zip(self._buses, self._block.size_mw.values(), strict=True):
            problem = self._alone([bus], epsilon=self.epsilon["limits"], max_mw=size.ub)
            found = problem.solve(distribution, *arguments, **settings)
            figures = np.nan, "", np.nan
            if found.ok:
                figures = found.total_mw, found.limited_by, found.risk["limits"].upper
            rows.append((*figures, found.status, found.message))
        columns = ["capacity_mw", "limited_by", "risk_upper", "status", "message"]
        return pd.DataFrame(rows, pd.Index(self._buses, name="bus"), columns)
