"""Upper tails of a row's deviation from its mean, in standard deviations."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


class Tail(Protocol):
    """The probability, or a bound on it, that a standardised row exceeds z."""

    def sf(self, z: ArrayLike) -> np.ndarray:
        """The probability beyond z."""

    def isf(self, probability: ArrayLike) -> np.ndarray:
        """The z with that probability beyond it."""

    def pdf(self, z: ArrayLike) -> np.ndarray:
        """Minus the slope of `sf`."""


@dataclass(frozen=True)
class NormalTail:
    """The standard normal."""

    def sf(self, z: ArrayLike) -> np.ndarray:
        return special.ndtr(np.negative(z))

    def isf(self, probability: ArrayLike) -> np.ndarray:
        return -special.ndtri(probability)

    def pdf(self, z: ArrayLike) -> np.ndarray:
        return np.exp(-0.5 * np.square(z)) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class StudentTail:
    """Student's t, scaled to unit variance."""

    dof: float

    @property
    def _stretch(self) -> float:
        return math.sqrt(self.dof / (self.dof - 2))

    def sf(self, z: ArrayLike) -> np.ndarray:
        return special.stdtr(self.dof, -self._stretch * np.asarray(z))

    def isf(self, probability: ArrayLike) -> np.ndarray:
        quantile = -special.stdtrit(self.dof, probability) / self._stretch
        return np.where(np.asarray(probability) > 0, quantile, np.inf)

    def pdf(self, z: ArrayLike) -> np.ndarray:
        peak = 1 / (math.sqrt(self.dof - 2) * special.beta(0.5, self.dof / 2))
        return peak * (1 + np.square(z) / (self.dof - 2)) ** (-(self.dof + 1) / 2)

    def radius(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Factors that turn standard normal vectors into draws of this law."""
        return np.sqrt((self.dof - 2) / rng.chisquare(self.dof, n))

    def radius_given(self, rng: np.random.Generator, z: np.ndarray) -> np.ndarray:
        """The same for the directions across a row that is known to stand at z."""
        return np.sqrt((self.dof - 2 + z * z) / rng.chisquare(self.dof + 1, len(z)))


@dataclass(frozen=True)
class CantelliTail:
    """The worst case over all laws, or all unimodal ones, with unit variance.

    The unimodal bound is the one-sided Vysochanskij-Petunin inequality: with c = 1 / (1 + z^2),
    it is the larger of 4c/9 and (4c - 1)/3.
    """

    unimodal: bool = False

    def sf(self, z: ArrayLike) -> np.ndarray:
        bound = 1 / (1 + np.square(np.maximum(z, 0.0)))
        return np.maximum(4 * bound / 9, (4 * bound - 1) / 3) if self.unimodal else bound

    def isf(self, probability: ArrayLike) -> np.ndarray:
        bound = np.asarray(probability, dtype=float)
        if self.unimodal:
            bound = np.minimum(9 * bound / 4, (3 * bound + 1) / 4)
        with np.errstate(divide="ignore"):
            return np.sqrt(1 / bound - 1)

    def pdf(self, z: ArrayLike) -> np.ndarray:
        z = np.maximum(z, 0.0)
        slope = 2 * z / np.square(1 + z * z)
        return slope * np.where(z * z >= 5 / 3, 4 / 9, 4 / 3) if self.unimodal else slope


NORMAL = NormalTail()
