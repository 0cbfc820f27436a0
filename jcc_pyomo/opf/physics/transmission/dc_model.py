"""DC power flow in the model: a balance for each step and island, and PTDF rows for limits."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from jcc_networks.transmission.dc import DCPowerFlow
from jcc_pyomo import checks
from jcc_pyomo.opf.physics.transmission.contingencies import chosen_outages
from jcc_pyomo.opf.physics.transmission.flow_model import (
    Columns,
    Duals,
    FlowModel,
    LimitSettings,
    RowSlopes,
    dot,
)
from jcc_pyomo.opf.physics.transmission.generators import Fleet
from jcc_pyomo.opf.physics.transmission.limit_sets import LimitSet, Outages
from jcc_pyomo.opf.physics.transmission.schedule import RandomInjections, StepFlow, UnitSchedule
from jcc_pyomo.opf.toolkit import Builder, write


class DCModel(FlowModel):
    """The limited values are the branches' flows in MW."""

    exact = True

    def __init__(
        self, block: pyo.Block, builder: Builder, fleet: Fleet, injections: RandomInjections
    ) -> None:
        super().__init__(block, builder, fleet, injections)
        self.flow = DCPowerFlow(self.grid)
        self.size = len(self.grid.branches)
        self.injection_flows = self.flow.flow_changes(injections.directions.real)
        self.island = self.grid.island[self.grid.branches.from_node]
        #: Islands by nodes: it adds up each island's injections.
        self.island_sums = self.grid.by_island(np.ones(self.grid.size)).T
        self.injection_totals = self.island_sums @ injections.directions.real
        islands = range(len(self.island_sums))
        self._fixed_mw = builder.parameters(block, "fixed_mw", islands)

        def balance(_: pyo.Block, t: int, k: int) -> Any:
            others = dot(self.injection_totals[k], self.mean_set_points[t])
            return pyo.quicksum(fleet.p_mw[t, fleet.island == k]) + others == -self._fixed_mw[t, k]

        block.balance = pyo.Constraint(builder.steps, islands, rule=balance)
        self._fixed_flows = np.zeros((len(builder.steps), self.size))

    def limit_sets(self, settings: LimitSettings) -> list[LimitSet]:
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
        lost, self.islanding = chosen_outages(flow, settings.contingencies)
        if len(lost):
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
        write(self._fixed_mw, (fixed + self.flow.fixed_mw) @ self.island_sums.T)
        self._fixed_flows = np.array([self.flow.flows(step) for step in fixed])

    def constants(self, matrix: sparse.csr_array) -> np.ndarray:
        """The part of ``matrix @ flows`` that no unit or driven device causes, by step."""
        return self._fixed_flows @ matrix.T

    def row_slopes(self, matrix: sparse.csr_array) -> list[RowSlopes]:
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

    def step_flows(self, participation: np.ndarray) -> list[StepFlow]:
        """The power flow of each step under these participation factors."""
        return [_DCStep(self, shares) for shares in self.node_shares(participation)]

    def prices(self, duals: Duals, row_prices: sparse.csr_array) -> np.ndarray:
        """The price of energy at the island's reference, plus that of each node's congestion."""
        energy = np.array([duals.get(row, np.nan) for row in self.block.balance.values()])
        by_node = energy.reshape(len(self.builder.steps), -1)[:, self.grid.island]
        return by_node - self.flow.ptdf(row_prices)

    def tables(self, schedule: UnitSchedule, step: int) -> tuple[Columns, Columns]:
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


class _DCStep:
    def __init__(self, model: DCModel, shares: np.ndarray) -> None:
        self._model = model
        #: The flows that one MW of each island's slack causes.
        self._slack_flows = model.flow.flow_changes(model.grid.by_island(shares))

    def solve(self, base: np.ndarray, set_points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flow, (flow_slopes, slack_slopes) = self._model.flow, self.slopes
        slack = -self._model.island_sums @ (base.real + flow.fixed_mw)
        flows = flow.flows(base.real) + self._slack_flows @ slack
        return flows[:, None] + flow_slopes @ set_points, slack[:, None] + slack_slopes @ set_points

    @cached_property
    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        totals = self._model.injection_totals
        return self._model.injection_flows - self._slack_flows @ totals, -totals
