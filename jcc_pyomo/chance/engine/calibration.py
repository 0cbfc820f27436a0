"""Calibration: the cheapest of a family of solutions, from safe to bold, that can be certified.

A family maps one level for each joint constraint to a solution whose risk is about
``level * epsilon``. Methods and the loop against a truth all end in this one search.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from jcc_pyomo.chance.distributions import Empirical, Law
from jcc_pyomo.deadline import OutOfTime
from jcc_pyomo.risk.certificate import ROUNDING, fewest_draws
from jcc_pyomo.risk.sampling import Estimate

#: Its solutions have ``found`` and ``status``, as a `Point` has.
Family = Callable[[np.ndarray], Any]

#: Bisection from a factor of 8 down to `_RESOLUTION` takes 8 steps; the rest allow for noise.
_MAX_ATTEMPTS = 14
#: Levels within this ratio of each other are not told apart.
_RESOLUTION = 1.01
#: Statuses after which a higher level may help: there is no solution, or none was found.
_TOO_TIGHT = ("infeasible", "limit")
#: The fixed sequence: steps of 10%, after a few long ones that make sure of a safe start.
LADDER = np.concatenate([[1e-6, 1e-4, 1e-3, 0.004, 0.016, 0.032], 1.1 ** np.arange(-29.0, 22.0)])


class Target(Protocol):
    """A joint constraint, as far as calibration is concerned."""

    @property
    def name(self) -> str: ...
    @property
    def epsilon(self) -> float: ...
    @property
    def law(self) -> Law: ...


class Gauge(Protocol):
    """Measures the solutions of a family: by the model's own rows, or by a truth."""

    @property
    def precision(self) -> float: ...
    @property
    def constraints(self) -> Sequence[Target]: ...
    @property
    def out_of_time(self) -> bool: ...

    def certify(self, point: Any) -> list[Estimate]:
        """Each risk on draws that nothing has seen. The bounds of all calls are true together."""

    def binds(self, point: Any) -> np.ndarray:
        """For each constraint, whether more risk may pay."""

    def cost(self, point: Any) -> float:
        """The objective, with the sign that makes lower better."""


class Certifier(Gauge, Protocol):
    """A `Gauge` that can also use held-out samples."""

    confidence: float

    def held_out_risk(self, point: Any, number: int, confidence: float) -> Estimate:
        """The risk of one constraint on its held-out samples."""


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The chosen member of a family. `estimates` is None if it is no solution."""

    point: Any
    levels: np.ndarray
    estimates: Sequence[Estimate] | None = None
    holds: bool = False
    #: False if the time limit cut the search short.
    finished: bool = True


def holding(problem: Gauge, estimates: Sequence[Estimate]) -> np.ndarray:
    """For each joint constraint, whether its bound is within its epsilon."""
    pairs = zip(problem.constraints, estimates, strict=True)
    return np.array([found.upper <= rows.epsilon * (1 + ROUNDING) for rows, found in pairs])


def calibrate(
    problem: Certifier,
    family: Family,
    *,
    ceiling: float,
    timed: bool = False,
    ladder: np.ndarray = LADDER,
) -> Calibrated:
    """Search the levels up to `ceiling`. Past the time limit, stop at the first certified
    solution, and with `timed` even before it.

    Constraints with fresh draws to be had are searched adaptively. Those with only a held-out
    sample then go up the `ladder` together, in a fixed-sequence test.
    """
    sampled = np.array([rows.law.knowledge == "samples" for rows in problem.constraints])
    if not sampled.any():
        return adaptive_search(problem, family, ceiling, timed, ~sampled)

    # `optimal` runs two sequences, to be no dearer than Boole, so each spends half of the doubt.
    confidence = 1 - (1 - problem.confidence) / 2
    require_samples(problem.constraints, confidence, problem.confidence)
    levels = np.ones(len(sampled))
    if not sampled.all():
        levels = adaptive_search(problem, family, ceiling, timed, ~sampled).levels
    rungs = [np.where(sampled, rung, levels) for rung in ladder[ladder <= ceiling * (1 + ROUNDING)]]
    passed, last = _fixed_sequence_test(problem, family, rungs, sampled, confidence, timed)

    # Every rung that passed is certified for the samples; the others' risks are measured anew.
    for back in (2**k for k in range(len(passed).bit_length())):
        chosen = passed[-back]
        assert chosen.estimates is not None
        fresh = chosen.estimates if sampled.all() else problem.certify(chosen.point)
        estimates = [(chosen.estimates if held else fresh)[n] for n, held in enumerate(sampled)]
        holds = bool(holding(problem, estimates).all())
        last = Calibrated(chosen.point, chosen.levels, estimates, holds, last.finished)
        if holds:
            break
    return last


def adaptive_search(
    problem: Gauge, family: Family, ceiling: float, timed: bool, searched: np.ndarray | None = None
) -> Calibrated:
    """Certify a solution, and aim the next by what was found. Only `searched` risks are read."""
    levels = np.ones(len(problem.constraints))
    searched = levels > 0 if searched is None else searched
    low, high = np.zeros(len(levels)), np.full(len(levels), np.inf)
    best: Calibrated | None = None
    failure: Calibrated | None = None
    for _ in range(_MAX_ATTEMPTS):
        try:
            point = family(levels)
        except OutOfTime:
            if best is None:
                raise
            return replace(best, finished=False)
        if point.found:
            estimates = problem.certify(point)
            holds = holding(problem, estimates) | ~searched
            tried = Calibrated(point, levels, estimates, bool(holds.all()))
            if not tried.holds:
                # Between an infeasible level and an unsafe one, "infeasible" is the true answer.
                failure = failure if failure and not failure.point.found else tried
            elif best and problem.cost(point) >= problem.cost(best.point):
                return best
            else:
                best = tried
            spent, step = _aim(problem, estimates)
            done = holds & (spent | ~problem.binds(point) | (levels >= ceiling)) | ~searched
            low, high = np.where(holds, levels, low), np.where(holds, high, levels)
            stale = low >= high  # noise, or another constraint's move, has undone the bracket
            low, high = np.where(stale & ~holds, 0.0, low), np.where(stale & holds, np.inf, high)
            if best and np.all(done | (high < low * _RESOLUTION)):
                return best
        else:
            failure = Calibrated(point, levels)
            late = point.status == "limit" and problem.out_of_time
            if best or late or point.status not in _TOO_TIGHT or np.all(levels >= ceiling):
                return replace(best or failure, finished=not late)
            low, done, step = levels, levels >= ceiling, np.full(len(levels), 1.5)
        if (timed or best) and problem.out_of_time:
            return replace(best or failure or tried, finished=False)
        proposal = np.minimum(levels * step, ceiling)
        inside = (low < proposal) & (proposal < high)
        halfway = np.sqrt(low * np.minimum(high, ceiling))
        levels = np.where(done, levels, np.where(inside | (low == 0), proposal, halfway))
    return best or failure or tried


def _aim(problem: Gauge, estimates: Sequence[Estimate]) -> tuple[np.ndarray, np.ndarray]:
    """Whether each epsilon is as good as spent, and the factor on its level that would spend it."""
    epsilon = np.array([rows.epsilon for rows in problem.constraints])
    risk, upper, certain = np.array([[e.risk, e.upper, e.certain] for e in estimates]).T
    width = upper - risk
    spent = upper + 1.5 * width >= epsilon * (1 - problem.precision / 4)
    # The next bound has noise of its own, and should still fall inside epsilon.
    reach = np.maximum(np.minimum(upper + 0.7 * width, certain), 1e-300)
    return spent, np.clip(epsilon * (1 - problem.precision / 10) / reach, 1 / 8, 4)


def _fixed_sequence_test(
    problem: Certifier,
    family: Family,
    rungs: Sequence[np.ndarray],
    sampled: np.ndarray,
    confidence: float,
    timed: bool,
) -> tuple[list[Calibrated], Calibrated]:
    """Test solutions in a fixed order, safest first. Returns those that passed, and the last tried.

    The test stops at the first solution that fails. A wrong certificate then needs the first
    unsafe solution to pass, so the one sample may be reused at no loss of confidence. What is shown
    is ``risk <= epsilon``, and no more: the bound of a solution that passed is epsilon itself.
    """
    passed: list[Calibrated] = []
    for levels in rungs:
        try:
            last = Calibrated(point := family(levels), levels)
        except OutOfTime:
            if not passed:
                raise
            return passed, replace(passed[-1], finished=False)
        if point.found:
            unread = Estimate.computed(0.0, np.zeros(0))
            estimates = [
                problem.held_out_risk(point, number, confidence) if held else unread
                for number, held in enumerate(sampled)
            ]
            if not holding(problem, estimates).all():
                return passed, replace(last, estimates=estimates if sampled.all() else None)
            shown = [
                replace(found, upper=min(rows.epsilon, found.certain))
                for rows, found in zip(problem.constraints, estimates, strict=True)
            ]
            passed.append(Calibrated(point, levels, shown, True))
            if not problem.binds(point)[sampled].any():
                break
        if (timed or passed) and problem.out_of_time:
            return passed, replace(last, finished=False)
    return passed, last


def require_samples(constraints: Sequence[Target], needed_at: float, confidence: float) -> None:
    """Refuse samples too few to show epsilon at the confidence `needed_at`, even if none fails."""
    for rows in constraints:
        needed = fewest_draws(rows.epsilon, needed_at)
        if isinstance(law := rows.law, Empirical) and len(law.held_out) < needed:
            raise ValueError(
                f"{rows.name} needs at least {math.ceil(needed / law.holdout)} samples, got "
                f"{len(law.samples)}, to certify epsilon = {rows.epsilon:g} at confidence "
                f"{confidence:g}; ten times that many give a much cheaper solution. Add samples, "
                "raise epsilon, lower the confidence, or fit a distribution to them."
            )
