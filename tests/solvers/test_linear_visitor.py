import numpy as np
import pyomo.environ as pyo
import pytest

import jcc_pyomo as jcc
from jcc_pyomo.chance.components.visitor import NotAffineError, Splitter
from jcc_solvers import Program
from jcc_solvers.repn.linear_visitor import LinearVisitor


@pytest.mark.parametrize("mutable", [False, True])
def test_a_reservoir_defined_step_by_step_has_its_closed_form(mutable):
    n, keep = 1500, 0.999
    m = pyo.ConcreteModel()
    m.keep = pyo.Param(initialize=keep, mutable=mutable)
    m.out = pyo.Var(bounds=(0, 5))
    m.rain = jcc.RandomVector(jcc.Gaussian(np.ones(5), 0.01 * np.eye(5)))
    m.level = pyo.Expression(
        range(n), rule=lambda m, t: m.keep * (m.level[t - 1] if t else 0) + m.rain[t % 5] - m.out
    )
    m.wet = jcc.JointChanceConstraint(rule=lambda m: m.level[n - 1] >= 0, epsilon=0.05)
    m.gain = pyo.Objective(expr=m.out + 1e-9 * m.level[n - 1], sense=pyo.maximize)
    weights = (keep ** np.arange(n)).reshape(-1, 5).sum(axis=0)
    assert jcc.solve(m, "boole").status == "optimal"
    margin = 1.6448536 * 0.1 * np.linalg.norm(weights) / weights.sum()
    assert m.out.value == pytest.approx(1 - margin, abs=1e-6)


@pytest.mark.parametrize("mutable", [False, True])
def test_a_recurrence_in_two_steps_is_not_unrolled(mutable):
    """As a tree, the last state has 1e41 nodes."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.0)
    m.a = pyo.Param([1, 2], initialize={1: 0.7, 2: 0.25}, mutable=mutable)
    m.state = pyo.Expression(
        range(200),
        rule=lambda m, t: m.x if t < 2 else m.a[1] * m.state[t - 1] + m.a[2] * m.state[t - 2] + 1,
    )
    before = now = 1.0
    for _ in range(198):
        before, now = now, 0.7 * now + 0.25 * before + 1
    assert Program(m, outputs=[m.state[199]]).start_outputs() == pytest.approx([now])


@pytest.mark.parametrize("seed", range(20))
def test_the_terms_of_a_random_expression_add_up_to_pyomos_value(seed):
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=lambda m, i: rng.uniform(1, 2))
    m.p = pyo.Param(range(3), initialize=lambda m, i: rng.uniform(1, 2), mutable=True)
    m.named = pyo.Expression(pyo.Any)
    pool = [*m.x.values(), *m.p.values()]
    for step in range(25):
        a, b = (pool[i] for i in rng.integers(len(pool), size=2))
        forms = [a + b, a - 2 * b + 1, -a, a * m.p[0], a / m.x[1], a * b, pyo.sin(a), 3 * (a + b)]
        m.named[step] = forms[rng.integers(len(forms))]
        pool.append(m.named[step] if step % 2 else m.named[step].expr)
    for unknowns in (m.x, m.p):
        visitor = LinearVisitor(lambda leaf, u=unknowns: leaf.parent_component() is u)
        for expression in pool:
            total = sum(
                np.prod([pyo.value(each) for each in term if each is not None])
                for term in visitor.terms(expression)
            )
            assert total == pytest.approx(pyo.value(expression), abs=1e-9)


def test_a_total_of_errors_that_variables_multiply_is_kept_as_one_sum():
    m = pyo.ConcreteModel()
    m.a = pyo.Var(range(3))
    m.xi = jcc.RandomVector(jcc.Gaussian(np.zeros(9), np.eye(9)))
    splitter = Splitter(keep_sums=True)
    rows = [
        splitter.split(m.xi[0] - 2 * a * sum(j * m.xi[j] + 1 for j in m.xi)) for a in m.a.values()
    ]
    total = rows[0][1].entry
    assert total.factors == tuple(range(9))
    assert [entry.index() for entry in total.entries] == list(range(9))
    for pieces, a in zip(rows, m.a.values(), strict=True):
        assert pieces == [(1, None, m.xi[0]), (-2, a, total), (-18, a, None)]
    with pytest.raises(NotAffineError):
        splitter.split(m.a[0] * (sum(m.xi.values()) + m.xi[0] ** 2))


def test_outputs_are_bounded_by_interval_arithmetic():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(0, None))
    m.zero = pyo.Param(initialize=0, mutable=True)
    outputs = [3 - 2 * m.x, m.x - m.y, 5, m.x**2, m.x * m.y, m.x + m.zero * m.y]
    lower, upper = Program(m, outputs).output_bounds()
    assert lower.tolist() == [-1, -np.inf, 5, 1, 0, 1]
    assert upper.tolist() == [1, 2, 5, 4, np.inf, 2]
