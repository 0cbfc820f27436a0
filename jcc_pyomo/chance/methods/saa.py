"""Sample average approximation: a binary variable for each sample lets a few of them fail."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

import numpy as np
from pyomo.core.expr.visitor import identify_variables

from jcc_pyomo import checks, deadline
from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.engine.row_generation import Point
from jcc_pyomo.chance.matrices import assemble, dense, entries
from jcc_pyomo.chance.methods.base import DRAWABLE, Outcome
from jcc_pyomo.chance.methods.sampled_rows import (
    SampledRows,
    draw_or_list,
    explained,
    holding_all,
    largest,
)
from jcc_solvers import Extension

#: By default there are enough samples for this many to fail.
_FAILURES = 10
_FEWEST_SAMPLES = 200
#: An excess, in standard deviations, or a relative gap in cost, that is put down to tolerances.
_TOLERANCE = 1e-4


@dataclass(frozen=True, kw_only=True)
class SAA:
    """Find the cheapest solution that fails on at most a share epsilon of the samples.

    It promises nothing about other outcomes: the solution fits its samples, so its risk is mostly
    above epsilon. On all the points of a `Discrete` it is the exact optimum. A variable that
    multiplies a random entry needs finite bounds. A quadratic cost needs SCIP.

    Parameters
    ----------
    samples : int, optional
        By default ``max(200, 10 / epsilon)``, or all the points of a `Discrete`. An `Empirical`
        gives at most those that are not held out.
    fraction : float
        The part of epsilon to use: ``floor(fraction * epsilon * samples)`` samples may fail.
    time_limit : float, optional
        Seconds after which the search stops at the best solution so far.

    Examples
    --------
    >>> SAA(samples=1000, fraction=0.5)
    SAA(samples=1000, fraction=0.5, time_limit=30.0)
    """

    name: ClassVar[str] = "saa"
    promises: ClassVar[bool] = False
    accepts: ClassVar[frozenset[str]] = DRAWABLE
    needs: ClassVar[frozenset[str]] = frozenset({"integer", "aux"})

    samples: int | None = None
    fraction: float = 1.0
    time_limit: float | None = 30.0

    def __post_init__(self) -> None:
        if self.samples is not None:
            checks.whole_number("samples", self.samples)
        if not isinstance(self.fraction, Real) or not 0 <= self.fraction <= 1:
            raise ValueError(f"fraction must be a number from 0 to 1, got {self.fraction!r}.")
        checks.seconds("time_limit", self.time_limit)

    def solve(self, problem: ChanceProblem) -> Outcome:
        """Choose the samples that fail, then solve on the others with no big-M in the way."""
        limit = min(checks.seconds("time_limit", self.time_limit), problem.budget.seconds_left)
        end = time.perf_counter() + limit
        choices = [self._choice(problem, number) for number in range(len(problem.constraints))]
        best = problem.solve(holding_all(problem, [each.points for each in choices]))
        if best.status == "unbounded":
            return Outcome(best)
        for number, each in enumerate(choices):
            each.start(best, number)
        if best.found:  # something to return if the search finds nothing in time
            best = _cheaper(problem, _without_failing(problem, choices), best)
        search = Point(best.solution, "limit", ())
        with suppress(deadline.OutOfTime), deadline.until(end):
            search = problem.solve(choices)
        if search.status == "unbounded":
            return Outcome(search)
        with suppress(deadline.OutOfTime):
            best = _cheaper(problem, _without_failing(problem, choices), best)
        if not best.found:
            failure = replace(search, status="error") if search.found else search
            return Outcome(explained(problem, failure, choices))

        message = "saa lets some of its samples fail, and promises nothing about other outcomes."
        gap = problem.cost(best) - problem.cost(search)
        finished = search.status == "optimal" and gap <= _TOLERANCE * abs(best.objective) + 1e-7
        if search.status in ("feasible", "limit"):
            message += " The time limit stopped the search."
        elif not finished:
            message += " The search was inexact; tighter bounds on the variables may help."
        best.solution.solver = search.solution.solver
        held = [
            replace(own, complete=each.complete)
            for own, each in zip(best.held, choices, strict=True)
        ]
        return Outcome(replace(best, held=held), message=message, finished=finished)

    def _choice(self, problem: ChanceProblem, number: int) -> _Choice:
        epsilon = problem.constraints[number].epsilon
        default = max(_FEWEST_SAMPLES, math.ceil(_FAILURES / epsilon))
        points = draw_or_list(problem, number, self.samples, default)
        failures = math.floor(self.fraction * epsilon * len(points) * (1 + 1e-12))
        return _Choice(problem, number, points, min(failures, len(points) - 1))


def _without_failing(problem: ChanceProblem, choices: Sequence[_Choice]) -> Point:
    kept = [np.delete(each.points, each.failing, axis=0) for each in choices]
    return problem.solve(holding_all(problem, kept))


def _cheaper(problem: ChanceProblem, first: Point, second: Point) -> Point:
    return min(first, second, key=lambda point: problem.cost(point) if point.found else math.inf)


class _Choice(SampledRows):
    """``excess[i, s] <= M[i, s] * fails[s]`` and ``sum(fails) <= failures``.

    Of any ``failures + 1`` samples one holds. So M[i, s] is the ``failures + 1``-th smallest, over
    the samples r, of the most that row i can be higher at s than at r. With constant coefficients
    that is the distance from s to the row's sample quantile, and needs no bounds.
    """

    def __init__(
        self, problem: ChanceProblem, number: int, points: np.ndarray, failures: int
    ) -> None:
        super().__init__(problem, number, points)
        self._failures = failures
        self._lower, self._upper = _weight_bounds(problem, number, self.anchor)
        self._big_m = np.zeros(0)
        #: The samples that the last solution let fail.
        self.failing = np.zeros(0, dtype=int)

    def start(self, point: Point, number: int) -> None:
        """Start from the solution that holds every sample, and guess that its worst will fail."""
        if not point.found:
            self.include(self.first)
            return
        w, loss = point.shares[number].w, np.full(len(self.points), -np.inf)
        self._add_worst(w, np.flatnonzero(point.held[number].present))
        for _, excess in self.excesses(w, np.flatnonzero(self.scale > 0)):
            loss = np.maximum(loss, excess.max(axis=0))
        self.failing = largest(loss, self._failures)

    def include(self, index: np.ndarray) -> bool:
        return self._add_worst(self.anchor, index)

    def _add_worst(self, w: np.ndarray, index: np.ndarray) -> bool:
        variance_varies = self.rows.variance_varies[index]
        added = [
            self.add(part[:, None], self.worst(w, times * (self._failures + 1), part)[0])
            for part, times in ((index[~variance_varies], 1), (index[variance_varies], 3))
        ]
        return any(added)

    def refine(self, w: np.ndarray, aux: np.ndarray) -> bool:
        self.failing = np.unique(self.sample)[aux > 0.5]
        excess = np.zeros(len(self.rows))
        for part, values in self.excesses(w):
            values[:, self.failing] = -np.inf
            excess[part] = values.max(axis=1)
        return self._add_worst(w, self.deepest(excess - _TOLERANCE))

    def _most(self, row: int, samples: np.ndarray) -> np.ndarray:
        """M for one row at these samples."""
        c, k = self.rows.coefficients, self._failures
        own = dense(c.random[[row]])[0] * ((1 + self.rows.pad) / self.unit[row])
        used = np.flatnonzero(own)
        slopes = c.with_sums(self._deviations)[:, c.column[used]] * own[used]
        middle, reach = (self._upper + self._lower)[used] / 2, (self._upper - self._lower)[used] / 2
        level, swing = slopes @ middle, (slopes * reach)[:, reach > 0]
        rises = (level[s] - level + np.abs(swing[s] - swing).sum(axis=1) for s in samples)
        return np.array([max(np.partition(rise, k)[k], 0.0) for rise in rises])

    def extension(self) -> Extension:
        n, known = len(self.row), len(self._big_m)
        self._big_m = np.concatenate([self._big_m, np.zeros(n - known)])
        for row in np.unique(self.row[known:]):
            deadline.check()
            new = known + np.flatnonzero(self.row[known:] == row)
            self._big_m[new] = self._most(row, self.sample[new])
        used, column = np.unique(self.sample, return_inverse=True)
        matrix, upper = self.lines(self.row, self._deviations[self.sample])
        width, own = self.rows.width, len(used)
        links = entries((n, own), np.arange(n), column, -self._big_m)
        blocks = [(0, 0, matrix), (0, width, links), (n, width, np.ones((1, own)))]
        return Extension(
            assemble((n + 1, width + own), blocks),
            np.append(upper, self._failures),
            aux_lower=np.zeros(own),
            aux_upper=np.ones(own),
            aux_integer=np.ones(own, dtype=bool),
        )

    def complete(self) -> Extension:
        self.add_all(self._failures + 1)
        return self.extension()

    def least_room(self) -> np.ndarray:
        return self.room_needed(self._failures + 1)[:, -1]


def _weight_bounds(
    problem: ChanceProblem, number: int, anchor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The range of each weight on a random entry, from the bounds of the variables."""
    rows = problem.constraints[number]
    c, n = rows.coefficients, len(rows.coefficients.column)
    matters = (c.squared.sum(axis=0) > 0) & (c.variances(rows.law.covariance) > 0)
    lower, upper = (
        np.where(rows.varying[:n] & matters, problem.weights_of(number, end)[:n], anchor[:n])
        for end in problem.program.output_bounds()
    )
    for p in np.flatnonzero(~np.isfinite(upper - lower)):
        position = problem.weights_of(number, np.arange(len(problem.program.output_varies)))[p]
        weight = problem.program.outputs[position]
        free = identify_variables(weight, include_fixed=False)
        names = ", ".join(v.name for v in free if None in v.bounds) or str(weight)
        raise ValueError(
            f"saa needs a lower and an upper bound on {names}, which multiplies a random entry "
            f"in {rows.name}, to derive its big-M. Give it bounds, as tight as are true, or "
            "use a method that needs none, such as cvar."
        )
    return lower, upper
