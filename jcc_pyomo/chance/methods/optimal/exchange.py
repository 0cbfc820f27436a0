"""Greedy removal and exchange of single points, for rows whose worst points move with the solution.

A solution rests on a few support points. Discarding one of them turns the rows, which no relaxation
at fixed directions can see.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.engine.row_generation import Point
from jcc_pyomo.chance.methods.optimal.allocation import Allocation, solve_allocated
from jcc_pyomo.chance.methods.optimal.kept_points import KeptPoints
from jcc_pyomo.chance.methods.optimal.points import PointAllocation

#: Beyond this many rows and variables a solve is expensive, and fewer are allowed in proportion.
_SMALL_MODEL = 200
#: The support points that are tried, those of the highest shadow price.
_SUPPORTS = 8


@dataclass(frozen=True, eq=False)
class _Trial:
    discarded: np.ndarray
    point: Point
    cost: float


def exchange_budget(problem: ChanceProblem, own: Sequence[PointAllocation], solves: int) -> int:
    """The solves that an exchange may take: fewer than `solves` on a large or integer model."""
    size = sum(len(each.rows) for each in own) + len(problem.program.variables)
    solves //= 4 if "integer" in problem.program.needs else 1
    return int(solves * min(_SMALL_MODEL / size, 1))


def exchange(
    problem: ChanceProblem,
    allocations: Sequence[Allocation],
    own: PointAllocation,
    start: Point,
    solves: int,
) -> Point:
    """Improve `own`, of which `start` is the solution, in about this many solves."""
    search = _LocalSearch(problem, allocations, own, solves)
    best = _Trial(own.discarded, start, problem.cost(start))
    starts = [best]
    # Greedy removal from no discards, if it is affordable. A draft would seldom gain a thousandth.
    if own.discarded.sum() * _SUPPORTS / 2 <= solves and not problem.draft:
        starts.append(search.solve(np.zeros_like(best.discarded), best))
    for trial in starts:
        search.solves = solves
        if trial.point.found:
            best = min(best, search.descend(search.remove(trial)), key=lambda each: each.cost)
    own.discard(best.point.shares[own.number].w, best.discarded)
    return best.point


class _LocalSearch:
    def __init__(
        self,
        problem: ChanceProblem,
        allocations: Sequence[Allocation],
        own: PointAllocation,
        solves: int,
    ) -> None:
        self._problem, self._allocations, self._own, self.solves = problem, allocations, own, solves
        self._known: dict[bytes, _Trial] = {}

    @property
    def _spent(self) -> bool:
        return self.solves <= 0 or self._problem.out_of_time

    def solve(self, discarded: np.ndarray, near: _Trial) -> _Trial:
        """The solution that holds all the other points."""
        if (key := np.packbits(discarded).tobytes()) not in self._known:
            self.solves -= 1
            self._own.discard(near.point.shares[self._own.number].w, discarded)
            point = solve_allocated(self._problem, self._allocations)
            cost = self._problem.cost(point) if point.found else math.inf
            self._known[key] = _Trial(discarded, point, cost)
        return self._known[key]

    def remove(self, trial: _Trial) -> _Trial:
        """Discard the support point that saves most for its mass, while the budget lasts."""
        mass = self._own.mass
        while not self._spent:
            left = self._own.budget - mass @ trial.discarded
            fitting = [s for s in self._supports(trial) if mass[s] <= left]
            options = [self.solve(_toggled(trial.discarded, s), trial) for s in fitting]
            savings = [trial.cost - each.cost for each in options] / mass[fitting]
            if not np.isfinite(savings).any():
                break
            trial = options[int(savings.argmax())]
        return trial

    def descend(self, trial: _Trial) -> _Trial:
        """Exchange points while that pays."""
        while (better := self._exchanged(trial)) is not None:
            trial = self.remove(better)
        return trial

    def _exchanged(self, trial: _Trial) -> _Trial | None:
        """A cheaper solution that discards a support point, and holds the mildest violations."""
        own, needed = self._own, trial.cost - 1e-7 * abs(trial.cost)
        for support in self._supports(trial):
            if self._spent or own.mass[support] > own.budget:
                continue
            freed = self.solve(_toggled(trial.discarded, support), trial)
            if freed.cost >= needed:
                continue
            excess = own.excess(freed.point.shares[own.number].w)
            mildest = np.flatnonzero(trial.discarded)[np.argsort(excess[trial.discarded])]
            over = own.mass @ freed.discarded - own.budget
            for first in range(min(len(mildest), 2)):
                restored = mildest[first:]
                restored = restored[: np.searchsorted(np.cumsum(own.mass[restored]), over) + 1]
                if own.mass[restored].sum() >= over:
                    other = self.solve(_toggled(freed.discarded, restored), freed)
                    if other.cost < needed:
                        return other
        return None

    def _supports(self, trial: _Trial) -> list[int]:
        """The points at which some row is at its limit; with integers, those nearest to that."""
        number = self._own.number
        if "integer" in self._problem.program.needs:
            order = np.argsort(-self._own.excess(trial.point.shares[number].w), kind="stable")
            return order[~trial.discarded[order]][: _SUPPORTS // 2].tolist()
        rows, part = trial.point.restrictions[number], trial.point.shares[number]
        assert isinstance(rows, KeptPoints)
        force = rows.point_forces(part)
        order = np.argsort(-force, kind="stable")[:_SUPPORTS]
        return order[force[order] > 0].tolist()


def _toggled(chosen: np.ndarray, index: np.ndarray | int) -> np.ndarray:
    changed = chosen.copy()
    changed[index] = ~changed[index]
    return changed
