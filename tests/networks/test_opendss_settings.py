"""Each setting of OpenDSS is followed or named, at the file's own state and at others."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import random_circuits
from jcc_networks import Grid, from_opendss, power_flow
from jcc_networks.readers import dss_circuit, dss_fields, dss_steps
from tests.networks.dss import engine_for, run, voltages
from tests.networks.test_opendss_controls import (
    CURVES,
    PV,
    REGULATOR,
    assert_draws_match,
    with_controls,
    written,
)

pytest.importorskip("opendssdirect")

SERVICE = """new circuit.c bus1=s basekv=12.47 pu=1.04
new transformer.t phases=1 windings=3 buses=[s.1 x.1.0 x.0.2] kvs=[7.2 .12 .12] kvas=[25 25 25]
~ xhl=2 xht=2 xlt=1.4
new load.a bus1=x.1 phases=1 kv=0.12 kw=6
new xycurve.vv npts=2 xarray=[1.02 1.08] yarray=[0 -0.6]
new invcontrol.i mode=voltvar vvc_curve1=vv refreactivepower=varmax
new pvsystem.roof bus1=x.2.1 phases=1 kv=0.24 kva=8 pmpp=7 conn={}
new pvsystem.shed bus1=x.1 phases=1 kv=0.12 kva=2 pmpp=1
set voltagebases=[12.47 0.208]
calcv
"""


@pytest.mark.parametrize("seed", range(30))
def test_a_random_circuit_matches_opendss_or_its_setting_is_named(tmp_path, seed):
    verdict, said = random_circuits.judge(seed, tmp_path)
    assert verdict not in (random_circuits.SILENT, random_circuits.UNNAMED), said


def test_the_table_knows_every_property_and_option():
    engine = engine_for(
        "new circuit.c",
        *(f"new {kind}.x bus1=sourcebus" for kind in ("load", "generator", "pvsystem", "storage")),
        "new capacitor.x bus1=sourcebus",
        "new transformer.x buses=[sourcebus b]",
        "new regcontrol.x transformer=x",
        "new capcontrol.x capacitor=x element=transformer.x",
        "new invcontrol.x enabled=no",
        "set controlmode=off",
    )
    fields = [("Set", name) for name in dss_fields.options(engine)]
    for element in engine.Circuit.AllElementNames():
        engine.Circuit.SetActiveElement(element)
        fields += [(element.partition(".")[0], name) for name in engine.Element.AllPropertyNames()]
    assert [field for field in fields if dss_fields.FIELDS.find(*field) is None] == []


def test_settings_that_are_passed_over_are_named_unless_at_their_default(tmp_path):
    settings = f"edit load.l vminnorm=0.9{PV}balanced=no limitcurrent=yes\nset normvmaxpu=1.1"
    with pytest.warns(UserWarning) as caught:
        feeder = from_opendss(with_controls(tmp_path, settings))
    assert [note.partition(" is not used")[0] for note in feeder.unused] == [
        "Set: normvmaxpu",
        "Load 'l': VMinNorm",
        "PVSystem 'pv': LimitCurrent",
    ]
    assert len(caught) == 3


def test_demand_that_is_cut_off_is_given_with_its_place(tmp_path):
    island = (
        "new line.far bus1=d bus2=e\nnew load.far bus1=e kv=12.47 kw=100\ncalcv\nopen line.far 1"
    )
    path = with_controls(tmp_path, "set loadmult=2")
    path.write_text(path.read_text() + island)
    with pytest.warns(
        UserWarning, match="3000 kW of demand, 200 kW are cut off.*'far', at bus 'e'"
    ):
        assert Grid(from_opendss(path)).loads.p_mw.sum() == pytest.approx(2.8)


@pytest.mark.parametrize(
    "settings",
    [
        PV + "irradiance=0 kvar=900 varfollowinverter=yes %cutin=0.1 %cutout=0.1",
        PV + "pf=-0.9 kvarmax=500 kvarmaxabs=1500",
        "edit load.l model=7 vmaxpu=1.02 conn=delta\nset loadmult=0.5",
        PV + "irradiance=1 kvar=-900 wattpriority=yes",
        PV + "pf=0.9 pfpriority=yes wattpriority=yes kvarmax=1400",
        PV + "pf=0.9\n" + CURVES + "mode=voltvar\nset controlmode=off",
        PV + "conn=delta kva=4200\n" + CURVES + "mode=voltvar",
        PV + "%pmpp=70\n" + CURVES + "mode=voltwatt voltwattyaxis=pavailablepu",
        PV + "kva=3000 kvar=-1500 pfpriority=yes\n" + CURVES + "mode=voltwatt",
        REGULATOR + "cogen=yes revvreg=122 revband=2 revr=6 revx=3",
        REGULATOR + "cogen=yes ldc_z=2 revvreg=122 revband=2 revr=6",
        "new generator.g bus1=d kv=12.47 kw=800 pf=0.9\nset genmult=0.5 year=5 %growth=4",
    ],
)
def test_settings_that_show_only_in_other_states_match_opendss(tmp_path, settings):
    assert_draws_match(with_controls(tmp_path, settings), np.linspace([0.02], [0.99], 5))


def test_controls_that_are_turned_off_leave_the_inverter_at_their_last_setting(tmp_path):
    path = with_controls(tmp_path, f"{PV}irradiance=1\n{CURVES}combimode=vv_vw")
    path.write_text(path.read_text() + "set maxcontroliter=200\nsolve\nset controlmode=off")
    result = assert_draws_match(path, np.array([[0.3], [0.99]]))
    assert result.p_mw[1].sum() < 3.5 and result.q_mvar[0].sum() < -0.1


def test_in_time_mode_a_regulator_ends_where_the_clock_takes_it(tmp_path):
    path = with_controls(tmp_path, REGULATOR + "band=4 r=25\nset controlmode=time")
    grid = Grid(from_opendss(path))
    engine = engine_for(f'redirect "{path}"', f"regcontrol.r.tapnum={grid.positions.iloc[0]:g}")
    run(engine, "pvsystem.pv.irradiance=0", "set mode=time stepsize=1s number=120")
    dark = grid.at(grid.locate("sgen"), 0.0)
    engine.RegControls.First()
    assert dark.positions.iloc[0] == engine.RegControls.TapNumber() > grid.positions.iloc[0] + 3


@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_a_split_phase_inverter_follows_the_voltage_across_it(tmp_path, connection):
    with pytest.warns(UserWarning) as caught:
        grid = Grid(from_opendss(written(tmp_path, SERVICE.format(connection))))
    assert "'pvsystem.roof': the InvControl" in str(caught[-1].message)
    legs = np.abs(grid.phasor(grid.voltages("x")) @ [[1, 1], [-1, 0]]) * 208 / np.sqrt(3)
    assert_allclose(grid.delivered_p_mw[:2], [0.007, 0.001])
    expected = (1.02 - legs / [240, 120]) * 10 * [0.008, 0.002]
    assert_allclose(grid.delivered_q_mvar[:2], expected, atol=1e-7)


def test_several_solutions_are_not_taken_for_a_misreading(tmp_path):
    text = (
        "new circuit.c bus1=a basekv=0.4 r1=1e-4 x1=1e-4 r0=1e-4 x0=1e-4\n"
        "new line.l bus1=a bus2=b r1=0.1 x1=0.1 r0=0.3 x0=0.3\n"
        "new load.h bus1=b kv=0.4 kw=145 pf=0.9 model=4 cvrwatts=0.8 cvrvars=3 vminpu=0.85\n"
        "new load.i bus1=b.2 phases=1 kv=0.23 kw=2.5 vminpu=0.6\nset voltagebases=[0.4]\ncalcv"
    )
    with pytest.warns(UserWarning, match="several solutions at no sun"):
        feeder = from_opendss(path := written(tmp_path, text))
    assert_allclose(power_flow(feeder), voltages(engine_for(f'redirect "{path}"')), atol=1e-6)


def test_a_misreading_is_refused_in_the_state_that_shows_it(tmp_path, monkeypatch):
    def deaf_in_reverse(volts, width, *compensation):
        return band(volts, width, *((0j, 0.0) if volts == 121 else compensation))

    band = dss_steps.Band
    monkeypatch.setattr(dss_steps, "Band", deaf_in_reverse)
    with pytest.raises(ValueError, match=r"at full rating.*regcontrol.r moves.*RevR=9"):
        from_opendss(with_controls(tmp_path, REGULATOR + "cogen=yes r=1 revvreg=121 revr=9"))
    monkeypatch.setattr(dss_circuit, "requested_kvar", lambda active: 0.0)
    at_night = PV + "irradiance=0 kvar=900 varfollowinverter=yes %cutin=1 %cutout=1"
    with pytest.raises(ValueError, match=r"at full rating.*PVSystem.pv.*VarFollowInverter"):
        from_opendss(with_controls(tmp_path, at_night))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (PV + "balanced=yes", "PVSystem 'pv': Balanced is not used"),
        (PV + "pf=0.9 kvarmax=1500 kvarmaxabs=500 pfpriority=y", "pv: .*kvarMax and kvarMaxAbs"),
        (PV + "kvar=900 kvarmax=500 pfpriority=yes", "PVSystem.pv: PFPriority"),
        (REGULATOR + "bus=d ptphase=2", "PTPhase of a remote Bus"),
    ],
)
def test_a_refusal_names_the_setting_that_is_not_modelled(tmp_path, settings, message):
    with pytest.raises(ValueError, match=message):
        from_opendss(with_controls(tmp_path, settings))


def test_a_fuse_does_not_blow_in_the_states_that_are_compared(tmp_path):
    fuse = "new fuse.f monitoredobj=line.down ratedcurrent=45"
    with warnings.catch_warnings(action="error"):
        assert "'Fuse.f' stay" in from_opendss(with_controls(tmp_path, fuse)).unused[0]


@pytest.mark.parametrize("mode", ["daily", "yearly"])
def test_shapes_give_the_power_of_opendss_in_each_step(tmp_path, mode):
    path = written(
        tmp_path,
        """new circuit.c bus1=a basekv=0.4
        new loadshape.s npts=2 interval=12 mult=[0.4 0.9]
        new xycurve.efficiency npts=2 xarray=[0 1] yarray=[0.8 0.98]
        new xycurve.heat npts=2 xarray=[25 75] yarray=[1 0.8]
        new generator.g bus1=a kv=0.4 kw=10 daily=s
        new generator.y bus1=a kv=0.4 kw=10 yearly=s
        new load.e bus1=a kv=0.4 kw=10 daily=s status=exempt
        new load.v bus1=a kv=0.4 kw=10 daily=s
        new pvsystem.p bus1=a kv=0.4 kva=10 pmpp=10 daily=s effcurve=efficiency
        ~ p-tcurve=heat temperature=50
        set loadmult=2 genmult=0.5 year=3 voltagebases=[0.4]
        calcv""",
    )
    shapes = from_opendss(path).shapes_mw[mode]
    assert len(shapes) == 4 and ("generator.g" in shapes) == (mode == "daily")
    engine = engine_for(f'redirect "{path}"')
    engine.Text.Command(f"set mode={mode} stepsize=12h number=1")
    for step in range(2):
        engine.Solution.Solve()
        for name, shape in shapes.items():
            engine.Circuit.SetActiveElement(name)
            kw = abs(engine.CktElement.TotalPowers()[0])
            assert 1e3 * shape.iloc[step] == pytest.approx(kw, rel=1e-5)
