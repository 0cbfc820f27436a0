"""Successive linearisation: the tangent follows the solution, within move limits if it cycles."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue


class Linearization(ABC):
    """A point, and the tangent at it, which is written into a model.

    Attributes
    ----------
    point : ndarray
        The coordinates at which the tangent is taken.
    max_iterations : int
        The most tangents in one solve.
    tolerance : float
        The largest step that counts as no move, as a share of each coordinate's `scale`. The cost
        is flat at an optimum, so a step of 1% leaves about 0.01%.
    """

    point: np.ndarray
    max_iterations = 60
    tolerance = 0.01

    @abstractmethod
    def move_to(self, point: np.ndarray) -> bool:
        """Write the tangent at this point into the model. False if there is none."""

    @abstractmethod
    def expressions(self) -> Sequence[NumericValue | float]:
        """Each coordinate in the model's variables, flattened. Move limits bound these."""

    def solution(self) -> np.ndarray:
        """The coordinates of the solution that is now in the model."""
        return _values(self.expressions()).reshape(self.point.shape)

    def scale(self, solution: np.ndarray) -> np.ndarray:
        """The size of each coordinate. One near 0 is measured against the largest."""
        sizes = np.abs(solution)
        return np.maximum(sizes, max(0.1 * sizes.max(initial=0), 1e-6))

    def restart(self) -> bool:
        """Take the tangent elsewhere, as the first one left no solution. False if nowhere."""
        return False


def _values(expressions: Sequence[NumericValue | float]) -> np.ndarray:
    return np.array([pyo.value(each) for each in expressions], dtype=float)
