"""The expected cost of units that give ``p - participation * error``, and of their reserves.

    E[cp2 * output**2] = cp2 * (p**2 + participation**2 * Var(error))

A piecewise-linear cost is averaged over equally likely intervals of the error. Both are convex.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue
from scipy import special

from jcc_pyomo.chance.distributions import Law
from jcc_pyomo.opf.toolkit import Builder, write

#: With 8 intervals, a kink is missed by about 2% of a standard deviation times its change of slope.
_INTERVALS = 8
_DRAWS = 4000


class ExpectedCost:
    """Adds the units' costs to the objective, with each island's error statistics as parameters.

    `p_mw` and `participation` are variables by step and unit. Only the `responsive` units can take
    part of the error.

    Attributes
    ----------
    reserve_mw : array of shape (steps, islands, 2)
        The shortfall and the excess that the error passes with probability epsilon.
    """

    def __init__(
        self,
        block: pyo.Block,
        builder: Builder,
        units: pd.DataFrame,
        p_mw: np.ndarray,
        participation: np.ndarray,
        responsive: Collection[int],
    ) -> None:
        islands = range(len(builder.grid.references))
        self._variance = builder.parameters(block, "error_variance", islands)
        self._reserve = builder.parameters(block, "reserve_mw", islands)
        self._errors = builder.parameters(block, "error_mw", range(len(islands) * _INTERVALS))
        block.piece_cost = pyo.VarList()
        block.pieces = pyo.ConstraintList()
        for t in builder.steps:
            terms, errors = [float(units.cp0.sum())], self._errors[t].reshape(-1, _INTERVALS)
            for g, unit in enumerate(units.itertuples()):
                p, factor, island = p_mw[t, g], participation[t, g], unit.island
                terms.append(unit.cp1 * p)
                if unit.cp2:
                    terms.append(unit.cp2 * (p**2 + self._variance[t, island] * factor**2))
                if unit.reserve_price:
                    terms.append(unit.reserve_price * self._reserve[t, island] * factor)
                if lines := unit.cost_lines:
                    outputs = [p - e * factor for e in errors[island]] if g in responsive else [p]
                    terms.append(sum(_largest(block, lines, x) for x in outputs) / len(outputs))
            builder.add_cost(t, builder.step_hours * pyo.quicksum(terms))
        self._piecewise = len(block.pieces) > 0

    def update(self, law: Law, total: np.ndarray, epsilon: float) -> None:
        """Take the statistics of the errors ``total @ (xi - mean)``, by step and island."""
        rows = total.reshape(-1, total.shape[-1])
        variance = np.einsum("ti,ti->t", rows @ law.cov, rows)
        write(self._variance, variance)
        levels = np.full(len(rows), epsilon)
        quantiles = np.maximum([law.quantile(sign * rows, levels) for sign in (-1, 1)], 0)
        self.reserve_mw = quantiles.T.reshape(*total.shape[:2], 2)
        write(self._reserve, self.reserve_mw.sum(axis=2))
        if self._piecewise:
            write(self._errors, _interval_means(law, rows, variance))


def cost_per_hour(units: pd.DataFrame, p_mw: np.ndarray) -> np.ndarray:
    """The cost of each line of outputs, which has a column for each unit."""
    cost = units.cp0.sum() + p_mw @ units.cp1.to_numpy() + p_mw**2 @ units.cp2.to_numpy()
    for lines, output in zip(units.cost_lines, p_mw.T, strict=True):
        if lines:
            cost += np.max([slope * output + intercept for slope, intercept in lines], axis=0)
    return cost


def _largest(
    block: pyo.Block, lines: list[tuple[float, float]], output: NumericValue
) -> NumericValue:
    cost = block.piece_cost.add()
    for slope, intercept in lines:
        block.pieces.add(cost >= slope * output + intercept)
    return cost


def _interval_means(law: Law, total: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Each row's mean error in each interval. Where only moments are known, a normal error's."""
    if law.knowledge == "moments":
        errors = np.outer(np.sqrt(variance), special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS))
    else:
        draws = law.tuning_sample(_DRAWS, np.random.default_rng(0))
        errors = np.sort(total @ (draws - draws.mean(axis=0)).T, axis=1)
    # Repeating each draw makes their number a multiple of the intervals'.
    return np.repeat(errors, _INTERVALS, axis=1).reshape(len(total), _INTERVALS, -1).mean(axis=2)
