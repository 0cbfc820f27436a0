"""On measured series the learned model keeps epsilon, for about the Gaussian's energy."""

import pytest

from jcc_pyomo.study.data import simbench_august
from tests.study.forecast.backtest import albuquerque, backtest


def assert_kept_cheaply(pv, loads, **settings):
    found, energy = backtest(pv, loads, errors="learned", **settings)
    assert found.steps > 200
    assert found.rate <= settings["epsilon"]
    assert energy <= 1.05 * backtest(pv, loads, errors="gaussian", **settings)[1]


@pytest.mark.parametrize("epsilon", [0.02, 0.05])
def test_simbench_august(epsilon):
    august = simbench_august()
    assert_kept_cheaply(august.iloc[:, :8], august.iloc[:, 8:], train_days=12, epsilon=epsilon)


def test_albuquerque(reference_data):
    assert_kept_cheaply(*albuquerque(reference_data / "profiles"), train_days=4, epsilon=0.02)
