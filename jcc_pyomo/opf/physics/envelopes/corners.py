"""The search for each row's worst corner of the envelopes, with all else at its mean.

It solves the power flow at a corner, takes the slopes there, and goes on to the corner that they
point to. A row keeps the solved corner at which it is worst. What its slopes there say that
another corner would add is its remainder.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np

from jcc_networks import Grid, NotConverged
from jcc_pyomo.opf.physics.envelopes.sectors import Sectors, limit_slopes
from jcc_pyomo.opf.physics.envelopes.use_flows import GridRows, UseFlows

#: A row is near its limit within this many standard deviations.
NEAR = 4.0
#: What is not worth a power flow: a share of a row's standard deviation, and of its limit for a
#: row that has none. The error of a remainder is a small part of that again.
_SMALL, _SMALL_OF_LIMIT = 0.1, 1e-4
#: Rows near each other share corners, so more are asked for only far from a solution.
_MOST_CORNERS = 48
#: Limits that move by less than this share keep their corners, and the slopes there.
_SMALL_MOVE = 0.05


def negligible(sectors: Sectors) -> np.ndarray:
    """By row, a change that hardly moves its risk."""
    return np.maximum(_SMALL * sectors.std, _SMALL_OF_LIMIT * np.abs(sectors.bound))


def corners_of(imports: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The net demands with these customers at their import limit, and the rest exporting."""
    return np.where(imports, limits[1], -limits[0])


def small_moves(limits: np.ndarray) -> np.ndarray:
    """How far each limit may move with the same corners. A small one goes by the mean."""
    return _SMALL_MOVE * np.maximum(limits, limits.mean())


class Corner(NamedTuple):
    """The grid at a corner, or on the way there if the power flow has no solution at the end."""

    imports: np.ndarray
    use: np.ndarray
    grid: Grid
    reached: bool

    @classmethod
    def solved(cls, flows: UseFlows, imports: np.ndarray, limits: np.ndarray) -> Corner:
        """The corner at which these customers import, and the others export."""
        whole = use = corners_of(imports, limits)
        while use.any():
            with suppress(NotConverged):
                return cls(imports, use, flows.solved(use), use is whole)
            use = use / 2
        return cls(imports, use, flows.unused, use is whole)


class CornerSearch:
    """The worst corners of some rows, starting from the `first` ones.

    Attributes
    ----------
    corners : list of Corner
    corner, phasor, slopes, direction : arrays by row
        Its corner's number, and there its phasor, the complex slopes of that in the use, and the
        direction in which it will point at the worst use.
    remainder : array by row
    """

    def __init__(
        self,
        flows: UseFlows,
        rows: GridRows,
        sectors: Sectors,
        first: list[Corner],
        limits: np.ndarray,
    ) -> None:
        self._flows, self._rows, self._sectors, self._limits = flows, rows, sectors, limits
        size, customers = len(sectors.bound), limits.shape[1]
        self.corners: list[Corner] = []
        self.corner, self.slopes = np.zeros(size, int), np.zeros((size, customers), complex)
        self.phasor, self.direction = np.zeros((2, size), complex)
        self._value, self.remainder = np.full(size, -np.inf), np.zeros(size)
        #: The corners whose neighbours were solved, and the neighbours that proved worse.
        self._surrounded, self._worse = set[int](), list[np.ndarray]()
        for corner in first:
            self._visit(corner)
        while len(self.corners) < _MOST_CORNERS and (imports := self._next()) is not None:
            self._visit(Corner.solved(flows, imports, limits))

    @property
    def by_use(self) -> np.ndarray:
        """The real slopes in the use."""
        return (self.direction.conj()[:, None] * self.slopes).real

    @property
    def excess(self) -> np.ndarray:
        """By row, the excess over its limit at its corner, with its remainder."""
        return self._value + self.remainder - self._sectors.bound

    def _next(self) -> np.ndarray | None:
        """The new corner whose remainder is largest against its row's distance from the limit."""
        sectors, by_use = self._sectors, self.by_use
        reach = NEAR * sectors.std + limit_slopes(by_use) @ small_moves(self._limits).ravel()
        distance = np.abs(self.excess) - reach
        urgency = self.remainder / np.maximum(distance, negligible(sectors))
        order = np.argsort(-urgency)[: np.count_nonzero(urgency > 1)]
        known = {corners_of(corner.imports, self._limits).tobytes() for corner in self.corners}
        for imports in chain(by_use[order] > 0, self._worse_neighbours(distance < 0)):
            if corners_of(imports, self._limits).tobytes() not in known:
                return imports
        return None

    def _worse_neighbours(self, near: np.ndarray) -> Iterator[np.ndarray]:
        """Corners that differ by one customer from that of a `near` row, and are worse for it.

        A slope can change its sign between a customer's ends, as where an inverter's curve bends.
        """
        sectors, mean = self._sectors, self._flows.mean
        for number in sorted(set(self.corner[near].tolist()) - self._surrounded):
            self._surrounded.add(number)
            corner, own = self.corners[number], near & (self.corner == number)
            imports = corner.imports ^ np.eye(len(corner.use), dtype=bool)
            uses, draws = corners_of(imports, self._limits), mean.take(np.zeros(len(imports), int))
            values, taps = self._flows.values(self._rows, uses, draws)
            here = np.where(self._rows.is_current, np.abs(self.phasor), self._value)
            gain = sectors.sign * values - here - self.remainder
            gain[(taps != corner.grid.state.positions).any(axis=1)] = 0
            is_worse = own & (gain.max(axis=0) > negligible(sectors))
            self._worse += list(imports[np.unique(gain.argmax(axis=0)[is_worse])])
        yield from self._worse

    def _visit(self, corner: Corner) -> None:
        """Let each row that is worse at this corner than at its own take it."""
        sectors, rows = self._sectors, self._rows
        phasor = corner.grid.phasor(rows.quantities)[rows.column]
        slopes, at_worst = self._flows.use_slopes(corner.grid, rows), phasor
        for _ in range(2):  # The worst corner turns the phasor, and that may change the corner.
            imports = (sectors.direction(at_worst).conj()[:, None] * slopes).real > 0
            way = corners_of(imports, self._limits) - corner.use
            at_worst = phasor + (slopes * way).sum(axis=1)
        value = sectors.projection(phasor)
        remainder = np.maximum(sectors.projection(at_worst) - value, 0)
        self.corners.append(corner)
        # A remainder holds the taps still, so a corner with other taps must gain more than that.
        taps = corner.grid.state.positions
        same_taps = np.array([np.array_equal(c.grid.state.positions, taps) for c in self.corners])
        doubt = np.where(same_taps[self.corner], 0, remainder - self.remainder)
        worse = value - doubt > self._value
        self.corner[worse], self.phasor[worse] = len(self.corners) - 1, phasor[worse]
        self._value[worse], self.remainder[worse] = value[worse], remainder[worse]
        self.slopes[worse] = slopes[worse]
        self.direction[worse] = sectors.direction(at_worst)[worse]
