"""The Pyomo component that states a joint chance constraint."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.expr import SumExpression, identify_variables
from pyomo.dae import ContinuousSet

from jcc_pyomo import checks
from jcc_pyomo.chance.components.constraint_data import ChanceConstraintData, allocation_param
from jcc_pyomo.chance.components.matrix_form import checked_limit, checked_matrix, checked_terms
from jcc_pyomo.chance.components.rules import (
    KeptRule,
    can_change,
    excesses,
    is_several,
    keyed_rows,
    removed_on_error,
)
from jcc_pyomo.chance.labels import in_order, labels_of


@ModelComponentFactory.register("Rows that must all hold with probability 1 - epsilon.")
class JointChanceConstraint(ChanceConstraintData, ScalarBlock):
    """Rows that must all hold at once, with probability at least 1 - epsilon.

    Give the rows by a `rule`, by `expr`, or as ``lower <= matrix @ terms <= upper``, which makes no
    Pyomo expression for the matrix's entries. They may be any expressions in random entries,
    variables and mutable parameters; rows that are affine in the random entries solve fastest.

    Parameters
    ----------
    *index : Pyomo sets or iterables
        The keys of the rows. With a matrix they default to 0, 1, ...
    epsilon : float or Param
        The allowed probability that any row is violated. A number becomes a mutable Param.
    rule : callable, optional
        ``rule(block, *key)`` returns an inequality, a tuple ``(lower, body, upper)`` or
        ``Constraint.Skip``. It may also yield several, or return a list or a dict of them.
    expr : optional
        What a rule without an index would return.
    matrix : array or sparse matrix of shape (rows, len(terms)), optional
        The rows' coefficients on the `terms`.
    terms : sequence of Pyomo expressions, optional
        What the columns of the `matrix` multiply.
    lower, upper : float or array of shape (rows,), optional
        None or an infinity is no limit. A Series or a dict is aligned with the keys.
    truth : optional
        What to certify the solution against, in place of the rows.
    doc : str, optional
        A description, as for any Pyomo component.

    Attributes
    ----------
    epsilon : Param
        Assign a number to change it.
    row_epsilon : Param
        epsilon_i by key, as the last method set it. A two-sided row has the sum of its sides'.

    Examples
    --------
    >>> import pyomo.environ as pyo, jcc_pyomo as jcc
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(range(2))
    >>> m.demand = jcc.RandomVector(jcc.Gaussian([10, 12], [[4, 3], [3, 4]]))
    >>> m.cover = jcc.JointChanceConstraint(
    ...     range(2), rule=lambda m, i: m.x[i] >= m.demand[i], epsilon=0.05
    ... )
    >>> m.total = jcc.JointChanceConstraint(
    ...     matrix=[[1, 1]], terms=[m.x[i] - m.demand[i] for i in range(2)], upper=20, epsilon=0.1
    ... )
    """

    def __init__(
        self,
        *index: Any,
        epsilon: Any,
        rule: Callable[..., Any] | None = None,
        expr: Any = None,
        matrix: Any = None,
        terms: Sequence[Any] | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        truth: Any = None,
        doc: str | None = None,
    ) -> None:
        if not isinstance(epsilon, pyo.NumericValue):
            if callable(epsilon) or (np.iterable(epsilon) and not isinstance(epsilon, str)):
                raise ValueError(
                    "epsilon must be a number strictly between 0 and 1, or a scalar Param: it is "
                    "the probability that any row is violated. To give each row its own, use "
                    "ChanceConstraint."
                )
            checks.probability("epsilon", epsilon)
        given = [part is not None for part in (matrix, terms, lower, upper)]
        forms = (rule is not None) + (expr is not None) + any(given)
        if forms != 1 or (any(given) and not (all(given[:2]) and any(given[2:]))):
            raise TypeError(
                "Give the rows either by rule=, by expr=, or by matrix= and terms= with lower= or "
                "upper=."
            )
        if index and expr is not None:
            raise TypeError("expr= takes no index. Give it a dict of rows by key, or use rule=.")
        super().__init__(doc=doc)
        self.truth, self.by_rule = truth, not any(given)
        self._rule_of_rows, self._index_can_change = KeptRule(rule), can_change(index)
        self._pending: tuple[Any, ...] | None = (index, epsilon, expr, matrix, terms, lower, upper)
        #: The keys of the index set when the rows were built.
        self._index_keys: dict[Hashable, None] = {}
        #: For a rule that gives several rows: the model's continuous sets, and their sizes then.
        self._continuous: list[tuple[Any, int]] = []

    def construct(self, data: Any = None) -> None:
        """Build the rows. Pyomo calls this when the constraint joins a concrete model."""
        super().construct(data)
        if self._pending is None:
            return
        (index, epsilon, expr, *matrix_form), self._pending = self._pending, None
        with removed_on_error(self):
            self.declare_epsilon(epsilon)
            if self.by_rule:
                self._build_from_rule(index, expr)
            else:
                self._build_from_matrix(index, *matrix_form)

    def _build_from_rule(self, index: tuple, expr: Any) -> None:
        if index:
            # pyomo.dae expands indexed Constraints, and this empty one passes the word on.
            self.expansion = pyo.Constraint(*index, rule=_follow_discretisation)
            index = (self.expansion.index_set(),)
        keys = tuple(index[0]) if index else (None,)
        returned = [expr] if expr is not None else self._run_rule(keys)
        self._set_returned(keys, returned)
        if any(map(is_several, returned)):
            index = (pyo.Any,)
            if expr is None:
                sets = self.model().component_objects(ContinuousSet)
                self._continuous = [(points, len(points)) for points in sets]
        self.row_epsilon = allocation_param(index)
        self._clear_row_epsilon()

    def _run_rule(self, keys: Sequence[Hashable]) -> list[Any]:
        return [self._rule_of_rows(self.parent_block(), key) for key in keys]

    def _set_returned(self, keys: Sequence[Hashable], returned: Sequence[Any]) -> None:
        pairs = zip(returned, keys, strict=True)
        self.set_rows(row for rows, key in pairs for row in keyed_rows(rows, key))
        self._index_keys = dict.fromkeys(keys)

    def _clear_row_epsilon(self) -> None:
        keys = self.row_epsilon.index_set()
        for key in keys if keys.isfinite() else self.row_keys:
            self.row_epsilon[key] = 0.0

    def _build_from_matrix(
        self, index: tuple, matrix: Any, terms: Any, lower: Any, upper: Any
    ) -> None:
        terms, self._term_labels = checked_terms(terms)
        # Without an index, the limits follow the labels of the matrix's rows.
        self._row_labels = None if index else labels_of(matrix)
        index = index or (range(checked_matrix(matrix).shape[0]),)
        if self._term_labels is None:
            self._term_labels = labels_of(matrix, 1)
        self.row_epsilon = allocation_param(index, initialize=0.0)
        self.row_keys = keys = tuple(self.row_epsilon.index_set())
        self._index_keys, self.key_of_line = dict.fromkeys(keys), np.arange(len(keys))
        self.lower, self.upper = np.full(len(keys), -np.inf), np.full(len(keys), np.inf)
        self.set_terms(terms)
        self.update(matrix=matrix, lower=lower, upper=upper)

    def update(
        self, *, matrix: Any = None, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> None:
        """Give the matrix form new numbers of the same shape; what is left out stays."""
        if self.by_rule:
            raise TypeError(
                f"{self.name} was made by a rule, so it has no matrix to update. Put the numbers "
                "that change in mutable Params."
            )
        shape = (len(self.row_keys), len(self.terms))
        if matrix is None:
            matrix = self.matrix
        else:
            matrix = in_order(matrix, self._term_labels, "matrix columns", strict=False, axis=1)
            matrix = checked_matrix(self._by_row(matrix, "matrix"))
        if matrix.shape != shape:
            raise ValueError(
                f"matrix must have shape {shape}, a row for each key and a column for each term, "
                f"got {matrix.shape}."
            )
        low, high = (
            old if new is None else checked_limit(name, self._by_row(new, name), shape[0])
            for name, old, new in (("lower", self.lower, lower), ("upper", self.upper, upper))
        )
        if (closed := np.flatnonzero(low >= high)).size:
            i = closed[0]
            raise ValueError(
                f"{self.row_name(self.row_keys[i])} has lower {low[i]:g} and upper {high[i]:g}. "
                "lower must be below upper: a random equality holds with probability 0."
            )
        self.discard_reformulation()
        self.matrix, self.lower, self.upper = matrix, low, high

    def _by_row(self, data: Any, name: str) -> Any:
        if isinstance(data, np.ndarray):
            return data
        strict = self._index_can_change and not isinstance(labels_of(data), range)
        return in_order(data, self._row_labels or self.row_keys, name, strict=strict)

    def rebuild(self) -> None:
        """Run the rule again, for the keys that the index set has now."""
        if not self.by_rule:
            raise TypeError(f"{self.name} has no rule to run again. Declare it again.")
        self._refuse_transformed(solving=True)
        self.discard_reformulation()
        indexed = self.component("expansion") is not None
        keys = tuple(self.expansion.index_set()) if indexed else (None,)
        before = self._other_models()
        self._set_returned(keys, self._run_rule(keys))
        self._continuous = [(points, len(points)) for points, _ in self._continuous]
        self._clear_row_epsilon()
        if self._other_models() - before:
            self._index_keys, self._index_can_change = {}, True  # so that a solve refuses it too
            raise ValueError(
                f"The rule of {self.name} now uses the variables of another model, probably the "
                "one that this model was cloned from. Reach them through its first argument."
            )

    def _other_models(self) -> set[int]:
        variables = identify_variables(SumExpression(list(self.terms)))
        owners = (variable.parent_component() for variable in variables)
        return {id(owner.model()) for owner in owners if owner is not None} - {id(self.model())}

    def follow_key(self, key: Hashable) -> None:
        """Rebuild the rows if this key has joined the index set since they were built."""
        if self.component("row_epsilon") is not None and key not in self._index_keys:
            self.rebuild()

    def refuse_changed_index(self) -> None:
        """Refuse rows that were built for other keys than the index set has now."""
        changed = False
        if self._index_can_change:
            keys = self.__dict__.get("expansion", self.row_epsilon).index_set()
            changed = set(keys) != self._index_keys.keys()
        if not changed and any(len(points) != size for points, size in self._continuous):
            # Only running the rule can tell whether it loops over a set that was discretised.
            rows = zip(self._run_rule(list(self._index_keys)), self._index_keys, strict=True)
            now = [row for each in rows for _, row in keyed_rows(*each) if excesses(row, str)]
            if not (changed := len(now) != len(self.row_keys)):
                self._continuous = [(points, len(points)) for points, _ in self._continuous]
        if changed:
            remedy = f"Call {self.name}.rebuild()" if self.by_rule else "Declare it again"
            raise ValueError(
                f"A set that the rows of {self.name} run over has changed since they were built. "
                f"{remedy}."
            )


def _follow_discretisation(constraint: JointChanceConstraint, *key: Hashable) -> Any:
    constraint.follow_key(key if len(key) > 1 else key[0])
    return pyo.Constraint.Skip
