"""DC power flow in the model: one balance for each step, and PTDF rows for monitored limits."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from jcc_networks.circuit import find_rows
from jcc_networks.transmission.dc import DCPowerFlow
from jcc_networks.transmission.generating_units import named
from jcc_pyomo import checks
from jcc_pyomo.opf.physics.transmission.flow_model import FlowModel, RowSlopes, dot
from jcc_pyomo.opf.physics.transmission.generators import Fleet
from jcc_pyomo.opf.physics.transmission.limit_sets import LimitSet, Outages
from jcc_pyomo.opf.physics.transmission.schedule import RandomInjections, UnitSchedule
from jcc_pyomo.opf.toolkit import Builder, write

if TYPE_CHECKING:
    from jcc_pyomo.opf.physics.transmission.network import TransmissionLimits

#: The tables whose elements "n-1" takes out. A MATPOWER branch may be any of them.
_OUTAGE_TABLES = ("line", "trafo", "impedance")


class DCModel(FlowModel):
    """The limited values are the branches' flows in MW."""

    exact = True

    def __init__(
        self, block: Any, builder: Builder, fleet: Fleet, injections: RandomInjections
    ) -> None:
        super().__init__(block, builder, fleet, injections)
        self.flow = DCPowerFlow(self.grid)
        self.size = len(self.grid.branches)
        self.injection_flows = self.flow.flow_changes(injections.directions.real)
        self.injection_totals = injections.directions.real.sum(axis=0)
        self._fixed_mw = builder.parameters(block, "fixed_mw", [0])

        def balance(_: Any, t: int) -> Any:
            others = dot(self.injection_totals, self.mean_set_points[t])
            return pyo.quicksum(fleet.p_mw[t]) + others == -self._fixed_mw[t, 0]

        block.balance = pyo.Constraint(builder.steps, rule=balance)
        self._fixed_flows = np.zeros((len(builder.steps), self.size))

    def limit_sets(self, settings: TransmissionLimits) -> list[LimitSet]:
        """Ratings, angle differences, and emergency ratings after each outage."""
        branches, flow = self.grid.branches, self.flow
        labels, rating = branches.index.tolist(), self.rating_mva
        degrees, shift = np.degrees(1 / flow.susceptance), np.degrees(flow.shift)
        rows: list[tuple[str, Any, np.ndarray, Outages | None]] = [
            ("flow_max", 1.0, rating, None),
            ("flow_min", -1.0, rating, None),
            ("angle_max", degrees, branches.max_angle_degree.to_numpy() - shift, None),
            ("angle_min", -degrees, shift - branches.min_angle_degree.to_numpy(), None),
        ]
        if settings.contingencies is not None and len(
            lost := self._outages(settings.contingencies)
        ):
            outages = Outages(lost, [labels[k] for k in lost], self._loading_factors, self.size)
            emergency = branches.emergency_rating_mva.to_numpy()
            if settings.emergency_rating is not None:
                emergency = rating * checks.number("emergency_rating", settings.emergency_rating, 0)
            rows += [
                ("outage_max", 1.0, emergency, outages),
                ("outage_min", -1.0, emergency, outages),
            ]
        return [
            LimitSet.where_finite(
                kind, settings.group_of(kind), labels, factor, limit, outages=lost
            )
            for kind, factor, limit, lost in rows
        ]

    def start(self) -> None:
        """Take the present set points of the devices that nothing drives."""
        fixed = self.fixed_injections().real
        write(self._fixed_mw, fixed.sum(axis=1) + self.flow.fixed_mw.sum())
        self._fixed_flows = np.array([self.flow.flows(step) for step in fixed])

    def constants(self, matrix: Any) -> np.ndarray:
        """The part of ``matrix @ flows`` that no unit or driven device causes, by step."""
        return self._fixed_flows @ matrix.T

    def row_slopes(self, matrix: Any) -> list[RowSlopes]:
        """The rows' distribution factors, which are the same in every step."""
        by_unit, by_injection = self.flow.ptdf(matrix)[:, self.nodes], matrix @ self.injection_flows
        certain, slopes = ~self.injections.random, []
        for units, others in zip(self.fleet.p_mw, self.mean_set_points, strict=True):
            cells = [*units, *others[certain]]
            intercepts = [dot(row, cells) for row in np.hstack([by_unit, by_injection[:, certain]])]
            slopes.append(RowSlopes(intercepts, by_unit, by_injection))
        return slopes

    def loss_factors(self, step: int) -> np.ndarray:
        """Without losses, the units make up for every MW in full."""
        return self.injection_totals

    def step_flows(self, participation: np.ndarray) -> list[Any]:
        """The power flow of each step under these participation factors."""
        return [_DCStep(self, shares) for shares in self.node_shares(participation)]

    def prices(self, duals: Any, row_prices: Any) -> np.ndarray:
        """The price of energy at the reference node, plus that of each node's congestion."""
        energy = np.array([duals.get(row, np.nan) for row in self.block.balance.values()])
        return energy[:, None] - self.flow.ptdf(row_prices)

    def tables(self, schedule: UnitSchedule, step: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """Angles by node, and flows by branch."""
        angles = np.degrees(self.flow.angles(self.mean_injections(schedule)[step].real))
        nodes = {"vm_pu": np.ones(len(angles)), "va_degree": angles}
        return nodes, {"p_mw": schedule.at_mean[step][0]}

    def apparent_power(self, values: np.ndarray) -> np.ndarray:
        """The flows in either direction."""
        return np.abs(values)

    def _loading_factors(self, outages: np.ndarray) -> np.ndarray:
        """The outage factors, but a branch that has lost one of its circuits has less rating."""
        factors, circuits = self.flow.outage_factors(outages), self.flow.circuits[outages]
        own = outages, np.arange(len(outages))
        factors[own] = (1 + factors[own]) * circuits / np.maximum(circuits - 1, 1) - 1
        return factors

    def _outages(self, contingencies: Any) -> np.ndarray:
        """The positions of the branches to take out. Sets `islanding` to those left out."""
        branches, cuts = self.grid.branches, self.flow.islanding
        if isinstance(contingencies, str) or not isinstance(contingencies, Iterable):
            if str(contingencies).lower() != "n-1":
                raise ValueError(
                    f"contingencies must be None, 'n-1' or a list, got {contingencies!r}."
                )
            tables = branches.index.get_level_values(0).isin(_OUTAGE_TABLES)
            self.islanding = branches.index[tables & cuts].tolist()
            return np.flatnonzero(tables & ~cuts)
        keys = [tuple(x) if isinstance(x, tuple | list) else self._label(x) for x in contingencies]
        positions = branches.index.get_indexer(pd.Index(keys)) if keys else np.zeros(0, int)
        if unknown := [key for key, place in zip(keys, positions, strict=True) if place < 0]:
            raise ValueError(
                f"contingencies names {unknown}, which is not energised or not in the net. Give a "
                "line's index or name, or a label such as ('trafo', 0)."
            )
        if cuts[positions].any():
            raise ValueError(
                f"The outage of {named(branches.index[positions[cuts[positions]]])} would island "
                "part of the grid, which no flow limit can secure. Leave it out."
            )
        return np.unique(positions)

    def _label(self, line: Any) -> tuple[str, Any]:
        names = self.grid.net.line["name"]
        return "line", names.index[find_rows(names, line, "line")[0]]


class _DCStep:
    def __init__(self, model: DCModel, shares: np.ndarray) -> None:
        self._flow, self._totals = model.flow, model.injection_totals
        self._injection_flows, self._slack_flows = (
            model.injection_flows,
            model.flow.flow_changes(shares),
        )

    def solve(self, base: np.ndarray, set_points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slack = -(base.real.sum() + self._flow.fixed_mw.sum())
        flows = self._flow.flows(base.real) + slack * self._slack_flows
        return flows[:, None] + self.slopes[0] @ set_points, slack + self.slopes[1] @ set_points

    @cached_property
    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        return self._injection_flows - np.outer(self._slack_flows, self._totals), -self._totals
