"""What was known, and what would have been forecast, at the start of every step.

This is the one place that decides what counts as the past. Row t of each array here depends only
on measurements that were complete when step t began.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import pandas as pd

_SHAPE_DAYS = 7
_DAWN_MINUTES = 30  # how much earlier than on any recent day the sun may be expected
_DIM = 0.05  # share of the rating below which output says little about the sky


class History:
    """Point forecasts for any origin, and the errors that they turned out to have.

    Parameters
    ----------
    measured, last_known : arrays of shape (steps, columns)
    rating : array of shape (columns,), finite for PV
    given : the user's own forecasts, by column position
    """

    def __init__(
        self,
        measured: np.ndarray,
        last_known: np.ndarray,
        rating: np.ndarray,
        given: dict[int, np.ndarray],
        *,
        steps_per_day: int,
        horizon: int,
        follow_shape: bool,
    ) -> None:
        self.measured, self.last_known, self.rating = measured, last_known, rating
        self.steps_per_day, self.horizon = steps_per_day, horizon
        self.is_pv = np.isfinite(rating)
        self._given, self._follow_shape = given, follow_shape
        self._columns = np.arange(len(rating))

        self.steps = np.arange(len(measured))
        self._known = last_known.min(axis=1)
        self.first_origin = int(np.searchsorted(self._known, 0))
        self.first_step = int(
            np.searchsorted(self._known, self.first_origin + steps_per_day + horizon - 2)
        )
        self._shape, self._sunny = self._recent_days()
        self.points = self.forecast(self.steps, horizon=1)[:, 0]
        self.points[: self.first_origin] = np.nan

    def forecast(self, origins: np.ndarray, horizon: int | None = None) -> np.ndarray:
        """Forecasts made at the start of each origin, of shape (origins, horizon, columns)."""
        targets = self._targets(origins, horizon)
        known = self.last_known[origins]
        latest = self.measured[known, self._columns][:, None]
        points = np.repeat(latest, targets.shape[1], axis=1)
        if self._follow_shape:
            then, ahead = self._shape[known, self._columns][:, None], self._shape[targets]
            dim = np.where(self.is_pv, _DIM * self.rating, np.nan)
            scaled = np.minimum(
                ahead * (latest + dim) / (then + dim), np.maximum(self.rating, latest)
            )
            shifted = np.maximum(latest + ahead - then, np.minimum(latest, 0))
            shaped = np.where(self.is_pv, scaled, shifted)
            points = np.where(np.isnan(shaped), points, shaped)
        for column, values in self._given.items():
            points[:, :, column] = values[np.minimum(targets, len(values) - 1)]
        return points

    def outcomes(self, origins: np.ndarray) -> np.ndarray:
        """What came after each origin, shaped like `forecast`. Pass only `settled` origins."""
        return self.measured[self._targets(origins)]

    def uncertain(self, origins: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Which entries of these forecasts can be wrong: all but PV at night."""
        return ~self.is_pv | self._sunny[self._targets(origins)] | (points > 0)

    def settled(self, step: int, window_days: float, by_day: bool) -> np.ndarray:
        """Recent origins, of day or of night, whose whole horizon is measured by `step`."""
        stop = self._known[step] - self.horizon + 2
        start = max(self.first_origin, stop - math.ceil(window_days * self.steps_per_day))
        alike = np.flatnonzero(self.by_day[start:stop] == by_day)
        return start + alike if len(alike) else np.arange(start, stop)

    @cached_property
    def by_day(self) -> np.ndarray:
        """For each origin, whether some PV may produce within the horizon."""
        sunny = self._sunny[:, self.is_pv].any(axis=1)
        ahead = np.lib.stride_tricks.sliding_window_view(sunny, self.horizon).any(axis=1)
        return np.logical_or(ahead, (self.points[:, self.is_pv] > 0).any(axis=1))

    def last_error(self, origins: np.ndarray) -> np.ndarray:
        """The newest one-step error known at each origin, of shape (origins, columns)."""
        known = np.maximum(self.last_known[origins], 0), self._columns
        return np.nan_to_num(self.measured[known] - self.points[known])

    def _targets(self, origins: np.ndarray, horizon: int | None = None) -> np.ndarray:
        return origins[:, None] + np.arange(horizon or self.horizon)

    def _recent_days(self) -> tuple[np.ndarray, np.ndarray]:
        """Each step's usual value on recent days, and whether the sun was up by then.

        The usual value is the highest for PV (a clear sky) and the mean for loads. Both arrays
        reach to the end of the last step's horizon.
        """
        day, length = self.steps_per_day, len(self.steps) + self.horizon - 1
        dawn = math.ceil(_DAWN_MINUTES * day / 1440)
        delay = int((self.steps - self._known).max())
        nearest = math.ceil((self.horizon - 1 + dawn + delay) / day)
        highest = np.full((length, len(self.rating)), np.nan)
        total, count = np.zeros_like(highest), np.zeros((length, 1))
        for back in range(nearest * day, min((nearest + _SHAPE_DAYS) * day, length), day):
            earlier = self.measured[: length - back]
            highest[back:] = np.fmax(highest[back:], earlier)
            total[back:] += earlier
            count[back:] += 1
        shape = np.where(self.is_pv, highest, total / np.where(count > 0, count, np.nan))
        # A centred window looks `dawn` steps on, which `nearest` leaves room for.
        near = pd.DataFrame(highest > 0).rolling(2 * dawn + 1, center=True, min_periods=1)
        return shape, near.max().to_numpy() > 0
