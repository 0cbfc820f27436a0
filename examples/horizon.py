"""One joint constraint over 8 buses, both sides and 24 steps: how much of epsilon is used."""

import numpy as np

import jcc_networks
import jcc_pyomo as jcc
from jcc_pyomo import opf

net = jcc_networks.ieee37()
hours = np.arange(24) / 4
mean = np.outer(np.sin(0.5 + hours / hours[-1] * (np.pi - 1)), net.sgen.p_mw).ravel()
in_time = 0.8 ** np.abs(np.subtract.outer(range(24), range(24)))
correlation = np.kron(in_time, 0.6 + 0.4 * np.eye(8))
forecast = jcc.Gaussian(mean, correlation * np.outer(0.1 * mean, 0.1 * mean))

limits = opf.VoltageLimits(1.05, 1.02, buses=net.sgen.bus)
parts = [limits, opf.Curtailment(), opf.CurtailmentCost()]
problem = opf.OptimalPowerFlow(net, parts, epsilon=0.02, steps=24, step_hours=0.25)

print(len(problem.rows["limits"]), "rows")
for method in ("boole", "improved_boole", "optimal"):
    dispatch = problem.solve(forecast, method)
    used = dispatch.risk["limits"].estimate / 0.02
    print(f"{method:15} cost {dispatch.cost:.3f}, uses {used:.0%} of epsilon")
