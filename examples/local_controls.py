"""What local inverter controls save: the PV energy that is curtailed, at equal validated risk."""

from matplotlib import pyplot

from jcc_networks import InverterControl, ieee37, set_inverter_control
from jcc_pyomo import opf

net = ieee37()
net.sgen["sn_mva"] = 0.25

# IEEE 1547's volt-watt starts at 1.06 pu, beyond the limit, so this feeder's starts earlier.
volt_var = InverterControl.standard("ieee1547").volt_var
controls = {
    "no local control": None,
    "power factor -0.98": InverterControl(power_factor=-0.98),
    "volt-var": InverterControl(volt_var=volt_var),
    "volt-var and volt-watt": InverterControl(
        volt_var=volt_var, volt_watt=[(1.04, 1.0), (1.05, 0.2)]
    ),
}

print(f"{'kWh in one hour':24}{'dispatched':>12}{'local':>8}{'in all':>8}{'risk':>8}")
curtailed_kwh = {}
for name, control in controls.items():
    parts = [opf.VoltageLimits(1.045), opf.Curtailment(), opf.CurtailedEnergyCost()]
    problem = opf.OptimalPowerFlow(
        set_inverter_control(net, control), parts, epsilon=0.05, physics="successive"
    )
    dispatch = problem.solve(problem.forecast(0.19, error=0.1, correlation=0.6, bounded=False))
    central, local = 1e3 * dispatch.curtailed_mw.sum(), 1e3 * dispatch.locally_curtailed_mw.sum()
    risk = dispatch.validate(draws=20_000, seed=1)["limits"].estimate
    print(f"{name:24}{central:12.0f}{local:8.0f}{central + local:8.0f}{risk:8.1%}")
    curtailed_kwh[name] = central + local
    assert dispatch.ok and 0.035 < risk < 0.055

figure, ax = pyplot.subplots(figsize=(6.4, 2.4), layout="constrained")
ax.barh(list(curtailed_kwh), list(curtailed_kwh.values()))
ax.set_xlabel("Curtailed in all (kWh)")
figure.savefig("local_controls.png")
assert max(curtailed_kwh, key=curtailed_kwh.get) == "no local control"
