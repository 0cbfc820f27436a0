"""Linear state equations give what the model gives when its states are eliminated by hand."""

import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import sparse, stats

import jcc_pyomo as jcc
from jcc_pyomo.chance.compile.model_cache import compiled
from tests.chance.models import assert_rate

WEEKS = range(4)
MEAN, PRICE = np.array([10.0, 14, 9, 12]), [1.0, 1.3, 1.1, 1.6]
SAMPLES = np.random.default_rng(3).gamma(25, MEAN / 25, (1500, 4))
DEMANDS = {
    "gaussian": jcc.Gaussian(MEAN, 2 * np.eye(4) + 1),
    "moments": jcc.Moments(MEAN, 0.1 * np.eye(4)),
    "discrete": jcc.Discrete(SAMPLES[:40].round()),
    "empirical": jcc.Empirical(SAMPLES),
}


def store(demand=DEMANDS["gaussian"], *, by_hand=False, domain=pyo.NonNegativeReals):
    """A stock, of which a share keeps from week to week, must neither run out nor overflow."""
    m = pyo.ConcreteModel()
    m.order = pyo.Var(WEEKS, within=domain, bounds=(0, 40))
    m.keeps = pyo.Param(initialize=0.9, mutable=True)
    m.demand = jcc.RandomVector(demand)

    def level(m, t):
        return (m.keeps * m.stock[t - 1] if t else 5) + m.order[t] - m.demand[t]

    if by_hand:
        m.stock = pyo.Expression(WEEKS, rule=level)
    else:
        m.stock = pyo.Var(WEEKS)
        m.balance = pyo.Constraint(WEEKS, rule=lambda m, t: m.stock[t] == level(m, t))
        m.store = jcc.StateEquations(equations=[m.balance], states=[m.stock])
    m.safe = jcc.JointChanceConstraint(WEEKS, rule=lambda m, t: (0, m.stock[t], 30), epsilon=0.1)
    m.cost = pyo.Objective(expr=sum(PRICE[t] * m.order[t] + 0.2 * m.stock[t] for t in WEEKS))
    return m


def assert_same(result, by_hand):
    assert result.ok and by_hand.ok
    assert result.objective == pytest.approx(by_hand.objective, rel=1e-4)
    ours, theirs = result.risk["safe"], by_hand.risk["safe"]
    assert ours.kind == theirs.kind
    assert ours.upper == pytest.approx(theirs.upper, abs=2e-3)


@pytest.mark.parametrize(
    ("demand", "method", "domain"),
    [
        *(("gaussian", name, pyo.Reals) for name in ("optimal", "boole", "cvar", "scenario")),
        ("gaussian", "optimal", pyo.Integers),
        ("moments", "optimal", pyo.Reals),
        ("discrete", "optimal", pyo.Integers),
        ("discrete", "saa", pyo.Reals),
        ("empirical", "boole", pyo.Reals),
    ],
)
def test_a_stock_balance_equals_its_eliminated_form(demand, method, domain):
    models = [store(DEMANDS[demand], by_hand=by_hand, domain=domain) for by_hand in (False, True)]
    assert_same(*(jcc.solve(m, method) for m in models))


LINES = {(0, 1): 10.0, (1, 2): 8.0, (2, 3): 12.0, (0, 3): 5.0, (1, 3): 7.0}
LOAD, UNITS = np.array([0, 60, 90, 70.0]), {0: 10, 1: 25, 3: 40}


def dc_opf(by_hand):
    m = pyo.ConcreteModel()
    m.p, m.share = pyo.Var(list(UNITS)), pyo.Var(list(UNITS), bounds=(0, 1))
    m.wind = jcc.RandomVector([1, 2], distribution=jcc.Gaussian([20, 30], [[36, 12], [12, 64]]))
    m.shares = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.supply = pyo.Constraint(expr=sum(m.p.values()) + 50 == LOAD.sum())
    output = {g: m.p[g] - m.share[g] * (m.wind[1] + m.wind[2] - 50) for g in UNITS}
    net = [output[0], output[1] + m.wind[1] - LOAD[1], m.wind[2] - LOAD[2], output[3] - LOAD[3]]
    incidence = np.array([np.eye(4)[i] - np.eye(4)[j] for i, j in LINES])
    laplacian = incidence.T @ np.diag(list(LINES.values())) @ incidence
    if by_hand:
        angle = [0, *(np.linalg.inv(laplacian[1:, 1:]) @ np.array(net[1:], dtype=object))]
    else:
        m.angle = angle = pyo.Var(range(4))
        m.angle[0].fix(0)
        m.balance = pyo.Constraint(
            [1, 2, 3], rule=lambda m, i: sum(laplacian[i, j] * angle[j] for j in angle) == net[i]
        )
        m.grid = jcc.StateEquations(m.balance, m.angle)
    rows = [(-70, b * (angle[i] - angle[j]), 70) for (i, j), b in LINES.items()]
    m.safe = jcc.JointChanceConstraint(
        expr=rows + [(0, output[g], 150) for g in UNITS], epsilon=0.05
    )
    m.cost = pyo.Objective(expr=sum(c * m.p[g] + 0.01 * m.p[g] ** 2 for g, c in UNITS.items()))
    return m


@pytest.mark.parametrize(
    ("method", "solver"), [("optimal", "auto"), ("boole", "highs"), ("boole", "ipopt")]
)
def test_a_dc_opf_in_angles_equals_its_form_in_distribution_factors(method, solver):
    in_angles, by_hand = (jcc.solve(dc_opf(by_hand), method, solver) for by_hand in (False, True))
    assert_same(in_angles, by_hand)
    assert in_angles.binding["safe"] == by_hand.binding["safe"] != []


def test_the_states_hold_their_values_at_the_mean_and_the_result_says_so_once():
    m = store()
    m.stock[0].setlb(9)
    m.left_over = pyo.Constraint(expr=m.stock[3] >= 12)
    result = jcc.solve(m)
    assert result.message.count("at the mean") == 1
    assert m.stock[0].value == pytest.approx(5 + m.order[0].value - MEAN[0])
    assert m.stock[0].value >= 9 - 1e-7 and m.stock[3].value == pytest.approx(12)


def test_changes_to_the_model_take_effect():
    models = store(), store(by_hand=True)
    for change in (
        lambda m: None,
        lambda m: m.keeps.set_value(0.6),
        lambda m: setattr(m.demand, "distribution", jcc.Gaussian(MEAN + 3, np.eye(4))),
        lambda m: m.order[1].fix(25),
    ):
        for m in models:
            change(m)
        assert_same(*(jcc.solve(m, "boole") for m in models))
    for m in (models[0].clone(), pickle.loads(cloudpickle.dumps(models[0]))):
        assert_same(jcc.solve(m, "boole"), jcc.solve(models[1], "boole"))


def test_validate_solves_for_the_states_of_the_decisions_in_the_model():
    m = store()
    jcc.solve(m)
    at_the_solution = m.stock[3].value
    m.order[0].value -= 2
    other = jcc.Gaussian(MEAN + 0.3, 3 * np.eye(4))
    stock, failed = 5 / 0.9, False
    for t, demand in enumerate(other.sample(200_000, np.random.default_rng(1)).T):
        stock = 0.9 * stock + m.order[t].value - demand
        failed |= (stock < 0) | (stock > 30)
    assert_rate(failed, jcc.validate(m, other)["safe"].estimate, 0.98, 1.02)
    assert m.stock[3].value == at_the_solution


def test_simulate_gives_the_states_in_labelled_draws():
    m = dc_opf(by_hand=False)
    jcc.solve(m, "boole")
    table = m.grid.simulate(pd.DataFrame({2: [30, 45], 1: [20, 20]}, index=["mean", "gust"]))
    assert list(table) == ["wind[1]", "wind[2]", *(f"angle[{i}]" for i in range(4))]
    assert table.loc["mean", "angle[2]"] == pytest.approx(m.angle[2].value)
    gust = table.loc["gust"]
    leaving = 8 * (gust["angle[2]"] - gust["angle[1]"]) + 12 * (gust["angle[2]"] - gust["angle[3]"])
    assert leaving == pytest.approx(45 - LOAD[2])
    assert m.grid.simulate(4000)["wind[2]"].std() == pytest.approx(8, rel=0.05)
    with pytest.raises(ValueError, match=r"must have shape \(1, 2\)"):
        m.grid.simulate([[1, 2, 3]])


def test_a_reformulated_model_goes_to_a_plain_solver():
    m = store()
    jcc.reformulate(m)
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.cost) == pytest.approx(jcc.solve(store(by_hand=True), "boole").objective)
    m.keeps = 0.5
    with pytest.warns(UserWarning, match="has not followed the change of keeps"):
        pyo.SolverFactory("highs").solve(m)


def test_components_may_be_chained_and_keep_their_own_distributions():
    m = store()
    m.rent, m.budget = pyo.Var(), pyo.Var()
    m.billing = pyo.Constraint(expr=m.rent == 2 * m.stock[0])
    m.bill = jcc.StateEquations(m.billing, m.rent)
    m.pay = jcc.JointChanceConstraint(expr=m.rent <= m.budget, epsilon=0.01)
    m.rain, m.level, m.wall = jcc.RandomVector(jcc.Moments([3], [[1]])), pyo.Var(), pyo.Var()
    m.filling = pyo.Constraint(expr=m.level == 2 * m.rain[0])
    m.pond = jcc.StateEquations(m.filling, m.level)
    m.dry = jcc.JointChanceConstraint(expr=m.level <= m.wall, epsilon=0.1)
    m.cost.expr += m.budget + m.wall
    assert jcc.solve(m, "boole").ok
    assert m.budget.value - m.rent.value == pytest.approx(2 * 3**0.5 * stats.norm.isf(0.01), 1e-4)
    assert m.wall.value == pytest.approx(6 + 2 * 3, 1e-4)  # Cantelli: 3 standard deviations


def test_separate_stores_stay_sparse():
    n = 600
    m = pyo.ConcreteModel()
    m.order, m.stock = pyo.Var(range(n)), pyo.Var(range(n))
    m.demand = jcc.RandomVector(jcc.Gaussian(np.ones(n), np.eye(n)))
    m.balance = pyo.Constraint(range(n), rule=lambda m, i: m.stock[i] == m.order[i] - m.demand[i])
    m.stores = jcc.StateEquations(m.balance, m.stock)
    m.safe = jcc.JointChanceConstraint(range(n), rule=lambda m, i: m.stock[i] >= 0, epsilon=0.05)
    with compiled(m) as current:
        coefficients = current.rows()[0].coefficients
    for matrix in (coefficients.random, coefficients.fixed):
        assert sparse.issparse(matrix) and matrix.nnz == n
