"""The energy that reactive power, caps and a battery each save, at one validated risk."""

import numpy as np
import pandapower as pp
from matplotlib import pyplot

import jcc_networks
from jcc_pyomo import opf

net = jcc_networks.ieee37()
pp.create_storage(
    net, net.sgen.bus.iloc[-1], 0, max_e_mwh=0.4, soc_percent=10, max_p_mw=0.2, min_p_mw=-0.2
)

# Three hours of sun, and of the three loads nearest the end of the feeder. The errors are Gaussian.
loads = net.load.tail(3)
point = np.hstack([np.outer([0.8, 1, 0.9], net.sgen.p_mw), [loads.p_mw * loads.scaling] * 3])
error = {"sgen": 0.1, "load": 0.3}

common = [
    opf.Uncertainty(loads=loads.index),
    opf.VoltageLimits(1.05, buses=["736", "740", "741"]),
    opf.CurtailedEnergyCost(),
]
controls = {
    "fractions": [opf.Curtailment()],
    "caps": [opf.Caps()],
    "fractions, reactive power": [
        opf.Curtailment(),
        opf.ReactivePower(power_factor=0.98, s_max_mva=0.26, p_max_mw=0.25),
    ],
    "fractions, battery": [opf.Curtailment(), opf.Storage()],
}

print("controls                   curtailed MWh  saved  AC risk")
curtailed = {}
for name, parts in controls.items():
    problem = opf.OptimalPowerFlow(net, common + parts, epsilon=0.05, physics="successive", steps=3)
    dispatch = problem.solve(problem.forecast(point, error=error, correlation=0.6, bounded=False))
    curtailed[name] = dispatch.curtailed_mw.to_numpy().sum()
    saved = 1 - curtailed[name] / curtailed["fractions"]
    risk = dispatch.validate(draws=20_000)["limits"].estimate
    print(f"{name:26} {curtailed[name]:13.3f}  {saved:5.0%}  {risk:7.1%}")
    assert dispatch.ok and risk < 0.055 and (saved > 0.1 or name == "fractions")

figure, ax = pyplot.subplots(figsize=(6.4, 2.4), layout="constrained")
ax.barh(list(curtailed), list(curtailed.values()))
ax.set_xlabel("Curtailed (MWh)")
figure.savefig("what_controls_save.png")
