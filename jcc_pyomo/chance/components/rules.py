"""Users' rules: keeping them for an index set that grows, and reading the rows they return."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.set import SetData
from pyomo.core.expr import relational_expr as relations

from jcc_pyomo.chance.labels import labels_of


class KeptRule:
    """A rule that outlives construction. A pickle leaves out one that it cannot hold."""

    def __init__(self, rule: Callable[..., Any] | None = None) -> None:
        if rule is not None and not callable(rule):
            raise TypeError(f"rule must be a function, got {type(rule).__name__}.")
        self._rule = rule

    def __bool__(self) -> bool:
        return self._rule is not None

    def __call__(self, block: Any, key: Hashable = None) -> Any:
        if self._rule is None:
            raise ValueError(
                "A rule is needed again, but the model was pickled without it. Define the rule "
                "at the top level of a module, or declare the component again."
            )
        return self._rule(block, *as_tuple(key))

    def __deepcopy__(self, memo: dict) -> KeptRule:
        return self

    def __reduce__(self) -> tuple[type, tuple]:
        try:
            pickle.dumps(self._rule)
        except (pickle.PicklingError, AttributeError, TypeError):
            return KeptRule, ()
        return KeptRule, (self._rule,)


def as_tuple(key: Hashable) -> tuple:
    """A key as the arguments of a rule."""
    return () if key is None else key if isinstance(key, tuple) else (key,)


def can_change(index: Iterable[Any]) -> bool:
    """Whether an index holds a Pyomo set, to which its owner can add."""
    return any(isinstance(part, SetData) for part in index)


@contextmanager
def removed_on_error(component: Any) -> Iterator[None]:
    """Take a component out of its model if its construction fails: half of one must not stay."""
    try:
        yield
    except Exception:
        if (parent := component.parent_block()) is not None:
            parent.del_component(component)
        raise


def is_several(returned: Any) -> bool:
    """Whether a rule gave a collection of rows, as opposed to one."""
    if isinstance(returned, tuple):
        return any(isinstance(item, relations.RelationalExpression | tuple) for item in returned)
    return isinstance(returned, list | Iterator | np.ndarray) or labels_of(returned) is not None


def keyed_rows(returned: Any, key: Hashable) -> Iterator[tuple[Hashable, Any]]:
    """Each row that a rule gave for `key`, with its own key."""
    if not is_several(returned):
        yield key, returned
        return
    for part, row in enumerate(returned) if labels_of(returned) is None else returned.items():
        if row is not pyo.ConstraintList.End:
            yield part if key is None else (*as_tuple(key), *as_tuple(part)), row


def excesses(row: Any, name: Callable[[], str]) -> list[Any]:
    """For each side of a row, the expression that must be at most 0."""
    if row is pyo.Constraint.Skip or row is pyo.Constraint.Feasible or row is True:
        return []
    equality = isinstance(row, relations.EqualityExpression)
    chain: Sequence[Any] = ()
    if isinstance(row, relations.InequalityExpression | relations.RangedExpression):
        chain = row.args
    elif isinstance(row, tuple) and len(row) == 3:
        chain = row
    elif not equality:
        raise ValueError(
            f"The rule for {name()} must return an inequality, a tuple (lower, body, upper) or "
            f"Constraint.Skip, got {row}."
        )
    if len(chain) == 3 and chain[0] is not None:
        equality = chain[0] is chain[2] or (is_number(chain[0], chain[2]) and chain[0] == chain[2])
    if equality:
        raise ValueError(
            f"{name()} is an equality, and a random equality holds with probability 0. Give it a "
            "range, (lower, body, upper), or make it a Constraint, and name that in "
            "StateEquations if it determines a variable in each outcome."
        )
    return [
        small - large
        for small, large in pairwise(chain)
        if not _is_open(small, -np.inf) and not _is_open(large, np.inf)
    ]


def is_number(*values: Any) -> bool:
    """Whether all are plain numbers."""
    return all(isinstance(value, int | float | np.number) for value in values)


def _is_open(limit: Any, infinity: float) -> bool:
    return limit is None or (is_number(limit) and limit == infinity)
