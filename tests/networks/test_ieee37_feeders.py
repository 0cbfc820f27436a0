import numpy as np
import pytest
from numpy.testing import assert_allclose

from jcc_networks import Grid, add_pv, ieee37, ieee37_three_phase, linearize, power_flow
from tests.networks.dss import engine_for, voltages
from tests.networks.nets import runpp

PV_BUSES = ["710", "735", "736", "737", "738", "711", "740", "741"]


def test_the_reference_case():
    net = ieee37()
    assert len(net.bus) == 36
    assert list(net.bus.name[net.sgen.bus]) == PV_BUSES
    assert list(net.sgen.sn_mva) == [0.2] * 8
    assert_allclose(net.load[["p_mw", "q_mvar"]].sum(), [2.457, 1.201])
    assert runpp(net).res_bus.vm_pu.max() == pytest.approx(1.06038, abs=5e-6)
    assert linearize(net, "741", "741").R.iloc[0, 0] == pytest.approx(0.03188, abs=5e-6)


def test_three_phases_match_opendss_on_the_published_lines_and_loads(reference_data):
    published = (reference_data / "feeders/37Bus/ieee37.dss").read_text().splitlines()
    script = ["new circuit.c basekv=4.8 bus1=799r pu=1.03 r1=0 x1=1e-7 r0=0 x0=1e-7"]
    script += [f'redirect "{reference_data / "feeders/IEEELineCodes.DSS"}"']
    script += [line for line in published if line.startswith("New Line.L")]
    script += [
        line.replace("Model=4", "Model=5") + " vmaxpu=2"
        for line in published
        if line.startswith("New Load")
    ]
    script += [f"new generator.g{bus} bus1={bus} kv=4.8 kw=190 pf=1" for bus in PV_BUSES]
    engine = engine_for(*script, "set loadmult=0.25 voltagebases=[4.8]", "calcv")
    expected = voltages(engine).rename(lambda node: node.replace("r", ""))
    assert_allclose(power_flow(ieee37_three_phase())[expected.index], expected, atol=1e-7)


def test_both_feeders_have_the_same_devices_and_shape():
    balanced, phases = Grid(ieee37(0.1, 1.0, 0.5)), Grid(ieee37_three_phase(0.1, 1.0, 0.5))
    assert list(phases.sgens.node[:4]) == ["710.1", "710.2", "710.3", "735.1"]
    assert_allclose(phases.sgens.groupby("inverter")[["p_mw", "sn_mva"]].sum(), [[0.1, 0.2]] * 8)
    assert list(phases.locate("sgen", "PV 735.2")) == [4]
    assert list(phases.locate("sgen", "PV 735")) == [3, 4, 5]
    assert phases.loads.p_mw.sum() == pytest.approx(balanced.loads.p_mw.sum())
    mean = phases.value(phases.line_to_line()).reshape(-1, 3).mean(axis=1)
    assert_allclose(mean, balanced.value(balanced.voltages()), atol=3e-4)
    (buses, edges), (others, other_edges) = balanced.topology(), phases.topology()
    assert_allclose(buses[["x", "y"]], others[["x", "y"]])
    assert [tuple(buses["name"][list(edge)]) for edge in edges] == other_edges


def test_pv_is_added_to_a_copy():
    net, feeder = ieee37(), ieee37_three_phase()
    added = add_pv(net, "724", 0.1, sn_mva=0.2).sgen.iloc[-1]
    assert (net.bus.name[added.bus], added.p_mw, added.sn_mva) == ("724", 0.1, 0.2)
    twice = add_pv(add_pv(feeder, "741", 0.3, connection="delta"), 741, 0.3).sgen
    assert list(twice.to_phase[24:]) == [2, 3, 1, 0, 0, 0]
    assert twice.inverter.nunique() == 10
    assert (len(net.sgen), len(feeder.sgen)) == (8, 24)


def test_set_points_are_written_to_a_copy_of_the_feeder():
    grid = Grid(ieee37_three_phase())
    moved = grid.at(grid.locate("load", [0, 5]), [0.2, 0.1], [0.0, -0.1])
    feeder = moved.to_net()
    assert list(feeder.load.scaling[:2]) == [1.0, 0.25]
    assert_allclose(Grid(feeder).voltage, moved.voltage, atol=1e-10)


def test_faults_in_a_feeders_tables_are_listed_at_once():
    feeder = ieee37_three_phase()
    feeder.sgen.loc[2, "bus"] = "999"
    feeder.load.loc[3, "p_mw"] = np.nan
    with pytest.raises(ValueError, match=r"sgen 2: bus.*\n.*load 3: p_mw"):
        Grid(feeder)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ieee37(pv_mw=np.nan), "pv_mw"),
        (lambda: ieee37_three_phase(slack_vm_pu=4800), "slack_vm_pu"),
        (lambda: ieee37_three_phase(load_scaling="1"), "load_scaling"),
        (lambda: add_pv(ieee37_three_phase(), "741.4", 0.1), "has the phases 1, 2, 3"),
        (lambda: add_pv(ieee37_three_phase(), "74", 0.1), "Unknown bus"),
        (lambda: add_pv(ieee37_three_phase(), "741.1", 0.1, connection="delta"), "two phases"),
        (lambda: add_pv(ieee37_three_phase(), "741", 0.1, name="PV 710"), "already"),
        (lambda: add_pv(ieee37(), 741, 0.1), "Did you mean the name '741'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
