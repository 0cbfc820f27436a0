"""A case with a known optimum, and solvers that misbehave."""

import os
import time

import pyomo.environ as pyo
from scipy import stats

import jcc_pyomo as jcc
import jcc_solvers

#: Boole's optimum of `cover`.
BOOLE = 22 + 4 * stats.norm.isf(0.025)


def cover():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 100))
    m.demand = jcc.RandomVector(jcc.Gaussian([10, 12], [[4, 0], [0, 4]]))
    m.cover = jcc.JointChanceConstraint(
        range(2), rule=lambda m, i: m.x[i] >= m.demand[i], epsilon=0.05
    )
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    return m


class Own:
    name = "own"
    capabilities = frozenset({"aux"})

    def version(self):
        return "7"

    def solve(self, problem, time_limit):
        return jcc_solvers.Clarabel().solve(problem, time_limit)


class Crashes(Own):
    name = "crashes"

    def solve(self, problem, time_limit):
        os._exit(9)


class Hangs(Own):
    name = "hangs"

    def solve(self, problem, time_limit):
        time.sleep(600)


class Absent(Own):
    name = "absent"

    def version(self):
        return None
