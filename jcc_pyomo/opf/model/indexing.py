"""The fixed shape of a problem: which set points are driven, and which values are limited."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jcc_pyomo.opf.model import inputs
from jcc_pyomo.opf.model.builder import Builder
from jcc_pyomo.opf.model.declarations import LimitRows, Row
from jcc_pyomo.opf.model.given_model import GivenModel
from jcc_pyomo.opf.model.recourse import Outcomes, State

#: An excess within this share of a limit is the solver's tolerance, not a violation.
TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Group:
    """The rows of one joint constraint. In each step: ``sign * values[column] <= sign * limit``."""

    rows: tuple[Row, ...]
    column: np.ndarray
    sign: np.ndarray
    limit: np.ndarray
    #: Whether each row of a step limits the grid rather than a device.
    on_grid: np.ndarray
    #: Where these rows are among the rows of all groups.
    span: slice


class Indexing:
    """Positions in the arrays that all of a problem's solves and dispatches share.

    The set points of a step are the drives side by side. Its values are the watched quantities of
    the grid, followed by the devices' own limited signals.
    """

    def __init__(self, builder: Builder, voltage_model: Any = None) -> None:
        declared = builder.declared
        self.grid, self.steps, self.entry = builder.grid, len(builder.steps), builder.entry
        self.keys, self.reports = builder.keys, declared.reports
        self.dimension = self.steps * len(self.keys)
        self.drives, self.watches = declared.drives, declared.watches
        self.signals = declared.limited_signals()
        if not self.drives:
            raise ValueError("No uncertain or controlled device is in service.")
        if not declared.sides:
            raise ValueError("The parts hold no limit. Add VoltageLimits() or LoadingLimits().")
        self.exact = all(s.exact for s in [*self.signals, *(d.signal for d in self.drives)])

        self.devices = np.concatenate([drive.devices for drive in self.drives])
        self.reactive = np.concatenate([[d.power == "q"] * len(d.devices) for d in self.drives])
        self.driven, self.place = np.unique(self.devices, return_inverse=True)
        self.expressions = np.hstack([drive.signal.expressions for drive in self.drives])
        self.sgens = self.grid.sgens.device.to_numpy(int)
        self.sgen_in_service = self.grid.sgens.in_service.to_numpy(bool)
        self.curtailed = list(declared.curtailed)

        self.quantities = [watch.quantity for watch in self.watches]
        self.kinds = np.array([w.kind for w in self.watches for _ in range(len(w.quantity))], str)
        sizes = [*map(len, self.quantities), *(s.expressions.shape[1] for s in self.signals)]
        sources = map(id, [*self.watches, *self.signals])
        self._start = dict(zip(sources, np.cumsum([0, *sizes]).tolist(), strict=False))

        self._given = None
        if voltage_model is not None:
            labels = [x for w in self.watches if w.kind == "voltage" for x in w.quantity.labels]
            columns = np.flatnonzero(self.kinds == "voltage")
            self._given = GivenModel(voltage_model, self.grid, columns, labels)

        self.groups: dict[str, Group] = {}
        self.size = 0
        for name in dict.fromkeys(side.group for side in declared.sides):
            self.groups[name] = self._group([s for s in declared.sides if s.group == name])
            self.size = self.groups[name].span.stop
        #: The rows of all groups, and for each the size of its limit and its step.
        self.rows = [row for group in self.groups.values() for row in group.rows]
        limits = [np.tile(group.limit, self.steps) for group in self.groups.values()]
        self.scale = np.maximum(np.abs(np.concatenate(limits)), 1.0)
        self.step = np.array([row.step for row in self.rows])
        self.row_model = None if declared.row_model is None else declared.row_model(self)

    def _group(self, sides: list[LimitRows]) -> Group:
        keys = [(side.kind, element) for side in sides for element in side.elements]
        if twice := [Row(*key) for key, times in Counter(keys).items() if times > 1]:
            raise ValueError(
                f"The group {sides[0].group!r} has these limits twice: {inputs.listed(twice)}. "
                "State each once, or put one in another group."
            )
        rows = tuple(Row(*key, step) for step in range(self.steps) for key in keys)
        column = np.concatenate([self._start[id(side.source)] + side.members for side in sides])
        return Group(
            rows,
            column,
            np.concatenate([np.full(len(side.members), side.sign) for side in sides]),
            np.concatenate([side.limit for side in sides]),
            column < len(self.kinds),
            slice(self.size, self.size + len(rows)),
        )

    @cached_property
    def voltages(self) -> dict[Hashable, int]:
        """The column of each limited bus or node."""
        return {
            label: self._start[id(watch)] + i
            for watch in self.watches
            if watch.kind == "voltage"
            for i, label in enumerate(watch.quantity.labels)
        }

    def values_at(self, grid: Any) -> np.ndarray:
        """The watched quantities at a grid's state, as the linear model has them."""
        values = grid.value(self.quantities)
        if self._given is not None:
            self._given.overwrite_values(values, grid)
        return values

    def slopes_at(self, grid: Any, devices: np.ndarray, power: str) -> np.ndarray:
        """Their slopes in "p" or "q" of these devices."""
        slopes = grid.sensitivity(self.quantities, devices, power)
        if self._given is not None:
            self._given.overwrite_slopes(slopes, devices, power)
        return slopes

    def describe(self, row: Row) -> str:
        """The row in words, with its bus's name where the net has one."""
        if row.kind in ("v_max", "v_min") and not self.grid.three_phase:
            name = self.grid.nodes["name"].get(row.element)
            if isinstance(name, str) and name:
                return str(row._replace(element=f"{name} (bus {row.element})"))
        return str(row)

    def outcomes(self, draws: np.ndarray, state: State) -> Outcomes:
        """Draws of shape (n, dimension), in the form that signals respond to."""
        return Outcomes(draws.reshape(len(draws), self.steps, len(self.keys)), state, self.entry)

    def set_points(self, state: State) -> np.ndarray:
        """The driven set points as they are in a state, shape (steps, set points)."""
        return np.where(self.reactive, state.q_mvar[:, self.devices], state.p_mw[:, self.devices])

    def with_set_points(self, state: State, set_points: np.ndarray) -> State:
        """The state with other driven set points."""
        p, q = state.p_mw.copy(), state.q_mvar.copy()
        p[:, self.devices[~self.reactive]] = set_points[:, ~self.reactive]
        q[:, self.devices[self.reactive]] = set_points[:, self.reactive]
        return State(p, q)

    def excess(self, values: np.ndarray) -> np.ndarray:
        """Each row's excess over its limit, from values of shape (n, steps, values)."""
        parts = []
        for (
            group
        ) in self.groups.values():  # with the draws along the memory, where reductions are quick
            part = values.transpose(1, 2, 0).take(group.column, axis=1)
            part -= group.limit.astype(part.dtype)[:, None]
            part *= group.sign.astype(part.dtype)[:, None]
            parts.append(part.reshape(len(group.rows), len(values)))
        return (parts[0] if len(parts) == 1 else np.vstack(parts)).T

    def violated(self, excess: np.ndarray) -> np.ndarray:
        """Which rows are violated. NaN, from a power flow with no solution, counts."""
        return ~(excess <= TOLERANCE * self.scale)
