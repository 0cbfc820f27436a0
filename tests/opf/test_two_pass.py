"""The rough first pass never changes which draws are violated."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import jcc_networks
import jcc_pyomo as jcc
from jcc_networks import flows
from jcc_networks.load_flow import chord
from jcc_pyomo import opf
from jcc_pyomo.opf.physics.feeder import two_pass


def stressed(limits):
    net = pandapower.networks.case33bw()
    net.line["max_i_ka"] = 0.12
    for bus in (13, 17, 32):
        pp.create_sgen(net, bus, 2.0, sn_mva=4)
    problem = opf.OptimalPowerFlow(
        net, [limits, opf.Curtailment(), opf.CurtailmentCost()], epsilon=0.1, physics="successive"
    )
    law = jcc.Gaussian([2.0] * 3, 0.5**2 * np.eye(3))
    return problem.solve(law, "deterministic"), law.sample(5000, np.random.default_rng(1))


@pytest.mark.parametrize("limits", [opf.VoltageLimits(v_max=1.05), opf.LoadingLimits(100)])
@pytest.mark.parametrize("rough_pu", [flows._ROUGH_PU, 1.0])
def test_the_same_draws_are_violated_as_in_full_precision(limits, rough_pu, monkeypatch):
    """With a tolerance of 1 pu the first pass is the linear model, and must be found out."""
    dispatch, draws = stressed(limits)
    full = dispatch.excess(draws, "ac")
    monkeypatch.setattr(flows, "_ROUGH_PU", rough_pu)
    found = two_pass.excess_beyond(dispatch._policy, draws, "ac", np.zeros(full.shape[1]))
    assert (found.dtype == np.float32) == (rough_pu < 1)
    assert 20 < (full > 0).any(axis=1).sum() < 4900
    np.testing.assert_array_equal((found > 0).any(axis=1), (full > 0).any(axis=1))


@pytest.mark.parametrize("build", [jcc_networks.ieee37_three_phase, pp.networks.mv_oberrhein])
def test_a_rough_flow_is_within_its_tolerance(build):
    grid = jcc_networks.Grid(build())
    devices, quantities = grid.locate("sgen"), [grid.voltages(), grid.loadings(), grid.losses()]
    p_mw = np.random.default_rng(0).uniform(0, 0.1, (400, len(devices)))
    rough, full = (grid.solve_draws(quantities, devices, p_mw, rough=r) for r in (True, False))
    error, voltages = np.abs(rough.values - full.values), len(quantities[0])
    assert rough.converged.all() and 0 < error[:, :voltages].max() < 1e-4
    assert error[:, voltages:].max() < 0.15  # percent of a rating


def test_single_precision_is_not_used_where_a_bus_has_no_ground(reference_data):
    feeder = jcc_networks.from_opendss(reference_data / "feeders/37Bus/ieee37.dss", controls=False)
    grid = jcc_networks.Grid(feeder)
    devices, voltages = grid.locate("load"), grid.voltages()
    p_mw = grid.p_mw[devices] * np.random.default_rng(0).uniform(0.8, 1.2, (50, len(devices)))
    rough, full = (grid.solve_draws(voltages, devices, p_mw, rough=r) for r in (True, False))
    assert 0 < np.abs(rough.values - full.values).max() < 1e-4


def test_the_sparse_sweeps_give_the_dense_solution(monkeypatch):
    found = []
    for limit in (10_000, 0):
        monkeypatch.setattr(chord, "_DENSE_PORT_VALUES", limit)
        grid = jcc_networks.Grid(pp.networks.mv_oberrhein())
        devices = grid.locate("sgen")
        p_mw = np.random.default_rng(0).uniform(0, 0.1, (200, len(devices)))
        for rough in (False, True):
            found.append(grid.solve_draws(grid.voltages(), devices, p_mw, rough=rough).values)
    np.testing.assert_allclose(found[2], found[0], atol=1e-9)
    np.testing.assert_allclose(found[3], found[1], atol=1e-6)
