"""Operating envelopes and hosting capacity."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import jcc_networks
import jcc_pyomo as jcc
from benchmarks.corpus import nets
from benchmarks.corpus.distributions import like
from benchmarks.corpus.problem import GridProblem
from benchmarks.hosting_capacity import load_and_sun


def _with_forecast(problem, distribution, point=None, **errors):
    gaussian, bounded = (problem.forecast(point, bounded=each, **errors) for each in (False, True))
    return GridProblem(problem, *like(gaussian, distribution, bounded=bounded))


def kerber_net(name="village"):
    net = nets.published(name)
    net.load["p_mw"] = 0.002
    return net


def kerber_envelopes(net="village", distribution="bounded", **settings):
    """Every second house of one of Kerber's nets asks for 30 kW of export and 20 kW of import."""
    net = kerber_net(net)
    customers = list(net.load.index[::2])
    problem = jcc.OperatingEnvelopes(net, customers, 0.03, 0.02, epsilon=0.05, **settings)
    return _with_forecast(problem, distribution, error=0.3)


def ieee37_envelopes(net, customers, distribution="bounded", **settings):
    net = nets.BUILT_IN[net](pv_mw=0)
    problem = jcc.OperatingEnvelopes(net, customers, 0.5, 0.4, epsilon=0.05, **settings)
    return _with_forecast(problem, distribution, error=0.15)


def european_envelopes(every):
    """Some of the 55 single-phase customers on the 906 buses of the IEEE European LV feeder."""
    feeder = jcc_networks.from_pandapower(pn.ieee_european_lv_asymmetric())
    feeder.load = feeder.load[feeder.load.p_mw > 0].assign(p_mw=0.001, q_mvar=0.0003)
    customers, buses = list(feeder.load.index[::every]), list(feeder.load.bus.unique())
    problem = jcc.OperatingEnvelopes(feeder, customers, 0.01, 0.014, 0.02, 1.08, 0.94, buses=buses)
    return _with_forecast(problem, "gaussian", error=0.4, correlation=0.3)


def lv28_envelopes(data, point):
    """One five-minute `point` of the day in `benchmarks.envelopes`."""
    from benchmarks.envelopes import Day

    day = Day(data)
    return GridProblem(day.problem("proportional"), day.distribution(point))


def measured_homes(data, hour):
    """Envelopes for four of 13 homes. The others' readings within an hour of `hour` are points."""
    load_mw, pv_mw = (
        pd.read_csv(data / "homes" / f"{kind}_kwh.csv", index_col=0, parse_dates=True) / 1000
        for kind in ("load", "pv")
    )
    net, customers = kerber_net("rural"), [3, 8, 10, 12]
    others = net.load.index.drop(customers)
    net.ext_grid["vm_pu"] = 1.04
    roofs = pp.create_sgens(net, net.load.bus[others], 0.002, sn_mva=0.015)
    problem = jcc.OperatingEnvelopes(
        net, customers, 0.01, 0.01, 0.02, 1.06, 1.01, uncertain_sgens=list(roofs)
    )
    readings = np.hstack([pv_mw.iloc[:, others], load_mw.iloc[:, others]])
    usable = (abs(load_mw.index.hour - hour) <= 1) & np.isfinite(readings).all(axis=1)
    return GridProblem(problem, jcc.Discrete(readings[usable]))


def hosting(net, buses, distribution, epsilon=0.02, v_max=1.05, load=1.0, **settings):
    """The most PV at some buses. "sampler" is the load and sun of `benchmarks.hosting_capacity`."""
    net = nets.BUILT_IN[net](pv_mw=0) if net in nets.BUILT_IN else nets.published(net)
    net.load["scaling"] *= load
    problem = jcc.HostingCapacity(net, buses, epsilon, v_max, **settings)
    if distribution == "sampler":
        return GridProblem(problem, load_and_sun(net))
    return _with_forecast(problem, distribution, {"sun": 0.8}, error={"load": 0.15, "sun": 0.1})
