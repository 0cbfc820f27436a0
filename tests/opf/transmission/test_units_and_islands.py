"""Controllable loads and storage, dc lines and islands, against closed forms and pandapower."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from scipy import stats

import jcc_pyomo as jcc
from jcc_networks import from_matpower
from jcc_pyomo import opf
from tests.opf.transmission.grids import WIND, assert_rate, two_buses

Z = stats.norm.isf(0.05)
CERTAIN = jcc.Gaussian([50], [[0]])


def test_controllable_loads_and_storage_cost_what_they_do_in_rundcopp():
    net = pandapower.networks.case9()
    pp.create_sgen(net, 6, p_mw=50, controllable=False)
    limits = {"controllable": True, "min_q_mvar": 0, "max_q_mvar": 0}
    load = pp.create_load(net, 4, 10, min_p_mw=5, max_p_mw=200, **limits)
    pp.create_storage(net, 8, 0, max_e_mwh=99, min_p_mw=-30, max_p_mw=20, **limits)
    pp.create_poly_cost(net, load, "load", cp1_eur_per_mw=-30, cp2_eur_per_mw2=-0.05)
    pp.create_poly_cost(net, 0, "storage", cp1_eur_per_mw=-8)
    dispatch = opf.GeneratorDispatch(net).solve(CERTAIN, "deterministic")
    pp.rundcopp(net)
    assert 6 < net.res_load.p_mw[load] < 199
    assert dispatch.cost == pytest.approx(net.res_cost, rel=1e-6)
    assert dispatch.generation.p_mw["load", load] == pytest.approx(-net.res_load.p_mw[load], 1e-4)
    assert "energy of storage 0 is not limited" in dispatch.message
    with pytest.warns(UserWarning, match="loads and storages take"):
        pp.rundcpp(solved := dispatch.to_net(), numba=False)
    np.testing.assert_allclose(solved.res_line.p_from_mw, net.res_line.p_from_mw, atol=1e-2)


def test_a_storage_that_takes_the_error_keeps_energy_for_it():
    net = two_buses()
    limits = {"min_p_mw": -200, "max_p_mw": 200, "controllable": True}
    pp.create_storage(net, 1, 0, max_e_mwh=400, min_e_mwh=20, soc_percent=20, **limits)
    problem = opf.GeneratorDispatch(net, participation={("storage", 0): 1}, steps=2, step_hours=0.5)
    dispatch = problem.solve(jcc.Gaussian([50, 50], 100 * np.eye(2)))
    given = 0.5 * dispatch.generation.p_mw[:, "storage", 0].to_numpy()
    errors = np.random.default_rng(0).normal(0, 10, (20_000, 2))
    assert given.sum() == pytest.approx(60 - 0.5 * 10 * np.sqrt(2) * Z, abs=0.1)
    assert_rate((np.cumsum(given - 0.5 * errors, axis=1) > 60).any(axis=1), 0.05)


def test_what_is_not_scheduled_is_named():
    net = two_buses()
    net.load["controllable"] = True
    pp.create_poly_cost(net, 0, "sgen", cp1_eur_per_mw=3)
    pp.create_load(net, pp.create_bus(net, 20, index=7), 90)
    message = opf.GeneratorDispatch(net).solve(WIND).message
    assert "The cost of sgen 0 is left out" in message
    assert "load 0 keeps its power" in message
    assert "90 MW of demand" in message and "load 1 at bus 7" in message


def matpower(tmp_path, demand, second_unit, more):
    (tmp_path / "two.m").write_text(f"""function mpc = two
        mpc.baseMVA = 100;
        mpc.bus = [1 3 {demand} 0 0 0 1 1 0 110 1 1.05 0.95; 2 2 0 0 0 0 1 1 0 110 1 1.05 0.95];
        mpc.gen = [1 0 0 300 -300 1 100 1 300 0; {second_unit}];
        {more}""")
    return from_matpower(tmp_path / "two.m")


def test_a_dispatchable_load_keeps_its_power_factor_in_every_draw(tmp_path):
    more = """mpc.branch = [1 2 0.03 0.25 0 0 0 0 0 0 1];
        mpc.gencost = [2 0 0 2 20 0; 2 0 0 2 100 0];"""
    net = matpower(tmp_path, 30, "2 -100 -50 0 -50 1 100 1 0 -100", more)
    settings = {"uncertain_loads": None, "physics": "successive", "participation": [0, 1]}
    dispatch = opf.GeneratorDispatch(net, **settings).solve(
        jcc.Gaussian([30], [[4]]), precision=0.1
    )
    load = dispatch.generation.iloc[1]
    assert dispatch.ok and load.q_mvar == pytest.approx(load.p_mw / 2)

    def voltage(demand):
        """With the load raised until the ext_grid is back at its schedule."""
        net.ext_grid["vm_pu"], net.load["p_mw"] = dispatch.vm_pu[1], demand
        for _ in range(4):
            pp.runpp(net, numba=False)
            net.sgen["p_mw"] += net.res_ext_grid.p_mw[0] - dispatch.generation.p_mw.iloc[0]
            net.sgen["q_mvar"] = net.sgen.p_mw / 2
        return net.res_bus.vm_pu[2]

    assert voltage(30 - 2 * stats.norm.isf(0.04)) < 0.95 + 3e-4
    assert voltage(30 - 2 * Z) > 0.95


def dc_link(tmp_path, costs):
    more = f"""mpc.branch = [1 2 0.01 0.1 0 20 0 0 0 0 1];
        mpc.gencost = [2 0 0 2 {costs[0]} 0; 2 0 0 2 {costs[1]} 0];
        mpc.dcline = [1 2 1 -5 0 0 0 1 1 -100 100 -10 10 -10 10 2 0.04];"""
    with pytest.warns(UserWarning, match="dcline 1: .* losses"):
        net = matpower(tmp_path, 150, "2 0 0 100 -100 1 100 1 300 0", more)
    pp.create_load(net, 2, 130)
    return opf.GeneratorDispatch(net, uncertain_loads=[0])


@pytest.mark.parametrize(
    ("costs", "drawn"), [((50, 10), [-100, 102 / 0.96]), ((10, 50), [100, -94])]
)
def test_a_dc_line_loses_power_in_either_direction(tmp_path, costs, drawn):
    dispatch = dc_link(tmp_path, costs).solve(jcc.Gaussian([150], [[1]]))
    np.testing.assert_allclose(dispatch.dc_lines.loc[0], drawn, atol=1e-3)
    assert dispatch.status == "optimal" and "integers" not in dispatch.message
    pp.rundcpp(net := dispatch.to_net(), numba=False)
    assert net.res_ext_grid.p_mw[0] == pytest.approx(dispatch.generation.p_mw.iloc[0], abs=1e-3)


def test_a_dc_line_burns_no_power_at_a_negative_price(tmp_path):
    problem = dc_link(tmp_path, (-10, -10))
    for _ in range(2):
        dispatch = problem.solve(jcc.Gaussian([150], [[1]]))
        received, sent = np.sort(dispatch.dc_lines.loc[0])
        assert -received == pytest.approx(0.96 * sent - 2, abs=1e-3)
        assert dispatch.ok and dispatch.message.count("needs integers") == 1


def two_islands():
    """The second is the first with twice the prices; wind and all."""
    other = two_buses()
    other.poly_cost["cp1_eur_per_mw"] *= 2
    return pp.toolbox.merge_nets(two_buses(), other, validate=False, net2_reindex_log_level=None)


def test_each_island_balances_its_own_error():
    factors = {("ext_grid", 0): 0.6, ("gen", 0): 0.4, ("ext_grid", 1): 0.2, ("gen", 1): 0.8}
    problem = opf.GeneratorDispatch(two_islands(), participation=factors)
    dispatch = problem.solve(jcc.Gaussian([50, 70], np.diag([10**2, 20**2])))
    flows, std = dispatch.flows.p_mw.to_numpy(), np.array([0.6 * 10, 0.2 * 20])
    risk = 1 - stats.norm.cdf((100 - flows) / std).prod()
    assert (
        dispatch.risk["limits"].estimate == pytest.approx(risk, abs=5e-4) and 0.048 < risk <= 0.05
    )
    np.testing.assert_allclose(dispatch.generation.p_mw.groupby("element").sum(), [200, 180])
    np.testing.assert_allclose(dispatch.reserves.up_mw.groupby("element").sum(), [10 * Z, 20 * Z])
    np.testing.assert_allclose(dispatch.prices, [10, 30, 20, 60], atol=1e-3)
    with pytest.raises(ValueError, match="in each island, got 0 for ext_grid 1, gen 1"):
        opf.GeneratorDispatch(two_islands(), participation={("gen", 0): 1})


@pytest.mark.parametrize("physics", ["dc", "successive"])
def test_a_dc_line_trades_between_islands_of_which_one_is_certain(physics):
    net = two_islands()
    pp.create_dcline(net, 1, 3, 10, 2, 0, 1, 1, max_p_mw=40)
    problem = opf.GeneratorDispatch(net, uncertain=[0], physics=physics)
    dispatch = problem.solve(WIND, precision=0.1)
    assert dispatch.ok
    np.testing.assert_allclose(dispatch.dc_lines.loc[0], [40, -39.2], atol=1e-3)
    np.testing.assert_allclose(dispatch.participation.groupby("element").sum(), 1)
    (pp.rundcpp if physics == "dc" else pp.runpp)(solved := dispatch.to_net(), numba=False)
    np.testing.assert_allclose(solved.res_line.p_from_mw, dispatch.flows.p_mw, atol=1e-3)
