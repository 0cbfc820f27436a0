"""Successive linearisation, with move limits that damp a cycle."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from jcc_pyomo.chance.single_solve import SolveSettings

#: A step that turns back, and is not below this share of the one before, marks a cycle.
_PROGRESS = 0.6
#: A move limit halves when its coordinate turns back, and grows more slowly while it presses on.
_WIDENING = 1.2


class SuccessiveLinearization(ABC):
    """Moves the point of linearisation to the solution, until the solution stays there.

    Parameters
    ----------
    tolerance : float
        The largest step that counts as converged, as a share of each coordinate's `scale`.
    same_cost : float
        A relative change in cost below which many solutions are taken to be equally good.
    """

    def __init__(
        self, settings: SolveSettings, max_iterations: int, tolerance: float, same_cost: float = -1
    ) -> None:
        self.settings, self._max_iterations = settings, max_iterations
        self._tolerance, self._same_cost = tolerance, same_cost
        self.cycled = self.converged = False
        self._iterations, self._stopped, self._limited, self._restarted = 0, False, False, False
        self._radius, self._cost = np.array(np.inf), math.inf
        self._centre = self._scale = self._last_step = np.zeros(())

    @abstractmethod
    def solution(self) -> np.ndarray:
        """The coordinates of the solution now in the model."""

    @abstractmethod
    def linearized_at(self) -> np.ndarray:
        """The coordinates of the point of linearisation."""

    @abstractmethod
    def linearize(self, point: np.ndarray) -> bool:
        """Put the linearisation at this point into the model. False if there is none."""

    @abstractmethod
    def limit_moves(self, radius: np.ndarray | None, centre: np.ndarray) -> None:
        """Keep the coordinates within a box; with no radius, lift it."""

    def finish(self) -> None:
        """Take every move limit out of the model."""
        self.limit_moves(None, np.zeros(0))

    def centre(self) -> np.ndarray:
        """The solution, in the terms of `limit_moves`."""
        return self.solution()

    def scale(self, solution: np.ndarray) -> np.ndarray:
        """The size of each coordinate. One near 0 is measured against the largest."""
        sizes = np.abs(solution)
        return np.maximum(sizes, max(0.1 * sizes.max(), 1e-6))

    def restart(self) -> bool:
        """Linearise somewhere else, as the first model has no solution. False if nowhere."""
        return False

    def advance(self, cost: float | None) -> bool:
        """Take up a solve that had this cost, or no solution. True if another is needed."""
        if cost is None:
            return self._recover()
        self._centre = self.centre()
        again = not self._stopped and self._step(cost)
        self._stopped = not again
        self._apply_limits()
        return again

    def _step(self, cost: float) -> bool:
        target, tolerance = self.solution(), self._tolerance
        self._iterations += 1
        if not self.cycled:
            self._scale = self.scale(target)
        step = (target - self.linearized_at()) / self._scale
        if np.abs(step).max() <= tolerance:
            self._radius, self.converged = np.maximum(self._radius, 2 * tolerance), True
        elif abs(cost - self._cost) <= self._same_cost * abs(cost):
            # Many solutions cost the same. The box keeps later solves with this one.
            self._radius, self.converged = np.array(2 * tolerance), True
        if (
            self.converged
            or self.settings.budget.out_of_time
            or self._iterations >= self._max_iterations
        ):
            return False
        self._damp(step)
        self._last_step, self._cost = step, cost
        return self.linearize(target)

    def _damp(self, step: np.ndarray) -> None:
        before, size = self._last_step, np.abs(step).max()
        if self.cycled:
            pressing = np.where(np.abs(step) > 0.99 * self._radius, _WIDENING, 1.0)
            resized = self._radius * np.where(step * before < 0, 0.5, pressing)
            self._radius = np.clip(resized, self._tolerance / 2, 1)
        elif np.sum(step * before) < 0 and size > _PROGRESS * np.abs(before).max():
            self._radius, self.cycled = np.full(step.shape, min(size / 2, 1)), True

    def _apply_limits(self) -> None:
        self._limited = bool(self._radius.min() < 2)
        self.limit_moves(self._radius * self._scale if self._limited else None, self._centre)

    def _recover(self) -> bool:
        """The box grows if it may be what makes the problem infeasible."""
        if self._limited:
            self._radius = 4 * self._radius
            self._apply_limits()
            if not self._limited and self.cycled:
                self._radius = np.minimum(self._radius, 1)
            return True
        if self._iterations or self._restarted:
            return False
        self._restarted = True
        return self.restart()
