"""`problem.forecast` against the moments and bounds that were asked for."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jcc_networks
import jcc_pyomo as jcc
from jcc_pyomo import opf

DRAWS = 40_000


def problem_of(net=None, steps=1, **uncertain):
    parts = [opf.Uncertainty(**uncertain), opf.VoltageLimits(), opf.Curtailment()]
    net = jcc_networks.ieee37() if net is None else net
    return opf.OptimalPowerFlow(net, [*parts, opf.CurtailmentCost()], physics="linear", steps=steps)


def correlation_of(law):
    sd = np.sqrt(np.diag(law.cov))
    return law.cov / np.outer(sd, sd)


@pytest.fixture(scope="module")
def pv():
    return problem_of()


@pytest.fixture(scope="module")
def mixed():
    return problem_of(sgens=[0, 1], loads=[1, 2], extra=["wind"])


def test_far_from_its_bounds_a_forecast_is_the_gaussian_that_was_asked_for(pv):
    law = pv.forecast(0.1, error=0.1, correlation=0.6)
    assert isinstance(law, jcc.Gaussian) and law.labels == tuple(pv.entries)
    assert law.cov == pytest.approx(0.01**2 * (0.6 + 0.4 * np.eye(8)))
    assert pv.forecast(error=0.1, bounded=False).mean == pytest.approx(pv.sgens.p_mw)


def test_draws_stop_at_zero_and_at_the_rating_and_the_mean_is_theirs(pv):
    law = pickle.loads(pickle.dumps(pv.forecast([0.19] * 7 + [0], error=0.5)))
    draws = law.sample(DRAWS, np.random.default_rng(0))
    assert (draws.min(), draws.max()) == (0, 0.2) and not draws[:, 7].any()
    assert law.mean == pytest.approx(draws.mean(axis=0), abs=4 * 0.06 / DRAWS**0.5)


def test_a_dispatch_for_a_bounded_forecast_holds_on_draws_made_by_hand(pv):
    dispatch = pv.solve(pv.forecast(0.17, error=0.15, correlation=0.6), precision=0.1)
    normal = np.random.default_rng(1).normal(size=(DRAWS, 9))
    draws = 0.17 * (1 + 0.15 * (0.6**0.5 * normal[:, :1] + 0.4**0.5 * normal[:, 1:]))
    risk = (dispatch.excess(draws.clip(0, 0.2)) > 0).any(axis=1).mean()
    assert dispatch.ok and 0.012 < risk < 0.02 + 3 * (0.02 / DRAWS) ** 0.5


def test_labels_decide_and_the_rest_is_as_in_the_last_update():
    problem = problem_of(sgens=[0, 1], loads=[1, 2], extra=["wind"])
    problem.update(load_p_mw=np.full(len(problem.loads), 0.05))
    point = {"wind": 7, ("load", 2): 0.03, "PV 735": 0.1}
    law = problem.forecast(point, error={"wind": 0.5, 0: 0.001, "sgen": 0.1, "load": 0.02})
    assert law.mean == pytest.approx([0.19, 0.1, 0.05, 0.03, 7])
    assert np.sqrt(np.diag(law.cov)) / law.mean == pytest.approx([0.001, 0.1, 0.02, 0.02, 0.5])
    assert correlation_of(law)[[0, 0, 2, 3], [1, 2, 3, 4]] == pytest.approx([0.5, 0, 0.5, 0])
    again = problem.forecast(pd.Series(law.mean, problem.entries)[::-1], error=0.001)
    assert again.mean == pytest.approx(law.mean)


def test_a_labelled_correlation_matrix_is_aligned():
    matrix = pd.DataFrame([[1, 0.2, -0.3], [0.2, 1, 0], [-0.3, 0, 1]], [2, 0, 1], [2, 0, 1])
    law = problem_of(sgens=[0, 1, 2]).forecast(0.1, error=0.1, correlation=matrix)
    assert correlation_of(law) == pytest.approx(matrix.loc[[0, 1, 2], [0, 1, 2]].to_numpy())


def test_over_a_horizon_the_correlation_decays_with_each_step():
    point = pd.DataFrame({1: [0.05, 0.1, 0.12], 0: 0.1})
    law = problem_of(steps=3, sgens=[0, 1]).forecast(point, error=0.05, step_correlation=0.7)
    assert law.mean == pytest.approx([0.1, 0.05, 0.1, 0.1, 0.1, 0.12])
    in_time = 0.7 ** np.abs(np.subtract.outer(range(3), range(3)))
    assert correlation_of(law) == pytest.approx(np.kron(in_time, [[1, 0.5], [0.5, 1]]))


def test_the_phases_of_an_inverter_share_its_power_and_its_error():
    problem = problem_of(jcc_networks.ieee37_three_phase())
    inverters = problem.sgens.inverter.to_numpy()
    law = problem.forecast(dict.fromkeys(inverters, 0.09), error=0.1, correlation=0.3)
    assert law.mean == pytest.approx(0.03)
    assert correlation_of(law) == pytest.approx(np.where(inverters == inverters[:, None], 1, 0.3))


def test_past_errors_are_matched_by_time_and_name_without_nights_or_gaps():
    times = pd.date_range("2024-06-01", periods=5, freq="h")
    past = pd.DataFrame(
        {"PV 735": [0, 0.1, 0.1, 0.15, 0.1], "PV 710": [0, 0.1, 0.1, 0.1, 0.1]}, times
    )
    errors = pd.DataFrame(
        {"PV 710": [0, 0.01, -0.05, 0.08, np.nan], "PV 735": [0, 0, -0.1, 0.02, 0]}, times
    )
    problem, tables = problem_of(sgens=[0, 1]), {"past_forecasts": past}
    tables["past_outcomes"] = (past + errors).iloc[::-1, ::-1]
    law = problem.forecast([0.15, 0.05], **tables)
    assert law.samples == pytest.approx(np.array([[0.16, 0.05], [0.1, 0], [0.2, 0.07]]))
    assert problem.forecast([0.15, 0.05], nearest=2, **tables).samples == pytest.approx(
        law.samples[:2]
    )


def test_past_horizons_are_runs_of_rows_and_a_load_that_fed_in_has_no_floor():
    came = np.array([[0.1], [-0.2], [0.3], [0.0]])
    problem = problem_of(steps=2, sgens=(), loads=[1])
    law = problem.forecast(0.05, past_forecasts=np.full((4, 1), 0.1), past_outcomes=came)
    assert law.samples == pytest.approx(came.reshape(2, 2) - 0.05)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"point": 0.1}, "Give either error"),
        ({"point": 0.1, "error": 0.1, "past_outcomes": [[0.1] * 5]}, "Give either error"),
        ({"error": 0.1}, "no finite number for extra wind"),
        (
            {"point": 190, "error": 0.1},
            "above the rating sn_mva for sgen 0, sgen 1. Powers are in MW",
        ),
        ({"point": 0.1, "error": 10}, "such as 0.1 for 10%"),
        ({"point": 0.1, "error": {"sgen": 0.1}}, "error has no value for load 1, load 2, extra"),
        ({"point": {1: 0.1}, "error": 0.1}, r"1 may be any of \('sgen', 1\), \('load', 1\)"),
        ({"point": {"PV 999": 0.1}, "error": 0.1}, "nothing of that name is uncertain"),
        ({"point": {0: 0.1, "PV 710": 0.1}, "error": 0.1}, "twice"),
        ({"point": [0.1, 0.1], "error": 0.1}, "each of the 5 uncertain entries"),
        ({"point": 0.1, "error": 0.1, "correlation": -0.5}, "from 0 to 1"),
        ({"point": 0.1, "error": 0.1, "correlation": 2 - np.eye(5)}, "positive semidefinite"),
        (
            {"point": 0.1, "past_forecasts": {0: [0.1]}, "past_outcomes": 0.1},
            "no column for sgen 1",
        ),
        ({"point": 0.1, "past_forecasts": np.ones((3, 5)), "past_outcomes": 0.1}, "same number"),
        ({"point": 0.1, "past_forecasts": 0.1, "past_outcomes": 0.1}, "Only 1 of the 1"),
    ],
)
def test_bad_input_is_refused_with_its_cause(mixed, arguments, said):
    with pytest.raises(ValueError, match=said):
        mixed.forecast(**arguments)


@pytest.mark.parametrize("rating", [0.235, 0.27])
def test_a_forecast_that_is_seldom_clipped_keeps_its_promise_at_about_the_gaussians_cost(rating):
    net = jcc_networks.ieee37(pv_mw=0.19, slack_vm_pu=1.03, load_scaling=0.25)
    net.sgen["sn_mva"] = rating
    problem = problem_of(net)
    unbounded = problem.solve(problem.forecast(error=0.08, bounded=False), precision=0.02)
    dispatch = problem.solve(forecast := problem.forecast(error=0.08), precision=0.02)
    assert isinstance(forecast, jcc.Sampler) and dispatch.status == "optimal"
    assert dispatch.cost == pytest.approx(unbounded.cost, rel=0.01)
    (found,) = dispatch.risk.values()
    plain = jcc.Empirical(forecast.sample(5 * DRAWS, np.random.default_rng(7)))
    (counted,) = jcc.validate(problem.model, plain).values()
    error = 4 * np.sqrt(found.epsilon / counted.draws)
    assert 0.9 * found.epsilon - error <= counted.estimate <= found.upper + error
