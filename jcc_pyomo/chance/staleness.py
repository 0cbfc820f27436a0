"""Warns when a plain solver reads a reformulation that has not followed a change of the model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import NPV_UnaryFunctionExpression

from jcc_pyomo.chance.compile.model_cache import Form
from jcc_pyomo.chance.components.guard import declare_dimensionless
from jcc_pyomo.chance.components.visitor import random_entry
from jcc_pyomo.chance.labels import warn
from jcc_solvers.pyomo_internals import param_values

_FUNCTION = "zero_if_current"
declare_dimensionless(_FUNCTION)


def watch_for_changes(block: Any, form: Form, *, follows_epsilon: bool) -> None:
    """Add a 0 to one linear row of the block, so that whatever reads the row runs the check."""
    check = _Check(form, follows_epsilon)
    if check.epsilon is None and not (check.named or check.read):
        return
    for row in block.component_data_objects(pyo.Constraint):
        if row.body.polynomial_degree() in (0, 1):
            body = row.body + NPV_UnaryFunctionExpression((check.source,), _FUNCTION, check)
            row.set_value(body == row.ub if row.equality else (row.lb, body, row.ub))
            return


class _Check:
    """What a reformulation was written for, and does not follow."""

    def __init__(self, form: Form, follows_epsilon: bool) -> None:
        constraint = form.constraint
        self.name, self.named = constraint.name, form.named_expressions
        self.source, self.row_epsilon = constraint.epsilon, constraint.row_epsilon
        self.epsilon = None if follows_epsilon else constraint.checked_epsilon()
        self.allocation = param_values(self.row_epsilon)
        self.read = [(parameter, parameter.value) for parameter in form.read_parameters]

    def __call__(self, epsilon: float) -> float:
        changed = [named.name for named, body in self.named if _is_missed(body, named.expr)]
        changed += [parameter.name for parameter, value in self.read if parameter.value != value]
        # With another allocation, the user has taken the split of the new epsilon in hand.
        if self.epsilon not in (None, epsilon) and np.array_equal(
            param_values(self.row_epsilon), self.allocation, equal_nan=True
        ):
            changed.append(f"its epsilon, then {self.epsilon:g}")
        if changed:
            warn(
                f"The reformulation of {self.name} has not followed the change of {changed[0]}, so "
                "a plain solver gets the old rows. Call jcc_pyomo.reformulate(model) again."
            )
        return 0.0


def _is_missed(old: Any, new: Any) -> bool:
    """A named expression stays in the rows as it is, unless it has random entries to split off."""
    return new is not old and any(random_entry(body) is not None for body in (old, new))
