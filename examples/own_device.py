"""A device of your own: a water heater that needs its energy at some time in three hours."""

import numpy as np
import pandapower as pp
import pyomo.environ as pyo

import jcc_networks
import jcc_pyomo as jcc
from jcc_pyomo import opf


class WaterHeater:
    name = "heater"

    def __init__(self, load, max_mw, needed_mwh):
        self.load, self.max_mw, self.needed_mwh = load, max_mw, needed_mwh

    def build(self, block, builder):
        block.p_mw = pyo.Var(builder.steps, bounds=(0, self.max_mw))
        energy = builder.step_hours * sum(block.p_mw.values())
        block.need = pyo.Constraint(expr=energy == self.needed_mwh)
        builder.drive("load", self.load, p_mw=block.p_mw)
        builder.report("heater_mw", block.p_mw)


net = jcc_networks.ieee37()
load = pp.create_load(net, net.sgen.bus.iloc[-1], p_mw=0)
mean = np.outer([0.6, 1, 0.9], net.sgen.p_mw).ravel()
forecast = jcc.Gaussian(mean, (0.6 + 0.4 * np.eye(24)) * np.outer(0.1 * mean, 0.1 * mean))

parts = [opf.VoltageLimits(1.05), opf.Curtailment(), opf.CurtailmentCost()]
without = opf.OptimalPowerFlow(net, parts, steps=3).solve(forecast)
dispatch = opf.OptimalPowerFlow(net, [*parts, WaterHeater(load, 0.2, 0.3)], steps=3).solve(forecast)

print("heater, MW by hour:", dispatch.values["heater_mw"].to_numpy().ravel().round(3))
print(f"cost {dispatch.cost:.4f}, against {without.cost:.4f} without it")
print(dispatch.validate(draws=20_000)["limits"])
