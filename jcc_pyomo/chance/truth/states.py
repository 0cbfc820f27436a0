"""Nonlinear state equations as a truth, and the tangent to them that the solver's rows are."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

from jcc_pyomo.chance.compile.elimination import Elimination, StateForm
from jcc_pyomo.chance.compile.model_states import ModelStates
from jcc_pyomo.chance.components.visitor import nodes_in
from jcc_pyomo.chance.engine.restoring import restored_on_error
from jcc_pyomo.chance.methods.boole import Deterministic
from jcc_pyomo.chance.single_solve import SolveSettings, solve_once
from jcc_pyomo.chance.states.system import Nominal, set_values, start_of
from jcc_pyomo.chance.truth.base import BaseTruth
from jcc_pyomo.chance.truth.comparison import CLEARANCE
from jcc_pyomo.chance.truth.linearization import Linearization

#: The sample for a tangent holds this many violations at a risk of epsilon, in at most so many.
_VIOLATIONS, _MOST_DRAWS = 40, 20_000
#: A row's slope is the mean over at least so many of its worst draws.
_FEWEST = 4
#: Systems with fewer states than this are so quick to solve that they take more draws.
_FEW_STATES, _MOST_EFFORT = 64, 4
_STREAM = 0x7374


class StateTruth(BaseTruth):
    """The rows of these `forms`, with the equations solved for the states in each draw.

    A row that lies on its limit at the mean, such as that of a unit which takes no part of the
    error, holds while it stays within the solver's tolerance: `CLEARANCE` times its `scale`.
    """

    scale: np.ndarray
    exact_slopes = True

    def __init__(self, elimination: Elimination, forms: Sequence[StateForm]) -> None:
        self._elimination, self.names = elimination, [form.constraint.name for form in forms]
        self.effort = _effort(elimination)
        lines = np.arange(len(elimination.limits))
        self._own = np.concatenate([lines[:0], *(lines[form.span] for form in forms)])
        constants = np.abs(
            elimination.excess(elimination.system.outputs_at(np.zeros))[0, self._own]
        )
        self.scale = np.where(constants > 0, np.minimum(constants, 1), 1.0)

    def excess(self, draws: np.ndarray) -> np.ndarray:
        """See `BaseTruth`."""
        system, tolerance = self._elimination.system, CLEARANCE * self.scale
        nominal = system.nominal()
        outputs = system.outputs(np.vstack([nominal.mean, draws]), nominal)
        excess = self._elimination.excess(outputs)[:, self._own]
        on_limit = np.abs(excess) <= tolerance
        return np.where(on_limit & on_limit[0], -tolerance, excess)[1:]


class StateTangent(Linearization):
    """The tangent at a point of the decisions, with each row's slopes taken where it fails.

    The gradient of a row's quantile in the decisions is the row's mean gradient over the draws at
    that quantile. Whatever the `Elimination` lacks of that is added to it as a linear term. So a
    decision is optimised even if it only changes the row's spread, or the shape of its tail.
    """

    def __init__(self, elimination: Elimination, settings: SolveSettings) -> None:
        self._elimination, self._system = elimination, elimination.system
        self._epsilon = np.concatenate(
            [np.full(len(f.limits), f.constraint.checked_epsilon()) for f in elimination.forms]
        )
        n = min(math.ceil(_effort(elimination) * _VIOLATIONS / self._epsilon.min()), _MOST_DRAWS)
        rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=(_STREAM,)))
        self._draws = self._system.law().tuning_sample(n, rng)
        self._at_the_mean = isinstance(settings.method, Deterministic)
        self.needless: list[NumericValue] = []

    def start(self) -> bool:
        """Take the tangent at the values in the model. False if there is none."""
        self.point = np.array([start_of(each) for each in self.expressions()])
        return self.move_to(self.point)

    def expressions(self) -> Sequence[VarData]:
        """The decisions."""
        return self._system.decisions

    def scale(self, solution: np.ndarray) -> np.ndarray:
        """A decision is measured against the others of its Var, which share its unit."""
        sizes = ComponentMap()
        for variable, value in zip(self.expressions(), solution, strict=True):
            owner, span = variable.parent_component(), np.ptp(np.array(variable.bounds, float))
            size = max(abs(value), 0.1 * span if abs(value) < 1e-6 and span > 0 else 1e-6)
            sizes[owner] = max(sizes.get(owner, 0.0), size)
        largest = np.array([sizes[each.parent_component()] for each in self.expressions()])
        return np.maximum(np.abs(solution), 0.1 * largest)

    def move_to(self, point: np.ndarray) -> bool:
        """See `Linearization`."""
        # What a solver leaves for 0 would give a pinned quantity a trace of spread.
        needless = ComponentSet(nodes_in(self.needless))
        point = np.where([each in needless for each in self.expressions()], point.round(6), point)
        set_values(self._system.decisions, point.tolist())
        nominal, elimination = self._system.nominal(), self._elimination
        if not nominal.solved or nominal.factors.is_singular():
            return False
        set_values(self._system.states, nominal.states[0].tolist())
        multipliers = np.array([pyo.value(each) for each in elimination.multipliers])
        elimination.eliminate(self._system.tangent(nominal), multipliers)
        if not self._at_the_mean:
            elimination.correct(self._missing_slopes(nominal), point)
        self.point = point
        return True

    def find_needless(self) -> None:
        """Find the multipliers that make a quantity random, although two rows pin it to one value.

        One is the participation factor of a unit whose limits are equal. A tangent has a solution
        only where it is 0.
        """
        elimination, nominal = self._elimination, self._system.nominal()
        anywhere = elimination.excess(self._system.outputs_at(np.random.default_rng(0).random))[0]
        pinned = np.flatnonzero(np.isin(anywhere, -anywhere) & (anywhere > 0))
        if not (len(pinned) and elimination.multipliers):
            return
        excess = elimination.excess(self._system.outputs(self._draws, nominal))[:, pinned]
        factors = (self._draws - nominal.mean) @ elimination.directions.T
        shares = elimination.product_effects[pinned].toarray() * (np.nan_to_num(excess).T @ factors)
        shares *= [pyo.value(each) for each in elimination.multipliers]
        self.needless = [elimination.multipliers[row.argmax()] for row in shares if row.max() > 0]

    def _missing_slopes(self, nominal: Nominal) -> np.ndarray:
        """For each side, its true gradient where it fails, less that of its affine row."""
        system, elimination = self._system, self._elimination
        slopes = np.zeros((len(elimination.limits), len(system.decisions)))
        sides, draws = self._failures(nominal)
        if not len(sides):
            return slopes
        near, place, counts = np.unique(sides, return_inverse=True, return_counts=True)
        mean_of = sparse.csr_array((1 / counts[place], (place, np.arange(len(sides)))))
        no_products = sparse.csr_array((len(sides), len(elimination.multipliers)))
        true = sparse.hstack([elimination.sides[sides], no_products], format="csr")
        errors = mean_of @ draws - nominal.mean
        products = elimination.product_effects[near].multiply(errors @ elimination.directions.T)
        affine = sparse.hstack([elimination.sides[near], products], format="csr")
        at_the_mean = system.gradients(affine, np.repeat(nominal.mean, len(near), axis=0), nominal)
        slopes[near] = mean_of @ system.gradients(true, draws, nominal) - at_the_mean
        return slopes

    def _failures(self, nominal: Nominal) -> tuple[np.ndarray, np.ndarray]:
        """The draws around the quantile of each side that is near its limit, and that side."""
        excess = self._elimination.excess(self._system.outputs(self._draws, nominal))
        sides: list[int] = []
        chosen: list[int] = []
        for side, values in enumerate(excess.T):
            worst = np.argsort(-values)[: np.isfinite(values).sum()]
            if len(worst) and values[worst[0]] + np.ptp(values[worst]) / 4 >= 0:
                beyond = min((values > 0).sum(), int(self._epsilon[side] * len(values)))
                around = worst[beyond // 2 :][: max(beyond, _FEWEST)].tolist()
                sides += [side] * len(around)
                chosen += around
        return np.array(sides, dtype=int), self._draws[chosen]


def _effort(elimination: Elimination) -> int:
    return min(max(_FEW_STATES // len(elimination.system.states), 1), _MOST_EFFORT)


def state_truths(model: BlockData, states: ModelStates, settings: SolveSettings) -> list[BaseTruth]:
    """The truths of the nonlinear equations, with their tangents at the deterministic optimum.

    If there is none, or the equations are singular there, the tangents start at the user's values.
    """
    truths: list[BaseTruth] = []
    tangents = [StateTangent(each, settings) for each in states.nonlinear]
    for elimination, tangent in zip(states.nonlinear, tangents, strict=True):
        elimination.flatten()
        forms = [form for form in elimination.forms if form.constraint.truth is None]
        truths.append(StateTruth(elimination, forms))
        truths[-1].linearization = tangent
    if not truths:
        return truths
    with restored_on_error(model) as restore:
        started = _start_at_the_mean(model, settings, tangents)
        if started:
            for tangent in tangents:
                tangent.find_needless()
            if any(tangent.needless for tangent in tangents):
                started = _start_at_the_mean(model, settings, tangents)
        if started:
            return truths
        restore()
    for elimination, tangent in zip(states.nonlinear, tangents, strict=True):
        if not tangent.start() and started is not None:
            elimination.system.refuse_singular()
    return truths


def _start_at_the_mean(
    model: BlockData, settings: SolveSettings, tangents: Sequence[StateTangent]
) -> bool | None:
    """Whether the deterministic optimum has tangents. None if there is no such optimum."""
    needless = ComponentSet(each for tangent in tangents for each in tangent.needless)
    held = pyo.ConstraintList(rule=[each == 0 for each in needless])
    model.add_component(unique_component_name(model, "held_at_zero"), held)
    try:
        solved = solve_once(model, replace(settings, method=Deterministic(), draft=True))
    finally:
        model.del_component(held)
    return all(tangent.start() for tangent in tangents) if solved.found else None
