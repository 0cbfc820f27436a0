"""Rows that are nonlinear in the random vector, linearised where they fail.

Around a solution x0, row i is replaced by

    g_i(x0, xi) + h_i(x) - h_i(x0) <= 0,

where h_i(x) is the mean of g_i(x, xi) over the draws that lie at the row's quantile. That mean has
the gradient of the quantile itself, even where the tangent at the mean of xi is flat. The first
term becomes a random entry of its own: the law's points, or a Gaussian with the row's tail and the
rows' rank correlation. What the Gaussian misses is corrected, and certified, on the true rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr import replace_expressions

from jcc_pyomo.chance.compile.model_cache import nonlinear_constraints
from jcc_pyomo.chance.compile.nonlinear_rows import NonlinearRows
from jcc_pyomo.chance.components.constraint import JointChanceConstraint
from jcc_pyomo.chance.components.random_vector import RandomVector
from jcc_pyomo.chance.distributions import Discrete, Empirical, Gaussian, Law, combine
from jcc_pyomo.chance.methods.boole import Deterministic
from jcc_pyomo.chance.result import ByConstraint, Result
from jcc_pyomo.chance.single_solve import SolveSettings
from jcc_pyomo.chance.truth.base import BaseTruth
from jcc_pyomo.chance.truth.linearization import Linearization
from jcc_pyomo.chance.truth.pilot import Tails
from jcc_pyomo.risk.tails import NORMAL

#: The failing draws at which a row is written out, for its curvature. The gradient is of them all.
_ANCHORS = 6
#: The sample holds this many violations at a risk of epsilon, within a limit on its numbers.
_VIOLATIONS, _MOST_NUMBERS = 1500, 2_000_000
#: The tail is fitted no further out than where so many draws lie beyond it.
_FEWEST = 20
_STREAM = 0x6E6C


class Surrogate(Linearization):
    """The affine stand-in for one nonlinear constraint, written on `block`."""

    def __init__(self, constraint: Any, block: Any, settings: SolveSettings) -> None:
        self.settings = settings
        self.original, self.block, self.rows = constraint, block, NonlinearRows(constraint)
        self._epsilon = constraint.checked_epsilon()
        self.distribution = combine([vector.checked_distribution() for vector in self.rows.vectors])
        self._draws, self._weights = self._sample(self.distribution)
        # To choose among samples anew at each tangent, `optimal` would only follow their noise.
        by_samples = isinstance(self.distribution, Empirical) and settings.method.name != "optimal"
        is_points = isinstance(self.distribution, Discrete)
        self._has_points = is_points or by_samples or len(self._draws) == 1
        leaves = {id(leaf): leaf for batch in self.rows.batches for leaf in batch.others}
        self._variables = [leaf for leaf in leaves.values() if _is_free(leaf)]
        self._std = np.zeros(len(self.sides))
        self._write()
        self.move_to(np.array([_start(variable) for variable in self._variables]))

    def _sample(self, law: Law) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(self.settings.method, Deterministic):
            return law.mean[None], np.ones(1)
        if isinstance(law, Discrete):
            return law.points, law.probabilities
        if isinstance(law, Empirical):
            draws = law.tuning
        else:
            n = min(
                _VIOLATIONS / self._epsilon, _MOST_NUMBERS / max(law.dimension, len(self.sides))
            )
            seeds = np.random.SeedSequence(self.settings.seed, spawn_key=(_STREAM,))
            draws = law.sample(math.ceil(n), np.random.default_rng(seeds))
        return np.asfortranarray(draws), np.full(len(draws), 1 / len(draws))

    @property
    def sides(self) -> list[Any]:
        """The rows' expressions."""
        return self.rows.sides

    def _write(self) -> None:
        block, batches = self.block, self.rows.batches
        numbers = partial(pyo.Param, initialize=0.0, mutable=True, within=pyo.Reals)
        block.excess = RandomVector(Discrete(np.zeros((1, len(batches)))))
        by_key: dict[Any, list[Any]] = {}
        self._numbers, self._at_mean = [], []
        for i, (side, batch) in enumerate(zip(self.sides, batches, strict=True)):
            own = [leaf for leaf in batch.others if _is_free(leaf)]
            anchor, slope = (
                numbers(range(_ANCHORS), range(len(batch.entries))),
                numbers(range(len(own))),
            )
            block.add_component(f"anchor_{i}", anchor)
            block.add_component(f"slope_{i}", slope)
            self._numbers.append((anchor, slope))
            copies = [
                replace_expressions(
                    side, {id(e): anchor[k, j] for j, e in enumerate(batch.entries)}
                )
                for k in range(_ANCHORS)
            ]
            row = sum(copies) / _ANCHORS + sum(slope[j] * x for j, x in enumerate(own))
            key = self.original.row_keys[self.rows.key_of_side[i]]
            self._at_mean.append(row + block.excess[i])
            by_key.setdefault(key, []).append(self._at_mean[-1])

        def rule(_: Any, *index: Any) -> Any:
            first, *second = by_key[index[0] if len(index) == 1 else index or None]
            return (first, 0, -second[0]) if second else first <= 0

        index = () if list(by_key) == [None] else (pyo.Set(initialize=list(by_key), dimen=None),)
        block.rows = JointChanceConstraint(*index, rule=rule, epsilon=self._epsilon)

    def expressions(self) -> list[Any]:
        return self._variables

    @property
    def is_exact(self) -> bool:
        """Whether the stand-in is the row itself, wherever it is taken."""
        return len(self._draws) == 1 or not self._variables

    def move_to(self, point: np.ndarray) -> bool:
        self.point = point
        for variable, value in zip(self._variables, point.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        excess = self.rows.excess(None, self._draws).T
        planned = self._planned_risks()
        fits = np.array([self._fit(i, values, planned[i]) for i, values in enumerate(excess)])
        deterministic, mean, std = fits.T
        if self._has_points:
            law: Law = Discrete(excess.T - deterministic, self._weights)
        else:
            law = Gaussian(mean - deterministic, np.outer(std, std) * _rank_correlation(excess))
            self._std = std
        self.block.excess.distribution = law
        return True

    def _planned_risks(self) -> np.ndarray:
        """Each row's risk in the last normal stand-in, at the present values; else NaN."""
        risks = np.full(len(self._std), np.nan)
        for i in np.flatnonzero(self._std > 0):
            if isinstance(mean := pyo.value(self._at_mean[i], exception=False), float):
                risks[i] = NORMAL.sf(-mean / self._std[i])
        return risks

    def _fit(self, i: int, values: np.ndarray, planned: float) -> tuple[float, float, float]:
        """Write row i's h. Returns its value, and the normal law with the row's own tail.

        The two agree at the quantile of the `planned` risk, or else of the row's present one.
        """
        defined = np.isfinite(values)
        if not defined.any():
            raise ValueError(
                f"A row of {self.original.name} is undefined for every draw: {self.sides[i]}. "
                "Give its variables starting values, and bounds, at which it is defined."
            )
        undefined, n = self._weights[~defined].sum(), len(values)
        risk = undefined + self._weights[values > 0].sum() if math.isnan(planned) else planned
        least = self._epsilon / (4 * len(self.sides))
        deepest = self._epsilon if self._has_points else max(self._epsilon, _FEWEST / n)
        risk = min(max(risk, least, min(_FEWEST / n, deepest)), deepest, 0.6)
        levels = risk * np.array([0.5, 1.0, 1.5])
        tail = Tails(np.where(defined, values, -np.inf)[:, None], self._weights, levels[-1], False)
        ranks = [min(tail.rank(np.array([x - undefined]))[0], defined.sum() - 1) for x in levels]
        order = tail.order[0]
        far, middle, near = values[order[ranks]]
        values[~defined] = max(values[order[0]], 0) + np.ptp(values[defined]) + 1e-6
        z = NORMAL.isf(levels)
        # A gap in the law on one side, such as an outage makes, says nothing of the slope here.
        slopes = (far - middle) / (z[0] - z[1]), (middle - near) / (z[1] - z[2])
        std = min((far - near) / (z[0] - z[2]), 2 * min(slopes) or math.inf)
        failing = order[ranks[0] : ranks[2] + 1]
        return self._write_mean(i, self._draws[failing]), middle - z[1] * std, std

    def _write_mean(self, i: int, failing: np.ndarray) -> float:
        batch, (anchor, slope) = self.rows.batches[i], self._numbers[i]
        failing = failing[:, self.rows.columns[i]]
        anchors = failing[np.linspace(0, len(failing) - 1, _ANCHORS).round().astype(int)]
        anchor.store_values({index: float(value) for index, value in np.ndenumerate(anchors)})
        now = np.array(batch.present_values())
        free = np.flatnonzero([_is_free(leaf) for leaf in batch.others])
        # One line for the point itself, and one for a small step in each variable.
        steps = 1e-6 * np.maximum(np.abs(now[free]), 1e-3)
        moved = np.tile(now, (len(free) + 1, 1))
        moved[np.arange(1, len(moved)), free] += steps
        everywhere, anchored = (
            np.atleast_2d(batch.evaluate(draws, moved.T[:, :, None])).mean(axis=1)
            for draws in (failing, anchors)
        )
        missing = everywhere - anchored
        slopes = np.nan_to_num((missing[1:] - missing[0]) / steps)
        slope.store_values(dict(enumerate(slopes.tolist())))
        return float(anchored[0] + slopes @ now[free])


def _is_free(leaf: Any) -> bool:
    return hasattr(leaf, "fixed") and not leaf.fixed


def lacks_start(constraints: Sequence[Any]) -> bool:
    """Whether some variable in these constraints' rows has no value to linearise at."""
    batches = (batch for each in constraints for batch in NonlinearRows(each).batches)
    return any(_is_free(leaf) and leaf.value is None for batch in batches for leaf in batch.others)


def _start(variable: Any) -> float:
    """A variable at 0 would hide the randomness that it multiplies, so it starts from 1."""
    low, high = variable.bounds
    value = variable.value or 1.0
    return min(max(value, -math.inf if low is None else low), math.inf if high is None else high)


def _rank_correlation(excess: np.ndarray) -> np.ndarray:
    """The correlation of the rows' normal scores. A few thousand draws give it to 0.01."""
    ranks = np.argsort(np.argsort(excess[:, :8000], axis=1), axis=1)
    scores = NORMAL.isf((np.arange(ranks.shape[1]) + 0.5) / ranks.shape[1])[ranks]
    return np.atleast_2d(np.corrcoef(scores))


class _SurrogateTruth(BaseTruth):
    """The user's own rows, on draws of the user's own distribution."""

    effort = 8  # expressions are quick to evaluate

    def __init__(self, surrogate: Surrogate) -> None:
        self._rows, self.names = surrogate.rows, [surrogate.block.rows.name]
        self.distribution = surrogate.distribution
        self.linearization = None if surrogate.is_exact else surrogate

    def excess(self, draws: np.ndarray) -> np.ndarray:
        return self._rows.excess(None, draws)


class StandIns:
    """The surrogates in a model, and the way from their names back to the user's."""

    def __init__(self, found: list[Surrogate], settings: SolveSettings) -> None:
        self._surrogates = found
        self.truths = [_SurrogateTruth(each) for each in found]
        self._names = {each.block.rows.name: each.original.name for each in found}
        inverse = {theirs: ours for ours, theirs in self._names.items()}
        active = settings.active and {inverse.get(k, k): v for k, v in settings.active.items()}
        self.settings = replace(settings, active=active)

    def restated(self, result: Result) -> Result:
        """The result, in terms of the user's own constraints."""
        message = result.message
        for ours, theirs in self._names.items():
            message = message.replace(ours, theirs)
        for each in self._surrogates:
            allocated = [each.block.rows.row_epsilon[key].value for key in each.block.rows.row_keys]
            each.original.set_row_epsilon(np.array(allocated))
        fields = ("risk", "risk_price", "binding", "active", "infeasible_rows")
        changes: dict[str, Any] = {name: self._renamed(getattr(result, name)) for name in fields}
        result = replace(result, message=message, **changes)
        if result.objective is None:
            return result
        names = ", ".join(self._names.values())
        return result.noted(f"The optimum is local, as {names} is nonlinear in the random vector.")

    def _renamed(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        return ByConstraint.of({self._names.get(name, name): values[name] for name in values})


@contextmanager
def surrogates(model: Any, settings: SolveSettings) -> Iterator[StandIns]:
    """Within the block, surrogates stand in for the model's nonlinear joint constraints."""
    nonlinear = nonlinear_constraints(model)
    for constraint in nonlinear:
        constraint.refuse_stale()
    holder = pyo.Block([each.name for each in nonlinear])
    model.add_component(unique_component_name(model, "surrogate"), holder)
    try:
        found = [Surrogate(each, holder[each.name], settings) for each in nonlinear]
        for constraint in nonlinear:
            constraint.deactivate()
        yield StandIns(found, settings)
    finally:
        for constraint in nonlinear:
            constraint.activate()
        for suffix in model.component_objects(pyo.Suffix, descend_into=False):
            for block in holder.values():
                for row in block.component_data_objects(pyo.Constraint):
                    suffix.clear_value(row)
        model.del_component(holder)
