"""A generator dispatch as tables."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jcc_networks.transmission.generating_units import CONVERTERS, without_converters
from jcc_pyomo import checks
from jcc_pyomo.chance.distributions.covariance import spreads
from jcc_pyomo.chance.distributions.parametric import standardise
from jcc_pyomo.chance.truth.replay import chunks
from jcc_pyomo.display import Summary, number
from jcc_pyomo.opf.model import streams
from jcc_pyomo.opf.model.indexing import TOLERANCE
from jcc_pyomo.opf.physics.transmission.flow_model import FlowModel
from jcc_pyomo.opf.physics.transmission.schedule import UnitSchedule
from jcc_pyomo.opf.results import monte_carlo, picture_data
from jcc_pyomo.opf.results.dispatch import Dispatch
from jcc_pyomo.risk.certificate import Certificate

#: Draws behind a branch's own risk where it has no closed form: 1% comes out as 1 +- 0.1%.
_DRAWS = 10_000


@dataclass(frozen=True, eq=False, kw_only=True)
class TransmissionDispatch(Dispatch):
    """The result of a problem with `Generators`: a `Dispatch` with further tables.

    Tables hold what happens if the mean comes true. Over a horizon, their first level is the step.

    Attributes
    ----------
    islanding_outages : list
        The branches that "n-1" leaves out, because their loss would island part of the grid.
    """

    islanding_outages: list[Hashable] = field(repr=False)
    _flow: FlowModel = field(repr=False)
    _schedule: UnitSchedule | None = field(default=None, repr=False)
    _prices: Any = field(default=None, repr=False)
    _reserve_mw: Any = field(default=None, repr=False)

    @cached_property
    def generation(self) -> pd.DataFrame:
        """Each unit's name, bus, p_mw and participation; under AC also q_mvar and vm_pu.

        Powers are injections: those of a load or of a charging storage are negative.
        """
        return self._by_step(lambda t: without_converters(self._units(t)))

    @property
    def participation(self) -> pd.Series:
        """Each unit's share of its island's forecast error."""
        return self.generation.participation

    @cached_property
    def reserves(self) -> pd.DataFrame:
        """Each unit's up_mw and down_mw, which its response passes with probability epsilon."""
        factors = self.participation
        totals = self._reserve_mw[:, without_converters(self._point.units).island].reshape(-1, 2)
        return pd.DataFrame(totals, factors.index, ["up_mw", "down_mw"]).mul(factors, axis=0)

    @cached_property
    def dc_lines(self) -> pd.DataFrame:
        """The power into each dc line at its two ends: p_from_mw and p_to_mw."""

        def step(t: int) -> pd.DataFrame:
            drawn = -self._units(t).p_mw.unstack("table").reindex(columns=list(CONVERTERS))
            return drawn.dropna().set_axis(["p_from_mw", "p_to_mw"], axis=1)

        return self._by_step(step)

    @cached_property
    def flows(self) -> pd.DataFrame:
        """Each branch's p_mw at its from end, its loading, and the risk that it passes its rating.

        Under AC also q_mvar, and s_mva at the end where it is larger. All are with no outage.
        """
        rating, branches = self._flow.rating_mva, self._flow.grid.branches

        def step(t: int) -> pd.DataFrame:
            table = branches[["name", "from_bus", "to_bus"]].assign(**self._tables[t][1])
            loading = 100 * table.get("s_mva", table.p_mw.abs()) / rating
            return table.assign(rating_mva=rating, loading_percent=loading, risk=self._flow_risk[t])

        return self._by_step(step)

    @cached_property
    def prices(self) -> pd.Series:
        """The locational marginal price per MWh at each bus: the cost of more certain demand."""
        self._solved()
        if np.isnan(self._prices).any():
            raise ValueError(
                f"There are no prices, as {self.solver} gave no duals for the method {self.method}."
            )
        return self._by_bus("price", self._prices)

    @cached_property
    def vm_pu(self) -> pd.Series:
        """The voltage of each bus; 1 under DC."""
        return self._by_bus("vm_pu", [nodes["vm_pu"] for nodes, _ in self._tables])

    @cached_property
    def binding_outages(self) -> pd.DataFrame:
        """The limits after an outage that raise the cost: step, outage, branch, and their risk."""
        self._solved()
        found = []
        for group, rows in self.binding.items():
            risk = dict(zip(self.risk[group].rows, self.risk[group].row_risk, strict=True))
            for row in rows:
                if row.kind in ("outage_max", "outage_min"):
                    branch, outage = cast(tuple, row.element)
                    found.append((row.step, tuple(outage), tuple(branch), risk[row]))
        table = pd.DataFrame(found, columns=["step", "outage", "branch", "risk"])
        return table.astype({"step": int, "risk": float})

    @cached_property
    def risk(self) -> dict[str, Certificate]:
        """Each group's certificate. It covers all limits, whether the model held them or not."""
        return dict(self._certificates or self.validate())

    def excess(self, draws: ArrayLike, physics: str | None = None) -> np.ndarray:
        """As for a `Dispatch`, under the solve's own power flow."""
        return super().excess(draws, self._own(physics))

    def validate(
        self, distribution: Any = None, *, physics: str | None = None, **settings: Any
    ) -> dict[str, monte_carlo.GridCertificate]:
        """As for a `Dispatch`, under the solve's own power flow."""
        return super().validate(distribution, physics=self._own(physics), **settings)

    def to_net(self, step: int = 0) -> Any:
        """A copy of the net that pandapower solves to the same flows, if the mean comes true.

        The participation factors are in ``slack_weight``. Under AC each ext_grid becomes a slack
        gen: pandapower's distributed slack starts from a schedule, and an ext_grid has none.
        """
        schedule, grid, units = self._point, self._flow.grid, self._units(self._step(step))
        powers = schedule.scheduled(schedule.mean.state)[step]
        injections, driven = schedule.injections, schedule.set_points(schedule.mean)[step, :, 0]
        np.add.at(powers, injections.devices, driven * np.where(injections.reactive, 1j, 1))
        devices, sign = schedule.units.device, schedule.units.sign.to_numpy()
        powers.real[devices] = sign * units.p_mw
        if "q_mvar" in units:
            tied = schedule.units.q_mvar_per_mw.notna()
            powers.imag[devices[tied]] = (sign * units.q_mvar)[tied]
        weighted = units.index.get_level_values(0).isin(["gen", "ext_grid"])
        if (left_out := units.participation[~weighted].sum() / len(grid.references)) > 1e-6:
            warnings.warn(
                f"Sgens, loads and storages take {left_out:.0%} of the error, which pandapower's "
                "distributed slack cannot give them. To replay an error, move them by their "
                "participation yourself.",
                stacklevel=2,
            )
        nodes = pd.DataFrame(self._tables[step][0])
        net = grid.to_net(powers, units.participation, nodes.va_degree.to_numpy())
        if self._truth == "ac":
            grid.regulate(net, nodes.vm_pu.to_numpy(), powers.real)
        return net

    def plot(self, ax: Any = None, kind: str | None = None, step: int | None = None) -> Any:
        """Draw the network coloured by risk, and the units' schedules and reserves.

        The arguments are as for `Dispatch.plot`, and `kind` is "network" or "generation".
        """
        from jcc_pyomo.opf.results import plots  # matplotlib is slow to import
        from jcc_pyomo.opf.results import transmission_plots as pictures

        grid, indexing, kinds = self._point.grid, self._indexing, ["network", "generation"]
        if kind is not None:
            checks.choice("kind", kind, kinds)
            kinds = [kind]
        step = picture_data.riskiest_step(self.risk, indexing) if step is None else self._step(step)
        axes = plots.new_axes(len(kinds)) if ax is None else plots.as_axes(ax)
        when = f" in step {step}" if indexing.steps > 1 else ""
        for each, panel in zip(kinds, axes, strict=False):
            if each == "network":
                flow_risk = pd.Series(self._flow_risk[step].round(6), grid.branches.index)
                by_bus, by_pair = pictures.risk_by_place(self.risk.values(), grid, flow_risk, step)
                sites, epsilon = picture_data.uncertain_sites(indexing), max(self.epsilon.values())
                buses, edges = grid.topology()
                plots.draw_network(panel, buses, edges, by_bus, by_pair, epsilon, sites)
                panel.set_title(f"Risk of branches and units{when}")
            else:
                units = self._ranked(step).join(grid.units[["min_p_mw", "max_p_mw"]])
                pictures.draw_generation(panel, units).set_title(f"Schedule and reserves{when}")
        return axes[0]

    def _summary(self) -> Summary:
        summary = super()._summary()
        if not self.has_point:
            return summary
        table = self._by_step(lambda t: self._ranked(t).query("participation > 0")).round(6)
        return summary.adding({}, table.drop(columns="name") if table.name.isna().all() else table)

    def _headline(self) -> dict[str, str]:
        steps, units = self._indexing.steps, self.generation
        each = f" on average over {steps} steps" if steps > 1 else ""
        up, down = map(number, self.reserves.sum() / steps)
        taking = f"{round((units.participation > 0).sum() / steps)} of {len(units) // steps} units"
        facts = {
            "generation": f"{number(units.p_mw.sum() / steps)} MW{each}",
            "reserves": f"{up} MW up and {down} MW down, on {taking}",
        }
        if not np.isnan(prices := np.round(self._prices, 4)).any():
            ends = dict.fromkeys([number(prices.min()), number(prices.max())])
            facts["prices"] = f"{' to '.join(ends)} per MWh"
        return facts | super()._headline()

    def _ranked(self, step: int) -> pd.DataFrame:
        """One step's units with their reserves, by participation and then by power."""
        units = self.generation.join(self.reserves)
        units = units.loc[step] if self._indexing.steps > 1 else units
        return units.sort_values(["participation", "p_mw"], ascending=False)

    def _own(self, physics: str | None) -> str:
        if physics not in (None, self._truth, *(["linear"] if self._truth == "dc" else [])):
            raise ValueError(
                f"physics must be {self._truth!r}, under which this dispatch was found, got "
                f"{physics!r}. A DC dispatch has no voltage set points to replay under AC."
            )
        return self._truth

    @property
    def _point(self) -> UnitSchedule:
        self._solved()
        assert self._schedule is not None
        return self._schedule

    @cached_property
    def _tables(self) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        return [self._flow.tables(self._point, t) for t in range(self._indexing.steps)]

    def _units(self, step: int) -> pd.DataFrame:
        schedule = self._point
        units, p_mw = schedule.units, schedule.at_mean[step][1]
        table = units[["name", "bus"]].assign(p_mw=p_mw, participation=schedule.participation[step])
        if self._truth == "dc":
            return table
        nodes = self._tables[step][0]
        regulating = self._flow.grid.reactive_split(nodes["regulating_mvar"])[units.index]
        q_mvar = np.where(np.isnan(schedule.q_mvar[step]), regulating, schedule.q_mvar[step])
        q_mvar += units.q_mvar_per_mw.fillna(0).to_numpy() * (p_mw - schedule.p_mw[step])
        return table.assign(q_mvar=q_mvar, vm_pu=nodes["vm_pu"][units.node])

    @cached_property
    def _flow_risk(self) -> np.ndarray:
        schedule, law, rating = self._point, self._law, self._flow.rating_mva
        limit, steps = rating + TOLERANCE * np.maximum(rating, 1), range(self._indexing.steps)
        if self._truth == "dc" and law.tail is not None:
            mean = np.array([flows for flows, _ in schedule.at_mean])
            std = np.array([spreads(law.covariance, schedule.loadings(t)) for t in steps])
            above, below = (law.tail.sf(standardise(limit - x, std)) for x in (mean, -mean))
            return above + below
        source = getattr(law, "held_out", law)
        n = _DRAWS if source is law else len(source)
        counts = np.zeros((len(steps), len(limit)))
        for draws in chunks(source, n, streams.stream(0, streams.AVERAGING), self._flow.size):
            for t, (values, _) in enumerate(schedule.solve(schedule.outcomes(draws))):
                counts[t] += (~(self._flow.apparent_power(values) <= limit[:, None])).sum(axis=1)
        return counts / n

    def _by_bus(self, name: str, values: Any) -> pd.Series:
        nodes = self._flow.grid.buses.node.rename_axis("bus")
        return self._by_step(lambda t: pd.Series(values[t][nodes], nodes.index, name=name))

    def _by_step(self, table: Callable[[int], Any]) -> Any:
        tables = {t: table(t) for t in range(self._indexing.steps)}
        return tables[0] if len(tables) == 1 else pd.concat(tables, names=["step"])
