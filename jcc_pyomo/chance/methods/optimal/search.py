"""`optimal`: a safe start, a search that suits the distribution, a certificate and a bound."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

from jcc_pyomo import checks
from jcc_pyomo.chance.engine.calibration import calibrate, holding
from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.engine.incumbent import Incumbent
from jcc_pyomo.chance.engine.row_generation import Point
from jcc_pyomo.chance.methods.base import Outcome
from jcc_pyomo.chance.methods.boole import equal_share, share_prices, solve_boole
from jcc_pyomo.chance.methods.optimal.allocation import log
from jcc_pyomo.chance.methods.optimal.bounds import solve_relaxation
from jcc_pyomo.chance.methods.optimal.cutting import Candidate
from jcc_pyomo.chance.methods.optimal.improvement import Improvement
from jcc_pyomo.deadline import OutOfTime
from jcc_pyomo.risk.sampling import Estimate

#: A relative gap to the bound that solvers' tolerances and the rows' pads account for.
_CLOSED = 1e-6
#: Less than this share of epsilon, shown on rows that bind, is not an optimum.
_SPENT = 0.8
_OUT_OF_TIME = "ran out of time"


@dataclass(frozen=True, kw_only=True)
class Optimal:
    """Choose each epsilon_i so that the cost is least and the joint risk is epsilon.

    Boole's solution comes first, so that on a limit, here or in `solve`, the result is safe and
    never more expensive than Boole's.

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
        return Search(problem, self.max_iterations).run()


class Search:
    """One run of `optimal`. A draft takes the same steps, with no certificate and no bound.

    With `any_safe`, it ends at the first safe solution.
    """

    def __init__(self, problem: ChanceProblem, effort: int, *, any_safe: bool = False) -> None:
        self._problem, self._effort, self._any_safe = problem, effort, any_safe
        self._search = Improvement(problem, effort)
        self._incumbent: Incumbent[Outcome] = Incumbent()
        #: The last solution that could not be certified.
        self._unsafe: Outcome | None = None
        #: Boole's solution, once it has been offered.
        self._boole: Point | None = None
        #: Why the search stopped, unless it converged.
        self._ending = ""
        self._integer = "integer" in problem.program.needs
        # Held-out samples allow one fixed-sequence test besides Boole's.
        self._one_test = not problem.draft and any(
            rows.law.knowledge == "samples" for rows in problem.constraints
        )

    def run(self) -> Outcome:
        """The cheapest safe solution, also at the deadline; without one, `OutOfTime` escapes."""
        try:
            return self._run()
        except OutOfTime:
            if self._incumbent.best is None:
                raise
            self._ending = _OUT_OF_TIME
            return self._finish()

    def _run(self) -> Outcome:
        problem, search, incumbent = self._problem, self._search, self._incumbent
        start = None if self._one_test else search.warm_start()
        boole_cost = math.inf
        if start is not None and problem.draft and problem.out_of_time:
            incumbent.offer(problem.cost(start), Outcome(start))  # the last allocation stands
            self._ending = search.last_ending
            return self._finish()
        if start is None:
            start = self._cold_start()
            if start.status in ("unbounded", "error"):
                return Outcome(start)
            if self._boole and incumbent.best and self._nothing_to_gain(self._boole):
                return self._finish(bound=incumbent.cost)
            if start.found:
                boole_cost = problem.cost(start)
            else:
                start = search.bold_start()

        if not self._effort:
            self._ending = "was allowed no iterations"
        elif incumbent.best and (self._any_safe or problem.out_of_time):
            self._ending = _OUT_OF_TIME
        elif start.found:
            self._improve(start)

        if self._boole is None and (incumbent.best is None or incumbent.cost > boole_cost):
            self._offer_boole(solve_boole(problem, problem.tightenings()))
        if incumbent.best is None:
            return self._no_solution()
        if not self._any_safe:
            search.remember(incumbent.best.point, self._ending)
        return self._finish(None if problem.draft or self._any_safe else self._lower_bound())

    def _cold_start(self) -> Point:
        """The solution under equal shares. It is offered at once if that is free, or urgent."""
        problem = self._problem
        shares = [equal_share(rows) for rows in problem.constraints]
        start = problem.hold_with([each.tightening for each in self._search.allocations], shares)
        if not start.found:
            return start
        urgent = self._any_safe or math.isfinite(problem.budget.time_limit)
        if problem.draft or all(rows.law.tail is not None for rows in problem.constraints):
            self._offer_boole(Outcome(start, risk_price=share_prices(problem, start, shares)))
        elif urgent or self._nothing_to_gain(start):
            self._offer_boole(solve_boole(problem, problem.tightenings()))
        return start

    def _nothing_to_gain(self, point: Point) -> bool:
        """Whether Boole's solution is the optimum: no row binds, or each is alone."""
        problem = self._problem
        alone = all(
            len(rows) <= 1 and rows.law.tail is not None and rows.epsilon <= 0.5
            for rows in problem.constraints
        )
        return point.status == "optimal" and (alone or not problem.binds(point).any())

    def _offer_boole(self, outcome: Outcome) -> None:
        self._boole = outcome.point
        if outcome.point.found:
            safe = outcome.estimates is None or holding(self._problem, outcome.estimates).all()
            self._offer(outcome, "Boole's allocation", bool(safe))

    def _offer(self, outcome: Outcome, source: str, safe: bool) -> None:
        risks = [f"{found.risk:.4g}" for found in outcome.estimates or ()] or ["at most epsilon"]
        log.info(
            "optimal: %s has objective %.8g, risk %s%s",
            *(source, outcome.point.objective, ", ".join(risks), "" if safe else ", not certified"),
        )
        if safe:
            self._incumbent.offer(self._problem.cost(outcome.point), outcome)
        else:
            self._unsafe = outcome

    def _improve(self, start: Point) -> None:
        """Search for allocations, and calibrate them in the order of their expected cost."""
        problem, search, incumbent = self._problem, self._search, self._incumbent
        candidates = search.candidates(start)
        self._ending = _OUT_OF_TIME if problem.out_of_time else search.ending
        certified = False
        for candidate in candidates[: 1 if self._one_test else None]:
            # Only integers and unspent risk can upset that order.
            if certified and (best := incumbent.best):
                upset = self._integer or self._unspent(best.point, best.estimates or ())
                if not upset or candidate.cost >= incumbent.cost:
                    break
            certified |= self._calibrate(candidate)
        if not certified and not problem.out_of_time:
            self._ending = "found nothing that could be certified"

    def _calibrate(self, candidate: Candidate) -> bool:
        """Scale a candidate's allocations until they are safe; False if they never are."""
        problem, search = self._problem, self._search
        search.take(candidate)
        family = partial(search.solve_at, candidate)
        if problem.draft:
            found = search.tune(family)
        else:
            found = calibrate(problem, family, may_rise=not search.is_exact)
        if found.point.found and found.estimates is not None:
            prices = search.prices(found.point)
            outcome = Outcome(found.point, risk_price=prices, estimates=found.estimates)
            self._offer(outcome, "the best allocation", found.holds)
        if not found.finished or (problem.out_of_time and not found.holds):
            self._ending = _OUT_OF_TIME
        return found.holds

    def _no_solution(self) -> Outcome:
        """Prove that there is none, or say that nothing does."""
        problem, search, boole = self._problem, self._search, self._boole
        assert boole is not None
        if problem.draft:  # its rows only stand in for a truth, so nothing can be proved
            return self._unsafe or Outcome(boole)
        relaxed = search.discarded.proof or solve_relaxation(problem, search.allocations)
        if relaxed.status == "infeasible":  # Boole's rows are the better ones to name
            return Outcome(boole if boole.status == "infeasible" else relaxed)
        if relaxed.status == "error":
            return Outcome(relaxed)
        message = (
            "No solution was found, but nothing shows that there is none. Relax the limits or "
            "raise epsilon; a smaller precision, or more samples, leaves less of it unspent."
        )
        return self._unsafe or Outcome(Point(relaxed.solution, "limit", ()), message=message)

    def _lower_bound(self) -> float | None:
        """A bound on the cost, from the search among points or else from a relaxation."""
        problem, search = self._problem, self._search
        if search.discarded.bound > -math.inf:
            return search.discarded.bound
        # A relaxation that lacks some of its rows is still one.
        solution = solve_relaxation(problem, search.allocations).solution
        if solution.status != "optimal" or solution.objective is None:
            return None
        return problem.program.sense * solution.objective

    def _finish(self, bound: float | None = None) -> Outcome:
        """The best solution with its status, bound and risk allocation."""
        problem, best, cost = self._problem, self._incumbent.best, self._incumbent.cost
        assert best is not None
        measure = self._search.tuning_estimates if problem.draft else problem.certify
        estimates = best.estimates or measure(best.point)
        closed = bound is not None and cost - bound <= _CLOSED * max(abs(cost), abs(bound))
        message = ""
        if not closed and self._ending:
            message = f"The search for a cheaper risk allocation {self._ending}."
        elif not closed and (unspent := self._unspent(best.point, estimates)):
            message = f"Much of epsilon is unspent in {unspent}, so a cheaper solution may exist."
        finished = not message
        if not closed and any(rows.epsilon > 0.5 for rows in problem.constraints):
            message += " No row was given more than 0.5, so some of epsilon may be left unspent."
        if bound is not None:
            bound = problem.program.sense * min(bound, cost)
        log.info("optimal: objective %.8g, bound %s. %s", best.point.objective, bound, message)
        # Each row is reported with its own risk, and an equal part of what is left of epsilon.
        row_epsilon = [
            found.row_risk + max(rows.epsilon - found.upper, 0.0) / max(len(rows), 1)
            for rows, found in zip(problem.constraints, estimates, strict=True)
        ]
        return replace(
            best,
            row_epsilon=row_epsilon,
            estimates=estimates,
            lower_bound=None if problem.draft else bound,
            local=bound is None or not (closed or self._search.is_global),
            finished=finished,
            message=message,
        )

    def _unspent(self, point: Point, estimates: Sequence[Estimate]) -> str:
        """The constraints that bind well short of epsilon. Points and integers may have to."""
        problem = self._problem
        if self._integer or problem.draft:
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
