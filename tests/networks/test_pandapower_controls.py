"""Controllers and reactive limits of pandapower nets, against pandapower's own solutions."""

import copy
import inspect
import pickle
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandapower import control
from pandapower.control.controller import DERController as der

from benchmarks.owners_tools import pandapower_loop
from jcc_networks import (
    Grid,
    InverterControl,
    NotConverged,
    freeze_controls,
    from_pandapower,
    power_flow,
    set_inverter_control,
)

VOLT_VAR = der.QVCurve([0.93, 0.97, 1.02, 1.06], [0.4, 0, 0, -0.4])


def substation():
    return copy.deepcopy(_substation())


@cache
def _substation():
    """A tapped transformer, a line and two PV plants."""
    net = pp.create_empty_network(sn_mva=7)
    hv, mv, end = pp.create_bus(net, 110, index=5), *pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, hv, 1.02, s_sc_max_mva=900, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    pp.create_transformer(net, hv, mv, "25 MVA 110/20 kV", index=3)
    net.trafo["vkr_percent"] = 3.0
    pp.create_line(net, mv, end, 9, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, mv, 14, 8)
    pp.create_sgens(net, [mv, end], [4.0, 3.0], sn_mva=[30.0, 8.0])
    return net


DRAWS = np.array([[0.0, 0.5], [28.0, 7.9], [12.0, 5.0]])


def solved(net, draws=DRAWS):
    grid = Grid(net)
    return grid.solve_draws(grid.voltages(net.bus.index), grid.locate("sgen"), draws)


@pytest.mark.parametrize("tap_side", ["hv", "lv"])
def test_a_discrete_tap_changer_ends_where_pandapowers_does(tap_side):
    net = substation()
    net.trafo["tap_side"], net.trafo["tap_step_percent"] = tap_side, 0.7
    control.DiscreteTapControl(net, 3, 0.985, 0.997)
    result, (voltages, taps) = solved(net), pandapower_loop(net, DRAWS)
    assert_array_equal(result.positions, taps)
    assert taps[3].nunique() > 1
    assert_allclose(result.values, voltages, atol=1e-6)


def test_flows_and_losses_are_those_at_the_moved_tap():
    net = substation()
    control.ContinuousTapControl(net, 3, 1.03, tol=1e-6)
    grid = Grid(net)
    watched = [grid.loadings((), [3]), grid.losses(), grid.substation()]
    there = grid.at(grid.locate("sgen"), DRAWS[2])
    net = there.to_net()
    assert net.trafo.tap_pos[3] == 0
    pp.runpp(net, run_control=True, numba=False)
    assert there.positions["trafo 3"] == pytest.approx(net.trafo.tap_pos[3], abs=1e-4)
    lost = net.res_trafo.pl_mw.sum() + net.res_line.pl_mw.sum()
    expected = [net.res_trafo.loading_percent[3], lost, net.res_ext_grid.p_mw[0]]
    for values in (there.value(watched), grid.flows(watched, [0, 1], DRAWS[2:])[0][0]):
        assert_allclose([values[:2].max(), *values[2:]], expected, rtol=1e-5)


def test_a_three_winding_tap_and_a_switched_shunt():
    net = substation()
    mv, lv = pp.create_bus(net, 20), pp.create_bus(net, 10)
    pp.create_transformer3w(net, 5, mv, lv, "63/25/38 MVA 110/20/10 kV")
    pp.create_load(net, mv, 20, 9)
    control.DiscreteTapControl(net, 0, 0.99, 1.01, side="mv", element="trafo3w")
    pp.create_shunt(net, 7, -0.6, step=1, max_step=6)
    control.DiscreteShuntController(net, 0, 1.02, tol=0.01)
    result = solved(net)
    assert_allclose(result.values, pandapower_loop(net, DRAWS)[0], atol=1e-6)
    assert (result.positions != [0, 1]).any(axis=0).all()


@pytest.mark.parametrize(("level", "goes_back"), [(0, False), ([0, 2], True)])
def test_a_level_that_has_settled_does_not_act_again(level, goes_back):
    net = substation()
    net.trafo["vkr_percent"] = 0.3
    pp.create_shunt(net, 7, -1.0, step=0, max_step=9)
    control.DiscreteTapControl(net, 3, 0.985, 1.005, level=level)
    control.DiscreteShuntController(net, 0, 1.07, tol=0.008, level=1)
    found = power_flow(net)
    pp.runpp(net, run_control=True, numba=False)
    assert_allclose(found, net.res_bus.vm_pu, atol=1e-6)
    assert (found[6] < 1.005) == goes_back


@pytest.mark.parametrize(
    "settings",
    [
        {"q_model": der.QModelQVCurve(VOLT_VAR)},
        {"q_model": der.QModelCosphiPQ(-0.9), "saturate_sn_mva": [30, 8], "q_prio": False},
        {"q_model": der.QModelCosphiP(-0.9)},
        {"q_model": der.QModelConstQ(-0.3), "saturate_sn_mva": [30, 8]},
        {"q_model": der.QModelCosphiPCurve(der.CosphiPCurve([0, 0.5, 1], [1, 1, -0.9]))},
    ],
    ids=["volt-var", "power factor", "in proportion", "saturated", "cos phi of P"],
)
def test_der_controllers_match_pandapower(settings):
    net = substation()
    der.DERController(net, [0, 1], damping_coef=1.2, max_q_error=1e-4, **settings)
    voltages, _ = pandapower_loop(net, DRAWS[1:2])
    assert_allclose(solved(net, DRAWS[1:2]).values, voltages, atol=2e-5)


@pytest.mark.filterwarnings("ignore:The controls hunt")
def test_controls_that_hunt_are_counted_apart():
    net = substation()
    control.DiscreteTapControl(net, 3, 0.975, 0.983)  # half of a step
    result = solved(net, np.linspace([0, 0], [28, 8], 20))
    assert 0 < result.hunting.sum() < 20
    assert_array_equal(result.hunting, ~result.converged)
    assert np.isnan(result.values[result.hunting]).all()
    first = np.array([28, 8]) * np.flatnonzero(result.hunting)[0] / 19
    with pytest.raises(NotConverged, match=r"hunt.*trafo 3"):
        Grid(net).at([0, 1], first)
    with pytest.raises(control.ControllerNotConverged):
        pandapower_loop(net, [first], rounds=8)


def test_a_tap_ends_by_where_it_starts_and_can_be_frozen():
    net = substation()
    control.DiscreteTapControl(net, 3, 0.94, 1.04)  # wide enough to hold several taps
    grid = pickle.loads(pickle.dumps(Grid(net)))
    low = grid.starting_from({"trafo 3": 8})
    assert 0 == grid.positions["trafo 3"] < low.positions["trafo 3"] < 8
    assert low.at([0], 0.0).start_positions["trafo 3"] == low.to_net().trafo.tap_pos[3] == 8
    assert "starting from their present positions" in grid.control_notes[0]
    frozen = Grid(pp.from_json_string(pp.to_json(freeze_controls(low.to_net()))))
    assert frozen.positions["trafo 3"] == 8
    assert "frozen" in frozen.control_notes[0] and not frozen.has_controls
    with pytest.raises(ValueError, match="no control 'trafo 4'"):
        grid.starting_from({"trafo 4": 0})
    with pytest.raises(ValueError, match="from -9 to 9"):
        grid.starting_from({"trafo 3": 10})


def test_generators_stop_at_their_reactive_limits():
    net = pn.case14()
    grid = Grid(net, enforce_q_lims=True)
    loads, factors = grid.locate("load"), np.array([[0.3], [1.0], [1.35]])
    draws = factors * grid.p_mw[loads], factors * grid.q_mvar[loads]
    values, _ = grid.flows(grid.voltages(net.bus.index), loads, *draws)
    for found, factor in zip(values, factors[:, 0], strict=True):
        net.load["scaling"] = factor
        pp.runpp(net, enforce_q_lims=True, numba=False)
        assert_allclose(found, net.res_bus.vm_pu, atol=1e-6)
    heavy, step = grid.at(loads, draws[0][2], draws[1][2]), 1e-3
    assert len(heavy.equations.regulated) < len(grid.equations.regulated)
    gen, voltages = grid.locate("gen", 0), grid.voltages()
    moved = heavy.at(gen, heavy.p_mw[gen] + step)
    slope = (moved.value(voltages) - heavy.value(voltages)) / step
    assert_allclose(heavy.sensitivity(voltages, gen)[:, 0], slope, atol=1e-7)
    assert moved.to_net().gen.p_mw[0] == pytest.approx(net.gen.p_mw[0] + step)


def test_the_source_voltage_varies_by_draw():
    net = substation()
    control.DiscreteTapControl(net, 3, 0.985, 1.005)
    grid = Grid(net)
    values, _ = grid.flows(grid.voltages(net.bus.index), [], None, source_scaling=[0.94, 1.05])
    net = grid.at([], source_scaling=1.05).to_net()
    pp.runpp(net, run_control=True, numba=False)
    assert_allclose(values[1], net.res_bus.vm_pu, atol=1e-6)
    assert values[0, 0] == pytest.approx(1.02 * 0.94)


def test_a_curve_takes_the_place_of_a_controller_and_keeps_the_sgens_limits():
    net = substation()
    der.DERController(net, [1], q_model=der.QModelConstQ(0.3))
    net.sgen["min_q_mvar"] = [np.nan, -0.2]
    net = set_inverter_control(net, InverterControl(power_factor=-0.8), [1])
    grid = Grid(pp.from_json_string(pp.to_json(net)))
    assert_allclose(grid.delivered_q_mvar[:2], [0, -0.2])
    assert grid.sgens.local_q.tolist() == [False, True]


def test_controllers_that_are_not_modelled_are_refused_by_name():
    net = substation()
    der.DERController(net, [0], pqv_area=der.PQAreaSTATCOM(-0.1, 0.1))
    for _ in range(2):
        control.DiscreteTapControl(net, 3, 0.98, 1.02)
    with pytest.raises(ValueError, match=r"(?s)controller 0.*PQAreaSTATCOM.*1 and 2 both control"):
        Grid(net)


def unbalanced():
    net = substation()
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 0.9, 0.5, 200.0
    columns = ["vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"]
    net.trafo[columns], net.trafo["vector_group"] = [12.0, 3.0, 100.0, 0.0, 0.9], "Dyn"
    pp.create_switch(net, 7, fused := pp.create_bus(net, 20), "b")
    pp.create_asymmetric_load(net, fused, p_a_mw=1.5, q_b_mvar=0.4)
    pp.create_asymmetric_sgen(net, 6, p_c_mw=0.8, type="delta")
    pp.create_bus(net, 20, in_service=False)
    return net


def test_asymmetric_loads_are_warned_of_and_solved_in_three_phases():
    net = unbalanced()
    with pytest.warns(UserWarning, match="averaged.*from_pandapower"):
        assert len(Grid(net).unused_notes) == 2
    feeder = from_pandapower(net)
    pp.runpp_3ph(net, numba=False)
    found = power_flow(feeder)[[f"{bus}.{phase}" for bus in net.bus.index for phase in (1, 2, 3)]]
    expected = net.res_bus_3ph.filter(like="vm_").to_numpy()
    assert np.nanmax(np.ptp(expected, axis=1)) > 0.03
    assert_allclose(found, expected.ravel(), atol=2e-6)
    grid = Grid(feeder)
    loading = grid.value(grid.loadings("0", ())).max()
    assert loading == pytest.approx(net.res_line_3ph.loading_percent[0], rel=1e-4)


def test_missing_zero_sequence_data_is_named():
    with pytest.raises(ValueError, match=r"(?s)line 0.*r0_ohm_per_km.*trafo 3.*vk0_percent"):
        from_pandapower(substation())


def test_the_private_names_of_pandapower_are_as_expected():
    """If this fails, pandapower has changed: mend readers/pandapower_internals.py."""
    from jcc_networks.readers import pandapower_internals as internals

    for name, first in {
        "_calc_trafo_parameter": ["net", "ppc"],
        "_calc_trafo3w_parameter": ["net", "ppc"],
        "_add_ext_grid_sc_impedance": ["net", "ppc"],
        "_pd2ppc_recycle": ["net", "sequence", "recycle"],
        "_pd2ppc": ["net"],
        "_add_ppc_options": ["net", "calculate_voltage_angles", "trafo_model"],
    }.items():
        assert list(inspect.signature(getattr(internals, name)).parameters)[: len(first)] == first
    pp.runpp(net := substation(), numba=False)
    needed = {"V", "Ybus", "Yf", "Yt", "baseMVA", "branch", "branch_is", "bus", "gen", "pv", "ref"}
    assert needed | {"ref_gens"} <= set(net._ppc["internal"])
    assert {"bus", "branch"} <= set(net._pd2ppc_lookups)
    assert "trafo_loading" in net._options
