"""Regulators, capacitors, inverters and neutrals of OpenDSS feeders, against OpenDSS itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.controlled_feeders import FOUR_WIRE, write_script
from benchmarks.owners_tools import OpenDSSLoop
from jcc_networks import (
    Grid,
    InverterControl,
    add_pv,
    from_opendss,
    ieee37_three_phase,
    power_flow,
    set_inverter_control,
)
from tests.networks.dss import engine_for, voltages

FEEDER = """clear
new circuit.c bus1=a basekv=12.47 pu=1.02 mvasc3=200 mvasc1=200
new line.up bus1=a bus2=b r1=1 x1=2 r0=2 x0=4 c1=0 c0=0
new transformer.t buses=[b c] kvs=[12.47 12.47] kvas=[5000 5000] xhl=1
new line.down bus1=c bus2=d r1=3 x1=4 r0=5 x0=8 c1=0 c0=0
new load.l bus1=d kv=12.47 kw=1200 kvar=600 vminpu=0.7 vmaxpu=1.3
new load.m bus1=d.2 phases=1 kv=7.2 kw=200 vminpu=0.7 vmaxpu=1.3
new capacitor.k bus1=d kv=12.47 kvar=300
new pvsystem.pv bus1=d kv=12.47 pmpp=4000 kva=3800 irradiance=0.5 vmaxpu=1.4 %cutin=0 %cutout=0
new xycurve.vv npts=4 xarray=[0.92 0.98 1.02 1.08] yarray=[0.44 0 0 -0.44]
new xycurve.vw npts=4 xarray=[0.5 1.03 1.07 1.5] yarray=[1 1 0.2 0.2]
"""
REGULATOR = "new regcontrol.r transformer=t winding=2 vreg=122 band=2 ptratio=60 ctprim=200 "
CAPACITOR = "new capcontrol.k capacitor=k element=line.down "
CURVES = "new invcontrol.i vvc_curve1=vv voltwatt_curve=vw "
PV = "\nedit pvsystem.pv "
CONTROLS = {
    "line drop and limit": REGULATOR + "r=9 x=9 vlimit=123",
    "remote bus": REGULATOR + "bus=d.2",
    "lowest phase, other winding": REGULATOR + "ptphase=min ldc_z=4 tapwinding=1 maxtapchange=1",
    "reversible": REGULATOR + "r=4 reversible=yes revvreg=122",
    "cogeneration": REGULATOR + "r=4 cogen=yes revvreg=118 revband=2 revr=2",
    "steps by voltage": CAPACITOR + "type=voltage terminal=2 on=119 off=125 ptphase=avg delay=5"
    "\nedit capacitor.k numsteps=3\n" + REGULATOR + "r=2",
    "by power factor": CAPACITOR + "type=pf on=0.9 off=-0.99" + PV + "pf=0.95",
    "by current": CAPACITOR
    + "type=current on=60 off=40 ctratio=1"
    + PV
    + "pf=-0.9 wattpriority=yes",
    "by kvar": CAPACITOR + "type=kvar on=500 off=-100" + PV + "pf=0.9 kvarmax=1500",
    "held voltage": "new generator.g bus1=d kv=12.47 kw=300 kva=900 model=3 vpu=1.03 maxkvar=500 "
    "minkvar=-600",
    "limited current": "new generator.g bus1=d kv=12.47 kw=300 pf=0.9 model=7 vmaxpu=1.02",
    "both curves": CURVES + "combimode=vv_vw",
    "volt-var of the rating": CURVES + "mode=voltvar refreactivepower=varmax\n" + REGULATOR + "r=3",
    "volt-watt": CURVES + "mode=voltwatt voltwattyaxis=kvaratingpu" + PV + "pf=-0.98",
}
SMALL = """new circuit.c bus1=a basekv=0.4
{}
set voltagebases=[0.4]
calcv
"""
LINE_AND_LOAD = "new line.l bus1=a bus2=b length=0.1\nnew load.h bus1=b kv=0.4 kw=5"


def written(folder, text):
    (folder / "case.dss").write_text(text)
    return folder / "case.dss"


def with_controls(folder, controls):
    return written(folder, f"{FEEDER}{controls}\nset voltagebases=[12.47]\ncalcv\n")


def assert_draws_match(path, shares):
    feeder, peer = from_opendss(path), OpenDSSLoop(path, step=0.15)
    grid, offered = Grid(feeder), shares * peer.pmpp_mw
    watched = grid.service_voltages()
    result = grid.solve_draws(watched, grid.locate("sgen"), peer.by_sgen(grid, offered))
    rest, turning = result.converged, grid.positions.index.str.endswith("reversed")
    volts, positions = peer.solve(offered)
    assert_allclose(result.values, peer.service_pu(volts, feeder, watched.labels), atol=2e-5)
    assert_array_equal(result.positions[rest][:, ~turning], positions[rest])
    assert_array_equal(result.hunting, ~rest)
    return result


@pytest.mark.parametrize("name", CONTROLS)
def test_each_kind_of_control_matches_opendss(tmp_path, name):
    result = assert_draws_match(
        with_controls(tmp_path, CONTROLS[name]), np.linspace([0.02], [0.99], 12)
    )
    if result.positions.size:
        assert len(np.unique(result.positions[result.converged], axis=0)) > 1


@pytest.mark.parametrize(("earlier", "mode"), [(0.1, 0), (0.9, 1)])
def test_within_its_threshold_a_regulator_has_the_mode_of_the_flow_before(tmp_path, earlier, mode):
    path = with_controls(tmp_path, CONTROLS["cogeneration"] + " revthreshold=700")
    now = {0: 0.45, 1: 0.3}[mode]  # a flow against that mode
    states = "".join(f"edit pvsystem.pv irradiance={sun}\nsolve\n" for sun in (earlier, now))
    path.write_text(path.read_text() + states)
    assert from_opendss(path).positions["regcontrol.r reversed"] == mode
    assert_draws_match(path, np.array([[0.95], [0.35], [0.05], [0.4]]))


@pytest.mark.parametrize("name", ["IEEE 123", "LV28"])
def test_published_feeders_match_opendss(tmp_path, reference_data, name):
    shares = np.linspace([0.1], [0.95], 8)
    assert assert_draws_match(
        write_script(name, 0, reference_data, tmp_path), shares
    ).converged.all()


@pytest.fixture(scope="module")
def street():
    return from_opendss(FOUR_WIRE)


def test_sensitivities_have_the_inverters_response(street):
    grid = Grid(street)
    pv, watched = grid.locate("sgen"), [grid.service_voltages(), grid.losses()]
    up, down = (grid.flows(watched, pv, grid.p_mw[pv] + h * np.eye(5))[0] for h in (2e-5, -2e-5))
    slopes = grid.sensitivity(watched, pv)
    assert_allclose(slopes, (up - down).T / 4e-5, atol=2e-3 * np.abs(slopes).max())
    plain = Grid(set_inverter_control(street, None)).sensitivity(watched, pv)
    assert np.abs(plain - slopes).max() > 0.1 * np.abs(slopes).max()
    assert not grid.sensitivity(watched, pv, "q").any()


def test_a_standard_curve_follows_the_volts_between_phase_and_neutral(street):
    feeder = add_pv(street, ["c.3.4", "b.1"], [0.012, 0.001], sn_mva=0.016, connection="neutral")
    assert feeder.sgen.to_phase.tolist()[-2:] == [4, 4]
    grid = Grid(set_inverter_control(feeder, InverterControl.standard("as4777"), "PV c.3.4"))
    across = grid.service_voltages("c.3")
    volts = (grid.value(across) * grid.base_volts(across))[0]
    assert 240 < volts < 258
    assert grid.delivered_q_mvar[5] == pytest.approx(-0.6 * 0.016 * (volts - 240) / 18)
    with pytest.warns(UserWarning, match="has a neutral"):
        assert add_pv(street, "c.1", 0.001).sgen.to_phase.iloc[-1] == 0


def test_two_generators_hold_their_voltages_until_they_reach_a_limit(tmp_path):
    first = CONTROLS["held voltage"]
    second = first.replace(".g bus1=d", ".h bus1=b").replace("1.03", "1.02")
    grid = Grid(from_opendss(with_controls(tmp_path, f"{first}\n{second}")))
    draws = np.c_[np.linspace([0] * 3, [1.3] * 3, 2000), np.full(2000, 0.1)]
    devices = np.r_[grid.locate("sgen", "pv"), grid.locate("sgen", "g")[0]]
    result = grid.solve_draws(grid.voltages("d"), devices, draws)
    assert result.converged.all()
    kvar, error = 3e3 * result.q_mvar[:, -1], result.values.mean(axis=1) - 1.03
    low, high = error < -3e-5, error > 3e-5
    assert low.any() and high.any() and (~low & ~high).mean() > 0.3
    assert_allclose(kvar[low], 500)
    assert_allclose(kvar[high], -600)


def test_frozen_generators_keep_their_vars_and_a_current_limit_is_named(tmp_path):
    second = CONTROLS["limited current"].replace(".g ", ".h ")
    path = with_controls(tmp_path, f"{CONTROLS['held voltage']}\n{second}")
    acting, frozen = (Grid(from_opendss(path, controls=each)) for each in (True, False))
    assert_allclose(frozen.q_mvar, acting.delivered_q_mvar, atol=2e-4)
    assert "current limit of 'Generator.h' is not used" in acting.unused_notes[0]


def test_steep_curves_on_a_weak_feeder_reach_their_equilibrium():
    curves = {"volt_var": [(1.04, 0), (1.043, -0.6)], "volt_watt": [(1.043, 1), (1.046, 0)]}
    grid = Grid(set_inverter_control(ieee37_three_phase(), InverterControl(**curves)))
    pv = grid.locate("sgen")
    draws = np.random.default_rng(0).uniform(0.3, 1, (200, 8)).repeat(3, 1) * 0.2 / 3
    result = grid.solve_draws(grid.voltages(grid.sgens.node), pv, draws)
    assert result.converged.all()
    mean = result.values.reshape(200, 8, 3).mean(axis=2).repeat(3, 1)
    assert_allclose(result.q_mvar, np.interp(mean, [1.04, 1.043], [0, -0.04]), atol=1e-5)
    plain = Grid(ieee37_three_phase()).flows(
        grid.voltages(grid.sgens.node), pv, result.p_mw, result.q_mvar
    )[0]
    assert_allclose(result.values, plain, atol=1e-6)


@pytest.mark.parametrize(
    ("wiring", "phases", "neutral"),
    [
        ("a.1.2.3 bus2=b.4.5.6", ["b.4", "b.5", "b.6"], None),
        ("a.1.0 bus2=b.1.2 phases=2", ["b.1"], "b.2"),
    ],
)
def test_a_neutral_is_not_known_by_its_number(tmp_path, wiring, phases, neutral):
    load = f"new load.h phases=1 bus1={phases[0]}{'.2' if neutral else ''} kv=0.23 kw=8"
    line = f"new line.l phases={2 if neutral else 3} bus1={wiring.split(' phases')[0]} length=1"
    path = written(tmp_path, SMALL.format(f"{line}\n{load}"))
    grid = Grid(from_opendss(path, voltage_bases_kv=[0.4]))
    engine = engine_for(f'redirect "{path}"')
    engine.Circuit.SetActiveElement("load.h")
    ends = np.array(engine.CktElement.Voltages()).view(complex)
    service = grid.service_voltages()
    assert service.labels == phases
    assert grid.value(service)[0] * 400 / np.sqrt(3) == pytest.approx(abs(ends[0] - ends[1]))


def test_controls_that_are_not_modelled_are_refused_by_name_or_frozen(tmp_path):
    controls = CURVES + "mode=dynamicreaccurr\n" + CAPACITOR + "type=kvar element=load.l"
    with pytest.raises(ValueError, match=r"(?is)invcontrol.i.*dynamicreaccurr.*capcontrol.k"):
        from_opendss(path := with_controls(tmp_path, controls))
    assert "frozen" in Grid(from_opendss(path, controls=False)).control_notes[0]


def test_a_behaviour_that_shows_only_at_another_state_is_refused(tmp_path):
    at_high_load = "new generator.g bus1=d kv=12.47 kw=500 dispmode=loadlevel dispvalue=0.8"
    with pytest.raises(ValueError, match=r"represented at .* 40% of its load.*Generator.g"):
        from_opendss(with_controls(tmp_path, at_high_load))


def test_base_voltages_that_fit_nothing_are_warned_of(tmp_path):
    path = written(tmp_path, SMALL.format(LINE_AND_LOAD).replace("set voltagebases=[0.4]", ""))
    with pytest.warns(UserWarning, match=r"0.48 kV.*291 V.*voltage_bases_kv"):
        from_opendss(path)
    assert_allclose(from_opendss(path, voltage_bases_kv=[0.4]).bus.vn_kv, 0.4)


@pytest.mark.parametrize(
    "more", ["! a note\0", "\0\0", "set defaultbasefrequency=50", "calcv\nuuids IDs.dat"]
)
def test_oddities_that_opendss_reads(tmp_path, more):
    (tmp_path / "ids.dat").write_text("Line.l {11111111-2222-4333-8444-555555555555}\n")
    feeder = from_opendss(written(tmp_path, "clear\n" + SMALL.format(f"{LINE_AND_LOAD}\n{more}")))
    assert 0.999 < power_flow(feeder)["b.1"] < 1


def test_a_source_at_another_frequency_is_named(tmp_path):
    with pytest.raises(ValueError, match="frequency of 60 Hz, but its source has 50"):
        from_opendss(
            written(tmp_path, SMALL.format(f"{LINE_AND_LOAD}\nvsource.source.frequency=50"))
        )


@pytest.mark.parametrize("ohms", [1e-6, 1e-9])
def test_a_busbar_of_next_to_no_impedance(tmp_path, ohms):
    bar = f"r1={ohms} x1={ohms} r0={ohms} x0={ohms} c1=0 c0=0"
    without = with_controls(tmp_path, "")
    engine = engine_for(f'redirect "{without}"')
    path = with_controls(tmp_path, f"new line.bar bus1=d bus2=e {bar}\nedit load.l bus1=e")
    assert power_flow(from_opendss(path))["e.2"] == pytest.approx(voltages(engine)["d.2"], abs=2e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"volt_var": [(220, 0), (250, -0.4)]}, "in pu"),
        ({"volt_watt": [(1.1, 0), (1.05, 1)]}, "must rise"),
        ({"volt_var": [1.0, 0.0]}, "pairs"),
        ({"power_factor": 0}, "power_factor must be"),
        ({"power_factor": 0.9, "volt_var": [(1, 0)]}, "only one"),
        ({"priority": "vars"}, "priority must be"),
    ],
)
def test_bad_settings_of_an_inverter_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        InverterControl(**settings)
