"""Successive linearisation: the tangent follows the solution, within move limits if it cycles."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numvalue import NumericValue

#: A step that turns back, and is not below this share of the one before, marks a cycle.
_PROGRESS = 0.6
#: A move limit halves when its coordinate turns back, and grows more slowly while it presses on.
_WIDENING = 1.5
#: A step of this share of its move limit is held by it.
_BINDING = 0.9
#: Within this relative change in cost, a step of so many tolerances still counts as no move.
_SAME_COST, _FLAT = 5e-4, 5
#: After a step of this share of the scale, the next tangent differs less than the truth does.
_NEAR = 0.2
#: The factor on the tolerance where no pilot corrects what a tangent leaves.
_UNCORRECTED = 0.01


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


class TangentDriver:
    """Moves one `Linearization` to each solution of a solve, and owns its move limits.

    There are none until a step turns back without shrinking, which marks a cycle. From then on
    a limit that binds halves when its coordinate turns back, and grows while it presses on.

    Parameters
    ----------
    corrected : bool
        Whether pilots will take out the error that a tangent leaves. Otherwise it must be small.

    Attributes
    ----------
    at_rest : bool
        Whether the last solution stayed at the tangent, or moved without changing the cost.
    cycled : bool
    """

    def __init__(self, model: BlockData, linearization: Linearization, corrected: bool) -> None:
        self._model, self._linearization = model, linearization
        self._tolerance = linearization.tolerance * (1 if corrected else _UNCORRECTED)
        self._corrected = corrected
        self.at_rest = self.cycled = self._restarted = False
        self._moves, self._cost = 0, math.inf
        #: The move limits as shares of the scale, and the Pyomo block that holds them.
        self._radius = np.array(np.inf)
        self._box: BlockData | None = None
        self._centre = self._scale = self._last_step = np.zeros(())
        #: The last point whose tangent gave a solution.
        self._solvable: np.ndarray | None = None

    @property
    def is_near(self) -> bool:
        """Whether the tangent is close enough to its rest for pilots to begin."""
        smooth = self._corrected and self._box is None
        return self.is_done or (smooth and np.abs(self._last_step).max(initial=0) <= _NEAR)

    @property
    def is_done(self) -> bool:
        """Whether the tangent will move no more, unless the solution does."""
        return self.at_rest or self._moves >= self._linearization.max_iterations

    def follow(self, cost: float) -> None:
        """Move the tangent to the solution that is in the model, unless it is there."""
        linearization, tolerance = self._linearization, self._tolerance
        target, self._solvable = linearization.solution(), linearization.point
        if not self.cycled:
            self._scale = linearization.scale(target)
        step = (target - linearization.point) / self._scale
        size, held_back = np.abs(step).max(initial=0), self._is_held_back(step)
        same_cost = self._corrected and math.isclose(
            cost, self._cost, rel_tol=_SAME_COST, abs_tol=1e-7
        )
        small = size <= tolerance or (same_cost and _BINDING * size <= _FLAT * tolerance)
        self.at_rest = bool(small and not held_back)
        self._moves, self._cost = self._moves + (not self.at_rest), cost
        if self.at_rest:
            self._radius = np.maximum(self._radius, 2 * tolerance)
        elif same_cost and not held_back:  # many solutions cost the same, so keep to this one
            self._radius = np.minimum(self._radius, np.full(step.shape, _FLAT * tolerance))
        else:
            self._damp(step)
        self._last_step = step
        if self._radius.min() < np.inf:
            self._centre = _values(linearization.expressions())
        if not self.is_done and not linearization.move_to(target):
            self._moves = linearization.max_iterations
        self._write_box()

    def _is_held_back(self, step: np.ndarray) -> bool:
        """Whether move limits bind, on coordinates that mostly go on the way that they came."""
        binds = np.abs(step) > _BINDING * self._radius
        onwards = np.sum(step * self._last_step, where=binds)
        return bool(onwards > np.sum(np.abs(step * self._last_step), where=binds) / 2)

    def _damp(self, step: np.ndarray) -> None:
        before, size = self._last_step, np.abs(step).max()
        if np.isfinite(self._radius).all():
            held = np.abs(step) > _BINDING * self._radius
            resized = self._radius * np.where(held, np.where(step * before < 0, 0.5, _WIDENING), 1)
            self._radius = np.clip(resized, self._tolerance / 2, 1)
        elif np.sum(step * before) < 0 and size > _PROGRESS * np.abs(before).max():
            self._radius, self.cycled = np.full(step.shape, min(size / 2, 1)), True

    def widen(self) -> bool:
        """After a solve with no solution: widen the move limits. False if there are none."""
        if np.isinf(self._radius).all():
            return False
        self._radius = 4 * self._radius if self._radius.min() < 1 else np.array(np.inf)
        self._write_box()
        return True

    def step_back(self) -> bool:
        """After a solve with no solution: go half way back to a tangent that had one.

        The next solve must stay near. If none had one, restart. False if neither is possible.
        """
        linearization = self._linearization
        if self._solvable is None:
            first, self._restarted = not self._restarted, True
            return first and linearization.restart()
        half = (linearization.point - self._solvable) / 2
        if self.is_done or np.abs(half / self._scale).max() <= self._tolerance / 2:
            return False
        self._moves += 1
        self._radius = np.full(half.shape, min(np.abs(half / self._scale).max(), 1) / 2)
        self._centre, self._last_step = (self._solvable + half).ravel(), np.zeros(())
        self._write_box()
        return linearization.move_to(self._solvable + half)

    def finish(self) -> None:
        """Take the move limits out of the model."""
        if self._box is not None:
            self._model.del_component(self._box)
            self._box = None

    def _write_box(self) -> None:
        if np.isinf(self._radius).all():
            self.finish()
            return
        if self._box is None:
            self._box = self._new_box()
        reach = np.broadcast_to(self._radius * self._scale, self._linearization.point.shape).ravel()
        self._box.low.store_values(dict(enumerate((self._centre - reach).tolist())))
        self._box.high.store_values(dict(enumerate((self._centre + reach).tolist())))

    def _new_box(self) -> BlockData:
        box, expressions = pyo.Block(), self._linearization.expressions()
        self._model.add_component(unique_component_name(self._model, "move_limits"), box)
        places = range(len(expressions))
        box.low, box.high = (pyo.Param(places, initialize=0.0, mutable=True) for _ in range(2))
        box.within = pyo.ConstraintList()
        for j, expression in enumerate(expressions):
            if pyo.is_potentially_variable(expression):
                box.within.add((box.low[j], expression, box.high[j]))
        return box
