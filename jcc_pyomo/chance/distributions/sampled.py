"""Distributions given by points or by a way to draw them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from jcc_pyomo import deadline
from jcc_pyomo.chance.distributions.base import Law, mapped_points
from jcc_pyomo.chance.distributions.covariance import FactorCovariance, spreads
from jcc_pyomo.chance.labels import Labels, SharedLabels, in_order, labels_of
from jcc_pyomo.chance.to_pandas import as_table, as_vector
from jcc_pyomo.checks import finite_array, probability
from jcc_pyomo.risk.sampling import (
    CHUNK_ENTRIES,
    Estimate,
    Sampling,
    chunk_sizes,
    count_violations,
    monte_carlo,
)
from jcc_pyomo.risk.tails import NORMAL

Draw = Callable[[np.random.Generator, int], np.ndarray]

#: Seeds the pilot draws of a Sampler and the split of an Empirical, apart from any user's seed.
OWN_SEED = np.random.SeedSequence(0, spawn_key=(2**31,))
PILOT_DRAWS = 20_000


class _PointBased(Law):
    """A law whose mean, covariance and quantiles are those of the points in `tuning`."""

    def __init__(self, tuning: np.ndarray) -> None:
        self.tuning = tuning
        self.mean = tuning.mean(axis=0)

    @cached_property
    def covariance(self) -> FactorCovariance:  # type: ignore[override]
        root, deviations = np.zeros((0, self.dimension)), self._deviations()
        size = max(CHUNK_ENTRIES // self.dimension, 2 * self.dimension)
        for first in range(0, len(deviations), size):
            deadline.check()
            block = np.vstack([root, deviations[first : first + size]])
            root = np.asarray(np.linalg.qr(block, mode="r"))
        return FactorCovariance(np.zeros(self.dimension), root.T / math.sqrt(len(self.tuning)))

    def _deviations(self) -> np.ndarray:
        return self.tuning - self.mean

    def _order_statistic(self, rows: np.ndarray, row_epsilon: np.ndarray) -> np.ndarray:
        n = len(self.tuning)
        rank = np.maximum(n - 1 - np.floor(row_epsilon * n * (1 + 1e-12)).astype(int), 0)
        step = max(CHUNK_ENTRIES // n, 1)
        found = np.empty(len(rows))
        for start in range(0, len(rows), step):
            deadline.check()
            part = slice(start, start + step)
            least = rank[part].min()  # only the tail from there on needs sorting
            tail = np.partition(rows[part] @ self.tuning.T, least, axis=1)[:, least:]
            found[part] = np.sort(tail, axis=1)[np.arange(len(tail)), rank[part] - least]
        return found - rows @ self.mean

    def quantile(self, rows: np.ndarray, row_epsilon: np.ndarray) -> np.ndarray:
        # Past the largest point, go on along a normal tail, so that less risk means more margin.
        beyond = NORMAL.isf(row_epsilon) - NORMAL.isf(1 / (len(self.tuning) + 1))
        extra = np.maximum(beyond, 0) * spreads(self.covariance, rows)
        return self._order_statistic(rows, row_epsilon) + extra

    def _violations(self, points: np.ndarray, rows: np.ndarray, room: np.ndarray) -> np.ndarray:
        """Whether each point violates each row, shape (points, rows)."""
        moves = np.subtract(points.T, self.mean[:, None], order="C")
        # Most rows hold on the whole box around the points, and need not be evaluated at each.
        furthest = np.where(rows > 0, moves.max(axis=1), moves.min(axis=1))
        near = np.flatnonzero((rows * furthest).sum(axis=1) > room)
        violated = np.zeros((len(rows), len(points)), dtype=bool)
        violated[near] = rows[near] @ moves > room[near, None]
        return violated.T

    def risk_on(
        self, points: np.ndarray, rows: np.ndarray, room: np.ndarray, confidence: float
    ) -> Estimate:
        """The estimate of `risk` from these independent points."""
        ends = np.cumsum(list(chunk_sizes(len(points), len(rows))))
        chunks = (self._violations(part, rows, room) for part in np.split(points, ends[:-1]))
        return count_violations(chunks, confidence)


def _points(name: str, values: ArrayLike) -> np.ndarray:
    return finite_array(name, np.reshape(values, (-1, 1)) if np.ndim(values) == 1 else values, 2)


class Discrete(_PointBased):
    """Points that are the whole distribution, so that risks are exact sums.

    For points that are only a sample of something else, use `Empirical`.

    Parameters
    ----------
    points : array of shape (n, d)
        The only outcomes, one in each row.
    probabilities : array of shape (n,), optional
        They add up to 1. By default the points are equally likely.

    Examples
    --------
    >>> Discrete([10, 20, 50], probabilities=[0.5, 0.25, 0.25]).mean
    array([22.5])
    """

    #: Whether all points have the same probability.
    equally_likely = True

    def __init__(self, points: ArrayLike, probabilities: ArrayLike | None = None) -> None:
        shared, points = SharedLabels(), as_table(points, "points")
        self.points = _points("points", shared.table(points, "points"))
        self.labels, self.label_conflict = shared.labels, shared.conflict
        super().__init__(self.points)
        if probabilities is not None:
            given = as_vector(probabilities, "probabilities")
            given = in_order(given, labels_of(points), "probabilities", strict=True)
            self.probabilities = _probabilities(given, len(self.points))
            self.equally_likely = not np.ptp(self.probabilities)
        if not self.equally_likely:
            self.mean = self.probabilities @ self.points

    @cached_property
    def probabilities(self) -> np.ndarray:
        """The probability of each point."""
        return _probabilities(np.full(len(self.points), 1 / len(self.points)), len(self.points))

    def _deviations(self) -> np.ndarray:
        if self.equally_likely:
            return super()._deviations()
        return super()._deviations() * np.sqrt(len(self.points) * self.probabilities)[:, None]

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return n of the points, drawn with replacement."""
        if self.equally_likely:
            return self.points[rng.integers(len(self.points), size=n)]
        return self.points[rng.choice(len(self.points), size=n, p=self.probabilities)]

    def quantile(self, rows: np.ndarray, row_epsilon: np.ndarray) -> np.ndarray:
        if self.equally_likely:
            return self._order_statistic(rows, row_epsilon)
        found = np.empty(len(rows))
        for i, epsilon in enumerate(np.broadcast_to(row_epsilon, len(rows))):
            values = self.points @ rows[i]
            worst_first = np.argsort(-values)
            beyond = np.cumsum(self.probabilities[worst_first[:-1]])
            found[i] = values[worst_first[np.searchsorted(beyond, epsilon * (1 + 1e-12), "right")]]
        return found - rows @ self.mean

    def risk(self, rows: np.ndarray, room: np.ndarray, sampling: Sampling) -> Estimate:
        if self.equally_likely:
            counted = self.risk_on(self.points, rows, room, sampling.confidence)
            return Estimate.computed(counted.risk, counted.row_risk)
        risk, row_risk = 0.0, np.zeros(len(rows))
        step = max(CHUNK_ENTRIES // max(len(rows), 1), 1)
        for start in range(0, len(self.points), step):
            violated = self._violations(self.points[start : start + step], rows, room)
            risk += self.probabilities[start : start + step] @ violated.any(axis=1)
            row_risk += self.probabilities[start : start + step] @ violated
        return Estimate.computed(min(float(risk), 1.0), row_risk)

    def _mapped(self, matrix: np.ndarray | None, offset: np.ndarray) -> Discrete:
        return Discrete(mapped_points(self.points, matrix, offset), self.probabilities)

    def __repr__(self) -> str:
        return f"Discrete(dimension={self.dimension}, points={len(self.points)})"


def _probabilities(given: ArrayLike, points: int) -> np.ndarray:
    values = finite_array("probabilities", given, 1)
    if len(values) != points:
        raise ValueError(
            f"probabilities must have one entry for each of the {points} points, got {len(values)}."
        )
    if values.min() < 0 or abs(values.sum() - 1) > 1e-6:
        raise ValueError(
            f"probabilities must be 0 or more and add up to 1, but the least is {values.min():g} "
            f"and the sum is {values.sum():g}. Divide weights by their sum."
        )
    return finite_array("probabilities", values / values.sum(), 1)


class Empirical(_PointBased):
    """Independent samples of an unknown distribution.

    The samples are split once, at random: one part chooses the solution, the other certifies it.

    Parameters
    ----------
    samples : array of shape (n, d)
        Independent observations, one in each row.
    holdout : float
        The share that is kept back to certify.

    Examples
    --------
    >>> Empirical(np.random.default_rng(0).lognormal(size=(2000, 3)))
    Empirical(dimension=3, samples=2000, holdout=0.5)
    """

    knowledge = "samples"

    def __init__(self, samples: ArrayLike, *, holdout: float = 0.5) -> None:
        shared = SharedLabels()
        self.samples = _points("samples", shared.table(samples, "samples"))
        self.labels, self.label_conflict = shared.labels, shared.conflict
        self.holdout = probability("holdout", holdout)
        n = len(self.samples)
        if n < 2:
            raise ValueError(f"samples must have one row for each of 2 or more samples, got {n}.")
        shuffled = np.random.default_rng(OWN_SEED).permutation(self.samples)
        kept = max(math.floor(n * self.holdout + 1e-9), 1)
        self.held_out = shuffled[:kept]
        super().__init__(shuffled[kept:])

    @classmethod
    def from_split(cls, held_out: np.ndarray, tuning: np.ndarray) -> Empirical:
        """The one that splits into these parts."""
        shuffled = np.vstack([held_out, tuning])
        order = np.random.default_rng(OWN_SEED).permutation(len(shuffled))
        return cls(shuffled[np.argsort(order)], holdout=len(held_out) / len(shuffled))

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return n of the samples, drawn with replacement."""
        return self.samples[rng.integers(len(self.samples), size=n)]

    def risk(self, rows: np.ndarray, room: np.ndarray, sampling: Sampling) -> Estimate:
        return self.risk_on(self.held_out, rows, room, sampling.confidence)

    def tuning_sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self.tuning[:n]

    def tuning_risk(self, rows: np.ndarray, room: np.ndarray, sampling: Sampling) -> Estimate:
        return self.risk_on(self.tuning, rows, room, sampling.confidence)

    def _mapped(self, matrix: np.ndarray | None, offset: np.ndarray) -> Empirical:
        return Empirical(mapped_points(self.samples, matrix, offset), holdout=self.holdout)

    def __repr__(self) -> str:
        return (
            f"Empirical(dimension={self.dimension}, samples={len(self.samples)}, "
            f"holdout={self.holdout:g})"
        )


class Sampler(_PointBased):
    """A distribution known through a function that draws from it.

    `mean` and `cov` are those of 20,000 pilot draws. Certificates use fresh draws.

    Parameters
    ----------
    draw : callable
        ``draw(rng, n)`` returns n independent draws, shape (n, d), using the NumPy generator
        `rng` for all its randomness.

    Examples
    --------
    >>> Sampler(lambda rng, n: rng.gamma(2.0, size=(n, 3)))
    Sampler(dimension=3)
    """

    _columns: Labels | None = None

    def __init__(self, draw: Draw) -> None:
        if not callable(draw):
            raise TypeError(
                f"draw must be a function draw(rng, n), got {type(draw).__name__}. "
                "For an array of samples use Empirical."
            )
        self.draw = draw
        pilot = as_table(draw(np.random.default_rng(OWN_SEED), PILOT_DRAWS), "draw(rng, n)")
        self.labels = self._columns = labels_of(pilot, 1)
        super().__init__(self._checked(pilot, PILOT_DRAWS))
        if np.ptp(self.tuning, axis=0).any() and np.array_equal(
            self.tuning, self.sample(PILOT_DRAWS, np.random.default_rng(1))
        ):
            raise ValueError(
                "draw(rng, n) returned the same draws for different generators, so no draw would "
                "be fresh. Take all randomness from rng."
            )

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return n independent draws, shape (n, dimension)."""
        return self._checked(self.draw(rng, n), n)

    def _checked(self, drawn: ArrayLike, n: int) -> np.ndarray:
        drawn = as_table(drawn, "draw(rng, n)")
        drawn = in_order(drawn, self._columns, "draw(rng, n)", strict=False, axis=1)
        draws = _points("draw(rng, n)", drawn)
        if len(draws) != n:
            raise ValueError(f"draw(rng, {n}) must return shape ({n}, d), got {draws.shape}.")
        return draws

    def risk(self, rows: np.ndarray, room: np.ndarray, sampling: Sampling) -> Estimate:
        def violations(rng: np.random.Generator, n: int) -> np.ndarray:
            return self._violations(self.sample(n, rng), rows, room)

        return monte_carlo(violations, (len(rows), self.dimension), sampling)

    def _mapped(self, matrix: np.ndarray | None, offset: np.ndarray) -> Sampler:
        law = Sampler(partial(_draw_mapped, self, matrix, offset))
        law.mean = mapped_points(self.mean, matrix, offset)  # exact, if this one's is
        return law


def _draw_mapped(
    law: Law, matrix: np.ndarray | None, offset: np.ndarray, rng: np.random.Generator, n: int
) -> np.ndarray:
    return mapped_points(law.sample(n, rng), matrix, offset)
