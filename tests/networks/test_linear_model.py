import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jcc_networks import add_pv, fit_linear_model, ieee37, ieee37_three_phase, linearize, power_flow
from tests.networks.nets import every_feature, runpp, shared


@pytest.mark.parametrize(("name", "buses"), [("ieee37", [5, 33]), ("every_feature", [13, 17, 21])])
def test_r_and_b_match_differences_of_runpp(name, buses):
    net, grid = shared(name)
    model, net = linearize(grid), copy.deepcopy(net)
    probe = pp.create_sgen(net, buses[0], 0.0)
    for bus in buses:
        for matrix, step in [(model.R, 1e-3), (model.B, 1e-3j)]:
            voltages = []
            for power in (step, -step):
                net.sgen.loc[probe, ["bus", "p_mw", "q_mvar"]] = bus, power.real, power.imag
                voltages.append(runpp(net).res_bus.vm_pu[matrix.index])
            assert_allclose(matrix[bus], (voltages[0] - voltages[1]) / 2e-3, rtol=1e-4, atol=1e-8)


def test_the_model_is_exact_at_pandapowers_net_injections():
    net = runpp(ieee37())
    model = linearize(net)
    found = model.predict(-net.res_bus.p_mw, -net.res_bus.q_mvar)
    assert_allclose(found, net.res_bus.vm_pu.drop(0), atol=1e-9)


@pytest.mark.parametrize("method", ["operating_point", "no_load"])
def test_a_part_agrees_with_the_whole(method):
    net, grid = shared("every_feature")
    whole, part = linearize(grid, method=method), linearize(net, ["B40", 12], [17], method=method)
    assert_allclose(part.R, whole.R.loc[[40, 12], [17]])
    assert_allclose(part.error(grid), whole.error(grid)[[40, 12]], atol=1e-12)


@pytest.mark.parametrize("build", [ieee37, ieee37_three_phase])
def test_errors_are_of_second_order(build):
    model = linearize(build())
    errors = [model.error(build(pv_mw=0.19 - step)).abs().max() for step in (0, 0.02, 0.04)]
    assert errors[0] < 1e-12
    assert errors[2] / errors[1] == pytest.approx(4, rel=0.05)


def test_the_no_load_form_is_the_path_impedance_over_the_slack_voltage():
    net = ieee37()
    model = linearize(net, method="no_load")
    first = net.line.iloc[0]
    ohms = first.length_km * np.array([first.r_ohm_per_km, first.x_ohm_per_km])
    assert_allclose(model.a, 1.03)
    assert_allclose([model.R.loc[1, 30], model.B.loc[1, 30]], ohms / 4.8**2 / 1.03)
    assert 1e-4 < model.error(net).abs().max() < 3e-3
    assert linearize(every_feature(), method="no_load").error(every_feature()).abs().max() < 2e-3


@pytest.mark.parametrize("at", ["724.2", "724.3.1"])
def test_wye_and_delta_columns_match_differences(at):
    feeder = ieee37_three_phase()
    model = linearize(feeder, injections=[at])
    change = (power_flow(add_pv(feeder, at, 1e-6)) - power_flow(feeder)) / 1e-6
    assert_allclose(model.R[at], change[model.R.index], atol=1e-6)


def measurements(count):
    _, grid = shared("ieee37")
    rng, pv, voltages = np.random.default_rng(0), grid.locate("sgen"), grid.voltages()
    p, q = rng.normal(0.19, 0.01, (count, 8)), rng.normal(0, 0.01, (count, 8))
    demand = grid.loads.set_index("bus").reindex(grid.sgens.bus).fillna({"p_mw": 0, "q_mvar": 0})
    return (
        pd.DataFrame(p, columns=demand.index) - demand.p_mw,
        pd.DataFrame(q, columns=demand.index) - demand.q_mvar,
        pd.DataFrame(grid.flows(voltages, pv, p, q)[0], columns=voltages.labels),
    )


def test_regression_recovers_the_tangent():
    _, grid = shared("ieee37")
    p, q, v = measurements(500)
    fitted, tangent = fit_linear_model(p, q.iloc[:, ::-1], v), linearize(grid, None, p.columns)
    assert_allclose(fitted.R, tangent.R, atol=2e-5)
    assert_allclose(fitted.B, tangent.B, atol=2e-5)
    assert fitted.error(grid).abs().max() < 1e-5
    assert np.abs(fitted.predict(p, q) - v).to_numpy().max() < 2e-5
    shrunk = fit_linear_model(p, q, v, ridge=1e-4)  # the variance of each injection
    assert_allclose(shrunk.R, tangent.R / 2, rtol=0.4)


def test_regression_at_a_fixed_power_factor_still_predicts():
    p = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 2)))
    fitted = fit_linear_model(p, 0.3 * p, 1 + 0.02 * p)
    assert_allclose(fitted.predict([1, 2], [0.3, 0.6]), [1.02, 1.04])


def test_bad_input_is_named():
    p, q, v = measurements(20)
    with pytest.raises(ValueError, match="at least 17 measurements; got 5"):
        fit_linear_model(p[:5], q[:5], v[:5])
    with pytest.raises(ValueError, match="same rows"):
        fit_linear_model(p, q, v[1:])
    with pytest.raises(ValueError, match="vm_pu is not finite in the rows 4"):
        fit_linear_model(p, q, v.drop(4).reindex(p.index))
    with pytest.raises(ValueError, match="q_mvar lacks"):
        fit_linear_model(p, q, v).predict(p, q.iloc[:, 1:])
    with pytest.raises(ValueError, match="fit_linear_model"):
        linearize(shared("ieee37")[1], method="regression")
