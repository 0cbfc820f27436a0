"""State equations F(y, xi, x) = 0, solved for the states y in batches of draws of xi.

The chord method iterates all draws from the solution at the mean, with its one factorisation.
Those that it leaves go to a damped Newton method, whose Jacobians form one block-diagonal matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from scipy import sparse

from jcc_pyomo import deadline
from jcc_pyomo.chance.components.random_vector import is_random
from jcc_pyomo.chance.components.visitor import nodes_in
from jcc_pyomo.chance.distributions import Law, combine
from jcc_pyomo.chance.states.jacobian import Factorisation, refuse_not_square
from jcc_solvers.repn.formulas import Formulas, leaf_values

if TYPE_CHECKING:
    from jcc_pyomo.chance.states.batched import Batched

#: A draw is solved when no state's step exceeds this share of its size, plus the absolute part.
_RELATIVE, _ABSOLUTE = 1e-7, 1e-12
_MAX_ITERATIONS, _MAX_HALVINGS = 40, 10
#: The states, over all draws, that are iterated together.
_BATCH = 100_000


class Nominal(NamedTuple):
    """The states at the mean; if it has no solution, the values that they have in the model."""

    states: np.ndarray
    mean: np.ndarray
    given: np.ndarray
    solved: bool
    factors: Factorisation


class _Slopes(NamedTuple):
    """The derivatives of F and g, but for F_y."""

    g_y: Batched
    f_xi: Batched
    g_xi: Batched
    f_x: Batched
    g_x: Batched


class StateSystem:
    """Square equations, and `outputs` g(y, xi, x), at the decisions x now in the model.

    Attributes
    ----------
    residuals : list of Pyomo expressions
    states : list of variables
        The free ones, less those members of a variable that nothing holds, such as a derivative
        at time 0.
    vectors, entries : list
        The random vectors, and all their entries in the order of a draw.
    decisions : list of variables
    """

    def __init__(
        self,
        name: str,
        equations: Sequence[ConstraintData],
        states: Sequence[VarData],
        outputs: Sequence[Any] = (),
    ) -> None:
        from jcc_pyomo.chance.states.batched import Symbolic  # CasADi is slow to import

        self.name, self.equations = name, list(ComponentSet(equations))
        self.residuals = [residual(equation) for equation in self.equations]
        formulas = Formulas([*self.residuals, *outputs])
        leaves = {id(leaf): leaf for leaf in formulas.leaves}
        used = ComponentSet(state.parent_component() for state in states if id(state) in leaves)
        self.states = [
            state
            for state in ComponentSet(states)
            if not state.fixed and (id(state) in leaves or state.parent_component() not in used)
        ]
        if discrete := [state.name for state in self.states if not state.is_continuous()]:
            raise ValueError(f"The states of {name} must be continuous, and {discrete[0]} is not.")
        # An entry inside the user's own function is no leaf, and the audit must still vary it.
        nodes = (*formulas.leaves, *nodes_in([*self.residuals, *outputs]))
        self.vectors = list(ComponentSet(n.parent_component() for n in nodes if is_random(n)))
        for vector in self.vectors:
            vector.checked_distribution()
        self.entries = [vector[key] for vector in self.vectors for key in vector.entry_keys]
        for each in (*self.states, *self.entries):
            leaves.pop(id(each), None)
        self._given = sorted(leaves.values(), key=lambda leaf: not is_free(leaf))
        self.decisions = list(filter(is_free, self._given))

        self._symbolic = Symbolic(formulas, (self.states, self.entries, self._given))
        self._lines = slice(len(self.equations)), slice(len(self.equations), None)
        self._residuals, self._outputs = map(self._symbolic.values, self._lines)
        self._jacobian = self._symbolic.jacobian(self._lines[0], 0)
        refuse_not_square(name, self._jacobian.pattern, self.equations, self.states)
        self._laws: tuple[list[Law], Law] | None = None

    def law(self) -> Law:
        """The joint distribution of the random vectors."""
        parts = [vector.checked_distribution() for vector in self.vectors]
        if self._laws is None or self._laws[0] != parts:
            self._laws = parts, combine(parts)
        return self._laws[1]

    def mean(self) -> np.ndarray:
        """The values that the entries have for Pyomo."""
        return np.concatenate([vector.checked_distribution().mean for vector in self.vectors])

    def nominal(self) -> Nominal:
        """The solution at the mean, from the states' values in the model."""
        if missing := [each.name for each in self.decisions if each.value is None]:
            raise ValueError(f"{missing[0]} has no value. Solve the model or set it first.")
        mean, given = self.mean()[None], np.array(leaf_values(self._given))
        start = np.array([[start_of(each) for each in self.states]])
        states = self._newton(start, mean, given)
        solved = bool(np.isfinite(states).all())
        states = states if solved else start
        factors = Factorisation(self._jacobian.diagonal(states, mean, given))
        return Nominal(states, mean, given, solved, factors)

    def refuse_singular(self) -> None:
        """Refuse equations that are singular at the mean."""
        self.nominal().factors.refuse_singular(self.name, self.equations, self.states)

    @contextmanager
    def loaded(self, states: np.ndarray) -> Iterator[None]:
        """Within the block, the model holds these states."""
        before = [state.value for state in self.states]
        set_values(self.states, states.tolist())
        try:
            yield
        finally:
            set_values(self.states, before)

    def solve(self, draws: np.ndarray, nominal: Nominal | None = None) -> np.ndarray:
        """The states in each draw; NaN where no solution is found."""
        nominal = nominal or self.nominal()
        states = np.empty((len(draws), len(self.states)))
        for batch in self._batches(len(draws)):
            found = self._chord(nominal, draws[batch])
            if (left := np.isnan(found[:, 0])).any():
                found[left] = self._newton(nominal.states, draws[batch][left], nominal.given)
            states[batch] = found
        return states

    def outputs(self, draws: np.ndarray, nominal: Nominal) -> np.ndarray:
        """The outputs in each draw; all NaN where no solution is found."""
        parts = []
        for batch in self._batches(len(draws)):
            states = self.solve(draws[batch], nominal)
            parts.append(self._outputs(states, draws[batch], nominal.given))
            parts[-1][np.isnan(states[:, 0])] = np.nan
        return np.concatenate(parts)

    def outputs_at(self, values: Callable[[int], np.ndarray]) -> np.ndarray:
        """The outputs, whatever the equations, with ``values(n)`` for n variables or entries."""
        count = len(self.decisions)
        given = np.append(values(count), leaf_values(self._given[count:]))
        return self._outputs(values(len(self.states))[None], values(len(self.entries))[None], given)

    def tangent(self, nominal: Nominal) -> sparse.csr_array:
        """The derivatives of the residuals, then the outputs, in the states, then the entries."""
        at, slopes = (nominal.states, nominal.mean, nominal.given), self._slopes
        parts = (self._jacobian, slopes.f_xi), (slopes.g_y, slopes.g_xi)
        return sparse.block_array(
            [[each.diagonal(*at) for each in row] for row in parts], format="csr"
        )

    def gradients(
        self, weights: sparse.csr_array, draws: np.ndarray, nominal: Nominal
    ) -> np.ndarray:
        """The gradient in the decisions of ``weights[k] @ outputs`` at ``draws[k]``, for each k.

        The states follow the decisions. By the implicit function theorem that gradient is
        ``w g_x - (w g_y F_y^-1) F_x``, which takes one solve with the transposed Jacobian.
        """
        gradients, slopes = np.empty((len(draws), len(self.decisions))), self._slopes
        for batch in self._batches(len(draws)):
            at = self.solve(draws[batch], nominal), draws[batch], nominal.given
            g_y, f_x, g_x = (each.diagonal(*at) for each in (slopes.g_y, slopes.f_x, slopes.g_x))
            w = weights[batch].toarray().ravel()
            adjoint = Factorisation(self._jacobian.diagonal(*at)).solve_transposed(w @ g_y)
            gradients[batch] = (w @ g_x - adjoint @ f_x).reshape(gradients[batch].shape)
        return gradients

    @cached_property
    def _slopes(self) -> _Slopes:
        (f, g), jacobian, count = self._lines, self._symbolic.jacobian, len(self.decisions)
        return _Slopes(
            jacobian(g, 0),
            jacobian(f, 1),
            jacobian(g, 1),
            jacobian(f, 2, count),
            jacobian(g, 2, count),
        )

    def _batches(self, draws: int) -> Iterator[slice]:
        size = max(_BATCH // len(self.states), 1)
        for start in range(0, draws, size):
            deadline.check()
            yield slice(start, start + size)

    @np.errstate(all="ignore")
    def _chord(self, nominal: Nominal, draws: np.ndarray) -> np.ndarray:
        """Iterate each draw for as long as its steps shrink."""
        found = np.full((len(draws), len(self.states)), np.nan)
        pending, states = np.arange(len(draws)), np.repeat(nominal.states, len(draws), axis=0)
        states -= nominal.factors.solve(self._residuals(states, draws, nominal.given))
        last = _length((states - nominal.states) / _tolerance(states, nominal.states))
        for _ in range(_MAX_ITERATIONS if nominal.solved else 0):
            step = nominal.factors.solve(self._residuals(states, draws[pending], nominal.given))
            states = states - step
            size = _length(step / _tolerance(states, nominal.states))
            # Steps that shrink by a ratio r leave an error of r / (1 - r) times the last one.
            done = size**2 <= np.maximum(last - size, 1)
            found[pending[done]] = states[done]
            if not (going := ~done & (size < last)).any():
                break
            pending, states, last = pending[going], states[going], size[going]
        return found

    @np.errstate(all="ignore")
    def _newton(self, start: np.ndarray, draws: np.ndarray, given: np.ndarray) -> np.ndarray:
        """A step is halved until the next one, with the same Jacobian, is shorter."""
        found = np.full((len(draws), len(self.states)), np.nan)
        pending, states = np.arange(len(draws)), np.repeat(start, len(draws), axis=0)
        for _ in range(_MAX_ITERATIONS):
            deadline.check()
            factors = Factorisation(self._jacobian.diagonal(states, draws[pending], given))
            step = self._steps(factors, states, draws[pending], given)
            tolerance = _tolerance(np.abs(states) + np.abs(step), start)
            size, damping = _length(step / tolerance), np.ones((len(pending), 1))
            found[pending[size <= 1]] = (states - step)[size <= 1]
            too_long = going = size > 1
            for _ in range(_MAX_HALVINGS):
                following = self._steps(factors, states - damping * step, draws[pending], given)
                if not (too_long := too_long & ~(_length(following / tolerance) < size)).any():
                    break
                damping[too_long] /= 2
            if not (going := going & ~too_long).any():
                break
            pending, states = pending[going], (states - damping * step)[going]
        return found

    def _steps(self, factors: Factorisation, *at: np.ndarray) -> np.ndarray:
        """Each draw's Newton step. One that is undefined stays out of the solve that they share."""
        residuals = self._residuals(*at)
        residuals[undefined := ~np.isfinite(residuals).all(axis=1)] = 0
        steps = factors.solve(residuals.ravel()).reshape(residuals.shape)
        steps[undefined] = np.nan
        return steps


def residual(equation: ConstraintData) -> Any:
    """The expression that an equation makes 0."""
    if not equation.equality:
        raise ValueError(
            f"{equation.name} is an inequality, and StateEquations takes only equalities. Leave it "
            "out to hold it at the mean, or make it a row of a chance constraint."
        )
    _, body, right = equation.to_bounded_expression()
    return body - right


def start_of(variable: VarData) -> float:
    """A variable's value. Without one, 1 or the nearest bound: more is defined there than at 0."""
    if variable.value is not None:
        return float(variable.value)
    lower, upper = np.array(variable.bounds, dtype=float)
    return float(np.fmin(np.fmax(1.0, lower), upper))


def set_values(variables: Sequence[VarData], values: Sequence[float | None]) -> None:
    """Give the variables these values, also beyond their bounds."""
    for variable, value in zip(variables, values, strict=True):
        variable.set_value(value, skip_validation=True)


def is_free(leaf: Any) -> bool:
    """Whether a leaf of an expression is a variable that is not fixed."""
    return isinstance(leaf, VarData) and not leaf.fixed


def _tolerance(states: np.ndarray, start: np.ndarray) -> np.ndarray:
    """A state near 0 is measured against the typical one."""
    return _RELATIVE * (np.abs(states) + np.median(np.abs(start))) + _ABSOLUTE


def _length(steps: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", steps, steps))
