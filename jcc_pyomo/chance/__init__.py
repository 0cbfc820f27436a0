"""Pyomo components, distributions and methods for joint chance constraints."""

from jcc_pyomo.chance.comparison import compare
from jcc_pyomo.chance.components.constraint import JointChanceConstraint
from jcc_pyomo.chance.components.individual import ChanceConstraint
from jcc_pyomo.chance.components.random_vector import RandomVector
from jcc_pyomo.chance.distributions import (
    Copula,
    Discrete,
    Distribution,
    Empirical,
    FactorCovariance,
    Gaussian,
    GaussianMixture,
    Moments,
    Sampler,
    StudentT,
    combine,
)
from jcc_pyomo.chance.methods import as_method
from jcc_pyomo.chance.methods.base import Method, Outcome
from jcc_pyomo.chance.methods.boole import Boole, Deterministic
from jcc_pyomo.chance.methods.cvar import CVaR, Wasserstein
from jcc_pyomo.chance.methods.improved import ImprovedBoole, ImprovedBoolePublished
from jcc_pyomo.chance.methods.optimal.search import Optimal
from jcc_pyomo.chance.methods.saa import SAA
from jcc_pyomo.chance.methods.scenario import Scenario
from jcc_pyomo.chance.reformulation import reformulate
from jcc_pyomo.chance.result import Result
from jcc_pyomo.chance.solving import solve
from jcc_pyomo.chance.states.component import StateEquations
from jcc_pyomo.chance.validation import validate

__all__ = [
    "SAA",
    "Boole",
    "CVaR",
    "ChanceConstraint",
    "Copula",
    "Deterministic",
    "Discrete",
    "Distribution",
    "Empirical",
    "FactorCovariance",
    "Gaussian",
    "GaussianMixture",
    "ImprovedBoole",
    "ImprovedBoolePublished",
    "JointChanceConstraint",
    "Method",
    "Moments",
    "Optimal",
    "Outcome",
    "RandomVector",
    "Result",
    "Sampler",
    "Scenario",
    "StateEquations",
    "StudentT",
    "Wasserstein",
    "as_method",
    "combine",
    "compare",
    "reformulate",
    "solve",
    "validate",
]
