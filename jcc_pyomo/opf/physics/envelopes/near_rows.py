"""Which rows come near their limits under some envelopes, and their tangents at their corners."""

from __future__ import annotations

import numpy as np

from jcc_pyomo.opf.physics.envelopes.corners import (
    NEAR,
    Corner,
    CornerSearch,
    corners_of,
    small_moves,
)
from jcc_pyomo.opf.physics.envelopes.sectors import UnusedTangent, limit_slopes
from jcc_pyomo.opf.physics.envelopes.use_flows import Injections

#: The most by which other taps than those at full use are taken to change a voltage.
_TAP_RANGE = 0.1


class NearRows:
    """Only rows that may bind are searched. The others cost one power flow at each full use.

    A row is far if it holds with twice what its slopes add: in the use, and in the other devices
    at `NEAR` standard deviations.

    Attributes
    ----------
    limits : array of shape (2, customers)
        The export and import limits that were searched.
    row_excess, row_remainder, by_limit : arrays by row
        Its excess at the mean, the part of that which only slopes gave, and its `limit_slopes`.
    index, sectors, rows
        The near rows.
    corner, by_use, by_other : arrays by near row
        Its corner's number, and its slopes there.
    imports : bool array of shape (corners, customers)
    solvable : bool
        Whether the power flow has a solution at every corner that was tried.
    """

    def __init__(self, unused: UnusedTangent, limits: np.ndarray) -> None:
        self.unused, self.flows, self.limits = unused, unused.flows, limits
        self._moves, rows = small_moves(limits), unused.rows
        nobody = np.zeros(limits.shape[1], dtype=bool)
        full = [Corner.solved(self.flows, imports, limits) for imports in (nobody, ~nobody)]
        self._estimate_rows(full)
        # The slopes along a current's sector miss what the use adds across it.
        room = self._room() - rows.is_current * rows.bound / 2
        chosen = np.flatnonzero(room <= max(room.min(), 0))
        search = CornerSearch(
            self.flows, rows.take(chosen), unused.sectors.take(chosen), full, limits
        )
        self.solvable = all(corner.reached for corner in search.corners)
        self.row_excess[chosen], self.row_remainder[chosen] = search.excess, search.remainder
        self.by_limit[chosen] = limit_slopes(search.by_use)

        room = self._room()[chosen]
        near = np.flatnonzero(room <= max(room.min(), 0))
        self.index = chosen[near]
        self.sectors, self.rows = unused.sectors.take(self.index), rows.take(self.index)
        self._linearize(search, near)

    def serve(self, limits: np.ndarray) -> bool:
        """Whether these limits are close enough to have the same corners."""
        return self.solvable and bool((np.abs(limits - self.limits) <= self._moves).all())

    def remainder(self, limits: np.ndarray) -> np.ndarray:
        """By row, what its slopes say that the worst use adds to its corner."""
        way = corners_of(self.by_use > 0, limits) - corners_of(self.imports[self.corner], limits)
        at_worst = self._phasor + (self._slopes * way).sum(axis=1)
        projection = self.sectors.projection
        return np.maximum(projection(at_worst) - projection(self._phasor), 0)

    def excess(self, uses: np.ndarray, injections: Injections) -> tuple[np.ndarray, np.ndarray]:
        """Under AC power flow with a use for each draw, the rows' excess and the taps."""
        values, positions = self.flows.values(self.rows, uses, injections)
        values *= self.sectors.sign
        if len(currents := np.flatnonzero(self.rows.is_current)):
            # A flow gives a current's magnitude, and the tangent says which way it points.
            phasor = self._without_use[currents] + uses @ self._slopes[currents].T
            phasor += self.flows.deviations(injections) @ self._other_slopes[currents].T
            size = np.maximum(np.abs(phasor), np.finfo(float).tiny)
            values[:, currents] *= self.sectors.take(currents).projection(phasor) / size
        return values - self.sectors.bound, positions

    def _estimate_rows(self, full: list[Corner]) -> None:
        """Each row at the worse of full export and full import, and from there by its slopes."""
        unused, rows = self.unused, self.unused.rows
        phasors = np.array([corner.grid.phasor(rows.quantities)[rows.column] for corner in full])
        values, self.by_limit = unused.sectors.projection(phasors), limit_slopes(unused.by_use)
        at_full = np.array([corner.use for corner in full]) @ unused.by_use.T
        self.row_remainder = self.by_limit @ self.limits.ravel() - values.argmax(0).choose(at_full)
        self.row_excess = values.max(axis=0) + self.row_remainder - rows.bound

    def _room(self) -> np.ndarray:
        """By row, what is left of its margin if it is far."""
        unsure = self.row_remainder + 2 * NEAR * self.unused.sectors.std
        if len(self.flows.unused.state.positions):
            # A tap changes a current by its share, and adds that share to an unbalance.
            rows = self.unused.rows
            unsure += _TAP_RANGE * np.where(rows.kind == "unbalance", 100, np.abs(rows.bound))
        return -(self.row_excess + unsure + self.by_limit @ self._moves.ravel())

    def _linearize(self, search: CornerSearch, near: np.ndarray) -> None:
        kept, self.corner = np.unique(search.corner[near], return_inverse=True)
        corners = [search.corners[number] for number in kept]
        self.imports = np.array([corner.imports for corner in corners])
        self._phasor, self._slopes = search.phasor[near], search.slopes[near]
        uses = np.array([corner.use for corner in corners])[self.corner]
        self._without_use = self._phasor - (self._slopes * uses).sum(axis=1)
        self._other_slopes = np.zeros((len(near), self.unused.by_other.shape[1]), complex)
        for number, corner in enumerate(corners):
            own = self.corner == number
            self._other_slopes[own] = self.flows.other_slopes(corner.grid, self.rows)[own]
        self.by_use = search.by_use[near]
        self.by_other = (search.direction[near, None].conj() * self._other_slopes).real.copy()
