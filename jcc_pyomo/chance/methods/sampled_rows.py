"""Rows held at samples of the random vector: what the sample-based methods share.

Few of the (row, sample) pairs ever bind, so a pair reaches the solver only once a solution has
violated it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jcc_pyomo import deadline
from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.distributions import Discrete
from jcc_pyomo.chance.engine.chance_problem import TUNING, ChanceProblem
from jcc_pyomo.chance.engine.row_generation import (
    AT_LIMIT,
    BATCH,
    ConstraintPart,
    Enforcement,
    Point,
)
from jcc_pyomo.chance.matrices import Matrix, scale_rows
from jcc_pyomo.risk.sampling import CHUNK_ENTRIES
from jcc_solvers import Extension

#: The most numbers that one constraint's samples may hold: 0.8 GB.
_MAX_ENTRIES = 10**8
#: The samples added at once for a row whose worst sample depends on the solution.
_FEW = 8


def draw(problem: ChanceProblem, number: int, n: int) -> np.ndarray:
    """At most n independent samples for one constraint, none of them held out."""
    rows = problem.constraints[number]
    if rows.law.knowledge != "samples" and n * rows.law.dimension > _MAX_ENTRIES:
        raise ValueError(
            f"{rows.name} would take {n:,} samples of {rows.law.dimension} entries, which is more "
            "than memory should hold. Set samples= lower, raise epsilon, or use optimal."
        )
    return rows.law.tuning_sample(n, problem.sampling(number, TUNING).rng())


def draw_or_list(problem: ChanceProblem, number: int, n: int | None, default: int) -> np.ndarray:
    """`draw`; but unless n is given, the equally likely points of a `Discrete` themselves."""
    law = problem.constraints[number].law
    if n is None and isinstance(law, Discrete) and law.equally_likely:
        return law.points
    return draw(problem, number, n or default)


def fixed_weights(problem: ChanceProblem, number: int) -> np.ndarray:
    """One constraint's weights, with 1 for each that depends on a variable."""
    start = problem.weights_of(number, problem.program.start_outputs())
    return np.where(problem.constraints[number].varying, 1.0, start)


def largest(values: np.ndarray, count: int) -> np.ndarray:
    """The positions of the `count` largest values along the last axis, in no order."""
    count = min(count, values.shape[-1])
    if count == 1:
        return values.argmax(axis=-1)[..., None]
    return np.argpartition(-values, max(count - 1, 0), axis=-1)[..., :count]


def pair_forces(given: Extension, share: ConstraintPart, n: int | None = None) -> np.ndarray:
    """The shadow price of each of the first n rows that binds, or 1 without duals; else 0."""
    tight = (given.upper - given.matrix @ np.concatenate([share.w, share.aux]))[:n] <= AT_LIMIT
    if share.row_duals is None:
        return 1.0 * tight
    force = share.row_duals[:n]
    return force * (tight & share.is_felt(force))


class SampledRows:
    """The restriction that holds every row at every one of `points`.

    Attributes
    ----------
    scale : ndarray
        Each row's standard deviation. Where that depends on variables, the root sum of squares of
        its random terms' standard deviations, with each such coefficient at 1.
    row, sample : ndarray
        The pairs generated so far.
    """

    def __init__(self, problem: ChanceProblem, number: int, points: np.ndarray) -> None:
        self.rows: Rows = problem.constraints[number]
        self.points, self.anchor = points, fixed_weights(problem, number)
        rows, c = self.rows, self.rows.coefficients
        variances = self.anchor[: len(c.column)] ** 2 * c.variances(rows.law.covariance)
        self.scale = np.where(
            rows.variance_varies, np.sqrt(c.squared @ variances), rows.values(self.anchor).std
        )
        self.unit = np.where(self.scale > 0, self.scale, np.minimum(c.size, 1.0))
        self.row, self.sample = np.zeros(0, dtype=int), np.zeros(0, dtype=int)
        self._deviations = points - rows.law.mean
        self._backoff = np.zeros(len(rows))
        first = problem.proposed[number]
        self.first = np.arange(len(rows) if len(rows) <= BATCH else 0) if first is None else first

    @property
    def present(self) -> np.ndarray:
        """Whether each row has been given to the solver at some sample."""
        return np.bincount(self.row, minlength=len(self.rows)) > 0

    def excesses(
        self, w: np.ndarray, index: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows, a few at a time, with their excess in `unit` at each sample."""
        index = np.arange(len(self.rows)) if index is None else index
        (loadings, room), step = self.rows.exposure(w), max(CHUNK_ENTRIES // len(self.points), 1)
        for start in range(0, len(index), step):
            deadline.check()
            part = index[start : start + step]
            excess = (loadings[part] / self.unit[part, None]) @ self._deviations.T
            excess -= (room[part] / self.unit[part])[:, None]
            yield part, excess

    def worst(
        self, w: np.ndarray, count: int, index: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's `count` worst samples, worst first, and its excess at them."""
        count = min(count, len(self.points))
        return worst_first((excess for _, excess in self.excesses(w, index)), count)

    def deepest(self, excess: np.ndarray) -> np.ndarray:
        """The violated rows; the worst of them, if they are many more than the solver has."""
        violated = np.flatnonzero(excess > 0)
        return violated[largest(excess[violated], max(BATCH, int(self.present.sum())))]

    def has(self, row: np.ndarray, sample: np.ndarray) -> np.ndarray:
        """Whether each of these pairs has been generated."""
        n = len(self.rows)
        return np.isin(sample * n + row, self.sample * n + self.row)

    def add(self, row: np.ndarray, sample: np.ndarray) -> bool:
        """Generate those of these pairs, broadcast together, that are new; False if none is."""
        n = len(self.rows)
        new = np.setdiff1d(sample * n + row, self.sample * n + self.row)
        self.row = np.concatenate([self.row, new % max(n, 1)])
        self.sample = np.concatenate([self.sample, new // max(n, 1)])
        return bool(len(new))

    def include(self, index: np.ndarray) -> bool:
        """Generate a first pair for each of these rows."""
        return self.add(index[:, None], self.worst(self.anchor, 1, index)[0])

    def widen(self) -> bool:
        return self.include(np.flatnonzero(~self.present))

    def refine(self, w: np.ndarray, aux: np.ndarray) -> bool:
        samples, excess = self.worst(w, _FEW if self.rows.variance_varies.any() else 1)
        if not (excess > 0).any():
            return False
        index = self.deepest(excess[:, 0])
        known = index[self.has(index, samples[index, 0])]
        self.back_off(known, excess[known, 0])
        line, place = np.nonzero(excess[index] > 0)
        self.add(index[line], samples[index[line], place])
        return True

    def back_off(self, index: np.ndarray, excess: np.ndarray) -> None:
        """Tighten rows that the solver was given and still broke, by more than its error."""
        self._backoff[index] = 2 * (self._backoff[index] + excess) + 1e-10

    def lines(self, row: np.ndarray, deviations: np.ndarray) -> tuple[Matrix, np.ndarray]:
        """``matrix @ w <= upper`` holds each of these rows at its deviation from the mean."""
        # Stretching the samples, unlike lowering the limits, leaves a row of zeros feasible.
        matrix = self.rows.at(row, self.rows.law.mean + (1 + self.rows.pad) * deviations)
        upper = self.rows.limit[row] / self.unit[row] - self._backoff[row]
        return scale_rows(matrix, 1 / self.unit[row]), upper

    def extension(self) -> Extension:
        return Extension(*self.lines(self.row, self._deviations[self.sample]))

    def complete(self) -> Extension:
        """The extension with nothing left to generate."""
        self.add_all(1)
        return self.extension()

    def add_all(self, count: int) -> None:
        """Generate every pair; but only the `count` worst of a row whose worst are fixed."""
        steady = np.flatnonzero(~self.rows.variance_varies)
        self.add(steady[:, None], self.worst(self.anchor, count, steady)[0])
        self.add(np.flatnonzero(self.rows.variance_varies)[:, None], np.arange(len(self.points)))

    def forces(self, share: ConstraintPart) -> np.ndarray:
        """The shadow price of each pair that binds, or 1 without duals; 0 for the others."""
        return pair_forces(self.extension(), share, len(self.row))

    def held(self, share: ConstraintPart) -> Enforcement:
        binding = np.bincount(self.row, self.forces(share), minlength=len(self.rows)) > 0
        return Enforcement(self.present, binding, complete=self.complete)

    def room_needed(self, count: int = 1) -> np.ndarray:
        """Each row's `count` largest deviations, in standard deviations; the largest first."""
        values, (_, excess) = self.rows.values(self.anchor), self.worst(self.anchor, count)
        spread = np.where(values.std > 0, values.std, np.inf)
        return (excess * self.unit[:, None] + values.margin[:, None]) / spread[:, None]

    def least_room(self) -> np.ndarray:
        """The standard deviations of room that each row needs even when it is alone."""
        return self.room_needed()[:, 0]


def holding_all(problem: ChanceProblem, points: Sequence[np.ndarray]) -> list[SampledRows]:
    """For each constraint, the restriction that holds it at all of its points."""
    restrictions = [SampledRows(problem, number, own) for number, own in enumerate(points)]
    for each in restrictions:
        each.include(each.first)
    return restrictions


def explained(problem: ChanceProblem, point: Point, restrictions: Sequence[SampledRows]) -> Point:
    """The point; if infeasible, restated as margins, among which `solve` finds rows to blame."""
    if point.status != "infeasible":
        return point
    alone = [each.least_room() for each in restrictions]
    together = [
        np.maximum(k, each.room_needed()[:, 0]) for k, each in zip(alone, restrictions, strict=True)
    ]
    tightenings = problem.tightenings()
    for rooms in (alone, together):
        for tightening, room in zip(tightenings, rooms, strict=True):
            tightening.aim(room)
        if problem.solve(tightenings).status == "infeasible":
            return Point(point.solution, point.status, tightenings)
    return point


def worst_first(blocks: Iterable[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns of each row's `count` largest values, in falling order, and those values."""
    columns, values = [np.zeros((0, count), dtype=int)], [np.zeros((0, count))]
    for block in blocks:
        chosen = largest(block, count)
        order = np.argsort(-np.take_along_axis(block, chosen, 1), axis=1, kind="stable")
        columns.append(np.take_along_axis(chosen, order, 1))
        values.append(np.take_along_axis(block, columns[-1], 1))
    return np.vstack(columns), np.vstack(values)
