import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import ndtri
from scipy.stats import binom, binomtest

from jcc_pyomo.study.forecast import violation_rate

REPETITIONS = 200


def quarter_hours(days):
    times = pd.date_range("2024-06-01", periods=96 * days, freq="15min")
    return times, (times.hour >= 8) & (times.hour < 16)


@pytest.mark.parametrize(("days", "rate"), [(2, 0.05), (9, 0.02), (9, 0.5), (60, 0.02)])
@pytest.mark.parametrize(("memory", "weather"), [(0, 0), (0.9, 0), (0.7, 0.3)])
def test_coverage_when_violations_come_in_bursts(days, rate, memory, weather):
    rng, (times, counted) = np.random.default_rng(days), quarter_hours(days)
    noise = rng.standard_normal((REPETITIONS, len(times)))
    stress = lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)
    daily = rng.standard_normal((REPETITIONS, days)).repeat(96, axis=1)
    violated = np.sqrt(1 - weather) * stress + np.sqrt(weather) * daily < ndtri(rate)
    found = [violation_rate(run, counted, times) for run in violated]
    misses = sum(not one.lower <= rate <= one.upper for one in found)
    assert misses <= binom.ppf(0.99, REPETITIONS, 0.05)


def test_independent_steps_lose_little_against_the_binomial_interval():
    times, counted = quarter_hours(200)
    found = violation_rate(np.random.default_rng(0).random(len(times)) < 0.05, counted, times)
    exact = binomtest(found.violations, found.steps).proportion_ci()
    assert found.lower <= exact.low < exact.high <= found.upper
    assert found.upper - found.lower < 1.3 * (exact.high - exact.low)


def test_no_violation_counts_hours_not_steps():
    times, counted = quarter_hours(9)
    found = violation_rate(~counted, counted, times)
    assert found[:2] == (0, 0)
    assert found.upper == pytest.approx(1 - 0.025 ** (1 / 72), rel=0.03)
    assert 0.5 < violation_rate(counted, counted, times).lower < 1


def test_too_little_to_tell():
    times, counted = quarter_hours(1)
    assert violation_rate(counted, counted & False, times) == (None, 0, 1, 0, 0)
    assert violation_rate([True], [True], times[:1]) == (1, 0, 1, 1, 1)


def test_only_counted_steps_need_a_result():
    times = quarter_hours(1)[0][:2]
    assert violation_rate([True, None], [True, False], times).steps == 1
    with pytest.raises(ValueError, match="violated must be True or False"):
        violation_rate([1, np.nan], [True, True], times)
    with pytest.raises(ValueError, match="one entry per time"):
        violation_rate([True], [True, True], times)
