"""Certify a dispatch of the IEEE 13 node feeder with OpenDSS itself as the power flow.

    python examples/opendss_as_truth.py IEEE13Nodeckt.dss

The feeder is among the IEEE test cases that come with OpenDSS.
"""

import sys
from pathlib import Path

import numpy as np
import opendssdirect
from matplotlib import pyplot

import jcc_networks
import jcc_pyomo as jcc

V_MAX, EPSILON, PV_MW = 1.06, 0.05, 1.2
NODES = ["675.1", "675.2", "675.3"]
path = Path(sys.argv[1]).resolve()

feeder = jcc_networks.from_opendss(path)
for node in NODES:
    feeder = jcc_networks.add_pv(feeder, node, PV_MW, sn_mva=1.5 * PV_MW)
problem = jcc.VoltageRegulation(feeder, EPSILON, V_MAX, ["671", "675"], physics="successive")

dss = opendssdirect.dss.NewContext()
dss.Basic.AllowChangeDir(False)
dss.Text.Command(f'redirect "{path}"')
dss.Text.Command("set tolerance=1e-7 maxiterations=100 maxcontroliter=100")
for number, node in enumerate(NODES):
    dss.Text.Command(f"new generator.pv{number} bus1={node} phases=1 kv=2.4 kw=0 pf=1 vmaxpu=1.5")
dss.Solution.Solve()
taps = {regulator.Name(): regulator.TapNumber() for regulator in dss.RegControls}
watched = [dss.Circuit.AllNodeNames().index(row.element) for row in problem.rows["limits"]]


def excess_in_opendss(dispatch, draws):
    """Each voltage less its limit, with the regulators acting from their present taps."""
    voltages = []
    for output_kw in 1000 * draws * (1 - dispatch.curtailment.to_numpy()):
        for regulator in dss.RegControls:
            regulator.TapNumber(taps[regulator.Name()])
        for generator, kw in zip(dss.Generators, output_kw, strict=False):
            generator.kW(kw)
        dss.Solution.Solve()
        solved = np.array(dss.Circuit.AllBusMagPu())[watched]
        voltages.append(solved if dss.Solution.Converged() else np.nan * solved)
    return np.array(voltages) - V_MAX


forecast = jcc.Gaussian(np.full(3, PV_MW), (0.1 * PV_MW) ** 2 * (0.8 + 0.2 * np.eye(3)))
truth = jcc.Simulator(excess_in_opendss, max_calls=8000)
dispatch = problem.solve(forecast, truth=truth)
print("curtailed:", dispatch.curtailment.round(3).to_list())

fresh = forecast.sample(2000, np.random.default_rng(1))
excess = excess_in_opendss(dispatch, fresh).max(axis=1)
rate = (~(excess <= 0)).mean()
print(f"{rate:.1%} of 2,000 further draws break a limit in OpenDSS")

figure, ax = pyplot.subplots()
ax.hist(V_MAX + excess, bins=40)
ax.axvline(V_MAX, color="black", linestyle="--")
ax.set(xlabel="Highest voltage in OpenDSS (pu)", ylabel="Draws")
figure.savefig("opendss_as_truth.png")
assert dispatch.ok and rate <= EPSILON + 3 * np.sqrt(EPSILON / 2000)
