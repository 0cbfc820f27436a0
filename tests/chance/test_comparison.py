import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import jcc_pyomo as jcc
from jcc_pyomo.chance.methods import METHODS
from tests.chance.models import COV, MEAN, cover, normal_draws, production, values


def test_every_method_gets_its_own_cost_and_its_true_risk():
    m = cover()
    table = jcc.compare(m, seed=3, precision=0.05)
    assert list(table.index) == list(METHODS)
    for name, row in table.iterrows():
        result = jcc.solve(m, name, seed=3, precision=0.05)
        assert row.cost == pytest.approx(result.objective)
        assert (row.status, row.guarantee) == (result.status, result.risk["cover"].guarantee)
        risk = 1 - stats.multivariate_normal(MEAN, COV).cdf(values(m))
        assert abs(row.risk - risk) <= 3 * (row.upper - row.risk) + 1e-4


def test_the_model_is_left_as_it_was():
    m = cover()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    jcc.reformulate(m)
    m.x[0] = 7
    jcc.compare(m, ["optimal", "cvar"])
    assert (m.x[0].value, m.x[1].value, m.cover.row_epsilon[0].value) == (7, None, 0.025)
    assert m.cover.component("reformulation") is not None
    assert not m.dual


def test_a_method_that_cannot_take_the_model_is_a_row_that_says_why():
    table = jcc.compare(production(), ["saa", "boole"])
    assert list(table.status) == ["refused", "optimal"]
    assert "bound on x[0]" in table.message["saa"]
    assert np.isnan(table.cost["saa"])
    assert "Moments" in jcc.compare(cover(jcc.Moments(MEAN, COV)), "cvar").message["cvar"]
    assert "integer" in jcc.compare(cover(), "saa", "clarabel").message["saa"]


def test_an_infeasible_method_does_not_spoil_the_next():
    m = cover()
    m.x[1].setub(13)
    table = jcc.compare(m, ["cvar", "deterministic"])
    assert list(table.status) == ["infeasible", "optimal"]
    assert "cover[1]" in table.message["cvar"]


def test_risk_under_other_samples():
    m, samples = cover(), normal_draws(MEAN + 1, COV, 5000)
    table = jcc.compare(m, "boole", distribution=samples)
    jcc.solve(m, "boole")
    assert table.risk["boole"] == np.mean((samples > values(m)).any(axis=1))


def test_labels_and_common_draws():
    m = cover(jcc.Sampler(lambda rng, n: rng.gamma(2.0, size=(n, 2))))
    table = jcc.compare(m, {"a": "cvar", "b": "cvar"}, draws=1000, precision=0.1)
    assert table.risk["a"] == table.risk["b"] > 0
    table = jcc.compare(cover(), [jcc.CVaR(samples=500), "cvar", "boole"])
    assert list(table.index) == ["CVaR(samples=500)", "CVaR(samples=None)", "boole"]


def test_the_constraint_nearest_its_epsilon_is_shown():
    m = cover(epsilon=0.3)
    m.first = jcc.JointChanceConstraint(rule=lambda m: m.x[0] >= m.demand[0], epsilon=0.01)
    row = jcc.compare(m, "boole").loc["boole"]
    assert (row.constraint, row.epsilon, row.risk) == ("first", 0.01, pytest.approx(0.01, 1e-3))


@pytest.mark.parametrize(
    "bad", [{"methods": ["cvarr"]}, {"methods": []}, {"solver": "hihgs"}, {"seed": -1}]
)
def test_bad_settings_are_errors_and_not_rows(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad)).rstrip('s')}s? must"):
        jcc.compare(cover(), **bad)
