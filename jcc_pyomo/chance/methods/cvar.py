"""Bounds on the conditional value at risk of the worst row, plain and distributionally robust.

With z[i, s] the excess of row i at sample s, divided by the row's scale, the restriction is

    z[i, s] <= t + u[s],   u >= 0,   spread[i] / scale[i] <= steepest,
    t + mean(u) / epsilon + steepest * radius / epsilon <= 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np

from jcc_pyomo import checks
from jcc_pyomo.chance.compile.rows import PAD
from jcc_pyomo.chance.distributions import Empirical
from jcc_pyomo.chance.distributions.covariance import times
from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.engine.row_generation import Point
from jcc_pyomo.chance.engine.tightening import spread_matrix
from jcc_pyomo.chance.matrices import assemble, entries, scale_rows
from jcc_pyomo.chance.methods.base import DRAWABLE, Outcome
from jcc_pyomo.chance.methods.sampled_rows import SampledRows, draw_or_list, explained, largest
from jcc_pyomo.risk.certificate import fewest_draws
from jcc_pyomo.risk.tails import NORMAL
from jcc_solvers import Cone, Extension, SolverError

#: By default the worst share epsilon holds this many samples, or two for each variable.
_TAIL_SAMPLES = 100
#: Stands in a pair for the mean of the samples, at which every row must hold outright.
_MEAN = -1
#: The relative excess on the radius that lets tangent cuts end.
_CUT_PAD = 1e-4


@dataclass(frozen=True, kw_only=True)
class _TailSettings:
    promises: ClassVar[bool] = True
    accepts: ClassVar[frozenset[str]] = DRAWABLE
    needs: ClassVar[frozenset[str]] = frozenset({"aux"})

    samples: int | None = None

    def __post_init__(self) -> None:
        if self.samples is not None:
            checks.whole_number("samples", self.samples)

    def _radius(self, epsilon: float, samples: int) -> float:
        return 0.0

    def solve(self, problem: ChanceProblem) -> Outcome:
        """Solve on the samples; `solve` then certifies the solution on others."""
        tail = max(_TAIL_SAMPLES, 2 * len(problem.program.variables))
        restrictions, notes, typical = [], [], _typical_solution(problem)
        for number, rows in enumerate(problem.constraints):
            law, default = rows.law, math.ceil(tail / rows.epsilon)
            if isinstance(law, Empirical):
                default = len(law.tuning)
                if len(law.held_out) < (needed := fewest_draws(rows.epsilon, problem.confidence)):
                    notes.append(
                        f"{rows.name} needs at least {math.ceil(needed / law.holdout)} samples to "
                        f"be certified, and has {len(law.samples)}."
                    )
            points = draw_or_list(problem, number, self.samples, default)
            radius = self._radius(rows.epsilon, len(points))
            restrictions.append(_WorstTail(problem, number, points, radius))
            if typical is not None:
                restrictions[-1].scale_at(typical.shares[number].w)
        point = explained(problem, problem.solve(restrictions), restrictions)
        return Outcome(point, message=" ".join(notes))


@dataclass(frozen=True, kw_only=True)
class CVaR(_TailSettings):
    """Keep the largest row excess at most 0 on average over its worst share epsilon of samples.

    Each row's excess is measured in its standard deviations. The restriction is convex, and
    safe but for sampling error: a normal row is left a risk of about 0.4 epsilon.

    Parameters
    ----------
    samples : int, optional
        By default ``max(100, 2 * variables) / epsilon``; all the points of a `Discrete`; and all
        those of an `Empirical` that are not held out, which is also the most that it can give.

    Examples
    --------
    >>> CVaR(samples=5000)
    CVaR(samples=5000)
    """

    name: ClassVar[str] = "cvar"


@dataclass(frozen=True, kw_only=True)
class Wasserstein(_TailSettings):
    """`CVaR` under every distribution within a 1-Wasserstein distance of the samples.

    Parameters
    ----------
    samples : int, optional
        As for `CVaR`.
    radius : float, optional
        In the Mahalanobis norm of the distribution's covariance, so in standard deviations. It
        gives the rows ``radius / epsilon`` standard deviations more room than `CVaR`. The default,
        ``sqrt(epsilon / samples)``, is about two standard errors of a normal row's CVaR.

    Examples
    --------
    >>> Wasserstein(radius=0.01)
    Wasserstein(samples=None, radius=0.01)
    """

    name: ClassVar[str] = "wasserstein"

    radius: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        radius = self.radius
        if radius is not None and not (isinstance(radius, Real) and 0 <= radius < math.inf):
            raise ValueError(
                f"radius must be None, or 0 or more standard deviations, got {radius!r}."
            )

    def _radius(self, epsilon: float, samples: int) -> float:
        return math.sqrt(epsilon / samples) if self.radius is None else float(self.radius)


class _WorstTail(SampledRows):
    """The restriction above. Its auxiliary variables are t, steepest, and u of each sample used.

    A row with nothing random in it stays out of the maximum, and simply holds.
    """

    def __init__(
        self, problem: ChanceProblem, number: int, points: np.ndarray, radius: float
    ) -> None:
        super().__init__(problem, number, points)
        rows = self.rows
        self._tail = rows.epsilon * len(points)
        self._extra = radius / rows.epsilon
        self._random = np.flatnonzero(self.scale > 0)
        self._centre = self._deviations.mean(axis=0)
        self._shortfall = 0.0
        self._cones = bool(self._extra and rows.variance_varies.any()) and _takes_cones(problem)
        self._steep_row = np.zeros(0, dtype=int)
        self._steep_direction = np.zeros((0, rows.law.dimension))
        self.include(self.first)

    def scale_at(self, w: np.ndarray) -> None:
        """Scale the rows by their spread at w. Those with none there follow the others."""
        index = np.flatnonzero(self.rows.variance_varies & (self.scale > 0))
        ratio = self.rows.values(w).std[index] / self.scale[index]
        if (clear := ratio > 1e-3 * ratio.max(initial=0.0)).any():
            self.scale[index] *= np.where(clear, ratio, np.median(ratio[clear]))
            self.unit[index] = self.scale[index]

    def include(self, index: np.ndarray) -> bool:
        return self.add(index, np.array(_MEAN))

    def refine(self, w: np.ndarray, aux: np.ndarray) -> bool:
        values, n = self.rows.values(w), len(self.points)
        at_mean = (self.rows.exposure(w)[0] @ self._centre - values.margin) / self.unit
        index = self.deepest(at_mean)
        if self.include(index):
            return True
        if len(certain := index[self.scale[index] == 0]):
            self.back_off(certain, at_mean[certain])
            return True
        if not len(self._random):
            return False

        allowed = np.full(n, aux[0])
        allowed[self._used()] += aux[2:]
        loss, culprit = np.full(n, -np.inf), np.zeros(n, dtype=int)
        each = math.ceil(2 * self._tail / max(int(self.present.sum()), 1))
        found_rows, found_samples, depths = [], [], []
        for part, excess in self.excesses(w, self._random):
            top = excess.max(axis=0)
            culprit = np.where(top > loss, part[excess.argmax(axis=0)], culprit)
            loss = np.maximum(loss, top)
            excess -= allowed
            chosen = largest(excess, min(each, math.ceil(self._tail)))
            found_rows.append(np.repeat(part, chosen.shape[1]))
            found_samples.append(chosen.ravel())
            depths.append(np.take_along_axis(excess, chosen, 1).ravel())
        steepness = values.std / self.unit
        value = float(_tail_mean(np.sort(loss)[::-1], self._tail)) + self._extra * steepness.max()
        if value <= 0:
            return False

        tail = largest(loss, math.ceil(self._tail) + 1)
        added = self.add(culprit[tail], tail)
        steeper = self._bound_steepness(w, steepness, aux[1])
        if not (added or steeper):  # the solver had all that makes up `value`
            self._shortfall = 2 * (self._shortfall + value) + 1e-10
            return True
        # The tail alone may all fall on one row, which would take a round for every row.
        depth = np.concatenate(depths)
        chosen = largest(depth, math.ceil(2 * self._tail) + int(self.present.sum()))
        chosen = chosen[depth[chosen] > 0]
        self.add(np.concatenate(found_rows)[chosen], np.concatenate(found_samples)[chosen])
        return True

    def _used(self) -> np.ndarray:
        """The samples that have a u."""
        return np.unique(self.sample[self.sample != _MEAN])

    def _bound_steepness(self, w: np.ndarray, steepness: np.ndarray, steepest: float) -> bool:
        """Generate a cone or a tangent for rows whose spread exceeds what the solver allowed."""
        if not self._extra:
            return False
        if self._cones:
            excess = steepness - steepest
            excess[self._steep_row] = 0
        else:
            excess = steepness - steepest * (1 + _CUT_PAD / 2) - 1e-7
        index = self.deepest(np.where(self.rows.variance_varies & (steepness > 0), excess, 0.0))
        self._steep_row = np.concatenate([self._steep_row, index])
        direction = times(self.rows.law.covariance, self.rows.loadings(w, index))
        direction /= (steepness * self.unit)[index, None]
        self._steep_direction = np.concatenate([self._steep_direction, direction])
        return bool(len(index))

    def extension(self) -> Extension:
        rows, used, n = self.rows, self._used(), len(self.row)
        width, own = rows.width, 2 + len(used)
        drawn = np.flatnonzero(self.sample != _MEAN)
        deviations = self._deviations[self.sample]
        deviations[self.sample == _MEAN] = self._centre
        matrix, upper = self.lines(self.row, deviations)
        columns = np.concatenate([0 * drawn, 2 + np.searchsorted(used, self.sample[drawn])])
        links = entries((n, own), np.tile(drawn, 2), columns, -1.0)
        extra = self._extra * (
            1 + (PAD if self._cones or not rows.variance_varies.any() else _CUT_PAD)
        )
        budget = np.concatenate([[1.0, extra], np.full(len(used), 1 / self._tail)])
        blocks = [(0, 0, matrix), (0, width, links), (n, width, budget[None])]

        index = self._steep_row[:0] if self._cones else self._steep_row
        if len(index):
            mean = np.broadcast_to(rows.law.mean, self._steep_direction.shape)
            tangents = rows.at(index, mean + self._steep_direction) - rows.at(index, mean)
            blocks.append((n + 1, 0, scale_rows(tangents, 1 / self.unit[index])))
            blocks.append((n + 1, width + 1, np.full((len(index), 1), -1.0)))
        head = np.eye(1, width + own, width + 1)[0]
        cones = [
            Cone(head, 0.0, spread_matrix(rows, i, width + own) / self.unit[i], 0.0)
            for i in (self._steep_row if self._cones else ())
        ]
        # Rows whose spread no variable moves have a steepness of exactly 1.
        least = float((~rows.variance_varies[self._random]).any())
        return Extension(
            assemble((n + 1 + len(index), width + own), blocks),
            np.concatenate([upper, [-self._shortfall], np.zeros(len(index))]),
            cones=cones,
            aux_lower=np.concatenate([[-np.inf, least], np.zeros(len(used))]),
            aux_upper=np.concatenate([[0, np.inf if extra else least], np.full(len(used), np.inf)]),
        )

    def complete(self) -> Extension:
        self.include(np.flatnonzero(self.scale == 0))
        self.add(self._random[:, None], np.arange(len(self.points)))
        if self._extra:
            self._cones, self._steep_row = (
                True,
                np.flatnonzero(self.rows.variance_varies & (self.scale > 0)),
            )
        return self.extension()

    def least_room(self) -> np.ndarray:
        return _tail_mean(self.room_needed(math.ceil(self._tail)), self._tail) + self._extra


def _tail_mean(falling: np.ndarray, count: float) -> np.ndarray:
    """The mean of the first `count` values along the last axis; `count` need not be whole."""
    return falling @ np.clip(count - np.arange(falling.shape[-1]), 0, 1) / count


def _typical_solution(problem: ChanceProblem) -> Point | None:
    """Where spreads depend on variables: the solution that gives each row a normal epsilon."""
    if not any(rows.variance_varies.any() for rows in problem.constraints):
        return None
    tightenings = problem.tightenings()
    for tightening in tightenings:
        tightening.aim(np.full(len(tightening.rows), NORMAL.isf(tightening.rows.epsilon)))
    point = problem.solve(tightenings)
    return point if point.found else None


def _takes_cones(problem: ChanceProblem) -> bool:
    try:
        problem.program.pick(problem.solver, frozenset({"cones", "aux"}))
    except SolverError:
        return False
    return True
