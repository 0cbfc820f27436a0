"""The transmission network as a part: its power flow, and the rows of all limits on it.

With u the random injections and T their total excess in its island, a monitored row is

    intercept + slopes @ u - response * T,

where ``intercept`` and ``response`` are variables tied to the schedule and to the participation
factors. So each row has few terms, however many units there are.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from jcc_pyomo.chance.compile.model_cache import set_caveat
from jcc_pyomo.opf.physics.transmission.expected_cost import cost_per_hour
from jcc_pyomo.opf.physics.transmission.flow_model import Duals, FlowModel, dot
from jcc_pyomo.opf.physics.transmission.generators import Fleet
from jcc_pyomo.opf.physics.transmission.limit_sets import LimitSet
from jcc_pyomo.opf.physics.transmission.schedule import RandomInjections, UnitSchedule
from jcc_pyomo.opf.toolkit import (
    DEFAULT_GROUP,
    Builder,
    Outcomes,
    Recourse,
    Response,
    inputs,
    stages,
    table,
    write,
)

#: The kind of the one row of each group that stands for all of its limits outside the model.
UNMONITORED = "unmonitored"
#: The change in a slope of the total excess, in MW per MW, that calls for another linearisation.
_SAME_TOTAL = 5e-3


@dataclass(frozen=True, kw_only=True)
class TransmissionLimits:
    """The net's limits on branches, and under AC on voltages and reactive power.

    Only the limits that come near to binding become rows of the model; certificates cover all.

    Parameters
    ----------
    contingencies : "n-1" or sequence, optional
        Under DC, flows must also hold after each of these outages. "n-1" is every line and
        transformer whose loss islands nothing. A sequence holds indices or names of lines, or
        labels such as ``("trafo", 3)``.
    emergency_rating : float, optional
        The rating after an outage, as a multiple of the normal one. By default it is the net's
        ``emergency_rating_mva`` (MATPOWER's rateC) where there is one, and else the normal rating.
    group : str
        The limits of one group share one epsilon.
    groups : mapping, optional
        Other groups for any of "flow", "angle", "outage", "v" and "q".

    Examples
    --------
    >>> limits = TransmissionLimits(contingencies="n-1", groups={"outage": "security"})
    """

    name: ClassVar[str] = "transmission"
    stage: ClassVar[int] = stages.COSTS

    contingencies: Any = None
    emergency_rating: float | None = None
    group: str = DEFAULT_GROUP
    groups: Any = None

    def build(self, block: pyo.Block, builder: Builder) -> None:
        """Add the power flow, and the rows that are always monitored."""
        kinds = ("flow", "angle", "outage", "v", "q")
        if unknown := [kind for kind in self.groups or {} if kind not in kinds]:
            raise ValueError(f"groups may name {', '.join(kinds)}; got {inputs.listed(unknown)}.")
        block.rows = NetworkRows(block, builder, builder.model.generators.fleet, self)
        set_caveat(
            builder.model,
            "This model holds only the limits that have been monitored so far, so its risks leave "
            "out the others. Call problem.solve and dispatch.validate, which cover every limit.",
        )

    def group_of(self, kind: str) -> str:
        """The group of the rows of one kind, such as "flow_max"."""
        return (self.groups or {}).get(kind.partition("_")[0], self.group)


class NetworkRows:
    """The rows of one `TransmissionLimits` block, which change as limits come to be monitored.

    Attributes
    ----------
    limits : list of LimitSet
    total : array of shape (steps, islands, dimension)
        The slopes of each island's total excess in the random entries.
    """

    def __init__(
        self, block: pyo.Block, builder: Builder, fleet: Fleet, settings: TransmissionLimits
    ) -> None:
        self.block, self.builder, self.fleet = block, builder, fleet
        self.injections = RandomInjections(builder)
        self.flow: FlowModel = builder.grid.flow_model(block, builder, fleet, self.injections)
        self.limits = [limits for limits in self.flow.limit_sets(settings) if len(limits.index)]
        self.groups = list(dict.fromkeys(limits.group for limits in self.limits))
        self._mean_total = builder.parameters(
            block, "mean_total_mw", range(len(builder.grid.references))
        )
        block.zero = pyo.Param(initialize=0.0, mutable=True)
        self._signal: Recourse | None = None
        #: Whether the rows depend on the solution at which they were linearised.
        self.linearized = self.injections.controlled or not self.flow.exact
        self._about: np.ndarray | None = None
        self._epsilon = 0.5
        self.total = self._uncontrolled_total()
        self._drive_units()
        self.flow.start()
        self.declare()

    def start(self, epsilon: float) -> bool:
        """Prepare for a new solve. Returns whether the rows must be declared again."""
        self._epsilon = epsilon
        self.flow.start()
        self.fleet.fix_participation(self.fleet.given)
        if self.linearized:
            self.limits = [replace(limits, monitored=()) for limits in self.limits]
            self.total, self._about = self._uncontrolled_total(), None
        else:
            self._update_numbers()
        return self.linearized

    def relinearize(self, schedule: UnitSchedule, duals: Duals) -> bool:
        """Linearise at a solution. Returns whether the model was still far from the truth there."""
        far, before = self.flow.relinearize(schedule, duals), self.total
        by_step = enumerate(schedule.set_point_slopes)
        self.total = np.array([self.flow.loss_factors(t) @ slopes for t, slopes in by_step])
        if self.injections.controlled:
            self._about = schedule.participation
        return far or np.abs(self.total - before).max() > _SAME_TOTAL

    def schedule(self) -> UnitSchedule:
        """The solution now in the model."""
        builder, (p_mw, participation) = self.builder, self.fleet.solution()
        mean = builder.model.xi.distribution.mean.reshape(1, len(builder.steps), -1)
        return UnitSchedule(
            builder.grid,
            self.fleet.units,
            p_mw,
            participation,
            self.flow.unit_q_mvar(),
            self.injections,
            self.injections.capture(),
            Outcomes(mean, builder.state, builder.entry),
            self.flow.step_flows(participation),
        )

    def unplanned_cost(self, schedule: UnitSchedule) -> np.ndarray:
        """The cost in each step of the losses at the mean that a tangent has missed."""
        units, outputs = self.fleet.units, np.array([found for _, found in schedule.at_mean])
        change = cost_per_hour(units, outputs) - cost_per_hour(units, schedule.p_mw)
        return self.builder.step_hours * np.nan_to_num(change)

    def prices(self, duals: Duals) -> np.ndarray:
        """The marginal cost of demand in each step at each node, per MWh."""
        rows = self.block.monitored.intercepts
        by_row = np.array([duals.get(row, np.nan) for row in rows.values()]).reshape(
            len(self.total), -1
        )
        row_prices = sparse.csr_array(by_row) @ self._matrix
        return self.flow.prices(duals, row_prices) / self.builder.step_hours

    def declare(self) -> None:
        """State the rows anew, for the limits now monitored and the latest linearisation."""
        builder, fleet, limits = self.builder, self.fleet, self.limits
        rows = [each.monitored_rows(self.flow.size) for each in limits]
        matrix = sparse.vstack([sparse.csr_array((0, self.flow.size)), *(m for m, _ in rows)])
        self._matrix = matrix = sparse.csr_array(matrix)
        movable = fleet.responsive
        ramped = np.flatnonzero(np.isfinite(fleet.ramp_mw) & (len(builder.steps) > 1))
        stores = np.flatnonzero(np.isfinite(fleet.units.stored_mwh))

        def unit_rows(outputs: np.ndarray) -> list[np.ndarray]:
            """The powers, the ramps, and the energy that each storage has given since the start."""
            given_mwh = np.cumsum(outputs[:, stores] * builder.step_hours, axis=0)
            return [outputs[:, movable], _ramps(outputs[:, ramped]), given_mwh]

        outputs, monitored = self._expressions()
        # A joint constraint must hold a random entry, even while none of its limits is monitored.
        never = np.full((len(outputs), len(self.groups)), None)
        never.fill(self.block.zero * builder.model.xi[0] - 1)
        expressions = np.hstack([*unit_rows(outputs), monitored, never])

        def capture() -> Response:
            schedule = self.schedule()

            def respond(outcomes: Outcomes) -> np.ndarray:
                solved = schedule.solve(outcomes)
                units = np.array([found for _, found in solved])
                network = [
                    np.vstack([matrix @ values, *(_worst(limits, g, values) for g in self.groups)])
                    for values, _ in solved
                ]
                return np.hstack([*unit_rows(units), network]).transpose(2, 0, 1)

            return respond

        signal = Recourse(expressions, capture, _no_idle, exact=self.flow.exact)
        units, labels = fleet.units, fleet.labels
        ramp_labels, ramp = [labels[g] for g in ramped], fleet.ramp_mw[ramped]
        unit_labels, store_labels = ([labels[g] for g in chosen] for chosen in (movable, stores))
        sections: list[list[tuple[str, str, list[Hashable], float, np.ndarray]]] = [
            [
                (fleet.group, "p_max", unit_labels, 1.0, units.max_p_mw.to_numpy()[movable]),
                (fleet.group, "p_min", unit_labels, -1.0, units.min_p_mw.to_numpy()[movable]),
            ],
            [
                (fleet.group, "ramp_up", ramp_labels, 1.0, ramp),
                (fleet.group, "ramp_down", ramp_labels, -1.0, -ramp),
            ],
            [
                (fleet.group, "energy_min", store_labels, 1.0, units.stored_mwh.to_numpy()[stores]),
                (
                    fleet.group,
                    "energy_max",
                    store_labels,
                    -1.0,
                    -units.spare_mwh.to_numpy()[stores],
                ),
            ],
            *(
                [(each.group, each.kind, each.monitored_labels(), 1.0, limit)]
                for each, (_, limit) in zip(limits, rows, strict=True)
            ),
            *([(group, UNMONITORED, [group], 1.0, np.zeros(1))] for group in self.groups),
        ]
        builder.withdraw(self._signal)
        self._signal, first, width = signal, 0, expressions.shape[1]
        for section in sections:
            for group, kind, elements, sign, limit in section:
                whole, names = np.full(width, sign * np.inf), [None] * first + elements
                whole[first : first + len(limit)] = limit
                builder.add_side(group, kind, names, signal, sign, whole)
            first += len(limit)
        self._update_numbers()

    def _expressions(self) -> tuple[np.ndarray, np.ndarray]:
        """The units' outputs and the monitored rows, by step."""
        builder, fleet, count = self.builder, self.fleet, self._matrix.shape[0]
        self.block.del_component("monitored")
        block = self.block.monitored = pyo.Block()
        intercept, response = (
            builder.variables(block, name, range(count), initialize=0.0)
            for name in ("intercept", "response")
        )
        self._constants = builder.parameters(block, "constant", range(count))
        block.intercepts, block.responses = pyo.ConstraintList(), pyo.ConstraintList()
        entries, random = list(builder.model.xi.values()), self.injections.random
        slopes = self.flow.row_slopes(self._matrix) if count else []
        # An outage moves no flow in another island, so all of a row's values lie in one.
        row_island = self.flow.island[abs(self._matrix).argmax(axis=1)] if count else []
        islands = [*fleet.island, *row_island]
        outputs: list[list[Any]] = []
        rows: list[list[Any]] = []
        for t in builder.steps:
            by_island = zip(self.total[t], self._mean_total[t], strict=True)
            totals = [dot(weights, entries) - mean for weights, mean in by_island]
            set_points, factors = self.injections.expressions[t, random], fleet.participation[t]
            units = zip(fleet.p_mw[t], factors, fleet.island, strict=True)
            outputs.append([p - factor * totals[k] for p, factor, k in units])
            rows.append([])
            for r in range(count):
                own, by_unit = slopes[t].intercepts[r], slopes[t].by_unit[r]
                block.intercepts.add(intercept[t, r] - own == self._constants[t, r])
                block.responses.add(response[t, r] == dot(by_unit, factors))
                direct = dot(slopes[t].by_injection[r, random], set_points)
                rows[t].append(intercept[t, r] + direct - response[t, r] * totals[row_island[r]])
            if self._about is not None:
                # Participation times a controlled total is bilinear. This is its tangent.
                actual = [dot(row[random], set_points) for row in self.flow.loss_factors(t)]
                change = [x - builder.at_mean(x) - at for x, at in zip(actual, totals, strict=True)]
                about = self._about[t]
                shares = np.concatenate([about, slopes[t].by_unit @ about if count else []])
                cells = zip(outputs[t] + rows[t], shares.tolist(), islands, strict=True)
                moved = [cell - share * change[k] if share else cell for cell, share, k in cells]
                outputs[t], rows[t] = moved[: len(about)], moved[len(about) :]
        return table(outputs), table(rows)

    def _update_numbers(self) -> None:
        law = self.builder.model.xi.distribution
        write(self._mean_total, self.total @ law.mean)
        write(self._constants, self.flow.constants(self._matrix))
        self.fleet.cost.update(law, self.total, self._epsilon)

    def _uncontrolled_total(self) -> np.ndarray:
        grid, entry, steps = self.builder.grid, self.builder.entry, len(self.builder.steps)
        signs = np.zeros((len(grid.references), len(self.builder.keys)))
        by_device = grid.by_island(np.ones(grid.size)).T @ grid.device_map
        signs[:, entry[entry >= 0]] = by_device[:, entry >= 0]
        return np.kron(np.eye(steps), signs).reshape(steps, len(signs), -1)

    def _drive_units(self) -> None:
        """Let a dispatch report the units' set points like those of any other device."""
        devices, sign = (self.fleet.units[name].to_numpy() for name in ("device", "sign"))

        def capture() -> Response:
            schedule = self.schedule()

            def respond(outcomes: Outcomes) -> np.ndarray:
                outputs = np.array([found for _, found in schedule.solve(outcomes)])
                return sign * outputs.transpose(2, 0, 1)

            return respond

        self.builder.add_drive(devices, "p", Recourse(self.fleet.p_mw * sign, capture))


def _no_idle() -> Response:
    raise ValueError("Generators must be scheduled to balance the grid, so no dispatch is idle.")


def _ramps(outputs: np.ndarray) -> np.ndarray:
    """The change since the step before, which is 0 in the first."""
    return np.concatenate([np.zeros(outputs[:1].shape), np.diff(outputs, axis=0)])


def _worst(limits: list[LimitSet], group: str, values: np.ndarray) -> np.ndarray:
    """For each draw, the largest excess of a group's unmonitored limits; NaN without a flow."""
    solved, worst = ~np.isnan(values).any(axis=0), np.full(values.shape[1], np.nan)
    if solved.any():
        sets = [each for each in limits if each.group == group]
        worst[solved] = np.max([each.worst_unmonitored(values[:, solved])[0] for each in sets], 0)
    return worst
