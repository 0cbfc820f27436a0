"""Every use within the envelopes is safe, with probability 1 - epsilon."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jcc_pyomo as jcc
from benchmarks.controlled_feeders import FOUR_WIRE
from benchmarks.random_envelopes import Trial
from jcc_networks import Grid, InverterControl, from_opendss, set_inverter_control
from jcc_networks.load_flow.voltage_laws import CONSTANT_POWER
from tests.opf.cases import regulated_transformer

EPSILON = 0.05
BAND = {"epsilon": EPSILON, "v_max": 1.06, "v_min": 0.94}
OTHERS = jcc.Gaussian([0.004, 0.006], np.diag([0.002, 0.003]) ** 2)


@pytest.fixture(scope="module")
def street():
    """Three customers along a cable, at loads 0, 2 and 4, and two other loads between them."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 6, 0.4)
    pp.create_ext_grid(net, buses[0], vm_pu=1.01)
    for number, (near, far) in enumerate(itertools.pairwise(buses)):
        pp.create_line_from_parameters(net, near, far, 0.15, 0.6, 0.08, 0, max_i_ka=0.2)
        pp.create_load(net, far, 0.005, 0.001, name=f"house {number}")
    return net


def solve(net, law=OTHERS, **settings):
    settings = {"export_mw": 0.05, "import_mw": 0.05, **BAND, **settings}
    return jcc.OperatingEnvelopes(net, [0, 2, 4], **settings).solve(law)


@pytest.fixture(scope="module")
def proportional(street):
    return solve(street)


def corners(envelopes):
    return itertools.product(
        *zip(-envelopes.export_limit_mw, envelopes.import_limit_mw, strict=True)
    )


def risk_of_any_corner(net, customers, envelopes, law, band, n=4000, most_percent=100):
    """Plain Monte Carlo, with every corner of the envelopes tried in every draw."""
    grid, draws = Grid(net), law.sample(n, np.random.default_rng(1))
    own, loads = grid.locate("load", customers), grid.locate("load")
    others, violated = loads[~np.isin(loads, own)], np.zeros(n, bool)
    source = draws[:, -1] if draws.shape[1] > len(others) else None
    draws, voltages = draws[:, : len(others)], grid.service_voltages()
    q = np.hstack(
        [np.tile(grid.q_mvar[own], (n, 1)), draws * grid.q_mvar[others] / grid.p_mw[others]]
    )
    for use in corners(envelopes):
        p = np.hstack([np.tile(use, (n, 1)), draws])
        values, _ = grid.flows(
            [voltages, grid.loadings()], [*own, *others], p, q, source_scaling=source
        )
        vm_pu, percent = np.hsplit(values, [len(voltages)])
        violated |= ~((vm_pu <= band["v_max"]) & (vm_pu >= band["v_min"])).all(axis=1)
        violated |= (percent > most_percent).any(axis=1)
    return violated.mean()


def assert_spends_epsilon(risk, n=4000):
    error = 3 * np.sqrt(EPSILON * (1 - EPSILON) / n)
    assert 0.85 * EPSILON - error < risk < EPSILON + error


def test_envelopes_spend_their_epsilon(street, proportional):
    assert proportional.status == "optimal" and proportional.risk["limits"].upper <= EPSILON
    assert_spends_epsilon(risk_of_any_corner(street, [0, 2, 4], proportional, OTHERS, BAND))


def test_the_excess_is_that_of_pandapower_at_the_worst_corner(street, proportional):
    net, outcome = copy.deepcopy(street), np.array([-0.002, -0.003])
    net.load.loc[[1, 3], "p_mw"], net.load.loc[[1, 3], "q_mvar"] = outcome, outcome / 5
    net.load.loc[[0, 2, 4], "p_mw"] = -proportional.export_limit_mw
    pp.runpp(net, numba=False)
    found = proportional.excess(outcome, "ac").max()
    assert found == pytest.approx(net.res_bus["vm_pu"].max() - 1.06, abs=1e-6) and found > 0


def test_each_fairness_is_best_by_its_own_measure(street, proportional):
    equal, total = (solve(street, fairness=rule) for rule in ("equal", "total"))
    limits = [
        np.r_[each.export_limit_mw, each.import_limit_mw] for each in (equal, proportional, total)
    ]
    assert np.ptp(equal.export_limit_mw) < 1e-7 and np.ptp(equal.import_limit_mw) < 1e-7
    assert np.argmax([each.min() for each in limits]) == 0
    assert np.argmax([np.log(each + 1e-9).sum() for each in limits]) == 1
    assert np.argmax([each.sum() for each in limits]) == 2


def test_proportional_limits_go_as_weight_over_distance(street):
    """One row binds, with slopes of 1 : 3 : 5, and the logarithms' optimum is weight / slope."""
    weights = {"house 0": 1, "house 2": 6, "house 4": 5}
    export_mw = solve(street, weights=weights, import_mw=0).export_limit_mw
    np.testing.assert_allclose(export_mw / export_mw[0], [1, 2, 1], rtol=0.05)


def test_floors_are_kept_or_the_limits_that_break_are_named(street):
    kept = solve(street, fairness="total", export_floor_mw=0.004, import_floor_mw=0.002)
    assert kept.export_limit_mw[4] == pytest.approx(0.004)
    assert kept.import_limit_mw.min() == pytest.approx(0.002)
    broken = solve(street, import_floor_mw=0.02)
    assert broken.status == "infeasible" and "v_min at 5" in broken.message
    with pytest.raises(ValueError, match="lower the floors"):
        _ = broken.import_limit_mw


def test_a_rating_binds_in_both_directions(street):
    band = {"v_max": 1.2, "v_min": 0.8}
    envelopes = solve(street, max_loading_percent=30, **band)
    assert {row.kind for row in envelopes.binding["limits"]} == {"loading", "reverse_loading"}
    assert_spends_epsilon(
        risk_of_any_corner(street, [0, 2, 4], envelopes, OTHERS, band, most_percent=30)
    )


def test_an_uncertain_source_voltage_is_part_of_the_risk(street, proportional):
    law = jcc.Gaussian([*OTHERS.mean, 1], np.diag([0.002, 0.003, 0.01]) ** 2)
    envelopes = solve(street, law, uncertain_source=True)
    assert (envelopes.export_limit_mw < 0.9 * proportional.export_limit_mw).all()
    assert_spends_epsilon(risk_of_any_corner(street, [0, 2, 4], envelopes, law, BAND))


def test_pv_behind_a_meter_does_not_count_twice(street, proportional):
    net = copy.deepcopy(street)
    roof = pp.create_sgen(net, 5, 0.005)
    assert "behind_meter" in solve(net).message
    behind = solve(net, behind_meter=[roof])
    np.testing.assert_allclose(behind.export_limit_mw, proportional.export_limit_mw, rtol=0.01)


def test_partial_use_is_the_worst_on_a_four_wire_feeder_with_smart_inverters(tmp_path):
    (tmp_path / "fixed_tap.dss").write_text(FOUR_WIRE.read_text().replace("New RegControl", "!"))
    net = from_opendss(tmp_path / "fixed_tap.dss")
    customers, band = [0, 2, 3], {"v_max": 1.1, "v_min": 0.94}
    law = jcc.Gaussian([0.002], [[0.001**2]])
    problem = jcc.OperatingEnvelopes(net, customers, 0.02, 0.02, epsilon=EPSILON, **band)
    envelopes = problem.solve(law)
    net.load.loc[customers, list(CONSTANT_POWER)] = list(CONSTANT_POWER.values())
    grid = Grid(net)
    assert_spends_epsilon(risk_of_any_corner(net, customers, envelopes, law, band, 1000), 1000)
    full = np.array([-envelopes.export_limit_mw, envelopes.import_limit_mw])
    vm_pu, _ = grid.flows(grid.service_voltages(), grid.locate("load", customers), full)
    upper = [row.kind == "v_max" for row in problem.rows["limits"]]
    assert (1.1 + envelopes.excess(law.mean, "ac")[0, upper] - vm_pu.max(axis=0)).max() > 0.01


def test_the_use_just_before_a_tap_changes_is_found():
    """A regulator steps down at full export, and so hides the highest voltage."""
    net = regulated_transformer(vm_pu=1.01, taps=2, step_percent=2.5, band=0.02)
    low, far = 1, pp.create_bus(net, 0.4)
    pp.create_line_from_parameters(net, low, far, 0.2, 0.6, 0.08, 0, max_i_ka=0.3)
    pp.create_loads(net, [far, far], [0.001, 0.001])
    law = jcc.Gaussian([0.001], [[0.001**2]])
    problem = jcc.OperatingEnvelopes(net, [0], 0.045, 0.0, EPSILON, 1.1, 0.9)
    envelopes = problem.solve(law)
    grid = Grid(net)
    uses = np.linspace(0, -envelopes.export_limit_mw[0], 400)[:, None]
    vm_pu = grid.flows(grid.voltages([far]), grid.locate("load", [0]), uses)[0][:, 0]
    assert vm_pu.max() > vm_pu[-1] + 0.005
    # The limit on voltage is tightened until it binds on that hidden peak.
    tight = jcc.OperatingEnvelopes(net, [0], 0.045, 0.0, EPSILON, vm_pu.max() - 0.002, 0.9)
    limit_mw = tight.solve(law).export_limit_mw[0]
    assert vm_pu[-uses[:, 0] <= limit_mw].max() < vm_pu.max() - 0.002 and limit_mw > 0.02


def test_with_one_uncertain_load_the_limit_is_at_its_quantile(street):
    net = copy.deepcopy(street)
    net.load = net.load.loc[[3, 4]]
    problem = jcc.OperatingEnvelopes(net, ["house 4"], 0.05, 0.0, **BAND)
    envelopes = problem.solve(jcc.Gaussian([0.006], [[0.003**2]]))
    least = stats.norm(0.006, 0.003).ppf(envelopes.risk["limits"].estimate)
    net.load.loc[3, ["p_mw", "q_mvar"]] = least, least / 5
    net.load.loc[4, "p_mw"] = -envelopes.export_limit_mw["house 4"]
    pp.runpp(net, numba=False)
    assert net.res_bus["vm_pu"].max() == pytest.approx(1.06, abs=2e-4)


def test_the_plot_has_a_bar_for_each_limit(proportional):
    axes = proportional.plot(Figure().add_subplot())
    heights = [bar.get_height() / 1000 for bar in axes.patches]
    assert heights == pytest.approx([*proportional.export_limit_mw, *-proportional.import_limit_mw])
    assert proportional.plot(Figure().add_subplot(), kind="network").collections


def test_the_summary_has_the_limits_and_their_risk(proportional):
    for text in (str(proportional), proportional._repr_html_()):
        assert f"{proportional.export_limit_mw.sum():.4g} MW in all" in text
        assert f"{proportional.import_limit_mw.iloc[-1]:.4g}" in text
        assert "Under AC" in " ".join(text.split()) and "cost" not in text


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"export_mw": -0.01}, "never negative"),
        ({"import_floor_mw": 0.1}, "import_floor_mw must lie"),
        ({"fairness": "fair"}, "proportional"),
        ({"fairness": "equal", "weights": 2}, "takes no weights"),
        ({"weights": {0: 1}}, "no value for 2, 4"),
        ({"per": "meter"}, "site"),
        ({"max_unbalance_percent": 2}, "needs a three-phase feeder"),
        ({"max_unbalance_percent": 0}, "must be above 0"),
        ({"customers": []}, "at least one load"),
    ],
)
def test_bad_settings_are_named(street, settings, words):
    usual = {"customers": [0, 2, 4], "export_mw": 0.01, "import_mw": 0.01}
    with pytest.raises(ValueError, match=words):
        jcc.OperatingEnvelopes(street, **usual | settings)


def test_a_customer_at_the_substation_who_steps_the_tap_is_allowed_for():
    net = pp.networks.create_cigre_network_mv()
    net.load["scaling"] = 0.5
    taps = {"tap_side": "hv", "tap_changer_type": "Ratio", "tap_min": -9, "tap_max": 9}
    net.trafo = net.trafo.assign(**taps, tap_step_percent=1.5, tap_neutral=0, tap_pos=0)
    pp.control.DiscreteTapControl(net, 0, 1.013, 1.035)
    customers = [pp.create_load(net, bus, 0) for bus in (1, 6, 11)]
    problem = jcc.OperatingEnvelopes(
        net, customers, [0.5, 4, 4], [10, 0.3, 0.3], epsilon=0.2, max_loading_percent=None
    )
    found = problem.solve(problem.forecast(error=0.02), precision=0.1)
    assert found.ok

    # The first customer imports while the others export, with everything else at its mean.
    net.load.loc[customers, "p_mw"] = [
        found.import_limit_mw.iloc[0],
        *-found.export_limit_mw.iloc[1:],
    ]
    pp.runpp(net, run_control=True, numba=False)
    assert net.trafo.tap_pos[0] == -1 and 1.045 < net.res_bus.vm_pu.max() < 1.05


def feeder_of(tmp_path, script):
    (tmp_path / "feeder.dss").write_text(f"{script}\nset voltagebases=[0.4]\ncalcv\n")
    return from_opendss(tmp_path / "feeder.dss")


STIFF_SOURCE = "new circuit.c bus1=a basekv=0.4 r1=1e-6 x1=1e-6 r0=1e-6 x0=1e-6"
RESISTIVE = f"{STIFF_SOURCE}\nnew line.l bus1=a bus2=b r1=0.5 x1=1e-6 r0=0.5 x0=1e-6 c1=0 c0=0"
#: What 0.5 ohm delivers on one phase at 0.9 of 231 V.
AT_THE_LIMIT_MW = 0.9 * 0.1 * (400**2 / 3) / 0.5 / 1e6


@pytest.mark.parametrize("model", [1, 2, 5])
def test_the_limit_is_on_the_meter_whatever_the_load_model(tmp_path, model):
    net = feeder_of(
        tmp_path,
        f"{RESISTIVE}\nnew load.car bus1=b.1 phases=1 kv=0.231 kw=1 pf=1 model={model}\n"
        "new load.other bus1=b.2 phases=1 kv=0.231 kw=1 pf=1",
    )
    problem = jcc.OperatingEnvelopes(net, "car", 0, 0.02, v_min=0.9)
    envelopes = problem.solve(jcc.Discrete([[0.001]]))
    assert envelopes.import_limit_mw["car"] == pytest.approx(AT_THE_LIMIT_MW, rel=2e-3)
    assert net.load.at[0, "v_min_pu"] == 0.95


def test_a_customer_does_not_take_the_load_model_of_its_bus():
    net = pp.create_empty_network()
    source, end = pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, source)
    pp.create_line_from_parameters(net, source, end, 1, 0.5, 1e-6, 0, 1)
    pp.create_loads(net, [end, end], 0.001, const_z_p_percent=100)
    envelopes = jcc.OperatingEnvelopes(net, [0], 0, 0.05, v_min=0.9).solve(jcc.Discrete([[0.0]]))
    assert envelopes.import_limit_mw[0] == pytest.approx(3 * AT_THE_LIMIT_MW, rel=2e-3)


def test_an_inverter_gives_no_vars_in_the_dark_or_behind_a_meter(street):
    net = copy.deepcopy(street)
    roof = pp.create_sgen(net, 5, 0, sn_mva=0.05)

    def import_mw(control, **settings):
        controlled, law = set_inverter_control(net, control), jcc.Discrete([OTHERS.mean])
        return solve(controlled, law, export_mw=0, **settings).import_limit_mw.sum()

    without, at_night = import_mw(None), InverterControl.standard("ieee1547", vars_from_p_pu=0)
    for code in ("ieee1547", "as4777", "vde4105"):
        assert import_mw(InverterControl.standard(code)) == pytest.approx(without, rel=1e-3)
    assert import_mw(at_night) > 1.02 * without
    assert import_mw(at_night, behind_meter=[roof]) == pytest.approx(without, rel=1e-3)


def test_a_rating_holds_on_both_sides_of_a_tap_change():
    net = regulated_transformer(vm_pu=1.0, taps=4, step_percent=2.5, band=0.015)
    net.load = net.load.iloc[:0]
    pp.create_loads(net, [1, 1], 0.01, 0.003)
    law = jcc.Discrete([[0.01]])
    limit_mw = jcc.OperatingEnvelopes(net, [0], 0, 2, v_min=0.9).solve(law).import_limit_mw[0]
    grid, uses = Grid(net), np.linspace(0, limit_mw, 500)[:, None]
    flows = grid.solve_draws(grid.loadings(), grid.locate("load", [0]), uses)
    assert flows.positions[-1] != flows.positions[0] and 99 < flows.values.max() < 100.001


def test_a_neutral_is_rated_for_one_phase_against_the_two_others(tmp_path):
    loads = [f"new load.{p} bus1=b.{p}.4 phases=1 kv=0.231 kw=1 pf=1" for p in (1, 2, 3)]
    net = feeder_of(
        tmp_path,
        "\n".join(
            [
                STIFF_SOURCE,
                "new line.l phases=4 bus1=a.1.2.3.0 bus2=b.1.2.3.4 normamps=50 r1=1e-3 x1=1e-3 "
                "r0=1e-3 x0=1e-3",
                *loads,
                "new load.other bus1=a.1 phases=1 kv=0.231 kw=1",
            ]
        ),
    )
    problem = jcc.OperatingEnvelopes(net, ["1", "2", "3"], [0.02, 0.02, 0.015], [0.01, 0.02, 0.02])
    envelopes = problem.solve(jcc.Discrete([[0.001]]))
    phases = np.exp(2j * np.pi / 3 * np.arange(3))
    amperes = np.abs(np.array(list(corners(envelopes))) @ phases) * 1e6 / (400 / np.sqrt(3))
    assert 49.5 < amperes.max() < 50.05


FARM = f"""{RESISTIVE}
new load.farm bus1=b kv=0.4 kw=3 pf=1
new load.house bus1=b.1 phases=1 kv=0.231 kw=1 pf=1
new load.other bus1=b.2 phases=1 kv=0.231 kw=1 pf=1"""


def test_a_site_has_one_limit_that_its_weakest_phase_holds(tmp_path):
    net, law = feeder_of(tmp_path, FARM), jcc.Discrete([[0.002, 0.0]])
    net.load["v_min_pu"] = 0.0
    problem = jcc.OperatingEnvelopes(net, ["farm"], 0.006, 0.06, v_min=0.9, per="site")
    envelopes = problem.solve(law)
    assert envelopes.export_limit_mw.to_dict() == {"farm": pytest.approx(0.006)}
    weakest_mw = AT_THE_LIMIT_MW - 0.002
    assert envelopes.import_limit_mw["farm"] == pytest.approx(3 * weakest_mw, rel=2e-3)


def test_unbalance_is_limited_or_named(tmp_path):
    net, law = feeder_of(tmp_path, FARM), jcc.Discrete([[0.0, 0.0]])

    def worst_percent(envelopes):
        # With no coupling, each phase's voltage is the root of v (1 - v) = r p.
        drops = np.array(list(corners(envelopes))) * 1e6 * 0.5 / (400**2 / 3)
        vm_pu = 0.5 + np.sqrt(0.25 - drops)
        return 100 * (np.abs(vm_pu @ np.exp(2j * np.pi / 3 * np.arange(3))) / vm_pu.sum(1)).max()

    band = {"v_max": 1.1, "v_min": 0.9}
    free = jcc.OperatingEnvelopes(net, ["farm"], 0.008, 0.008, **band).solve(law)
    assert f"takes it to {worst_percent(free):.2f}% at bus b" in free.message
    problem = jcc.OperatingEnvelopes(net, ["farm"], 0.008, 0.008, max_unbalance_percent=2, **band)
    limited = problem.solve(law)
    assert 1.98 < worst_percent(limited) < 2.001 and "unbalance" not in limited.message


def test_a_row_that_is_far_at_the_mean_is_solved_in_a_rare_draw(street):
    envelopes = solve(street, export_mw=0.001, import_mw=0.001, v_min=0.8)
    net, outcome = copy.deepcopy(street), np.array([0.05, 0.06])
    net.load.loc[[1, 3], "p_mw"], net.load.loc[[1, 3], "q_mvar"] = outcome, outcome / 5
    net.load.loc[[0, 2, 4], "p_mw"] = 0.001
    pp.runpp(net, numba=False)
    lower = [row.kind == "v_min" for row in envelopes.risk["limits"].rows]
    found = envelopes.excess(outcome, "ac")[0, lower].max()
    assert found == pytest.approx(0.8 - net.res_bus["vm_pu"].min(), abs=1e-6)


@pytest.mark.parametrize("seed", [8, 12, 19])
def test_opendss_finds_no_use_that_was_missed_on_a_random_feeder(seed):
    found = Trial(seed).run(draws=10)
    assert found["status"] in ("optimal", "feasible") and found["kW"] > 0
    assert found["called safe"] == 0 and not found["too risky"]
