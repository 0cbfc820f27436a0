"""Models whose rows are nonlinear in the random vector.

Each family writes its rows once, as ``rows(x, z) <= 0``, for Pyomo's components and for arrays.
"""

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import jcc_pyomo as jcc
from benchmarks.corpus.distributions import correlated, like
from benchmarks.corpus.problem import ModelProblem, Risk, measured_risk, values


def _exp(z):
    return np.exp(z) if isinstance(z, np.ndarray) else pyo.exp(z)


def _design(rows, cost, bounds, distributions, epsilon, start=None, sense=pyo.minimize):
    given, source = distributions
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(bounds)), bounds=lambda m, i: bounds[i])
    m.x.set_values(dict(enumerate(start or [])))
    m.z = jcc.RandomVector(given)
    x, z = list(m.x.values()), list(m.z.values())
    m.safe = jcc.JointChanceConstraint(expr=[row <= 0 for row in rows(x, z)], epsilon=epsilon)
    m.cost = pyo.Objective(expr=cost(x), sense=sense)

    def excess(draws):
        return np.column_stack(rows(values(m.x), draws.T))

    return ModelProblem(m, lambda violations: measured_risk(excess, source, epsilon, violations))


def norm(size, epsilon=0.1):
    """Hong, Yang and Zhang's norm problem: the largest sum of x with sum_j (z_ij x_j)^2 <= 100."""

    def rows(x, z):
        return [
            sum(z[size * i + j] ** 2 * x[j] ** 2 for j in range(size)) - 100 for i in range(size)
        ]

    standard = like(correlated(np.zeros(size**2), 1.0), "gaussian")
    return _design(rows, sum, [(0, None)] * size, standard, epsilon, sense=pyo.maximize)


def cantilever(distribution="gaussian", epsilon=0.005):
    """The least cross-section, in inches, under limits on stress and on the tip's deflection."""
    length, most_deflection = 100, 2.2535

    def rows(x, z):
        (width, height), (strength, modulus, sideways, downward) = x, z
        area = width * height
        stress = 6 * length * (downward / height + sideways / width) / area
        load = (downward**2 / height**4 + sideways**2 / width**4) ** 0.5
        return [stress - strength, 4 * length**3 * load / (modulus * area) - most_deflection]

    material_and_loads = correlated([40_000, 29e6, 500, 1000], [2000, 1.45e6, 100, 100])
    distributions = like(material_and_loads, distribution)
    return _design(rows, lambda x: x[0] * x[1], [(1, 4)] * 2, distributions, epsilon)


def welded_beam(start=None, epsilon=0.0228):
    """The cheapest welded beam whose four sizes, in mm, have manufacturing tolerances."""
    load, span, young, rigidity = 26_688, 355.6, 206_850, 82_740

    def rows(x, z):
        weld, seam, height, width = (size + error for size, error in zip(x, z, strict=True))
        throat = 2**0.5 * weld * seam
        arm = 0.5 * (seam**2 + (weld + height) ** 2) ** 0.5
        polar_moment = throat * (seam**2 / 12 + (weld + height) ** 2 / 4)
        primary, torsional = load / throat, load * (span + seam / 2) * arm / polar_moment
        shear = (primary**2 + primary * torsional * seam / arm + torsional**2) ** 0.5
        bending = 6 * load * span / (width * height**2)
        deflection = 4 * load * span**3 / (young * width * height**3)
        buckling_load = 4.013 * (young * rigidity) ** 0.5 * height * width**3 / (6 * span**2)
        buckling_load *= 1 - (young / rigidity) ** 0.5 * height / (4 * span)
        shares = [shear / 93.77, bending / 206.85, weld / width, deflection / 6.35]
        return [*(share - 1 for share in shares), 1 - buckling_load / load]

    def cost(x):
        weld, seam, height, width = x
        return 6.74135e-5 * seam * weld**2 + 2.93585e-6 * height * width * (span + seam)

    tolerances = like(correlated(np.zeros(4), [0.1693, 0.1693, 0.0107, 0.0107]), "gaussian")
    bounds = [(3.175, 50.8), (0, 254), (0, 254), (0, 50.8)]
    return _design(rows, cost, bounds, tolerances, epsilon, start)


def portfolio(assets, distribution="gaussian", epsilon=0.05):
    """The highest value at risk of assets with random log returns. The last variable is it."""

    def rows(x, z):
        return [x[-1] - sum(share * _exp(rate) for share, rate in zip(x[:-1], z, strict=True))]

    returns = correlated(np.linspace(0.02, 0.12, assets), np.linspace(0.03, 0.35, assets))
    bounds, distributions = [(0, 1)] * assets + [(None, None)], like(returns, distribution)
    problem = _design(rows, lambda x: x[-1], bounds, distributions, epsilon, sense=pyo.maximize)
    m = problem.model
    m.invested = pyo.Constraint(expr=sum(m.x[i] for i in range(assets)) == 1)
    return problem


_NEEDS = {"exp": _exp, "square": lambda z: z**2, "ratio": lambda z: 1 / (3 - z)}


def cover(need, rows=3, distribution="gaussian", samples=None, epsilon=0.05, deviation=0.5):
    """A supply for each of several needs, each a function of one independent entry."""

    def shortfalls(x, z):
        return [_NEEDS[need](entry) - supply for supply, entry in zip(x, z, strict=True)]

    def cost(x):
        return sum((1 + i / 2) * supply for i, supply in enumerate(x))

    def lognormal_risk(_):
        holds = stats.norm.logcdf(np.log(values(problem.model.x)) / deviation).sum()
        return Risk(-np.expm1(holds), epsilon)

    distributions = like(correlated(np.zeros(rows), deviation), distribution, samples)
    problem = _design(shortfalls, cost, [(0, None)] * rows, distributions, epsilon)
    if (need, distribution) == ("exp", "gaussian"):
        problem.risk = lognormal_risk
    return problem
