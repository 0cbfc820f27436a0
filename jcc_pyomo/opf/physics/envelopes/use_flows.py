"""The grid's rows under AC power flow, with the customers at any use and all else as drawn."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from jcc_networks import Grid, NotConverged
from jcc_networks.quantities import Phasors
from jcc_pyomo import deadline
from jcc_pyomo.opf.model.indexing import Indexing
from jcc_pyomo.opf.model.recourse import State

_SOURCE_STEP = 1e-4
#: Numbers in one array of power flows by rows.
_CHUNK = 500_000


@dataclass(frozen=True, eq=False)
class Arrays:
    """Arrays with the same first axis."""

    def take(self, some: np.ndarray | slice) -> Self:
        return type(self)(*(getattr(self, each.name)[some] for each in fields(self)))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


@dataclass(frozen=True, eq=False)
class Injections(Arrays):
    """Draws of the driven set points, shape (n, set points), and of the factor on the source."""

    set_points: np.ndarray
    source: np.ndarray


@dataclass(frozen=True, eq=False)
class GridRows:
    """The rows ``sign * values[column] <= bound``, on the quantities' values side by side."""

    quantities: Sequence[Phasors]
    column: np.ndarray
    kind: np.ndarray
    sign: np.ndarray
    bound: np.ndarray

    @classmethod
    def of(cls, indexing: Indexing) -> GridRows:
        """All rows of a problem."""
        column, sign, limit = (
            np.concatenate([getattr(group, name) for group in indexing.groups.values()])
            for name in ("column", "sign", "limit")
        )
        kind = indexing.kinds[column]
        return cls(indexing.quantities, column, kind, sign, sign * limit)

    def take(self, rows: np.ndarray) -> GridRows:
        """Some rows, with only the values that they need."""
        needed, column = np.unique(self.column[rows], return_inverse=True)
        parts, first = [], 0
        for quantity in self.quantities:
            if len(own := needed[(needed >= first) & (needed < first + len(quantity))]):
                parts.append(quantity[own - first])
            first += len(quantity)
        return GridRows(parts, column, self.kind[rows], self.sign[rows], self.bound[rows])

    @cached_property
    def is_current(self) -> np.ndarray:
        return self.kind == "loading"


@dataclass(frozen=True, eq=False)
class UseFlows:
    """The power flows of one forecast, which do not depend on the limits.

    Attributes
    ----------
    use : int array
        The columns of the customers' active power among the set points.
    injections : callable
        From draws of the random vector to `Injections`.
    probes : Injections
        The mean, then draws with twice the usual deviation from it.
    """

    indexing: Indexing
    state: State
    use: np.ndarray
    uncertain_source: bool
    injections: Callable[[np.ndarray], Injections]
    probes: Injections

    @cached_property
    def others(self) -> np.ndarray:
        """The columns of all other set points."""
        return np.delete(np.arange(len(self.indexing.devices)), self.use)

    @cached_property
    def mean(self) -> Injections:
        return self.probes.take(slice(1))

    @cached_property
    def unused(self) -> Grid:
        """The grid at the mean with the customers at zero, from which all draws are solved."""
        try:
            return self.solved(np.zeros(len(self.use)))
        except NotConverged:
            raise NotConverged(
                "The power flow has no solution at the mean, even with the customers at zero. "
                "Check that the distribution is in MW."
            ) from None

    def solved(self, use: np.ndarray) -> Grid:
        """The grid at the mean and one use. Raises `NotConverged`."""
        deadline.check()
        set_points = self.mean.set_points.copy()
        set_points[0, self.use] = use
        state = self.indexing.with_set_points(self.state, set_points)
        return self._at(state.p_mw[0], state.q_mvar[0], self.mean.source[0])

    def _at(self, p_mw: np.ndarray, q_mvar: np.ndarray, source: float) -> Grid:
        # Controls that hunt at the mean still give a tangent. In a draw, they are a violation.
        return self.indexing.grid.at(
            np.arange(len(p_mw)), p_mw, q_mvar, source_scaling=float(source), allow_hunting=True
        )

    def use_slopes(self, grid: Grid, rows: GridRows) -> np.ndarray:
        """The complex slopes of the rows' phasors in the customers' demand."""
        devices = self.indexing.devices[self.use]
        return grid.phasor_sensitivity(rows.quantities, devices)[rows.column]

    def other_slopes(self, grid: Grid, rows: GridRows) -> np.ndarray:
        """The same in the other set points, and last in the source."""
        devices, reactive = self.indexing.devices[self.others], self.indexing.reactive[self.others]
        quantities, phasor = rows.quantities, grid.phasor(rows.quantities)
        slopes = np.zeros((len(phasor), len(devices) + 1), complex)
        if len(columns := np.flatnonzero(~reactive)):
            slopes[:, columns] = grid.phasor_sensitivity(quantities, devices[columns], "p")
        if len(columns := np.flatnonzero(reactive)):
            slopes[:, columns] = grid.phasor_sensitivity(quantities, devices[columns], "q")
        for step in (_SOURCE_STEP, -_SOURCE_STEP) if self.uncertain_source else ():
            moved = self._at(grid.p_mw, grid.q_mvar, self.mean.source[0] + step)
            slopes[:, -1] = (moved.phasor(quantities) - phasor) / step
            if np.array_equal(moved.state.positions, grid.state.positions):  # A step is no slope.
                break
        return slopes[rows.column]

    def terms(self, injections: Injections) -> np.ndarray:
        """What `other_slopes` multiply, shape (n, others + 1)."""
        return np.column_stack([injections.set_points[:, self.others], injections.source])

    def deviations(self, injections: Injections) -> np.ndarray:
        """The `terms` less their mean."""
        return self.terms(injections) - self.terms(self.mean)

    def values(
        self, rows: GridRows, uses: np.ndarray, injections: Injections
    ) -> tuple[np.ndarray, np.ndarray]:
        """With a use for each draw, the rows' values and the taps. NaN where a flow fails."""
        deadline.check()
        indexing, grid, set_points = self.indexing, self.unused, injections.set_points.copy()
        set_points[:, self.use] = uses
        p, q = (np.tile(mw[indexing.driven], (len(uses), 1)) for mw in (grid.p_mw, grid.q_mvar))
        p[:, indexing.place[~indexing.reactive]] = set_points[:, ~indexing.reactive]
        q[:, indexing.place[indexing.reactive]] = set_points[:, indexing.reactive]
        source = injections.source if self.uncertain_source else None
        flows = grid.solve_draws(rows.quantities, indexing.driven, p, q, source_scaling=source)
        return flows.values[:, rows.column], flows.positions


def pairs(wanted: np.ndarray, rows: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The places (draw, use) of a mask, in chunks whose flows of so many rows fit in memory."""
    (draws, uses), size = np.nonzero(wanted), _CHUNK // max(rows, 1) + 1
    for first in range(0, len(draws), size):
        yield draws[first : first + size], uses[first : first + size]
