"""Forecasts at each step's real lead time, from what was measured when they were issued."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from jcc_pyomo.chance import Discrete, Gaussian

from .errors import GaussianErrors, LearnedErrors
from .forecaster import Forecaster
from .history import DISTANT_SHAPE_DAYS, equivalent_lead, is_distant, last_measured
from .stand_ins import as_days, as_steps, mean_of_peers

#: PV below this share of its rating on each of the last days is in the dark.
_DARK, _DARK_DAYS = 0.01, 7
#: Steps come in order of time, so only the latest lead times are needed again.
_KEPT_FORECASTERS = 6


@dataclass(frozen=True, eq=False)
class MeasuredSeries:
    """What forecasts are made from. Arrays have the shape of ``values``.

    ``missing`` marks the values that were not measured, and ``given`` has the user's own forecasts
    of some columns, NaN where there is none. The others are as in `Forecaster`.
    """

    values: pd.DataFrame
    missing: np.ndarray
    last_known: np.ndarray
    rating: np.ndarray
    nominal: np.ndarray
    given: pd.DataFrame

    @property
    def steps_per_day(self) -> int:
        return int(pd.Timedelta(days=1) / (self.values.index[1] - self.values.index[0]))

    def columns(self, chosen: slice) -> MeasuredSeries:
        """Some of the columns."""
        values = self.values.iloc[:, chosen]
        given = self.given[[name for name in self.given if name in values]]
        arrays = self.missing[:, chosen], self.last_known[:, chosen], self.rating[chosen]
        return MeasuredSeries(values, *arrays, self.nominal[chosen], given)

    def as_at(self, first_unknown: int, length: int) -> MeasuredSeries:
        """The series with ``length`` rows, of which none from ``first_unknown`` on is measured."""
        past = self.values.iloc[:first_unknown]
        step = self.values.index[1] - self.values.index[0]
        index = pd.date_range(past.index[0], periods=length, freq=step, name=past.index.name)
        missing = np.ones((length, past.shape[1]), dtype=bool)
        missing[:first_unknown] = self.missing[:first_unknown]
        last_known = np.repeat(np.arange(length)[:, None] - 1, past.shape[1], axis=1)
        last_known[: len(self.last_known)] = self.last_known[:length]
        values = past.reindex(index, fill_value=0.0)
        return MeasuredSeries(values, missing, last_known, self.rating, self.nominal, self.given)


def unmeasured(values: pd.DataFrame, filled: pd.DataFrame, rating: np.ndarray) -> np.ndarray:
    """The filled-in values, but for zeros of PV in the dark: many inverters log nothing then."""
    missing, day = filled.to_numpy(bool, copy=True), pd.Timedelta(days=1)
    steps_per_day = max(int(day / (values.index[1] - values.index[0])), 1)
    if missing[:, is_pv := np.isfinite(rating)].any():
        shares, gap = values.to_numpy()[:, is_pv] / rating[is_pv], missing[:, is_pv]
        days = as_days(np.where(gap, np.nan, shares), steps_per_day).ffill()
        usual = as_steps(days.rolling(_DARK_DAYS, min_periods=1).max(), shares)
        # Before its first reading at a time of day, a system is dark when the others are, and one
        # with no others when it is so later.
        usual = np.where(np.isnan(usual), mean_of_peers(usual, is_pv[is_pv]), usual)
        usual = as_steps(as_days(usual, steps_per_day).bfill(), usual)
        missing[:, is_pv] &= (shares != 0) | (usual > _DARK)
    return missing


class IssuedForecasts:
    """A `Forecaster` for each lead time, behind the face of one.

    The forecast for step t is issued at the start of step ``issued[t]``. Its lead time counts from
    the latest real measurement then, in the column that is furthest behind. A column that is hours
    behind the others does not count: `History` forecasts it from its usual values.
    """

    def __init__(
        self,
        series: MeasuredSeries,
        issued: np.ndarray,
        method: str | None,
        errors: LearnedErrors | GaussianErrors,
        horizon: int,
    ) -> None:
        self.series, self.errors, self.horizon = series, errors, horizon
        self._method, self._kept = method, dict[tuple[int, bool], Forecaster]()
        known = series.last_known[np.maximum(issued, 0)]
        behind = known - last_measured(known, series.missing)
        left_out = is_distant(behind - behind.min(axis=1, keepdims=True), series.steps_per_day)
        silent = np.where(left_out, 0, behind).max(axis=1)
        self.issued = issued
        #: In steps; 1 is a forecast made as the step begins.
        self.lead = np.arange(len(issued)) - issued + 1 + silent
        self._given = series.given.reindex(series.values.index)
        lacking = self._given.isna().any(axis=1)[::-1].rolling(horizon, min_periods=1).max()[::-1]
        #: Whether the user's forecasts, if there are any, cover each step's horizon.
        self.has_given = (lacking == 0).to_numpy() & (self._given.shape[1] > 0)

        nearest = self._forecaster(1, given=bool(self.has_given.any()))
        self.first_step, self.daylight = nearest.first_step, nearest.daylight
        self.one_step_points = nearest.points

    def can_forecast(self, steps: np.ndarray) -> np.ndarray:
        """Whether a day of errors at its lead time lies before each of these steps."""
        kinds = np.column_stack([self.lead[steps], self.has_given[steps]])
        _, examples, kind = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        first_steps = np.array([self._at(step).first_step for step in steps[examples]], int)
        return steps >= first_steps[kind.ravel()]

    def point(self, step: int) -> np.ndarray:
        """The forecast for ``step`` and the rest of its horizon, of shape (horizon, columns)."""
        return self._at(step).point(step)

    def distribution(self, step: int, widening: float = 1.0) -> Gaussian | Discrete:
        """As `Forecaster.distribution`, with the errors of the step's lead time."""
        return self._at(step).distribution(step, widening)

    def days_learned(self, step: int) -> int:
        """The number of days that the errors for ``step`` are taken from."""
        return self._at(step).days_learned(step)

    def clear_sky(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """The highest PV at this time on recent days, with the mean and with the lowest load."""
        day, series = self.series.steps_per_day, self.series
        rows = np.arange(step % day, series.last_known[self.issued[step]].min() + 1, day)
        rows = rows[-DISTANT_SHAPE_DAYS:]
        recent = np.where(series.missing[rows], self.point(step)[0], series.values.to_numpy()[rows])
        is_pv = np.isfinite(series.rating)
        loads = recent.mean(axis=0), recent[recent[:, ~is_pv].sum(axis=1).argmin()]
        mean, lowest = np.where(is_pv, recent.max(axis=0), loads)
        return mean, lowest

    def unfamiliar(self, step: int) -> np.ndarray:
        """Which columns are new or long silent, and so get a cautious stand-in."""
        return self._at(step).unfamiliar(step)

    def least_risk(self, step: int, epsilon: float) -> float:
        """The lowest risk that may be stated, however few outcomes break a limit.

        The next of n + 1 days is the worst with probability 1 / (n + 1). Widened errors reach on
        to epsilon, but only from two days on, as one day shows no variance between days.
        """
        if not is_distant(int(self.lead[step]), self.series.steps_per_day):
            return 0.0
        days = self.days_learned(step)
        return min(1 / (days + 1), epsilon) if days > 1 else 1 / (days + 1)

    def small_sample_widening(self, step: int, epsilon: float) -> float:
        """The factor on the errors' spread that allows for having seen few days.

        Hours ahead, the steps of a day share one error, so n days are n samples however short the
        steps are. The factor turns a normal quantile into Student's prediction bound for one more.
        """
        if not is_distant(int(self.lead[step]), self.series.steps_per_day):
            return 1.0
        days, tail = max(self.days_learned(step), 2), min(epsilon, 0.25)
        return float(np.sqrt(1 + 1 / days) * stdtrit(days - 1, tail) / ndtri(tail))

    def _at(self, step: int) -> Forecaster:
        lead = equivalent_lead(int(self.lead[step]), self.series.steps_per_day, self.horizon)
        return self._forecaster(lead, bool(self.has_given[step]))

    def _forecaster(self, lead: int, given: bool) -> Forecaster:
        found = self._kept.pop((lead, given), None) or self._build(lead, given)
        self._kept = dict([*self._kept.items(), ((lead, given), found)][-_KEPT_FORECASTERS:])
        return found

    def _build(self, lead: int, given: bool) -> Forecaster:
        series, missing = self.series, self.series.missing
        forecast: Any = self._method or ("daily_shape" if max(self.horizon, lead) > 1 else None)
        if given:  # A step that had no forecast has no error to learn from.
            forecast = self._given.fillna(0.0)
            lacking = self._given.isna().reindex(columns=series.values.columns, fill_value=False)
            missing = missing | lacking.to_numpy(bool)
        return Forecaster(
            series.values,
            series.rating,
            forecast="persistence" if forecast is None else forecast,
            errors=self.errors,
            horizon=self.horizon,
            last_known=series.last_known,
            lead=lead,
            filled=missing,
            nominal=series.nominal,
        )
