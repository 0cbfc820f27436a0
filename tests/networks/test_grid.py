import copy
import logging
import pickle
import tracemalloc

import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jcc_networks import Grid, NotConverged, ieee37, ieee37_three_phase, power_flow
from tests.networks.nets import BUILDERS, every_feature, loading_errors, runpp, shared

every_net = pytest.mark.parametrize("name", BUILDERS)


def varied(grid, draws, spread=0.2):
    devices = np.arange(len(grid.p_mw))
    noise = 1 + spread * np.random.default_rng(0).uniform(-1, 1, (2, draws, len(devices)))
    return devices, grid.p_mw * noise[0], grid.q_mvar * noise[1]


@every_net
def test_batched_flow_matches_runpp(name):
    _, grid = shared(name)
    devices, p, q = varied(grid, 40)
    voltages, loadings = grid.voltages(), grid.loadings()
    values, converged = grid.flows([voltages, loadings], devices, p, q)
    assert converged.all()
    for draw in (0, 39):
        moved = grid.at(devices, p[draw], q[draw])
        net = runpp(moved.to_net())
        expected = net.res_bus.vm_pu[voltages.labels]
        assert_allclose(values[draw, : len(voltages)], expected, atol=1e-8, rtol=0)
        assert_allclose(moved.value(voltages), expected, atol=1e-8, rtol=0)
        errors = loading_errors(net, loadings.labels, values[draw, len(voltages) :])
        assert np.abs(errors).max() < 1e-4


@every_net
@pytest.mark.parametrize("to", ["p", "q"])
def test_sensitivities_match_differences_of_runpp(name, to):
    _, grid = shared(name)
    devices, voltages = np.arange(len(grid.p_mw)), grid.voltages()
    step = 1e-3 * np.abs(grid.p_mw) * np.random.default_rng(1).uniform(0, 1, len(devices)) + 1e-6
    key = {"p": "p_mw", "q": "q_mvar"}[to]
    up, down = (
        runpp(grid.at(devices, **{key: getattr(grid, key) + sign * step}).to_net()).res_bus.vm_pu
        for sign in (1, -1)
    )
    expected = (up - down)[voltages.labels] / 2
    found = grid.sensitivity(voltages, devices, to) @ step
    assert np.abs(found - expected).max() < 1e-4 * np.abs(expected).max()


@pytest.mark.parametrize("build", [every_feature, ieee37_three_phase])
@pytest.mark.parametrize("to", ["p", "q"])
def test_sensitivities_of_every_quantity_to_every_device(build, to):
    grid = Grid(build())
    loadings = grid.loadings()
    phasors = [grid.voltages(), loadings[grid.value(loadings) > 0.5]]
    phasors += [grid.line_to_line()] if grid.three_phase else []
    totals = [grid.substation(), grid.losses()]
    devices, key, step = np.arange(len(grid.p_mw)), {"p": "p_mw", "q": "q_mvar"}[to], 1e-5
    found = grid.sensitivity(phasors + totals, devices, to)
    found_complex = grid.phasor_sensitivity(phasors, devices, to)
    assert_allclose(grid.sensitivity(totals, devices, to), found[-2:], atol=1e-9)  # the adjoint
    for device in devices:
        up, down = (grid.at(device, **{key: getattr(grid, key)[device] + s}) for s in (step, -step))
        change = (up.value(phasors + totals) - down.value(phasors + totals)) / (2 * step)
        assert_allclose(found[:, device], change, rtol=1e-4, atol=1e-5)
        change = (up.phasor(phasors) - down.phasor(phasors)) / (2 * step)
        assert_allclose(found_complex[:, device], change, rtol=1e-4, atol=1e-5)


def test_substation_losses_and_branch_powers_match_runpp():
    net = every_feature()
    net.load[net.load.columns[net.load.columns.str.startswith("const_")]] = 0.0
    grid, net = Grid(net), runpp(net)
    supplied = net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw[net.gen.slack].sum()
    injected = net.res_gen.p_mw[~net.gen.slack].sum() + net.res_sgen.p_mw.sum()
    tables = ["load", "storage", "motor", "ward", "xward", "asymmetric_load"]
    consumed = sum(net[f"res_{table}"].p_mw.sum() for table in tables)
    found = grid.value([grid.substation(), grid.losses()])
    assert_allclose(found, [supplied, supplied + injected - consumed], atol=1e-7)
    labels, voltage, current = grid.branch_ends()
    expected = [net[f"res_{table}"][f"p_{end}_mw"][element] for table, element, end in labels]
    power = (voltage @ grid.voltage) * np.conj(current @ grid.voltage)
    assert_allclose(power.real, expected, atol=1e-7)


@pytest.mark.parametrize("build", [every_feature, ieee37_three_phase])
def test_the_published_equations_hold_at_the_solution(build):
    grid = Grid(build())
    eq, (cp, ep, cq, eq_) = grid.equations, grid.voltage_dependence()
    u = eq.incidence @ grid.voltage
    nominal = eq.fixed_power + eq.device_map @ (grid.p_mw + 1j * grid.q_mvar)
    nominal[eq.regulated] += 1j * grid.regulated_q_mvar
    m = np.abs(u)[:, None]
    power = nominal.real * (cp * m**ep).sum(1) + 1j * nominal.imag * (cq * m**eq_).sum(1)
    mismatch = eq.admittance @ grid.voltage - eq.incidence.T @ np.conj(power / u)
    assert np.abs(np.delete(mismatch, eq.slack)).max() < 1e-9
    assert_allclose(np.abs(u[eq.regulated]), eq.regulated_vm_pu)


def test_tables_tell_what_is_energised():
    net, grid = shared("every_feature")
    assert set(net.bus.index) - set(grid.nodes.index) == {50, 51, 60}
    assert set(grid.nodes.index[grid.nodes.slack]) == {3, 5, 70}
    assert grid.nodes.position[12] == grid.nodes.position[13]
    assert grid.nodes.max_vm_pu[13] == 1.04
    assert_allclose(grid.sgens.p_mw, runpp(net).res_sgen.p_mw, rtol=0.05)
    assert list(grid.sgens.bus[~grid.sgens.in_service]) == [50, 60, 17]
    assert list(grid.storages.loc[0, ["p_mw", "max_e_mwh", "soc_percent"]]) == [0.1, 1.0, 40]
    assert power_flow(net).isna().equals(runpp(net).res_bus.vm_pu.isna())
    buses, edges = grid.topology()
    assert list(buses.index) == list(grid.nodes.index)
    assert {(12, 13), (10, 12), (5, 30), (20, 22)} <= set(edges)
    assert not {(12, 17), (10, 20), (17, 50), (17, 60)} & set(edges)


def test_the_callers_net_is_neither_changed_nor_read_again(caplog):
    net = every_feature()
    pp.create_dcline(net, 10, 22, 0.3, 1.0, 0.01, 1.04, 1.0)
    net = runpp(net)
    net.sgen.p_mw *= 2  # the stored results are stale now
    before = copy.deepcopy(net)
    with caplog.at_level(logging.INFO):
        grid = Grid(net)
    assert not caplog.records
    assert pp.toolbox.nets_equal(net, before)
    net.load.p_mw *= 3
    expected = runpp(before).res_bus.vm_pu[grid.voltages().labels]
    assert_allclose(grid.value(grid.voltages()), expected, atol=1e-8)
    assert grid.to_net().load.equals(before.load)
    assert grid.to_net().res_bus.empty


@pytest.mark.parametrize("build", [every_feature, ieee37_three_phase])
def test_pickles_and_does_not_depend_on_its_history(build):
    grid = Grid(build())
    devices, p, _ = varied(grid, 2)
    voltages = grid.voltages()
    direct = grid.at(devices, p[1]).value(voltages)
    restored, voltages = pickle.loads(pickle.dumps((grid.at(devices, p[0]), voltages)))
    assert_array_equal(restored.at(devices, p[1]).value(voltages), direct)


def test_far_draws_are_solved_and_hopeless_ones_are_marked():
    _, grid = shared("ieee37")
    voltages, pv = grid.voltages(), grid.locate("sgen", "PV 741")
    p = np.full((1200, 1), 0.19)
    p[[3, 700, 900], 0] = -500.0, -7.0, 30.0
    values, converged = grid.flows(voltages, pv, p)
    assert list(np.flatnonzero(~converged)) == [3]
    assert np.isnan(values[3]).all()
    for draw in (0, 700, 900):
        expected = runpp(grid.at(pv, p[draw]).to_net()).res_bus.vm_pu[voltages.labels]
        assert_allclose(values[draw], expected, atol=1e-7)
    with pytest.raises(NotConverged):
        grid.at(pv, -500.0)


def test_a_large_net_is_solved_sparsely_in_bounded_memory():
    count, rng = 1500, np.random.default_rng(0)
    net = pp.create_empty_network()
    pp.create_buses(net, count, 20.0)
    pp.create_ext_grid(net, 0)
    ends = np.arange(1, count)
    pp.create_lines(net, rng.integers(0, ends), ends, 0.5, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, ends, 0.004, 0.001)
    pp.create_sgens(net, ends[::15], 0.1)
    grid = Grid(net)
    voltages, pv = grid.voltages(range(1, 40)), grid.locate("sgen")
    p = rng.uniform(0.05, 0.15, (3000, len(pv)))
    tracemalloc.start()
    values, converged = grid.flows(voltages, pv, p)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert converged.all()
    assert peak < 150e6  # the states of all draws, with the work arrays, would take 700 MB
    expected = runpp(grid.at(pv, p[-1]).to_net()).res_bus.vm_pu[voltages.labels]
    assert_allclose(values[-1], expected, atol=1e-8)
    at_once = grid.sensitivity(voltages, pv)
    assert_allclose(at_once[:, :3], grid.sensitivity(voltages, pv[:3]), atol=1e-12)


def test_nothing_to_watch_or_vary_is_ordinary():
    net = ieee37()
    net.sgen, net.load = net.sgen.iloc[:0], net.load.iloc[:0]
    grid = Grid(net)
    voltages, none = grid.voltages(), grid.locate("sgen")
    values, converged = grid.flows([voltages, grid.voltages([])], none, np.zeros((3, 0)))
    assert_allclose(values, 1.03)
    assert converged.all()
    assert grid.sensitivity(voltages, none).shape == (35, 0)
    assert len(grid.loadings(lines=())) == 0
    assert grid.flows(voltages, none, np.zeros((0, 0)))[0].shape == (0, 35)


def test_all_faults_of_a_net_are_listed_at_once():
    net = every_feature()
    pp.create_svc(net, 17, 1, -10, 1.0, 90, index=6)
    pp.control.ConstControl(net, "load", "p_mw", 7)
    pp.set_user_pf_options(net, enforce_p_lims=True, distributed_slack=True)
    net.load.loc[7, "p_mw"] = np.nan
    net.sgen.loc[4, "bus"] = 999
    net.line.loc[102, "length_km"] = 0.0
    with pytest.raises(ValueError) as error:
        Grid(net)
    for cause in ["svc 6", "controller 0", "enforce_p_lims", "distributed_slack"]:
        assert cause in str(error.value)
    for cause in ["load 7: p_mw", "sgen 4: bus", "line 102: no impedance"]:
        assert cause in str(error.value)


def test_options_of_the_net_count():
    net = every_feature()
    pp.set_user_pf_options(net, trafo_model="pi", voltage_depend_loads=False, trafo_loading="power")
    assert_allclose(power_flow(net), runpp(net).res_bus.vm_pu, atol=1e-8)
    with pytest.raises(ValueError, match="trafo_loading"):
        Grid(net).loadings()


def test_nets_without_a_solution():
    with pytest.raises(NotConverged, match="MW"):
        Grid(ieee37(load_scaling=1000))
    with pytest.raises(ValueError, match="no slack"):
        Grid(pp.create_empty_network())
    with pytest.raises(TypeError, match="from_json"):
        Grid("net.json")
    net = ieee37()
    net.line.loc[0, "in_service"] = False
    with pytest.raises(ValueError, match="no bus is energised"):
        Grid(net)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g: g.voltages("b17"), "Unknown bus: 'b17'.*'B17'"),
        (lambda g: g.voltages([17, 51]), "51 is out of service or not connected"),
        (lambda g: g.voltages([True, False]), "not by a mask"),
        (lambda g: g.line_to_line(), "three-phase"),
        (lambda g: g.loadings(lines=[110]), "line 110 has no loading"),
        (lambda g: g.locate("line"), "table must be"),
        (lambda g: g.locate("sgen", [2]), "Unknown sgen: 2"),
        (lambda g: g.at([0, 0], [1, 2]), "each device once"),
        (lambda g: g.at([-1], [1]), "positions below"),
        (lambda g: g.at([0], [np.nan]), "p_mw must be finite"),
        (lambda g: g.flows(g.losses(), [0, 1], [1.0, 2.0]), r"shape \(draws, 2\)"),
        (lambda g: g.flows(g.losses(), [0], None), "Give p_mw"),
        (lambda g: g.sensitivity(g.losses(), [0], "s"), "'p' or 'q'"),
        (lambda g: g.phasor(g.losses()), "have phasors"),
        (lambda g: g.value("vm_pu"), "Grid.voltages"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(shared("every_feature")[1])


def test_a_solution_that_differs_from_runpps_is_refused():
    net = ieee37(load_scaling=2.0)
    pp.set_user_pf_options(net, tolerance_mva=0.1)
    with pytest.raises(ValueError, match="differ from those of runpp"):
        Grid(net)


@pytest.mark.parametrize("value", ["50", None, np.inf, 0])
def test_a_frequency_that_is_no_positive_number_is_named(value):
    net = pp.create_empty_network()
    net["f_hz"] = value
    with pytest.raises(ValueError, match=r"net\.f_hz must be a positive number"):
        Grid(net)
