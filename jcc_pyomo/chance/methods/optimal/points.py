"""Risk allocation on points: which of them may be violated, and the margins that hold the rest.

A `Discrete` law is its own points. Any other law without a common tail is stood in for by a sample.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from jcc_pyomo import deadline
from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.distributions import Discrete, Empirical, GaussianMixture
from jcc_pyomo.chance.engine.chance_problem import TUNING, ChanceProblem
from jcc_pyomo.chance.engine.row_generation import ConstraintPart, RowGenerator
from jcc_pyomo.chance.engine.tightening import Tightening
from jcc_pyomo.chance.methods.optimal.binary_cuts import BinaryCuts
from jcc_pyomo.chance.methods.optimal.kept_points import KeptPoints, PairPool
from jcc_pyomo.chance.methods.sampled_rows import worst_first
from jcc_pyomo.risk.certificate import ROUNDING
from jcc_pyomo.risk.sampling import CHUNK_ENTRIES
from jcc_pyomo.risk.tails import NORMAL

#: A sample has this many points to discard, so that its joint risk is right to about 3%...
_TAIL_POINTS = 1200
#: ...unless its points, or the rows' values at them, would be more numbers than this.
_MAX_ENTRIES = 10**7
#: A tail is smoothed on this many times the points that may be discarded.
_CONTEXT = 4
#: An excess, in standard deviations, that is put down to a solver's tolerance.
ON_LIMIT = 1e-5


@dataclass(frozen=True, eq=False)
class Tails:
    """Each row's worst points at one solution, worst first: more than can be discarded.

    Attributes
    ----------
    index : ndarray
        The rows that have a variance.
    point, z : ndarray of shape (rows, points)
        The points' numbers, and the rows' deviations there in standard deviations.
    """

    index: np.ndarray
    std: np.ndarray
    point: np.ndarray
    z: np.ndarray

    def beyond(self, z_scores: np.ndarray) -> np.ndarray:
        """Whether each of the points violates its row, given every row's margin."""
        return self.z > z_scores[self.index, None] + ON_LIMIT


class PointAllocation:
    """The points of one joint constraint, of which those in `discarded` may be violated.

    Attributes
    ----------
    exact : bool
        Whether the points are the whole distribution.
    mass : ndarray
        Each point's probability.
    budget : float
        The probability that may be discarded.
    """

    def __init__(self, problem: ChanceProblem, number: int, tightening: Tightening) -> None:
        self._problem, self.number, self.tightening = problem, number, tightening
        self.rows = rows = tightening.rows
        law = rows.law
        self.exact, self.varies = isinstance(law, Discrete), bool(rows.variance_varies.any())
        self.points, self.mass = _weighted_points(rows, problem.sampling(number, TUNING).rng())
        self._scarce = isinstance(law, Empirical)
        self.moves = self.points - law.mean
        self.full_budget = self.budget = self._certifiable() * (1 + ROUNDING)
        self.level = 1.0
        self.discarded = np.zeros(len(self.points), dtype=bool)
        self.w, self._k = tightening.anchor, np.zeros(len(rows))
        self._tails: tuple[np.ndarray, Tails] | None = None
        self._measured: tuple[np.ndarray, np.ndarray] | None = None
        self._excess: np.ndarray | None = None
        self._at_atom = np.zeros(len(rows), dtype=bool)
        #: Takes the place of the safety factors, where it has found a cheaper solution.
        self.cuts: BinaryCuts | None = None

    def _certifiable(self) -> float:
        """The risk that a certificate will about allow."""
        law, epsilon = self.rows.law, self.rows.epsilon
        if self._problem.draft:
            return epsilon
        if isinstance(law, Empirical):
            n, doubt = len(law.held_out), (1 - self._problem.confidence) / 2
            return max(stats.binom.ppf(doubt, n, epsilon) - 1, 0) / n
        widths = 0 if self.exact else 0.5 if isinstance(law, GaussianMixture) else 2
        return epsilon * max(1 - widths * self._problem.precision, 0.5)

    @cached_property
    def unstratified(self) -> tuple[np.ndarray, np.ndarray]:
        """Moves from the mean, and their masses: the whole law, or independent draws of it."""
        law, n = self.rows.law, len(self.points)
        if not isinstance(law, GaussianMixture):
            return self.moves, self.mass
        rng = self._problem.sampling(self.number, TUNING).branch(0).rng()
        return law.sample(n, rng) - law.mean, np.full(n, 1 / n)

    def set_level(self, level: float) -> None:
        """Cut the budget to this share of the full one, and discard only what then fits."""
        self.level, self.budget = level, level * self.full_budget
        self.discard(self.w, self.worst_points(self.w))

    def standardised(
        self, w: np.ndarray, index: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows, a few at a time, with their deviation at each point in standard deviations."""
        std, step = self.rows.values(w).std, max(CHUNK_ENTRIES // len(self.points), 1)
        for start in range(0, len(index), step):
            deadline.check()
            part = index[start : start + step]
            yield part, self.rows.deviations(w, self.moves, part) / std[part, None]

    def excess(self, w: np.ndarray, k: np.ndarray | None = None) -> np.ndarray:
        """How far each point is beyond its worst row's margin, or beyond k where that is finite."""
        if k is None:
            if self._measured is None or self._measured[0] is not w:
                self._measured = w, self.excess(w, self.rows.values(w).z_scores)
            return self._measured[1]
        values = self.rows.values(w)
        worst = np.full(len(self.points), -np.inf)
        for part, z in self.standardised(w, np.flatnonzero((values.std > 0) & np.isfinite(k))):
            worst = np.maximum(worst, (z - k[part, None]).max(axis=0))
        return worst

    def tails(self, w: np.ndarray) -> Tails:
        """The rows' worst points at w."""
        if self._tails is None or (self.varies and self._tails[0] is not w):
            std = self.rows.values(w).std
            index = np.flatnonzero(std > 0)
            fit = np.searchsorted(np.cumsum(np.sort(self.mass)), self.full_budget, "right")
            needed = min(int(fit) + 2, len(self.points))
            count = min(_CONTEXT * needed + 20, len(self.points)) if self._scarce else needed
            point, z = worst_first((z for _, z in self.standardised(w, index)), count)
            z = _smoothed(z, needed) if self._scarce else z
            self._tails = w, Tails(index, std[index], point[:, :needed], z)
        return self._tails[1]

    def tuning_risk(self, w: np.ndarray) -> float:
        return float(self.mass @ (self.excess(w) > ON_LIMIT))

    def row_risk(self, w: np.ndarray) -> np.ndarray:
        values = self.rows.values(w)
        risk = 1.0 * (values.margin < 0)
        for part, z in self.standardised(w, np.flatnonzero(values.std > 0)):
            risk[part] = (z > values.z_scores[part, None] + ON_LIMIT) @ self.mass
        return risk

    def moves_in_jumps(self, binding: np.ndarray) -> bool:
        """Whether these rows can only take more risk by passing a whole point or atom."""
        return self.exact or bool(self._at_atom[binding].all())

    def adopt(self, w: np.ndarray, multipliers: np.ndarray) -> None:
        self._k = multipliers
        self.discard(w, self.worst_points(w))

    def worst_points(self, w: np.ndarray, preference: np.ndarray | None = None) -> np.ndarray:
        """As many points as the budget allows: those that w violates, by preference and depth."""
        excess = self.excess(w)
        preference = np.zeros(len(excess)) if preference is None else preference.round(6)
        order = np.lexsort((-excess, -preference, (excess <= ON_LIMIT) | self._scarce))
        return self._fitting(order)

    def _fitting(self, order: np.ndarray) -> np.ndarray:
        """The first points in this order, up to the budget."""
        chosen = np.zeros(len(order), dtype=bool)
        chosen[order[np.cumsum(self.mass[order]) <= self.budget]] = True
        return chosen

    def discard(self, w: np.ndarray, discarded: np.ndarray) -> None:
        """Let these points be violated, and give each row the margin that the others need at w."""
        self.w, self.discarded, self._excess = w, discarded, None
        if not (self.exact and self.varies):
            tails = self.tails(w)
            first_kept = np.argmin(discarded[tails.point], axis=1)
            self._k = self._k.copy()
            self._k[tails.index] = tails.z[np.arange(len(first_kept)), first_kept]
            self._at_atom = np.zeros(len(self.rows), dtype=bool)
            self._at_atom[tails.index] = (tails.z == self._k[tails.index, None]).sum(axis=1) > 1

    @property
    def multipliers(self) -> np.ndarray:
        """The rows' safety factors."""
        return self._k

    @cached_property
    def _pool(self) -> PairPool:
        pool = PairPool(self._problem, self.number, self.points)
        pool.add_nearest(self.w, np.ones(len(self.points), dtype=bool), always=True)
        return pool

    def generator(self, level: float) -> RowGenerator:
        if self.cuts is not None:
            return self.cuts.within(level * self.full_budget)
        if self.exact and self.varies:
            return KeptPoints(self._pool, ~self.discarded)
        self.tightening.aim(self._k if self.exact or level == self.level else self._moved(level))
        self.tightening.shift_limits = None
        return self.tightening

    def _moved(self, level: float) -> np.ndarray:
        """Safety factors for another risk: all moved alike, until the sample shows that risk."""
        n, k = len(self.points), self._k
        if self._excess is None:
            self._excess = np.sort(self.excess(self.w, np.where(self._at_atom, np.inf, k)))[::-1]
        # The j-th worst of n points is exceeded with probability j / (n + 1).
        rank = np.array([level, self.level]) * (math.floor(self.full_budget * n) + 1)
        moved = k
        if np.isfinite(self._excess[0]):
            # Past the worst point, go on along a normal tail.
            further = NORMAL.isf(np.minimum(rank, 1) / (n + 1))
            new, now = np.interp(rank, np.arange(1, n + 1), self._excess) + further
            moved = k + new - now
        if not self._at_atom.any():
            return moved
        # A row on an atom can only jump to the next. Those nearest to doing so go first.
        risk = np.full(len(k), 0.5)
        for part, z in self.standardised(self.w, np.flatnonzero(self._at_atom)):
            above, from_atom = (z > k[part, None]).sum(axis=1), (z >= k[part, None]).sum(axis=1)
            risk[part] = np.minimum(level * np.sqrt((above + 1) * from_atom) / (n + 1), 0.99)
        return np.where(self._at_atom, self.rows.multipliers(self.w, risk), moved)

    def correct(self, part: ConstraintPart) -> bool:
        return False


def _weighted_points(rows: Rows, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The points that stand for the law, and their probabilities."""
    law = rows.law
    if isinstance(law, Discrete):
        possible = law.probabilities > 0
        return law.points[possible], law.probabilities[possible]
    affordable = _MAX_ENTRIES // max(law.dimension, len(rows))
    size = min(math.ceil(_TAIL_POINTS / rows.epsilon), affordable)
    if isinstance(law, GaussianMixture):  # stratified, so that a rare component has its own weight
        counts = np.ceil(size * law.weights).astype(int)
        parts = [part.sample(n, rng) for part, n in zip(law.components, counts, strict=True)]
        return np.vstack(parts), np.repeat(law.weights / np.maximum(counts, 1), counts)
    points = law.tuning_sample(size, rng)
    return points, np.full(len(points), 1 / len(points))


def _smoothed(z: np.ndarray, count: int) -> np.ndarray:
    """The first `count` of each row's falling order statistics, with their noise taken out.

    A search would otherwise chase that noise. The fit is locally linear in the logarithm of the
    rank, and stays within two standard errors of the rank, which keeps a true gap. Rows with ties
    have atoms, and are left as they are.
    """
    rank, last = np.arange(count), z.shape[1] - 1
    if last < 2:
        return z[:, :count]
    x = np.log(np.arange(last + 1) + 0.5)
    knots = np.linspace(x[0], x[max(count - 1, 1)], 24)
    offset = x - knots[:, None]
    kernel = np.exp(-0.5 * np.square(offset)) * np.exp(-x / 2)  # a far point stands for more
    first, second = ((kernel * offset**power).sum(axis=1, keepdims=True) for power in (1, 2))
    weights = kernel * (second - first * offset)
    fitted = z @ (weights / weights.sum(axis=1, keepdims=True)).T
    smooth = np.array([np.interp(x[:count], knots, row) for row in fitted]).reshape(len(z), count)
    error = np.ceil(2 * np.sqrt(rank + 1)).astype(int)
    highest = np.where(rank >= error, z[:, np.maximum(rank - error, 0)], np.inf)
    smooth = np.clip(smooth, z[:, np.minimum(rank + error, last)], highest)
    tied = (np.diff(z, axis=1) == 0).any(axis=1, keepdims=True)
    return np.where(tied, z[:, :count], np.minimum.accumulate(smooth, axis=1))
