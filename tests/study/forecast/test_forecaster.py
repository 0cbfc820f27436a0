import pickle

import numpy as np
import pandas as pd
import pytest

from jcc_pyomo.study.data import simbench_august
from jcc_pyomo.study.forecast import Forecaster, GaussianErrors, LearnedErrors

DAY = 96
NOON = 12 * DAY + 48
RATING = [1, 1, np.inf]
MEASURED = simbench_august()[["PV1", "PV5", "H0-A"]].iloc[: 14 * DAY]


def numbers(law):
    return getattr(law, "points", np.vstack([law.mean, law.cov]))


def series(values):
    return pd.DataFrame(values, pd.date_range("2024-01-01", periods=len(values), freq="15min"))


@pytest.mark.parametrize("errors", ["learned", "gaussian"])
@pytest.mark.parametrize("forecast", ["persistence", "daily_shape", "own"])
@pytest.mark.parametrize("horizon", [1, 4, 100])
def test_changing_the_future_changes_no_earlier_forecast(errors, forecast, horizon):
    if forecast == "own":
        forecast = MEASURED[["PV5"]].shift(DAY, fill_value=0)
    settings = {"errors": errors, "forecast": forecast, "horizon": horizon}
    original = Forecaster(MEASURED, RATING, **settings)
    for now in [original.first_step, 5 * DAY + 22, NOON]:
        changed = MEASURED.copy()
        changed.iloc[now:] = np.random.default_rng(now).uniform(0, 3, changed.iloc[now:].shape)
        other = Forecaster(changed, RATING, **settings)
        np.testing.assert_array_equal(other.points[: now + 1], original.points[: now + 1])
        np.testing.assert_array_equal(*(numbers(f.distribution(now)) for f in (original, other)))
        assert not np.array_equal(other.point(now + 1), original.point(now + 1))


@pytest.mark.parametrize("errors", ["learned", "gaussian"])
def test_a_step_does_not_depend_on_those_asked_before(errors):
    fresh, used = (Forecaster(MEASURED, RATING, errors=errors) for _ in range(2))
    for step in [NOON + 20, 3 * DAY, NOON - 47, NOON - 1]:
        used.distribution(step)
    used = pickle.loads(pickle.dumps(used))
    np.testing.assert_array_equal(*(numbers(f.distribution(NOON)) for f in (fresh, used)))


@pytest.mark.parametrize("errors", ["learned", "gaussian"])
def test_pv_is_certain_at_night_but_not_at_dawn(errors):
    forecaster = Forecaster(MEASURED, RATING, errors=errors)
    night = forecaster.distribution(12 * DAY + 4)
    assert not night.mean[:2].any()
    assert not night.cov[:2].any()
    assert night.cov[2, 2] > 0
    dawn = 12 * DAY + forecaster.daylight[12 * DAY :].argmax()
    assert np.trace(forecaster.distribution(dawn).cov[:2, :2]) > 0
    assert not Forecaster(MEASURED[["PV1"]], 1, errors=errors).distribution(12 * DAY).cov.any()


@pytest.mark.parametrize("errors", [LearnedErrors(neighbours=2000), GaussianErrors()])
def test_a_random_walk_has_its_covariance_in_space_and_time(errors):
    cov = np.array([[1, 0.6], [0.6, 2]])
    walk = np.random.default_rng(0).multivariate_normal([0, 0], cov, 50 * DAY).cumsum(axis=0)
    law = Forecaster(series(walk), np.inf, errors=errors, horizon=3).distribution(len(walk) - 1)
    expected = np.kron(np.minimum.outer([1, 2, 3], [1, 2, 3]), cov)
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    # A second moment of n errors that overlap three at a time has this standard error at most.
    assert np.abs((law.cov - expected) / scale).max() < 3 * np.sqrt(2 * 3 / 2000)


def test_learned_errors_follow_the_weather():
    rng = np.random.default_rng(1)
    sigma = np.where(np.arange(20 * DAY) // DAY % 2, 0.05, 0.005)
    measured = series(0.5 + sigma * rng.standard_normal(len(sigma)))
    forecaster = Forecaster(measured, 1, forecast=measured * 0 + 0.5)
    calm, cloudy = (forecaster.distribution(day * DAY + 48).cov[0, 0] ** 0.5 for day in (18, 19))
    assert calm < 0.015
    assert cloudy == pytest.approx(0.05, rel=0.2)


def test_learned_errors_remove_the_bias_of_a_users_forecast():
    noise = np.random.default_rng(2).normal(0, 0.01, (len(MEASURED), 1))
    own = MEASURED[["PV1"]] * 0.8 + noise
    forecaster = Forecaster(MEASURED, RATING, forecast=own)
    assert forecaster.point(NOON)[0].tolist() == [own.iloc[NOON, 0], *MEASURED.iloc[NOON - 1, 1:]]
    assert forecaster.distribution(NOON).mean[0] == pytest.approx(MEASURED.iloc[NOON, 0], abs=0.04)


def test_widened_outcomes_stay_within_the_rating():
    forecaster = Forecaster(MEASURED, RATING, horizon=8)
    plain, wide = (forecaster.distribution(NOON, w).points.reshape(200, 8, 3) for w in (1, 6))
    assert wide.min() == 0
    assert wide[..., :2].max() == 1
    assert wide[:, 0, 0].std() > 3 * plain[:, 0, 0].std()


def test_the_daily_shape_is_exact_on_identical_days():
    measured = series(np.tile(MEASURED.to_numpy()[:DAY], (4, 1)))
    forecaster = Forecaster(measured, RATING, forecast="daily_shape", horizon=24)
    step = 3 * DAY + 20
    np.testing.assert_allclose(forecaster.point(step), measured[step : step + 24], atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"measured": MEASURED.drop(MEASURED.index[5])}, "regular step"),
        ({"measured": MEASURED.shift()}, "'PV1' is nan"),
        ({"rating": [1, 1]}, "rating"),
        ({"rating": 0}, "rating"),
        ({"forecast": "tomorrow"}, "forecast must be one of"),
        ({"forecast": MEASURED[1:]}, "same index"),
        ({"forecast": MEASURED.add_prefix("x")}, "columns out of"),
        ({"errors": "normal"}, "errors must be one of"),
        ({"horizon": 0}, "horizon"),
        ({"last_known": np.arange(len(MEASURED))}, "below each row"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        Forecaster(**{"measured": MEASURED, "rating": RATING, **change})


def test_a_step_without_enough_past():
    with pytest.raises(ValueError, match="at least 97, so that a day of forecast errors"):
        Forecaster(MEASURED, RATING).distribution(96)
