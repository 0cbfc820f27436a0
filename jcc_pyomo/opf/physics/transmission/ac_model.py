"""AC power flow in the model: voltage set points are decisions, and the units share the losses."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from jcc_networks.transmission.ac import DistributedSlackFlow, Readings, refuse_unmodelled
from jcc_networks.transmission.dc import DCPowerFlow
from jcc_pyomo.opf.physics.transmission.ac_equations import BranchEquations
from jcc_pyomo.opf.physics.transmission.flow_model import (
    Columns,
    Duals,
    FlowModel,
    LimitSettings,
    RowSlopes,
    dot,
)
from jcc_pyomo.opf.physics.transmission.generators import Fleet
from jcc_pyomo.opf.physics.transmission.limit_sets import LimitSet
from jcc_pyomo.opf.physics.transmission.schedule import RandomInjections, StepFlow, UnitSchedule
from jcc_pyomo.opf.toolkit import Builder, read, write

#: The change, in pu, of the voltage at a node or across a branch that calls for a new tangent. What
#: a tangent misses is its square, about 0.01 MVA on a usual branch.
_SAME_VOLTAGE = 3e-3


class ACModel(FlowModel):
    """The limited values are, in this order: by node, the voltage and the units' reactive power;
    by branch, the angle difference and the apparent power at the from and the to end.

    With `convex`, only the first solve has the nonlinear equations, and the others their tangent.
    """

    exact = False

    def __init__(
        self,
        block: pyo.Block,
        builder: Builder,
        fleet: Fleet,
        injections: RandomInjections,
        convex: bool,
    ) -> None:
        super().__init__(block, builder, fleet, injections)
        grid, self.convex = self.grid, convex
        refuse_unmodelled(grid)
        self.base_mva, self.limits = grid.case["baseMVA"], grid.node_limits
        self.regulated = self.limits.regulated.to_numpy()
        branches = len(grid.branches)
        self._starts = np.cumsum([0, grid.size, grid.size, branches, branches, branches])
        self.size = int(self._starts[-1])
        at_branches = grid.island[grid.branches.from_node]
        self.island = np.concatenate([np.tile(grid.island, 2), np.tile(at_branches, 3)])
        self.equations = BranchEquations(block, builder)
        self._regulating = builder.variables(block, "regulating_pu", range(grid.size))
        _bound(
            self._regulating,
            *(self.limits[["min_q_mvar", "max_q_mvar"]].T.to_numpy() / self.base_mva),
        )
        _bound(self.equations.vm, self.limits.min_vm_pu.clip(lower=0), self.limits.max_vm_pu)
        units = fleet.units
        regulates = units.vm_pu.notna() & self.regulated[self.nodes]
        driven = units.device.isin(injections.devices[injections.reactive])
        self._sets_q = np.flatnonzero(~regulates & ~driven)
        self._q_mvar = builder.variables(block, "q_mvar", units.index[self._sets_q].tolist())
        _bound(
            self._q_mvar, units.min_q_mvar.iloc[self._sets_q], units.max_q_mvar.iloc[self._sets_q]
        )
        self._hold_power_factors(units.q_mvar_per_mw.mask(driven).to_numpy())
        self._add_balances()
        self._tangents: list[_ACStep] = []

    def limit_sets(self, settings: LimitSettings) -> list[LimitSet]:
        """Voltages, reactive power, angle differences, and the ratings of both ends of branches."""
        if settings.contingencies is not None:
            raise ValueError("contingencies are only secured under physics='dc'.")
        branches, nodes, free = self.grid.branches, self.limits, ~self.regulated
        rating = self.rating_mva
        self._limit_the_mean(rating)
        rows = [
            ("v_max", 0, 1.0, nodes.max_vm_pu.where(free)),
            ("v_min", 0, -1.0, -nodes.min_vm_pu.where(free)),
            ("q_max", 1, 1.0, nodes.max_q_mvar.mask(free)),
            ("q_min", 1, -1.0, -nodes.min_q_mvar.mask(free)),
            ("angle_max", 2, 1.0, branches.max_angle_degree),
            ("angle_min", 2, -1.0, -branches.min_angle_degree),
            ("flow_from", 3, 1.0, rating),
            ("flow_to", 4, 1.0, rating),
        ]
        labels = 2 * nodes.bus.tolist() + 3 * branches.index.tolist()
        sets = []
        for kind, section, sign, limit in rows:
            whole = np.full(self.size, np.inf)
            whole[self._starts[section] : self._starts[section + 1]] = limit
            sets.append(LimitSet.where_finite(kind, settings.group_of(kind), labels, sign, whole))
        return sets

    def start(self) -> None:
        """Go back to the nonlinear equations at a flat start."""
        fixed = (self.fixed_injections() + self.grid.fixed_mva) / self.base_mva
        write(self._fixed, np.hstack([fixed.real, fixed.imag]))
        flat = np.clip(1.0, self.limits.min_vm_pu, self.limits.max_vm_pu)
        self.equations.use_nonlinear(flat, self._no_load_angles)
        for cells in (self.fleet.p_mw, self._regulating, self._q_mvar):
            for variable in cells.flat:
                variable.set_value(None)
        self.starting, self._tangents = self.convex, []

    def relinearize(self, schedule: UnitSchedule, duals: Duals) -> bool:
        """Take the sensitivities, and with `convex` the tangent, at the voltages in the model."""
        before, self._tangents = self._tangents, list(_steps_of(schedule))
        if self.convex:
            self.equations.use_tangent(self._node_prices(duals))
            self.starting = False
        if not before:
            return True
        moves = np.log(
            [new.voltage / old.voltage for new, old in zip(self._tangents, before, strict=True)]
        )
        return (
            max(np.abs(moves.real).max(), np.abs(self.grid.incidence @ moves.T).max())
            > _SAME_VOLTAGE
        )

    def row_slopes(self, matrix: sparse.csr_array) -> list[RowSlopes]:
        """Each row is one value: that of the model's own flow, moved by the tangent's slopes."""
        slopes, random = [], self.injections.random
        units = self.unit_directions.toarray()
        for t, tangent in enumerate(self._tangents):
            by_injection = matrix @ tangent.slopes[0]
            means = self.mean_set_points[t, random]
            intercepts = [
                sign * self._value(t, index) - dot(row[random], means)
                for sign, index, row in zip(
                    matrix.data.tolist(), matrix.indices, by_injection, strict=True
                )
            ]
            slopes.append(
                RowSlopes(intercepts, matrix @ tangent.derivatives(units)[0], by_injection)
            )
        return slopes

    def loss_factors(self, step: int) -> np.ndarray:
        """Less than 1 MW where an injection adds to the losses."""
        return -self._tangents[step].slopes[1]

    def step_flows(self, participation: np.ndarray) -> list[StepFlow]:
        """The power flow of each step, with the regulated voltages of the model."""
        return [
            _ACStep(self, voltage, shares)
            for voltage, shares in zip(
                self.equations.voltages(), self.node_shares(participation), strict=True
            )
        ]

    def unit_q_mvar(self, solved: bool = True) -> np.ndarray:
        """Units that hold no voltage have a reactive set point instead."""
        q_mvar = super().unit_q_mvar()
        q_mvar[:, self._sets_q] = read(self._q_mvar) if solved else 0.0
        return q_mvar

    def prices(self, duals: Duals, row_prices: sparse.csr_array) -> np.ndarray:
        """The duals of the nodes' balances of active power."""
        return self._node_prices(duals).real / self.base_mva

    def added_cost(self) -> np.ndarray:
        """The curvature that steadies the tangent."""
        return np.array([pyo.value(term) for term in self.block.curvature.values()])

    def tables(self, schedule: UnitSchedule, step: int) -> tuple[Columns, Columns]:
        """Voltages and the units' reactive power by node, and powers by branch."""
        injected = self.mean_injections(schedule)[step][:, None]
        flow = _steps_of(schedule)[step].flow
        found = Readings(*(x[..., 0] for x in flow.readings(injected)))
        nodes = {
            "vm_pu": found.vm_pu,
            "va_degree": np.angle(flow.solve(injected)[0][:, 0], deg=True),
            "regulating_mvar": np.where(self.regulated, found.regulating_mvar, np.nan),
        }
        apparent = np.maximum(np.abs(found.from_mva), np.abs(found.to_mva))
        return nodes, {
            "p_mw": found.from_mva.real,
            "q_mvar": found.from_mva.imag,
            "s_mva": apparent,
        }

    def apparent_power(self, values: np.ndarray) -> np.ndarray:
        """At the end where it is larger."""
        return np.maximum(*np.split(values[self._starts[3] :], 2))

    @cached_property
    def _no_load_angles(self) -> np.ndarray:
        """Phase shifts alone can turn the angles far from 0."""
        flat = np.zeros(self.grid.size)
        if not self.grid.branches.shift_degree.any():
            return flat
        flow = DCPowerFlow(self.grid)
        return flow.angles(-flow.fixed_mw)

    def _hold_power_factors(self, q_per_p: np.ndarray) -> None:
        """Where `q_per_p` is a number, a unit's Q follows its P: as scheduled, and in each draw."""
        self.unit_directions = self.unit_directions * (1 + 1j * np.nan_to_num(q_per_p))
        self.block.power_factors = pyo.ConstraintList()
        for q_mvar, g in zip(self._q_mvar.T, self._sets_q, strict=True):
            for t in self.builder.steps if np.isfinite(q_per_p[g]) else ():
                self.block.power_factors.add(q_mvar[t] == q_per_p[g].item() * self.fleet.p_mw[t, g])

    def _add_balances(self) -> None:
        builder, equations, size = self.builder, self.equations, self.grid.size
        self._fixed = builder.parameters(self.block, "fixed_pu", range(2 * size))
        self.block.balance = pyo.ConstraintList()
        directions = self.injections.directions
        for t in builder.steps:
            # What leaves each node, less what enters it: active powers, then reactive ones.
            terms: list[list[Any]] = [[] for _ in range(2 * size)]
            for nodes, cells, factor in (
                (equations.node, equations.p[t], 1.0),
                (size + equations.node, equations.q[t], 1.0),
                (size + np.arange(size), self._regulating[t], -1.0),
                (self.nodes, self.fleet.p_mw[t], -1 / self.base_mva),
                (size + self.nodes[self._sets_q], self._q_mvar[t], -1 / self.base_mva),
            ):
                for node, cell in zip(nodes.tolist(), cells, strict=True):
                    terms[node].append(factor * cell)
            driven = np.vstack([directions.real, directions.imag]) / self.base_mva
            for own, row, fixed in zip(terms, driven, self._fixed[t], strict=True):
                self.block.balance.add(
                    pyo.quicksum(own) - dot(row, self.mean_set_points[t]) == fixed
                )

    def _limit_the_mean(self, rating: np.ndarray) -> None:
        """The first solve has no monitored rows, and must already find a workable point."""
        self.equations.limit_apparent_power(rating / self.base_mva)
        self.block.angles = pyo.ConstraintList()
        bounds = self.grid.branches[["min_angle_degree", "max_angle_degree"]].to_numpy()
        for k in np.flatnonzero(np.isfinite(bounds).any(axis=1)):
            for t in self.builder.steps:
                self.block.angles.add(
                    (bounds[k, 0], self._value(t, self._starts[2] + k), bounds[k, 1])
                )

    def _value(self, t: int, index: int) -> Any:
        """One of the limited values, as an expression of the model's flow."""
        equations, section = self.equations, int(np.searchsorted(self._starts, index, "right")) - 1
        k = index - self._starts[min(section, 3)]
        if section < 2:
            return self.base_mva * self._regulating[t, k] if section else equations.vm[t, k]
        if section == 2:
            va = equations.va[t]
            return 180 / np.pi * (va[equations.node[k]] - va[equations.other[k]])
        angle = float(np.angle(self._tangents[t].directions[k]))
        return self.base_mva * equations.apparent_power(t, k, angle)

    def _node_prices(self, duals: Duals) -> np.ndarray:
        """Per unit of power: the real part for active power, and the imaginary for reactive."""
        found = [-duals.get(row, np.nan) for row in self.block.balance.values()]
        active, reactive = np.reshape(found, (-1, 2, self.grid.size)).transpose(1, 0, 2)
        return active + 1j * reactive


class _ACStep:
    def __init__(self, model: ACModel, voltage: np.ndarray, shares: np.ndarray) -> None:
        self.voltage, self._injections = voltage, model.injections.directions
        self.flow = DistributedSlackFlow(model.grid, voltage, model.regulated, shares)
        power = np.add(*model.equations.powers(voltage[None]))[0, : 2 * model.equations.branches]
        #: The direction of each end's complex power, along which its magnitude grows.
        self.directions = np.exp(1j * np.angle(power))

    def solve(self, base: np.ndarray, set_points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = self.flow.readings(base[:, None] + self._injections @ set_points)
        return np.vstack([*found[:3], np.abs(found.from_mva), np.abs(found.to_mva)]), found.slack_mw

    def derivatives(self, injections: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = self.flow.derivatives(injections)
        along = np.conj(self.directions[:, None]) * np.vstack([found.from_mva, found.to_mva])
        return np.vstack([*found[:3], along.real]), found.slack_mw

    @cached_property
    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.derivatives(self._injections)


def _steps_of(schedule: UnitSchedule) -> Sequence[_ACStep]:
    return cast("Sequence[_ACStep]", schedule.flows)


def _bound(cells: np.ndarray, lower: Any, upper: Any) -> None:
    for column, low, high in zip(cells.T, lower, upper, strict=True):
        for variable in column:
            variable.bounds = float(low), float(high)
