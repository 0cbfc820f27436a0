"""The paper's methods, and what `solve` does with any method's answer."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import jcc_pyomo as jcc
import jcc_solvers
from tests.chance.models import (
    COV,
    MEAN,
    PROFIT,
    USE,
    USE_COV,
    assert_rate,
    cover,
    normal_draws,
    production,
    values,
)

Z = stats.norm.isf
SAFE = ["boole", "improved_boole", "optimal"]


def true_risk(m, mean=MEAN, cov=COV):
    return 1 - stats.multivariate_normal(mean, cov, allow_singular=True, seed=0).cdf(values(m))


def together(n=6, rho=0.9):
    return np.full(n, 10.0), rho + (1 - rho) * np.eye(n)


@pytest.mark.parametrize("solver", ["auto", "clarabel", "highs", "ipopt"])
@pytest.mark.parametrize("spread", ["exact", "sum"])
def test_boole_with_random_coefficients_matches_cvxpy(solver, spread):
    x, root = cp.Variable(3, nonneg=True), np.linalg.cholesky(USE_COV[:3, :3])
    size = cp.norm(root.T @ x) if spread == "exact" else np.sqrt(0.02) * cp.sum(x)
    expected = cp.Problem(cp.Maximize(PROFIT @ x), [USE @ x + Z(0.025) * size <= 10]).solve()
    result = jcc.solve(production(), jcc.Boole(spread=spread), solver)
    assert result.objective == pytest.approx(expected, rel=1e-5)
    assert result.risk["stock"].kind == "exact"


def test_cuts_bound_a_problem_that_only_its_cone_bounds():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.xi = jcc.RandomVector(jcc.Gaussian([0, 0], np.eye(2)))
    m.c = jcc.JointChanceConstraint(
        rule=lambda m: m.xi[0] * m.x[0] + m.xi[1] * m.x[1] <= 1, epsilon=0.05
    )
    m.cost = pyo.Objective(expr=3 * m.x[0] - 4 * m.x[1])
    assert jcc.solve(m, "boole", "highs").objective == pytest.approx(-5 / Z(0.05), rel=1e-5)


def test_many_rows_are_generated_only_where_they_matter():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.xi = jcc.RandomVector(jcc.Gaussian([0], [[1]]))
    upper = np.linspace(0, 100, 2000)
    m.c = jcc.JointChanceConstraint(
        matrix=np.ones((2000, 1)), terms=[m.xi[0] - m.x], upper=upper, epsilon=0.1
    )
    m.cost = pyo.Objective(expr=(m.x + 1) ** 2)
    result = jcc.solve(m, "boole")
    assert m.x.value == pytest.approx(Z(0.1 / 2000), rel=1e-5)
    assert len(result.active["c"]) < 100


def test_the_certificate_matches_the_bivariate_normal():
    m = cover()
    found = jcc.solve(m, "boole").risk["cover"]
    assert found.estimate == pytest.approx(true_risk(m), rel=0.015)
    assert true_risk(m) <= found.upper <= 1.015 * found.estimate
    assert found.row_risk == pytest.approx([0.025, 0.025], rel=1e-4)
    assert found.overlap == pytest.approx(0.05 - true_risk(m), abs=6e-4)
    assert found.guarantee.startswith("exact under the model")


def test_deterministic_says_that_it_promises_nothing():
    m = cover()
    result = jcc.solve(m, "deterministic")
    assert values(m) == pytest.approx(MEAN)
    assert result.risk["cover"].estimate == pytest.approx(true_risk(m), rel=0.02)
    assert result.risk["cover"].guarantee.startswith("none")
    assert np.isnan(m.cover.row_epsilon[0].value)


def test_improved_boole_keeps_the_invariant_at_its_own_solution():
    mean, cov = together()
    m = cover(jcc.Gaussian(mean, cov))
    boole = jcc.solve(m, "boole").objective
    result = jcc.solve(m, "improved_boole")
    shares = np.array([share.value for share in m.cover.row_epsilon.values()])
    row_risk, risk = stats.norm.sf(values(m) - mean), true_risk(m, mean, cov)
    assert result.objective < boole
    assert np.all(row_risk <= shares)
    assert shares.sum() <= 0.05 + row_risk.sum() - risk
    assert risk > 0.9 * 0.05


def test_a_limit_on_order_or_time_gives_less_of_the_overlap():
    m = cover(jcc.Gaussian(*together()))
    methods = [jcc.ImprovedBoole(max_order=order) for order in (None, 2, 1)]
    full, pairs, none = (jcc.solve(m, method).objective for method in methods)
    assert full < pairs < none
    assert none == pytest.approx(jcc.solve(m, "boole").objective)
    assert none == pytest.approx(jcc.solve(m, jcc.ImprovedBoole(time_limit=0)).objective)


def test_the_published_rule_breaks_the_promise_and_says_so():
    result = jcc.solve(cover(jcc.Gaussian(*together())), "improved_boole_published")
    assert result.risk["cover"].estimate > 0.5
    assert "promises nothing" in result.message
    assert "clipped from 0.842 to 0.5" in result.message  # (0.05 + 5) / 6


@pytest.mark.parametrize("method", SAFE)
@pytest.mark.parametrize("proposed", [[], [0], [2, 3]])
def test_rows_wrongly_left_out_come_back(method, proposed):
    mean, cov = together(4, 0.5)
    m = cover(jcc.Gaussian(mean, cov))
    m.x[3].setlb(30)
    result = jcc.solve(m, method, active={"cover": proposed})
    assert result.status == "optimal"
    assert {0, 1, 2} <= set(result.active["cover"])
    assert true_risk(m, mean, cov) <= 0.05


def test_rows_rightly_left_out_leave_their_share_to_the_others():
    m = cover(jcc.Gaussian(*together(4, 0)))
    m.x[2].setlb(30), m.x[3].setlb(30)
    result = jcc.solve(m, "improved_boole", active={"cover": [0, 1]})
    assert result.active["cover"] == [0, 1]
    assert m.cover.row_epsilon[0].value == pytest.approx(0.025, rel=0.02)
    assert jcc.solve(m, "deterministic", active={"cover": []}).active["cover"] == [0, 1]


@pytest.mark.parametrize("method", [*SAFE, "deterministic", "improved_boole_published"])
def test_zero_variance_is_the_deterministic_problem(method):
    result = jcc.solve(cover(jcc.Gaussian(MEAN, np.zeros((2, 2)))), method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(22))
    assert result.risk["cover"].upper == 0


@pytest.mark.parametrize("method", ["improved_boole", "optimal"])
def test_identical_rows_need_only_one_share(method):
    m = cover(jcc.Gaussian(*together(5, 1.0)))
    jcc.solve(m, method)
    assert 0.94 * 0.05 <= stats.norm.sf(values(m).min() - 10) <= 0.05


@pytest.mark.parametrize("scale", [1e-5, 1e6])
@pytest.mark.parametrize("method", SAFE)
def test_the_units_do_not_matter(method, scale):
    m = cover(jcc.Gaussian(MEAN * scale, COV * scale**2))
    assert jcc.solve(m, method).objective / scale == pytest.approx(
        jcc.solve(cover(), method).objective, rel=1e-3
    )
    assert true_risk(m, MEAN * scale, COV * scale**2) <= 0.05


def test_a_big_m_does_not_hide_a_small_spread():
    m = pyo.ConcreteModel()
    m.x, m.off = pyo.Var(), pyo.Var(bounds=(0, 0))
    m.xi = jcc.RandomVector(jcc.Gaussian([1], [[0.01]]))
    m.c = jcc.JointChanceConstraint(
        matrix=[[1, -1, -1e8]], terms=[m.xi[0], m.x, m.off], upper=0, epsilon=0.05
    )
    m.cost = pyo.Objective(expr=m.x)
    assert jcc.solve(m, "boole").objective == pytest.approx(1 + 0.1 * Z(0.05), rel=1e-5)


@pytest.mark.parametrize("method", SAFE)
def test_two_random_vectors_are_independent(method):
    m = cover()
    m.loss = jcc.RandomVector(jcc.Gaussian([1], [[2]]))
    m.total = jcc.JointChanceConstraint(
        rule=lambda m: m.x[0] >= m.demand[0] + m.loss[0], epsilon=0.01
    )
    jcc.solve(m, method)
    assert m.x[0].value == pytest.approx(11 + np.sqrt(6) * Z(0.01), rel=2e-3)
    assert true_risk(m) <= 0.05


@pytest.mark.parametrize("method", SAFE)
def test_a_nonlinear_model_goes_to_ipopt(method):
    m = production()
    m.profit.set_value(sum(pyo.log(1 + x) for x in m.x.values()))
    result = jcc.solve(m, method)
    assert (result.status, result.solver, result.local) == ("optimal", "ipopt", True)
    used = normal_draws(USE.ravel(), USE_COV).reshape(-1, 2, 3) @ values(m)
    assert_rate((used > 10).any(axis=1), 0.05, low=0.97 if method == "optimal" else 0.5)


@pytest.mark.parametrize("method", SAFE)
def test_the_price_of_risk_is_the_slope_of_the_cost(method):
    low, here, high = (jcc.solve(cover(epsilon=e), method) for e in (0.04, 0.05, 0.0625))
    slope = (low.objective - high.objective) / np.log(0.0625 / 0.04) / 0.05
    assert here.risk_price["cover"] == pytest.approx(slope, rel=0.08)


def test_duals_of_ordinary_constraints_are_reported():
    m = cover(price=[1, 3])
    m.floor = pyo.Constraint(expr=m.x[1] >= 40)
    result = jcc.solve(m, "boole")
    assert result.duals[m.floor] == pytest.approx(3)
    assert result.binding["cover"] == [0]


@pytest.mark.parametrize("method", [*SAFE, "deterministic"])
def test_an_infeasible_model_names_its_rows_and_keeps_no_values(method):
    m = cover()
    jcc.solve(m, method)
    m.x[1].setub(11)
    result = jcc.solve(m, method)
    assert (result.status, result.objective, result.ok) == ("infeasible", None, False)
    assert result.infeasible_rows == {"cover": [1]}
    assert "cover[1]" in result.message
    assert m.x[0].value is None
    with pytest.raises(KeyError, match="no solution"):
        result.risk["cover"]


def test_infeasibility_elsewhere_is_not_blamed_on_the_rows():
    m = cover()
    m.impossible = pyo.Constraint(expr=m.x[0] <= -1)
    assert "even without its chance constraints" in jcc.solve(m).message


def test_an_unbounded_model_is_called_so():
    m = cover(price=[1, -1])
    assert [jcc.solve(m, method).status for method in SAFE] == ["unbounded"] * 3


def test_a_method_that_breaks_its_promise_is_caught():
    class Reckless:
        name, promises = "reckless", True

        def solve(self, problem):
            return jcc.Outcome(problem.hold([0.2]))

    result = jcc.solve(cover(), Reckless())
    assert (result.status, result.ok) == ("uncertified", False)
    assert "above epsilon" in result.message


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "bool"}, "Did you mean 'boole'"),
        ({"method": jcc.Boole}, r"such as Boole\(\)"),
        ({"solver": "nonesuch"}, "nonesuch"),
        ({"seed": -1}, "seed must be"),
        ({"confidence": 95}, "confidence must be"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"active": {"cov": [0]}}, r"the chance constraints are \['cover'\]"),
        ({"active": {"cover": [7]}}, "must list keys"),
        ({"active": {"cover": [True, False]}}, "must list keys"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jcc.solve(cover(), **arguments)


def test_integers_are_not_sent_to_ipopt():
    m = cover()
    m.x[0].domain = pyo.Integers
    with pytest.raises(jcc_solvers.SolverError, match="integer"):
        jcc.solve(m, solver="ipopt")


@pytest.mark.parametrize("method", ["boole", "optimal"])
@pytest.mark.parametrize("solver", ["auto", "highs", "clarabel"])
def test_a_row_that_is_all_but_certain_is_held_like_any_other(method, solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 100))
    m.xi = jcc.RandomVector(jcc.Gaussian([10.0], [[4.0]]))
    rows = [m.x[0] >= m.xi[0], m.x[1] >= 3 + 1e-35 * m.xi[0]]
    m.cover = jcc.JointChanceConstraint(range(2), rule=lambda m, i: rows[i], epsilon=0.05)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    result = jcc.solve(m, method, solver)
    assert result.ok and result.risk["cover"].holds
    assert m.x[1].value == pytest.approx(3, abs=1e-5)
    assert m.x[0].value == pytest.approx(13.92 if method == "boole" else 13.29, abs=0.02)
