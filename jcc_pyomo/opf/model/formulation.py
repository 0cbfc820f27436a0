"""Puts the parts together into one Pyomo model, and keeps its numbers current."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from jcc_pyomo import checks
from jcc_pyomo.opf.model.builder import Builder, Part
from jcc_pyomo.opf.model.indexing import Indexing
from jcc_pyomo.opf.model.linearization import Linearization, Tangent
from jcc_pyomo.opf.model.losses import ExpectedPower
from jcc_pyomo.opf.model.network_constraint import NetworkConstraint, group_block
from jcc_pyomo.opf.model.part_order import build_parts
from jcc_pyomo.opf.model.physics import FlowBlock, Physics
from jcc_pyomo.opf.model.recourse import State, each, table


class Formulation:
    """The model of one problem.

    Attributes
    ----------
    base : Linearization
        The user's state and point of linearisation. Every solve starts from it.
    linearization : Linearization
        The one whose numbers are now in the model.
    """

    def __init__(
        self,
        new_builder: Callable[[], Builder],
        parts: Sequence[Part],
        physics: Physics,
        epsilon: Any,
    ) -> None:
        self.builder = builder = build_parts(new_builder, parts)
        self.model, self.declared = builder.model, builder.declared
        self.indexing = indexing = Indexing(builder, getattr(physics, "voltage_model", None))
        point = Tangent.of(indexing, builder.grid)
        self.base = Linearization(indexing, builder.state, (point,) * indexing.steps)
        self.set_state(builder.state)

        self.flows = [
            flow for _ in builder.steps if (flow := physics.flow(builder.grid)) is not None
        ]
        nominal = self._link_flows() if self.flows else None
        self.totals = [
            ExpectedPower(builder, indexing, watch.kind, nominal and nominal[1])
            for watch in indexing.watches
            if watch.kind in ("substation", "losses")
        ]
        self._attach(by_group(epsilon, indexing.groups, complete=True), nominal)
        self._add_objective()
        self.linearization = self.base
        self.set_forecast(self.model.xi.distribution)
        self.apply(self.base)

    @property
    def epsilon(self) -> dict[str, float]:
        """Each group's epsilon."""
        return {name: rows.constraint.epsilon.value for name, rows in self.rows.items()}

    @epsilon.setter
    def epsilon(self, epsilon: Any) -> None:
        for name, value in by_group(epsilon, self.rows).items():
            self.rows[name].constraint.epsilon.set_value(value)

    def reindex(self) -> None:
        """Write the joint constraints again, after a part has declared other rows of its own."""
        for rows in self.rows.values():
            rows.refuse_lost_edits()
            if rows.easing.any():
                raise ValueError(
                    f"The limits of {rows.name} were changed, but its rows are written anew as "
                    "they come to matter. Change the limits in the net."
                )
        inactive = [name for name, rows in self.rows.items() if not rows.constraint.active]
        self.indexing = Indexing(self.builder)
        self.base = self.linearization = replace(self.base, indexing=self.indexing)
        epsilon = self.epsilon
        self.model.del_component("chance")
        self._attach(epsilon, None)
        for name in inactive:
            self.rows[name].constraint.deactivate()

    def _attach(self, epsilon: Mapping[str, float], nominal: Any) -> None:
        groups = self.indexing.groups
        self.model.chance = group_block(list(groups))
        self.rows = {
            name: NetworkConstraint(self.indexing, group, nominal) for name, group in groups.items()
        }
        for name, rows in self.rows.items():
            rows.attach(self.model.chance, name, self.base, epsilon[name])

    def _link_flows(self) -> tuple[np.ndarray, np.ndarray]:
        """Tie each step's flow to the mean set points. Returns those, and the watched values."""
        builder, indexing, network = self.builder, self.indexing, self.model.network
        network.flow = pyo.Block(builder.steps)
        for t, flow in enumerate(self.flows):
            network.flow[t].equations = flow
        powers = list(
            zip(indexing.devices.tolist(), np.where(indexing.reactive, "q", "p"), strict=True)
        )
        set_points = table([flow.set_point(*power) for power in powers] for flow in self.flows)
        network.links = pyo.ConstraintList()
        means = each(builder.at_mean, indexing.expressions)
        for variable, mean in zip(set_points.flat, means.flat, strict=True):
            variable.unfix()
            network.links.add(variable == mean)
        readings = table(self._read(flow) for flow in self.flows)
        self._watched = builder.variables(network, "watched", range(len(indexing.kinds)))
        for variable, reading in zip(self._watched.flat, readings.flat, strict=True):
            network.links.add(variable == reading)
        return means, self._watched

    def _read(self, flow: FlowBlock) -> list[Any]:
        readings: list[Any] = []
        for watch in self.indexing.watches:
            total = getattr(flow, f"{watch.kind}_mw", None)
            readings += flow.magnitudes(watch.quantity) if total is None else [total]
        return readings

    def _add_objective(self) -> None:
        model, costs = self.model, self.declared.costs
        model.step_cost = pyo.Expression(
            self.builder.steps, rule=lambda _, t: sum(cost for step, cost in costs if step == t)
        )
        model.cost = pyo.Objective(expr=sum(model.step_cost.values()))

    def set_state(self, state: State) -> None:
        """Tell the parts of new set points of the devices that are not driven."""
        self.builder.state = state
        for listener in self.declared.on_state:
            listener(state)

    def set_forecast(self, distribution: Any) -> Any:
        """Give the random vector a new distribution, and return it as the model holds it."""
        self.model.xi.distribution = distribution
        law = self.model.xi.distribution
        for listener in self.declared.on_forecast:
            listener(law)
        return law

    def apply(self, linearization: Linearization) -> None:
        """Put a linearisation in the model."""
        if linearization is not self.linearization:
            for rows in self.rows.values():
                rows.update(linearization)
            self.linearization = linearization
        for total in self.totals:
            total.update(linearization, self.model.xi.distribution)
        for t, flow in enumerate(self.flows):
            point = linearization.points[t]
            flow.move_to(point.grid)
            for variable, value in zip(self._watched[t], point.value.tolist(), strict=True):
                variable.set_value(value)


def by_group(epsilon: Any, groups: Mapping[str, Any], complete: bool = False) -> dict[str, float]:
    """Each group's epsilon, from one number for all or a mapping."""
    if not isinstance(epsilon, Mapping):
        return dict.fromkeys(groups, _epsilon("epsilon", epsilon))
    if set(epsilon) - set(groups) or (complete and set(groups) - set(epsilon)):
        raise ValueError(
            f"epsilon names the groups {list(epsilon)}, but the parts have {list(groups)}."
        )
    return {
        name: _epsilon(f"epsilon[{name!r}]", epsilon[name]) for name in groups if name in epsilon
    }


def _epsilon(name: str, value: Any) -> float:
    try:
        return checks.probability(name, value)
    except ValueError as error:
        raise ValueError(
            f"Each group's epsilon must lie strictly between 0 and 1. Here {error}"
        ) from None
