"""The public face of forecasting: checked tables in, one distribution per step out."""

from __future__ import annotations

from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jcc_pyomo.chance import Discrete, Gaussian
from jcc_pyomo.checks import choice, whole_number

from .errors import GaussianErrors, GaussianFit, LearnedErrors, LearnedFit
from .history import History


class Forecaster:
    """Forecasts, and the law of what will come, for each step of a series from its past alone.

    Parameters
    ----------
    measured : pandas.DataFrame
        The whole series, at a regular step that divides a day. Any unit.
    rating : float or array with one entry per column
        The most that a PV column can give, in its unit; ``numpy.inf`` marks a load.
    forecast : {"persistence", "daily_shape"} or pandas.DataFrame
        The latest measurement; the same, carried along the shape of the past week; or your own
        forecasts, where row t is the forecast for t. Columns you leave out get persistence, or
        with a `lead` the daily shape.
    errors : {"learned", "gaussian"}, LearnedErrors or GaussianErrors
        The model of the forecast errors.
    horizon : int
        How many steps each forecast covers.
    last_known : integer array of shape (steps,) or (steps, columns), optional
        The last row that is completely measured when each row starts. By default the one before.
    lead : int
        How many steps ahead each forecast is made; 1 is as its row starts. The errors are those of
        this lead time. Beyond three hours, the forecast is the shape of the past two weeks alone.
    filled : boolean array like `measured`, optional
        The values that were filled in. They are never used: the meter's other days and the other
        meters of its kind stand in for them.
    nominal : array with one entry per column, optional
        Each load's size, by which others are scaled to stand in for it. By default all are alike.

    Attributes
    ----------
    points : array of shape (steps, columns)
        The forecast for each row; NaN where there is no past yet.
    first_step : int
        The first row that has a day of past errors, and so a distribution.
    daylight : boolean array of shape (steps,)
        Whether some PV really produced. It is for scoring afterwards, not a forecast.

    Examples
    --------
    >>> from jcc_pyomo.study.data import simbench_august
    >>> forecaster = Forecaster(simbench_august()[["PV1", "PV2"]], rating=1, horizon=4)
    >>> forecaster.distribution(12 * 96 + 48)
    Discrete(dimension=8, points=200)
    """

    def __init__(
        self,
        measured: pd.DataFrame,
        rating: ArrayLike,
        *,
        forecast: str | pd.DataFrame = "persistence",
        errors: str | LearnedErrors | GaussianErrors = "learned",
        horizon: int = 1,
        last_known: ArrayLike | None = None,
        lead: int = 1,
        filled: ArrayLike | None = None,
        nominal: ArrayLike = 1.0,
    ) -> None:
        values = _values("measured", measured)
        gaps = np.zeros(values.shape, bool) if filled is None else np.asarray(filled, dtype=bool)
        if gaps.shape != values.shape:
            raise ValueError(f"filled must have the shape {values.shape}, got {gaps.shape}.")
        lead = whole_number("lead", lead)
        if not isinstance(forecast, pd.DataFrame):
            choice("forecast", forecast, ("persistence", "daily_shape"))
        if not isinstance(errors, LearnedErrors | GaussianErrors):
            choice("errors", errors, ("learned", "gaussian"))
            errors = LearnedErrors() if errors == "learned" else GaussianErrors()
        self.errors, self.horizon = errors, whole_number("horizon", horizon)
        rating = _by_column("rating", rating, values.shape[1])
        self._history = history = History(
            values,
            _last_known(last_known, values.shape),
            rating,
            _given(forecast, measured) if isinstance(forecast, pd.DataFrame) else {},
            steps_per_day=_steps_per_day(measured.index),
            horizon=self.horizon,
            follow_shape=forecast == "daily_shape" if isinstance(forecast, str) else lead > 1,
            lead=lead,
            filled=gaps,
            size=np.where(np.isfinite(rating), rating, _by_column("nominal", nominal, len(rating))),
        )
        self._fit = (
            LearnedFit(errors, history)
            if isinstance(errors, LearnedErrors)
            else GaussianFit(errors, history)
        )
        self.points, self.first_step = history.points, history.first_step
        self.daylight = np.asarray((values[:, history.is_pv] > 0).any(axis=1))

    def point(self, step: int) -> np.ndarray:
        """The forecast made at the start of row `step`, of shape (horizon, columns)."""
        self._check_step(step, self._history.first_origin, "a measurement")
        return self._history.forecast(np.array([step]))[0]

    def distribution(self, step: int, widening: float = 1.0) -> Gaussian | Discrete:
        """The law of the values from row `step` on: entry ``k * columns + j`` is k steps ahead.

        `widening` multiplies the spread of the errors; see `RiskCorrection`.
        """
        self._check_step(step, self.first_step, "a day of forecast errors")
        if not 0 < widening < np.inf:
            raise ValueError(f"widening must be a positive number, got {widening!r}.")
        return self._fit.distribution(step, widening)

    def days_learned(self, step: int) -> int:
        """The number of days with a measured error that the distribution of `step` can draw on."""
        self._check_step(step, self.first_step, "a day of forecast errors")
        history = self._history
        origins, day = history.settled(step, self.errors.window_days), history.steps_per_day
        if history.distant and isinstance(self.errors, LearnedErrors):
            return history.days_measured(origins[origins % day == step % day])
        return history.days_measured(history.alike(origins, history.by_day[step]))

    def unfamiliar(self, step: int) -> np.ndarray:
        """Which columns were measured on under half of the recent days, at this time of day."""
        return self._history.recent_days(step)[1]

    def _check_step(self, step: int, first: int, need: str) -> None:
        if not isinstance(step, Integral):
            raise TypeError(f"step must be a row position, got {step!r}: use index.get_loc(time).")
        if not first <= step < len(self.points):
            raise ValueError(
                f"step must be at least {first}, so that {need} lies before it, and below "
                f"{len(self.points)}, got {step}. Start later, or give more data."
            )

    def __repr__(self) -> str:
        steps, columns = self.points.shape
        return f"Forecaster({steps=}, {columns=}, horizon={self.horizon}, errors={self.errors})"


def _values(name: str, table: pd.DataFrame) -> np.ndarray:
    if not isinstance(table, pd.DataFrame) or not isinstance(table.index, pd.DatetimeIndex):
        raise TypeError(f"{name} must be a DataFrame with a DatetimeIndex, as read_profiles gives.")
    if table.shape[0] < 2 or table.shape[1] < 1:
        raise ValueError(f"{name} must have two rows and a column at least, got {table.shape}.")
    values = np.array(table, dtype=float, order="C")
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"{name} must be finite, but column {table.columns[column]!r} is {values[row, column]} "
            f"at {table.index[row]}. read_profiles can fill gaps without using the future."
        )
    return values


def _steps_per_day(index: pd.DatetimeIndex) -> int:
    steps, day = (index[1:] - index[:-1]).unique(), pd.Timedelta(days=1)
    if len(steps) > 1 or steps[0] <= pd.Timedelta(0) or day % steps[0]:
        raise ValueError(
            "measured must advance by one regular step that divides a day, got steps of "
            f"{', '.join(map(str, steps[:3]))}. read_profiles and align give such a table."
        )
    return int(day // steps[0])


def _by_column(name: str, given: ArrayLike, columns: int) -> np.ndarray:
    array = np.asarray(given, dtype=float)
    if array.shape not in ((), (columns,)) or not (array > 0).all():
        loads = " (numpy.inf for a load)" * (name == "rating")
        raise ValueError(
            f"{name} must be one positive number or {columns} of them{loads}, got {given!r}."
        )
    return np.broadcast_to(array, columns).copy()


def _last_known(last_known: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    rows = np.arange(shape[0])[:, None]
    known = rows - 1 if last_known is None else np.asarray(last_known)
    if known.ndim == 1:
        known = known[:, None]
    if known.shape not in (shape, rows.shape) or known.dtype.kind != "i":
        raise ValueError(
            f"last_known must be integers of shape {shape[:1]} or {shape}, "
            f"got {known.dtype} of shape {known.shape}."
        )
    if (known >= rows).any() or (np.diff(known, axis=0) < 0).any():
        raise ValueError("last_known must never fall, and must stay below each row's own position.")
    return np.broadcast_to(np.maximum(known, -1), shape)


def _given(forecast: pd.DataFrame, measured: pd.DataFrame) -> dict[int, np.ndarray]:
    values = _values("forecast", forecast)
    if not forecast.index.equals(measured.index):
        raise ValueError(
            "forecast must have the same index as measured, training period included: its past "
            "errors are what the error model learns from. align gives both one index."
        )
    unknown = [name for name in forecast.columns if name not in measured.columns]
    if unknown or not forecast.columns.is_unique:
        raise ValueError(
            f"forecast must have distinct columns out of {list(measured.columns)}, "
            f"got {list(forecast.columns)}."
        )
    return {
        position: values[:, forecast.columns.get_loc(name)]
        for position, name in enumerate(measured.columns)
        if name in forecast.columns
    }
