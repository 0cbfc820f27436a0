"""Lightly loaded feeders that keep all their limits without PV, and PV and batteries for them."""

import copy
import random
from functools import cache, partial

import numpy as np
import pandapower as pp
import pandapower.networks as pn

import jcc_networks

V_MAX, V_MIN = 1.05, 0.95
BUILT_IN = {"ieee37": jcc_networks.ieee37, "ieee37-3ph": jcc_networks.ieee37_three_phase}
PANDAPOWER = {
    "case33": pn.case33bw,
    "cigre-mv": pn.create_cigre_network_mv,
    "cigre-lv": pn.create_cigre_network_lv,
    "open-ring": pn.simple_mv_open_ring_net,
    "oberrhein": pn.mv_oberrhein,
    "village": pn.create_kerber_dorfnetz,
    "rural": pn.create_kerber_landnetz_freileitung_1,
    "suburb": pn.create_kerber_vorstadtnetz_kabel_1,
    "synthetic-lv": partial(pn.create_synthetic_voltage_control_lv_network, "village_1"),
}


@cache
def _built(name):
    """Kerber's nets draw their cables from Python's own generator, so it is seeded meanwhile."""
    state = random.getstate()
    random.seed(0)
    net = (BUILT_IN | PANDAPOWER)[name]()
    random.setstate(state)
    return net


def published(name):
    """A copy of the net as its package gives it."""
    return copy.deepcopy(_built(name))


@cache
def _without_pv(name):
    """The net at 30% of its load with no bus above 1.02 pu, its voltages, and their rise per MW."""
    net = published(name)
    net.sgen, net.load["scaling"] = net.sgen.iloc[:0], 0.3
    net.ext_grid["vm_pu"] += round(1.02 - jcc_networks.power_flow(net).max(), 3)
    rise_per_mw = jcc_networks.linearize(net, injections=list(net.load.bus.unique())).R
    return net, jcc_networks.power_flow(net)[rise_per_mw.index], rise_per_mw


def with_pv(name, systems, sun, peak_pu, seed):
    """The net with PV at some of its loads. The built-in feeders keep their own eight systems.

    At the share `sun` of their ratings, they raise the highest linearised voltage to `peak_pu`.
    """
    if name in BUILT_IN:
        return published(name)
    (net, voltage, rise_per_mw), rng = _without_pv(name), np.random.default_rng(seed)
    sites = rng.permutation(rise_per_mw.columns)[:systems].tolist()
    sizes = rng.uniform(0.5, 1.5, len(sites))
    sizes /= sun * (rise_per_mw[sites] @ sizes / (peak_pu - voltage)).max()
    ratings = np.array([float(f"{size:.3g}") for size in sizes])
    return jcc_networks.add_pv(net, sites, sun * ratings, sn_mva=ratings)


def add_batteries(net, count):
    """Beside each of the last PV systems, a two-hour battery of half its rating, 20% full."""
    if isinstance(net, jcc_networks.Feeder):
        beside = net.sgen[net.sgen.inverter.isin(net.sgen.inverter.unique()[-count:])]
        net.storage = beside.reset_index(drop=True).assign(
            name=lambda pv: "Battery at " + pv.name,
            inverter=lambda pv: "Battery at " + pv.inverter,
            p_mw=0.0,
            min_e_mwh=0.0,
            max_e_mwh=lambda pv: pv.sn_mva,
            soc_percent=20.0,
            min_p_mw=lambda pv: -pv.sn_mva / 2,
            max_p_mw=lambda pv: pv.sn_mva / 2,
        )
        return
    for pv in net.sgen.tail(count).itertuples():
        power = pv.sn_mva / 2
        pp.create_storage(
            net, pv.bus, 0, pv.sn_mva, soc_percent=20, min_p_mw=-power, max_p_mw=power
        )
