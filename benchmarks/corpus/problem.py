"""A problem that can be solved, and whose solution's risk can be measured apart from the solve."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import jcc_pyomo as jcc

#: Draws, times epsilon. At a risk of epsilon the relative standard error is 1 / sqrt(400), or 5%.
VIOLATIONS = 400
#: A risk counts as above epsilon if so many violations have less than this probability at epsilon.
SIGNIFICANCE = 1e-4
_BATCH = 1000
_FRESH_SEED = 58_000_003


@dataclass(frozen=True)
class Risk:
    """The probability that a joint constraint is violated. With no `draws`, it was computed."""

    value: float
    epsilon: float
    draws: int = 0

    @property
    def standard_error(self):
        return np.sqrt(self.value * (1 - self.value) / self.draws) if self.draws else 0.0

    @property
    def breaks_guarantee(self):
        if not self.draws:
            return bool(self.value > 1.005 * self.epsilon)  # quadrature has an error too
        violations = round(self.value * self.draws)
        return bool(stats.binom.sf(violations - 1, self.draws, self.epsilon) < SIGNIFICANCE)


def measured_risk(excess, distribution, epsilon, violations, tolerance=1e-7):
    """P(some row of ``excess(draws)`` is above the tolerance, or NaN), by plain Monte Carlo.

    The points of a `Discrete` are summed instead.
    """

    def violated(draws):
        with np.errstate(invalid="ignore"):
            return ~(np.reshape(excess(draws), (len(draws), -1)) <= tolerance).all(axis=1)

    if isinstance(distribution, jcc.Discrete):
        return Risk(float(distribution.probabilities @ violated(distribution.points)), epsilon)
    rng, batches = np.random.default_rng(_FRESH_SEED), int(np.ceil(violations / epsilon / _BATCH))
    shares = [violated(distribution.sample(_BATCH, rng)).mean() for _ in range(batches)]
    return Risk(float(np.mean(shares)), epsilon, batches * _BATCH)


def highest(risks):
    """Of several constraints' risks, the one that uses most of its epsilon."""
    return max(risks, key=lambda risk: risk.value / risk.epsilon)


def values(variable):
    return np.array([each.value for each in variable.values()])


@dataclass
class ModelProblem:
    """A Pyomo model. `risk(violations)` measures the `Risk` of the values that it holds."""

    model: pyo.ConcreteModel
    risk: Callable[[int], Risk]
    settings: dict = field(default_factory=dict)
    #: The draws that the model's simulator has been given.
    simulator_calls: int = 0

    def solve(self, **settings):
        return jcc.solve(self.model, **self.settings | settings)

    def cost(self, result):
        """The objective, negated if it is maximised, so that less is always better."""
        objective = next(self.model.component_data_objects(pyo.Objective, active=True))
        return None if result.objective is None else int(objective.sense) * result.objective

    def true_risk(self, result, violations=VIOLATIONS):
        return self.risk(violations)


@dataclass
class GridProblem:
    """An optimal power flow with its forecast.

    Its risk is measured on `source`, which is the forecast unless that holds samples of `source`,
    and under `physics`. `tolerance` is in the units of the rows that are not voltages.
    """

    opf: jcc.OptimalPowerFlow
    forecast: jcc.Distribution
    source: jcc.Distribution | None = None
    physics: str = "ac"
    tolerance: float = 1e-5
    settings: dict = field(default_factory=dict)
    simulator_calls: int = 0

    def solve(self, **settings):
        return self.opf.solve(self.forecast, **self.settings | settings)

    def cost(self, dispatch):
        return dispatch.cost

    def true_risk(self, dispatch, violations=VIOLATIONS):
        rows = [(group, row) for group, each in self.opf.rows.items() for row in each]
        groups = np.array([group for group, _ in rows])
        is_voltage = [row.kind.startswith("v_") for _, row in rows]
        tolerance = np.where(is_voltage, 2e-7, self.tolerance)

        def risk_of(group, epsilon):
            own = groups == group
            return measured_risk(
                lambda draws: dispatch.excess(draws, self.physics)[:, own],
                self.forecast if self.source is None else self.source,
                epsilon,
                violations,
                tolerance[own],
            )

        return highest(risk_of(group, epsilon) for group, epsilon in self.opf.epsilon.items())
