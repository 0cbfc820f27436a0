"""Importance sampling of a Gaussian, for an epsilon too small for plain draws to show.

In standard normal coordinates u, a row's design point is its worst outcome on the sphere of radius
beta, the normal quantile of epsilon. Draws come from a mixture q of unit normals around those
points, of the distribution itself and of a wider one. Each has the weight p(u) / q(u).

No sample of feasible size can rule out a failure region that small in every direction. So a bound
from these draws assumes that the truth fails where its slopes, or the wider draws, point.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from jcc_pyomo.chance.distributions import Law
from jcc_pyomo.chance.distributions.covariance import colour, width
from jcc_pyomo.risk.tails import NORMAL

#: About the violations of equal weight that one draw is worth, when the risk is epsilon.
YIELD = 0.1
#: The random directions that are tried, and the worst of them that each row is searched from.
_DIRECTIONS, _STARTS = 256, 3
_ITERATIONS = 4
#: A row is left out if it is further from its limit than the nearest, by this share of beta.
_REACH = 0.4
_MOST_ROWS = 200
#: The shares of the draws from the distribution itself, and from the wider one.
_OWN, _WIDER = 0.05, 0.15


class DesignPointMixture:
    """The distribution to draw from, at the solution at which `excess` is evaluated."""

    def __init__(
        self, law: Law, epsilon: float, excess: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._law, self._excess, self._beta = law, excess, float(NORMAL.isf(epsilon))
        self._width = width(law.covariance)
        points, rows = self._starts()
        for _ in range(_ITERATIONS):  # the advanced mean value method: u = beta g'(u) / |g'(u)|
            slopes = np.array([self._slopes(u)[:, i] for u, i in zip(points, rows, strict=True)])
            points = np.where(slopes.any(axis=1, keepdims=True), self._on_sphere(slopes), points)
        points = np.unique(points.round(1), axis=0)
        self._centres = np.vstack([np.zeros((2, self._width)), points])
        wider = math.sqrt(1 + self._beta**2 / self._width)
        self._scales = np.array([1, wider, *np.ones(len(points))])
        rest = np.full(len(points), (1 - _OWN - _WIDER) / len(points))
        self._shares = np.array([_OWN, _WIDER, *rest])

    def weighted_sample(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """n independent draws of the random vector, and their weights."""
        part = rng.choice(len(self._shares), n, p=self._shares)
        u = self._centres[part] + self._scales[part, None] * rng.standard_normal((n, self._width))
        squares = np.square(u).sum(axis=1, keepdims=True)
        distances = squares - 2 * u @ self._centres.T + np.square(self._centres).sum(axis=1)
        log_ratio = (squares - distances / self._scales**2) / 2 - self._width * np.log(self._scales)
        return self._outcomes(u), np.exp(-special.logsumexp(log_ratio, axis=1, b=self._shares))

    def _starts(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row that may fail: where its slope at the mean points, and its worst draws."""
        origin = np.zeros(self._width)
        tried = self._on_sphere(
            np.random.default_rng(0).standard_normal((_DIRECTIONS, self._width))
        )
        values = np.nan_to_num(self._excess(self._outcomes(np.vstack([origin, tried]))))
        slopes = self._slopes(origin).T
        rise = np.maximum(
            self._beta * np.linalg.norm(slopes, axis=1), values.max(axis=0) - values[0]
        )
        nearness = np.divide(values[0], rise, out=np.full(len(rise), -np.inf), where=rise > 0)
        rows = np.flatnonzero(nearness >= min(nearness.max(), -1) - _REACH)
        if len(rows) > _MOST_ROWS:
            raise ValueError(
                f"{len(rows)} rows may fail, and importance sampling takes at most {_MOST_ROWS}. "
                "Raise epsilon to 1e-4, or leave out rows that others imply."
            )
        worst = np.argsort(-values[1:, rows], axis=0)[:_STARTS]
        points = np.vstack([self._on_sphere(slopes[rows]), *tried[worst]])
        return points, np.tile(rows, _STARTS + 1)

    def _slopes(self, u: np.ndarray) -> np.ndarray:
        """Each row's differences along each axis, shape (axes, rows)."""
        steps = np.eye(self._width + 1, self._width) / self._beta**2
        values = self._excess(self._outcomes(u + steps))
        return np.nan_to_num(values[:-1] - values[-1]) * self._beta**2

    def _on_sphere(self, directions: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(directions, axis=1, keepdims=True)
        return self._beta * directions / np.where(lengths > 0, lengths, 1)

    def _outcomes(self, u: np.ndarray) -> np.ndarray:
        return self._law.mean + colour(self._law.covariance, u)
