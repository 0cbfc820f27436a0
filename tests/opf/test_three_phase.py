import numpy as np
import pytest

import jcc_networks
from jcc_pyomo.opf import (
    Curtailment,
    CurtailmentCost,
    LineToLineLimits,
    OptimalPowerFlow,
    UnbalanceLimits,
    VoltageLimits,
    VoltageRegulation,
)
from tests.opf import cases
from tests.opf.cases import PV_BUSES, forecast

LAW = forecast([0.19 / 3] * 24)


@pytest.fixture(scope="module")
def feeder():
    return jcc_networks.ieee37_three_phase()


def test_methods_keep_epsilon_in_order_of_cost(feeder):
    opf = VoltageRegulation(feeder, epsilon=0.05, buses=PV_BUSES)
    assert len(opf.rows["limits"]) == 24
    found = [opf.solve(LAW, method) for method in ("optimal", "improved_boole", "boole")]
    assert found[0].cost < found[1].cost < found[2].cost
    for dispatch in found:
        assert dispatch.validate(draws=10_000)["limits"].lower <= 0.05


@pytest.mark.parametrize("physics", ["successive", "ac"])
def test_ac_risk_is_epsilon(feeder, physics):
    dispatch = VoltageRegulation(feeder, 0.05, buses=PV_BUSES, physics=physics).solve(LAW)
    output = cases.draws_of(LAW, 60_000) * (1 - dispatch.curtailment.to_numpy())
    risk = (cases.ac_voltages(feeder, output, buses=PV_BUSES) > 1.05).any(axis=1).mean()
    print(f"three-phase, {physics}: {risk / 0.05:.2f} of epsilon")
    assert dispatch.status == "optimal" and 0.9 * 0.05 <= risk <= 1.03 * 0.05


def test_one_fraction_for_each_inverter_costs_more(feeder):
    def solve(per):
        parts = [VoltageLimits(buses=PV_BUSES), Curtailment(per=per), CurtailmentCost()]
        return OptimalPowerFlow(feeder, parts).solve(LAW, "boole")

    by_phase, by_inverter = solve("phase"), solve("inverter")
    assert np.ptp(by_inverter.curtailment.to_numpy().reshape(8, 3), axis=1).max() == 0
    assert np.ptp(by_phase.curtailment.to_numpy().reshape(8, 3), axis=1).max() > 0.01
    assert by_phase.cost < by_inverter.cost


def test_line_to_line_limits(feeder):
    parts = [LineToLineLimits(1.05, buses=["741", "736"]), Curtailment(), CurtailmentCost()]
    opf = OptimalPowerFlow(feeder, parts, epsilon=0.05, physics="successive")
    dispatch = opf.solve(LAW)
    assert opf.rows["limits"][0] == ("v_ll_max", "741.1.2", 0)
    grid = jcc_networks.Grid(feeder)
    output = cases.draws_of(LAW, 40_000) * (1 - dispatch.curtailment.to_numpy())
    values, _ = grid.flows(grid.line_to_line(["741", "736"]), grid.locate("sgen"), output)
    assert (values > 1.05).any(axis=1).mean() == pytest.approx(0.048, abs=cases.error(0.05, 40_000))


def test_limits_by_bus_or_node(feeder):
    opf = VoltageRegulation(feeder, v_max={"741": 1.06, "741.2": 1.045}, buses=["741"])
    voltages = opf.solve(LAW, "deterministic").vm_pu
    assert voltages["741.2"] == pytest.approx(1.045) and voltages.max() > 1.046


def test_ieee123_replayed_in_opendss(reference_data):
    opendss = pytest.importorskip("opendssdirect")
    path = reference_data / "feeders" / "123Bus" / "IEEE123Master.dss"
    feeder = jcc_networks.freeze_controls(jcc_networks.from_opendss(path))
    nodes = feeder.load.drop_duplicates(["bus", "phase"]).query("phase > 0").iloc[::2][:36]
    nodes = [f"{bus}.{phase}" for bus, phase in zip(nodes.bus, nodes.phase, strict=True)]
    for node in nodes:
        feeder = jcc_networks.add_pv(feeder, node, 0.06)
    law, epsilon, v_max = forecast([0.06] * len(nodes)), 0.05, 1.06
    opf = VoltageRegulation(feeder, epsilon, v_max, physics="successive")
    dispatch = opf.solve(law)
    assert len(nodes) >= 30 and dispatch.status == "optimal" and dispatch.cost > 0

    dss = opendss.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'redirect "{path}"')
    dss.Solution.Solve()
    dss.Text.Command("set controlmode=off tolerance=1e-8 maxiterations=100")
    for i, node in enumerate(nodes):
        dss.Text.Command(f"new generator.pv{i} bus1={node} phases=1 kv=2.4018 kw=60 pf=1 model=1")
        dss.Text.Command("~ vminpu=0.5 vmaxpu=1.5")
    dss.Solution.Solve()
    names = [row.element for row in opf.rows["limits"]]
    watched = [dss.Circuit.AllNodeNames().index(name) for name in names]
    assert len(watched) > 270
    draws, worst = cases.draws_of(law, 2000), []
    for output in 1000 * draws * (1 - dispatch.curtailment.to_numpy()):
        for i, kw in enumerate(output):
            dss.Generators.Idx(i + 1)
            dss.Generators.kW(kw)
        dss.Solution.Solve()
        worst.append(np.array(dss.Circuit.AllBusMagPu())[watched].max())
    risk, stated = np.mean(np.array(worst) > v_max), dispatch.risk["limits"].estimate
    print(f"{len(watched)} nodes: stated {stated:.2%}, in OpenDSS {risk:.2%}")
    assert risk == pytest.approx(stated, abs=0.75 * cases.error(stated, 2000))
    assert dispatch.excess(draws, "ac").max(axis=1) + v_max == pytest.approx(worst, abs=1e-4)


def test_a_switch_of_next_to_no_impedance_does_not_stop_the_ac_block(reference_data):
    pytest.importorskip("opendssdirect")
    feeder = jcc_networks.from_opendss(reference_data / "feeders" / "13Bus" / "IEEE13Nodeckt.dss")
    feeder = jcc_networks.add_pv(feeder, "675", 1.5)
    ac, successive = (
        VoltageRegulation(feeder, 0.05, 1.044, buses=["675"], physics=physics).solve(
            forecast([0.5] * 3), "deterministic"
        )
        for physics in ("ac", "successive")
    )
    assert ac.status == "optimal" and ac.cost > 1e-3
    assert ac.cost == pytest.approx(successive.cost, rel=1e-3)


def test_splitting_an_inverters_phases_is_said_and_can_be_avoided():
    feeder = jcc_networks.ieee37_three_phase()
    found = {}
    for per in ("phase", "inverter"):
        problem = VoltageRegulation(feeder, physics="linear", per=per)
        found[per] = problem.solve(problem.forecast(error=0.1, bounded=False), "boole")
        assert ("per='inverter'" in found[per].message) == (per == "phase")
    by_inverter = found["inverter"].curtailment.groupby(feeder.sgen.inverter)
    assert (by_inverter.max() == by_inverter.min()).all() and by_inverter.max().max() > 0


@pytest.mark.parametrize("physics", ["successive", "ac"])
def test_unbalance_keeps_epsilon(physics):
    net = jcc_networks.ieee37_three_phase(pv_mw=0)
    net.sgen = net.sgen.iloc[:0]
    net = jcc_networks.add_pv(net, ["741.1.2", "736.2.3"], [0.9, 0.4])
    parts = [UnbalanceLimits(1, buses=["741", "738"]), Curtailment(), CurtailmentCost()]
    law = forecast([0.9, 0.4])
    dispatch = OptimalPowerFlow(net, parts, epsilon=0.05, physics=physics).solve(law)
    # The unbalance follows from the three line-to-line magnitudes, by CIGRE's formula.
    grid, output = jcc_networks.Grid(net), cases.draws_of(law, 10_000)
    output *= 1 - dispatch.curtailment.to_numpy()
    volts, _ = grid.flows(grid.line_to_line(["741", "738"]), grid.locate("sgen"), output)
    squares = volts.reshape(-1, 2, 3) ** 2
    root = np.sqrt(3 - 6 * (squares**2).sum(axis=2) / squares.sum(axis=2) ** 2)
    risk = (np.sqrt((1 - root) / (1 + root)) > 0.01).any(axis=1).mean()
    assert dispatch.status == "optimal" and 0.04 < risk < 0.0565
