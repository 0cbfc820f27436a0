import numpy as np
import pandas as pd
import pytest

from jcc_pyomo.study.forecast import Forecaster
from jcc_pyomo.study.profiles import Column, ProfileError, align, read_profiles


def profile(key, step, days=1, start="2024-06-01", tz=None, change_from=None):
    times = pd.date_range(start, periods=days * 1440 // step, freq=f"{step}min", tz=tz)
    values = pd.Series(np.random.default_rng(step).uniform(1, 2, len(times)), times)
    if change_from is not None:
        values[times + pd.Timedelta(minutes=step) > change_from] += 1
    return read_profiles(values.to_frame(key), {key: Column(column=key, unit="MW")}, name=key)


@pytest.mark.parametrize("step", [None, 5, 15, 20, 120])
def test_any_step_equals_holding_by_the_minute_and_averaging(step):
    parts = [profile("pv", 10), profile("load", 60), profile("other", 15)]
    joined = align(parts, step)
    assert joined.step_minutes == (step or 60)
    for part in parts:
        (key,) = part.units
        by_minute = np.repeat(part.values[key].to_numpy(), int(part.step_minutes))
        np.testing.assert_allclose(joined.values[key], by_minute.reshape(-1, step or 60).mean(1))


def test_only_the_shared_period_is_kept_in_the_first_zone():
    pv, load = profile("pv", 15, tz="Europe/Vienna"), profile("load", 60, tz="UTC")
    joined = align([pv, load])
    assert str(joined.values.index[0]) == "2024-06-01 02:00:00+02:00"
    np.testing.assert_array_equal(joined.values["load"], load.values["load"][:22])
    assert sum("only the steps" in note for note in joined.notes) == 2


def test_a_held_hour_is_known_when_it_is_over():
    known = align([profile("pv", 5), profile("load", 60)], 15).last_known(["pv", "load"])
    assert known[:9, 0].tolist() == list(range(-1, 8))
    assert known[:9, 1].tolist() == [-1] * 4 + [3] * 4 + [7]


@pytest.mark.parametrize("forecast", ["persistence", "daily_shape"])
@pytest.mark.parametrize("steps", [[15], [20, 15]])
def test_measurements_that_end_later_change_no_forecast(forecast, steps):
    now = pd.Timestamp("2024-06-03 12:45")

    def law(change_from):
        joined = [profile(k, s, 4, change_from=change_from) for k, s in [("a", 10), ("b", 60)]]
        for step in steps:
            joined = [align(joined, step)]
        values, known = joined[0].values, joined[0].last_known(["a", "b"])
        forecaster = Forecaster(values, [3, np.inf], forecast=forecast, last_known=known)
        return forecaster.distribution(values.index.get_loc(now)).points

    np.testing.assert_array_equal(law(None), law(now))
    assert not np.array_equal(law(None), law(now - pd.Timedelta(hours=1)))


def test_profiles_that_do_not_go_together():
    pv = profile("pv", 15)
    with pytest.raises(ProfileError, match=r"pv: its times have no zone.*Set timezone"):
        align([pv, profile("load", 60, tz="UTC")])
    with pytest.raises(ProfileError, match="shift_days"):
        align([pv, profile("load", 60, start="2020-06-01")])
    with pytest.raises(ValueError, match="different column names"):
        align([pv, pv])
    with pytest.raises(ValueError, match="step_minutes"):
        align([pv], 0)
