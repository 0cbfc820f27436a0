"""Cuts on the joint risk at a set of points, for rows whose variables are all binary.

A safety factor says little of such rows, since each choice has another distribution. Instead, take
a solution that violates points of mass R, above the budget. Let d_j be 1 where variable j is
flipped. Point s exceeds a row by e_s, and flip j lowers that by at most h_sj. So the point stays
violated unless ``sum_j min(h_sj / e_s, 1) d_j >= 1``, and every solution within the budget has

    sum_j relief_j d_j >= R - budget,    where relief_j = sum_s mass_s min(h_sj / e_s, 1).

The cut rules out the solution at hand and no safe one, so the first safe solution is the best.
"""

from __future__ import annotations

from functools import partial
from typing import Self

import numpy as np
from pyomo.core.expr.visitor import identify_variables

from jcc_pyomo import deadline
from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.engine.row_generation import ConstraintPart, Enforcement
from jcc_pyomo.chance.matrices import dense
from jcc_pyomo.chance.methods.sampled_rows import SampledRows
from jcc_solvers import Extension

#: Up to this many binary variables, the cuts soon rule out all unsafe solutions that are cheap.
_FEW_VARIABLES = 12


def cuts_pay(problem: ChanceProblem, number: int, points: np.ndarray) -> bool:
    """Whether each weight of a constraint follows one binary variable, and cuts are worthwhile.

    On many variables they are slow. They are then kept for entries with a value more likely than
    epsilon, such as outages, which are far from normal even in a sum.
    """
    program, rows = problem.program, problem.constraints[number]
    positions = problem.weights_of(number, np.arange(len(program.output_varies)))[rows.varying]
    weights = [list(identify_variables(program.outputs[p], include_fixed=False)) for p in positions]
    if not program.outputs_affine or any(len(w) != 1 or not w[0].is_binary() for w in weights):
        return False
    repeats = (np.unique(entry, return_counts=True)[1].max() for entry in points.T)
    return len({id(variable) for (variable,) in weights}) <= _FEW_VARIABLES or any(
        rows.epsilon < count / len(points) < 1 for count in repeats
    )


class BinaryCuts:
    """The `RowGenerator` of these cuts. One solve adds them for at most so many `rounds`."""

    def __init__(
        self, problem: ChanceProblem, number: int, points: np.ndarray, mass: np.ndarray, rounds: int
    ) -> None:
        self._rows, self._rounds = problem.constraints[number], rounds
        self._holding = partial(SampledRows, problem, number)
        self._points, position = np.unique(points, axis=0, return_inverse=True)
        self._mass = np.bincount(position.ravel(), mass)
        low, high = (problem.weights_of(number, end) for end in problem.program.output_bounds())
        self._low, self._high = low, high
        #: For each cut: its solution w, the mass R that it violates, and each flip's relief.
        self._cuts: list[tuple[np.ndarray, float, np.ndarray]] = []
        self._budget, self._rounds_left = 0.0, rounds

    def within(self, budget: float) -> Self:
        """Start on a solve that may violate points of this mass. The cuts hold for any budget."""
        self._budget, self._rounds_left = budget, self._rounds
        return self

    def is_safe(self, w: np.ndarray) -> bool:
        """Whether the points that w violates fit in the budget."""
        return bool(self._mass @ (self._excess(w) > 0).any(axis=1) <= self._budget)

    def _excess(self, w: np.ndarray) -> np.ndarray:
        loadings, margin = self._rows.exposure(w)
        return (self._points - self._rows.law.mean) @ loadings.T - margin

    def _flips(self, w: np.ndarray) -> np.ndarray:
        """The change in each weight that takes it to its other value."""
        return np.where(self._rows.varying, self._low + self._high - 2 * w, 0.0)

    def refine(self, w: np.ndarray, aux: np.ndarray) -> bool:
        if not self._rounds_left or self.is_safe(w):
            return False
        self._rounds_left -= 1
        excess = self._excess(w)
        self._cut(w, excess, excess.argmax(axis=1))
        row_risk = self._mass @ (excess > 0)
        if np.count_nonzero(row_risk) > 1:
            for row in np.flatnonzero(row_risk > self._budget):
                self._cut(w, excess, np.full(len(excess), row))
        return True

    def _cut(self, w: np.ndarray, excess: np.ndarray, row: np.ndarray) -> None:
        """Add the cut in which each point is judged by its own entry of `row`."""
        deadline.check()
        depth = excess[np.arange(len(row)), row]
        violated = np.flatnonzero(depth > 0)
        fall = -dense(self._rows.at(row[violated], self._points[violated])) * self._flips(w)
        mass = self._mass[violated]
        self._cuts.append((w, mass.sum(), mass @ np.clip(fall / depth[violated, None], 0, 1)))

    def extension(self) -> Extension:
        lines, upper = [], []
        for w, risk, relief in self._cuts:
            if risk > self._budget:
                # No flip need count for more than the whole, and d = (weights - w) / flips.
                share, flips = np.minimum(relief / (risk - self._budget), 1), self._flips(w)
                lines.append(-np.divide(share, flips, out=np.zeros(len(w)), where=flips != 0))
                upper.append(lines[-1] @ w - 1)
        return Extension(np.reshape(lines, (len(lines), self._rows.width)), np.array(upper))

    def widen(self) -> bool:
        return False

    def held(self, share: ConstraintPart) -> Enforcement:
        violated = self._excess(share.w) > 0
        kept = self._points[~violated.any(axis=1)]
        present = np.ones(len(self._rows), dtype=bool)
        return Enforcement(
            present, violated.sum(axis=0) > 0, complete=lambda: self._holding(kept).complete()
        )
