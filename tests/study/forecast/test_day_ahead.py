"""Errors a day ahead: of their own hour and season, and whole though meters fail."""

import numpy as np
import pandas as pd
import pytest

from jcc_pyomo.study.forecast import Forecaster

DAYS, LEAD = 70, 36
TIMES = pd.date_range("2024-05-01", periods=24 * DAYS, freq="h")
NOON = len(TIMES) - 12


def outcomes(values, step=NOON, rating=np.inf, **keywords):
    forecaster = Forecaster(pd.DataFrame(values, TIMES), rating, lead=LEAD, **keywords)
    return forecaster.distribution(step).points


def homes(count, shared=1.0, seed=0):
    """Loads of unit variance each, plus a part that all share."""
    rng = np.random.default_rng(seed)
    return 20 + rng.normal(size=(len(TIMES), count)) + shared * rng.normal(size=(len(TIMES), 1))


def test_calm_hours_do_not_dilute_a_timer():
    loads = 20 + np.where(TIMES.hour == 12, 4, 0.2)[:, None] * (homes(1, shared=0) - 20)
    error = 3 / np.sqrt(2 * 60)
    assert outcomes(loads).std() == pytest.approx(4, rel=error)
    assert outcomes(loads, NOON + 1).std() == pytest.approx(0.2, rel=error)


def test_errors_grow_with_the_season():
    level = np.geomspace(1, 2.5, len(TIMES))[:, None]
    noise = homes(40, shared=0) - 20
    # The forecast lags in every home alike, so the difference of two homes is free of that.
    found = np.diff(outcomes(level * (20 + noise))).std() / np.sqrt(2)
    assert found == pytest.approx(2.5, rel=0.1)  # unscaled, it would be 1.8


@pytest.mark.parametrize("shared", [0, 1])
def test_scattered_gaps_keep_every_day_and_the_variance_of_the_sum(shared):
    loads = homes(100, shared)
    filled = (np.random.default_rng(1).random((DAYS, 100)) < 0.1).repeat(24, axis=0)
    gaps = Forecaster(pd.DataFrame(loads * ~filled, TIMES), np.inf, lead=LEAD, filled=filled)
    assert gaps.days_learned(NOON) == 60 and not gaps.unfamiliar(NOON).any()
    whole, found = outcomes(loads).sum(axis=1), gaps.distribution(NOON).points.sum(axis=1)
    assert found.std() == pytest.approx(whole.std(), rel=0.12)
    assert found.mean() == pytest.approx(whole.mean(), abs=0.4 * whole.std())


@pytest.mark.parametrize("lead", [1, LEAD])
@pytest.mark.parametrize("errors", ["learned", "gaussian"])
@pytest.mark.parametrize("out", [slice(-5 * 24), slice(-20 * 24, None), slice(None)])
def test_a_new_or_dead_meter_gets_its_size_and_no_narrower_errors(out, errors, lead):
    nominal = np.array([3, 1, 1, 1, 1])
    loads, filled = nominal * homes(5, shared=0), np.zeros((len(TIMES), 5), bool)
    filled[out, 0] = True
    table = pd.DataFrame(np.where(filled, 1e6, loads), TIMES)
    forecaster = Forecaster(table, np.inf, errors=errors, lead=lead, filled=filled, nominal=nominal)
    law = forecaster.distribution(NOON)
    assert list(forecaster.unfamiliar(NOON)) == [lead > 1 or out.stop is None] + [False] * 4
    assert law.mean[0] == pytest.approx(60, abs=6)
    assert 0.85 * 3 < np.sqrt(law.cov[0, 0]) < 3 * 3
