"""The expected cost of units that give ``p - participation * error``, and of their reserves.

    E[cp2 * output**2] = cp2 * (p**2 + participation**2 * Var(error))

A piecewise-linear cost is averaged over equally likely intervals of the error. Both are convex.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo
from scipy import special

from jcc_pyomo.opf.toolkit import Builder, write

if TYPE_CHECKING:
    from jcc_pyomo.opf.physics.transmission.generators import Fleet

#: With 8 intervals, a kink is missed by about 2% of a standard deviation times its change of slope.
_INTERVALS = 8
_DRAWS = 4000


class ExpectedCost:
    """Adds the units' costs to the objective, with the error's statistics as parameters."""

    def __init__(self, block: Any, builder: Builder, fleet: Fleet, prices: np.ndarray) -> None:
        units, responsive = fleet.units, set(fleet.responsive.tolist())
        self._variance = builder.parameters(block, "error_variance", [0])
        self._reserve = builder.parameters(block, "reserve_mw", ["up", "down"])
        self._errors = builder.parameters(block, "error_mw", range(_INTERVALS))
        block.piece_cost = pyo.VarList()
        block.pieces = pyo.ConstraintList()
        columns = (units.cp1.tolist(), units.cp2.tolist(), units.cost_lines, prices.tolist())
        for t in builder.steps:
            terms = [float(units.cp0.sum())]
            for g, (linear, quadratic, lines, price) in enumerate(zip(*columns, strict=True)):
                p, factor = fleet.p_mw[t, g], fleet.participation[t, g]
                terms.append(linear * p)
                if quadratic:
                    terms.append(quadratic * (p**2 + self._variance[t, 0] * factor**2))
                if price:
                    terms.append(price * sum(self._reserve[t]) * factor)
                if lines:
                    outputs = [p - e * factor for e in self._errors[t]] if g in responsive else [p]
                    terms.append(sum(_largest(block, lines, x) for x in outputs) / len(outputs))
            builder.add_cost(t, builder.step_hours * pyo.quicksum(terms))
        self._piecewise = len(block.pieces) > 0

    def update(self, law: Any, total: np.ndarray, epsilon: float) -> None:
        """Take the statistics of each step's error, ``total @ (xi - mean)``."""
        variance = np.einsum("ti,ti->t", total @ law.cov, total)
        write(self._variance, variance)
        levels = np.full(len(total), epsilon)
        #: The shortfall and the excess that each step's error passes with probability epsilon.
        self.reserve_mw = np.maximum([law.quantile(sign * total, levels) for sign in (-1, 1)], 0).T
        write(self._reserve, self.reserve_mw)
        if self._piecewise:
            write(self._errors, _interval_means(law, total, variance))


def cost_per_hour(units: Any, p_mw: np.ndarray) -> np.ndarray:
    """The cost of each line of outputs, which has a column for each unit."""
    cost = units.cp0.sum() + p_mw @ units.cp1.to_numpy() + p_mw**2 @ units.cp2.to_numpy()
    for lines, output in zip(units.cost_lines, p_mw.T, strict=True):
        if lines:
            cost += np.max([slope * output + intercept for slope, intercept in lines], axis=0)
    return cost


def _largest(block: Any, lines: list[tuple[float, float]], output: Any) -> Any:
    cost = block.piece_cost.add()
    for slope, intercept in lines:
        block.pieces.add(cost >= slope * output + intercept)
    return cost


def _interval_means(law: Any, total: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Each step's mean error in each interval. Where only moments are known, a normal error's."""
    if law.knowledge == "moments":
        errors = np.outer(np.sqrt(variance), special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS))
    else:
        draws = law.tuning_sample(_DRAWS, np.random.default_rng(0))
        errors = np.sort(total @ (draws - draws.mean(axis=0)).T, axis=1)
    # Repeating each draw makes their number a multiple of the intervals'.
    return np.repeat(errors, _INTERVALS, axis=1).reshape(len(total), _INTERVALS, -1).mean(axis=2)
