import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from matplotlib.figure import Figure

import jcc_pyomo as jcc
from benchmarks.controlled_feeders import FOUR_WIRE
from benchmarks.hosting_capacity import by_bisection
from jcc_networks import Grid, add_pv, from_opendss, ieee37, ieee37_three_phase

SUN = jcc.Gaussian([0.8], [[0.1**2]])


@pytest.mark.parametrize(
    ("make", "buses"), [(pn.case33bw, [17, 32]), (lambda: ieee37_three_phase(pv_mw=0), ["741"])]
)
def test_it_agrees_with_bisection_over_plain_monte_carlo(make, buses):
    net = make()
    mean = np.r_[0.5 * Grid(net).loads["p_mw"], 0.8]
    law = jcc.Gaussian(mean, np.diag(np.r_[0.3 * mean[:-1], 0.08]) ** 2)
    found = jcc.HostingCapacity(net, buses, 0.1, 1.05, proportions=1).solve(law)
    assert found.total_mw == pytest.approx(by_bisection(net, buses, law, 1.05, 1500, 0.1), rel=0.02)
    assert found.binding_limit.kind == "v_max"


@pytest.mark.parametrize(
    ("make", "buses"), [(pn.case33bw, [17, 32]), (lambda: ieee37_three_phase(pv_mw=0), ["741"])]
)
def test_the_room_for_load_agrees_with_bisection(make, buses):
    net = make()
    mean = np.r_[0.3 * Grid(net).loads["p_mw"], 0.8]
    law = jcc.Gaussian(mean, np.diag(np.r_[0.3 * mean[:-1], 0.08]) ** 2)
    problem = jcc.HostingCapacity(net, buses, 0.1, 1.1, proportions=1, of="load")
    found, expected_mw = problem.solve(law), by_bisection(net, buses, law, 1.1, 1500, 0.1, 0.95, -1)
    assert found.total_mw == pytest.approx(expected_mw, rel=0.02)
    assert problem.entries[-1] == (0, "extra", "demand")
    built = found.to_net().load.iloc[len(net.load) :]
    assert built["p_mw"].sum() == pytest.approx(0.8 * found.total_mw)


@pytest.fixture(scope="module")
def net():
    return ieee37(pv_mw=0)


def test_each_alone_is_what_pandapower_holds_at_the_suns_quantile(net):
    problem = jcc.HostingCapacity(
        net, ["702", "741"], 0.1, uncertain_loads=(), max_loading_percent=60
    )
    alone, together = problem.solve_each(SUN), problem.solve(SUN)
    assert "loading at line" in alone.at["702", "limited_by"]
    assert alone.at["741", "limited_by"].startswith("v_max at 741")
    assert alone["capacity_mw"].max() * 0.99 < together.total_mw < alone["capacity_mw"].sum()
    built = together.to_net()
    built.sgen.loc[built.sgen.index[-2:], "p_mw"] = (
        np.array([alone["capacity_mw"]["702"], 0]) * 0.928
    )
    pp.runpp(built, numba=False)
    assert built.res_line["loading_percent"].max() == pytest.approx(60, rel=0.01)


def test_a_largest_size_and_a_grid_with_no_room_are_told_apart(net):
    small = jcc.HostingCapacity(net, "741", uncertain_loads=(), max_mw=0.1).solve(SUN)
    assert small.capacity_mw["741"] == pytest.approx(0.1) and small.binding_limit is None
    assert "0.1 MW" in str(small) and "cost" not in str(small) and "max_mw" in small._repr_html_()
    (bar,) = small.plot(Figure().add_subplot()).patches
    assert bar.get_height() == pytest.approx(0.1)
    full = jcc.HostingCapacity(net, ["741"], v_max=1.0, uncertain_loads=()).solve(SUN)
    assert full.status == "infeasible" and "no new PV at all" in str(full)


def test_on_a_four_wire_feeder_the_pv_connects_to_the_neutral():
    pytest.importorskip("opendssdirect")
    problem = jcc.HostingCapacity(from_opendss(FOUR_WIRE), "C.1", v_max=1.1, uncertain_loads=())
    found = problem.solve(jcc.Discrete([[1.0]]))
    assert found.to_net().sgen["to_phase"].iloc[-1] == 4
    assert found.vm_pu.max() == pytest.approx(1.1, abs=1e-3)


RURAL = """new circuit.rural basekv=11 pu=1.04 mvasc3=1000 mvasc1=1000
new line.trunk bus1=sourcebus bus2=hill r1=3 x1=2.5 r0=6 x0=8 c1=0 c0=0
new transformer.reg buses=[hill up] kvs=[11 11] kvas=[9000 9000] xhl=0.01 %loadloss=0.001
new regcontrol.reg transformer=reg winding=2 vreg=110 band=2 ptratio=60
new line.spur bus1=up bus2=town r1=5 x1=3 r0=8 x0=11 c1=0 c0=0
new load.town bus1=town kv=11 kw=1900 pf=0.9 vminpu=0.7 vmaxpu=1.3
set voltagebases=[11]
calcv
"""


def test_pv_that_cures_a_low_voltage_behind_a_regulator_is_found(tmp_path):
    (tmp_path / "rural.dss").write_text(RURAL)
    net = from_opendss(tmp_path / "rural.dss")
    problem = jcc.HostingCapacity(net, "town", v_min=0.95, uncertain_loads=())
    found = problem.solve(jcc.Discrete([[1.0]]))
    grid, sizes = Grid(add_pv(net, "town", 1.0)), np.linspace(0, 5, 501)
    vm_pu, _ = grid.flows(grid.voltages(), grid.locate("sgen"), np.outer(sizes, [1 / 3] * 3))
    safe = sizes[((vm_pu >= 0.95) & (vm_pu <= 1.05)).all(axis=1)]
    assert safe.min() > 0 and 0.95 * safe.max() < found.total_mw < safe.max() + 0.01
