"""The rounds of the cutting-plane search: solve the master problem, measure the risk, add a cut."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.engine.row_generation import Point
from jcc_pyomo.chance.methods.optimal.allocation import Allocation, log, solve_allocated
from jcc_pyomo.chance.methods.optimal.elliptical import NEAR, TOLERANCE, EllipticalAllocation
from jcc_pyomo.chance.methods.optimal.master import Learned

#: How often the master problem may be infeasible, as if badly linearised, before it is believed.
_MISSES = 8
#: A warm start stands if its gap has grown by less than this share of what the margins cost.
_WARM_GAP = 1e-3


@dataclass(frozen=True, eq=False)
class Candidate:
    """An allocation that is worth calibrating: the master problem's, or that of one solution."""

    #: What it is expected to cost once it is certified.
    cost: float
    #: Its solution at level 1, if that is known.
    point: Point | None
    by_master: bool = False


class CuttingPlanes:
    """Improves every `EllipticalAllocation`, with the other allocations as they stand.

    Attributes
    ----------
    ending : str
        Why the search stopped, unless it converged.
    """

    def __init__(
        self, problem: ChanceProblem, allocations: Sequence[Allocation], rounds: int
    ) -> None:
        self._problem, self._allocations, self._rounds = problem, allocations, rounds
        self.own = {
            number: each
            for number, each in enumerate(allocations)
            if isinstance(each, EllipticalAllocation)
        }
        self.ending = ""
        #: The last cost of the master problem, and the gap to it that a warm start may have.
        self._floor, self._accepted_gap = math.inf, -math.inf

    @property
    def learned(self) -> dict[int, Learned]:
        """The cuts so far, by constraint."""
        return {number: each.master.learned for number, each in self.own.items()}

    def gap(self, point: Point) -> float:
        """How much more expensive than the last master problem a solution is."""
        return max(self._problem.cost(point) - self._floor, 0.0)

    def recall(self, cuts: dict[int, Learned], gap: float) -> None:
        """Take the cuts of an earlier search, and the gap at which that one ended."""
        for number in cuts.keys() & self.own.keys():
            self.own[number].master.recall(cuts[number])
            self._accepted_gap = gap

    def resume(self) -> None:
        """Let the master problems choose the safety factors."""
        for each in self.own.values():
            each.resume()

    def prices(self, point: Point) -> dict[int, float]:
        """The cost saved per unit of epsilon, for each constraint that has duals."""
        prices = {number: each.price(point.held[number]) for number, each in self.own.items()}
        return {number: price for number, price in prices.items() if price is not None}

    def run(self, point: Point) -> list[Candidate]:
        """Search from this solution. Returns the master and the best solution seen, by cost."""
        problem, best = self._problem, Candidate(math.inf, None)
        integer = "integer" in problem.program.needs
        elastic, misses, seen = False, 0, set()
        self.ending = "did not converge within max_iterations"
        for number in range(self._rounds + 1):
            risks = {n: each.tuning_risk(point.shares[n].w) for n, each in self.own.items()}
            verdicts = [
                each.learn(point.shares[n].w, point.held[n]) for n, each in self.own.items()
            ]
            cost = math.inf if elastic else self._expected_cost(point, risks)
            last = Candidate(cost, point)
            shown = ", ".join(f"{risk:.4g}" for risk in risks.values())
            log.debug(
                "optimal: round %d has objective %.8g, risk %s", number, point.objective, shown
            )
            repeated = (key := f"{point.objective:.10g} {shown}") in seen
            seen.add(key)
            # The master is a relaxation, so with integers its first safe solution is the best.
            done = all(verdicts) or repeated or (integer and last.cost < math.inf)
            if number and done and not elastic:
                self.ending = ""
                break
            best = min(best, last, key=lambda each: each.cost)
            if number == self._rounds or problem.out_of_time or repeated or misses > _MISSES:
                break
            point = solve_allocated(problem, self._allocations)
            if elastic := point.status == "infeasible":
                point, misses = self._least_risk(), misses + 1
            if not point.found:
                self.ending = f"stopped, as {point.solution.solver} ended with {point.status}"
                break
            self._floor = math.inf if elastic else problem.cost(point)
            gap, margins_cost = best.cost - self._floor, self._margins_cost(best)
            if not (number or elastic) and gap <= self._accepted_gap + _WARM_GAP * margins_cost:
                self.ending = ""
                return [best]
            trusted = number and not elastic and all(e.is_modelled for e in self.own.values())
            if trusted and gap <= TOLERANCE * margins_cost:  # the certificate will measure it
                self.ending = ""
                return [Candidate(self._floor, point, by_master=True), best]
        candidates = [best] if best.point else []
        if point.found and not elastic:
            # A master that has converged is the optimum, whatever a far solution's price promises.
            cost = last.cost if self.ending else -math.inf
            candidates.insert(0, replace(last, cost=cost, by_master=True))
        return sorted(candidates, key=lambda each: each.cost)

    def _margins_cost(self, candidate: Candidate) -> float:
        """What a solution pays for its rows' margins, at their shadow prices; 0 without those."""
        held = [candidate.point.held[number] for number in self.own] if candidate.point else []
        pairs = [(each.shadow_price, each.multipliers) for each in held]
        return sum(float(price @ k) for price, k in pairs if price is not None and k is not None)

    def _least_risk(self) -> Point:
        generators = [
            self.own[number].least_risk() if number in self.own else each.generator(1.0)
            for number, each in enumerate(self._allocations)
        ]
        point = self._problem.solve(generators)
        for number, each in self.own.items() if point.found else ():
            each.add_plane(point.shares[number].w, point.held[number])
        return point

    def _expected_cost(self, point: Point, risks: dict[int, float]) -> float:
        """The cost once each risk is scaled to what a certificate allows; infinite if unknown."""
        problem, prices = self._problem, self.prices(point)
        cost = problem.cost(point)
        for number, risk in risks.items():
            epsilon = problem.constraints[number].epsilon
            if risk > epsilon * (NEAR if number in prices else 1):
                return math.inf
            certifiable = epsilon * self.own[number].certifiable
            cost += prices.get(number, 0.0) * epsilon * math.log(max(risk / certifiable, 1 / NEAR))
        return cost
