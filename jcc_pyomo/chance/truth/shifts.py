"""The shifts of one joint constraint's limits, which give its rows the truth's quantiles."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.distributions import Law
from jcc_pyomo.chance.truth.comparison import Comparison, modelled_quantile
from jcc_pyomo.risk.tails import NORMAL

#: How far the gain may fall and rise in one round. Too long a step is worse than too short a one.
_SECANT = 0.01, 3.0
#: A step below this many standard deviations is mostly noise, and says nothing of the gain.
_TELLING = 0.03
#: The weight of a step on a row that does not bind: it only moves risk from row to row.
_SLACK = 0.1
#: The factor on the rows' risks may rise by this ratio in one round.
_GROWTH = 4.0


@dataclass(frozen=True, eq=False)
class Step:
    """How far the rows of a `comparison` must fall, in the truth's units."""

    comparison: Comparison
    fall: np.ndarray
    #: The factor on the method's row risks that it aims at.
    factor: float

    @property
    def size(self) -> float:
        """The largest fall that matters, in standard deviations.

        A row matters if it binds. One that fails in truth and is to fall matters far less.
        """
        found = self.comparison
        fails = (found.pilot.excess > 0).any(axis=0) & (self.fall > 0)
        weight = np.where(found.binding, 1, _SLACK * fails)
        return float(np.max(weight * np.abs(self.fall / found.unit), initial=0))


class LimitShifts:
    """What is taken off each limit of one constraint, so that the solver's rows match the truth.

    Each round asks that, at the last solution, every row's modelled quantile be

        its modelled quantile in that round + gain * (true quantile - modelled quantile).

    The shift is whatever makes it so. It therefore stays right when the tangent moves.

    Attributes
    ----------
    law : Distribution
        What the solver is told of the random vector. The shifts carry the true tails.
    epsilon : float
        What the method is asked for.
    factor : float
        The ratio of each row's risk in truth to its risk in the model.
    """

    def __init__(self, rows: Rows, law: Law | None, epsilon: float, learns_gain: bool) -> None:
        self._learns_gain = learns_gain
        self.law, self.epsilon, self.factor = law, epsilon, 1.0
        self._shift, self._gain = np.zeros(len(rows)), 1.0
        self._most_gain, self._move = math.inf, 0.0
        self._step: Step | None = None
        self._taken = np.zeros(0)

    def shifted(self, rows: Rows, w: np.ndarray) -> Rows:
        """The rows as the solver is to see them. `w` are the weights at the last solution."""
        rows = replace(rows, law=self.law or rows.law, epsilon=self.epsilon)
        if self._step is not None and len(index := self._step.comparison.pilot.index):
            found = self._step.comparison
            unshifted = modelled_quantile(rows.subset(index), w, found.row_risk)
            self._shift[index] = found.level + self._taken - unshifted
        return replace(rows, limit=rows.limit - self._shift)

    def step_for(self, found: Comparison, aim: float, spends: bool) -> Step:
        """The step that puts the joint risk on its aim.

        Only a method that `spends` its epsilon is given more risk than it asked for.
        """
        if found.at_the_mean:
            return Step(found, found.step(1.0), 1.0)
        most = _GROWTH * self.factor if spends and found.binding.any() else 1.0
        if (factor := found.factor_for(aim, most)) is not None:
            factor = self._damped(factor)
            return Step(found, found.step(factor), factor)
        # Draws with no answer take all of the aim, and say nothing of how far to go.
        fall = np.maximum(found.step(self.factor), 0) + found.binding * found.unit / 2
        return Step(found, fall, self.factor)

    def take(self, step: Step, overshoot: float) -> None:
        """Let the next solve make this step. Rows that must fall go further by `overshoot`."""
        if self._learns_gain:
            self._learn_gain(step)
        gain = np.where(step.comparison.binding, self._gain, min(self._gain, 1.0))
        further = overshoot * np.maximum(step.fall, _TELLING * step.comparison.unit)
        self._taken = gain * (step.fall + further * (step.fall > 0))
        self._move = math.log(step.factor / self.factor)
        self._step, self.factor = step, step.factor

    def halve(self) -> bool:
        """Take back half of the last step, as it left no solution. False if nothing fell."""
        if self._step is None:
            return False
        # Rows that were solved at their means must also fall by their modelled margin.
        beyond = np.maximum(self._taken + np.maximum(self._step.comparison.level, 0), 0)
        self._taken = self._taken - beyond / 2
        return bool(beyond.any())

    @contextmanager
    def at_level(self, step: Step, level: float) -> Iterator[None]:
        """Within the block, take a step and go on along a normal tail to `level` times its risk."""
        found, before = step.comparison, (self._step, self._taken, self._shift.copy())
        further = NORMAL.isf(min(level * found.epsilon, 0.999)) - NORMAL.isf(found.epsilon)
        self._step = step
        self._taken = self._gain * (step.fall + further * found.tail_unit * found.movable)
        yield
        self._step, self._taken, self._shift = before

    def _damped(self, factor: float) -> float:
        """Where the factor swings back: the secant through its two moves, and half way at least.

        Rows that share variables drag each other along, so the joint risk can move further than
        the pilot foresaw. A swing takes back over half of the last move; a leap is no swing.
        """
        back = math.log(factor / self.factor)
        if not abs(self._move) / 2 < -back * np.sign(self._move) < math.log(_GROWTH):
            return factor
        return self.factor * math.exp(back * max(self._move / (self._move - back), 1 / 2))

    def _learn_gain(self, step: Step) -> None:
        """A secant through two rounds: the shift that moves a binding row by one unit in truth."""
        if (last := self._step) is None or last.comparison.at_the_mean:
            return
        before, now = last.comparison, step.comparison
        _, i, j = np.intersect1d(before.pilot.index, now.pilot.index, return_indices=True)
        weight = before.binding[i] * now.binding[j] / now.unit[j]
        asked, left = last.fall[i] * weight, now.step(last.factor)[j] * weight
        taken, moved = self._taken[i] * weight, asked - left
        if np.abs(asked).max(initial=0) > _TELLING and taken @ moved > 0:
            low, high = np.multiply(_SECANT, self._gain)
            if asked @ left < -(asked @ asked) / 2:  # that gain overshot, and is not tried again
                self._most_gain = self._gain / 2
            high = min(high, self._most_gain)
            self._gain = float(np.clip(taken @ taken / (taken @ moved), low, high))
