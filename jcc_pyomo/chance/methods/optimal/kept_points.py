"""Rows held at all but some points, for a search that tries many such sets in turn."""

from __future__ import annotations

import numpy as np

from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.engine.row_generation import BATCH, ConstraintPart, Enforcement
from jcc_pyomo.chance.methods.sampled_rows import SampledRows, largest, pair_forces
from jcc_solvers import Extension


class PairPool(SampledRows):
    """The pairs of a row and a point that any of the sets has needed."""

    def __init__(self, problem: ChanceProblem, number: int, points: np.ndarray) -> None:
        super().__init__(problem, number, points)
        self.problem, self.number = problem, number
        self._written: Extension | None = None

    def extension(self) -> Extension:
        if self._written is None or len(self._written.upper) != len(self.row):
            self._written = super().extension()
        return self._written

    def add_nearest(self, w: np.ndarray, kept: np.ndarray, *, always: bool = False) -> bool:
        """If w violates a kept point, generate the nearest pairs by row and by point; say if so."""
        n, columns = len(self.rows), np.flatnonzero(kept)
        worst_point, by_row = np.zeros(n, dtype=int), np.zeros(n)
        worst_row, by_point = np.zeros(len(kept), dtype=int), np.full(len(kept), -np.inf)
        for part, excess in self.excesses(w):
            excess[:, ~kept] = -np.inf
            if always or excess.max() > 0:
                worst_point[part], by_row[part] = excess.argmax(axis=1), excess.max(axis=1)
                deeper = excess.max(axis=0) > by_point
                worst_row[deeper] = part[excess.argmax(axis=0)[deeper]]
                by_point = np.maximum(by_point, excess.max(axis=0))
        index = self.deepest(by_row)
        if not (len(index) or always):
            return False
        if len(known := index[self.has(index, worst_point[index])]) and not always:
            self.back_off(known, by_row[known])
            self._written = None
        nearest = columns[largest(by_point[columns], BATCH)]
        self.add(np.append(index, worst_row[nearest]), np.append(worst_point[index], nearest))
        return True


class KeptPoints:
    """The `RowGenerator` that holds every row at the points in `kept`."""

    def __init__(self, pool: PairPool, kept: np.ndarray) -> None:
        self._pool, self._kept = pool, kept
        self._pairs, self._given = np.zeros(0, dtype=int), pool.extension()

    def extension(self) -> Extension:
        whole = self._pool.extension()
        self._pairs = np.flatnonzero(self._kept[self._pool.sample])
        self._given = Extension(whole.matrix[self._pairs], whole.upper[self._pairs])
        return self._given

    def refine(self, w: np.ndarray, aux: np.ndarray) -> bool:
        return self._pool.add_nearest(w, self._kept)

    def widen(self) -> bool:
        first = np.flatnonzero(self._kept)[:1]
        return self._pool.add(np.arange(len(self._pool.rows))[:, None], first)

    def held(self, share: ConstraintPart) -> Enforcement:
        n, row = len(self._pool.rows), self._pool.row[self._pairs]
        binding = np.bincount(row, pair_forces(self._given, share), n) > 0
        return Enforcement(np.bincount(row, minlength=n) > 0, binding, complete=self._complete)

    def point_forces(self, share: ConstraintPart) -> np.ndarray:
        """The shadow price of each point at the last solution."""
        sample = self._pool.sample[self._pairs]
        return np.bincount(sample, pair_forces(self._given, share), len(self._kept))

    def _complete(self) -> Extension:
        pool = self._pool
        return SampledRows(pool.problem, pool.number, pool.points[self._kept]).complete()
