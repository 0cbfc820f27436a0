"""The reverse problem: the least epsilon at which a safe solution is found, by bisection."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

from jcc_pyomo import deadline
from jcc_pyomo.chance.engine.calibration import holding
from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.methods.base import Outcome
from jcc_pyomo.chance.methods.optimal.search import Optimal, Search

#: Enough to find a safe epsilon and to bisect from 1e-6 to 1%. They share 1 - confidence.
ATTEMPTS = 16
#: Where the search looks if the model's own epsilon fails.
_LARGER = (0.5, 0.95)
#: Unasked, the search may add this share to the time of the solve that failed, or half a second.
_EXTRA_TIME, _MOMENT = 0.1, 0.5


@dataclass(frozen=True)
class AnySafe:
    """`Optimal`, which stops at its first safe solution."""

    name: ClassVar[str] = "optimal"
    promises: ClassVar[bool] = True

    def solve(self, problem: ChanceProblem) -> Outcome:
        """Find a safe solution, whatever it costs."""
        return Search(problem, Optimal.max_iterations, any_safe=True).run()


def bisect_epsilon(
    attempt: Callable[[float], float | None], start: float, floor: float, resolution: float
) -> tuple[float, float] | None:
    """The least certified risk, and the epsilon that gave it; None if no epsilon gives one.

    `attempt(epsilon)` returns the certified risk of a solution, or None if it finds none. The
    search ends at `floor`, or within a relative `resolution` of an epsilon that failed.
    """
    low, best, epsilon = 0.0, None, max(start, floor)
    for _ in range(ATTEMPTS - 1):
        if (risk := attempt(epsilon)) is None:
            low = epsilon
        else:
            best = risk, epsilon
        if best is None:
            if not (larger := [each for each in _LARGER if each > epsilon]):
                return None
            epsilon = larger[0]
        elif min(best) <= max(floor, low * (1 + resolution)):
            break
        else:
            epsilon = math.sqrt(low * min(best)) if low else floor
    return best


def least_epsilon(problem: ChanceProblem, number: int) -> float | None:
    """About the least epsilon of one constraint that would do, if that is found in a moment."""
    failed = problem.constraints[number].epsilon

    def attempt(epsilon: float) -> float | None:
        if epsilon <= failed:
            return None
        other = problem.with_epsilon(number, epsilon)
        outcome = AnySafe().solve(other)
        deadline.check()  # a search that was cut short says nothing of this epsilon
        safe = outcome.estimates is not None and holding(other, outcome.estimates).all()
        return epsilon if safe and outcome.point.found else None

    seconds = min(max(_EXTRA_TIME * problem.budget.elapsed, _MOMENT), problem.budget.seconds_left)
    with suppress(deadline.OutOfTime), deadline.until(time.perf_counter() + seconds):
        if found := bisect_epsilon(attempt, failed, failed, resolution=0.05):
            return found[1]
    return None
