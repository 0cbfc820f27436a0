"""The baseline of `optimal`: one risk for all rows, raised until the joint risk is epsilon.

Under an elliptical distribution that is one safety factor for all rows.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jcc_pyomo.chance.engine.calibration import adaptive_search
from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.engine.row_generation import Point
from jcc_pyomo.chance.engine.tightening import Tightening
from jcc_pyomo.chance.methods.optimal.allocation import Allocation
from jcc_pyomo.chance.methods.optimal.bounds import solve_relaxation
from jcc_pyomo.risk.sampling import Estimate
from jcc_pyomo.risk.tails import NORMAL

#: The standard deviations by which a start may miss a cone.
_ROUGH = 0.05


class _Tuning:
    """Measures solutions for `adaptive_search` by their tuning risk."""

    #: Ends the search within 8% of epsilon, from where the price of risk tells the rest.
    precision = 0.3

    def __init__(self, problem: ChanceProblem, allocations: Sequence[Allocation]) -> None:
        self._problem, self._allocations = problem, allocations
        self.constraints, self.binds, self.cost = problem.constraints, problem.binds, problem.cost

    @property
    def out_of_time(self) -> bool:
        return self._problem.out_of_time

    def certify(self, point: Point) -> list[Estimate]:
        pairs = zip(self._allocations, point.shares, strict=True)
        return [Estimate.computed(each.tuning_risk(part.w), np.zeros(0)) for each, part in pairs]


def rough_boole(
    problem: ChanceProblem, tightenings: Sequence[Tightening], row_risk: np.ndarray
) -> Point:
    """Boole's solution as a start: near its cones, and so no dearer than the true one."""
    tolerances = [each.tolerance for each in tightenings]
    for each in tightenings:
        each.tolerance = _ROUGH if each.rows.is_conic.any() else each.tolerance
    point = problem.hold_with(tightenings, list(row_risk))
    for number, each in enumerate(tightenings):
        each.tolerance = tolerances[number]
        if point.found:  # the cuts that it lacks serve the next solve
            each.refine(point.shares[number].w, point.shares[number].aux)
    return point


def bold_start(
    problem: ChanceProblem, allocations: Sequence[Allocation]
) -> tuple[Point, np.ndarray]:
    """Where Boole's problem is infeasible: a solution in which each row has all of epsilon.

    Also returns that risk. If the status is "infeasible", a true relaxation has shown it.
    """
    epsilon = np.array([rows.epsilon for rows in problem.constraints])
    # With points times variables, the relaxation says too little to be a start.
    if any(r.law.tail is None and r.variance_varies.any() for r in problem.constraints):
        point = problem.hold_with([each.tightening for each in allocations], list(epsilon))
        if point.found:
            return point, epsilon
    return solve_relaxation(problem, allocations), epsilon


def common_risk(
    problem: ChanceProblem, allocations: Sequence[Allocation], start: Point, row_risk: np.ndarray
) -> Point | None:
    """Search from `start`, whose rows had `row_risk`. None if no safe common risk is found."""
    tuning, last = _Tuning(problem, allocations), start
    epsilon = np.array([rows.epsilon for rows in problem.constraints])
    pairs = zip(allocations, start.shares, strict=True)
    risk = np.array([each.tuning_risk(part.w, rough=True) for each, part in pairs])
    aimed = (1 - tuning.precision / 10) * epsilon
    first = np.minimum(row_risk * aimed / np.maximum(risk, 1e-300), epsilon)

    def family(levels: np.ndarray) -> Point:
        nonlocal last
        shares = np.minimum(levels * first, epsilon)
        for each, part, share in zip(allocations, last.shares, shares, strict=True):
            k = each.rows.multipliers(part.w, np.full(len(each.rows), share))
            each.tightening.aim(np.where(np.isnan(k), NORMAL.isf(share), k))
            each.tightening.shift_limits = None
        point = problem.solve([each.tightening for each in allocations])
        last = point if point.found else last
        return point

    found = adaptive_search(tuning, family, ceiling=float((epsilon / first).max()), timed=False)
    return found.point if found.holds else None
