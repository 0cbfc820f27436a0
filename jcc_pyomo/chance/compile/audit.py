"""The last check of a solve: the user's own rows, evaluated by Pyomo, against the compiled ones.

The user's side goes through no visitor, weight or cache of ours, so a fault in any of them shows.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from jcc_pyomo.chance.compile.elimination import Elimination
from jcc_pyomo.chance.compile.model_cache import CompiledModel, Form
from jcc_pyomo.chance.compile.nonlinear_rows import NonlinearRows
from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.components.constraint_data import ChanceConstraintData
from jcc_pyomo.chance.distributions import Gaussian, Law
from jcc_pyomo.chance.states.system import Nominal, StateSystem
from jcc_solvers.pyomo_internals import set_param_values

#: Two affine functions that differ do so at almost every point; a second draw guards against luck.
_DRAWS = 2
#: Nonlinear ones may differ only on one branch of an `Expr_if`, which takes more draws to meet.
_NONLINEAR_DRAWS = 16
#: A gap of this many standard deviations moves a risk of 5% by 0.01%. Nonlinear solvers leave less.
_GAP = 1e-3
#: Rounding in a sum, relative to the sizes of its terms.
_ROUNDING = 1e-11
#: A row certified as not random keeps a standard deviation of at most 100 times its allowance.
_UNFELT = 1000
#: What solving for the states may leave in a row that is 0.
_SOLVED = 1e-7


class AuditError(ValueError):
    """Pyomo and the compiled model disagree about a row."""


def audit(
    current: CompiledModel, constraints: Sequence[Rows], weights: Sequence[np.ndarray]
) -> None:
    """Refuse a loaded solution whose certificates would not be about the model's own rows.

    `weights` are those that the certificates use. A model that has passed is not checked again
    until it is compiled again.
    """
    if current.audited is current.program.variables:
        return
    try:
        for form, rows, w in zip(current.forms, constraints, weights, strict=True):
            audit_affine(form, rows, w, {})
    except AuditError:
        current.program.load(None)
        raise
    current.audited = current.program.variables


def audit_affine(form: Form, rows: Rows, w: np.ndarray, given: Mapping[str, Law]) -> None:
    """Refuse `rows` if Pyomo evaluates one differently. `given` replaces vectors' laws, by name."""
    rng = np.random.default_rng(0)
    laws = [given.get(vector.name, vector.distribution) for vector in form.vectors]
    draws = [Gaussian(law.mean, law.covariance).sample(_DRAWS, rng) for law in laws]
    values = rows.values(w)
    compiled = rows.excess(w, np.hstack(draws)).T
    compiled[values.std == 0] = values.mean[values.std == 0, None]  # certified as not random
    tolerance = np.where(values.std > 0, _GAP * values.std, _UNFELT * values.allowance)
    tolerance += _GAP * np.abs(values.mean)
    terms = _term_values(form.constraint, form.vectors, draws, form.system)
    _compare(form.constraint, terms, compiled, tolerance[:, None])


def audit_nonlinear(constraint: ChanceConstraintData, given: Mapping[str, Law]) -> None:
    """`audit_affine` for nonlinear rows, at the draws where Pyomo can evaluate them."""
    rng, truth = np.random.default_rng(0), NonlinearRows(constraint)
    laws = [given.get(vector.name, vector.distribution) for vector in truth.vectors]
    draws = [law.sample(_NONLINEAR_DRAWS, rng) for law in laws]
    compiled = truth.excess(None, np.hstack(draws)).T
    _compare_nonlinear(constraint, _term_values(constraint, truth.vectors, draws), compiled)


def audit_states(elimination: Elimination) -> None:
    """`audit_nonlinear` for the rows on the states of nonlinear equations."""
    rng, system = np.random.default_rng(0), elimination.system
    draws = [vector.distribution.sample(_DRAWS, rng) for vector in system.vectors]
    compiled = elimination.excess(system.outputs(np.hstack(draws), system.nominal())).T
    for form in elimination.forms:
        terms = _term_values(form.constraint, system.vectors, draws, system)
        _compare_nonlinear(form.constraint, terms, compiled[form.span], _SOLVED)


def _compare_nonlinear(
    constraint: ChanceConstraintData, terms: np.ndarray, compiled: np.ndarray, least: float = 0.0
) -> None:
    size = np.abs(np.nan_to_num(compiled, posinf=0.0, neginf=0.0))
    tolerance = least + _GAP * (size + np.median(size, axis=1, keepdims=True))
    _compare(constraint, terms, compiled, tolerance, may_be_undefined=True)


def _compare(
    constraint: ChanceConstraintData,
    terms: np.ndarray,
    compiled: np.ndarray,
    tolerance: np.ndarray,
    may_be_undefined: bool = False,
) -> None:
    """Raise at the first side of a row whose excess from `terms` is not the `compiled` one."""
    bodies, sizes = constraint.matrix @ terms, abs(constraint.matrix) @ np.abs(terms)
    sides = np.stack([constraint.lower[:, None] - bodies, bodies - constraint.upper[:, None]], 1)
    line, side = np.nonzero(np.isfinite(np.column_stack([constraint.lower, constraint.upper])))
    own = sides[line, side]
    wrong = ~(np.abs(own - compiled) <= tolerance + _ROUNDING * sizes[line])
    if may_be_undefined:
        wrong &= np.isfinite(own)
    if wrong.any():
        i, draw = np.argwhere(wrong)[0]
        name = constraint.row_name(constraint.row_keys[constraint.key_of_line[line[i]]])
        raise AuditError(
            f"At the solution and a random draw, Pyomo finds {name} {own[i, draw]:.6g} beyond its "
            f"limit and the compiled model finds {compiled[i, draw]:.6g}, so no certificate would "
            "be about this model. Rescale the row if its terms differ by many orders of "
            "magnitude. Otherwise this is a fault in jcc-pyomo: please report it."
        )


def _term_values(
    constraint: ChanceConstraintData,
    vectors: Sequence[Any],
    draws: Sequence[np.ndarray],
    system: StateSystem | None = None,
) -> np.ndarray:
    """Each term at each draw, shape (terms, draws); NaN where it is undefined."""
    columns = []
    solving = None if system is None else partial(_at_states, system, system.nominal())
    try:
        for points in zip(*draws, strict=True):
            for vector, point in zip(vectors, points, strict=True):
                set_param_values(vector, point.tolist(), vector.entry_keys)
            with nullcontext() if solving is None else solving(np.hstack(points)):
                columns.append([_value(term) for term in constraint.terms])
    finally:
        for vector in vectors:
            set_param_values(vector, vector.distribution.mean.tolist(), vector.entry_keys)
    return np.array(columns, dtype=float).T


def _at_states(system: StateSystem, nominal: Nominal, draw: np.ndarray) -> AbstractContextManager:
    """A block with the draw's states in the model, after one more step on Pyomo's own residuals."""
    states = system.solve(draw[None], nominal)[0]
    with system.loaded(states):
        residuals = np.array([_value(residual) for residual in system.residuals])
    return system.loaded(states - nominal.factors.solve(residuals))


def _value(term: Any) -> float:
    try:
        value = float(pyo.value(term, exception=False))
    except (ArithmeticError, TypeError):  # None and complex numbers are the latter
        return math.nan
    return value if math.isfinite(value) else math.nan
