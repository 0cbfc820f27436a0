"""Curtail eight PV systems on IEEE-37 so that all voltages hold with probability 98%."""

import jcc_networks
import jcc_pyomo as jcc

net = jcc_networks.ieee37(pv_mw=0.15)

print("physics  method           cost     stated risk  AC risk")
for physics, methods in (
    ("linear", ["deterministic", "boole", "improved_boole", "optimal"]),
    ("ac", ["optimal"]),
):
    opf = jcc.VoltageRegulation(net, epsilon=0.02, buses=net.sgen.bus, physics=physics)
    forecast = opf.forecast(error=0.05, correlation=0.6)
    for method in methods:
        dispatch = opf.solve(forecast, method)
        stated = dispatch.risk["limits"].estimate
        checked = dispatch.validate(draws=100_000)["limits"].estimate
        print(f"{physics:8} {method:16} {dispatch.cost:.5f}  {stated:11.2%}  {checked:7.2%}")
        assert checked > 0.4 if method == "deterministic" else checked < 0.022

dispatch.plot().figure.savefig("voltage_regulation.png")
