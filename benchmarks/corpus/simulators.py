"""Models whose affine rows are roughly right, and whose truth is a simulator."""

import numpy as np
import pyomo.environ as pyo

import jcc_pyomo as jcc
from benchmarks.corpus.distributions import correlated, like
from benchmarks.corpus.problem import ModelProblem, highest, measured_risk, values

#: Each row's true shortfall, for a supply x and a demand d. The affine rows say d - x.
SHORTFALLS = {
    "same": lambda x, d: d - x,
    "offset": lambda x, d: d + 1.5 - x,
    "milder": lambda x, d: 0.8 * d - x,
    "losses": lambda x, d: d + 0.3 * np.maximum(d - 10, 0) - x,
    "square": lambda x, d: d**2 / 10 - x,
    "kilo": lambda x, d: 1000 * (1.05 * d - x),
    "milli": lambda x, d: (1.05 * d - x) / 1000,
    "row units": lambda x, d: (1.05 * d - x) * 30.0 ** np.arange(len(x)),
    "root": lambda x, d: d - 3 * np.sqrt(np.abs(x)),
    "wavy": lambda x, d: d - x - 0.8 * np.sin(x),
    "coupled": lambda x, d: d + 0.4 * (np.roll(d, 1, axis=1) - 10) - x,
    "pass or fail": lambda x, d: np.sign(1.05 * d - x),
    "far failure": lambda x, d: np.where(d[:, :1] < 5.4, 1.0, d - x),
    "undefined": lambda x, d: np.where(d[:, :1] > 15, np.nan, 1.05 * d - x),
}


def _simulated(m, excess, source, epsilon, max_calls=None):
    """The problem, and a simulator of ``excess(m.x, draws)`` that counts its draws there."""

    def risk(violations):
        x = values(m.x)
        return measured_risk(lambda draws: excess(x, draws), source, epsilon, violations)

    def simulate(model, draws):
        problem.simulator_calls += len(draws)
        return excess(values(model.x), draws)

    problem = ModelProblem(m, risk)
    return problem, jcc.Simulator(simulate, max_calls)


def cover(
    shortfall,
    rows=3,
    distribution="gaussian",
    samples=None,
    epsilon=0.05,
    max_calls=None,
    noise=0.0,
    integer=False,
):
    """A supply for each of several demands. The simulator may add normal `noise` of its own."""
    demand = correlated(np.full(rows, 10.0), np.linspace(2, 1, rows), 0.4)
    given, source = like(demand, distribution, samples)
    rng = np.random.default_rng(1)
    if noise:  # a sum over the points of a Discrete would meet the noise only once at each
        source = jcc.Sampler(lambda rng, n, drawn=source: drawn.sample(n, rng))

    def excess(x, draws):
        return SHORTFALLS[shortfall](x, draws) + rng.normal(0, noise, draws.shape)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(rows), within=pyo.NonNegativeIntegers if integer else pyo.NonNegativeReals)
    m.demand = jcc.RandomVector(given)
    problem, truth = _simulated(m, excess, source, epsilon, max_calls)
    m.cover = jcc.JointChanceConstraint(
        range(rows), rule=lambda m, i: m.x[i] >= m.demand[i], epsilon=epsilon, truth=truth
    )
    m.cost = pyo.Objective(expr=sum((1 + i / 2) * m.x[i] for i in range(rows)))
    return problem


def suppliers(prices, saturation, epsilon=0.05):
    """Several suppliers for one demand. An order of x delivers x - saturation * x^2."""
    demand = correlated([10.0], 1.0)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(prices)), bounds=(0, 0.45 / saturation))
    m.demand = jcc.RandomVector(demand)
    problem, truth = _simulated(
        m, lambda x, draws: draws - x.sum() + saturation * x @ x, demand, epsilon
    )
    m.cover = jcc.JointChanceConstraint(
        expr=sum(m.x.values()) >= m.demand[0], epsilon=epsilon, truth=truth
    )
    m.cost = pyo.Objective(expr=sum(price * m.x[i] for i, price in enumerate(prices)))
    return problem


def reservoir(periods, capacity, distribution="gaussian", epsilon=0.05):
    """Two-sided rows: sell water, and keep the level in bounds. In truth 3% is lost a period."""
    given, source = like(correlated(np.full(periods, 5.0), 1.0, 0.2), distribution)
    start, age = capacity / 2, np.subtract.outer(np.arange(periods), np.arange(periods))
    kept = np.tril(0.97 ** np.abs(age))

    def excess(x, inflows):
        level = start * kept[:, 0] + (inflows - x) @ kept.T
        return np.maximum(-level, level - capacity)

    def level_within_bounds(m, period):
        return 0, start + sum(m.inflow[t] - m.x[t] for t in range(period + 1)), capacity

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(periods), bounds=(0, 9))
    m.inflow = jcc.RandomVector(given)
    problem, truth = _simulated(m, excess, source, epsilon)
    m.level = jcc.JointChanceConstraint(
        range(periods), rule=level_within_bounds, epsilon=epsilon, truth=truth
    )
    income = sum((2 + np.sin(t)) * m.x[t] for t in range(periods))
    m.income = pyo.Objective(expr=income, sense=pyo.maximize)
    return problem


def beside_affine(distribution, epsilon=0.1):
    """A simulated constraint, and one with no truth on the same variables."""
    problem = cover("losses")
    m, simulated_risk = problem.model, problem.risk
    given, source = like(correlated([29.0, 27.5], 1.5, 0.3), distribution)
    m.peak = jcc.RandomVector(given)
    m.pairs = jcc.JointChanceConstraint(
        range(2), rule=lambda m, i: m.x[i] + m.x[i + 1] >= m.peak[i], epsilon=epsilon
    )

    def risk(violations):
        x = values(m.x)
        affine_risk = measured_risk(lambda peak: peak - x[:2] - x[1:], source, epsilon, violations)
        return highest([simulated_risk(violations), affine_risk])

    problem.risk = risk
    return problem


class _Tangents:
    """A truth with its own `relinearize`: an order of x delivers 4 sqrt(x)."""

    def __init__(self, simulator):
        self.excess, self._point = simulator.function, np.inf

    def relinearize(self, m, result):
        previous, self._point = self._point, max(m.x[0].value, 1.0)
        m.slope, m.intercept = 2 / np.sqrt(self._point), 2 * np.sqrt(self._point)
        return abs(self._point - previous) > 1e-4


def own_tangents(epsilon=0.05):
    """One row, whose slope the truth renews after each solve."""
    demand = correlated([10.0], 2.0)
    m = pyo.ConcreteModel()
    m.x, m.demand = pyo.Var([0], bounds=(0, 50)), jcc.RandomVector(demand)
    m.slope = pyo.Param(initialize=1.0, mutable=True)
    m.intercept = pyo.Param(initialize=4.0, mutable=True)
    problem, simulator = _simulated(m, lambda x, draws: draws - 4 * np.sqrt(x), demand, epsilon)
    m.cover = jcc.JointChanceConstraint(
        expr=m.slope * m.x[0] + m.intercept >= m.demand[0],
        epsilon=epsilon,
        truth=_Tangents(simulator),
    )
    m.cost = pyo.Objective(expr=m.x[0])
    return problem
