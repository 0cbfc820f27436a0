"""Each control and limit against plain Monte Carlo under AC power flow."""

import numpy as np
import pytest

import jcc_networks
from jcc_pyomo.chance import Gaussian, Moments
from jcc_pyomo.opf import (
    Caps,
    CurtailedEnergyCost,
    Curtailment,
    CurtailmentCost,
    LoadingLimits,
    OptimalPowerFlow,
    ReactivePower,
    Uncertainty,
    VoltageLimits,
)
from tests.opf import cases
from tests.opf.cases import PV_BUSES, forecast

EPSILON, DRAWS = 0.05, 30_000
UPPER = VoltageLimits(buses=PV_BUSES)
SPENT = pytest.approx(0.96 * EPSILON, abs=cases.error(EPSILON, DRAWS))


def solve(parts, law, physics="successive", net=None, **settings):
    opf = OptimalPowerFlow(net or cases.grid(), parts, epsilon=EPSILON, physics=physics)
    dispatch = opf.solve(law, **settings)
    assert dispatch.ok, dispatch.message
    return dispatch


def overvoltage(p_mw, q_mvar=None):
    return (cases.ac_voltages(cases.ieee37(), p_mw, q_mvar, PV_BUSES) > 1.05).any(axis=1).mean()


def test_two_sided_voltage():
    law = forecast(sigma=0.25)
    dispatch = solve(
        [VoltageLimits(1.05, 1.0305, buses=PV_BUSES), Curtailment(), CurtailmentCost()], law
    )
    output = cases.draws_of(law, DRAWS) * (1 - dispatch.curtailment.to_numpy())
    v = cases.ac_voltages(cases.ieee37(), output, buses=PV_BUSES)
    high, low = (v > 1.05).any(axis=1), (v < 1.0305).any(axis=1)
    assert (high | low).mean() == SPENT and min(high.mean(), low.mean()) > 0.1 * EPSILON


def test_line_and_transformer_loading():
    net = cases.named("cigre_lv")
    law = forecast(cases.output_mw(net))
    limits = {"line": 100, "trafo": 20}
    dispatch = solve([LoadingLimits(limits), Curtailment(), CurtailmentCost()], law, net=net)
    assert {row.element[0] for row in dispatch.binding["limits"]} == {"trafo"}
    grid = jcc_networks.Grid(net)
    output = cases.draws_of(law, DRAWS) * (1 - dispatch.curtailment.to_numpy())
    loading, _ = grid.flows(grid.loadings(), grid.locate("sgen"), output)
    assert (loading > [limits[label[0]] for label in grid.loadings().labels]).any(
        axis=1
    ).mean() == SPENT


@pytest.mark.parametrize("physics", ["linear", "ac"])
def test_loading_holds_when_the_flow_reverses(physics):
    dark = jcc_networks.ieee37(pv_mw=0.0)
    dark.load["q_mvar"] = 0.0
    line = dark.line.index[dark.line.to_bus == cases.bus(dark, "734")][0]
    parts = [LoadingLimits(30, lines=[line]), Curtailment(), CurtailmentCost()]
    dispatch = solve(parts, forecast(), physics, dark, method="deterministic")
    result = cases.solved(dispatch.to_net()).res_line.loc[line]
    assert result.p_from_mw < 0 and dispatch.cost > 0
    assert result.loading_percent == pytest.approx(30, rel=1e-5 if physics == "ac" else 0.05)


def test_uncertain_loads_correlated_with_the_sun():
    net, grid = cases.ieee37(), cases.grid()
    law = forecast(np.concatenate([[0.19] * 8, grid.loads.p_mw]), rho=0.4, sigma=0.2)
    dispatch = solve([Uncertainty(loads=None), UPPER, Curtailment(), CurtailmentCost()], law)
    draws = cases.draws_of(law, DRAWS)
    p = draws * np.concatenate([1 - dispatch.curtailment, np.ones(len(net.load))])
    q = draws * np.concatenate([np.zeros(8), net.load.q_mvar / net.load.p_mw])
    devices = np.concatenate([grid.locate("sgen"), grid.locate("load")])
    assert (grid.flows(grid.voltages(PV_BUSES), devices, p, q)[0] > 1.05).any(
        axis=1
    ).mean() == SPENT


@pytest.mark.parametrize("power_factor", [0.95, None])
@pytest.mark.parametrize("control", [Curtailment(), Caps()])
def test_inverter_limits_hold_whatever_sun_comes(control, power_factor):
    reactive = ReactivePower(power_factor=power_factor, s_max_mva=0.2)
    parts = [VoltageLimits(1.04, buses=PV_BUSES), control, reactive, CurtailedEnergyCost()]
    dispatch = solve(parts, forecast([0.17] * 8, sigma=0.05), "linear", method="boole")
    assert dispatch.sgen_q_mvar.min() < -0.03
    for sun in np.linspace(0, 0.2, 9):
        replay = dispatch.replay([sun] * 8)
        p, q = replay.sgen_p_mw, replay.sgen_q_mvar
        assert (np.hypot(p, q) <= 0.2 + 1e-7).all()
        assert power_factor is None or (p >= power_factor * np.hypot(p, q) - 1e-7).all()


def test_reactive_power_saves_energy_at_the_same_risk():
    law, parts = forecast(), [UPPER, Curtailment(), CurtailedEnergyCost()]
    dispatch = solve([*parts, ReactivePower(s_max_mva=0.26, p_max_mw=0.25)], law)
    sun = cases.draws_of(law, DRAWS) / 0.19
    assert overvoltage(sun * dispatch.sgen_p_mw.values, sun * dispatch.sgen_q_mvar.values) == SPENT
    assert dispatch.cost < 0.5 * solve(parts, law).cost


@pytest.mark.parametrize("physics", ["linear", "successive"])
def test_caps_with_the_true_minimum(physics):
    law = forecast()
    dispatch = solve([UPPER, Caps(), CurtailedEnergyCost()], law, physics)
    draws, cap = cases.draws_of(law, DRAWS), dispatch.values["caps.cap_mw"].to_numpy()
    assert overvoltage(np.minimum(draws, cap)) <= EPSILON
    lost = np.maximum(draws - cap, 0).mean(axis=0)
    assert dispatch.curtailed_mw.to_numpy() == pytest.approx(lost, abs=1e-3)
    assert dispatch.cost == pytest.approx(lost.sum(), rel=0.01)
    assert dispatch.cost < 0.85 * solve([UPPER, Curtailment(), CurtailedEnergyCost()], law).cost


def test_caps_spend_risk_when_they_seldom_all_cut_in():
    law = forecast([0.13] * 8, rho=0, sigma=0.25)
    dispatch = solve([UPPER, Caps(), CurtailedEnergyCost()], law)
    cap = dispatch.values["caps.cap_mw"].to_numpy()
    risk = overvoltage(np.minimum(cases.draws_of(law, DRAWS), cap))
    assert 0.5 * EPSILON < risk <= EPSILON
    assert dispatch.risk["limits"].estimate == pytest.approx(risk, abs=cases.error(EPSILON, 5000))


def test_bad_settings_are_named():
    def build(*parts, net=None):
        return OptimalPowerFlow(net or cases.grid(), [UPPER, *parts])

    unrated = cases.ieee37()
    unrated.sgen.loc[2, "sn_mva"] = np.nan
    with pytest.raises(ValueError, match=r"rating above 0 for sgen 2\. Set sn_mva"):
        build(ReactivePower(), net=unrated)
    with pytest.raises(ValueError, match="power_factor must be above 0 and at most 1"):
        build(ReactivePower(power_factor=90))
    with pytest.raises(ValueError, match="nothing curtails it"):
        build(ReactivePower(p_max_mw=0.3))
    with pytest.raises(ValueError, match="max_percent must be above 0"):
        build(LoadingLimits(0))
    with pytest.raises(ValueError, match="Moments"):
        build(Caps()).solve(Moments(forecast().mean, forecast().cov))


def test_a_load_forecast_at_zero_keeps_its_power_factor():
    net = cases.ieee37()
    parts = [Uncertainty(sgens=(), loads=[5]), VoltageLimits(1.2), Curtailment(), CurtailmentCost()]
    opf = OptimalPowerFlow(net, parts)
    off = np.arange(len(net.load)) != 5
    opf.update(load_p_mw=opf.loads.p_mw * off, load_q_mvar=opf.loads.q_mvar * off)
    replay = opf.solve(Gaussian([0.0], [[0.01]]), "boole").replay([0.3])
    net.load.loc[5, ["p_mw", "q_mvar"]] *= 0.3 / (net.load.p_mw[5] * net.load.scaling[5])
    found = cases.solved(net).res_bus.vm_pu
    assert replay.vm_pu.min() == pytest.approx(found.min(), abs=1e-6)
    assert replay.vm_pu.max() == pytest.approx(found.max(), abs=1e-6)


def test_caps_under_a_lower_limit_are_not_falsely_infeasible():
    law = forecast(sigma=0.25)
    dispatch = solve(
        [VoltageLimits(1.05, 1.02, buses=PV_BUSES), Caps(), CurtailedEnergyCost()], law
    )
    output = np.minimum(cases.draws_of(law, DRAWS), dispatch.values["caps.cap_mw"].to_numpy())
    v = cases.ac_voltages(cases.ieee37(), output, buses=PV_BUSES)
    assert ((v > 1.05) | (v < 1.02)).any(axis=1).mean() <= EPSILON + cases.error(EPSILON, DRAWS)


def test_a_linear_loading_that_ac_power_flow_contradicts_is_reported():
    reactive = ReactivePower(s_max_mva=0.3, p_max_mw=0.22)
    parts = [UPPER, LoadingLimits(35), Curtailment(), reactive, CurtailedEnergyCost()]
    dispatch = solve(parts, forecast(sigma=0.02), "linear", method="boole")
    assert cases.solved(dispatch.to_net()).res_line.loading_percent.max() > 36
    assert "even the mean breaks" in dispatch.message
