"""DC flow, outage factors and the distributed slack, against pandapower."""

import copy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from scipy import sparse

from jcc_networks import from_matpower
from jcc_networks.transmission.ac import DistributedSlackFlow
from jcc_networks.transmission.dc import DCPowerFlow
from jcc_networks.transmission.grid import TransmissionGrid

ODD = from_matpower(Path(__file__).parents[1] / "data" / "odd_case.m")
FROM = {"line": "from", "trafo": "hv", "impedance": "from"}


def dc_flows(net, branches):
    pp.rundcpp(net, numba=False)
    columns = {name: (name, f"p_{end}_mw") for name, end in FROM.items()}
    columns["trafo3w_hv"] = "trafo3w", "p_hv_mw"
    known = [(columns[table], index) for table, index in branches if table in columns]
    kept = [table in columns for table, _ in branches]
    return np.array([net[f"res_{name}"][column][i] for (name, column), i in known]), kept


def multivoltage():
    """Switches, a three-winding transformer, impedances, wards and shifts of 150 degrees."""
    return pandapower.networks.example_multivoltage()


@pytest.mark.parametrize("make", [lambda: copy.deepcopy(ODD), multivoltage])
def test_dc_flows_are_those_of_rundcpp(make):
    grid = TransmissionGrid(net := make())
    expected, kept = dc_flows(net, grid.branches.index)
    found = DCPowerFlow(grid).flows(grid.device_map @ grid.p_mw)
    np.testing.assert_allclose(found[kept], expected, atol=1e-6)


def test_an_outage_is_the_flow_without_one_circuit():
    net = copy.deepcopy(ODD)
    net.line.loc[2, "parallel"] = 2
    flow = DCPowerFlow(grid := TransmissionGrid(net))
    before = flow.flows(grid.device_map @ grid.p_mw)
    factors = flow.outage_factors(np.arange(len(before)))
    for k, (table, index) in enumerate(grid.branches.index):
        after = copy.deepcopy(net)
        after[table].loc[index, "in_service"] = net[table].parallel[index] > 1
        after[table].loc[index, "parallel"] = 1
        expected = dc_flows(after, grid.branches.index)[0]
        np.testing.assert_allclose(before + factors[:, k] * before[k], expected, atol=1e-6)


def test_distribution_factors_are_the_changes_of_the_flows():
    flow = DCPowerFlow(grid := TransmissionGrid(ODD))
    changes = [flow.flows(unit) - flow.flows(0 * unit) for unit in np.eye(grid.size)]
    ptdf = flow.ptdf(sparse.eye_array(len(grid.branches), format="csr"))
    np.testing.assert_allclose(ptdf.T, changes, atol=1e-9)


def test_only_a_single_circuit_to_a_spur_islands_it():
    net = copy.deepcopy(ODD)
    for lines, parallel in ((1, 1), (2, 1), (1, 2)):
        spur = pp.create_bus(net, 138)
        for _ in range(lines):
            pp.create_line_from_parameters(net, 7, spur, 1, 1, 5, 0, 1, parallel=parallel)
    grid = TransmissionGrid(net)
    assert grid.branches.index[DCPowerFlow(grid).islanding].tolist() == [("line", 6)]


@pytest.fixture(scope="module")
def shared():
    net = copy.deepcopy(ODD)
    net.gen.loc[0, ["in_service", "slack", "p_mw"]] = True, True, 120.0
    net.ext_grid["in_service"], net.gen["slack_weight"] = False, [0.5, 0.3, 0.2]
    grid = TransmissionGrid(net)
    pp.runpp(net, distributed_slack=True, numba=False)
    buses = grid.buses.sort_values("node").index
    voltage = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    shares = pd.Series({10: 0.5, 20: 0.5}).reindex(buses, fill_value=0).to_numpy()
    flow = DistributedSlackFlow(grid, voltage[buses].to_numpy(), shares > 0, shares)
    return net, grid, flow, grid.device_map @ (grid.p_mw + 1j * grid.q_mvar)


def test_draws_agree_with_runpp_under_a_distributed_slack(shared):
    net, grid, flow, injected = shared
    net, extra = copy.deepcopy(net), np.array([30 + 5j, 600 + 150j, 5000])
    draws = injected[:, None] - np.outer(np.eye(grid.size)[grid.buses.node[35]], extra)
    found = flow.readings(draws)
    for n, power in enumerate(extra[:2]):  # the second is too far for the point's own Jacobian
        net.load.loc[1, ["p_mw", "q_mvar"]] = 150 + power.real, 30 + power.imag
        pp.runpp(net, distributed_slack=True, numba=False)
        vm_pu = found.vm_pu[grid.buses.node, n]
        np.testing.assert_allclose(vm_pu, net.res_bus.vm_pu[grid.buses.index], atol=1e-6)
        assert 0.3 * found.slack_mw[0, n] == pytest.approx(net.res_gen.p_mw[1] - 60, abs=1e-3)
        line = net.res_line.loc[1]
        assert found.to_mva[1, n] == pytest.approx(line.p_to_mw + 1j * line.q_to_mvar, abs=1e-3)
    assert np.isnan(found.slack_mw[0, 2]) and np.isnan(found.vm_pu[:, 2]).all()


def test_derivatives_are_the_changes_of_the_readings(shared):
    _, grid, flow, injected = shared
    directions = np.hstack([np.eye(grid.size), 1j * np.eye(grid.size)])
    above, below = (flow.readings(injected[:, None] + side * directions) for side in (0.5, -0.5))
    for slope, high, low in zip(flow.derivatives(directions), above, below, strict=True):
        np.testing.assert_allclose(slope, high - low, atol=1e-4)
