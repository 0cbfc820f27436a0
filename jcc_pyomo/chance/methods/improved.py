"""Baker and Bernstein's improved Boole: epsilon_i = (epsilon + P_c) / n over the active rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from jcc_pyomo import checks
from jcc_pyomo.chance.engine.calibration import calibrate
from jcc_pyomo.chance.engine.chance_problem import TUNING, ChanceProblem
from jcc_pyomo.chance.engine.row_generation import Point
from jcc_pyomo.chance.engine.tightening import SPREADS, Tightening
from jcc_pyomo.chance.methods.base import DRAWABLE, Outcome
from jcc_pyomo.chance.methods.boole import equal_share, share_prices
from jcc_pyomo.risk.overlap import Overlap, estimate_overlap

#: A row that was left out comes back once its risk is this much of Boole's epsilon / n.
_MATTERS = 0.05
_MAX_ITERATIONS = 10
#: The draws behind an estimate of the overlap, or of the risk of a row that was left out.
_DRAWS = 10_000
#: The iteration ends when epsilon_i would grow by less than this share.
_GAIN = 0.005


@dataclass(frozen=True, kw_only=True)
class _OverlapSettings:
    spread: str = "exact"
    draws: int = _DRAWS
    max_order: int | None = None
    time_limit: float | None = None

    def __post_init__(self) -> None:
        checks.choice("spread", self.spread, SPREADS)
        checks.whole_number("draws", self.draws, least=100)
        checks.seconds("time_limit", self.time_limit)
        if self.max_order is not None:
            checks.whole_number("max_order", self.max_order)

    def _counted(
        self, problem: ChanceProblem, number: int, w: np.ndarray, index: np.ndarray
    ) -> Overlap:
        """The overlap of some rows, counted in plain draws, within the limits on order and time."""
        rows = problem.constraints[number]
        points = rows.law.tuning_sample(self.draws, problem.sampling(number, TUNING).rng())
        loadings, room = rows.exposure(w)
        violations = (points - rows.law.mean) @ loadings[index].T > room[index]
        seconds = min(checks.seconds("time_limit", self.time_limit), problem.budget.seconds_left)
        limit = max(seconds, 0.0) if math.isfinite(seconds) else None
        return estimate_overlap(violations, max_order=self.max_order, time_limit=limit)


@dataclass(frozen=True, kw_only=True)
class ImprovedBoole(_OverlapSettings):
    """Share epsilon + P_c equally, with the overlap P_c taken at the solution that is returned.

    It starts from Boole's shares and raises them while a lower confidence bound on P_c, at the new
    solution, still covers them.

    Parameters
    ----------
    spread : {"exact", "sum"}
        As for `Boole`.
    draws : int
        The draws behind each estimate of P_c.
    max_order : int, optional
        Use only the part of P_c shown by intersections of at most this many rows.
    time_limit : float, optional
        Use only the part of P_c shown within this many seconds for each estimate.
    """

    name: ClassVar[str] = "improved_boole"
    promises: ClassVar[bool] = True

    def solve(self, problem: ChanceProblem) -> Outcome:
        """Iterate from Boole, and return the best iterate that keeps the invariant."""
        screen = _Screen(problem, problem.tightenings(self.spread))
        epsilon = np.array([rows.epsilon for rows in problem.constraints])
        best, shares = screen.hold(screen.safe_shares)
        for _ in range(_MAX_ITERATIONS):
            if not best.found or problem.out_of_time:
                break
            if (better := self._raised(screen, best, shares, epsilon)) is None:
                break
            best, shares = better
        if not best.found:
            return Outcome(best)

        # Should the certificate fail, the shares shrink; Boole's need none where tails are known.
        known = np.array([rows.law.tail is not None for rows in problem.constraints])
        floor = np.where(known, np.minimum(screen.safe_shares(), shares), 0.0)

        def family(levels: np.ndarray) -> Point:
            if np.all(levels == 1):
                return best
            return screen.hold(lambda: np.maximum(levels * shares, floor))[0]

        found = calibrate(problem, family)
        if not found.point.found:
            return Outcome(found.point)
        row_epsilon = screen.row_epsilon(found.point, np.maximum(found.levels * shares, floor))
        return Outcome(
            found.point,
            row_epsilon,
            risk_price=share_prices(problem, found.point, row_epsilon),
            estimates=found.estimates,
            active=screen.active,
        )

    def _raised(
        self, screen: _Screen, point: Point, shares: np.ndarray, epsilon: np.ndarray
    ) -> tuple[Point, np.ndarray] | None:
        """The next iterate that keeps the invariant, if one is worth having."""
        if not any(held.binding.any() for held in point.held):
            return None
        count, credit = screen.count, self._credit(screen, point)
        plain = (epsilon + credit) / count
        # P_c grows about in proportion to the shares; solving for that skips many slow iterations.
        ahead = epsilon / np.maximum(count - np.maximum(credit, 0) / shares, 1)
        for goal in (np.maximum(ahead, plain), plain):
            raised = shares + 0.97 * np.maximum(goal - shares, 0)
            if np.all(raised < shares * (1 + _GAIN)):
                return None
            candidate, _ = screen.hold(raised.copy)
            if candidate.found and np.all(
                screen.count * raised <= (epsilon + self._credit(screen, candidate)) * (1 + 1e-12)
            ):
                return candidate, raised
            if not np.array_equal(screen.count, count):  # rows came back: start again with them
                return screen.hold(screen.safe_shares)
        return None

    def _credit(self, screen: _Screen, point: Point) -> np.ndarray:
        """For each constraint, a lower bound on P_c less the risk of the rows left out."""
        if screen.credited is None or screen.credited[0] is not point:
            numbers = range(len(point.shares))
            screen.credited = point, np.array([self._one_credit(screen, point, n) for n in numbers])
        return screen.credited[1]

    def _one_credit(self, screen: _Screen, point: Point, number: int) -> float:
        problem, w = screen.problem, point.shares[number].w
        rows = problem.constraints[number]
        if not len(rows):
            return 0.0
        sampling = replace(problem.sampling(number, TUNING), draws=self.draws)
        found = rows.law.tuning_risk(*rows.exposure(w), sampling)
        total = float(found.row_risk.sum())
        # The second bound allows for error in S_1 too, where that is counted and not computed.
        scaled = (total - found.risk) * found.risk / max(found.upper, 1e-300)
        overlap = max(min(total - found.upper, scaled), 0.0)
        if overlap > 0 and (self.max_order is not None or self.time_limit is not None):
            counted = self._counted(problem, number, w, np.flatnonzero(found.row_risk))
            overlap *= counted.usable_overlap / counted.overlap if counted.overlap else 0.0
        return overlap - float(found.row_risk[~screen.active[number]].sum())


@dataclass(frozen=True, kw_only=True)
class ImprovedBoolePublished(_OverlapSettings):
    """The rule as printed, for comparison only. It promises nothing, and can be far from safe.

    P_c is taken once, at the optimum of the model without its chance constraints, where it is
    much larger than at the solution. epsilon_i is clipped at 0.5, past which a row is not convex.
    The settings are those of `ImprovedBoole`.
    """

    name: ClassVar[str] = "improved_boole_published"
    promises: ClassVar[bool] = False
    accepts: ClassVar[frozenset[str]] = DRAWABLE

    def solve(self, problem: ChanceProblem) -> Outcome:
        """Estimate P_c with no limit enforced, then solve once."""
        free = problem.solve_free()
        if not free.found:
            return Outcome(
                free,
                message=f"{self.name} takes P_c at the optimum of the model without its chance "
                f"constraints, and that model is {free.status}. Use improved_boole.",
            )
        screen = _Screen(problem, problem.tightenings(self.spread))
        printed = np.zeros(len(problem.constraints))

        def shares() -> np.ndarray:
            for n, (rows, active) in enumerate(
                zip(problem.constraints, screen.active, strict=True)
            ):
                overlap = self._counted(problem, n, free.shares[n].w, np.flatnonzero(active))
                printed[n] = (rows.epsilon + overlap.usable_overlap) / screen.count[n]
            return np.minimum(printed, 0.5)

        point, used = screen.hold(shares)
        message = f"{self.name} promises nothing: its P_c is not that of the solution."
        for rows, share in zip(problem.constraints, printed, strict=True):
            if share > 0.5:
                message += f" epsilon_i of {rows.name} was clipped from {share:.3g} to 0.5."
        row_epsilon = screen.row_epsilon(point, used) if point.found else None
        return Outcome(point, row_epsilon, message, active=screen.active)


class _Screen:
    """The active rows: those proposed, and those that came back because they matter."""

    def __init__(self, problem: ChanceProblem, tightenings: Sequence[Tightening]) -> None:
        self.problem, self.tightenings = problem, tightenings
        self.credited: tuple[Point, np.ndarray] | None = None
        self.active = []
        for rows, proposed in zip(problem.constraints, problem.proposed, strict=True):
            self.active.append(np.full(len(rows), proposed is None))
            if proposed is not None:
                self.active[-1][proposed] = True

    @property
    def count(self) -> np.ndarray:
        return np.array([max(int(active.sum()), 1) for active in self.active])

    def safe_shares(self) -> np.ndarray:
        """Boole's shares, after setting aside the most that the rows left out can risk."""
        pairs = zip(self.problem.constraints, self.active, strict=True)
        left = [rows.epsilon - _MATTERS * equal_share(rows) * np.sum(~on) for rows, on in pairs]
        return np.array(left) / self.count

    def hold(self, shares: Callable[[], np.ndarray]) -> tuple[Point, np.ndarray]:
        """Solve with these shares on the active rows, until no row left out matters."""
        while True:
            used = shares()
            targets = [
                np.where(on, share, 0.5) for on, share in zip(self.active, used, strict=True)
            ]
            point = self.problem.hold_with(self.tightenings, targets)
            if not point.found:
                return point, used
            before = self.count.sum() + sum(map(np.any, self.active))
            for number, rows in enumerate(self.problem.constraints):
                self.active[number] |= self._left_out(point, number) > _MATTERS * equal_share(rows)
            if self.count.sum() + sum(map(np.any, self.active)) == before:
                return point, used

    def row_epsilon(self, point: Point, shares: np.ndarray) -> list[np.ndarray]:
        """The share for an active row, and its own risk for one left out."""
        return [
            np.where(active, share, self._left_out(point, number))
            for number, (active, share) in enumerate(zip(self.active, shares, strict=True))
        ]

    def _left_out(self, point: Point, number: int) -> np.ndarray:
        """The risk of each row left out; 0 for the active ones."""
        rows, w, active = (
            self.problem.constraints[number],
            point.shares[number].w,
            self.active[number],
        )
        if active.all():
            return np.zeros(len(rows))
        if rows.law.tail is not None:
            return rows.law.tail.sf(rows.values(w).z_scores) * ~active
        sampling = replace(self.problem.sampling(number, TUNING), draws=_DRAWS)
        return rows.law.tuning_risk(*rows.exposure(w), sampling).row_risk * ~active
