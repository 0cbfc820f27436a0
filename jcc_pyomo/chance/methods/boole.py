"""The two baselines: rows held at their means, and Boole's equal split of epsilon."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jcc_pyomo import checks
from jcc_pyomo.chance.compile.rows import PAD, Rows
from jcc_pyomo.chance.engine.calibration import calibrate
from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.engine.row_generation import Point
from jcc_pyomo.chance.engine.tightening import SPREADS, Tightening
from jcc_pyomo.chance.methods.base import Outcome
from jcc_pyomo.risk.tails import NORMAL


@dataclass(frozen=True)
class Deterministic:
    """Hold every row at the mean of the random vector. A row at its limit fails half the time."""

    name: ClassVar[str] = "deterministic"
    promises: ClassVar[bool] = False

    def solve(self, problem: ChanceProblem) -> Outcome:
        """Solve the problem at the mean."""
        tightenings = problem.tightenings(cones=False)
        for tightening in tightenings:
            tightening.pad, tightening.tolerance = 0.0, PAD
        message = "deterministic ignores the uncertainty and promises nothing."
        return Outcome(problem.solve(tightenings), message=message)


@dataclass(frozen=True, kw_only=True)
class Boole:
    """Give each of the n rows epsilon / n, which keeps the promise whatever their overlap.

    Parameters
    ----------
    spread : {"exact", "sum"}
        A row's standard deviation: the exact one, a cone where coefficients depend on variables,
        or the sum of its terms' standard deviations, which is linear and never smaller.
    """

    name: ClassVar[str] = "boole"
    promises: ClassVar[bool] = True

    spread: str = "exact"

    def __post_init__(self) -> None:
        checks.choice("spread", self.spread, SPREADS)

    def solve(self, problem: ChanceProblem) -> Outcome:
        """Solve with equal shares."""
        return solve_boole(problem, problem.tightenings(self.spread))


def equal_share(rows: Rows) -> float:
    """Boole's epsilon_i."""
    return rows.epsilon / max(len(rows), 1)


def solve_boole(problem: ChanceProblem, tightenings: Sequence[Tightening]) -> Outcome:
    """Boole's solution. Where quantiles are only estimated, the shares shrink until certified."""
    shares = np.array([equal_share(rows) for rows in problem.constraints])
    if all(rows.law.tail is not None for rows in problem.constraints):
        point, estimates, finished = problem.hold_with(tightenings, list(shares)), None, True
    else:
        found = calibrate(
            problem, lambda level: problem.hold_with(tightenings, list(level * shares))
        )
        point, estimates, shares = found.point, found.estimates, found.levels * shares
        finished = found.finished
    price = share_prices(problem, point, list(shares))
    return Outcome(point, list(shares), risk_price=price, estimates=estimates, finished=finished)


def share_prices(
    problem: ChanceProblem, point: Point, row_epsilon: Sequence[np.ndarray | float]
) -> list[float | None]:
    """The cost saved per unit of epsilon, when every epsilon_i grows in proportion to it."""
    prices: list[float | None] = []
    for rows, held, share in zip(problem.constraints, point.held, row_epsilon, strict=False):
        if held.shadow_price is None:
            prices.append(None)
            continue
        tail = rows.law.tail or NORMAL
        shares = np.maximum(share, 1e-100)
        slope = shares / tail.pdf(tail.isf(shares))
        prices.append(float((held.shadow_price * slope).sum()) / rows.epsilon)
    return prices
