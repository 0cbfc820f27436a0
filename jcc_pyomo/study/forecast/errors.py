"""Error models: each turns a point forecast and the errors of the past into a distribution."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from jcc_pyomo.chance import Discrete, Gaussian
from jcc_pyomo.checks import whole_number

from .history import History

_VOLATILITY_HALF_LIFE = 2  # steps
_RIDGE = 0.05
#: Hours ahead, errors are borrowed from up to so many hours before and after the time of day.
_NEAR_HOURS = 3
#: An error is scaled to today's level of power by at most this factor, up or down.
_MOST_SCALING = 2


@dataclass(frozen=True, kw_only=True)
class GaussianErrors:
    """The paper's model: normal errors with zero mean and the second moments of past errors.

    The covariance is refitted once a day. PV has no variance at night.

    Parameters
    ----------
    window_days : float
        How far back errors are taken from.
    """

    window_days: float = 60

    def __post_init__(self) -> None:
        _check_window(self.window_days)


@dataclass(frozen=True, kw_only=True)
class LearnedErrors:
    """The errors of the past steps most like this one, as equally likely outcomes.

    Steps are alike in time of day, PV level, load level and the size of the latest errors. Each
    outcome is one past step's error in all columns over the whole horizon, so skew, heavy tails
    and correlation in space and time are kept. PV stays between zero and its rating.

    More than three hours ahead, the steps are those at and near this time of day on each past day,
    and their errors are scaled to this hour and season.

    Parameters
    ----------
    neighbours : int
        How many past steps to take. A risk below ``1 / (neighbours + 1)`` cannot be resolved.
    window_days : float
        How far back to look for them.
    """

    neighbours: int = 200
    window_days: float = 60

    def __post_init__(self) -> None:
        whole_number("neighbours", self.neighbours, least=10)
        _check_window(self.window_days)


def _check_window(days: float) -> None:
    if not isinstance(days, Real) or not 1 <= days < np.inf:
        raise ValueError(f"window_days must be a finite number of at least 1, got {days!r}.")


class GaussianFit:
    """`GaussianErrors` on one history."""

    def __init__(self, settings: GaussianErrors, history: History) -> None:
        self._window_days, self._history = settings.window_days, history
        self._fitted_at = -1
        self._covariances: dict[Hashable, np.ndarray] = {}

    def distribution(self, step: int, widening: float) -> Gaussian:
        history, now = self._history, np.array([step])
        point = history.forecast(now)
        scale = widening * history.uncertain(now, point).ravel()
        return Gaussian(point.ravel(), self._covariance(step) * np.outer(scale, scale))

    def _covariance(self, step: int) -> np.ndarray:
        history = self._history
        fitted_at = step - (step - history.first_step) % history.steps_per_day
        if fitted_at != self._fitted_at:
            self._fitted_at, self._covariances = fitted_at, {}
        by_day = bool(history.by_day[step])
        key = by_day, history.silent[step].tobytes(), history.recent_days(step)[0].tobytes()
        if key not in self._covariances:
            origins = history.alike(history.settled(fitted_at, self._window_days), by_day)
            points, errors = history.errors(origins, step)
            # Each entry is averaged over its own daylight, so that nights do not dilute it.
            counts = (history.uncertain(origins, points) | (errors != 0)).sum(axis=0)
            scaled = (errors / np.sqrt(np.maximum(counts, 1))).reshape(len(origins), -1)
            self._covariances[key] = scaled.T @ scaled
        return self._covariances[key]


class LearnedFit:
    """`LearnedErrors` on one history."""

    def __init__(self, settings: LearnedErrors, history: History) -> None:
        self._settings, self._history = settings, history

    def distribution(self, step: int, widening: float) -> Discrete:
        history, now = self._history, np.array([step])
        point = history.forecast(now)
        uncertain = history.uncertain(now, point)
        if not uncertain.any():
            return Discrete(point.reshape(1, -1))

        origins = history.settled(step, self._settings.window_days)
        learn = self._at_this_hour if history.distant else self._of_neighbours
        origins, errors = learn(origins, step, point)
        centre = errors.mean(axis=0)
        if (
            history.distant
        ):  # Clouds drag the mean down, and widening about it would outshine the sun.
            centre = np.where(history.is_pv, np.median(errors, axis=0), centre)
        outcomes = point + uncertain * (centre + widening * (errors - centre))
        # Bounds give way to measurements: some systems exceed their rating, some loads export.
        seen = np.concatenate([history.outcomes(origins), point])
        lowest = np.where(history.is_pv | ~(np.fmin.reduce(seen, axis=(0, 1)) < 0), 0, -np.inf)
        highest = np.fmax(history.rating, np.fmax.reduce(seen, axis=(0, 1)))
        return Discrete(np.clip(outcomes, lowest, highest).reshape(len(errors), -1))

    def _at_this_hour(
        self, settled: np.ndarray, step: int, point: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The past steps around this time of day, and their errors as of this hour and season.

        Errors grow with the power, so each is scaled by today's usual level over that of its day.
        One error a day is too few for a tail, so the hours nearby lend theirs, after they are
        given this hour's mean and standard deviation.
        """
        history, day = self._history, self._history.steps_per_day
        away = np.abs((settled - step + day // 2) % day - day // 2)
        days = settled[away == away.min()]
        hours = np.arange(1, _NEAR_HOURS + 1) * max(day // 24, 1)
        offsets = np.r_[0, np.outer(hours[hours < day / 2], [-1, 1]).ravel()]
        origins = days[:, None] + offsets[: -(-self._settings.neighbours // len(days))]
        origins = np.where(np.isin(origins, settled), origins, days[:, None])

        then, errors = history.errors(origins, step)
        with np.errstate(divide="ignore", invalid="ignore"):
            scaling = np.nan_to_num(history.level[step] / history.level[origins], nan=1)
        errors *= np.clip(scaling, 1 / _MOST_SCALING, _MOST_SCALING)[:, :, None]
        if own := list(history.given):  # The user's forecast may have a bias that depends on it.
            regressors = then[..., own, None], point[:, None, :, own, None]
            errors[..., own] += _drift(errors[..., own], *regressors)
        if len(days) > 1:
            errors = _like_the_first_hour(errors, history.kinds)
        latest_first = errors[::-1].swapaxes(0, 1).reshape(-1, *point.shape[1:])
        return origins.ravel(), latest_first[: self._settings.neighbours]

    def _of_neighbours(
        self, settled: np.ndarray, step: int, point: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The past steps most like this one, and their errors, shifted to now."""
        history = self._history
        origins = self._neighbours(history.alike(settled, history.by_day[step]), step)
        then, errors = history.errors(origins, step)
        drift = _drift(
            errors,
            _regressors(then, history.last_error(origins)),
            _regressors(point, history.last_error(np.array([step]))),
        )
        return origins, errors + drift

    @cached_property
    def _features(self) -> np.ndarray:
        return _features(self._history)

    def _neighbours(self, origins: np.ndarray, step: int) -> np.ndarray:
        count = self._settings.neighbours
        if len(origins) <= count:
            return origins
        features = self._features.take(origins, axis=1)
        variance = features.var(axis=1)
        variance[:2] = variance[:2].sum()  # the clock's sine and cosine are one feature
        weights = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
        distance = weights @ (features - self._features[:, [step]]) ** 2
        return np.sort(origins[np.argpartition(distance, count)[:count]])


def _like_the_first_hour(errors: np.ndarray, kinds: list[np.ndarray]) -> np.ndarray:
    """Errors of shape (days, hours, horizon, columns), with the first hour's moments in each hour.

    The standard deviation is matched in each column, and then in the sum of each kind, as meters
    move together more in some hours than in others. An hour with none takes the first's errors.
    """

    def matched(values: np.ndarray, totals: np.ndarray) -> np.ndarray:
        deviation = totals.std(axis=0)
        varies = deviation > 1e-9 * deviation[0]
        return np.where(
            varies, values * deviation[0] / np.where(varies, deviation, 1), values[:, :1]
        )

    mean = errors.mean(axis=0)
    centred = matched(errors - mean, errors)
    for kind in kinds:
        columns = centred[..., kind]
        centred[..., kind] = matched(columns, columns.sum(axis=-1, keepdims=True))
    return mean[0] + centred


def _features(history: History) -> np.ndarray:
    """What makes steps alike, of shape (features, steps)."""
    steps, is_pv = history.steps, history.is_pv
    clock = 2 * np.pi * (steps % history.steps_per_day) / history.steps_per_day
    age = np.where(history.silent, 0, steps[:, None] - history.last_known).max(axis=1)
    features = [np.sin(clock), np.cos(clock), age]
    pv, loads = np.where(is_pv, 1 / history.rating, 0), 1.0 * ~is_pv
    features += [history.points @ pv, history.points @ loads]
    surprise = pd.Series(np.abs(history.last_error(steps) @ (pv if is_pv.any() else loads)))
    features.append(np.sqrt(surprise.ewm(halflife=_VOLATILITY_HALF_LIFE).mean().to_numpy()))
    return np.array(features)


def _regressors(points: np.ndarray, last_error: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(points, last_error[:, None]), axis=-1)


def _drift(errors: np.ndarray, then: np.ndarray, now: np.ndarray) -> np.ndarray:
    """How each neighbour's error would shift, had its regressors been those of now.

    Neighbours match in totals, not column by column. A ridge regression of each entry's error on
    its own forecast and latest error makes up the difference: a ramp goes on, a spike falls back.
    It never extrapolates beyond the neighbours.
    """
    centred = then - then.mean(axis=0)
    gram = np.einsum("k...a,k...b->...ab", centred, centred)
    gram *= 1 + _RIDGE * np.eye(then.shape[-1])
    moments = np.einsum("k...a,k...->...a", centred, errors)
    slopes = np.linalg.pinv(gram, rcond=1e-10, hermitian=True) @ moments[..., None]
    offsets = np.clip(now, then.min(axis=0), then.max(axis=0)) - then
    return np.einsum("k...a,...a->k...", offsets, slopes[..., 0])
