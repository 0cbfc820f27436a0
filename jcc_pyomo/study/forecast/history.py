"""What was known, and what would have been forecast, at the start of every step.

This is the one place that decides what counts as the past. Row t of each array here depends only
on measurements that were complete when the forecast for step t was issued, and never on a value
that was filled in.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .stand_ins import as_days, as_steps, completed_errors, estimated_values, mean_of_peers

#: The days behind the usual value of a time of day. Alone it is a better forecast with more days.
_SHAPE_DAYS, DISTANT_SHAPE_DAYS = 7, 14
_DAWN_MINUTES = 30  # how much earlier than on any recent day the sun may be expected
_DIM = 0.05  # share of the rating below which output says little about the sky
#: Clouds and household loads have forgotten their state after this long. Further ahead, the usual
#: value for the time of day is a better forecast than any that starts from the latest measurement.
_MEMORY_HOURS = 3


def is_distant(lead: Any, steps_per_day: int) -> Any:
    """Whether the latest measurement says nothing about a step this many steps ahead."""
    return lead > max(_MEMORY_HOURS * steps_per_day / 24, 1)


def equivalent_lead(lead: int, steps_per_day: int, horizon: int) -> int:
    """The longest lead with the same forecast. A distant one changes only from day to day."""
    if not is_distant(lead, steps_per_day):
        return lead
    return lead + -(lead + horizon - 1 + _dawn_steps(steps_per_day)) % steps_per_day


def _dawn_steps(steps_per_day: int) -> int:
    return math.ceil(_DAWN_MINUTES * steps_per_day / 1440)


def last_measured(rows: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """In each column, the last row up to each of `rows` that was really measured, or -1."""
    if not filled.any():
        return rows
    own = np.where(filled, -1, np.arange(len(filled))[:, None])
    latest = np.take_along_axis(np.maximum.accumulate(own), np.maximum(rows, 0), axis=0)
    return np.where(rows < 0, -1, latest)


class History:
    """Point forecasts for any origin, and the errors that they turned out to have.

    Parameters
    ----------
    measured, last_known, filled : arrays of shape (steps, columns)
    rating : array of shape (columns,), finite for PV
    size : the same with each load's nominal power, by which meters stand in for each other
    given : the user's own forecasts, by column position
    lead : how many steps ahead of its latest measurement each forecast is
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
        lead: int,
        filled: np.ndarray,
        size: np.ndarray,
    ) -> None:
        issued = np.arange(len(measured)) - (lead - 1)
        last_known = np.where(issued[:, None] < 0, -1, last_known[np.maximum(issued, 0)])
        self.measured, self.rating, self._filled = measured, rating, filled
        self.last_known = last_measured(last_known, filled)
        self.distant = is_distant(lead, steps_per_day)
        self.steps_per_day, self.horizon = steps_per_day, horizon
        self.is_pv, self._size = np.isfinite(rating), size
        #: The masks of the PV columns and of the loads, as far as there are any.
        self.kinds = [kind for kind in (self.is_pv, ~self.is_pv) if kind.any()]
        self.given, self._follow_shape = given, follow_shape
        self._columns = np.arange(len(rating))

        self.steps = np.arange(len(measured))
        self._delay = int((self.steps - last_known.min(axis=1)).max())
        self._known = np.minimum(last_known.min(axis=1), self.last_known.max(axis=1))
        #: Whether a meter's latest measurement is too far behind the others to forecast from.
        behind = self._known[:, None] - self.last_known
        self.silent = is_distant(behind, steps_per_day) | (self.last_known < 0)
        self.first_origin = max(
            int(np.searchsorted(self.last_known[:, kind].max(axis=1), 0)) for kind in self.kinds
        )
        self.first_step = int(
            np.searchsorted(self._known, self.first_origin + steps_per_day + horizon - 2)
        )
        self._shape = self._usual(measured)
        # A centred window looks a dawn's steps on, which `_days_back` leaves time for.
        window = 2 * _dawn_steps(steps_per_day) + 1
        near = pd.DataFrame(self._shape > 0).rolling(window, center=True, min_periods=1)
        self._sunny = near.max().to_numpy() > 0
        self.points = self.forecast(self.steps, horizon=1)[:, 0]
        self.points[: self.first_origin] = np.nan

    def forecast(
        self, origins: np.ndarray, horizon: int | None = None, silent: np.ndarray | None = None
    ) -> np.ndarray:
        """Forecasts made at the start of each origin, of shape (origins, horizon, columns).

        Meters that were ``silent``, by default those that really were, get their usual value.
        """
        targets = self._targets(origins, horizon)
        known = self.last_known[origins]
        latest = self.measured[known, self._columns]
        if (known < 0).any():
            peers = mean_of_peers(np.where(known < 0, np.nan, latest / self._size), self.is_pv)
            latest = np.where(known < 0, self._size * peers, latest)
        latest = latest[:, None]
        points = np.repeat(latest, targets.shape[1], axis=1)
        if self._follow_shape and not self.distant:
            then, ahead = self._shape[known, self._columns][:, None], self._shape[targets]
            dim = np.where(self.is_pv, _DIM * self.rating, np.nan)
            scaled = np.minimum(
                ahead * (latest + dim) / (then + dim), np.maximum(self.rating, latest)
            )
            shifted = np.maximum(latest + ahead - then, np.minimum(latest, 0))
            shaped = np.where(self.is_pv, scaled, shifted)
            points = np.where(np.isnan(shaped), points, shaped)
        usual = self.distant | (self.silent[origins, None] if silent is None else silent)
        points = np.where(usual & ~np.isnan(self._shape[targets]), self._shape[targets], points)
        for column, values in self.given.items():
            points[:, :, column] = values[np.minimum(targets, len(values) - 1)]
        return points

    def outcomes(self, origins: np.ndarray) -> np.ndarray:
        """What came after `settled` origins, shaped like `forecast`; NaN if it was not measured."""
        targets = self._targets(origins)
        return np.where(self._filled[targets], np.nan, self.measured[targets])

    def errors(self, origins: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
        """The forecasts of `settled` origins, made in the way of that for `step`, and their errors.

        Both have the shape of ``origins`` and then (horizon, columns). Gaps get stand-ins from
        along the first axis. An unfamiliar meter's usual value rests on only n recent days, so
        its errors are widened by sqrt(1 + 1 / n).
        """
        flat, shape = origins.ravel(), (*origins.shape, self.horizon, len(self.rating))
        silent = self.silent[step]
        then = self.forecast(flat, silent=silent)
        unlike = self.last_known[flat] < 0 if self.distant else self.silent[flat] & ~silent
        errors = np.where(unlike[:, None], np.nan, self.outcomes(flat) - then).reshape(shape)
        days, unfamiliar = self.recent_days(step)
        errors = completed_errors(errors, self._size, self.is_pv, unfamiliar)
        if np.isnan(errors).any():
            kind = "PV system" if np.isnan(errors[..., self.is_pv]).any() else "load"
            raise ValueError(
                f"No {kind} was measured at this time of day on any recent day, so there are no "
                "forecast errors to learn from. Give newer measurements, or raise window_days."
            )
        widening = np.where(unfamiliar, np.sqrt(1 + 1 / np.maximum(days, 1)), 1)
        return then.reshape(shape), widening * errors

    def recent_days(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """By column, on how many recent days it was measured at this time, and if on under half."""
        earlier = step - self._days_back
        measured = ~self._filled[earlier[earlier >= 0]]
        return measured.sum(axis=0), 2 * measured.sum(axis=0) < len(measured)

    def uncertain(self, origins: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Which entries of these forecasts can be wrong: all but PV at night."""
        return ~self.is_pv | self._sunny[self._targets(origins)] | (points > 0)

    def settled(self, step: int, window_days: float) -> np.ndarray:
        """Recent origins whose whole horizon is known by `step`, from one meter at least."""
        stop = self._known[step] - self.horizon + 2
        start = max(self.first_origin, stop - math.ceil(window_days * self.steps_per_day))
        origins = start + np.flatnonzero(self._reported[start:stop])
        if not len(origins):
            raise ValueError(
                "No recent step is measured, so there are no forecast errors to learn from. Give "
                "newer measurements, or raise window_days."
            )
        return origins

    def alike(self, origins: np.ndarray, by_day: bool) -> np.ndarray:
        """Those of day, or those of night; all if there are none."""
        alike = origins[self.by_day[origins] == by_day]
        return alike if len(alike) else origins

    def days_measured(self, origins: np.ndarray) -> int:
        """The days among these origins on which PV was measured, or a load if those are fewer."""
        days, measured = origins // self.steps_per_day, ~self._filled[origins]
        return min(len(np.unique(days[measured[:, kind].any(axis=1)])) for kind in self.kinds)

    @cached_property
    def _reported(self) -> np.ndarray:
        gaps = np.pad(self._filled.all(axis=1), (0, self.horizon - 1))
        return np.lib.stride_tricks.sliding_window_view(gaps, self.horizon).sum(axis=1) == 0

    @cached_property
    def level(self) -> np.ndarray:
        """For each step and column, the usual absolute power of all columns of its kind."""
        level = self._usual(np.abs(self.measured))
        for kind in self.kinds:
            level[:, kind] = level[:, kind].sum(axis=1, keepdims=True)
        return level

    @cached_property
    def by_day(self) -> np.ndarray:
        """For each origin, whether some PV may produce within the horizon."""
        sunny = self._sunny[:, self.is_pv].any(axis=1)
        ahead = np.lib.stride_tricks.sliding_window_view(sunny, self.horizon).any(axis=1)
        return np.logical_or(ahead, (self.points[:, self.is_pv] > 0).any(axis=1))

    def last_error(self, origins: np.ndarray) -> np.ndarray:
        """The newest error known at each origin, of shape (origins, columns)."""
        if self.distant:
            return np.zeros((len(origins), len(self._columns)))
        known = np.maximum(self.last_known[origins], 0), self._columns
        return np.nan_to_num(self.measured[known] - self.points[known]) * ~self.silent[origins]

    def _targets(self, origins: np.ndarray, horizon: int | None = None) -> np.ndarray:
        return origins[:, None] + np.arange(horizon or self.horizon)

    @cached_property
    def _days_back(self) -> np.ndarray:
        """In steps, the distance to the recent days that are known whenever a forecast is made."""
        day = self.steps_per_day
        nearest = math.ceil((self.horizon - 1 + _dawn_steps(day) + self._delay) / day)
        return day * (nearest + np.arange(DISTANT_SHAPE_DAYS if self.distant else _SHAPE_DAYS))

    def _usual(self, values: np.ndarray) -> np.ndarray:
        """Each step's usual value on recent days, to the end of the last step's horizon.

        That is the highest for PV (a clear sky) and the mean for loads. Where a meter has none, it
        keeps its last, or else takes its peers'.
        """
        day, length = self.steps_per_day, len(self.steps) + self.horizon - 1
        if has_gaps := self._filled.any():
            values = np.where(self._filled, np.nan, values)
            values = estimated_values(values, self._size, self.is_pv, day)
        highest = np.full((length, len(self.rating)), np.nan)
        total, count = np.zeros_like(highest), np.zeros_like(highest)
        for back in self._days_back[self._days_back < length]:
            earlier = values[: length - back]
            highest[back:] = np.fmax(highest[back:], earlier)
            total[back:] += np.nan_to_num(earlier)
            count[back:] += ~np.isnan(earlier)
        usual = np.where(self.is_pv, highest, total / np.where(count > 0, count, np.nan))
        if not has_gaps:
            return usual
        usual = as_steps(as_days(usual, day).ffill(), usual)
        peers = self._size * mean_of_peers(usual / self._size, self.is_pv)
        return np.where(np.isnan(usual), peers, usual)
