"""Release water for the most revenue, with the level inside its limits in all twelve months."""

import numpy as np
import pyomo.environ as pyo
from matplotlib import pyplot

import jcc_pyomo as jcc

MONTHS = range(12)
INFLOW = np.array([6, 7, 11, 16, 19, 15, 9, 6, 5, 6, 7, 6.0])  # mean, million m3
PRICE = np.array([9, 8, 6, 4, 3, 4, 6, 7, 6, 7, 8, 10.0])
START, LOWEST, HIGHEST = 50, 25, 85

# A wet month tends to follow a wet month.
sigma = 0.15 * INFLOW
covariance = np.outer(sigma, sigma) * 0.6 ** np.abs(np.subtract.outer(MONTHS, MONTHS))

m = pyo.ConcreteModel()
m.release = pyo.Var(MONTHS, bounds=(2, 16))
m.inflow = jcc.RandomVector(jcc.Gaussian(INFLOW, covariance))


def level_within_limits(m, month):
    level = START + sum(m.inflow[t] - m.release[t] for t in range(month + 1))
    return LOWEST, level, HIGHEST


m.level = jcc.JointChanceConstraint(MONTHS, rule=level_within_limits, epsilon=0.05)
m.revenue = pyo.Objective(expr=sum(PRICE[t] * m.release[t] for t in MONTHS), sense=pyo.maximize)

boole = jcc.solve(m, method="boole")
result = jcc.solve(m)

print(f"revenue {result.objective:.1f}, against {boole.objective:.1f} with Boole's equal split")
print(f"risk {result.risk['level'].estimate:.1%}")

release = [m.release[month].value for month in MONTHS]
inflows = np.random.default_rng(0).multivariate_normal(INFLOW, covariance, 100)
figure, ax = pyplot.subplots()
ax.plot(range(1, 13), START + np.cumsum(inflows - release, axis=1).T, color="C0", alpha=0.2)
ax.hlines([LOWEST, HIGHEST], 1, 12, color="black", linestyle="--")
ax.set(xlabel="Month", ylabel="Level in 100 random years (million m³)")
figure.savefig("reservoir.png")
assert result.ok and result.objective > boole.objective
