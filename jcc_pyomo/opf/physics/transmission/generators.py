"""Generators that follow a schedule, and share their island's forecast error between them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from jcc_networks.transmission.generating_units import CONVERTERS, named, unit_notes
from jcc_pyomo.opf.physics.transmission.dc_lines import DCLines
from jcc_pyomo.opf.physics.transmission.expected_cost import ExpectedCost
from jcc_pyomo.opf.toolkit import DEFAULT_GROUP, Builder, inputs, read, stages, write

#: A participation factor below this is a solver's rounding of 0, and the certificate takes it so.
_ROUNDING = 1e-7

#: One number for all units, a sequence in their order, or a mapping by name or (table, element).
ByUnit: TypeAlias = float | Sequence[float] | np.ndarray | Mapping | pd.Series | None


@dataclass(frozen=True, kw_only=True)
class Generators:
    """Each unit gives ``p_mw - participation * (the excess of its island's uncertain injections)``.

    The units are the net's gens, ext_grids, and controllable sgens, loads and storages, but for
    those that are uncertain or that another part drives. A unit that draws power has a negative
    ``p_mw``. Limits and costs come from the net. Dc lines are scheduled with the units, and take no
    part of the error.

    The block has the variables ``p_mw`` and ``participation`` by [step, table, element]. The rows
    are "p_max" and "p_min", for a storage "energy_min" and "energy_max", and over a horizon
    "ramp_up" and "ramp_down".

    Parameters
    ----------
    participation : "capacity", mapping or sequence by unit, optional
        None optimises the factors. "capacity" is in proportion to each unit's range. A mapping is
        by (table, element) or name; units that it leaves out take no part. The factors of each
        island add up to 1.
    reserve_price : float, mapping or sequence by unit
        The cost of holding one MW for one hour, upward or downward.
    ramp_mw_per_hour : float, mapping or sequence by unit, optional
        By default the column of that name in the net, where there is one.
    group : str
        The limits of one group share one epsilon.

    Examples
    --------
    >>> units = Generators(participation={("gen", 0): 0.7, ("ext_grid", 0): 0.3}, reserve_price=4)
    """

    name: ClassVar[str] = "generators"
    stage: ClassVar[int] = stages.NETWORK

    participation: ByUnit | str = None
    reserve_price: ByUnit = 0.0
    ramp_mw_per_hour: ByUnit = None
    group: str = DEFAULT_GROUP

    def build(self, block: pyo.Block, builder: Builder) -> None:
        """Add the schedule, the participation factors and the expected cost."""
        block.fleet = Fleet(block, builder, self)


class Fleet:
    """The variables of one `Generators` block, as tables by step and unit.

    Attributes
    ----------
    units : DataFrame
    island : int array by unit
    responsive : int array
        The units whose participation factor can be above 0.
    """

    def __init__(self, block: pyo.Block, builder: Builder, settings: Generators) -> None:
        self.group, self.step_hours = settings.group, builder.step_hours
        units = builder.grid.units
        self.units = units = units[~units.device.isin(builder.driven("p"))]
        builder.declared.notes += unit_notes(builder.grid.net, units)
        self.island, islands = units.island.to_numpy(), range(len(builder.grid.references))
        self._members = 1.0 * np.equal.outer(self.island, islands)
        self.labels = units.index.tolist()
        self._low, self._high = units.min_p_mw.to_numpy(), units.max_p_mw.to_numpy()
        self.converter = units.index.get_level_values(0).isin(CONVERTERS)
        able = (self._high > self._low) & ~self.converter
        if len(stuck := np.setdiff1d(islands, self.island[able])):
            buses = builder.grid.buses
            where = inputs.listed(buses.index[builder.grid.island[buses.node] == stuck[0]].tolist())
            raise ValueError(
                f"No unit can change its power in the island of bus {where}, so nothing can "
                "balance an error there. Give a gen or ext_grid a max_p_mw above its min_p_mw."
            )
        self.given = self._given_participation(settings.participation, able)
        self.responsive = np.flatnonzero(able if self.given is None else self.given)
        self.ramp_mw = builder.step_hours * self._by_unit(
            "ramp_mw_per_hour", settings.ramp_mw_per_hour, units.ramp_mw_per_hour.to_numpy()
        )
        self.p_mw = builder.variables(block, "p_mw", self.labels)
        for cells, low, high in zip(self.p_mw.T, self._low, self._high, strict=True):
            for variable in cells:
                variable.bounds = float(low), float(high)
        self.participation = builder.variables(
            block, "participation", self.labels, bounds=(0, None)
        )
        sharing = [self.responsive[self.island[self.responsive] == k] for k in islands]
        self._whole = block.whole_error = pyo.Constraint(
            builder.steps, islands, rule=lambda _, t, k: sum(self.participation[t, sharing[k]]) == 1
        )
        self._idle = np.setdiff1d(np.arange(len(units)), self.responsive)
        for variable in self.participation[:, self._idle].flat:
            variable.fix(0.0)
        self.fix_participation(self.given)
        if self.converter.any():
            DCLines(block, builder, units, self.p_mw)
        prices = self._by_unit("reserve_price", settings.reserve_price, np.zeros(len(units)))
        if not np.isfinite(prices).all():
            raise ValueError("reserve_price must be finite. Give such a unit a participation of 0.")
        priced = units.assign(reserve_price=prices)
        self.cost = ExpectedCost(
            block, builder, priced, self.p_mw, self.participation, set(self.responsive)
        )

    def fix_participation(self, factors: np.ndarray | None) -> None:
        """Fix the factors, or with None let the solver choose them."""
        cells = self.participation[:, self.responsive]
        if factors is not None:
            write(cells, np.broadcast_to(factors, self.participation.shape)[:, self.responsive])
        for variable in cells.flat:
            variable.fixed = factors is not None
        (self._whole.activate if factors is None else self._whole.deactivate)()

    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        """The schedule and the participation factors in the model, without a solver's rounding."""
        factors = read(self.participation)
        factors[factors < _ROUNDING] = 0
        p_mw = np.clip(read(self.p_mw), self._low, self._high)
        return p_mw, factors / self._island_sums(factors)

    def _island_sums(self, values: np.ndarray) -> np.ndarray:
        """For each unit, the sum over the units of its island, along the last axis."""
        return (values @ self._members)[..., self.island]

    def _given_participation(self, given: ByUnit | str, able: np.ndarray) -> np.ndarray | None:
        if given is None:
            return None
        if isinstance(given, str):
            sizes = np.where(able, self._high - self._low, 0.0)
            if given != "capacity":
                raise ValueError(f"participation must be 'capacity' or numbers, got {given!r}.")
            if np.isinf(sizes).any():
                unlimited = named(self.units.index[np.isinf(sizes)])
                raise ValueError(f"participation='capacity' needs limits on p_mw for {unlimited}.")
            return sizes / self._island_sums(sizes)
        factors = self._by_unit("participation", given, np.zeros(len(able)))
        sums = self._island_sums(factors)
        if len(wrong := np.flatnonzero(~(np.abs(sums - 1) <= 1e-6))):
            island = named(self.units.index[self.island == self.island[wrong[0]]])
            raise ValueError(
                f"participation must add up to 1 in each island, got {sums[wrong[0]]:g} "
                f"for {island}."
            )
        if (stuck := (factors > 0) & ~able).any():
            fixed = named(self.units.index[stuck])
            raise ValueError(f"participation must be 0 for {fixed}, whose power is fixed.")
        return factors / sums

    def _by_unit(self, name: str, given: ByUnit, default: np.ndarray) -> np.ndarray:
        """A number for each unit. A mapping may leave units out, which keep their default."""
        if given is None:
            return default
        units, values = self.units[~self.converter], default.copy()
        aliases = list(zip(units.index, units["name"], strict=True))
        if isinstance(given, Mapping | pd.Series):
            known = {alias for pair in aliases for alias in pair}
            if unknown := [key for key in given.keys() if key not in known]:  # noqa: SIM118
                raise ValueError(
                    f"{name} names {inputs.listed(unknown)}, which is no unit in service. Use a "
                    f"name, or a label such as {aliases[0][0]}."
                )
            rest = zip(aliases, default[~self.converter], strict=True)
            given = {label: x for (label, text), x in rest if text not in given} | dict(
                given.items()
            )
        values[~self.converter] = inputs.by_element(name, given, aliases, finite=False)
        if values.min() < 0:
            raise ValueError(f"{name} must be 0 or more, got {values.min():g}.")
        return values
