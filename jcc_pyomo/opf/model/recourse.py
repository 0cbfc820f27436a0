"""Recourse: quantities that respond to the outcome, as Pyomo expressions and as numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from pyomo.core.expr import identify_mutable_parameters
from pyomo.core.expr.calculus.diff_with_pyomo import reverse_sd

from jcc_pyomo.chance.compile.batch import BatchExpression
from jcc_pyomo.chance.components.visitor import NotAffineError, Splitter


@dataclass(frozen=True)
class State:
    """Every device's set point with no control and no forecast error, shape (steps, devices)."""

    p_mw: np.ndarray
    q_mvar: np.ndarray


@dataclass(frozen=True)
class Outcomes:
    """Draws of the random vector, shape (draws, steps, entries of a step), and what they mean."""

    draws: np.ndarray
    state: State
    #: For each device, its entry within a step, or -1 if it is certain.
    entry: np.ndarray

    def p_mw(self, devices: np.ndarray) -> np.ndarray:
        """The devices' active power before any control, shape (draws, steps, devices)."""
        entry = self.entry[devices]
        drawn = self.draws[:, :, entry]
        return (
            drawn
            if (entry >= 0).all()
            else np.where(entry >= 0, drawn, self.state.p_mw[:, devices])
        )

    def repeat(self, values: np.ndarray) -> np.ndarray:
        """The same values for every draw."""
        return np.broadcast_to(values, (len(self.draws), *values.shape))


#: A signal's true value in each outcome, shape (draws, steps, elements).
Response = Callable[[Outcomes], np.ndarray]


@dataclass(frozen=True)
class Recourse:
    """One quantity for each step and element.

    Attributes
    ----------
    expressions : object array of shape (steps, elements)
        Affine in the random vector. At its mean they are the expected values.
    capture : callable
        Freezes the values now in the model into a `Response`.
    idle : callable, optional
        The same for a dispatch that does nothing.
    envelope : pair of object arrays, optional
        Affine bounds below and above, which limits use in place of the expressions.
    exact : bool
        Whether the response is the expressions. If not, only a replay can certify a dispatch.
    relinearize : callable, optional
        ``relinearize(outcomes, harm)`` gets outcomes at which a binding row fails, and that row's
        slope in each set point, shape (draws, steps, elements). It may change the slope of its
        envelope, but not its present value, and returns whether that is worth another solve.
    """

    expressions: np.ndarray
    capture: Callable[[], Response]
    idle: Callable[[], Response] | None = None
    envelope: tuple[np.ndarray, np.ndarray] | None = None
    exact: bool = True
    relinearize: Callable[[Outcomes, np.ndarray], bool] | None = None


def table(rows: Any) -> np.ndarray:
    """Rows of Pyomo expressions as an object array, without NumPy looking inside them."""
    rows = [list(row) for row in rows]
    cells = np.empty((len(rows), len(rows[0])), dtype=object)
    for i, j in indices(cells):
        cells[i, j] = rows[i][j]
    return cells


def indices(cells: np.ndarray) -> Iterator[tuple[int, int]]:
    """Every (step, element) position."""
    return product(range(cells.shape[0]), range(cells.shape[1]))


def each(function: Callable[..., Any], *tables: Any) -> np.ndarray:
    """`function` of the matching cells of tables, which broadcast like arrays."""
    cells = np.broadcast_arrays(*(np.asarray(t, dtype=object) for t in tables))
    return table(map(function, *rows) for rows in zip(*cells, strict=True))


def read(cells: np.ndarray) -> np.ndarray:
    """The present values of a table of variables or parameters."""
    return np.array([cell.value for cell in cells.flat], dtype=float).reshape(cells.shape)


def write(cells: np.ndarray, values: np.ndarray) -> None:
    """Set a table of mutable parameters."""
    for cell, value in zip(cells.flat, np.ravel(values).tolist(), strict=True):
        cell.set_value(value)


def holding(cells: np.ndarray) -> Callable[[], Response]:
    """The capture of variables that do not depend on the outcome."""

    def capture() -> Response:
        values = read(cells)
        return lambda outcomes: outcomes.repeat(values)

    return capture


def slopes(expression: Any, xi: Any) -> dict[int, Any]:
    """The coefficient of each random entry in an expression."""
    entries = [p for p in identify_mutable_parameters(expression) if p.parent_component() is xi]
    if not entries:
        return {}
    derivatives = reverse_sd(expression)
    return {entry.index(): derivatives[entry] for entry in entries}


def any_recourse(expressions: np.ndarray, xi: Any) -> Recourse:
    """The recourse whose response is the expressions themselves."""
    batches = [BatchExpression(expression) for expression in expressions.flat]
    for batch in batches:
        if foreign := [entry for entry in batch.entries if entry.parent_component() is not xi]:
            raise ValueError(
                f"{foreign[0].name} is not an entry of the problem's own random vector. Name it "
                'in Uncertainty(extra=...), and read it with builder.random("extra", name).'
            )
    columns = [batch.columns({id(xi): 0}) for batch in batches]

    def capture() -> Response:
        frozen = list(zip(batches, columns, [b.present_values() for b in batches], strict=True))

        def respond(outcomes: Outcomes) -> np.ndarray:
            draws = outcomes.draws.reshape(len(outcomes.draws), -1)
            values = [batch.evaluate(draws[:, own], others) for batch, own, others in frozen]
            return np.array(values).T.reshape(-1, *expressions.shape)

        return respond

    return Recourse(expressions, capture)


def affine_recourse(name: str, expressions: np.ndarray, xi: Any) -> Recourse:
    """`any_recourse` for what goes into a joint constraint."""
    splitter = Splitter()
    try:
        for expression in expressions.flat:
            splitter.split(expression)
    except NotAffineError as error:
        raise ValueError(
            f"{name} is not affine in the random vector: it holds {error}. Give add_drive or "
            "add_side a Recourse with an affine approximation, the true response and exact=False."
        ) from None
    return any_recourse(expressions, xi)
