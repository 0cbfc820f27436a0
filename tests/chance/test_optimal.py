import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

import jcc_pyomo as jcc
from benchmarks import families
from benchmarks.random_problems import trial
from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.single_solve import SolveSettings, solve_once
from tests.chance.models import (
    COV,
    MEAN,
    USE,
    USE_COV,
    assert_rate,
    blending,
    blending_optimum,
    cover,
    normal_draws,
    production,
    values,
)

PRICE = np.array([100.0, 10.0, 1.0, 1.0])


def independent(epsilon=0.05):
    return cover(jcc.Gaussian(np.full(4, 10), np.eye(4)), epsilon, PRICE)


def least_cost(log_holds, epsilon, start):
    """The optimum over standardised margins z, for rows whose joint law has a closed form."""
    promise = {"type": "ineq", "fun": lambda z: (log_holds(z) - np.log1p(-epsilon)) / epsilon}
    found = optimize.minimize(
        lambda z: PRICE @ z / 100, start, constraints=promise, method="SLSQP", tol=1e-10
    )
    assert found.success
    return PRICE @ (10 + found.x)


@pytest.mark.parametrize("epsilon", [0.3, 0.05, 1e-4])
def test_independent_rows_of_very_different_price(epsilon):
    best = least_cost(lambda z: stats.norm.logcdf(z).sum(), epsilon, np.full(4, 3.0))
    m = independent(epsilon)
    result = jcc.solve(m)
    gap = best - 10 * PRICE.sum()
    assert best - 0.03 * gap <= result.lower_bound <= best <= result.objective <= best + 0.02 * gap
    assert (result.status, result.local) == ("optimal", False)
    found = result.risk["cover"]
    assert found.row_epsilon.sum() == pytest.approx(epsilon + found.overlap, rel=0.012)
    assert np.all(found.row_risk <= found.row_epsilon)
    assert m.cover.row_epsilon[0].value > 30 * m.cover.row_epsilon[3].value


@pytest.mark.parametrize("seed", [1, 4, 8, 11, 14, 23, 24, 27, 30, 35, 36, 37, 42, 48, 108])
def test_random_problems_against_quadrature(seed):
    found = trial(seed)
    assert found["status"] == "optimal"
    assert found["bound_excess"] <= 1e-3
    assert found["excess"] <= 0.02
    assert found["risk_used"] <= 1


def test_it_solves_what_boole_cannot():
    m = independent()
    m.x[0].setub(10 + stats.norm.isf(0.04))
    assert jcc.solve(m, "boole").status == "infeasible"
    assert jcc.solve(m).status == "optimal"
    assert 1 - stats.norm.cdf(values(m) - 10).prod() <= 0.05


def test_rows_that_can_each_be_held_but_not_together_are_named():
    m = independent()
    m.x[0].setub(10 + stats.norm.isf(0.04))
    m.x[1].setub(10 + stats.norm.isf(0.04))
    result = jcc.solve(m)
    assert result.status == "infeasible"
    assert set(result.infeasible_rows["cover"]) <= {0, 1}
    assert result.infeasible_rows["cover"]


def test_a_risk_that_no_variable_moves_is_paid_first():
    m = independent()
    m.x[3].fix(10 + stats.norm.isf(0.03))
    assert jcc.solve(m).status == "optimal"
    assert 0.97 * 0.05 <= 1 - stats.norm.cdf(values(m) - 10).prod() <= 0.05


@pytest.mark.parametrize(
    "limit",
    [{"time_limit": 0}, *({"method": jcc.Optimal(max_iterations=n)} for n in (0, 1))],
)
def test_on_a_limit_it_keeps_the_promise_at_no_more_than_booles_cost(limit):
    m = independent()
    boole = jcc.solve(m, "boole").objective
    result = jcc.solve(m, **limit)
    assert (result.status, result.ok) == ("feasible", True)
    assert result.lower_bound <= result.objective <= boole
    assert 1 - stats.norm.cdf(values(m) - 10).prod() <= 0.05


def test_random_coefficients_give_a_local_optimum_and_a_bound_above_a_maximum():
    m = production()
    boole = jcc.solve(m, "boole").objective
    result = jcc.solve(m)
    assert result.local
    assert boole < result.objective < result.lower_bound
    used = normal_draws(USE.ravel(), USE_COV).reshape(-1, 2, 3) @ values(m)
    assert_rate((used > 10).any(axis=1), 0.05, low=0.97)


def test_two_constraints_that_share_variables_each_spend_their_epsilon():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4))
    m.xi = jcc.RandomVector(jcc.Gaussian(np.full(4, 10), np.eye(4)))
    groups, epsilon = ([0, 1, 2], [1, 2, 3]), (0.1, 0.01)
    m.b = pyo.Block(range(2))
    for block, rows, e in zip(m.b.values(), groups, epsilon, strict=True):
        block.c = jcc.JointChanceConstraint(rows, rule=lambda b, i: m.x[i] >= m.xi[i], epsilon=e)
    m.cost = pyo.Objective(expr=sum(PRICE[i] * m.x[i] for i in range(4)))
    promises = [
        {"type": "ineq", "fun": lambda z, g=g, e=e: (stats.norm.cdf(z[g]).prod() - 1 + e) / e}
        for g, e in zip(groups, epsilon, strict=True)
    ]
    gap = 100 * optimize.minimize(lambda z: PRICE @ z / 100, [2, 3, 3, 3], constraints=promises).fun
    assert 0 <= jcc.solve(m).objective - 10 * PRICE.sum() - gap <= 0.02 * gap
    for rows, e in zip(groups, epsilon, strict=True):
        assert 0.96 * e <= 1 - stats.norm.cdf(values(m)[rows] - 10).prod() <= e


def test_integer_variables_against_enumeration():
    m = cover(price=[1, 4])
    m.x.domain = pyo.NonNegativeIntegers
    law = stats.multivariate_normal(MEAN, COV)
    safe = [x for x in itertools.product(range(12, 22), repeat=2) if law.cdf(x) >= 0.95]
    assert jcc.solve(m).objective == pytest.approx(min(a + 4 * b for a, b in safe))


def test_moments_get_the_cheapest_shares_of_cantellis_bound():
    m = cover(jcc.Moments(np.full(4, 10), np.eye(4)), price=PRICE)
    best = least_cost(lambda z: np.log1p(-np.sum(1 / (1 + z**2))), 0.05, np.full(4, 10.0))
    result = jcc.solve(m)
    assert best <= result.objective <= best + 0.02 * (best - 10 * PRICE.sum())
    assert result.risk["cover"].kind == "exact"


def test_epsilon_above_one_half():
    m = cover(epsilon=0.7)
    result = jcc.solve(m)
    assert result.local
    assert "more than 0.5" in result.message
    assert 0.6 <= 1 - stats.multivariate_normal(MEAN, COV).cdf(values(m)) <= 0.7


def test_equal_seeds_give_equal_results_whatever_was_solved_before():
    m = production()
    first = jcc.solve(m, seed=3).objective
    assert jcc.solve(m, seed=4).objective != first
    assert jcc.solve(m, seed=3).objective == first


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        ("participation factors", 2),
        ("participation factors", 9),
        ("skewed points, shared", 3),
        ("counts points, separate", 3),
        ("weighted points, separate", 3),
        ("points times variables", 1),
        ("mixtures", 14),
        ("integers", 1),
        ("mixed constraints", 0),
    ],
)
def test_other_laws_against_independent_references(family, seed):
    found = families.trial(family, seed)
    assert found["status"] == "optimal"
    assert np.nanmax([found["over_exact"] / 10, found["over_rival"]]) <= 1e-3
    assert found["bound"] <= 1e-6
    assert found["risk_used"] <= 1.001
    assert found["tight"] in ("optimal", None)


def test_sampled_coefficients_under_a_budget_that_boole_cannot_keep():
    m, best = blending(0.12), blending_optimum(0.12)
    m.budget = pyo.Constraint(expr=m.cost.expr <= 6)
    result = jcc.solve(m)
    assert result.status == "optimal"
    assert 0.9 * best <= result.lower_bound <= best <= result.objective <= 1.005 * best


def test_rows_that_rest_on_a_heavy_atom_are_optimal_with_no_risk():
    m = cover(jcc.Sampler(lambda rng, n: np.minimum(rng.normal(size=(n, 2)), 0.5)), epsilon=0.2)
    result = jcc.solve(m)
    assert (result.status, result.risk["cover"].estimate) == ("optimal", 0)
    assert result.objective == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("draft", [False, True])
@pytest.mark.parametrize("law", ["normal", "points"])
def test_a_warm_start_takes_fewer_solves_for_the_same_cost(law, draft):
    m = production(
        jcc.Discrete(normal_draws(USE.ravel(), USE_COV, 200)) if law == "points" else None
    )
    settings, memory = replace(SolveSettings.checked("optimal", "auto", 0), draft=draft), {}

    def moved(constraints, program):
        return [replace(rows, limit=rows.limit - 0.02) for rows in constraints]

    solve_once(m, settings, memory=memory)
    warm, cold = (solve_once(m, settings, moved, each).result for each in (memory, {}))
    assert warm.objective == pytest.approx(cold.objective, rel=2e-3)
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize("method", ["optimal", "boole", "improved_boole"])
@pytest.mark.parametrize("ceiling", [100, 11])
def test_a_draft_certifies_nothing_and_spends_nothing(method, ceiling, monkeypatch):
    monkeypatch.delattr(ChanceProblem, "certify")
    monkeypatch.delattr(ChanceProblem, "held_out_risk")
    m = cover(jcc.Empirical(normal_draws(MEAN, COV, 1000)))
    m.x.setub(ceiling)
    settings = replace(SolveSettings.checked(method, "auto", 0), draft=True)
    result = solve_once(m, settings, memory={}).result
    assert result.status == ("optimal" if ceiling == 100 else "infeasible")
    assert result.lower_bound is None
    assert settings.budget.confidence(1) == pytest.approx(0.95)


@pytest.mark.parametrize(("seed", "known_as"), [(2, "draws"), (5, "points")])
def test_availability_times_binaries_against_enumeration(seed, known_as):
    rng = np.random.default_rng(seed)
    reach, price = 1 * (rng.random((3, 8)) < 0.7), rng.uniform(1, 3, 8)
    every = np.array(list(itertools.product([0, 1], repeat=8)))
    mass = (0.7**every * 0.3 ** (1 - every)).prod(axis=1)

    def risk(x):
        return mass @ ((every * x) @ reach.T < 1).any(axis=1)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), domain=pyo.Binary)
    law = stats.bernoulli([0.7] * 8) if known_as == "draws" else jcc.Discrete(every, mass)
    m.free = jcc.RandomVector(law)
    m.cover = jcc.JointChanceConstraint(
        range(3),
        rule=lambda m, i: sum(m.free[j] * m.x[j] for j in range(8) if reach[i, j]) >= 1,
        epsilon=0.1,
    )
    m.cost = pyo.Objective(expr=sum(price[j] * m.x[j] for j in range(8)))
    result = jcc.solve(m, precision=0.03)
    assert result.status == "optimal"
    assert risk(values(m)) <= 0.1
    assert result.objective <= min(price @ x for x in every if risk(x) <= 0.093) + 1e-6


@pytest.mark.parametrize(("share", "risk"), [(1e-9, 0), (1e-2, 0.5)])
def test_a_solvers_rounding_is_no_risk_under_samples(share, risk):
    m = pyo.ConcreteModel()
    m.flow, m.share = pyo.Var(initialize=3000), pyo.Var(initialize=share)
    m.error = jcc.RandomVector(jcc.Empirical(np.linspace(-500, 500, 1000)))
    m.line = jcc.JointChanceConstraint(
        matrix=[[1, 1]], terms=[m.flow, m.share * m.error[0]], upper=3000, epsilon=0.05
    )
    assert jcc.validate(m)["line"].estimate == pytest.approx(risk, abs=0.05)
