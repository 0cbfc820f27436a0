"""From a first solution to the cheapest risk allocations, on tuning draws alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jcc_pyomo.chance.compile.rows import PAD, Rows
from jcc_pyomo.chance.distributions import Law
from jcc_pyomo.chance.engine.calibration import Calibrated, Family
from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.engine.row_generation import Point
from jcc_pyomo.chance.methods.optimal.allocation import Allocation, solve_allocated
from jcc_pyomo.chance.methods.optimal.bounds import solve_relaxation
from jcc_pyomo.chance.methods.optimal.cutting import Candidate, CuttingPlanes
from jcc_pyomo.chance.methods.optimal.discarding import Discarded, choose_points
from jcc_pyomo.chance.methods.optimal.elliptical import EllipticalAllocation
from jcc_pyomo.chance.methods.optimal.master import Learned
from jcc_pyomo.chance.methods.optimal.points import PointAllocation
from jcc_pyomo.risk.sampling import Estimate

_MEMORY = "optimal"
#: A tuning risk within this ratio of epsilon counts as epsilon: it is no more accurate than that.
_CLOSE = 1.02
#: The most solves that scale an allocation to epsilon. Each leaves about a tenth of the error.
_SCALINGS = 4


@dataclass(frozen=True, eq=False)
class _LastSolve:
    """What one solve leaves in `ChanceProblem.memory` for the next, by constraint."""

    shapes: list[tuple[int, int, tuple[int, float] | None]]
    point: Point
    discarded: dict[int, np.ndarray]
    cuts: dict[int, Learned]
    gap: float
    ending: str
    laws: list[Law]


class Improvement:
    """The allocations of one solve, each with the search that suits its distribution.

    Attributes
    ----------
    allocations : list of Allocation
    discarded : Discarded
        The end of the last search among points.
    """

    def __init__(self, problem: ChanceProblem, effort: int) -> None:
        self._problem, self._effort = problem, effort
        tightenings = problem.tightenings(of=[_searched(rows) for rows in problem.constraints])
        self.allocations: list[Allocation] = [
            PointAllocation(problem, number, each)
            if each.rows.law.tail is None
            else EllipticalAllocation(problem, number, each)
            for number, each in enumerate(tightenings)
        ]
        self._on_points = [each for each in self.allocations if isinstance(each, PointAllocation)]
        self._cutting = CuttingPlanes(problem, self.allocations, effort)
        self.discarded, self._points_stand = Discarded(), False
        points = {each.number: (len(each.points), each.budget) for each in self._on_points}
        self._shapes = [
            (len(rows), rows.width, points.get(number))
            for number, rows in enumerate(problem.constraints)
        ]

    @property
    def is_exact(self) -> bool:
        """Whether tuning risks are true ones, as all distributions are their own points."""
        return not self._cutting.own and all(each.exact for each in self._on_points)

    @property
    def is_global(self) -> bool:
        """Whether the search's optimum is the only one."""
        convex = [each.is_convex for each in self._cutting.own.values()]
        return self.discarded.bound > -math.inf or (not self._on_points and all(convex))

    @property
    def ending(self) -> str:
        """Why the search stopped, unless it converged."""
        gap = "" if self.discarded.converged else "did not close its gap within max_iterations"
        return self._cutting.ending or gap

    def warm_start(self) -> Point | None:
        """The solution under the allocations of the last solve of nearly the same rows."""
        last: _LastSolve | None = self._problem.memory.get(_MEMORY)
        if last is None or last.shapes != self._shapes:
            return None
        self._adopt(last.point, self.allocations)
        for each in self._on_points:
            each.discard(each.w, last.discarded[each.number])
        for allocation, held in zip(self.allocations, last.point.held, strict=True):
            allocation.tightening.include(np.flatnonzero(held.binding))
        point = solve_allocated(self._problem, self.allocations)
        if not point.found:
            return None
        self._cutting.recall(last.cuts, last.gap)
        same = [rows.law for rows in self._problem.constraints] == last.laws
        self._points_stand = self._problem.draft and same
        return point

    @property
    def last_ending(self) -> str:
        """Why the search behind the `warm_start` stopped, unless it converged."""
        last: _LastSolve = self._problem.memory[_MEMORY]
        return last.ending

    def remember(self, point: Point, ending: str) -> None:
        """Leave the allocations of this solution for the next solve."""
        discarded = {
            each.number: each.worst_points(point.shares[each.number].w) for each in self._on_points
        }
        laws = [rows.law for rows in self._problem.constraints]
        gap = 0.0 if ending else self._cutting.gap(point)
        self._problem.memory[_MEMORY] = _LastSolve(
            self._shapes, point, discarded, self._cutting.learned, gap, ending, laws
        )

    def bold_start(self) -> Point:
        """Where Boole's problem is infeasible: a solution in which each row has all of epsilon."""
        problem = self._problem
        # With points times variables, the relaxation says too little to be a start.
        if any(each.varies for each in self._on_points):
            tightenings = [each.tightening for each in self.allocations]
            point = problem.hold_with(tightenings, [rows.epsilon for rows in problem.constraints])
            if point.found:
                return point
        return solve_relaxation(problem, self.allocations)

    def candidates(self, start: Point) -> list[Candidate]:
        """Search from this solution. The candidate that is expected to cost least comes first."""
        problem, cutting = self._problem, self._cutting
        searches_points = bool(self._on_points) and not self._points_stand
        self._adopt(start, self.allocations if searches_points else list(cutting.own.values()))
        if searches_points:
            self.discarded = choose_points(problem, self.allocations, self._effort)
        elif self._on_points:
            self.discarded = Discarded(start)
        if not cutting.own:
            return [Candidate(-math.inf, self.discarded.point)] if self.discarded.point else []
        candidates = cutting.run(self.discarded.point or start)
        if searches_points:  # each has now moved under the other
            self.discarded = choose_points(problem, self.allocations, self._effort)
            return [Candidate(-math.inf, None, by_master=True)]
        return candidates

    def take(self, candidate: Candidate) -> None:
        """Make this candidate's allocations the present ones."""
        if candidate.by_master:
            self._cutting.resume()
        elif candidate.point is not None:
            self._adopt(candidate.point, list(self._cutting.own.values()))

    def _adopt(self, point: Point, allocations: Sequence[Allocation]) -> None:
        """Take over the safety factors that a solution was held to, or else those that it has."""
        for each in allocations:
            w, k = point.shares[each.number].w, point.held[each.number].multipliers
            if k is None:
                k = np.nan_to_num(each.rows.values(w).z_scores, posinf=0, neginf=0)
            each.adopt(w, k)

    def solve_at(self, candidate: Candidate, levels: np.ndarray) -> Point:
        """The solution of the candidate that was taken, with its risks scaled by `levels`."""
        problem, allocations = self._problem, self.allocations
        if candidate.point is not None and np.all(levels == 1):
            return candidate.point
        point = solve_allocated(problem, allocations, levels)
        # Moving all rows alike fails where one is at a bound, so the points are chosen again.
        lowered = [e for e in self._on_points if not e.exact and 0.5 <= levels[e.number] < e.level]
        if lowered and point.status == "infeasible":
            for each in lowered:
                each.set_level(levels[each.number])
            choose_points(problem, allocations, self._effort)
            point = solve_allocated(problem, allocations, levels)
        return point

    def tuning_estimates(self, point: Point) -> list[Estimate]:
        """The risks on the draws that chose the solution. They certify nothing."""
        estimates = []
        for each, part in zip(self.allocations, point.shares, strict=True):
            risk = each.tuning_risk(part.w)
            estimates.append(Estimate(risk, risk, each.row_risk(part.w), weights=part.w))
        return estimates

    def tune(self, family: Family) -> Calibrated:
        """`calibrate` for a draft: scale the levels until the tuning risks are the epsilons."""
        problem = self._problem
        epsilon = np.array([rows.epsilon for rows in problem.constraints])
        levels, best = np.ones(len(epsilon)), None
        for _ in range(_SCALINGS):
            if not (point := family(levels)).found:
                return best or Calibrated(point, levels)
            estimates = self.tuning_estimates(point)
            used = np.array([found.risk for found in estimates]) / epsilon
            too_risky = used > _CLOSE
            last = Calibrated(point, levels, estimates, holds=not too_risky.any())
            best = last if last.holds else best
            may_rise = problem.binds(point) & ("integer" not in problem.program.needs)
            may_rise[self.lumpy(point)] = False
            moves = too_risky | (may_rise & (used < 1 / _CLOSE))
            if not moves.any() or problem.out_of_time:
                break
            levels = levels / np.where(moves, np.maximum(used, 1 / 2), 1)
        return best or last

    def lumpy(self, point: Point) -> list[int]:
        """The constraints whose risk cannot grow gradually from this solution."""
        binding = [held.binding for held in point.held]
        return [e.number for e in self._on_points if e.moves_in_jumps(binding[e.number])]

    def prices(self, point: Point) -> list[float | None]:
        """The cost saved per unit of each epsilon, where the solver gave duals."""
        prices = self._cutting.prices(point) | self.discarded.prices
        return [prices.get(number) for number in range(len(self.allocations))]


def _searched(rows: Rows) -> Rows:
    """The rows as the search sees them: under a Gaussian, if few of their draws differ from one."""
    core = rows.law.gaussian_core
    if core is None or core.differing > rows.epsilon / 2:
        return rows
    return replace(rows, law=core.gaussian, pad=PAD)
