"""True relaxations of the joint constraints: they bound the cost, and prove infeasibility."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from jcc_pyomo import deadline
from jcc_pyomo.chance.compile.rows import PAD
from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.engine.row_generation import Point
from jcc_pyomo.chance.engine.tightening import Tightening
from jcc_pyomo.chance.matrices import scale_columns
from jcc_pyomo.chance.methods.optimal.allocation import Allocation
from jcc_pyomo.chance.methods.optimal.elliptical import EllipticalAllocation
from jcc_pyomo.chance.methods.optimal.points import PointAllocation
from jcc_pyomo.risk.certificate import ROUNDING
from jcc_pyomo.risk.sampling import CHUNK_ENTRIES

#: The most chance that a relaxation from a sample is none. "infeasible" rests on it.
_DOUBT = 1e-4


def solve_relaxation(problem: ChanceProblem, allocations: Sequence[Allocation]) -> Point:
    """Solve the model under constraints that every safe solution meets."""
    tightenings = []
    for number, each in enumerate(allocations):
        rows, k = each.rows, np.zeros(len(each.rows))
        if isinstance(each, PointAllocation):
            needed, k = _least_margins(problem, each)
        elif rows.epsilon > 0.5 and rows.variance_varies.any():  # such rows are not convex
            needed = rows.law.quantile(
                rows.loadings(each.tightening.anchor), np.array(rows.epsilon)
            )
            needed[rows.variance_varies] = -np.inf
        else:
            assert isinstance(each, EllipticalAllocation)
            tightenings.append(each.relaxation())
            continue
        tightenings.append(_held(problem, number, needed, k))
    return problem.solve(tightenings)


def _held(problem: ChanceProblem, number: int, needed: np.ndarray, k: np.ndarray) -> Tightening:
    """The rows with a margin of `needed`, and of k standard deviations more."""
    rows = problem.constraints[number]
    start = problem.weights_of(number, problem.program.start_outputs())
    tightening = Tightening(replace(rows, limit=rows.limit - needed), k, start=start)
    tightening.pad, tightening.tolerance = 0.0, PAD
    return tightening


def _least_margins(problem: ChanceProblem, each: PointAllocation) -> tuple[np.ndarray, np.ndarray]:
    """What each row needs on its own, for `_held`; minus infinity where nothing can be said.

    A safe solution violates points of mass epsilon at most, and of a sample no more than a binomial
    quantile. So each row holds at its next worst point. Where weights vary, each point is given the
    weights within their bounds that are kindest to the row. But a row with one random term, whose
    weight has a known sign, keeps its direction, and needs a fixed safety factor.
    """
    rows, c, anchor = each.rows, each.rows.coefficients, each.tightening.anchor
    allowed, columns = rows.epsilon, len(c.column)
    needed, k = np.full(len(rows), -np.inf), np.zeros(len(rows))
    if not each.exact:
        doubt = min(1 - problem.confidence, _DOUBT) / len(problem.constraints)
        allowed = stats.binom.isf(doubt, len(each.points), rows.epsilon) / len(each.points)
    if allowed >= 1:
        return needed, k
    low = high = anchor
    if each.varies:
        bounds = (problem.weights_of(each.number, end) for end in problem.program.output_bounds())
        low, high = (np.where(rows.varying, end, anchor) for end in bounds)
        sign = np.where(low >= 0, 1.0, np.where(high <= 0, -1.0, 0.0))
        std = rows.values(sign).std
        index = np.flatnonzero(rows.variance_varies & ~rows.is_conic & (std > 0))
        factors = _next_worst(each, index, sign[:columns], None, allowed) / std[index]
        index, factors = index[factors >= 0], factors[factors >= 0]  # the others are not convex
        needed[index], k[index] = 0.0, factors
    bounded = (np.isfinite(low) & np.isfinite(high))[:columns]
    low, high = np.where(bounded, low[:columns], 0.0), np.where(bounded, high[:columns], 0.0)
    index = np.flatnonzero((c.squared @ (~bounded).astype(float) == 0) & np.isinf(needed))
    radius = (high - low) / 2 if each.varies else None
    needed[index] = _next_worst(each, index, (high + low) / 2, radius, allowed)
    return needed, k


def _next_worst(
    each: PointAllocation,
    index: np.ndarray,
    centre: np.ndarray,
    radius: np.ndarray | None,
    allowed: float,
) -> np.ndarray:
    """These rows' deviations past the worst points of mass `allowed`, at the kindest weights."""
    c, (moves, mass) = each.rows.coefficients, each.unstratified
    moves = c.with_sums(moves)[:, c.column].T
    found, step = np.zeros(len(index)), max(CHUNK_ENTRIES // len(each.points), 1)
    for start in range(0, len(index), step):
        deadline.check()
        random = c.random[index[start : start + step]]
        least = scale_columns(random, centre) @ moves
        if radius is not None:
            least -= scale_columns(abs(random), radius) @ np.abs(moves)
        order = np.argsort(-least, axis=1)
        held = (np.cumsum(mass[order[:, :-1]], axis=1) <= allowed * (1 + ROUNDING)).sum(axis=1)
        line = np.arange(len(least))
        found[start : start + step] = least[line, order[line, held]]
    return found
