"""Branch and bound on the points to discard, with the `Staircase` relaxation at each node."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.engine.row_generation import Point, RowGenerator
from jcc_pyomo.chance.methods.optimal.allocation import Allocation, log, solve_allocated
from jcc_pyomo.chance.methods.optimal.binary_cuts import BinaryCuts, cuts_pay
from jcc_pyomo.chance.methods.optimal.exchange import exchange, exchange_budget
from jcc_pyomo.chance.methods.optimal.points import PointAllocation
from jcc_pyomo.chance.methods.optimal.staircase import Staircase, Window

#: The accepted gap, as a share of what the margins cost: on exact points, and on a noisy sample.
_EXACT_GAP, _SAMPLE_GAP = 5e-4, 5e-3
#: The constraints that all nodes together may have, for each of ``max_iterations``.
_WORK = 1000
#: Each pass centres the windows, and the rows' directions, on the last one's solution.
_PASSES = 4
#: Cuts on binary variables close in slowly. Within this share of their bound, a solution will do.
_BINARY_GAP = 0.15


@dataclass(eq=False)
class Discarded:
    """The end of a search. The allocations are left at `point`.

    Attributes
    ----------
    point : Point or None
        The cheapest solution whose violated points fit the budgets.
    bound : float
        A lower bound on the cost; minus infinity where only part of the choices was searched.
    proof : Point or None
        An infeasible relaxation, if every choice was ruled out.
    """

    point: Point | None = None
    bound: float = -math.inf
    proof: Point | None = None
    converged: bool = True
    prices: dict[int, float] = field(default_factory=dict)


def choose_points(
    problem: ChanceProblem, allocations: Sequence[Allocation], effort: int
) -> Discarded:
    """Improve every `PointAllocation`, with the other allocations as they stand."""
    own = [each for each in allocations if isinstance(each, PointAllocation)]
    if not all(each.varies and cuts_pay(problem, each.number, each.points) for each in own):
        return _by_safety_factors(problem, allocations, own, effort)
    cuts = [BinaryCuts(problem, each.number, each.points, each.mass, effort) for each in own]
    found = None
    for _ in range(_PASSES):
        for each, generator in zip(own, cuts, strict=True):
            each.cuts = generator
        point = solve_allocated(problem, allocations)
        if point.found and all(e.cuts.is_safe(point.shares[e.number].w) for e in own if e.cuts):
            return Discarded(point)
        # The cuts have only a bound so far. Safety factors give a solution, which may be near it.
        for each in own:
            each.cuts = None
        found = found or _by_safety_factors(problem, allocations, own, effort)
        if not point.found or problem.out_of_time:
            break
        gap = problem.cost(found.point) - problem.cost(point) if found.point else math.inf
        found.converged = gap <= _BINARY_GAP * abs(point.objective)
        if found.converged:
            break
    return found or Discarded()


def _by_safety_factors(
    problem: ChanceProblem,
    allocations: Sequence[Allocation],
    own: Sequence[PointAllocation],
    effort: int,
) -> Discarded:
    search = _BranchAndBound(problem, allocations, own, effort)
    found = search.found
    solves = exchange_budget(problem, own, _PASSES * effort)
    for number in range(_PASSES):
        before = search.cost
        whole = search.run(narrow=number > 0)
        varies = any(each.varies for each in own)
        if found.point is None or problem.out_of_time or (whole and not varies):
            break
        # On a sample, a second pass has finer steps about the first one's choice.
        sampled = not any(each.exact for each in own)
        if number > 0 and sampled and not varies:
            break
        if before - search.cost <= search.gap and (number > 0 or not sampled):
            break
        search.recentre()
    if found.point is not None:
        for each in own:
            if each.exact and each.varies:
                found.point = exchange(problem, allocations, each, found.point, solves)
    found.converged &= not problem.out_of_time
    return found


class _BranchAndBound:
    def __init__(
        self,
        problem: ChanceProblem,
        allocations: Sequence[Allocation],
        own: Sequence[PointAllocation],
        effort: int,
    ) -> None:
        self._problem, self._allocations, self._effort = problem, allocations, effort
        self.own = own
        self._tightenings = problem.tightenings()
        self.found, self.cost, self.gap = Discarded(), math.inf, 0.0
        self._best = [(each.w, each.discarded) for each in self.own]
        self._tried: set[bytes] = set()
        self._stairs: list[Staircase] = []
        self._work = 0
        self._try(self._best)

    def recentre(self) -> None:
        """Take the rows' directions from the best solution."""
        assert self.found.point is not None
        weights = [self.found.point.shares[each.number].w for each in self.own]
        if any(each.varies and not each.exact for each in self.own):
            self.cost = math.inf  # it was the cost under the old directions
        self._tried.clear()
        self._try([(w, each.worst_points(w)) for each, w in zip(self.own, weights, strict=True)])
        self._take(self._best)

    def run(self, *, narrow: bool) -> bool:
        """Search, best bound first. Returns whether the relaxations left nothing out."""
        problem, found = self._problem, self.found
        self._stairs = [Staircase(each, self._tightenings[each.number]) for each in self.own]
        order, self._work = itertools.count(), 0
        root = [stairs.root(narrow=narrow) for stairs in self._stairs]
        nodes, closed, reliable, proof = [(-math.inf, next(order), root)], math.inf, True, None
        while nodes and nodes[0][0] < self.cost - self.gap:
            if problem.out_of_time or self._work > _WORK * self._effort:
                break
            inherited, _, windows = heapq.heappop(nodes)
            point = self._relax(windows)
            if point is not None and point.found and windows is root:
                self._read_root(point)
            if point is None or point.status == "infeasible":
                proof = point or proof
                continue
            if not point.found:
                closed, reliable = min(closed, inherited), False
                continue
            bound = problem.cost(point) if point.status != "feasible" else inherited
            children = self._round_and_branch(point, windows) if bound < self.cost else []
            for child in children:
                heapq.heappush(nodes, (bound, next(order), child))
            closed = closed if children else min(closed, bound)
        self._take(self._best)

        bound = min(closed, nodes[0][0] if nodes else math.inf)
        whole_search = all(stairs.complete for stairs in self._stairs)
        if whole_search and len(self.own) == len(self._allocations):
            found.bound = min(bound, self.cost)
            found.proof = proof if bound == math.inf and found.point is None else None
        if not any(each.varies for each in self.own):  # 20 gaps: 1% on exact points
            found.converged = reliable and self.cost - bound <= 20 * self.gap
        log.debug("optimal: discarding gives cost %.8g, relaxation %.8g", self.cost, bound)
        return whole_search

    def _relax(self, windows: Sequence[Window]) -> Point | None:
        """Solve one node; None if its windows alone overspend a budget."""
        while True:
            pairs = zip(self._stairs, windows, strict=True)
            if not all(stairs.aim(window) for stairs, window in pairs):
                return None
            own = {stairs.allocation.number: stairs.tightening for stairs in self._stairs}
            generators: list[RowGenerator] = [
                own.get(number) or each.generator(1.0)
                for number, each in enumerate(self._allocations)
            ]
            point = self._problem.solve(generators)
            shifts = [each.shift_limits for each in own.values()]
            self._work += 100 + sum(len(each.extension.upper) for each in shifts if each)
            if not point.found:
                return point
            added = [s.add_violated_rows(point.shares[s.allocation.number].w) for s in self._stairs]
            if not any(added):
                return point

    def _read_root(self, point: Point) -> None:
        """Take the prices of risk, and the scale of the gap, from the first relaxation."""
        margins_cost = 0.0
        for stairs in self._stairs:
            each = stairs.allocation
            part, held = point.shares[each.number], point.held[each.number]
            if held.shadow_price is None or held.multipliers is None or part.row_duals is None:
                margins_cost = math.inf
                continue
            margins_cost += held.shadow_price @ np.maximum(held.multipliers, 1.0)
            dual = part.row_duals[-1] if stairs.tightening.shift_limits else 0.0
            self.found.prices.setdefault(each.number, float(dual) / each.rows.epsilon)
        share = _EXACT_GAP if all(each.exact for each in self.own) else _SAMPLE_GAP
        self.gap = share * min(margins_cost, abs(point.objective)) + 1e-9 * abs(point.objective)

    def _round_and_branch(self, point: Point, windows: Sequence[Window]) -> list[list[Window]]:
        """Try the points that a relaxation mostly discards, and return the nodes below it."""
        choice, branches = [], []
        for stairs in self._stairs:
            part = point.shares[stairs.allocation.number]
            discarded = stairs.discarded(part.aux)
            choice.append((part.w, stairs.allocation.worst_points(part.w, discarded)))
            branches.append(stairs.branching(part.w, discarded))
        self._try(choice)
        place = max(range(len(branches)), key=branches.__getitem__)
        uncharged, row, count = branches[place]
        # Where directions move, a relaxation bounds nothing, and only proposes.
        varies = any(each.varies for each in self.own)
        window = windows[place]
        if uncharged <= 0 or not window.least[row] < count <= window.most[row]:
            return []
        if varies and self.found.point is not None:
            return []
        halves = window.split(row, count)
        return [[*windows[:place], half, *windows[place + 1 :]] for half in halves]

    def _try(self, choice: list[tuple[np.ndarray, np.ndarray]]) -> None:
        key = b"".join(np.packbits(discarded).tobytes() for _, discarded in choice)
        if key in self._tried:
            return
        self._tried.add(key)
        self._take(choice)
        levels = np.ones(len(self._allocations))
        levels[[each.number for each in self.own]] = [each.level for each in self.own]
        point = solve_allocated(self._problem, self._allocations, levels)
        if point.found and self._problem.cost(point) < self.cost:
            self.found.point, self.cost, self._best = point, self._problem.cost(point), choice

    def _take(self, choice: list[tuple[np.ndarray, np.ndarray]]) -> None:
        for each, (w, discarded) in zip(self.own, choice, strict=True):
            each.discard(w, discarded)
