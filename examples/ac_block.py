"""The AC power flow block alone, with a volt-var droop of your own at each inverter."""

import pandas as pd
import pyomo.environ as pyo

import jcc_networks
import jcc_solvers
from jcc_pyomo.opf import ACPowerFlow

net = jcc_networks.ieee37()
m = pyo.ConcreteModel()
m.flow = ACPowerFlow(net)


def voltages():
    return pd.Series({bus: pyo.value(voltage) for bus, voltage in m.flow.vm_pu.items()})


before = voltages()
m.flow.sgen_q_mvar.unfix()
m.droop = pyo.Constraint(
    net.sgen.index.tolist(),
    rule=lambda m, i: m.flow.sgen_q_mvar[i] == -2 * (m.flow.vm_pu[net.sgen.bus[i]] - 1.02),
)
jcc_solvers.solve(m, "ipopt")
table = pd.DataFrame({"as given": before, "with droop": voltages()})

print("highest voltage:", table.max().round(4).to_dict())
table.plot(style="o", xlabel="Bus", ylabel="Voltage (pu)").figure.savefig("ac_block.png")
assert table["with droop"].max() < before.max()
