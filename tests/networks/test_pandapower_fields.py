"""Nothing in a pandapower net is passed over without a word."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control

from benchmarks import pandapower_nets, pglib_totals
from benchmarks.dc_reference import pglib
from jcc_networks import Grid, from_pandapower
from jcc_networks.readers import pandapower_fields
from jcc_networks.transmission.dc import DCPowerFlow
from jcc_networks.transmission.grid import TransmissionGrid
from tests.networks.test_pandapower_controls import der, substation, unbalanced


@pytest.mark.parametrize("fields", [pandapower_fields.FEEDER, pandapower_fields.TRANSMISSION])
def test_the_tables_know_every_column_of_an_empty_net(fields):
    net = pp.create_empty_network()
    tables = [
        name
        for name, table in net.items()
        if isinstance(table, pd.DataFrame) and name in pandapower_fields.ELEMENT_TABLES
    ]
    assert [(name, c) for name in tables for c in net[name] if not fields.find(name, c)] == []
    assert all(fields.find("net", name) for name in net.keys() - tables)


@pytest.mark.parametrize("read", [Grid, TransmissionGrid])
def test_what_is_set_and_not_modelled_is_named(read):
    net = substation()
    assert read(net).unused_notes == ()
    net.sgen["p_extra_mw"], net["heat_pumps"] = [np.nan, 2.0], pd.DataFrame({"p_mw": [1.0]})
    pp.create_switch(net, 6, 0, "l", in_ka=0.2)
    pp.create_load(net, 6, 1, in_service=False, p_extra_mw=3.0)
    pp.create_load(net, far := pp.create_bus(net, 20), 3, scaling=0.5)
    pp.create_ward(net, far, 1, 0, 0.25, 0)
    pp.create_sgen(net, far, 4)
    lost, *others = read(net).unused_notes
    assert lost.startswith("2.75 MW of demand and 4 MW of generation are left out")
    assert lost.endswith(f"load 2 at bus {far}, ward 0 at bus {far}, sgen 2 at bus {far}.")
    assert [note.partition(" is not")[0] for note in others] == [
        "net: heat_pumps",
        "sgen 1: p_extra_mw",
        "switch 0: in_ka",
    ]


def test_a_three_phase_feeder_keeps_the_notes():
    net = unbalanced()
    net.load["controllable"] = True
    assert "load 0: controllable is not used" in Grid(from_pandapower(net)).unused_notes[0]


def test_a_dispatch_takes_the_options_that_change_admittances():
    net = substation()
    net.line[["temperature_degree_celsius", "alpha"]] = 70.0, 0.004
    cold = TransmissionGrid(net)
    pp.set_user_pf_options(net, consider_line_temperature=True)
    hot = TransmissionGrid(net)
    resistances = [(1 / -grid.terminals[3][0]).real for grid in (cold, hot)]
    assert resistances[1] / resistances[0] == pytest.approx(1 + 0.004 * (70 - 20))
    np.testing.assert_allclose(DCPowerFlow(hot).susceptance, DCPowerFlow(cold).susceptance)


def test_an_inverter_beside_a_tap_changer_is_warned_of():
    net = substation()
    control.DiscreteTapControl(net, 3, 0.98, 1.02)
    der.DERController(net, [0], q_model=der.QModelConstQ(0.2), level=1)
    with pytest.warns(UserWarning, match="controller 1: .* whatever its level"):
        Grid(net)


@pytest.mark.filterwarnings("ignore")
def test_random_nets_with_controllers_match_pandapower_or_say_why_not():
    verdicts = [pandapower_nets.verdict(seed, states=[seed % 3]) for seed in range(24)]
    assert pandapower_nets.SILENT not in verdicts
    assert verdicts.count(pandapower_nets.MATCHES) >= 20


def test_demand_and_generation_add_up_to_the_files():
    path = pglib("89_pegase")  # with shunts, negative demand and phase shifts
    found, expected = pglib_totals.totals_as_read, pglib_totals.totals_of_the_file
    np.testing.assert_allclose(found(path), expected(path), rtol=1e-9)
