import numpy as np
import pyomo.environ as pyo
import pytest

import jcc_networks
import jcc_solvers
from jcc_pyomo.opf import ACPowerFlow
from tests.opf import cases


def flow_of(net):
    m = pyo.ConcreteModel()
    m.flow = ACPowerFlow(net)
    return m


def readings(component, keys):
    return np.array([pyo.value(component[key]) for key in keys])


@pytest.mark.parametrize("name", cases.NETS)
def test_matches_runpp_away_from_its_starting_point(name):
    net = cases.named(name)
    m = flow_of(net)
    net.load["scaling"] *= 0.7
    net.sgen["scaling"] *= 0.5
    for factor, table in ((0.7, "load"), (0.5, "sgen")):
        for unit in ("p_mw", "q_mvar"):
            for variable in m.flow.component(f"{table}_{unit}").values():
                variable.fix(factor * variable.value)
    assert jcc_solvers.solve(m, "ipopt").status == "optimal"

    result = cases.solved(net).res_bus.dropna()
    assert readings(m.flow.vm_pu, result.index) == pytest.approx(result.vm_pu, abs=1e-6)
    assert readings(m.flow.va_degree, result.index) == pytest.approx(result.va_degree, abs=1e-4)
    lines = net.res_line[net.line.in_service]
    ends = [[("line", i, end) for i in lines.index] for end in ("from", "to")]
    assert readings(m.flow.p_mw, ends[0]) == pytest.approx(lines.p_from_mw, abs=1e-5)
    assert readings(m.flow.q_mvar, ends[1]) == pytest.approx(lines.q_to_mvar, abs=1e-5)
    loading = np.max([readings(m.flow.loading_percent, keys) for keys in ends], axis=0)
    assert loading == pytest.approx(lines.loading_percent, abs=1e-3)
    assert pyo.value(m.flow.substation_mw) == pytest.approx(net.res_ext_grid.p_mw.sum(), abs=1e-5)


def test_voltage_dependent_loads_and_losses():
    net = cases.ieee37()
    net.load[["const_z_p_percent", "const_i_p_percent", "const_z_q_percent"]] = 30.0, 20.0, 60.0
    net.sgen["in_service"] = False
    m = flow_of(net)
    net.load["p_mw"] *= 3
    for variable in m.flow.load_p_mw.values():
        variable.fix(3 * variable.value)
    jcc_solvers.solve(m, "ipopt")
    cases.solved(net)
    assert readings(m.flow.vm_pu, net.bus.index) == pytest.approx(net.res_bus.vm_pu, abs=1e-6)
    assert pyo.value(m.flow.losses_mw) == pytest.approx(net.res_line.pl_mw.sum(), abs=1e-6)


def test_three_phase_feeder():
    m = flow_of(jcc_networks.ieee37_three_phase())
    for variable in m.flow.sgen_p_mw.values():
        variable.fix(0.05 / 3)
    assert jcc_solvers.solve(m, "ipopt").status == "optimal"
    expected = jcc_networks.power_flow(jcc_networks.ieee37_three_phase(pv_mw=0.05))
    assert readings(m.flow.vm_pu, expected.index) == pytest.approx(expected, abs=1e-6)


def test_takes_equations_of_the_users_own():
    net = cases.ieee37()
    m, far = flow_of(net), cases.bus(net, "741")
    m.flow.sgen_q_mvar[7].unfix()
    m.droop = pyo.Constraint(expr=m.flow.sgen_q_mvar[7] == -5 * (m.flow.vm_pu[far] - 1.03))
    twin = m.clone()
    assert jcc_solvers.solve(twin, "ipopt").status == "optimal"
    net.sgen.loc[7, "q_mvar"] = q = twin.flow.sgen_q_mvar[7].value
    assert q == pytest.approx(-5 * (cases.solved(net).res_bus.vm_pu[far] - 1.03), abs=1e-6)
    assert q < -0.1 and m.flow.sgen_q_mvar[7].value == 0
