"""`optimal`: a safe baseline, a search that suits the distribution, a certificate and a bound."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from jcc_pyomo import checks
from jcc_pyomo.chance.engine.calibration import calibrate, holding
from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.engine.row_generation import Point
from jcc_pyomo.chance.methods.base import Outcome
from jcc_pyomo.chance.methods.boole import equal_share, solve_boole
from jcc_pyomo.chance.methods.optimal.allocation import (
    allocated,
    log,
)
from jcc_pyomo.chance.methods.optimal.baseline import bold_start, common_risk, rough_boole
from jcc_pyomo.chance.methods.optimal.bounds import solve_relaxation
from jcc_pyomo.chance.methods.optimal.cutting import Candidate
from jcc_pyomo.chance.methods.optimal.draft import draft
from jcc_pyomo.chance.methods.optimal.elliptical import EllipticalAllocation
from jcc_pyomo.chance.methods.optimal.improvement import DEARER, Improvement
from jcc_pyomo.deadline import OutOfTime
from jcc_pyomo.risk.sampling import Estimate

#: The highest level that the calibration tries.
_CEILING = 8.0
#: A relative gap to the bound that solvers' tolerances and the rows' pads account for.
_CLOSED = 1e-6
#: Less than this share of epsilon, shown on rows that bind, is not an optimum.
_SPENT = 0.8
#: The widths of a bound that a sampled certificate of the asked precision may leave unspent.
_WIDTHS = 2.5


@dataclass(frozen=True, kw_only=True)
class Optimal:
    """Choose each epsilon_i so that the cost is least and the joint risk is epsilon.

    Boole's solution comes first, so that on a limit, here or in `solve`, the result is safe and
    never dearer than Boole's.

    Parameters
    ----------
    max_iterations : int
        The most times that the risk allocation is revised. A search among points is allowed work
        in proportion to it.
    """

    name: ClassVar[str] = "optimal"
    promises: ClassVar[bool] = True

    max_iterations: int = 40

    def __post_init__(self) -> None:
        checks.whole_number("max_iterations", self.max_iterations, least=0)

    def solve(self, problem: ChanceProblem) -> Outcome:
        """Allocate the risk, calibrate it on fresh draws, and bound what is left."""
        if problem.draft and self.max_iterations:
            if (outcome := draft(problem, self.max_iterations)) is not None:
                return outcome
            problem.draft = False
        return search(problem, self.max_iterations)


def search(problem: ChanceProblem, effort: int, *, any_safe: bool = False) -> Outcome:
    """Run `optimal`. With `any_safe`, end at the first safe solution."""
    outcome = _Search(problem, effort, any_safe).run()
    # The only solutions may lie exactly on a point of the law, such as the largest demand.
    if outcome.point.status in ("infeasible", "limit") and problem.allow_ties():
        return _Search(problem, effort, any_safe).run()
    return outcome


class _Sampled:
    """The problem as `calibrate` sees it: a sampled risk within its precision of epsilon is spent.

    A certificate may be much narrower than was asked, and one more solve would then gain little.
    Nor would it where the rows rest on atoms, among which the search has already chosen.
    """

    def __init__(self, problem: ChanceProblem, search: Improvement) -> None:
        self._problem, self._search = problem, search
        self._spent = np.zeros(len(problem.constraints), dtype=bool)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def certify(self, point: Point) -> list[Estimate]:
        estimates = self._problem.certify(point)
        for n in self._search.cutting.own:
            asked = self._problem.sampling(n)
            enough = (1 - _WIDTHS * asked.relative_width) * asked.epsilon
            self._spent[n] = estimates[n].draws > 0 and estimates[n].risk >= enough
        return estimates

    def binds(self, point: Point) -> np.ndarray:
        binds = self._problem.binds(point) & ~self._spent
        if all(each.level == 1 for each in self._search.on_points):
            binds[self._search.lumpy(point)] = False
        return binds


class _Search:
    def __init__(self, problem: ChanceProblem, effort: int, any_safe: bool) -> None:
        self._problem, self._effort, self._any_safe = problem, effort, any_safe
        self._tightenings = problem.tightenings()
        #: The cheapest safe solution so far, and the last that could not be certified.
        self._best: Outcome | None = None
        self._unsafe: Outcome | None = None
        self._fallback: Outcome | None = None
        self._ending = ""
        self._hurried = any_safe or math.isfinite(problem.budget.time_limit)
        # Held-out samples allow one fixed-sequence test besides Boole's.
        self._one_test = any(rows.law.knowledge == "samples" for rows in problem.constraints)

    @cached_property
    def _search(self) -> Improvement:
        return Improvement(self._problem, self._tightenings, self._effort)

    def run(self) -> Outcome:
        """Boole's solution, then ever cheaper ones."""
        problem = self._problem
        try:
            row_risk = np.array([equal_share(rows) for rows in problem.constraints])
            # Unless it is wanted first, Boole's solution is finished only if nothing beats it.
            first = self._hurried or "integer" in problem.program.needs
            start = None if first else rough_boole(problem, self._tightenings, row_risk)
            waits = start is not None and start.found and not self._nothing_to_gain(start)
            if start is None or not waits:
                start = self._boole()
            if start.status in ("unbounded", "error"):
                return Outcome(start)
            if self._best is not None and (self._any_safe or self._nothing_to_gain(start)):
                return self._finish(None if self._any_safe else problem.cost(start))
            if self._one_test and not waits:  # Boole's point was chosen on the held-out samples
                start = problem.hold_with(self._tightenings, list(row_risk))
            if not start.found:
                start, row_risk = bold_start(problem, self._search.allocations)
                if start.status == "infeasible":
                    return Outcome(start)
            reached = None
            if not self._effort or (problem.out_of_time and self._best is not None):
                self._ending = "ran out of time" if self._effort else "was allowed no iterations"
            elif start.found:
                reached = self._improve(start, row_risk)
            cost = math.inf if self._best is None else problem.cost(self._best.point)
            if waits and cost > problem.cost(start) + _CLOSED * abs(start.objective):
                self._boole(fresh=True)
            if reached is not None:
                self._note_fallback(reached)
            return self._conclude()
        except OutOfTime:
            if self._best is None:
                raise
            self._ending = "ran out of time"
            return self._finish(None)

    def _boole(self, *, fresh: bool = False) -> Point:
        """Solve and certify Boole's problem; with `fresh`, apart from the search's cuts."""
        own = self._problem.tightenings() if fresh or self._one_test else self._tightenings
        if (boole := solve_boole(self._problem, own)).point.found:
            self._consider(boole, "Boole's allocation")
            self._fallback = boole
        return boole.point

    def _nothing_to_gain(self, point: Point) -> bool:
        """Whether Boole's solution is the optimum: no row binds, or each is alone."""
        problem = self._problem
        alone = all(
            len(rows) <= 1 and rows.law.tail is not None and rows.epsilon <= 0.5
            for rows in problem.constraints
        )
        return point.status == "optimal" and (alone or not problem.binds(point).any())

    def _consider(self, outcome: Outcome, source: str) -> None:
        """Keep a solution if it is safe and the cheapest so far."""
        problem, best = self._problem, self._best
        safe = outcome.estimates is None or bool(holding(problem, outcome.estimates).all())
        risks = [f"{found.risk:.4g}" for found in outcome.estimates or ()] or ["at most epsilon"]
        log.info(
            "optimal: %s has objective %.8g, risk %s%s",
            *(source, outcome.point.objective, ", ".join(risks), "" if safe else ", not certified"),
        )
        if not safe:
            self._unsafe = outcome
        elif best is None or problem.cost(outcome.point) < problem.cost(best.point):
            self._best = outcome

    def _improve(self, start: Point, row_risk: np.ndarray) -> Point | None:
        """Search and calibrate. Returns the solution that the search reached, if it is known."""
        problem, search = self._problem, self._search
        warm = None if self._one_test else search.warm_start()
        baseline = warm or common_risk(problem, search.allocations, start, row_risk)
        search.start_at(baseline or start)
        if baseline is not None and self._hurried and not self._one_test:
            self._calibrate(Candidate(-math.inf, baseline), "a common risk for all rows")
            if self._any_safe and self._best is not None:
                return None
        candidates, cutting = search.candidates(baseline or start), search.cutting

        if problem.out_of_time:
            self._ending = "ran out of time"
        elif cutting.ending or not search.discarded.converged:
            self._ending = cutting.ending or "did not close its gap within max_iterations"
        certified, integer = False, "integer" in problem.program.needs
        for candidate in candidates[: 1 if self._one_test else None]:
            # The order is by expected cost, which only integers and unspent risk can upset.
            if certified and (best := self._best) is not None:
                upset = integer or self._unspent(best.point, best.estimates or ())
                if not upset or candidate.cost >= problem.cost(best.point):
                    break
            if self._best is not None and candidate.point is self._best.point:
                certified = True
                continue
            certified |= self._calibrate(candidate, "the best allocation")
        if not certified:
            late = problem.out_of_time
            self._ending = "ran out of time" if late else "found nothing that could be certified"
        return candidates[0].point if candidates and not self._one_test else None

    def _note_fallback(self, reached: Point) -> None:
        """Say so if the answer is Boole's, though the search reached a cheaper solution."""
        if self._best is not None and self._best is self._fallback and not self._ending:
            cost = self._problem.cost(self._best.point)
            if self._problem.cost(reached) < cost - DEARER * abs(cost):
                self._ending = "ended on Boole's, as its own could not be certified at its cost"

    def _calibrate(self, candidate: Candidate, source: str) -> bool:
        """Scale a candidate's allocations until they are certified; False if they never are."""
        problem, search = self._problem, self._search
        search.take(candidate)
        fixed = not search.cutting.own and all(each.exact for each in search.on_points)
        found = calibrate(
            _Sampled(problem, search),
            partial(search.solve_at, candidate, anew=not self._one_test),
            ceiling=1 if fixed else _CEILING,
            timed=self._best is not None,
        )
        if found.point.found and found.estimates is not None:
            prices = search.prices(found.point)
            self._consider(
                Outcome(found.point, risk_price=prices, estimates=found.estimates), source
            )
        if not found.finished and problem.out_of_time:
            self._ending = "ran out of time"
        return found.holds

    def _conclude(self) -> Outcome:
        """Bound the cost of the best solution, or say why there is none."""
        problem, search = self._problem, self._search
        bound = search.discarded.bound
        if self._best is None:
            relaxed = search.discarded.proof or solve_relaxation(problem, search.allocations)
            if relaxed.status == "infeasible":  # Boole's rows are the better ones to name
                boole = solve_boole(problem, problem.tightenings()).point
                return Outcome(boole if boole.status == "infeasible" else relaxed)
            if relaxed.status == "error":
                return Outcome(relaxed)
            message = (
                "No solution was found, but nothing shows that there is none. Relax the limits or "
                "raise epsilon; a smaller precision, or more samples, leaves less of it unspent."
            )
            return self._unsafe or Outcome(Point(relaxed.solution, "limit", ()), message=message)
        slow = "integer" in problem.program.needs or any(not e.exact for e in search.on_points)
        too_late = problem.out_of_time and slow
        if bound == -math.inf and not (too_late or self._any_safe):
            # A relaxation that time has left short of some rows is still one.
            solution = solve_relaxation(problem, search.allocations).solution
            if solution.status == "optimal" and solution.objective is not None:
                bound = problem.program.sense * solution.objective
        search.remember(self._best.point)
        return self._finish(None if bound == -math.inf else bound)

    def _finish(self, bound: float | None) -> Outcome:
        """The best solution with its status, bound and risk allocation."""
        problem, best = self._problem, self._best
        assert best is not None
        point, cost = best.point, problem.cost(best.point)
        estimates = best.estimates or problem.certify(point)
        closed = bound is not None and cost - bound <= _CLOSED * max(abs(cost), abs(bound))
        message = ""
        if not closed and self._ending:
            message = f"The search for a cheaper risk allocation {self._ending}."
        elif not closed and (unspent := self._unspent(point, estimates)):
            message = f"Much of epsilon is unspent in {unspent}, so a cheaper solution may exist."
        finished = not message
        if not closed and any(rows.epsilon > 0.5 for rows in problem.constraints):
            message += " No row was given more than 0.5, so some of epsilon may be left unspent."
        is_global = closed or (
            bound is not None
            and (
                self._search.discarded.bound > -math.inf
                or all(
                    isinstance(each, EllipticalAllocation) and each.is_convex
                    for each in self._search.allocations
                )
            )
        )
        if bound is not None:
            bound = problem.program.sense * min(bound, cost)
        log.info("optimal: objective %.8g, bound %s. %s", point.objective, bound, message)
        return replace(
            best,
            row_epsilon=allocated(problem, estimates),
            estimates=estimates,
            lower_bound=bound,
            local=not is_global,
            finished=finished,
            message=message,
        )

    def _unspent(self, point: Point, estimates: Sequence[Estimate]) -> str:
        """The constraints that bind well short of epsilon. Points and integers may have to."""
        problem = self._problem
        if "integer" in problem.program.needs:
            return ""
        lumpy = self._search.lumpy(point)
        return ", ".join(
            rows.name
            for number, rows in enumerate(problem.constraints[: len(estimates)])
            if number not in lumpy
            and rows.epsilon <= 0.5
            and estimates[number].upper < (_SPENT - 2 * problem.precision) * rows.epsilon
            and (point.held[number].binding & (rows.values(point.shares[number].w).std > 0)).any()
        )
