"""A device of your own: a water heater that needs its energy at some time in three hours."""

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo

import jcc_networks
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
sun = np.outer([0.1, 0.16, 0.15], np.ones(8))  # MW, by hour and PV system

parts = [opf.VoltageLimits(1.05), opf.Curtailment(), opf.CurtailmentCost()]
without, problem = (
    opf.OptimalPowerFlow(net, parts + heater, physics="successive", steps=3)
    for heater in ([], [WaterHeater(load, 0.2, 0.3)])
)
forecast = problem.forecast(sun, error=0.04)
dispatch, cost_without = problem.solve(forecast), without.solve(forecast).cost

heater_mw = dispatch.values["heater_mw"].to_numpy().ravel()
print("heater, MW by hour:", heater_mw.round(3))
print(f"cost {dispatch.cost:.4f}, against {cost_without:.4f} without it")
hours = pd.DataFrame({"sun": sun.sum(axis=1), "heater": heater_mw})
hours.plot.bar(xlabel="Hour", ylabel="MW", rot=0).figure.savefig("own_device.png")
assert dispatch.ok and dispatch.cost < cost_without
assert np.isclose(heater_mw.sum(), 0.3)
