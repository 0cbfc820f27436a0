"""Operating envelopes: the largest export and import limits that the grid can guarantee."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jcc_pyomo import checks
from jcc_pyomo.display import Summary, number, percent
from jcc_pyomo.opf.model.uncertainty import Uncertainty
from jcc_pyomo.opf.physics.envelopes.part import (
    DIRECTIONS,
    FairAllocation,
    NetFlowLimits,
    customer_loads,
    metered,
    sites,
)
from jcc_pyomo.opf.physics.envelopes.rows import SOURCE
from jcc_pyomo.opf.physics.envelopes.unbalance import unbalance_note
from jcc_pyomo.opf.problems.grid_limits import as_grid, grid_limits
from jcc_pyomo.opf.problems.optimal_power_flow import OptimalPowerFlow
from jcc_pyomo.opf.results.dispatch import Dispatch


@dataclass(frozen=True, eq=False, kw_only=True)
class Envelopes(Dispatch):
    """A `Dispatch` of limits on the customers' net flow.

    `risk`, `validate` and `excess` are about each row's worst use. `replay`, `vm_pu` and `to_net`
    take the customers' own ``load_p_mw``, cut to the limits, and the source at its own voltage.
    """

    _customers: pd.Index = field(repr=False)
    #: By load, the number of the customer whose limits it has a part of.
    _sites: np.ndarray = field(repr=False)

    @cached_property
    def export_limit_mw(self) -> pd.Series:
        """The most that each customer may feed in; at least 0."""
        return self._limit("export_limit_mw")

    @cached_property
    def import_limit_mw(self) -> pd.Series:
        """The most that each customer may draw; at least 0."""
        return self._limit("import_limit_mw")

    def excess(self, draws: ArrayLike, physics: str = "ac") -> np.ndarray:
        """Each row's excess at its worst use. The "linear" one sees no tap step."""
        return super().excess(draws, physics)

    def _limit(self, name: str) -> pd.Series:
        by_site = np.bincount(self._sites, self.values[f"envelopes.{name}"])
        return pd.Series(by_site, self._customers, name=name)

    @cached_property
    def unbalance_note(self) -> str:
        """What the message says if unbalance is not limited, and the worst use passes 2%."""
        indexing = self._indexing
        if not self.has_point or not indexing.grid.three_phase or "unbalance" in indexing.kinds:
            return ""
        state = self._solved().state(self._at_mean)
        everything = np.arange(state.p_mw.shape[1])
        grid = indexing.grid.at(everything, state.p_mw[0], state.q_mvar[0], allow_hunting=True)
        limits = pd.DataFrame([self.values[f"envelopes.{way}_limit_mw"] for way in DIRECTIONS])
        return unbalance_note(grid, grid.locate("load", limits.columns), limits.to_numpy())

    def plot(self, ax: Any = None, kind: str | None = None, step: int | None = None) -> Any:
        """Draw each customer's envelope in kW, with export upwards, and return the axes.

        With ``kind="network"`` it draws each limit's risk at its worst use, as `Dispatch.plot`.
        """
        if kind is not None:
            checks.choice("kind", kind, ["network"])
            return super().plot(ax, kind, step)
        from jcc_pyomo.opf.results.bar_plot import draw_bars  # matplotlib is slow to import

        mw = {"export limit": self.export_limit_mw, "import limit": -self.import_limit_mw}
        title = f"Operating envelopes at ε = {percent(self.epsilon['limits'])}"
        return draw_bars(ax, 1000 * pd.DataFrame(mw), "Net export (kW)", title)

    def _headline(self) -> dict[str, str]:
        limits = {"export limits": self.export_limit_mw, "import limits": self.import_limit_mw}
        # The cost is a measure of fairness, which means nothing by itself.
        return {"cost": ""} | {
            name: f"{number(mw.min())} to {number(mw.max())} MW, {number(mw.sum())} MW in all"
            for name, mw in limits.items()
        }

    def _summary(self) -> Summary:
        if not self.has_point:
            return super()._summary()
        table = pd.concat([self.export_limit_mw, self.import_limit_mw], axis=1)
        return super()._summary().adding({}, table)


class OperatingEnvelopes(OptimalPowerFlow):
    """Limits on customers' net flow, of which every use is safe with probability 1 - epsilon.

    The guarantee is under AC power flow, with the grid's controls acting, and covers partial use.
    The distribution has an entry in MW for each of `uncertain_sgens`, then for each other load,
    and last for the source if it is uncertain: see `entries`.

    Parameters
    ----------
    net : pandapowerNet, Feeder or Grid
        The network.
    customers : sequence of load indices or names
        The load's active power becomes the net flow at its meter; its reactive power stays. Neither
        depends on the voltage, whatever the net says of the load.
    export_mw, import_mw : float, or mapping or Series by customer
        What a customer asks for: no limit is larger.
    epsilon : float
        The allowed probability that any limit is broken.
    v_max, v_min, buses
        As for `VoltageLimits`.
    max_loading_percent : float, mapping or None
        As for `LoadingLimits`, on every branch that has a rating.
    max_unbalance_percent : float, optional
        As for `UnbalanceLimits`, at every three-phase bus.
    per : {"phase", "site"}
        On a three-phase feeder, each phase of a load is a customer, or the whole load is one. A
        site's request, floor and limit are totals, of which each phase has an equal part.
    fairness : {"proportional", "equal", "total"}
        The largest sum of logarithms; the same share of the way from floor to request for all;
        or the largest sum.
    weights : mapping or Series by customer, optional
        On the terms of either sum.
    export_floor_mw, import_floor_mw : float, or mapping or Series by customer
        Guaranteed limits. If they cannot be held, the status is "infeasible" and the message
        names the rows that break.
    behind_meter : sequence of sgen indices or names
        The customers' own PV. It is part of their net flow, and so gives nothing on top.
    uncertain_sgens : sequence of sgen indices or names
        Other PV whose power is random. The rest keeps its power in the net.
    uncertain_source : bool
        Adds the entry "source_scaling", a factor on the voltage of the slack.

    Examples
    --------
    >>> from jcc_networks import ieee37
    >>> problem = OperatingEnvelopes(ieee37(pv_mw=0), [20, 21], export_mw=1, import_mw=0.1)
    >>> envelopes = problem.solve(problem.forecast(error=0.15))
    >>> envelopes.status, envelopes.import_limit_mw.tolist()
    ('optimal', [0.1, 0.1])
    """

    def __init__(
        self,
        net: Any,
        customers: Any,
        export_mw: Any,
        import_mw: Any,
        epsilon: float = 0.02,
        v_max: Any = 1.05,
        v_min: Any = 0.95,
        fairness: str = "proportional",
        *,
        weights: Any = None,
        export_floor_mw: Any = 0.0,
        import_floor_mw: Any = 0.0,
        buses: Any = None,
        max_loading_percent: Any = 100.0,
        behind_meter: Any = (),
        uncertain_sgens: Any = (),
        uncertain_source: bool = False,
        max_unbalance_percent: float | None = None,
        per: Literal["phase", "site"] = "phase",
    ) -> None:
        grid = as_grid(net)
        customers = [customers] if isinstance(customers, str | int) else customers
        loads = customer_loads(grid, customers)
        grid = metered(grid, loads.index, behind_meter)
        self._sites, first = sites(loads, per).factorize()
        # Limits go by what the customers were called, unless that was not one name for each.
        names = loads["name" if len(first) == len(loads) else "inverter"][first]
        labels = list(customers) if len(customers) == len(first) else names
        self._customers = pd.Index(labels, name="customer")
        others = grid.loads.index.drop(loads.index).tolist()
        parts = [
            Uncertainty(sgens=uncertain_sgens, loads=others, extra=[SOURCE] * uncertain_source),
            *grid_limits(grid, v_max, v_min, buses, max_loading_percent, max_unbalance_percent),
            NetFlowLimits(
                customers,
                export_mw=export_mw,
                import_mw=import_mw,
                export_floor_mw=export_floor_mw,
                import_floor_mw=import_floor_mw,
                behind_meter=behind_meter,
                per=per,
            ),
            FairAllocation(fairness, weights),
        ]
        super().__init__(grid, parts, epsilon=epsilon, physics="successive")

    def solve(self, distribution: Any, *arguments: Any, **settings: Any) -> Envelopes:
        """The envelopes for one forecast. The arguments are those of `OptimalPowerFlow.solve`."""
        dispatch = super().solve(distribution, *arguments, **settings)
        envelopes = Envelopes.extending(dispatch, _customers=self._customers, _sites=self._sites)
        return envelopes.noted(envelopes.unbalance_note)
