"""`reformulate`: write the chance constraints as ordinary Pyomo components."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr.numeric_expr import NPV_UnaryFunctionExpression
from pyomo.gdp import Disjunct, Disjunction

from jcc_pyomo.chance.compile.model_cache import (
    Form,
    chance_constraints,
    form_of,
    model_states,
    refuse_deleted_variables,
    refuse_random_bounds,
    refuse_randomness,
)
from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.components.constraint_data import ChanceConstraintData
from jcc_pyomo.chance.components.guard import Guard, declare_dimensionless
from jcc_pyomo.chance.engine.tightening import spread_matrix
from jcc_pyomo.chance.matrices import dense
from jcc_pyomo.chance.methods import as_method
from jcc_pyomo.chance.methods.base import Method, Outcome
from jcc_pyomo.chance.methods.boole import Boole, Deterministic, equal_share
from jcc_pyomo.chance.solving import run
from jcc_pyomo.chance.staleness import watch_for_changes
from jcc_pyomo.risk.tails import Tail
from jcc_solvers import attach

declare_dimensionless("quantile")


def reformulate(
    model: Any, method: str | Method = "boole", solver: Any = "auto", seed: int = 0
) -> None:
    """Make the model plain Pyomo, for any solver, writer or dual suffix.

    Each chance constraint gets a block ``reformulation``. Its constraints are ``row[key]``, or
    ``lower[key]`` and ``upper[key]`` for a two-sided row. Under `Gaussian`, `StudentT` and
    `Moments` they follow the mutable ``row_epsilon``.

    Only "deterministic", and "boole" under those distributions, need no solve. The other methods
    solve the model first, and their allocation is right for that solution: after a change,
    reformulate again or `validate`. A new distribution, `update` and `solve` remove the block.

    Parameters
    ----------
    model : ConcreteModel
        The model, with its chance constraints.
    method, solver, seed
        As for `solve`.
    """
    method = as_method(method)
    spread = getattr(method, "spread", "exact")
    forms = _standard_forms(model)
    constraints = [
        form.rows(np.array([not pyo.is_fixed(weight) for weight in form.weights])) for form in forms
    ]
    needs_no_solve = isinstance(method, Deterministic) or (
        isinstance(method, Boole) and all(rows.law.tail is not None for rows in constraints)
    )
    outcome = None if needs_no_solve else _solved(model, forms, method, solver, seed)
    blocks = [pyo.Block(concrete=True) for _ in forms]
    for number, (block, form, rows) in enumerate(zip(blocks, forms, constraints, strict=True)):
        constraint, weights = form.constraint, [_without_units(weight) for weight in form.weights]
        allocated = _allocation(method, outcome, number, rows)
        constraint.set_row_epsilon(None if allocated is None else rows.by_key(allocated))
        held = None if outcome is None else outcome.point.held[number]
        follows_epsilon = isinstance(method, Deterministic)  # which is right for any
        if held is not None and held.multipliers is None:
            assert held.complete is not None
            attach(block, weights, held.complete())
        elif allocated is not None and rows.law.tail is not None:
            _write(block, weights, rows, _following(constraint, rows, allocated), spread)
            follows_epsilon = constraint.epsilon.is_expression_type()
        elif held is not None and held.multipliers is not None:
            _write(block, weights, rows, held.multipliers.tolist(), spread)
        else:
            _write(block, weights, rows, [], None)
        watch_for_changes(block, form, follows_epsilon=follows_epsilon)
        if constraint.disjuncts():
            _bound_auxiliaries(block)
    for form, block in zip(forms, blocks, strict=True):
        form.constraint.install_reformulation(block)
        for vector in form.vectors:
            if not any(other is form.constraint for other in vector.written_into):
                vector.written_into.append(form.constraint)


def _standard_forms(model: Any) -> list[Form]:
    """The chance constraints, checked as for a solve. The rest need suit no solver of ours."""
    constraints = chance_constraints(model, enters=lambda disjunct: disjunct.active)
    for constraint in constraints:
        constraint.refuse_stale()
        if constraint.truth is not None:
            raise ValueError(
                f"{constraint.name} has a truth, which no ordinary constraint can stand for. Use "
                "jcc_pyomo.solve."
            )
    states = model_states(model, constraints)
    if states.nonlinear:
        raise ValueError(
            f"{states.nonlinear[0].system.name} or the rows on its states are not linear with "
            "constant coefficients, so no ordinary constraint can stand for them. Use "
            "jcc_pyomo.solve."
        )
    forms = [form_of(constraint, states) for constraint in constraints]
    for form in forms:
        refuse_deleted_variables(form)
        form.constraint.discard_reformulation()
    inside = (pyo.Block, Disjunct)
    for part in model.component_data_objects(
        (pyo.Constraint, pyo.Objective), active=True, descend_into=inside
    ):
        if not isinstance(part, Guard):
            refuse_randomness(part, part.expr, states.equations)
    refuse_random_bounds(model.component_data_objects(pyo.Var, descend_into=inside))
    return forms


def _solved(model: Any, forms: Sequence[Form], method: Method, solver: Any, seed: int) -> Outcome:
    """The method's outcome. Disjunctions are solved in a copy of the model, by big-M."""
    for form in forms:
        if form.constraint.disjuncts():
            raise ValueError(
                f"{form.constraint.name} is in a Disjunct, where only a reformulation that needs "
                'no solve is possible: "boole" under Gaussian, StudentT or Moments.'
            )
    if next(model.component_data_objects(Disjunction, active=True), None) is not None:
        model = pyo.TransformationFactory("gdp.bigm").create_using(model)
    result, outcome = run(model, method, solver, seed)
    if not result.ok:
        raise ValueError(
            f"{method.name} must solve the model to reformulate it, and the status is "
            f"{result.status}. {result.message}"
        )
    return outcome


def _allocation(
    method: Method, outcome: Outcome | None, number: int, rows: Rows
) -> np.ndarray | None:
    """The violation probability that the method allows each row, if it allocates any."""
    if outcome is None:
        return None if isinstance(method, Deterministic) else np.full(len(rows), equal_share(rows))
    return None if outcome.row_epsilon is None else np.full(len(rows), outcome.row_epsilon[number])


def _without_units(weight: Any) -> Any:
    """A weight as a pure number, as the coefficients that multiply it are."""
    leaves, has_units = [weight], False
    while leaves and not has_units:
        node = leaves.pop()
        if type(node) in native_types:
            continue
        if node.is_expression_type():
            leaves.extend(node.args)
        else:  # a unit itself has no get_units
            has_units = not hasattr(node, "get_units") or node.get_units() is not None
    return weight / pyo.units.get_units(weight) if has_units else weight


def _bound_auxiliaries(block: Any) -> None:
    """Bound the auxiliary variables by the model's, as GDP's transformations need."""
    for variable, parts in block.bounded_by:
        ends = np.array([compute_bounds_on_expr(part) for part in parts], dtype=float)
        if np.isfinite(size := np.linalg.norm(np.abs(ends).max(axis=1))):
            variable.bounds = (-size if variable.lb is None else variable.lb, size)


@dataclass(frozen=True)
class _Quantile:
    """The margin in standard deviations as a function of a row's epsilon."""

    tail: Tail
    part: float
    least: float

    def __call__(self, row_epsilon: float) -> float:
        if not 0 <= row_epsilon < 1:
            raise ValueError(f"row_epsilon must be between 0 and 1, got {row_epsilon!r}.")
        return max(float(self.tail.isf(max(self.part * row_epsilon, 1e-15))), self.least)


def _following(constraint: ChanceConstraintData, rows: Rows, allocated: np.ndarray) -> list[Any]:
    """Multipliers that follow `row_epsilon`; the sides of a row keep their proportions."""
    assert rows.law.tail is not None
    allocated = np.maximum(allocated, 1e-300)
    parts = allocated / rows.by_key(allocated)[rows.key_of_row]
    # The user's own Param must not stop acting on the model: it scales the whole allocation.
    scale = constraint.epsilon.expr / rows.epsilon if constraint.epsilon.is_expression_type() else 1
    return [
        NPV_UnaryFunctionExpression(
            (scale * constraint.row_epsilon[rows.keys[key]],),
            "quantile",
            _Quantile(rows.law.tail, float(part), 0.0 if variance_varies else -np.inf),
        )
        for key, part, variance_varies in zip(
            rows.key_of_row, parts, rows.variance_varies, strict=True
        )
    ]


def _write(
    block: Any, weights: Sequence[Any], rows: Rows, multipliers: Sequence[Any], spread: str | None
) -> None:
    """Write ``mean + multiplier * spread <= limit`` for each row."""
    block.auxiliary, block.definitions = pyo.VarList(), pyo.ConstraintList()
    block.bounded_by = []
    sides = np.bincount(rows.key_of_row)
    for name, count in (("row", 1), ("lower", 2), ("upper", 2)):
        # Pyomo cannot find ``row[None]`` of an indexed Constraint by its name, as some tools must.
        is_scalar = rows.keys == (None,) and len(rows) == count
        block.add_component(name, pyo.Constraint() if is_scalar else pyo.Constraint(pyo.Any))
    for i, position in enumerate(rows.key_of_row):
        at_mean = dense(rows.at(np.array([i]), rows.law.mean[None]))[0]
        body = _linear(at_mean, weights)
        if spread is not None:
            body = body + multipliers[i] * _spread(block, weights, rows, i, spread)
        key = rows.keys[position]
        target = (
            block.row
            if sides[position] == 1
            else block.upper
            if key in block.lower
            else block.lower
        )
        if not pyo.is_potentially_variable(body):  # Pyomo wants a variable in every constraint
            body = body + _new_variable(block, 0.0, 0.0, 0.0)
        target[key] = body <= float(rows.limit[i])


def _spread(block: Any, weights: Sequence[Any], rows: Rows, i: int, form: str) -> Any:
    """An expression that is at least row i's spread, and can equal it."""
    if form == "sum":
        c = rows.coefficients
        deviations = np.sqrt(rows.law.covariance.variances)[:, None]
        lines = dense(c.gather).T * dense(c.random[[i]])[0] * deviations
    else:
        lines = dense(spread_matrix(rows, i, rows.width))
    lines = lines[lines.any(axis=1)] if lines.size else lines
    if not len(lines):
        return 0.0
    if form != "sum" and np.count_nonzero(lines.any(axis=0)) == 1:  # one weight needs no cone
        lines = np.linalg.norm(lines, axis=0, keepdims=True)
    if not rows.variance_varies[i]:
        parts = [_linear(line, weights) for line in lines]
        return sum(map(abs, parts)) if form == "sum" else pyo.sqrt(sum(p**2 for p in parts))
    scale = float(np.linalg.norm(lines))  # solvers' tolerances suit variables near 1
    parts = [_linear(line / scale, weights) for line in lines]
    if form == "sum" or len(parts) == 1:
        sizes = [_new_variable(block, 0.0, None, 1.0) for _ in parts]
        for part, size in zip(parts, sizes, strict=True):
            block.definitions.add(part <= size)
            block.definitions.add(-part <= size)
            block.bounded_by.append((size, [part]))
        return scale * sum(sizes)
    length = _new_variable(block, 0.0, None, 1.0)
    entries = [_new_variable(block, None, None, 0.0) for _ in parts]
    for part, entry in zip(parts, entries, strict=True):
        block.definitions.add(entry == part)
        block.bounded_by.append((entry, [part]))
    block.bounded_by.append((length, parts))
    block.definitions.add(sum(entry**2 for entry in entries) <= length**2)
    return scale * length


def _new_variable(block: Any, lower: float | None, upper: float | None, value: float) -> Any:
    variable = block.auxiliary.add()
    variable.bounds, variable.value = (lower, upper), value
    return variable


def _linear(coefficients: np.ndarray, weights: Sequence[Any]) -> Any:
    used = np.flatnonzero(coefficients).tolist()
    return pyo.quicksum(float(coefficients[p]) * weights[p] for p in used)
