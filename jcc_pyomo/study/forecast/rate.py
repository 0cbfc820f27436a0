"""The realised rate of violation, with an interval that allows for violations coming in bursts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import betaincinv, ndtri, stdtrit

from jcc_pyomo.checks import probability

_LEAST_DAYS = 3  # with fewer, blocks of two hours stand in for days


class ViolationRate(NamedTuple):
    """A share of steps and its two-sided interval. `rate` is None if no step counted."""

    rate: float | None
    lower: float
    upper: float
    violations: int
    steps: int


def violation_rate(
    violated: ArrayLike, counted: ArrayLike, times: ArrayLike, confidence: float = 0.95
) -> ViolationRate:
    """The share of counted steps that violated a limit.

    Steps of one day share their weather, so the variance is taken between days (and between
    neighbouring days, where they are alike), never below the binomial one. A short record may
    have missed a burst, so the upper end allows for one more: an hour of violations, or the worst
    day's excess if that is larger.

    Parameters
    ----------
    violated, counted : boolean arrays
        Whether each step violated a limit, and whether it counts (curtailing, or daylight).
    times : datetimes
        The start of every step, counted or not.
    confidence : float
        Of the interval.

    Examples
    --------
    >>> times = pd.date_range("2024-06-01", periods=960, freq="15min")
    >>> found = violation_rate(np.zeros(960, bool), np.ones(960, bool), times)
    >>> found.rate, round(found.upper, 3)
    (0.0, 0.015)
    """
    tail = (1 - probability("confidence", confidence)) / 2
    index = pd.DatetimeIndex(times)
    counts = _flags("counted", _steps("counted", counted, len(index)))
    hits = _flags("violated", _steps("violated", violated, len(index))[counts])
    steps, violations = int(counts.sum()), int(hits.sum())
    if steps == 0:
        return ViolationRate(None, 0.0, 1.0, 0, 0)
    rate = violations / steps

    clock = index[counts].tz_localize(None)
    blocks = clock.floor("D" if clock.normalize().nunique() >= _LEAST_DAYS else "2h")
    excess = pd.Series(hits - rate).groupby(blocks).sum().to_numpy()
    if len(excess) == 1:
        return ViolationRate(rate, 0.0, 1.0, violations, steps)

    variance = (excess @ excess + 2 * max(excess[1:] @ excess[:-1], 0)) / (1 - 1 / len(excess))
    variance = max(variance, steps * rate * (1 - rate))
    variance *= (stdtrit(len(excess) - 1, tail) / ndtri(tail)) ** 2
    hour = pd.Timedelta(hours=1) / pd.Series(index.unique().sort_values()).diff().median()
    burst = max(1.0, min(hour, steps / len(excess)), excess.max())

    lower, upper = 0.0, 1.0
    if violations > 0:  # Clopper-Pearson, on the number of independent steps with that variance
        worth = steps**2 * rate * (1 - rate) / variance if violations < steps else steps / burst
        lower = betaincinv(rate * worth, (1 - rate) * worth + 1, tail)
    if violations < steps:  # the beta law with the mean and variance of one more burst
        mean = (violations + burst) / (steps + burst)
        worth = (steps + burst) ** 2 * mean * (1 - mean) / (variance + burst**2)
        upper = betaincinv(mean * worth, (1 - mean) * worth, 1 - tail)
    return ViolationRate(rate, float(lower), float(upper), violations, steps)


def _steps(name: str, values: ArrayLike, length: int) -> np.ndarray:
    array = np.asarray(values)
    if array.shape != (length,):
        raise ValueError(f"{name} must have one entry per time ({length}), got {array.shape}.")
    return array


def _flags(name: str, values: np.ndarray) -> np.ndarray:
    if pd.isna(values).any() or not np.isin(values, (0, 1)).all():
        raise ValueError(f"{name} must be True or False. Do not count steps that have no result.")
    return values.astype(bool)
