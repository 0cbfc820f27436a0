"""One joint constraint over 8 buses, both sides and 24 steps: how much of epsilon is used."""

import numpy as np
import pandas as pd

import jcc_networks
from jcc_pyomo import opf

net = jcc_networks.ieee37()
net.sgen["sn_mva"] = 0.35  # so far above the forecast that its errors stay Gaussian
limits = opf.VoltageLimits(1.05, 1.02, buses=net.sgen.bus)
parts = [limits, opf.Curtailment(), opf.CurtailmentCost()]
problem = opf.OptimalPowerFlow(net, parts, epsilon=0.02, steps=24, step_hours=0.25)
sun = np.outer(np.sin(np.linspace(0.5, np.pi - 0.5, 24)), net.sgen.p_mw)
forecast = problem.forecast(sun, error=0.1, correlation=0.6, step_correlation=0.8)

curtailed = pd.DataFrame()
for method in ("boole", "improved_boole", "optimal"):
    dispatch = problem.solve(forecast, method)
    used = dispatch.risk["limits"].estimate / 0.02
    print(f"{method:15} cost {dispatch.cost:.3f}, uses {used:.0%} of epsilon")
    curtailed[method] = dispatch.curtailed_mw.sum(axis=1)
    assert dispatch.ok and (0.9 < used <= 1 if method == "optimal" else used < 0.2)

curtailed.plot(xlabel="Step", ylabel="Curtailed (MW)").figure.savefig("horizon.png")
