import numpy as np
import pytest

import jcc_networks
from jcc_pyomo.opf import (
    Caps,
    CurtailedEnergyCost,
    Curtailment,
    CurtailmentCost,
    LoadingLimits,
    LossCost,
    OptimalPowerFlow,
    ReactivePower,
    Storage,
    SubstationCost,
    Uncertainty,
    VoltageLimits,
)
from tests.opf import cases

BUSES = ["736", "741"]
BASE = [VoltageLimits(buses=BUSES), Curtailment(), CurtailmentCost()]
SUN = np.outer([0.5, 1.0, 0.95], [0.19] * 8)
DRAWS = 20_000


def energy(power, start=0.12, efficiency=0.95, hours=1.0):
    stored = np.where(power > 0, efficiency * power, power / efficiency)
    return start + hours * np.cumsum(stored, axis=-1)


def battery_net(**settings):
    return cases.with_battery(cases.ieee37(), **settings)


def test_the_plan_follows_efficiencies_limits_and_the_final_state():
    battery = Storage(charge_efficiency=0.9, discharge_efficiency=0.9, final_soc_percent=25)
    opf = OptimalPowerFlow(battery_net(), [*BASE, battery], steps=3, step_hours=0.5)
    dispatch = opf.solve(cases.over_time(SUN), "boole")
    power = dispatch.values["storage.p_mw"][0].to_numpy()
    assert power[0] == pytest.approx(-0.2) and (power[1:] > 0).all()
    planned = [opf.model.storage.energy_mwh[t, 0].value for t in range(3)]
    assert planned == pytest.approx(energy(power, efficiency=0.9, hours=0.5), abs=1e-6)
    assert dispatch.values["storage.energy_mwh"][0].iloc[-1] == pytest.approx(0.15, abs=1e-6)
    written = cases.solved(dispatch.to_net(step=1))
    assert written.res_storage.p_mw[0] == pytest.approx(power[1])
    assert written.res_bus.vm_pu[dispatch.vm_pu.columns].values == pytest.approx(
        dispatch.vm_pu.loc[1], abs=1e-3
    )


def test_a_full_battery_does_not_burn_energy():
    opf = OptimalPowerFlow(battery_net(soc_percent=100), [*BASE, Storage(charge_efficiency=0.7)])
    dispatch = opf.solve(cases.forecast(), "boole")
    without = OptimalPowerFlow(cases.grid(), BASE).solve(cases.forecast(), "boole")
    assert dispatch.status == "optimal" and dispatch.cost == pytest.approx(without.cost, rel=1e-5)
    assert opf.model.storage.discharge_mw[0, 0].value == pytest.approx(0, abs=1e-7)

    opf.model.storage.initial_mwh[0] = 0.0
    assert opf.solve(cases.forecast(), "boole").values["storage.p_mw"][0] == pytest.approx(0.2)


def test_burning_that_cannot_be_prevented_is_reported():
    opf = OptimalPowerFlow(battery_net(soc_percent=100), [*BASE, Storage()])
    opf.model.storage.discharge_mw.setub(0.2)
    dispatch = opf.solve(cases.forecast(), "boole")
    assert dispatch.status == "uncertified"
    assert "at once: storage 0 in step 0" in dispatch.message


def test_absorbing_errors_makes_the_charge_random_and_keeps_both_promises():
    net, law = battery_net(max_p_mw=0.5, min_p_mw=-0.5), cases.over_time(SUN[1:])
    epsilon = {"limits": 0.05, "battery": 0.1}
    parts = [*BASE, Storage(absorb_error=True, group="battery")]
    opf = OptimalPowerFlow(net, parts, epsilon=epsilon, steps=2, physics="successive")
    dispatch = opf.solve(law, "boole")
    share = np.array([opf.model.storage.share[t, 0].value for t in range(2)])
    assert dispatch.ok and share.max() > 0.05

    sun = cases.draws_of(law, DRAWS).reshape(-1, 2, 8)
    power = dispatch.values["storage.p_mw"][0].to_numpy() + share * (sun - SUN[1:]).sum(axis=2)
    stored = energy(power)
    broken = ((stored < 0) | (stored > 0.6) | (np.abs(power) > 0.5)).any(axis=1).mean()
    assert 0.005 < broken <= 0.1
    assert dispatch.validate(sun.reshape(DRAWS, -1))["battery"].estimate == pytest.approx(broken)
    grid = jcc_networks.Grid(net)
    p = np.dstack([sun * (1 - dispatch.curtailment.to_numpy()), power]).reshape(-1, 9)
    devices = np.concatenate([grid.locate("sgen"), grid.locate("storage")])
    v = grid.flows(grid.voltages(BUSES), devices, p)[0].reshape(DRAWS, -1)
    assert 0.01 < (v > 1.05).any(axis=1).mean() <= 0.05


def test_a_rolling_horizon_carries_the_charge():
    opf = OptimalPowerFlow(battery_net(), [*BASE, Storage()], steps=2)
    sun, stored, powers = np.vstack([SUN, SUN[:1]]), 0.12, []
    for t in range(3):
        opf.model.storage.initial_mwh[0] = stored
        opf.update(sgen_p_mw=sun[t : t + 2], relinearize=True)
        law = cases.over_time(sun[t : t + 2])
        replay = opf.solve(law, "boole").replay(law.mean)
        stored = replay.values["storage.energy_mwh"][0, 0]
        powers.append(replay.values["storage.p_mw"][0, 0])
    assert stored == pytest.approx(energy(np.array(powers))[-1]) and powers[1:] == pytest.approx(
        [0.2] * 2
    )
    idle = opf.idle(law).replay(law.mean)
    assert idle.values["storage.p_mw"].tolist() == [[0], [0]]


def test_all_parts_together_keep_epsilon():
    net, loads, epsilon = battery_net(), [20, 21, 22], 0.05
    grid = jcc_networks.Grid(net)
    line = net.line.index[net.line.to_bus == cases.bus(net, "734")][0]
    parts = [
        Uncertainty(loads=loads),
        VoltageLimits(1.045, 1.0, buses=BUSES),
        LoadingLimits(60, lines=[line]),
        Curtailment(sgens=range(4)),
        Caps(sgens=range(4, 8)),
        ReactivePower(power_factor=0.98, s_max_mva=0.26, p_max_mw=0.25),
        Storage(absorb_error=True, final_soc_percent=50),
        CurtailmentCost(),
        CurtailedEnergyCost(),
        SubstationCost(0.1),
        LossCost(0.5),
    ]
    demand = grid.loads.loc[loads]
    mean = np.hstack([SUN[1:], [demand.p_mw] * 2])
    law = cases.over_time(mean)
    opf = OptimalPowerFlow(net, parts, epsilon=epsilon, steps=2, physics="successive")
    dispatch = opf.solve(law)
    assert dispatch.ok and dispatch.risk["limits"].holds

    draws = cases.draws_of(law, DRAWS).reshape(-1, 2, 11)
    sun, load = draws[..., :8], draws[..., 8:]
    share = np.array([opf.model.storage.share[t, 0].value for t in range(2)])
    error = (draws - mean) @ np.repeat([1, -1], [8, 3])
    battery = dispatch.values["storage.p_mw"][0].to_numpy() + share * error
    fractions = sun[..., :4] * (1 - dispatch.curtailment.to_numpy()[:, :4])
    capped = np.minimum(sun[..., 4:], dispatch.values["caps.cap_mw"].to_numpy())
    p = np.dstack([fractions, capped, load, battery])
    load_q = load * (demand.q_mvar / demand.p_mw).to_numpy()
    q = np.dstack([sun / SUN[1:] * dispatch.sgen_q_mvar.to_numpy(), load_q, 0 * battery])
    devices = np.concatenate([grid.locate("sgen"), demand.device, grid.locate("storage")])
    watched = [grid.voltages(BUSES), grid.loadings([line])]
    values = grid.flows(watched, devices, p.reshape(-1, 12), q.reshape(-1, 12))[0].reshape(-1, 2, 4)
    v, stored = values[..., :2], energy(battery)
    broken = ((v > 1.045) | (v < 1.0) | (values[..., 2:] > 60)).any(axis=2)
    broken |= (stored < 0) | (stored > 0.6) | (np.abs(battery) > 0.2)
    risk = broken.any(axis=1).mean()
    print(f"all parts: {risk:.2%}")
    assert 0.7 * epsilon < risk <= epsilon + cases.error(epsilon, DRAWS) / 2


def test_all_faults_of_the_storage_table_are_named():
    net = battery_net(soc_percent=np.nan, max_p_mw=np.nan)
    with pytest.raises(ValueError, match=r"storage 0 needs soc_percent.*storage 0 needs max_p_mw"):
        OptimalPowerFlow(net, [*BASE, Storage()])
    with pytest.raises(ValueError, match="charge_efficiency must be above 0 and at most 1"):
        OptimalPowerFlow(battery_net(), [*BASE, Storage(charge_efficiency=95)])
    with pytest.raises(ValueError, match="create_storage"):
        OptimalPowerFlow(cases.grid(), [*BASE, Storage()])


def test_wear_keeps_a_battery_idle_that_no_limit_needs():
    opf = OptimalPowerFlow(battery_net(), [*BASE, Storage(wear_per_mwh=0.01)], steps=3)
    dispatch = opf.solve(cases.over_time(0.2 * SUN), "boole")
    assert dispatch.values["storage.p_mw"].to_numpy() == pytest.approx(0, abs=1e-5)
    dispatch = opf.solve(cases.over_time(SUN), "boole")
    wear = 0.01 * dispatch.values["storage.p_mw"].abs().sum().sum()
    assert wear > 1e-3
    assert dispatch.cost == pytest.approx(0.1 * (dispatch.curtailment**2).sum().sum() + wear)
