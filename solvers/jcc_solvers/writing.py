"""Arrays written out as plain Pyomo components."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from jcc_solvers.extension import APEX_MARGIN, Cone, Extension
from jcc_solvers.repn.matrices import Matrix, row_entries


def attach(block: Any, outputs: Iterable[Any], extension: Extension) -> None:
    """Write an extension on an empty block, as components that any Pyomo solver or writer takes.

    The block gains the variables ``aux`` and the constraints ``rows``, indexed like the
    extension's. Cone ``k`` becomes ``cones[k]``: ``sum(tail[k, :]**2) <= head[k]**2``, with
    ``head_link[k]`` and ``tail_link[k, :]`` tying those variables to the outputs. A cone with a
    constant tail is ``head_link[k]`` alone. With ``aux_cost`` there is also an objective ``cost``,
    and the caller deactivates the model's own.

    Parameters
    ----------
    block : Block
        Receives the components.
    outputs : iterable of Pyomo expressions or numbers
        What the extension's first columns multiply.
    extension : Extension
        The rows, cones and variables to write.

    Examples
    --------
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var()
    >>> m.extra = pyo.Block()
    >>> attach(m.extra, [m.x], Extension([[2.0]], [6.0]))
    >>> print(m.extra.rows[0].expr)
    2.0*x  <=  6.0
    """
    y = list(outputs)
    extension.check(len(y))
    names = "aux", "rows", "cost", "head", "tail", "head_link", "tail_link", "cones"
    if taken := [name for name in names if block.component(name) is not None]:
        raise ValueError(f"block must be empty, but {block.name!r} has {', '.join(taken)}")
    block.aux = variables(extension.aux_lower, extension.aux_upper, extension.aux_integer)
    y += block.aux.values()
    write_rows(block, y, extension.matrix, np.full(len(extension.upper), -np.inf), extension.upper)
    write_cones(block, y, extension.cones)
    if extension.aux_cost is not None:
        (cost,) = linear_forms(extension.aux_cost[None], list(block.aux.values()))
        block.cost = pyo.Objective(expr=cost)


def variables(lower: np.ndarray, upper: np.ndarray, integer: np.ndarray | None) -> Any:
    """An indexed variable with these bounds and domains."""

    def domain(j: int) -> Any:
        if integer is None or not integer[j]:
            return pyo.Reals
        return pyo.Binary if (lower[j], upper[j]) == (0, 1) else pyo.Integers

    # Pyomo keeps rules, and a local function would stop the model from being pickled.
    places = range(len(lower))
    bounds = {j: (float(lower[j]), float(upper[j])) for j in places}
    return pyo.Var(places, domain={j: domain(j) for j in places}, bounds=bounds)


def linear_forms(matrix: Matrix, y: Sequence[Any]) -> list[Any]:
    """The entries of ``matrix @ y``."""
    return [pyo.quicksum(value * y[j] for j, value in row) for row in row_entries(matrix)]


def between(lower: Any, body: Any, upper: Any) -> Any:
    """The constraint ``lower <= body <= upper``, also where that is trivial."""
    if pyo.is_constant(body):
        return pyo.Constraint.Skip if lower <= pyo.value(body) <= upper else (1.0, _zero(), None)
    if lower == upper:
        return body == float(upper)
    sides = [None if lower == -np.inf else float(lower), None if upper == np.inf else float(upper)]
    return pyo.Constraint.Skip if sides == [None, None] else (sides[0], body, sides[1])


def _zero() -> Any:
    """A zero that Pyomo does not fold away, so that a false constraint can be stored."""
    return pyo.expr.SumExpression([0.0, 0.0])


def write_rows(
    block: Any, y: Sequence[Any], matrix: Matrix, lower: np.ndarray, upper: np.ndarray
) -> None:
    """Add ``lower <= matrix @ y <= upper`` to the block as ``rows``."""
    bodies = linear_forms(matrix, y)
    block.rows = pyo.Constraint(range(len(bodies)))
    for i, body in enumerate(bodies):
        block.rows[i] = between(lower[i], body, upper[i])


def write_cones(block: Any, y: Sequence[Any], cones: Sequence[Cone], smooth: bool = False) -> None:
    """Add cones as `attach` does, or if `smooth` as the convex ``sum(tail**2)/head <= head``."""
    block.head = pyo.Var(range(len(cones)), bounds=(0, None), dense=False)
    places = [(k, i) for k, cone in enumerate(cones) for i in range(len(cone.tail_offset))]
    block.tail = pyo.Var(places, dense=False)
    block.head_link = pyo.Constraint(range(len(cones)))
    block.tail_link = pyo.Constraint(places)
    block.cones = pyo.Constraint(range(len(cones)))
    for k, cone in enumerate(cones):
        (head,), forms = linear_forms(cone.head[None], y), linear_forms(cone.tail, y)
        if all(map(pyo.is_constant, forms)):
            norm = np.linalg.norm(cone.tail_offset + [pyo.value(form) for form in forms])
            block.head_link[k] = between(-np.inf, -head, cone.head_offset - float(norm))
            continue
        block.head_link[k] = block.head[k] - head == cone.head_offset
        for i, (form, offset) in enumerate(zip(forms, cone.tail_offset.tolist(), strict=True)):
            block.tail_link[k, i] = block.tail[k, i] - form == offset
            block.tail[k, i].value = _present_value(form) + offset
        tail = [block.tail[k, i] for i in range(len(forms))]
        # A local solver must start inside the cone: at the apex the constraint has no gradient.
        block.head[k].value = 1.0 + float(np.linalg.norm([entry.value for entry in tail]))
        squares = pyo.quicksum(entry**2 for entry in tail)
        top = block.head[k] + APEX_MARGIN if smooth else block.head[k]
        block.cones[k] = squares / top - top <= 0 if smooth else squares - top**2 <= 0


def _present_value(expression: Any) -> float:
    return float(pyo.value(expression, exception=False) or 0.0)
