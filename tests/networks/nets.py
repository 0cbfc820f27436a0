"""Networks that the tests share, and pandapower's own answers on them."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

from jcc_networks import Grid, ieee37


def every_feature():
    """A small net with each pandapower feature that the package claims to take."""
    net = pp.create_empty_network(sn_mva=37.0)
    levels = {3: 110, 5: 110, 10: 20, 12: 20, 13: 20, 17: 20, 20: 20, 21: 20, 22: 20}
    levels |= {30: 10, 40: 0.4, 50: 20, 51: 20, 60: 20, 70: 20, 71: 20}
    for index, kv in reversed(levels.items()):
        pp.create_bus(net, kv, index=index, name=f"B{index}", min_vm_pu=0.9, max_vm_pu=1.1)
    net.bus.loc[13, "max_vm_pu"] = 1.04
    net.bus.loc[60, "in_service"] = False
    pp.create_ext_grid(net, 3, vm_pu=1.02)
    pp.create_ext_grid(net, 5, vm_pu=1.015, va_degree=-0.4)
    pp.create_gen(net, 70, p_mw=0.0, vm_pu=1.01, slack=True)  # an island of its own
    pp.create_line(net, 3, 5, 20, "149-AL1/24-ST1A 110.0")
    pp.create_transformer(net, 3, 10, "25 MVA 110/20 kV", tap_pos=-2, index=4, df=0.9)
    pp.create_transformer(net, 17, 40, "0.4 MVA 20/0.4 kV", tap_pos=1, index=9, parallel=2)
    pp.create_transformer3w(net, 5, 20, 30, "63/25/38 MVA 110/20/10 kV", tap_pos=1)
    cable = "NA2XS2Y 1x95 RM/25 12/20 kV"
    for index, (a, b) in enumerate(
        [(10, 12), (13, 17), (17, 10), (12, 17), (20, 21), (17, 50), (50, 51), (17, 60), (70, 71)]
    ):
        pp.create_line(net, a, b, 2 + index / 2, cable, index=100 + 2 * index)
    net.line.loc[100, ["parallel", "df"]] = 2, 0.8
    net.line.loc[110, "in_service"] = False  # which cuts off 50 and 51
    pp.create_switch(net, 12, 13, "b")
    pp.create_switch(net, 21, 22, "b", z_ohm=0.5)
    pp.create_switch(net, 10, 20, "b", closed=False)
    pp.create_switch(net, 17, 106, "l", closed=False)
    pp.create_impedance(net, 20, 22, 0.2, 0.3, 10, rtf_pu=0.25, xtf_pu=0.3)
    pp.create_shunt(net, 17, q_mvar=-0.3)
    pp.create_gen(net, 21, p_mw=1.0, vm_pu=1.0, scaling=0.8)
    pp.create_gen(net, 21, p_mw=0.5, vm_pu=1.0)
    pp.create_gen(net, 3, p_mw=0.7, vm_pu=1.02)
    pp.create_motor(net, 30, pn_mech_mw=0.4, cos_phi=0.9)
    pp.create_ward(net, 12, 0.1, 0.05, 0.0, 0.02)
    pp.create_xward(net, 30, 0.2, 0.1, 0.0, 0.1, r_ohm=0.0, x_ohm=8.0, vm_pu=1.0)
    pp.create_asymmetric_load(net, 40, p_a_mw=0.01, p_b_mw=0.02)
    zip_shares = {"const_z_p_percent": 30, "const_i_p_percent": 20, "const_z_q_percent": 70}
    pp.create_load(net, 17, 1.5, 0.5, index=7, **zip_shares)
    pp.create_load(net, 21, 0.6, 0.2, const_i_p_percent=100)
    for bus, p_mw in [(17, 0.3), (13, 1.0), (22, 2.0), (30, 3.0), (40, 0.1), (51, 1.0), (71, 0.4)]:
        pp.create_load(net, bus, p_mw, p_mw / 3, scaling=0.9)
    for index, bus in enumerate([12, 13, 13, 17, 40, 21, 50, 60, 71, 5]):
        pp.create_sgen(net, bus, 0.3, 0.02, scaling=0.5 + index / 10, index=3 * index + 1, sn_mva=1)
    pp.create_sgen(net, 17, 9.0, in_service=False)
    pp.create_storage(net, 22, p_mw=0.2, max_e_mwh=1.0, soc_percent=40, scaling=0.5)
    return net


def _simbench(code):
    return lambda: pytest.importorskip("simbench").get_simbench_net(code)


BUILDERS = {
    "ieee37": ieee37,
    "every_feature": every_feature,
    "case33bw": pn.case33bw,
    "cigre_mv": lambda: pn.create_cigre_network_mv(with_der="all"),
    "cigre_lv": pn.create_cigre_network_lv,
    "mv_oberrhein": lambda: pn.mv_oberrhein("generation"),
    "example_multivoltage": pn.example_multivoltage,
    "case118": pn.case118,
    "simbench_mv": _simbench("1-MV-rural--2-sw"),
    "simbench_lv": _simbench("1-LV-semiurb4--2-sw"),
}


@cache
def shared(name):
    """The net and its grid; do not change the net."""
    net = BUILDERS[name]()
    net.pop("profiles", None)
    return net, Grid(net)


def runpp(net):
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False, tolerance_mva=1e-9 / net.sn_mva, max_iteration=50)
    return net


def loading_errors(net, labels, values):
    """The largest of each element's ends less pandapower's ``loading_percent``."""
    largest = {}
    for (table, element, _), value in zip(labels, values, strict=True):
        largest[table, element] = max(value, largest.get((table, element), 0.0))
    return np.array([v - net[f"res_{t}"].loading_percent[e] for (t, e), v in largest.items()])
