"""What a part may ask of the problem that it joins."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr import replace_expressions

from jcc_pyomo.chance import FactorCovariance, Gaussian, RandomVector
from jcc_pyomo.opf.model import inputs
from jcc_pyomo.opf.model.declarations import (
    Curtailed,
    Declarations,
    GridQuantity,
    LimitRows,
    Power,
    RowModel,
    SetPoints,
    Ways,
)
from jcc_pyomo.opf.model.recourse import (
    Recourse,
    State,
    affine_recourse,
    any_recourse,
    table,
    write,
)

DEFAULT_GROUP = "limits"


@runtime_checkable
class Part(Protocol):
    """A limit, control, device or cost of an `OptimalPowerFlow`.

    Examples
    --------
    >>> class Heater:
    ...     name = "heater"
    ...
    ...     def build(self, block, builder):
    ...         block.p_mw = pyo.Var(builder.steps, bounds=(0, 0.2))
    ...         builder.drive("load", "heater", p_mw=block.p_mw)
    """

    @property
    def name(self) -> str:
        """The name of its block in the model."""

    def build(self, block: Any, builder: Builder) -> None:
        """Put variables and constraints on the empty block, and declare the rest to `builder`."""


class Builder:
    """Handed to each part's ``build``.

    Wherever a method takes values by step, they may be one expression for all steps, a sequence,
    or a Pyomo component indexed by `steps`. Set points and limits must be affine in the random
    entries.

    Attributes
    ----------
    model : ConcreteModel
        The Pyomo model being built.
    grid : jcc_networks.Grid
        The compiled network.
    steps : range
        The steps of the horizon.
    step_hours : float
        The length of a step.
    """

    def __init__(self, grid: Any, steps: int, step_hours: float) -> None:
        self.model = pyo.ConcreteModel(name="optimal power flow")
        self.model.network = pyo.Block()
        self.grid, self.steps, self.step_hours = grid, range(steps), step_hours
        self.state = State(np.tile(grid.p_mw, (steps, 1)), np.tile(grid.q_mvar, (steps, 1)))
        self.declared = Declarations()
        self.tables = {"sgen": grid.sgens, "load": grid.loads, "storage": grid.storages}
        if len(grid.gens):
            self.tables["gen"] = grid.gens
        self.declared.notes += grid.unused_notes
        #: The (table, element) of each random entry of a step, and each device's place among them.
        self.keys: list[tuple[str, Hashable]] = []
        self.entry = np.full(len(grid.p_mw), -1)
        self._certain: dict[int, list[Any]] = {}

    # What any part can use.

    def random(self, table: str, element: Hashable, step: int = 0) -> Any:
        """The random entry of an uncertain "sgen" or "load" in MW, or an "extra" one by name."""
        if table != "extra":
            element = self.select(table, [element], energised=False).index[0]
        if (table, element) not in self.keys:
            raise ValueError(f"{table} {element!r} is not uncertain. Name it in Uncertainty(...).")
        return self.model.xi[step * len(self.keys) + self.keys.index((table, element))]

    def at_mean(self, expression: Any) -> Any:
        """The expression with each random entry at its forecast, for ordinary constraints."""
        return replace_expressions(expression, self._means, remove_named_expressions=False)

    def drive(self, table: str, element: Hashable, *, p_mw: Any = None, q_mvar: Any = None) -> None:
        """Take over the set points of a "sgen", "load" or "storage" of the net, in its own sign."""
        devices = self.select(table, [element]).device.to_numpy()
        if len(devices) != 1:
            raise ValueError(
                f"{table} {element!r} must be one device in service, but it names {len(devices)}. "
                "Give its index."
            )
        if p_mw is not None:
            self.add_drive(devices, "p", self._signal("p_mw", p_mw))
        if q_mvar is not None:
            self.add_drive(devices, "q", self._signal("q_mvar", q_mvar))

    def limit(
        self,
        name: str,
        values: Any,
        *,
        lower: float | None = None,
        upper: float | None = None,
        group: str = DEFAULT_GROUP,
    ) -> None:
        """Add ``lower <= values <= upper`` at every step to a joint chance constraint."""
        if lower is None and upper is None:
            raise ValueError(f"The limit {name!r} needs lower, upper or both, got neither.")
        signal = self._signal("values", values)
        for kind, sign, bound in (("upper", 1.0, upper), ("lower", -1.0, lower)):
            if bound is not None:
                limit = inputs.floats(kind, bound, (), finite=False).reshape(1)
                self.add_side(group, kind, [name], signal, sign, limit)

    def report(self, name: str, values: Any, labels: Sequence[Hashable] | None = None) -> None:
        """Keep values by step in ``dispatch.values[name]``, and in replays.

        They may be nonlinear in the random entries. A `Recourse` needs its elements' `labels`.
        """
        if not isinstance(values, Recourse):
            values = any_recourse(self._by_step("values", values), self.model.xi)
        self.declared.reports[name] = ([name] if labels is None else labels, values)

    def note(self, sentence: str) -> None:
        """Add a sentence to the message of every dispatch."""
        self.declared.notes.append(sentence)

    def add_cost(self, step: int, cost: Any) -> None:
        """Add to the objective. A cost that is affine in random entries counts at its mean."""
        if step not in self.steps:
            raise ValueError(f"step must be in {self.steps}, got {step!r}.")
        self.declared.costs.append((step, cost))

    def substation_mw(self, step: int) -> Any:
        """The expected power drawn from the external grids."""
        return self._expected("substation")[step]

    def losses_mw(self, step: int) -> Any:
        """The expected losses."""
        return self._expected("losses")[step]

    # Hooks into a solve.

    def on_forecast(self, listener: Callable[[Any], None]) -> None:
        """Call ``listener(distribution)`` before each solve, to set parameters from it."""
        self.declared.on_forecast.append(listener)

    def on_update(self, listener: Callable[[State], None]) -> None:
        """Call ``listener(state)`` with the devices' powers, now and at each ``opf.update``."""
        self.declared.on_state.append(listener)

    def declare_safe(self, variables: Iterable[VarData], value: float) -> None:
        """Say that limits are likely to hold with these variables at this value.

        A solve that certifies nothing else tries the point that all parts have declared.
        """
        self.declared.safe_point += [(variable, value) for variable in variables]

    def search_from_safe(self, ways: Ways) -> None:
        """Say where larger values of those variables may hold. Provisional, as the toolkit is."""
        self.declared.ways = ways

    @property
    def has_restated_rows(self) -> bool:
        """Whether some part has called `restate_rows`."""
        return self.declared.row_model is not None

    def after_solve(self, revise: Callable[[], bool]) -> None:
        """Call ``revise()`` at each solution. True says that it changed the model: solve again."""
        self.declared.revisions.append(revise)

    def check(self, find_fault: Callable[[], str]) -> None:
        """Call ``find_fault()`` last. A sentence that it returns makes the dispatch uncertified."""
        self.declared.faults.append(find_fault)

    # Many elements at once. The types are in `jcc_pyomo.opf.toolkit`.

    def monitor(self, quantity: Any, kind: Any) -> GridQuantity:
        """Follow a quantity of the grid, so that `add_side` can limit it.

        `kind` is "voltage", "line_to_line", "unbalance" or "loading".
        """
        self.declared.watches.append(monitored := GridQuantity(quantity, kind))
        return monitored

    def restate_rows(self, make: Callable[[Any], RowModel]) -> None:
        """Let a `RowModel` take the place of the one tangent that all rows on the grid share."""
        if self.declared.row_model is not None:
            raise ValueError("Two parts restate the grid's rows. Put all their devices in one.")
        self.declared.row_model = make

    def declare_curtailment(self, device: int, control: Curtailed) -> None:
        """Tell costs and reactive controls how an sgen's active power is held back."""
        self.declared.curtailed[device] = control

    @property
    def curtailment(self) -> Mapping[int, Curtailed]:
        """The curtailment declared so far, by device."""
        return self.declared.curtailed

    @property
    def set_points(self) -> Sequence[SetPoints]:
        """What the parts so far drive: each has ``devices``, ``power`` and ``signal``."""
        return self.declared.drives

    def driven(self, power: Power) -> set[int]:
        """The devices whose "p", or "q", some part sets."""
        return self.declared.driven(power)

    @property
    def prices_power(self) -> bool:
        """Whether some cost is on the substation's power or on losses."""
        return any(watch.kind in ("substation", "losses") for watch in self.declared.watches)

    def select(self, table: str, elements: Any, energised: bool = True) -> pd.DataFrame:
        """The chosen rows of a device table, by index or name; None is all of them."""
        if table not in self.tables:
            raise ValueError(f"table must be one of {', '.join(self.tables)}, got {table!r}.")
        rows = self.tables[table]
        if elements is not None:
            place = pd.Index(rows.device).get_indexer(self.grid.locate(table, elements))
            rows = rows.iloc[list(dict.fromkeys(place.tolist()))]
        return rows[rows.in_service] if energised else rows

    def declare_random(self, keys: list[tuple[str, Hashable]], devices: np.ndarray) -> None:
        """Make the random vector. The first entries of each step belong to these devices."""
        self.keys = keys
        self.entry[devices] = np.arange(len(devices))
        mean = np.zeros((len(self.steps), len(keys)))
        mean[:, : len(devices)] = self.state.p_mw[:, devices]
        nothing = np.zeros(mean.size)
        self.model.xi = RandomVector(Gaussian(mean.ravel(), FactorCovariance(nothing, nothing)))

    def uncontrolled_mw(self, devices: np.ndarray) -> np.ndarray:
        """The devices' active power before any control: random entries, or else parameters."""
        xi, width = self.model.xi, len(self.keys)
        columns = [
            [xi[t * width + entry] for t in self.steps] if entry >= 0 else self._given(device)
            for device, entry in zip(devices.tolist(), self.entry[devices].tolist(), strict=True)
        ]
        return table(zip(*columns, strict=True))

    def variables(
        self, block: Any, name: str, labels: Sequence[Any], **settings: Any
    ) -> np.ndarray:
        """Add a variable by step and label to the block, and return it as a table."""
        return self._cells(block, name, labels, pyo.Var, settings)

    def parameters(
        self, block: Any, name: str, labels: Sequence[Any], value: float = 0.0
    ) -> np.ndarray:
        """Add a mutable parameter by step and label to the block, and return it as a table."""
        settings = {"initialize": value, "mutable": True, "within": pyo.Reals}
        return self._cells(block, name, labels, pyo.Param, settings)

    def add_drive(self, devices: np.ndarray, power: Power, signal: Recourse) -> None:
        """Let a signal set the devices' active or reactive power."""
        if taken := self.declared.driven(power).intersection(devices.tolist()):
            names = [
                f"{name} {label}"
                for name, rows in self.tables.items()
                for label in rows.index[rows.device.isin(taken)]
            ]
            raise ValueError(
                f"Two parts set {power} of {inputs.listed(names)}. Give each part its own devices."
            )
        self.declared.drives.append(SetPoints(devices, power, signal))

    def add_side(
        self,
        group: str,
        kind: str,
        elements: Sequence[Hashable],
        source: GridQuantity | Recourse,
        sign: float,
        limit: np.ndarray,
    ) -> None:
        """Add an upper (sign 1) or lower (sign -1) limit for each element where it is finite."""
        if not isinstance(group, str) or not group.isidentifier():
            raise ValueError(f"group must be a name such as 'thermal', got {group!r}.")
        members = np.flatnonzero(sign * limit < np.inf)
        if len(members):
            kept = [elements[i] for i in members.tolist()]
            self.declared.sides.append(
                LimitRows(group, kind, kept, source, members, sign, limit[members])
            )

    def withdraw(self, source: Recourse | None) -> None:
        """Take back all limits on a source, to declare others in their place."""
        self.declared.sides[:] = [side for side in self.declared.sides if side.source is not source]

    def _cells(self, block: Any, name: str, labels: Any, kind: Any, settings: Any) -> np.ndarray:
        component = kind(self.steps, list(labels), **settings)
        block.add_component(name, component)
        return table([component[t, label] for label in labels] for t in self.steps)

    def _signal(self, name: str, values: Any) -> Recourse:
        return affine_recourse(name, self._by_step(name, values), self.model.xi)

    def _by_step(self, name: str, values: Any) -> np.ndarray:
        if isinstance(values, pyo.Component) and values.is_indexed():
            values = list(values.values())
        elif not isinstance(values, Sequence | np.ndarray):
            values = [values] * len(self.steps)
        if len(values) != len(self.steps):
            raise ValueError(
                f"{name} must have one value for each of the {len(self.steps)} steps, "
                f"got {len(values)}."
            )
        return table([value] for value in values)

    def _expected(self, kind: Any) -> Any:
        network = self.model.network
        if network.component(f"{kind}_mw") is None:
            network.add_component(f"{kind}_mw", pyo.Expression(self.steps))
            self.monitor(getattr(self.grid, kind)(), kind)
        return network.component(f"{kind}_mw")

    def _given(self, device: int) -> list[Any]:
        if device not in self._certain:
            cells = self.parameters(self.model.network, f"given_mw_{device}", [device])
            self.declared.on_state.append(lambda state: write(cells, state.p_mw[:, device]))
            self._certain[device] = list(cells.flat)
        return self._certain[device]

    @cached_property
    def _means(self) -> dict[int, Any]:
        xi = self.model.xi
        start = dict(enumerate(xi.distribution.mean.tolist()))
        forecast = pyo.Param(range(len(xi)), initialize=start, mutable=True, within=pyo.Reals)
        self.model.forecast = forecast
        cells = table([forecast.values()])
        self.declared.on_forecast.append(lambda law: write(cells, law.mean))
        return {id(xi[j]): forecast[j] for j in xi}
