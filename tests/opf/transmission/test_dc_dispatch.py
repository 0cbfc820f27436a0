"""Generator dispatch under DC: costs, prices and risks against independent numbers."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jcc_pyomo as jcc
from benchmarks.dc_reference import DCReference, pglib
from jcc_pyomo import opf
from jcc_pyomo.opf.physics.transmission import limit_sets, unmonitored
from tests.opf.transmission.grids import WIND, assert_rate, case, two_buses, with_uncertain_loads

Z = stats.norm.isf(0.05)


@pytest.mark.parametrize(
    ("name", "cost"), [("24_ieee_rts", 61001.24), ("30_ieee", 7504.44), ("300_ieee", 517585.53)]
)
def test_deterministic_costs_are_those_of_matpowers_model(name, cost):
    problem, forecast, _ = with_uncertain_loads(name)
    assert problem.solve(forecast, "deterministic").cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("make", [lambda: case("30_ieee"), pandapower.networks.case39])
def test_prices_are_those_of_rundcopp(make):
    net = make()
    net.line["max_loading_percent"] *= 0.9
    problem = opf.GeneratorDispatch(net, uncertain_loads=[0], steps=2, step_hours=0.5)
    forecast = jcc.Gaussian([net.load.p_mw[0]] * 2, np.zeros((2, 2)))
    dispatch = problem.solve(forecast, "deterministic")
    pp.rundcopp(net, numba=False)
    assert np.ptp(net.res_bus.lam_p) > 0.04
    np.testing.assert_allclose(dispatch.prices[1], net.res_bus.lam_p, atol=2e-3)
    assert dispatch.cost == pytest.approx(net.res_cost, rel=1e-6)


def test_the_local_unit_takes_the_error_so_that_the_line_can_be_full():
    dispatch = opf.GeneratorDispatch(two_buses()).solve(WIND)
    np.testing.assert_allclose(dispatch.generation.p_mw, [100, 100], atol=1e-3)
    np.testing.assert_allclose(dispatch.participation, [0, 1], atol=1e-5)
    np.testing.assert_allclose(dispatch.reserves.loc["gen"], [[10 * Z, 10 * Z]], rtol=1e-4)
    np.testing.assert_allclose(dispatch.prices, [10, 30], atol=1e-4)


def test_given_participation_backs_the_line_off_by_its_quantile():
    problem = opf.GeneratorDispatch(two_buses(), participation={"cheap": 0.6, ("gen", 0): 0.4})
    dispatch = problem.solve(WIND, precision=0.01)
    risk = dispatch.flows.risk.item()
    assert 0.05 * (1 - 0.01) <= risk <= 0.05
    assert dispatch.cost == pytest.approx(4000 + 20 * 6 * stats.norm.isf(risk), abs=0.01)
    assert dispatch.risk_price["limits"] == pytest.approx(20 * 6 / stats.norm.pdf(Z), rel=0.02)
    assert dispatch.epsilon == problem.epsilon == {"limits": 0.05}
    assert dispatch.replay([30]).violated and not dispatch.replay([40]).violated


def test_a_price_on_reserves_moves_them_to_the_cheaper_unit():
    dispatch = opf.GeneratorDispatch(two_buses(), reserve_price=[1, 15]).solve(WIND)
    np.testing.assert_allclose(dispatch.participation, [1, 0], atol=1e-5)
    assert dispatch.cost == pytest.approx(4000 + (20 + 2) * 10 * Z, abs=0.2)


def test_the_cost_is_the_mean_over_the_errors_and_pandapower_finds_the_same_flows():
    net = case("odd")
    dispatch = opf.GeneratorDispatch(net, uncertain_loads=[1]).solve(
        jcc.Gaussian([15, 190], np.diag([3**2, 20**2]))
    )
    units = dispatch.generation
    assert units.bus.tolist() == [10, 20, 20, 7]
    errors = np.hypot(3, 20) * stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000)
    a, b, c, d = units.p_mw.to_numpy()[:, None] - np.outer(units.participation, errors)
    pieces = np.maximum(50 + 20 * b, 1250 + 30 * (b - 60))
    cost = 0.01 * a**2 + 12 * a + 100 + pieces + 26 * c + 0.05 * d**2 + 28 * d + 10
    assert dispatch.cost == pytest.approx(cost.mean(), abs=3)

    pp.rundcpp(solved := dispatch.to_net(), numba=False)
    lines, link = dispatch.flows.p_mw["line"], dispatch.dc_lines.loc[0]
    np.testing.assert_allclose(solved.res_line.p_from_mw[lines.index], lines, atol=1e-5)
    assert solved.res_ext_grid.p_mw[0] == pytest.approx(units.p_mw.iloc[0], abs=1e-5)
    assert -link.p_to_mw == pytest.approx(0.99 * link.p_from_mw - 1)
    assert net.gen.p_mw.tolist() == [0, 60, 30]


@pytest.mark.parametrize("name", ["118_ieee", "300_ieee"])
def test_optimal_keeps_epsilon_and_uses_it(name):
    problem, forecast, violated = with_uncertain_loads(name)
    dispatch = problem.solve(forecast)
    certificate = dispatch.risk["limits"]
    assert dispatch.ok and 0.045 < certificate.estimate <= certificate.upper <= 0.05
    draws = forecast.sample(20_000, np.random.default_rng(1))
    assert_rate(violated(dispatch, forecast, draws), certificate.estimate)
    assert len(problem.rows["limits"]) < 2 * len(problem.units) + len(dispatch.flows) / 4


def heavy_tails(forecast):
    return jcc.StudentT(forecast.mean, forecast.cov, dof=3)


def samples(forecast):
    return jcc.Empirical(heavy_tails(forecast).sample(2000, np.random.default_rng(2)))


@pytest.mark.parametrize("make", [heavy_tails, samples])
def test_limits_outside_the_model_count_in_the_certificate(make, monkeypatch):
    monkeypatch.setattr(unmonitored, "_NEAR", 0.0)  # so that only the certificate can find them
    problem, forecast, violated = with_uncertain_loads("118_ieee", 0.1)
    dispatch = problem.solve(law := make(forecast), "cvar" if make is samples else "boole")
    stated = dispatch.risk["limits"]
    assert dispatch.ok and stated.upper <= 0.05
    if make is samples:
        assert violated(dispatch, law, law.held_out).mean() == pytest.approx(stated.estimate)
    else:
        draws = law.sample(20_000, np.random.default_rng(3))
        assert_rate(violated(dispatch, law, draws), stated.estimate)


def test_validation_on_wider_errors_sees_the_limits_outside_the_model():
    problem, forecast, violated = with_uncertain_loads("118_ieee")
    dispatch = problem.solve(forecast, "boole")
    draws = jcc.Gaussian(forecast.mean, 100 * forecast.cov).sample(500, np.random.default_rng(4))
    found = dispatch.validate(draws)["limits"]
    assert found.violations == violated(dispatch, forecast, draws).sum()
    assert found.row_risk[-1] > 0 and found.rows[-1].kind == "unmonitored"
    with pytest.raises(ValueError, match="no voltage set points"):
        dispatch.validate(physics="ac")


def test_each_group_keeps_its_own_epsilon():
    net = two_buses()
    net.gen["max_p_mw"] = 115.0
    epsilon = {"limits": 0.05, "units": 0.01}
    problem = opf.GeneratorDispatch(net, epsilon, groups={"generator": "units"})
    net.gen["max_p_mw"] = 0.0  # the problem has its own copy
    assert problem.solve(WIND).status == "infeasible"
    problem.update(load_p_mw=[245])
    dispatch = problem.solve(WIND)
    # The 20 MW that line and unit have to spare cover the shares of both quantiles.
    share = (10 * stats.norm.isf(0.01) - 20) / (10 * stats.norm.isf(0.01) - 10 * Z)
    assert dispatch.participation.iloc[0] == pytest.approx(share, abs=5e-3)
    assert {name: c.estimate for name, c in dispatch.risk.items()} == pytest.approx(epsilon, 0.02)


def test_an_angle_limit_binds_like_a_rating():
    net = two_buses()
    net.line["max_angle_degree"] = np.degrees(80 * 2 / (100**2 / 3))
    dispatch = opf.GeneratorDispatch(net).solve(WIND)
    assert dispatch.flows.p_mw.item() == pytest.approx(80, abs=1e-3)
    assert opf.Row("angle_max", ("line", 0)) in dispatch.binding["limits"]


def test_n_1_holds_after_every_outage_that_islands_nothing(monkeypatch):
    monkeypatch.setattr(limit_sets, "_BLOCK", 500)  # several blocks of outages
    settings = {"contingencies": "n-1", "emergency_rating": 1.3}
    problem, forecast, violated = with_uncertain_loads("57_ieee", **settings)
    net, reference = case("57_ieee"), DCReference(pglib("57_ieee"))
    dispatch = problem.solve(forecast)
    ((table, spur),) = dispatch.islanding_outages
    assert {net[table].from_bus[spur], net[table].to_bus[spur]} == {32, 33}
    assert f"line {spur}" in dispatch.message
    assert " without line " in ", ".join(map(str, dispatch.binding["limits"]))
    outages = np.flatnonzero(reference.rows != net.line.matpower_row[spur])
    draws = forecast.sample(4000, np.random.default_rng(5))
    assert 0.045 < dispatch.risk["limits"].estimate <= 0.05
    assert_rate(violated(dispatch, forecast, draws, outages, 1.3), dispatch.risk["limits"].estimate)

    binding = list(dispatch.binding_outages.outage)
    rows = [net[table].matpower_row[index] - 1 for table, index in binding]
    cost = problem.solve(forecast, "deterministic").cost
    assert cost == pytest.approx(reference.cheapest("HIGHS", rows, 1.3), rel=1e-6)
    listed = with_uncertain_loads("57_ieee", **settings | {"contingencies": binding})[0]
    assert listed.solve(forecast, "deterministic").cost == pytest.approx(cost)


def test_a_line_that_loses_a_circuit_loses_its_rating_too():
    net = two_buses()
    net.line["parallel"], net.line["max_i_ka"] = 3, 0.5  # three circuits of 50 MW
    dispatch = opf.GeneratorDispatch(net, contingencies="n-1").solve(WIND)
    assert dispatch.flows.p_mw.item() == pytest.approx(100, abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"physics": "linear"}, "physics must be 'dc'"),
        ({"contingencies": [0]}, "line 0 would island"),
        ({"contingencies": [("trafo", 3)]}, "not in the net"),
        ({"contingencies": [("gen", 0)]}, "outage of a generator"),
        ({"contingencies": ["cheap"]}, "outage of a generator"),
        ({"contingencies": [(0, 1)]}, "double or multiple outage"),
        ({"contingencies": [[("line", 0), ("trafo", 1)]]}, "double or multiple outage"),
        ({"contingencies": [("line", [0, 1])]}, "double or multiple outage"),
        ({"contingencies": "n-2"}, "None, 'n-1' or a list"),
        ({"contingencies": "n-1", "physics": "ac"}, "only secured under physics='dc'"),
        ({"participation": [0.5, 0.4]}, "add up to 1"),
        ({"participation": {("gen", 7): 1}}, "no unit in service"),
        ({"contingencies": True}, "None, 'n-1' or a list"),
        ({"reserve_price": np.inf}, "must be finite"),
        ({"reserve_price": -1}, "0 or more"),
        ({"groups": {"lines": "thermal"}}, "groups may name"),
        ({"parts": [opf.Caps()]}, "Use Curtailment"),
        ({"parts": [opf.LoadingLimits()]}, "TransmissionLimits takes the limits"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        opf.GeneratorDispatch(two_buses(), **settings)


def test_a_concave_cost_is_refused():
    net = two_buses()
    pp.create_pwl_cost(net, 0, "gen", [[0, 100, 30], [100, 300, 20]], check=False)
    with pytest.raises(ValueError, match="gen 0: the cost is not convex"):
        opf.GeneratorDispatch(net)


def test_a_dispatch_describes_and_draws_itself():
    net = two_buses()
    net.ext_grid["name"] = "<b>$x_$"
    problem = opf.GeneratorDispatch(net, participation=[0.6, 0.4])
    problem.update(relinearize=True)
    dispatch = problem.solve(problem.forecast(error=0.2, bounded=False))
    assert f"{10 * Z:.4g} MW up and {10 * Z:.4g} MW down, on 2 of 2 units" in str(dispatch)
    assert "10 to 30 per MWh" in str(dispatch) and "&lt;b&gt;" in dispatch._repr_html_()
    network, units = Figure().subplots(1, 2)
    assert dispatch.plot([network, units]) is network
    network.figure.draw_without_rendering()
    assert [label.get_text() for label in units.get_yticklabels()] == ["<b>$x_$", "dear"]
    widths = [bar.get_width() for bar in units.containers[1]]
    np.testing.assert_allclose(widths, [100 - 6 * Z, 100 + 6 * Z], atol=0.05)


def test_an_interrupted_solve_leaves_the_rows_and_values_as_they_were():
    class Interrupted:
        name, promises = "interrupted", True

        def solve(self, problem):
            raise KeyboardInterrupt

    def state():
        return {v.name: v.value for v in problem.model.component_data_objects(pyo.Var)}

    problem = opf.GeneratorDispatch(two_buses())
    before = state()
    with pytest.raises(KeyboardInterrupt):
        problem.solve(WIND, Interrupted())
    assert state() == before
    assert problem.solve(WIND).cost == pytest.approx(4000, abs=0.01)


def test_no_epsilon_is_advised_from_the_monitored_limits_alone():
    dispatch = opf.GeneratorDispatch(two_buses()).solve(jcc.Gaussian(WIND.mean, [[200**2]]))
    assert dispatch.status == "infeasible"
    assert "least epsilon" not in dispatch.message
