"""Models on which a wrong certificate, or a wrong "infeasible", would be easy to give."""

import copy
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import jcc_pyomo as jcc
from jcc_pyomo.chance import combine
from tests.chance.models import COV, MEAN, cover, values


def difference(first, second):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.a, m.b = jcc.RandomVector(first), jcc.RandomVector(second)
    m.cover = jcc.JointChanceConstraint(rule=lambda m: m.x >= m.a[0] - m.b[0], epsilon=0.05)
    m.cost = pyo.Objective(expr=m.x)
    return m


def test_vectors_are_independent_even_if_their_samples_are_sorted():
    first, second = np.sort(np.random.default_rng(0).normal(size=(2, 4000)))
    m = difference(jcc.Empirical(first), jcc.Empirical(second))
    assert jcc.solve(m).ok and 0.02 < stats.norm.sf(m.x.value / np.sqrt(2)) <= 0.05
    with pytest.raises(ValueError, match="same samples"):
        jcc.solve(difference(jcc.Empirical(first), jcc.Empirical(first)))


def test_combined_samples_hold_out_only_what_their_parts_do():
    short, long = (
        jcc.Empirical(np.arange(n), holdout=share) for n, share in [(41, 0.5), (90, 0.3)]
    )
    both = combine([short, long])
    for column, part in enumerate([short, long]):
        assert np.isin(both.held_out[:, column], part.held_out).all()
        assert np.isin(both.tuning[:, column], part.tuning).all()


@pytest.mark.parametrize("solved_before", [False, True])
def test_a_replaced_vector_does_not_become_a_constant(solved_before):
    m = difference(jcc.Gaussian([0], [[1]]), jcc.Gaussian([0], [[1]]))
    if solved_before:
        jcc.solve(m, "boole")
    m.del_component(m.a)
    m.a = jcc.RandomVector(jcc.Gaussian([5], [[1]]))
    with pytest.raises(ValueError, match="deleted or replaced"):
        jcc.solve(m)


@pytest.mark.parametrize("rename", [False, True])
def test_a_scaled_model_is_refused_but_its_reformulation_can_be_scaled(rename):
    m, scaling = cover(), pyo.TransformationFactory("core.scale_model")
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x[0]] = 10
    with pytest.raises(ValueError, match="transformation"):
        jcc.solve(scaling.create_using(m, rename=rename))
    jcc.reformulate(m)
    scaled = scaling.create_using(m, rename=rename)
    pyo.SolverFactory("highs").solve(scaled)
    scaling.propagate_solution(scaled, m)
    assert values(m) == pytest.approx(MEAN + 2 * stats.norm.isf(0.025))


def test_the_estimates_of_another_point_certify_nothing():
    class Slips:
        name, promises = "slips", True

        def solve(self, problem):
            safe = problem.certify(problem.hold([0.001]))
            return jcc.Outcome(problem.hold([0.3]), estimates=safe)

    result = jcc.solve(cover(), Slips())
    assert result.status == "uncertified" and result.risk["cover"].estimate > 0.3


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("method", ["optimal", "boole", "scenario", "saa"])
def test_stock_equal_to_the_largest_demand_covers_it(method, domain):
    m = cover(jcc.Discrete([[1, 1], [2, 2], [3, 3]]))
    m.x.domain = domain
    m.x.setub(3)
    result = jcc.solve(m, method)
    assert result.objective == pytest.approx(6) and result.risk["cover"].estimate == 0


@pytest.mark.parametrize(("law", "dearest"), [(jcc.Discrete, 16), (jcc.Empirical, 17)])
def test_whole_units_of_stock_against_counted_demand(law, dearest):
    m = cover(law(np.random.default_rng(0).poisson([3, 5], (4000, 2))))
    m.x.domain = pyo.Integers
    result = jcc.solve(m)
    assert stats.poisson.cdf(values(m), [3, 5]).prod() >= 0.95  # which (7, 9) is the least to do
    assert result.lower_bound <= 16 <= result.objective <= dearest


@pytest.mark.parametrize("unit", [1e5, 1e7])
@pytest.mark.parametrize("method", ["boole", "optimal", "cvar"])
def test_a_quadratic_cost_in_watts_has_the_optimum_that_it_has_in_megawatts(method, unit):
    def solved(unit):
        m = cover(jcc.Gaussian(unit * MEAN, unit**2 * COV))
        m.cost.expr = m.x[0] ** 2 + m.x[1] ** 2
        return jcc.solve(m, method)

    small, large = solved(1), solved(unit)
    assert large.status == "optimal"
    assert large.objective / unit**2 == pytest.approx(small.objective, rel=1e-3)
    if method == "boole":
        price = large.risk_price["cover"] / unit**2
        assert price == pytest.approx(small.risk_price["cover"], rel=1e-4)


def test_better_units_do_not_make_an_infeasible_model_feasible():
    m = cover(jcc.Gaussian(1e7 * MEAN, 1e14 * COV))
    m.x[1].setub(1.59e8)  # Boole needs 1.592e8
    assert jcc.solve(m, "boole").infeasible_rows == {"cover": [1]}


def test_a_result_can_be_pickled_and_copied():
    result = jcc.solve(cover(), "boole")
    for other in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert (other.objective, other.binding["cover"]) == (result.objective, [0, 1])
        assert other.risk["cover"].upper == result.risk["cover"].upper
