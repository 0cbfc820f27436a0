import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import jcc_pyomo as jcc
import jcc_solvers
from tests.chance.models import COV, MEAN, cover, production

Z = stats.norm.isf


def highs(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
    return pyo.value(next(m.component_data_objects(pyo.Objective)))


def test_a_plain_solver_gives_booles_cost_and_duals():
    m = cover(price=[1, 3])
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    jcc.reformulate(m, method="boole")
    assert highs(m) == pytest.approx(46 + 8 * Z(0.025))
    assert m.dual[m.cover.reformulation.row[1]] == pytest.approx(-3)


def test_the_rows_follow_row_epsilon_and_parameters():
    m = pyo.ConcreteModel()
    m.x, m.size = pyo.Var(), pyo.Param(initialize=1.0, mutable=True)
    m.xi = jcc.RandomVector(jcc.Gaussian([10], [[4]]))
    m.c = jcc.JointChanceConstraint(rule=lambda m: (0, m.x - m.size * m.xi[0], 99), epsilon=0.1)
    m.cost = pyo.Objective(expr=m.x)
    jcc.reformulate(m)
    m.c.row_epsilon, m.size = 0.02, 3
    assert highs(m) == pytest.approx(30 + 6 * Z(0.01))
    assert m.c.reformulation.lower[None].uslack() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("method", ["deterministic", "improved_boole", "optimal"])
@pytest.mark.parametrize("sampled", [False, True])
def test_other_methods_reformulate_to_their_own_solution(method, sampled):
    law = jcc.Gaussian(MEAN, COV)
    m = cover(jcc.Empirical(law.sample(4000, np.random.default_rng(0))) if sampled else law)
    expected = jcc.solve(m, method).objective
    jcc.reformulate(m, method)
    assert highs(m) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("solver", ["clarabel", "ipopt"])
def test_a_cone_is_written_in_a_form_that_solvers_recognise(solver):
    m = production()
    expected = jcc.solve(m, "boole").objective
    jcc.reformulate(m)
    assert jcc_solvers.solve(m, solver).objective == pytest.approx(expected, rel=1e-5)


def test_the_sum_form_is_linear():
    m, method = production(), jcc.Boole(spread="sum")
    expected = jcc.solve(m, method).objective
    jcc.reformulate(m, method)
    assert highs(m) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("suffix", ["lp", "nl", "mps"])
def test_the_model_can_be_written(tmp_path, suffix):
    m = production()
    jcc.reformulate(m)
    m.write(str(tmp_path / f"model.{suffix}"))
    assert (tmp_path / f"model.{suffix}").stat().st_size > 300


def test_a_new_distribution_withdraws_the_old_rows_also_in_a_clone():
    original = cover()
    jcc.reformulate(original)
    m = original.clone()
    m.demand.distribution = jcc.Gaussian(MEAN, 4 * COV)
    with pytest.raises(ValueError, match="reformulate"):
        highs(m)
    jcc.reformulate(m)
    assert highs(m) == pytest.approx(22 + 8 * Z(0.025))
    assert highs(original) == pytest.approx(22 + 4 * Z(0.025))


def test_a_failed_solve_writes_nothing():
    m = cover()
    m.x[0].setub(5)
    with pytest.raises(ValueError, match=r"infeasible.*cover\[0\]"):
        jcc.reformulate(m, "optimal")
    assert m.cover.component("reformulation") is None
