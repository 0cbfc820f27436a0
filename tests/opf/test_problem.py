import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import jcc_networks
import jcc_pyomo.chance as jcc
from jcc_pyomo.opf import (
    Curtailment,
    CurtailmentCost,
    OptimalPowerFlow,
    Row,
    Uncertainty,
    VoltageLimits,
    VoltageRegulation,
)
from tests.opf import cases
from tests.opf.cases import PV_BUSES, forecast

RHOS = (0.0, 0.6, 0.95)
#: Costs from pandapower, SciPy's SLSQP and a million draws, for each rho.
REFERENCE = {
    "deterministic": (0.05627, 0.05627, 0.05627),
    "sum": (0.14460, 0.14460, 0.14460),
    "boole": (0.08818, 0.12799, 0.14272),
    "improved_boole": (0.08723, 0.12473, 0.13836),
    "optimal": (0.08087, 0.10980, 0.12026),
}


@pytest.fixture(scope="module")
def kept():
    """One problem for the tests that do not change it."""
    return VoltageRegulation(cases.ieee37(), buses=PV_BUSES)


@pytest.fixture
def opf():
    return VoltageRegulation(cases.ieee37(), buses=PV_BUSES)


def linear_voltages(net, output_mw):
    """Voltages at the PV buses by `linearize`, for draws of the sgens' output."""
    buses = [cases.bus(net, name) for name in PV_BUSES]
    slopes = jcc_networks.linearize(net).R.loc[buses, net.sgen.bus].to_numpy()
    return jcc_networks.power_flow(net)[buses].to_numpy() + (output_mw - 0.19) @ slopes.T


@pytest.mark.parametrize("solver", ["auto", "daqp", "clarabel", "highs", "ipopt", "osqp", "scip"])
@pytest.mark.parametrize("row", REFERENCE)
def test_reference_table(kept, row, solver):
    if solver in ("osqp", "scip"):
        pytest.importorskip({"scip": "pyscipopt"}.get(solver, solver))
    for i, rho in enumerate(RHOS):
        method = jcc.Boole(spread="sum") if row == "sum" else row
        dispatch = kept.solve(forecast(rho=rho), method, solver)
        assert dispatch.ok
        assert dispatch.cost == pytest.approx(REFERENCE[row][i], rel=0.005)
        if row == "improved_boole":
            assert 0.9995 * REFERENCE[row][i] < dispatch.cost < REFERENCE["boole"][i]


@pytest.mark.parametrize("rho", RHOS)
def test_optimal_keeps_epsilon_on_a_million_draws(kept, rho):
    dispatch = kept.solve(forecast(rho=rho))
    output = cases.draws_of(forecast(rho=rho), 10**6) * (1 - dispatch.curtailment.to_numpy())
    risk = (linear_voltages(cases.ieee37(), output) > 1.05).any(axis=1).mean()
    assert 0.95 * 0.02 < risk <= 1.02 * 0.02
    assert dispatch.risk["limits"].estimate == pytest.approx(risk, abs=cases.error(0.02, 5e5))


def test_the_callers_net_is_never_changed():
    net = cases.ieee37()
    before = copy.deepcopy(net)
    opf = VoltageRegulation(net, physics="successive")
    opf.update(load_p_mw=2 * opf.loads.p_mw, relinearize=True)
    opf.solve(forecast(), "boole").to_net()
    assert pp.toolbox.nets_equal(net, before)
    assert len(opf.rows["limits"]) == len(net.bus) - 1


@pytest.mark.parametrize("relinearize", [False, True])
def test_new_loads_take_effect(opf, relinearize):
    opf.solve(forecast(), "boole")
    p, q = 1.6 * opf.loads.p_mw, 1.2 * opf.loads.q_mvar
    opf.update(load_p_mw=p[::-1], load_q_mvar=q.to_numpy(), relinearize=relinearize)
    net = cases.ieee37()
    net.load["p_mw"], net.load["q_mvar"], net.load["scaling"] = p, q, 1.0
    fresh = VoltageRegulation(net, buses=PV_BUSES).solve(forecast(), "boole")
    dispatch = opf.solve(forecast(), "boole")
    assert dispatch.cost == pytest.approx(fresh.cost, rel=1e-6 if relinearize else 0.03)
    assert dispatch.cost < 0.8 * REFERENCE["boole"][1]
    draws = cases.draws_of(forecast(), 5)
    expected = cases.ac_voltages(net, draws * (1 - dispatch.curtailment.to_numpy()), buses=PV_BUSES)
    assert dispatch.excess(draws, "ac") + 1.05 == pytest.approx(expected, abs=1e-8)


def test_a_state_with_no_solution_changes_nothing(opf):
    with pytest.raises(jcc_networks.NotConverged):
        opf.update(load_p_mw=1000 * opf.loads.p_mw, relinearize=True)
    assert opf.solve(forecast(), "boole").cost == pytest.approx(REFERENCE["boole"][1], rel=1e-3)


def test_new_epsilon_takes_effect(opf):
    before = opf.solve(forecast(), "boole")
    opf.epsilon = 0.1
    fresh = VoltageRegulation(cases.ieee37(), 0.1, buses=PV_BUSES).solve(forecast(), "boole")
    assert opf.solve(forecast(), "boole").cost == pytest.approx(fresh.cost, rel=1e-6)
    assert before.epsilon == {"limits": 0.02} and before.risk["limits"].epsilon == 0.02


def test_the_model_is_open_to_additions(opf):
    plain = opf.solve(forecast(), "boole")
    fraction = opf.model.curtailment.fraction
    opf.model.fair = pyo.Constraint(expr=fraction[0, 1] == fraction[0, 7])
    fraction[0, 0].fix(0)
    dispatch = opf.solve(forecast(), "boole")
    assert dispatch.curtailment[1] == pytest.approx(dispatch.curtailment[7], abs=1e-7)
    assert dispatch.curtailment[0] == 0 and dispatch.cost > plain.cost


def test_the_model_can_become_plain_pyomo(opf):
    opf.model.xi.distribution = forecast()
    jcc.reformulate(opf.model, method=jcc.Boole(spread="sum"))
    pyo.SolverFactory("highs").solve(opf.model)
    assert pyo.value(opf.model.cost) == pytest.approx(REFERENCE["sum"][1], rel=1e-3)


def test_proposed_rows_are_only_a_start(kept):
    for active in ([], kept.rows["limits"][:1]):
        dispatch = kept.solve(forecast(), "boole", active=active)
        assert dispatch.risk["limits"].holds
        assert set(active) | set(dispatch.binding["limits"]) <= set(dispatch.active["limits"])


def test_chosen_sgens_and_limits_by_bus():
    net = cases.ieee37()
    net.sgen.index = net.sgen.index * 10 + 3
    limits = pd.Series(1.06, net.bus.index)
    limits[cases.bus(net, "741")] = 1.055
    opf = VoltageRegulation(net, v_max=limits, curtailable=["PV 741", 63], uncertain=[73, 3])
    assert opf.entries.tolist() == [(0, "sgen", 73), (0, "sgen", 3)]
    dispatch = opf.solve(forecast([0.19, 0.1]), "deterministic")
    assert dispatch.curtailment.index.equals(net.sgen.index)
    assert dispatch.curtailment[dispatch.curtailment > 0].index.tolist() == [63, 73]
    assert dispatch.sgen_p_mw[3] == 0.1 and dispatch.sgen_p_mw[13] == 0.19
    assert dispatch.vm_pu[cases.bus(net, "741")] == pytest.approx(1.055)

    opf.update(sgen_p_mw=np.full(8, 0.05))
    assert opf.solve(forecast([0.19, 0.1]), "deterministic").cost == pytest.approx(0, abs=1e-9)


def test_an_awkward_net():
    net = cases.named("multivoltage")
    net.sgen["scaling"] = 0.9
    net.sgen.loc[net.sgen.index[1], "in_service"] = False
    pp.create_sgen(net, net.sgen.bus.iloc[-1], p_mw=0.01)
    pp.create_sgen(net, pp.create_bus(net, 20), p_mw=1.0)  # isolated
    v_max = cases.solved(copy.deepcopy(net)).res_bus.vm_pu + 0.01
    far = net.sgen.bus.iloc[-2]
    v_max[far] -= 0.015
    opf = VoltageRegulation(net, v_max=v_max, physics="successive")
    dispatch = opf.solve(forecast(cases.output_mw(net)), "deterministic")
    assert dispatch.status == "optimal"
    assert (dispatch.sgen_p_mw.iloc[[1, -1]] == 0).all()
    result = cases.solved(dispatch.to_net()).res_bus.vm_pu
    assert result[far] == pytest.approx(v_max[far], abs=1e-6)
    assert dispatch.vm_pu.to_numpy() == pytest.approx(result[dispatch.vm_pu.index], abs=1e-6)


def test_night(kept):
    dispatch = kept.solve(forecast([0.0] * 8))
    assert dispatch.status == "optimal" and dispatch.cost == pytest.approx(0, abs=1e-12)
    assert dispatch.risk["limits"].estimate == 0 and dispatch.curtailed_mw.sum() == 0


def test_risk_and_excess_with_no_control(kept):
    law = forecast([0.13] * 8)
    draws = cases.draws_of(law, 50_000)
    expected = linear_voltages(cases.ieee37(), draws) - 1.05
    assert kept.excess(draws[:9]) == pytest.approx(expected[:9], abs=1e-8)
    risk = (expected > 0).mean(axis=0)
    assert risk.max() > 0.1
    assert kept.row_risk(law) == pytest.approx(risk, abs=cases.error(0.5, 50_000))
    assert kept.row_risk(jcc.Sampler(lambda rng, n: law.sample(n, rng))) == pytest.approx(
        risk, abs=cases.error(0.5, 8000)
    )
    assert kept.row_risk(jcc.Discrete(draws)) == pytest.approx(risk, abs=1e-4)
    idle = kept.idle(law)
    assert not idle.ok and idle.curtailment.max() == 0
    assert idle.validate(draws, physics="linear")["limits"].estimate == pytest.approx(
        (expected > 0).any(axis=1).mean(), abs=1e-4
    )


def test_groups_have_their_own_epsilon():
    parts = [
        VoltageLimits(buses=["741"], group="east"),
        VoltageLimits(buses=["736"], group="west"),
        Curtailment(),
        CurtailmentCost(),
    ]
    opf = OptimalPowerFlow(cases.ieee37(), parts, epsilon={"east": 0.02, "west": 0.04})
    dispatch = opf.solve(forecast(), "boole")
    excess = dispatch.excess(cases.draws_of(forecast(), 100_000))
    risk = stats.norm.cdf(excess.mean(axis=0) / excess.std(axis=0))
    assert risk == pytest.approx([0.02, 0.04], rel=0.04)


def test_384_rows_over_a_day_use_their_budget():
    sun = np.outer(np.sin(np.linspace(0.5, np.pi - 0.5, 24)), [0.19] * 8)
    parts = [VoltageLimits(1.05, 1.02, buses=PV_BUSES), Curtailment(), CurtailmentCost()]
    opf = OptimalPowerFlow(cases.ieee37(), parts, steps=24, step_hours=0.25)
    assert len(opf.rows["limits"]) == 384
    law, used = cases.over_time(sun), {}
    draws = cases.draws_of(law, 100_000).reshape(-1, 24, 8)
    for method in ("boole", "optimal"):
        v = linear_voltages(cases.ieee37(), draws * (1 - opf.solve(law, method).curtailment.values))
        used[method] = ((v > 1.05) | (v < 1.02)).any(axis=(1, 2)).mean() / 0.02
    assert used["boole"] < 0.1 and 0.9 <= used["optimal"] <= 1 + cases.error(0.02, 1e5) / 0.02


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"epsilon": 2}, "epsilon must lie strictly between 0 and 1"),
        ({"epsilon": {"other": 0.1}}, "names the groups"),
        ({"buses": ["741", "nowhere"]}, "nowhere"),
        ({"buses": [999]}, "999"),
        ({"buses": []}, "at least one bus"),
        ({"v_max": float("nan")}, "v_max must hold finite numbers"),
        ({"v_max": {"741": 1.05}}, "v_max has no value for"),
        ({"v_max": None}, "no limit"),
        ({"v_max": -1}, "v_max must be positive"),
        ({"cost": -1}, "0 or more"),
        ({"cost": [1, 2]}, r"shape \(8,\)"),
        ({"physics": "dc"}, "'linear', 'ac', 'successive'"),
        ({"curtailable": [99]}, "99"),
        ({"curtailable": []}, "at least one sgen"),
        ({"uncertain": []}, "Nothing is uncertain"),
    ],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises(ValueError, match=words):
        VoltageRegulation(cases.grid(), **settings)


@pytest.mark.parametrize(
    ("parts", "error", "words"),
    [
        ([Curtailment], TypeError, r"such as Curtailment\(\)"),
        ([Uncertainty(), Uncertainty()], ValueError, "one Uncertainty"),
        ([Curtailment(), Curtailment(sgens=[2])], ValueError, "Two parts set p of sgen 2"),
        ([VoltageLimits(buses=["741"])], ValueError, "twice"),
        ([VoltageLimits(group="two words")], ValueError, "group must be a name"),
        ([VoltageLimits(group="name")], ValueError, "Pyomo keeps the name"),
        ([CurtailmentCost()], ValueError, "nothing to price"),
        ([Curtailment(per="bus")], ValueError, "'phase' or 'inverter'"),
    ],
)
def test_bad_parts_are_named(parts, error, words):
    with pytest.raises(error, match=words):
        OptimalPowerFlow(cases.grid(), [VoltageLimits(), *parts])


def test_bad_calls_are_named(kept):
    with pytest.raises(ValueError, match=r"8 entries \(8 sgen.*got dimension 3"):
        kept.solve(forecast([0.1] * 3))
    with pytest.raises(TypeError, match="distribution"):
        kept.solve(np.zeros(8))
    with pytest.raises(ValueError, match=r"rows of opf\.rows"):
        kept.solve(forecast(), active=[Row("v_max", 999)])
    with pytest.raises(ValueError, match=r"load_p_mw must be shape \(25,\)"):
        kept.update(load_p_mw=[1.0])
    with pytest.raises(ValueError, match="labelled by the net's index"):
        kept.update(sgen_p_mw=pd.Series(0.1, range(1, 9)))


def test_a_setting_that_is_built_in_cannot_be_assigned(kept):
    with pytest.raises(AttributeError, match="make a new VoltageRegulation"):
        kept.v_max = 1.04
