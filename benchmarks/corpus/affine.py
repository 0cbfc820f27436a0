"""Models with affine rows and no truth, most of them from the benchmark of optimality."""

import itertools

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import jcc_pyomo as jcc
from benchmarks import families, random_problems
from benchmarks.corpus.problem import ModelProblem, Risk, values


def gaussian(seed):
    """One of `benchmarks.random_problems`, whose risk is a quadrature."""
    problem = random_problems.random_problem(seed)
    m = problem.model()
    return ModelProblem(m, lambda _: Risk(problem.risk(values(m.x).clip(0))[0], problem.epsilon))


def of_family(name, seed):
    """One of `benchmarks.families`."""
    case = families.FAMILIES[name](seed)
    epsilon = pyo.value(case.model.cover.epsilon)
    return ModelProblem(case.model, lambda _: Risk(epsilon * case.risk_used(case.x), epsilon))


def availability(seed, units=10, districts=4, available=0.7, epsilon=0.1):
    """Buy units so that each district has one that works: random entries times binaries."""
    rng = np.random.default_rng(seed)
    serves, price = rng.random((districts, units)) < 0.6, rng.uniform(1, 3, units)
    m = pyo.ConcreteModel()
    m.bought = pyo.Var(range(units), within=pyo.Binary)
    m.works = jcc.RandomVector(stats.bernoulli(np.full(units, available)))

    def is_served(m, district):
        return sum(m.works[j] * m.bought[j] for j in np.flatnonzero(serves[district])) >= 1

    m.served = jcc.JointChanceConstraint(range(districts), rule=is_served, epsilon=epsilon)
    m.cost = pyo.Objective(expr=pyo.sum_product(dict(enumerate(price)), m.bought))

    def risk(_):
        outcomes = np.array(list(itertools.product((False, True), repeat=units)))
        probability = np.where(outcomes, available, 1 - available).prod(axis=1)
        working = outcomes & (values(m.bought) > 0.5)
        return Risk(probability @ ~(working @ serves.T).all(axis=1), epsilon)

    return ModelProblem(m, risk)
