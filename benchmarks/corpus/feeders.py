"""Optimal power flow on feeders."""

import tempfile

import numpy as np
import pandas as pd

import jcc_networks
import jcc_pyomo as jcc
from benchmarks import controlled_feeders, families, reference_case
from benchmarks.corpus import nets
from benchmarks.corpus.distributions import correlated, like
from benchmarks.corpus.problem import GridProblem
from jcc_pyomo import opf

_CONTROLS = {"fractions": opf.Curtailment, "caps": opf.Caps}
_COSTS = {
    "energy": lambda: [opf.CurtailedEnergyCost(80)],
    "squares": lambda: [opf.CurtailmentCost()],
    "losses": lambda: [opf.CurtailedEnergyCost(80), opf.LossCost(80)],
}


def _replayed_under(physics):
    return "linear" if physics == "linear" else "ac"


def ordinary(
    net,
    control="fractions",
    reactive=False,
    batteries=0,
    ratings=False,
    thermal_epsilon=None,
    lower_limit=True,
    uncertain_loads=False,
    cost="energy",
    steps=1,
    physics="successive",
    distribution="bounded",
    sun=0.85,
    error=0.1,
    correlation=0.5,
    epsilon=0.05,
    systems=6,
    peak_pu=1.065,
    seed=0,
):
    """PV on a feeder, over hours around noon. With all PV off, every limit holds.

    `sun` is the forecast for noon as a share of the ratings. With `thermal_epsilon`, the ratings
    are a joint constraint of their own. `systems`, `peak_pu` and `seed` place the PV.
    """
    net = nets.with_pv(net, systems, sun, peak_pu, seed)
    limits = opf.VoltageLimits(nets.V_MAX, nets.V_MIN if lower_limit else None)
    parts, epsilons = [limits, _CONTROLS[control](), *_COSTS[cost]()], {"limits": epsilon}
    if reactive:
        parts.append(opf.ReactivePower(power_factor=0.95))
    if batteries:
        nets.add_batteries(net, batteries)
        parts.append(opf.Storage(wear_per_mwh=5))
    if thermal_epsilon:
        epsilons["thermal"] = thermal_epsilon
    if ratings:
        parts.append(opf.LoadingLimits(100, group="thermal" if thermal_epsilon else "limits"))
    if uncertain_loads:
        parts.append(opf.Uncertainty(loads=list(net.load.index[::3][:20])))
    problem = opf.OptimalPowerFlow(net, parts, epsilon=epsilons, physics=physics, steps=steps)

    hours = 12 - steps // 2 + np.arange(steps)
    shape = sun * np.sin(np.pi * (hours - 5.5) / 13).clip(0)
    point = {("sgen", index): shape * mw for index, mw in problem.sgens.rating_mw.items()}
    errors = {"sgen": error, "load": 0.1} if uncertain_loads else error
    gaussian, bounded = (
        problem.forecast(pd.DataFrame(point), error=errors, correlation=correlation, bounded=each)
        for each in (False, True)
    )
    given, source = like(gaussian, distribution, bounded=bounded)
    return GridProblem(problem, given, source, _replayed_under(physics))


def reference(correlation=0.6, physics="successive"):
    """The reference case: eight PV systems on IEEE-37, with limits at their own buses."""
    net = nets.published("ieee37")
    problem = jcc.VoltageRegulation(net, buses=net.sgen.bus, physics=physics)
    mean = np.full(8, reference_case.MEAN_MW)
    forecast = jcc.Gaussian(mean, reference_case.covariance(correlation))
    return GridProblem(problem, forecast, physics=_replayed_under(physics))


def baran_wu_net():
    net = nets.published("case33")
    net.load["scaling"] = 0.3
    return jcc_networks.add_pv(net, [13, 17, 24, 32], [0.8, 0.6, 1.5, 1.4], sn_mva=[1, 0.8, 2, 1.8])


def baran_wu(bounded=True):
    """The feeder tutorial's problem: four PV plants on Baran and Wu's 33 buses."""
    parts = [opf.VoltageLimits(1.05, 0.95), opf.Curtailment(), opf.CurtailedEnergyCost(80)]
    problem = opf.OptimalPowerFlow(baran_wu_net(), parts, epsilon=0.05, physics="successive")
    return GridProblem(problem, problem.forecast(error=0.1, correlation=0.7, bounded=bounded))


def independent_caps(seed):
    """`benchmarks.families.Caps`: linear physics, so the minimum alone is the truth."""
    case = families.Caps(seed)
    parts = [opf.VoltageLimits(case.v_max, buses=case.bus), opf.Caps(), opf.CurtailedEnergyCost(1)]
    problem = opf.OptimalPowerFlow(case.net, parts, epsilon=case.epsilon, physics="linear")
    return GridProblem(problem, correlated(case.mean, case.sigma), physics="linear")


def with_controls(name, placement, control="fractions", v_max=None, data=None):
    """One of `benchmarks.controlled_feeders`, whose taps, capacitors or inverters act."""
    if name in controlled_feeders.NETS:
        net, buses = controlled_feeders.NETS[name](placement), None
    else:
        with tempfile.TemporaryDirectory() as folder:
            script = controlled_feeders.write_script(name, placement, data, folder)
            net = jcc_networks.from_opendss(script)
        buses = [bus for bus in net.bus.index if bus not in controlled_feeders.UNLIMITED_BUSES]
    limits = opf.VoltageLimits(v_max or controlled_feeders.LIMITS[name][placement], buses=buses)
    if control == "caps":
        parts = [limits, opf.Caps(), opf.CurtailedEnergyCost()]
    else:
        parts = [limits, opf.Curtailment(per="inverter"), opf.CurtailedEnergyCost()]
    problem = opf.OptimalPowerFlow(net, parts, epsilon=0.05, physics="successive")
    return GridProblem(problem, problem.forecast(error=0.1, correlation=0.6, bounded=False))


def own_power_flow(max_calls=None):
    """The reference case's linear rows, with AC power flow passed as the user's simulator."""
    problem = reference(physics="linear")

    def power_flow(dispatch, draws):
        problem.simulator_calls += len(draws)
        return dispatch.excess(draws, "ac")

    problem.physics, problem.settings["truth"] = "ac", jcc.Simulator(power_flow, max_calls)
    return problem
