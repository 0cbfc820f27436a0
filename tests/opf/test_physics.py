"""The promise under AC power flow, checked by Monte Carlo that shares no code with the OPF."""

import numpy as np
import pandapower as pp
import pyomo.environ as pyo
import pytest

import jcc_networks
from benchmarks import waits
from jcc_pyomo.chance import Discrete, Empirical, Moments, StudentT
from jcc_pyomo.chance.truth import loop as truth_loop
from jcc_pyomo.opf import (
    ACPowerFlow,
    Cost,
    CurtailedEnergyCost,
    Curtailment,
    OptimalPowerFlow,
    ReactivePower,
    SubstationCost,
    SuccessivePhysics,
    VoltageLimits,
    VoltageRegulation,
)
from tests.opf import cases
from tests.opf.cases import PV_BUSES, forecast


def ac_risk(net, dispatch, draws, v_max, buses=None):
    kept = 1 - dispatch.curtailment.to_numpy()
    parts = np.array_split(draws * kept, max(len(draws) // 20_000, 1))
    worst = [cases.ac_voltages(net, part, buses=buses).max(axis=1) for part in parts]
    return np.mean(np.concatenate(worst) > v_max)


@pytest.mark.parametrize(
    ("name", "physics", "rho", "epsilon", "v_max"),
    [
        ("ieee37", "ac", 0.0, 0.02, 1.05),
        ("ieee37", "ac", 0.6, 0.02, 1.05),
        ("ieee37", "ac", 0.95, 0.02, 1.05),
        ("ieee37", "successive", 0.6, 0.1, 1.05),
        ("case33bw", "ac", 0.6, 0.05, 1.05),
        ("cigre_lv", "ac", 0.6, 0.05, 1.04),
        ("cigre_mv", "ac", 0.6, 0.05, 1.05),
    ],
)
def test_ac_risk_is_epsilon(name, physics, rho, epsilon, v_max):
    net, buses = cases.named(name), PV_BUSES if name == "ieee37" else None
    law = forecast(cases.output_mw(net), rho)
    dispatch = VoltageRegulation(net, epsilon, v_max, buses, physics=physics).solve(law)
    certificate = dispatch.risk["limits"]
    assert dispatch.status == "optimal" and certificate.holds and certificate.physics == "ac"
    # 6,000 violations measure the risk to 1.3%.
    risk = ac_risk(net, dispatch, cases.draws_of(law, round(6000 / epsilon)), v_max, buses)
    print(f"{name}, {physics}, rho {rho}: {risk / epsilon:.2f} of epsilon")
    assert 0.9 * epsilon <= risk <= 1.03 * epsilon
    assert certificate.estimate == pytest.approx(risk, rel=0.06)


def test_ac_and_successive_agree_and_beat_one_linearisation():
    costs = {
        physics: VoltageRegulation(cases.ieee37(), physics=physics).solve(forecast(), "boole").cost
        for physics in ("linear", "successive", "ac")
    }
    assert costs["ac"] == pytest.approx(costs["successive"], rel=2e-3)
    assert costs["ac"] < 0.995 * costs["linear"]


def test_a_solve_leaves_nothing_behind():
    opf = VoltageRegulation(cases.ieee37(), 0.05, buses=PV_BUSES, physics="successive")
    first = opf.solve(forecast(), seed=3)
    opf.solve(forecast([0.15] * 8, rho=0))
    assert opf.epsilon == {"limits": 0.05}
    assert opf.solve(forecast(), seed=3).cost == pytest.approx(first.cost, rel=1e-6)


@pytest.mark.parametrize("physics", ["ac", "successive"])
def test_deterministic_costs_no_more_than_runopp(physics):
    net = cases.ieee37()
    opf = VoltageRegulation(net, physics=physics)
    dispatch = opf.solve(forecast(), "deterministic")
    assert cases.solved(dispatch.to_net()).res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-6)

    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.05
    net.sgen["controllable"], net.load["controllable"] = True, False
    net.sgen[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = 0.0, 0.19, 0.0, 0.0
    for sgen in net.sgen.index:  # 0.1 * (1 - p / 0.19) ** 2
        pp.create_poly_cost(net, sgen, "sgen", -0.2 / 0.19, 0.1, cp2_eur_per_mw2=0.1 / 0.19**2)
    pp.runopp(net, numba=False)
    peer = 0.1 * ((1 - net.res_sgen.p_mw / 0.19) ** 2).sum()
    print(f"{physics}: {dispatch.cost:.6f}, runopp {peer:.6f}")
    assert dispatch.cost <= peer * (1 + 1e-4)
    assert dispatch.cost == pytest.approx(peer, rel=0.01)


@pytest.mark.parametrize(("name", "v_max"), [("oberrhein", 1.02), ("simbench_mv", 1.05)])
def test_deterministic_ac_on_utility_grids(name, v_max):
    net = cases.named(name)
    opf = VoltageRegulation(net, v_max=v_max, physics="ac")
    dispatch = opf.solve(forecast(cases.output_mw(net)), "deterministic")
    assert dispatch.status == "optimal" and dispatch.cost > 0
    assert cases.solved(dispatch.to_net()).res_bus.vm_pu.max() == pytest.approx(v_max, abs=1e-6)


def test_a_cycle_is_damped_to_the_nonlinear_optimum():
    # A linear cost makes each linearisation jump to a corner of the reactive range.
    reactive = ReactivePower(sgens=[1, 7], power_factor=None, s_max_mva=0.5, p_max_mw=0.2)
    parts = [VoltageLimits(1.1), reactive]
    found = {
        physics: OptimalPowerFlow(
            cases.ieee37(), [*parts, SubstationCost()], physics=physics
        ).solve(forecast(), "deterministic")
        for physics in ("successive", "ac")
    }
    assert "cycled" in found["successive"].message and found["successive"].status == "optimal"
    imported = {k: cases.solved(d.to_net()).res_ext_grid.p_mw.sum() for k, d in found.items()}
    assert imported["successive"] == pytest.approx(imported["ac"], abs=2e-5)
    assert found["ac"].cost == pytest.approx(imported["ac"], abs=1e-6)


def test_too_few_iterations_are_reported_and_still_safe():
    net = cases.ieee37()
    opf = VoltageRegulation(net, 0.05, physics=SuccessivePhysics(max_iterations=1))
    dispatch = opf.solve(forecast())
    assert dispatch.status == "feasible" and "did not settle" in dispatch.message
    risk = ac_risk(net, dispatch, cases.draws_of(forecast(), 40_000), 1.05)
    assert risk <= 0.05 + cases.error(0.05, 40_000)


def test_falls_back_to_a_safer_dispatch_when_the_certificate_fails(monkeypatch):
    # The tangent overstates the lowest voltage, and without a correction the first dispatch fails.
    net, law = cases.ieee37(), forecast(sigma=0.4)
    reactive = ReactivePower(power_factor=None, s_max_mva=1.0, p_max_mw=0.2)
    effort = Cost(lambda m, t: sum(q**2 for q in m.reactive_power.peak_mvar.values()))
    parts = [VoltageLimits(None, 1.05, buses=["741"]), reactive, effort]
    opf = OptimalPowerFlow(net, parts, epsilon=0.1, physics="successive")
    corrected = opf.solve(law, "boole")
    monkeypatch.setattr(truth_loop, "_ROUNDS", 1)
    fallback = opf.solve(law, "boole")
    assert corrected.status == "optimal" and fallback.status == "feasible"
    assert fallback.cost > corrected.cost
    draws = cases.draws_of(law, 40_000)
    q = np.tile(fallback.sgen_q_mvar, (len(draws), 1))
    assert (cases.ac_voltages(net, draws, q, ["741"]) < 1.05).mean() <= 0.1


def test_a_time_limit_never_passes_off_an_unsafe_dispatch():
    opf = VoltageRegulation(cases.grid(), 0.05, physics="successive")
    dispatch = opf.solve(forecast(), time_limit=0)
    assert dispatch.status == "feasible" and dispatch.risk["limits"].holds
    assert ac_risk(cases.ieee37(), dispatch, cases.draws_of(forecast(), 10_000), 1.05) < 0.05


def test_no_certificate_is_said_so():
    # One draw in ten collapses the voltage, which no dispatch can help.
    net = cases.ieee37()
    points = np.full((50, 8), 0.19)
    points[:5, 0] = -15
    opf = VoltageRegulation(net, 0.05, v_max=1.1, curtailable=[1, 2], physics="successive")
    dispatch = opf.solve(Discrete(points))
    assert dispatch.status == "uncertified" and not dispatch.ok
    assert dispatch.risk["limits"].diverged == 5 and "no solution" in dispatch.message


def test_feasible_only_under_ac():
    net = cases.ieee37()
    dark = jcc_networks.power_flow(jcc_networks.ieee37(pv_mw=0))
    v_max = dark[cases.bus(net, "741")] + 2e-4
    linear, successive = (
        VoltageRegulation(net, 0.05, v_max, ["741"], physics=physics).solve(forecast(), "boole")
        for physics in ("linear", "successive")
    )
    assert linear.status == "infeasible" and successive.ok


def test_points_that_are_the_law_are_counted_exactly():
    net, points = cases.ieee37(), cases.draws_of(forecast(), 200)
    dispatch = VoltageRegulation(net, 0.05, physics="successive").solve(Discrete(points))
    assert dispatch.risk["limits"].kind == "exact"
    assert 0.04 <= dispatch.risk["limits"].estimate == ac_risk(net, dispatch, points, 1.05) <= 0.05


def test_samples_are_certified_on_those_held_out():
    net, law = cases.ieee37(), StudentT([0.19] * 8, forecast().cov, dof=4)
    samples = Empirical(law.sample(4000, np.random.default_rng(1)))
    opf = VoltageRegulation(net, 0.05, buses=PV_BUSES, physics="successive")
    dispatch = opf.solve(samples)
    assert dispatch.ok and opf.model.xi.distribution is samples
    failed = ac_risk(net, dispatch, samples.held_out, 1.05 + 1e-7)  # the tolerance of a row
    assert dispatch.risk["limits"].estimate == failed
    assert 0.025 < ac_risk(net, dispatch, law.sample(40_000, np.random.default_rng(2)), 1.05) < 0.05
    with pytest.raises(ValueError, match=r"at least \d+ samples, got 40"):
        opf.solve(Empirical(samples.samples[:40]))


def test_moments_are_refused_under_ac():
    opf = VoltageRegulation(cases.ieee37(), physics="successive")
    with pytest.raises(ValueError, match="physics='linear'"):
        opf.solve(Moments(forecast().mean, forecast().cov))


def test_a_qp_solver_takes_successive_but_not_ac():
    assert (
        VoltageRegulation(cases.ieee37(), physics="successive")
        .solve(forecast(), "boole", "highs")
        .ok
    )
    with pytest.raises(ValueError, match="ipopt"):
        VoltageRegulation(cases.ieee37(), physics="ac").solve(forecast(), "boole", "highs")


def test_physics_of_the_users_own():
    class ExportLimited:
        name, max_iterations = "export_limited", 10

        def flow(self, grid):
            block = ACPowerFlow(grid)
            block.construct()
            block.export = pyo.Constraint(expr=block.substation_mw >= -0.2)
            return block

    parts = [VoltageLimits(), Curtailment(), CurtailedEnergyCost()]
    opf = OptimalPowerFlow(cases.ieee37(), parts, physics=ExportLimited())
    dispatch = opf.solve(forecast(), "deterministic")
    assert dispatch.physics == "export_limited"
    assert cases.solved(dispatch.to_net()).res_ext_grid.p_mw.sum() == pytest.approx(-0.2, abs=1e-6)


def test_a_generator_may_hold_its_bus_exactly_on_the_limit():
    net = cases.named("case33bw")
    pp.create_gen(net, 21, p_mw=0.1, vm_pu=1.05)
    dispatch = VoltageRegulation(net, 0.05, physics="successive").solve(
        forecast(cases.output_mw(net))
    )
    assert dispatch.status == "optimal" and 0.04 < dispatch.risk["limits"].estimate <= 0.05


def test_a_failed_certificate_brackets_the_optimum():
    """With this seed the first certificate fails, at a cost 0.1% below one that holds."""
    dispatch = waits.ieee37().prepare()()
    assert dispatch.status == "optimal" and dispatch.risk["limits"].holds
