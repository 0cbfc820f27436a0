"""Nonlinear state equations, against closed forms, plain simulation and pandapower."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from scipy import optimize, stats

import jcc_pyomo as jcc
from tests.chance.models import assert_rate

RATE = stats.lognorm(0.5, scale=2.0)


def reactors(count, rate=RATE):
    """Stirred tanks in series must convert 90% of the feed. The later ones cost more."""
    m = pyo.ConcreteModel()
    m.k = jcc.RandomVector(rate)
    m.residence = pyo.Var(range(count), bounds=(0, 100))
    m.left = pyo.Var(range(count + 1), initialize=1)
    m.left[0].fix()
    m.balance = pyo.Constraint(
        range(count),
        rule=lambda m, i: m.left[i] - m.left[i + 1] == m.k[0] * m.residence[i] * m.left[i + 1],
    )
    m.plant = jcc.StateEquations(m.balance, m.left)
    m.converts = jcc.JointChanceConstraint(expr=m.left[count] <= 0.1, epsilon=0.05)
    m.cost = pyo.Objective(expr=sum((1 + 2 * i) * m.residence[i] for i in range(count)))
    return m


def test_reactors_with_a_random_rate_constant_match_the_closed_form():
    """The least of t0 + 3 t1, with (1 + k t0)(1 + k t1) = 10 at the 5% quantile of k."""
    result = jcc.solve(reactors(2))
    assert result.status == "optimal" and result.local
    assert 0.999 <= result.objective / ((2 * 30**0.5 - 4) / RATE.ppf(0.05)) <= 1.01


def test_points_are_certified_exactly_and_samples_on_those_held_out():
    rates = np.arange(1.0, 51)[:, None] / 10
    result = jcc.solve(reactors(1, jcc.Discrete(rates)))
    assert result.objective == pytest.approx(9 / 0.3, rel=5e-3)
    assert result.risk["converts"].upper == pytest.approx(2 / 50)
    m = reactors(1, jcc.Empirical(RATE.rvs((4000, 1), random_state=1)))
    assert jcc.solve(m).ok and 0.02 < RATE.cdf(9 / m.residence[0].value) <= 0.05


def line(load):
    """One line feeds a load that the local unit does not. Beyond 2.5 there is no voltage."""
    m = pyo.ConcreteModel()
    m.demand = jcc.RandomVector(load)
    m.local, m.v = pyo.Var(bounds=(0, 5)), pyo.Var(initialize=1)
    m.flow = pyo.Constraint(expr=m.v * (1 - m.v) == 0.1 * (m.demand[0] - m.local))
    m.grid = jcc.StateEquations(m.flow, m.v)
    m.safe = jcc.JointChanceConstraint(expr=m.v >= 0.6, epsilon=0.05)
    m.cost = pyo.Objective(expr=m.local)
    return m


def test_a_draw_with_no_solution_is_a_violation_and_is_counted():
    m = line(stats.norm(2.2, 0.4))
    m.local.value = 0
    table = m.grid.simulate(5000)
    with np.errstate(invalid="ignore"):
        upper_branch = 0.5 + np.sqrt(0.25 - 0.1 * table["demand[0]"])
    np.testing.assert_allclose(table["v"], upper_branch, atol=1e-6)
    found = jcc.validate(m, draws=20_000)["safe"]
    assert found.estimate == pytest.approx(stats.norm.sf(0.5), abs=0.012)
    assert found.diverged / 20_000 == pytest.approx(stats.norm.sf(0.75), abs=0.012)


def test_a_feedback_gain_is_optimised():
    """The gain moves nothing at the mean. It narrows the level, and takes a larger valve."""
    steps, keeps, z = 30, 0.95, stats.norm.isf(0.05)
    m = pyo.ConcreteModel()
    m.inflow = jcc.RandomVector(jcc.Gaussian(np.zeros(steps), np.eye(steps)))
    m.gain, m.wall = pyo.Var(bounds=(0, 0.9)), pyo.Var()
    m.level = pyo.Var(range(steps + 1), initialize=0)
    m.level[0].fix()
    m.step = pyo.Constraint(
        range(steps),
        rule=lambda m, t: m.level[t + 1] == (keeps - m.gain) * m.level[t] + m.inflow[t],
    )
    m.tank = jcc.StateEquations(m.step, m.level)
    m.safe = jcc.JointChanceConstraint(expr=m.level[steps] <= m.wall, epsilon=0.05)
    m.cost = pyo.Objective(expr=m.wall + 6 * m.gain)

    def cost(gain):
        return z * np.sqrt(np.sum((keeps - gain) ** (2 * np.arange(steps)))) + 6 * gain

    best = optimize.minimize_scalar(cost, bounds=(0, 0.9))
    assert 0.999 <= jcc.solve(m).objective / best.fun <= 1.01
    assert m.gain.value == pytest.approx(best.x, abs=0.03)


def test_decisions_that_only_shape_the_tail_of_a_flat_row_are_optimised():
    """The row's tangent at the mean is flat, and its mean does not depend on the decisions."""
    m = pyo.ConcreteModel()
    m.error = jcc.RandomVector(jcc.Gaussian([0, 0], np.eye(2)))
    m.x, m.y = pyo.Var(range(2), bounds=(0, 10)), pyo.Var()
    m.sum = pyo.Constraint(expr=m.y == m.x[0] * m.error[0] + m.x[1] * m.error[1])
    m.total = jcc.StateEquations(m.sum, m.y)
    m.safe = jcc.JointChanceConstraint(expr=m.y**2 <= 1, epsilon=0.05)
    m.gain = pyo.Objective(expr=3 * m.x[0] + 4 * m.x[1], sense=pyo.maximize)
    assert 0.97 <= jcc.solve(m).objective / (5 / stats.norm.isf(0.025)) <= 1.001


def test_a_path_constraint_of_a_differential_equation_holds_at_all_points_together():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))
    m.plant = jcc.RandomVector(jcc.Gaussian([1.0, 0.3], np.diag([0.15, 0.1]) ** 2))
    m.heat, m.rise = pyo.Var(m.t, bounds=(0, 4), initialize=1), pyo.Var(m.t, initialize=0)
    m.rate = dae.DerivativeVar(m.rise)
    m.rise[0].fix()

    @m.Constraint(m.t)
    def ode(m, t):
        cooling = m.plant[0] * m.rise[t] + 0.5 * m.rise[t] ** 2
        return m.rate[t] == m.heat[t] + m.plant[1] - cooling if t else pyo.Constraint.Skip

    m.path = jcc.JointChanceConstraint(m.t, rule=lambda m, t: m.rise[t] <= 1, epsilon=0.05)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=20)
    m.dynamics = jcc.StateEquations([m.ode, m.rate_disc_eq], [m.rise, m.rate])
    m.cost = pyo.Objective(expr=sum((m.rise[t] - 1.2) ** 2 + 0.01 * m.heat[t] ** 2 for t in m.t))
    assert jcc.solve(m).ok

    loss, leak = m.plant.distribution.sample(200_000, np.random.default_rng(1)).T
    rise, failed, h = 0.0, False, 0.1
    for t in list(m.t)[1:]:  # each implicit Euler step is a quadratic
        b, c = 1 + h * loss, rise + h * (m.heat[t].value + leak)
        rise = (np.sqrt(b**2 + 2 * h * c) - b) / h
        failed |= rise > 1
    assert_rate(failed, 0.05, low=0.9)


def test_a_unit_whose_limits_are_equal_gets_no_share_of_a_distributed_slack():
    m = pyo.ConcreteModel()
    m.load_mw, most = jcc.RandomVector(jcc.Gaussian([1], [[0.01]])), [1.1, 0, 2]
    m.p, m.share = pyo.Var(range(3)), pyo.Var(range(3), bounds=(0, 1))
    m.imbalance = pyo.Var(initialize=0)
    output = [m.p[g] + m.share[g] * m.imbalance for g in range(3)]
    m.balance = pyo.Constraint(expr=sum(output) - 0.05 * output[0] ** 2 == m.load_mw[0])
    m.grid = jcc.StateEquations(m.balance, m.imbalance)
    m.shares = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.scheduled = pyo.Constraint(expr=m.imbalance == 0)
    m.safe = jcc.JointChanceConstraint(
        range(3), rule=lambda m, g: [output[g] >= 0, output[g] <= most[g]], epsilon=0.1
    )
    m.cost = pyo.Objective(expr=m.p[0] + 2 * m.p[2])
    assert jcc.solve(m).ok and m.share[1].value == pytest.approx(0, abs=1e-6)
    assert 0.085 <= jcc.validate(m, draws=20_000)["safe"].estimate <= 0.105


def test_compare_takes_states_and_reformulate_refuses_nonlinear_ones():
    m = line(stats.norm(2.2, 0.2))
    m.local.setlb(-5)
    table = jcc.compare(m, ["deterministic", "boole"], draws=20_000)
    np.testing.assert_allclose(table.risk, [0.5, 0.047], atol=0.012)
    with pytest.raises(ValueError, match="grid or the rows on its states are not linear"):
        jcc.reformulate(m)


def test_a_model_that_fails_at_the_mean_is_infeasible():
    m = line(stats.norm(9, 0.2))
    assert jcc.solve(m).status == "infeasible"
