"""Calibration: the cheapest of a family of solutions, from safe to bold, that can be certified.

A family maps one level for each joint constraint to a solution whose risk is about
``level * epsilon``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.distributions import Empirical
from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.engine.row_generation import Point
from jcc_pyomo.deadline import OutOfTime
from jcc_pyomo.risk.certificate import ROUNDING, fewest_draws
from jcc_pyomo.risk.sampling import Estimate

Family = Callable[[np.ndarray], Point]

#: The highest level, and the most that a level changes by in one step.
_CEILING = 8.0
#: Bisection from that factor down to the default precision takes 8 steps; the rest allow for noise.
_MAX_ATTEMPTS = 14
#: Statuses after which a higher level may help: there is no solution, or none was found.
_TOO_TIGHT = ("infeasible", "limit")
#: The fixed sequence takes steps of 10%, after a few long ones that make sure of a safe start.
_SHORT_STEPS = 1.1 ** np.arange(-29.0, 22.0)
_LADDER = np.append(np.geomspace(1e-6, _SHORT_STEPS[0], 8, endpoint=False), _SHORT_STEPS)


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The chosen member of a family. `estimates` is None if it is no solution."""

    point: Point
    levels: np.ndarray
    estimates: Sequence[Estimate] | None = None
    holds: bool = False
    #: False if the time limit cut the search short.
    finished: bool = True


def holding(problem: ChanceProblem, estimates: Sequence[Estimate]) -> np.ndarray:
    """For each joint constraint, whether its bound is within its epsilon."""
    pairs = zip(problem.constraints, estimates, strict=True)
    return np.array([found.upper <= rows.epsilon * (1 + ROUNDING) for rows, found in pairs])


def calibrate(problem: ChanceProblem, family: Family, *, may_rise: bool = False) -> Calibrated:
    """Search the levels up to 1, or beyond if they `may_rise`. A draft stays at level 1.

    Constraints with fresh draws to be had are searched adaptively. Those with only a held-out
    sample then go up a ladder of levels together, in a fixed-sequence test. Past the time limit,
    the first certified solution ends the search.
    """
    levels, ceiling = np.ones(len(problem.constraints)), _CEILING if may_rise else 1.0
    if problem.draft:
        return Calibrated(family(levels), levels)
    sampled = np.array([rows.law.knowledge == "samples" for rows in problem.constraints])
    if not sampled.any():
        return _adaptive_search(problem, family, ceiling, ~sampled)

    # `optimal` runs two sequences, its own and Boole's, so each spends half of 1 - confidence.
    confidence = 1 - (1 - problem.confidence) / 2
    require_samples(problem.constraints, confidence, problem.confidence)
    if not sampled.all():
        levels = _adaptive_search(problem, family, ceiling, ~sampled).levels
    rungs = [np.where(sampled, rung, levels) for rung in _LADDER if rung <= ceiling]
    passed, last = _fixed_sequence_test(problem, family, rungs, sampled, confidence)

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


def _adaptive_search(
    problem: ChanceProblem, family: Family, ceiling: float, searched: np.ndarray
) -> Calibrated:
    """Certify a solution, and aim the next by what was found. Only `searched` risks are read."""
    levels = np.ones(len(problem.constraints))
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
            if best and problem.cost(point) >= problem.cost(best.point):
                return best
            estimates = problem.certify(point)
            holds = holding(problem, estimates) | ~searched
            tried = Calibrated(point, levels, estimates, bool(holds.all()))
            if not tried.holds:
                # Between an infeasible level and an unsafe one, "infeasible" is the true answer.
                failure = failure if failure and not failure.point.found else tried
            else:
                best = tried
            spent, step = _aim(problem, estimates)
            done = holds & (spent | ~problem.binds(point) | (levels >= ceiling)) | ~searched
            low, high = np.where(holds, levels, low), np.where(holds, high, levels)
            stale = low >= high  # noise, or another constraint's move, has undone the bracket
            low, high = np.where(stale & ~holds, 0.0, low), np.where(stale & holds, np.inf, high)
            if best and np.all(done | (high < low * (1 + problem.precision))):
                return best
        else:
            failure = Calibrated(point, levels)
            if best or point.status not in _TOO_TIGHT or np.all(levels >= ceiling):
                return best or failure
            low, done, step = levels, levels >= ceiling, np.full(len(levels), 2.0)
        if best and problem.out_of_time:
            return replace(best, finished=False)
        proposal = np.minimum(levels * step, ceiling)
        inside = (low < proposal) & (proposal < high)
        halfway = np.sqrt(low * np.minimum(high, ceiling))
        levels = np.where(done, levels, np.where(inside | (low == 0), proposal, halfway))
    return best or failure or tried


def _aim(problem: ChanceProblem, estimates: Sequence[Estimate]) -> tuple[np.ndarray, np.ndarray]:
    """Whether each epsilon is as good as spent, and the factor on its level that would spend it."""
    epsilon = np.array([rows.epsilon for rows in problem.constraints])
    risk, upper, certain = np.array([[e.risk, e.upper, e.certain] for e in estimates]).T
    # The next bound has noise of its own, and should still fall inside epsilon.
    noise = np.minimum(upper - risk, certain - upper)
    slack = np.maximum(noise, problem.precision * epsilon / 10)
    step = epsilon / (upper + slack / 2)
    return upper + 2 * slack >= epsilon, np.clip(step, 1 / _CEILING, _CEILING)


def _fixed_sequence_test(
    problem: ChanceProblem,
    family: Family,
    rungs: Sequence[np.ndarray],
    sampled: np.ndarray,
    confidence: float,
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
        if passed and problem.out_of_time:
            return passed, replace(last, finished=False)
    return passed, last


def require_samples(constraints: Sequence[Rows], needed_at: float, confidence: float) -> None:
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
